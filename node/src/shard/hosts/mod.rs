//! A shard's hosts. A connection waits in the `lobby` until it names something in the `directory`,
//! and is then `attached` to one of the `front_ends` of an `export`. [`Hosts`] only joins those.

mod attached;
mod directory;
mod export;
mod front_ends;
mod lobby;
mod relay;
mod warnings;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use api::Protocol;
use block::{Buf, BufMut};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tracing::warn;
use vdisk::frontend::Refusal;
use vdisk::{Access, ByteBudget, Error, HeldBytes, MAX_HELD_BYTES, Pass, THREAD_FLOOR_BYTES};

use self::attached::Attached;
use self::directory::Directory;
pub use self::directory::{Listing, PublicAddresses};
use self::export::{Action, DISCOVERY};
pub use self::export::{Description, Export, Exports};
use self::front_ends::DRIVERS;
use self::lobby::{Applicant, Lobby};
pub use self::relay::{Relay, ReturnAddress};
use self::warnings::Warnings;
use super::clock::Clock;
use super::commands::{Event, ExportKey, Image, Receipt, VdiskId};
use super::intake::Intake;
use super::io::{Io, Service, Socket, SocketEvent};
use super::link::{ALL_INPUT_BYTES, Change};
use super::router::{Message, Router};
use super::socket_table::{Kind, Table};
use super::volumes::Volumes;

/// It greets every host, and has the directory.
pub const LISTENING_SHARD: usize = 0;
/// The unused buffers that a shard keeps.
const SPARE_BYTES: usize = 16 << 20;
/// Seldom enough that a load which needs more spends no time to speak of on mapping them again.
const TRIM_PERIOD_NS: u64 = 2_000_000_000;

/// The memory for the hosts' data, input buffers and spares.
pub fn connection_bytes(shards: usize) -> u64 {
    (MAX_HELD_BYTES + ALL_INPUT_BYTES + shards * (THREAD_FLOOR_BYTES + SPARE_BYTES)) as u64
}

/// What all shards' hosts have in common.
#[derive(Clone, Default)]
pub struct HostsConfig {
    pub nvme_listeners: Vec<SocketAddr>,
    pub public: PublicAddresses,
    pub held_bytes: HeldBytes,
}

/// A connection on its way to the shard that owns its vDisk.
pub struct Arrival<S> {
    pub image: Image,
    applicant: Applicant<S>,
    pass: Pass,
}

#[derive(getset::MutGetters)]
pub struct Hosts<I: Io> {
    shard: usize,
    router: Arc<Router<I>>,
    directory: Directory,
    lobby: Lobby<I>,
    attached: Attached<I>,
    #[getset(get_mut = "pub")]
    exports: Exports,
    /// With other nodes. Each export has its own, so that its back-pressure holds up no other, and
    /// so that they can end on the shard that has its vDisk.
    links: Table<I, ExportKey>,
    warnings: Warnings,
    next_trim_ns: u64,
    random: StdRng,
    clock: Clock,
}

impl<I: Io> Hosts<I> {
    pub fn new(
        shard: usize,
        router: Arc<Router<I>>,
        HostsConfig { nvme_listeners, public, held_bytes }: HostsConfig,
        seed: [u8; 32],
        clock: Clock,
    ) -> Self {
        let (budget, warnings) = (ByteBudget::new(held_bytes), Warnings::default());
        let node = router.topology().node();
        Self {
            shard,
            router,
            directory: Directory::new(nvme_listeners, public, node),
            lobby: Lobby::new(warnings.clone(), clock.clone()),
            attached: Attached::new(budget.clone(), warnings.clone(), clock.clone()),
            exports: Exports::new(budget, node, clock.clone()),
            links: Table::new(Kind::Path),
            warnings,
            next_trim_ns: 0,
            random: StdRng::from_seed(seed),
            clock,
        }
    }

    pub fn intake(&mut self) -> &mut Intake {
        self.attached.intake_mut()
    }

    pub fn handle_socket(&mut self, io: &mut I, token: u64, event: SocketEvent) {
        if let SocketEvent::Received(..) = event {
            self.intake().note_receive();
        }
        match Kind::of(token) {
            Kind::Attached => self.attached.handle_socket(io, &mut self.exports, token, event),
            Kind::Path => self.handle_link(io, token, event),
            _ => {
                let named = self.lobby.handle_socket(io, &self.directory, token, event);
                named.into_iter().for_each(|applicant| self.look_up(io, applicant));
            }
        }
    }

