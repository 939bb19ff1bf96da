//! Moving vDisks between nodes, and draining and removing nodes.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use api::{
    LossView, NodeState, NodeView, PathView, RemovalView, Request, VdiskState, VdiskView,
    show_count, show_size,
};
use cluster::View;
use cluster::records::NodeStage;
use store::catalog::Role;
use store::geometry::SLOT_BYTES;
use tracing::{info, warn};

use super::Daemon;
use super::routing::find_node;
use super::settings::USABLE_PERCENT;
use super::vdisks::find_vdisk;
use crate::control::{Drive, Ledger};
use crate::peering::commit_draft;
use crate::shard::Freshness;

/// Longer than a hand-over that ends in an abandonment, and a recovery after it.
const MOVE_TIMEOUT: Duration = Duration::from_secs(60);
const LOOK_PERIOD: Duration = Duration::from_millis(25);
const REMOVAL_ADVICE: &str = "bring it back and drain it, or give --accept-data-loss";

impl Daemon {
    /// Runs on the vDisk's owner.
    pub fn move_vdisk(&self, name: &str, to: &str) -> Result<VdiskView> {
        let (owned_name, owned_to) = (name.to_owned(), to.to_owned());
        let id = self.control.call(move |ledger| {
            let id = find_vdisk(ledger.catalog.contents(), &owned_name)?.id;
            let (node, own) =
                (find_node(ledger.view(), &owned_to)?, ledger.ownership().node.clone());
            ledger.check_owned(id)?;
            let view = ledger.view();
            ensure!(
                view.alive.contains_key(&node) && own.reaches(node),
                "node {owned_to} is out of reach"
            );
            ensure!(
                view.nodes[&node].stage == NodeStage::Active,
                "node {owned_to} is drained: run `sidestep node drain {owned_to} --cancel` first"
            );
            Ok((node != own.number() && ledger.ownership().reconciler.hand_over(id, node))
                .then_some(id))
        })?;
        let started = Instant::now();
        if let Some(id) = id {
            info!(vdisk = name, node = to, "handing a vDisk over");
            let epoch = self.control.call(move |ledger| ledger.epoch_of(id));
            self.control.wait_at_most(MOVE_TIMEOUT, move |it| {
                (it.epoch_of(id) != epoch || epoch.is_none()).then_some(())
            });
            self.control
                .wait_at_most(MOVE_TIMEOUT, move |it| (!it.phases.contains_key(&id)).then_some(()));
        }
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
        let checked = self.control.call(move |ledger| check_drain(ledger, keeps_data));
        checked.with_context(|| format!("cannot drain node {name}"))?;
        let role = move |role| {
            (!keeps_data && matches!(role, Role::Active | Role::Filling)).then_some(Role::Draining)
        };
        self.change_own_stage(name, NodeStage::Drained, role)
    }

    pub fn paths(&self) -> Vec<(u16, Vec<PathView>)> {
        let Some(cluster) = &self.cluster else { return Vec::new() };
        let own = (cluster.node.number(), self.own_paths());
        self.ask_peers(&Request::Paths).into_iter().chain([own]).collect()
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
        self.change_own_stage(name, NodeStage::Active, |role| {
            (role == Role::Draining).then_some(Role::Filling)
        })
    }

    fn change_own_stage(
        &self,
        name: &str,
        stage: NodeStage,
        new_role: impl Fn(Role) -> Option<Role> + Send + 'static,
    ) -> Result<NodeView> {
        let cluster = self.membership();
        let own = cluster.node.number();
        commit_draft(&cluster.etcd, |view| Ok(view.set_node_stage(own, stage).map(|it| (it, ()))))?;
        let ticket = self.control.call(move |ledger| {
            let own =
                ledger.drives.values().filter(|drive| drive.node.is_none() && !drive.is_in_transit);
            let roles: Vec<_> =
                own.filter_map(|it| Some((it.member.id, new_role(it.member.role)?))).collect();
            roles.into_iter().for_each(|(id, role)| _ = ledger.set_role(id, role));
            ledger.catalog.ticket()
        });
        self.control.wait_for_commit(ticket);
        let is_shown = move |it: &mut Ledger| {
            it.view().nodes.get(&own).is_none_or(|it| it.stage == stage).then_some(())
        };
        self.control.wait_at_most(MOVE_TIMEOUT, is_shown);
        info!(?stage, "this node has a new role");
        self.node_view(name)
    }

    pub fn remove_node(&self, name: &str, accepts_loss: bool) -> Result<RemovalView> {
        let (node, etcd) = (self.node_view(name)?, &self.membership().etcd);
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
        let number = node.number;
        self.control.wait_at_most(MOVE_TIMEOUT, move |it| {
            (!it.view().nodes.contains_key(&number)).then_some(())
        });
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

fn check_drain(ledger: &mut Ledger, keeps_data: bool) -> Result<()> {
    const ADVICE: &str = "add a node, or move only its vDisks with --keep-data";
    ledger.check_editable()?;
    let (node, view) = (ledger.ownership().node.clone(), ledger.view());
    let stays = |other: &&u16| {
        **other != node.number()
            && node.reaches(**other)
            && view.nodes.get(other).is_some_and(|it| it.stage == NodeStage::Active)
    };
    let others = view.alive.keys().filter(stays).count();
    ensure!(others > 0, "no other node is in service");
    if keeps_data {
        return Ok(());
    }
    let replicas = view.vdisks.values().map(|it| it.vdisk.replicas).max().unwrap_or(1);
    ensure!(
        others >= replicas,
        "{} would be left for {replicas} replicas: {ADVICE}",
        show_count(others, "node")
    );
    let takers =
        ledger.drives.values().filter(|drive: &&Drive| drive.node.is_some() && drive.takes_data());
    let room_bytes = takers.map(|it| u64::from(it.disk.slots())).sum::<u64>() * SLOT_BYTES / 100
        * USABLE_PERCENT;
    let needed_bytes = ledger.pool.live_slots() * SLOT_BYTES;
    ensure!(
        needed_bytes <= room_bytes,
        "the vDisks need {} with their replicas, and the other nodes can hold {}: {ADVICE}",
        show_size(needed_bytes),
        show_size(room_bytes)
    );
    Ok(())
}
