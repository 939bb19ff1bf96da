//! The data plane. Each shard owns some vDisks outright, and has a store of its own for them.
//!
//! Shard 0 also greets new hosts. A connection moves to the shard that owns the vDisk it names.
//! A request goes from `hosts` through `volumes` to `disks`, in a cluster by way of `cluster_disks`,
//! and its answer comes back the same way. [`Shard`] only hands each completion or message to the
//! one it is for.

mod clock;
mod cluster_disks;
mod commands;
mod disks;
mod export_table;
mod home_table;
mod homes;
mod hosts;
mod intake;
mod io;
mod link;
mod pacing;
mod parent_reads;
mod reports;
mod router;
mod shared_disk;
mod socket_table;
mod topology;
mod volumes;

use std::sync::Arc;

use api::Protocol;
use cluster::{Finished, LocalRequest};
use store::time::NEVER;
use store::{DiskRequest, Pool, Store};

use clock::Clock;
use cluster_disks::ClusterDisks;
use commands::Reply;
pub use commands::{Command, Event, Image, Obstacle, Receipt, Transfer, Vdisk, VdiskId};
use disks::Disks;
use export_table::{ExportTable, Images};
pub use home_table::HomeTable;
use hosts::{Hosts, LISTENING_SHARD};
pub use hosts::{HostsConfig, PublicAddresses, connection_bytes};
use intake::Backlog;
pub use intake::MAX_CONNECTIONS;
pub use io::{Completion, Endpoints, Idleness, Io, Service, Socket, SocketEvent, User};
use parent_reads::ParentReads;
pub use reports::{Counters, DiskActivity, Freshness, Report, VdiskActivity};
pub use router::{Message, Router};
pub use shared_disk::{Beat, Pulse, SharedDisks};
use socket_table::Kind;
pub use topology::Topology;
pub use volumes::MAX_HOLD_NS;
use volumes::{News, Retirement, Volumes};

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

#[derive(getset::CopyGetters)]
pub struct Shard<I: Io> {
    index: usize,
    router: Arc<Router<I>>,
    pool: Arc<Pool>,
    hosts: Hosts<I>,
    table: ExportTable,
    volumes: Volumes,
    parents: ParentReads<I>,
    /// `None` if every disk is this node's.
    cluster: Option<ClusterDisks<I>>,
    disks: Disks<I>,
    #[getset(get_copy = "pub")]
    phase: Phase,
    clock: Clock,
    next_tick_ns: u64,
    next_outside_load_ns: u64,
    is_low_on_space: bool,
}

impl<I: Io> Shard<I> {
    pub fn new(setup: Setup<I>, now_ns: u64) -> Self {
        let Setup { index, router, pool, store, name_prefix, hosts, seed } = setup;
        let (node, clock) = (router.topology().local_node(), Clock::default());
        clock.advance_to(now_ns);
        Self {
            index,
            hosts: Hosts::new(index, router.clone(), hosts, seed, clock.clone()),
            table: ExportTable::new(name_prefix),
            volumes: Volumes::new(store, clock.clone()),
            parents: ParentReads::new(index, router.clone(), pool.clone(), clock.clone()),
            disks: Disks::new(index, node.is_some(), clock.clone()),
            cluster: node.map(|it| ClusterDisks::new(it, router.events().clone(), clock.clone())),
            router,
            pool,
            phase: Phase::Starting,
            clock,
            next_tick_ns: 0,
            next_outside_load_ns: 0,
            is_low_on_space: false,
        }
    }

    /// When it last read the clock.
    pub fn now_ns(&self) -> u64 {
        self.clock.now_ns()
    }

    /// When a turn is due even if nothing completes. A time in the past means at once.
    pub fn next_deadline_ns(&self) -> u64 {
        let cluster_ns = self.cluster.as_ref().map_or(NEVER, ClusterDisks::next_deadline_ns);
        let due_ns = self.volumes.next_deadline_ns().min(cluster_ns);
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
        self.hosts.greet(io, protocol, socket);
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
        self.hosts.intake().end_turn(backlog, self.clock.now_ns())
    }

    /// Does all that can be done now. Returns whether anything had completed.
    pub fn turn(&mut self, io: &mut I) -> bool {
        self.disks.begin_turn();
        let was_busy = self.take_completions(io);
        if !was_busy && self.now_ns() < self.next_deadline_ns() {
            return false;
        }
        self.do_periodic_work(io);
        for round in 1..=MAX_ROUNDS_PER_TURN {
            self.hosts.run(io, &mut self.volumes);
            self.run_store(io);
            if round == MAX_ROUNDS_PER_TURN || !self.take_completions(io) {
                break;
            }
        }
        self.table.advance_pending(self.hosts.exports_mut(), &mut self.volumes);
        self.hosts.run(io, &mut self.volumes);
        if self.phase == Phase::Stopping && self.volumes.is_empty() && !self.hosts.has_connections()
        {
            self.phase = Phase::Stopped;
            self.router.note_stopped();
        }
        was_busy
    }

