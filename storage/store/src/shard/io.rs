//! Requests on their way to disks and back.

use std::collections::VecDeque;

use block::{BLOCK_BYTES, Buf, BufMut, DiskError, DiskOp};
use placement_core::{Direction, DiskId, Ticket, Traffic};
use slab::Slab;

use super::Shard;
use crate::format::{GroupId, Replica};
use crate::interface::{DiskRequest, VolumeKey};
use crate::tasks::Reply;
use crate::time::{MILLISECOND, NEVER};

const RESEND_NS: u64 = 250 * MILLISECOND;
/// What a request to a disk that has already failed is said to have met.
const GONE: DiskError = DiskError::Io { errno: 19 };

/// What a vDisk wants a request for.
pub(crate) enum Job {
    Fetch {
        fetch: usize,
        replica: usize,
    },
    Attempt(usize),
    Mend,
    /// The buffer of a read, or nothing.
    Task(Reply<Result<Option<Buf>, DiskError>>),
}

pub(super) enum Owner {
    Volume { key: VolumeKey, group: Option<GroupId>, job: Job },
    Reserve { slot: u32 },
    Discard { slot: u32 },
    Probe,
}

struct InFlight {
    owner: Owner,
    disk: DiskId,
    traffic: Traffic,
    ticket: Option<Ticket>,
}

/// A completion that a vDisk must see.
pub(crate) enum Outcome {
    Done {
        key: VolumeKey,
        group: Option<GroupId>,
        job: Job,
        disk: DiskId,
        /// The buffer, if it was a read.
        result: Result<Option<BufMut>, DiskError>,
    },
    /// The attempt's write found no room under its disk, and is being sent again until it does.
    Refused { key: VolumeKey, attempt: usize },
}

#[derive(Default)]
pub(super) struct Queues {
    in_flight: Slab<InFlight>,
    outgoing: VecDeque<DiskRequest>,
    /// Writes that a copy-on-write file system or a thin device had no room for, and when to retry.
    refused: VecDeque<(u64, usize, DiskOp)>,
}

impl Shard {
    pub fn byte_offset(&self, replica: Replica, position: usize) -> u64 {
        u64::from(replica.slot) * self.pool.slot_bytes() + (position * BLOCK_BYTES) as u64
    }

    pub fn write_op(&mut self, offset: u64, pieces: impl IntoIterator<Item = Buf>) -> DiskOp {
        let mut data = self.spare_buf_lists.pop().unwrap_or_default();
        data.extend(pieces);
        DiskOp::Write { offset, data }
    }

    pub fn send_for(
        &mut self,
        (key, group): (VolumeKey, Option<GroupId>),
        job: Job,
        disk: DiskId,
        op: DiskOp,
        traffic: Traffic,
    ) {
        self.send(Owner::Volume { key, group, job }, disk, op, traffic);
    }

    pub(super) fn send(&mut self, owner: Owner, disk: DiskId, op: DiskOp, traffic: Traffic) {
        let token = self.io.in_flight.insert(InFlight { owner, disk, traffic, ticket: None });
        self.dispatch(token, op);
    }

    fn dispatch(&mut self, token: usize, op: DiskOp) {
        let entry = &mut self.io.in_flight[token];
        let InFlight { disk, traffic, .. } = *entry;
        let transfer = match &op {
            DiskOp::Read { into, .. } => Some((Direction::Read, into.len())),
            DiskOp::Write { data, .. } => {
                Some((Direction::Write, data.iter().map(|b| b.len()).sum()))
            }
            DiskOp::Flush | DiskOp::Reserve { .. } | DiskOp::Discard { .. } => None,
        };
        entry.ticket = transfer.map(|(direction, bytes)| {
            self.placer.begin(disk, direction, bytes, traffic, self.now_ns)
        });
        let volume = if let Owner::Volume { key, .. } = entry.owner { Some(key) } else { None };
        self.io.outgoing.push_back(DiskRequest { disk, token: token as u64, op, traffic, volume });
    }

    /// When a request sent now is overdue.
    pub fn hedge_time(&mut self, direction: Direction, bytes: usize) -> u64 {
        let delay_ns = self.placer.hedge_delay_ns(direction, bytes);
        delay_ns.map_or(NEVER, |delay_ns| self.now_ns + delay_ns.max(1))
    }

