//! The parts of a vDisk's root.

use serde::{Deserialize, Serialize};

use super::RecordRef;

/// Says that some groups may be on one node alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Solo {
    pub node: u32,
    /// The log's next sequence number when that began.
    pub sequence: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    /// The map holds every record before this one, and none from it on.
    pub next_sequence: u64,
    /// The levels of pages in each layer's tree.
    pub height: u8,
    /// How many layers there are. They are in the newest parts of the table.
    pub layers: u32,
    /// How many ranges of blocks are unreadable. They are there too.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub unreadable: u16,
    /// The newest part of the group table.
    pub table: RecordRef,
    /// The vDisk's usage, to show while it is not open.
    #[serde(default)]
    pub used_bytes: u64,
    #[serde(default)]
    pub head: Usage,
}

/// The data of a vDisk or of one snapshot, as of the last checkpoint.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// What was written since the snapshot before it. It shares the rest.
    pub own_bytes: u64,
    /// All that it shows. In a clone this is the difference from its source, whose own figure is
    /// to be added.
    pub mapped_bytes: i64,
}

fn is_zero(count: &u16) -> bool {
    *count == 0
}
