//! The group table: where each group is, and when its slots may be used again.
//!
//! Checkpoints are numbered, and a *generation* is the number of the last one begun. What happened
//! in generation `g` is durable once checkpoint `g + 1` is.

use std::ops::{Index, IndexMut};

use placement_core::Tier;

use crate::VolumeKey;
use crate::format::{Address, GroupId, GroupRef, Replica, Replicas};
use crate::geometry::MAX_REPLICAS;
use crate::pool::Heat;
use crate::sabotage::Bug;
use crate::shard::{Disks, PageKey, Shard};

/// Marks the stored row of [`Stage::Kept`] slots. A group's salt is random.
const KEPT_SALT: u64 = 0;
/// Marks such a row whose slots are [unsure](crate::Holdings::unsure).
const BORN_UNSURE: u64 = u64::MAX;

/// Data of different lifetimes goes to different groups.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stream {
    /// Hosts' writes and trims. Only these groups are replayed.
    Log,
    /// Blocks that the cleaner moved or that were promoted, and the tier that they are meant for.
    Cold(Tier),
    /// Map pages and the group table.
    Meta,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Open,
    /// The map may gain pointers into it until a checkpoint of a later generation.
    Closed {
        generation: u64,
    },
    /// Its live blocks were moved, so that a checkpoint of a later generation finds it empty.
    Cleaned {
        generation: u64,
    },
    /// Out of the stored table, and waiting to be freed.
    Retired,
    /// No group, only slots that a solo vDisk's fallback needs.
    Kept,
}

pub(crate) struct Group {
    pub salt: u64,
    pub replicas: Replicas,
    pub stage: Stage,
    pub born: u64,
    pub used_blocks: u16,
    pub live_blocks: u32,
    /// Disk requests in flight on it.
    pub requests: u32,
    /// Tasks that are working on it.
    pub holds: u16,
    /// Appends to it that may yet be acknowledged.
    pub appending: u16,
    /// Slots that it has asked for. Until all are answered, only its opener sees it.
    pub awaited_slots: u8,
    pub stream: Stream,
    pub heat: Heat,
    /// Its row differs from the stored one.
    pub changed: bool,
    /// Cleaning did not empty it, and would not until something changes.
    pub uncleanable: bool,
    /// Its slots count as about to be freed.
    pub reclaiming: bool,
}

impl Group {
    pub fn new(group: GroupRef, stage: Stage, stream: Stream, born: u64) -> Self {
        Self {
            salt: group.salt,
            replicas: group.replicas,
            stage: if group.salt == KEPT_SALT { Stage::Kept } else { stage },
            born,
            used_blocks: 0,
            live_blocks: 0,
            requests: 0,
            holds: 0,
            appending: 0,
            awaited_slots: 0,
            stream,
            heat: Heat::default(),
            changed: true,
            uncleanable: false,
            reclaiming: false,
        }
    }

    /// Whether it is a row of kept slots that may be another vDisk's, and so must not be freed.
    pub fn is_unsure(&self) -> bool {
        self.born == BORN_UNSURE
    }

    pub fn disks(&self) -> Disks {
        self.replicas.iter().map(|replica| replica.disk).collect()
    }

    /// Whether it is closed, and `checkpoint` counts every pointer there will ever be into it.
    pub fn is_settled_by(&self, checkpoint: u64) -> bool {
        matches!(self.stage, Stage::Closed { generation } if generation < checkpoint)
            && self.appending == 0
    }

    pub fn set_reclaiming(&mut self, shard: &Shard, reclaiming: bool) {
        if std::mem::replace(&mut self.reclaiming, reclaiming) != reclaiming {
            self.replicas.iter().for_each(|&replica| shard.set_reclaiming(replica, reclaiming));
        }
    }
}

/// Slots that are free once a checkpoint is durable and nothing is in flight on their group.
struct Release {
    group: GroupId,
    /// One replica that the group has left behind, or `None` for the whole group.
    replica: Option<Replica>,
    checkpoint: u64,
}

#[derive(Default)]
pub(crate) struct Table {
    rows: Vec<Option<Group>>,
    empty_rows: Vec<GroupId>,
    releases: Vec<Release>,
    kept_rows: usize,
    /// The replicas that groups had, each with the checkpoint until which a root may name them.
    former: Vec<(Replicas, u64)>,
}

