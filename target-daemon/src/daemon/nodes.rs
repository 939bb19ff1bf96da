//! Moving vDisks between nodes, and draining and removing nodes.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use api::{LossView, NodeState, NodeView, PathView, RemovalView, Request, VdiskState, VdiskView};
use cluster::View;
use cluster::records::NodeStage;
use node::control::{MOVE_TIMEOUT_NS, NodeCommand, VdiskCommand, find_node};
use node::shard::Freshness;
use tracing::{info, warn};

use super::Daemon;
use crate::peering::commit_draft;

const MOVE_TIMEOUT: Duration = Duration::from_nanos(MOVE_TIMEOUT_NS);
const LOOK_PERIOD: Duration = Duration::from_millis(25);
const REMOVAL_ADVICE: &str = "bring it back and drain it, or give --accept-data-loss";

impl Daemon {
    /// Runs on the vDisk's owner.
    pub fn move_vdisk(&self, name: &str, to: &str) -> Result<VdiskView> {
        let started = Instant::now();
        self.control.run(VdiskCommand::Move { vdisk: name.into(), to: to.into() })?;
        loop {
            let vdisk = self.status().vdisks.into_iter().find(|vdisk| vdisk.name == name);
            let vdisk = vdisk.context("the vDisk has just been deleted")?;
            match (vdisk.state, vdisk.node.as_deref()) {
                (VdiskState::Online, Some(node)) if node == to => return Ok(vdisk),
                (VdiskState::Online, Some(node)) => {
                    bail!("node {to} did not take vDisk {name}, so node {node} serves it")
                }
                _ if started.elapsed() > MOVE_TIMEOUT => {
                    bail!("vDisk {name} is not yet online again: see `sidestep status`")
                }
                _ => thread::sleep(LOOK_PERIOD),
            }
        }
    }

    /// Runs on that node.
    pub fn drain_node(&self, name: &str, keeps_data: bool) -> Result<NodeView> {
        let checked = self.control.run(NodeCommand::CheckDrain { keeps_data });
        checked.with_context(|| format!("cannot drain node {name}"))?;
        self.change_own_stage(name, NodeStage::Drained, keeps_data)
    }

    pub fn paths(&self) -> Vec<(u16, Vec<PathView>)> {
        let own = self.cluster.membership().map(|it| (it.node().number(), self.own_paths()));
        self.ask_peers(&Request::Paths).into_iter().chain(own).collect()
    }

    /// Whichever nodes own the hosts' vDisks.
    pub fn own_paths(&self) -> Vec<PathView> {
        let paths = self.shards.reports(Freshness::Recent).into_iter().flat_map(|it| it.paths);
        paths
            .map(|(vdisk, it)| PathView {
                host: it.name,
                protocol: it.protocol,
                address: it.address,
                vdisk,
            })
            .collect()
    }

    pub fn cancel_node_drain(&self, name: &str) -> Result<NodeView> {
        ensure!(self.node_view(name)?.drained, "node {name} is not drained");
        self.change_own_stage(name, NodeStage::Active, false)
    }

    fn change_own_stage(&self, name: &str, stage: NodeStage, keeps_data: bool) -> Result<NodeView> {
        let cluster = self.cluster.membership()?;
        let own = cluster.node().number();
        commit_draft(cluster.etcd(), |view| {
            Ok(view.set_node_stage(own, stage).map(|it| (it, ())))
        })?;
        self.control.tell(NodeCommand::FollowStage { stage, keeps_data });
        info!(?stage, "this node has a new role");
        self.node_view(name)
    }

    pub fn remove_node(&self, name: &str, accepts_loss: bool) -> Result<RemovalView> {
        let (node, etcd) = (self.node_view(name)?, self.cluster.membership()?.etcd());
        let mut damaged = (self.check_removal(&node, accepts_loss))
            .with_context(|| format!("cannot remove node {name}"))?;
        let next_step = |view: &View| {
            let number = find_node(view, name)?;
            ensure!(!view.alive.contains_key(&number), "node {name} has just started");
            let Some((transaction, losses)) = view.fall_back(number) else {
                return Ok(Some((view.remove_node(number), None)));
            };
            ensure!(accepts_loss, "node {name} alone has a vDisk's newest data: {REMOVAL_ADVICE}");
            Ok(Some((transaction, Some(losses))))
        };
        let mut lost = Vec::new();
        while let Some(losses) = commit_draft(etcd, next_step)?.flatten() {
            losses
                .iter()
                .for_each(|loss| warn!(node = name, ?loss, "gave up a vDisk's newest data"));
            lost.extend(losses.into_iter().map(
                |cluster::Loss { vdisk, back_to_unix_seconds, snapshots }| LossView {
                    vdisk,
                    back_to_unix_seconds,
                    snapshots,
                },
            ));
        }
        damaged.retain(|vdisk| lost.iter().all(|loss| loss.vdisk != *vdisk));
        self.control.tell(NodeCommand::AwaitRemoval(node.number));
        info!(node = name, "removed a node");
        Ok(RemovalView { node, lost, damaged })
    }

    /// Returns the vDisks of which it may hold the only copy of something.
    fn check_removal(&self, node: &NodeView, accepts_loss: bool) -> Result<Vec<String>> {
        ensure!(node.state == NodeState::Down, "it is running: drain it, then stop it");
        let status = self.status();
        let is_at_risk = |it: &&VdiskView| {
            it.state != VdiskState::Online || it.stranded_groups > 0 || !it.unreadable.is_empty()
        };
        let at_risk: Vec<_> =
            status.vdisks.iter().filter(is_at_risk).map(|vdisk| vdisk.name.clone()).collect();
        if let Some(vdisk) = at_risk.first().filter(|_| !accepts_loss) {
            bail!("it may hold the only copy of parts of vDisk {vdisk}: {REMOVAL_ADVICE}");
        }
        let mut reports =
            status.cluster.iter().flat_map(|it| &it.nodes).filter_map(|it| it.report.as_ref());
        ensure!(
            accepts_loss || reports.all(|it| it.stranded_groups == 0),
            "it may hold the only copy of what a clone shares with its source: {REMOVAL_ADVICE}"
        );
        Ok(at_risk)
    }

    fn node_view(&self, name: &str) -> Result<NodeView> {
        let mut nodes = self.status().cluster.into_iter().flat_map(|cluster| cluster.nodes);
        nodes
            .find(|node| node.name == name)
            .with_context(|| format!("there is no node {name:?}: see `sidestep node list`"))
    }
}
