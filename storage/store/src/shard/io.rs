//! Requests on their way to disks and back, and what their times say of each disk.

use std::collections::VecDeque;

use block::{BLOCK_BYTES, Buf, BufMut, DiskError, DiskOp, MAX_TRANSFER_BYTES};
use placement_core::{Direction, DiskId, Placer, Ticket, Traffic};
use slab::Slab;

use super::free_maps::FreeMapRequest;
use super::members::{Members, entry_for};
use super::spares::Spares;
use crate::format::{GroupId, GroupSize};
use crate::interface::{DiskRequest, VolumeKey};
use crate::pool::Disk;
use crate::runtime::Reply;
use crate::time::{MILLISECOND, NEVER};

const RESEND_NS: u64 = 250 * MILLISECOND;
/// What a request to a disk that has already failed is said to have met.
const GONE: DiskError = DiskError::Io { errno: 19 };

/// With the buffer, if the request was a read.
pub(crate) type DiskAnswer<B = Buf> = Result<Option<B>, DiskError>;

/// What a vDisk wants a request for.
pub(crate) enum Job {
    /// One replica's answer to a fetch.
    Fetch { fetch: usize, replica: usize },
    /// One replica's write of a record.
    Attempt(usize),
    /// The rewriting of a block that a fetch found bad.
    Mend,
    /// A task awaits it.
    Task(Reply<DiskAnswer>),
}

pub(crate) enum Owner {
    Volume { key: VolumeKey, group: Option<GroupId>, size: GroupSize, job: Job },
    Reserve { slot: u32 },
    Discard { slot: u32 },
    FreeMap(Box<FreeMapRequest>),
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
    /// The request has ended.
    Done { group: Option<GroupId>, job: Job, disk: DiskId, result: DiskAnswer<BufMut> },
    /// The attempt's write found no room under its disk, and is being sent again until it does.
    Refused { attempt: usize },
}

pub(super) enum Completed {
    /// For this vDisk to see.
    Volume(VolumeKey, Outcome),
    /// A free slot was discarded, or there was this answer to reserving it.
    Backing {
        disk: DiskId,
        slot: u32,
        reservation: Option<Result<(), DiskError>>,
    },
    FreeMap(DiskId, Box<FreeMapRequest>, DiskAnswer<BufMut>),
}

/// Of a disk that takes I/O.
struct Lane {
    probing_write: bool,
    /// When a request that a task gave up on was sent, if nothing has completed since.
    silent_since_ns: u64,
}

#[derive(getset::CopyGetters, getset::MutGetters, getset::Setters)]
pub(crate) struct Io {
    #[getset(get_copy = "pub(super)", set = "pub(super)")]
    now_ns: u64,
    placer: Placer,
    /// By disk id.
    lanes: Vec<Option<Lane>>,
    in_flight: Slab<InFlight>,
    outgoing: VecDeque<DiskRequest>,
    /// Writes that a copy-on-write file system or a thin device had no room for, and when to retry.
    refused: VecDeque<(u64, usize, DiskOp)>,
    #[getset(get_mut = "pub(super)")]
    spares: Spares,
    /// As long as the blocks that the longest read can touch.
    zeros: Buf,
}

impl Io {
    pub(super) fn new(placer: Placer, now_ns: u64) -> Self {
        let (lanes, in_flight, outgoing, refused, spares) = Default::default();
        let zeros = BufMut::zeroed(MAX_TRANSFER_BYTES + BLOCK_BYTES).freeze();
        Self { now_ns, placer, lanes, in_flight, outgoing, refused, spares, zeros }
    }

    pub(super) fn attach(&mut self, disk: &Disk) {
        self.placer.add_disk(disk.id(), disk.location());
        let lane = Lane { probing_write: false, silent_since_ns: NEVER };
        *entry_for(&mut self.lanes, disk.id()) = Some(lane);
    }

    pub(super) fn detach(&mut self, id: DiskId) {
        self.placer.remove_disk(id);
        self.lanes[id.0 as usize] = None;
    }

    fn lane(&mut self, id: DiskId) -> Option<&mut Lane> {
        self.lanes.get_mut(id.0 as usize)?.as_mut()
    }

    pub fn placer(&mut self) -> &mut Placer {
        &mut self.placer
    }

    pub fn zeros(&self, bytes: usize) -> Buf {
        self.zeros.slice(0..bytes)
    }

    pub fn is_shunned(&self, disk: DiskId) -> bool {
        self.placer.is_shunned(disk, self.now_ns)
    }

    pub fn any_shunned(&self, disks: &[DiskId]) -> bool {
        disks.iter().any(|&disk| self.is_shunned(disk))
    }

    /// When a request sent now is overdue.
    pub fn hedge_time(&self, direction: Direction, bytes: usize) -> u64 {
        let delay_ns = self.placer.hedge_delay_ns(direction, bytes);
        delay_ns.map_or(NEVER, |delay_ns| self.now_ns + delay_ns.max(1))
    }

    pub fn next_probe_ns(&self) -> u64 {
        self.placer.next_deadline_ns().unwrap_or(NEVER)
    }

