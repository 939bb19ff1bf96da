//! What the control logic asks of either kind of ownership.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use api::Result;
use catalog::{Catalog, Member, Ticket, VDisk};
use cluster::kv::{Revision, Transaction, Update};
use cluster::records::{NodeNumber, NodeStage};
use cluster::{View, ViewError, etcd};
use placement_core::DiskId;
use vdisk::Paths;

use crate::control::vdisks::Vdisks;
use crate::shard::VdiskId;

pub(crate) trait Ownership {
    /// etcd's records.
    fn view(&self) -> &View;

    fn is_own(&self, node: NodeNumber) -> bool;

    /// Whether a node is this one, or every shard is in touch with it.
    fn reaches(&self, node: NodeNumber) -> bool;

    /// `None` for a vDisk that is not, or no longer, to be open on this node.
    fn epoch_of(&self, vdisk: VdiskId) -> Option<u64>;

    /// Of all nodes.
    fn all_vdisks(&self, catalog: &Catalog) -> Vec<VdiskId>;

    /// Why no edit could become durable now, whatever this node's disks do.
    fn trouble(&self) -> Option<&String>;

    /// Whether edits would still become durable without these disks.
    fn can_spare(&self, catalog: &Catalog, disks: &[DiskId]) -> bool;

    /// Whether an edit of a vDisk that counts as committed really is.
    fn check_kept(&self, vdisk: VdiskId, ticket: Ticket) -> Result<()>;

    fn timeouts(&self) -> Timeouts;

    fn has_reached(&self, milestone: Milestone) -> bool;

    /// The vDisks whose import nobody will finish, and that can be deleted now.
    fn take_stale_imports(&mut self, vdisks: &Vdisks) -> Vec<VdiskId>;

    fn handle(&mut self, input: Input);

    fn handle_etcd(&mut self, event: EtcdEvent, now_ns: u64) -> EtcdStatus;

    /// Carry out each decision before the next call.
    fn poll(&mut self, catalog: &mut Catalog, vdisks: &Vdisks, now_ns: u64) -> Option<Decision>;

    /// What the shards and the list of disks have yet to learn of the other nodes.
    fn take_updates(&mut self, vdisks: &Vdisks) -> Vec<Decision>;
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Timeouts {
    /// How often it must be polled.
    pub tick_ns: Option<u64>,
    /// How long a start waits for the vDisks to be served, before it says `ready` all the same.
    pub settling_ns: Option<u64>,
    /// How long the other nodes get to hear of a disk that is to be filled, and to say that they will.
    pub least_fill_ns: u64,
}

#[derive(Clone, Copy)]
pub(crate) enum Milestone {
    /// Every node that runs is within reach, and each vDisk has an owner.
    Settled,
    /// This node owns nothing, or etcd is out of reach.
    HandedOver,
    SuccessorsServe,
    /// etcd knows of the disks' last write.
    Stamped,
    /// The shards have been told all of this.
    ActedOn(Revision),
    OwnStage(NodeStage),
    Removed(NodeNumber),
}

pub(crate) enum Input {
    Closed(VdiskId),
    Fenced {
        vdisk: VdiskId,
        epoch: u64,
    },
    HandOver {
        vdisk: VdiskId,
        to: NodeNumber,
    },
    /// Hand every vDisk to the other nodes, and take no more.
    Leave,
}

pub(crate) enum Decision {
    Commit(Transaction),
    /// Open those of the catalog's vDisks that are not open.
    Open,
    Release(Vec<VdiskId>),
    Abandon(Vec<VdiskId>),
    /// These have been dropped from the catalog.
    Disown(Vec<VdiskId>),
    Export(Box<VDisk>, Paths),
    /// Another node has deleted it.
    Forget(VdiskId),
    Peers {
        addresses: BTreeMap<NodeNumber, SocketAddr>,
        disks: Vec<(NodeNumber, Member)>,
    },
}

pub enum EtcdEvent {
    Update(Update),
    /// Of this node's lease.
    Renewal(Result<(), etcd::Error>),
    /// Of `Action::Commit`.
    Outcome(Result<Option<Revision>, etcd::Error>),
    /// Of a write that only looked for room.
    Room(Result<(), etcd::Error>),
}

/// What those who wait for etcd need to know.
#[derive(Debug, Clone, Default)]
pub struct EtcdStatus {
    /// If not, etcd has to be listed anew.
    pub is_followed: bool,
    /// Whether etcd shows this process under a lease.
    pub is_announced: bool,
    /// Why this process can never again serve as the node.
    pub dismissal: Option<ViewError>,
}
