//! What the daemon tells of itself.

use std::fmt;
use std::net::SocketAddr;

use derive_more::{Add, Sum};
use placement_core::DiskState;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{ClusterView, HostView, VdiskView};
use crate::printable;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub health: Health,
    /// What is wrong or soon will be, and what to do, in words. Causes come before their effects.
    pub problems: Vec<String>,
    #[serde(default)]
    pub can_lose: CanLose,
    pub version: String,
    pub pool_uuid: Uuid,
    pub uptime_seconds: u64,
    /// Another value means that the counters have begun anew.
    pub started_unix_seconds: f64,
    pub policy: String,
    pub shards: usize,
    pub default_replicas: usize,
    pub nvme_tcp: Vec<SocketAddr>,
    pub iscsi: Vec<SocketAddr>,
    pub http: Option<SocketAddr>,
    pub probes: ProbeStatus,
    /// Of this daemon's log, because standard error took no more.
    #[serde(default)]
    pub lost_log_lines: u64,
    pub capacity: Capacity,
    #[serde(default)]
    pub limits: PoolLimits,
    /// Fastest first.
    pub tiers: Vec<TierView>,
    pub rebuild: Option<Progress>,
    pub rebalance: Option<Progress>,
    pub scrub: ScrubStatus,
    pub written: Written,
    pub write_amplification: Option<f64>,
    pub disks: Vec<DiskView>,
    pub vdisks: Vec<VdiskView>,
    pub cluster: Option<ClusterView>,
    /// Only between nodes: the deleted vDisks that clones still read from, and those clones.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub kept_sources: Vec<(VdiskView, Vec<String>)>,
}

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Healthy,
    Degraded,
    Full,
    Damaged,
    ReadOnly,
}

/// How many may fail now, whichever they are, with no data lost and writes going on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CanLose {
    pub disks: usize,
    pub nodes: usize,
}

/// Since the vDisks were opened, counting one replica.
#[derive(Debug, Clone, Copy, Default, Add, Sum, Serialize, Deserialize)]
pub struct Written {
    pub host_bytes: u64,
    pub log_bytes: u64,
    /// The part of that which went to shared journals.
    #[serde(default)]
    pub journal_bytes: u64,
    pub cleaner_bytes: u64,
    pub map_bytes: u64,
    pub repair_bytes: u64,
}

#[derive(Debug, Clone, Copy, Default, Add, Serialize, Deserialize)]
pub struct ScrubReport {
    pub checked_bytes: u64,
    pub mended_blocks: u64,
    pub unreadable_blocks: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ProbeStatus {
    pub enabled: bool,
    /// Why they are off.
    pub reason: Option<String>,
}

/// The working disks' bytes count every replica; the vDisks' count one.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Capacity {
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub vdisk_size_bytes: u64,
    pub vdisk_used_bytes: u64,
    /// The part of that which deleted vDisks hold for their clones.
    pub kept_for_clones_bytes: u64,
    /// What hosts can still write, at the default replica count.
    pub writable_bytes: u64,
    /// The same if the working disks held nothing.
    pub writable_when_empty_bytes: u64,
    /// While the rebuild is paused, the size of a disk that would let it finish.
    pub rebuild_needs_bytes: Option<u64>,
}

/// The limits on vDisks, snapshots and hosts.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PoolLimits {
    /// Of this node's.
    pub catalog_bytes: LimitView,
    /// In a cluster, of a vDisk in etcd.
    pub record_bytes: Option<LimitView>,
    /// With the deleted ones that clones still need.
    pub snapshots: LimitView,
    /// The persistent ones.
    pub registrants: LimitView,
    /// Of the hosts that are attached through this node.
    pub connections: LimitView,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct LimitView {
    pub used: u64,
    pub max: u64,
    /// For a limit on each vDisk, the one that is nearest to it.
    pub vdisk: Option<String>,
}

/// Of its working disks.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct TierView {
    pub name: String,
    pub disks: usize,
    pub total_bytes: u64,
    pub used_bytes: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Add, Serialize, Deserialize)]
pub struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ScrubStatus {
    pub running: Option<Progress>,
    /// How many have ended since the daemon started.
    pub completed: u64,
    /// The last of those.
    pub last: Option<ScrubReport>,
    pub next_due_unix_seconds: Option<u64>,
}

