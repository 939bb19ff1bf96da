//! Decides when each task may start.
//!
//! The store already orders plain writes. A task that writes in a later step needs more:
//!
//! | This task | waits for an earlier one that overlaps it and is | until that one has |
//! |---|---|---|
//! | exclusive | any writer | ended |
//! | a plain write | exclusive | ended |
//! | a plain write | a plain write that waits | started |
//!
//! Reads never wait, so copies between two vDisks cannot deadlock.

use std::collections::VecDeque;
use std::ops::Range;

use getset::CopyGetters;
use slab::Slab;
use smart_default::SmartDefault;

/// Tasks that bring their own buffers, running at once.
const MAX_BULK_TASKS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Plain,
    Exclusive,
    /// Exclusive, and one of at most `MAX_BULK_TASKS`.
    Bulk,
}

#[derive(Clone)]
pub(super) struct Claim {
    /// The bytes that the task may write.
    pub bytes: Range<u64>,
    pub mode: Mode,
}

impl Claim {
    fn is_exclusive(&self) -> bool {
        self.mode != Mode::Plain
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.bytes.start.max(other.bytes.start) < self.bytes.end.min(other.bytes.end)
    }

    fn excludes(&self, other: &Self) -> bool {
        self.overlaps(other) && (self.is_exclusive() || other.is_exclusive())
    }
}

struct Entry<T> {
    serial: u64,
    claim: Claim,
    has_started: bool,
    blockers: usize,
    task: T,
}

/// The tasks that have not ended, by key. They are numbered from 1 as they come.
#[derive(SmartDefault, CopyGetters)]
pub(super) struct RangeLocks<T> {
    entries: Slab<Entry<T>>,
    #[getset(get_copy = "pub")]
    last_serial: u64,
    exclusive_tasks: usize,
    /// Tasks with blockers, oldest first.
    blocked: Vec<usize>,
    ready: VecDeque<usize>,
    ready_for_bulk: VecDeque<usize>,
    bulk_tasks: usize,
}

impl<T> RangeLocks<T> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn task_mut(&mut self, key: usize) -> &mut T {
        &mut self.entries[key].task
    }

    /// While there is none, no plain task waits.
    pub fn has_exclusive_task(&self) -> bool {
        self.exclusive_tasks > 0
    }

    /// Adds a plain task that has no need to wait, and returns its key.
    pub fn add_started(&mut self, claim: Claim, task: T) -> usize {
        self.insert(claim, true, 0, task)
    }

    /// Adds a task that waits for [`next_to_start`](Self::next_to_start).
    pub fn add(&mut self, claim: Claim, task: T) {
        self.exclusive_tasks += usize::from(claim.is_exclusive());
        let blocks = |it: &Entry<T>| {
            it.claim.excludes(&claim) || it.claim.overlaps(&claim) && !it.has_started
        };
        let blockers = match self.has_exclusive_task() && !claim.bytes.is_empty() {
            true => self.entries.iter().filter(|(_, it)| blocks(it)).count(),
            false => 0,
        };
        let key = self.insert(claim, false, blockers, task);
        match blockers {
            0 => self.make_ready(key),
            _ => self.blocked.push(key),
        }
    }

    fn insert(&mut self, claim: Claim, has_started: bool, blockers: usize, task: T) -> usize {
        self.last_serial += 1;
        self.entries.insert(Entry { serial: self.last_serial, claim, has_started, blockers, task })
    }

    pub fn next_to_start(&mut self) -> Option<usize> {
        let key = self.ready.pop_front().or_else(|| {
            let key = self.ready_for_bulk.pop_front_if(|_| self.bulk_tasks < MAX_BULK_TASKS)?;
            self.bulk_tasks += 1;
            Some(key)
        })?;
        let entry = &mut self.entries[key];
        entry.has_started = true;
        if !self.blocked.is_empty() {
            let (serial, started) = (entry.serial, entry.claim.clone());
            self.unblock(serial, |it| it.overlaps(&started) && !it.excludes(&started));
        }
        Some(key)
    }

    /// Returns the task, and its serial.
    pub fn remove(&mut self, key: usize) -> (T, u64) {
        let Entry { serial, claim, task, .. } = self.entries.remove(key);
        self.exclusive_tasks -= usize::from(claim.is_exclusive());
        self.bulk_tasks -= usize::from(claim.mode == Mode::Bulk);
        if !self.blocked.is_empty() {
            self.unblock(serial, |it| it.excludes(&claim));
        }
        (task, serial)
    }

    /// Takes one blocker from each task later than `serial` that `was_waiting` for it.
    fn unblock(&mut self, serial: u64, was_waiting: impl Fn(&Claim) -> bool) {
        let mut blocked = std::mem::take(&mut self.blocked);
        blocked.retain(|&key| {
            let entry = &mut self.entries[key];
            entry.blockers -= usize::from(entry.serial > serial && was_waiting(&entry.claim));
            let is_blocked = entry.blockers > 0;
            if !is_blocked {
                self.make_ready(key);
            }
            is_blocked
        });
        self.blocked = blocked;
    }

    fn make_ready(&mut self, key: usize) {
        match self.entries[key].claim.mode {
            Mode::Bulk => self.ready_for_bulk.push_back(key),
            Mode::Plain | Mode::Exclusive => self.ready.push_back(key),
        }
    }
}
