//! A cluster's status, put together from what each node says of its own disks and vDisks.

use std::collections::HashMap;
use std::ops::Add;

use api::{
    CanLose, ClusterView, DiskView, Health, NodeReport, NodeState, NodeView, Status, VdiskState,
    VdiskView,
};
use catalog::{Stage, VDisk};
use cluster::records::{NodeNumber, NodeRecord, NodeStage};
use cluster::{LocalNode, View};
use itertools::Itertools;
use node::control::Parts;

use super::overview::{Overview, can_lose, slot_bytes};
use super::problems::{Problem, conclude};
use super::summary::{ServerInfo, settle_can_lose, summarize};
use crate::control::ControlHandle;
use crate::peering::Cluster;

/// The cluster as this node sees it, and what is wrong with this node's part in it.
pub fn own_view(
    cluster: &Cluster,
    control: &ControlHandle,
    overview: &Overview,
    info: &ServerInfo,
) -> Option<(ClusterView, Vec<Problem>)> {
    let membership = cluster.membership().ok()?.clone();
    let (node, [bids_awarded, bids_failed]) = (membership.node(), membership.auction().counts());
    let report = NodeReport {
        started_unix_seconds: info.started_unix_seconds,
        nvme_tcp: info.nvme_tcp.clone(),
        iscsi: info.iscsi.clone(),
        cpu_percent: node.cpu_percent(),
        dependable_disks: node.dependable_disks(),
        bids_awarded,
        bids_failed,
        stranded_groups: overview.vdisk_activity().map(|it| it.store.stranded_groups).sum(),
    };
    control.read(move |parts| describe_cluster(parts, membership.node(), report))
}

fn describe_cluster(
    parts: &Parts,
    node: &LocalNode,
    report: NodeReport,
) -> Option<(ClusterView, Vec<Problem>)> {
    let (ownership, catalog) = (parts.ownership(), parts.catalog());
    let (view, etcd_error) = (ownership.view(), ownership.trouble().cloned());
    let own = catalog.contents().cluster_membership.as_ref()?;
    let name = &own.name;
    let without_etcd =
        etcd_error.iter().map(|error| format!("node {name} makes no change without etcd: {error}"));
    let unclaimed = node.unclaimed_vdisks().iter().find_map(|id| view.vdisks.get(id)).map(|it| {
        format!("node {name} cannot use all its free space until vDisk {} is online", it.vdisk.name)
    });
    let uncopied = catalog.lacks_room_for_records().then(|| {
        format!(
            "node {name} has no room for its copy of etcd's records, which `sidestep recover` \
             would need: free some space on each of its disks"
        )
    });
    let problems = without_etcd.chain(unclaimed).chain(uncopied);
    let problems = problems.map(|words| (Health::Degraded, words)).collect();
    let mut report = Some(report);
    let describe = |(&number, record)| NodeView {
        report: report.take_if(|_| number == own.node),
        ..node_view(parts, number, record, node.reaches(number))
    };
    let nodes = view.nodes.iter().sorted_by_key(|it| &it.1.name).map(describe).collect();
    Some((ClusterView { uuid: own.cluster, node: own.name.clone(), etcd_error, nodes }, problems))
}

/// Adds the other nodes' findings to this node's, and draws the conclusions for the whole cluster.
pub fn combine(
    status: &mut Status,
    others: Vec<(NodeNumber, Status)>,
    history_warning: Option<String>,
    overview: &Overview,
    view: &View,
) {
    let own = overview.contents().cluster_membership.iter().map(|it| it.node);
    let answered: Vec<_> = own.chain(others.iter().map(|(node, _)| *node)).collect();
    let all = || [&*status].into_iter().chain(others.iter().map(|(_, other)| other));
    let sharers = |share: fn(&DiskView) -> f64| {
        all().filter(|node| node.disks.iter().any(|disk| share(disk) > 0.0)).count().max(1) as f64
    };
    // The nodes whose hosts have lately read, and written.
    let (readers, writers) =
        (sharers(|it| it.read_share_percent), sharers(|it| it.write_share_percent));
    others.into_iter().for_each(|(node, other)| merge(status, node, other));
    for disk in &mut status.disks {
        disk.read_share_percent /= readers;
        disk.write_share_percent /= writers;
    }
    let unserved = unserved_vdisks(overview, view, status, &answered);
    let nodes = status.cluster.iter().flat_map(|cluster| &cluster.nodes);
    let history = history_warning.map(|warning| (Health::Healthy, warning));
    let causes = nodes.filter_map(node_problem).chain(history).collect();
    let uuids: Vec<_> = unserved.iter().map(|(_, it)| it.uuid).collect();
    for (vdisk, description) in unserved {
        match vdisk.stage {
            Stage::Deleted => keep_unserved_source(status, view, vdisk, description),
            _ => status.vdisks.push(description),
        }
    }
    status.vdisks.sort_by(|a, b| a.name.cmp(&b.name));
    count_groups_of_sources(status, view);
    if let Some(bound) = status.cluster.as_ref().map(|cluster| failover_bound(view, cluster)) {
        status.can_lose = status.can_lose.min(bound);
        status.vdisks.iter_mut().for_each(|vdisk| vdisk.can_lose = vdisk.can_lose.min(bound));
    }
    settle_can_lose(status);
    summarize(status);
    conclude(status, overview.pool(), causes, &uuids);
}

