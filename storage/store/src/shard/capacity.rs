//! How much room the pool has.
//!
//! Room is counted in groups. Hosts must leave enough for the cleaner, and the cleaner enough for
//! the checkpoint that turns its work into free slots.
//!
//! Each disk's last slots count only for upkeep, and only when no checkpoint is about to free any.
//!
//! Shunned disks do not count. Otherwise the healthy ones would fill with garbage while the pool
//! still seemed roomy, and hosts would be driven back to the sick disk.

use std::collections::BTreeMap;
use std::sync::Arc;

use placement_core::DiskId;

use super::io::Io;
use super::members::{Members, Spread};
use super::tiers::Tiers;
use crate::geometry::MAX_REPLICAS;
use crate::pool::{Disk, LAST_SLOTS, Pool, Purpose, SLACK_FOR_GROWTH, SlotCount, SpaceForecasts};

/// What the cleaner needs after a restart: a group for data, one for pages, and one in hand.
const SLACK_FOR_CLEANING: i64 = 3;

/// The room for groups of one replica count.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Room {
    pub total: u32,
    /// The groups that growth leaves for upkeep.
    pub spare: u32,
    pub growth: u32,
    /// Slots for growth that too few other disks can pair with.
    stranded: u32,
    pub free: u32,
    /// Groups that are free without any disk's last slots, less those that checkpoints are owed.
    pub slack: i64,
    /// The same, with the last slots if nothing else would bring room.
    pub upkeep_slack: i64,
}

impl Room {
    /// Each replica needs a domain of its own: a disk, or all the disks that `domain_of` joins.
    fn on<'a>(
        disks: impl Iterator<Item = &'a Arc<Disk>>,
        domain_of: Option<fn(&Disk) -> u32>,
    ) -> [Self; MAX_REPLICAS] {
        let (mut counts, mut is_reclaiming) = ([SlotCount::default(); 5], false);
        let mut add = |slots: [u32; 5]| {
            counts.iter_mut().zip(slots).for_each(|(count, slots)| count.add_disk(slots))
        };
        let mut domains = BTreeMap::<u32, [u32; 5]>::new();
        for disk in disks {
            let (growth, free) = (disk.room(Purpose::Growth), disk.room(Purpose::Upkeep));
            let slots =
                [disk.slots(), disk.spare_slots(), growth, free, free.saturating_sub(LAST_SLOTS)];
            match domain_of {
                None => add(slots),
                Some(domain_of) => {
                    let sums = domains.entry(domain_of(disk)).or_default();
                    sums.iter_mut()
                        .zip(slots)
                        .for_each(|(sum, slots)| *sum = sum.saturating_add(slots));
                }
            }
            is_reclaiming |= disk.reclaiming_slots() > 0;
        }
        domains.into_values().for_each(add);
        std::array::from_fn(|index| {
            let [total, spare, growth, free, slack] = counts.map(|count| count.groups(index + 1));
            let upkeep_slack = if is_reclaiming { slack } else { free }.into();
            let stranded = counts[2].left_over(index + 1);
            Self { total, spare, growth, stranded, free, slack: slack.into(), upkeep_slack }
        })
    }

    /// For each count, in the widest domains of which `spread` has enough.
    fn within<'a>(
        disks: impl Iterator<Item = &'a Arc<Disk>> + Clone,
        spread: Spread,
    ) -> [Self; MAX_REPLICAS] {
        let mut rooms = Self::on(disks.clone(), None);
        let node: fn(&Disk) -> u32 = |disk| disk.location().node.0;
        for (count, domain_of) in [(spread.nodes, node), (spread.racks, |it| it.location().rack.0)]
        {
            if count > 1 {
                let count = count.min(MAX_REPLICAS);
                rooms[..count].copy_from_slice(&Self::on(disks.clone(), Some(domain_of))[..count]);
            }
        }
        rooms
    }

    fn less(self, groups: i64) -> Self {
        Self { slack: self.slack - groups, upkeep_slack: self.upkeep_slack - groups, ..self }
    }

    pub fn allows(self, purpose: Purpose) -> bool {
        match purpose {
            Purpose::Growth => self.slack >= SLACK_FOR_GROWTH,
            Purpose::Upkeep => self.upkeep_slack >= 1,
        }
    }

    /// Zeroing part of a block writes the rest of it, and only the cleaner gets that room back.
    pub fn allows_write(self, purpose: Purpose, is_trim: bool) -> bool {
        self.allows(purpose) && (is_trim || self.allows_cleaning())
    }

    pub fn allows_new_group(self, purpose: Purpose) -> bool {
        self.less(1).allows(purpose) && (purpose == Purpose::Upkeep || self.growth > 0)
    }

    pub fn allows_cleaning(self) -> bool {
        self.slack >= SLACK_FOR_CLEANING
    }

    /// Whether a group can be spent on getting around a slow disk.
    pub fn allows_extra_group(self) -> bool {
        self.slack > SLACK_FOR_CLEANING
    }

    /// A copy of a group is growth too, but for one disk, so the group's own limit does not apply.
    pub fn allows_copy(self) -> bool {
        self.slack > SLACK_FOR_GROWTH
    }

    /// Whether hosts will soon have to wait unless the cleaner works.
    pub fn is_tight(self) -> bool {
        self.growth < (self.total / 200).clamp(2, 16) || !self.allows_new_group(Purpose::Growth)
    }

    /// Less the few that are not worth a move.
    pub fn stranded_slots(self) -> u32 {
        self.stranded.saturating_sub(1 + self.total / 100)
    }

    /// A disk that is simply too large must bring on few moves, but the last groups all count.
    pub fn strands_notably_more_than(self, slots: u32) -> bool {
        self.stranded_slots() > slots + slots.min(self.growth) / 8
    }

    /// Whether hosts can go on for a while without the cleaner.
    pub fn is_ample(self) -> bool {
        self.growth > 16
    }

    /// Whether a burst of writes, or the loss of a disk, could make it tight.
    pub fn is_scarce(self) -> bool {
        self.growth < self.total / 4
    }
}

