//! The group table: where each group is, and when its slots may be used again.

use std::ops::{Index, IndexMut};
use std::rc::Rc;

use block::DiskOp;
use placement_core::{DiskId, Tier, Traffic};
use smart_default::SmartDefault;

use crate::checkpoint_state::CheckpointState;
use crate::format::{Address, GroupId, GroupRef, GroupSize, Replica, Replicas, Role, Row};
use crate::geometry::MAX_REPLICAS;
use crate::interface::{Holdings, VolumeKey, VolumeSpec};
use crate::pool::Heat;
use crate::sabotage::Bug;
use crate::shard::{DiskSet, Disks, Grantee, Job, Members, Owner, PageKey};

/// Marks the stored row of [`Stage::Kept`] slots. A group's salt is random.
const KEPT_SALT: u64 = 0;
/// Marks such a row whose slots are [unsure](crate::Holdings::unsure).
const BORN_UNSURE: u64 = u64::MAX;

/// Data of different lifetimes goes to different groups.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Stream {
    /// Hosts' writes and trims. Only these groups are replayed.
    #[default]
    Log,
    /// Blocks that the cleaner moved or that were promoted, and the tier that they are meant for.
    Cold(Tier),
    /// Blocks that checkpoints made of patches, unless room was short.
    Drained,
    /// Map pages and the group table.
    Meta,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Stage {
    /// It takes appends.
    #[default]
    Open,
    /// The map may gain pointers into it until a checkpoint of a later generation.
    Closed { generation: u64 },
    /// Its live blocks were moved, so that a checkpoint of a later generation finds it empty.
    Cleaned { generation: u64 },
    /// Out of the stored table, and waiting to be freed.
    Retired,
    /// No group, only slots that a solo vDisk's fallback needs.
    Kept,
}

