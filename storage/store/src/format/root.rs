//! What the catalog keeps for a vDisk: where to begin reading it.

use placement_core::NodeId;
use serde::{Deserialize, Serialize};

use super::{GroupRef, VERSION};

/// The way into a vDisk's data. The default is a vDisk that was never written.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub(crate) version: u16,
    pub(crate) checkpoint: Option<Checkpoint>,
    /// Log groups that neither the checkpoint nor an earlier record names.
    pub(crate) seeds: Vec<GroupRef>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) solo: Option<Solo>,
}

/// Says that some groups may be on one node alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Solo {
    pub node: u32,
    /// The log's next sequence number when that began.
    pub sequence: u64,
}

impl Root {
    /// The latest format that this release reads.
    pub const VERSION: u16 = VERSION;
    /// No root is longer than this as compact JSON, so a catalog can always make room for one.
    pub const MAX_JSON_BYTES: usize = 3072;
    pub(crate) const MAX_SEEDS: usize = 12;

    /// The node that alone may have what the vDisk has written lately. While there is one, the last
    /// root that named none stays good on the other nodes.
    pub fn solo_node(&self) -> Option<NodeId> {
        self.solo.map(|solo| NodeId(solo.node))
    }
}

impl Default for Root {
    fn default() -> Self {
        Self { version: VERSION, checkpoint: None, seeds: Vec::new(), solo: None }
    }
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

/// A record that can be read before the group table has been.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RecordRef {
    pub group: GroupRef,
    pub position: u16,
    /// With the header.
    pub blocks: u16,
}

#[cfg(test)]
mod tests {
    use placement_core::DiskId;

    use super::*;
    use crate::format::{GroupId, Replica};

    #[test]
    fn the_documented_root_reads_back_unchanged() {
        let manual = include_str!("../../../../docs/internals/format.md");
        let json = manual.split("```").find_map(|part| part.strip_prefix("json")).unwrap();
        let root: Root = serde_json::from_str(json).unwrap();
        let documented: serde_json::Value = serde_json::from_str(json).unwrap();
        assert_eq!(serde_json::to_value(root).unwrap(), documented);
    }

    #[test]
    fn the_longest_root_fits_its_bound() {
        let replica = Replica { disk: DiskId(u32::MAX), slot: u32::MAX };
        let id = GroupId(u32::MAX);
        let group = GroupRef { id, salt: u64::MAX, replicas: [replica; 3].into() };
        let checkpoint = Checkpoint {
            next_sequence: u64::MAX,
            height: u8::MAX,
            layers: u32::MAX,
            used_bytes: u64::MAX,
            head: Usage { own_bytes: u64::MAX, mapped_bytes: i64::MIN },
            unreadable: u16::MAX,
            table: RecordRef { group: group.clone(), position: u16::MAX, blocks: u16::MAX },
        };
        let seeds = vec![group; Root::MAX_SEEDS];
        let solo = Some(Solo { node: u32::MAX, sequence: u64::MAX });
        let root = Root { version: u16::MAX, checkpoint: Some(checkpoint), seeds, solo };
        assert!(serde_json::to_vec(&root).unwrap().len() <= Root::MAX_JSON_BYTES);
    }
}
