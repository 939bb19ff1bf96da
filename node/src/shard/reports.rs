//! What a shard has counted since the node started.

use api::HostView;
use derive_more::{Add, AddAssign};
use placement_core::{DiskId, DiskReport};
use serde::Serialize;
use store::{SnapshotId, VolumeReport};

/// Counting a vDisk's groups holds up its shard, for milliseconds if it is large.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Freshness {
    Exact,
    /// Those counts may be older, in proportion to their cost.
    Recent,
}

/// One shard's view. Every shard reports every disk that has a device or is another node's, and its own open vDisks.
pub struct Report {
    pub disks: Vec<DiskActivity>,
    pub vdisks: Vec<VdiskActivity>,
    /// The hosts that are connected to the shard, each with the name of what it has attached.
    pub paths: Vec<(String, HostView)>,
}

pub struct DiskActivity {
    pub disk: DiskId,
    pub placer: Option<DiskReport>,
    /// From all shards and nodes.
    pub in_flight: u32,
    /// All completed reads and writes: the sum of the three classes below.
    pub total: Counters,
    /// For hosts, hedges included.
    pub foreground: Counters,
    pub probe: Counters,
    pub background: Counters,
    pub errors: u64,
}

pub struct VdiskActivity {
    pub vdisk: u64,
    pub store: VolumeReport,
    pub counters: Counters,
    pub errors: u64,
    /// Writes, trims and rollbacks.
    pub changes: u64,
    /// With the snapshot that each has attached, if it is not the vDisk itself.
    pub hosts: Vec<(Option<SnapshotId>, HostView)>,
}

#[derive(Debug, Clone, Copy, Default, Add, AddAssign, Serialize)]
pub struct Flow {
    pub requests: u64,
    pub bytes: u64,
    /// The sum of their latencies.
    pub time_ns: u128,
}

#[derive(Debug, Clone, Copy, Default, Add, AddAssign, Serialize)]
pub struct Counters {
    pub read: Flow,
    pub write: Flow,
}

impl Counters {
    #[inline]
    pub(super) fn count(&mut self, is_write: bool, bytes: u64, elapsed_ns: u64) {
        let flow = if is_write { &mut self.write } else { &mut self.read };
        *flow += Flow { requests: 1, bytes, time_ns: elapsed_ns.into() };
    }
}
