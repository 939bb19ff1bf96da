//! Chooses the disks for new replicas.
//!
//! Replicas go to different racks and nodes, as far as there are any. A disk or node with more room
//! than all the others can pair with must have a replica of every new group. Each group that passes
//! it by strands some of that room, until repair moves a replica.

use std::cmp::Reverse;
use std::sync::Arc;

use placement_core::bidding::NegotiatingGroups;
use placement_core::{DiskId, FaultDomain, ReplicaRequest, Tier};

use super::capacity::Capacity;
use super::io::Io;
use super::members::{DiskSet, Members};
use super::tiers::{Tiers, distance};
use crate::format::GroupSize;
use crate::interface::Tender;
use crate::pool::{Disk, LAST_SLOTS, Purpose, fair_shares, groups_that_fit};

/// With no more groups than these left, disks are chosen for their room alone.
const SLACK_FOR_CHOICE: i64 = 6;

const CROWDED_POINTS: u64 = 3;

/// Slots on different disks.
pub(crate) struct Wish<'a> {
    pub count: usize,
    pub size: GroupSize,
    pub purpose: Purpose,
    pub avoid: &'a [DiskId],
    /// The group's other replicas, whose nodes and racks are to be left alone.
    pub beside: &'a [DiskId],
    pub accept_shunned: bool,
    /// The tier to try first; the fastest if none.
    pub home: Option<Tier>,
}

/// It changes nothing but the placer's random draws.
#[derive(derive_more::Constructor)]
pub(crate) struct Placement<'a> {
    members: &'a Members,
    tiers: &'a Tiers,
    capacity: &'a Capacity,
    io: &'a mut Io,
}

