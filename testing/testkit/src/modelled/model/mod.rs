//! A disk with no I/O and no clock: requests and times in, completions out.

mod medium;
mod queue;
mod storage;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

use medium::Medium;
use queue::Queue;
pub(super) use storage::Change;
use storage::{CACHE_CAPACITY, Storage};

use super::{Bit, Cache, Counters, Failure, Options, PowerCut, Speed};

pub(super) enum Operation {
    Read(Range<u64>),
    Change(Change),
    Flush,
}

/// The caller's tag for a request, and what was read (nothing for other requests) or `None` for an
/// I/O error.
pub(super) type Completion<T> = (T, Option<Vec<u8>>);

struct Request<T> {
    tag: T,
    operation: Operation,
    /// The latest change that had completed when this arrived: all that a flush must save.
    last_change: u64,
}

/// A request takes effect when it completes, so a write held by a hang lands late.
#[derive(getset::CopyGetters)]
pub(super) struct Model<T> {
    queue: Queue<Request<T>>,
    storage: Storage,
    failure: Option<Failure>,
    #[getset(get_copy = "pub")]
    powered: bool,
    /// Requests that met no power, and fail at once.
    refused: Vec<T>,
    /// While only writes hang: those that have come.
    held: Option<Vec<(Operation, T)>>,
    #[getset(get_copy = "pub")]
    counters: Counters,
}

impl<T> Model<T> {
    pub fn new(options: &Options) -> Self {
        let cache_capacity = if options.cache == Cache::Volatile { CACHE_CAPACITY } else { 0 };
        let medium = if options.is_resident {
            Medium::resident(options.size_bytes)
        } else {
            Medium::default()
        };
        Self {
            queue: Queue::new(options.speed),
            storage: Storage::new(medium, cache_capacity),
            failure: None,
            powered: true,
            refused: Vec::new(),
            held: None,
            counters: Counters::default(),
        }
    }

    pub fn submit(&mut self, now: Duration, operation: Operation, tag: T) {
        if !self.powered {
            return self.refused.push(tag);
        }
        if let (Some(held), Operation::Change(_)) = (&mut self.held, &operation) {
            return held.push((operation, tag));
        }
        let transfer_bytes = match &operation {
            Operation::Read(range) => Some(range.end - range.start),
            Operation::Change(change) => change.data_bytes(),
            Operation::Flush => None,
        };
        let request = Request { tag, operation, last_change: self.storage.changes() };
        match transfer_bytes {
            Some(bytes) => self.queue.push(now, bytes, request),
            None => self.queue.push_instant(request),
        }
    }

    /// When [`poll`](Self::poll) next has something, unless the model is told more before then.
    pub fn next_due(&self) -> Option<Duration> {
        if self.refused.is_empty() { self.queue.next_due() } else { Some(Duration::ZERO) }
    }

    pub fn poll(&mut self, now: Duration) -> Option<Completion<T>> {
        let (tag, result) = if let Some(tag) = self.refused.pop() {
            (tag, None)
        } else {
            let Request { tag, operation, last_change } = self.queue.pop_due(now)?;
            (tag, (!self.fails(&operation)).then(|| self.perform(operation, last_change)))
        };
        self.counters.errors += u64::from(result.is_none());
        Some((tag, result))
    }

    fn fails(&self, operation: &Operation) -> bool {
        self.failure.is_some_and(|failure| match failure {
            Failure::Reads => matches!(operation, Operation::Read(_)),
            Failure::Writes => matches!(operation, Operation::Change(_)),
            Failure::Flushes => matches!(operation, Operation::Flush),
            Failure::Everything => true,
        })
    }

    fn perform(&mut self, operation: Operation, last_change: u64) -> Vec<u8> {
        match operation {
            Operation::Read(range) => {
                self.counters.reads += 1;
                self.counters.read_bytes += range.end - range.start;
                return self.storage.read(&range);
            }
            Operation::Change(change) => {
                if let Some(bytes) = change.data_bytes() {
                    self.counters.writes += 1;
                    self.counters.written_bytes += bytes;
                } else {
                    self.counters.discards += 1;
                }
                self.storage.change(change);
            }
            Operation::Flush => {
                self.counters.flushes += 1;
                self.storage.flush(last_change);
            }
        }
        Vec::new()
    }

    pub fn set_speed(&mut self, now: Duration, speed: Speed) {
        self.queue.set_speed(now, speed);
    }

    pub fn hang(&mut self) {
        self.queue.hang();
    }

    pub fn hang_writes(&mut self) {
        self.held.get_or_insert_default();
    }

    pub fn wake(&mut self, now: Duration) {
        self.queue.wake(now);
        for (operation, tag) in self.held.take().unwrap_or_default() {
            self.submit(now, operation, tag);
        }
    }

    pub fn set_failure(&mut self, failure: Option<Failure>) {
        self.failure = failure;
    }

    pub fn cut_power(&mut self, now: Duration, seed: u64) -> PowerCut {
        self.powered = false;
        let (serving, others) = self.queue.drain();
        self.wake(now);
        self.refused.extend(others.into_iter().map(|request| request.tag));
        let mut interrupted = Vec::new();
        for Request { tag, operation, .. } in serving {
            self.refused.push(tag);
            if !self.fails(&operation)
                && let Operation::Change(change) = operation
            {
                interrupted.push(change);
            }
        }
        self.storage.cut_power(interrupted, seed)
    }

    pub fn restore_power(&mut self) {
        self.powered = true;
    }

    pub fn flip(&mut self, bit: Bit) {
        self.storage.flip(bit);
    }

    pub fn flip_random_bits(&mut self, count: usize, seed: u64) -> Option<Vec<Bit>> {
        let bits = self.storage.choose_bits(count, seed)?;
        bits.iter().for_each(|&bit| self.storage.flip(bit));
        Some(bits)
    }

    pub fn in_flight(&self) -> usize {
        self.queue.len()
    }
}
