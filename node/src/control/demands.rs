//! What the clones in etcd's records ask of their ancestors, whichever nodes own them.
//!
//! A clone is made only by its source's owner, and a new owner has seen every earlier one's records. So
//! an owner may be late to learn that a clone has gone, and is never unaware of one.

use std::collections::{BTreeMap, BTreeSet};

use catalog::{Source, Stage, VDisk};
use cluster::View;
use cluster::kv::Revision;

use crate::sabotage::Bug;
use crate::shard::VdiskId;

/// Of all that read from one vDisk, however indirectly, and are not deleted.
#[derive(Debug, Default, PartialEq)]
pub struct Demand {
    pub replicas: usize,
    pub tiers: BTreeSet<Option<String>>,
    /// Of one of them.
    pub name: String,
}

#[derive(Default)]
pub struct Demands {
    revision: Option<Revision>,
    each: BTreeMap<VdiskId, Demand>,
}

impl Demands {
    pub fn on(&self, vdisk: VdiskId) -> Option<&Demand> {
        self.each.get(&vdisk)
    }

    /// If the view has moved, returns the snapshots that clones stand on, and the vDisks of which
    /// they now ask something else.
    pub fn follow(&mut self, view: &View) -> Option<(BTreeSet<Source>, Vec<VdiskId>)> {
        if self.revision.replace(view.revision) == Some(view.revision) {
            return None;
        }
        let counts = |it: &&VDisk| it.source.is_some() && !Bug::ForgetClonesElsewhere.is_planted();
        let clones = view.vdisks.values().map(|record| &record.vdisk).filter(counts);
        let old = std::mem::take(&mut self.each);
        for clone in clones.clone().filter(|it| it.stage != Stage::Deleted) {
            for ancestor in view.ancestors_of(clone) {
                let first = || Demand { name: clone.name.clone(), ..Demand::default() };
                let demand = self.each.entry(ancestor.id).or_insert_with(first);
                // Its ancestors have been told all that it has.
                if demand.replicas >= clone.replicas && demand.tiers.contains(&clone.tier) {
                    break;
                }
                demand.replicas = demand.replicas.max(clone.replicas);
                demand.tiers.insert(clone.tier.clone());
            }
        }
        let ids = BTreeSet::from_iter(old.keys().chain(self.each.keys()));
        let changed = ids.into_iter().filter(|id| old.get(id) != self.each.get(id));
        Some((clones.filter_map(|clone| clone.source).collect(), changed.copied().collect()))
    }
}
