//! A shard's copy of where its clones' ancestors are, so that a read takes no lock.

use catalog::Source;
use rustc_hash::FxHashMap;

use crate::shard::commands::VdiskId;
use crate::shard::home_table::{HomeTable, Place};

#[derive(derive_new::new)]
pub struct Lineages {
    homes: HomeTable,
    /// Of the table, when this was last emptied.
    #[new(default)]
    version: u64,
    #[new(default)]
    ancestors: FxHashMap<VdiskId, Vec<(Source, Place)>>,
    #[new(default)]
    places: FxHashMap<VdiskId, Place>,
}

impl Lineages {
    #[inline]
    fn catch_up(&mut self) {
        let version = self.homes.version();
        if std::mem::replace(&mut self.version, version) != version {
            self.ancestors.clear();
            self.places.clear();
        }
    }

    /// The source is at depth 1. `None` if the clone has no such ancestor any more.
    #[inline]
    pub fn ancestor(&mut self, clone: VdiskId, depth: usize) -> Option<(Source, Place)> {
        self.catch_up();
        let all = self.ancestors.entry(clone).or_insert_with(|| self.homes.lock().ancestors(clone));
        all.get(depth - 1).copied()
    }

    pub fn place_of(&mut self, vdisk: VdiskId) -> Place {
        self.catch_up();
        *self.places.entry(vdisk).or_insert_with(|| self.homes.lock().place_of(vdisk))
    }
}
