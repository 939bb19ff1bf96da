//! A connection from its first byte until an export takes it.

use nvme::DISCOVERY_NQN;
use rand::RngExt;
use vdisk::{Access, Pass};

use super::export::{Address, Complaint, DISCOVERY};
use super::greeting::{Greeting, Named, Refusal, SLOW_HANDSHAKE};
use super::{Connection, ExportKey, HostMessage, Hosts, Role};
use crate::shard::commands::Image;
use crate::shard::io::{Io, Socket};
use api::Protocol;

/// How long a refused host has to take the news.
const REFUSAL_TIMEOUT_NS: u64 = 2_000_000_000;

/// A connection on its way to the shard that owns its vDisk.
pub struct Arrival<S> {
    pub image: Image,
    socket: Socket<S>,
    named: Named,
    pass: Pass,
    unread: Vec<u8>,
}

/// It never receives and sends at once, so the socket is off the ring when the time comes to move.
pub(super) struct Newcomer {
    deadline_ns: u64,
    pub arrived_ns: u64,
    stage: Stage,
}

impl Newcomer {
    fn expiry(&self) -> Complaint {
        match &self.stage {
            Stage::Greeting(greeting) => greeting.expiry(),
            Stage::Named(_) | Stage::Leaving => Some(SLOW_HANDSHAKE.into()),
        }
    }
}

enum Stage {
    Greeting(Greeting),
    Named(Named),
    /// The connection ends once its output has gone.
    Leaving,
}

impl<I: Io> Hosts<I> {
    /// Closes a connection that has yet to name a vDisk, and says whether there was one.
    pub fn make_room(&mut self, now_ns: u64) -> bool {
        let Some(key) = self.lobby.first_to_give_way() else { return false };
        self.warn_of(
            self.connections[key].link.peer(),
            "it has named no vDisk, and a newer one needs its place",
        );
        self.disconnect(key, now_ns);
        true
    }

    pub fn greet(
        &mut self,
        io: &mut I,
        protocol: Protocol,
        socket: Socket<I::Stream>,
        now_ns: u64,
    ) {
        if self.lobby.is_full() {
            self.make_room(now_ns);
        }
        let portal = self.public.of(protocol, socket.ends.local);
        let greeting = Greeting::new(protocol, portal, self.node, &mut self.random, now_ns);
        let newcomer = Newcomer {
            deadline_ns: greeting.deadline_ns(),
            arrived_ns: now_ns,
            stage: Stage::Greeting(greeting),
        };
        let key = self.add_connection(socket, &[], Role::Newcomer(newcomer));
        self.lobby.enter((now_ns, key));
        self.connections[key].link.receive(io);
    }

    pub(super) fn continue_greeting(&mut self, io: &mut I, key: usize, now_ns: u64) {
        let Connection { link, role: Role::Newcomer(newcomer) } = &mut self.connections[key] else {
            return;
        };
        let mut complaint = None;
        if let Stage::Greeting(greeting) = &mut newcomer.stage {
            let outcome =
                greeting.handle_input(link.unread(), &link.socket.ends, &self.directory, now_ns);
            if greeting.has_spoken() {
                self.lobby.note_spoken((newcomer.arrived_ns, key));
            }
            newcomer.deadline_ns = greeting.deadline_ns();
            link.send(io, |output| output.push_bytes(&greeting.take_output()));
            match outcome {
                Ok((consumed, named)) => {
                    link.consume(consumed);
                    if let Some(named) = named {
                        newcomer.stage = Stage::Named(named);
                    }
                }
                Err(reason) => {
                    newcomer.stage = Stage::Leaving;
                    complaint = reason.map(|it| (link.socket.ends.origin(), it));
                }
            }
        }
        match newcomer.stage {
            _ if link.is_sending() => {}
            Stage::Greeting(_) => link.receive(io),
            Stage::Named(_) | Stage::Leaving => self.end_greeting(io, key, now_ns),
        }
        if let Some((origin, complaint)) = complaint {
            self.warn_of(origin, complaint);
        }
    }

