//! Which shard has each vDisk, and what a source and its clones know of each other across shards.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, MutexGuard};

use catalog::VDisk;
use rustc_hash::FxHashMap;
use store::{SnapshotId, Usage, VolumeReport};

use super::commands::VdiskId;

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under this lock")
}

/// Where a vDisk is served, for as long as the node runs.
#[derive(Default)]
struct Home {
    shard: usize,
    /// It closes only after these have.
    open_clones: AtomicUsize,
    /// The data that each snapshot shows, for the clones to add to their own. No request takes this.
    snapshot_bytes: Mutex<BTreeMap<SnapshotId, u64>>,
}

#[derive(Default)]
pub struct HomeTable(Mutex<FxHashMap<VdiskId, Arc<Home>>>);

impl HomeTable {
    /// Gives a vDisk to the shard with the fewest, unless it has one or must join its source.
    pub fn settle(&self, record: &VDisk, shards: usize, joins_source: bool) -> Homes {
        let mut homes = locked(&self.0);
        let source = record.source.and_then(|source| homes.get(&source.vdisk).cloned());
        let own = homes.get(&record.id).cloned().unwrap_or_else(|| {
            let load = |&shard: &usize| homes.values().filter(|it| it.shard == shard).count();
            let shard = match &source {
                Some(source) if joins_source => source.shard,
                _ => (0..shards).min_by_key(load).expect("there is a shard"),
            };
            Arc::new(Home { shard, ..Home::default() })
        });
        homes.insert(record.id, own.clone());
        Homes { own, source }
    }

    pub fn shard_of(&self, vdisk: VdiskId) -> Option<usize> {
        locked(&self.0).get(&vdisk).map(|home| home.shard)
    }

    pub fn forget(&self, vdisk: VdiskId) {
        locked(&self.0).remove(&vdisk);
    }
}

/// The data that a vDisk and its snapshots show, with what they inherit.
pub struct UsedBytes {
    pub head: u64,
    pub snapshots: BTreeMap<SnapshotId, u64>,
}

/// A vDisk's own, and its source's if it is a clone.
pub struct Homes {
    own: Arc<Home>,
    source: Option<Arc<Home>>,
}

impl Homes {
    pub fn shard(&self) -> usize {
        self.own.shard
    }

    pub fn source_shard(&self) -> Option<usize> {
        Some(self.source.as_ref()?.shard)
    }

    pub fn has_open_clones(&self) -> bool {
        self.own.open_clones.load(Acquire) > 0
    }

    pub fn hold_source(&self) {
        self.source.iter().for_each(|source| _ = source.open_clones.fetch_add(1, Relaxed));
    }

    /// Follow by waking the source's shard.
    pub fn release_source(&self) {
        self.source.iter().for_each(|source| _ = source.open_clones.fetch_sub(1, Release));
    }

    /// Adds what the vDisk inherits to what the store reports, and lets its clones know.
    pub fn used_bytes(&self, record: &VDisk, report: &VolumeReport) -> UsedBytes {
        let source = self.source.as_ref().zip(record.source);
        let inherited =
            source.and_then(|(home, it)| locked(&home.snapshot_bytes).get(&it.snapshot).copied());
        let total = |usage: Usage| inherited.unwrap_or(0).saturating_add_signed(usage.mapped_bytes);
        let snapshots = report.snapshots.iter().map(|&(id, it)| (id, total(it))).collect();
        locked(&self.own.snapshot_bytes).clone_from(&snapshots);
        UsedBytes { head: total(report.head), snapshots }
    }
}
