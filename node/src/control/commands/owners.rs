//! The commands that say which node is to serve a vDisk.

use api::{RebalanceStep, Result, ensure};
use catalog::VDisk;
use cluster::records::NodeNumber;
use cluster::spreader::{Move, Unfit};
use store::time::SECOND;

use super::clones::await_own_family;
use super::lifecycle::in_cluster;
use super::nodes::MOVE_TIMEOUT_NS;
use crate::control::ownership::{OnEtcd, Work};
use crate::control::preferences::{check_in_service, check_not_preferred_elsewhere, find_node};
use crate::control::{Task, find_vdisk};
use crate::shard::VdiskId;

/// A node that has just started needs a moment to meet the others, and to say so.
const READINESS_TIMEOUT_NS: u64 = 3 * SECOND;

fn with_work<T>(task: &Task, look: impl FnOnce(&OnEtcd, Work) -> T) -> Option<T> {
    let (catalog, vdisks, scrubs) = (task.catalog(), task.vdisks(), task.scrubs());
    let work = Work { contents: catalog.contents(), vdisks: &vdisks, scrubs: &scrubs };
    task.ownership().cluster().map(|cluster| look(cluster, work))
}

fn begin_hand_over(task: &Task, id: VdiskId, to: NodeNumber) -> bool {
    task.ownership_mut().cluster_mut().is_some_and(|it| it.hand_over(id, to, task.now_ns()))
}

/// Returns once this node has let go of it.
async fn hand_over(task: &Task, id: VdiskId, to: NodeNumber) {
    let epoch = task.ownership().epoch_of(id);
    if begin_hand_over(task, id, to) {
        task.at_most(MOVE_TIMEOUT_NS, || task.ownership().epoch_of(id) != epoch).await;
        task.at_most(MOVE_TIMEOUT_NS, || !task.vdisks().phases().contains_key(&id)).await;
    }
}

fn first_of_family(task: &Task, id: VdiskId) -> Option<VDisk> {
    task.catalog().contents().vdisk(task.ownership().view().family_of(id)).cloned()
}

/// Notes whether the operator has placed the vDisk's family. A hand-over takes the edit along.
pub(super) fn set_moved_by_hand(task: &Task, id: VdiskId, is_moved_by_hand: bool) -> Result<()> {
    let first = first_of_family(task, id);
    let Some(mut first) = first.filter(|it| it.is_moved_by_hand != is_moved_by_hand) else {
        return Ok(());
    };
    first.is_moved_by_hand = is_moved_by_hand;
    task.vdisks_mut().record(&mut task.catalog_mut(), first)
}

/// Returns once this node has let go of it.
pub async fn move_vdisk(task: Task, vdisk: String, to: String) -> Result<()> {
    let VDisk { id, .. } = *find_vdisk(task.catalog().contents(), &vdisk)?;
    let node = find_node(task.ownership().view(), &to)?;
    await_own_family(&task, id).await;
    task.check_owned(id)?;
    let is_in_reach = task.ownership().view().alive.contains_key(&node);
    ensure!(
        is_in_reach && task.ownership().reaches(node),
        Unavailable,
        "node {to} is out of reach"
    );
    check_in_service(task.ownership().view(), node)?;
    if let Some(first) = first_of_family(&task, id) {
        check_not_preferred_elsewhere(task.ownership().view(), &first, &to)?;
    }
    set_moved_by_hand(&task, id, true)?;
    if task.ownership().is_own(node) {
        return task.commit_vdisk(id).await;
    }
    hand_over(&task, id, node).await;
    Ok(())
}

async fn await_readiness(task: &Task) {
    let is_starting = |it: &Unfit| matches!(it, Unfit::OutOfReach | Unfit::Unready);
    let are_ready =
        |it: &OnEtcd| !it.spreader().unfit_nodes(task.now_ns()).values().any(is_starting);
    task.at_most(READINESS_TIMEOUT_NS, || in_cluster(task, are_ready)).await;
}

/// Hands a vDisk to its preferred node, and says whether it has. If not, it goes there when it can.
pub async fn move_to_preferred(task: Task, id: VdiskId) -> bool {
    await_readiness(&task).await;
    await_own_family(&task, id).await;
    let due = with_work(&task, |cluster, work| cluster.due_at(work, id, task.now_ns())).flatten();
    let Some(to) = due.filter(|_| task.check_owned(id).is_ok()) else { return false };
    hand_over(&task, id, to).await;
    true
}

/// The names of the nodes that a rebalance would give nothing, each with the reason.
pub async fn unfit_nodes(task: Task) -> Vec<(String, Unfit)> {
    await_readiness(&task).await;
    let ownership = task.ownership();
    let unfit =
        ownership.cluster().into_iter().flat_map(|it| it.spreader().unfit_nodes(task.now_ns()));
    unfit
        .filter_map(|(node, it)| Some((ownership.view().nodes.get(&node)?.name.clone(), it)))
        .collect()
}

/// Begins this node's next few moves towards even loads, unless the last have yet to end. Give it
/// to every node again and again, until none is moving.
pub async fn rebalance(task: Task) -> Result<RebalanceStep> {
    task.check_editable()?;
    let is_waiting =
        task.vdisks().have_newcomers() || !in_cluster(&task, |it| !it.spreader().is_moving());
    let moves = with_work(&task, |cluster, work| cluster.moves_now(work, task.now_ns()));
    let moves = moves.filter(|_| !is_waiting).unwrap_or_default();
    for &Move { family, from, to } in &moves {
        if from != to {
            set_moved_by_hand(&task, family, false)?;
        }
        begin_hand_over(&task, family, to);
    }
    let revision = task.ownership().view().revision;
    Ok(RebalanceStep { is_moving: is_waiting || !moves.is_empty(), revision })
}
