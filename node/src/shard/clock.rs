//! The time, as all parts of one shard see it.

use std::cell::Cell;
use std::rc::Rc;

/// It is set once for each step of a turn, not for each command. Clones show the same time.
#[derive(Clone, Default)]
pub struct Clock(Rc<Cell<u64>>);

impl Clock {
    #[inline]
    pub fn now_ns(&self) -> u64 {
        self.0.get()
    }

    /// Returns how far it has moved.
    #[inline]
    pub fn advance_to(&self, now_ns: u64) -> u64 {
        now_ns - self.0.replace(now_ns)
    }
}
