//! A connection from its first byte until an export takes it.

use io_engine::Engine;
use nvme::DISCOVERY_NQN;
use vdisk::{Access, Pass};

use super::export::{Address, Complaint, DISCOVERY};
use super::greeting::{Greeting, Named, Refusal, SLOW_HANDSHAKE};
use super::{Connection, ExportKey, Hosts, Role};
use crate::api::Protocol;
use crate::shard::Image;
use crate::shard::link::Socket;
use crate::shard::messages::Command;

/// How long a refused host has to take the news.
const REFUSAL_TIMEOUT_NS: u64 = 2_000_000_000;

/// A connection on its way to the shard that owns its vDisk.
pub struct Arrival {
    pub image: Image,
    socket: Socket,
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

impl Hosts {
    /// Closes a connection that has yet to name a vDisk, and says whether there was one.
    pub fn make_room(&mut self, now_ns: u64) -> bool {
        let Some(key) = self.lobby.first_to_give_way() else { return false };
        self.warn_of(
            self.connections[key].link.socket.peer,
            "it has named no vDisk, and a newer one needs its place",
        );
        self.disconnect(key, now_ns);
        true
    }

    pub fn greet(&mut self, engine: &mut Engine, protocol: Protocol, socket: Socket, now_ns: u64) {
        if self.lobby.is_full() {
            self.make_room(now_ns);
        }
        let portal = self.commons.public.of(protocol, socket.local);
        let greeting = Greeting::new(protocol, portal, self.node(), now_ns);
        let newcomer = Newcomer {
            deadline_ns: greeting.deadline_ns(),
            arrived_ns: now_ns,
            stage: Stage::Greeting(greeting),
        };
        let key = self.add_connection(socket, &[], Role::Newcomer(newcomer));
        self.lobby.enter((now_ns, key));
        self.connections[key].link.receive(engine);
    }

    pub(super) fn continue_greeting(&mut self, engine: &mut Engine, key: usize, now_ns: u64) {
        let Connection { link, role: Role::Newcomer(newcomer) } = &mut self.connections[key] else {
            return;
        };
        let mut complaint = None;
        if let Stage::Greeting(greeting) = &mut newcomer.stage {
            let outcome =
                greeting.handle_input(link.unread(), &link.socket, &self.directory, now_ns);
            if greeting.has_spoken() {
                self.lobby.note_spoken((newcomer.arrived_ns, key));
            }
            newcomer.deadline_ns = greeting.deadline_ns();
            link.send(engine, |output| output.push_bytes(&greeting.take_output()));
            match outcome {
                Ok((consumed, named)) => {
                    link.consume(consumed);
                    if let Some(named) = named {
                        newcomer.stage = Stage::Named(named);
                    }
                }
                Err(reason) => {
                    newcomer.stage = Stage::Leaving;
                    complaint = reason.map(|it| (link.socket.origin(), it));
                }
            }
        }
        match newcomer.stage {
            _ if link.is_sending() => {}
            Stage::Greeting(_) => link.receive(engine),
            Stage::Named(_) | Stage::Leaving => self.end_greeting(engine, key, now_ns),
        }
        if let Some((origin, complaint)) = complaint {
            self.warn_of(origin, complaint);
        }
    }

    fn end_greeting(&mut self, engine: &mut Engine, key: usize, now_ns: u64) {
        let Connection { link, role } = self.remove_connection(key);
        let Role::Newcomer(Newcomer { stage: Stage::Named(named), .. }) = role else { return };
        let (unread, socket) = (link.unread().to_vec(), link.socket);
        if matches!(&named, Named::NvmeTcp(connect) if connect.subsystem_nqn() == DISCOVERY_NQN) {
            let pass = Pass { is_trusted: socket.is_trusted(), ..Pass::local(named.host_name()) };
            let arrival = Arrival { image: DISCOVERY, socket, named, pass, unread };
            return self.take_in(engine, self.discovery, arrival, now_ns);
        }
        match self.directory.seen_from(&socket).find(named.host_name(), named.vdisk_name()) {
            Ok((listing, pass)) => {
                let arrival = Arrival { image: listing.image, socket, named, pass, unread };
                self.commons.mailboxes[listing.shard].send(Command::Adopt(arrival.into()));
            }
            Err(refusal) => self.refuse(engine, socket, named, refusal, now_ns),
        }
    }

    /// `export` is `None` if the vDisk has left since the host named it. If its rules have changed
    /// meanwhile, the host is told to try again, and meets the new ones.
    pub fn adopt(
        &mut self,
        engine: &mut Engine,
        arrival: Arrival,
        export: Option<(ExportKey, &Access)>,
        now_ns: u64,
    ) {
        let pass = match &arrival.named {
            Named::NvmeTcp(_) => &arrival.pass,
            Named::Iscsi(session) => session.pass(),
        };
        match export.filter(|(_, access)| access.honours(pass)) {
            Some((export, _)) => self.take_in(engine, export, arrival, now_ns),
            None => self.refuse(engine, arrival.socket, arrival.named, Refusal::Busy, now_ns),
        }
    }

    fn take_in(&mut self, engine: &mut Engine, export: ExportKey, arrival: Arrival, now_ns: u64) {
        let Arrival { socket, named, pass, unread, .. } = arrival;
        let (protocols, peer) = (self.export(export), socket.peer);
        let address = match named {
            Named::NvmeTcp(connect) => Address {
                protocol: Protocol::NvmeTcp,
                id: protocols.nvme.accept(connect, pass.clone(), rand::random(), peer, now_ns),
            },
            Named::Iscsi(session) => Address {
                protocol: Protocol::Iscsi,
                id: protocols.iscsi.accept(*session, peer, now_ns),
            },
        };
        let key = self.attach(engine, (export, address), pass, socket, &unread);
        if export == self.discovery {
            self.set_discovery_log(key);
        }
        self.offer_input(engine, key, now_ns);
    }

    fn refuse(
        &mut self,
        engine: &mut Engine,
        socket: Socket,
        named: Named,
        refusal: Refusal,
        now_ns: u64,
    ) {
        let (host, target) = (named.host_name(), named.target_name());
        self.warn_of(socket.origin(), format_args!("{host} cannot attach {target}: {refusal}"));
        let newcomer = Newcomer {
            deadline_ns: now_ns + REFUSAL_TIMEOUT_NS,
            arrived_ns: now_ns,
            stage: Stage::Leaving,
        };
        let key = self.add_connection(socket, &[], Role::Newcomer(newcomer));
        let answer = named.refuse(refusal);
        self.connections[key].link.send(engine, |output| output.push_bytes(&answer));
    }

    pub(super) fn expire_newcomers(&mut self, now_ns: u64) {
        let late = self.connections.iter().filter_map(|(key, connection)| match &connection.role {
            Role::Newcomer(it) if now_ns >= it.deadline_ns => {
                Some((key, connection.link.socket.peer, it.expiry()))
            }
            _ => None,
        });
        for (key, peer, complaint) in late.collect::<Vec<_>>() {
            complaint.into_iter().for_each(|complaint| self.warn_of(peer, complaint));
            self.disconnect(key, now_ns);
        }
    }
}
