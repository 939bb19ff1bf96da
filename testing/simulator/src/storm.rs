//! One seed: a random cluster, or one machine without etcd, under random load, commands and faults.
//!
//! No disk loses what it has acknowledged, so whatever happens, no acknowledged write may be lost.

use std::collections::BTreeSet;

use cluster::membership;
use placement_core::Policy;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use store::StoreConfig;
use store::simulation::{Random, Tuning};
use store::time::{MILLISECOND, SECOND};

use crate::MICROSECOND;
use crate::aftermath::check_the_aftermath;
use crate::clones::assert_no_orphans;
use crate::faults::{Fault, inflict};
use crate::hosts::{BLOCKS, Kind};
use crate::operator::Order;
use crate::operator::snapshot_sets::take_set;
use crate::relapses::Relapses;
use crate::renames::assert_names_differ;
use crate::site::Cluster;
use crate::world::{Event, Seat, Settings, World};
use catalog::Stage;
use cluster::records::NodeStage;
use node::shard::Image;

const MAX_VDISKS: usize = 4;
/// Two nodes may be told to give a vDisk this name, and it may be freed and given again.
const POPULAR: &str = "popular";
const WRITES_BEFORE_JOINING: u32 = 30;
/// Of faults. They lie on both sides of each of the nodes' timeouts.
const LENGTHS_MS: [u64; 9] = [5, 300, 1500, 3000, 6000, 6000, 9000, 16_000, 30_000];

/// An owner that the others can all reach is given longer.
const COUPS: [(Fault, u64); 6] = [
    (Fault::Freeze, 8 * SECOND),
    (Fault::Estrange, 10 * SECOND),
    (Fault::Estrange, 10 * SECOND),
    (Fault::CutFromSuccessor, 10 * SECOND),
    (Fault::CutFromEtcd, 16 * SECOND),
    (Fault::PauseControl, 16 * SECOND),
];

struct Storm {
    cluster: Cluster,
    replicas: usize,
    /// Each seed has only some, so that those meet often.
    faults: Vec<Fault>,
    /// Whether some hosts use NVMe/TCP, through any node.
    has_initiators: bool,
    /// etcd is lost at one in so many steps, if at all.
    steps_per_loss_of_etcd: Option<u32>,
    /// Whether etcd is mostly away, while hosts overwrite whole vDisks.
    has_outages: bool,
    /// Of snapshots. Each keeps blocks, and the pools are small.
    sets_left: u32,
    /// Clones are made, moved, flattened and deleted all the time.
    has_clones: bool,
    end_ns: u64,
    /// No other fault or command comes before this.
    lull_until_ns: u64,
    /// The vDisks that nobody has tried to delete.
    kept: BTreeSet<u64>,
    doomed: BTreeSet<u64>,
}

pub fn run(seed: u64) {
    fingerprint(seed, false);
}

pub fn run_alone(seed: u64) {
    fingerprint(seed, true);
}

/// Runs a seed, and returns what two runs have in common only if they were the same throughout.
pub fn fingerprint(seed: u64, is_alone: bool) -> [u64; 3] {
    let random = Random::seed_from_u64(seed);
    let storm = if is_alone { Storm::on_one_machine(random) } else { Storm::new(random) };
    weather(Storm { sets_left: if seed.is_multiple_of(2) { 3 } else { 0 }, ..storm })
}

pub fn run_losing_etcd(seed: u64) {
    weather(Storm { steps_per_loss_of_etcd: Some(12), ..Storm::new(Random::seed_from_u64(seed)) });
}

pub fn run_through_outages(seed: u64) {
    weather(Storm { has_outages: true, ..Storm::new(Random::seed_from_u64(seed)) });
}

/// One in five is on one machine.
pub fn run_with_clones(seed: u64) {
    let random = Random::seed_from_u64(seed);
    let storm = if seed % 5 == 4 { Storm::on_one_machine(random) } else { Storm::new(random) };
    weather(Storm { has_clones: true, ..storm });
}

fn weather(mut storm: Storm) -> [u64; 3] {
    storm.rage();
    let Storm { mut cluster, kept, doomed, .. } = storm;
    check_the_aftermath(&mut cluster, &(&kept - &doomed));
    [cluster.world.now_ns, cluster.world.last_id, cluster.world.random.random()]
}

