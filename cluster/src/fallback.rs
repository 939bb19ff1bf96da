//! Takes vDisks back to their last safe state, when the only node with their newest data is lost.

use std::collections::BTreeSet;

use catalog::{Stage, VDisk};
use serde::{Deserialize, Serialize};

use crate::View;
use crate::draft::Draft;
use crate::kv::Transaction;
use crate::records::{FamilyId, Key, NodeNumber, ProgressRecord, VdiskRecord};

/// What a vDisk loses with a node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loss {
    pub vdisk: String,
    /// It lacks all writes since then. `None` if nothing is left of it.
    pub back_to_unix_seconds: Option<u64>,
    pub snapshots: Vec<String>,
}

/// The next step in giving up a stopped node, which cannot start again after the first. Take all before it is removed, since
/// its absent disks are what keeps those vDisks from opening with less.
pub fn fall_back(view: &View, node: NodeNumber) -> Option<(Transaction, Vec<Loss>)> {
    let family = view.solo_on(node).next()?.family;
    let (left, mut losses) = (family_without(view, family, node), Vec::new());
    let mut draft = Draft::new(view);
    // Clones go before their sources, so that the records are whole after each step.
    for old in view.members_of(family).into_iter().rev().map(|it| &view.vdisks[&it.id]) {
        let new = left.iter().find(|new| new.vdisk.id == old.vdisk.id);
        match new {
            _ if new == Some(old) || draft.is_full() => continue,
            Some(new) => draft.put(Key::Vdisk(old.vdisk.id), new),
            None => draft.delete(Key::Vdisk(old.vdisk.id)),
        };
        losses.extend(loss(old, new, node));
    }
    match left.is_empty() && !draft.is_full() {
        true => draft.delete(Key::Family(family)),
        false => draft.put(Key::Family(family), &view.families[&family].passed_to(None)),
    };
    let given_up = ProgressRecord { run: 0, is_given_up: true, ..view.progress_of(node) };
    draft.guard(Key::Alive(node)).put(Key::Progress(node), &given_up);
    Some((draft.finish()?, losses))
}

/// The name of a protected vDisk that would go back, or be lost, with the node.
pub fn protected_loss(view: &View, node: NodeNumber) -> Option<String> {
    let families: BTreeSet<_> = view.solo_on(node).map(|record| record.family).collect();
    families.into_iter().find_map(|family| {
        let left = family_without(view, family, node);
        let mut protected = view.members_of(family).into_iter().filter(|it| it.is_protected);
        let new = |id| left.iter().find(|new| new.vdisk.id == id);
        Some(protected.find_map(|old| loss(&view.vdisks[&old.id], new(old.id), node))?.vdisk)
    })
}

/// Sources before their clones. No clone leaves a family while a member is solo, so those outside it
/// stand on snapshots that stay.
fn family_without(view: &View, family: FamilyId, node: NodeNumber) -> Vec<VdiskRecord> {
    let mut left = Vec::<VdiskRecord>::new();
    for vdisk in view.members_of(family) {
        let has_source = vdisk.source.filter(|_| vdisk.id != family).is_none_or(|source| {
            let mut sources = left.iter().filter(|it| it.vdisk.id == source.vdisk);
            sources.any(|it| it.vdisk.snapshot(source.snapshot).is_some())
        });
        left.extend(has_source.then(|| view.vdisks[&vdisk.id].without(node)));
    }
    let others = || view.vdisks.values().filter(|record| record.family != family);
    let stays = |source| others().any(|record| record.vdisk.source == Some(source));
    VDisk::drop_what_no_clone_needs(&mut left, |record| &mut record.vdisk, stays);
    left
}

fn loss(old: &VdiskRecord, new: Option<&VdiskRecord>, node: NodeNumber) -> Option<Loss> {
    let new = new.map(|new| &new.vdisk).filter(|new| new.stage == Stage::Complete);
    let back_to_unix_seconds = match new {
        _ if old.vdisk.stage == Stage::Deleted => return None,
        Some(_) => Some(old.fallback_for(node)?.unix_seconds),
        None => None,
    };
    let snapshots = old.vdisk.named_snapshots();
    let lost = snapshots.filter(|(_, it)| new.is_none_or(|new| new.snapshot(it.id).is_none()));
    let snapshots = lost.map(|(name, _)| name.to_owned()).collect();
    Some(Loss { vdisk: old.vdisk.name.clone(), back_to_unix_seconds, snapshots })
}
