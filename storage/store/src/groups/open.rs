//! The groups that a vDisk is appending to.
//!
//! Recovery must be able to find a log group before anything in it is acknowledged. So a new one is
//! announced in a record of a *known* one. Only when that cannot work does it go into the root as a
//! *seed*, which costs a write to the catalog.

use getset::{CopyGetters, Getters, MutGetters, Setters};
use placement_core::{DiskId, Tier};
use smallvec::SmallVec;

use super::policy::{Policy, is_doubted};
use super::sizing::Sizing;
use super::table::{Stage, Stream, Table};
use crate::format::{Address, GroupId, GroupRef, GroupSize, Header};
use crate::pool::Purpose;
use crate::shard::{DiskSet, Disks, Grantee, Members, Wish, distance};

const MAX_OPEN: usize = Header::MAX_ANNOUNCED;
/// A log group's last block is kept for a record that announces its successor.
pub(crate) const KEPT_BLOCKS: usize = 1;
/// A header and one block.
pub(crate) const SMALLEST_RECORD: usize = 2;

/// Other components only read these.
pub(crate) struct OpenGroup {
    pub id: GroupId,
    pub salt: u64,
    pub stream: Stream,
    pub purpose: Purpose,
    pub disks: DiskSet,
    pub tier: Tier,
    pub size: GroupSize,
    pub room: usize,
    /// It passes by a disk that every group needs, so it is only for when that disk is slow.
    strands_room: bool,
    /// It was the cleaner's until a checkpoint had no other.
    was_cold: bool,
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
pub(crate) struct Need<'a> {
    pub stream: Stream,
    pub purpose: Purpose,
    pub blocks: usize,
    pub avoid: &'a [DiskId],
}

impl OpenGroup {
    fn is_news(&self) -> bool {
        self.is_granted && !self.known && !self.announced
    }

    pub fn meets(&self, need: Need) -> bool {
        self.stream == need.stream
            && self.room >= need.blocks
            && (self.purpose == Purpose::Growth || need.purpose == Purpose::Upkeep)
            && !self.disks.iter().any(|disk| need.avoid.contains(disk))
    }
}

#[derive(derive_more::Deref, CopyGetters, Getters, MutGetters, Setters)]
pub(crate) struct OpenGroups {
    #[deref]
    groups: Vec<OpenGroup>,
    /// With the rows of the closed ones too.
    #[getset(get = "pub", get_mut = "pub(super)")]
    table: Table,
    #[getset(get = "pub", get_mut = "pub")]
    policy: Policy,
    sizing: Sizing,
    /// The log's next sequence number, which dates new groups.
    #[getset(get_copy = "pub", set = "pub(super)")]
    sequence: u64,
    /// Rises when a group closes or ceases to be fresh.
    #[getset(get_copy = "pub")]
    losses: u64,
}

impl OpenGroups {
    pub(super) fn new(table: Table, policy: Policy, sizing: Sizing) -> Self {
        Self { groups: Vec::new(), table, policy, sizing, sequence: 1, losses: 0 }
    }

    /// Of the groups that it opens now, unless a record needs more.
    pub fn size(&self, stream: Stream) -> GroupSize {
        self.sizing.size(stream)
    }

    /// Takes what the vDisk holds, or its checkpoints are about to write, for the size of its groups.
    pub fn size_for_contents(&mut self, disks: &Disks, blocks: usize) {
        self.sizing.note_held(blocks, disks.now_ns());
        self.size_for_writes(disks, 0);
    }

    /// The same for the blocks that wait for the log.
    pub fn size_for_writes(&mut self, disks: &Disks, blocks: usize) {
        let room = disks.capacity().room_on_all_disks(self.policy.replicas()).growth;
        self.sizing.review(disks, self.policy.may_split(disks).then_some(room), blocks);
    }

    /// The room under which a group's successor is opened, so that it is known in time.
    pub fn fresh_blocks(&self, members: &Members) -> usize {
        (members.blocks_in(self.size(Stream::Log)) / 4).max(SMALLEST_RECORD + KEPT_BLOCKS)
    }

