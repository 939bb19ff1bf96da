//! Runs a vDisk's work with many steps: recovery, checkpoints, cleaning, repair, scrub and tiering.
//!
//! Each task is a future that is polled on every turn of its vDisk, so there are no wakers. It holds
//! [`Shared`] handles to the components that it works on, and borrows none across an `await`.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use crate::time::{MILLISECOND, NEVER, SECOND};

/// How long a host waits for room or for the catalog. Hosts themselves give up after 30 s.
pub(crate) const HOST_TIMEOUT_NS: u64 = 20 * SECOND;
/// How often a task looks at something that wakes nobody when it changes.
pub(crate) const POLL_NS: u64 = 10 * MILLISECOND;
/// How long a task may keep its shard from the hosts, in rows or blocks looked at.
pub(crate) const STEPS_PER_TURN: usize = 4096;

pub(crate) type Shared<T> = Rc<RefCell<T>>;

pub(crate) fn shared<T>(value: T) -> Shared<T> {
    Rc::new(RefCell::new(value))
}

/// Where the answer to a task's request will appear. Dropping it abandons the request.
pub(crate) struct Reply<T>(Rc<Cell<Option<T>>>);

impl<T> Reply<T> {
    pub fn pair() -> (Self, Self) {
        let cell = Rc::new(Cell::new(None));
        (Self(cell.clone()), Self(cell))
    }

    pub fn send(self, value: T) {
        self.0.set(Some(value));
    }

    pub fn take(&self) -> Option<T> {
        self.0.take()
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Phase {
    #[default]
    Opening,
    Serving,
    /// It could not be opened, and is read as far as it can be. It writes nothing, and claims no slot.
    Salvaging,
    Closing,
    /// It has had its last event, and only waits for its disk requests.
    Ended,
}

/// A vDisk's phase and clock, and when its next turn is due.
#[derive(Default)]
pub(crate) struct Runtime {
    phase: Cell<Phase>,
    has_host_requests: Cell<bool>,
    now_ns: Cell<u64>,
    wake_at_ns: Cell<u64>,
}

impl Runtime {
    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.set(phase);
    }

    pub fn begin_turn(&self, now_ns: u64) {
        self.now_ns.set(now_ns);
        self.wake_at_ns.set(NEVER);
    }

    pub fn set_has_host_requests(&self, has_any: bool) {
        self.has_host_requests.set(has_any);
    }

    /// Whether it is closing, and has answered its hosts.
    pub fn is_drained(&self) -> bool {
        self.phase() == Phase::Closing && !self.has_host_requests.get()
    }

    /// The time of the turn.
    pub fn now_ns(&self) -> u64 {
        self.now_ns.get()
    }

    pub fn wake_at(&self, at_ns: u64) {
        self.wake_at_ns.update(|due_ns| due_ns.min(at_ns));
    }

    pub fn due_ns(&self) -> u64 {
        self.wake_at_ns.get()
    }

    pub async fn until<T>(&self, mut ready: impl FnMut() -> Option<T>) -> T {
        let value = poll_fn(|_| ready().map_or(Poll::Pending, Poll::Ready)).await;
        // What this task does next may be what the hosts or another task wait for.
        self.wake_at(0);
        value
    }

    /// Waits for something that only a serving vDisk should begin.
    pub async fn until_serving<T>(&self, mut ready: impl FnMut() -> Option<T>) -> T {
        let is_open = || matches!(self.phase(), Phase::Serving | Phase::Closing);
        self.until(|| (is_open() && !self.is_drained()).then(&mut ready)?).await
    }

    pub async fn answer<T>(&self, reply: Reply<T>) -> T {
        self.until(|| reply.take()).await
    }

    /// Lets the hosts have a turn.
    pub async fn pause(&self) {
        let mut paused = false;
        self.wake_at(0);
        self.until(|| std::mem::replace(&mut paused, true).then_some(())).await
    }

    /// Pauses if this is the last step that a long loop may take in one turn.
    pub async fn pace(&self, step: usize) {
        if step % STEPS_PER_TURN == STEPS_PER_TURN - 1 {
            self.pause().await;
        }
    }

    pub async fn sleep(&self, duration_ns: u64) {
        let end_ns = self.now_ns() + duration_ns;
        self.until(|| {
            self.wake_at(end_ns);
            (self.now_ns() >= end_ns).then_some(())
        })
        .await
    }
}
