//! The machines in their world, and the loop that runs them.

use std::collections::BTreeMap;
use std::io;

use block::BLOCK_BYTES;
use catalog::VDisk;
use cluster::Records;
use cluster::records::NodeNumber;
use node::shard::{Image, Message, Service};
use store::VolumeReport;
use store::simulation::{print_disks, print_vdisks};
use store::time::{MILLISECOND, NEVER, SECOND};

use crate::drives::Drive;
use crate::hosts::Kind;
use crate::initiator::Initiators;
use crate::machine::{Machine, Process};
use crate::operator::{Order, obey};
use crate::shard::Shard;
use crate::world::{Event, Run, Seat, World};

const HANDSHAKE_TIMEOUT_NS: u64 = 2 * SECOND;
/// How long anything may take once there are no more faults.
const TIMEOUT_NS: u64 = 90 * SECOND;

pub struct Cluster {
    pub world: World,
    pub machines: Vec<Machine>,
    pub initiators: Initiators,
}

impl Cluster {
    pub fn new(world: World) -> Self {
        Self { world, machines: Vec::new(), initiators: Initiators::default() }
    }

    /// It has yet to be started.
    pub fn add_machine(&mut self, rack: usize, shards: usize, disks: usize, latency_ns: u64) {
        let bytes =
            (self.world.settings.slots * self.world.settings.group_blocks * BLOCK_BYTES) as u64;
        let (index, first) = (self.machines.len(), self.world.drives.len());
        self.world.drives.extend((0..disks).map(|_| Drive::new(bytes, latency_ns)));
        let drives = first..first + disks;
        self.machines.push(Machine { index, rack, shards, drives, ..Machine::default() });
    }

    pub fn restart(&mut self, machine: usize, power_is_cut: bool, at_ns: u64) {
        if self.machines[machine].process.is_some() {
            self.machines[machine].crash(&mut self.world, power_is_cut);
            self.world.schedule(at_ns, Event::Start { machine });
        }
    }

    pub fn is_one_machine(&self) -> bool {
        self.machines[0].is_alone
    }

    /// As etcd has them, or the disks of a machine that has no etcd.
    pub fn vdisks(&self) -> BTreeMap<u64, VDisk> {
        let records = match self.is_one_machine() {
            true => self.machines[0].contents(&self.world).map(|it| it.vdisks).unwrap_or_default(),
            false => self.world.etcd.view().vdisks.values().map(|it| it.vdisk.clone()).collect(),
        };
        records.into_iter().map(|vdisk| (vdisk.id, vdisk)).collect()
    }

    pub fn new_name(&mut self) -> String {
        format!("v{}", self.world.new_id())
    }

    /// Returns its name.
    pub fn create(&mut self, machine: usize, replicas: usize) -> String {
        let name = self.new_name();
        self.tell(machine, Order::Create { name: name.clone(), replicas });
        name
    }

    pub fn delete(&mut self, machine: usize, vdisk: u64) {
        self.tell(machine, Order::Delete(Image { vdisk, snapshot: None }));
    }

    pub fn hand_over(&mut self, (vdisk, (run, _)): (u64, Seat), to: usize) {
        let (vdisk, to) = (self.world.hosts.records[&vdisk].name.clone(), self.machines[to].name());
        self.tell(run.machine, Order::Move { vdisk, to });
    }

    pub fn all_serve(&self) -> bool {
        self.processes().filter(|process| process.is_serving()).count() == self.machines.len()
    }

    pub fn processes(&self) -> impl Iterator<Item = &Process> {
        self.machines.iter().filter_map(|machine| machine.process.as_ref())
    }

    fn process(&mut self, run: Run) -> Option<&mut Process> {
        self.machines[run.machine].process.as_mut().filter(|process| process.run == run)
    }

    pub fn tell(&mut self, machine: usize, order: Order) {
        note!(self.world.now_ns, "machine {machine} is told {order:?}");
        if let Some(process) = &mut self.machines[machine].process {
            process.control.spawn(|handle| obey(handle, order));
        }
    }

    pub fn shard(&self, (run, index): Seat) -> &Shard {
        &self.machines[run.machine].process.as_ref().expect("it runs").shards[index]
    }

    /// Each vDisk with every shard that has it open, whether or not its node still owns it.
    pub fn paths(&self) -> Vec<(u64, Seat)> {
        let mut paths = Vec::new();
        for process in self.processes() {
            for (index, shard) in process.shards.iter().enumerate() {
                paths.extend(shard.open_vdisks().map(|vdisk| (vdisk, (process.run, index))));
            }
        }
        paths
    }

    /// There must be just one.
    pub fn path(&self) -> (u64, Seat) {
        let [path] = self.paths()[..] else { panic!("the paths are {:?}", self.paths()) };
        path
    }

    pub fn path_to(&self, name: &str) -> Option<(u64, Seat)> {
        self.paths().into_iter().find(|(vdisk, _)| self.world.hosts.records[vdisk].name == name)
    }

    pub fn report(&self, (vdisk, seat): (u64, Seat)) -> VolumeReport {
        let shard = self.shard(seat);
        shard.store().volume_report(shard.volume(vdisk))
    }

    pub fn submit(&mut self, (vdisk, seat): (u64, Seat), kind: Kind, blocks: std::ops::Range<u64>) {
        let (tag, op) = self.world.hosts.begin(vdisk, kind, blocks, self.world.now_ns);
        note!(self.world.now_ns, "request {tag} goes to machine {}", seat.0.machine);
        let (image, (reply, answer)) =
            (Image { vdisk, snapshot: None }, crossbeam_channel::bounded(1));
        if let Some(process) = self.process(seat.0) {
            process.router().post(seat.1, Message::Transfer(image, op, reply));
            process.shards[seat.1].answers.insert(tag, answer);
        }
    }

