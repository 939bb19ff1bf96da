//! The data plane. Each shard owns some vDisks outright, and has a store of its own for them.
//!
//! Shard 0 also greets new hosts. A connection moves to the shard that owns the vDisk it names.
//! A request goes from `hosts` through `volumes` and a `disk_route` to `disks`, and its answer
//! comes back the same way. [`Shard`] only hands each completion or message to the one it is for.

mod cluster_disks;
mod commands;
mod disk_route;
mod disks;
mod export_table;
mod hosts;
mod intake;
mod io;
mod link;
mod memory;
mod pacing;
mod parent_reads;
mod peer_sockets;
mod reports;
mod requests;
mod router;
mod shared_disk;
mod socket_table;
mod topology;
mod volumes;

use std::sync::Arc;

use api::Protocol;
use store::{Pool, Store};

pub use commands::{
    Command, Event, Events, Image, Obstacle, Receipt, Reply, Transfer, Vdisk, VdiskId,
};
use disk_route::DiskRoute;
use disks::{Disks, Finished};
use export_table::{ExportTable, Images};
use hosts::{HostMessage, Hosts, LISTENING_SHARD};
pub use hosts::{HostsConfig, PublicAddresses};
use intake::Backlog;
pub use intake::MAX_CONNECTIONS;
pub use io::{Completion, Endpoints, Idleness, Io, Service, Socket, SocketEvent, User};
pub use memory::connection_bytes;
use peer_sockets::{Endpoint, PeerSockets};
pub use reports::{AttachedHost, Counters, DiskActivity, Freshness, Report, VdiskActivity};
pub use router::{Message, Router};
pub use shared_disk::{Beat, Pulse, SharedDisks};
use socket_table::Kind;
pub use topology::Topology;
use volumes::{News, Pending, Retirement, Volumes};

/// The period of everything that is not urgent, and the longest that a shard sleeps.
pub const TICK_NS: u64 = 100_000_000;
/// A gap this long between two looks at the clock is less than any host waits before it fails over.
const FREEZE_NS: u64 = cluster::forwarder::SILENCE_NS;
const OUTSIDE_LOAD_PERIOD_NS: u64 = 100_000;
/// Memory disks answer at once, so a turn goes round again for them; but sockets must get a look in.
const MAX_ROUNDS_PER_TURN: usize = 4;
/// Hosts are warned when live data passes the first, and again only after it has been below the second.
const LOW_SPACE_PERCENT: u64 = 80;
const ROOMY_PERCENT: u64 = 75;

pub struct Setup<I: Io> {
    pub index: usize,
    pub router: Arc<Router<I>>,
    pub pool: Arc<Pool>,
    /// Of that pool, with no volume open.
    pub store: Store,
    pub name_prefix: String,
    pub hosts: HostsConfig,
    /// For the challenges by which hosts authenticate, so nobody must be able to guess it.
    pub seed: [u8; 32],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Hosts are left in the listeners' backlog.
    Starting,
    Serving,
    Stopping,
    /// Still answers messages.
    Stopped,
    Exiting,
}

pub struct Shard<I: Io> {
    index: usize,
    router: Arc<Router<I>>,
    pool: Arc<Pool>,
    hosts: Hosts<I>,
    exports: ExportTable,
    volumes: Volumes,
    route: Box<dyn DiskRoute<I>>,
    disks: Disks<I>,
    peers: PeerSockets<I>,
    phase: Phase,
    /// Read once for each step of a turn, not for each command.
    now_ns: u64,
    next_tick_ns: u64,
    next_outside_load_ns: u64,
    is_low_on_space: bool,
    shards_to_wake: Vec<usize>,
}

