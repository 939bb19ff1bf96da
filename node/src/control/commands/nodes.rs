//! Which node serves a vDisk, and which others could.

use api::{Result, ensure, err};
use catalog::Role;
use cluster::View;
use cluster::kv::Revision;
use cluster::records::{NodeNumber, NodeStage};
use store::time::SECOND;
use tracing::info;

use super::lifecycle::in_cluster;
use crate::control::capacity::check_node_emptying;
use crate::control::ownership::Ownership;
use crate::control::{MemberDisk, Parts, Phase, Task, find_vdisk};

/// Longer than a hand-over that ends in an abandonment, and a recovery after it.
pub const MOVE_TIMEOUT_NS: u64 = 60 * SECOND;
/// How long a command waits for a vDisk that is between owners.
const OWNER_TIMEOUT_NS: u64 = 10 * SECOND;
const CATCH_UP_TIMEOUT_NS: u64 = 3 * SECOND;

pub fn find_node(view: &View, name: &str) -> Result<NodeNumber> {
    let absence = || err!(NotFound, "there is no node {name:?}: see `sidestep node list`");
    view.node_named(name).ok_or_else(absence)
}

/// The other node that serves a vDisk, if one does. It waits for one that is between owners.
pub async fn locate(task: Task, name: String, must_be_here: bool) -> Result<Option<NodeNumber>> {
    // `Some` once the vDisk is known to be missing, is served here, or has an owner within reach.
    let find = || {
        let (ownership, vdisks) = (task.ownership(), task.vdisks());
        let view = ownership.view();
        let Some(id) = view.vdisk_named(&name).map(|it| it.vdisk.id) else { return Some(None) };
        let is_served = ownership.epoch_of(id).is_some() && !vdisks.is(id, &Phase::Opening);
        match view.owner_of(id)? {
            owner if ownership.is_own(owner) => is_served.then_some(None),
            owner => (!must_be_here && ownership.reaches(owner)).then_some(Some(owner)),
        }
    };
    task.at_most(OWNER_TIMEOUT_NS, || find().is_some()).await;
    find().ok_or_else(|| {
        err!(Unavailable, "no node within reach serves vDisk {name}: see `sidestep status`")
    })
}

fn other_takers(ownership: &Ownership) -> impl Iterator<Item = NodeNumber> {
    ownership.view().takers().filter(|&node| !ownership.is_own(node) && ownership.reaches(node))
}

/// The other node that is to make a new vDisk, if this one is drained.
pub fn place(ownership: &Ownership) -> Option<NodeNumber> {
    let mut active = ownership.view().nodes.iter().filter(|it| it.1.stage == NodeStage::Active);
    other_takers(ownership).next().filter(|_| !active.any(|(&node, _)| ownership.is_own(node)))
}

/// Returns once this node has let go of it.
pub async fn move_vdisk(task: Task, vdisk: String, to: String) -> Result<()> {
    let id = find_vdisk(task.catalog().contents(), &vdisk)?.id;
    let node = find_node(task.ownership().view(), &to)?;
    let epoch = task.check_owned(id)?;
    check_successor(&task.ownership(), node, &to)?;
    let is_own = task.ownership().is_own(node);
    if !is_own && task.ownership_mut().tell(|it| it.hand_over(id, node)) == Some(true) {
        info!(vdisk, node = to, "handing a vDisk over");
        task.at_most(MOVE_TIMEOUT_NS, || task.ownership().epoch_of(id) != Some(epoch)).await;
        task.at_most(MOVE_TIMEOUT_NS, || !task.vdisks().phases().contains_key(&id)).await;
    }
    Ok(())
}

fn check_successor(ownership: &Ownership, node: NodeNumber, name: &str) -> Result<()> {
    let is_in_reach = ownership.view().alive.contains_key(&node) && ownership.reaches(node);
    ensure!(is_in_reach, Unavailable, "node {name} is out of reach");
    ensure!(
        ownership.view().nodes[&node].stage == NodeStage::Active,
        FailedPrecondition,
        "node {name} is drained: run `sidestep node drain {name} --cancel` first"
    );
    Ok(())
}

/// Refuses to drain this node if the others could not take its place.
pub fn check_drain(parts: &Parts, keeps_data: bool) -> Result<()> {
    parts.check_editable()?;
    let ownership = parts.ownership();
    let (others, view) = (other_takers(&ownership).count(), ownership.view());
    ensure!(others > 0, FailedPrecondition, "no other node is in service");
    let replicas = view.vdisks.values().map(|it| it.vdisk.replicas).max().unwrap_or(1);
    if keeps_data { Ok(()) } else { check_node_emptying(&parts.disks(), others, replicas) }
}

/// Has this node's disks follow a stage that etcd has been given for `own`.
pub async fn follow_stage(task: Task, own: NodeNumber, stage: NodeStage, keeps_data: bool) {
    let (from, to) = match stage {
        NodeStage::Drained => (&[Role::Active, Role::Filling][..], Role::Draining),
        _ => (&[Role::Draining][..], Role::Filling),
    };
    let changes =
        |it: &MemberDisk| !keeps_data && !it.is_in_transit && from.contains(&it.member.role);
    task.disks_mut().set_roles(&mut task.catalog_mut(), to, task.now_ns(), changes);
    task.commit().await;
    let is_shown = || task.ownership().view().nodes.get(&own).is_none_or(|it| it.stage == stage);
    task.at_most(MOVE_TIMEOUT_NS, is_shown).await;
}

pub async fn await_removal(task: Task, node: NodeNumber) {
    task.at_most(MOVE_TIMEOUT_NS, || !task.ownership().view().nodes.contains_key(&node)).await;
}

/// Waits a little for the shards to be told all of a revision of etcd.
pub async fn catch_up(task: Task, revision: Revision) {
    task.at_most(CATCH_UP_TIMEOUT_NS, || in_cluster(&task, |it| it.has_acted_on(revision))).await;
}
