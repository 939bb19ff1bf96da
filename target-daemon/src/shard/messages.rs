//! What the control thread and the shards tell each other.

use std::collections::BTreeMap;
use std::io;
use std::net::TcpStream;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex};

use block::BlockError;
use crossbeam_channel::{Receiver, Sender};
use io_engine::Waker;
use placement_core::{DiskId, Tier, Transition};
use serde::{Deserialize, Serialize};
use store::catalog::{Source, VDisk};
use store::{DetachedAnswer, OpenError, ParentRead, Root, ScrubReport, SnapshotError, SnapshotId};
use vdisk::reservation::Persistent;
use vdisk::{Error, HeldBytes, Paths};

use super::hosts::{Arrival, ExportKey, Listing, Relay, ReturnAddress};
use super::outside_load::SharedDisk;
use super::reports::{AttachedHost, Freshness, Report};
use super::{PathsConfig, PublicAddresses};
use crate::latency::Latencies;

/// The `id` of a vDisk's entry in the catalog.
pub type VdiskId = u64;

/// A vDisk as it is now, or one of its snapshots.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Image {
    pub vdisk: VdiskId,
    pub snapshot: Option<SnapshotId>,
}

/// What a shard needs to serve a vDisk.
pub struct Vdisk {
    /// Its root counts only for opening it.
    pub record: VDisk,
    /// Its clones may need more than the record asks for.
    pub replicas: usize,
    pub tier: Option<Tier>,
    pub epoch: u64,
}

/// Where a vDisk is served, for as long as the daemon runs.
#[derive(Default)]
pub(super) struct Home {
    pub shard: usize,
    /// It closes only after these have.
    pub open_clones: AtomicUsize,
    /// The data that each snapshot shows, for the clones to add to their own. No request takes this.
    pub snapshot_bytes: Mutex<BTreeMap<SnapshotId, u64>>,
}

pub(super) struct Homes {
    pub own: Arc<Home>,
    pub source: Option<Arc<Home>>,
}

/// A snapshot that has been begun.
pub struct Cut {
    pub snapshot: SnapshotId,
    pub size_bytes: u64,
    pub durable: Receiver<()>,
}

