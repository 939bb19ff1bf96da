//! The control socket's protocol.

mod access;
mod cluster_views;
mod conversation;
mod names;
mod paths;
mod settings;
mod vdisk_views;
mod views;

use placement_core::DiskId;
use serde::{Deserialize, Serialize};

use crate::disks::DiskSpec;
pub use access::{AccessChange, SecretChange};
pub use cluster_views::*;
pub use conversation::{Conversation, Piece};
pub use names::{ImageName, check_name, export_name, parse_name_prefix};
pub use paths::PathView;
pub use settings::{NewVdisk, OrOff, Settings, or_off, replica_count};
pub use vdisk_views::*;
pub use views::*;

pub const MIN_VDISK_BYTES: u64 = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    /// A status for those who ask again and again: what takes long to count may be some seconds old.
    Glance,
    VdiskCreate {
        new: NewVdisk,
        size_bytes: u64,
    },
    VdiskList,
    VdiskSet {
        name: String,
        settings: Settings,
    },
    VdiskSnapshot {
        name: String,
        snapshot: String,
    },
    VdiskClone {
        source: ImageName,
        new: NewVdisk,
    },
    VdiskRollback {
        snapshot: ImageName,
    },
    VdiskImport {
        new: NewVdisk,
        size_bytes: u64,
    },
    /// The first reply is the image's size.
    VdiskExport {
        image: ImageName,
    },
    VdiskResize {
        name: String,
        size_bytes: u64,
    },
    VdiskAccess {
        name: String,
        change: AccessChange,
    },
    VdiskDelete {
        image: ImageName,
    },
    VdiskMove {
        name: String,
        node: String,
    },
    DiskList,
    DiskAdd {
        spec: DiskSpec,
        node: Option<String>,
    },
    DiskDrain {
        disk: DiskName,
    },
    DiskCancelDrain {
        disk: DiskName,
    },
    DiskFail {
        disk: DiskName,
    },
    DiskRemove {
        disk: DiskName,
    },
    /// Whether a disk that has just left the pool, from this node if it names one, was erased.
    DiskWasErased {
        id: DiskId,
        node: Option<String>,
    },
    NodeDrain {
        name: String,
        keep_data: bool,
    },
    NodeCancelDrain {
        name: String,
    },
    /// The hosts that are connected to each node that answers, by its number.
    Paths,
    NodeRemove {
        name: String,
        accept_data_loss: bool,
    },
    /// Between nodes: answered once the node has acted on this revision of etcd.
    CatchUp {
        revision: u64,
    },
    /// Between nodes: whether disks work there, and what would be lost with `disk`.
    Testify {
        disk: Option<DiskId>,
        doubtful: Vec<DiskId>,
    },
    Scrub,
    Hist {
        disk: Option<DiskName>,
        vdisk: Option<String>,
        source: LatencySource,
    },
}

/// A member's id, UUID or path.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DiskName {
    pub typed: String,
    /// What was typed, as a path from the client's working folder.
    pub absolute: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum LatencySource {
    /// The block layer, through the eBPF probes: every process's requests
    Kernel,
    /// The daemon's own timings
    Target,
}
