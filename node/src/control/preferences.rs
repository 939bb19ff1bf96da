//! Which nodes a vDisk may prefer, and be moved to.

use api::{Result, bail, ensure, err};
use catalog::{Stage, VDisk};
use cluster::View;
use cluster::records::{NodeNumber, NodeStage};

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

/// Checks the node that an entry has just been given. The catalog need not have the entry yet.
pub fn check_preference(view: &View, vdisk: &VDisk) -> Result<()> {
    let Some(node) = &vdisk.preferred_node else { return Ok(()) };
    ensure!(
        view.cluster.is_some(),
        FailedPrecondition,
        "--node is for the vDisks of a cluster, and this daemon is not part of one: see --etcd in \
         `sidestep serve --help`"
    );
    check_in_service(view, find_node(view, node)?)
}

/// Refuses a move that would only be undone. `first` is the first vDisk of the family.
pub fn check_not_preferred_elsewhere(view: &View, first: &VDisk, to: &str) -> Result<()> {
    let is_in_service = |name: &str| view.takers().any(|node| view.nodes[&node].name == name);
    let elsewhere = first.preferred_node.as_ref().filter(|&node| node != to && is_in_service(node));
    let (Some(node), name) = (elsewhere.filter(|_| first.stage != Stage::Deleted), &first.name)
    else {
        return Ok(());
    };
    bail!(
        FailedPrecondition,
        "vDisk {name} prefers node {node}, and would go back there: run `sidestep vdisk set {name} \
         --node {to}`, or `--node auto` first"
    )
}