/// Since the daemon started.
#[derive(Debug, Clone, Copy, Default, Add, Sum, Serialize, Deserialize)]
pub struct IoCounts {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub write_bytes: u64,
    pub errors: u64,
    /// The sums of their latencies.
    pub read_time_us: u64,
    pub write_time_us: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DiskView {
    pub id: u32,
    pub uuid: Uuid,
    pub path: String,
    /// In a cluster, the node that has it.
    pub node: Option<String>,
    pub tier: String,
    pub state: MemberState,
    /// It works, but its replicas do not count until they have been resynchronised.
    #[serde(default)]
    pub behind: bool,
    /// How placement treats a working disk.
    pub placement: Option<Standing>,
    /// Why it is shunned, failed or missing, in words.
    pub reason: Option<String>,
    /// Whether it has long answered nothing, and is still in service.
    #[serde(default)]
    pub hung: bool,
    /// Whether it leaves the pool once it is empty.
    pub removing: bool,
    /// Of filling it, emptying it or erasing it.
    pub progress: Option<Progress>,
    pub size_bytes: u64,
    /// The slots that can hold data.
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub used_percent: f64,
    pub backing_full: bool,
    pub read_estimate_us: Option<f64>,
    pub write_estimate_us: Option<f64>,
    /// Of the hosts' requests in the last second.
    pub read_share_percent: f64,
    pub write_share_percent: f64,
    pub in_flight: u32,
    /// Other processes' requests on the devices under it.
    pub foreign_in_flight: Option<u32>,
    pub io: IoCounts,
    pub requests: RequestsByPurpose,
    pub bad_blocks: u64,
    pub mended_blocks: u64,
    pub kernel: Option<KernelView>,
    /// Why there is no kernel view.
    pub kernel_reason: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MemberState {
    Active,
    Filling,
    Draining,
    /// It holds nothing, and gets nothing.
    Drained,
    Failed,
    Missing,
    /// Its node has just stopped answering.
    Unreachable,
    /// Its node is down, and the time to rebuild has not yet come.
    Away,
    /// Only in the answer of the command that saw it leave.
    Removed,
}

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Healthy,
    Returning,
    Slow,
    Shunned,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RequestsByPurpose {
    pub foreground: u64,
    pub probe: u64,
    pub background: u64,
}

/// Every process's requests on the devices under a disk.
#[derive(Debug, Serialize, Deserialize)]
pub struct KernelView {
    pub devices: Vec<String>,
    pub in_flight: u64,
    pub reads: u64,
    pub writes: u64,
    /// The sum of their latencies. It wraps around.
    pub time_ns: u64,
    pub read_latency_us: Option<f64>,
    pub write_latency_us: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Histograms {
    pub read: HistogramView,
    pub write: HistogramView,
    pub since_unix_seconds: u64,
    pub duration_seconds: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HistogramView {
    pub count: u64,
    pub mean_us: f64,
    pub p50_us: u64,
    pub p99_us: u64,
    pub p999_us: u64,
    pub max_us: u64,
    pub significant_figures: u8,
    /// In order, without the empty ones.
    pub buckets: Vec<Bucket>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Bucket {
    pub up_to_us: u64,
    pub count: u64,
}

impl From<DiskState> for Standing {
    fn from(state: DiskState) -> Self {
        match state {
            DiskState::Healthy => Self::Healthy,
            DiskState::Returning => Self::Returning,
            DiskState::Shunned => Self::Shunned,
            _ => Self::Slow,
        }
    }
}

impl CanLose {
    /// What both can lose.
    pub fn min(self, other: Self) -> Self {
        Self { disks: self.disks.min(other.disks), nodes: self.nodes.min(other.nodes) }
    }
}

impl Status {
    /// Each attached host, after the name of its vDisk or snapshot.
    pub fn hosts(&self) -> impl Iterator<Item = (String, &HostView)> {
        self.vdisks.iter().flat_map(|vdisk| {
            let snapshots = vdisk.snapshots.iter().map(|it| (it.to_string(), &it.hosts));
            let images = [(vdisk.name.clone(), &vdisk.hosts)].into_iter().chain(snapshots);
            images.flat_map(|(name, hosts)| hosts.iter().map(move |host| (name.clone(), host)))
        })
    }
}

impl DiskView {
    /// Its standing while it is simply active, and otherwise its state.
    pub fn condition(&self) -> String {
        match (self.state, self.placement) {
            (MemberState::Active, _) if self.behind => "behind".into(),
            (MemberState::Active, Some(standing)) => word(standing),
            (state, _) => word(state),
        }
    }

    /// `PATH`, or in a cluster `NODE:PATH`.
    pub fn place(&self) -> String {
        self.node.iter().map(|node| format!("{node}:")).collect::<String>() + &self.path
    }
}

impl MemberState {
    pub fn is_working(self) -> bool {
        matches!(self, Self::Active | Self::Filling | Self::Draining | Self::Drained)
    }

    /// Whether its room counts as the pool's.
    pub fn is_capacity(self) -> bool {
        self.is_working() && self != Self::Drained
    }
}

impl fmt::Display for DiskView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = printable(&self.path);
        match &self.node {
            Some(node) => write!(f, "disk {} ({path} on {node})", self.id),
            None => write!(f, "disk {} ({path})", self.id),
        }
    }
}

/// The word that the JSON has for a state.
pub fn word(state: impl Serialize) -> String {
    let value = serde_json::to_value(state).expect("a state has a JSON form");
    value.as_str().expect("a state is a string").into()
}
