//! Seeded lives of a pool, through crashes, absences, hangs, failed writes, rot and forced
//! starts.
//!
//! The time of the last scrub stands in for a root: each edit sets it to a new, greater number.
//! Each also changes some vDisks, and a start must have them just as they were with that number.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use store::time::MILLISECOND;
use uuid::Uuid;

use super::rig::{EIO, Rig};
use crate::format::{AREA_OFFSETS, SUPERBLOCK_OFFSETS};
use crate::{
    Catalog, Condition, Contents, Event, Failure, Findings, Fork, Label, Member, MembershipError,
    Refusal, Ticket, VDisk,
};

const SEEDS: u64 = 600;
const HANG_MS: u64 = 90_000;
const LIVES: usize = 40;
const MAX_SLOTS_USED: usize = 8;

struct World {
    rig: Rig,
    /// The one disk that rots, once the pool is large enough to do without it.
    rotting: Option<usize>,
    /// How likely a start is to be forced.
    forcing: f64,
    /// The most vDisks that one edit changes.
    busyness: usize,
    /// What a start may come up with: the last value served or committed, and the edits since.
    possible: BTreeSet<u64>,
    uncommitted: Vec<(Ticket, u64)>,
    last_value: u64,
    vdisks_with: BTreeMap<u64, Vec<VDisk>>,
    /// The most that a start has found.
    most_slots: usize,
    last_term: u64,
    joined: BTreeSet<Uuid>,
    served_lives: usize,
    /// The line of the last start that served, and the disks that it had abandoned.
    forks: Vec<Fork>,
    abandoned: BTreeSet<Uuid>,
    lives_on_a_minority: usize,
}

impl World {
    fn new(seed: u64) -> Self {
        Self {
            rig: Rig::new(seed, 1 + seed as usize % 6),
            rotting: None,
            forcing: if seed.is_multiple_of(5) { 0.15 } else { 0.0 },
            busyness: if seed % 7 < 2 { 4 } else { 0 },
            possible: BTreeSet::from([0]),
            uncommitted: Vec::new(),
            last_value: 0,
            vdisks_with: BTreeMap::from([(0, Vec::new())]),
            most_slots: 0,
            last_term: 0,
            joined: BTreeSet::new(),
            served_lives: 0,
            forks: Vec::new(),
            abandoned: BTreeSet::new(),
            lives_on_a_minority: 0,
        }
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.rig.rng.random_bool(probability)
    }

    fn all_disks(&self) -> Vec<usize> {
        (0..self.rig.disks.len()).collect()
    }

    fn start(&mut self, present: &[usize]) -> Option<Catalog> {
        let unlabelled = |&index: &usize| matches!(self.rig.survey(index), Ok(Label::None));
        for index in self.all_disks().into_iter().filter(unlabelled) {
            let is_blank = self.rig.disks[index].starts_blank();
            assert!(is_blank || self.rotting == Some(index), "neither blank nor ours");
        }
        if self.all_disks().iter().all(unlabelled) {
            assert_eq!(self.served_lives, 0, "the pool has vanished");
            return Some(self.rig.create(0));
        }
        let is_forced = self.chance(self.forcing);
        let open = if is_forced { Catalog::open_by_force } else { Catalog::open };
        let catalog = self.rig.open_with(present, open).ok()?;
        let Contents { forks, members, .. } = catalog.contents();
        if forks.starts_with(&self.forks) {
            return Some(catalog);
        }
        // Nothing on abandoned disks can tell them so. But no disk that went on may count for them.
        let counted =
            members.iter().filter(|it| it.condition.votes() && catalog.is_attached(it.id));
        let went_on =
            |it: &&Member| self.joined.contains(&it.uuid) && !self.abandoned.contains(&it.uuid);
        assert!(is_forced || counted.filter(went_on).count() == 0, "a disk is in two halves");
        None
    }

