//! One seed: a random pool under random load and faults.
//!
//! Any disk may hang or be slow, and the machine may crash at any step. Only the *bad* disk loses
//! data, so with two replicas or more no read may fail. Until it has rotted unseen, any other may take
//! its place whenever the store says that it can lose one.

mod aftermath;

use placement_core::{DiskId, Policy, Tier};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

use super::Random;
use super::hosts::{Action, Excuses, Hosts, REGION_BLOCKS};
use super::machine::{Machine, Member, Settings};
use crate::geometry::MAX_REPLICAS;
use crate::interface::Tuning;
use crate::simulation::Backing;
use crate::time::{MILLISECOND, NEVER, SECOND};
use crate::{DiskState, Store, StoreConfig};

const REQUESTS: usize = 900;
/// The most vDisks and snapshots at once.
const MAX_VIEWS: usize = 7;
const SLOTS: std::ops::Range<u64> = 40..64;

struct Storm {
    hosts: Hosts,
    replicas: usize,
    /// The bad disk may rot, and misdirect writes.
    has_rot: bool,
    /// The vDisks are larger than the pool.
    overcommits: bool,
    /// Snapshots, clones and replica counts come and go.
    has_versions: bool,
    has_chains: bool,
    regions: u64,
    stride_blocks: u64,
    latency_ns: u64,
}

/// The same among clones of clones, which are flattened meanwhile.
pub(super) fn run_with_chains(seed: u64) {
    let seeds = (0..).map(|index| seed << 8 | index);
    let storm = seeds.map(Storm::new).find(|it| it.has_versions && !it.overcommits);
    let mut storm = Storm { has_chains: true, ..storm.expect("the seeds have no end") };
    storm.rage();
    storm.check_the_aftermath();
}

pub(super) fn run(seed: u64) {
    let mut storm = Storm::new(seed);
    storm.rage();
    storm.check_the_aftermath();
}

impl Storm {
    fn new(seed: u64) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let group_blocks = *[32, 64].choose(&mut random).expect("not empty");
        let map_cache_bytes = *[0, 1 << 20].choose(&mut random).expect("not empty");
        let mut config = StoreConfig { map_cache_bytes, ..StoreConfig::default() };
        config.placer.policy =
            if random.random_ratio(1, 6) { Policy::Uniform } else { Policy::Live };
        let tuning = Tuning {
            checkpoint_blocks: random.random_range(64..1024),
            rows_per_amendment: random.random_range(8..64),
            reclaim_pages: random.random_range(1..8),
            census_wait_ns: if random.random_ratio(1, 4) { 0 } else { NEVER },
            cleaners: random.random_range(1..=4),
            journal_blocks: *[48, 64, 128].choose(&mut random).expect("not empty"),
            // At 0 every small write is deferred, also those of a vDisk that is alone.
            journal_writers: *[0.0, 0.0, 1.1, 3.0].choose(&mut random).expect("not empty"),
            journal_idle_ns: *[10 * MILLISECOND, SECOND].choose(&mut random).expect("not empty"),
            ..Tuning::splitting(seed)
        };
        let (shards, tiers) =
            (random.random_range(1..=2), 1 + u32::from(random.random_ratio(1, 4)));
        let settings = Settings { shards, group_blocks, config, tuning, tiers };
        let replicas = *[1, 2, 2, 2, 3].choose(&mut random).expect("not empty");
        let (disks, vdisks) = (
            replicas * tiers as usize + random.random_range(0..=4 - tiers as usize)
                - tiers as usize
                + 1,
            random.random_range(1..=2),
        );
        let (overcommits, has_versions) = (random.random_ratio(1, 6), random.random_ratio(1, 2));
        // Each snapshot and clone may come to hold all of a vDisk.
        let needs_room = has_versions && !overcommits;
        // What is left with a disk lost and another drained, in regions for each vDisk.
        let kept_disks = disks.saturating_sub(2).max(replicas);
        let capacity = SLOTS.start * (kept_disks * group_blocks / replicas) as u64 / REGION_BLOCKS;
        let regions = if overcommits { capacity * 3 } else { (capacity / 4).min(40) } / vdisks;
        let regions = if needs_room { (capacity / 12).min(12) } else { regions };
        let strides = [REGION_BLOCKS, REGION_BLOCKS, 100, 330, 20_000];
        let stride_blocks =
            *strides[..if overcommits { 3 } else { 5 }].choose(&mut random).expect("not empty");
        let latency_ns = *[20_000, 200_000, 4_000_000].choose(&mut random).expect("not empty");

