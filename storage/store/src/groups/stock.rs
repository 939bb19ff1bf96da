//! What cleaning a vDisk would free, and what rebuilding it will take.

use block::BLOCK_BYTES;
use placement_core::DiskId;

use super::open::OpenGroups;
use super::table::{Group, Stage, Stream, Table};
use crate::format::{GroupId, with_headers};
use crate::shard::{Disks, Members};

/// In blocks, counting every replica.
#[derive(Debug, Default, Clone, Copy)]
struct Count {
    garbage: u16,
    missing: u16,
    /// What one replica lacks of a whole slot.
    short_of_whole: u16,
}

#[derive(Default, getset::CopyGetters, getset::Setters)]
pub(crate) struct Stock {
    /// By group.
    counts: Vec<Count>,
    garbage_blocks: u64,
    short_of_whole_blocks: u64,
    #[getset(get_copy = "pub")]
    missing_blocks: u64,
    /// Its last copy was refused, to leave hosts room.
    rebuild_is_paused: bool,
    /// Repair has a replica to move that would make stranded room usable.
    #[getset(get_copy = "pub", set = "pub")]
    can_rebalance: bool,
}

/// Whether cleaning the group frees enough to be worth the copy.
pub(crate) fn is_worth_cleaning(group: &Group, members: &Members) -> bool {
    let blocks = members.blocks_in(group.size);
    // Where a piece ends, a record is cut and a block may be left over.
    cost_blocks(group) + blocks / if group.size.is_whole() { 64 } else { 4 } < blocks
}

/// What the group's live blocks take once they are moved.
pub(crate) fn cost_blocks(group: &Group) -> usize {
    with_headers(group.live_blocks as usize) + 1
}

impl Count {
    /// Of a group that is `due` so many replicas.
    fn of(table: &Table, members: &Members, id: GroupId, due: usize) -> Self {
        let Some(group) = table.get(id).filter(|it| !it.reclaiming) else { return Self::default() };
        let (whole, checkpoints) = (members.blocks_in(group.size), table.checkpoints());
        // The map has the last word on a group only once no change to it is pending.
        let is_counted =
            table.is_settled(group) || !(checkpoints.is_dirty() || checkpoints.is_running());
        let is_pinned = group.uncleanable || table.stored_in().contains(&id);
        let kept = match group.stage {
            _ if !is_counted || is_pinned => whole,
            // Its successor would take as much.
            Stage::Open if !group.size.is_whole() => whole,
            Stage::Open => {
                whole - usize::from(group.used_blocks).saturating_sub(cost_blocks(group))
            }
            _ if is_worth_cleaning(group, members) => cost_blocks(group),
            _ => whole,
        };
        let open = group.replicas.iter().filter(|it| members.takes_groups(it.disk)).count();
        let away = group.replicas.iter().filter(|it| members.is_expected_back(it.disk)).count();
        Self {
            garbage: (open * whole).saturating_sub(due * kept) as u16,
            missing: (due * kept).saturating_sub((open + away) * whole) as u16,
            short_of_whole: (members.group_blocks() - whole) as u16,
        }
    }
}

impl Stock {
    pub(super) fn recount(&mut self, table: &Table, members: &Members, id: GroupId, due: usize) {
        let (new, index) = (Count::of(table, members, id, due), id.0 as usize);
        self.counts.resize(self.counts.len().max(index + 1), Count::default());
        let old = std::mem::replace(&mut self.counts[index], new);
        self.garbage_blocks = self.garbage_blocks + u64::from(new.garbage) - u64::from(old.garbage);
        self.missing_blocks = self.missing_blocks + u64::from(new.missing) - u64::from(old.missing);
        self.short_of_whole_blocks += u64::from(new.short_of_whole);
        self.short_of_whole_blocks -= u64::from(old.short_of_whole);
    }

    /// The size of one replica of all groups. One that is newer than the count is taken to be whole.
    pub fn group_bytes(&self, table: &Table, members: &Members) -> u64 {
        let whole_blocks = (table.len() * members.group_blocks()) as u64;
        whole_blocks.saturating_sub(self.short_of_whole_blocks) * BLOCK_BYTES as u64
    }

    /// The disks that must not get a new replica of a group that is on the `own` ones.
    pub fn reserve_for_hosts(
        &mut self,
        members: &Members,
        replicas: usize,
        own: &[DiskId],
    ) -> Vec<DiskId> {
        let reserved = members.headroom(replicas).reserved_disks();
        let is_left =
            |id: DiskId| members.takes_groups(id) && !own.contains(&id) && !reserved.contains(&id);
        self.rebuild_is_paused =
            !reserved.is_empty() && !members.all().iter().any(|disk| is_left(disk.id()));
        reserved
    }

    pub fn rebuild_is_paused(&self) -> bool {
        self.rebuild_is_paused && self.missing_blocks > 0
    }

    /// With the room in log groups that the vDisk would give back.
    pub fn garbage_blocks(&self, open: &OpenGroups, disks: &Disks) -> u64 {
        let due = open.policy().due(disks);
        let room_in = |are_empty: bool| -> u64 {
            let groups =
                open.surplus().filter(|it| are_empty == (it.room == disks.blocks_in(it.size)));
            groups.map(|it| (it.room * it.disks.len()) as u64).sum()
        };
        let cold = open.iter().filter(|it| matches!(it.stream, Stream::Cold(_)));
        let cold_room = cold.map(|it| it.room).max().unwrap_or(0);
        // The last group of survivors may stay almost empty, but an empty group has none.
        let mut left_open = due * disks.blocks_in(open.size(Stream::Meta));
        // A whole one also covers the garbage in the log group that stays open.
        if !open.size(Stream::Meta).is_whole() {
            let stays = open.iter().filter(|it| open.surplus().all(|other| other.id != it.id));
            let counts = stays.filter_map(|it| self.counts.get(it.id.0 as usize));
            left_open += counts.map(|it| usize::from(it.garbage)).sum::<usize>();
        }
        let garbage = self.garbage_blocks + room_in(false);
        let cleaned = (garbage + (due * cold_room) as u64).saturating_sub(left_open as u64);
        cleaned.min(garbage) + room_in(true)
    }
}
