//! Starting and stopping.
//!
//! A start gives the commands up to [`serve`] in their order, and adds any new disks before
//! [`finish_opening`]. A pool that is in no cluster leaves out those that name the cluster or etcd.

use std::sync::Arc;

use api::Result;
use catalog::{Catalog, ClusterMembership, Stage};
use cluster::membership::Admission;
use cluster::spreader::Spreader;
use cluster::{LocalNode, Reconciler, Start};
use placement_core::{DiskId, NodeId, RackId};
use store::Lag;
use store::time::SECOND;
use tracing::warn;

use super::{disks, vdisks};
use crate::control::ownership::{OnEtcd, Spreading};
use crate::control::{Action, Found, Task};
use crate::shard::{Command, HomeTable};

/// How long a start waits for the cluster to settle, before it says `ready` all the same.
const SETTLING_TIMEOUT_NS: u64 = 8 * SECOND;
/// Longer than the reconciler gives a vDisk to close.
const HAND_OVER_TIMEOUT_NS: u64 = 12 * SECOND;
/// The successors open sooner, and with every replica, while this node's disks still answer.
const SUCCESSOR_TIMEOUT_NS: u64 = 2 * SECOND;
const STAMP_TIMEOUT_NS: u64 = 2 * SECOND;

/// Claims the catalog's term.
pub async fn open(task: Task) -> Result<()> {
    task.unless_stuck(Catalog::is_settled).await
}

/// Gives the disks the cluster's ids, unless they have them. Returns what it added to each.
pub async fn join_cluster(task: Task, membership: ClusterMembership, admission: Admission) -> u32 {
    task.disks_mut().set_place(NodeId(admission.node.into()), RackId(admission.rack));
    let is_new = task.catalog().contents().cluster_membership.is_none();
    if is_new {
        task.until(|| task.catalog().is_idle()).await;
        task.act(Action::Renumber(admission.disk_base));
        task.catalog_mut().join_cluster(membership, admission.disk_base, &admission.tiers);
    }
    task.commit().await;
    if is_new { admission.disk_base } else { 0 }
}

/// Drops the vDisks from the catalog, once [`cluster::membership::import`] has nothing left to do.
pub async fn leave_vdisks_to_etcd(task: Task, is_reverted: bool) {
    let members = task.catalog().contents().members.clone();
    for member in members.iter().filter(|_| is_reverted) {
        task.catalog_mut().set_lag(member.id, Some(Lag::Reverted));
    }
    task.catalog_mut().store_vdisks_elsewhere();
    task.commit().await;
}

/// Tells the store of a member, or that it is back. The shards must have its device already. One
/// that is not found may come with the reason.
pub async fn enlist(task: Task, disk: DiskId, found: Result<Found, Option<String>>) {
    task.disks_mut().enlist(&mut task.catalog_mut(), disk, found, task.random());
}

pub async fn set_name_prefix(task: Task, prefix: String) {
    if task.catalog().contents().name_prefix != prefix {
        task.catalog_mut().set_name_prefix(prefix);
    }
}

/// From here on etcd says which vDisks this node owns. They spread by themselves once the nodes
/// have been steady, and then uneven, for `rebalance_after_ns` each.
pub async fn follow_etcd(
    task: Task,
    node: Arc<LocalNode>,
    start: Start,
    homes: HomeTable,
    rebalance_after_ns: Option<u64>,
) {
    let spreading = Spreading::new(Spreader::new(node.number(), rebalance_after_ns), homes);
    let reconciler =
        Reconciler::new(node, start, &task.catalog().contents().records, task.now_ns());
    task.ownership_mut().follow(OnEtcd::new(reconciler, spreading));
    task.vdisks_mut().leave_slots_to_cluster();
}

/// `is_new` if the pool was in no cluster before this start.
pub async fn configure(task: Task, default_replicas: usize, is_new: bool) {
    if task.catalog().contents().default_replicas != default_replicas {
        task.catalog_mut().set_default_replicas(default_replicas);
    }
    disks::fill_if_others_hold_data(&task, |_| is_new);
}

pub async fn finish_opening(task: Task) -> Result<()> {
    if task.catalog().contents().is_founding {
        task.catalog_mut().finish_founding();
    }
    task.commit_promptly().await
}

/// Returns once the vDisks are served, as far as they can be.
pub async fn serve(task: Task) {
    if task.ownership().cluster().is_none() {
        vdisks::open_all(task.clone()).await;
        let entries = task.catalog().contents().vdisks.clone();
        let imports = entries.iter().filter(|vdisk| vdisk.stage == Stage::Importing);
        return vdisks::discard_imports(&task, imports.map(|vdisk| vdisk.id).collect()).await;
    }
    let are_served = || in_cluster(&task, OnEtcd::is_settled) && !task.vdisks().are_opening();
    if !task.at_most(SETTLING_TIMEOUT_NS, are_served).await {
        warn!("some nodes are out of reach, or some vDisks have no owner: see `sidestep status`");
    }
}

/// Returns whether it was in good order. If not, etcd was out of reach and the shards still run.
pub async fn stop(task: Task) -> bool {
    task.disks_mut().stop();
    task.ownership_mut().tell(|reconciler| reconciler.leave());
    let has_ended =
        || in_cluster(&task, |it| it.reconciler().holds_nothing() || it.trouble().is_some());
    if !task.at_most(HAND_OVER_TIMEOUT_NS, has_ended).await || task.ownership().trouble().is_some()
    {
        return false;
    }
    task.at_most(SUCCESSOR_TIMEOUT_NS, || in_cluster(&task, OnEtcd::successors_serve)).await;
    task.tell_shard(Command::Stop);
    task.until(|| task.shards_have_stopped()).await;
    task.commit().await;
    disks::await_votes(task.clone()).await;
    // The disks take no more writes, and etcd is to know of their last.
    task.at_most(STAMP_TIMEOUT_NS, || in_cluster(&task, |it| it.reconciler().is_stamped())).await;
    true
}

/// A machine that is alone has nothing to wait for.
pub(super) fn in_cluster(task: &Task, holds: impl Fn(&OnEtcd) -> bool) -> bool {
    task.ownership().cluster().is_none_or(holds)
}
