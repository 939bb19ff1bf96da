//! What goes into the control logic, and what comes out.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use api::{ImageName, NewVdisk, Result};
use block::DiskOp;
use catalog::{ClusterMembership, Contents, Findings, Joiner, Refusal, Snapshot, VDisk};
use cluster::kv::{Revision, Transaction};
use cluster::membership::Admission;
use cluster::records::{NodeNumber, NodeStage};
use cluster::{LocalNode, Start, View};
use derive_more::{From, TryInto};
use placement_core::DiskId;
use uuid::Uuid;

use super::capacity::UsedBytes;
use super::disks::{Departure, Found, Hangs, MemberDisk};
use super::edits::{Content, Edit};
use super::scrubs::Scrubs;
use super::vdisks::{Claim, Phase};
use crate::shard::{self, Image, VdiskId};

/// Ties a reply, and a shard's answers, to a command.
pub type CommandId = u64;

#[derive(Debug, Clone, Copy, Default)]
pub struct Time {
    /// From any origin. It never goes back.
    pub now_ns: u64,
    pub unix_seconds: u64,
}

/// Each gets one reply, once what it did is durable. That is `()` unless another is named.
#[derive(From)]
pub enum Command {
    Node(NodeCommand),
    Vdisk(VdiskCommand),
    Disk(DiskCommand),
}

/// A start gives those up to `Serve` in their order, and adds any new disks before `FinishOpening`.
/// A pool that is in no cluster leaves out the three that name the cluster or etcd.
pub enum NodeCommand {
    /// Claims the catalog's term.
    Open,
    /// Gives the disks the cluster's ids, unless they have them. Replies with what it added to each.
    JoinCluster(ClusterMembership, Admission),
    /// Drops the vDisks from the catalog, once [`View::import`] has nothing left to do.
    LeaveVdisksToEtcd {
        is_reverted: bool,
    },
    /// Tells the store of a member, or that it is back. The shards must have its device already.
    /// One that is not found may come with the reason.
    Enlist(DiskId, Result<Found, Option<String>>),
    /// From here on etcd says which vDisks this node owns.
    FollowEtcd(Arc<LocalNode>, Box<Start>),
    /// `is_new` if the pool was in no cluster before this start.
    Configure {
        name_prefix: String,
        default_replicas: usize,
        is_new: bool,
    },
    FinishOpening,
    /// Replies once the vDisks are served, as far as they can be.
    Serve,
    /// Give it a few times a second from then on. Replies with [`Upkeep`].
    Upkeep,
    /// Replies whether it was in good order. If not, etcd was out of reach and the shards still run.
    Stop,
    /// Replies with [`State`].
    Describe,
    /// Replies with the [`View`], which is empty without etcd.
    ReadView,
    /// Starts a scrub unless one is running, and replies with how many had ended before it.
    Scrub,
    /// Refuses to drain this node if the others could not take its place.
    CheckDrain {
        keeps_data: bool,
    },
    /// Has this node's disks follow a stage that etcd has been given.
    FollowStage {
        stage: NodeStage,
        keeps_data: bool,
    },
    AwaitRemoval(NodeNumber),
    /// Waits a little for the shards to be told all of a revision of etcd, by default the last that
    /// is known here. Replies with the revision.
    CatchUp(Option<Revision>),
}

pub enum VdiskCommand {
    /// Replies with the [`VDisk`] once it is open, or has failed to.
    Create(NewVdisk, Content, UsedBytes),
    /// After an error nothing has changed.
    Edit(VdiskId, Edit),
    /// Replies once what was kept only for the vDisk or snapshot has given back its slots.
    Delete(Image),
    /// Replies with the [`Image`].
    Snapshot { vdisk: String, name: String },
    /// Replies with a [`Snapshot`] that the catalog does not list. Have the shard abandon it after use.
    SnapshotUnlisted(VdiskId),
    /// Replies with the [`Image`].
    RollBack(ImageName),
    /// Replies with an [`Export`].
    BeginExport(ImageName),
    /// Replies once this node has let go of it.
    Move { vdisk: String, to: String },
    /// Replies with the other node that serves it, if one does. It waits for one between owners.
    Locate { vdisk: String, must_be_here: bool },
    /// Replies with the other node that is to make a new vDisk, if this one is drained.
    Place,
    /// Tries those that are offline again.
    OpenAll,
}

