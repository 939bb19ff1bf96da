//! Requests on this node's disks, from its own store and from other nodes.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use block::{BlockError, Buf, DiskError, DiskOp, SendQueue};
use placement_core::{DiskId, OutsideLoad, Traffic};
use rustc_hash::FxHashMap;
use slab::Slab;
use store::time::SECOND;

use super::parents::{self, ParentNews};
use super::sessions::{LocalDisks, Permit, Sessions};
use crate::node::{LocalNode, Roster};
use crate::records::NodeNumber;
use crate::wire::WireError;
use crate::wire::disk::{Channel, Done, Io, Message};
use crate::wire::notes::{Answer, Order};

/// A caller pings several times a second, so this one has gone without a word.
const SILENCE_NS: u64 = 10 * SECOND;

/// Work for one of this node's disks. It goes back to [`Peers`](crate::Peers) as [`Finished`].
#[derive(Debug)]
pub struct LocalRequest {
    pub disk: DiskId,
    pub token: u64,
    pub op: DiskOp,
    pub traffic: Traffic,
    /// It is another node's, and so a load that this shard's placer did not cause.
    pub is_foreign: bool,
}

/// The end of a [`LocalRequest`].
pub struct Finished {
    pub token: u64,
    pub op: DiskOp,
    pub result: Result<(), DiskError>,
    pub at_ns: u64,
}

pub(super) struct Server {
    disks: LocalDisks,
    own_sessions: Sessions,
    callers: BTreeMap<u64, Caller>,
    last_key: u64,
    jobs: Jobs,
    has_served_a_host: bool,
}

/// A connection from another node's shard.
struct Caller {
    node: NodeNumber,
    channel: Channel,
    heard_ns: u64,
    sessions: Sessions,
    in_flight: FxHashMap<DiskId, u32>,
}

struct Job {
    /// `None` for this shard's store.
    caller: Option<u64>,
    io: Io,
    /// `None` for the store's upkeep of this node's disks, which needs none.
    permit: Option<Permit>,
}

#[derive(Default)]
struct Jobs {
    running: Slab<Job>,
    unsubmitted: VecDeque<LocalRequest>,
}

impl Jobs {
    fn start(&mut self, job: Job, op: DiskOp) {
        let (Io { disk, traffic, .. }, is_foreign) = (job.io, job.caller.is_some());
        let token = self.running.insert(job) as u64;
        self.unsubmitted.push_back(LocalRequest { disk, token, op, traffic, is_foreign });
    }
}

impl Server {
    pub fn new(node: Arc<LocalNode>) -> Self {
        let (disks, (own_sessions, callers, jobs)) = (LocalDisks::new(node), Default::default());
        Self { disks, own_sessions, callers, last_key: 0, jobs, has_served_a_host: false }
    }

    pub fn follow_pool(&mut self) {
        self.disks.follow_pool();
    }

    /// Returns the connection's key.
    pub fn accept(&mut self, node: NodeNumber, now_ns: u64) -> u64 {
        let (channel, sessions, in_flight) = Default::default();
        let caller = Caller { node, channel, heard_ns: now_ns, sessions, in_flight };
        self.last_key += 1;
        self.callers.insert(self.last_key, caller);
        self.last_key
    }

    pub fn close(&mut self, key: u64) {
        self.callers.remove(&key);
    }

    pub fn close_silent(&mut self, now_ns: u64) -> impl Iterator<Item = u64> {
        let is_silent = move |_: &u64, caller: &mut Caller| now_ns > caller.heard_ns + SILENCE_NS;
        self.callers.extract_if(.., is_silent).map(|(key, _)| key)
    }

    pub fn output(&mut self, key: u64) -> Option<&mut SendQueue> {
        Some(self.callers.get_mut(&key)?.channel.output_mut())
    }

    pub fn handle_own_order(&mut self, order: Order) -> Option<Answer> {
        self.own_sessions.handle_order(&self.disks, order)
    }

    /// Gives the operation back if it is refused.
    pub fn submit_own(&mut self, io: Io, op: DiskOp) -> Result<(), DiskOp> {
        let permit = io.vdisk.and_then(|_| self.own_sessions.permit(&self.disks, io, &op));
        if io.vdisk.is_some() && permit.is_none() {
            return Err(op);
        }
        self.jobs.start(Job { caller: None, io, permit }, op);
        Ok(())
    }

