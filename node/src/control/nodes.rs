//! Which node serves a vDisk, and which others could.

use api::{Result, ensure, err};
use cluster::View;
use cluster::records::{NodeNumber, NodeRecord, NodeStage};

use super::capacity::check_node_emptying;
use super::disks::Disks;
use super::ownership::Ownership;
use super::vdisks::{Phase, Vdisks};
use crate::shard::VdiskId;

pub fn find_node(view: &View, name: &str) -> Result<NodeNumber> {
    let absence = || err!(NotFound, "there is no node {name:?}: see `sidestep node list`");
    view.node_named(name).ok_or_else(absence)
}

/// `Some` once the vDisk is known to be missing, is served here, or has an owner within reach.
pub(super) fn locate(
    ownership: &dyn Ownership,
    vdisks: &Vdisks,
    name: &str,
    must_be_here: bool,
) -> Option<Option<NodeNumber>> {
    let view = ownership.view();
    let Some(id) = view.vdisk_named(name).map(|it| it.vdisk.id) else { return Some(None) };
    let is_served = ownership.epoch_of(id).is_some() && !vdisks.is(id, &Phase::Opening);
    match view.owner_of(id)? {
        owner if ownership.is_own(owner) => is_served.then_some(None),
        owner => (!must_be_here && ownership.reaches(owner)).then_some(Some(owner)),
    }
}

fn other_takers(ownership: &dyn Ownership) -> impl Iterator<Item = NodeNumber> {
    ownership.view().takers().filter(|&node| !ownership.is_own(node) && ownership.reaches(node))
}

/// The other node that is to make a new vDisk, if this one is drained.
pub(super) fn place(ownership: &dyn Ownership) -> Option<NodeNumber> {
    let mut active = ownership.view().nodes.iter().filter(|it| it.1.stage == NodeStage::Active);
    other_takers(ownership).next().filter(|_| !active.any(|(&node, _)| ownership.is_own(node)))
}

pub(super) fn check_successor(ownership: &dyn Ownership, node: NodeNumber) -> Result<()> {
    let view = ownership.view();
    let NodeRecord { name, stage, .. } = &view.nodes[&node];
    let is_in_reach = view.alive.contains_key(&node) && ownership.reaches(node);
    ensure!(is_in_reach, Unavailable, "node {name} is out of reach");
    ensure!(
        *stage == NodeStage::Active,
        FailedPrecondition,
        "node {name} is drained: run `sidestep node drain {name} --cancel` first"
    );
    Ok(())
}

pub(super) fn check_drain(
    ownership: &dyn Ownership,
    disks: &Disks,
    keeps_data: bool,
) -> Result<()> {
    let others = other_takers(ownership).count();
    ensure!(others > 0, FailedPrecondition, "no other node is in service");
    let replicas = ownership.view().vdisks.values().map(|it| it.vdisk.replicas).max().unwrap_or(1);
    if keeps_data { Ok(()) } else { check_node_emptying(disks, others, replicas) }
}

pub(super) fn advice_on_solo(view: &View, vdisk: VdiskId) -> Option<String> {
    let (node, _) = view.vdisks.get(&vdisk)?.solo()?;
    let name = &view.nodes.get(&node).filter(|_| !view.alive.contains_key(&node))?.name;
    Some(format!(
        ". Its newest data is only on node {name}: start that node or, if it is gone for good, \
         go back to the vDisk's last safe state with `sidestep node remove {name} --accept-data-loss`"
    ))
}