pub fn pick<T: Copy>(random: &mut Random, choices: &[T]) -> T {
    *choices.choose(random).expect("there is a choice")
}

pub fn any_world(mut random: Random) -> World {
    let mut config = StoreConfig::default();
    config.map_cache_bytes = pick(&mut random, &[0, 1 << 20]);
    let other_policy = pick(&mut random, &[Policy::Uniform, Policy::Bid]);
    config.placer.policy = if random.random_ratio(1, 4) { other_policy } else { Policy::Live };
    let tuning = Tuning {
        checkpoint_blocks: random.random_range(32..256),
        rows_per_amendment: random.random_range(4..32),
        ..Tuning::splitting(random.clone().random())
    };
    let settings = Settings {
        group_blocks: 32,
        slots: pick(&mut random, &[48, 96, 96, 192]),
        config,
        tuning,
        grace_ns: pick(&mut random, &[1, 6, 12]) * SECOND,
        rebalance_after_ns: None,
        link_ns: pick(&mut random, &[30, 300, 3000]) * MICROSECOND,
        etcd_ns: pick(&mut random, &[1, 5, 30]) * MILLISECOND,
    };
    World::new(settings, random)
}

impl Storm {
    fn new(random: Random) -> Self {
        let mut cluster = Cluster::new(any_world(random));
        let random = &mut cluster.world.random;
        let after_ms = pick(random, &[None, Some(100), Some(500), Some(2000)]);
        cluster.world.settings.rebalance_after_ns = after_ms.map(|it| it * MILLISECOND);
        let nodes = pick(random, &[2, 2, 3, 3, 3, 3, 4, 4, 5]);
        let replicas = pick(random, &[1, 2, 2, 2, 2, 3]).min(nodes);
        let (racks, latency_ns) =
            (pick(random, &[1, 1, 2, 5]), pick(random, &[20, 200, 4000]) * MICROSECOND);
        for machine in 0..nodes {
            let random = &mut cluster.world.random;
            let (shards, disks) = (pick(random, &[1, 1, 2]), pick(random, &[1, 1, 2]));
            let has_data = random.random_ratio(1, 6);
            cluster.add_machine(machine % racks, shards, disks, latency_ns);
            if has_data {
                fill_own_pool(&mut cluster, machine, replicas.min(disks));
            }
        }
        let steps_per_loss_of_etcd = cluster.world.random.random_ratio(1, 4).then_some(60);
        Self { steps_per_loss_of_etcd, ..Self::begin(cluster, replicas, &Fault::ALL) }
    }

    fn on_one_machine(random: Random) -> Self {
        let mut cluster = Cluster::new(any_world(random));
        let random = &mut cluster.world.random;
        let (shards, disks) = (pick(random, &[1, 2, 3]), pick(random, &[1, 2, 2, 3, 3, 4]));
        let replicas = pick(random, &[1, 2, 2, 2, 3]).min(disks);
        let latency_ns = pick(random, &[20, 200, 4000]) * MICROSECOND;
        // One machine holds all the vDisks.
        cluster.world.settings.slots *= 2;
        // It defers every small write that it can, with company or without.
        let tuning = &mut cluster.world.settings.tuning;
        (tuning.journal_writers, tuning.journal_blocks) = (0.0, 64);
        cluster.add_machine(0, shards, disks, latency_ns);
        cluster.machines[0].is_alone = true;
        Self::begin(cluster, replicas, &Fault::OF_ONE_MACHINE)
    }

