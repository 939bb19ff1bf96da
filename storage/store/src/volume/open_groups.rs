//! The groups that a vDisk is appending to.

use placement_core::{DiskId, Tier};
use smallvec::SmallVec;

use super::table::{Stage, Stream};
use super::{Phase, Volume};

use crate::format::{Address, GroupId, Header, Replicas};
use crate::pool::Purpose;
use crate::shard::{Disks, Grantee, Shard, Wish, distance};

const MAX_OPEN: usize = Header::MAX_ANNOUNCED;
/// A log group's last block is kept for a record that announces its successor.
pub(super) const KEPT_BLOCKS: usize = 1;
/// A header and one block.
pub(super) const SMALLEST_RECORD: usize = 2;

pub(super) struct OpenGroup {
    pub id: GroupId,
    pub stream: Stream,
    pub purpose: Purpose,
    pub disks: Disks,
    pub tier: Tier,
    pub room: usize,
    /// It passes by a disk that every group needs, so it is only for when that disk is slow.
    pub strands_room: bool,
    /// It has its slots.
    pub is_granted: bool,
    /// Recovery would find it, or has no need to.
    pub known: bool,
    pub announced: bool,
    /// The version of the root that it went into.
    pub seeded_in: Option<u64>,
}

/// What a record needs of a group.
#[derive(Clone, Copy)]
pub(super) struct Need<'a> {
    pub stream: Stream,
    pub purpose: Purpose,
    pub blocks: usize,
    pub avoid: &'a [DiskId],
}

impl OpenGroup {
    pub fn meets(&self, need: Need) -> bool {
        self.stream == need.stream
            && self.room >= need.blocks
            && (self.purpose == Purpose::Growth || need.purpose == Purpose::Upkeep)
            && !self.disks.iter().any(|disk| need.avoid.contains(disk))
    }
}

impl Volume {
    /// The known group in which a record of about `bytes` should finish soonest, on the best tier
    /// that has one.
    pub(super) fn pick_group(&self, shard: &mut Shard, need: Need, bytes: usize) -> Option<usize> {
        let usable = |&index: &usize| self.open[index].known && self.open[index].meets(need);
        let mut indices: SmallVec<[usize; MAX_OPEN]> =
            (0..self.open.len()).filter(usable).collect();
        if shard.has_tiers() {
            let rank = |index: usize| distance(self.spec.tier, self.open[index].tier);
            let best = indices.iter().map(|&index| rank(index)).min();
            indices.retain(|index| Some(rank(*index)) == best);
        }
        let strands = |index: usize| self.open[index].strands_room;
        if indices.iter().any(|&index| strands(index))
            && indices.iter().any(|&it| !strands(it) && !shard.any_shunned(&self.open[it].disks))
        {
            indices.retain(|index| !strands(*index));
        }
        let disks = indices.iter().map(|&index| &self.open[index].disks[..]);
        Some(indices[shard.placer.choose_append(disks, bytes, shard.now_ns)?])
    }

    /// Whether a healthy group on a better tier than the open one at `index` only has to be made known.
    pub(super) fn better_tier_is_coming(
        &self,
        shard: &mut Shard,
        need: Need,
        index: usize,
    ) -> bool {
        let rank = |group: &OpenGroup| distance(self.spec.tier, group.tier);
        self.open.iter().any(|group| {
            rank(group) < rank(&self.open[index])
                && group.meets(need)
                && !shard.any_shunned(&group.disks)
        })
    }

    pub(super) fn has_group_for(&self, need: Need) -> bool {
        self.open.iter().any(|group| group.meets(need))
    }

    /// Takes the next `blocks` of an open group. This may close groups, and so move the others.
    pub(super) fn take_room(&mut self, shard: &Shard, index: usize, blocks: usize) -> Address {
        let open = &mut self.open[index];
        let group = &mut self.table[open.id];
        let at = Address { group: open.id, position: group.used_blocks };
        group.used_blocks += blocks as u16;
        group.changed = true;
        let was_fresh = is_fresh(open, shard);
        open.room -= blocks;
        if was_fresh != is_fresh(open, shard) {
            self.top_up_at_ns = 0;
        }
        if open.room < SMALLEST_RECORD + KEPT_BLOCKS {
            self.close_spent_groups();
        }
        at
    }

