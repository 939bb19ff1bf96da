//! A node's part in placement by bids: it negotiates for its stores, and bids for its disks.
//!
//! An award only says which disks to ask. Slots are still granted by the slot allocator, so a
//! datagram that is lost, late or repeated can cost a good choice and never any data. It does no I/O.

mod datagram;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use placement_core::DiskId;
use placement_core::bidding::{
    Answer, BidConfig, Bidder, Call, Means, Negotiation, Reply, Transaction, Wish,
};
use store::Tender;
use store::time::{MILLISECOND, SECOND};

use crate::LocalNode;
use crate::handshake::Identity;
use crate::records::NodeNumber;
use datagram::Body;

/// About how many requests a disk serves at once.
const PARALLELISM: u64 = 8;
/// More than a disk has slots ready.
const MAX_UNCLAIMED: usize = 64;

/// How one of this node's disks is doing.
#[derive(Debug, Clone, Copy, Default)]
pub struct Pace {
    pub service_ns: u64,
    pub in_flight: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Datagram {
    pub to: BTreeSet<NodeNumber>,
    /// It may go to a multicast group in their place.
    pub is_call: bool,
    pub bytes: Vec<u8>,
}

struct Stall {
    bidder: Bidder,
    /// Its accepted bids, oldest first. Each slot that the disk grants ends one.
    unclaimed: VecDeque<Transaction>,
    grants: u64,
}

struct Lot<Tag> {
    tag: Tag,
    negotiation: Negotiation,
    disks: Vec<DiskId>,
    other_nodes: BTreeSet<NodeNumber>,
}

/// `Tag` comes back with each tender's award.
pub struct Auctioneer<Tag> {
    node: Arc<LocalNode>,
    identity: Identity,
    config: BidConfig,
    serial: u64,
    lots: BTreeMap<u64, Lot<Tag>>,
    stalls: BTreeMap<DiskId, Stall>,
    datagrams: VecDeque<Datagram>,
    awards: VecDeque<(Tag, Vec<DiskId>)>,
}

impl<Tag> Auctioneer<Tag> {
    /// `first_serial` is random, so that no start repeats another's transactions.
    pub fn new(node: Arc<LocalNode>, identity: Identity, first_serial: u64) -> Self {
        let mut config = BidConfig::default();
        // Bidders are threads of busy machines.
        (config.retry_ns, config.tentative_ns, config.accepted_ns) =
            (5 * MILLISECOND, 100 * MILLISECOND, SECOND);
        let (lots, stalls, datagrams, awards) = Default::default();
        Self { node, identity, config, serial: first_serial, lots, stalls, datagrams, awards }
    }

    pub fn begin(&mut self, tag: Tag, tender: &Tender) {
        self.serial = self.serial.wrapping_add(1);
        let transaction = Transaction { initiator: self.identity.node.into(), serial: self.serial };
        let wish = Wish::put(self.node.pool().slot_bytes(), tender.replicas)
            .fault_domain(tender.fault_domain);
        let nodes = tender.disks.iter().map(|(_, location)| location.node.0 as NodeNumber);
        let lot = Lot {
            tag,
            negotiation: Negotiation::new(self.config, transaction, wish, &tender.disks),
            disks: tender.disks.iter().map(|(disk, _)| *disk).collect(),
            other_nodes: nodes.filter(|&node| node != self.identity.node).collect(),
        };
        self.lots.insert(self.serial, lot);
    }

    /// One that is not signed for this cluster is dropped.
    pub fn handle_datagram(
        &mut self,
        bytes: &[u8],
        pace: &mut impl FnMut(DiskId) -> Pace,
        now_ns: u64,
    ) {
        match datagram::decode(&self.identity, bytes) {
            Some((from, Body::Call { call, disks })) => {
                let replies = self.bid(&call, &disks, pace, now_ns);
                if !replies.is_empty() {
                    self.send([from].into(), &Body::Replies(replies));
                }
            }
            Some((_, Body::Replies(replies))) => self.take_replies(&replies, now_ns),
            None => {}
        }
    }

