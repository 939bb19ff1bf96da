//! One engine's line of requests to a device: when each enters the ring, and by which way.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use block::DiskOp;

use super::space::SpaceThread;
use super::write_batch::WriteBatches;
use crate::spdk::{Lane, Namespace};
use crate::{Device, DeviceKind};

/// Bounds the kernel workers that one hung disk can hold. Further requests wait in the engine.
const MAX_IN_RING: usize = 256;
/// A file counts as flowing for this long after a completion, with no more requests than these.
const FLOW_TIME: Duration = Duration::from_millis(1);
const FLOW_REQUESTS: usize = 48;
/// A file that completes so many in this time is kept to that number, since more would need workers,
/// and those would cost more than a deeper queue gains.
const BRISK_TIME: Duration = Duration::from_millis(4);
/// Large requests get longer: as long as their bytes take at 250 MB/s.
const BRISK_NS_PER_BYTE: u64 = 4;
/// A hiccup must not let a crowd of workers in, whose cost would then keep the file from being brisk.
const BRISK_MEMORY: Duration = Duration::from_millis(100);

/// A write's batch, if it counts in its line's write batches.
pub(super) type Batch = Option<Instant>;

pub(super) struct Line {
    /// If SPDK drives the device.
    pub lane: Option<RefCell<Lane>>,
    pub device: Arc<Device>,
    pub space_thread: OnceCell<SpaceThread>,
    in_ring: Cell<usize>,
    last_completion: Cell<Option<Instant>>,
    /// When the latest run of `FLOW_REQUESTS` completions must end to be brisk, and how many it has had.
    lap: Cell<Option<(Instant, usize)>>,
    brisk_until: Cell<Option<Instant>>,
    waiting: RefCell<VecDeque<(u64, DiskOp)>>,
    write_batches: RefCell<WriteBatches>,
    /// Writes that wait for the batch before them.
    parted: RefCell<Vec<(u64, DiskOp)>>,
}

impl Line {
    pub fn new(device: Arc<Device>) -> Self {
        Self {
            lane: device.namespace().map(Namespace::lane).map(RefCell::new),
            device,
            space_thread: OnceCell::new(),
            in_ring: Cell::new(0),
            last_completion: Cell::new(None),
            lap: Cell::new(None),
            brisk_until: Cell::new(None),
            waiting: RefCell::default(),
            write_batches: RefCell::default(),
            parted: RefCell::default(),
        }
    }

    pub fn join(&self, token: u64, op: DiskOp) {
        self.waiting.borrow_mut().push_back((token, op));
    }

    /// The next request that may enter the ring. It counts as there until `note_completion`.
    pub fn admit(&self, now: Instant) -> Option<(u64, DiskOp, Batch)> {
        let is_brisk = self.brisk_until.get().is_some_and(|until| now < until);
        let limit = if is_brisk { FLOW_REQUESTS } else { MAX_IN_RING };
        let mut write_batches = self.write_batches.borrow_mut();
        while self.in_ring.get() < limit {
            let (token, op) = self.waiting.borrow_mut().pop_front()?;
            // Writes that flush end together because they share the flush, which is worth having.
            let could_join = matches!(op, DiskOp::Write { .. })
                && self.device.file().is_some_and(|file| !file.sync_writes);
            if could_join && write_batches.must_wait(now) {
                self.parted.borrow_mut().push((token, op));
                continue;
            }
            if could_join {
                write_batches.begin(now);
            }
            self.in_ring.update(|count| count + 1);
            return Some((token, op, could_join.then_some(now)));
        }
        None
    }

    pub fn note_completion(&self, bytes: u64, batch: Batch, now: Instant) {
        self.in_ring.update(|count| count - 1);
        self.last_completion.set(Some(now));
        let (due, count) = self.lap.get().unwrap_or((now + BRISK_TIME, 0));
        let due = due + Duration::from_nanos(bytes * BRISK_NS_PER_BYTE);
        let is_over = count + 1 == FLOW_REQUESTS;
        self.lap.set(Some(if is_over { (now + BRISK_TIME, 0) } else { (due, count + 1) }));
        if is_over && now < due && self.device.kind() == DeviceKind::File {
            self.brisk_until.set(Some(now + BRISK_MEMORY));
        }
        let Some(batch) = batch else { return };
        let mut write_batches = self.write_batches.borrow_mut();
        write_batches.end(batch, now);
        if !write_batches.must_wait(now) {
            let mut waiting = self.waiting.borrow_mut();
            self.parted.borrow_mut().drain(..).rev().for_each(|write| waiting.push_front(write));
        }
    }

    /// Drops the requests that have not entered the ring.
    pub fn clear(&self) {
        self.waiting.borrow_mut().clear();
        self.parted.borrow_mut().clear();
    }

    /// Whether a request must go through a kernel worker, which costs a switch of threads and the
    /// batching of the device's doorbell.
    ///
    /// A block device turns a request away when its queue is full, and the ring then passes it to a
    /// worker itself. A file system would wait in this thread, for the queue or for its journal. So
    /// a file is trusted only while its requests are seen to flow, and never with a flush.
    pub fn needs_worker(&self, op: &DiskOp, now: Instant) -> bool {
        let Some(file) = self.device.file().filter(|file| file.kind == DeviceKind::File) else {
            return false;
        };
        let is_flowing = self.in_ring.get() <= FLOW_REQUESTS
            && self.last_completion.get().is_some_and(|then| now < then + FLOW_TIME);
        let flushes = match op {
            DiskOp::Read { .. } => false,
            DiskOp::Write { .. } => file.sync_writes,
            _ => true,
        };
        flushes || !is_flowing
    }
}
