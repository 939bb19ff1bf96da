//! UCH-CCP: a hash picks the targets, and the replicas are sent one after another. A target divides
//! its link evenly among the flows that have asked for it.

use fastrand::Rng;

use super::model::{Cell, LINK_BITS_PER_NS, REPLICAS, Storage, TRIP_NS, wire_ns};
use crate::simulate::agenda::Agenda;

const CONTROL_BYTES: u64 = 100;

enum Event {
    RequestArrives { initiator: usize },
    FlowBegins { link: usize, initiator: usize },
    Sent { link: usize, version: u64 },
    Stored { target: usize, initiator: usize },
    Ack { initiator: usize },
}

#[derive(Clone, Default)]
struct Chunk {
    started_ns: u64,
    is_get: bool,
    /// The last is the one being sent to.
    targets: Vec<usize>,
    acks_due: usize,
}

/// One direction of a target's link.
#[derive(Clone, Default)]
struct Link {
    /// Flows that have a share, and wait for the disk or for word of their rate.
    waiting: usize,
    /// Each one's initiator, and the bits that it has yet to send.
    flowing: Vec<(usize, f64)>,
    settled_ns: u64,
    /// Each change voids the `Sent` that was due.
    version: u64,
}

impl Link {
    fn share(&self) -> f64 {
        LINK_BITS_PER_NS / (self.waiting + self.flowing.len()) as f64
    }
}

struct Run {
    cell: Cell,
    agenda: Agenda<Event>,
    storage: Storage,
    chunks: Vec<Chunk>,
    /// Into each target, and then out of each.
    links: Vec<Link>,
    random: Rng,
}

pub fn run(cell: Cell, seed: u64) -> Storage {
    let mut run = Run {
        cell,
        agenda: Agenda::default(),
        storage: Storage::new(cell),
        chunks: vec![Chunk::default(); cell.initiators],
        links: vec![Link::default(); 2 * cell.targets],
        random: Rng::with_seed(seed),
    };
    (0..cell.initiators).for_each(|initiator| run.begin(initiator));
    while let Some(event) = run.agenda.advance().filter(|_| run.agenda.now_ns() < cell.end_ns()) {
        run.handle(event);
    }
    run.storage
}

fn message_ns() -> u64 {
    wire_ns(CONTROL_BYTES, LINK_BITS_PER_NS) + TRIP_NS
}

impl Run {
    fn begin(&mut self, initiator: usize) {
        let is_get = 100.0 * self.random.f64() < self.cell.get_percent;
        let (acks_due, mut targets) = (if is_get { 1 } else { REPLICAS }, Vec::new());
        while targets.len() < acks_due {
            let target = self.random.usize(..self.cell.targets);
            targets.extend((!targets.contains(&target)).then_some(target));
        }
        self.chunks[initiator] =
            Chunk { started_ns: self.agenda.now_ns(), is_get, targets, acks_due };
        self.agenda.after(message_ns(), Event::RequestArrives { initiator });
    }

    fn handle(&mut self, event: Event) {
        let now_ns = self.agenda.now_ns();
        match event {
            Event::RequestArrives { initiator } => self.request(initiator),
            Event::FlowBegins { link, initiator } => {
                let flow = (initiator, 8.0 * self.cell.chunk_bytes as f64);
                let had_share = !self.chunks[initiator].is_get;
                self.change(link, |link| {
                    link.waiting -= usize::from(had_share);
                    link.flowing.push(flow);
                });
            }
            Event::Sent { link, version } if version == self.links[link].version => self.sent(link),
            Event::Sent { .. } => {}
            Event::Stored { target, initiator } => {
                let written_ns = self.storage.serve(target, now_ns);
                self.agenda.at(written_ns + message_ns(), Event::Ack { initiator });
            }
            Event::Ack { initiator } => {
                self.chunks[initiator].acks_due -= 1;
                if self.chunks[initiator].acks_due == 0 {
                    self.storage.count_chunk(self.chunks[initiator].started_ns, now_ns);
                    self.begin(initiator);
                }
            }
        }
    }

    fn request(&mut self, initiator: usize) {
        let (chunk, now_ns) = (&mut self.chunks[initiator], self.agenda.now_ns());
        let target = chunk.targets.pop().expect("a request has a target");
        if chunk.is_get {
            let start = Event::FlowBegins { link: self.cell.targets + target, initiator };
            return self.agenda.at(self.storage.serve(target, now_ns), start);
        }
        self.change(target, |link| link.waiting += 1);
        let transfer_ns = wire_ns(self.cell.chunk_bytes, LINK_BITS_PER_NS);
        let ready_ns = self.storage.ready_ns(target, transfer_ns, now_ns);
        self.agenda.at(ready_ns + message_ns(), Event::FlowBegins { link: target, initiator });
    }

    fn sent(&mut self, link: usize) {
        // All flows of a link have one size and one rate, so they end in the order they began.
        let initiator = self.links[link].flowing[0].0;
        self.change(link, |link| link.flowing.retain(|flow| flow.0 != initiator));
        if self.chunks[initiator].is_get {
            return self.agenda.after(TRIP_NS, Event::Ack { initiator });
        }
        self.agenda.after(TRIP_NS, Event::Stored { target: link, initiator });
        if !self.chunks[initiator].targets.is_empty() {
            self.agenda.after(message_ns(), Event::RequestArrives { initiator });
        }
    }

    /// Brings a link's flows up to date, changes them, and works out when the next will end.
    fn change(&mut self, index: usize, change: impl FnOnce(&mut Link)) {
        let (link, now_ns) = (&mut self.links[index], self.agenda.now_ns());
        let sent_bits = link.share() * (now_ns - link.settled_ns) as f64;
        link.flowing.iter_mut().for_each(|flow| flow.1 -= sent_bits);
        change(link);
        (link.settled_ns, link.version) = (now_ns, link.version + 1);
        if let Some(&(_, bits)) = link.flowing.first() {
            let sent = Event::Sent { link: index, version: link.version };
            self.agenda.after((bits / link.share()) as u64, sent);
        }
    }
}
