//! The daemon's part on one shard: a store, its peers, and their sockets.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use block::{BlockOp, DiskError, SendQueue};
use placement_core::{DiskId, OutsideLoad};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};
use store::catalog::Source;
use store::simulation::tuned_store;
use store::time::MILLISECOND;
use store::{Event as StoreEvent, Root, Store, Tender, VolumeKey, VolumeSpec};

use super::control::Input as Report;
use super::network::Socket;
use super::world::{Event, Seat, World};
use super::{MICROSECOND, NEVER};
use crate::records::NodeNumber;
use crate::{LocalRequest, Node, Peers};

const TURN_NS: u64 = 2 * MICROSECOND;
/// Timers fire ever later while they bring nothing about, up to this, so that waiting is cheap.
const MAX_SLACK_NS: u64 = 100 * MILLISECOND;
/// A shard that takes more turns in a row with nothing to show for them is spinning.
const MAX_BARREN_TURNS: u32 = 2_000;

pub(super) enum Input {
    Accepted {
        connection: u64,
        node: NodeNumber,
        from: Seat,
    },
    /// With the connection and its far end, unless the dial failed.
    Dialled(NodeNumber, Option<(u64, Seat)>),
    Bytes(u64, Vec<u8>),
    HungUp(u64),
    DiskDone(LocalRequest, Result<(), DiskError>),
    Open(Box<VolumeSpec>, Root, Option<Source>),
    Award(u64, Vec<DiskId>),
    Command(u64, Command),
}

#[derive(Debug)]
pub(super) enum Command {
    Submit(u64, BlockOp),
    RootCommitted,
    Snapshot,
    Release,
    Abandon,
    Delete,
}

pub(super) struct Volume {
    pub key: VolumeKey,
    pub is_open: bool,
    source: Option<Source>,
    /// When the snapshot under way was begun, by the hosts' count.
    snapshot_start: u64,
}

pub(super) struct Shard {
    seat: Seat,
    pub store: Store,
    peers: Peers,
    pub volumes: BTreeMap<u64, Volume>,
    pub sockets: Vec<Socket>,
    pub inbox: VecDeque<Input>,
    pub paused_until_ns: u64,
    wake_at_ns: u64,
    slack_ns: u64,
    barren_turns: u32,
}

impl Shard {
    pub fn new(world: &mut World, seat: Seat, node: &Arc<Node>) -> Self {
        let (config, tuning) = (world.settings.config.clone(), world.settings.tuning);
        let seed = world.random.next_u64();
        Self {
            seat,
            store: tuned_store(node.pool.clone(), config, tuning, seed, world.now_ns),
            peers: Peers::new(node.clone()),
            volumes: BTreeMap::new(),
            sockets: Vec::new(),
            inbox: VecDeque::new(),
            paused_until_ns: 0,
            wake_at_ns: 0,
            slack_ns: 0,
            barren_turns: 0,
        }
    }

    pub fn due_ns(&self) -> u64 {
        self.paused_until_ns.max(if self.inbox.is_empty() { self.wake_at_ns } else { 0 })
    }

    pub fn turn(&mut self, world: &mut World) {
        let (now_ns, had_input) = (world.now_ns, !self.inbox.is_empty());
        while let Some(input) = self.inbox.pop_front() {
            self.handle(world, input);
        }
        self.peers.before_store(&mut self.store, now_ns);
        self.store.run(now_ns);
        self.peers.after_store(&mut self.store, now_ns);

        self.store.drain_completions(|_, tag, result| {
            self.slack_ns = 0;
            world.hosts.answer(tag, result, now_ns);
        });
        while let Some(event) = self.store.poll_event() {
            self.report(world, event);
        }
        self.carry_parent_reads();
        self.carry_out_requests(world);

        let deadline_ns = self.store.next_deadline_ns().min(self.peers.next_deadline_ns());
        let is_due = deadline_ns <= now_ns;
        self.barren_turns = if is_due { self.barren_turns + 1 } else { 0 };
        assert!(self.barren_turns < MAX_BARREN_TURNS, "{:?} spins", self.seat);
        if !is_due && !had_input {
            self.slack_ns = (self.slack_ns * 2).clamp(MILLISECOND / 4, MAX_SLACK_NS);
        }
        self.wake_at_ns = if is_due {
            now_ns + TURN_NS
        } else {
            deadline_ns.next_multiple_of(self.slack_ns.max(1))
        };
    }

    fn handle(&mut self, world: &mut World, input: Input) {
        let (Self { store, peers, sockets, seat, .. }, now_ns) = (&mut *self, world.now_ns);
        match input {
            Input::Accepted { connection, node, from } => {
                sockets.push(Socket::new(connection, peers.handle_accepted(node, now_ns), from));
            }
            Input::Dialled(node, Some((connection, to))) => {
                sockets.push(Socket::new(connection, peers.handle_connected(node, now_ns), to));
            }
            Input::Dialled(node, None) => peers.handle_dial_failed(node, now_ns),
            Input::Bytes(connection, bytes) => {
                if let Some(socket) = sockets.iter().find(|it| it.connection == connection) {
                    let taken = peers.handle_input(store, socket.link, &bytes, now_ns);
                    taken.expect("nodes understand each other");
                }
            }
            Input::HungUp(connection) => {
                for socket in sockets.extract_if(.., |it| it.connection == connection) {
                    peers.handle_closed(store, socket.link, now_ns);
                    world.hang_up(seat.0.machine, socket);
                }
            }
            Input::DiskDone(LocalRequest { token, op, .. }, result) => {
                let load = |_| OutsideLoad::default();
                peers.handle_local_completion(store, (token, op), result, load, now_ns);
            }
            Input::Open(spec, root, source) => {
                let (id, key) = (spec.id, store.open_volume(*spec, root));
                let volume = Volume { key, is_open: false, source, snapshot_start: NEVER };
                assert!(self.volumes.insert(id, volume).is_none(), "vDisk {id} is opened twice");
            }
            Input::Award(token, winners) => store.handle_award(token, &winners),
            Input::Command(vdisk, command) => self.obey(world, vdisk, command),
        }
    }

