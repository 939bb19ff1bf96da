//! What the cluster keeps in etcd. These types are the stored JSON.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use catalog::{Member, Stage, VDisk};
use derive_more::Display;
use placement_core::Tier;
use serde::{Deserialize, Serialize};
use store::{Root, SnapshotId};
use uuid::Uuid;

use crate::kv::Revision;

pub(crate) const FORMAT_VERSION: u32 = 1;

/// From 1 to [`MAX_NODES`]. Hosts see it in controller ids and port groups.
pub type NodeNumber = u16;
pub const MAX_NODES: NodeNumber = 1023;

/// The id of the vDisk that all others in a family are clones of, however indirectly.
pub type FamilyId = u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Display)]
pub enum Key {
    #[display("cluster")]
    Cluster,
    /// Empty, and written with each new or renamed vDisk, so that two cannot take one name at once.
    #[display("names")]
    Names,
    /// Empty, and written by a node that finds that etcd has been put back, to stop the others too.
    #[display("outdated")]
    Outdated,
    /// Stands in for `cluster` while the records are rebuilt.
    #[display("recovery")]
    Recovery,
    #[display("nodes/{_0}")]
    Node(NodeNumber),
    /// It outlives its node, so that the count of edits never falls.
    #[display("progress/{_0}")]
    Progress(NodeNumber),
    /// Under the node's lease.
    #[display("alive/{_0}")]
    Alive(NodeNumber),
    /// Empty, and written when a family that the node may be serving is taken from it, or it is
    /// removed.
    #[display("deposed/{_0}")]
    Fenced(NodeNumber),
    #[display("families/{_0:016x}")]
    Family(FamilyId),
    #[display("vdisks/{_0:016x}")]
    Vdisk(u64),
}

impl Key {
    pub fn parse(text: &str) -> Option<Self> {
        let (kind, rest) = text.split_once('/').unwrap_or((text, ""));
        let (node, id) = (rest.parse().ok(), u64::from_str_radix(rest, 16).ok());
        let key = match kind {
            "cluster" => Self::Cluster,
            "names" => Self::Names,
            "outdated" => Self::Outdated,
            "recovery" => Self::Recovery,
            "progress" => Self::Progress(node?),
            "nodes" => Self::Node(node?),
            "alive" => Self::Alive(node?),
            "deposed" => Self::Fenced(node?),
            "families" => Self::Family(id?),
            "vdisks" => Self::Vdisk(id?),
            _ => return None,
        };
        (key.to_string() == text).then_some(key)
    }

    /// Whether a change to it is a reason to copy. Stamps change all the time, and can wait for one.
    pub(crate) fn is_news(self) -> bool {
        self.is_copied() && !matches!(self, Self::Progress(_))
    }

    /// Whether the nodes keep a copy of it on their disks.
    pub(crate) fn is_copied(self) -> bool {
        !matches!(self, Self::Outdated | Self::Recovery | Self::Alive(_))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ClusterRecord {
    /// Of all records.
    pub version: u32,
    pub uuid: Uuid,
    /// The secret's signature of `uuid`, so that a node with another is turned away at its start.
    pub secret_proof: String,
    pub next_disk_id: u32,
    pub tiers: BTreeMap<String, Tier>,
    pub racks: Vec<String>,
    /// Comes before each vDisk's name in its NQN and IQN, on every node.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name_prefix: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub name: String,
    pub pool: Uuid,
    pub address: SocketAddr,
    /// An index into the cluster's racks.
    pub rack: u32,
    pub stage: NodeStage,
    pub disks: Vec<Member>,
    /// The nodes that confirm its reads. There are two sets while it changes to the second.
    pub witnesses: Vec<Vec<NodeNumber>>,
}

/// How many of so many witnesses confirm a read.
pub(crate) fn confirmations_needed(witnesses: usize) -> usize {
    witnesses.div_ceil(2)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeStage {
    /// It has brought no vDisk and holds nothing, so another pool may still take its name.
    Applying,
    /// Its own disks still list its vDisks, so no other node may take them.
    Importing,
    Active,
    /// It hands its vDisks to the others.
    Drained,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct AliveRecord {
    /// Random, and new at each start.
    pub run: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProgressRecord {
    /// Of the last process to be admitted as the node. Any other has to stop.
    pub run: u64,
    /// Stands for that process's boot and network, within which its address tells whether it lives.
    pub site: u64,
    /// One that the node's disks have had.
    pub stamp: (u64, u64),
    /// How many transactions have carried the node's edits.
    pub edits: u64,
    /// Some vDisk has gone back to a state whose slots on this node may have been used again.
    pub is_given_up: bool,
    #[serde(default)]
    pub readiness: Readiness,
    /// Set from a recovery until the node's next start: how many edits, of all nodes, its disks may
    /// know of. If they know of more, the records were rebuilt without those.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovered_edits: Option<u64>,
    /// How far the copy of the records on its disks has got. `None` while it can keep none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copied: Option<Position>,
}

/// How far a copy of the records had got. Revisions begin anew in another etcd, so edits come first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// Of all nodes.
    pub edits: u64,
    pub revision: Revision,
}

/// A recovery that is under way. The other keys are some node's copy, or are being made so.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RecoveryRecord {
    /// As that copy has it.
    pub cluster: ClusterRecord,
    pub position: Position,
    /// The name of the node whose copy it is, until all of it has been written.
    pub writer: Option<String>,
    /// By pool.
    pub reports: BTreeMap<Uuid, Report>,
}

/// What a node has found on its disks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// Of its copy, if it has one.
    pub position: Option<Position>,
    /// The edits that it knows to have been made, by itself and by all nodes. A full catalog goes on
    /// counting them, while its copy stands still.
    pub own_edits: u64,
    pub all_edits: u64,
    /// A disk has its id and its tier's rank before any copy does.
    pub next_disk_id: u32,
    pub tiers: BTreeMap<String, Tier>,
}

/// What a node says of its own fitness to be handed vDisks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Readiness {
    /// It last ran a release that says nothing, and that drops a vDisk's protection and preferred
    /// node from its record.
    #[default]
    Untold,
    Ready,
    /// Some of its disks have yet to be resynchronised.
    Behind,
    #[serde(other)]
    Unready,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FamilyRecord {
    /// Rises with each change of owner.
    pub epoch: u64,
    /// Only it may change the family's vDisks.
    pub owner: Option<Owner>,
    /// The one node that may be serving hosts. An owner must fence it before taking its place.
    #[serde(rename = "tenant")]
    pub primary: Option<NodeNumber>,
    /// The epoch in which it became that, or 0. Only interim roots of this epoch count.
    #[serde(default)]
    pub primary_epoch: u64,
    /// The node that should be the next owner.
    #[serde(rename = "heir")]
    pub successor: Option<NodeNumber>,
}

impl FamilyRecord {
    /// For an owner that has no other to fence.
    pub(crate) fn served_by(owner: Owner, epoch: u64) -> Self {
        let primary = Some(owner.node);
        Self { epoch, owner: Some(owner), primary, primary_epoch: epoch, successor: None }
    }

    /// In the next epoch, with the primary still to be fenced.
    pub(crate) fn passed_to(self, owner: Option<Owner>) -> Self {
        Self { epoch: self.epoch + 1, owner, successor: None, ..self }
    }
}

/// Orders a vDisk's roots.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RootRank {
    pub epoch: u64,
    /// That owner's count of its edits, at some time when this was its root.
    pub edit: u64,
}

/// A root that etcd did not take in time. It is kept on the nodes' disks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct InterimRoot {
    pub vdisk: u64,
    pub rank: RootRank,
    pub root: Root,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub node: NodeNumber,
    pub run: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, derive_new::new)]
