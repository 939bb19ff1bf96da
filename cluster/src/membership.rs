//! The transactions by which nodes and disks come and go.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use catalog::{ClusterMembership, Member, Stage, VDisk};
use placement_core::{DiskId, Tier};
use uuid::Uuid;

use crate::View;
use crate::draft::Draft;
use crate::handshake::Secret;
use crate::kv::{Lease, Transaction};
use crate::records::{
    AliveRecord, ClusterRecord, FORMAT_VERSION, FamilyRecord, Key, MAX_NODES, NodeNumber,
    NodeRecord, NodeStage, Owner, Position, ProgressRecord, Readiness, VdiskRecord, to_json,
};
use crate::recovery::{self, Awaited};
use crate::sabotage::Bug;

/// No process has this run, so a family that it owns goes to the next that starts on the node.
const NO_RUN: u64 = 0;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("wrong cluster secret: the file differs from the one that the other nodes have")]
    WrongSecret,
    #[error(
        "the cluster has a node named {name} already, with other disks, at {address}: choose another \
         name, or run `sidestep node remove {name}` if that node is gone for good"
    )]
    NameTaken { name: String, address: SocketAddr },
    #[error("node {name} has the peer address {address} already")]
    AddressTaken { name: String, address: SocketAddr },
    #[error("these disks are node {name} of the cluster: start them under that name")]
    OtherName { name: String },
    #[error(
        "these disks belong to cluster {0}, and etcd has no such cluster: check its address and \
         prefix. If its records are lost, stop every node and run `sidestep recover` on each"
    )]
    OtherCluster(Uuid),
    #[error(
        "these disks were node {name}, which has been removed: wipe them to join anew. If etcd has \
         instead been put back to before it joined, run `sidestep recover` on every node"
    )]
    Removed { name: String },
    #[error(
        "these disks are a copy of node {name}'s from before it joined the cluster: give its present ones"
    )]
    OldCopy { name: String },
    #[error(
        "the cluster has a vDisk named {0} already, and so has this pool: rename one of the two with `sidestep vdisk rename`"
    )]
    VdiskNameTaken(String),
    #[error(
        "the cluster's name prefix is {0:?}: give that as --name-prefix, which renames any vDisks \
         that this pool brings"
    )]
    OtherNamePrefix(String),
    #[error("node {name} runs 0.1.0, which cannot read this pool's vDisks: upgrade it first")]
    OlderNode { name: String },
    #[error("the cluster has {MAX_NODES} nodes, which is the most there can be")]
    TooManyNodes,
    #[error(
        "etcd has been put back to older records than the nodes' disks, and would lead to stale or \
         overwritten data: give the nodes the etcd that they last ran with, or stop every node and \
         run `sidestep recover` on each. If this is the one that they ran with, \
         and disks of a copy of the cluster were started on it, delete its key `outdated`"
    )]
    OutdatedEtcd,
    #[error("etcd is being rebuilt, and no node starts until that is done: {0}")]
    Recovering(Awaited),
    #[error(
        "etcd was rebuilt without node {name}, whose disks have later changes: if no node has \
         started since, run `sidestep recover` here and then on the others. Otherwise run \
         `sidestep node remove {name}`, and wipe its disks to join anew"
    )]
    LeftOut { name: String },
    #[error(
        "node {name} is running at {address}, so these disks are a copy of its own: to make them a \
         new node, wipe them and give it another name"
    )]
    StillRunning { name: String, address: SocketAddr },
}

/// A pool that is starting as a node.
#[derive(Clone)]
pub struct Applicant<'a> {
    pub name: &'a str,
    pub rack: &'a str,
    pub address: SocketAddr,
    pub secret: &'a Secret,
    pub pool: Uuid,
    /// What its disks say of it, if it has joined before.
    pub cluster_membership: Option<&'a ClusterMembership>,
    /// Random, and new at each start.
    pub run: u64,
    pub site: u64,
    /// The node's last run, if that is known to have ended though its lease has not.
    pub ended_run: Option<u64>,
    /// What its disks list. All its disk ids are below `next_disk_id`.
    pub vdisks: &'a [VDisk],
    pub next_disk_id: u32,
    /// The name and class of each of its tiers.
    pub tiers: Vec<(&'a str, u8)>,
    /// `None` if any will do.
    pub name_prefix: Option<&'a str>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Admission {
    pub cluster: Uuid,
    pub node: NodeNumber,
    pub rack: u32,
    /// What a pool that is not yet a member adds to its disk ids.
    pub disk_base: u32,
    pub tiers: BTreeMap<String, Tier>,
    pub name_prefix: String,
    /// Its disks lack writes that they once had.
    pub is_reverted: bool,
}

