//! What the daemon tells of its cluster.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Protocol;

#[derive(Debug, Serialize, Deserialize)]
pub struct ClusterView {
    pub uuid: Uuid,
    /// The node that was asked.
    pub node: String,
    /// Why that node cannot use etcd.
    pub etcd_error: Option<String>,
    pub nodes: Vec<NodeView>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeView {
    pub name: String,
    pub number: u16,
    pub state: NodeState,
    /// Whether it hands its vDisks to the others.
    pub drained: bool,
    pub peer: SocketAddr,
    pub rack: Option<String>,
    pub disks: usize,
    pub total_bytes: u64,
    pub used_bytes: u64,
    /// Those that it owns.
    pub vdisks: Vec<String>,
    /// `None` unless it answered.
    pub report: Option<NodeReport>,
}

/// A node as it was when it was removed, and what went with it.
#[derive(Debug, Serialize, Deserialize)]
pub struct RemovalView {
    #[serde(flatten)]
    pub node: NodeView,
    pub lost: Vec<LossView>,
    /// The vDisks that may lack what only it held, and have no earlier state to go back to.
    pub damaged: Vec<String>,
}

/// What a vDisk lost with a node.
#[derive(Debug, Serialize, Deserialize)]
pub struct LossView {
    pub vdisk: String,
    /// It lacks all writes since then. `None` if nothing is left of it.
    pub back_to_unix_seconds: Option<u64>,
    pub snapshots: Vec<String>,
}

/// What a rebalance has done.
#[derive(Debug, Serialize, Deserialize)]
pub struct RebalanceView {
    pub moved: Vec<MoveView>,
    /// The nodes that could be given nothing.
    pub left_out: Vec<LeftOutView>,
    /// As they are afterwards.
    pub nodes: Vec<NodeView>,
}

/// The nodes are the same if only the shard has changed.
#[derive(Debug, Serialize, Deserialize)]
pub struct MoveView {
    pub vdisk: String,
    pub from: String,
    pub to: String,
    pub shard: Option<usize>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LeftOutView {
    pub node: String,
    pub reason: String,
}

/// How far one node is with its part of a rebalance.
#[derive(Debug, Serialize, Deserialize)]
pub struct RebalanceStep {
    pub is_moving: bool,
    /// Of etcd, as the node knows it.
    pub revision: u64,
}

/// What only the node itself knows.
#[derive(Debug, Serialize, Deserialize)]
pub struct NodeReport {
    pub started_unix_seconds: f64,
    pub nvme_tcp: Vec<SocketAddr>,
    pub iscsi: Vec<SocketAddr>,
    pub cpu_percent: u8,
    /// Extent groups of its vDisks that have no replica on a working disk.
    pub stranded_groups: u64,
    /// The disks, of all nodes, whose replicas it counts as redundancy.
    #[serde(default)]
    pub dependable_disks: Vec<placement_core::DiskId>,
    /// Under `--policy bid`, its new groups whose disks were found by bids, and those that were drawn
    /// after a negotiation failed.
    pub bids_awarded: u64,
    pub bids_failed: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Up,
    /// It holds its lease in etcd, and does not answer the node that was asked.
    Unreachable,
    Down,
}

/// A host's way into the cluster.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PathView {
    /// Its NQN or IQN.
    pub host: String,
    pub protocol: Protocol,
    pub address: SocketAddr,
    /// For a snapshot, `VDISK:SNAP`.
    pub vdisk: String,
}
