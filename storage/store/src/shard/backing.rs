//! Keeps a few free slots reserved in the file system under each disk, and gives the rest back.
//!
//! Groups take only reserved slots. Opening one therefore needs no I/O, and a full file system
//! shows as a pool with less room, not as a write that fails halfway.

use block::{DiskError, DiskOp};
use placement_core::{Direction, DiskId, Traffic};

use super::free_maps::FreeMapRequest;
use super::io::{Io, Owner};
use super::members::{Members, entry_for};
use crate::pool::{Disk, READY_SLOTS};
use crate::sabotage::Bug;
use crate::time::SECOND;

/// Requests to reserve or discard that one shard has outstanding on a disk.
const MAX_IN_FLIGHT: u32 = 4;
/// A slot goes back once it has not been needed for this long, because reserving it again costs.
const DISCARD_AFTER_NS: u64 = 2 * SECOND;
/// The same while hosts are at work. A discard holds up their I/O, and they may soon need the slot.
const BUSY_DISCARD_AFTER_NS: u64 = 60 * SECOND;
const RETRY_NS: u64 = SECOND;
/// After a restart nobody knows which free slots are reserved, so a full file system is asked
/// about several before each rest.
const TRIES_WHEN_FULL: u32 = 64;

#[derive(Default)]
struct DiskBacking {
    in_flight: u32,
    to_discard: u32,
    next_slot: u32,
    refusals: u32,
    retry_at_ns: u64,
    retry_free_map_at_ns: u64,
    is_prepared: bool,
}

#[derive(derive_new::new)]
pub(super) struct Backing {
    /// By disk id.
    #[new(default)]
    disks: Vec<Option<DiskBacking>>,
    /// One shard is enough to give spare slots back, and `None` on the others.
    discard_at_ns: Option<u64>,
}

impl Backing {
    pub fn set_attached(&mut self, id: DiskId, is_attached: bool) {
        *entry_for(&mut self.disks, id) = is_attached.then(DiskBacking::default);
    }

    pub fn tend(&mut self, members: &Members, io: &mut Io, host_seen_ns: u64) {
        let is_quiet = io.now_ns() >= host_seen_ns + DISCARD_AFTER_NS;
        let grace_ns = if is_quiet { 0 } else { BUSY_DISCARD_AFTER_NS - DISCARD_AFTER_NS };
        let discards = self.discard_at_ns.is_some_and(|at| at + grace_ns <= io.now_ns());
        if discards {
            self.discard_at_ns = Some(io.now_ns() + DISCARD_AFTER_NS);
        }
        for disk in members.attached().filter(|disk| !disk.is_remote()) {
            let Some(backing) = entry_for(&mut self.disks, disk.id()) else { continue };
            if discards {
                backing.to_discard = disk.take_surplus();
            }
            let takes_io = disk.state().takes_io();
            if !std::mem::replace(&mut backing.is_prepared, takes_io) && takes_io {
                // A killed process may have left a mended block in the cache, where scrub would
                // find it good.
                if !Bug::SkipFlushInRecovery.is_planted() {
                    io.send(Owner::Probe, disk.id(), DiskOp::Flush, Traffic::Background);
                }
                disk.free_map().rewrite();
                // A probe's read of a hole would never reach the disk.
                io.probe(members, disk.id(), Direction::Write, Traffic::Background);
            }
            self.tend_disk(members, io, disk.id());
        }
    }

    pub fn tend_disk(&mut self, members: &Members, io: &mut Io, id: DiskId) {
        let disk = members.working(id).filter(|it| members.knows_free_slots() && !it.is_remote());
        let Some((disk, backing)) = disk.zip(entry_for(&mut self.disks, id).as_mut()) else {
            return;
        };
        let slot_bytes = members.pool().slot_bytes();
        while let Some((owner, op)) = backing.next_request(disk, slot_bytes, io.now_ns()) {
            io.send(owner, id, op, Traffic::Background);
        }
        if io.now_ns() >= backing.retry_free_map_at_ns {
            FreeMapRequest::begin(disk, slot_bytes, io);
        }
    }

    /// Call when a request on the disk's free map has failed.
    pub fn rest_free_map(&mut self, id: DiskId, now_ns: u64) {
        if let Some(backing) = entry_for(&mut self.disks, id) {
            backing.retry_free_map_at_ns = now_ns + RETRY_NS;
        }
    }

    /// Puts back a slot that was discarded, or whose reservation was answered.
    pub fn request_ended(
        &mut self,
        members: &Members,
        (id, slot): (DiskId, u32),
        reservation: Option<Result<(), DiskError>>,
        now_ns: u64,
    ) {
        // Any other error is left for the first write to find.
        let refused = reservation.map(|result| result == Err(DiskError::NoSpace));
        if let Some(backing) = entry_for(&mut self.disks, id) {
            // A disk that failed and came back has a new count.
            backing.in_flight = backing.in_flight.saturating_sub(1);
            if let Some((disk, refused)) = members.get(id).zip(refused) {
                backing.note_reservation(disk, refused, now_ns);
            }
        }
        members.get(id).inspect(|disk| disk.put_back(slot, refused == Some(false)));
    }
}

impl DiskBacking {
    fn next_request(&mut self, disk: &Disk, len: u64, now_ns: u64) -> Option<(Owner, DiskOp)> {
        if self.in_flight == MAX_IN_FLIGHT {
            return None;
        }
        let ready = disk.ready_slots();
        let wants_more =
            ready + self.in_flight < READY_SLOTS || (disk.backing_is_full() && self.in_flight == 0);
        let request = if wants_more && now_ns >= self.retry_at_ns && disk.state().takes_groups() {
            // With every free slot reserved, nothing else would show that there is room again.
            let ready_slot = || disk.backing_is_full().then(|| disk.take_ready())?;
            let slot = disk.take_unreserved(self.next_slot).or_else(ready_slot)?;
            self.next_slot = if self.refusals > 0 { slot + 1 } else { 0 };
            (Owner::Reserve { slot }, DiskOp::Reserve { offset: u64::from(slot) * len, len })
        } else if self.to_discard > 0 && ready > READY_SLOTS && self.in_flight == 0 {
            self.to_discard -= 1;
            let slot = disk.take_ready()?;
            (Owner::Discard { slot }, DiskOp::Discard { offset: u64::from(slot) * len, len })
        } else {
            return None;
        };
        self.in_flight += 1;
        Some(request)
    }

    fn note_reservation(&mut self, disk: &Disk, refused: bool, now_ns: u64) {
        if refused && !disk.backing_is_full() {
            tracing::warn!(disk = %disk.id(), "the file system under the disk is full");
        }
        disk.set_backing_full(refused);
        self.refusals = if refused { self.refusals + 1 } else { 0 };
        if refused && self.refusals.is_multiple_of(TRIES_WHEN_FULL) {
            self.retry_at_ns = now_ns + RETRY_NS;
        }
    }
}
