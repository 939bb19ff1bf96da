//! Takes slots from the pool, and gives them back.

use std::cmp::Reverse;
use std::sync::Arc;

use placement_core::{DiskId, ReplicaRequest, Tier};
use smallvec::SmallVec;

use super::{Shard, distance};
use crate::format::{Replica, Replicas};
use crate::geometry::MAX_REPLICAS;
use crate::pool::{Disk, LAST_SLOTS, Purpose, fair_shares, groups_that_fit};
use crate::{SlotRequest, VolumeKey};

/// With no more groups than these left, disks are chosen for their room alone.
const SLACK_FOR_CHOICE: i64 = 6;

const CROWDED_POINTS: u64 = 3;

pub(crate) type Disks = SmallVec<[DiskId; MAX_REPLICAS]>;

/// Slots on different disks.
pub(crate) struct Wish<'a> {
    pub count: usize,
    pub purpose: Purpose,
    pub avoid: &'a [DiskId],
    /// The group's other replicas, whose nodes and racks are to be left alone.
    pub beside: &'a [DiskId],
    pub accept_shunned: bool,
    /// The tier to try first; the fastest if none.
    pub home: Option<Tier>,
}

impl Shard {
    pub fn choose_disks(&mut self, wish: &Wish) -> Option<Vec<DiskId>> {
        let has_choice = !wish.accept_shunned || !wish.avoid.is_empty();
        let disks = self.choose(wish, LAST_SLOTS).or_else(|wasteful| match has_choice {
            true => Err(None),
            false => wasteful.map_or_else(|| self.choose(wish, 0), Ok),
        });
        disks.map_or_else(|wasteful| wasteful, Some)
    }

    /// Disks that keep `kept_slots` ready. The error has those that would do, but waste room.
    fn choose(&mut self, wish: &Wish, kept_slots: u32) -> Result<Vec<DiskId>, Option<Vec<DiskId>>> {
        let suits = |disk: &&Disk| {
            let is_sick = !wish.accept_shunned && self.placer.is_shunned(disk.id(), self.now_ns);
            disk.offers(wish.purpose)
                && disk.ready_slots() > kept_slots
                && !is_sick
                && !wish.avoid.contains(&disk.id())
        };
        let members = self.members.iter().flatten().map(|member| &*member.disk);
        let suitable: Vec<_> = members.filter(suits).map(Disk::id).collect();
        if !self.may_allocate || !(1..=suitable.len()).contains(&wish.count) {
            return Err(None);
        }
        let mut tiers = self.tiers_for(wish.count);
        tiers.sort_by_key(|&tier| distance(wish.home, tier));
        let mut may_straddle = wish.accept_shunned || tiers.is_empty();
        for tier in tiers {
            let mut disks = suitable.clone();
            disks.retain(|&disk| self.tier_of_disk(disk) == tier);
            if disks.len() < wish.count {
                // Its slots may only be on their way to being reserved.
                let has_room = |disk: &&Arc<Disk>| {
                    disk.location().tier == tier
                        && disk.room(wish.purpose) > LAST_SLOTS
                        && !wish.avoid.contains(&disk.id())
                };
                may_straddle &= self.disks().iter().filter(has_room).count() < wish.count;
                continue;
            }
            let is_short = wish.count > 1 && self.room(wish.count).slack <= SLACK_FOR_CHOICE;
            let chosen = match is_short {
                _ if self.is_shared() => self.choose_spread(wish, &disks, is_short),
                true => self.choose_thriftily(wish.count, disks.clone()).ok(),
                false => self.choose_by_fitness(wish.count, &disks),
            };
            if let Some(chosen) = chosen {
                return Ok(if is_short { chosen } else { self.with_needed_disks(chosen, &disks) });
            }
        }
        // The number of replicas matters more than their being on one tier.
        may_straddle.then_some(()).ok_or(None)?;
        if self.is_shared() {
            return self.choose_spread(wish, &suitable, true).ok_or(None);
        }
        self.choose_thriftily(wish.count, suitable).map_err(Some)
    }