impl<I: Io> Shard<I> {
    pub fn new(setup: Setup<I>, now_ns: u64) -> Self {
        let Setup { index, router, pool, store, name_prefix, hosts, seed } = setup;
        let (topology, events) = (router.topology(), router.events());
        Self {
            index,
            pool,
            hosts: Hosts::new(index, topology.node(), hosts, events.clone(), seed),
            exports: ExportTable::new(name_prefix),
            volumes: Volumes::new(index, store),
            route: topology.disk_route(events),
            disks: Disks::new(index, topology.bids()),
            peers: PeerSockets::default(),
            router,
            phase: Phase::Starting,
            now_ns,
            next_tick_ns: 0,
            next_outside_load_ns: 0,
            is_low_on_space: false,
            shards_to_wake: Vec::new(),
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// When it last read the clock.
    pub fn now_ns(&self) -> u64 {
        self.now_ns
    }

    /// When a turn is due even if nothing completes. A time in the past means at once.
    pub fn next_deadline_ns(&self) -> u64 {
        let due_ns = self.volumes.next_deadline_ns().min(self.route.next_deadline_ns());
        if self.disks.holds_reads() { 0 } else { due_ns.min(self.next_tick_ns) }
    }

    /// What a disk request has lately taken, if any is in flight.
    pub fn expected_disk_ns(&self) -> Option<u64> {
        self.disks.expected_ns()
    }

    /// The store, and the vDisks that are open in it.
    #[cfg(feature = "simulation")]
    pub fn inspect(&self) -> (&Store, impl Iterator<Item = (VdiskId, store::VolumeKey)>) {
        self.volumes.inspect()
    }

    /// Takes a host's new connection.
    pub fn greet(&mut self, io: &mut I, protocol: Protocol, socket: Socket<I::Stream>) {
        self.hosts.greet(io, protocol, socket, self.now_ns);
    }

    /// Closes a connection that has yet to name a vDisk, and says whether there was one.
    pub fn make_room(&mut self) -> bool {
        self.hosts.make_room()
    }

    /// Call after each turn. Returns how many of the connections that wait their turn to read from.
    pub fn admit_input(&mut self, was_busy: bool, waiting_connections: usize) -> usize {
        let ((requests_made, requests_in_store), was_idle) =
            (self.volumes.request_counts(), !was_busy);
        let backlog = Backlog { was_idle, requests_made, requests_in_store, waiting_connections };
        self.hosts.end_turn(backlog, self.now_ns)
    }

    /// Does all that can be done now. Returns whether anything had completed.
    pub fn turn(&mut self, io: &mut I) -> bool {
        self.disks.begin_turn();
        let was_busy = self.take_completions(io);
        if !was_busy && self.now_ns < self.next_deadline_ns() {
            return false;
        }
        self.do_periodic_work(io);
        for round in 1..=MAX_ROUNDS_PER_TURN {
            self.run_protocols(io);
            self.run_store(io);
            if round == MAX_ROUNDS_PER_TURN || !self.take_completions(io) {
                break;
            }
        }
        self.advance_pending();
        self.run_protocols(io);
        if self.phase == Phase::Stopping
            && self.volumes.is_empty()
            && !self.hosts.has_connections()
            && !self.peers.has_paths()
        {
            self.phase = Phase::Stopped;
            self.router.note_stopped();
        }
        was_busy
    }

    fn read_clock(&mut self, io: &I) {
        let last_ns = std::mem::replace(&mut self.now_ns, io.now_ns());
        self.volumes.set_clock(self.now_ns);
        self.exports.set_clock(self.now_ns);
        if self.now_ns - last_ns >= FREEZE_NS {
            self.hosts.handle_freeze(self.now_ns - last_ns, self.now_ns);
        }
    }

    fn take_completions(&mut self, io: &mut I) -> bool {
        self.read_clock(io);
        let (now_ns, mut any) = (self.now_ns, false);
        while let Some(completion) = io.next_completion() {
            any = true;
            match completion {
                Completion::Disk { token, op, result } => {
                    if let Some(finished) = self.disks.complete(token, op, result, now_ns) {
                        self.return_to_store(io, finished);
                    }
                }
                Completion::Socket { token, event } => self.handle_socket(io, token, event),
                Completion::Woken => {
                    while let Some(message) = self.router.take(self.index) {
                        self.handle_message(io, message);
                    }
                }
            }
        }
        while let Some(read) = self.disks.release_read() {
            any = true;
            self.return_to_store(io, read);
        }
        any
    }

    fn handle_socket(&mut self, io: &mut I, token: u64, event: SocketEvent) {
        let (now_ns, Self { hosts, volumes, route, peers, .. }) = (self.now_ns, self);
        let Kind::Peer = Kind::of(token) else {
            return hosts.handle_socket(io, token, event, now_ns);
        };
        peers.handle_socket(io, token, event, |endpoint, key, event| match endpoint {
            Endpoint::Disks => route.handle_link(volumes.store(), key, event, now_ns),
            // A forwarder closes its own links, in step with its other actions.
            Endpoint::Path(export) => {
                hosts.handle_link(export, key, event, now_ns);
                Ok(())
            }
        });
    }

    fn return_to_store(&mut self, io: &I, finished: Finished) {
        self.route.handle_finished(io, self.volumes.store(), &self.disks, finished);
    }

    fn do_periodic_work(&mut self, io: &I) {
        if self.now_ns >= self.next_outside_load_ns {
            self.next_outside_load_ns = self.now_ns + OUTSIDE_LOAD_PERIOD_NS;
            let (shard, events) = (self.index, self.router.events());
            self.volumes.store().with_placer(|placer| {
                self.disks.report_outside_load(io, placer, self.now_ns);
                while let Some(transition) = placer.poll_transition() {
                    events.announce(Event::Placement { shard, transition });
                }
            });
        }
        if self.now_ns >= self.next_tick_ns {
            self.next_tick_ns = self.now_ns + TICK_NS;
            self.hosts.tick(self.now_ns);
            for request in self.disks.give_up_on_failed(self.now_ns) {
                self.return_to_store(io, request);
            }
            if let Some((vdisk, used)) =
                self.volumes.refresh_usage(|it| self.exports.is_exported(it))
            {
                self.exports.set_used_bytes(&mut self.hosts, vdisk, &used);
            }
            let threshold = if self.is_low_on_space { ROOMY_PERCENT } else { LOW_SPACE_PERCENT };
            let is_low = self.pool.live_percent() >= threshold;
            if !std::mem::replace(&mut self.is_low_on_space, is_low) && is_low {
                self.hosts.warn_of_low_space();
            }
        }
    }

    fn run_protocols(&mut self, io: &mut I) {
        self.hosts.run(io, &mut self.volumes, &mut self.peers, self.now_ns);
        while let Some((shard, message)) = self.hosts.poll_message() {
            self.router.post(shard, Message::Host(message));
        }
    }

    fn run_store(&mut self, io: &mut I) {
        self.read_clock(io);
        self.route.before_store(self.volumes.store(), self.now_ns);
        loop {
            if self.volumes.run() {
                self.take_news();
            }
            if !self.volumes.deliver_parent_reads() {
                break;
            }
        }
        // One system call tells a shard of all this round's parent reads and answers.
        while let Some((shard, message)) = self.volumes.poll_parent_message() {
            self.router.post_quietly(shard, Message::Parent(message));
            if !self.shards_to_wake.contains(&shard) {
                self.shards_to_wake.push(shard);
            }
        }
        self.shards_to_wake.drain(..).for_each(|shard| self.router.wake(shard));
        self.route.after_store(io, self.volumes.store(), &mut self.disks, self.now_ns);
        self.route.drive_links(io, &mut self.peers);
        self.take_news();
    }

    fn take_news(&mut self) {
        self.hosts.take_answers(&mut self.volumes);
        while let Some(news) = self.volumes.poll_news() {
            let Self { hosts, exports, volumes, .. } = self;
            match news {
                News::Opened(vdisk) => {
                    exports.serve(hosts, volumes, vdisk);
                    self.list(vdisk);
                    self.router.events().announce(Event::Opened { vdisk });
                }
                News::RolledBack(vdisk, reply) => {
                    self.list(vdisk);
                    reply.into_iter().for_each(|reply| reply.send(Ok(())));
                }
                // Its export has stopped taking commands for good, and its listing says to try later.
                News::RollbackLost(vdisk) => {
                    exports.close(hosts, volumes, Images::head(vdisk));
                    self.list(vdisk);
                }
                News::CloneClosed(shard) => self.router.wake(shard),
                News::Event(event) => self.router.events().announce(event),
            }
        }
    }

    /// Hands the store each retirement and rollback whose hosts' commands have been answered: the
    /// writes of a host that has left must not land after it. Only a deletion does not wait.
    fn advance_pending(&mut self) {
        let Self { hosts, exports, volumes, .. } = self;
        if self.phase == Phase::Stopping {
            exports.close_forwarding(hosts, volumes);
        }
        for (vdisk, pending) in volumes.pending() {
            let images = match pending {
                Pending::Retirement(_) => Images::All(vdisk),
                Pending::Rollback => Images::head(vdisk),
            };
            let is_release = matches!(pending, Pending::Retirement(Retirement::Release));
            let is_deletion = matches!(pending, Pending::Retirement(Retirement::Delete));
            let is_idle = match is_release {
                true => exports.release(hosts, volumes, images),
                false => exports.drain(hosts, volumes, images),
            };
            if (is_idle || is_deletion) && volumes.may_proceed(vdisk, pending) {
                match is_release {
                    true => exports.leave(hosts, volumes, vdisk),
                    false => exports.close(hosts, volumes, images),
                }
                volumes.proceed(vdisk, pending);
            }
        }
    }

    fn list(&self, vdisk: VdiskId) {
        if let Some(listings) = self.exports.listings(&self.volumes, vdisk, self.index) {
            self.router.post(LISTENING_SHARD, Message::List(vdisk, listings));
        }
    }

    /// Each reply channel has room for its one answer, and nobody minds if the asker has left.
    fn handle_message(&mut self, io: &mut I, message: Message<I>) {
        let (now_ns, Self { hosts, exports, volumes, route, disks, peers, .. }) =
            (self.now_ns, &mut *self);
        match message {
            Message::Open(vdisk, homes) => {
                let id = vdisk.record.id;
                exports.update(hosts, volumes, vdisk.record.clone());
                volumes.open(*vdisk, homes);
                self.list(id);
            }
            Message::Update(vdisk) => {
                let record = vdisk.record.clone();
                let Some(old) = volumes.replace(*vdisk) else { return };
                exports.update(hosts, volumes, record);
                volumes.apply_update(&old);
                self.list(old.record.id);
            }
            // One that failed to open has no volume, and is listed all the same.
            Message::Delete(vdisk) => {
                volumes.retire(vdisk, Retirement::Delete);
                self.handle_message(io, Message::Hide(vdisk));
            }
            Message::Show(record, paths) => {
                let vdisk = record.id;
                exports.show(&record, paths);
                exports.update(hosts, volumes, *record);
                self.list(vdisk);
            }
            Message::Hide(vdisk) => {
                exports.hide(hosts, volumes, vdisk);
                self.router.post(LISTENING_SHARD, Message::List(vdisk, Vec::new()));
            }
            Message::Release(vdisk) | Message::Abandon(vdisk) if !volumes.contains(vdisk) => {
                self.router.events().announce(Event::Closed { vdisk })
            }
            Message::Release(vdisk) => volumes.retire(vdisk, Retirement::Release),
            Message::Abandon(vdisk) => {
                volumes.retire(vdisk, Retirement::Release);
                exports.leave(hosts, volumes, vdisk);
                volumes.abandon(vdisk);
            }
            Message::RootCommitted(vdisk) => volumes.handle_root_committed(vdisk),
            Message::ReservationsSaved(receipt, result) => hosts.handle_saved(receipt, result),
            Message::Scrub(vdisk) => volumes.scrub(vdisk),
            Message::Snapshot(vdisk, reply) => volumes.snapshot(vdisk, reply),
            Message::AbandonSnapshot(vdisk, snapshot) => volumes.abandon_snapshot(vdisk, snapshot),
            Message::BlockAttach(image, reply) => {
                reply.send(exports.block_attach(hosts, volumes, image))
            }
            Message::UnblockAttach(image) => {
                exports.unblock_attach(image);
                self.list(image.vdisk);
            }
            // Hosts are looked for here, where none can attach between the look and the rollback.
            Message::RollBack(Image { vdisk, snapshot }, reply) => {
                let detached = |it| exports.check_detached(hosts, Images::head(vdisk)).map(|()| it);
                match volumes.check_steady(vdisk).and_then(detached) {
                    Ok(volume) => volumes.roll_back(volume, snapshot, Some(reply)),
                    Err(obstacle) => return reply.send(Err(obstacle)),
                }
                self.list(vdisk);
            }
            Message::Stop => self.stop(),
            Message::AcceptHosts => self.phase = self.phase.max(Phase::Serving),
            Message::Exit => self.phase = Phase::Exiting,
            Message::SetDisk(id, disk) => disks.set(io, id, disk),
            Message::Dialed(node, Service::Disks, result) => {
                let key = result.map(|socket| peers.open(io, socket, Endpoint::Disks));
                route.handle_dialed(node, key, now_ns);
            }
            Message::Dialed(node, Service::Path(image), result) => {
                if let Some(export) = exports.find(image) {
                    let key = result.map(|socket| peers.open(io, socket, Endpoint::Path(export)));
                    hosts.handle_dialed(export, node, key, now_ns);
                }
            }
            Message::Accepted(node, Service::Disks, socket) => {
                route.handle_accepted(node, peers.open(io, socket, Endpoint::Disks), now_ns)
            }
            Message::Accepted(node, Service::Path(image), socket) => {
                if let Some(export) = exports.open(hosts, volumes, image) {
                    let key = peers.open(io, socket, Endpoint::Path(export));
                    // As with a host, what a dead node sent and we have not read must not run.
                    peers.watch_hang_up(io, key);
                    hosts.adopt_link(export, node, key, now_ns);
                }
            }
            Message::Award(token, winners) => volumes.store().handle_award(token, &winners),
            Message::Transfer(image, transfer, reply) => volumes.transfer(image, transfer, reply),
            Message::Checkpoint(vdisk, reply) => _ = reply.send(volumes.checkpoint(vdisk)),
            Message::Sync(done) => _ = done.send(()),
            Message::Report(freshness, reply) => _ = reply.send(self.report(freshness)),
            Message::Dependants(disk, doubtful, reply) => {
                _ = reply.send(volumes.dependants(disk, &doubtful))
            }
            Message::DiskLatencies(disk, reply) => _ = reply.send(disks.latencies(disk)),
            Message::VdiskLatencies(vdisk, reply) => _ = reply.send(volumes.latencies(vdisk)),
            Message::List(vdisk, listings) => hosts.list(vdisk, listings),
            Message::Host(HostMessage::Adopt(arrival)) => {
                let export = exports.open(hosts, volumes, arrival.image);
                let export = export.zip(exports.access(arrival.image));
                hosts.adopt(io, *arrival, export, now_ns);
            }
            Message::Host(HostMessage::RouteRelay(relay)) => hosts.route_relay(relay),
            Message::Host(HostMessage::Relay(image, relay)) => {
                let export = exports.open(hosts, volumes, image);
                hosts.handle_relay(export, *relay);
            }
            Message::Host(HostMessage::RelayAnswer(to, result)) => {
                hosts.handle_relay_answer(to, result)
            }
            Message::Parent(message) => volumes.handle_parent_message(message),
        }
    }

    fn stop(&mut self) {
        if self.phase < Phase::Stopping {
            self.phase = Phase::Stopping;
            self.hosts.stop(self.now_ns);
            self.exports.stop();
            self.volumes.stop();
        }
    }

    fn report(&mut self, freshness: Freshness) -> Report {
        let store = self.volumes.store();
        let disks = store.with_placer(|placer| self.disks.report(&self.pool, placer, self.now_ns));
        let mut vdisks = self.volumes.report(freshness);
        for VdiskActivity { vdisk, hosts, .. } in &mut vdisks {
            hosts.extend(self.exports.attached_hosts(&self.hosts, Images::All(*vdisk)));
        }
        Report { disks, vdisks, paths: self.hosts.paths() }
    }
}
