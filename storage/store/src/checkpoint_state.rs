//! How far a vDisk's checkpoints have got, and where its components ask for the next.
//!
//! Checkpoints are numbered, and a *generation* is the number of the last one begun. What happened
//! in generation `g` is durable once checkpoint `g + 1` is.

use std::cell::Cell;

use block::BlockError;

/// What has happened since the last checkpoint began.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Interval {
    /// Counts log blocks and trims, and so bounds both replay and memory.
    pub weight: usize,
    pub cleaned_groups: usize,
    pub first_ns: Option<u64>,
    pub last_ns: u64,
    pub first_promotion_ns: Option<u64>,
}

#[derive(Debug, smart_default::SmartDefault)]
pub(crate) struct CheckpointState {
    #[default(1.into())]
    generation: Cell<u64>,
    #[default(1.into())]
    durable: Cell<u64>,
    interval: Cell<Interval>,
    is_requested: Cell<bool>,
    stalled: Cell<Option<BlockError>>,
    is_readable: Cell<bool>,
    is_writable: Cell<bool>,
}

impl CheckpointState {
    pub fn generation(&self) -> u64 {
        self.generation.get()
    }

    /// The number of the last checkpoint in the catalog.
    pub fn durable(&self) -> u64 {
        self.durable.get()
    }

    pub fn is_running(&self) -> bool {
        self.generation() > self.durable()
    }

    pub fn interval(&self) -> Interval {
        self.interval.get()
    }

    /// What a checkpoint is stuck on.
    pub fn stalled(&self) -> Option<BlockError> {
        self.stalled.get()
    }

    pub fn set_stalled(&self, error: Option<BlockError>) {
        self.stalled.set(error);
    }

    /// False while a returning disk could still change recovery's verdict on the last records.
    pub fn is_readable(&self) -> bool {
        self.is_readable.get()
    }

    /// False until a checkpoint has put the log from before a crash behind it.
    pub fn is_writable(&self) -> bool {
        self.is_writable.get()
    }

    pub fn is_requested(&self) -> bool {
        self.is_requested.get()
    }

    pub fn is_dirty(&self) -> bool {
        self.interval().first_ns.is_some() || self.is_requested()
    }

    pub fn request_if(&self, is_wanted: bool) {
        self.is_requested.update(|was| was || is_wanted);
    }

    pub fn request(&self) {
        self.request_if(true);
    }

    /// Brings the next checkpoint forward. Returns the one that has all that has changed so far.
    pub fn request_if_dirty(&self) -> u64 {
        self.request_if(self.is_dirty());
        self.generation() + u64::from(self.is_requested())
    }

    pub fn note_activity(&self, now_ns: u64) {
        let first_ns = self.interval().first_ns.or(Some(now_ns));
        self.interval.update(|it| Interval { first_ns, last_ns: now_ns, ..it });
    }

    pub fn note_logged(&self, weight: usize, now_ns: u64) {
        self.interval.update(|it| Interval { weight: it.weight + weight, ..it });
        self.note_activity(now_ns);
    }

    pub fn note_cleaned_group(&self) {
        self.interval.update(|it| Interval { cleaned_groups: it.cleaned_groups + 1, ..it });
    }

    pub fn note_promotion(&self, now_ns: u64) {
        let first_promotion_ns = self.interval().first_promotion_ns.or(Some(now_ns));
        self.interval.update(|it| Interval { first_promotion_ns, ..it });
        self.note_activity(now_ns);
    }

    pub fn recovered(&self, is_readable: bool, had_log: bool) {
        self.is_readable.set(is_readable);
        self.is_writable.set(!had_log);
        self.is_requested.set(had_log);
    }

    /// Begins the next generation. Returns the interval that this ends.
    pub fn begin(&self) -> Interval {
        self.generation.update(|generation| generation + 1);
        self.is_requested.set(false);
        self.interval.take()
    }

    /// Call once the last checkpoint begun is in the catalog.
    pub fn committed(&self) {
        self.durable.set(self.generation());
        self.is_readable.set(true);
        self.is_writable.set(true);
    }
}