    /// A piece must not be reached from a root of the first format. Only a log group could be, by its
    /// announcement in a whole one, since any other way to it is through a later root.
    fn size_for(&mut self, members: &Members, need: Need) -> GroupSize {
        let size = self.sizing.size_for(members, need.stream, need.blocks);
        if size.is_whole() {
            return size;
        }
        self.policy.upgrade(members);
        let roots = self.policy.roots();
        let may_be_announced =
            need.stream == Stream::Log && self.of(Stream::Log).any(|it| it.size.is_whole());
        let is_safe =
            roots.is_upgraded() || !(roots.next().is_of_first_format() || may_be_announced);
        if is_safe { size } else { GroupSize::Whole }
    }

    pub fn of(&self, stream: Stream) -> impl Iterator<Item = &OpenGroup> + Clone {
        self.iter().filter(move |group| group.stream == stream)
    }

    pub fn meeting(&self, need: Need) -> impl Iterator<Item = &OpenGroup> + Clone {
        self.iter().filter(move |group| group.meets(need))
    }

    pub fn has_one_for(&self, need: Need) -> bool {
        self.meeting(need).next().is_some()
    }

    pub fn awaits_slots(&self, stream: Stream) -> bool {
        self.of(stream).any(|group| !group.is_granted)
    }

    pub fn room_in(&self, stream: Stream) -> usize {
        self.of(stream).next().map_or(0, |group| group.room)
    }

    /// What the vDisk can do without: the known log groups, but for the one that has the least
    /// room and strands none, and when it is idle the group for drained blocks.
    pub fn surplus(&self) -> impl Iterator<Item = &OpenGroup> {
        let kept = self.of(Stream::Log).min_by_key(|it| (!it.known, it.strands_room, it.room));
        let kept = kept.map(|it| it.id);
        let checkpoints = self.table.checkpoints();
        self.iter().filter(move |group| match group.stream {
            Stream::Log => group.known && Some(group.id) != kept,
            Stream::Drained => !(checkpoints.is_running() || checkpoints.is_dirty()),
            Stream::Cold(_) | Stream::Meta => false,
        })
    }

    /// The known group in which a record of about `bytes` should finish soonest, on the best tier
    /// that has one.
    pub fn pick(&self, disks: &mut Disks, need: Need, bytes: usize) -> Option<usize> {
        let usable = |&index: &usize| self[index].known && self[index].meets(need);
        let mut indices: SmallVec<[usize; MAX_OPEN]> =
            (0..self.groups.len()).filter(usable).collect();
        if disks.tiers().are_several() {
            let rank = |index: usize| distance(self.policy.pin(), self[index].tier);
            let best = indices.iter().map(|&index| rank(index)).min();
            indices.retain(|index| Some(rank(*index)) == best);
        }
        let strands = |index: usize| self[index].strands_room;
        if indices.iter().any(|&index| strands(index))
            && indices.iter().any(|&it| !strands(it) && !disks.io().any_shunned(&self[it].disks))
        {
            indices.retain(|index| !strands(*index));
        }
        let (choices, now_ns) = (indices.iter().map(|&it| &self[it].disks[..]), disks.now_ns());
        Some(indices[disks.io_mut().placer().choose_append(choices, bytes, now_ns)?])
    }

    /// Sees to a group for a record that cannot wait where it is. Returns it if it is ready at once.
    pub(super) fn provide(&mut self, disks: &mut Disks, need: Need) -> Option<usize> {
        let (replicas, capacity) = (self.policy.replicas(), disks.capacity());
        // A hedge must not use up the room that checkpoints are owed.
        let may_hedge = capacity.room_on_all_disks(replicas).allows_extra_group();
        if !self.has_one_for(need) && (need.avoid.is_empty() || may_hedge) {
            let may_grow = need.stream == Stream::Log
                && capacity.room(replicas).allows_new_group(Purpose::Growth);
            let _ = (may_grow
                && self.open_any_group(disks, Need { purpose: Purpose::Growth, ..need }))
                || self.open_any_group(disks, need);
        }
        // While a known group is left, the journal can announce the new one there.
        self.seed(need, need.avoid.is_empty() && !self.of(Stream::Log).any(|it| it.known));
        self.pick(disks, need, need.blocks * block::BLOCK_BYTES)
    }

