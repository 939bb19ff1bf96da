//! How much more hosts can write, and how much of that a rebuild must leave them.
//!
//! Admission goes by the slots that are free now. A forecast also counts what the cleaner would
//! free, and what lost replicas will take.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use block::BLOCK_BYTES;
use placement_core::{DiskId, Location, Tier};

use super::disk::MIN_SPARE_SLOTS;
use super::{Disk, LAST_SLOTS, SLACK_FOR_GROWTH, SpaceForecast};
use crate::geometry::{MIN_DISK_BYTES, SLOT_BYTES};

/// The hosts' part of a full pool's groups. The rest is headers, the map, and garbage too thin to clean.
const PAYLOAD: f64 = 0.95;
/// Groups that the last writer leaves part empty, or that its checkpoint is owed.
const LAST_GROUPS: f64 = 2.0;
/// Room is set aside for small vDisks to outgrow their pieces: so many groups, or this share of it.
/// Thousands would otherwise leave none.
const OUTGROWING_GROUPS: f64 = 8.0;
const OUTGROWING_SHARE: f64 = 0.03;
/// The share of the pool that a rebuild leaves to hosts if it can finish.
const RESERVE: f64 = 0.05;
/// The same if it cannot. Half a rebuild protects little, and overwrites need this much to be quick.
const RESERVE_WHEN_SHORT: f64 = 0.2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Forecast {
    /// What hosts can still write, at the replica count that was asked about.
    pub writable_bytes: u64,
    /// The same if the working disks were empty.
    pub empty_bytes: u64,
    /// While the rebuild is paused, the size of a disk that would let it finish.
    pub rebuild_needs_bytes: Option<u64>,
    /// False while some disk's free slots are unknown, and so are not counted.
    pub is_complete: bool,
}

/// In slots, once the cleaner has done all it can.
#[derive(Clone, Copy)]
struct DiskRoom {
    id: DiskId,
    location: Location,
    size: f64,
    growth: f64,
    slack: f64,
}

type Domain = fn(&DiskRoom) -> u32;

/// The room on the disks that take groups, for groups of one replica count.
pub(crate) struct Headroom {
    disks: Vec<DiskRoom>,
    replicas: usize,
    /// Each kind of fault domain, the widest last, with how many of them a group must reach.
    levels: Vec<(Domain, usize)>,
    missing_slots: f64,
}

impl Headroom {
    pub(super) fn new(
        disks: &[Arc<Disk>],
        replicas: usize,
        total: SpaceForecast,
        group_blocks: usize,
        is_shared: bool,
    ) -> Self {
        let in_slots = |blocks: u64| blocks as f64 / group_blocks as f64;
        let open = disks.iter().filter(|disk| disk.state().takes_groups());
        let used: f64 = open.clone().map(|disk| f64::from(disk.lasting_slots())).sum();
        // Garbage is taken to lie evenly among the slots in use.
        let kept = (1.0 - in_slots(total.garbage_blocks) / used.max(1.0)).max(0.0);
        let room = |disk: &Arc<Disk>| {
            let (size, held) = (disk.backed_slots(), kept * f64::from(disk.lasting_slots()));
            let limit = (disk.slots().saturating_sub(disk.spare_slots()))
                .min(size.saturating_sub(MIN_SPARE_SLOTS));
            DiskRoom {
                id: disk.id(),
                location: disk.location(),
                size: size.into(),
                growth: (f64::from(limit) - held).max(0.0),
                slack: (f64::from(size) - f64::from(LAST_SLOTS) - held).max(0.0),
            }
        };
        let disks: Vec<_> = open.map(room).collect();
        let replicas = replicas.min(disks.len()).max(1);
        let mut levels: Vec<(Domain, usize)> = vec![(|it| it.id.0, replicas)];
        if is_shared {
            let wider: [Domain; 2] = [|it| it.location.node.0, |it| it.location.rack.0];
            let reach = |domain| sums(&disks, domain, |it| it.size).len().min(replicas);
            levels.extend(wider.map(|it| (it, reach(it))).into_iter().filter(|it| it.1 > 1));
        }
        let missing_slots = in_slots(total.missing_blocks);
        Self { disks, replicas, levels, missing_slots }
    }

    /// The widest domains of which each replica can have its own.
    fn domain(&self) -> Domain {
        self.levels.iter().rfind(|(_, reach)| *reach == self.replicas).unwrap_or(&self.levels[0]).0
    }

    fn fit(&self, disks: &[DiskRoom], slots: fn(&DiskRoom) -> f64) -> f64 {
        let at_level = |&(domain, reach): &(Domain, usize)| {
            let mut largest: Vec<_> = sums(disks, domain, slots).into_values().collect();
            largest.sort_by(|a, b| b.total_cmp(a));
            let (mut rest, mut groups) = (disks.iter().map(slots).sum::<f64>(), f64::MAX);
            // Even if the emptiest domains hold a replica of every group, the others hold the rest.
            for (big, slots) in largest.into_iter().chain([0.0]).enumerate().take(reach) {
                groups = groups.min(rest / (reach - big) as f64);
                rest -= slots;
            }
            groups.max(0.0)
        };
        self.levels.iter().map(at_level).fold(f64::MAX, f64::min)
    }

