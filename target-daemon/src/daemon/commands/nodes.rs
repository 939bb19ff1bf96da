//! The commands on nodes, and the scrub that each of them runs.

use std::sync::Arc;

use anyhow::{Context, Result};
use api::{
    LossView, NodeState, NodeView, RemovalView, Request, VdiskState, VdiskView, bail, ensure, err,
};
use cluster::records::NodeStage;
use cluster::{Loss, View, membership};
use derive_new::new;
use node::control::commands::{nodes, vdisks};
use node::control::find_node;
use node::shard::Freshness::Exact;
use tracing::{info, warn};

use crate::control::ControlHandle;
use crate::daemon::status::Reporter;
use crate::peering::{Cluster, commit_draft};

const REMOVAL_ADVICE: &str = "bring it back and drain it, or give --accept-data-loss";

#[derive(new)]
pub struct NodeCommands {
    control: ControlHandle,
    cluster: Cluster,
    reporter: Arc<Reporter>,
}

impl NodeCommands {
    /// Runs on that node.
    pub fn drain(&self, name: &str, keeps_data: bool) -> Result<NodeView> {
        let checked = self.control.read(move |it| nodes::check_drain(it, keeps_data));
        checked.with_context(|| format!("cannot drain node {name}"))?;
        self.change_own_stage(name, NodeStage::Drained, keeps_data)
    }

    pub fn cancel_drain(&self, name: &str) -> Result<NodeView> {
        ensure!(self.node_view(name)?.drained, FailedPrecondition, "node {name} is not drained");
        self.change_own_stage(name, NodeStage::Active, false)
    }

    fn change_own_stage(&self, name: &str, stage: NodeStage, keeps_data: bool) -> Result<NodeView> {
        let cluster = self.cluster.membership()?;
        let own = cluster.node().number();
        commit_draft(cluster.etcd(), |view| {
            Ok(membership::set_node_stage(view, own, stage).map(|it| (it, ())))
        })?;
        self.control.run(move |task| nodes::follow_stage(task, own, stage, keeps_data));
        info!(?stage, "this node has a new role");
        self.node_view(name)
    }

    pub fn remove(
        &self,
        name: &str,
        accepts_loss: bool,
        even_protected: bool,
    ) -> Result<RemovalView> {
        let (node, etcd) = (self.node_view(name)?, self.cluster.membership()?.etcd());
        let mut damaged = (self.check_removal(&node, accepts_loss))
            .with_context(|| format!("cannot remove node {name}"))?;
        let next_step = |view: &View| {
            let number = find_node(view, name)?;
            ensure!(!view.alive.contains_key(&number), InUse, "node {name} has just started");
            let Some((transaction, losses)) = cluster::fall_back(view, number) else {
                return Ok(Some((membership::remove_node(view, number), None)));
            };
            ensure!(
                accepts_loss,
                FailedPrecondition,
                "node {name} alone has a vDisk's newest data: {REMOVAL_ADVICE}"
            );
            if let Some(vdisk) = cluster::protected_loss(view, number).filter(|_| !even_protected) {
                bail!(
                    FailedPrecondition,
                    "vDisk {vdisk} is protected, and would lose what only node {name} has: bring \
                     the node back and drain it, or also give --even-protected"
                );
            }
            Ok(Some((transaction, Some(losses))))
        };
        let mut lost = Vec::new();
        while let Some(losses) = commit_draft(etcd, next_step)?.flatten() {
            for loss in losses {
                warn!(node = name, ?loss, "gave up a vDisk's newest data");
                let Loss { vdisk, back_to_unix_seconds, snapshots } = loss;
                lost.push(LossView { vdisk, back_to_unix_seconds, snapshots });
            }
        }
        damaged.retain(|vdisk| lost.iter().all(|loss| loss.vdisk != *vdisk));
        self.control.run(move |task| nodes::await_removal(task, node.number));
        info!(node = name, "removed a node");
        Ok(RemovalView { node, lost, damaged })
    }

    /// Returns the vDisks of which it may hold the only copy of something.
    fn check_removal(&self, node: &NodeView, accepts_loss: bool) -> Result<Vec<String>> {
        ensure!(node.state == NodeState::Down, InUse, "it is running: drain it, then stop it");
        let status = self.reporter.status(Exact);
        let is_at_risk = |it: &&VdiskView| {
            it.state != VdiskState::Online || it.stranded_groups > 0 || !it.unreadable.is_empty()
        };
        let at_risk =
            Vec::from_iter(status.vdisks.iter().filter(is_at_risk).map(|it| it.name.clone()));
        if let Some(vdisk) = at_risk.first().filter(|_| !accepts_loss) {
            bail!(
                FailedPrecondition,
                "it may hold the only copy of parts of vDisk {vdisk}: {REMOVAL_ADVICE}"
            );
        }
        let mut reports = status.cluster.iter().flat_map(|it| &it.nodes).flat_map(|it| &it.report);
        ensure!(
            accepts_loss || reports.all(|it| it.stranded_groups == 0),
            FailedPrecondition,
            "it may hold the only copy of what a clone shares with its source: {REMOVAL_ADVICE}"
        );
        Ok(at_risk)
    }

    /// Starts one unless one is running, here and unless `is_from_peer` on all other nodes. Returns
    /// how many had ended before.
    pub fn scrub(&self, is_from_peer: bool) -> Result<u64> {
        let own = self.control.run(vdisks::scrub)?;
        let others =
            if is_from_peer { Vec::new() } else { self.cluster.ask_peers(&Request::Scrub) };
        Ok(others.iter().fold(own, |sum, (_, ended): &(_, u64)| sum + ended))
    }

    fn node_view(&self, name: &str) -> Result<NodeView> {
        let mut nodes = self.reporter.status(Exact).cluster.into_iter().flat_map(|it| it.nodes);
        let node = nodes.find(|node| node.name == name);
        node.context(err!(NotFound, "there is no node {name:?}: see `sidestep node list`"))
    }
}
