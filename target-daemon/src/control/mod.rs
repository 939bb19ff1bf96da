//! The control thread, which owns the catalog and commits to it on a ring of its own.
//!
//! Shards wait for this thread to commit their roots, so it never blocks. Commands run on other
//! threads, and send it short closures that read or edit the [`Ledger`].

mod drives;
mod failures;
mod ledger;
mod ownership;
mod scrub;
mod showing;
mod standing;
mod vdisks;
mod watchdog;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};
use io_engine::{Completion, Engine, Waker};
use placement_core::DiskId;
use store::Pool;
use store::catalog::{Catalog, Ticket};

use crate::shard::{self, Shards, VdiskId};
use crate::system::spawn;
pub use drives::{Attachment, Drive};
pub use ledger::Ledger;
pub use ownership::Ownership;
pub use scrub::Scrubs;
pub use vdisks::Phase;
pub use watchdog::HANG_NS;

const IDLE_WAIT: Duration = Duration::from_secs(3600);

/// Runs on every turn of the thread until it returns true.
type Job = Box<dyn FnMut(&mut Ledger) -> bool + Send>;

#[derive(Clone)]
pub struct Control {
    jobs: Sender<Job>,
    waker: Waker,
}

impl Control {
    /// Starts the thread on the catalog that `make_catalog` returns. It writes to no disk until
    /// that disk is connected.
    pub fn start(
        pool: Arc<Pool>,
        shards: Arc<Shards>,
        events: Receiver<shard::Event>,
        make_catalog: impl FnOnce() -> Result<Catalog> + Send + 'static,
    ) -> Result<Self> {
        let (jobs, inbox) = crossbeam_channel::unbounded();
        let (started, outcome) = crossbeam_channel::bounded(1);
        let begin = move || Ok((Engine::new()?, Ledger::new(make_catalog()?, pool, shards)));
        spawn("control", move || match begin() {
            Ok((engine, ledger)) => {
                let _ = started.send(anyhow::Ok(engine.waker()));
                run(engine, ledger, &inbox);
            }
            Err(error) => drop(started.send(Err(error))),
        })?;
        let control = Self { jobs, waker: outcome.recv()?? };
        let relay = control.clone();
        spawn("shard-events", move || {
            for event in events {
                let mut event = Some(event);
                relay.post(Box::new(move |ledger| {
                    event.take().into_iter().for_each(|event| ledger.handle_shard_event(event));
                    true
                }));
            }
        })?;
        Ok(control)
    }

    fn post(&self, job: Job) {
        self.jobs.send(job).expect("the control thread lives as long as the process");
        self.waker.wake();
    }

    /// Runs `job` on the control thread, again whenever something happens, until it has an answer.
    pub fn wait_for<T: Send + 'static>(
        &self,
        mut job: impl FnMut(&mut Ledger) -> Option<T> + Send + 'static,
    ) -> T {
        let (sender, answer) = crossbeam_channel::bounded(1);
        self.post(Box::new(move |ledger| job(ledger).map(|it| sender.send(it)).is_some()));
        answer.recv().expect("a job is kept until it has answered")
    }

    /// Runs `job` once on the control thread.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Ledger) -> T + Send + 'static,
    ) -> T {
        let mut job = Some(job);
        self.wait_for(move |ledger| job.take().map(|job| job(ledger)))
    }

    /// Like [`Self::wait_for`], but gives up after `timeout`. It looks at the clock only
    /// when the thread wakes, which a daemon that is serving does several times a second.
    pub fn wait_at_most<T: Send + 'static>(
        &self,
        timeout: Duration,
        mut job: impl FnMut(&mut Ledger) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let started = Instant::now();
        self.wait_for(move |ledger| {
            job(ledger).map(Some).or((started.elapsed() > timeout).then_some(None))
        })
    }

    /// In a cluster an edit can be lost with the vDisk's ownership.
    pub fn wait_for_edit(&self, vdisk: VdiskId, ticket: Ticket) -> Result<()> {
        self.wait_for(move |ledger| match ledger.check_kept(vdisk, ticket) {
            Ok(()) => ledger.catalog.is_committed(ticket).then_some(Ok(())),
            lost => Some(lost),
        })
    }

    pub fn wait_for_commit(&self, ticket: Ticket) {
        self.wait_for(move |ledger| ledger.catalog.is_committed(ticket).then_some(()));
    }
}

fn run(mut engine: Engine, mut ledger: Ledger, inbox: &Receiver<Job>) {
    let epoch = Instant::now();
    let mut jobs = Vec::new();
    loop {
        ledger.now_ns = epoch.elapsed().as_nanos() as u64;
        while let Some(completion) = engine.next_completion() {
            if let Completion::Disk { token, op, result } = completion {
                ledger.catalog.handle_completion(DiskId(token as u32), op, result, ledger.now_ns);
            }
        }
        jobs.extend(inbox.try_iter());
        // A job that ends may have made work for the catalog, or met the wish of another job.
        loop {
            let (waiting, edited) = (jobs.len(), ledger.catalog.ticket());
            ledger.advance(&mut engine);
            jobs.retain_mut(|job| !job(&mut ledger));
            if (jobs.len(), ledger.catalog.ticket()) == (waiting, edited) {
                break;
            }
        }
        let until = |due_ns: u64| Duration::from_nanos(due_ns.saturating_sub(ledger.now_ns));
        let tick_ns = ledger.cluster.as_ref().map(|_| ledger.now_ns + ownership::TICK_NS);
        let due_ns = ledger.catalog.next_deadline_ns().into_iter().chain(tick_ns).min();
        engine.wait(due_ns.map_or(IDLE_WAIT, until));
    }
}
