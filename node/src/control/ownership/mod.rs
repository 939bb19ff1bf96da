//! Who decides which vDisks this node serves, and where their edits become durable.
//!
//! A machine that is alone owns all that its own catalog holds, for as long as the catalog's term.

mod exports;
mod on_etcd;
mod spreading;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use catalog::{Catalog, Member, Ticket, VDisk};
use cluster::kv::Transaction;
use cluster::records::NodeNumber;
use cluster::{Reconciler, View};
use placement_core::DiskId;
use store::time::{MILLISECOND, SECOND};
use vdisk::Paths;

use crate::shard::VdiskId;
pub(super) use on_etcd::OnEtcd;
pub use on_etcd::{EtcdEvent, EtcdStatus};
pub(super) use spreading::{Spreading, Work};

/// How often a node of a cluster must be polled. The reconciler's timeouts are seconds.
pub(super) const TICK_NS: u64 = 100 * MILLISECOND;

pub(super) enum Decision {
    Commit(Transaction),
    /// Open those of the catalog's vDisks that are not open.
    Open,
    /// The same for a family that this node has taken, as the shards last saw it.
    Adopt(Vec<(VDisk, Paths)>),
    /// It cannot have its new name, and is to have this one again.
    RestoreName(VdiskId, String),
    /// The root of this ticket counts as committed, though etcd lacks it.
    RootKept(Ticket, VdiskId),
    Release(Vec<VdiskId>),
    Abandon(Vec<VdiskId>),
    /// These have been dropped from the catalog.
    Disown(Vec<VdiskId>),
    Export(Box<VDisk>, Paths),
    /// It has been deleted.
    Forget(VdiskId),
    /// Every node's address, and the other nodes' disks.
    Peers(BTreeMap<NodeNumber, SocketAddr>, Vec<(NodeNumber, Member)>),
}

#[derive(Default)]
pub struct Ownership {
    term: u64,
    cluster: Option<OnEtcd>,
    empty_view: View,
}

impl Ownership {
    pub(super) fn new(catalog: &Catalog) -> Self {
        Self { term: catalog.term(), ..Self::default() }
    }

    pub(super) fn follow(&mut self, cluster: OnEtcd) {
        self.cluster = Some(cluster);
    }

    pub(super) fn cluster(&self) -> Option<&OnEtcd> {
        self.cluster.as_ref()
    }

    pub(super) fn cluster_mut(&mut self) -> Option<&mut OnEtcd> {
        self.cluster.as_mut()
    }

    /// Tells the reconciler, if there is one.
    pub(super) fn tell<T>(&mut self, news: impl FnOnce(&mut Reconciler<Ticket>) -> T) -> Option<T> {
        self.cluster_mut().map(OnEtcd::reconciler_mut).map(news)
    }

    /// etcd's records, of which a machine that is alone has none.
    pub fn view(&self) -> &View {
        self.cluster().map_or(&self.empty_view, OnEtcd::view)
    }

    /// Why no edit could become durable now, whatever this node's disks do.
    pub fn trouble(&self) -> Option<&String> {
        self.cluster()?.trouble()
    }

    pub(super) fn is_own(&self, node: NodeNumber) -> bool {
        self.cluster().is_some_and(|it| it.reconciler().node().number() == node)
    }

    /// Whether a node is this one, or every shard is in touch with it.
    pub(super) fn reaches(&self, node: NodeNumber) -> bool {
        self.cluster().is_some_and(|it| it.reconciler().node().reaches(node))
    }

    /// `None` for a vDisk that is not, or no longer, to be open on this node.
    pub(super) fn epoch_of(&self, vdisk: VdiskId) -> Option<u64> {
        self.cluster().map_or(Some(self.term), |it| it.reconciler().epoch_of(vdisk))
    }

    /// Of all nodes.
    pub(super) fn all_vdisks(&self, catalog: &Catalog) -> Vec<VdiskId> {
        match self.cluster() {
            Some(cluster) => cluster.view().vdisks.keys().copied().collect(),
            None => catalog.contents().vdisks.iter().map(|vdisk| vdisk.id).collect(),
        }
    }

    /// Whether edits would still become durable without these disks. A node goes on without any.
    pub(super) fn can_spare(&self, catalog: &Catalog, disks: &[DiskId]) -> bool {
        self.cluster.is_some() || catalog.could_commit_without(disks)
    }

    /// How long the other nodes get to hear of a disk that is to be filled, and to say that they will.
    pub(super) fn least_fill_ns(&self) -> u64 {
        self.cluster().map_or(0, |_| 3 * SECOND)
    }

    pub(super) fn advice_on_solo(&self, vdisk: VdiskId) -> Option<String> {
        let view = self.view();
        let (node, _) = view.vdisks.get(&vdisk)?.solo()?;
        let name = &view.nodes.get(&node).filter(|_| !view.alive.contains_key(&node))?.name;
        Some(format!(
            ". Its newest data is only on node {name}: start that node or, if it is gone for good, \
             go back to the vDisk's last safe state with `sidestep node remove {name} --accept-data-loss`"
        ))
    }
}
