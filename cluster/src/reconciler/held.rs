//! What the reconciler's caller holds, how that differs from etcd's records, and what it is told to do.

use std::collections::{BTreeMap, BTreeSet};

use catalog::{ClusterMembership, Member, RecordsUpdate, VDisk};

use crate::View;
use crate::kv::Transaction;
use crate::records::{FamilyId, Position, RootRank, to_json};

/// What the reconciler's caller is to do, in order. `Edit` counts the caller's edits.
#[derive(Debug, Clone, PartialEq)]
pub enum Action<Edit> {
    /// Answer with `handle_outcome`. One is outstanding at most.
    Commit(Transaction),
    /// Store both in one commit on the node's own disks, and then answer with `handle_recorded`.
    Record(Recorded, RecordsUpdate),
    /// etcd has this edit and all before it, but for those that were said to be lost.
    Committed(Edit),
    /// The nodes' disks have the root that this edit gave this vDisk, which is as good.
    RootKept(Edit, u64),
    /// Hold and open these. Sources come before their clones.
    Adopt { vdisks: Vec<VDisk>, epoch: u64 },
    /// Close these in good order, and answer each with `handle_closed`.
    Release(Vec<u64>),
    /// Drop these without writing anything, and answer likewise.
    Abandon(Vec<u64>),
    /// Stop holding these. With `has_lost_edits`, some of their changes may never reach etcd.
    Disown { vdisks: Vec<u64>, has_lost_edits: bool },
    /// Stop holding a new vDisk, because another has just been given its name.
    Reject(u64),
    /// Give a renamed vDisk this name back, because another has just been given the new one.
    RestoreName(u64, String),
}

/// How far a node's disks have followed etcd.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Recorded {
    pub membership: ClusterMembership,
    /// Of their copy of the records.
    pub position: Position,
    /// The offers of interim roots that they have, by vDisk.
    pub offers: Vec<(u64, RootRank)>,
}

/// What this node holds, with edits that etcd may not have yet.
#[derive(Clone, Copy)]
pub struct Held<'a, Edit> {
    pub vdisks: &'a [VDisk],
    pub disks: &'a [Member],
    pub last_edit: Edit,
    /// Whether enough of its disks work to store anything.
    pub can_record: bool,
    /// Whether the records that they are said to have stored did fit, too.
    pub keeps_a_copy: bool,
    /// Whether all are an old copy, whose vDisks have yet to get over that.
    pub was_reverted: bool,
    /// The vDisks that wait for their root to be committed, each with the edit that set it.
    pub awaited_roots: &'a [(Edit, u64)],
}

impl<Edit> Held<'_, Edit> {
    /// A vDisk that etcd lacks goes with its source, unless it is among those that have `left`.
    pub(super) fn families(&self, view: &View, left: &[u64]) -> BTreeMap<FamilyId, Vec<&VDisk>> {
        let is_new = |id| !view.vdisks.contains_key(&id) && !left.contains(&id);
        let source = |clone: &&VDisk| {
            let source = clone.source.filter(|_| is_new(clone.id))?;
            self.vdisks.iter().find(|it| it.id == source.vdisk)
        };
        let mut families = BTreeMap::<_, Vec<_>>::new();
        for vdisk in self.vdisks {
            let first = std::iter::successors(Some(vdisk), source).last().unwrap_or(vdisk);
            families.entry(view.family_of(first.id)).or_default().push(vdisk);
        }
        families
    }
}

pub(super) fn is_stored(view: &View, vdisk: &VDisk) -> bool {
    // Not all of an entry is stored, so only its JSON can say that it differs.
    let stored = view.vdisks.get(&vdisk.id).map(|record| &record.vdisk);
    stored.is_some_and(|stored| stored == vdisk || to_json(stored) == to_json(vdisk))
}

/// The members that this node holds of one family, beside etcd's records of it.
#[derive(Clone, Copy)]
pub(super) struct Family<'a> {
    pub view: &'a View,
    pub id: FamilyId,
    pub members: &'a [&'a VDisk],
}

impl Family<'_> {
    pub fn deleted(self) -> Vec<u64> {
        let stored = self.view.vdisks.iter().filter(|(_, record)| record.family == self.id);
        stored.map(|(&id, _)| id).filter(|id| self.members.iter().all(|it| it.id != *id)).collect()
    }

    pub fn has_edits(self) -> bool {
        !self.members.iter().all(|it| is_stored(self.view, it)) || !self.deleted().is_empty()
    }

    /// The clones that can become families of their own now.
    ///
    /// A clone's own clones go first, so that a family always has its first vDisk. A root of the latest
    /// format keeps out the releases that look for a source only among their own vDisks. A solo
    /// member may yet lose a snapshot, which takes its clones along.
    pub fn ready_to_leave(self) -> BTreeSet<u64> {
        if self.members.len() < 2 || self.view.node_of_older_release().is_some() {
            return BTreeSet::new();
        }
        let records = self.view.vdisks.values().filter(|record| record.family == self.id);
        if records.clone().any(|record| record.fallback.is_some()) {
            return BTreeSet::new();
        }
        let all = records.clone().map(|record| &record.vdisk).chain(self.members.iter().copied());
        let sources = BTreeSet::from_iter(all.filter_map(|it| Some(it.source?.vdisk)));
        let upgraded = records.map(|it| &it.vdisk).filter(|it| !it.root.is_of_first_format());
        let leaves = upgraded.map(|it| it.id).filter(|id| *id != self.id && !sources.contains(id));
        leaves.filter(|&id| self.members.iter().any(|it| it.id == id)).collect()
    }

    /// Whether none is being made or deleted.
    pub fn has_all_members(self) -> bool {
        self.view.members_of(self.id).len() == self.members.len()
            && self.members.iter().all(|it| self.view.vdisks.contains_key(&it.id))
    }
}
