//! Requests on this node's disks, from its own store and from other nodes.

use block::{DiskError, DiskOp};
use placement_core::{DiskId, OutsideLoad, Traffic};
use rustc_hash::FxHashMap;
use store::{DiskSpace, Store};

use super::Peers;
use super::guest::{Guest, Permit, space_of};
use crate::WireError;
use crate::records::NodeNumber;
use crate::wire::{Channel, Done, Io, Message};

/// Work for one of this node's disks. Its `token` and `op` go back to [`Peers`] when it ends.
#[derive(Debug)]
#[non_exhaustive]
pub struct LocalRequest {
    pub disk: DiskId,
    pub token: u64,
    pub op: DiskOp,
    pub traffic: Traffic,
    /// It is another node's, and so a load that this shard's placer did not cause.
    pub is_foreign: bool,
}

/// A connection from another node's shard.
pub(super) struct Inbound {
    pub node: NodeNumber,
    pub channel: Channel,
    pub heard_ns: u64,
    guest: Guest,
    in_flight: FxHashMap<DiskId, u32>,
}

impl Inbound {
    pub fn new(node: NodeNumber, now_ns: u64) -> Self {
        let (channel, guest, in_flight) = Default::default();
        Self { node, channel, heard_ns: now_ns, guest, in_flight }
    }
}

pub(super) struct Job {
    /// `None` for this shard's store.
    inbound: Option<u64>,
    io: Io,
    /// `None` for the store's upkeep of this node's disks, which needs none.
    permit: Option<Permit>,
}

impl Peers {
    fn start(&mut self, job: Job, op: DiskOp) {
        let (Io { disk, traffic, .. }, is_foreign) = (job.io, job.inbound.is_some());
        let token = self.jobs.insert(job) as u64;
        self.local_requests.push_back(LocalRequest { disk, token, op, traffic, is_foreign });
    }

    pub(super) fn serve_own(&mut self, store: &mut Store, io: Io, op: DiskOp) {
        let permit =
            io.vdisk.map(|_| self.own_guest.permit(&self.node, &self.slot_tables, io, &op));
        match permit {
            Some(None) => {
                store.handle_disk_completion(io.token, op, Err(DiskError::Unreachable), self.now_ns)
            }
            permit => self.start(Job { inbound: None, io, permit: permit.flatten() }, op),
        }
    }

    pub(super) fn serve(&mut self, key: u64, message: Message) -> Result<(), WireError> {
        let inbound = self.inbound.get_mut(&key).expect("the message came from it");
        match message {
            Message::Order(order) => {
                if let Some(answer) = inbound.guest.obey(&self.node, &self.slot_tables, order) {
                    inbound.channel.send_answer(&answer);
                }
            }
            Message::Confirm { round } => {
                // A node that has been removed is fenced for good.
                let fenced_at = self.roster.fenced_at.get(&inbound.node).copied();
                inbound.channel.send_confirmed(round, fenced_at.unwrap_or(u64::MAX));
            }
            Message::Io(io, op) => {
                match inbound.guest.permit(&self.node, &self.slot_tables, io, &op) {
                    Some(permit) => {
                        *inbound.in_flight.entry(io.disk).or_default() += 1;
                        self.has_served_a_host |= io.traffic == Traffic::Host;
                        self.start(Job { inbound: Some(key), io, permit: Some(permit) }, op);
                    }
                    None => {
                        self.reply(key, io, op, Err(DiskError::Unreachable), OutsideLoad::default())
                    }
                }
            }
            _ => return Err(WireError::Malformed("a reply came where a request was due")),
        }
        Ok(())
    }

    pub fn poll_local_request(&mut self) -> Option<LocalRequest> {
        self.local_requests.pop_front()
    }

    /// Answers a [`LocalRequest`]. `load` is asked only for another node's, and gives every request
    /// that this process still has on the disk.
    pub fn handle_local_completion(
        &mut self,
        store: &mut Store,
        (token, op): (u64, DiskOp),
        result: Result<(), DiskError>,
        load: impl FnOnce(DiskId) -> OutsideLoad,
        now_ns: u64,
    ) {
        let Job { inbound, io, permit } = self.jobs.remove(token as usize);
        let result = permit.as_ref().map_or(result, |permit| permit.judge(&self.node, &op, result));
        let (Some(key), Some(permit)) = (inbound, permit) else {
            return store.handle_disk_completion(io.token, op, result, now_ns);
        };
        if let Some(own) =
            self.inbound.get_mut(&key).and_then(|it| it.in_flight.get_mut(&permit.disk()))
        {
            *own -= 1;
            let mut load = load(io.disk);
            load.sibling_in_flight = load.sibling_in_flight.saturating_sub(*own);
            self.reply(key, io, op, result, load);
        }
    }

    fn reply(
        &mut self,
        key: u64,
        io: Io,
        op: DiskOp,
        result: Result<(), DiskError>,
        load: OutsideLoad,
    ) {
        let Inbound { channel, guest, .. } = self.inbound.get_mut(&key).expect("it is open");
        let refused = io.vdisk.filter(|_| result == Err(DiskError::Unreachable));
        if let Some(fencing) = refused.and_then(|vdisk| guest.fencing(&self.node, vdisk)) {
            channel.send_answer(&fencing);
        }
        let space = self
            .slot_tables
            .get(&io.disk)
            .map_or(DiskSpace::default(), |it| space_of(&self.node, it));
        let data = match op {
            DiskOp::Read { into, .. } if result.is_ok() => Some(into.freeze()),
            _ => None,
        };
        let cpu_percent = self.node.cpu_percent();
        channel.send_done(Done { token: io.token, result, space, load, cpu_percent }, data);
    }
}
