//! What the control logic and the shards tell each other.

use api::HostView;
use block::BlockError;
use catalog::VDisk;
use crossbeam_channel::Sender;
use placement_core::{Tier, Transition};
use serde::{Deserialize, Serialize};
use store::{FlattenError, JournalId, OpenError, Root, ScrubReport, SnapshotError, SnapshotId};
use vdisk::reservation::Persistent;
use vdisk::{Error, Paths};

/// The `id` of a vDisk's entry in the catalog.
pub type VdiskId = u64;

/// A vDisk as it is now, or one of its snapshots.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Image {
    pub vdisk: VdiskId,
    pub snapshot: Option<SnapshotId>,
}

/// What a shard needs to serve a vDisk.
#[derive(Debug)]
pub struct Vdisk {
    /// Its root counts only for opening it.
    pub record: VDisk,
    /// Its clones may need more than the record asks for.
    pub replicas: usize,
    pub tier: Option<Tier>,
    /// Of the shared journal that its root names.
    pub journal_root: Option<Root>,
    pub epoch: u64,
}

/// To the shards. One that names a vDisk which is not open, or opening, does nothing. Each `token`
/// gets one [`Event::Answered`].
#[derive(Debug)]
pub enum Command {
    /// Then `Opened` or `OpenFailed`. Open a source before its clones.
    Open(Box<Vdisk>),
    /// Opens a vDisk that has failed to open, for transfers to read what they can. Hosts do not see it.
    Salvage { vdisk: Box<Vdisk>, token: u64 },
    /// It is answered once the vDisk may be opened again.
    EndSalvage { vdisk: VdiskId, token: u64 },
    /// Follows a change that the catalog has durably.
    Update(Box<Vdisk>),
    /// Once the catalog has durably dropped it. Detaches its hosts; then `Deleted`.
    Delete(VdiskId),
    /// Creates or updates its exports, on whichever node its volume is open. Show a source before
    /// its clones.
    Show(Box<VDisk>, Paths),
    /// Before a family that this node has taken is opened: shows each member on an emptier shard, if
    /// there is one. Give what each was last shown with.
    Resettle(Vec<(VDisk, Paths)>),
    /// Detaches its hosts and links, and takes no more. Its volume stays as it is.
    Hide(VdiskId),
    /// Holds new requests for the next owner, finishes those under way and checkpoints; then
    /// `Closed`. Outside a cluster a source waits for its clones.
    Release(VdiskId),
    /// Drops the volume at once, and writes nothing more; then `Closed`. Unfinished requests get a
    /// path error. Abandon clones before their source.
    Abandon(VdiskId),
    /// Frees its place on a shard.
    Forget(VdiskId),
    /// Answers `CommitRoot`.
    RootCommitted(VdiskId),
    /// Answers `CommitJournal`.
    JournalCommitted(JournalId),
    /// No root names this journal of an earlier run, or the catalog has no room for this new one.
    DeleteJournal(JournalId),
    /// Answers `Reserved`.
    ReservationsSaved(Receipt, Result<(), Error>),
    /// Then `Scrubbed`.
    Scrub(VdiskId),
    /// Then `SnapshotBegun`, and the answer once it is durable. A snapshot that has begun must end
    /// in an update that lists it, or be abandoned.
    Snapshot { vdisk: VdiskId, token: u64 },
    /// It is answered once an update may drop the clone's source. One may run at a time.
    Flatten { vdisk: VdiskId, token: u64 },
    /// Drops one that the catalog never had.
    AbandonSnapshot(VdiskId, SnapshotId),
    /// Keeps its answers from its hosts until `ReleaseAnswers`, or until the hold lapses.
    HoldAnswers { vdisk: VdiskId, hold: u64 },
    /// It fails if the hold has lapsed.
    ReleaseAnswers { vdisk: VdiskId, hold: u64, token: u64 },
    /// Keeps hosts from a snapshot, or from a vDisk and all its snapshots. It fails if one is
    /// attached.
    BlockAttach { image: Image, token: u64 },
    /// Undoes one `BlockAttach`.
    UnblockAttach(Image),
    /// It is answered once the rollback is durable.
    RollBack { to: Image, token: u64 },
    /// Takes no new commands from hosts, answers those outstanding and closes every vDisk. Keep
    /// answering `CommitRoot` until `Stopped`, which a hung disk can put off for ever.
    Stop,
}