    pub(super) fn choose_by_fitness(
        &mut self,
        count: usize,
        disks: &[DiskId],
    ) -> Option<Vec<DiskId>> {
        let is_suitable = |disk| disks.contains(&disk);
        // `offers` has applied the limit for this purpose.
        let request = ReplicaRequest::new(count).predicate(&is_suitable).fullness_limit(1.0);
        self.placer.select_replicas(&request, self.now_ns).ok()
    }

    /// The disks that another slot would put well ahead of the pool in fullness, if they are a
    /// small part of it. A burst of writes takes whatever groups are open, so none is opened there.
    pub fn crowded_disks(&self) -> Disks {
        let open = || self.disks().iter().filter(|disk| disk.state().takes_groups());
        let fair_share = fair_shares(open());
        let is_crowded = |disk: &&Arc<Disk>| {
            let lead = (disk.lasting_slots() + 1).saturating_sub(fair_share(disk));
            lead > 1 && u64::from(lead) * 100 > u64::from(disk.slots()) * CROWDED_POINTS
        };
        let slots = |disk: &Arc<Disk>| u64::from(disk.slots());
        let is_small_part =
            3 * open().filter(is_crowded).map(slots).sum::<u64>() < open().map(slots).sum();
        open().filter(|disk| is_small_part && is_crowded(disk)).map(|disk| disk.id()).collect()
    }

    /// The emptiest disks; as an error if even they cost the room for more than one of the last few
    /// groups, which are spoken for.
    fn choose_thriftily(
        &self,
        count: usize,
        mut disks: Vec<DiskId>,
    ) -> Result<Vec<DiskId>, Vec<DiskId>> {
        disks.sort_by_key(|&id| Reverse(self.disk(id).map(|disk| disk.room(Purpose::Upkeep))));
        disks.truncate(count);
        let left = |disk: &Disk| {
            disk.room(Purpose::Upkeep).saturating_sub(disks.contains(&disk.id()).into())
        };
        let spared = self.spared_disks(count);
        let counted = self.disks().iter().filter(|disk| !spared.contains(&disk.id()));
        let groups_left = groups_that_fit(counted.map(|disk| left(disk)), count);
        let room = self.room(count);
        let is_wasteful = groups_left + 1 < room.free && room.slack <= SLACK_FOR_CHOICE;
        if is_wasteful { Err(disks) } else { Ok(disks) }
    }

    /// A slot on each of the disks, or none if another shard was quicker.
    pub fn allocate_on(&mut self, disks: &[DiskId]) -> Option<Replicas> {
        let take = |&disk| Some(Replica { disk, slot: self.working_disk(disk)?.allocate()? });
        let replicas: Replicas = disks.iter().map_while(take).collect();
        if replicas.len() < disks.len() {
            replicas.into_iter().for_each(|replica| self.disk_of(replica).free(replica.slot));
            return None;
        }
        self.refresh_space();
        disks.iter().for_each(|&disk| self.tend_disk(disk));
        Some(replicas)
    }

    /// The caller refreshes the space once it has freed all it has.
    pub fn free(&mut self, volume: VolumeKey, replica: Replica) {
        let Replica { disk, slot } = replica;
        match self.is_shared() {
            true => self.sharing.requests.push_back(SlotRequest::Free { volume, disk, slot }),
            false => self.disk_of(replica).free(slot),
        }
    }

    pub fn set_reclaiming(&self, replica: Replica, reclaiming: bool) {
        // A lost node's disks can leave the pool while garbage is still counted on them.
        self.disk(replica.disk).inspect(|disk| disk.set_reclaiming(reclaiming));
    }

    fn disk_of(&self, replica: Replica) -> &Disk {
        self.disk(replica.disk).expect("a disk in use stays in the pool")
    }
}
