//! What etcd's records say of each family, as far as its place is concerned.

use std::collections::BTreeMap;

use catalog::Stage;

use crate::View;
use crate::records::{FamilyId, NodeNumber};

#[derive(Debug, Clone, Copy)]
pub(super) struct Entry {
    /// Its owner, or else the node that it is on its way to.
    pub node: NodeNumber,
    /// Its vDisks that are not deleted.
    pub weight: usize,
    /// One that is not, or no longer, in the cluster counts as none.
    pub preferred: Option<NodeNumber>,
    pub is_moved_by_hand: bool,
    /// Of the member that has the fewest. One that is solo has one.
    pub replicas: usize,
}

pub(super) fn take(view: &View) -> BTreeMap<FamilyId, Entry> {
    let placed = view.families.iter().filter_map(|(&id, record)| {
        let node = record.owner.map(|owner| owner.node).or(record.successor)?;
        let (weight, preferred, is_moved_by_hand) = Default::default();
        Some((id, Entry { node, weight, preferred, is_moved_by_hand, replicas: usize::MAX }))
    });
    let mut all: BTreeMap<_, _> = placed.collect();
    for record in view.vdisks.values() {
        let (vdisk, Some(entry)) = (&record.vdisk, all.get_mut(&record.family)) else { continue };
        entry.is_moved_by_hand |= vdisk.is_moved_by_hand;
        if record.solo().is_some() {
            entry.replicas = 1;
        }
        if vdisk.stage != Stage::Deleted {
            let preferred = vdisk.preferred_node.as_ref().and_then(|name| view.node_named(name));
            entry.weight += 1;
            // A clone's counts once it has left.
            entry.preferred = entry.preferred.or(preferred.filter(|_| vdisk.id == record.family));
            entry.replicas = entry.replicas.min(vdisk.replicas);
        }
    }
    all
}