    fn read_clock(&mut self, io: &I) {
        if let frozen_ns @ FREEZE_NS.. = self.clock.advance_to(io.now_ns()) {
            self.hosts.handle_freeze(frozen_ns);
        }
    }

    fn take_completions(&mut self, io: &mut I) -> bool {
        self.read_clock(io);
        let mut any = false;
        while let Some(completion) = io.next_completion() {
            any = true;
            match completion {
                Completion::Disk { token, op, result } => {
                    if let Some(finished) = self.disks.complete(token, op, result) {
                        self.return_to_store(io, finished);
                    }
                }
                Completion::Socket { token, event } => match (Kind::of(token), &mut self.cluster) {
                    (Kind::Disks, Some(it)) => {
                        it.handle_socket(io, self.volumes.store_mut(), token, event)
                    }
                    _ => self.hosts.handle_socket(io, token, event),
                },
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

    fn return_to_store(&mut self, io: &I, it: Finished) {
        let store = self.volumes.store_mut();
        match &mut self.cluster {
            Some(cluster) => cluster.handle_finished(io, store, &self.disks, it),
            None => store.handle_disk_completion(it.token, it.op, it.result, it.at_ns),
        }
    }

    fn do_periodic_work(&mut self, io: &I) {
        let now_ns = self.now_ns();
        if now_ns >= self.next_outside_load_ns {
            self.next_outside_load_ns = now_ns + OUTSIDE_LOAD_PERIOD_NS;
            let (shard, events) = (self.index, self.router.events());
            self.volumes.store_mut().with_placer(|placer| {
                self.disks.report_outside_load(io, placer, now_ns);
                while let Some(transition) = placer.poll_transition() {
                    events.announce(Event::Placement { shard, transition });
                }
            });
        }
        if now_ns >= self.next_tick_ns {
            self.next_tick_ns = now_ns + TICK_NS;
            self.hosts.tick(now_ns);
            self.parents.tick(&mut self.volumes);
            for request in self.disks.give_up_on_failed(now_ns) {
                self.return_to_store(io, request);
            }
            if let Some((vdisk, used)) = self.volumes.refresh_usage(|it| self.table.is_exported(it))
            {
                self.table.set_used_bytes(self.hosts.exports_mut(), vdisk, &used);
            }
            let threshold = if self.is_low_on_space { ROOMY_PERCENT } else { LOW_SPACE_PERCENT };
            let is_low = self.pool.live_percent() >= threshold;
            if !std::mem::replace(&mut self.is_low_on_space, is_low) && is_low {
                self.hosts.exports_mut().warn_of_low_space();
            }
        }
    }

    fn run_store(&mut self, io: &mut I) {
        self.read_clock(io);
        if let Some(cluster) = &mut self.cluster {
            cluster.before_store(self.volumes.store_mut());
            self.parents.receive(&mut self.volumes, cluster.peers_mut());
        }
        loop {
            self.volumes.run();
            if self.parents.collect(&mut self.volumes) {
                self.take_news();
            }
            if !self.parents.deliver(&mut self.volumes) {
                break;
            }
        }
        self.parents.wake_other_shards();
        match &mut self.cluster {
            Some(cluster) => {
                self.parents.transmit(cluster.peers_mut());
                cluster.after_store(io, self.volumes.store_mut(), &mut self.disks)
            }
            None => self.submit_own_requests(io),
        }
        self.take_news();
    }

    fn submit_own_requests(&mut self, io: &mut I) {
        while let Some(request) = self.volumes.store_mut().poll_disk_request() {
            let DiskRequest { disk, token, op, traffic, .. } = request;
            let request = LocalRequest { disk, token, op, traffic, is_foreign: false };
            if let Err(failed) = self.disks.submit(io, request) {
                self.return_to_store(io, failed);
            }
        }
    }

    fn take_news(&mut self) {
        self.hosts.take_answers(&mut self.volumes);
        while let Some(news) = self.volumes.poll_news() {
            let (exports, volumes) = (self.hosts.exports_mut(), &mut self.volumes);
            match news {
                News::Opened(vdisk) => {
                    self.table.serve(exports, volumes, vdisk);
                    self.list(vdisk);
                    self.router.events().announce(Event::Opened { vdisk });
                }
                News::RolledBack(vdisk, reply) => {
                    self.list(vdisk);
                    reply.into_iter().for_each(|reply| reply.send(Ok(())));
                }
                // Its export has stopped taking commands for good, and its listing says to try later.
                News::RollbackLost(vdisk) => {
                    self.table.close(exports, volumes, Images::head(vdisk));
                    self.list(vdisk);
                }
                News::CloneClosed(shard) => self.router.wake(shard),
                News::Event(event) => self.router.events().announce(event),
            }
        }
    }

    fn list(&self, vdisk: VdiskId) {
        if let Some(listings) = self.table.listings(&self.volumes, vdisk, self.index) {
            self.router.post(LISTENING_SHARD, Message::List { vdisk, listings, shard: self.index });
        }
    }

    /// Each reply channel has room for its one answer, and nobody minds if the asker has left.
    fn handle_message(&mut self, io: &mut I, message: Message<I>) {
        let Self { hosts, table, volumes, parents, cluster, disks, router, .. } = self;
        match message {
            Message::Command(command) => self.obey(command),
            Message::Open(vdisk, homes) => {
                let id = vdisk.record.id;
                if router.topology().is_single() {
                    table.show(&vdisk.record, None);
                }
                table.update(hosts, volumes, vdisk.record.clone());
                volumes.open(*vdisk, homes);
                self.list(id);
            }
            Message::Salvage(vdisk, homes, token) => {
                volumes.salvage(*vdisk, homes, Reply::new(token, router.events().clone()))
            }
            Message::Vacate(vdisk) => table.hide(hosts.exports_mut(), volumes, vdisk),
            Message::AcceptHosts => self.phase = self.phase.max(Phase::Serving),
            Message::Exit => self.phase = Phase::Exiting,
            Message::SetDisk(id, disk) => disks.set(io, id, disk),
            Message::Dialed(node, Service::Disks, result) => {
                cluster.as_mut().expect("only a cluster dials").handle_dialed(io, node, result)
            }
            Message::Dialed(node, Service::Path(image), result) => {
                if let Some(export) = table.find(image) {
                    hosts.handle_dialed(io, export, node, result);
                }
            }
            Message::Accepted(node, Service::Disks, socket) => {
                if let Some(cluster) = cluster {
                    cluster.handle_accepted(io, node, socket);
                }
            }
            Message::Accepted(node, Service::Path(image), socket) => {
                if let Some(export) = table.open(hosts.exports_mut(), volumes, image) {
                    hosts.adopt_link(io, export, node, socket);
                }
            }
            Message::Award(token, winners) => volumes.store_mut().handle_award(token, &winners),
            Message::Transfer(image, transfer, reply) => volumes.transfer(image, transfer, reply),
            Message::Checkpoint(vdisk, reply) => _ = reply.send(volumes.checkpoint(vdisk)),
            Message::Sync(done) => _ = done.send(()),
            Message::Report(freshness, reply) => _ = reply.send(self.report(freshness)),
            Message::Activity(vdisk, reply) => {
                let activity = self.activity(vdisk, Freshness::Exact);
                _ = reply.send(activity.map(|it| (self.index, it)))
            }
            Message::Dependants(disk, doubtful, reply) => {
                _ = reply.send(volumes.dependants(disk, &doubtful))
            }
            Message::DiskLatencies(disk, reply) => _ = reply.send(disks.latencies(disk)),
            Message::VdiskLatencies(vdisk, reply) => _ = reply.send(volumes.latencies(vdisk)),
            // A shard that the vDisk has left may be late with its last word.
            Message::List { vdisk, listings, shard } => {
                if router.homes().shard_of(vdisk).map_or(listings.is_empty(), |it| it == shard) {
                    hosts.list(vdisk, listings)
                }
            }
            Message::Adopt(arrival) => {
                let export = table.open(hosts.exports_mut(), volumes, arrival.image);
                let export = export.zip(table.access(arrival.image));
                hosts.adopt(io, *arrival, export);
            }
            Message::RouteRelay(relay) => hosts.route_relay(relay),
            Message::Relay(image, relay) => {
                let export = table.open(hosts.exports_mut(), volumes, image);
                hosts.handle_relay(export, *relay);
            }
            Message::RelayAnswer(to, result) => hosts.handle_relay_answer(to, result),
            Message::ParentRead(of, read, asker) => parents.handle(volumes, of, read, asker),
            Message::ParentAnswer(asker, it) => parents.answer(volumes, asker, it.into()),
        }
    }

    fn obey(&mut self, command: Command) {
        let Self { hosts, table, volumes, router, .. } = self;
        let reply = |token| Reply::new(token, router.events().clone());
        match command {
            Command::Open(_)
            | Command::Salvage { .. }
            | Command::Resettle(_)
            | Command::Forget(_) => {
                unreachable!("the router takes these")
            }
            Command::Update(vdisk) => {
                let record = vdisk.record.clone();
                let Some(old) = volumes.replace(*vdisk) else { return };
                table.update(hosts, volumes, record);
                volumes.apply_update(&old);
                self.list(old.record.id);
            }
            // One that failed to open has no volume, and is listed all the same.
            Command::Delete(vdisk) => {
                volumes.retire(vdisk, Retirement::Delete);
                self.obey(Command::Hide(vdisk));
            }
            Command::Show(record, paths) => {
                let vdisk = record.id;
                table.show(&record, Some(paths));
                table.update(hosts, volumes, *record);
                self.list(vdisk);
            }
            Command::Hide(vdisk) => {
                table.hide(hosts.exports_mut(), volumes, vdisk);
                let (listings, shard) = (Vec::new(), self.index);
                router.post(LISTENING_SHARD, Message::List { vdisk, listings, shard });
            }
            Command::Release(vdisk) | Command::Abandon(vdisk) if volumes.key(vdisk).is_none() => {
                router.events().announce(Event::Closed { vdisk })
            }
            Command::Release(vdisk) => volumes.retire(vdisk, Retirement::Release),
            Command::Abandon(vdisk) => {
                volumes.retire(vdisk, Retirement::Release);
                table.leave(hosts.exports_mut(), volumes, vdisk);
                volumes.abandon(vdisk);
            }
            Command::RootCommitted(vdisk) => volumes.handle_root_committed(vdisk),
            Command::JournalCommitted(id) => volumes.store_mut().handle_journal_committed(id),
            Command::DeleteJournal(id) => volumes.store_mut().delete_journal(id),
            Command::ReservationsSaved(to, result) => hosts.exports_mut().handle_saved(to, result),
            Command::EndSalvage { vdisk, token } => volumes.end_salvage(vdisk, reply(token)),
            Command::Scrub(vdisk) => volumes.scrub(vdisk),
            Command::Snapshot { vdisk, token } => volumes.snapshot(vdisk, reply(token)),
            Command::Flatten { vdisk, token } => volumes.flatten(vdisk, reply(token)),
            Command::AbandonSnapshot(vdisk, snapshot) => volumes.abandon_snapshot(vdisk, snapshot),
            Command::HoldAnswers { vdisk, hold } => volumes.hold_answers(vdisk, hold),
            Command::ReleaseAnswers { hold, token, .. } => {
                reply(token).send(volumes.release_answers(hold))
            }
            Command::BlockAttach { image, token } => {
                reply(token).send(table.block_attach(hosts.exports_mut(), volumes, image))
            }
            Command::UnblockAttach(image) => {
                table.unblock_attach(image);
                self.list(image.vdisk);
            }
            // Hosts are looked for here, where none can attach between the look and the rollback.
            Command::RollBack { to: Image { vdisk, snapshot }, token } => {
                let detached = table.check_detached(hosts.exports_mut(), Images::head(vdisk));
                match volumes.check_steady(vdisk).and_then(|it| detached.map(|()| it)) {
                    Ok(volume) => volumes.roll_back(volume, snapshot, Some(reply(token))),
                    Err(obstacle) => return reply(token).send(Err(obstacle)),
                }
                self.list(vdisk);
            }
            Command::Stop if self.phase >= Phase::Stopping => {}
            Command::Stop => {
                self.phase = Phase::Stopping;
                hosts.stop();
                table.stop();
                volumes.stop();
            }
        }
    }

    fn activity(&mut self, vdisk: VdiskId, freshness: Freshness) -> Option<VdiskActivity> {
        let hosts = self.table.attached_hosts(self.hosts.exports_mut(), Images::All(vdisk));
        Some(VdiskActivity { hosts: hosts.collect(), ..self.volumes.report(vdisk, freshness)? })
    }

    fn report(&mut self, freshness: Freshness) -> Report {
        let (now_ns, store) = (self.now_ns(), self.volumes.store_mut());
        let disks = store.with_placer(|placer| self.disks.report(&self.pool, placer, now_ns));
        let open = Vec::from_iter(self.volumes.open_vdisks());
        let vdisks = open.into_iter().filter_map(|it| self.activity(it, freshness)).collect();
        Report { disks, vdisks, paths: self.hosts.exports_mut().paths() }
    }
}
