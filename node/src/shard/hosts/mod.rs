//! A shard's hosts. A connection waits in the `lobby` until it names something in the `directory`,
//! and is then `attached` to one of the `front_ends` of an `export`. [`Hosts`] only joins those.

mod attached;
mod directory;
mod export;
mod front_ends;
mod lobby;
mod relay;
mod warnings;

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;

use api::Protocol;
use block::Buf;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tracing::warn;
use vdisk::frontend::Refusal;
use vdisk::{Access, ByteBudget, Error, HeldBytes, Pass};

use self::attached::Attached;
use self::directory::Directory;
pub use self::directory::{Listing, PublicAddresses};
pub use self::export::Description;
use self::export::{Action, DISCOVERY, Export, Exports};
use self::front_ends::DRIVERS;
use self::lobby::{Applicant, Lobby};
use self::relay::{Relay, ReturnAddress};
use self::warnings::Warnings;
use super::commands::{Event, Events, ExportKey, Image, Receipt, VdiskId};
use super::intake::Backlog;
use super::io::{Io, Service, Socket, SocketEvent};
use super::memory::Trimmer;
use super::peer_sockets::{PeerEvent, PeerSockets};
use super::reports::AttachedHost;
use super::socket_table::Kind;
use super::volumes::Volumes;

/// It greets every host, and has the directory.
pub const LISTENING_SHARD: usize = 0;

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

/// A connection on its way to the shard that owns its vDisk.
pub struct Arrival<S> {
    pub image: Image,
    applicant: Applicant<S>,
    pass: Pass,
}

pub struct Hosts<I: Io> {
    shard: usize,
    /// The number that hosts are told, if there are other paths.
    node: Option<u16>,
    directory: Directory,
    lobby: Lobby<I>,
    attached: Attached<I>,
    exports: Exports,
    warnings: Warnings,
    trimmer: Trimmer,
    events: Events,
    outbox: VecDeque<(usize, HostMessage<I::Stream>)>,
    random: StdRng,
}

impl<I: Io> Hosts<I> {
    pub fn new(
        shard: usize,
        node: Option<u16>,
        HostsConfig { nvme_listeners, public, held_bytes }: HostsConfig,
        events: Events,
        seed: [u8; 32],
    ) -> Self {
        let (budget, warnings) = (ByteBudget::new(held_bytes), Warnings::default());
        Self {
            shard,
            node,
            directory: Directory::new(nvme_listeners, public, node),
            lobby: Lobby::new(warnings.clone()),
            attached: Attached::new(budget.clone(), warnings.clone()),
            exports: Exports::new(budget),
            warnings,
            trimmer: Trimmer::default(),
            events,
            outbox: VecDeque::new(),
            random: StdRng::from_seed(seed),
        }
    }

    pub fn handle_socket(&mut self, io: &mut I, token: u64, event: SocketEvent, now_ns: u64) {
        if let SocketEvent::Received(..) = event {
            self.attached.intake().note_receive();
        }
        if let Kind::Attached = Kind::of(token) {
            return self.attached.handle_socket(io, &mut self.exports, token, event, now_ns);
        }
        let named = self.lobby.handle_socket(io, &self.directory, token, event, now_ns);
        named.into_iter().for_each(|applicant| self.look_up(io, applicant, now_ns));
    }

    /// Takes what has happened on a link between an export and another node.
    pub fn handle_link(&mut self, export: ExportKey, key: usize, event: PeerEvent, now_ns: u64) {
        let Some(forwarder) = self.exports.touch(export).forwarder() else { return };
        match event {
            PeerEvent::Input(input) => {
                self.attached.intake().note_receive();
                forwarder.handle_input(key, input, now_ns);
            }
            PeerEvent::Sent => {}
            PeerEvent::Closed => forwarder.handle_disconnect(key),
        }
    }

    /// Takes the hosts' requests down to the store, and sends what there is for them.
    pub fn run(
        &mut self,
        io: &mut I,
        volumes: &mut Volumes,
        peers: &mut PeerSockets<I>,
        now_ns: u64,
    ) {
        while let Some(key) = self.next_with_work() {
            loop {
                while let Some(action) = self.exports.touch(key).run(volumes) {
                    self.act(io, peers, key, action);
                }
                let Some(event) = self.exports.touch(key).front_ends().poll_event() else { break };
                self.attached.handle_event(io, &mut self.exports, event, now_ns);
            }
            if let Some(forwarder) = self.exports.touch(key).forwarder() {
                for (link, output) in forwarder.outputs() {
                    peers.send(io, link, |empty| std::mem::swap(output, empty));
                }
            }
            self.exports.settle(key);
        }
    }

