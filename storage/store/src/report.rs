//! What a store tells the operator of a vDisk. Nodes send these to each other as JSON.

use std::ops::Range;

use placement_core::Tier;
use serde::{Deserialize, Serialize};

use crate::format::{SnapshotId, Usage};
use crate::pool::CanLose;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeReport {
    /// The data that the vDisk and its snapshots hold, as of the last checkpoint.
    pub used_bytes: u64,
    /// What a clone's source maps, once that has said so.
    #[serde(default)]
    pub inherited_bytes: Option<u64>,
    pub head: Usage,
    pub snapshots: Vec<(SnapshotId, Usage)>,
    pub tiers: Vec<TierUsage>,
    /// Groups with more replicas than the vDisk asks for, or off the tier that it is pinned to.
    pub misplaced_groups: u64,
    pub groups: u64,
    /// About what one replica of them takes. A node of 0.1.0 does not say.
    pub group_bytes: Option<u64>,
    /// Groups with fewer working and current replicas than the vDisk asks for.
    pub degraded_groups: u64,
    /// Those of them that have no working one.
    pub stranded_groups: u64,
    /// Of all that it needs, now or after a crash, and of its next write.
    pub can_lose: CanLose,
    /// Byte ranges that a read or a scrub found on no replica.
    pub unreadable: Vec<Range<u64>>,
    pub scrub: Option<ScrubProgress>,
    pub written: Written,
    /// The last write was refused for lack of room.
    pub out_of_space: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TierUsage {
    pub tier: Tier,
    pub groups: u64,
    /// Hosts' reads that it has served since the vDisk was opened.
    pub reads: u64,
}

/// Bytes written since the vDisk was opened, counting one replica.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Written {
    pub host_bytes: u64,
    /// The hosts' data in whole blocks, with record headers and hedged copies.
    pub log_bytes: u64,
    /// The part of that which went to shared journals.
    #[serde(default)]
    pub journal_bytes: u64,
    pub cleaner_bytes: u64,
    /// Map pages and the group table.
    pub map_bytes: u64,
    /// Groups copied to rebuild, drain or fill a disk, or to another tier.
    pub repair_bytes: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubProgress {
    pub done_groups: u64,
    pub total_groups: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Counting every replica.
    pub checked_bytes: u64,
    pub mended_blocks: u64,
    /// Blocks in use that no replica holds.
    pub unreadable_blocks: u64,
}
