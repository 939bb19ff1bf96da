//! Carries bytes between sockets and the protocols, and requests between those and the store.

mod arrivals;
mod attached;
mod directory;
mod export;
mod forwarder;
mod greeting;
mod links;
mod lobby;
mod pressure;
mod relay;

use std::collections::VecDeque;
use std::fmt::Display;
use std::net::SocketAddr;

use api::Protocol;
use rand::SeedableRng;
use rand::rngs::StdRng;
use slab::Slab;
use tracing::warn;
use vdisk::{ByteBudget, Error, HeldBytes};

use super::commands::{Events, ExportKey, Image, VdiskId};
use super::intake::{Backlog, Intake};
use super::io::{Io, Socket, SocketEvent};
use super::link::Link;
use super::memory::Trimmer;
use arrivals::{Arrival, Newcomer};
use attached::Attachment;
use directory::Directory;
pub use directory::{Listing, PublicAddresses};
pub use export::Description;
use export::Export;
use lobby::Lobby;
use relay::{Relay, ReturnAddress};

/// It greets every host, and has the directory.
pub const LISTENING_SHARD: usize = 0;
/// Warnings about hosts come in bursts of at most this many, and then one each tick.
const MAX_WARNING_BURST: u32 = 20;
const PORTS_PER_NODE: u16 = 64;

/// What all shards' hosts have in common.
#[derive(Clone, Default)]
pub struct HostsConfig {
    pub nvme_listeners: Vec<SocketAddr>,
    pub public: PublicAddresses,
    pub held_bytes: HeldBytes,
}

/// Between the hosts of two shards.
pub enum HostMessage<S> {
    /// From the listening shard to a vDisk's.
    Adopt(Box<Arrival<S>>),
    /// The three legs of a step in a copy between vDisks.
    RouteRelay(Box<Relay>),
    Relay(Image, Box<Relay>),
    RelayAnswer(ReturnAddress, Result<Vec<u8>, Error>),
}

struct Connection<I: Io> {
    link: Link<I>,
    role: Role,
}

enum Role {
    Newcomer(Newcomer),
    Attached(Attachment),
    /// A link to or from another node.
    Path(ExportKey),
}

pub struct Hosts<I: Io> {
    shard: usize,
    /// The number that hosts are told, if there are other paths.
    node: Option<u16>,
    public: PublicAddresses,
    events: Events,
    outbox: VecDeque<(usize, HostMessage<I::Stream>)>,
    random: StdRng,
    connections: Slab<Connection<I>>,
    /// Goes into tokens, so that a closed connection's completions miss the next to have its key.
    last_serial: u32,
    last_save: u64,
    lobby: Lobby,
    budget: ByteBudget,
    /// The key of the connection that is next to draw on the budget's reserve.
    next_turn: usize,
    trimmer: Trimmer,
    intake: Intake,
    exports: Slab<Export>,
    /// The exports that may have events or requests.
    touched: Vec<ExportKey>,
    discovery: ExportKey,
    directory: Directory,
    warnings_left: u32,
}

impl<I: Io> Hosts<I> {
    pub fn new(
        shard: usize,
        node: Option<u16>,
        HostsConfig { nvme_listeners, public, held_bytes }: HostsConfig,
        events: Events,
        seed: [u8; 32],
    ) -> Self {
        let (mut exports, budget) = (Slab::new(), ByteBudget::new(held_bytes));
        let discovery = exports.insert(Export::discovery(&budget));
        Self {
            shard,
            node,
            public,
            events,
            outbox: VecDeque::new(),
            random: StdRng::from_seed(seed),
            connections: Slab::new(),
            last_serial: 0,
            last_save: 0,
            lobby: Lobby::default(),
            budget,
            next_turn: 0,
            trimmer: Trimmer::default(),
            intake: Intake::default(),
            exports,
            touched: Vec::new(),
            discovery,
            directory: Directory::new(nvme_listeners),
            warnings_left: MAX_WARNING_BURST,
        }
    }

    /// A message, and the shard that it is for. Call after `run`.
    pub fn poll_message(&mut self) -> Option<(usize, HostMessage<I::Stream>)> {
        self.outbox.pop_front()
    }

    /// Returns how many of the connections that wait their turn to read from.
    pub fn end_turn(&mut self, backlog: Backlog, now_ns: u64) -> usize {
        self.intake.end_turn(backlog, now_ns)
    }

