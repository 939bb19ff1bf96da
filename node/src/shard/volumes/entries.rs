//! Where each of a shard's vDisks stands between opening and retirement.

use rustc_hash::FxHashMap;
use store::{SnapshotId, VolumeKey};
use vdisk::LaneKey;

use super::activity::Activity;
use crate::shard::commands::{Reply, Vdisk, VdiskId};
use crate::shard::homes::Homes;

/// Each overrides those before it, until it has reached the store.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Retirement {
    /// For the next owner, so the hosts stay.
    Release,
    Close,
    Delete,
}

/// What a volume will do once its exports are out of the way.
#[derive(Clone, Copy)]
pub enum Pending {
    Retirement(Retirement),
    Rollback,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Opening,
    Open,
    /// It has failed to open, and only transfers read it.
    Salvaging,
    /// The store is closing or deleting it.
    Leaving,
}

pub struct Rollback {
    /// `None` empties the vDisk.
    pub to: Option<SnapshotId>,
    pub has_begun: bool,
    pub reply: Option<Reply>,
}

/// Who waits for a salvage to begin, or to end.
#[derive(Default)]
pub struct Salvage {
    pub beginning: Option<Reply>,
    pub ending: Option<Reply>,
}

pub struct Entry {
    pub vdisk: Vdisk,
    pub homes: Homes,
    pub stage: Stage,
    /// For imports and exports of images, which no limit slows.
    pub transfer_lane: LaneKey,
    /// Those that are not yet durable.
    pub snapshots: Vec<(SnapshotId, Reply)>,
    pub rollback: Option<Rollback>,
    pub flattening: Option<Reply>,
    pub retirement: Option<Retirement>,
    pub salvage: Option<Salvage>,
    pub activity: Activity,
}

impl Entry {
    pub fn new(vdisk: Vdisk, homes: Homes, transfer_lane: LaneKey) -> Self {
        let (stage, (snapshots, rollback, retirement, salvage, activity)) =
            (Stage::Opening, Default::default());
        Self {
            vdisk,
            homes,
            stage,
            transfer_lane,
            snapshots,
            rollback,
            flattening: None,
            retirement,
            salvage,
            activity,
        }
    }

    pub fn id(&self) -> VdiskId {
        self.vdisk.record.id
    }

    pub fn pending(&self) -> Option<Pending> {
        match (self.retirement, &self.rollback) {
            _ if self.stage == Stage::Leaving => None,
            (Some(how), _) => Some(Pending::Retirement(how)),
            (None, Some(Rollback { has_begun: false, .. })) => Some(Pending::Rollback),
            (None, _) => None,
        }
    }
}

#[derive(Default)]
pub struct Entries {
    /// By `VolumeKey::index`.
    slots: Vec<Option<Entry>>,
    keys: FxHashMap<VdiskId, VolumeKey>,
    /// The slot that `next_in_turn` last looked at.
    cursor: usize,
}

impl Entries {
    pub fn insert(&mut self, volume: VolumeKey, entry: Entry) {
        let twin = self.keys.insert(entry.id(), volume);
        debug_assert!(twin.is_none(), "vDisk {} is opened twice", entry.id());
        self.slots.resize_with(self.slots.len().max(volume.index() + 1), || None);
        self.slots[volume.index()] = Some(entry);
    }

    pub fn remove(&mut self, volume: VolumeKey) -> Entry {
        let entry = self.slots[volume.index()].take().expect("a volume ends once");
        self.keys.remove(&entry.id());
        entry
    }

    pub fn all(&self) -> impl Iterator<Item = &Entry> {
        self.slots.iter().flatten()
    }

    /// Goes round the slots, the empty ones too.
    pub fn next_in_turn(&mut self) -> Option<&Entry> {
        self.cursor = (self.cursor + 1) % self.slots.len().max(1);
        self.slots.get(self.cursor)?.as_ref()
    }

    /// The key of a vDisk that is sure to be here.
    pub fn known(&self, vdisk: VdiskId) -> VolumeKey {
        self.keys[&vdisk]
    }

    #[inline]
    pub fn key(&self, vdisk: VdiskId) -> Option<VolumeKey> {
        self.keys.get(&vdisk).copied()
    }

    #[inline]
    pub fn at(&self, volume: VolumeKey) -> Option<&Entry> {
        self.slots.get(volume.index())?.as_ref()
    }

    pub fn get(&self, vdisk: VdiskId) -> Option<&Entry> {
        Some(&self[self.key(vdisk)?])
    }

    pub fn in_service(&self, vdisk: VdiskId) -> Option<VolumeKey> {
        self.key(vdisk).filter(|&it| self[it].stage == Stage::Open && self[it].retirement.is_none())
    }

    pub fn open(&self) -> impl Iterator<Item = VolumeKey> {
        self.keys.values().copied().filter(|&it| self[it].stage == Stage::Open)
    }
}

impl std::ops::Index<VolumeKey> for Entries {
    type Output = Entry;

    #[inline]
    fn index(&self, volume: VolumeKey) -> &Entry {
        self.slots[volume.index()].as_ref().expect("the store names only volumes that it has")
    }
}

impl std::ops::IndexMut<VolumeKey> for Entries {
    #[inline]
    fn index_mut(&mut self, volume: VolumeKey) -> &mut Entry {
        self.slots[volume.index()].as_mut().expect("the store names only volumes that it has")
    }
}
