//! What a source and its clones know of each other across shards.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, MutexGuard};

use store::{SnapshotId, Usage, VolumeReport};

pub(super) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under this lock")
}

/// Where a vDisk is served. One that changes shards gets a new home.
#[derive(derive_new::new, getset::CopyGetters)]
pub(super) struct Home {
    #[getset(get_copy = "pub")]
    shard: usize,
    /// It closes only after these have.
    #[new(default)]
    open_clones: AtomicUsize,
}

/// The data that a vDisk and its snapshots show, with what they inherit.
pub struct UsedBytes {
    pub head: u64,
    pub snapshots: BTreeMap<SnapshotId, u64>,
}

impl From<&VolumeReport> for UsedBytes {
    fn from(report: &VolumeReport) -> Self {
        let inherited = report.inherited_bytes.unwrap_or(0);
        let total = |usage: Usage| inherited.saturating_add_signed(usage.mapped_bytes);
        let snapshots = report.snapshots.iter().map(|&(id, it)| (id, total(it))).collect();
        Self { head: total(report.head), snapshots }
    }
}

/// A vDisk's own, and on one machine its source's. In a cluster the reconciler closes clones first.
#[derive(derive_new::new)]
#[new(visibility = "pub(super)")]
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
}
