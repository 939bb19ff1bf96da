//! Connections from their first byte until they have named a vDisk, or been refused.

use std::collections::BTreeSet;

use api::Protocol;
use vdisk::frontend::{AttachRequest, Handshake, Refusal, SlowHandshake};

use super::directory::Directory;
use super::warnings::Warnings;
use crate::shard::clock::Clock;
use crate::shard::home_table::Anchor;
use crate::shard::io::{Io, Socket, SocketEvent};
use crate::shard::link::{Change, Link};
use crate::shard::socket_table::{Kind, Table};

/// Further silent sockets push the oldest out. Sockets past their first PDU do not count: Linux takes
/// all its NVMe queues that far before it connects any.
const MAX_SILENT_SOCKETS: usize = 1024;
/// How long a refused host has to take the news.
const REFUSAL_TIMEOUT_NS: u64 = 2_000_000_000;

/// A connection whose host waits to hear that it is attached. It can move between shards.
pub struct Applicant<S> {
    pub protocol: Protocol,
    pub socket: Socket<S>,
    pub request: Box<dyn AttachRequest>,
    pub unread: Vec<u8>,
    /// Once its vDisk has been looked up.
    pub anchor: Option<Anchor>,
}

/// It never receives and sends at once, so the socket is off the ring when the time comes to move.
struct Newcomer {
    protocol: Protocol,
    arrived_ns: u64,
    deadline_ns: u64,
    stage: Stage,
}

enum Stage {
    Greeting(Box<dyn Handshake>),
    Named(Box<dyn AttachRequest>),
    /// The connection ends once its output has gone.
    Leaving,
}

pub struct Lobby<I: Io> {
    newcomers: Table<I, Newcomer>,
    /// When each arrived, and its key. They give way in this order.
    silent: BTreeSet<(u64, usize)>,
    spoken: BTreeSet<(u64, usize)>,
    warnings: Warnings,
    clock: Clock,
}

impl<I: Io> Lobby<I> {
    pub fn new(warnings: Warnings, clock: Clock) -> Self {
        let (silent, spoken) = Default::default();
        Self { newcomers: Table::new(Kind::Newcomer), silent, spoken, warnings, clock }
    }

    pub fn is_empty(&self) -> bool {
        self.newcomers.is_empty()
    }

    pub fn clear(&mut self) {
        self.newcomers.clear();
        (self.silent, self.spoken) = Default::default();
    }

    /// Closes a connection, and says whether there was one.
    pub fn make_room(&mut self) -> bool {
        let Some(&(_, key)) = self.silent.first().or(self.spoken.first()) else { return false };
        let peer = self.remove(key).0.peer();
        self.warnings.closing(peer, "it has named no vDisk, and a newer one needs its place");
        true
    }

    pub fn enter(
        &mut self,
        io: &mut I,
        protocol: Protocol,
        socket: Socket<I::Stream>,
        handshake: Box<dyn Handshake>,
    ) {
        if self.silent.len() >= MAX_SILENT_SOCKETS {
            self.make_room();
        }
        let (deadline_ns, stage) = (handshake.deadline_ns(), Stage::Greeting(handshake));
        let arrived_ns = self.clock.now_ns();
        let newcomer = Newcomer { protocol, arrived_ns, deadline_ns, stage };
        self.silent.insert((arrived_ns, self.newcomers.open(io, socket, newcomer)));
    }

    /// Returns the connection if its handshake has ended well.
    pub fn handle_socket(
        &mut self,
        io: &mut I,
        directory: &Directory,
        token: u64,
        event: SocketEvent,
    ) -> Option<Applicant<I::Stream>> {
        let (key, change) = self.newcomers.handle_socket(token, event)?;
        if let Change::Closed = change {
            self.remove(key);
            return None;
        }
        let (link, newcomer) = &mut self.newcomers[key];
        if let Stage::Greeting(handshake) = &mut newcomer.stage {
            let view = directory.seen_from(&link.socket().ends);
            let progress = handshake.advance(link.unread(), &view, self.clock.now_ns());
            if handshake.has_spoken() {
                self.spoken.extend(self.silent.take(&(newcomer.arrived_ns, key)));
            }
            newcomer.deadline_ns = handshake.deadline_ns();
            link.send(io, |output| output.push_bytes(&handshake.take_output()));
            match progress {
                Ok((consumed, request)) => {
                    link.consume(consumed);
                    if let Some(request) = request {
                        newcomer.stage = Stage::Named(request);
                    }
                }
                Err(reason) => {
                    newcomer.stage = Stage::Leaving;
                    self.warnings.closing_unless_routine(link.socket().ends.origin(), &*reason);
                }
            }
        }
        if link.is_sending() {
            return None;
        }
        if let Stage::Greeting(_) = newcomer.stage {
            link.receive(io);
            return None;
        }
        let (link, Newcomer { protocol, stage, .. }) = self.remove(key);
        let Stage::Named(request) = stage else { return None };
        let unread = link.unread().to_vec();
        Some(Applicant { protocol, request, unread, socket: link.into_socket(), anchor: None })
    }

    pub fn refuse(&mut self, io: &mut I, whom: Applicant<I::Stream>, why: Refusal) {
        let Applicant { protocol, socket, request, .. } = whom;
        let (host, target) = (request.host_name(), request.target_name());
        let (origin, now_ns) = (socket.ends.origin(), self.clock.now_ns());
        self.warnings.closing(origin, format_args!("{host} cannot attach {target}: {why}"));
        let (deadline_ns, stage) = (now_ns + REFUSAL_TIMEOUT_NS, Stage::Leaving);
        let newcomer = Newcomer { protocol, arrived_ns: now_ns, deadline_ns, stage };
        let key = self.newcomers.add(socket, &[], newcomer);
        self.newcomers[key].0.send(io, |output| output.push_bytes(&request.refuse(why)));
    }

    pub fn expire(&mut self, now_ns: u64) {
        let late = self.newcomers.iter().filter(|(_, (_, it))| now_ns >= it.deadline_ns);
        for key in late.map(|(key, _)| key).collect::<Vec<_>>() {
            let (link, newcomer) = self.remove(key);
            let reason = match newcomer.stage {
                Stage::Greeting(handshake) => handshake.reason_at_deadline(),
                Stage::Named(_) | Stage::Leaving => SlowHandshake.into(),
            };
            self.warnings.closing_unless_routine(link.peer(), &*reason);
        }
    }

    fn remove(&mut self, key: usize) -> (Link<I>, Newcomer) {
        let (link, newcomer) = self.newcomers.remove(key);
        self.silent.remove(&(newcomer.arrived_ns, key));
        self.spoken.remove(&(newcomer.arrived_ns, key));
        (link, newcomer)
    }
}