    /// The group for the cleaner's or the checkpoint's next record, opening one if need be.
    pub(super) fn for_upkeep(&mut self, disks: &mut Disks, need: Need) -> Option<usize> {
        let room = disks.capacity().room_on_all_disks(self.policy.replicas());
        let is_shunned = self.meeting(need).next().map(|it| disks.io().any_shunned(&it.disks));
        match is_shunned {
            Some(true) if room.allows_extra_group() => self.open_group(disks, need, false),
            Some(_) => false,
            None => self.open_any_group(disks, need) || self.take_from_cleaner(disks, need),
        };
        self.iter().position(|group| group.is_granted && group.meets(need))
    }

    /// Records that a lost disk dropped may have taken the last slots, and only a checkpoint frees any.
    fn take_from_cleaner(&mut self, disks: &Disks, need: Need) -> bool {
        let room = disks.capacity().room_on_all_disks(self.policy.due_at_a_pinch(disks));
        let cold = self.groups.iter_mut().filter(|it| matches!(it.stream, Stream::Cold(_)));
        let roomiest = cold.filter(|it| it.is_granted).max_by_key(|it| it.room);
        let Some(open) = roomiest.filter(|_| need.stream == Stream::Meta && room.free == 0) else {
            return false;
        };
        (open.stream, open.was_cold) = (Stream::Meta, true);
        let group = &mut self.table[open.id];
        (group.stream, group.changed) = (Stream::Meta, true);
        true
    }

    /// Takes the next `blocks` of an open group. This may close groups, and so move the others.
    pub(super) fn take_room(&mut self, disks: &Disks, index: usize, blocks: usize) -> Address {
        let (fresh, open) = (self.fresh_blocks(disks), &mut self.groups[index]);
        self.sizing.note_logged(if open.stream == Stream::Log { blocks } else { 0 });
        let group = &mut self.table[open.id];
        let at = Address { group: open.id, position: group.used_blocks };
        group.used_blocks += blocks as u16;
        group.changed = true;
        self.losses += u64::from((fresh..fresh + blocks).contains(&open.room));
        open.room -= blocks;
        if open.room < SMALLEST_RECORD + KEPT_BLOCKS {
            self.close_spent();
        }
        at
    }

    fn close_spent(&mut self) {
        let is_spent = |group: &OpenGroup| group.room < SMALLEST_RECORD + KEPT_BLOCKS;
        let pin = self.policy.pin();
        let log = self.of(Stream::Log).filter(|it| it.known && !is_spent(it));
        let best = log.map(|group| distance(pin, group.tier)).min();
        let log_goes_on =
            |group: &OpenGroup| best.is_some_and(|it| it <= distance(pin, group.tier));
        self.close(|group| match group.stream {
            Stream::Log => group.room == 0 || (is_spent(group) && log_goes_on(group)),
            Stream::Cold(_) | Stream::Drained | Stream::Meta => group.room < SMALLEST_RECORD,
        });
    }

    pub fn close(&mut self, mut closes: impl FnMut(&OpenGroup) -> bool) {
        let checkpoints = self.table.checkpoints();
        // Recovery's stores a shared journal's blocks before it begins.
        let has_begun = checkpoints.is_running() || checkpoints.is_writable();
        let latest = checkpoints.generation();
        for open in self.groups.extract_if(.., |group| closes(group)) {
            // A checkpoint counts the pointers to what it writes itself.
            let is_counted = has_begun
                && !open.was_cold
                && matches!(open.stream, Stream::Drained | Stream::Meta);
            let generation = latest.saturating_sub(is_counted.into());
            let group = &mut self.table[open.id];
            (group.stage, group.changed) = (Stage::Closed { generation }, true);
            self.losses += 1;
        }
    }

