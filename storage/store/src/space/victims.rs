//! Which group to clean next, and whether cleaning still gains anything.

use crate::format::{GroupId, TablePart, with_headers};
use crate::groups::{Group, GroupIo, Groups, Stream, cost_blocks, is_worth_cleaning};
use crate::map::Map;
use crate::runtime::STEPS_PER_TURN;
use crate::shard::Disks;

/// Checkpoints in a row after which cleaning that gained nothing stops until something changes.
const MAX_FRUITLESS_CHECKPOINTS: u32 = 4;
/// More than any one interval between checkpoints can clean.
const MAX_VICTIMS: usize = 512;

/// What a checkpoint has to do with a vDisk's garbage.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Garbage {
    Made,
    Cleaned,
    /// It is for repair or tiering, and says nothing of what cleaning gains.
    Untouched,
}

#[derive(Debug, Default, getset::CopyGetters, getset::Setters)]
pub(crate) struct Victims {
    /// Groups worth cleaning as of the last checkpoint, the best last.
    #[getset(set = "pub")]
    ranked: Vec<GroupId>,
    #[getset(get_copy = "pub")]
    is_cleaning: bool,
    fruitless_checkpoints: u32,
    smallest_footprint: usize,
}

impl Victims {
    pub(super) fn best_first(&self) -> impl Iterator<Item = GroupId> + Clone {
        self.ranked.iter().copied().rev()
    }

    pub(super) fn begin(&mut self, victim: GroupId) {
        self.ranked.retain(|other| *other != victim);
        self.is_cleaning = true;
    }

    pub(super) fn end(&mut self) {
        self.is_cleaning = false;
    }

    /// Moving blocks rewrites map pages, which in a sparse vDisk can cost all that cleaning gains.
    pub fn judge(&mut self, groups: &Groups, disks: &Disks, garbage: Garbage) {
        let granted = groups.open().iter().filter(|it| groups.table().get(it.id).is_some());
        let open_room: usize = granted.map(|group| group.room).sum();
        let held: usize = groups.table().groups().map(|it| disks.blocks_in(it.size)).sum();
        let footprint = held - open_room;
        if garbage == Garbage::Made || footprint < self.smallest_footprint {
            (self.smallest_footprint, self.fruitless_checkpoints) = (footprint, 0);
        } else if garbage == Garbage::Cleaned {
            self.fruitless_checkpoints += 1;
        }
    }

    pub fn renew(&mut self) {
        self.fruitless_checkpoints = 0;
    }

    /// The best group to clean, if there is room to clean it.
    pub fn next(&self, groups: &Groups, map: &Map, disks: &Disks) -> Option<GroupId> {
        let table = groups.table();
        if self.ranked.is_empty()
            || self.fruitless_checkpoints >= MAX_FRUITLESS_CHECKPOINTS
            || !table.checkpoints().is_writable()
            || !groups.may_allocate(disks)
        {
            return None;
        }
        let slack = groups.room(disks).upkeep_slack;
        // A group of moves can change at most a group of pages on each level.
        let is_roomy = slack > i64::from(map.layers().height()) + 4;
        let is_affordable = |&id: &GroupId| {
            let Some(group) = table.get(id).filter(|it| table.is_settled(it)) else { return false };
            let live = group.live_blocks as usize;
            // Pages move in the checkpoint. Data needs a place first, and leaves one group in hand
            // in case the victim does not come free.
            let room = groups.open().room_in(stream_for_survivors(groups, disks, id));
            // A piece is not worth a whole group for its survivors.
            let outgrown = !group.size.is_whole() && groups.open().size(Stream::Meta).is_whole();
            if outgrown && group.stream != Stream::Meta && room == 0 {
                return false;
            }
            let for_data = 1 + usize::from(with_headers(live) > room);
            let for_data = if group.stream == Stream::Meta { 0 } else { for_data };
            let owed = |more| owed_blocks(groups, map, more).div_ceil(disks.group_blocks());
            is_roomy || (owed(live.max(1)) - owed(0) + for_data) as i64 <= slack
        };
        let mut victims = self.best_first().filter(is_affordable);
        if disks.capacity().spared_disks(groups.replicas()).is_empty() {
            return victims.next();
        }
        let pays = |id: &GroupId| gain_blocks(groups, disks, *id) >= poor_gain_blocks(disks);
        victims.clone().find(pays).or_else(|| victims.next())
    }
}

