//! Whether a disk's requests are ending, and giving up on those of a disk that has failed.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use placement_core::DiskId;

use super::Shards;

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
pub(super) struct Requests {
    begun: AtomicU64,
    ended: AtomicU64,
}

/// Lets requests onto a disk until it has failed, and counts its errors.
#[derive(Default)]
pub(super) struct Gate {
    is_closed: AtomicBool,
    errors: AtomicU64,
}

impl Requests {
    pub fn begin(&self) {
        self.begun.fetch_add(1, SeqCst);
    }

    pub fn end(&self) {
        self.ended.fetch_add(1, SeqCst);
    }

    pub fn add_to(&self, beat: &mut Beat) {
        let ended = self.ended.load(SeqCst);
        beat.is_waiting |= self.begun.load(SeqCst) > ended;
        beat.ended += ended;
    }
}

impl Gate {
    /// Ask once the request has begun to count, so that whoever closes the gate sees all that passed.
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    pub fn note_error(&self) {
        self.errors.fetch_add(1, Relaxed);
    }
}

impl Shards {
    pub fn pulse(&self, disk: DiskId) -> Pulse {
        self.devices().get(&disk).map(|disk| disk.pulse()).unwrap_or_default()
    }

    /// For a request that was not a shard's.
    pub fn note_error(&self, disk: DiskId) {
        if let Some(disk) = self.devices().get(&disk) {
            disk.gate.note_error();
        }
    }

    /// Starts no more requests on a failed disk, and soon answers with an error those that it holds.
    /// They may still land, so it must not serve again while its pulse shows any. Returns how many
    /// errors it had given.
    pub fn close_device(&self, disk: DiskId) -> u64 {
        self.devices().get(&disk).map_or(0, |disk| {
            disk.gate.is_closed.store(true, SeqCst);
            disk.gate.errors.load(Relaxed)
        })
    }
}
