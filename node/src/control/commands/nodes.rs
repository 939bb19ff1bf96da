//! Which node serves a vDisk, and which others could.

use api::{Result, bail, ensure};
use catalog::Role;
use cluster::View;
use cluster::kv::Revision;
use cluster::records::{NodeNumber, NodeRecord, NodeStage};
use store::time::SECOND;

use super::lifecycle::in_cluster;
use crate::control::capacity::check_node_emptying;
use crate::control::ownership::Ownership;
use crate::control::{Claim, MemberDisk, Parts, Phase, Task};

/// Longer than a hand-over that ends in an abandonment, and a recovery after it.
pub const MOVE_TIMEOUT_NS: u64 = 60 * SECOND;
/// How long a command waits for a vDisk that is between owners.
const OWNER_TIMEOUT_NS: u64 = 10 * SECOND;
const CATCH_UP_TIMEOUT_NS: u64 = 3 * SECOND;

/// Where a command on a vDisk is to run.
pub enum Location {
    /// Or nowhere, if there is no such vDisk. It does not move unasked while the claim lasts.
    Here(Claim),
    At(NodeNumber),
}

/// It waits for a vDisk that is between owners. A command that another node has sent goes further
/// only if this one has just handed the vDisk over, since otherwise its own view may be the old one.
pub async fn locate(task: Task, name: String, is_from_peer: bool) -> Result<Location> {
    // `Some` once the vDisk is known to be missing, is served here, or has an owner within reach.
    let find = || {
        let (ownership, vdisks) = (task.ownership(), task.vdisks());
        let view = ownership.view();
        let Some(record) = view.vdisk_named(&name) else { return Some(None) };
        let id = record.vdisk.id;
        let is_served = ownership.epoch_of(id).is_some() && !vdisks.is(id, &Phase::Opening);
        let may_pass_on =
            !is_from_peer || in_cluster(&task, |it| it.spreader().has_lately_handed(record.family));
        match view.owner_of(id)? {
            owner if ownership.is_own(owner) => is_served.then_some(None),
            owner => (may_pass_on && ownership.reaches(owner)).then_some(Some(owner)),
        }
    };
    task.at_most(OWNER_TIMEOUT_NS, || find().is_some()).await;
    match find() {
        Some(Some(owner)) => Ok(Location::At(owner)),
        Some(None) => Ok(Location::Here(keep_here(task, name).await)),
        None => {
            bail!(Unavailable, "no node within reach serves vDisk {name}: see `sidestep status`")
        }
    }
}

/// Keeps the vDisk that has this name, or is about to get it, from moving unasked.
pub async fn keep_here(task: Task, name: String) -> Claim {
    task.vdisks_mut().keep_here(name)
}

fn other_takers(ownership: &Ownership) -> impl Iterator<Item = NodeNumber> {
    ownership.view().takers().filter(|&node| !ownership.is_own(node) && ownership.reaches(node))
}

/// The other node that is to make a new vDisk: its preferred one, or any if this one is drained.
pub fn place(ownership: &Ownership, preferred: Option<&str>) -> Option<NodeNumber> {
    let preferred = preferred.and_then(|name| ownership.view().node_named(name));
    let mut active = ownership.view().nodes.iter().filter(|it| it.1.stage == NodeStage::Active);
    let is_drained = !active.any(|(&node, _)| ownership.is_own(node));
    (other_takers(ownership).find(|&node| Some(node) == preferred))
        .or_else(|| other_takers(ownership).next().filter(|_| is_drained))
}

/// Refuses what a node of an older release would ignore, or undo.
pub fn check_upgraded(view: &View, what: &str) -> Result<()> {
    let Some(NodeRecord { name, .. }) = view.node_of_older_release() else { return Ok(()) };
    bail!(
        FailedPrecondition,
        "node {name} last ran a release that knows no {what}: upgrade and start it, or remove it"
    )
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