    pub(super) fn close_spent_groups(&mut self) {
        let is_spent = |group: &OpenGroup| group.room < SMALLEST_RECORD + KEPT_BLOCKS;
        let log =
            self.open.iter().filter(|it| it.stream == Stream::Log && it.known && !is_spent(it));
        let pin = self.spec.tier;
        let best = log.map(|group| distance(pin, group.tier)).min();
        let log_goes_on =
            |group: &OpenGroup| best.is_some_and(|it| it <= distance(pin, group.tier));
        self.close_groups(|group| match group.stream {
            Stream::Log => group.room == 0 || (is_spent(group) && log_goes_on(group)),
            Stream::Cold(_) | Stream::Meta => group.room < SMALLEST_RECORD,
        });
    }

    pub(super) fn close_groups(&mut self, mut closes: impl FnMut(&OpenGroup) -> bool) {
        for open in self.open.extract_if(.., |group| closes(group)) {
            // Pages are written by a checkpoint, which counts them itself.
            let generation = self.generation.saturating_sub((open.stream == Stream::Meta).into());
            let group = &mut self.table[open.id];
            (group.stage, group.changed) = (Stage::Closed { generation }, true);
            self.top_up_at_ns = 0;
        }
    }

    pub fn close_group(&mut self, id: GroupId) {
        self.close_groups(|group| group.id == id);
    }

    /// Closes the groups that can no longer give a record the replicas it is due.
    pub fn close_unfit_groups(&mut self, shard: &Shard) {
        let due = shard.reachable_replicas(self.spec.replicas)..=self.spec.replicas;
        self.close_groups(|group| {
            !due.contains(&group.disks.len())
                || !group.disks.iter().all(|&disk| shard.takes_groups(disk))
                || !shard.is_spread(&group.disks)
        });
    }

    pub fn replicas_for(&self, shard: &Shard, stream: Stream) -> usize {
        match stream {
            Stream::Meta => self.replicas_at_a_pinch(shard),
            Stream::Log | Stream::Cold(_) => shard.reachable_replicas(self.spec.replicas),
        }
    }

    /// Losing a disk can take away the room that a checkpoint was owed, and only a checkpoint frees
    /// more. It then makes do with fewer replicas, and repair adds the rest.
    fn replicas_at_a_pinch(&self, shard: &Shard) -> usize {
        let due = shard.reachable_replicas(self.spec.replicas);
        if !shard.is_degraded() || shard.awaits_a_node() {
            return due;
        }
        (1..=due).rfind(|&count| shard.room_on_all_disks(count).free > 0).unwrap_or(due)
    }

    /// Makes do likewise for a log record that the lost disk dropped, since checkpoints wait for it.
    pub(super) fn open_short_log_group(&mut self, shard: &mut Shard, need: Need) {
        let count = self.replicas_at_a_pinch(shard);
        if count < shard.reachable_replicas(self.spec.replicas) && !self.has_group_for(need) {
            self.open_group_of(count, shard, need, true);
        }
    }

    /// Call once the dropped records have had their turn, so that no other gets into such a group.
    pub(super) fn close_short_log_groups(&mut self, shard: &Shard) {
        let (due, is_awaited) =
            (shard.reachable_replicas(self.spec.replicas), !self.unplaced.is_empty());
        self.close_groups(|group| {
            group.stream == Stream::Log && group.disks.len() < due && (group.known || !is_awaited)
        });
    }

    pub(super) fn open_group(
        &mut self,
        shard: &mut Shard,
        need: Need,
        accept_shunned: bool,
    ) -> bool {
        self.open_group_of(self.replicas_for(shard, need.stream), shard, need, accept_shunned)
    }

    fn open_group_of(
        &mut self,
        count: usize,
        shard: &mut Shard,
        need: Need,
        accept_shunned: bool,
    ) -> bool {
        let Need { stream, purpose, avoid, .. } = need;
        let home = if let Stream::Cold(tier) = stream { Some(tier) } else { self.spec.tier };
        let wish = Wish { count, purpose, avoid, beside: &[], accept_shunned, home };
        let Some(disks) = shard.choose_disks(&wish) else { return false };
        if !self.may_open_on(shard, stream, &disks) {
            return false;
        }
        let is_granted = !shard.is_shared();
        let replicas = if is_granted { shard.allocate_on(&disks) } else { Some(Replicas::new()) };
        let Some(replicas) = replicas else { return false };
        self.is_known_whole &= count == self.spec.replicas;
        self.repair_wanted |= count < shard.reachable_replicas(self.spec.replicas);
        if stream != Stream::Log {
            self.close_groups(|group| group.stream == stream);
        } else if self.open.len() >= MAX_OPEN {
            let log = self.open.iter().filter(|group| group.stream == Stream::Log);
            // Without a known group, a shared pool could not write on while its catalog is away.
            let keeps_known = shard.is_shared() && log.clone().filter(|it| it.known).count() == 1;
            let log = log.filter(|group| !(keeps_known && group.known));
            let least_useful =
                log.min_by_key(|group| (!shard.any_shunned(&group.disks), group.room));
            let least_useful = least_useful.map(|group| group.id);
            self.close_groups(|group| Some(group.id) == least_useful);
        }
        let id = self.table.open(shard.new_salt(), replicas, stream, self.log.next_sequence);
        let tier = disks.iter().map(|&disk| shard.tier_of_disk(disk)).max().unwrap_or_default();
        if shard.bids.is_some() {
            self.requests_in_flight += 1;
            self.table[id].awaited_slots = disks.len() as u8;
            shard.call_for_bids((self.key, id), self.table[id].salt, tier, &wish);
        } else if !is_granted {
            self.ask_for_slots(shard, &disks, Grantee::NewGroup(id));
        }
        self.open.push(OpenGroup {
            id,
            stream,
            purpose,
            tier,
            strands_room: shard.strands_room(&disks),
            disks: disks.into(),
            is_granted,
            room: shard.pool.group_blocks,
            known: is_granted && stream != Stream::Log,
            announced: false,
            seeded_in: None,
        });
        true
    }

