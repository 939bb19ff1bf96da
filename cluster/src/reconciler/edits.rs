//! Brings etcd's records up to what this node holds.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use store::catalog::{Stage, VDisk};
use store::time::SECOND;

use super::{Held, Reconciler};
use crate::kv::Transaction;
use crate::records::{FamilyId, FamilyRecord, Key, NodeRecord, VdiskRecord, to_json};

impl<Edit: Copy + PartialEq> Reconciler<Edit> {
    fn is_stored(&self, vdisk: &VDisk) -> bool {
        // Not all of an entry is stored, so only its JSON can say that it differs.
        let stored = self.view.vdisks.get(&vdisk.id).map(|record| &record.vdisk);
        stored.is_some_and(|stored| stored == vdisk || to_json(stored) == to_json(vdisk))
    }

    fn deleted_from(&self, family: FamilyId, members: &[&VDisk]) -> Vec<u64> {
        let stored = self.view.vdisks.iter().filter(|(_, record)| record.family == family);
        stored.map(|(&id, _)| id).filter(|id| members.iter().all(|it| it.id != *id)).collect()
    }

    pub(super) fn has_edits(&self, family: FamilyId, members: &[&VDisk]) -> bool {
        !members.iter().all(|vdisk| self.is_stored(vdisk))
            || !self.deleted_from(family, members).is_empty()
    }

    pub(super) fn vdisk_with_taken_name(&self, held: &Held<Edit>) -> Option<u64> {
        // A name that this node has freed is free, since the same transaction says so.
        let is_freed = |other: &VdiskRecord| {
            self.is_recording(other.family)
                && held
                    .vdisks
                    .iter()
                    .all(|it| it.id != other.vdisk.id || it.stage == Stage::Deleted)
        };
        let is_taken = |vdisk: &&VDisk| {
            !self.view.vdisks.contains_key(&vdisk.id)
                && vdisk.stage != Stage::Deleted
                && self.view.vdisk_named(&vdisk.name).is_some_and(|other| !is_freed(other))
        };
        held.vdisks.iter().find(is_taken).map(|vdisk| vdisk.id)
    }

    /// Also returns whether that is all of them.
    pub(super) fn draft_edits(
        &self,
        held: &Held<Edit>,
        now_ns: u64,
    ) -> (Option<Transaction>, bool) {
        let (mut draft, mut families) = (self.view.draft(), held.families());
        if let Some(own) = self.view.nodes.get(&self.own.node).filter(|own| own.disks != held.disks)
        {
            draft.put(
                Key::Node(self.own.node),
                &NodeRecord { disks: held.disks.to_vec(), ..own.clone() },
            );
        }
        for &family in self.holdings.keys().filter(|&&family| self.is_recording(family)) {
            families.entry(family).or_default();
        }
        let mut stored = BTreeMap::<FamilyId, usize>::new();
        self.view.vdisks.values().for_each(|record| *stored.entry(record.family).or_default() += 1);
        let mut families: Vec<_> = families.into_iter().collect();
        // Names are freed before they are taken again.
        families.sort_by_key(|(family, _)| !stored.contains_key(family));
        for (family, members) in families {
            let changed: Vec<_> = members.iter().filter(|vdisk| !self.is_stored(vdisk)).collect();
            if changed.is_empty() && stored.get(&family) == Some(&members.len()) {
                continue;
            }
            // Clones go before their sources, and both before a snapshot is dropped from an entry, so
            // that the records are whole even if this takes several transactions.
            let mut deleted = self.deleted_from(family, &members);
            deleted.sort_by_key(|id| Reverse(self.view.depth_of(&self.view.vdisks[id].vdisk)));
            for id in deleted {
                if draft.is_full() {
                    return (draft.finish(), false);
                }
                draft.guard(Key::Family(family)).delete(Key::Vdisk(id));
            }
            if members.is_empty() {
                draft.delete(Key::Family(family));
            }
            for &&vdisk in &changed {
                if draft.is_full() {
                    return (draft.finish(), false);
                }
                if !self.view.families.contains_key(&family) {
                    let (owner, primary) = (Some(self.own), Some(self.own.node));
                    draft.put(
                        Key::Family(family),
                        &FamilyRecord {
                            epoch: self.first_epoch(family),
                            owner,
                            primary,
                            successor: None,
                        },
                    );
                }
                if !self.view.vdisks.contains_key(&vdisk.id) {
                    draft.put(Key::Names, &());
                }
                let record = match self.view.vdisks.get(&vdisk.id) {
                    Some(old) => {
                        old.followed_by(vdisk.clone(), self.epoch_seconds + now_ns / SECOND)
                    }
                    None => VdiskRecord::new(family, vdisk.clone()),
                };
                draft.guard(Key::Family(family)).put(Key::Vdisk(vdisk.id), &record);
            }
        }
        (draft.finish(), true)
    }
}