/// The most room in new groups that checkpoints may need for the changes so far, and `more` changes.
pub(super) fn owed_blocks(groups: &Groups, map: &Map, more: usize) -> usize {
    let (table, checkpoints) = (groups.table(), groups.checkpoints());
    // The table and its header.
    let fixed = (table.len() + map.layers().all().len()) / TablePart::rows_that_fit(1) + 2;
    let running = checkpoints.is_running().then(|| map.blocks_to_merge());
    let next = (checkpoints.is_dirty() || more > 0).then(|| map.blocks_to_merge_next(more));
    let blocks = [running, next].into_iter().flatten().map(|it| with_headers(it as usize + fixed));
    // When room is short, drained blocks go with the pages.
    let blocks = blocks.sum::<usize>() + with_headers(map.blocks_to_drain());
    blocks.saturating_sub(groups.open().room_in(Stream::Meta))
}

/// Where a group's survivors go: to its own tier, unless the pool cannot afford a group for each.
pub(super) fn stream_for_survivors(groups: &Groups, disks: &Disks, victim: GroupId) -> Stream {
    let own = groups.policy().pin().unwrap_or(disks.tiers().of(&groups.table()[victim].replicas));
    let is_short = !groups.room(disks).allows_extra_group();
    let cold = groups.open().iter().filter(|it| is_short && matches!(it.stream, Stream::Cold(_)));
    cold.max_by_key(|group| group.room).map_or(Stream::Cold(own), |group| group.stream)
}

/// The room that cleaning a group makes. A slot on a shunned disk is no gain, though what was live
/// in it needs one on a healthy disk.
pub(super) fn gain_blocks(groups: &Groups, disks: &Disks, id: GroupId) -> usize {
    let group = &groups.table()[id];
    let whole = disks.blocks_in(group.size);
    let spared = disks.capacity().spared_disks(groups.replicas());
    let on_spared = group.replicas.iter().filter(|it| spared.contains(&it.disk)).count();
    whole.saturating_sub(group.live_blocks as usize + on_spared * whole / groups.replicas())
}

/// Cleaning that gains less than this costs hosts more than a slow disk would.
pub(super) fn poor_gain_blocks(disks: &Disks) -> usize {
    disks.group_blocks() / 8
}

/// Survivors get every replica, so cleaning a group that lacks one can take more than it frees.
fn takes_hosts_room(groups: &Groups, disks: &Disks, group: &Group) -> bool {
    let working = group.replicas.iter().filter(|it| disks.works(it.disk));
    groups.stock().rebuild_is_paused()
        && working.count() * disks.blocks_in(group.size)
            <= groups.policy().due(disks) * cost_blocks(group)
}

/// The groups most worth cleaning once the last checkpoint begun is durable, the best last.
pub(crate) async fn rank_victims(groups: &GroupIo) -> Vec<GroupId> {
    let ids: Vec<_> = groups.table().ids().collect();
    let (mut ranked, number) = (Vec::<(f32, GroupId)>::new(), groups.checkpoints().generation());
    for ids in ids.chunks(STEPS_PER_TURN) {
        groups.with(|groups, disks| {
            let (table, whole) = (groups.table(), disks.group_blocks());
            ranked.extend(ids.iter().filter_map(|&id| {
                let group =
                    table.get(id).filter(|it| it.is_settled_by(number) && !it.uncleanable)?;
                let is_fit = is_worth_cleaning(group, disks)
                    && !table.stored_in().contains(&id)
                    && !takes_hosts_room(groups, disks, group);
                // An old group's survivors are likely to stay, so its room is gained for longer.
                let age = (groups.open().sequence().saturating_sub(group.born) + 1) as f32;
                let (cost, blocks) = (cost_blocks(group), disks.blocks_in(group.size));
                is_fit.then(|| ((blocks - cost) as f32 * age.sqrt() / (whole + cost) as f32, id))
            }));
        });
        if ranked.len() > 2 * MAX_VICTIMS {
            ranked.select_nth_unstable_by(MAX_VICTIMS, |a, b| b.0.total_cmp(&a.0));
            ranked.truncate(MAX_VICTIMS);
        }
        groups.runtime().pause().await;
    }
    ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    ranked.into_iter().map(|(_, id)| id).collect()
}