/// A row of the table. Other components only read these.
#[derive(Default)]
pub(crate) struct Group {
    pub salt: u64,
    pub replicas: Replicas,
    pub size: GroupSize,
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
        let (size, GroupRef { salt, replicas, .. }) = (group.size(), group);
        let stage = if salt == KEPT_SALT { Stage::Kept } else { stage };
        Self { salt, replicas, size, stage, born, stream, changed: true, ..Self::default() }
    }

    /// Whether it is a row of kept slots that may be another vDisk's, and so must not be freed.
    fn is_unsure(&self) -> bool {
        self.born == BORN_UNSURE
    }

    pub fn disks(&self) -> DiskSet {
        self.replicas.iter().map(|replica| replica.disk).collect()
    }

    /// Whether it is closed, and `checkpoint` counts every pointer there will ever be into it.
    pub fn is_settled_by(&self, checkpoint: u64) -> bool {
        matches!(self.stage, Stage::Closed { generation } if generation < checkpoint)
            && self.appending == 0
    }

    pub(super) fn set_reclaiming(&mut self, members: &Members, reclaiming: bool) {
        if std::mem::replace(&mut self.reclaiming, reclaiming) != reclaiming {
            self.replicas.iter().for_each(|&replica| members.set_reclaiming(replica, reclaiming));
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

#[derive(getset::CopyGetters, getset::Getters, getset::MutGetters, SmartDefault)]
pub(crate) struct Table {
    #[getset(get_copy = "pub")]
    #[default(VolumeKey(0))]
    key: VolumeKey,
    /// The vDisk's id.
    #[getset(get_copy = "pub")]
    volume: u64,
    #[getset(get_copy = "pub")]
    disk_base: u32,
    #[getset(get = "pub")]
    checkpoints: Rc<CheckpointState>,
    rows: Vec<Option<Group>>,
    empty_rows: Vec<GroupId>,
    releases: Vec<Release>,
    kept_rows: usize,
    /// The replicas that groups had, each with the checkpoint until which a root may name them.
    former: Vec<(Replicas, u64)>,
    /// The [unsure](crate::Holdings::unsure) slots that are in no row.
    unsure: Vec<Replica>,
    /// The groups that hold the stored table, one for each part. They cannot move.
    #[getset(get = "pub", get_mut = "pub")]
    stored_in: Vec<GroupId>,
    is_rewrite_wanted: bool,
    /// Its slots are only read, and whatever is away is not waited for.
    #[getset(get_copy = "pub")]
    is_salvaged: bool,
    /// To disks, and for slots.
    requests_in_flight: usize,
}

impl Table {
    pub fn new(key: VolumeKey, spec: &VolumeSpec, checkpoints: Rc<CheckpointState>) -> Self {
        Self { key, volume: spec.id, disk_base: spec.disk_base, checkpoints, ..Self::default() }
    }

    /// Takes what recovery has found.
    pub fn restore(&mut self, rows: Vec<Option<Group>>, unsure: Vec<Replica>) {
        let ids = (0..rows.len() as u32).rev().map(GroupId);
        self.empty_rows = ids.filter(|id| rows[id.0 as usize].is_none()).collect();
        self.kept_rows = rows.iter().flatten().filter(|group| group.stage == Stage::Kept).count();
        (self.rows, self.unsure) = (rows, unsure);
    }

    /// Takes what could be found of a vDisk that does not open.
    pub fn salvage(&mut self, rows: Vec<Option<Group>>) {
        self.restore(rows, Vec::new());
        self.is_salvaged = true;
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

    /// Whether the catalog's root counts every pointer there will ever be into the group.
    pub fn is_settled(&self, group: &Group) -> bool {
        group.is_settled_by(self.checkpoints.durable())
    }

    /// Whether nothing can be appended to the group, and only its row says where it is.
    pub fn is_movable(&self, id: GroupId) -> bool {
        self.is_settled(&self[id]) && !self.stored_in.contains(&id)
    }

    /// The log groups that a restart would replay.
    pub fn replayed(&self) -> impl Iterator<Item = &Group> {
        self.groups().filter(|group| group.stream == Stream::Log && !self.is_settled(group))
    }

    /// Says whether the next checkpoint is to store the table whole. Returns whether it was.
    pub fn set_rewrite_wanted(&mut self, is_wanted: bool) -> bool {
        std::mem::replace(&mut self.is_rewrite_wanted, is_wanted)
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

    /// A group as it goes onto a disk or into the root.
    pub fn stored_reference(&self, id: GroupId) -> GroupRef {
        self.reference(id).shifted(self.disk_base.wrapping_neg())
    }

    /// Sends a request, which keeps the slots of `group` from being used again until it ends.
    pub fn send(
        &mut self,
        disks: &mut Disks,
        (group, job): (Option<GroupId>, Job),
        to: Replica,
        op: DiskOp,
        traffic: Traffic,
    ) {
        self.begin_request(group);
        let owner = Owner::Volume { key: self.key, group, size: to.piece().size, job };
        disks.io_mut().send(owner, to.disk, op, traffic);
    }

    pub fn ask_for_slots(
        &mut self,
        disks: &mut Disks,
        on: &[DiskId],
        size: GroupSize,
        grantee: Grantee,
    ) {
        self.requests_in_flight += on.len();
        disks.ask_for(self.key, on, size, grantee);
    }

    pub fn begin_request(&mut self, group: Option<GroupId>) {
        self.requests_in_flight += 1;
        group.into_iter().for_each(|group| self[group].requests += 1);
    }

    pub fn end_request(&mut self, group: Option<GroupId>) {
        self.requests_in_flight -= 1;
        group.into_iter().for_each(|group| self[group].requests -= 1);
    }

    pub fn has_requests(&self) -> bool {
        self.requests_in_flight > 0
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

    /// The group's row as of the running checkpoint, and whether it differs from the stored one.
    /// It retires a group that is empty, unless it is one to `keep`.
    pub fn settle_row(
        &mut self,
        members: &Members,
        id: GroupId,
        may_drop_kept: bool,
        keep: &[GroupId],
    ) -> Option<(Row, bool)> {
        (self.get(id).is_some() || self.is_kept(id)).then_some(())?;
        let number = self.checkpoints.generation();
        let group = self.rows[id.0 as usize].as_mut()?;
        if matches!(group.stage, Stage::Cleaned { generation } if generation < number) {
            group.stage = Stage::Closed { generation: 0 };
            group.uncleanable = true;
            group.set_reclaiming(members, false);
        }
        let is_settled = group.is_settled_by(number);
        // Whatever settles now was last stored as a group to replay.
        let changed = std::mem::take(&mut group.changed)
            || !(group.is_settled_by(number - 1) || group.stage == Stage::Kept);
        let role = match group.stage {
            Stage::Kept if may_drop_kept => Role::Free,
            _ if is_settled && group.live_blocks == 0 && !keep.contains(&id) => Role::Free,
            Stage::Open | Stage::Closed { .. } if group.stream == Stream::Log && !is_settled => {
                Role::Replay
            }
            _ if group.stream == Stream::Meta => Role::Meta,
            _ => Role::Data,
        };
        let Group { used_blocks, live_blocks, born, .. } = *group;
        if role == Role::Free {
            if group.is_unsure() {
                self.unsure.extend(group.replicas.drain(..));
            }
            self.retire(members, id, number);
        }
        let row = Row { group: self.stored_reference(id), role, used_blocks, live_blocks, born };
        Some((row, changed || role == Role::Free))
    }

    /// Frees the group once `checkpoint`, which does not list it, is durable.
    pub fn retire(&mut self, members: &Members, id: GroupId, checkpoint: u64) {
        self.kept_rows -= usize::from(self.is_kept(id));
        self[id].stage = Stage::Retired;
        self[id].set_reclaiming(members, true);
        self.releases.push(Release { group: id, replica: None, checkpoint });
    }

    /// Frees a slot that the group's row no longer lists, once `checkpoint` is durable.
    pub fn leave_behind(
        &mut self,
        members: &Members,
        id: GroupId,
        replica: Replica,
        checkpoint: u64,
    ) {
        members.set_reclaiming(replica, true);
        self.releases.push(Release { group: id, replica: Some(replica), checkpoint });
    }

    pub fn has_kept(&self) -> bool {
        self.kept_rows > 0
    }

    fn is_kept(&self, id: GroupId) -> bool {
        self.rows[id.0 as usize].as_ref().is_some_and(|group| group.stage == Stage::Kept)
    }

    /// Of the slots that coming checkpoints would free, keeps those that are needed, by when their
    /// group was born, and the unsure ones. Returns their new rows, and those that last listed them.
    pub fn keep_released(
        &mut self,
        members: &Members,
        is_needed: impl Fn(u64, Replica) -> bool,
    ) -> Vec<GroupId> {
        let (mut kept, mut changed, durable) = (Vec::new(), Vec::new(), self.checkpoints.durable());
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
        kept.iter().for_each(|&replica| members.set_reclaiming(replica, false));
        changed.extend(self.keep(&kept, 0));
        let unsure = std::mem::take(&mut self.unsure);
        changed.extend(self.keep(&unsure, BORN_UNSURE));
        changed
    }

    fn keep(&mut self, slots: &[Replica], born: u64) -> Vec<GroupId> {
        let (rows, stream) = (slots.chunks(MAX_REPLICAS), Stream::Cold(Tier::default()));
        self.kept_rows += rows.len();
        rows.map(|slots| self.open(KEPT_SALT, slots.into(), stream, born)).collect()
    }

    /// Call as a checkpoint is committed, after which no root leads to the log from before the
    /// vDisk was opened.
    pub fn drop_unsure_slots(&mut self, disks: &mut Disks) {
        let had_any = !std::mem::take(&mut self.unsure).is_empty();
        if had_any || !self.checkpoints.is_writable() {
            disks.pool().release_withheld(self.volume);
        }
        if had_any {
            disks.drop_unsure(self.key);
        }
    }

    /// No group's [`born`](Group::born) is later. After a crash the log may go on from before it.
    pub fn last_born(&self) -> u64 {
        let groups = self.rows.iter().flatten().filter(|group| !group.is_unsure());
        groups.map(|group| group.born).max().unwrap_or(0)
    }

    pub fn left_behind(&self) -> impl Iterator<Item = (GroupId, Replica)> {
        self.releases.iter().filter_map(|release| Some((release.group, release.replica?)))
    }

    /// Undoes [`Self::leave_behind`], before any checkpoint has begun.
    pub fn take_back(&mut self, members: &Members, id: GroupId, replica: Replica) {
        members.set_reclaiming(replica, false);
        self.releases.retain(|release| (release.group, release.replica) != (id, Some(replica)));
        self[id].replicas.push(replica);
    }

    pub fn note_former(&mut self, replicas: Replicas) {
        self.former.push((replicas, self.checkpoints.generation() + 1));
    }

    /// Where the catalog's root may look for groups that have since moved or gone.
    pub fn former_replicas(&self) -> impl Iterator<Item = &Replicas> {
        let durable = self.checkpoints.durable();
        let retired = self.releases.iter().filter(|release| release.replica.is_none());
        let retired = retired.map(|release| (&self[release.group].replicas, release.checkpoint));
        let moved = self.former.iter().map(|(replicas, checkpoint)| (replicas, *checkpoint));
        retired.chain(moved).filter(move |it| it.1 > durable).map(|(replicas, _)| replicas)
    }

    /// Retires every group of a vDisk that the catalog no longer has, and whose tasks are gone.
    pub fn retire_all(&mut self, members: &Members) {
        for id in self.ids() {
            if self.get(id).is_some() {
                self.retire(members, id, 0);
            }
        }
        self.groups_mut().for_each(|group| group.holds = 0);
        self.releases.iter_mut().for_each(|release| release.checkpoint = 0);
    }

    /// Every slot that has not been freed, with those that a group is being `copied` to.
    pub fn holdings(&self, copied: &[Replica]) -> Holdings {
        let in_rows = |are_unsure: bool| {
            let rows = self.rows.iter().flatten().filter(move |it| it.is_unsure() == are_unsure);
            rows.flat_map(|group| &group.replicas)
        };
        let left_behind = self.releases.iter().filter_map(|release| release.replica.as_ref());
        let pair = |replica: &Replica| (replica.disk, replica.slot);
        Holdings {
            sure: in_rows(false).chain(left_behind).chain(copied).map(pair).collect(),
            unsure: self.unsure.iter().chain(in_rows(true)).map(pair).collect(),
        }
    }

    /// Leaves the freeing of slots to the vDisk's next owner.
    pub fn forget_releases(&mut self, members: &Members) {
        self.groups_mut().for_each(|group| group.set_reclaiming(members, false));
        let left_behind = self.releases.drain(..).filter_map(|release| release.replica);
        left_behind.for_each(|replica| members.set_reclaiming(replica, false));
    }

    pub fn has_releases(&self) -> bool {
        !self.releases.is_empty()
    }

    /// Frees what the catalog's root lets go of. A hung write could still land in its slot, so
    /// the slot waits for it.
    pub fn release(&mut self, disks: &mut Disks) {
        let durable = self.checkpoints.durable();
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
                disks.free(self.key, replica);
                disks.set_reclaiming(replica, false);
            }
            false
        });
        if self.releases.len() < before {
            disks.refresh();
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