    fn check_opened(&mut self, catalog: &Catalog) {
        let contents = catalog.contents();
        let value = contents.last_scrub_unix_seconds;
        if contents.forks != self.forks {
            // Whoever forces a start accepts what the disks have.
            (self.forks, self.possible) = (contents.forks.clone(), BTreeSet::from([value]));
            self.joined = contents.members.iter().map(|it| it.uuid).collect();
            let abandoned =
                contents.members.iter().filter(|it| it.condition == Condition::Abandoned);
            (self.abandoned, self.last_term) = (abandoned.map(|it| it.uuid).collect(), 0);
        }
        let attached = contents.members.iter().filter(|it| catalog.is_attached(it.id));
        assert!(attached.clone().all(|it| !self.abandoned.contains(&it.uuid)));
        let is_minority = self.forks.is_empty() && 2 * attached.count() <= contents.members.len();
        self.lives_on_a_minority += usize::from(is_minority);
        assert!(self.possible.contains(&value), "{value} is not among {:?}", self.possible);
        self.possible = BTreeSet::from([value]);
        assert!(contents.vdisks == self.vdisks_with[&value], "the vDisks are not those of {value}");
        self.most_slots = self.most_slots.max(contents.slots_per_area());
        assert!(catalog.term() > self.last_term, "a term was served twice");
        self.last_term = catalog.term();
        assert!(self.joined.iter().all(|&uuid| contents.members.iter().any(|it| it.uuid == uuid)));
        self.served_lives += 1;
    }

    fn live(&mut self) {
        let absence = *[0.0, 0.2, 0.45].choose(&mut self.rig.rng).unwrap();
        let present: Vec<_> =
            self.all_disks().into_iter().filter(|_| !self.chance(absence)).collect();
        let Some(mut catalog) = self.start(&present) else { return };
        let mut serving = false;
        // Lives in which one disk alone answers pile up on it what no other has seen.
        let is_lopsided = self.chance(0.25);
        let longest = *[8, 20, 80].choose(&mut self.rig.rng).unwrap();
        for _ in 0..self.rig.rng.random_range(0..longest) {
            self.upset_disks();
            if is_lopsided {
                self.rig.disks[1..]
                    .iter_mut()
                    .for_each(|disk| disk.latency_ns = HANG_MS * MILLISECOND);
            }
            if serving {
                self.operate(&mut catalog);
            }
            self.rig.submit(&mut catalog);
            if is_lopsided && self.rig.disks[0].outstanding.is_none() {
                break;
            }
            self.rig.advance(&mut catalog);
            if !serving && catalog.is_open() {
                self.check_opened(&catalog);
                serving = true;
            }
            self.note_commits(&mut catalog);
        }
        self.uncommitted.clear();
        let power_is_cut = self.chance(0.5);
        self.rig.crash(power_is_cut);
    }

    fn upset_disks(&mut self) {
        for disk in &mut self.rig.disks {
            let latency_ms = [1, 1, 2, 3, 5, 30, HANG_MS].choose(&mut self.rig.rng).unwrap();
            disk.latency_ns = latency_ms * MILLISECOND;
            disk.error = self.rig.rng.random_bool(0.01).then_some(EIO);
        }
        if let Some(index) = self.rotting.filter(|_| self.rig.rng.random_bool(0.05)) {
            let pieces = SUPERBLOCK_OFFSETS.into_iter().chain(AREA_OFFSETS);
            let piece = pieces.choose(&mut self.rig.rng).unwrap();
            let reach = *[1024, 32 << 10].choose(&mut self.rig.rng).unwrap();
            self.rig.disks[index].flip_bit(piece + self.rig.rng.random_range(0..reach));
        }
    }

    fn operate(&mut self, catalog: &mut Catalog) {
        match self.rig.rng.random_range(0..20) {
            0..6 => {
                self.last_value += 1;
                self.possible.insert(self.last_value);
                self.edit_vdisks(catalog);
                self.vdisks_with.insert(self.last_value, catalog.contents().vdisks.clone());
                self.uncommitted.push((catalog.set_last_scrub(self.last_value), self.last_value));
            }
            6 if catalog.contents().slots_per_area() < MAX_SLOTS_USED => self.rig.grow(catalog),
            7 => catalog.scrub(),
            8..14 => self.offer_disk(catalog),
            14 if catalog.is_settled() => self.remove_disk(catalog),
            _ => {}
        }
        let is_large = catalog.is_settled() && catalog.contents().members.len() >= 3;
        if self.rotting.is_none() && is_large && self.chance(0.05) {
            self.rotting = Some(self.rig.rng.random_range(0..self.rig.disks.len()));
        }
    }