pub(crate) fn proof(secret: &Secret, cluster: Uuid) -> String {
    STANDARD.encode(secret.sign(format!("sidestep cluster {cluster}").as_bytes()))
}

fn rank_of(cluster: &mut ClusterRecord, tier: &str, class: u8) -> Tier {
    let rank = Member::rank_of_new_tier(class, DiskId(cluster.tiers.len() as u32));
    *cluster.tiers.entry(tier.into()).or_insert(rank)
}

/// Founds the cluster as `new_uuid` if there is none.
pub fn admit(
    view: &View,
    applicant: &Applicant,
    new_uuid: Uuid,
) -> Result<(Transaction, Admission), Refusal> {
    let &Applicant { name, rack, address, secret, pool, cluster_membership, run, site, .. } =
        applicant;
    check_cluster(view, cluster_membership)?;
    let mut cluster = view.cluster.clone().unwrap_or_else(|| ClusterRecord {
        version: FORMAT_VERSION,
        uuid: new_uuid,
        secret_proof: proof(secret, new_uuid),
        next_disk_id: 0,
        tiers: BTreeMap::new(),
        racks: Vec::new(),
        name_prefix: applicant.name_prefix.unwrap_or_default().into(),
    });
    if cluster.secret_proof != proof(secret, cluster.uuid) {
        return Err(Refusal::WrongSecret);
    }
    let runs = |node| view.alive.get(node).is_some_and(|it| Some(it.run) != applicant.ended_run);
    if let Some((_, own)) = view.nodes.iter().find(|(node, it)| it.pool == pool && runs(node)) {
        return Err(Refusal::StillRunning { name: own.name.clone(), address: own.address });
    }
    // This refusal stops the whole cluster, so no stranger or twin must get as far.
    check_age(view, cluster_membership)?;
    if applicant.name_prefix.is_some_and(|prefix| prefix != cluster.name_prefix) {
        return Err(Refusal::OtherNamePrefix(cluster.name_prefix));
    }
    let node = number_for(view, applicant)?;
    // Members may trade addresses while they are stopped. A newcomer is likelier to be mistaken.
    let is_kept_by =
        |other| other != node && (cluster_membership.is_none() || view.alive.contains_key(&other));
    if let Some((_, other)) =
        view.nodes.iter().find(|(it, other)| other.address == address && is_kept_by(**it))
    {
        return Err(Refusal::AddressTaken { name: other.name.clone(), address });
    }
    let disk_base = cluster.next_disk_id;
    let known = view.nodes.get(&node).filter(|_| cluster_membership.is_some());
    if known.is_none() {
        check_names(view, applicant.vdisks)?;
        check_formats(view, applicant.vdisks)?;
        cluster.next_disk_id += applicant.next_disk_id;
        for &(tier, class) in &applicant.tiers {
            rank_of(&mut cluster, tier, class);
        }
    }
    let rack = cluster.racks.iter().position(|it| it == rack).unwrap_or_else(|| {
        cluster.racks.push(rack.into());
        cluster.racks.len() - 1
    }) as u32;
    let stage =
        if applicant.vdisks.is_empty() { NodeStage::Applying } else { NodeStage::Importing };
    let new = || NodeRecord {
        name: name.into(),
        pool,
        address,
        rack,
        stage,
        disks: Vec::new(),
        witnesses: vec![Vec::new()],
    };
    let (progress, mut draft) = (view.progress_of(node), Draft::new(view));
    let stamp = known.map_or((0, 0), |_| progress.stamp);
    let is_reverted = cluster_membership.is_some_and(|it| it.stamp < stamp)
        && !Bug::TrustRevertedNode.is_planted();
    let (edits, readiness) = (progress.edits, Readiness::Unready);
    // It is waited for from now on, since its disks are about to be used.
    let copied = Some(Position::default());
    let progress =
        ProgressRecord { run, site, stamp, edits, readiness, copied, ..Default::default() };
    draft.put(Key::Progress(node), &progress);
    let record = NodeRecord { address, rack, ..known.cloned().unwrap_or_else(new) };
    draft.guard(Key::Alive(node)).put(Key::Cluster, &cluster).put(Key::Node(node), &record);
    let ClusterRecord { uuid: cluster, tiers, name_prefix, .. } = cluster;
    let admission = Admission { cluster, node, rack, disk_base, tiers, name_prefix, is_reverted };
    Ok((draft.finish().expect("it puts keys"), admission))
}