    pub fn silent_since_ns(&self, id: DiskId) -> u64 {
        let lane = self.lanes.get(id.0 as usize).and_then(Option::as_ref);
        lane.map_or(NEVER, |lane| lane.silent_since_ns)
    }

    pub fn note_silence(&mut self, id: DiskId, since_ns: u64) {
        if let Some(lane) = self.lane(id) {
            lane.silent_since_ns = lane.silent_since_ns.min(since_ns);
        }
    }

    pub fn send(&mut self, owner: Owner, disk: DiskId, op: DiskOp, traffic: Traffic) {
        let token = self.in_flight.insert(InFlight { owner, disk, traffic, ticket: None });
        self.dispatch(token, op);
    }

    fn dispatch(&mut self, token: usize, op: DiskOp) {
        let entry = &mut self.in_flight[token];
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
        let (volume, size) = match entry.owner {
            Owner::Volume { key, size, .. } => (Some(key), size),
            _ => (None, GroupSize::Whole),
        };
        self.outgoing.push_back(DiskRequest {
            disk,
            token: token as u64,
            op,
            traffic,
            volume,
            size,
        });
    }

    pub fn poll_request(&mut self) -> Option<DiskRequest> {
        self.outgoing.pop_front()
    }

    pub(super) fn complete(
        &mut self,
        members: &Members,
        token: usize,
        op: DiskOp,
        result: Result<(), DiskError>,
    ) -> Option<Completed> {
        let entry = &mut self.in_flight[token];
        if let Some(ticket) = entry.ticket.take() {
            self.placer.finish(ticket, result.is_ok(), self.now_ns);
        }
        let disk = entry.disk;
        if let Some(lane) = self.lane(disk) {
            lane.silent_since_ns = NEVER;
        }
        let result = self.judge(members, disk, &op, result);
        if let (Err(DiskError::NoSpace), &Owner::Volume { key, job: Job::Attempt(attempt), .. }) =
            (result, &self.in_flight[token].owner)
        {
            self.refused.push_back((self.now_ns + RESEND_NS, token, op));
            return Some(Completed::Volume(key, Outcome::Refused { attempt }));
        }
        let was_write = matches!(op, DiskOp::Write { .. });
        let buffer = match op {
            DiskOp::Read { into, .. } => Some(into),
            DiskOp::Write { data, .. } => {
                self.spares.recycle_bufs(data);
                None
            }
            DiskOp::Flush | DiskOp::Reserve { .. } | DiskOp::Discard { .. } => None,
        };
        Some(match self.in_flight.remove(token).owner {
            Owner::Volume { key, group, job, .. } => {
                let result = result.map(|()| buffer);
                Completed::Volume(key, Outcome::Done { group, job, disk, result })
            }
            Owner::Reserve { slot } => Completed::Backing { disk, slot, reservation: Some(result) },
            Owner::Discard { slot } => Completed::Backing { disk, slot, reservation: None },
            Owner::FreeMap(request) => Completed::FreeMap(disk, request, result.map(|()| buffer)),
            Owner::Probe => {
                self.lane(disk)?.probing_write &= !was_write;
                return None;
            }
        })
    }

    /// Draws from a result what it says about the disk.
    ///
    /// A failed write may be a failed flush, which can drop other writes from the disk's cache. So
    /// the disk is out at once, and no later success on it is believed.
    fn judge(
        &mut self,
        members: &Members,
        id: DiskId,
        op: &DiskOp,
        result: Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        let promises_durability = matches!(op, DiskOp::Write { .. } | DiskOp::Flush);
        let Some(disk) = members.working(id) else {
            return if promises_durability { Err(GONE) } else { result };
        };
        match (op, result) {
            (_, Err(DiskError::Unreachable)) => {}
            (DiskOp::Write { .. }, Err(DiskError::NoSpace)) => disk.set_backing_full(true),
            (_, Err(error)) if promises_durability => members.pool().fail(disk, error),
            // One bad sector, or a dead disk? A write tells them apart.
            (DiskOp::Read { .. }, Err(_)) => {
                self.probe(members, id, Direction::Write, Traffic::Background)
            }
            _ => {}
        }
        result
    }

    pub(super) fn resend_refused_writes(&mut self) {
        let now_ns = self.now_ns;
        while let Some((_, token, op)) = self.refused.pop_front_if(|(at, ..)| *at <= now_ns) {
            self.dispatch(token, op);
        }
    }

    pub(super) fn send_probes(&mut self, members: &Members) {
        while let Some((disk, direction)) = self.placer.poll_probe(self.now_ns) {
            self.probe(members, disk, direction, Traffic::Probe);
        }
    }

    pub fn probe(&mut self, members: &Members, id: DiskId, way: Direction, traffic: Traffic) {
        let Some(lane) = self.lane(id) else { return };
        let is_write = way == Direction::Write;
        if is_write && std::mem::replace(&mut lane.probing_write, true) && traffic != Traffic::Probe
        {
            return;
        }
        let offset = members.pool().probe_area().start;
        let op = match way {
            Direction::Read => DiskOp::Read { offset, into: BufMut::new(BLOCK_BYTES) },
            Direction::Write => self.spares.write_op(offset, [self.zeros.slice(0..BLOCK_BYTES)]),
        };
        self.send(Owner::Probe, id, op, traffic);
    }
}
