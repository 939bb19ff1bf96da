//! A shard's connections to other nodes' disks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use block::{BufMut, DiskError, DiskOp, SendQueue};
use catalog::Source;
use placement_core::DiskId;
use rustc_hash::FxHashMap;
use slab::Slab;
use store::time::{MILLISECOND, SECOND};
use store::{Disk, ParentRead, Root, Store};

use crate::node::{LocalNode, Roster};
use crate::records::NodeNumber;
use crate::wire::WireError;
use crate::wire::disk::{Channel, Done, Io, Message};
use crate::wire::notes::{Answer, Order};

const PING_NS: u64 = 250 * MILLISECOND;
const SILENCE_NS: u64 = 2 * SECOND;
/// The time allowed for building, carrying and settling each slot of a claim, during which the peer
/// answers nothing. It covers a link of 10 Mbit/s.
const CLAIM_NS_PER_SLOT: u64 = 10_000;
const REDIAL_NS: u64 = 200 * MILLISECOND;

/// Among disks that answer equally soon, the local one saves the network.
const REMOTE_HANDICAP: f32 = 1.15;
/// Above this, each point of a node's CPU load adds one per cent.
const BUSY_CPU_PERCENT: u8 = 80;
/// Each lost connection adds the estimate once more, and is half forgotten after this long.
const FAILURE_HALF_LIFE_NS: u64 = 30 * SECOND;
const MAX_FAILURES: f32 = 4.0;

#[derive(derive_new::new)]
pub(super) struct Client {
    node: Arc<LocalNode>,
    #[new(default)]
    disks: FxHashMap<DiskId, Arc<Disk>>,
    #[new(default)]
    remotes: BTreeMap<NodeNumber, Remote>,
    #[new(default)]
    dials: VecDeque<NodeNumber>,
}

#[derive(Default)]
struct Remote {
    link: Option<Link>,
    /// `None` while it is being dialled.
    dial_at_ns: Option<u64>,
    failures: Failures,
}

#[derive(Default)]
struct Link {
    channel: Channel,
    heard_ns: u64,
    /// With the store's token.
    requests: Slab<(u64, DiskId, DiskOp)>,
    grants: Slab<(u64, DiskId)>,
    ping_at_ns: u64,
    has_pulse: bool,
    /// A node of 0.1.0 would close the connection on one.
    takes_parent_reads: bool,
    backlog: Backlog,
}

impl Client {
    pub fn follow_roster(&mut self, roster: &Roster) {
        for &node in roster.fenced_at.keys() {
            self.remotes.entry(node).or_insert(Remote { dial_at_ns: Some(0), ..Remote::default() });
        }
    }

    pub fn follow_pool(&mut self) {
        self.disks = self.node.pool().disks().into_iter().map(|disk| (disk.id(), disk)).collect();
    }

    pub fn node_of(&self, disk: DiskId) -> Option<NodeNumber> {
        self.disks.get(&disk).map(|disk| disk.location().node.0 as NodeNumber)
    }

    pub fn connected(&self) -> impl Iterator<Item = NodeNumber> {
        self.remotes.iter().filter(|(_, remote)| remote.link.is_some()).map(|(&node, _)| node)
    }

    pub fn poll_dial(&mut self) -> Option<NodeNumber> {
        self.dials.pop_front()
    }

    pub fn handle_dial_failed(&mut self, node: NodeNumber, now_ns: u64) {
        if let Some(remote) = self.remotes.get_mut(&node) {
            remote.dial_at_ns = Some(now_ns + REDIAL_NS);
        }
    }

    pub fn handle_connected(&mut self, node: NodeNumber, now_ns: u64) {
        let link = Link { heard_ns: now_ns, ..Link::default() };
        self.remotes.entry(node).or_default().link = Some(link);
    }

    fn link(&mut self, node: NodeNumber) -> Option<&mut Link> {
        self.remotes.get_mut(&node)?.link.as_mut()
    }

    pub fn output(&mut self, node: NodeNumber) -> Option<&mut SendQueue> {
        Some(self.link(node)?.channel.output_mut())
    }

    /// Gives the operation back if there is no connection.
    pub fn send_io(&mut self, node: NodeNumber, io: Io, op: DiskOp) -> Result<(), DiskOp> {
        let Some(link) = self.link(node) else { return Err(op) };
        link.channel.send_io(Io { token: link.requests.vacant_key() as u64, ..io }, &op);
        link.requests.insert((io.token, io.disk, op));
        Ok(())
    }

    pub fn send_order(&mut self, node: NodeNumber, mut order: Order, now_ns: u64) {
        let Some(link) = self.link(node) else { return };
        match &mut order {
            Order::Claim { slots, .. } => link.backlog.note_claim(slots.len(), now_ns),
            Order::Grant { disk, token, .. } => *token = link.grants.insert((*token, *disk)) as u64,
            // The pulse that answers a ping brings news of the disks' space.
            order if order.frees_slots() => link.ping_at_ns = 0,
            _ => {}
        }
        link.channel.send_order(&order);
    }

    pub fn send_confirm(&mut self, node: NodeNumber, round: u64) {
        self.link(node).into_iter().for_each(|link| link.channel.send_confirm(round));
    }

    pub fn send_parent_read(
        &mut self,
        to: NodeNumber,
        token: u64,
        of: Source,
        read: &ParentRead,
    ) -> bool {
        let link = self.link(to).filter(|link| link.takes_parent_reads);
        link.map(|link| link.channel.send_parent_read(token, of, read)).is_some()
    }