    /// Call it after anything has been handed in, and at the deadline.
    pub fn run(&mut self, pace: &mut impl FnMut(DiskId) -> Pace, now_ns: u64) {
        for serial in self.lots.keys().copied().collect::<Vec<_>>() {
            while let Some(lot) = self.lots.get_mut(&serial)
                && let Some(call) = lot.negotiation.poll_call(now_ns)
            {
                let (disks, nodes) = (lot.disks.clone(), lot.other_nodes.clone());
                let replies = self.bid(&call, &disks, pace, now_ns);
                self.take_replies(&replies, now_ns);
                if !nodes.is_empty() {
                    self.send(nodes, &Body::Call { call, disks });
                }
            }
        }
        for (_, lot) in self.lots.extract_if(.., |_, lot| lot.negotiation.outcome().is_some()) {
            let grants = lot.negotiation.outcome().and_then(Result::ok).unwrap_or_default();
            self.awards.push_back((lot.tag, grants.iter().map(|grant| grant.disk).collect()));
        }
    }

    pub fn next_deadline_ns(&self) -> Option<u64> {
        self.lots.values().filter_map(|lot| lot.negotiation.next_deadline_ns()).min()
    }

    pub fn poll_datagram(&mut self) -> Option<Datagram> {
        self.datagrams.pop_front()
    }

    /// With no disks if the negotiation failed.
    pub fn poll_award(&mut self) -> Option<(Tag, Vec<DiskId>)> {
        self.awards.pop_front()
    }

    fn send(&mut self, to: BTreeSet<NodeNumber>, body: &Body) {
        let is_call = matches!(body, Body::Call { .. });
        let bytes = datagram::encode(&self.identity, body);
        self.datagrams.push_back(Datagram { to, is_call, bytes });
    }

    fn take_replies(&mut self, replies: &[Reply], now_ns: u64) {
        for reply in replies {
            if let Some(lot) = self.lots.get_mut(&reply.transaction.serial) {
                lot.negotiation.handle(reply, now_ns);
            }
        }
    }

    fn bid(
        &mut self,
        call: &Call,
        disks: &[DiskId],
        pace: &mut impl FnMut(DiskId) -> Pace,
        now_ns: u64,
    ) -> Vec<Reply> {
        let (slot_tables, pool) = (self.node.slot_allocator().slot_tables(), self.node.pool());
        let answer = |&id: &DiskId| {
            let slot_table = slot_tables.get(&id)?;
            let grants = slot_table.grants();
            let new = || Stall {
                bidder: Bidder::new(id, self.config),
                unclaimed: VecDeque::new(),
                grants,
            };
            let stall = self.stalls.entry(id).or_insert_with(new);
            let claims = (grants - std::mem::replace(&mut stall.grants, grants)) as usize;
            for transaction in stall.unclaimed.drain(..claims.min(stall.unclaimed.len())) {
                stall.bidder.claim(transaction, now_ns);
            }
            let is_open = slot_table.disk().state().takes_groups() && pool.allocation_is_allowed();
            let Pace { service_ns, in_flight } = pace(id);
            let means = Means {
                room_bytes: u64::from(is_open)
                    * u64::from(slot_table.disk().space().ready_slots)
                    * pool.slot_bytes(),
                ready_ns: now_ns + service_ns * u64::from(in_flight) / PARALLELISM,
                needed_ns: service_ns.max(1),
                tail_ns: 0,
            };
            let reply = stall.bidder.handle(call, means, now_ns)?;
            if reply.answer == Answer::Confirmed && !stall.unclaimed.contains(&call.transaction) {
                stall.unclaimed.drain(..stall.unclaimed.len().saturating_sub(MAX_UNCLAIMED));
                stall.unclaimed.push_back(call.transaction);
            }
            Some(reply)
        };
        disks.iter().filter_map(answer).collect()
    }
}
