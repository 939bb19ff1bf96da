//! Requests on their way through the scheduler to the store, and their answers on the way back.

use block::{BlockOp, Buf};
use slab::Slab;
use store::{SnapshotId, Store, VolumeKey};
use vdisk::{Charge, LaneKey, Scheduler};

use super::hosts::ExportKey;
use super::messages::TransferReply;
use super::turn::Shard;
use super::{Image, Transfer};

/// Where an export's requests go.
#[derive(Clone, Copy)]
pub struct Route {
    pub volume: VolumeKey,
    pub snapshot: Option<SnapshotId>,
    pub lane: LaneKey,
}

/// Who waits for an answer.
pub enum Asker {
    Host { export: ExportKey, token: u64 },
    Transfer(Box<TransferReply>),
}

pub struct Submission {
    route: Route,
    tag: u64,
    op: BlockOp,
}

impl Submission {
    fn start(self, store: &mut Store) {
        match self.route.snapshot {
            None => store.submit(self.route.volume, self.tag, self.op),
            Some(id) => store.submit_to_snapshot(self.route.volume, id, self.tag, self.op),
        }
    }
}

struct Request {
    asker: Asker,
    charge: Charge,
    started_ns: u64,
}

#[derive(Default)]
pub struct Requests {
    pub scheduler: Scheduler<Submission>,
    pub made: u64,
    /// By the store's tag.
    unanswered: Slab<Request>,
}

impl Requests {
    pub fn submit(
        &mut self,
        store: &mut Store,
        route: Route,
        asker: Asker,
        op: BlockOp,
        now_ns: u64,
    ) {
        self.made += 1;
        let charge = Charge::new(route.lane, &op);
        let request = Request { asker, charge, started_ns: now_ns };
        let tag = self.unanswered.insert(request) as u64;
        if let Some(ready) = self.scheduler.submit(charge, Submission { route, tag, op }, now_ns) {
            ready.start(store);
        }
    }

    /// What was waiting goes to the store now, while its volume is still there to answer.
    pub fn close_lane(&mut self, store: &mut Store, lane: LaneKey) {
        self.scheduler.close_lane(lane).into_iter().for_each(|held| held.start(store));
    }
}

impl Shard {
    /// When the store, the scheduler or a peer next has something to do.
    pub fn next_request_deadline_ns(&self) -> u64 {
        let peers_ns = self.peers.as_ref().map_or(u64::MAX, |it| it.peers.next_deadline_ns());
        self.store.next_deadline_ns().min(self.requests.scheduler.next_deadline_ns()).min(peers_ns)
    }

    pub fn advance_requests(&mut self) {
        self.requests.scheduler.release(self.now_ns, |ready| ready.start(&mut self.store));
        self.store.run(self.now_ns);
        while self.route_parent_reads() {
            self.store.run(self.now_ns);
        }
        self.wake_other_shards();
    }

    pub fn answer_requests(&mut self) {
        self.store.drain_completions(|volume, tag, result| {
            let Request { asker, charge, started_ns } =
                self.requests.unanswered.remove(tag as usize);
            self.requests.scheduler.handle_completion(charge, self.now_ns);
            match asker {
                Asker::Host { export, token } => {
                    self.vdisks.count(volume, charge, result.is_ok(), self.now_ns - started_ns);
                    self.hosts.complete(export, token, result);
                }
                Asker::Transfer(reply) => _ = reply.send(result.map(to_vec)),
            }
        });
    }

    pub fn transfer(&mut self, image: Image, transfer: Transfer, reply: TransferReply) {
        let Some(volume) = self.vdisks.volume_in_service(image.vdisk) else { return };
        let op = match transfer {
            Transfer::Read { offset, len } => BlockOp::Read { offset, len },
            Transfer::Write { offset, data } => {
                BlockOp::Write { offset, data: Buf::copy_from(&data) }
            }
            Transfer::Allocation { offset, len } => BlockOp::Allocation { offset, len },
        };
        let lane = self.vdisks.transfer_lane(volume);
        let route = Route { volume, snapshot: image.snapshot, lane };
        self.requests.submit(
            &mut self.store,
            route,
            Asker::Transfer(reply.into()),
            op,
            self.now_ns,
        );
    }
}

/// Buffers cannot leave their thread.
pub fn to_vec(pieces: &[Buf]) -> Vec<u8> {
    pieces.iter().map(|piece| &piece[..]).collect::<Vec<_>>().concat()
}