    /// Forgets the groups of a vDisk that has ended.
    pub(super) fn clear(&mut self) {
        self.groups.clear();
    }

    /// Closes the groups that can no longer give a record the replicas it is due.
    pub(super) fn close_unfit(&mut self, disks: &Disks) {
        let (due, members) = (self.policy.due(disks)..=self.policy.replicas(), disks.members());
        self.close(|group| {
            !due.contains(&group.disks.len())
                || !group.disks.iter().all(|&disk| members.takes_groups(disk))
                || !members.is_spread(&group.disks)
        });
    }

    /// Makes do with fewer replicas for a log record that a lost disk dropped, since checkpoints
    /// wait for it.
    pub(super) fn open_short_log_group(&mut self, disks: &mut Disks, need: Need) {
        let count = self.policy.due_at_a_pinch(disks);
        if count < self.policy.due(disks) && !self.has_one_for(need) {
            self.open_with(count, disks, need, true);
        }
    }

    /// Call once the dropped records have had their turn, so that no other gets into such a group.
    pub(super) fn close_short_log_groups(&mut self, disks: &Disks, is_awaited: bool) {
        let due = self.policy.due(disks);
        self.close(|group| {
            group.stream == Stream::Log && group.disks.len() < due && (group.known || !is_awaited)
        });
    }

    /// Opens a group on healthy disks if there are enough, and otherwise on any.
    pub fn open_any_group(&mut self, disks: &mut Disks, need: Need) -> bool {
        self.open_group(disks, need, false) || self.open_group(disks, need, true)
    }

    pub fn open_group(&mut self, disks: &mut Disks, need: Need, on_any: bool) -> bool {
        let count = match need.stream {
            Stream::Drained | Stream::Meta => self.policy.due_at_a_pinch(disks),
            Stream::Log | Stream::Cold(_) => self.policy.due(disks),
        };
        self.open_with(count, disks, need, on_any)
    }

    fn open_with(
        &mut self,
        count: usize,
        disks: &mut Disks,
        need @ Need { stream, purpose, avoid, .. }: Need,
        accept_shunned: bool,
    ) -> bool {
        let home = if let Stream::Cold(tier) = stream { Some(tier) } else { self.policy.pin() };
        // A lone replica would be drawn on the owner's own disks every time.
        let doubted = disks.ids_where(|it| count == 1 && is_doubted(disks, stream, it));
        let avoid = &[avoid, &doubted].concat();
        let size = self.size_for(disks, need);
        let wish = Wish { count, size, purpose, avoid, beside: &[], accept_shunned, home };
        let chosen = disks.placement().choose(&wish);
        let chosen = chosen.filter(|on| self.policy.may_open_on(disks, stream, on));
        let Some(on) = chosen else { return false };
        let Some(replicas) = disks.allocate(&on, size) else { return false };
        if count != self.policy.replicas() {
            self.policy.note_irregular(count < self.policy.due(disks));
        }
        if stream != Stream::Log {
            self.close(|group| group.stream == stream);
        } else if self.groups.len() >= MAX_OPEN {
            self.close_least_useful(disks);
        }
        let (salt, is_granted) = (disks.new_salt(), !replicas.is_empty());
        let id = self.table.open(salt, replicas, stream, self.sequence);
        let tier = on.iter().map(|&disk| disks.tiers().of_disk(disk)).max().unwrap_or_default();
        self.table[id].size = size;
        self.table[id].awaited_slots = if is_granted { 0 } else { on.len() as u8 };
        if disks.takes_bids() {
            self.table.begin_request(None);
            disks.call_for_bids((self.table.key(), id), salt, tier, &wish);
        } else if !is_granted {
            self.table.ask_for_slots(disks, &on, size, Grantee::NewGroup(id));
        }
        self.groups.push(OpenGroup {
            id,
            salt,
            stream,
            purpose,
            tier,
            strands_room: disks.placement().strands_room(&on),
            was_cold: false,
            disks: on.into(),
            is_granted,
            size,
            room: disks.blocks_in(size),
            known: is_granted && stream != Stream::Log,
            announced: false,
            seeded_in: None,
        });
        true
    }