    /// Lets whatever is next happen, unless that is after `end_ns`.
    pub fn step(&mut self, end_ns: u64) {
        let turn_ns = self.processes().map(Process::due_ns).min();
        let world = &mut self.world;
        let event_ns = world.agenda.first_key_value().map(|(&(at_ns, _), _)| at_ns);
        let expiry_ns = world.next_expiry_ns().unwrap_or(NEVER);
        let next_ns = turn_ns.into_iter().chain(event_ns).fold(end_ns.min(expiry_ns), u64::min);
        world.now_ns = world.now_ns.max(next_ns);
        let now_ns = world.now_ns;
        if expiry_ns <= now_ns {
            world.expire_leases();
        }
        while let Some(entry) = self.world.agenda.first_entry().filter(|it| it.key().0 <= now_ns) {
            let event = entry.remove();
            self.handle(event);
        }
        for process in self.machines.iter_mut().filter_map(|machine| machine.process.as_mut()) {
            process.turn(&mut self.world);
        }
    }

    pub fn run_for(&mut self, duration_ns: u64) {
        let end_ns = self.world.now_ns + duration_ns;
        while self.world.now_ns < end_ns {
            self.step(end_ns);
        }
    }

    /// It stops at the very step, and returns false if there was none in time.
    pub fn step_until(&mut self, timeout_ns: u64, is_so: impl Fn(&Self) -> bool) -> bool {
        let end_ns = self.world.now_ns + timeout_ns;
        while !is_so(self) && self.world.now_ns < end_ns {
            self.step(end_ns);
        }
        is_so(self)
    }

    pub fn wait_for(&mut self, what: &str, mut is_so: impl FnMut(&mut Self) -> bool) {
        let (end_ns, mut pause_ns) = (self.world.now_ns + TIMEOUT_NS, MILLISECOND);
        note!(self.world.now_ns, "waiting for {what}");
        while !is_so(self) {
            assert!(self.world.now_ns < end_ns, "waited in vain for {what}");
            self.run_for(pause_ns);
            pause_ns = (pause_ns * 2).min(SECOND / 4);
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Start { machine } => match self.world.etcd.reachable_at_ns(machine) {
                at_ns if at_ns > self.world.now_ns => self.world.schedule(at_ns, event),
                _ => self.machines[machine].start(&mut self.world).expect("the node is welcome"),
            },
            Event::Restart(run) => {
                if self.process(run).is_some() {
                    self.restart(run.machine, false, 0);
                }
            }
            Event::RestartUnlessServing(run) => {
                if self.process(run).is_some_and(|process| !process.is_serving()) {
                    self.restart(run.machine, false, 0);
                }
            }
            Event::ToShard((run, index), completion) => {
                if let Some(process) = self.process(run) {
                    process.shards[index].complete(completion);
                }
            }
            Event::Post((run, index), message) => {
                if let Some(process) = self.process(run) {
                    process.router().post(index, message);
                }
            }
            Event::Arrive(stream, bytes) => self.initiators.arrive(&mut self.world, stream, bytes),
            Event::Accept(run, socket) => {
                if let Some(process) = self.process(run) {
                    process.shards[0].accepted.push(socket);
                }
            }
            Event::ToControl(run, input) => {
                if let Some(process) = self.process(run) {
                    process.control.inbox.push_back(input);
                }
            }
            Event::Disk(request, before) => self.world.end_disk_request(request, before),
            Event::Revive { drive } => self.world.drives[drive].disk.faults.is_dead = false,
            Event::Dial(seat, node, service) => self.dial(seat, node, service),
            Event::Etcd(run, request, is_answered) => {
                self.world.serve_etcd(run, request, is_answered)
            }
            Event::Watch(run) => self.world.feed_watch(run),
        }
    }

    fn dial(&mut self, from: Seat, node: NodeNumber, service: Service) {
        let dialed = |result| Event::Post(from, Message::Dialed(node, service, result));
        let (world, caller) = (&mut self.world, from.0.machine);
        let callee = self.machines.iter().find(|machine| machine.number == Some(node));
        let callee = callee.and_then(|it| it.process.as_ref());
        let Some(Process { run, control, .. }) = callee.filter(|it| it.control.lease.is_some())
        else {
            return world.schedule(0, dialed(Err(io::ErrorKind::ConnectionRefused.into())));
        };
        let ways = [(caller, run.machine), (run.machine, caller)];
        let open_ns = ways.map(|(from, to)| world.network.open_at_ns(from, to));
        let answer_ns = open_ns.into_iter().fold(control.paused_until_ns, u64::max);
        if answer_ns > world.now_ns {
            let at_ns = answer_ns.min(world.now_ns + HANDSHAKE_TIMEOUT_NS);
            return world.schedule(at_ns, dialed(Err(io::ErrorKind::TimedOut.into())));
        }
        let [near, far] = world.connect([caller, run.machine]);
        let own = self.machines[caller].number.expect("it has joined");
        match service {
            Service::Disks => control.router.adopt_peer(far, own, from.1),
            Service::Path(image) => control.router.adopt_path(far, own, image),
        }
        world.schedule(0, dialed(Ok(near)));
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        let Records { families, alive, .. } = &**self.world.etcd.view();
        eprintln!("at {} ms: {families:?}\n{alive:?}", self.world.now_ns / MILLISECOND);
        for Process { run, pool, shards, .. } in self.processes() {
            let grants = pool.allocation_is_allowed();
            eprintln!("{run:?}, grants slots: {grants}");
            print_disks(pool);
            shards.iter().for_each(|shard| print_vdisks(shard.store()));
        }
    }
}
