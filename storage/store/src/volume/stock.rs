//! What cleaning a vDisk would free, and what rebuilding it will take.

use placement_core::DiskId;

use super::table::{Group, Stage, Stream};
use super::{Volume, with_headers};
use crate::format::GroupId;
use crate::shard::Shard;

/// In blocks, counting every replica.
#[derive(Debug, Default, Clone, Copy)]
struct Count {
    garbage: u16,
    missing: u16,
}

#[derive(Default)]
pub(crate) struct Stock {
    /// By group.
    counts: Vec<Count>,
    garbage_blocks: u64,
    missing_blocks: u64,
    /// Its last copy was refused, to leave hosts room.
    rebuild_is_paused: bool,
}

/// Whether cleaning the group frees enough to be worth the copy.
pub(crate) fn is_worth_cleaning(group: &Group, shard: &Shard) -> bool {
    cost_blocks(group) + shard.pool.group_blocks / 64 < shard.pool.group_blocks
}

/// What the group's live blocks take once they are moved.
pub(crate) fn cost_blocks(group: &Group) -> usize {
    with_headers(group.live_blocks as usize) + 1
}

impl Volume {
    /// Call when the group's use or replicas have changed, or it is about to be freed.
    pub fn take_stock_of(&mut self, shard: &Shard, id: GroupId) {
        let group = self.table.get(id).filter(|group| !group.reclaiming);
        let new = group.map(|group| self.count(shard, id, group)).unwrap_or_default();
        let (stock, index) = (&mut self.stock, id.0 as usize);
        stock.counts.resize(stock.counts.len().max(index + 1), Count::default());
        let old = std::mem::replace(&mut stock.counts[index], new);
        stock.garbage_blocks =
            stock.garbage_blocks + u64::from(new.garbage) - u64::from(old.garbage);
        stock.missing_blocks =
            stock.missing_blocks + u64::from(new.missing) - u64::from(old.missing);
    }

    fn count(&self, shard: &Shard, id: GroupId, group: &Group) -> Count {
        let whole = shard.pool.group_blocks;
        // The map has the last word on a group only once no change to it is pending.
        let is_counted = group.is_settled_by(self.durable)
            || (!self.is_dirty() && self.generation == self.durable);
        let is_pinned = group.uncleanable || self.table_groups.contains(&id);
        let kept = match group.stage {
            _ if !is_counted || is_pinned => whole,
            Stage::Open => {
                whole - usize::from(group.used_blocks).saturating_sub(cost_blocks(group))
            }
            _ if is_worth_cleaning(group, shard) => cost_blocks(group),
            _ => whole,
        };
        let due = shard.reachable_replicas(self.spec.replicas);
        let open = group.replicas.iter().filter(|it| shard.takes_groups(it.disk)).count();
        let away = group.replicas.iter().filter(|it| shard.is_expected_back(it.disk)).count();
        Count {
            garbage: (open * whole).saturating_sub(due * kept) as u16,
            missing: (due * kept).saturating_sub((open + away) * whole) as u16,
        }
    }

    /// The disks that must not get a new replica of a group that is on the `own` ones.
    pub fn reserve_for_hosts(&mut self, shard: &Shard, own: &[DiskId]) -> Vec<DiskId> {
        let reserved = shard.headroom(self.spec.replicas).reserved_disks();
        let is_left = |&disk: &DiskId| {
            shard.takes_groups(disk) && !own.contains(&disk) && !reserved.contains(&disk)
        };
        self.stock.rebuild_is_paused = !reserved.is_empty()
            && !shard.disks().iter().map(|disk| disk.id()).any(|disk| is_left(&disk));
        reserved
    }

    /// Survivors get every replica, so cleaning a group that lacks one can take more than it frees.
    pub fn cleaning_takes_hosts_room(&self, shard: &Shard, group: &Group) -> bool {
        let working = group.replicas.iter().filter(|it| shard.working_disk(it.disk).is_some());
        self.rebuild_is_paused()
            && working.count() * shard.pool.group_blocks
                <= shard.reachable_replicas(self.spec.replicas) * cost_blocks(group)
    }

    pub(super) fn rebuild_is_paused(&self) -> bool {
        self.stock.rebuild_is_paused && self.stock.missing_blocks > 0
    }

    pub(super) fn missing_blocks(&self) -> u64 {
        self.stock.missing_blocks
    }

    /// With the room in log groups that it would give back.
    pub(super) fn garbage_blocks(&self, shard: &Shard) -> u64 {
        let due = shard.reachable_replicas(self.spec.replicas);
        let unused: usize = self.surplus_log_groups().map(|it| it.room * it.disks.len()).sum();
        let cold = self.open.iter().filter(|it| matches!(it.stream, Stream::Cold(_)));
        let cold_room = cold.map(|it| it.room).max().unwrap_or(0);
        // The last group of survivors may stay almost empty.
        let left_open = due * shard.pool.group_blocks;
        let moved = (self.stock.garbage_blocks + unused as u64 + (due * cold_room) as u64)
            .saturating_sub(left_open as u64);
        moved.min(self.stock.garbage_blocks + unused as u64)
    }
}
