//! The messages about disks that are too rare to need a binary form. They travel as JSON.

use placement_core::DiskId;
use serde::{Deserialize, Serialize};
use store::{Behind, DiskFile, DiskSpace, DiskState, GroupSize, Resync, SpaceForecast};

use crate::kv::Revision;
use crate::records::{InterimRoot, RootRank};
use crate::slot_allocator::FencingToken;

/// From an owner to the node that has the disks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Order {
    /// Begins a session, under which all that follows for the vDisk is done.
    Attach(FencingToken),
    /// Some of the slots that the next `Settle` is about.
    Claim { vdisk: u64, is_sure: bool, slots: Vec<(DiskId, u32)> },
    /// The claims are all that it holds there, and the rest is freed.
    Settle { vdisk: u64 },
    /// Frees the slots that were claimed as unsure.
    DropUnsure { vdisk: u64 },
    /// Asks for a slot, or a piece of one. The answer is `Granted`.
    Grant {
        vdisk: u64,
        disk: DiskId,
        #[serde(default, skip_serializing_if = "GroupSize::is_whole")]
        size: GroupSize,
        token: u64,
    },
    /// Gives a slot back.
    Free { vdisk: u64, disk: DiskId, slot: u32 },
    /// The connection is done with the vDisk, which keeps its slots.
    Detach { vdisk: u64 },
    /// The answer is `Pulse`.
    Ping,
}

impl Order {
    /// Whether the sender should soon ask how much space that has left.
    pub fn frees_slots(&self) -> bool {
        matches!(self, Self::Settle { .. } | Self::Free { .. })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Answer {
    /// With the token of the `Grant`, and no slot if it is refused.
    Granted { token: u64, slot: Option<u32>, space: DiskSpace },
    /// The vDisk has a later epoch, or has been deleted.
    #[serde(rename = "deposed")]
    Fenced { vdisk: u64, epoch: u64 },
    /// To a `Ping`.
    Pulse(Pulse),
}

/// Answers a ping.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pulse {
    /// The node refuses, and tells those whose witness it is of, every owner fenced by then.
    pub revision: Revision,
    pub cpu_percent: u8,
    /// The latest format of vDisks that it reads. A node that does not say reads the first.
    #[serde(default)]
    pub format: u16,
    #[serde(rename = "outlook")]
    pub space_forecast: SpaceForecast,
    pub is_moving_groups: bool,
    pub disks: Vec<(DiskId, DiskState, DiskSpace)>,
    #[serde(default)]
    pub files: Vec<(DiskId, DiskFile)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub arrears: Vec<Arrears>,
    #[serde(default)]
    pub interim: Bulletin,
}

/// What a node has to say about interim roots.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bulletin {
    /// Of its own vDisks, for every node to keep.
    pub offers: Vec<InterimRoot>,
    /// The offers that its disks have, by vDisk.
    pub kept: Vec<(u64, RootRank)>,
    /// At this revision etcd had all that the node had taken from owners who were fenced by then.
    pub handed_in: Revision,
    /// Its disks are an old copy, and may have had more.
    pub was_reverted: bool,
}

/// A disk that is behind, of any node, and how far the sender knows its vDisks to have mended it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Arrears {
    pub disk: DiskId,
    pub behind: Behind,
    pub resyncs: Vec<(u64, Resync)>,
}