    /// Starts the machines, and waits for those that are not late.
    fn begin(mut cluster: Cluster, replicas: usize, faults: &[Fault]) -> Self {
        let (now_ns, random) = (cluster.world.now_ns, &mut cluster.world.random);
        let count = random.random_range(2..=faults.len());
        let faults = faults.sample(random, count).copied().collect();
        let length_ns = random.random_range(6 * SECOND..28 * SECOND);
        let mut punctual = Vec::new();
        for machine in 0..cluster.machines.len() {
            let random = &mut cluster.world.random;
            let is_late = machine > 1 && random.random_ratio(1, 5);
            let wait_ns =
                random.random_range(0..if is_late { length_ns } else { 100 * MILLISECOND });
            punctual.extend((!is_late).then_some(machine));
            cluster.world.schedule(now_ns + wait_ns, Event::Start { machine });
        }
        cluster.wait_for("the first machines", |it| {
            punctual
                .iter()
                .all(|&at| it.machines[at].process.as_ref().is_some_and(|it| it.is_serving()))
        });
        let (end_ns, kept) = (
            cluster.world.now_ns + length_ns,
            cluster.world.hosts.records.keys().copied().collect(),
        );
        let has_initiators = cluster.world.random.random_ratio(1, 3);
        Self {
            cluster,
            replicas,
            faults,
            has_initiators,
            steps_per_loss_of_etcd: None,
            has_outages: false,
            sets_left: 0,
            has_clones: false,
            end_ns,
            lull_until_ns: 0,
            kept,
            doomed: BTreeSet::new(),
        }
    }

    fn random(&mut self) -> &mut Random {
        &mut self.cluster.world.random
    }

    fn rage(&mut self) {
        self.cluster.run_for(200 * MILLISECOND);
        let (now_ns, has_peers) = (self.cluster.world.now_ns, !self.cluster.is_one_machine());
        (0..self.random().random_range(1..=2)).for_each(|_| self.create());
        let steps_per_fault = pick(self.random(), &[6, 15, 30]);
        // Half of the seeds have none.
        let latest_ns = now_ns.midpoint(self.end_ns);
        let mut coup_ns = Some(self.random().random_range(now_ns..latest_ns))
            .filter(|_| has_peers && self.random().random());
        let mut relapses = Relapses::default();
        while self.cluster.world.now_ns < self.end_ns {
            if has_peers {
                relapses.step(&mut self.cluster);
                assert_no_orphans(&self.cluster);
                assert_names_differ(
                    self.cluster.world.etcd.view().vdisks.values().map(|it| &it.vdisk),
                );
            }
            self.submit_some();
            if self.has_outages {
                self.overwrite_without_etcd();
            }
            if coup_ns.take_if(|at_ns| *at_ns < self.cluster.world.now_ns).is_some() {
                self.stage_a_coup();
            }
            let is_lull = self.cluster.world.now_ns < self.lull_until_ns;
            if !is_lull && self.random().random_ratio(1, steps_per_fault) {
                self.inflict();
            }
            if !is_lull && self.random().random_ratio(1, if has_peers { 25 } else { 8 }) {
                self.command();
            }
            if !is_lull && self.has_clones && self.random().random_ratio(1, 3) {
                self.change_clones();
            }
            if !is_lull && self.random().random_ratio(1, 20) {
                self.label();
            }
            if !is_lull && self.sets_left > 0 && self.random().random_ratio(1, 15) {
                self.take_a_set();
            }
            if let Some(steps) = self.steps_per_loss_of_etcd
                && self.random().random_ratio(1, steps)
            {
                self.catch_in_the_act();
                relapses.lose_etcd(&mut self.cluster);
            }
            // Short steps let a fault strike in the middle of what the last step began.
            let longest_ns = pick(self.random(), &[1, 20, 400, 800]) * MILLISECOND;
            let next_ns = self.cluster.world.now_ns + self.random().random_range(0..longest_ns);
            while self.cluster.world.now_ns < next_ns
                && self.cluster.world.hosts.newly_opened.is_empty()
            {
                self.cluster.step(next_ns);
            }
            self.greet_new_owners();
        }
    }

    /// Stops just after a change to etcd, while the nodes are copying it and acting on it.
    fn catch_in_the_act(&mut self) {
        if self.random().random_ratio(1, 3) {
            return self.let_one_node_run_ahead();
        }
        if self.random().random() {
            self.command();
        }
        let revision = self.cluster.world.etcd.revision() + self.random().random_range(0..4);
        self.cluster.step_until(SECOND, |it| it.world.etcd.revision() > revision);
        let longest_ns = 5 * self.cluster.world.settings.etcd_ns;
        let end_ns = self.cluster.world.now_ns + self.random().random_range(0..longest_ns);
        self.cluster.step_until(longest_ns, |it| {
            it.world.now_ns >= end_ns || !it.world.hosts.newly_opened.is_empty()
        });
    }

