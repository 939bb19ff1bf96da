//! A shard's connection to another node's disks.

use block::{BufMut, DiskError, DiskOp};
use placement_core::DiskId;
use slab::Slab;
use store::Store;
use store::time::{MILLISECOND, SECOND};

use super::confirming::Testimony;
use super::{LinkId, Peers};
use crate::WireError;
use crate::records::NodeNumber;
use crate::wire::{Answer, Channel, Done, Io, Message, Order};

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

#[derive(Default)]
pub(super) struct Outbound {
    pub link: Option<Link>,
    /// `None` while it is being dialled.
    dial_at_ns: Option<u64>,
    failures: f32,
    failed_ns: u64,
    cpu_percent: u8,
}

#[derive(Default)]
pub(super) struct Link {
    pub channel: Channel,
    pub heard_ns: u64,
    pub testimony: Testimony,
    /// With the store's token.
    requests: Slab<(u64, DiskId, DiskOp)>,
    grants: Slab<(u64, DiskId)>,
    ping_at_ns: u64,
    has_pulse: bool,
    backlog: Backlog,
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

impl Link {
    pub fn send_order(&mut self, order: &Order, now_ns: u64) {
        match order {
            Order::Claim { slots, .. } => self.backlog.note_claim(slots.len(), now_ns),
            Order::Ping => self.backlog.unanswered_pings += 1,
            _ => {}
        }
        self.channel.send_order(order);
    }

    fn is_silent(&self, now_ns: u64) -> bool {
        now_ns > self.heard_ns.max(self.backlog.due_ns) + SILENCE_NS
    }

    pub fn send_io(&mut self, io: Io, op: DiskOp) {
        self.channel.send_io(Io { token: self.requests.vacant_key() as u64, ..io }, &op);
        self.requests.insert((io.token, io.disk, op));
    }

    pub fn send_grant(&mut self, vdisk: u64, disk: DiskId, token: u64) {
        let token = self.grants.insert((token, disk)) as u64;
        self.channel.send_order(&Order::Grant { vdisk, disk, token });
    }

    /// Asks for news of the disks' space after what has just been sent.
    pub fn ping_soon(&mut self) {
        self.ping_at_ns = 0;
    }
}

impl Outbound {
    pub fn to_be_dialled() -> Self {
        Self { dial_at_ns: Some(0), ..Self::default() }
    }

    fn recent_failures(&self, now_ns: u64) -> f32 {
        self.failures * 0.5f32.powf((now_ns - self.failed_ns) as f32 / FAILURE_HALF_LIFE_NS as f32)
    }

    fn handicap(&self, now_ns: u64) -> f32 {
        let busyness = f32::from(self.cpu_percent.saturating_sub(BUSY_CPU_PERCENT)) / 100.0;
        REMOTE_HANDICAP * (1.0 + busyness + self.recent_failures(now_ns))
    }
}

impl Peers {
    /// A node to connect to. Answer with `handle_connected` or `handle_dial_failed`.
    pub fn poll_dial(&mut self) -> Option<NodeNumber> {
        self.dials.pop_front()
    }

    pub fn handle_dial_failed(&mut self, node: NodeNumber, now_ns: u64) {
        if let Some(outbound) = self.outbound.get_mut(&node) {
            outbound.dial_at_ns = Some(now_ns + REDIAL_NS);
        }
    }

    pub fn handle_connected(&mut self, node: NodeNumber, now_ns: u64) -> LinkId {
        let outbound = self.outbound.entry(node).or_default();
        outbound.link = Some(Link { heard_ns: now_ns, ..Link::default() });
        (self.tend_at_ns, self.epochs_version) = (0, None);
        LinkId::To(node)
    }

    pub(super) fn link_to(&mut self, node: NodeNumber) -> Option<&mut Link> {
        self.outbound.get_mut(&node)?.link.as_mut()
    }

    /// Dials, pings, and gives up on silent nodes.
    pub(super) fn tend_outbound(&mut self, store: &mut Store) {
        let (now_ns, mut dead) = (self.now_ns, Vec::new());
        for (&node, outbound) in &mut self.outbound {
            let is_member = self.roster.fenced_at.contains_key(&node);
            match &mut outbound.link {
                Some(link) if !is_member || link.is_silent(now_ns) => dead.push(node),
                Some(link) if now_ns >= link.ping_at_ns => {
                    link.ping_at_ns = now_ns + PING_NS;
                    link.send_order(&Order::Ping, now_ns);
                }
                None if is_member && outbound.dial_at_ns.take_if(|at| *at <= now_ns).is_some() => {
                    self.dials.push_back(node);
                }
                _ => {}
            }
        }
        for node in dead {
            self.close_outbound(store, node);
            self.closed.push_back(LinkId::To(node));
        }
    }

    pub(super) fn close_outbound(&mut self, store: &mut Store, node: NodeNumber) {
        let Some(outbound) = self.outbound.get_mut(&node) else { return };
        let Some(mut link) = outbound.link.take() else { return };
        let now_ns = self.now_ns;
        outbound.dial_at_ns = Some(now_ns + if link.has_pulse { 0 } else { REDIAL_NS });
        if link.has_pulse {
            outbound.failures = (outbound.recent_failures(now_ns) + 1.0).min(MAX_FAILURES);
            outbound.failed_ns = now_ns;
            self.node.note_link_down(node);
        }
        self.primaries.values_mut().for_each(|primary| primary.forget(node));
        for (token, _, op) in link.requests.drain() {
            store.handle_disk_completion(token, op, Err(DiskError::Unreachable), now_ns);
        }
        link.grants.drain().for_each(|(token, _)| store.handle_grant(token, None));
    }

    pub(super) fn take_reply(
        &mut self,
        store: &mut Store,
        node: NodeNumber,
        message: Message,
    ) -> Result<(), WireError> {
        let unasked = WireError::Malformed("a reply answers no request");
        let outbound = self.outbound.get_mut(&node).expect("the message came from it");
        let link = outbound.link.as_mut().expect("the message came from it");
        match message {
            Message::Done(done, data) => {
                outbound.cpu_percent = done.cpu_percent;
                let (.., op) = link.requests.get_mut(done.token as usize).ok_or(unasked)?;
                take_data(op, done, data)?;
                let (token, disk, op) = link.requests.remove(done.token as usize);
                self.disks.get(&disk).inspect(|disk| disk.mirror(done.space));
                store.with_placer(|placer| placer.set_outside_load(disk, done.load, self.now_ns));
                store.handle_disk_completion(token, op, done.result, self.now_ns);
            }
            Message::Confirmed { round, fenced_at } => {
                link.testimony.hear(round, fenced_at).ok_or(unasked)?
            }
            Message::Answer(Answer::Granted { token, slot, space }) => {
                let (token, disk) = link.grants.try_remove(token as usize).ok_or(unasked)?;
                self.disks.get(&disk).inspect(|disk| disk.mirror(space));
                store.handle_grant(token, slot);
            }
            Message::Answer(Answer::Fenced { vdisk, epoch }) => self.fence(store, vdisk, epoch),
            Message::Answer(Answer::Pulse(pulse)) => {
                link.backlog.note_pulse();
                self.node.note_pulse(node, &pulse, !std::mem::replace(&mut link.has_pulse, true));
                outbound.cpu_percent = pulse.cpu_percent;
                let handicap = outbound.handicap(self.now_ns);
                store.with_placer(|placer| {
                    pulse.disks.iter().for_each(|&(disk, ..)| placer.set_handicap(disk, handicap));
                });
            }
            _ => return Err(WireError::Malformed("a request came where a reply was due")),
        }
        Ok(())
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