    /// Dials and pings. Returns the nodes that are silent or have left, which are to be closed.
    pub fn tick(&mut self, roster: &Roster, now_ns: u64) -> Vec<NodeNumber> {
        let mut dead = Vec::new();
        for (&node, remote) in &mut self.remotes {
            let is_member = roster.fenced_at.contains_key(&node);
            let is_silent =
                |link: &Link| now_ns > link.heard_ns.max(link.backlog.due_ns) + SILENCE_NS;
            match &mut remote.link {
                Some(link) if !is_member || is_silent(link) => dead.push(node),
                Some(link) if now_ns >= link.ping_at_ns => {
                    link.ping_at_ns = now_ns + PING_NS;
                    link.backlog.unanswered_pings += 1;
                    link.channel.send_order(&Order::Ping);
                }
                None if is_member && remote.dial_at_ns.take_if(|at| *at <= now_ns).is_some() => {
                    self.dials.push_back(node);
                }
                _ => {}
            }
        }
        dead
    }

    /// Fails all that is outstanding on the connection.
    pub fn close(&mut self, store: &mut Store, node: NodeNumber, now_ns: u64) {
        let Some(remote) = self.remotes.get_mut(&node) else { return };
        let Some(mut link) = remote.link.take() else { return };
        remote.dial_at_ns = Some(now_ns + if link.has_pulse { 0 } else { REDIAL_NS });
        if link.has_pulse {
            remote.failures.add(now_ns);
            self.node.note_link_down(node);
        }
        for (token, _, op) in link.requests.drain() {
            store.handle_disk_completion(token, op, Err(DiskError::Unreachable), now_ns);
        }
        link.grants.drain().for_each(|(token, _)| store.handle_grant(token, None));
    }

    /// Gives the store its replies, and returns the next message that is none of them. `None`
    /// once all of `input` has been taken.
    pub fn receive(
        &mut self,
        store: &mut Store,
        node: NodeNumber,
        input: &mut &[u8],
        now_ns: u64,
    ) -> Result<Option<Message>, WireError> {
        let Some(Remote { link: Some(link), failures, .. }) = self.remotes.get_mut(&node) else {
            return Ok(None);
        };
        link.heard_ns = now_ns;
        while let Some(message) = link.channel.next_message(input)? {
            match message {
                Message::Done(done, data) => {
                    let request = link.requests.get_mut(done.token as usize);
                    take_data(&mut request.ok_or(WireError::UNASKED)?.2, done, data)?;
                    let (token, disk, op) = link.requests.remove(done.token as usize);
                    self.disks.get(&disk).inspect(|disk| disk.mirror(done.space));
                    store.with_placer(|placer| placer.set_outside_load(disk, done.load, now_ns));
                    store.handle_disk_completion(token, op, done.result, now_ns);
                }
                Message::Answer(Answer::Granted { token, slot, space }) => {
                    let grant = link.grants.try_remove(token as usize);
                    let (token, disk) = grant.ok_or(WireError::UNASKED)?;
                    self.disks.get(&disk).inspect(|disk| disk.mirror(space));
                    store.handle_grant(token, slot);
                }
                Message::Answer(Answer::Pulse(pulse)) => {
                    link.backlog.note_pulse();
                    link.takes_parent_reads = pulse.format >= Root::VERSION;
                    let is_first = !std::mem::replace(&mut link.has_pulse, true);
                    self.node.note_pulse(node, &pulse, is_first);
                    let busyness = f32::from(pulse.cpu_percent.saturating_sub(BUSY_CPU_PERCENT));
                    let handicap = REMOTE_HANDICAP * (1.0 + busyness / 100.0 + failures.at(now_ns));
                    store.with_placer(|placer| {
                        pulse.disks.iter().for_each(|it| placer.set_handicap(it.0, handicap));
                    });
                }
                other => return Ok(Some(other)),
            }
        }
        Ok(None)
    }
}

fn take_data(op: &mut DiskOp, done: Done, data: Option<BufMut>) -> Result<(), WireError> {
    match (op, data) {
        (DiskOp::Read { into, .. }, Some(data)) if data.len() == into.len() => *into = data,
        (op, None) if done.result.is_err() || !matches!(op, DiskOp::Read { .. }) => {}
        _ => return Err(WireError::Malformed("a reply has the wrong length")),
    }
    Ok(())
}

/// A fading count of lost connections.
#[derive(Default)]
struct Failures {
    count: f32,
    last_ns: u64,
}

impl Failures {
    fn at(&self, now_ns: u64) -> f32 {
        self.count * 0.5f32.powf((now_ns - self.last_ns) as f32 / FAILURE_HALF_LIFE_NS as f32)
    }

    fn add(&mut self, now_ns: u64) {
        (self.count, self.last_ns) = ((self.at(now_ns) + 1.0).min(MAX_FAILURES), now_ns);
    }
}

/// The claims that a ping has to wait behind.
#[derive(Default)]
struct Backlog {
    due_ns: u64,
    unanswered_pings: u32,
    /// How many of those went before the last claim.
    earlier_pings: u32,
}

impl Backlog {
    fn note_claim(&mut self, slots: usize, now_ns: u64) {
        self.due_ns = self.due_ns.max(now_ns) + slots as u64 * CLAIM_NS_PER_SLOT;
        self.earlier_pings = self.unanswered_pings;
    }

    fn note_pulse(&mut self) {
        self.unanswered_pings = self.unanswered_pings.saturating_sub(1);
        match self.earlier_pings.checked_sub(1) {
            Some(left) => self.earlier_pings = left,
            None => self.due_ns = 0,
        }
    }
}
