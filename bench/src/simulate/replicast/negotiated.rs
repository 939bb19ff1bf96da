//! Replicast-H and Replicast-M: placement-core's bidding, on a modelled network.

use fastrand::Rng;
use placement_core::bidding::{BidConfig, Bidder, Call, Delivery, Grant, Means, NegotiatingGroups};
use placement_core::bidding::{Negotiation, Reply, Subject, Transaction, Wish};
use placement_core::{DiskId, Location};

use super::model::{Cell, LINK_BITS_PER_NS, REPLICAS, Storage, TRIP_NS, wire_ns};
use crate::simulate::agenda::Agenda;

const CONTROL_BYTES: u64 = 300;
/// The part of a link that is kept for payload. Control messages have the rest.
const PAYLOAD_SHARE: f64 = 0.9;
const FRAME_BYTES: u64 = 9000;

enum Event {
    Call { call: Call, group: usize },
    Replies(Vec<Reply>),
    Wake { initiator: usize },
    LastByteArrives { target: usize, transaction: Transaction },
    Ack { initiator: usize },
}

struct Chunk {
    started_ns: u64,
    group: usize,
    /// Empty for a put.
    holders: Vec<DiskId>,
    negotiation: Negotiation,
    /// How many grants have been acted on.
    transfers: usize,
    acks_due: usize,
}

struct Run {
    cell: Cell,
    delivery: Delivery,
    config: BidConfig,
    transfer_ns: u64,
    /// What an accepted bid is trimmed to.
    kept_ns: u64,
    agenda: Agenda<Event>,
    storage: Storage,
    groups: NegotiatingGroups,
    bidders: Vec<Bidder>,
    chunks: Vec<Chunk>,
    serial: u64,
    random: Rng,
}

/// A bid's width and what is kept of it, as the authors' simulator pads them. A bid is two frames
/// wider than the transfer at least, which for a small chunk is far more than its percentage.
fn padded_ns(transfer_ns: u64, delivery: Delivery) -> (u64, u64) {
    let frame_ns = wire_ns(FRAME_BYTES, PAYLOAD_SHARE * LINK_BITS_PER_NS);
    let width_ns = |percent: u64| (transfer_ns * percent / 100).max(transfer_ns + 2 * frame_ns);
    match delivery {
        Delivery::Together => {
            let spare_frames = (width_ns(140) - transfer_ns) / frame_ns - 1;
            (width_ns(140), transfer_ns + (spare_frames / 3).max(1) * frame_ns)
        }
        _ => (width_ns(110), width_ns(110)),
    }
}

pub fn run(cell: Cell, delivery: Delivery, seed: u64) -> Storage {
    let mut config = BidConfig::default();
    config.trip_ns = wire_ns(CONTROL_BYTES, (1.0 - PAYLOAD_SHARE) * LINK_BITS_PER_NS) + TRIP_NS;
    let transfer_ns = wire_ns(cell.chunk_bytes, PAYLOAD_SHARE * LINK_BITS_PER_NS);
    let mut kept_ns = transfer_ns;
    if cell.is_padded {
        let width_ns;
        (width_ns, kept_ns) = padded_ns(transfer_ns, delivery);
        config.window_percent = 100 * width_ns / kept_ns;
        config.idle_window_percent = 100 * (width_ns + 2 * transfer_ns) / kept_ns;
    }
    let disks = (0..cell.targets as u32).map(DiskId);
    let placed = disks.clone().map(|disk| (disk, Location::default()));
    let mut run = Run {
        cell,
        delivery,
        config,
        transfer_ns,
        kept_ns,
        agenda: Agenda::default(),
        storage: Storage::new(cell),
        groups: NegotiatingGroups::new(placed, NegotiatingGroups::USUAL_SIZE),
        bidders: disks.map(|disk| Bidder::new(disk, config)).collect(),
        chunks: Vec::new(),
        serial: 0,
        random: Rng::with_seed(seed),
    };
    run.chunks = (0..cell.initiators).map(|initiator| run.new_chunk(initiator)).collect();
    (0..cell.initiators).for_each(|initiator| _ = run.poll(initiator));
    while let Some(event) = run.agenda.advance().filter(|_| run.agenda.now_ns() < cell.end_ns()) {
        run.handle(event);
    }
    run.storage
}

impl Run {
    fn new_chunk(&mut self, initiator: usize) -> Chunk {
        let group = self.groups.index_of(self.random.u64(..));
        let mut holders = Vec::new();
        if 100.0 * self.random.f64() < self.cell.get_percent {
            holders.extend(self.groups.all()[group].iter().map(|member| member.0));
            self.random.shuffle(&mut holders);
            holders.truncate(REPLICAS);
        }
        Chunk {
            started_ns: self.agenda.now_ns(),
            group,
            negotiation: self.negotiate(initiator, group, !holders.is_empty()),
            transfers: 0,
            acks_due: if holders.is_empty() { REPLICAS } else { 1 },
            holders,
        }
    }