        let mut hosts = Hosts::new(Machine::new(settings, random));
        hosts.favours_small_writes = tuning.journal_writers < 2.0 && hosts.machine.random.random();
        hosts.grows_vdisks = hosts.machine.random.random_ratio(1, 3);
        // A full pool that loses a disk may have no slot left for recovery's checkpoint.
        hosts.excuses =
            Excuses { no_space: overcommits, unavailable: overcommits, ..Excuses::default() };
        for _ in 0..disks {
            let slots = hosts.machine.random.random_range(SLOTS) << u32::from(needs_room);
            hosts.machine.add_disk(slots, latency_ns, DiskState::Active);
        }
        for _ in 0..vdisks {
            hosts.create_vdisk(regions, stride_blocks, replicas);
        }
        let bad_disk = hosts.machine.members.keys().copied().choose(&mut hosts.machine.random);
        let bad_disk =
            bad_disk.filter(|_| replicas > 1 && (!overcommits || hosts.machine.random.random()));
        (hosts.losses.bad_disk, hosts.losses.is_overcommitted) = (bad_disk, overcommits);
        let has_rot = hosts.machine.random.random_ratio(3, 5);
        Self {
            hosts,
            replicas,
            has_rot,
            overcommits,
            has_versions,
            has_chains: false,
            regions,
            stride_blocks,
            latency_ns,
        }
    }

    fn random(&mut self) -> &mut Random {
        &mut self.hosts.machine.random
    }

    fn any_disk(&mut self) -> DiskId {
        let machine = &mut self.hosts.machine;
        *machine.members.keys().choose(&mut machine.random).expect("a member")
    }

    fn rage(&mut self) {
        self.hosts.wait_until_ready();
        if self.overcommits {
            self.hosts.sweep(Action::Write);
        }
        self.hosts.begin_trials();
        let depth = *[1, 4, 16, 48].choose(self.random()).expect("not empty");
        // A write to a full pool costs a lot of cleaning, so it gets its faults in fewer requests.
        let haste = if self.overcommits { 3 } else { 1 };
        let requests_per_fault = self.random().random_range(15..120) / haste;
        for _ in 0..REQUESTS as u32 / haste {
            self.hosts.wait_for("room in the queue", |hosts| hosts.in_flight() < depth);
            self.hosts.submit_random();
            if self.has_versions && self.random().random_ratio(haste, 25) {
                self.change_versions();
            }
            if self.random().random_ratio(1, requests_per_fault) {
                (0..self.random().random_range(0..8)).for_each(|_| self.hosts.step());
                self.inject_fault();
                finish_disk_changes(&mut self.hosts.machine);
            }
        }
    }

    /// Takes, clones, restores or deletes a snapshot, deletes a vDisk, or changes a replica count.
    fn change_versions(&mut self) {
        let (views, vdisks) = (self.hosts.views(), self.hosts.vdisks());
        let vdisk = *vdisks.choose(self.random()).expect("a vDisk");
        let snapshot =
            views.iter().filter(|it| it.snapshot.is_some()).choose(self.random()).copied();
        let kept = self.hosts.machine.vdisks.values().map(|it| 1 + it.spec.snapshots.len());
        let has_room = kept.sum::<usize>() + self.hosts.unlisted.len() < MAX_VIEWS;
        if self.has_chains {
            self.change_chains(vdisk, has_room);
        }
        let has_room = has_room && !self.has_chains;
        match (self.random().random_range(0..12), snapshot) {
            (0..4, _) if has_room => self.hosts.snapshot(vdisk),
            (4..6, Some(snapshot)) if has_room && !self.overcommits => {
                self.hosts.clone_snapshot(snapshot, self.replicas);
            }
            (6, Some(snapshot)) if !self.overcommits => {
                let crashes = self.random().random();
                self.hosts.roll_back(snapshot, crashes);
            }
            (7, _) if vdisks.len() > 1 => self.hosts.delete_vdisk(vdisk),
            (8, _) if !self.overcommits => {
                let replicas = self.replicas + usize::from(self.random().random_ratio(1, 2));
                self.hosts.machine.set_replicas(vdisk, replicas.min(MAX_REPLICAS));
            }
            (9.., Some(snapshot)) => self.hosts.delete_snapshot(snapshot),
            _ => {}
        }
        // Most faults find the change long done.
        if self.random().random_ratio(1, 8) {
            (0..self.random().random_range(0..60)).for_each(|_| self.hosts.step());
            self.crash_repeatedly();
        }
    }

    /// Makes the newest vDisk's chain longer, gives a clone another layer, or flattens one.
    fn change_chains(&mut self, vdisk: u64, has_room: bool) {
        self.hosts.drop_what_nothing_needs();
        match self.random().random_range(0..6) {
            0..3 if has_room => {
                let newest = self.hosts.vdisks().pop().expect("a vDisk");
                let before = self.hosts.views();
                self.hosts.snapshot(newest);
                self.hosts.wait_for("a snapshot", |hosts| hosts.unlisted.is_empty());
                if let Some(view) = self.hosts.views().into_iter().rfind(|it| !before.contains(it))
                {
                    self.hosts.clone_snapshot(view, self.replicas);
                }
            }
            3 if has_room => self.hosts.snapshot(vdisk),
            4 => self.hosts.start_flattening(vdisk),
            _ => {}
        }
    }

    fn inject_fault(&mut self) {
        let (disk, now_ns) = (self.any_disk(), self.hosts.machine.now_ns);
        let duration_ns = self.latency_ns * self.random().random_range(10..500);
        match self.random().random_range(0..26) {
            0..5 => self.crash_repeatedly(),
            5..8 => self.hosts.machine.disk(disk).faults.hung_until_ns = now_ns + duration_ns,
            8 => self.hosts.machine.disk(disk).faults.slow_until_ns = now_ns + duration_ns,
            9..15 => self.harm_bad_disk(),
            15 => self.change_disks(disk),
            16 => {
                self.hosts.schedule_accident();
                self.hosts.restart_cleanly();
            }
            22 => self.hosts.schedule_accident(),
            23 => self.hosts.machine.copy_disk(disk),
            24 => self.hosts.choose_another_bad_disk(),
            25 => self.go_on_without_a_vdisk(),
            17 => self.hosts.idle(2 * SECOND),
            18 => {
                let vdisk = self.hosts.vdisks()[0];
                self.hosts.machine.with_volume(vdisk, Store::scrub);
            }
            19 => self.fill_file_system(disk, duration_ns),
            21 if self.hosts.machine.settings.tiers > 1 => {
                let tier = [None, Some(Tier(0)), Some(Tier(1))].choose(self.random()).copied();
                let vdisk = self.hosts.vdisks()[0];
                self.hosts.machine.pin(vdisk, tier.flatten());
            }
            20 if !self.overcommits && !self.has_versions => {
                self.hosts.delete_vdisk(self.hosts.vdisks()[0]);
                self.hosts.create_vdisk(self.regions, self.stride_blocks, self.replicas);
                self.hosts.wait_until_ready();
            }
            _ => {}
        }
    }

    /// Crashes, and again during recovery, or just after hosts have seen what it decided.
    fn crash_repeatedly(&mut self) {
        loop {
            let power_is_cut = self.random().random();
            self.hosts.crash(power_is_cut);
            match self.random().random_range(0..4) {
                0 => (0..self.random().random_range(0..150)).for_each(|_| self.hosts.step()),
                1 => {
                    self.hosts.wait_until_ready();
                    self.hosts.sweep(Action::Read);
                    self.harm_bad_disk();
                }
                _ => return self.hosts.wait_until_ready(),
            }
        }
    }

    /// One vDisk fails to open, and must be whole when it does, whatever the others did meanwhile.
    fn go_on_without_a_vdisk(&mut self) {
        let (vdisks, machine) = (self.hosts.vdisks(), &mut self.hosts.machine);
        let is_source = |id| machine.vdisks.values().any(|it| it.source.is_some_and(|s| s.0 == id));
        let choice: Vec<_> = vdisks.iter().copied().filter(|&id| !is_source(id)).collect();
        let Some(&vdisk) = choice.choose(&mut machine.random).filter(|_| vdisks.len() > 1) else {
            return;
        };
        // An old copy that is too recent to be noticed has its free map believed.
        for (&id, member) in &mut machine.members {
            let is_old = |it: &(_, u64)| machine.generations.gives_away(id, it.1);
            member.reverts &= member.copy.as_ref().is_some_and(is_old);
        }
        let (power_is_cut, excuses) = (self.random().random(), self.hosts.excuses);
        self.hosts.end_trials();
        let guests = self.hosts.shut(vdisk, power_is_cut);
        // These disks are so small that a start may withhold all their free slots.
        (self.hosts.excuses.no_space, self.hosts.excuses.unavailable) = (true, true);
        for _ in 0..self.random().random_range(1..=2) {
            self.hosts.wait_until_ready();
            for _ in 0..self.random().random_range(0..60) {
                self.hosts.wait_for("room in the queue", |hosts| hosts.in_flight() < 8);
                self.hosts.submit_random();
            }
            if self.random().random_ratio(1, 3) {
                let power_is_cut = self.random().random();
                self.hosts.crash(power_is_cut);
            }
        }
        let restarts = self.random().random();
        self.hosts.reopen(guests, restarts);
        if !restarts {
            self.hosts.idle(2 * SECOND);
            self.hosts.wait_for_answers();
        }
        self.hosts.excuses = excuses;
        self.hosts.begin_trials();
    }

    fn harm_bad_disk(&mut self) {
        if self.random().random_ratio(1, 3) {
            self.hosts.choose_another_bad_disk();
        }
        let Some(id) = self.hosts.losses.bad_disk else { return };
        let Hosts { machine, losses, .. } = &mut self.hosts;
        let (member, random) =
            (machine.members.get_mut(&id).expect("a member"), &mut machine.random);
        let harm = random.random_range(if self.has_rot { 0..11 } else { 4..11 });
        losses.has_rotted |= harm < 4;
        match harm {
            0..3 => (0..200).for_each(|_| member.disk.rot(random.random_range(0..1 << 20), random)),
            3 => member.disk.faults.misdirects = if random.random() { 0.1 } else { 0.0 },
            4 => member.disk.faults.is_dead = true,
            5 => member.is_absent = true,
            6..8 if member.copy.is_some() => member.reverts = true,
            6..8 => machine.copy_disk(id),
            _ => {
                let back = machine.disks_at_fault().choose(&mut machine.random).copied();
                back.into_iter().for_each(|id| machine.bring_back(id));
            }
        }
    }

    fn change_disks(&mut self, disk: DiskId) {
        let machine = &mut self.hosts.machine;
        let is_drained = |member: &Member| member.state == DiskState::Draining;
        if machine.members.values().any(is_drained) || machine.disks_at_fault().len() > 1 {
            return;
        }
        if machine.members.len() < self.replicas + 2 || Some(disk) == self.hosts.losses.bad_disk {
            machine.add_disk(
                SLOTS.end << u32::from(self.has_versions && !self.overcommits),
                self.latency_ns,
                DiskState::Filling,
            );
        } else if machine.pool.could_drain(disk, self.replicas).is_ok() && !self.overcommits {
            machine.set_state(disk, DiskState::Draining);
        }
    }

    fn fill_file_system(&mut self, disk: DiskId, duration_ns: u64) {
        let backing =
            if self.random().random_ratio(1, 3) { Backing::RefusesWrites } else { Backing::Full };
        let excuses = self.hosts.excuses;
        self.hosts.excuses.no_space = true;
        self.hosts.excuses.unavailable |= backing == Backing::RefusesWrites;
        self.hosts.machine.disk(disk).faults.backing = backing;
        let end_ns = self.hosts.machine.now_ns + duration_ns;
        for _ in 0..100 {
            let has_room =
                |hosts: &mut Hosts| hosts.in_flight() < 8 || hosts.machine.now_ns > end_ns;
            self.hosts.wait_for("room in the queue", has_room);
            self.hosts.submit_random();
        }
        self.hosts.machine.disk(disk).faults.backing = Backing::Roomy;
        self.hosts.idle(3 * SECOND);
        self.hosts.wait_for_answers();
        self.hosts.excuses = excuses;
    }
}

/// Does what the daemon does when a drain or a fill has ended. Returns whether all have.
pub(super) fn finish_disk_changes(machine: &mut Machine) -> bool {
    for disk in machine.pool.disks() {
        match disk.state() {
            DiskState::Draining if disk.used_slots() == 0 => machine.remove_disk(disk.id()),
            DiskState::Filling if machine.pool.slots_to_fill(&disk) == 0 => {
                machine.set_state(disk.id(), DiskState::Active);
            }
            _ => {}
        }
    }
    machine.members.values().all(|member| member.state == DiskState::Active)
}