    pub fn handle_socket(&mut self, io: &mut I, token: u64, event: SocketEvent, now_ns: u64) {
        let key = token as u32 as usize;
        let Some(Connection { link, role }) =
            self.connections.get_mut(key).filter(|it| it.link.token() == token)
        else {
            return;
        };
        let was_sent = matches!(event, SocketEvent::Sent(_));
        match event {
            SocketEvent::Received(buffer, bytes) => {
                self.intake.note_receive();
                link.handle_received(buffer, bytes);
            }
            SocketEvent::Sent(queue) => link.handle_sent(queue),
            // Unread input goes with the connection: the host may have written anew on another.
            SocketEvent::Closed => return self.disconnect(key, now_ns),
        }
        match role {
            Role::Newcomer(_) => self.continue_greeting(io, key, now_ns),
            Role::Attached(_) if was_sent => self.send_output(io, key, now_ns),
            Role::Attached(_) => self.offer_input(io, key, now_ns),
            &mut Role::Path(export) if was_sent => self.touch(export),
            &mut Role::Path(export) => self.take_link_input(io, export, key, now_ns),
        }
    }

    /// Enforces deadlines, none of which needs to be more exact than a tick.
    pub fn tick(&mut self, now_ns: u64) {
        self.warnings_left = MAX_WARNING_BURST.min(self.warnings_left + 1);
        self.expire_newcomers(now_ns);
        self.expire_in_exports(now_ns);
        self.drop_stuck_hosts(now_ns);
        self.trimmer.tick(now_ns);
        self.tick_forwarders(now_ns);
    }

    /// Ends greetings and discovery. Each vDisk's connections end when its export is closed.
    pub fn stop(&mut self, now_ns: u64) {
        self.connections.retain(|_, connection| !matches!(connection.role, Role::Newcomer(_)));
        self.lobby = Lobby::default();
        self.export(self.discovery).nvme.close_all(now_ns);
    }

    pub fn has_connections(&self) -> bool {
        !self.connections.is_empty()
    }

    pub fn list(&mut self, vdisk: VdiskId, listings: Vec<Listing>) {
        let generation = self.directory.generation;
        self.directory.list(vdisk, listings);
        if self.directory.generation != generation {
            self.refresh_discovery();
        }
    }

    fn refresh_discovery(&mut self) {
        let keys: Vec<_> = self.exports[self.discovery].connections().collect();
        keys.into_iter().for_each(|key| self.set_discovery_log(key));
    }

    fn set_discovery_log(&mut self, key: usize) {
        if let Connection { link, role: Role::Attached(attachment) } = &self.connections[key] {
            let (id, host_name) = (attachment.address.id, &attachment.pass.host_name);
            let mut entries = self.directory.seen_from(&link.socket.ends).nvme_entries(host_name);
            // The nodes' ports all belong to the one subsystem.
            let first_port = self.node.map_or(0, |node| (node - 1) * PORTS_PER_NODE);
            for entry in &mut entries {
                entry.port_id += first_port;
                entry.address = self.public.of(Protocol::NvmeTcp, entry.address);
            }
            let generation = self.directory.generation;
            self.export(self.discovery).nvme.set_discovery_log(id, generation, entries);
        }
    }

    fn add_connection(&mut self, socket: Socket<I::Stream>, unread: &[u8], role: Role) -> usize {
        // The top bit of a token is left for sockets that are not ours.
        self.last_serial = (self.last_serial + 1) % (1 << 31);
        let token = u64::from(self.last_serial) << 32 | self.connections.vacant_key() as u64;
        self.connections.insert(Connection { link: Link::new(socket, unread, token), role })
    }

    fn remove_connection(&mut self, key: usize) -> Connection<I> {
        let connection = self.connections.remove(key);
        if let Role::Newcomer(newcomer) = &connection.role {
            self.lobby.leave((newcomer.arrived_ns, key));
        }
        connection
    }

    fn disconnect(&mut self, key: usize, now_ns: u64) {
        match self.remove_connection(key).role {
            Role::Newcomer(_) => {}
            Role::Attached(it) => self.export(it.export).handle_disconnect(it.address, now_ns),
            Role::Path(export) => self.forwarder(export).handle_disconnect(key),
        }
    }

    fn warn_of(&mut self, peer: impl Display, reason: impl Display) {
        self.warn(format_args!("closing the connection from {peer}: {reason}"));
    }

    fn warn(&mut self, text: impl Display) {
        if let Some(left) = self.warnings_left.checked_sub(1) {
            self.warnings_left = left;
            warn!("{text}");
        }
    }
}