    /// An edit that finds the catalog full changes nothing.
    fn edit_vdisks(&mut self, catalog: &mut Catalog) {
        for _ in 0..self.rig.rng.random_range(0..=self.busyness) {
            let name = "v".repeat(self.rig.rng.random_range(1..12_000));
            let chosen = catalog.contents().vdisks.choose(&mut self.rig.rng).cloned();
            match (chosen, self.rig.rng.random_range(0..5)) {
                (Some(vdisk), 0) => _ = catalog.delete_vdisk(vdisk.id),
                (Some(vdisk), 1 | 2) => _ = catalog.update_vdisk(VDisk { name, ..vdisk }),
                _ => _ = catalog.add_vdisk(VDisk::new(name, self.rig.uuid(), 1 << 30, 1)),
            }
        }
    }

    /// Gives the pool a disk as `disk add` does: a member comes back, and any other joins.
    fn offer_disk(&mut self, catalog: &mut Catalog) {
        let index = self.rig.rng.random_range(0..self.rig.disks.len());
        if self.rig.disks[index].outstanding.is_some() || !catalog.is_settled() {
            return;
        }
        let Some(findings) = self.rig.findings(index) else {
            if self.rotting != Some(index) {
                self.join(catalog, index);
            }
            return;
        };
        match catalog.identify(&findings) {
            Ok(Some(id)) => {
                catalog.attach(id, &findings).unwrap();
                self.rig.wiring.insert(id, index);
            }
            Ok(None) => self.join(catalog, index),
            Err(refusal) => assert!(self.forcing > 0.0, "{refusal}"),
        }
    }

    fn join(&mut self, catalog: &mut Catalog, index: usize) {
        if let Err(error) = self.rig.try_to_join(catalog, index) {
            assert!(self.busyness > 0 && matches!(error, MembershipError::Full(_)), "{error}");
        }
    }

    fn remove_disk(&mut self, catalog: &mut Catalog) {
        let members = &catalog.contents().members;
        let member = members.choose(&mut self.rig.rng).unwrap().clone();
        if (self.rotting.is_none() || members.len() > 3) && catalog.leave(member.id).is_ok() {
            self.joined.remove(&member.uuid);
        }
    }

    fn note_commits(&mut self, catalog: &mut Catalog) {
        for (_, value) in self.uncommitted.extract_if(.., |it| catalog.is_committed(it.0)) {
            self.possible.retain(|&possible| possible >= value);
        }
        while let Some(event) = catalog.poll_event() {
            match event {
                Event::Joined { disk } => {
                    self.joined.insert(catalog.contents().member(disk).unwrap().uuid);
                }
                Event::DiskFailed { disk, .. } => catalog.fail(disk, Failure::default()),
                _ => {}
            }
        }
    }

    /// With every disk there and well, the pool opens, settles and commits.
    fn check_progress(&mut self) {
        for disk in &mut self.rig.disks {
            (disk.latency_ns, disk.error) = (MILLISECOND, None);
        }
        let Some(mut catalog) = self.start(&self.all_disks()) else {
            let refusal = self.rig.open(&self.all_disks()).unwrap_err();
            // The disk that rots may have been the last with a vote.
            let is_rotten = |it: &Findings| Findings::newest_contents(&[it]).is_none();
            let has_rotted = self
                .rotting
                .is_some_and(|it| self.rig.findings(it).is_none_or(|it| is_rotten(&it)));
            return assert!(has_rotted || matches!(refusal, Refusal::Split { .. }), "{refusal}");
        };
        self.rig.run_until(&mut catalog, Catalog::is_settled);
        self.check_opened(&catalog);
        let ticket = catalog.set_last_scrub(u64::MAX);
        self.rig.run_until(&mut catalog, |catalog| catalog.is_committed(ticket));
    }
}

#[test]
fn a_start_never_goes_back_on_what_was_committed_or_served() {
    let (mut served_lives, mut lives_on_a_minority, mut forks, mut grown) = (0, 0, 0, 0);
    for seed in 0..SEEDS {
        let outcome = std::panic::catch_unwind(|| {
            let mut world = World::new(seed);
            (0..LIVES).for_each(|_| world.live());
            world.check_progress();
            world
        });
        let world = outcome.unwrap_or_else(|_| panic!("seed {seed} failed"));
        served_lives += world.served_lives;
        lives_on_a_minority += world.lives_on_a_minority;
        forks += world.forks.len();
        grown += usize::from(world.most_slots > 1);
    }
    assert!(grown > 30, "only {grown} catalogs grew");
    assert!(lives_on_a_minority > 100 && forks > 20, "{lives_on_a_minority} and {forks}");
    assert!(served_lives > SEEDS as usize * LIVES / 5, "only {served_lives} lives served");
}