    /// Takes the store's answers up to the front ends.
    pub fn take_answers(&mut self, volumes: &mut Volumes) {
        volumes.drain_answers(|key, token, result| {
            self.exports.touch(key).complete(token, result.map_err(Error::Block))
        });
    }

    fn next_with_work(&mut self) -> Option<ExportKey> {
        self.exports.next_touched().or_else(|| {
            self.attached.give_turns(&mut self.exports);
            self.exports.next_touched()
        })
    }

    fn act(&mut self, io: &mut I, peers: &mut PeerSockets<I>, export: ExportKey, action: Action) {
        let (shard, image) = (self.shard, self.exports.get(export).image());
        match action {
            Action::Relay { token, vdisk, request } => {
                let relay = Relay::new(ReturnAddress { shard, export, token }, vdisk, request);
                self.outbox.push_back((LISTENING_SHARD, HostMessage::RouteRelay(relay.into())));
            }
            Action::AnswerRelay(to, result) => self.answer_relay(to, result),
            Action::Save(table) => {
                let receipt = Receipt { shard, export, serial: self.exports.begin_save(export) };
                self.events.announce(Event::Reserved { image, table, receipt });
            }
            Action::Dial(node) => io.dial(node, Service::Path(image)),
            Action::CloseLink { connection, node, error } => {
                peers.close(connection);
                if let Some(error) = error {
                    let vdisk = image.vdisk;
                    self.warnings.warn(format_args!(
                        "closing the link with node {node} for vDisk {vdisk}: {error}"
                    ));
                }
            }
        }
    }

    /// A message, and the shard that it is for. Call after `run`.
    pub fn poll_message(&mut self) -> Option<(usize, HostMessage<I::Stream>)> {
        self.outbox.pop_front()
    }

    /// Returns how many of the connections that wait their turn to read from.
    pub fn end_turn(&mut self, backlog: Backlog, now_ns: u64) -> usize {
        self.attached.intake().end_turn(backlog, now_ns)
    }

    /// Enforces deadlines, none of which needs to be more exact than a tick.
    pub fn tick(&mut self, now_ns: u64) {
        self.warnings.tick();
        self.lobby.expire(now_ns);
        self.exports.handle_timeouts(now_ns);
        self.attached.drop_stuck_hosts(&mut self.exports, now_ns);
        self.trimmer.tick(now_ns);
        self.exports.tick_forwarders(now_ns);
    }

    /// While this shard stood still, its hosts may have retried their writes through another node,
    /// and then written newer data. Nothing that they sent before may run, read or unread.
    #[cold]
    pub fn handle_freeze(&mut self, frozen_ns: u64, now_ns: u64) {
        let keys = self.exports.multipath_connections();
        if !keys.is_empty() {
            let seconds = frozen_ns / 1_000_000_000;
            warn!("shard {} stood still for {seconds} s, so its hosts must reconnect", self.shard);
        }
        keys.into_iter().for_each(|key| self.attached.disconnect(&mut self.exports, key, now_ns));
    }

    /// Ends greetings and discovery. Each vDisk's connections end when its export is closed.
    pub fn stop(&mut self, now_ns: u64) {
        self.lobby.clear();
        self.exports.touch(DISCOVERY).front_ends().each(|it| it.close_all(now_ns));
    }

    pub fn has_connections(&self) -> bool {
        !(self.lobby.is_empty() && self.attached.is_empty())
    }

    pub fn list(&mut self, vdisk: VdiskId, listings: Vec<Listing>) {
        if self.directory.list(vdisk, listings) {
            for key in Vec::from_iter(self.exports.touch(DISCOVERY).front_ends().connections()) {
                self.attached.list_vdisks(&mut self.exports, &self.directory, key);
            }
        }
    }

    /// Closes a connection that has yet to name a vDisk, and says whether there was one.
    pub fn make_room(&mut self) -> bool {
        self.lobby.make_room()
    }

    pub fn greet(&mut self, io: &mut I, protocol: Protocol, new: Socket<I::Stream>, now_ns: u64) {
        let portal = self.directory.portal(protocol, &new.ends);
        if let Some((_, driver)) = DRIVERS.into_iter().find(|it| it.0 == protocol)
            && let Some(handshake) = driver.greet(portal, self.node, self.random.random(), now_ns)
        {
            self.lobby.enter(io, protocol, new, handshake, now_ns);
        }
    }

    fn look_up(&mut self, io: &mut I, applicant: Applicant<I::Stream>, now_ns: u64) {
        let Applicant { request, socket: Socket { ends, .. }, .. } = &applicant;
        if request.is_for_discovery() {
            let pass = Pass { is_trusted: ends.is_trusted(), ..Pass::local(request.host_name()) };
            return self.attach(io, (DISCOVERY, pass), applicant, now_ns);
        }
        match self.directory.seen_from(ends).find(request.host_name(), request.vdisk_name()) {
            Ok((listing, pass)) => {
                let arrival = Arrival { image: listing.image, applicant, pass };
                self.outbox.push_back((listing.shard, HostMessage::Adopt(arrival.into())));
            }
            Err(refusal) => self.lobby.refuse(io, applicant, refusal, now_ns),
        }
    }

