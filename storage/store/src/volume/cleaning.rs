//! Which group to clean next, and whether cleaning still gains anything.

use super::table::Stream;
use super::{Volume, with_headers};
use crate::format::GroupId;
use crate::shard::Shard;

/// Checkpoints in a row after which cleaning that gained nothing stops until something changes.
const MAX_FRUITLESS_CHECKPOINTS: u32 = 4;

/// What a checkpoint has to do with a vDisk's garbage.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Garbage {
    Made,
    Cleaned,
    /// It is for repair or tiering, and says nothing of what cleaning gains.
    Untouched,
}

/// The cleaner's plans.
#[derive(Default)]
pub(crate) struct Cleaning {
    /// Groups worth cleaning as of the last checkpoint, the best last.
    pub victims: Vec<GroupId>,
    pub is_busy: bool,
    fruitless_checkpoints: u32,
    smallest_footprint: usize,
}

impl Volume {
    /// Moving blocks rewrites map pages, which in a sparse vDisk can cost all that cleaning gains.
    pub fn judge_cleaning(&mut self, shard: &Shard, garbage: Garbage) {
        let granted = self.open.iter().filter(|group| self.table.get(group.id).is_some());
        let open_room: usize = granted.map(|group| group.room).sum();
        let footprint = self.table.groups().count() * shard.pool.group_blocks - open_room;
        let cleaning = &mut self.cleaning;
        if garbage == Garbage::Made || footprint < cleaning.smallest_footprint {
            (cleaning.smallest_footprint, cleaning.fruitless_checkpoints) = (footprint, 0);
        } else if garbage == Garbage::Cleaned {
            cleaning.fruitless_checkpoints += 1;
        }
    }

    pub(super) fn renew_cleaning(&mut self) {
        self.cleaning.fruitless_checkpoints = 0;
        self.table.groups_mut().for_each(|group| group.uncleanable = false);
    }

    /// The best group to clean, if there is room to clean it.
    pub fn next_victim(&self, shard: &Shard) -> Option<GroupId> {
        let is_futile = self.cleaning.fruitless_checkpoints >= MAX_FRUITLESS_CHECKPOINTS;
        if self.cleaning.victims.is_empty()
            || is_futile
            || !self.writable
            || !self.may_allocate(shard)
        {
            return None;
        }
        let slack = shard.room(self.spec.replicas).upkeep_slack;
        // A group of moves can change at most a group of pages on each level.
        let is_roomy = slack > i64::from(self.map.height) + 4;
        let is_affordable = |id: &GroupId| {
            let Some(group) = self.table.get(*id).filter(|g| g.is_settled_by(self.durable)) else {
                return false;
            };
            let live = group.live_blocks as usize;
            // Pages move in the checkpoint. Data needs a place first, and leaves one group in hand
            // in case the victim does not come free.
            let for_data = 1 + usize::from(
                with_headers(live) > self.room_in(self.stream_for_survivors(shard, *id)),
            );
            let for_data = if group.stream == Stream::Meta { 0 } else { for_data };
            let for_pages = || self.owed_groups(shard, live.max(1)) - self.owed_groups(shard, 0);
            is_roomy || (for_pages() + for_data) as i64 <= slack
        };
        let mut victims = self.cleaning.victims.iter().copied().rev().filter(is_affordable);
        if shard.spared_disks(self.spec.replicas).is_empty() {
            return victims.next();
        }
        let pays = |id: &GroupId| self.gain_blocks(shard, *id) >= poor_gain_blocks(shard);
        victims.clone().find(pays).or_else(|| victims.next())
    }

    /// The room that cleaning a group makes. A slot on a shunned disk is no gain, though what was
    /// live in it needs one on a healthy disk.
    pub(super) fn gain_blocks(&self, shard: &Shard, id: GroupId) -> usize {
        let (group, spared) = (&self.table[id], shard.spared_disks(self.spec.replicas));
        let on_spared = group.replicas.iter().filter(|it| spared.contains(&it.disk)).count();
        let lost = on_spared * shard.pool.group_blocks / self.spec.replicas;
        shard.pool.group_blocks.saturating_sub(group.live_blocks as usize + lost)
    }
}

/// Cleaning that gains less than this costs hosts more than a slow disk would.
pub(super) fn poor_gain_blocks(shard: &Shard) -> usize {
    shard.pool.group_blocks / 8
}
