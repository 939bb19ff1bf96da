//! What the catalog keeps for a vDisk: where to begin reading it.

use placement_core::NodeId;
use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use crate::format::{Checkpoint, FIRST_VERSION, GroupRef, JournalRef, Solo, VERSION};
use crate::report::VolumeReport;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("it is in format version {0}, and this release reads up to {VERSION}")]
pub struct NewerRoot(pub u16);

/// Names one of the journals that a shard's vDisks share. Hosts must not learn it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JournalId(pub(crate) u64);

impl std::fmt::Debug for JournalId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("JournalId")
    }
}

/// The way into a vDisk's data. The default is a vDisk that was never written.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, SmartDefault)]
pub struct Root {
    #[default(FIRST_VERSION)]
    pub(crate) version: u16,
    pub(crate) checkpoint: Option<Checkpoint>,
    /// Log groups that neither the checkpoint nor an earlier record names.
    pub(crate) seeds: Vec<GroupRef>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) solo: Option<Solo>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) journal: Option<JournalRef>,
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

    pub(crate) fn latest() -> Self {
        Self { version: VERSION, ..Self::default() }
    }

    /// The shared journal that may have writes which the vDisk's own log lacks.
    pub fn journal(&self) -> Option<JournalId> {
        self.journal.map(|journal| JournalId(journal.id))
    }

    /// Whether release 0.1.0 can still read the vDisk.
    pub fn is_of_first_format(&self) -> bool {
        self.version == FIRST_VERSION
    }

    /// Refuses a root that a later release wrote.
    pub fn check_version(&self) -> Result<(), NewerRoot> {
        if self.version > VERSION { Err(NewerRoot(self.version)) } else { Ok(()) }
    }

    /// What is known of a vDisk that is not open: its usage as of its last checkpoint.
    pub fn last_report(&self) -> VolumeReport {
        let usage = self.checkpoint.as_ref().map(|it| (it.used_bytes, it.head));
        let (used_bytes, head) = usage.unwrap_or_default();
        VolumeReport { used_bytes, head, ..VolumeReport::default() }
    }
}

#[cfg(test)]
mod tests {
    use placement_core::DiskId;

    use super::*;
    use crate::format::{GroupId, RecordRef, Replica, Usage};

    #[test]
    fn the_documented_root_reads_back_unchanged() {
        let manual = include_str!("../../../docs/internals/format.md");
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
        let journal = Some(JournalRef { id: u64::MAX, replicas: u8::MAX, blocks: u32::MAX });
        let root = Root { version: u16::MAX, checkpoint: Some(checkpoint), seeds, solo, journal };
        assert!(serde_json::to_vec(&root).unwrap().len() <= Root::MAX_JSON_BYTES);
    }
}