    pub fn receive(
        &mut self,
        key: u64,
        mut input: &[u8],
        roster: &Roster,
        parent_news: &mut VecDeque<ParentNews>,
        now_ns: u64,
    ) -> Result<(), WireError> {
        let Some(caller) = self.callers.get_mut(&key) else { return Ok(()) };
        caller.heard_ns = now_ns;
        while let Some(message) = caller.channel.next_message(&mut input)? {
            match message {
                Message::Order(order) => {
                    if let Some(answer) = caller.sessions.handle_order(&self.disks, order) {
                        caller.channel.send_answer(&answer);
                    }
                }
                Message::Confirm { round } => {
                    // A node that has been removed is fenced for good.
                    let fenced_at = roster.fenced_at.get(&caller.node).copied();
                    caller.channel.send_confirmed(round, fenced_at.unwrap_or(u64::MAX));
                }
                Message::Io(io, op) => {
                    let permit = caller.sessions.permit(&self.disks, io, &op);
                    if permit.is_none() {
                        let refusal = Err(DiskError::Unreachable);
                        caller.reply(&self.disks, io, op, refusal, OutsideLoad::default());
                        continue;
                    }
                    *caller.in_flight.entry(io.disk).or_default() += 1;
                    self.has_served_a_host |= io.traffic == Traffic::Host;
                    self.jobs.start(Job { caller: Some(key), io, permit }, op);
                }
                Message::ParentRead { token, of, read } => {
                    let caller = parents::Caller { link: key, token };
                    parent_news.push_back(ParentNews::Asked(caller, of, read));
                }
                _ => return Err(WireError::Malformed("a reply came where a request was due")),
            }
        }
        Ok(())
    }

    pub fn answer_parent_read(
        &mut self,
        to: parents::Caller,
        result: Result<Vec<Buf>, BlockError>,
    ) {
        if let Some(caller) = self.callers.get_mut(&to.link) {
            caller.channel.send_parent_answer(to.token, result);
        }
    }

    #[inline]
    pub fn poll_request(&mut self) -> Option<LocalRequest> {
        self.jobs.unsubmitted.pop_front()
    }

    /// Ends a [`LocalRequest`]. If it is the store's, returns it under the store's token.
    pub fn complete(
        &mut self,
        Finished { token, op, result, at_ns }: Finished,
        load: impl FnOnce(DiskId) -> OutsideLoad,
    ) -> Option<Finished> {
        let Job { caller, io, permit } = self.jobs.running.remove(token as usize);
        let result = permit.as_ref().map_or(result, |it| it.judge(self.disks.node(), &op, result));
        let Some(key) = caller else {
            return Some(Finished { token: io.token, op, result, at_ns });
        };
        let caller = self.callers.get_mut(&key)?;
        let own = caller.in_flight.get_mut(&io.disk)?;
        *own -= 1;
        let mut load = load(io.disk);
        load.sibling_in_flight = load.sibling_in_flight.saturating_sub(*own);
        caller.reply(&self.disks, io, op, result, load);
        None
    }

    /// Tells the pool if other nodes' hosts have used its disks since the last call.
    pub fn publish_host_activity(&mut self) {
        if std::mem::take(&mut self.has_served_a_host) {
            self.disks.node().pool().note_host_activity();
        }
    }
}

impl Caller {
    fn reply(
        &mut self,
        disks: &LocalDisks,
        io: Io,
        op: DiskOp,
        result: Result<(), DiskError>,
        load: OutsideLoad,
    ) {
        let refused = io.vdisk.filter(|_| result == Err(DiskError::Unreachable));
        if let Some(fenced) = refused.and_then(|vdisk| self.sessions.fenced(disks.node(), vdisk)) {
            self.channel.send_answer(&fenced);
        }
        let data = match op {
            DiskOp::Read { into, .. } if result.is_ok() => Some(into.freeze()),
            _ => None,
        };
        let (space, cpu_percent) = (disks.space(io.disk), disks.node().cpu_percent());
        self.channel.send_done(Done { token: io.token, result, space, load, cpu_percent }, data);
    }
}