    fn end_greeting(&mut self, io: &mut I, key: usize, now_ns: u64) {
        let Connection { link, role } = self.remove_connection(key);
        let Role::Newcomer(Newcomer { stage: Stage::Named(named), .. }) = role else { return };
        let (unread, socket) = (link.unread().to_vec(), link.socket);
        if matches!(&named, Named::NvmeTcp(connect) if connect.subsystem_nqn() == DISCOVERY_NQN) {
            let pass =
                Pass { is_trusted: socket.ends.is_trusted(), ..Pass::local(named.host_name()) };
            let arrival = Arrival { image: DISCOVERY, socket, named, pass, unread };
            return self.take_in(io, self.discovery, arrival, now_ns);
        }
        match self.directory.seen_from(&socket.ends).find(named.host_name(), named.vdisk_name()) {
            Ok((listing, pass)) => {
                let arrival = Arrival { image: listing.image, socket, named, pass, unread };
                self.outbox.push_back((listing.shard, HostMessage::Adopt(arrival.into())));
            }
            Err(refusal) => self.refuse(io, socket, named, refusal, now_ns),
        }
    }

    /// `export` is `None` if the vDisk has left since the host named it. If its rules have changed
    /// meanwhile, the host is told to try again, and meets the new ones.
    pub fn adopt(
        &mut self,
        io: &mut I,
        arrival: Arrival<I::Stream>,
        export: Option<(ExportKey, &Access)>,
        now_ns: u64,
    ) {
        let pass = match &arrival.named {
            Named::NvmeTcp(_) => &arrival.pass,
            Named::Iscsi(session) => session.pass(),
        };
        match export.filter(|(_, access)| access.honours(pass)) {
            Some((export, _)) => self.take_in(io, export, arrival, now_ns),
            None => self.refuse(io, arrival.socket, arrival.named, Refusal::Busy, now_ns),
        }
    }

    fn take_in(&mut self, io: &mut I, export: ExportKey, arrival: Arrival<I::Stream>, now_ns: u64) {
        let Arrival { socket, named, pass, unread, .. } = arrival;
        let (seed, peer) = (self.random.random(), socket.ends.peer);
        let protocols = self.export(export);
        let address = match named {
            Named::NvmeTcp(connect) => Address {
                protocol: Protocol::NvmeTcp,
                id: protocols.nvme.accept(connect, pass.clone(), seed, peer, now_ns),
            },
            Named::Iscsi(session) => Address {
                protocol: Protocol::Iscsi,
                id: protocols.iscsi.accept(*session, peer, now_ns),
            },
        };
        let key = self.attach(io, (export, address), pass, socket, &unread);
        if export == self.discovery {
            self.set_discovery_log(key);
        }
        self.offer_input(io, key, now_ns);
    }

    fn refuse(
        &mut self,
        io: &mut I,
        socket: Socket<I::Stream>,
        named: Named,
        refusal: Refusal,
        now_ns: u64,
    ) {
        let (host, target) = (named.host_name(), named.target_name());
        self.warn_of(
            socket.ends.origin(),
            format_args!("{host} cannot attach {target}: {refusal}"),
        );
        let newcomer = Newcomer {
            deadline_ns: now_ns + REFUSAL_TIMEOUT_NS,
            arrived_ns: now_ns,
            stage: Stage::Leaving,
        };
        let key = self.add_connection(socket, &[], Role::Newcomer(newcomer));
        let answer = named.refuse(refusal);
        self.connections[key].link.send(io, |output| output.push_bytes(&answer));
    }

    pub(super) fn expire_newcomers(&mut self, now_ns: u64) {
        let late = self.connections.iter().filter_map(|(key, connection)| match &connection.role {
            Role::Newcomer(it) if now_ns >= it.deadline_ns => {
                Some((key, connection.link.peer(), it.expiry()))
            }
            _ => None,
        });
        for (key, peer, complaint) in late.collect::<Vec<_>>() {
            complaint.into_iter().for_each(|complaint| self.warn_of(peer, complaint));
            self.disconnect(key, now_ns);
        }
    }
}