    /// Only an owner hears from etcd, for less time than it would wait for the others.
    fn let_one_node_run_ahead(&mut self) {
        let Some(&path) = self.cluster.paths().choose(self.random()) else { return };
        let (owner, until_ns) = (path.1.0.machine, self.cluster.world.now_ns + 1500 * MILLISECOND);
        for other in (0..self.cluster.machines.len()).filter(|&it| it != owner) {
            inflict(&mut self.cluster, Fault::LagWatch, other, until_ns);
        }
        while self.cluster.world.now_ns + 200 * MILLISECOND < until_ns {
            if self.cluster.paths().contains(&path) {
                self.cluster.submit(path, Kind::Write, 0..BLOCKS);
            }
            self.cluster.run_for(100 * MILLISECOND);
        }
    }

    /// An owner goes without etcd, alone or with all others, for long enough to make interim roots.
    fn overwrite_without_etcd(&mut self) {
        let Some(&path) = self.cluster.paths().choose(self.random()) else { return };
        let (owner, now_ns) = (path.1.0.machine, self.cluster.world.now_ns);
        self.cluster.submit(path, Kind::Write, 0..BLOCKS);
        if self.cluster.world.etcd.reachable_at_ns(owner) <= now_ns
            && self.random().random_ratio(1, 6)
        {
            let fault =
                pick(self.random(), &[Fault::EtcdAway, Fault::EtcdAway, Fault::CutFromEtcd]);
            let until_ns = now_ns + pick(self.random(), &[2, 4, 6, 16]) * SECOND;
            inflict(&mut self.cluster, fault, owner, until_ns.min(self.end_ns));
        }
    }

    /// Hosts use whichever node has a vDisk open, and so go on using a fenced owner.
    fn submit_some(&mut self) {
        let Some(&path) = self.cluster.paths().choose(self.random()) else { return };
        let is_by_nvme = self.has_initiators
            && self.cluster.world.hosts.records[&path.0].name != POPULAR
            && self.random().random();
        let through = is_by_nvme.then(|| self.any_machine());
        for _ in 0..pick(self.random(), &[1, 1, 2, 6]) {
            let kinds = [
                Kind::Read,
                Kind::Read,
                Kind::Read,
                Kind::Write,
                Kind::Write,
                Kind::Write,
                Kind::Write,
                Kind::Trim,
            ];
            let (kind, blocks) = (pick(self.random(), &kinds), self.cluster.world.any_blocks());
            let Cluster { world, machines, initiators } = &mut self.cluster;
            match through.and_then(|machine| initiators.attach(world, path.0, &machines[machine])) {
                Some(initiator) => initiator.submit(world, kind, blocks),
                None => self.cluster.submit(path, kind, blocks),
            }
        }
        if is_by_nvme && self.random().random_ratio(1, 30) {
            self.cluster.initiators.detach(&mut self.cluster.world, |vdisk| vdisk == path.0);
        }
    }

    /// The moment after a takeover is the one for lost writes and stale reads.
    fn greet_new_owners(&mut self) {
        for (vdisk, opened_at) in std::mem::take(&mut self.cluster.world.hosts.newly_opened) {
            self.kept.insert(vdisk);
            // It comes from a pool that had too few disks for more.
            if self.cluster.world.hosts.records[&vdisk].replicas < self.replicas {
                self.cluster.tell(opened_at.0.machine, Order::SetReplicas(vdisk, self.replicas));
            }
            let paths =
                |cluster: &Cluster| cluster.paths().into_iter().filter(move |it| it.0 == vdisk);
            let rounds = if paths(&self.cluster).count() > 1 { 3 } else { 0 };
            // A write tells the old owner that it is fenced.
            let only_writer = self.random().random::<bool>().then_some(opened_at);
            for _ in 0..rounds {
                for kind in [Kind::Write, Kind::Read] {
                    let takes_it = |path: &(u64, Seat)| {
                        kind == Kind::Read || only_writer.is_none_or(|seat| seat == path.1)
                    };
                    for path in paths(&self.cluster).filter(takes_it) {
                        let first = self.random().random_range(0..BLOCKS);
                        let blocks = if kind == Kind::Read { 0..BLOCKS } else { first..first + 1 };
                        self.cluster.submit(path, kind, blocks);
                    }
                    self.cluster.run_for(30 * self.cluster.world.settings.etcd_ns);
                }
            }
        }
    }

