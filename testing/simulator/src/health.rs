//! What state the cluster is in, as it says itself and as hosts find it.

use std::collections::BTreeSet;

use catalog::Stage;
use store::CanLose;

use crate::hosts::{BLOCKS, Kind};
use crate::machine::Process;
use crate::site::Cluster;
use crate::world::Seat;

/// Whether each vDisk is open on its owner, and nowhere else.
pub fn is_served(cluster: &Cluster) -> bool {
    let (view, mut paths) = (cluster.world.etcd.view(), cluster.paths());
    paths.sort_unstable();
    if cluster.is_one_machine() {
        return paths.iter().map(|(vdisk, _)| vdisk).eq(cluster.vdisks().keys());
    }
    let is_own = |&(vdisk, (run, _)): &(u64, Seat)| {
        view.families[&view.vdisks[&vdisk].family].owner.is_some_and(|owner| owner.run == run.id)
    };
    paths.iter().map(|(vdisk, _)| vdisk).eq(view.vdisks.keys()) && paths.iter().all(is_own)
}

/// Whether every group also has all its replicas, on different nodes.
pub fn is_whole(cluster: &Cluster) -> bool {
    let nodes = || cluster.processes().filter_map(|process| process.node.as_ref());
    let is_in_touch = nodes().all(|node| nodes().all(|other| node.reaches(other.number())));
    let is_current = |it: &Process| it.pool.disks().iter().all(|disk| !disk.is_behind());
    is_in_touch
        && cluster.processes().all(is_current)
        && is_served(cluster)
        && cluster.paths().into_iter().all(|path| {
            let report = cluster.report(path);
            report.degraded_groups + report.misplaced_groups == 0
        })
}

pub fn has_steady_witnesses(cluster: &Cluster) -> bool {
    let view = cluster.world.etcd.view();
    let mut sets = view.nodes.values().map(|node| &node.witnesses[..]);
    let wanted = view.nodes.len().saturating_sub(1).min(2);
    view.alive.len() == view.nodes.len()
        && sets.all(|it| matches!(it, [set] if set.len() >= wanted))
}

/// Reads all of every vDisk, and writes to it. False if any request fails.
pub fn all_answer(cluster: &mut Cluster) -> bool {
    all_take(cluster, true)
}

/// The same without the writes, which would in time replace whatever was lost.
pub fn all_read(cluster: &mut Cluster) -> bool {
    all_take(cluster, false)
}

fn all_take(cluster: &mut Cluster, writes: bool) -> bool {
    cluster.world.hosts.errors.clear();
    let start = cluster.world.hosts.tick();
    for path in cluster.paths() {
        // No host can reach a deleted vDisk, and it does not go solo to be emptied.
        let is_deleted = cluster.world.hosts.records[&path.0].stage == Stage::Deleted;
        if is_deleted && has_a_lone_node(cluster, path.1) {
            continue;
        }
        let blocks = cluster.world.any_blocks();
        cluster.submit(path, Kind::Read, 0..BLOCKS);
        if writes {
            cluster.submit(path, Kind::Write, blocks);
        }
    }
    cluster.wait_for("answers", |it| !it.world.hosts.are_waiting_since(start));
    cluster.world.hosts.errors.is_empty()
}

/// Whether, as this shard's node sees it, only one node of the cluster takes new groups.
fn has_a_lone_node(cluster: &Cluster, (run, _): Seat) -> bool {
    let disks = cluster.machines[run.machine].process.as_ref().expect("it runs").pool.disks();
    let open = disks.iter().filter(|disk| disk.state().takes_groups());
    let nodes: BTreeSet<_> = open.map(|disk| disk.location().node).collect();
    !cluster.is_one_machine() && nodes.len() == 1
}

/// As `status` reckons it. The pool is `healthy` only if this allows a loss.
pub fn can_lose(cluster: &Cluster) -> CanLose {
    let (view, paths) = (cluster.world.etcd.view(), cluster.paths());
    let answers = |node| {
        let answering = cluster.processes().filter(|it| is_responsive(it, cluster.world.now_ns));
        let mut nodes = answering.filter_map(|process| process.node.as_ref());
        Some(nodes.find(|it| it.number() == node)?.dependable_disks())
    };
    let of_vdisk = |&vdisk: &u64| {
        let owner = view.families[&view.vdisks[&vdisk].family].owner?;
        let &(_, seat) = paths.iter().find(|it| (it.0, it.1.0.id) == (vdisk, owner.run))?;
        view.is_running(owner).then(|| cluster.report((vdisk, seat)).can_lose)
    };
    let each = view.vdisks.keys().map(|vdisk| of_vdisk(vdisk).unwrap_or_default());
    each.reduce(CanLose::min).unwrap_or_default().min(view.can_lose(answers))
}

fn is_responsive(process: &Process, now_ns: u64) -> bool {
    let shards = process.shards.iter().map(|shard| shard.paused_until_ns);
    process.control.lease.is_some()
        && shards.chain([process.control.paused_until_ns]).all(|until_ns| until_ns <= now_ns)
}
