//! One engine's line of requests to a device: when each enters the ring, and by which way.

use std::cell::{OnceCell, RefCell, RefMut};
use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use block::DiskOp;
use getset::Getters;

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

#[derive(Getters)]
pub(super) struct Line {
    /// If SPDK drives the device.
    lane: Option<RefCell<Lane>>,
    #[getset(get = "pub")]
    device: Arc<Device>,
    space_thread: OnceCell<SpaceThread>,
    flow: RefCell<Flow>,
}

#[derive(Default)]
struct Flow {
    in_ring: usize,
    last_completion: Option<Instant>,
    /// When the latest run of `FLOW_REQUESTS` completions must end to be brisk, and how many it has had.
    lap: Option<(Instant, usize)>,
    brisk_until: Option<Instant>,
    waiting: VecDeque<(u64, DiskOp)>,
    write_batches: WriteBatches,
    /// Writes that wait for the batch before them.
    parted: Vec<(u64, DiskOp)>,
}

impl Line {
    pub fn new(device: Arc<Device>) -> Self {
        let lane = device.namespace().map(Namespace::lane).map(RefCell::new);
        Self { lane, device, space_thread: OnceCell::new(), flow: RefCell::default() }
    }

    pub fn lane(&self) -> RefMut<'_, Lane> {
        self.lane.as_ref().expect("SPDK's devices have lanes").borrow_mut()
    }

    pub fn space_thread(
        &self,
        start: impl FnOnce() -> io::Result<SpaceThread>,
    ) -> Option<&SpaceThread> {
        self.space_thread
            .get()
            .or_else(|| start().ok().map(|it| self.space_thread.get_or_init(|| it)))
    }

    pub fn join(&self, token: u64, op: DiskOp) {
        self.flow.borrow_mut().waiting.push_back((token, op));
    }

    /// The next request that may enter the ring. It counts as there until `note_completion`.
    pub fn admit(&self, now: Instant) -> Option<(u64, DiskOp, Batch)> {
        let flow = &mut *self.flow.borrow_mut();
        let is_brisk = flow.brisk_until.is_some_and(|until| now < until);
        let limit = if is_brisk { FLOW_REQUESTS } else { MAX_IN_RING };
        while flow.in_ring < limit {
            let (token, op) = flow.waiting.pop_front()?;
            // Writes that flush end together because they share the flush, which is worth having.
            let could_join = matches!(op, DiskOp::Write { .. })
                && self.device.file().is_some_and(|file| !file.sync_writes);
            if could_join && flow.write_batches.must_wait(now) {
                flow.parted.push((token, op));
                continue;
            } else if could_join {
                flow.write_batches.begin(now);
            }
            flow.in_ring += 1;
            return Some((token, op, could_join.then_some(now)));
        }
        None
    }

    pub fn note_completion(&self, bytes: u64, batch: Batch, now: Instant) {
        let flow = &mut *self.flow.borrow_mut();
        flow.in_ring -= 1;
        flow.last_completion = Some(now);
        let (due, count) = flow.lap.unwrap_or((now + BRISK_TIME, 0));
        let due = due + Duration::from_nanos(bytes * BRISK_NS_PER_BYTE);
        let is_over = count + 1 == FLOW_REQUESTS;
        flow.lap = Some(if is_over { (now + BRISK_TIME, 0) } else { (due, count + 1) });
        if is_over && now < due && self.device.kind() == DeviceKind::File {
            flow.brisk_until = Some(now + BRISK_MEMORY);
        }
        let Some(batch) = batch else { return };
        flow.write_batches.end(batch, now);
        if !flow.write_batches.must_wait(now) {
            flow.parted.drain(..).rev().for_each(|write| flow.waiting.push_front(write));
        }
    }

    /// Drops the requests that have not entered the ring.
    pub fn clear(&self) {
        let flow = &mut *self.flow.borrow_mut();
        flow.waiting.clear();
        flow.parted.clear();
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
        let flow = self.flow.borrow();
        let is_flowing = flow.in_ring <= FLOW_REQUESTS
            && flow.last_completion.is_some_and(|then| now < then + FLOW_TIME);
        match op {
            DiskOp::Read { .. } => !is_flowing,
            DiskOp::Write { .. } => file.sync_writes || !is_flowing,
            _ => true,
        }
    }
}