#[new(visibility = "pub(crate)")]
pub struct VdiskRecord {
    pub family: FamilyId,
    pub vdisk: VDisk,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[new(default)]
    pub fallback: Option<Fallback>,
    #[serde(default)]
    #[new(default)]
    pub rank: RootRank,
}

impl VdiskRecord {
    /// An owner that has committed a root in the latest format has shut 0.1.0 out, which would look for
    /// no other. It has also made an edit, so an etcd that is put back to before its epoch is noticed.
    pub(crate) fn takes_interim_roots_of(&self, epoch: u64) -> bool {
        let root = &self.vdisk.root;
        self.rank.epoch == epoch && !root.is_of_first_format() && root.solo_node().is_none()
    }

    pub(crate) fn with(&self, interim: &InterimRoot) -> Self {
        let mut vdisk = self.vdisk.clone();
        vdisk.root = interim.root.clone();
        Self { family: self.family, vdisk, fallback: None, rank: interim.rank }
    }

    /// The record that follows `self` when the vDisk has become `vdisk`.
    pub(crate) fn followed_by(&self, vdisk: VDisk, unix_seconds: u64) -> Self {
        let (old, solo) = (&self.vdisk, vdisk.root.solo_node());
        let fallback = match solo {
            None => None,
            Some(_) if solo == old.root.solo_node() => self.fallback.clone(),
            Some(_) => Some(Fallback {
                root: old.root.clone(),
                stage: old.stage,
                last_snapshot: old.snapshots.last().map(|snapshot| snapshot.id),
                unix_seconds,
            }),
        };
        Self { family: self.family, vdisk, fallback, rank: self.rank }
    }

    /// The node that alone may have its newest data, and the state from before that.
    pub fn solo(&self) -> Option<(NodeNumber, &Fallback)> {
        Some((self.vdisk.root.solo_node()?.0 as NodeNumber, self.fallback.as_ref()?))
    }

    pub(crate) fn fallback_for(&self, node: NodeNumber) -> Option<&Fallback> {
        self.solo().filter(|(solo, _)| *solo == node).map(|(_, fallback)| fallback)
    }

    pub(crate) fn without(&self, node: NodeNumber) -> Self {
        let Some(fallback) = self.fallback_for(node) else { return self.clone() };
        let mut vdisk = self.vdisk.clone();
        vdisk.root = fallback.root.clone();
        vdisk.snapshots.retain(|snapshot| Some(snapshot.id) <= fallback.last_snapshot);
        // Its next owner deletes an import that was not finished.
        if fallback.stage == Stage::Importing {
            vdisk.stage = Stage::Importing;
        }
        Self { family: self.family, vdisk, fallback: None, rank: RootRank::default() }
    }
}

/// A vDisk as it was before it went solo, and as the other nodes' disks still have it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fallback {
    pub root: Root,
    pub stage: Stage,
    pub last_snapshot: Option<SnapshotId>,
    pub unix_seconds: u64,
}

pub(crate) fn to_json(record: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(record).expect("the records have a JSON form")
}
