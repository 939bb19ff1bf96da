//! How many disks and nodes can be lost now: what the data allows, and what the catalog does.

use api::{CanLose, ClusterView, DiskView, Health, Status, VdiskView};
use store::Root;
use store::catalog::{Contents, VDisk};
use store::geometry::MAX_REPLICAS;

use super::problems::Problem;
use super::views::Overview;

impl Overview {
    /// Of its own groups. Nothing is known of a vDisk that is not open, unless it was never written.
    pub fn can_lose_of(&self, vdisk: &VDisk) -> CanLose {
        match self.activity(vdisk.id) {
            Some(activity) => can_lose(activity.store.can_lose),
            None if vdisk.root == Root::default() => can_lose(self.pool.can_lose(vdisk.replicas)),
            None => CanLose::default(),
        }
    }

    /// Of this node's vDisks, and of its catalog, which can lose `members`.
    pub fn can_lose(&self, members: usize, disks: &[DiskView]) -> CanLose {
        let Contents { vdisks, cluster_membership, default_replicas, .. } = &self.state.contents;
        // In a cluster the other nodes may have vDisks.
        let is_empty = vdisks.is_empty() && cluster_membership.is_none();
        let new_data = self.pool.can_lose(if is_empty { *default_replicas } else { MAX_REPLICAS });
        let data = vdisks
            .iter()
            .map(|vdisk| self.can_lose_of(vdisk))
            .fold(can_lose(new_data), CanLose::min);
        // The store still counts on a disk that hangs.
        let hung = disks.iter().filter(|disk| disk.hung).count();
        let nodes = data.nodes.saturating_sub(hung.min(1));
        // To lose a node's catalog is no worse than to lose the node.
        CanLose { disks: data.disks.min(members).saturating_sub(hung).max(nodes), nodes }
    }
}

pub fn can_lose(store::CanLose { disks, nodes }: store::CanLose) -> CanLose {
    CanLose { disks, nodes }
}

/// Call once the vDisks of all nodes are in, with those that no node serves.
pub fn settle_can_lose(status: &mut Status) {
    let each = status.vdisks.iter().map(|vdisk| vdisk.can_lose);
    status.can_lose = each.fold(status.can_lose, CanLose::min);
    if status.vdisks.is_empty() {
        let spare = status.default_replicas.saturating_sub(1);
        status.can_lose = status.can_lose.min(CanLose { disks: spare, nodes: spare });
    }
}

/// A vDisk that is meant to outlast a fault, and would not, though it has all its replicas.
pub fn exposure(vdisks: &[VdiskView], cluster: Option<&ClusterView>) -> Option<Problem> {
    let nodes = cluster.iter().flat_map(|cluster| &cluster.nodes);
    let by_node = nodes.filter(|node| !node.drained).count() > 1;
    let spare = |it: CanLose| if by_node { it.nodes } else { it.disks };
    let is_exposed = |it: &&VdiskView| {
        it.replicas > 1 && it.degraded_groups == 0 && it.reason.is_none() && spare(it.can_lose) == 0
    };
    let name = &vdisks.iter().find(is_exposed)?.name;
    let domain = if by_node { "node" } else { "disk" };
    let words = format!(
        "vDisk {name} could not outlast the loss of a {domain} just now: if that lasts, add a {domain}"
    );
    Some((Health::Degraded, words))
}
