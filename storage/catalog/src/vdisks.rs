//! vDisks and their snapshots, and what must be kept because a clone stands on it.

use serde::{Deserialize, Serialize};
use store::{Root, SnapshotId};
use uuid::Uuid;
use vdisk::reservation::Persistent;
use vdisk::{Access, Limits};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VDisk {
    /// Free for another vDisk once this one is [`Stage::Deleted`].
    pub name: String,
    pub id: u64,
    pub uuid: Uuid,
    pub stage: Stage,
    pub size_bytes: u64,
    pub replicas: usize,
    /// The tier that it is pinned to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tier: Option<String>,
    pub limits: Limits,
    pub access: Access,
    pub reservations: Persistent,
    /// What a clone reads where it has not written. On one machine a source is listed before its clones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Source>,
    /// Oldest first.
    pub snapshots: Vec<Snapshot>,
    pub root: Root,
    /// What its pool added to each disk's id on joining a cluster.
    #[serde(default, skip_serializing_if = "is_default")]
    pub disk_base: u32,
    /// No command deletes it or rolls it back.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_protected: bool,
    /// The name of the node that is to own it whenever that can.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub preferred_node: Option<String>,
    /// Of the first vDisk of a family: the operator has moved its family, which spreading leaves alone.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_moved_by_hand: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// Closed to hosts, and deleted by the next start.
    Importing,
    Complete,
    /// Kept, and hidden, for the snapshots that clones stand on.
    Deleted,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Source {
    pub vdisk: u64,
    pub snapshot: SnapshotId,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    /// `None` once it has been deleted, for as long as a clone stands on it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub taken_unix_seconds: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reservations: Persistent,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub set: Option<SnapshotSet>,
}

/// What the snapshots of several vDisks have in common, if they were taken at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotSet {
    pub uuid: Uuid,
    /// How many it was taken of, so that a set which lacks one can be told.
    pub vdisks: usize,
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl VDisk {
    /// An empty vDisk, closed to other machines, that takes its id from its random `uuid`.
    pub fn new(name: String, uuid: Uuid, size_bytes: u64, replicas: usize) -> Self {
        let (high, low) = uuid.as_u64_pair();
        Self {
            name,
            id: high ^ low,
            uuid,
            stage: Stage::Complete,
            size_bytes,
            replicas,
            tier: None,
            limits: Limits::NONE,
            access: Access::default(),
            reservations: Persistent::default(),
            source: None,
            snapshots: Vec::new(),
            root: Root::default(),
            disk_base: 0,
            is_protected: false,
            preferred_node: None,
            is_moved_by_hand: false,
        }
    }

    /// A clone has this vDisk's settings and access rules, but no reservations, protection or
    /// preferred node.
    pub fn clone_from_snapshot(&self, snapshot: &Snapshot, name: String, uuid: Uuid) -> Self {
        Self {
            tier: self.tier.clone(),
            limits: self.limits,
            access: self.access.clone(),
            source: Some(Source { vdisk: self.id, snapshot: snapshot.id }),
            ..Self::new(name, uuid, snapshot.size_bytes, self.replicas)
        }
    }

    pub fn snapshot(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.snapshots.iter().find(|snapshot| snapshot.id == id)
    }

    /// Those that have not been deleted, with their names.
    pub fn named_snapshots(&self) -> impl Iterator<Item = (&str, &Snapshot)> {
        self.snapshots.iter().filter_map(|snapshot| Some((snapshot.name.as_deref()?, snapshot)))
    }

    /// Of entries that each hold a vDisk. Clones come after their sources, so one pass from the end
    /// frees a whole chain. A snapshot also `stays` for clones that are not among them.
    pub fn drop_what_no_clone_needs<T>(
        entries: &mut Vec<T>,
        vdisk_of: fn(&mut T) -> &mut Self,
        stays: impl Fn(Source) -> bool,
    ) {
        let mut needed = Vec::new();
        for vdisk in entries.iter_mut().rev().map(vdisk_of) {
            let is_needed = |snapshot| {
                let source = Source { vdisk: vdisk.id, snapshot };
                stays(source) || needed.contains(&source)
            };
            vdisk.snapshots.retain(|snapshot| snapshot.name.is_some() || is_needed(snapshot.id));
            needed.extend(vdisk.source.filter(|_| vdisk.is_kept()));
        }
        entries.retain_mut(|entry| vdisk_of(entry).is_kept());
    }

    fn is_kept(&self) -> bool {
        self.stage != Stage::Deleted || !self.snapshots.is_empty()
    }
}