    fn negotiate(&mut self, initiator: usize, group: usize, is_get: bool) -> Negotiation {
        self.serial += 1;
        let transaction = Transaction { initiator: initiator as u32, serial: self.serial };
        let wish = match is_get {
            true => Wish::get(self.cell.chunk_bytes, REPLICAS),
            false => Wish::put(self.cell.chunk_bytes, REPLICAS).delivery(self.delivery),
        };
        Negotiation::new(self.config, transaction, wish, &self.groups.all()[group])
    }

    fn handle(&mut self, event: Event) {
        let now_ns = self.agenda.now_ns();
        match event {
            Event::Call { call, group } => self.answer(&call, group),
            Event::Replies(replies) => {
                let initiator = replies[0].transaction.initiator as usize;
                let negotiation = &mut self.chunks[initiator].negotiation;
                replies.iter().for_each(|reply| negotiation.handle(reply, now_ns));
                if !self.poll(initiator)
                    && let Some(wake_ns) = self.chunks[initiator].negotiation.next_deadline_ns()
                {
                    self.agenda.at(wake_ns, Event::Wake { initiator });
                }
            }
            Event::Wake { initiator } => _ = self.poll(initiator),
            Event::LastByteArrives { target, transaction } => {
                let initiator = transaction.initiator as usize;
                self.bidders[target].claim(transaction, now_ns);
                let ack_ns = match self.chunks[initiator].holders.is_empty() {
                    true => self.storage.serve(target, now_ns) + self.config.trip_ns,
                    false => now_ns,
                };
                self.agenda.at(ack_ns, Event::Ack { initiator });
            }
            Event::Ack { initiator } => {
                self.chunks[initiator].acks_due -= 1;
                if self.chunks[initiator].acks_due == 0 {
                    self.storage.count_chunk(self.chunks[initiator].started_ns, now_ns);
                    self.chunks[initiator] = self.new_chunk(initiator);
                    self.poll(initiator);
                }
            }
        }
    }

    /// Sends the call that is due, if any, and says whether there was one.
    fn poll(&mut self, initiator: usize) -> bool {
        let chunk = &mut self.chunks[initiator];
        let Some(call) = chunk.negotiation.poll_call(self.agenda.now_ns()) else { return false };
        let (group, has_failed) = (chunk.group, chunk.negotiation.outcome().is_some());
        let acted_on = std::mem::replace(&mut chunk.transfers, call.grants.len());
        // Nothing is lost on this network, so the data does not wait for a confirmation.
        for &grant in call.grants.iter().skip(acted_on) {
            self.transfer(call.transaction, grant);
        }
        self.agenda.after(self.config.trip_ns, Event::Call { call, group });
        if has_failed {
            self.chunks[initiator].negotiation = self.negotiate(initiator, group, false);
            self.poll(initiator);
        }
        true
    }

    fn transfer(&mut self, transaction: Transaction, Grant { disk, window }: Grant) {
        let (target, mut start_ns) = (disk.0 as usize, window.start_ns);
        if !self.chunks[transaction.initiator as usize].holders.is_empty() {
            let asked_ns = self.agenda.now_ns() + self.config.trip_ns;
            start_ns = start_ns.max(self.storage.serve(target, asked_ns));
        }
        let arrival_ns = start_ns + self.transfer_ns + TRIP_NS;
        self.agenda.at(arrival_ns, Event::LastByteArrives { target, transaction });
    }

    fn answer(&mut self, call: &Call, group: usize) {
        let now_ns = self.agenda.now_ns();
        let holders = &self.chunks[call.transaction.initiator as usize].holders;
        let answer = |&(disk, _): &(DiskId, Location)| {
            let target = disk.0 as usize;
            let mut means = Means { needed_ns: self.kept_ns, ..Means::default() };
            if call.subject != Subject::Accept && holders.is_empty() {
                means.room_bytes = u64::MAX;
                means.ready_ns = self.storage.ready_ns(target, self.transfer_ns, now_ns);
            } else if holders.contains(&disk) {
                means.room_bytes = self.cell.chunk_bytes;
                means.ready_ns = self.storage.done_ns(target, now_ns + 2 * self.config.trip_ns);
            }
            self.bidders[target].handle(call, means, now_ns)
        };
        let replies: Vec<_> = self.groups.all()[group].iter().filter_map(answer).collect();
        if !replies.is_empty() {
            self.agenda.after(self.config.trip_ns, Event::Replies(replies));
        }
    }
}