/// From a shard.
#[derive(Debug)]
pub enum Event {
    /// The vDisk has been recovered, and hosts can attach.
    Opened { vdisk: VdiskId },
    /// Its volume is gone, and it may be opened again.
    OpenFailed { vdisk: VdiskId, error: OpenError },
    /// Answer with `RootCommitted` once the catalog has the root durably.
    CommitRoot { vdisk: VdiskId, root: Root },
    /// The same for a shared journal, with `JournalCommitted` or `DeleteJournal`. One with no root has
    /// ended, and needs no answer.
    CommitJournal { journal: JournalId, root: Option<Root> },
    /// Answer with `ReservationsSaved` once the catalog has the table, or cannot take it.
    Reserved { image: Image, table: Persistent, receipt: Receipt },
    /// A vDisk has been checkpointed for a stop, released or abandoned.
    Closed { vdisk: VdiskId },
    /// Some node refuses this epoch of it, so its volume waits to be abandoned.
    Fenced { vdisk: VdiskId, epoch: u64 },
    /// The store has let go of all that it held.
    Deleted { vdisk: VdiskId },
    /// The end of a `Scrub`.
    Scrubbed { vdisk: VdiskId, report: ScrubReport },
    /// It is not durable until its token is `Answered`.
    SnapshotBegun { token: u64, snapshot: SnapshotId, size_bytes: u64 },
    /// The end of the command that has this token.
    Answered { token: u64, result: Result<(), Obstacle> },
    /// Each shard has a placer of its own, so several may tell of the same change.
    Placement { shard: usize, transition: Transition },
    /// The last event: every shard has closed all its vDisks.
    Stopped,
}

/// Why a shard cannot take a snapshot, flatten, roll back or block attachment.
#[derive(Debug, thiserror::Error)]
pub enum Obstacle {
    #[error("it is out of service: see `sidestep status`")]
    OutOfService,
    #[error("it is being rolled back")]
    RollingBack,
    #[error("its hosts could not be held until the other vDisks were ready: try again")]
    HoldLapsed,
    #[error("{what} is attached by {} from {}: disconnect it first", .host.name, .host.address.ip())]
    Attached { what: String, host: HostView },
    #[error("nothing of it can be found, because {0}")]
    Unsalvageable(OpenError),
    #[error(transparent)]
    Store(#[from] SnapshotError),
    #[error("{0}. It keeps its source, and the command goes on from here if it is given again")]
    Flatten(#[from] FlattenError),
}

/// Where events go. The channel must be unbounded, so that a shard never waits.
#[derive(Clone, derive_new::new)]
pub struct Events(Sender<Event>);

impl Events {
    pub(super) fn announce(&self, event: Event) {
        // The listener leaves only when the node is on its way out.
        let _ = self.0.send(event);
    }
}

/// The answer that a command is owed. If it is dropped, the vDisk has gone out of service.
pub struct Reply {
    token: u64,
    events: Events,
    result: Result<(), Obstacle>,
}

impl Reply {
    pub(super) fn new(token: u64, events: Events) -> Self {
        Self { token, events, result: Err(Obstacle::OutOfService) }
    }

    pub(super) fn snapshot_begun(&self, snapshot: SnapshotId, size_bytes: u64) {
        self.events.announce(Event::SnapshotBegun { token: self.token, snapshot, size_bytes });
    }

    pub(super) fn send(mut self, result: Result<(), Obstacle>) {
        self.result = result;
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        let result = std::mem::replace(&mut self.result, Ok(()));
        self.events.announce(Event::Answered { token: self.token, result });
    }
}

/// A request of an import or an export. Unlike a `BlockOp`, it can change threads.
pub enum Transfer {
    /// It is answered with the data.
    Read { offset: u64, len: usize },
    /// It is answered once it is durable.
    Write { offset: u64, data: Vec<u8> },
    /// Asks which parts hold data.
    Allocation { offset: u64, len: u64 },
    #[cfg(feature = "simulation")]
    Zero { offset: u64, len: u64 },
}

pub type TransferReply = Sender<Result<Vec<u8>, BlockError>>;

/// Good from `open_export` until the last request after `close_export` has completed.
pub(super) type ExportKey = usize;

/// Says who waits to hear that a table of reservations is durable.
#[derive(Debug, Clone, Copy)]
pub struct Receipt {
    pub(super) shard: usize,
    pub(super) export: ExportKey,
    pub(super) serial: u64,
}