/// A node of 0.1.0 stops following etcd at a root that it cannot read. It records no progress.
fn check_formats(view: &View, vdisks: &[VDisk]) -> Result<(), Refusal> {
    let are_old = vdisks.iter().all(|vdisk| vdisk.root.is_of_first_format());
    match view.nodes.iter().find(|(node, _)| !are_old && view.progress_of(**node).run == NO_RUN) {
        Some((_, older)) => Err(Refusal::OlderNode { name: older.name.clone() }),
        None => Ok(()),
    }
}

fn check_cluster(view: &View, membership: Option<&ClusterMembership>) -> Result<(), Refusal> {
    if let Some(awaited) = recovery::awaited(view) {
        return Err(Refusal::Recovering(awaited));
    }
    let cluster = view.cluster.as_ref().map(|cluster| cluster.uuid);
    let other = membership.map(|it| it.cluster).filter(|&it| Some(it) != cluster);
    other.map_or(Ok(()), |other| Err(Refusal::OtherCluster(other)))
}

/// Checks that these are the records that a node's disks last knew, or later ones.
pub fn check_current(view: &View, membership: Option<&ClusterMembership>) -> Result<(), Refusal> {
    check_cluster(view, membership).and_then(|()| check_age(view, membership))
}

fn check_age(view: &View, membership: Option<&ClusterMembership>) -> Result<(), Refusal> {
    // A recovery raises the counts, so they cannot show this. It is no reason to stop the others.
    if let Some(own) = membership
        && let ProgressRecord { recovered_edits: Some(most), edits, .. } =
            view.progress_of(own.node)
        && own.all_edits() > most
        && own.own_edits() < edits
    {
        return Err(Refusal::LeftOut { name: own.name.clone() });
    }
    let mut seen = membership.into_iter().flat_map(|it| &it.edits);
    let lacks_edits = seen.any(|(&node, &edits)| view.progress_of(node).edits < edits);
    // It was rebuilt by nodes that knew nothing of this one.
    if let Some(own) = membership.filter(|_| lacks_edits)
        && view.all_edits() >= recovery::edits_of_a_later_etcd(own)
    {
        return Err(Refusal::LeftOut { name: own.name.clone() });
    }
    match (lacks_edits || view.is_outdated()) && !Bug::TrustRestoredEtcd.is_planted() {
        true => Err(Refusal::OutdatedEtcd),
        false => Ok(()),
    }
}

fn number_for(
    view: &View,
    &Applicant { name, pool, cluster_membership, .. }: &Applicant,
) -> Result<NodeNumber, Refusal> {
    let own = view.nodes.iter().find(|(_, node)| node.pool == pool);
    match (own, cluster_membership, view.node_named(name)) {
        (Some((_, own)), ..) if own.name != name => {
            Err(Refusal::OtherName { name: own.name.clone() })
        }
        // etcd gets a node's disks only once they are durably its own.
        (Some((_, own)), None, _) if !own.disks.is_empty() => {
            Err(Refusal::OldCopy { name: name.into() })
        }
        (Some((&number, _)), ..) if view.progress_of(number).is_given_up => {
            Err(Refusal::Removed { name: name.into() })
        }
        (Some((&number, _)), ..) => Ok(number),
        (None, Some(cluster_membership), _) => {
            Err(Refusal::Removed { name: cluster_membership.name.clone() })
        }
        (None, None, Some(number)) if view.nodes[&number].stage == NodeStage::Applying => {
            Ok(number)
        }
        (None, None, Some(number)) => {
            Err(Refusal::NameTaken { name: name.into(), address: view.nodes[&number].address })
        }
        (None, None, None) => {
            // A removed node may only have been cut off, and must not come back as another.
            let free = (1..=MAX_NODES).filter(|it| !view.nodes.contains_key(it));
            free.min_by_key(|&it| view.revision_of(Key::Fenced(it))).ok_or(Refusal::TooManyNodes)
        }
    }
}

