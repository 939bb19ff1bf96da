//! Requests on their way through the scheduler to the store.

use block::{BlockOp, Buf};
use slab::Slab;
use store::{SnapshotId, Store, VolumeKey};
use vdisk::{Charge, LaneKey, Limits, Scheduler};

use super::commands::{ExportKey, TransferReply};

/// Where an export's requests go.
#[derive(Clone, Copy)]
pub struct Route {
    pub volume: VolumeKey,
    pub snapshot: Option<SnapshotId>,
    pub lane: LaneKey,
}

impl Route {
    #[inline]
    fn submit(self, store: &mut Store, tag: u64, op: BlockOp) {
        match self.snapshot {
            None => store.submit(self.volume, tag, op),
            Some(id) => store.submit_to_snapshot(self.volume, id, tag, op),
        }
    }
}

/// Who waits for an answer.
pub enum Asker {
    Host { export: ExportKey, token: u64 },
    Transfer(Box<TransferReply>),
}

pub struct Request {
    pub asker: Asker,
    pub charge: Charge,
    pub started_ns: u64,
}

#[derive(Default)]
pub struct Requests {
    scheduler: Scheduler<(Route, u64, BlockOp)>,
    made: u64,
    /// By the store's tag.
    unanswered: Slab<Request>,
}

impl Requests {
    pub fn open_lane(&mut self) -> LaneKey {
        self.scheduler.open_lane()
    }

    pub fn set_limits(&mut self, lane: LaneKey, limits: Limits, now_ns: u64) {
        self.scheduler.set_limits(lane, limits, now_ns);
    }

    /// What was waiting goes to the store now, while its volume is still there to answer.
    pub fn close_lane(&mut self, store: &mut Store, lane: LaneKey) {
        self.scheduler
            .close_lane(lane)
            .into_iter()
            .for_each(|(to, tag, op)| to.submit(store, tag, op));
    }

    pub fn submit(&mut self, store: &mut Store, to: Route, asker: Asker, op: BlockOp, now_ns: u64) {
        self.made += 1;
        let charge = Charge::new(to.lane, &op);
        let tag = self.unanswered.insert(Request { asker, charge, started_ns: now_ns }) as u64;
        match self.scheduler.try_start(charge, now_ns) {
            true => to.submit(store, tag, op),
            false => self.scheduler.hold(charge, (to, tag, op)),
        }
    }

    /// Starts those whose time has come.
    pub fn release(&mut self, store: &mut Store, now_ns: u64) {
        self.scheduler.release(now_ns, |(to, tag, op)| to.submit(store, tag, op));
    }

    #[inline]
    pub fn complete(&mut self, tag: u64, now_ns: u64) -> Request {
        let request = self.unanswered.remove(tag as usize);
        self.scheduler.handle_completion(request.charge, now_ns);
        request
    }

    pub fn next_deadline_ns(&self) -> u64 {
        self.scheduler.next_deadline_ns()
    }

    /// How many have ever been made, and how many the store has.
    pub fn counts(&self) -> (u64, u32) {
        (self.made, self.scheduler.weight_in_flight())
    }
}

/// Buffers cannot leave their thread.
pub fn to_vec(pieces: &[Buf]) -> Vec<u8> {
    pieces.iter().map(|piece| &piece[..]).collect::<Vec<_>>().concat()
}
