//! Spares a vDisk the look at its tasks, in the turns that only hosts' requests have brought on.
//!
//! With many vDisks at a low depth each request is a turn, and the tasks' state is in no near cache.

use crate::time::{MILLISECOND, NEVER};

/// A busy vDisk's ticks fall together with its hosts' turns, so its tasks keep time by this.
const LONGEST_REST_NS: u64 = 50 * MILLISECOND;

/// What a turn has been asked for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cause {
    /// A host's request has come, or some of its data has.
    Host,
    Other,
}

#[derive(smart_default::SmartDefault, getset::CopyGetters)]
pub(super) struct Turns {
    /// `None` for a tick or a deadline.
    cause: Option<Cause>,
    polled_ns: u64,
    #[default(NEVER)]
    #[getset(get_copy = "pub")]
    tasks_due_ns: u64,
}

impl Turns {
    pub fn ask(&mut self, cause: Cause) {
        self.cause = self.cause.max(Some(cause));
    }

    /// Returns whether the tasks have any reason of their own for a look.
    pub fn begin(&mut self, now_ns: u64) -> bool {
        self.cause.take() != Some(Cause::Host)
            || now_ns >= self.tasks_due_ns.min(self.polled_ns + LONGEST_REST_NS)
    }

    pub fn note_polled(&mut self, now_ns: u64, due_ns: u64) {
        (self.polled_ns, self.tasks_due_ns) = (now_ns, due_ns);
    }
}
