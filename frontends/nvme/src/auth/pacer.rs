//! Spaces out exponentiations, which anyone who knows a host's name can ask for.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

/// The line in which all the subsystems of one thread wait, since it is its time that they spend.
pub(crate) struct Pacer {
    free_at_ns: Rc<Cell<u64>>,
}

impl Pacer {
    pub fn of_this_thread() -> Self {
        // Weak, so that bookings end with the subsystems whose clock they were made on.
        thread_local!(static SHARED: RefCell<Weak<Cell<u64>>> = const { RefCell::new(Weak::new()) });
        let free_at_ns = SHARED.with_borrow(Weak::upgrade).unwrap_or_default();
        SHARED.set(Rc::downgrade(&free_at_ns));
        Self { free_at_ns }
    }

    pub fn backlog_ns(&self, now_ns: u64) -> u64 {
        self.free_at_ns.get().saturating_sub(now_ns)
    }

    /// Books the next turn, and says when it begins.
    pub fn book(&self, turn_ns: u64, now_ns: u64) -> u64 {
        let start_ns = self.free_at_ns.get().max(now_ns);
        self.free_at_ns.set(start_ns.saturating_add(turn_ns));
        start_ns
    }
}
