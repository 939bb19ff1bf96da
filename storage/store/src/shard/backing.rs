//! Keeps a few free slots reserved in the file system under each disk, and gives the rest back.
//!
//! Groups take only reserved slots. Opening one therefore needs no I/O, and a full file system
//! shows as a pool with less room, not as a write that fails halfway.

use block::{DiskError, DiskOp};
use placement_core::{Direction, DiskId, Traffic};

use super::Shard;
use super::io::Owner;
use crate::pool::READY_SLOTS;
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
pub(super) struct Backing {
    in_flight: u32,
    to_discard: u32,
    next_slot: u32,
    refusals: u32,
    retry_at_ns: u64,
    is_prepared: bool,
}

impl Shard {
    pub(super) fn tend_backing(&mut self) {
        let is_quiet = self.now_ns >= self.host_seen_ns + DISCARD_AFTER_NS;
        let grace_ns = if is_quiet { 0 } else { BUSY_DISCARD_AFTER_NS - DISCARD_AFTER_NS };
        let discards = self.discard_at_ns.is_some_and(|at| at + grace_ns <= self.now_ns);
        if discards {
            self.discard_at_ns = Some(self.now_ns + DISCARD_AFTER_NS);
        }
        for id in (0..self.members.len() as u32).map(DiskId) {
            let Some(member) = self.member(id).filter(|it| !it.disk.is_remote()) else { continue };
            if discards {
                member.backing.to_discard = member.disk.take_surplus();
            }
            let takes_io = member.disk.state().takes_io();
            if !std::mem::replace(&mut member.backing.is_prepared, takes_io) && takes_io {
                // A killed process may have left a mended block in the cache, where scrub would
                // find it good.
                if !Bug::SkipFlushInRecovery.is_planted() {
                    self.send(Owner::Probe, id, DiskOp::Flush, Traffic::Background);
                }
                // A probe's read of a hole would never reach the disk.
                self.probe(id, Direction::Write, Traffic::Background);
            }
            self.tend_disk(id);
        }
    }

    pub(super) fn tend_disk(&mut self, id: DiskId) {
        while let Some((owner, op)) = self.next_backing_request(id) {
            self.send(owner, id, op, Traffic::Background);
        }
    }

    fn next_backing_request(&mut self, id: DiskId) -> Option<(Owner, DiskOp)> {
        let (now_ns, len) = (self.now_ns, self.pool.slot_bytes());
        let member = self.knows_free_slots.then(|| self.member(id))??;
        let (disk, backing) = (&member.disk, &mut member.backing);
        if backing.in_flight == MAX_IN_FLIGHT || !disk.state().takes_io() || disk.is_remote() {
            return None;
        }
        let ready = disk.ready_slots();
        let wants_more = ready + backing.in_flight < READY_SLOTS
            || (disk.backing_is_full() && backing.in_flight == 0);
        let request = if wants_more && now_ns >= backing.retry_at_ns && disk.state().takes_groups()
        {
            // With every free slot reserved, nothing else would show that there is room again.
            let ready_slot = || disk.backing_is_full().then(|| disk.take_ready())?;
            let slot = disk.take_unreserved(backing.next_slot).or_else(ready_slot)?;
            backing.next_slot = if backing.refusals > 0 { slot + 1 } else { 0 };
            (Owner::Reserve { slot }, DiskOp::Reserve { offset: u64::from(slot) * len, len })
        } else if backing.to_discard > 0 && ready > READY_SLOTS && backing.in_flight == 0 {
            backing.to_discard -= 1;
            let slot = disk.take_ready()?;
            (Owner::Discard { slot }, DiskOp::Discard { offset: u64::from(slot) * len, len })
        } else {
            return None;
        };
        backing.in_flight += 1;
        Some(request)
    }

    pub(super) fn reserved(&mut self, id: DiskId, slot: u32, result: Result<(), DiskError>) {
        // Any other error is left for the first write to find.
        let refused = result == Err(DiskError::NoSpace);
        let now_ns = self.now_ns;
        if let Some(member) = self.member(id) {
            let backing = &mut member.backing;
            if refused && !member.disk.backing_is_full() {
                tracing::warn!(disk = %id, "the file system under the disk is full");
            }
            member.disk.set_backing_full(refused);
            backing.refusals = if refused { backing.refusals + 1 } else { 0 };
            if refused && backing.refusals % TRIES_WHEN_FULL == 0 {
                backing.retry_at_ns = now_ns + RETRY_NS;
            }
        }
        self.put_back(id, slot, !refused);
    }

    pub(super) fn discarded(&mut self, id: DiskId, slot: u32) {
        self.put_back(id, slot, false);
    }

    fn put_back(&mut self, id: DiskId, slot: u32, reserved: bool) {
        if let Some(disk) = self.disk(id) {
            disk.put_back(slot, reserved);
        }
        if let Some(member) = self.member(id) {
            // A disk that failed and came back has a new count.
            member.backing.in_flight = member.backing.in_flight.saturating_sub(1);
        }
        self.refresh_space();
        self.tend_disk(id);
    }
}
