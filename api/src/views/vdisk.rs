//! What the daemon tells of a vDisk.

use std::net::SocketAddr;

use derive_more::Display;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{CanLose, IoCounts, Status, Written};
use crate::SetView;

#[derive(Debug, Serialize, Deserialize)]
pub struct VdiskView {
    pub name: String,
    pub uuid: Uuid,
    pub nqn: String,
    pub iqn: String,
    pub state: VdiskState,
    /// In a cluster, the node that owns it.
    pub node: Option<String>,
    /// The node that is to own it whenever that can.
    pub preferred_node: Option<String>,
    /// Whether `vdisk move` has placed it, or a source or clone of it, so that it is not spread.
    #[serde(default)]
    pub moved_by_hand: bool,
    /// The shard that has it open, of its owner's.
    pub shard: Option<usize>,
    /// Whether a deletion and a rollback are refused.
    #[serde(default)]
    pub protected: bool,
    /// Why it is offline.
    pub reason: Option<String>,
    pub size_bytes: u64,
    /// The data that it and its snapshots hold, counting one replica.
    pub used_bytes: u64,
    /// What a host sees that is not holes.
    pub data_bytes: u64,
    /// The part of that which a snapshot or its source holds.
    pub shared_bytes: u64,
    /// The snapshot that it was cloned from, unless that has been deleted.
    pub source: Option<String>,
    pub snapshots: Vec<SnapshotView>,
    pub replicas: usize,
    /// The tier that it is pinned to.
    pub tier: Option<String>,
    pub tiers: Vec<VdiskTier>,
    pub limits: Limits,
    pub open_to_all: bool,
    pub allowed_hosts: Vec<AllowedHostView>,
    pub reservations: ReservationsView,
    pub hosts: Vec<HostView>,
    /// Of its own groups.
    #[serde(default)]
    pub can_lose: CanLose,
    pub degraded_groups: u64,
    pub stranded_groups: u64,
    pub misplaced_groups: u64,
    /// The degraded and misplaced groups of the vDisks that a clone reads from.
    pub source_groups_to_move: u64,
    pub out_of_space: bool,
    pub unreadable: Vec<ByteRange>,
    pub io: IoCounts,
    pub written: Written,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum VdiskState {
    Opening,
    Importing,
    Online,
    Offline,
}

#[derive(Debug, Display, Serialize, Deserialize)]
#[display("{vdisk}@{name}")]
pub struct SnapshotView {
    pub vdisk: String,
    pub name: String,
    pub uuid: Uuid,
    pub nqn: String,
    pub iqn: String,
    pub taken_unix_seconds: u64,
    /// If it was taken at one moment with those of other vDisks.
    pub set: Option<SetView>,
    pub size_bytes: u64,
    /// What was written between the snapshot before it and this one.
    pub used_bytes: u64,
    pub data_bytes: u64,
    pub shared_bytes: u64,
    pub clones: Vec<String>,
    pub hosts: Vec<HostView>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Limits {
    pub iops: Option<u64>,
    pub bytes_per_second: Option<u64>,
    pub burst_ms: u64,
}

/// A vDisk's part of one tier.
#[derive(Debug, Serialize, Deserialize)]
pub struct VdiskTier {
    pub name: String,
    pub groups: u64,
    pub reads: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Exported {
    pub size_bytes: u64,
    pub data_bytes: u64,
    /// What a salvage has left as zeros.
    #[serde(default)]
    pub unreadable_bytes: u64,
    /// The first [`Self::MAX_RANGES`] of that.
    #[serde(default)]
    pub unreadable: Vec<ByteRange>,
    /// The vDisk was offline, so some blocks may be as they were before its last writes.
    #[serde(default)]
    pub may_lack_writes: bool,
}

impl Exported {
    pub const MAX_RANGES: usize = 10_000;

    /// Ranges come in order.
    pub fn note_unreadable(&mut self, offset_bytes: u64, length_bytes: u64) {
        self.unreadable_bytes += length_bytes;
        let has_room = self.unreadable.len() < Self::MAX_RANGES;
        match self.unreadable.last_mut() {
            Some(last) if last.offset_bytes + last.length_bytes == offset_bytes => {
                last.length_bytes += length_bytes
            }
            _ => {
                self.unreadable.extend(has_room.then_some(ByteRange { offset_bytes, length_bytes }))
            }
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct HostView {
    /// Its NQN or IQN.
    pub name: String,
    pub protocol: Protocol,
    pub address: SocketAddr,
    pub connections: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ByteRange {
    pub offset_bytes: u64,
    pub length_bytes: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Display, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    #[display("NVMe/TCP")]
    NvmeTcp,
    #[display("iSCSI")]
    Iscsi,
}

/// It has no place for a secret.
#[derive(Debug, Serialize, Deserialize)]
pub struct AllowedHostView {
    pub name: String,
    pub authentication: Authentication,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Authentication {
    None,
    OneWay,
    Mutual,
}

/// The persistent ones.
#[derive(Debug, Serialize, Deserialize)]
pub struct ReservationsView {
    /// Such as `write_exclusive`.
    pub kind: Option<String>,
    pub registrants: Vec<RegistrantView>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RegistrantView {
    /// An NVMe host identifier, or an iSCSI initiator port's name.
    pub initiator: String,
    /// In hex, since many JSON readers would round a 64-bit number.
    pub key: String,
    pub is_holder: bool,
}

/// Where one node takes hosts.
#[derive(Debug, Serialize, Deserialize)]
pub struct Portals {
    pub nvme_tcp: Vec<SocketAddr>,
    pub iscsi: Vec<SocketAddr>,
}

impl VdiskView {
    pub fn groups_to_move(&self) -> u64 {
        self.degraded_groups + self.misplaced_groups + self.source_groups_to_move
    }

    /// One for each node and protocol that is served where some host is admitted.
    pub fn attach_commands(&self, status: &Status) -> Vec<String> {
        let portals = |nvme_tcp: &[_], iscsi: &[_]| Portals {
            nvme_tcp: nvme_tcp.into(),
            iscsi: iscsi.into(),
        };
        let reports = status.cluster.iter().flat_map(|it| &it.nodes).flat_map(|it| &it.report);
        self.attach_commands_at(&match status.cluster {
            Some(_) => reports.map(|it| portals(&it.nvme_tcp, &it.iscsi)).collect(),
            None => vec![portals(&status.nvme_tcp, &status.iscsi)],
        })
    }

    pub fn attach_commands_at(&self, nodes: &[Portals]) -> Vec<String> {
        let reachable = |addresses: &[SocketAddr]| {
            let is_open = self.open_to_all || !self.allowed_hosts.is_empty();
            let admits =
                |it: &&SocketAddr| is_open || it.ip().is_loopback() || it.ip().is_unspecified();
            addresses.iter().find(admits).copied()
        };
        let nvme = nodes.iter().filter_map(|it| reachable(&it.nvme_tcp)).map(|address| {
            let ip = address.ip();
            let host = if ip.is_unspecified() { "ADDRESS".into() } else { ip.to_string() };
            format!("sudo nvme connect -t tcp -a {host} -s {} -n {}", address.port(), self.nqn)
        });
        let iscsi = nodes.iter().filter_map(|it| reachable(&it.iscsi)).map(|address| {
            let portal = match address.ip().is_unspecified() {
                true => format!("ADDRESS:{}", address.port()),
                false => address.to_string(),
            };
            let node = format!("sudo iscsiadm -m node -p {portal} -T {}", self.iqn);
            format!("{node} -o new && {node} --login")
        });
        nvme.chain(iscsi).collect()
    }
}