    /// If the bids do not make a proper group, it stays on the disks that were drawn for it.
    pub fn group_awarded(&mut self, shard: &mut Shard, id: GroupId, winners: &[DiskId]) {
        self.requests_in_flight -= 1;
        if self.phase == Phase::Ended {
            return;
        }
        let are_fit = shard.is_spread(winners)
            && winners.iter().all(|&it| shard.takes_groups(it))
            && self.may_open_on(shard, self.table[id].stream, winners);
        let Some(open) = self.open.iter_mut().find(|open| open.id == id) else {
            self.table[id].awaited_slots = 0;
            return self.group_granted(shard, id);
        };
        if winners.len() == open.disks.len() && are_fit {
            open.disks = winners.into();
            open.tier = shard.tier_of_disk(winners[0]);
        }
        let disks = open.disks.clone();
        self.ask_for_slots(shard, &disks, Grantee::NewGroup(id));
    }

    /// Call once every slot that a new group asked for has been granted or refused.
    pub(super) fn group_granted(&mut self, shard: &Shard, id: GroupId) {
        let granted = self.table[id].replicas.len();
        match self.open.iter_mut().find(|open| open.id == id && open.disks.len() == granted) {
            Some(open) => (open.is_granted, open.known) = (true, open.stream != Stream::Log),
            // Nothing that is stored names it.
            None => {
                self.close_group(id);
                self.table.retire(shard, id, 0);
            }
        }
    }

    pub fn awaits_slots(&self, stream: Stream) -> bool {
        self.open.iter().any(|group| group.stream == stream && !group.is_granted)
    }

    /// Opens a group on healthy disks if there are enough, and otherwise on any.
    pub(super) fn open_any_group(&mut self, shard: &mut Shard, need: Need) -> bool {
        self.open_group(shard, need, false) || self.open_group(shard, need, true)
    }

    /// The group for the cleaner's or the checkpoint's next record, opening one if need be.
    pub(super) fn upkeep_group(&mut self, shard: &mut Shard, need: Need) -> Option<usize> {
        let current = self.open.iter().find(|group| group.meets(need));
        match current.map(|group| shard.any_shunned(&group.disks)) {
            Some(false) => false,
            Some(true) if !shard.room_on_all_disks(self.spec.replicas).allows_extra_group() => {
                false
            }
            Some(true) => self.open_group(shard, need, false),
            None => self.open_any_group(shard, need),
        };
        self.open.iter().position(|group| group.is_granted && group.meets(need))
    }

    /// Where a group's survivors go: to its own tier, unless the pool cannot afford a group for each.
    pub fn stream_for_survivors(&self, shard: &Shard, victim: GroupId) -> Stream {
        let own = self.spec.tier.unwrap_or(shard.tier_of(&self.table[victim].replicas));
        let is_short = !shard.room(self.spec.replicas).allows_extra_group();
        let cold = self.open.iter().filter(|it| is_short && matches!(it.stream, Stream::Cold(_)));
        cold.max_by_key(|group| group.room).map_or(Stream::Cold(own), |group| group.stream)
    }

    pub fn room_in(&self, stream: Stream) -> usize {
        self.open.iter().find(|group| group.stream == stream).map_or(0, |group| group.room)
    }
}

/// The room under which a group's successor is opened, so that it is known in time.
pub(super) fn fresh_blocks(shard: &Shard) -> usize {
    shard.pool.group_blocks / 4
}

fn is_fresh(group: &OpenGroup, shard: &Shard) -> bool {
    group.room >= fresh_blocks(shard)
}