/// Why a shard cannot take a snapshot, roll back or bar an image.
#[derive(Debug, thiserror::Error)]
pub enum Obstacle {
    #[error("it is out of service: see `sidestep status`")]
    OutOfService,
    #[error("it is being rolled back")]
    RollingBack,
    #[error("{what} is attached by {} from {}: disconnect it first", .host.name, .host.address.ip())]
    Attached { what: String, host: AttachedHost },
    #[error(transparent)]
    Store(#[from] SnapshotError),
}

/// A request of an import or an export. Unlike a `BlockOp`, it can change threads.
pub enum Transfer {
    Read { offset: u64, len: usize },
    Write { offset: u64, data: Vec<u8> },
    Allocation { offset: u64, len: u64 },
}

pub(super) type TransferReply = Sender<Result<Vec<u8>, BlockError>>;

/// Says who waits to hear that a table of reservations is durable.
#[derive(Debug, Clone, Copy)]
pub struct Receipt {
    pub(super) shard: usize,
    pub(super) export: ExportKey,
    pub(super) serial: u64,
}

/// From a shard to the control thread.
#[derive(Debug)]
pub enum Event {
    /// The vDisk has been recovered, and hosts can attach.
    Opened {
        vdisk: VdiskId,
    },
    OpenFailed {
        vdisk: VdiskId,
        error: OpenError,
    },
    /// Answer with `Shards::root_committed` once the catalog has the root durably.
    CommitRoot {
        vdisk: VdiskId,
        root: Root,
    },
    /// Answer with `Shards::reservations_saved` once the catalog has the table, or cannot take it.
    Reserved {
        image: Image,
        table: Persistent,
        receipt: Receipt,
    },
    /// A vDisk has been checkpointed for a stop, released or abandoned.
    Closed {
        vdisk: VdiskId,
    },
    /// Some node refuses this epoch of it, so its volume waits to be abandoned.
    Fenced {
        vdisk: VdiskId,
        epoch: u64,
    },
    Deleted {
        vdisk: VdiskId,
    },
    Scrubbed {
        vdisk: VdiskId,
        report: ScrubReport,
    },
    /// Each shard has a placer of its own, so several may tell of the same change.
    Placement {
        shard: usize,
        transition: Transition,
    },
    /// The last event: every shard has closed all its vDisks.
    Stopped,
}

pub(super) enum Command {
    AcceptHosts,
    SetDisk {
        id: DiskId,
        disk: Option<Arc<SharedDisk>>,
        done: Sender<()>,
    },
    Open(Box<Vdisk>, Homes),
    Update(Box<Vdisk>),
    Delete(VdiskId),
    Show(Box<VDisk>, Paths),
    Hide(VdiskId),
    Release(VdiskId),
    Abandon(VdiskId),
    AdoptPath {
        stream: TcpStream,
        from_node: u16,
        image: Image,
    },
    /// From the thread that dialed.
    Dialed {
        node: u16,
        image: Image,
        result: io::Result<TcpStream>,
    },
    AdoptPeer {
        node: u16,
        stream: TcpStream,
    },
    PeerDialed {
        node: u16,
        result: io::Result<TcpStream>,
    },
    Award {
        token: u64,
        winners: Vec<DiskId>,
    },
    Cut(VdiskId, Sender<Result<Cut, Obstacle>>),
    AbandonCut(VdiskId, SnapshotId),
    Bar(Image, Sender<Result<(), Obstacle>>),
    Unbar(Image),
    RollBack(Image, Sender<Result<(), Obstacle>>),
    Transfer(Image, Transfer, TransferReply),
    ReservationsSaved(Receipt, Result<(), Error>),
    /// Answered when every earlier command has been obeyed.
    Sync(Sender<()>),
    Scrub(VdiskId),
    Checkpoint(VdiskId, Sender<bool>),
    RootCommitted(VdiskId),
    Report(Freshness, Sender<Report>),
    Dependants {
        disk: DiskId,
        doubtful: Vec<DiskId>,
        reply: Sender<Vec<VdiskId>>,
    },
    DiskLatencies(DiskId, Sender<Option<Latencies>>),
    VdiskLatencies(VdiskId, Sender<Option<Latencies>>),
    Stop,
    Exit,
    /// From a vDisk's shard to the listening one: all that hosts may now attach of it.
    List(VdiskId, Vec<Listing>),
    /// From the listening shard to a vDisk's.
    Adopt(Box<Arrival>),
    /// The three legs of a step in a copy between vDisks.
    RouteRelay(Box<Relay>),
    Relay(Image, Box<Relay>),
    RelayAnswer(ReturnAddress, Result<Vec<u8>, Error>),
    /// From a clone's shard to its source's, and back.
    ParentRead {
        source: Source,
        parent_read: ParentRead,
        asker: usize,
    },
    ParentReadAnswer(DetachedAnswer),
}

/// A shard's address.
pub(super) struct Mailbox {
    pub commands: Sender<Command>,
    pub waker: Waker,
}

impl Mailbox {
    /// Never blocks.
    pub fn send(&self, command: Command) {
        self.send_quietly(command);
        self.waker.wake();
    }

    /// The shard sees it only when it is next woken.
    pub fn send_quietly(&self, command: Command) {
        // A shard stops listening only when the daemon is on its way out.
        let _ = self.commands.send(command);
    }
}

/// What all shards have in common.
pub(super) struct Commons {
    pub mailboxes: Box<[Mailbox]>,
    pub unstopped_shards: AtomicUsize,
    pub held_bytes: HeldBytes,
    pub public: PublicAddresses,
    pub events: Sender<Event>,
    pub name_prefix: String,
    pub cluster: Option<PathsConfig>,
}

impl Commons {
    pub fn listening_shard(&self) -> &Mailbox {
        &self.mailboxes[0]
    }

    pub fn announce(&self, event: Event) {
        // The control thread stops listening only when the daemon is on its way out.
        let _ = self.events.send(event);
    }
}