/// What may fail as far as the nodes' agreement, their witnesses and etcd are concerned.
fn failover_bound(view: &View, cluster: &ClusterView) -> CanLose {
    let nodes = cluster.nodes.iter();
    let answers: HashMap<_, _> =
        nodes.filter_map(|it| Some((it.number, &it.report.as_ref()?.dependable_disks))).collect();
    let bound = can_lose(view.can_lose(|node| answers.get(&node).copied().cloned()));
    if cluster.etcd_error.is_some() { CanLose { nodes: 0, ..bound } } else { bound }
}

/// Nothing is known of its groups, so its clones can count on none.
fn keep_unserved_source(status: &mut Status, view: &View, source: &VDisk, description: VdiskView) {
    let listed = view.vdisks.values().map(|it| &it.vdisk).filter(|it| it.stage != Stage::Deleted);
    let clones = listed.filter(|clone| view.ancestors_of(clone).any(|it| it.id == source.id));
    let names: Vec<_> = clones.map(|clone| clone.name.clone()).collect();
    let nothing = CanLose { disks: 0, nodes: 0 };
    let clones = status.vdisks.iter_mut().filter(|it| names.contains(&it.name));
    clones.for_each(|clone| clone.can_lose = nothing);
    status.kept_sources.push((description, names));
}

/// Those that no node has reported, deleted ones too.
fn unserved_vdisks<'a>(
    overview: &Overview,
    view: &'a View,
    status: &Status,
    answered: &[NodeNumber],
) -> Vec<(&'a VDisk, VdiskView)> {
    let is_unserved = |vdisk: &&VDisk| reported(status).all(|it| it.uuid != vdisk.uuid);
    let describe = |vdisk: &'a VDisk| {
        let owner = view.owner_of(vdisk.id);
        let is_expected = owner.is_none_or(|owner| answered.contains(&owner));
        let node = owner.and_then(|owner| Some(view.nodes.get(&owner)?.name.clone()));
        let reason = match &node {
            Some(owner) if is_expected => format!("node {owner} is taking it over"),
            Some(owner) => format!(
                "its owner, node {owner}, does not answer, and no other has taken it over yet"
            ),
            None => "no node has taken it over yet".into(),
        };
        let state = if is_expected { VdiskState::Opening } else { VdiskState::Offline };
        (vdisk, VdiskView { state, node, reason: Some(reason), ..overview.vdisk(vdisk) })
    };
    view.vdisks.values().map(|record| &record.vdisk).filter(is_unserved).map(describe).collect()
}

fn node_view(parts: &Parts, number: NodeNumber, record: &NodeRecord, is_up: bool) -> NodeView {
    let (ownership, members) = (parts.ownership(), parts.disks());
    let (view, drives) = (ownership.view(), members.all());
    let disks = record.disks.iter().filter_map(|member| Some(&drives.get(&member.id)?.disk));
    let listed = view.vdisks.values().map(|it| &it.vdisk).filter(|it| it.stage != Stage::Deleted);
    let owned = listed.filter(|it| view.owner_of(it.id) == Some(number));
    let rack = view.cluster.as_ref().and_then(|cluster| cluster.racks.get(record.rack as usize));
    NodeView {
        name: record.name.clone(),
        number,
        state: match (is_up, view.alive.contains_key(&number)) {
            (true, _) => NodeState::Up,
            (false, true) => NodeState::Unreachable,
            (false, false) => NodeState::Down,
        },
        drained: record.stage == NodeStage::Drained,
        peer: record.address,
        rack: rack.filter(|rack| !rack.is_empty()).cloned(),
        disks: record.disks.len(),
        total_bytes: disks.clone().map(|disk| slot_bytes(disk.slots())).sum(),
        used_bytes: disks.map(|disk| slot_bytes(disk.used_slots())).sum(),
        vdisks: owned.map(|vdisk| vdisk.name.clone()).sorted().collect(),
        report: None,
    }
}