#[derive(Default, getset::CopyGetters)]
pub(crate) struct Capacity {
    forecasts: Arc<SpaceForecasts>,
    slot_blocks: usize,
    /// Disks that take new groups, and those of them that are shunned.
    #[getset(get_copy = "pub")]
    open_disks: usize,
    shunned: Vec<DiskId>,
    unreachable_disks: usize,
    /// By the number of replicas, whether such groups can do without the shunned disks.
    can_spare: [bool; MAX_REPLICAS + 1],
    /// The healthy disks could not keep up with the hosts, so the shunned ones count after all.
    overflows: bool,
    /// By the number of replicas, less one.
    on_all: [Room; MAX_REPLICAS],
    on_healthy: [Room; MAX_REPLICAS],
}

impl Capacity {
    pub(super) fn new(pool: &Pool) -> Self {
        Self {
            forecasts: pool.space_forecasts().clone(),
            slot_blocks: pool.group_blocks(),
            ..Self::default()
        }
    }

    pub(super) fn refresh(&mut self, members: &Members, tiers: &Tiers, io: &Io) {
        self.open_disks = members.open().count();
        self.unreachable_disks = members.unreachable().count();
        self.shunned.clear();
        self.shunned.extend(members.open().map(|disk| disk.id()).filter(|&id| io.is_shunned(id)));
        self.on_all = Room::within(members.open(), members.spread());
        if self.shunned.is_empty() {
            (self.overflows, self.can_spare) = Default::default();
            return;
        }
        let healthy = members.open().filter(|disk| !self.shunned.contains(&disk.id()));
        let healthy_spread = members.spread_of_disks(healthy.clone());
        self.on_healthy = Room::within(healthy, members.spread());
        self.overflows &= self.on_healthy.iter().any(|room| room.is_scarce());
        self.can_spare = std::array::from_fn(|replicas| {
            // The faster tiers could not hold what the slowest one does.
            let slowest_can_spare = tiers.usable(replicas).last().is_none_or(|&tier| {
                let lost = self.shunned.iter().filter(|&&disk| tiers.of_disk(disk) == tier).count();
                tiers.disks_in(tier) >= replicas + lost
            });
            self.open_disks.saturating_sub(self.shunned.len()) >= self.reachable_replicas(replicas)
                && healthy_spread.suffices(members.spread(), replicas)
                && slowest_can_spare
        });
    }

    pub fn overflow_onto_shunned_disks(&mut self) {
        self.overflows = true;
    }

    /// How many of `replicas` a new group can have: all, or one on every disk that is left.
    pub fn reachable_replicas(&self, replicas: usize) -> usize {
        replicas.min(self.open_disks + self.unreachable_disks)
    }

    /// Whether a lack of room or of disks may be only for the few seconds until a node is judged.
    pub fn awaits_a_node(&self) -> bool {
        self.unreachable_disks > 0
    }

    /// The shunned disks, if groups of so many replicas can do without them.
    pub fn spared_disks(&self, replicas: usize) -> &[DiskId] {
        if self.can_spare[replicas] && !self.overflows { &self.shunned } else { &[] }
    }

    pub fn room(&self, replicas: usize) -> Room {
        match self.spared_disks(replicas) {
            [] => self.room_on_all_disks(replicas),
            _ => self.less_what_is_owed(&self.on_healthy, replicas),
        }
    }

    pub fn room_on_all_disks(&self, replicas: usize) -> Room {
        self.less_what_is_owed(&self.on_all, replicas)
    }

    fn less_what_is_owed(&self, rooms: &[Room], replicas: usize) -> Room {
        let replicas = self.reachable_replicas(replicas).max(1);
        let owed = self.forecasts.owed_groups(replicas, self.slot_blocks);
        rooms[replicas - 1].less(owed.into())
    }
}