impl Placement<'_> {
    pub fn choose(&mut self, wish: &Wish) -> Option<Vec<DiskId>> {
        let has_choice = !wish.accept_shunned || !wish.avoid.is_empty();
        let disks = self.try_keeping(wish, LAST_SLOTS).or_else(|wasteful| match has_choice {
            true => Err(None),
            false => wasteful.map_or_else(|| self.try_keeping(wish, 0), Ok),
        });
        disks.map_or_else(|wasteful| wasteful, Some)
    }

    /// Disks that keep so many `slots` ready. The error has those that would do, but waste room.
    fn try_keeping(&mut self, wish: &Wish, slots: u32) -> Result<Vec<DiskId>, Option<Vec<DiskId>>> {
        let members = self.members;
        let suits = |disk: &&Arc<Disk>| {
            (disk.has_spare(wish.size) || (disk.offers(wish.purpose) && disk.ready_slots() > slots))
                && (wish.accept_shunned || !self.io.is_shunned(disk.id()))
                && !wish.avoid.contains(&disk.id())
        };
        let suitable: Vec<_> = members.attached().filter(suits).map(|disk| disk.id()).collect();
        if !members.may_allocate() || !(1..=suitable.len()).contains(&wish.count) {
            return Err(None);
        }
        let mut tiers = self.tiers.usable(wish.count);
        tiers.sort_by_key(|&tier| distance(wish.home, tier));
        let mut may_straddle = wish.accept_shunned || tiers.is_empty();
        for tier in tiers {
            let mut disks = suitable.clone();
            disks.retain(|&disk| self.tiers.of_disk(disk) == tier);
            if disks.len() < wish.count {
                // Its slots may only be on their way to being reserved.
                let has_room = |disk: &&Arc<Disk>| {
                    disk.location().tier == tier
                        && disk.room(wish.purpose) > LAST_SLOTS
                        && !wish.avoid.contains(&disk.id())
                };
                may_straddle &= members.all().iter().filter(has_room).count() < wish.count;
                continue;
            }
            let is_short =
                wish.count > 1 && self.capacity.room(wish.count).slack <= SLACK_FOR_CHOICE;
            let chosen = match is_short {
                _ if members.is_shared() => self.spread_out(wish, &disks, is_short),
                true => self.emptiest(wish, disks.clone()).ok(),
                false => self.fittest(wish.count, &disks),
            };
            if let Some(chosen) = chosen {
                return Ok(if is_short { chosen } else { self.with_needed_disks(chosen, &disks) });
            }
        }
        // The number of replicas matters more than their being on one tier.
        may_straddle.then_some(()).ok_or(None)?;
        if members.is_shared() {
            return self.spread_out(wish, &suitable, true).ok_or(None);
        }
        self.emptiest(wish, suitable).map_err(Some)
    }

    fn fittest(&mut self, count: usize, disks: &[DiskId]) -> Option<Vec<DiskId>> {
        let (is_suitable, now_ns) = (|disk| disks.contains(&disk), self.io.now_ns());
        // `offers` has applied the limit for this purpose.
        let request = ReplicaRequest::new(count).predicate(&is_suitable).fullness_limit(1.0);
        self.io.placer().select_replicas(&request, now_ns).ok()
    }

    /// An error if even they cost the room for more than one of the last few groups, which are
    /// spoken for.
    fn emptiest(&self, wish: &Wish, mut disks: Vec<DiskId>) -> Result<Vec<DiskId>, Vec<DiskId>> {
        let (count, room) =
            (wish.count, |id| self.members.get(id).map(|it| it.room(Purpose::Upkeep)));
        disks.sort_by_key(|&id| Reverse((self.has_spare(id, wish), room(id))));
        disks.truncate(count);
        let left = |disk: &Disk| {
            let gives_a_slot = disks.contains(&disk.id()) && !self.has_spare(disk.id(), wish);
            disk.room(Purpose::Upkeep).saturating_sub(gives_a_slot.into())
        };
        let (spared, room) = (self.capacity.spared_disks(count), self.capacity.room(count));
        let counted = self.members.all().iter().filter(|disk| !spared.contains(&disk.id()));
        let groups_left = groups_that_fit(counted.map(|disk| left(disk)), count);
        let is_wasteful = groups_left + 1 < room.free && room.slack <= SLACK_FOR_CHOICE;
        if is_wasteful { Err(disks) } else { Ok(disks) }
    }

    /// Draws one disk at a time, the first of them on this node if it has a healthy one. When room
    /// is short it takes the emptiest.
    fn spread_out(&mut self, wish: &Wish, disks: &[DiskId], is_short: bool) -> Option<Vec<DiskId>> {
        let (members, all, mut group) = (self.members, self.members.spread(), wish.beside.to_vec());
        for _ in 0..wish.count {
            let so_far = members.spread_of(group.iter().copied());
            let widens = |disk: &DiskId| {
                let wider = members.spread_of(group.iter().chain([disk]).copied());
                !group.contains(disk)
                    && (wider.racks > so_far.racks || so_far.racks >= all.racks)
                    && (wider.nodes > so_far.nodes || so_far.nodes >= all.nodes)
            };
            let mut fit: Vec<_> = disks.iter().copied().filter(widens).collect();
            let is_local = |&disk: &DiskId| members.get(disk).is_some_and(|it| !it.is_remote());
            let is_near = |disk: &DiskId| is_local(disk) && !self.io.is_shunned(*disk);
            if !is_short && !group.iter().any(is_local) && fit.iter().any(is_near) {
                fit.retain(is_near);
            }
            group.push(match is_short {
                true => fit
                    .into_iter()
                    .max_by_key(|&disk| (self.has_spare(disk, wish), self.room_around(disk)))?,
                false => self.fittest(1, &fit)?[0],
            });
        }
        Some(group.split_off(wish.beside.len()))
    }

    fn has_spare(&self, id: DiskId, wish: &Wish) -> bool {
        self.members.get(id).is_some_and(|disk| disk.has_spare(wish.size))
    }

    /// The free slots of a disk's node, and its own.
    fn room_around(&self, id: DiskId) -> Option<(u64, u32)> {
        let (disk, all) = (self.members.get(id)?, self.members.all().iter());
        let beside = all.filter(|it| it.location().node == disk.location().node);
        let on_node = beside.map(|it| u64::from(it.room(Purpose::Upkeep))).sum();
        Some((on_node, disk.room(Purpose::Upkeep)))
    }

    /// The disks that another slot would put well ahead of the pool in fullness, if they are a
    /// small part of it. A burst of writes takes whatever groups are open, so none is opened there.
    pub fn crowded_disks(&self) -> DiskSet {
        let open = || self.members.open();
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

    fn needed_domains(&self, group: &[DiskId]) -> Vec<Vec<DiskId>> {
        let [first, _, ..] = group else { return Vec::new() };
        self.members.headroom(group.len()).needed_on(self.tiers.of_disk(*first))
    }

    pub fn strands_room(&self, group: &[DiskId]) -> bool {
        self.needed_domains(group).iter().any(|domain| !reaches(group, domain))
    }

    /// Swaps disks of the group for `suitable` ones, until it strands no room.
    fn with_needed_disks(&self, mut group: Vec<DiskId>, suitable: &[DiskId]) -> Vec<DiskId> {
        let needed = self.needed_domains(&group);
        let room = |&id: &DiskId| self.members.get(id).map(|disk| disk.room(Purpose::Growth));
        for domain in &needed {
            let others = (0..group.len()).filter(|&at| !needed.concat().contains(&group[at]));
            let fullest = others.min_by_key(|&at| room(&group[at]));
            let emptiest = suitable.iter().copied().filter(|it| domain.contains(it));
            if let Some((at, disk)) = fullest.zip(emptiest.max_by_key(room))
                && !reaches(&group, domain)
            {
                let chosen = std::mem::replace(&mut group[at], disk);
                if !self.members.is_spread(&group) {
                    group[at] = chosen;
                }
            }
        }
        group
    }
}

/// A call for bids. The new group's salt picks the negotiating group, among those of the tier.
pub(super) fn tender(members: &Members, token: u64, salt: u64, tier: Tier, wish: &Wish) -> Tender {
    let on_tier = members.open().map(|it| (it.id(), it.location())).filter(|it| it.1.tier == tier);
    let groups = NegotiatingGroups::new(on_tier, NegotiatingGroups::USUAL_SIZE);
    let suits = |id: &DiskId| {
        !wish.avoid.contains(id) && members.get(*id).is_some_and(|it| it.offers(wish.purpose))
    };
    let disks = groups.of(salt).iter().copied().filter(|(id, _)| suits(id)).collect();
    let fault_domain = match members.spread() {
        spread if spread.racks >= wish.count => FaultDomain::Rack,
        spread if spread.nodes >= wish.count => FaultDomain::Node,
        _ => FaultDomain::Disk,
    };
    Tender { token, replicas: wish.count, fault_domain, disks }
}

fn reaches(group: &[DiskId], domain: &[DiskId]) -> bool {
    group.iter().any(|disk| domain.contains(disk))
}