    fn any_machine(&mut self) -> usize {
        let count = self.cluster.machines.len();
        self.random().random_range(0..count)
    }

    fn until_ns(&mut self) -> u64 {
        let length_ns = pick(self.random(), &LENGTHS_MS) * MILLISECOND;
        let now_ns = self.cluster.world.now_ns;
        (now_ns + length_ns).min(self.end_ns).max(now_ns)
    }

    fn inflict(&mut self) {
        let fault = pick(&mut self.cluster.world.random, &self.faults);
        let owner = self.cluster.paths().choose(self.random()).map(|(_, seat)| seat.0.machine);
        let machine =
            owner.filter(|_| self.random().random()).unwrap_or_else(|| self.any_machine());
        let until_ns = self.until_ns();
        inflict(&mut self.cluster, fault, machine, until_ns);
    }

    /// Costs an owner its lease while it lives, for long enough that another takes its place.
    fn stage_a_coup(&mut self) {
        let Some(&path) = self.cluster.paths().choose(self.random()) else { return };
        let (fault, length_ns) = pick(self.random(), &COUPS);
        let until_ns = self.cluster.world.now_ns + length_ns;
        self.end_ns = self.end_ns.max(until_ns);
        if self.random().random_ratio(2, 3) {
            self.lull_until_ns = until_ns;
        }
        if self.random().random() {
            self.cluster.world.stall_of_all_ns = Some(until_ns - SECOND);
            let blocks = self.cluster.world.any_blocks();
            self.cluster.submit(path, Kind::Write, blocks);
            self.cluster.run_for(3 * self.cluster.world.settings.link_ns);
            self.cluster.world.stall_of_all_ns = None;
        }
        inflict(&mut self.cluster, fault, path.1.0.machine, until_ns);
    }

    fn create(&mut self) {
        let is_popular = self.random().random_ratio(1, 4);
        let name = if is_popular { POPULAR.into() } else { self.cluster.new_name() };
        let machine = self.any_machine();
        self.cluster.tell(machine, Order::Create { name, replicas: self.replicas });
    }

    /// Changes a vDisk's name, protection or preferred node, or has the nodes rebalance.
    fn label(&mut self) {
        let (paths, other) = (self.cluster.paths(), self.any_machine());
        let Some(&(vdisk, (run, _))) = paths.choose(self.random()) else { return };
        let kinds = if self.cluster.is_one_machine() { 5 } else { 10 };
        let order = match self.random().random_range(0..kinds) {
            0 | 1 => {
                let new_name = self.cluster.new_name();
                self.rename(vdisk, new_name)
            }
            2 => {
                for (vdisk, (run, _)) in paths {
                    let order = self.rename(vdisk, POPULAR.into());
                    self.cluster.tell(run.machine, order);
                }
                return;
            }
            3 => Order::Protect(vdisk),
            4 if self.random().random() => Order::Unprotect(vdisk),
            4 => Order::Protect(vdisk),
            5..=7 => Order::Prefer(vdisk, Some(self.cluster.machines[other].name())),
            8 => Order::Prefer(vdisk, None),
            _ => {
                let machines = 0..self.cluster.machines.len();
                return machines.for_each(|it| self.cluster.tell(it, Order::Rebalance));
            }
        };
        self.cluster.tell(run.machine, order);
    }

    fn change_clones(&mut self) {
        let (paths, other) = (self.cluster.paths(), self.any_machine());
        let Some(&path @ (vdisk, (run, _))) = paths.choose(self.random()) else { return };
        let (record, count) = (self.cluster.world.hosts.records[&vdisk].clone(), paths.len());
        match self.random().random_range(0..8) {
            _ if record.stage == Stage::Deleted => {}
            0..3 if self.cluster.vdisks().len() < MAX_VDISKS => {
                let name = self.cluster.new_name();
                self.cluster.tell(run.machine, Order::Clone { source: record.name, name });
                // Many faults and commands then find it just as it leaves its family.
                self.catch_in_the_act();
            }
            3 | 4 if !self.cluster.is_one_machine() => self.cluster.hand_over(path, other),
            5 => self.cluster.tell(run.machine, Order::Flatten(vdisk)),
            6 if count > 1 => {
                self.doomed.insert(vdisk);
                self.cluster.delete(run.machine, vdisk);
            }
            _ => {
                for snapshot in record.named_snapshots().map(|(_, it)| Some(it.id)) {
                    self.cluster.tell(run.machine, Order::Delete(Image { vdisk, snapshot }));
                }
            }
        }
    }

