//! Which nodes a vDisk may prefer, and be moved to. A source and its clones have one owner.

use api::{Result, bail, ensure, err};
use catalog::{Contents, VDisk};
use cluster::View;
use cluster::records::{NodeNumber, NodeStage};

use crate::shard::VdiskId;

pub fn find_node(view: &View, name: &str) -> Result<NodeNumber> {
    let absence = || err!(NotFound, "there is no node {name:?}: see `sidestep node list`");
    view.node_named(name).ok_or_else(absence)
}

pub fn check_in_service(view: &View, node: NodeNumber) -> Result<()> {
    let name = &view.nodes[&node].name;
    match view.nodes[&node].stage {
        NodeStage::Active => Ok(()),
        NodeStage::Drained => bail!(
            FailedPrecondition,
            "node {name} is drained: run `sidestep node drain {name} --cancel` first"
        ),
        _ => bail!(FailedPrecondition, "node {name} has yet to finish joining the cluster"),
    }
}

/// The members of a vDisk's family that prefer a node, each with its name.
fn preferences(contents: &Contents, of: VdiskId) -> impl Iterator<Item = (&VDisk, &str)> {
    let first = contents.lineage(of).last();
    let members = first.into_iter().flat_map(|first| contents.dependants(first.id));
    members.filter_map(|it| Some((it, it.preferred_node.as_deref()?)))
}

/// Checks the node that an entry has just been given. The catalog need not have the entry yet.
pub fn check_preference(contents: &Contents, view: &View, vdisk: &VDisk) -> Result<()> {
    let Some(node) = &vdisk.preferred_node else { return Ok(()) };
    ensure!(
        view.cluster.is_some(),
        FailedPrecondition,
        "--node is for the vDisks of a cluster, and this daemon is not part of one: see --etcd in \
         `sidestep serve --help`"
    );
    check_in_service(view, find_node(view, node)?)?;
    let mut all = preferences(contents, vdisk.source.map_or(vdisk.id, |source| source.vdisk));
    if let Some((VDisk { name, .. }, other)) = all.find(|it| it.0.id != vdisk.id && it.1 != node) {
        bail!(
            FailedPrecondition,
            "vDisk {name} prefers node {other}, and shares its owner with vDisk {}, as a source and \
             its clones do: run `sidestep vdisk set {name} --node auto` first",
            vdisk.name
        );
    }
    Ok(())
}

/// Refuses a move that would only be undone.
pub fn check_not_preferred_elsewhere(
    contents: &Contents,
    view: &View,
    vdisk: VdiskId,
    to: &str,
) -> Result<()> {
    let is_in_service = |name| view.takers().any(|node| view.nodes[&node].name == name);
    let elsewhere =
        preferences(contents, vdisk).find(|&(_, node)| node != to && is_in_service(node));
    let Some((VDisk { name, .. }, node)) = elsewhere else { return Ok(()) };
    bail!(
        FailedPrecondition,
        "vDisk {name} prefers node {node}, and would go back there with its sources and clones: \
         run `sidestep vdisk set {name} --node {to}`, or `--node auto` first"
    )
}
