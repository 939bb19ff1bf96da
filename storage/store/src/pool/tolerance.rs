//! How many disks and nodes can be lost.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::Disk;
use crate::geometry::MAX_REPLICAS;

/// How many may fail now, whichever they are, with no data lost and writes going on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CanLose {
    pub disks: usize,
    pub nodes: usize,
}

impl CanLose {
    /// Of data that has a replica on each of these disks.
    pub(crate) fn of<'a>(disks: impl Iterator<Item = &'a Disk>) -> Self {
        let mut nodes: SmallVec<[_; MAX_REPLICAS]> = disks.map(|it| it.location().node).collect();
        let disks = nodes.len().saturating_sub(1);
        nodes.sort_unstable();
        nodes.dedup();
        Self { disks, nodes: nodes.len().saturating_sub(1) }
    }

    /// What both can lose.
    pub fn min(self, other: Self) -> Self {
        Self { disks: self.disks.min(other.disks), nodes: self.nodes.min(other.nodes) }
    }

    /// No more than so many replicas allow.
    pub fn with_replicas(self, replicas: usize) -> Self {
        let spare = replicas.saturating_sub(1);
        self.min(Self { disks: spare, nodes: spare })
    }
}