pub enum DiskCommand {
    /// Replies with the disks of [`State`] alone, which is cheaper.
    List,
    /// Makes a blank disk a member, and replies with its id. `Enlist` and `Fill` follow.
    Format(Joiner),
    /// It replaces any member that is out of service and had its path, or the label `former_self`.
    Fill {
        disk: DiskId,
        former_self: Option<Uuid>,
    },
    /// Replies with the member that a disk is, if any, or with the catalog's refusal.
    Identify(Arc<Findings>),
    /// Refuses a member that could not be taken back now.
    CheckReturn(DiskId),
    /// Takes a member back. `Enlist` follows.
    Reattach {
        disk: DiskId,
        path: String,
        findings: Arc<Findings>,
    },
    Grow {
        disk: DiskId,
        size_bytes: u64,
    },
    Drain(DiskId),
    CancelDrain(DiskId),
    /// `at_risk` is a vDisk that lacks some of its data, if there is one.
    Remove {
        disk: DiskId,
        at_risk: Option<String>,
    },
    /// Waits a little for a disk that is empty to leave.
    AwaitDeparture(DiskId),
    /// Replies with a [`Departure`] if the disk is ready to leave. There is no way back from there.
    BeginDeparture(DiskId),
    NoteErased {
        disk: DiskId,
        done_bytes: u64,
    },
    /// Replies once the catalog has begun to drop it, so that the shards can let go of its device.
    Drop {
        disk: DiskId,
        failure: Option<String>,
    },
    /// Replies once it has left.
    FinishDeparture {
        disk: DiskId,
        erased_from: Option<u64>,
    },
    /// Replies whether a disk that has just left was erased.
    WasErased(DiskId),
    /// Give it a few times a second. Replies with [`Hangs`].
    Watch,
    /// Makes each disk write, and replies whether one has just done so.
    Ping,
    /// Another node's disks work.
    NoteForeignWitness,
    /// `doubtful` are the disks that cannot be counted on, this one among them.
    Fail {
        disk: DiskId,
        reason: String,
        doubtful: Vec<DiskId>,
    },
    /// Replies once the next start would know which disks are in service, if it can be told.
    AwaitVotes,
}

#[derive(From, TryInto)]
pub enum Reply {
    Done(()),
    Whether(bool),
    Number(u64),
    State(Box<State>),
    View(Box<View>),
    Upkeep(Upkeep),
    Vdisk(Box<VDisk>),
    Image(Image),
    Snapshot(Snapshot),
    Export(Export),
    Node(Option<NodeNumber>),
    Disk(DiskId),
    Identity(Result<Option<DiskId>, Refusal>),
    Disks(BTreeMap<DiskId, MemberDisk>),
    Departure(Option<Departure>),
    Hangs(Hangs),
}

/// A copy, of one moment.
pub struct State {
    pub pool_uuid: Uuid,
    pub contents: Contents,
    pub disks: BTreeMap<DiskId, MemberDisk>,
    pub hung: Vec<DiskId>,
    pub phases: BTreeMap<VdiskId, Phase>,
    pub scrubs: Scrubs,
    pub node_names: BTreeMap<NodeNumber, String>,
    pub can_commit: bool,
    pub could_restart: bool,
    /// How many members the catalog could lose.
    pub spare_members: usize,
    pub is_writable: bool,
    pub is_stopping: bool,
    pub etcd_trouble: Option<String>,
    /// Why no change could be committed now.
    pub editable: Result<()>,
}

pub struct Upkeep {
    pub ready_to_leave: Vec<DiskId>,
    pub last_scrub_unix_seconds: u64,
}

pub struct Export {
    pub image: Image,
    pub size_bytes: u64,
    pub claim: Claim,
}

/// What the caller is to do, in order.
pub enum Action {
    /// Answer with `handle_disk_completion`.
    Disk(DiskId, DiskOp),
    /// Send the disk's requests to the device that this `Format` or `Reattach` was given for.
    Connect(DiskId, CommandId),
    /// The disk gets no more requests.
    Disconnect(DiskId),
    /// Add this to the id of each disk. None has a request.
    Renumber(u32),
    Shard(shard::Command),
    /// Answer with `EtcdEvent::Outcome`. One is outstanding at most.
    Commit(Transaction),
    /// The cluster's nodes may have changed, and are these.
    Peers(BTreeMap<NodeNumber, SocketAddr>),
    Reply(CommandId, Result<Reply>),
}
