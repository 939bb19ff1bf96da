//! The catalog of a pool that is part of a cluster. It stores the pool's own disks. Its vDisks are
//! those that the node owns for now, and etcd stores them.

use std::collections::BTreeMap;

use placement_core::{DiskId, Tier};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Catalog, Contents, Ticket, VDisk};

/// The node that a pool is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMembership {
    pub cluster: Uuid,
    pub node: u16,
    pub name: String,
    /// Its starts, and within one the spells in which the disks took writes. etcd is told of it.
    #[serde(default)]
    pub stamp: (u64, u64),
    /// How many edits of each node etcd is known to have had.
    #[serde(default)]
    pub edits: BTreeMap<u16, u64>,
}

impl ClusterMembership {
    pub fn new(cluster: Uuid, node: u16, name: String) -> Self {
        Self { cluster, node, name, stamp: (0, 0), edits: BTreeMap::new() }
    }
}

impl Catalog {
    /// Whether no disk has a request of the catalog's, so that all may be renumbered.
    pub fn is_idle(&self) -> bool {
        self.is_settled()
            && self.is_committed(self.ticket())
            && self.keepers.values().all(|keeper| !keeper.is_busy())
    }

    /// Adds `disk_base` to each disk's id, and gives the tiers the cluster's ranks.
    ///
    /// # Panics
    /// Unless it [`is_idle`](Self::is_idle), is not yet tied, and each of its tiers has a rank.
    pub fn join_cluster(
        &mut self,
        cluster_membership: ClusterMembership,
        disk_base: u32,
        ranks: &BTreeMap<String, Tier>,
    ) -> Ticket {
        assert!(self.is_idle() && self.contents.cluster_membership.is_none());
        let keepers = std::mem::take(&mut self.keepers).into_iter();
        self.keepers = keepers.map(|(id, keeper)| (DiskId(id.0 + disk_base), keeper)).collect();
        self.edit(|contents| {
            for member in &mut contents.members {
                member.id.0 += disk_base;
                member.tier_rank = ranks[&member.tier];
            }
            contents.vdisks.iter_mut().for_each(|vdisk| vdisk.disk_base = disk_base);
            contents.cluster_membership = Some(cluster_membership);
        })
    }

    pub fn update_cluster_membership(&mut self, cluster_membership: ClusterMembership) -> Ticket {
        self.edit(|contents| contents.cluster_membership = Some(cluster_membership))
    }

    /// Drops the vDisks, which etcd must have by now. From here on an edit is committed only once
    /// [`set_committed_elsewhere`](Self::set_committed_elsewhere) has covered it too.
    pub fn store_vdisks_elsewhere(&mut self) -> Ticket {
        let ticket = self.edit(|contents| contents.vdisks.clear());
        self.committed_elsewhere = Some(ticket);
        ticket
    }

    pub fn set_committed_elsewhere(&mut self, ticket: Ticket) {
        self.committed_elsewhere = self.committed_elsewhere.max(Some(ticket));
    }

    /// Takes in vDisks as etcd has them, sources before their clones.
    pub fn adopt_vdisks(&mut self, vdisks: Vec<VDisk>) {
        self.contents.vdisks.extend(vdisks);
    }

    /// Forgets vDisks that this node no longer owns. That is no deletion.
    pub fn disown_vdisks(&mut self, ids: &[u64]) {
        self.contents.vdisks.retain(|vdisk| !ids.contains(&vdisk.id));
    }

    pub fn set_foreign_tiers(&mut self, tiers: BTreeMap<Tier, String>) {
        self.contents.foreign_tiers = tiers;
    }

    pub(super) fn stored_contents(&self) -> Contents {
        let mut stored = self.contents.clone();
        if self.committed_elsewhere.is_some() {
            stored.vdisks.clear();
        }
        stored
    }
}
