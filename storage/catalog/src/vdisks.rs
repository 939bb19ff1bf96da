//! vDisks and their snapshots, and what must be kept because a clone stands on it.

use placement_core::Tier;
use serde::{Deserialize, Serialize};
use store::{Root, SnapshotId};
use uuid::Uuid;
use vdisk::reservation::Persistent;
use vdisk::{Access, Limits};

use super::{Catalog, Contents, Ticket};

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
    /// What a clone reads where it has not written. A source comes before its clones in the list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Source>,
    /// Oldest first.
    pub snapshots: Vec<Snapshot>,
    pub root: Root,
    /// What its pool added to each disk's id on joining a cluster.
    #[serde(default, skip_serializing_if = "is_default")]
    pub disk_base: u32,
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

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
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
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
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
        }
    }

    /// A clone has this vDisk's settings and access rules, and no reservations.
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
}

impl Contents {
    pub fn vdisk(&self, id: u64) -> Option<&VDisk> {
        self.vdisks.iter().find(|vdisk| vdisk.id == id)
    }

    pub fn vdisk_named(&self, name: &str) -> Option<&VDisk> {
        self.vdisks.iter().find(|vdisk| vdisk.name == name && vdisk.stage != Stage::Deleted)
    }

    pub fn source_of(&self, clone: &VDisk) -> Option<(&VDisk, &Snapshot)> {
        let Source { vdisk, snapshot } = clone.source?;
        let vdisk = self.vdisk(vdisk)?;
        Some((vdisk, vdisk.snapshot(snapshot)?))
    }

    /// The vDisk, its source, that one's source, and so on.
    pub fn lineage(&self, id: u64) -> impl Iterator<Item = &VDisk> {
        std::iter::successors(self.vdisk(id), |clone| self.vdisk(clone.source?.vdisk))
    }

    /// The vDisk and all that read from it, however indirectly, without those that are deleted.
    pub fn dependants(&self, id: u64) -> Vec<&VDisk> {
        let mut family = Vec::<&VDisk>::new();
        for vdisk in &self.vdisks {
            let descends = |source: Source| family.iter().any(|it| it.id == source.vdisk);
            if vdisk.id == id || vdisk.source.is_some_and(descends) {
                family.push(vdisk);
            }
        }
        family.retain(|vdisk| vdisk.stage != Stage::Deleted);
        family
    }

    /// What a vDisk's groups need, so that none of its clones is less safe than it asks to be.
    pub fn replicas_kept(&self, id: u64) -> usize {
        self.dependants(id).iter().map(|vdisk| vdisk.replicas).max().unwrap_or(1)
    }

    /// The tier that a vDisk's groups are kept on. A deleted one follows its clones, so that none of
    /// them is on slower disks than it asks to be.
    pub fn tier_kept(&self, vdisk: &VDisk) -> Option<Tier> {
        let pin = |vdisk: &VDisk| self.tier_named(vdisk.tier.as_ref()?);
        if vdisk.stage != Stage::Deleted {
            return pin(vdisk);
        }
        let pins: Vec<_> = self.dependants(vdisk.id).into_iter().map(pin).collect();
        let fastest = pins.iter().flatten().min().copied();
        let slows_no_other = fastest == self.tiers().into_keys().next() || !pins.contains(&None);
        fastest.filter(|_| slows_no_other)
    }
}

impl VDisk {
    /// Of entries that each hold a vDisk. Clones come after their sources, so one pass from the end
    /// frees a whole chain.
    pub fn drop_what_no_clone_needs<T>(entries: &mut Vec<T>, vdisk_of: fn(&mut T) -> &mut Self) {
        let mut needed = Vec::new();
        for vdisk in entries.iter_mut().rev().map(vdisk_of) {
            let is_needed = |snapshot| needed.contains(&Source { vdisk: vdisk.id, snapshot });
            vdisk.snapshots.retain(|snapshot| snapshot.name.is_some() || is_needed(snapshot.id));
            needed.extend(vdisk.source.filter(|_| vdisk.is_kept()));
        }
        entries.retain_mut(|entry| vdisk_of(entry).is_kept());
    }

    fn is_kept(&self) -> bool {
        self.stage != Stage::Deleted || !self.snapshots.is_empty()
    }
}

/// No deletion makes the catalog longer, so a full one takes them all.
impl Catalog {
    /// Its snapshots go with it.
    pub fn delete_vdisk(&mut self, id: u64) -> Ticket {
        self.delete_from(id, |vdisk| {
            (vdisk.stage, vdisk.tier) = (Stage::Deleted, None);
            vdisk.access.hosts.clear();
            vdisk.snapshots.iter_mut().for_each(|snapshot| snapshot.name = None);
        })
    }

    pub fn delete_snapshot(&mut self, vdisk: u64, id: SnapshotId) -> Ticket {
        self.delete_from(vdisk, |vdisk| {
            vdisk.snapshots.iter_mut().filter(|it| it.id == id).for_each(|it| it.name = None);
        })
    }

    fn delete_from(&mut self, id: u64, delete: impl FnMut(&mut VDisk)) -> Ticket {
        self.edit(|contents| {
            contents.vdisks.iter_mut().filter(|vdisk| vdisk.id == id).for_each(delete);
            VDisk::drop_what_no_clone_needs(&mut contents.vdisks, |vdisk| vdisk);
        })
    }
}
