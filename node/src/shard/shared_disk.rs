//! What all threads see of a disk's requests: how many there are, and whether they are ending.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard};

use cluster::auction::Pace;
use placement_core::DiskId;

/// One kind of request on one disk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Beat {
    pub is_waiting: bool,
    pub ended: u64,
}

/// Apart, because a frozen file system goes on reading.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Pulse {
    pub reads: Beat,
    pub writes: Beat,
}

#[derive(Default)]
struct Requests {
    begun: AtomicU64,
    ended: AtomicU64,
}

impl Requests {
    fn add_to(&self, beat: &mut Beat) {
        let ended = self.ended.load(SeqCst);
        beat.is_waiting |= self.begun.load(SeqCst) > ended;
        beat.ended += ended;
    }
}

/// On a cache line of its own, because one shard changes its count for every request.
#[repr(align(128))]
#[derive(Default)]
struct Tally {
    reads: Requests,
    others: Requests,
}

impl Tally {
    #[inline]
    fn of(&self, is_read: bool) -> &Requests {
        if is_read { &self.reads } else { &self.others }
    }
}

/// Counts as a request in flight for as long as it exists.
pub(super) struct Presence {
    tally: Arc<Tally>,
    is_read: bool,
}

impl Drop for Presence {
    #[inline]
    fn drop(&mut self) {
        self.tally.of(self.is_read).ended.fetch_add(1, SeqCst);
    }
}

#[derive(getset::CopyGetters)]
pub struct SharedDisk {
    #[getset(get_copy = "pub(super)")]
    is_memory: bool,
    is_closed: AtomicBool,
    errors: AtomicU64,
    /// By shard, and last for the requests of other nodes.
    in_flight: Box<[Arc<Tally>]>,
    /// What a request has lately taken on some shard. Only a node that bids keeps it up.
    service_ns: AtomicU64,
}

impl SharedDisk {
    pub(super) fn new(shards: usize, is_memory: bool) -> Self {
        let (is_closed, errors, service_ns) = Default::default();
        let in_flight = (0..=shards).map(|_| Arc::default()).collect();
        Self { is_memory, is_closed, errors, in_flight, service_ns }
    }

    /// Only `shard` itself may call this, or drop what it returns. `None` stands for another node.
    #[inline]
    pub(super) fn begin_request(&self, shard: Option<usize>, is_read: bool) -> Presence {
        let tally = self.in_flight[shard.unwrap_or(self.in_flight.len() - 1)].clone();
        tally.of(is_read).begun.fetch_add(1, SeqCst);
        Presence { tally, is_read }
    }

    /// Ask once the request has begun to count, so that whoever closes the disk sees all that passed.
    #[inline]
    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    pub(super) fn note_error(&self) {
        self.errors.fetch_add(1, Relaxed);
    }

    pub(super) fn note_service(&self, elapsed_ns: u64) {
        // Shards that race lose a sample.
        self.service_ns.store((7 * self.service_ns.load(Relaxed) + elapsed_ns) / 8, Relaxed);
    }

    /// The requests of every shard but `besides`, and of other nodes.
    pub(super) fn in_flight(&self, besides: Option<usize>) -> u32 {
        let others = (0..).zip(&self.in_flight).filter(|&(shard, _)| Some(shard) != besides);
        others.map(|(_, tally)| Arc::strong_count(tally) as u32 - 1).sum()
    }
}

/// The disks that have a device, for those who watch them from outside the shards.
#[derive(Clone, Default)]
pub struct SharedDisks(Arc<Mutex<BTreeMap<DiskId, Arc<SharedDisk>>>>);

impl SharedDisks {
    fn all(&self) -> MutexGuard<'_, BTreeMap<DiskId, Arc<SharedDisk>>> {
        self.0.lock().expect("nothing panics under this lock")
    }

    pub(super) fn set(&self, id: DiskId, disk: Option<Arc<SharedDisk>>) {
        match disk {
            Some(disk) => self.all().insert(id, disk),
            None => self.all().remove(&id),
        };
    }

    pub fn pulse(&self, id: DiskId) -> Pulse {
        let mut pulse = Pulse::default();
        for tally in self.all().get(&id).iter().flat_map(|disk| &disk.in_flight) {
            tally.reads.add_to(&mut pulse.reads);
            tally.others.add_to(&mut pulse.writes);
        }
        pulse
    }

    pub fn pace(&self, id: DiskId) -> Pace {
        self.all().get(&id).map_or_else(Pace::default, |disk| Pace {
            service_ns: disk.service_ns.load(Relaxed),
            in_flight: disk.in_flight(None),
        })
    }

    /// For a request that was not a shard's.
    pub fn note_error(&self, id: DiskId) {
        self.all().get(&id).inspect(|disk| disk.note_error());
    }

    /// Starts no more requests on a failed disk, and soon answers with an error those that it holds.
    /// They may still land, so it must not serve again while its pulse shows any. Returns how many
    /// errors it had given.
    pub fn close(&self, id: DiskId) -> u64 {
        self.all().get(&id).map_or(0, |disk| {
            disk.is_closed.store(true, SeqCst);
            disk.errors.load(Relaxed)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_sees_the_requests_of_the_others() {
        let disk = SharedDisk::new(3, true);
        let mut requests =
            Vec::from([0, 0, 1, 1, 2, 2].map(|shard| disk.begin_request(Some(shard), true)));
        requests.pop();
        assert_eq!(disk.in_flight(Some(0)), 3);
    }
}
