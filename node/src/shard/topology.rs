//! All that differs between one machine and several. It is chosen at the start.

use std::sync::Arc;

use cluster::LocalNode;

pub enum Topology {
    /// A cluster of one. It owns every vDisk and disk for good, so nothing needs fencing.
    Single,
    Cluster(Arc<LocalNode>),
    /// A node of this number that reaches every disk itself, and only forwards hosts' requests.
    Multipath(u16),
}

impl Topology {
    /// From 1 to [`vdisk::MAX_NODE`]. Without one, hosts are told of no other paths.
    pub fn node(&self) -> Option<u16> {
        match self {
            Self::Single => None,
            Self::Cluster(node) => Some(node.number()),
            Self::Multipath(node) => Some(*node),
        }
    }

    /// Otherwise a vDisk is shown on every node, wherever it is open.
    pub(super) fn is_single(&self) -> bool {
        matches!(self, Self::Single)
    }

    /// Whether a clone's ancestors may be on other nodes, or between owners.
    pub(super) fn is_cluster(&self) -> bool {
        matches!(self, Self::Cluster(_))
    }

    /// If it shares its disks with other nodes.
    pub(super) fn local_node(&self) -> Option<Arc<LocalNode>> {
        if let Self::Cluster(node) = self { Some(node.clone()) } else { None }
    }
}
