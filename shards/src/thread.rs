//! A shard's thread, which takes its turns and waits between them.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;
use std::{process, thread};

use anyhow::Context;
use crossbeam_channel::{Sender, bounded};
use io_engine::Engine;
use node::shard::{Phase, Shard};
use rustix::thread::{CpuSet, sched_setaffinity};

use super::listeners::Listeners;
use super::polling::Polling;
use super::ring::Ring;

/// A fraction of a microsecond, in which the core's other hardware thread runs at full speed.
const SPINS_PER_PAUSE: usize = 8;
const PAUSES_PER_YIELD: u32 = 32;

/// It runs on the shard's thread, since a store cannot leave the one that made it.
pub type Start = Box<dyn FnOnce(Engine) -> (Ring, Shard<Ring>, Listeners) + Send>;

struct EngineWaker(io_engine::Waker);

impl Wake for EngineWaker {
    fn wake(self: Arc<Self>) {
        self.0.wake();
    }
}

/// Starts a thread that makes its engine and then waits for its `Start`.
pub fn spawn(
    index: usize,
    core: Option<usize>,
) -> anyhow::Result<(thread::JoinHandle<()>, Waker, Sender<Start>)> {
    let (report, outcome) = bounded(1);
    let (starter, start) = bounded::<Start>(1);
    let serve = move || match pinned_engine(core) {
        Err(error) => _ = report.send(Err(error)),
        Ok(engine) => {
            _ = report.send(Ok(Arc::new(EngineWaker(engine.waker())).into()));
            if let Ok(start) = start.recv() {
                let (ring, shard, listeners) = start(engine);
                run(ring, shard, listeners);
            }
        }
    };
    // A shard that has broken an invariant must not leave a daemon that looks alive.
    let guarded =
        || panic::catch_unwind(AssertUnwindSafe(serve)).unwrap_or_else(|_| process::abort());
    let thread = thread::Builder::new()
        .name(format!("shard-{index}"))
        .spawn(guarded)
        .context("cannot start a shard's thread")?;
    Ok((thread, outcome.recv()??, starter))
}

/// Pins the calling thread.
pub fn pinned_engine(core: Option<usize>) -> anyhow::Result<Engine> {
    if let Some(core) = core {
        let mut only = CpuSet::new();
        if core < CpuSet::MAX_CPU {
            only.set(core);
        }
        api::ensure!(
            sched_setaffinity(None, &only).is_ok(),
            InvalidArgument,
            "core {core} does not exist or is not available to this process (see --cores)"
        );
    }
    Ok(Engine::new()?)
}

fn run(mut ring: Ring, mut shard: Shard<Ring>, mut listeners: Listeners) {
    let (mut polling, mut pauses) = (Polling::default(), 0u32);
    while shard.phase() != Phase::Exiting {
        let was_busy = shard.turn(&mut ring);
        listeners.serve(&mut ring, &mut shard);
        let (engine, disk_ns) = (ring.engine(), shard.expected_disk_ns());
        engine.admit_input(shard.admit_input(was_busy, engine.sockets_in_line()));
        let polls = polling.should_poll(was_busy, disk_ns, shard.now_ns());
        if polls && !was_busy {
            pauses = pauses.wrapping_add(1);
            // The kernel may need this core to finish a request, even one that began without a worker.
            if disk_ns.is_some()
                && (engine.awaits_workers() || pauses.is_multiple_of(PAUSES_PER_YIELD))
            {
                thread::yield_now();
            } else {
                (0..SPINS_PER_PAUSE).for_each(|_| std::hint::spin_loop());
            }
        }
        let may_sleep = !polls && engine.sockets_in_line() == 0;
        let due_ns = if may_sleep { shard.next_deadline_ns() } else { 0 };
        engine.wait(Duration::from_nanos(due_ns.saturating_sub(shard.now_ns())));
    }
}
