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

use slab::Slab;

use super::Task;

/// Tasks that bring their own buffers, running at once.
const MAX_BULK_TASKS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Plain,
    Exclusive,
    /// Exclusive, and one of at most `MAX_BULK_TASKS`.
    Bulk,
}

pub(super) struct Claim {
    /// The bytes that the task may write.
    bytes: Range<u64>,
    mode: Mode,
    has_started: bool,
    blockers: usize,
}

impl Claim {
    pub fn new(offset: u64, len: u64, mode: Mode) -> Self {
        Self { bytes: offset..offset.saturating_add(len), mode, has_started: false, blockers: 0 }
    }

    pub fn nothing() -> Self {
        Self::new(0, 0, Mode::Plain)
    }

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

#[derive(Default)]
pub(super) struct Order {
    exclusive_tasks: usize,
    /// Tasks with blockers, oldest first.
    blocked: Vec<usize>,
    ready: VecDeque<usize>,
    ready_for_bulk: VecDeque<usize>,
    bulk_tasks: usize,
}

impl Order {
    pub fn admit(&mut self, tasks: &mut Slab<Task>, key: usize) {
        let claim = &tasks[key].claim;
        self.exclusive_tasks += usize::from(claim.is_exclusive());
        if self.exclusive_tasks > 0 && !claim.bytes.is_empty() {
            let blocks = |other: &Claim| {
                other.excludes(claim) || other.overlaps(claim) && !other.has_started
            };
            let blockers = tasks.iter().filter(|(other, it)| *other != key && blocks(&it.claim));
            tasks[key].claim.blockers = blockers.count();
        }
        match tasks[key].claim.blockers {
            0 => self.make_ready(tasks, key),
            _ => self.blocked.push(key),
        }
    }

    pub fn next_to_start(&mut self, tasks: &mut Slab<Task>) -> Option<usize> {
        let key = self.ready.pop_front().or_else(|| {
            let key = self.ready_for_bulk.pop_front_if(|_| self.bulk_tasks < MAX_BULK_TASKS)?;
            self.bulk_tasks += 1;
            Some(key)
        })?;
        tasks[key].claim.has_started = true;
        if !self.blocked.is_empty() {
            let (serial, bytes) = (tasks[key].serial, tasks[key].claim.bytes.clone());
            let started = Claim { bytes, ..tasks[key].claim };
            self.unblock(tasks, serial, |it| it.overlaps(&started) && !it.excludes(&started));
        }
        Some(key)
    }

    pub fn note_ended(&mut self, tasks: &mut Slab<Task>, ended: &Task) {
        self.exclusive_tasks -= usize::from(ended.claim.is_exclusive());
        self.bulk_tasks -= usize::from(ended.claim.mode == Mode::Bulk);
        if !self.blocked.is_empty() {
            self.unblock(tasks, ended.serial, |claim| claim.excludes(&ended.claim));
        }
    }

    /// Takes one blocker from each task later than `serial` that `was_waiting` for it.
    fn unblock(
        &mut self,
        tasks: &mut Slab<Task>,
        serial: u64,
        was_waiting: impl Fn(&Claim) -> bool,
    ) {
        let mut blocked = std::mem::take(&mut self.blocked);
        blocked.retain(|&key| {
            let task = &mut tasks[key];
            task.claim.blockers -= usize::from(task.serial > serial && was_waiting(&task.claim));
            let is_blocked = task.claim.blockers > 0;
            if !is_blocked {
                self.make_ready(tasks, key);
            }
            is_blocked
        });
        self.blocked = blocked;
    }

    fn make_ready(&mut self, tasks: &Slab<Task>, key: usize) {
        match tasks[key].claim.mode {
            Mode::Bulk => self.ready_for_bulk.push_back(key),
            Mode::Plain | Mode::Exclusive => self.ready.push_back(key),
        }
    }
}