    fn obey(&mut self, world: &mut World, vdisk: u64, command: Command) {
        self.slack_ns = 0;
        let Some(volume) = self.volumes.get_mut(&vdisk) else {
            return match command {
                Command::Submit(tag, _) => world.hosts.turn_away(tag, world.now_ns),
                Command::Release | Command::Abandon => self.tell(world, Report::Closed(vdisk)),
                _ => {}
            };
        };
        match command {
            Command::Submit(tag, op) => self.store.submit(volume.key, tag, op),
            Command::RootCommitted => self.store.handle_root_committed(volume.key),
            Command::Snapshot if volume.snapshot_start == NEVER => {
                if self.store.snapshot(volume.key).is_ok() {
                    volume.snapshot_start = world.hosts.tick();
                }
            }
            Command::Snapshot => {}
            Command::Release => self.store.close_volume(volume.key),
            Command::Abandon => self.store.abandon_volume(volume.key),
            Command::Delete => self.store.delete_volume(volume.key),
        }
    }

    /// A family is all on one shard.
    fn carry_parent_reads(&mut self) {
        while let Some((clone, parent_read)) = self.store.poll_parent_read() {
            let source = self.volumes.values().find(|it| it.key == clone).and_then(|it| it.source);
            match source.and_then(|it| Some((self.volumes.get(&it.vdisk)?.key, it.snapshot))) {
                Some((key, snapshot)) => {
                    self.store.handle_parent_read(key, snapshot, parent_read, 0)
                }
                None => self.store.handle_parent_read_answer(parent_read.refuse()),
            }
        }
        while let Some((_, answer)) = self.store.poll_parent_read_answer() {
            self.store.handle_parent_read_answer(answer);
        }
    }

    fn tell(&self, world: &mut World, report: Report) {
        world.schedule(0, Event::ToControl(self.seat.0, report));
    }

    fn report(&mut self, world: &mut World, event: StoreEvent) {
        use StoreEvent::{Closed, CommitRoot, Deleted, OpenFailed, Opened, Snapshotted};
        let (Opened { volume: key }
        | OpenFailed { volume: key, .. }
        | CommitRoot { volume: key, .. }
        | Snapshotted { volume: key, .. }
        | Closed { volume: key }
        | Deleted { volume: key }) = event
        else {
            unreachable!("nothing asks for {event:?}")
        };
        note!(world.now_ns, "machine {}: {:.120}", self.seat.0.machine, format!("{event:?}"));
        let Some((&vdisk, volume)) = self.volumes.iter_mut().find(|it| it.1.key == key) else {
            return;
        };
        let report = match event {
            Opened { .. } => {
                volume.is_open = true;
                return world.hosts.newly_opened.push((vdisk, self.seat));
            }
            CommitRoot { root, .. } => Report::Root(vdisk, root),
            Snapshotted { snapshot, .. } => {
                let start = std::mem::replace(&mut volume.snapshot_start, NEVER);
                Report::Snapshotted(vdisk, snapshot, start..world.hosts.tick())
            }
            OpenFailed { .. } => Report::OpenFailed(vdisk),
            _ => Report::Closed(vdisk),
        };
        if matches!(report, Report::OpenFailed(_) | Report::Closed(_)) {
            self.volumes.remove(&vdisk);
        }
        self.tell(world, report);
    }

    fn carry_out_requests(&mut self, world: &mut World) {
        let machine = self.seat.0.machine;
        while let Some(request) = self.peers.poll_local_request() {
            world.start_disk_request(self.seat, request);
        }
        while let Some(Tender { token, replicas, disks, .. }) = self.store.poll_tender() {
            // An auction may end with any of the disks, or with none.
            let count = if world.random.random_ratio(1, 5) { 0 } else { replicas };
            let winners = disks.sample(&mut world.random, count).map(|(disk, _)| *disk).collect();
            let at_ns = world.now_ns + world.delay_ns(2 * world.settings.link_ns);
            world.schedule(at_ns, Event::ToShard(self.seat, Input::Award(token, winners)));
        }
        while let Some((vdisk, epoch)) = self.peers.poll_fenced() {
            self.tell(world, Report::Fenced(vdisk, epoch));
        }
        while let Some(link) = self.peers.poll_closed() {
            note!(world.now_ns, "machine {machine} gives up {link:?}");
            let closed = self.sockets.extract_if(.., |socket| socket.link == link);
            closed.for_each(|socket| world.hang_up(machine, socket));
        }
        while let Some(node) = self.peers.poll_dial() {
            world.schedule(world.now_ns + world.settings.link_ns, Event::Dial(self.seat, node));
        }
        for socket in &mut self.sockets {
            let mut output = SendQueue::default();
            self.peers.take_output(socket.link, &mut output);
            if !output.is_empty() {
                world.send(machine, socket, output.slices().collect::<Vec<_>>().concat());
            }
        }
    }
}