    /// `export` is `None` if the vDisk has left since the host named it. If its rules have changed
    /// meanwhile, the host is told to try again, and meets the new ones.
    pub fn adopt(
        &mut self,
        io: &mut I,
        Arrival { applicant, pass, .. }: Arrival<I::Stream>,
        export: Option<(ExportKey, &Access)>,
        now_ns: u64,
    ) {
        let shown = applicant.request.proved_pass().unwrap_or(&pass);
        match export.filter(|(_, access)| access.honours(shown)) {
            Some((export, _)) => self.attach(io, (export, pass), applicant, now_ns),
            None => self.lobby.refuse(io, applicant, Refusal::Busy, now_ns),
        }
    }

    fn attach(&mut self, io: &mut I, to: (ExportKey, Pass), it: Applicant<I::Stream>, now_ns: u64) {
        let (is_discovery, seed) = (to.0 == DISCOVERY, self.random.random());
        let key = self.attached.accept(io, &mut self.exports, to, it, seed, now_ns);
        if is_discovery {
            self.attached.list_vdisks(&mut self.exports, &self.directory, key);
        }
        self.attached.offer_input(io, &mut self.exports, key, now_ns);
    }

    /// Its requests get nowhere until it is served or, in a cluster, configured.
    pub fn open_export(&mut self, description: Description, now_ns: u64) -> ExportKey {
        self.exports.open(description, self.node, now_ns)
    }

    pub fn export(&mut self, key: ExportKey) -> &mut Export {
        self.exports.touch(key)
    }

    /// Holds the attached hosts to new rules.
    pub fn enforce(&mut self, export: ExportKey, access: &Access, now_ns: u64) {
        self.attached.enforce(&mut self.exports, export, access, now_ns);
    }

    pub fn handle_saved(&mut self, receipt: Receipt, result: Result<(), Error>) {
        self.exports.handle_saved(receipt, result);
    }

    pub fn warn_of_low_space(&mut self) {
        self.exports.warn_of_low_space();
    }

    pub fn attached_hosts(&self, export: ExportKey) -> Vec<AttachedHost> {
        self.exports.get(export).attached_hosts().collect()
    }

    pub fn paths(&self) -> Vec<(String, AttachedHost)> {
        self.exports.paths()
    }

    pub fn route_relay(&mut self, relay: Box<Relay>) {
        match self.directory.reach(relay.to, &relay.host.pass) {
            Some(it) => self.outbox.push_back((it.shard, HostMessage::Relay(it.image, relay))),
            None => self.answer_relay(relay.from, Err(Error::Unreachable)),
        }
    }

    /// `export` is `None` if the vDisk has left since the relay was routed.
    pub fn handle_relay(&mut self, export: Option<ExportKey>, relay: Relay) {
        match export {
            Some(key) => self.export(key).handle_relay(relay.from, relay.into_request()),
            None => self.answer_relay(relay.from, Err(Error::Unreachable)),
        }
    }

    fn answer_relay(&mut self, to: ReturnAddress, result: Result<Vec<u8>, Error>) {
        self.outbox.push_back((to.shard, HostMessage::RelayAnswer(to, result)));
    }

    pub fn handle_relay_answer(&mut self, to: ReturnAddress, result: Result<Vec<u8>, Error>) {
        let data = result.map(|bytes| [Buf::copy_from(&bytes)]);
        let pieces = data.as_ref().map(|pieces| &pieces[..]).map_err(|error| *error);
        self.export(to.export).complete(to.token, pieces);
    }

    pub fn handle_dialed(
        &mut self,
        key: ExportKey,
        node: u16,
        link: io::Result<usize>,
        now_ns: u64,
    ) {
        let export = self.exports.touch(key);
        if let (true, Err(error)) = (export.note_dialed(link.is_err()), &link) {
            let vdisk = export.image().vdisk;
            self.warnings.warn(format_args!(
                "cannot reach node {node}, the owner of vDisk {vdisk}: {error}"
            ));
        }
        if let Some(forwarder) = export.forwarder() {
            forwarder.handle_dialed(node, link.ok(), now_ns);
        }
    }

    pub fn adopt_link(&mut self, export: ExportKey, node: u16, link: usize, now_ns: u64) {
        if let Some(forwarder) = self.exports.touch(export).forwarder() {
            forwarder.adopt(node, link, now_ns);
        }
    }
}
