//! Brings etcd's records up to what this node holds.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use catalog::{Stage, VDisk};
use store::time::SECOND;

use super::held::{Action, Family, Held, is_stored};
use super::holdings::Holdings;
use super::interim::InterimRoots;
use crate::View;
use crate::draft::Draft;
use crate::kv::Transaction;
use crate::records::{FamilyId, FamilyRecord, Key, NodeRecord, Owner, RootRank, VdiskRecord};
use crate::sabotage::Bug;

#[derive(derive_new::new)]
pub(super) struct Edits {
    own: Owner,
    /// The time of day at which the caller's clock began. It only dates fallbacks.
    epoch_seconds: u64,
    /// The families that the last transaction makes.
    #[new(default)]
    founded: Vec<FamilyId>,
    /// Those that a transaction with no answer may have made.
    #[new(default)]
    in_doubt: BTreeSet<FamilyId>,
}

fn has_new_name(view: &View, vdisk: &VDisk) -> bool {
    view.vdisks.get(&vdisk.id).is_none_or(|stored| stored.vdisk.name != vdisk.name)
}

impl Edits {
    pub fn note_sent<Edit>(&mut self, view: &View, held: &Held<Edit>, transaction: &Transaction) {
        let mut new: Vec<_> = held.families(view, &[]).into_keys().collect();
        new.retain(|id| !view.families.contains_key(id));
        self.in_doubt.retain(|id| new.contains(id));
        let is_put = |key| transaction.puts.iter().any(|it| Key::parse(&it.0) == Some(key));
        self.founded = new.into_iter().filter(|&id| is_put(Key::Family(id))).collect();
    }

    pub fn note_unanswered(&mut self) {
        self.in_doubt.extend(&self.founded);
    }

    /// A new family can be taken over and deleted before the node that made it has seen it in etcd.
    /// Call once the view has caught up with a transaction that is known to have landed.
    pub fn disown_short_lived<Edit>(&self, view: &View, held: &Held<Edit>) -> Vec<Action<Edit>> {
        let is_gone = |id: &FamilyId| self.founded.contains(id) && !view.families.contains_key(id);
        let gone = held.families(view, &[]).into_iter().filter(|(id, _)| is_gone(id));
        let ids = gone.map(|(_, members)| members.iter().map(|vdisk| vdisk.id).collect());
        ids.map(|vdisks| Action::Disown { vdisks, has_lost_edits: true }).collect()
    }

    /// Undoes the making or renaming of a vDisk whose name etcd has given to another.
    pub fn give_up_taken_name<Edit>(
        view: &View,
        held: &Held<Edit>,
        holdings: &Holdings,
    ) -> Option<Action<Edit>> {
        // A name that this node has freed is free, since the same transaction says so.
        let is_freed = |other: &VdiskRecord| {
            let is_kept = |it: &VDisk| it.id == other.vdisk.id && it.stage != Stage::Deleted;
            holdings.is_recording(other.family) && !held.vdisks.iter().any(is_kept)
        };
        let is_taken = |vdisk: &&VDisk| {
            has_new_name(view, vdisk)
                && vdisk.stage != Stage::Deleted
                && view.vdisk_named(&vdisk.name).is_some_and(|other| !is_freed(other))
        };
        let id = held.vdisks.iter().find(is_taken)?.id;
        let restore = |old: &VdiskRecord| Action::RestoreName(id, old.vdisk.name.clone());
        Some(view.vdisks.get(&id).map_or(Action::Reject(id), restore))
    }

    /// Also returns whether that is all of them.
    pub fn draft<Edit: Copy + Into<u64>>(
        &self,
        view: &View,
        held: &Held<Edit>,
        holdings: &Holdings,
        interim: &InterimRoots<Edit>,
        now_ns: u64,
    ) -> (Option<Transaction>, bool) {
        let (mut draft, mut families) = (Draft::new(view), held.families(view, &[]));
        if let Some(own) = view.nodes.get(&self.own.node).filter(|own| own.disks != held.disks) {
            let record = NodeRecord { disks: held.disks.to_vec(), ..own.clone() };
            draft.put(Key::Node(self.own.node), &record);
        }
        for family in holdings.recorded() {
            families.entry(family).or_default();
        }
        let mut stored = BTreeMap::<FamilyId, usize>::new();
        view.vdisks.values().for_each(|record| *stored.entry(record.family).or_default() += 1);
        let mut families: Vec<_> = families.into_iter().collect();
        // Names are freed before they are taken again.
        families.sort_by_key(|(family, _)| !stored.contains_key(family));
        for (family, members) in families {
            let whole = Family { view, id: family, members: &members };
            let leaving =
                holdings.epoch_of(family).map(|_| whole.ready_to_leave()).unwrap_or_default();
            let is_changed = |it: &&&VDisk| leaving.contains(&it.id) || !is_stored(view, it);
            let changed: Vec<_> = members.iter().filter(is_changed).collect();
            if changed.is_empty() && stored.get(&family) == Some(&members.len()) {
                continue;
            }
            // Clones go before their sources, and both before a snapshot is dropped from an entry, so
            // that the records are whole even if this takes several transactions.
            let mut deleted = whole.deleted();
            deleted.sort_by_key(|id| Reverse(view.depth_of(&view.vdisks[id].vdisk)));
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
                let epoch = view.families.get(&family).map(|it| it.epoch).unwrap_or_else(|| {
                    // A family that may have lived before must outrank its owners of then. No epoch
                    // outruns the revisions, since each takes a transaction.
                    let epoch = if self.in_doubt.contains(&family) { view.revision } else { 1 };
                    draft.put(Key::Family(family), &FamilyRecord::served_by(self.own, epoch));
                    epoch
                });
                let is_unguarded =
                    Bug::RenameWithoutGuard.is_planted() && view.vdisks.contains_key(&vdisk.id);
                if has_new_name(view, vdisk) && !is_unguarded {
                    draft.put(Key::Names, &());
                }
                let mut record = match interim.latest(view, vdisk.id) {
                    Some(old) => {
                        old.followed_by(vdisk.clone(), self.epoch_seconds + now_ns / SECOND)
                    }
                    None => {
                        // Its source may be leaving the family, in a transaction that is late.
                        vdisk.source.inspect(|source| _ = draft.guard(Key::Vdisk(source.vdisk)));
                        VdiskRecord::new(family, vdisk.clone())
                    }
                };
                record.rank = RootRank { epoch, edit: held.last_edit.into() };
                if leaving.contains(&vdisk.id) {
                    // It stays open under the same epoch. Any new clone of it has written the names.
                    draft.guard(Key::Names).put(Key::Family(vdisk.id), &view.families[&family]);
                    record.family = vdisk.id;
                }
                draft.guard(Key::Family(family)).put(Key::Vdisk(vdisk.id), &record);
            }
        }
        (draft.finish(), true)
    }
}
