//! Streams of bytes between shards. A cut holds them up in one direction, and loses none.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use block::BufMut;
use crossbeam_channel::{Receiver, Sender, unbounded};
use node::shard::{Completion, Endpoints, Socket, SocketEvent, User};
use rand::RngExt;
use rand::seq::IteratorRandom;

use crate::world::{Event, Seat, World};

/// One end of a connection, as a shard holds it.
pub struct Stream {
    id: u64,
    dropped: Sender<u64>,
}

impl Stream {
    pub fn id(&self) -> u64 {
        self.id
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // The whole world may be ending.
        let _ = self.dropped.send(self.id);
    }
}

/// The same, as its machine's kernel holds it.
#[derive(Default)]
struct End {
    machine: usize,
    far_machine: usize,
    far_end: u64,
    /// Nothing that is sent from now on arrives sooner.
    held_until_ns: u64,
    input: Vec<u8>,
    has_ended: bool,
    /// The shard that last used it.
    seat: Option<Seat>,
    /// Each with its token.
    receive: Option<(BufMut, u64)>,
    watch: Option<u64>,
}

pub struct Network {
    /// From one machine to another, until when nothing arrives.
    cuts: BTreeMap<(usize, usize), u64>,
    ends: BTreeMap<u64, End>,
    dropped: (Sender<u64>, Receiver<u64>),
}

impl Default for Network {
    fn default() -> Self {
        Self { cuts: BTreeMap::new(), ends: BTreeMap::new(), dropped: unbounded() }
    }
}

impl Network {
    pub fn cut(&mut self, from: usize, to: usize, until_ns: u64) {
        let end_ns = self.cuts.entry((from, to)).or_default();
        *end_ns = until_ns.max(*end_ns);
    }

    pub fn open_at_ns(&self, from: usize, to: usize) -> u64 {
        self.cuts.get(&(from, to)).copied().unwrap_or(0)
    }

    /// Without power, its sockets just fall silent.
    pub fn silence(&mut self, machine: usize) {
        self.ends.retain(|_, end| end.machine != machine);
    }
}

impl World {
    /// Returns the end on each of the two machines.
    pub fn connect(&mut self, machines: [usize; 2]) -> [Socket<Stream>; 2] {
        let ids = [self.new_id(), self.new_id()];
        let address = |machine: usize| SocketAddr::from(([127, 0, 0, 1], machine as u16));
        [(0, 1), (1, 0)].map(|(near, far)| {
            let (machine, far_machine) = (machines[near], machines[far]);
            let end = End { machine, far_machine, far_end: ids[far], ..End::default() };
            self.network.ends.insert(ids[near], end);
            let (local, peer) = (address(machine), address(far_machine));
            Socket {
                stream: Stream { id: ids[near], dropped: self.network.dropped.0.clone() },
                ends: Endpoints { peer, local, user: User::Trusted },
                census: Default::default(),
            }
        })
    }

    /// `None` is the end of the stream.
    fn transmit(&mut self, stream: u64, bytes: Option<Vec<u8>>) {
        let Some(&End { machine, far_machine, far_end, .. }) = self.network.ends.get(&stream)
        else {
            return;
        };
        let leaves_ns = self.now_ns.max(self.network.open_at_ns(machine, far_machine));
        let arrives_ns = leaves_ns + self.delay_ns(self.settings.link_ns);
        let end = self.network.ends.get_mut(&stream).expect("above");
        end.held_until_ns = end.held_until_ns.max(arrives_ns);
        let at_ns = end.held_until_ns;
        self.schedule(at_ns, Event::Arrive(far_end, bytes));
    }

    pub fn send(&mut self, stream: u64, mut bytes: Vec<u8>) {
        if self.random.random_ratio(1, 8) {
            let rest = bytes.split_off(self.random.random_range(0..bytes.len()));
            self.transmit(stream, Some(bytes));
            bytes = rest;
        }
        self.transmit(stream, Some(bytes));
    }

    /// The far ends get all that was sent before they hear of this.
    pub fn hang_up_dropped(&mut self) {
        while let Ok(stream) = self.network.dropped.1.try_recv() {
            self.transmit(stream, None);
            self.network.ends.remove(&stream);
        }
    }

    pub fn receive(&mut self, stream: u64, seat: Seat, buffer: BufMut, token: u64) {
        self.change_end(stream, |end| {
            (end.seat, end.receive) = (Some(seat), Some((buffer, token)))
        });
    }

    pub fn watch_hang_up(&mut self, stream: u64, seat: Seat, token: u64) {
        self.change_end(stream, |end| (end.seat, end.watch) = (Some(seat), Some(token)));
    }

    pub fn arrive(&mut self, stream: u64, bytes: Option<Vec<u8>>) {
        self.change_end(stream, |end| match bytes {
            Some(_) if end.has_ended => {}
            Some(bytes) if end.input.is_empty() => end.input = bytes,
            Some(bytes) => end.input.extend(bytes),
            None => end.has_ended = true,
        });
    }

    /// Completes whatever can complete after the change.
    fn change_end(&mut self, stream: u64, change: impl FnOnce(&mut End)) {
        let Some(end) = self.network.ends.get_mut(&stream) else { return };
        change(end);
        let Some(seat) = end.seat else { return };
        let hang_up = end.watch.take_if(|_| end.has_ended).map(|it| (it, SocketEvent::Closed));
        let receive = end.receive.take_if(|_| end.has_ended || !end.input.is_empty());
        let received = receive.map(|(mut buffer, token)| {
            let len = buffer.len().min(end.input.len());
            buffer[..len].copy_from_slice(end.input.drain(..len).as_slice());
            (token, if len > 0 { SocketEvent::Received(buffer, len) } else { SocketEvent::Closed })
        });
        for (token, event) in hang_up.into_iter().chain(received) {
            self.schedule(0, Event::ToShard(seat, Completion::Socket { token, event }));
        }
    }

    /// One of the shard's connections ends at `at_ns`, and what it sends is held until `until_ns`.
    pub fn reset_any(&mut self, seat: Seat, at_ns: u64, until_ns: u64) {
        let own = self.network.ends.iter_mut().filter(|(_, end)| end.seat == Some(seat));
        let Some((&stream, end)) = own.choose(&mut self.random) else { return };
        end.held_until_ns = end.held_until_ns.max(until_ns);
        self.schedule(at_ns, Event::Arrive(stream, None));
    }
}
