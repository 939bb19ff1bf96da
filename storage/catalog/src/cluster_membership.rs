//! The catalog of a pool that is part of a cluster. It stores the pool's own disks. Its vDisks are
//! those that the node owns for now, and etcd stores them. The disks have them in a copy of its records.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// The node that a pool is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, derive_new::new)]
pub struct ClusterMembership {
    pub cluster: Uuid,
    pub node: u16,
    pub name: String,
    /// Its starts, and within one the spells in which the disks took writes. etcd is told of it.
    #[serde(default)]
    #[new(default)]
    pub stamp: (u64, u64),
    /// How many edits of each node etcd is known to have had.
    #[serde(default)]
    #[new(default)]
    pub edits: BTreeMap<u16, u64>,
}

impl ClusterMembership {
    pub fn own_edits(&self) -> u64 {
        self.edits.get(&self.node).copied().unwrap_or(0)
    }

    pub fn all_edits(&self) -> u64 {
        self.edits.values().sum()
    }
}