    fn close_least_useful(&mut self, disks: &Disks) {
        // Without a known group, a shared pool could not write on while its catalog is away.
        let keeps_known =
            disks.is_shared() && self.of(Stream::Log).filter(|it| it.known).count() == 1;
        let log = self.of(Stream::Log).filter(|group| !(keeps_known && group.known));
        let least = log.min_by_key(|it| (!disks.io().any_shunned(&it.disks), it.room));
        let least = least.map(|group| group.id);
        self.close(|group| Some(group.id) == least);
    }

    /// If the bids do not make a proper group, it stays on the disks that were drawn for it.
    pub(super) fn awarded(&mut self, disks: &mut Disks, id: GroupId, winners: &[DiskId]) {
        let members = disks.members();
        let are_fit = members.is_spread(winners)
            && winners.iter().all(|&it| members.takes_groups(it))
            && self.policy.may_open_on(members, self.table[id].stream, winners);
        let Some(open) = self.groups.iter_mut().find(|open| open.id == id) else {
            self.table[id].awaited_slots = 0;
            return self.granted(members, id);
        };
        if winners.len() == open.disks.len() && are_fit {
            open.disks = winners.into();
            open.tier = disks.tiers().of_disk(winners[0]);
        }
        self.table.ask_for_slots(disks, &open.disks, open.size, Grantee::NewGroup(id));
    }

    /// Call once every slot that a new group asked for has been granted or refused.
    pub(super) fn granted(&mut self, members: &Members, id: GroupId) {
        let granted = self.table[id].replicas.len();
        match self.groups.iter_mut().find(|open| open.id == id && open.disks.len() == granted) {
            Some(open) => (open.is_granted, open.known) = (true, open.stream != Stream::Log),
            // Nothing that is stored names it.
            None => {
                self.close(|group| group.id == id);
                self.table.retire(members, id, 0);
            }
        }
    }

    /// Puts the groups that recovery could not yet find into the header of the log's next record.
    pub(super) fn announce(&mut self, header: &mut Header) {
        self.sequence = header.sequence + 1;
        for group in self.groups.iter_mut().filter(|it| it.is_news()) {
            group.announced = true;
            header.announced.push(self.table.stored_reference(group.id));
        }
    }

    /// Has the next record announce those of the groups that are still unknown.
    pub(super) fn announce_again(&mut self, groups: &[GroupRef]) {
        let is_named = |open: &&mut OpenGroup| groups.iter().any(|it| it.salt == open.salt);
        self.groups.iter_mut().filter(is_named).for_each(|open| open.announced = false);
    }

    /// Whether the next record would announce a group.
    pub fn has_news(&self) -> bool {
        self.iter().any(OpenGroup::is_news)
    }

    /// Puts a group that meets the need into the root, unless one is on its way there.
    pub fn seed(&mut self, need: Need, is_retry: bool) {
        let unknown = self.groups.iter_mut().filter(|it| it.is_granted && !it.known);
        let best = unknown.filter(|it| it.meets(need)).max_by_key(|it| it.seeded_in);
        if let Some(group) = best.filter(|group| group.seeded_in.is_none()) {
            group.seeded_in =
                self.policy.roots_mut().add_seed(self.table.stored_reference(group.id), is_retry);
        }
    }

    pub fn mark_known(&mut self, is_known: impl Fn(&OpenGroup) -> bool) {
        self.groups.iter_mut().for_each(|group| group.known |= is_known(group));
        self.close_spent();
    }
}