fn node_problem(node: &NodeView) -> Option<Problem> {
    let NodeView { name, peer, .. } = node;
    let words = match node.state {
        NodeState::Up if node.report.is_some() => return None,
        NodeState::Down => format!(
            "node {name} is down: start it, or give it up with `sidestep node remove {name}`"
        ),
        _ => format!("node {name} does not answer at {peer}: check the network, and its log"),
    };
    Some((Health::Degraded, words))
}

fn merge(status: &mut Status, number: NodeNumber, other: Status) {
    let own_view = other.cluster.into_iter().flat_map(|it| it.nodes).find(|it| it.number == number);
    let name = own_view.as_ref().map(|node| node.name.clone());
    let mut nodes = status.cluster.iter_mut().flat_map(|cluster| &mut cluster.nodes);
    if let Some((node, own_view)) = nodes.find(|node| node.number == number).zip(own_view) {
        *node = own_view;
    }
    for seen in other.disks {
        if let Some(disk) = status.disks.iter_mut().find(|disk| disk.id == seen.id) {
            let is_home = seen.node == name;
            merge_disk(disk, seen, is_home);
        }
    }
    // For a moment a fenced owner may list a vDisk too.
    for vdisk in other.vdisks {
        match status.vdisks.iter_mut().find(|it| it.uuid == vdisk.uuid) {
            Some(known) if known.state != VdiskState::Online => *known = vdisk,
            Some(_) => {}
            None => status.vdisks.push(vdisk),
        }
    }
    status.can_lose = status.can_lose.min(other.can_lose);
    let at = if other.health > status.health { 0 } else { status.problems.len() };
    status.problems.splice(at..at, other.problems);
    status.health = status.health.max(other.health);
    status.kept_sources.extend(other.kept_sources);
    status.capacity.kept_for_clones_bytes += other.capacity.kept_for_clones_bytes;
    status.written = status.written + other.written;
    let scrub = &mut status.scrub;
    scrub.running = scrub.running.into_iter().chain(other.scrub.running).reduce(Add::add);
    scrub.completed += other.scrub.completed;
    scrub.last = scrub.last.into_iter().chain(other.scrub.last).reduce(Add::add);
}

/// A disk's own node knows its state and its counts. Any node may have found it slow, or rotten.
fn merge_disk(disk: &mut DiskView, mut seen: DiskView, is_home: bool) {
    if is_home {
        std::mem::swap(disk, &mut seen);
    }
    if disk.state.is_working() && seen.placement > disk.placement {
        (disk.placement, disk.reason) = (seen.placement, seen.reason);
    }
    disk.read_estimate_us = disk.read_estimate_us.or(seen.read_estimate_us);
    disk.write_estimate_us = disk.write_estimate_us.or(seen.write_estimate_us);
    disk.read_share_percent += seen.read_share_percent;
    disk.write_share_percent += seen.write_share_percent;
    disk.bad_blocks += seen.bad_blocks;
    disk.mended_blocks += seen.mended_blocks;
}

fn reported(status: &Status) -> impl Iterator<Item = &VdiskView> {
    status.vdisks.iter().chain(status.kept_sources.iter().map(|(source, _)| source))
}

/// Each node has counted only those of the sources that it owns.
fn count_groups_of_sources(status: &mut Status, view: &View) {
    let to_move: HashMap<_, _> =
        reported(status).map(|it| (it.uuid, it.degraded_groups + it.misplaced_groups)).collect();
    let clones = view.vdisks.values().map(|it| &it.vdisk).filter(|it| it.source.is_some());
    let of_sources = |clone| view.ancestors_of(clone).filter_map(|it| to_move.get(&it.uuid)).sum();
    let sums: HashMap<_, u64> = clones.map(|clone| (clone.uuid, of_sources(clone))).collect();
    for vdisk in &mut status.vdisks {
        // One that etcd lacks, as on one machine, has all its sources here.
        vdisk.source_groups_to_move =
            *sums.get(&vdisk.uuid).unwrap_or(&vdisk.source_groups_to_move);
    }
}