fn check_names(view: &View, vdisks: &[VDisk]) -> Result<(), Refusal> {
    let is_taken = |vdisk: &&VDisk| {
        vdisk.stage != Stage::Deleted
            && view.vdisk_named(&vdisk.name).is_some_and(|it| it.vdisk.id != vdisk.id)
    };
    let taken = vdisks.iter().find(is_taken);
    taken.map_or(Ok(()), |it| Err(Refusal::VdiskNameTaken(it.name.clone())))
}

/// The next step in recording a newly joined pool's disks and vDisks, which come sources first.
/// `None` once the node is a full member, or if its record is no longer that of `pool`.
pub fn import(
    view: &View,
    (node, pool): (NodeNumber, Uuid),
    disks: &[Member],
    vdisks: &[VDisk],
) -> Result<Option<Transaction>, Refusal> {
    let is_new = |it: &&NodeRecord| {
        it.pool == pool && matches!(it.stage, NodeStage::Applying | NodeStage::Importing)
    };
    let Some(own) = view.nodes.get(&node).filter(is_new) else { return Ok(None) };
    check_names(view, vdisks)?;
    let (mut draft, mut families, mut stage) =
        (Draft::new(view), BTreeMap::new(), NodeStage::Active);
    for vdisk in vdisks {
        let family = vdisk.source.map_or(vdisk.id, |source| families[&source.vdisk]);
        families.insert(vdisk.id, family);
        if view.vdisks.contains_key(&vdisk.id) {
            continue;
        }
        if draft.is_full() {
            stage = NodeStage::Importing;
            break;
        }
        if family == vdisk.id {
            let owner = Some(Owner { node, run: NO_RUN });
            draft.put(Key::Family(family), &FamilyRecord::default().passed_to(owner));
        }
        let record = VdiskRecord::new(family, vdisk.clone());
        draft.put(Key::Names, &()).put(Key::Vdisk(vdisk.id), &record);
    }
    draft.put(Key::Node(node), &NodeRecord { stage, disks: disks.to_vec(), ..own.clone() });
    Ok(draft.finish())
}

/// Gives a new disk its id and its tier's rank.
pub fn admit_disk(view: &View, tier: &str, class: u8) -> Option<(Transaction, (DiskId, Tier))> {
    let (mut cluster, mut draft) = (view.cluster.clone()?, Draft::new(view));
    let given = (DiskId(cluster.next_disk_id), rank_of(&mut cluster, tier, class));
    cluster.next_disk_id += 1;
    draft.put(Key::Cluster, &cluster);
    Some((draft.finish()?, given))
}

pub fn set_node_stage(view: &View, node: NodeNumber, stage: NodeStage) -> Option<Transaction> {
    let mut draft = Draft::new(view);
    draft.put(Key::Node(node), &NodeRecord { stage, ..view.nodes.get(&node)?.clone() });
    draft.finish()
}

/// It fails if the node has taken or lost a lease since this view.
pub fn remove_node(view: &View, node: NodeNumber) -> Transaction {
    let mut draft = Draft::new(view);
    draft.guard(Key::Alive(node)).delete(Key::Node(node)).put(Key::Fenced(node), &());
    draft.finish().expect("it changes two keys")
}

/// Says that a process runs as the node, for as long as the lease lasts.
pub fn announce(Owner { node, run }: Owner, lease: Lease) -> Transaction {
    let puts = vec![(Key::Alive(node).to_string(), to_json(&AliveRecord { run }))];
    Transaction { puts, lease: Some(lease), ..Transaction::default() }
}

/// Answers [`Refusal::OutdatedEtcd`], for the nodes that were down while etcd moved on.
pub fn mark_outdated() -> Transaction {
    Transaction { puts: vec![(Key::Outdated.to_string(), to_json(&()))], ..Transaction::default() }
}