    pub fn note_bad(&self, id: DiskId, blocks: usize) {
        if let Some(disk) = self.working_disk(id).filter(|disk| !disk.was_reverted()) {
            if disk.bad_blocks() == 0 {
                tracing::warn!(disk = %id, "the disk returned a bad block; `disk list` counts them");
            }
            disk.note_bad(blocks);
        }
    }

    pub fn next_request(&mut self) -> Option<DiskRequest> {
        self.io.outgoing.pop_front()
    }

    pub fn complete(
        &mut self,
        token: usize,
        op: DiskOp,
        result: Result<(), DiskError>,
    ) -> Option<Outcome> {
        let entry = &mut self.io.in_flight[token];
        if let Some(ticket) = entry.ticket.take() {
            self.placer.finish(ticket, result.is_ok(), self.now_ns);
        }
        let disk = entry.disk;
        if let Some(member) = self.member(disk) {
            member.silent_since_ns = NEVER;
        }
        let result = self.judge(disk, &op, result);
        if let (Err(DiskError::NoSpace), &Owner::Volume { key, job: Job::Attempt(attempt), .. }) =
            (result, &self.io.in_flight[token].owner)
        {
            self.io.refused.push_back((self.now_ns + RESEND_NS, token, op));
            return Some(Outcome::Refused { key, attempt });
        }
        let was_write = matches!(op, DiskOp::Write { .. });
        let buffer = match op {
            DiskOp::Read { into, .. } => Some(into),
            DiskOp::Write { data, .. } => {
                self.recycle(data);
                None
            }
            DiskOp::Flush | DiskOp::Reserve { .. } | DiskOp::Discard { .. } => None,
        };
        match self.io.in_flight.remove(token).owner {
            Owner::Volume { key, group, job } => {
                let result = result.map(|()| buffer);
                return Some(Outcome::Done { key, group, job, disk, result });
            }
            Owner::Reserve { slot } => self.reserved(disk, slot, result),
            Owner::Discard { slot } => self.discarded(disk, slot),
            Owner::Probe => {
                if let Some(member) = self.member(disk).filter(|_| was_write) {
                    member.probing_write = false;
                }
            }
        }
        None
    }

    /// Draws from a result what it says about the disk.
    ///
    /// A failed write may be a failed flush, which can drop other writes from the disk's cache. So
    /// the disk is out at once, and no later success on it is believed.
    fn judge(
        &mut self,
        id: DiskId,
        op: &DiskOp,
        result: Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        let promises_durability = matches!(op, DiskOp::Write { .. } | DiskOp::Flush);
        let Some(disk) = self.working_disk(id) else {
            return if promises_durability { Err(GONE) } else { result };
        };
        match (op, result) {
            (_, Err(DiskError::Unreachable)) => {}
            (DiskOp::Write { .. }, Err(DiskError::NoSpace)) => disk.set_backing_full(true),
            (_, Err(error)) if promises_durability => self.pool.fail(disk, error),
            // One bad sector, or a dead disk? A write tells them apart.
            (DiskOp::Read { .. }, Err(_)) => self.probe(id, Direction::Write, Traffic::Background),
            _ => {}
        }
        result
    }

    pub(super) fn resend_refused_writes(&mut self) {
        let now_ns = self.now_ns;
        while let Some((_, token, op)) = self.io.refused.pop_front_if(|(at, ..)| *at <= now_ns) {
            self.dispatch(token, op);
        }
    }

    pub(super) fn send_probes(&mut self) {
        while let Some((disk, direction)) = self.placer.poll_probe(self.now_ns) {
            self.probe(disk, direction, Traffic::Probe);
        }
    }

    pub(super) fn probe(&mut self, disk: DiskId, direction: Direction, traffic: Traffic) {
        let Some(member) = self.member(disk) else { return };
        let is_write = direction == Direction::Write;
        if is_write
            && std::mem::replace(&mut member.probing_write, true)
            && traffic != Traffic::Probe
        {
            return;
        }
        let offset = self.pool.probe_area().start;
        let op = match direction {
            Direction::Read => DiskOp::Read { offset, into: BufMut::new(BLOCK_BYTES) },
            Direction::Write => self.write_op(offset, [self.zeros.slice(0..BLOCK_BYTES)]),
        };
        self.send(Owner::Probe, disk, op, traffic);
    }
}