    /// The groups that hosts can fill: on each tier, and then across what the tiers leave over.
    pub fn groups(&self) -> f64 {
        let (mut groups, mut left_over) = (0.0, Vec::new());
        for tier in BTreeSet::from_iter(self.disks.iter().map(|it| it.location.tier)) {
            let disks = self.disks.iter().copied().filter(|it| it.location.tier == tier);
            let disks: Vec<_> = disks.collect();
            let on_tier = self.fit(&disks, |it| it.growth);
            let domains = sums(&disks, self.domain(), |it| it.growth);
            left_over.extend(disks.iter().map(|disk| {
                let share = (1.0 - on_tier / domains[&self.domain()(disk)]).max(0.0);
                DiskRoom { growth: share * disk.growth, ..*disk }
            }));
            groups += on_tier;
        }
        let growth = groups + self.fit(&left_over, |it| it.growth);
        let slack = self.fit(&self.disks, |it| it.slack) - SLACK_FOR_GROWTH as f64;
        (growth.min(slack) - LAST_GROUPS).max(0.0)
    }

    /// The disks of each domain that has more than its replicas of all the groups that fit.
    fn oversize(&self, disks: &[DiskRoom], slots: fn(&DiskRoom) -> f64) -> Vec<Vec<DiskId>> {
        let (groups, domain) = (self.fit(disks, slots), self.domain());
        let large = sums(disks, domain, slots).into_iter().filter(|(_, sum)| *sum > groups + 1.0);
        let ids = |key| disks.iter().filter(|it| domain(it) == key).map(|it| it.id).collect();
        large.map(|(key, _)| ids(key)).collect()
    }

    /// The domains that a group on the tier must reach, or else leave room unusable.
    pub fn needed_on(&self, tier: Tier) -> Vec<Vec<DiskId>> {
        let disks = self.disks.iter().copied().filter(|it| it.location.tier == tier);
        self.oversize(&disks.collect::<Vec<_>>(), |it| it.growth)
    }

    /// The same for every tier.
    pub fn needed_domains(&self) -> Vec<Vec<DiskId>> {
        let tiers = BTreeSet::from_iter(self.disks.iter().map(|it| it.location.tier));
        tiers.into_iter().flat_map(|tier| self.needed_on(tier)).collect()
    }

    fn groups_for_rebuild(&self) -> f64 {
        let with_room_to_spare = self.oversize(&self.disks, |it| it.size).len();
        self.missing_slots / self.replicas.saturating_sub(with_room_to_spare).max(1) as f64
    }

    fn share(&self, share: f64) -> f64 {
        share * self.fit(&self.disks, |it| it.size)
    }

    fn reserve(&self) -> f64 {
        let can_finish = self.groups() - self.groups_for_rebuild() >= self.share(RESERVE);
        self.share(if can_finish { RESERVE } else { RESERVE_WHEN_SHORT })
    }

    /// The disks on which another rebuilt replica would take room that hosts need.
    pub fn reserved_disks(&self) -> Vec<DiskId> {
        if self.groups() > self.reserve() {
            return Vec::new();
        }
        let to_spare = self.oversize(&self.disks, |it| it.growth).concat();
        self.disks.iter().map(|it| it.id).filter(|id| !to_spare.contains(id)).collect()
    }

    /// The groups that vDisks may yet open and leave almost empty, out of the `groups` that are left.
    fn unopened_groups(&self, total: SpaceForecast, groups: f64, slot_bytes: u64) -> f64 {
        let in_pieces =
            (total.unopened_piece_blocks * BLOCK_BYTES as u64) as f64 / slot_bytes as f64;
        let outgrowing = f64::from(total.outgrowing_slots) / self.replicas as f64;
        (f64::from(total.unopened_slots) + in_pieces) / self.replicas as f64
            + outgrowing.min(OUTGROWING_GROUPS.max(OUTGROWING_SHARE * groups))
    }

    /// It counts no room on the disks whose free slots are `unknown`.
    pub(super) fn forecast(
        mut self,
        unknown: &[DiskId],
        total: SpaceForecast,
        may_split: bool,
        slot_bytes: u64,
    ) -> Forecast {
        let (mut is_complete, is_paused) = (true, total.rebuild_is_paused);
        for disk in self.disks.iter_mut().filter(|disk| unknown.contains(&disk.id)) {
            (disk.growth, disk.slack, is_complete) = (0.0, 0.0, false);
        }
        let groups = match self.groups() {
            groups if is_paused => groups,
            groups => (groups - self.groups_for_rebuild()).max(groups.min(self.reserve())),
        };
        // The last slot that a disk splits for each size is half empty on average.
        let split = if may_split { self.disks.len() as f64 / self.replicas as f64 } else { 0.0 };
        let unopened = self.unopened_groups(total, groups, slot_bytes) + split;
        // Only a pool that is full says that nothing fits.
        let groups = (groups + LAST_GROUPS - unopened).max(1.0).min(groups);
        let to_bytes = |slots: f64| (slots * slot_bytes as f64) as u64;
        // The new disk has its own spare slots, and hosts need some of it too.
        let needed = (self.missing_slots + self.share(2.0 * RESERVE)) / (1.0 - 2.0 * RESERVE);
        let needed = to_bytes(needed + f64::from(MIN_SPARE_SLOTS + 1));
        let smallest = MIN_DISK_BYTES / SLOT_BYTES * slot_bytes;
        Forecast {
            writable_bytes: to_bytes(PAYLOAD * groups),
            empty_bytes: to_bytes(self.share(PAYLOAD)),
            rebuild_needs_bytes: is_paused.then(|| needed.next_multiple_of(smallest)),
            is_complete,
        }
    }
}

fn sums(disks: &[DiskRoom], domain: Domain, slots: fn(&DiskRoom) -> f64) -> BTreeMap<u32, f64> {
    let mut sums = BTreeMap::new();
    disks.iter().for_each(|disk| *sums.entry(domain(disk)).or_default() += slots(disk));
    sums
}