    /// A forwarder that finds fault with its input closes the link, in step with its other actions.
    fn handle_link(&mut self, io: &mut I, token: u64, event: SocketEvent) {
        let Some((key, change)) = self.links.handle_socket(token, event) else { return };
        let (link, export) = &mut self.links[key];
        let Some(forwarder) = self.exports.touch(*export).forwarder() else { return };
        match change {
            Change::Received => {
                forwarder.handle_input(key, link.unread(), self.clock.now_ns());
                link.consume_all_and_receive(io);
            }
            Change::Sent => {}
            Change::Closed => {
                self.links.remove(key);
                forwarder.handle_disconnect(key);
            }
        }
    }

    /// Takes the hosts' requests down to the store, and sends what there is for them.
    pub fn run(&mut self, io: &mut I, volumes: &mut Volumes) {
        while let Some(key) = self.next_with_work() {
            loop {
                while let Some(action) = self.exports.touch(key).run(volumes) {
                    self.act(io, key, action);
                }
                let front_ends = self.exports.touch(key).front_ends_mut();
                let Some((connection, event)) = front_ends.poll_event() else { break };
                self.attached.handle_event(io, &mut self.exports, connection, event);
            }
            if let Some(forwarder) = self.exports.touch(key).forwarder() {
                for (link, output) in forwarder.outputs() {
                    self.links[link].0.send(io, |empty| std::mem::swap(output, empty));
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

    fn act(&mut self, io: &mut I, export: ExportKey, action: Action) {
        let (shard, image) = (self.shard, self.exports.get(export).image());
        match action {
            Action::Relay { token, vdisk, request } => {
                let relay = Relay::new(ReturnAddress { shard, export, token }, vdisk, request);
                self.router.post(LISTENING_SHARD, Message::RouteRelay(relay.into()));
            }
            Action::AnswerRelay(to, result) => self.answer_relay(to, result),
            Action::Save(table) => {
                let receipt = Receipt { shard, export, serial: self.exports.begin_save(export) };
                self.router.events().announce(Event::Reserved { image, table, receipt });
            }
            Action::Dial(node) => io.dial(node, Service::Path(image)),
            Action::CloseLink { connection, node, error } => {
                self.links.remove(connection);
                if let Some(error) = error {
                    let vdisk = image.vdisk;
                    self.warnings.warn(format_args!(
                        "closing the link with node {node} for vDisk {vdisk}: {error}"
                    ));
                }
            }
        }
    }

    /// Enforces deadlines, none of which needs to be more exact than a tick.
    pub fn tick(&mut self, now_ns: u64) {
        self.warnings.tick();
        self.lobby.expire(now_ns);
        self.exports.handle_timeouts(now_ns);
        self.attached.drop_stuck_hosts(&mut self.exports);
        if now_ns >= self.next_trim_ns {
            self.next_trim_ns = now_ns + TRIM_PERIOD_NS;
            BufMut::trim_spares(SPARE_BYTES);
        }
        self.exports.tick_forwarders(now_ns);
    }

    /// While this shard stood still, its hosts may have retried their writes through another node,
    /// and then written newer data. Nothing that they sent before may run, read or unread.
    #[cold]
    pub fn handle_freeze(&mut self, frozen_ns: u64) {
        let keys = self.exports.multipath_connections();
        if !keys.is_empty() {
            let seconds = frozen_ns / 1_000_000_000;
            warn!("shard {} stood still for {seconds} s, so its hosts must reconnect", self.shard);
        }
        keys.into_iter().for_each(|key| self.attached.disconnect(&mut self.exports, key));
    }

    /// Ends greetings and discovery. Each vDisk's connections end when its export is closed.
    pub fn stop(&mut self) {
        self.lobby.clear();
        self.exports.touch(DISCOVERY).front_ends_mut().each(|it| it.close_all(self.clock.now_ns()));
    }

    pub fn has_connections(&self) -> bool {
        !(self.lobby.is_empty() && self.attached.is_empty() && self.links.is_empty())
    }

    pub fn list(&mut self, vdisk: VdiskId, listings: Vec<Listing>) {
        if self.directory.list(vdisk, listings) {
            for key in Vec::from_iter(self.exports.touch(DISCOVERY).front_ends_mut().connections())
            {
                self.attached.list_vdisks(&mut self.exports, &self.directory, key);
            }
        }
    }

    /// Closes a connection that has yet to name a vDisk, and says whether there was one.
    pub fn make_room(&mut self) -> bool {
        self.lobby.make_room()
    }

    pub fn greet(&mut self, io: &mut I, protocol: Protocol, new: Socket<I::Stream>) {
        let portal = self.directory.portal(protocol, &new.ends);
        let (node, now_ns) = (self.router.topology().node(), self.clock.now_ns());
        if let Some((_, driver)) = DRIVERS.into_iter().find(|it| it.0 == protocol)
            && let Some(handshake) = driver.greet(portal, node, self.random.random(), now_ns)
        {
            self.lobby.enter(io, protocol, new, handshake);
        }
    }

    fn look_up(&mut self, io: &mut I, mut applicant: Applicant<I::Stream>) {
        let Applicant { request, socket: Socket { ends, .. }, .. } = &applicant;
        if request.is_for_discovery() {
            let pass = Pass { is_trusted: ends.is_trusted(), ..Pass::local(request.host_name()) };
            return self.attach(io, (DISCOVERY, pass), applicant);
        }
        match self.directory.seen_from(ends).find(request.host_name(), request.vdisk_name()) {
            Ok((&Listing { image, shard, .. }, pass)) => {
                // The vDisk may have changed shards since it was listed.
                let (home, anchor) = self.router.homes().lock().anchor(image.vdisk).unzip();
                applicant.anchor = anchor;
                let arrival = Arrival { image, applicant, pass };
                self.router.post(home.unwrap_or(shard), Message::Adopt(arrival.into()));
            }
            Err(refusal) => self.lobby.refuse(io, applicant, refusal),
        }
    }

    /// `export` is `None` if the vDisk has left since the host named it. If its rules have changed
    /// meanwhile, the host is told to try again, and meets the new ones.
    pub fn adopt(
        &mut self,
        io: &mut I,
        Arrival { applicant, pass, .. }: Arrival<I::Stream>,
        export: Option<(ExportKey, &Access)>,
    ) {
        let shown = applicant.request.proved_pass().unwrap_or(&pass);
        match export.filter(|(_, access)| access.honours(shown)) {
            Some((export, _)) => self.attach(io, (export, pass), applicant),
            None => self.lobby.refuse(io, applicant, Refusal::Busy),
        }
    }

    fn attach(&mut self, io: &mut I, to: (ExportKey, Pass), it: Applicant<I::Stream>) {
        let (is_discovery, seed) = (to.0 == DISCOVERY, self.random.random());
        let key = self.attached.accept(io, &mut self.exports, to, it, seed);
        if is_discovery {
            self.attached.list_vdisks(&mut self.exports, &self.directory, key);
        }
        self.attached.offer_input(io, &mut self.exports, key);
    }

    /// Holds the attached hosts to new rules.
    pub fn enforce(&mut self, export: ExportKey, access: &Access) {
        self.attached.enforce(&mut self.exports, export, access);
    }

    pub fn route_relay(&mut self, relay: Box<Relay>) {
        match self.directory.reach(relay.to, &relay.host.pass) {
            Some(it) => self.router.post(it.shard, Message::Relay(it.image, relay)),
            None => self.answer_relay(relay.from, Err(Error::Unreachable)),
        }
    }

    /// `export` is `None` if the vDisk has left since the relay was routed.
    pub fn handle_relay(&mut self, export: Option<ExportKey>, relay: Relay) {
        match export {
            Some(key) => self.exports.touch(key).handle_relay(relay.from, relay.into_request()),
            None => self.answer_relay(relay.from, Err(Error::Unreachable)),
        }
    }

    fn answer_relay(&mut self, to: ReturnAddress, result: Result<Vec<u8>, Error>) {
        self.router.post(to.shard, Message::RelayAnswer(to, result));
    }

    pub fn handle_relay_answer(&mut self, to: ReturnAddress, result: Result<Vec<u8>, Error>) {
        let data = result.map(|bytes| [Buf::copy_from(&bytes)]);
        let pieces = data.as_ref().map(|pieces| &pieces[..]).map_err(|error| *error);
        self.exports.touch(to.export).complete(to.token, pieces);
    }

    pub fn handle_dialed(
        &mut self,
        io: &mut I,
        key: ExportKey,
        node: u16,
        socket: io::Result<Socket<I::Stream>>,
    ) {
        let (export, link) =
            (self.exports.touch(key), socket.map(|it| self.links.open(io, it, key)));
        if let (true, Err(error)) = (export.note_dialed(link.is_err()), &link) {
            let vdisk = export.image().vdisk;
            self.warnings.warn(format_args!(
                "cannot reach node {node}, the owner of vDisk {vdisk}: {error}"
            ));
        }
        if let Some(forwarder) = export.forwarder() {
            forwarder.handle_dialed(node, link.ok(), self.clock.now_ns());
        }
    }

    pub fn adopt_link(&mut self, io: &mut I, key: ExportKey, node: u16, socket: Socket<I::Stream>) {
        if let Some(forwarder) = self.exports.touch(key).forwarder() {
            let link = self.links.open(io, socket, key);
            // As with a host, what a dead node sent and we have not read must not run.
            self.links[link].0.watch_hang_up(io);
            forwarder.adopt(node, link, self.clock.now_ns());
        }
    }
}