    /// Of all vDisks that are open somewhere.
    fn take_a_set(&mut self) {
        let records = &self.cluster.world.hosts.records;
        let mut vdisks = BTreeSet::from_iter(self.cluster.paths().into_iter().map(|it| it.0));
        vdisks.retain(|vdisk| records[vdisk].stage != Stage::Deleted);
        if vdisks.len() > 1 {
            let fault = (pick(&mut self.cluster.world.random, &self.faults), self.until_ns());
            let (fault, machine) =
                (self.random().random::<bool>().then_some(fault), self.any_machine());
            take_set(&mut self.cluster, machine, Vec::from_iter(vdisks), fault);
            self.sets_left -= 1;
        }
    }

    /// Its hosts may not have left, or only just.
    fn rename(&mut self, vdisk: u64, new_name: String) -> Order {
        if self.has_initiators && self.random().random_ratio(2, 3) {
            self.cluster.initiators.detach(&mut self.cluster.world, |it| it == vdisk);
        }
        Order::Rename { name: self.cluster.world.hosts.records[&vdisk].name.clone(), new_name }
    }

    fn command(&mut self) {
        let (paths, other) = (self.cluster.paths(), self.any_machine());
        let has_room = self.cluster.vdisks().len() < MAX_VDISKS;
        let Some((vdisk, seat)) = paths.into_iter().choose(self.random()) else {
            if has_room {
                self.create();
            }
            return;
        };
        let (owner, to) = (seat.0.machine, self.cluster.machines[other].number);
        let record = self.cluster.world.hosts.records[&vdisk].clone();
        let kinds = if self.cluster.is_one_machine() { 7 } else { 10 };
        match self.random().random_range(0..kinds) {
            0 if has_room => self.create(),
            _ if record.stage == Stage::Deleted => {}
            1 | 2 if has_room => {
                let name = self.cluster.new_name();
                self.cluster.tell(owner, Order::Clone { source: record.name, name });
            }
            3 => {
                self.doomed.insert(vdisk);
                self.cluster.delete(owner, vdisk);
            }
            6 => {
                if let Some((_, snapshot)) = record.named_snapshots().choose(self.random()) {
                    let snapshot = Some(snapshot.id);
                    self.cluster.tell(owner, Order::Delete(Image { vdisk, snapshot }));
                }
            }
            4 => {
                let stage = pick(self.random(), &[NodeStage::Drained, NodeStage::Active]);
                let world = &mut self.cluster.world;
                let change =
                    to.and_then(|node| membership::set_node_stage(world.etcd.view(), node, stage));
                change.and_then(|transaction| world.commit(transaction));
            }
            5 => {
                self.cluster.tell(owner, Order::Stop);
                let length_ns = self.random().random_range(0..SECOND);
                self.cluster.run_for(length_ns);
                let at_ns = self.until_ns();
                self.cluster.restart(owner, false, at_ns);
            }
            _ => self.cluster.hand_over((vdisk, seat), other),
        }
    }
}

/// Runs a machine as a pool on its own, so that it joins the cluster with data. It is killed after
/// its last write, so that there is a log to replay.
fn fill_own_pool(cluster: &mut Cluster, machine: usize, replicas: usize) {
    cluster.machines[machine].is_alone = true;
    cluster.machines[machine].start(&mut cluster.world).expect("nobody is asked");
    let name = cluster.create(machine, replicas);
    cluster.wait_for("a pool's own vDisk", |it| it.path_to(&name).is_some());
    for _ in 0..cluster.world.random.random_range(1..WRITES_BEFORE_JOINING) {
        let (start, blocks) = (cluster.world.hosts.tick(), cluster.world.any_blocks());
        cluster.submit(cluster.path(), Kind::Write, blocks);
        cluster.wait_for("its answer", |it| !it.world.hosts.are_waiting_since(start));
    }
    cluster.machines[machine].crash(&mut cluster.world, false);
    cluster.machines[machine].is_alone = false;
    cluster.world.hosts.newly_opened.clear();
}