impl Table {
    pub fn from_rows(rows: Vec<Option<Group>>) -> Self {
        let ids = (0..rows.len() as u32).rev().map(GroupId);
        let empty_rows = ids.filter(|id| rows[id.0 as usize].is_none()).collect();
        let kept_rows = rows.iter().flatten().filter(|group| group.stage == Stage::Kept).count();
        Self { rows, empty_rows, kept_rows, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.rows.len() - self.empty_rows.len()
    }

    /// Every id in use, and some that are not.
    pub fn ids(&self) -> impl Iterator<Item = GroupId> + use<> {
        (0..self.rows.len() as u32).map(GroupId)
    }

    /// The group, unless it is gone or going.
    pub fn get(&self, id: GroupId) -> Option<&Group> {
        self.rows.get(id.0 as usize)?.as_ref().filter(|group| {
            !matches!(group.stage, Stage::Retired | Stage::Kept) && group.awaited_slots == 0
        })
    }

    pub fn groups(&self) -> impl Iterator<Item = &Group> {
        self.ids().filter_map(|id| self.get(id))
    }

    pub fn groups_mut(&mut self) -> impl Iterator<Item = &mut Group> {
        self.rows.iter_mut().flatten()
    }

    pub fn page_key(&self, at: Address) -> PageKey {
        (self[at.group].salt, at.position)
    }

    pub fn reference(&self, id: GroupId) -> GroupRef {
        GroupRef { id, salt: self[id].salt, replicas: self[id].replicas.clone() }
    }

    pub fn open(&mut self, salt: u64, replicas: Replicas, stream: Stream, born: u64) -> GroupId {
        let id = self.empty_rows.pop().unwrap_or_else(|| {
            self.rows.push(None);
            GroupId(self.rows.len() as u32 - 1)
        });
        let group = GroupRef { id, salt, replicas };
        self.rows[id.0 as usize] = Some(Group::new(group, Stage::Open, stream, born));
        id
    }

    pub fn gain_pointer(&mut self, id: GroupId) {
        let group = &mut self[id];
        assert!(group.stage != Stage::Retired, "a pointer into retired {id:?}");
        group.live_blocks += 1;
        group.changed = true;
    }

    pub fn lose_pointer(&mut self, id: GroupId) {
        let group = &mut self[id];
        group.live_blocks = group.live_blocks.checked_sub(1).expect("every pointer is counted");
        (group.changed, group.uncleanable) = (true, false);
    }

    /// Frees the group once `checkpoint`, which does not list it, is durable.
    pub fn retire(&mut self, shard: &Shard, id: GroupId, checkpoint: u64) {
        self.kept_rows -= usize::from(self.is_kept(id));
        self[id].stage = Stage::Retired;
        self[id].set_reclaiming(shard, true);
        self.releases.push(Release { group: id, replica: None, checkpoint });
    }

    /// Frees a slot that the group's row no longer lists, once `checkpoint` is durable.
    pub fn leave_behind(&mut self, shard: &Shard, id: GroupId, replica: Replica, checkpoint: u64) {
        shard.set_reclaiming(replica, true);
        self.releases.push(Release { group: id, replica: Some(replica), checkpoint });
    }

    pub fn has_kept(&self) -> bool {
        self.kept_rows > 0
    }

    pub fn is_kept(&self, id: GroupId) -> bool {
        self.rows[id.0 as usize].as_ref().is_some_and(|group| group.stage == Stage::Kept)
    }

    /// Of the slots that checkpoints after `durable` would free, keeps those that are needed, by
    /// when their group was born. Returns their new rows, and the rows that last listed them.
    pub fn keep_released(
        &mut self,
        shard: &Shard,
        durable: u64,
        is_needed: impl Fn(u64, Replica) -> bool,
    ) -> Vec<GroupId> {
        let (mut kept, mut changed) = (Vec::new(), Vec::new());
        self.releases.retain(|release| {
            let row = self.rows[release.group.0 as usize].as_mut();
            let Some(group) = row.filter(|_| release.checkpoint > durable) else { return true };
            let is_needed = |replica: &Replica| is_needed(group.born, *replica);
            let Some(left) = release.replica else {
                kept.extend(group.replicas.iter().copied().filter(is_needed));
                group.replicas.retain(|replica| !is_needed(replica));
                return true;
            };
            if is_needed(&left) {
                kept.push(left);
                changed.push(release.group);
            }
            !is_needed(&left)
        });
        kept.iter().for_each(|&replica| shard.set_reclaiming(replica, false));
        changed.extend(self.keep(&kept, 0));
        changed
    }

    /// Returns their new rows.
    pub fn keep_unsure(&mut self, slots: &[Replica]) -> Vec<GroupId> {
        self.keep(slots, BORN_UNSURE)
    }

    fn keep(&mut self, slots: &[Replica], born: u64) -> Vec<GroupId> {
        let (rows, stream) = (slots.chunks(MAX_REPLICAS), Stream::Cold(Tier::default()));
        self.kept_rows += rows.len();
        rows.map(|slots| self.open(KEPT_SALT, slots.into(), stream, born)).collect()
    }

    pub fn unsure_slots(&self) -> impl Iterator<Item = Replica> {
        let rows = self.rows.iter().flatten().filter(|group| group.is_unsure());
        rows.flat_map(|group| group.replicas.iter().copied())
    }

    /// No group's [`born`](Group::born) is later. After a crash the log may go on from before it.
    pub fn last_born(&self) -> u64 {
        let groups = self.rows.iter().flatten().filter(|group| !group.is_unsure());
        groups.map(|group| group.born).max().unwrap_or(0)
    }

    /// Undoes [`Self::leave_behind`], before any checkpoint has begun.
    pub fn take_back(&mut self, shard: &Shard, id: GroupId, replica: Replica) {
        shard.set_reclaiming(replica, false);
        self.releases.retain(|release| (release.group, release.replica) != (id, Some(replica)));
        self[id].replicas.push(replica);
    }

    pub fn note_former(&mut self, replicas: Replicas, until_checkpoint: u64) {
        self.former.push((replicas, until_checkpoint));
    }

    /// Where the root of checkpoint `durable` may look for groups that have since moved or gone.
    pub fn former_replicas(&self, durable: u64) -> impl Iterator<Item = &Replicas> {
        let retired = self.releases.iter().filter(|release| release.replica.is_none());
        let retired = retired.map(|release| (&self[release.group].replicas, release.checkpoint));
        let moved = self.former.iter().map(|(replicas, checkpoint)| (replicas, *checkpoint));
        retired.chain(moved).filter(move |it| it.1 > durable).map(|(replicas, _)| replicas)
    }

    /// Retires every group of a vDisk that the catalog no longer has, and whose tasks are gone.
    pub fn retire_all(&mut self, shard: &Shard) {
        for id in self.ids() {
            if self.get(id).is_some() {
                self.retire(shard, id, 0);
            }
        }
        self.groups_mut().for_each(|group| group.holds = 0);
        self.releases.iter_mut().for_each(|release| release.checkpoint = 0);
    }

    /// Every slot that has not been freed.
    pub fn slots(&self) -> impl Iterator<Item = Replica> {
        let sure = self.rows.iter().flatten().filter(|group| !group.is_unsure());
        let in_rows = sure.flat_map(|group| group.replicas.iter().copied());
        in_rows.chain(self.releases.iter().filter_map(|release| release.replica))
    }

    /// Leaves the freeing of slots to the vDisk's next owner.
    pub fn forget_releases(&mut self, shard: &Shard) {
        self.groups_mut().for_each(|group| group.set_reclaiming(shard, false));
        let left_behind = self.releases.drain(..).filter_map(|release| release.replica);
        left_behind.for_each(|replica| shard.set_reclaiming(replica, false));
    }

    pub fn has_releases(&self) -> bool {
        !self.releases.is_empty()
    }

    /// Frees what checkpoint `durable` lets go of. A hung write could still land in its slot, so
    /// the slot waits for it.
    pub fn release(&mut self, shard: &mut Shard, volume: VolumeKey, durable: u64) {
        self.former.retain(|(_, checkpoint)| *checkpoint > durable);
        let before = self.releases.len();
        self.releases.retain(|release| {
            let row = &mut self.rows[release.group.0 as usize];
            let is_busy = row.as_ref().is_some_and(|group| {
                group.holds > 0
                    || (group.requests > 0 && !Bug::FreeSlotWithWriteInFlight.is_planted())
            });
            if is_busy
                || (release.checkpoint > durable && !Bug::FreeSlotBeforeRootIsDurable.is_planted())
            {
                return true;
            }
            let replicas = match release.replica {
                Some(replica) => Replicas::from_elem(replica, 1),
                None => {
                    self.empty_rows.push(release.group);
                    row.take().expect("a group is released once").replicas
                }
            };
            for replica in replicas {
                shard.free(volume, replica);
                shard.set_reclaiming(replica, false);
            }
            false
        });
        if self.releases.len() < before {
            shard.refresh_space();
        }
    }
}

impl Index<GroupId> for Table {
    type Output = Group;

    fn index(&self, id: GroupId) -> &Group {
        self.rows[id.0 as usize].as_ref().expect("nothing refers to a freed group")
    }
}

impl IndexMut<GroupId> for Table {
    fn index_mut(&mut self, id: GroupId) -> &mut Group {
        self.rows[id.0 as usize].as_mut().expect("nothing refers to a freed group")
    }
}
