//! What a daemon can be asked.

use std::path::Path;

use placement_core::DiskId;
use serde::{Deserialize, Serialize};

use crate::{ImageName, NewVdisk, SetPart, SetStep, Settings};

pub const MIN_VDISK_BYTES: u64 = 1 << 20;

/// Each names its answer. It has no `Debug`, since it may hold a secret.
#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    /// A `Status`.
    Status,
    /// A status for those who ask again and again: what takes long to count may be some seconds old.
    Glance,
    /// The new `VdiskView`.
    VdiskCreate { new: NewVdisk, size_bytes: u64 },
    /// Every `VdiskView`.
    VdiskList,
    /// The `VdiskView`, whose groups may have yet to move.
    VdiskSet { name: String, settings: Settings },
    /// The new `SnapshotView`.
    VdiskSnapshot { name: String, snapshot: String },
    /// The new `SnapshotView` of each, in order. They are of one moment.
    VdiskSnapshotSet { names: Vec<String>, snapshot: String },
    /// Between nodes: the part's `SnapshotView`s, of which there are none until they are listed. The
    /// later steps follow on the same connection.
    SnapshotSetStep { part: SetPart, step: SetStep },
    /// The clone's `VdiskView`.
    VdiskClone { source: ImageName, new: NewVdisk },
    /// The `VdiskView`.
    VdiskRollback { snapshot: ImageName },
    /// `()` before the pieces are sent, and the `VdiskView` after.
    VdiskImport { new: NewVdisk, size_bytes: u64 },
    /// The image's size before the pieces come, and an `Exported` after.
    VdiskExport {
        image: ImageName,
        #[serde(default)]
        salvage: bool,
    },
    /// The `VdiskView`.
    VdiskResize { name: String, size_bytes: u64 },
    /// The `VdiskView`.
    VdiskAccess { name: String, change: AccessChange },
    /// The last `VdiskView` or `SnapshotView` of what was deleted.
    VdiskDelete { image: ImageName },
    /// The `VdiskView`.
    VdiskRename { name: String, new_name: String },
    /// The `VdiskView`, once it has no source.
    VdiskFlatten { name: String },
    /// The `VdiskView`.
    VdiskMove { name: String, node: String },
    /// Every `DiskView`.
    DiskList,
    /// The `DiskView`, which may still be filling.
    DiskAdd { spec: DiskSpec, node: Option<String> },
    /// The `DiskView`, once the drain has begun.
    DiskDrain { disk: DiskName },
    /// The `DiskView`.
    DiskCancelDrain { disk: DiskName },
    /// The `DiskView`.
    DiskFail { disk: DiskName },
    /// The `DiskView`, once the removal has begun.
    DiskRemove { disk: DiskName },
    /// Whether a disk that has just left the pool, from this node if it names one, was erased.
    DiskWasErased { id: DiskId, node: Option<String> },
    /// The `NodeView`, once the drain has begun.
    NodeDrain { name: String, keep_data: bool },
    /// The `NodeView`.
    NodeCancelDrain { name: String },
    /// The hosts that are connected to each node that answers, by its number.
    Paths,
    /// The `Portals` of each node that answers.
    Portals,
    /// A `RemovalView`.
    NodeRemove {
        name: String,
        accept_data_loss: bool,
        #[serde(default)]
        even_protected: bool,
    },
    /// A `RebalanceView`, once the moves have ended.
    NodeRebalance,
    /// Between nodes: begins the node's next moves, by this revision of etcd or a later one. The
    /// answer is a `RebalanceStep`.
    RebalanceStep { revision: u64 },
    /// Between nodes: answered once the node has acted on this revision of etcd.
    CatchUp { revision: u64 },
    /// Between nodes: whether disks work there, and what would be lost with `disk`.
    Testify { disk: Option<DiskId>, doubtful: Vec<DiskId> },
    /// How many scrubs had ended before this one.
    Scrub,
    /// `Histograms`.
    Hist { disk: Option<DiskName>, vdisk: Option<String>, source: LatencySource },
}

/// A member's id, UUID or path.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DiskName {
    pub typed: String,
    /// What was typed, as a path from the client's working folder.
    pub absolute: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LatencySource {
    /// The block layer, through the eBPF probes: every process's requests.
    Kernel,
    /// The daemon's own timings.
    Target,
}

/// Each of `hosts` is a name, or several with commas between them.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AccessChange {
    AllowAll,
    DenyAll,
    Allow { hosts: Vec<String>, host_secret: SecretChange, target_secret: SecretChange },
    Deny { hosts: Vec<String> },
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SecretChange {
    Keep,
    Drop,
    Set(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Medium {
    /// A block device or a file.
    Path,
    Memory,
    /// An NVMe namespace that SPDK drives.
    Spdk,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskSpec {
    pub medium: Medium,
    /// An absolute path, `mem:SIZE`, or `spdk:TRANSPORT-ID` in its one spelling.
    pub name: String,
    pub size_bytes: Option<u64>,
    pub tier: Option<String>,
    pub flush: bool,
}

impl DiskSpec {
    /// With no options.
    pub fn new(medium: Medium, name: String) -> Self {
        Self { medium, name, size_bytes: None, tier: None, flush: true }
    }

    /// A relative `path` starts at this process's working folder.
    pub fn at(path: impl AsRef<Path>) -> Result<Self, String> {
        let path = std::path::absolute(path).map_err(|error| error.to_string())?;
        let name = path.to_str().ok_or_else(|| format!("{} is not UTF-8", path.display()))?;
        Ok(Self::new(Medium::Path, name.into()))
    }
}
