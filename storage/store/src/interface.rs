//! The values that pass in and out of a [`Store`](crate::Store).

use block::DiskOp;
use placement_core::{DiskId, FaultDomain, Location, PlacerConfig, Tier, Traffic};
use smart_default::SmartDefault;

use crate::format::{GroupSize, SnapshotId};
use crate::geometry::{JOURNAL_BLOCKS, MAX_SNAPSHOTS, WHOLE_VDISKS};
use crate::report::ScrubReport;
use crate::root::{JournalId, NewerRoot, Root};
use crate::time::SECOND;

#[derive(Debug, Clone, SmartDefault)]
#[non_exhaustive]
pub struct StoreConfig {
    pub placer: PlacerConfig,
    /// The memory for the map pages of all this shard's vDisks.
    #[default(256 << 20)]
    pub map_cache_bytes: usize,
    pub(crate) tuning: Tuning,
}

/// Sizes that the simulator shrinks, so that little data reaches every path.
#[derive(Debug, Clone, Copy, SmartDefault)]
pub struct Tuning {
    /// The log between checkpoints, which bounds both recovery and the changes held in memory.
    #[default(1 << 16)]
    pub checkpoint_blocks: usize,
    /// The group table is written whole after one amendment for every so many rows.
    #[default(1024)]
    pub rows_per_amendment: usize,
    /// The most map pages of unwanted layers that one checkpoint deals with.
    #[default(4096)]
    pub reclaim_pages: usize,
    /// How long a clone's checkpoint waits for its source, for a figure that is only reported.
    #[default(SECOND)]
    pub census_wait_ns: u64,
    /// How many of a shard's vDisks may clean at once. Each holds a group in memory.
    #[default(4)]
    pub cleaners: usize,
    #[default(JOURNAL_BLOCKS)]
    pub journal_blocks: u32,
    /// A shard defers writes once so many vDisks write in its usual turn. A copy and its share of a
    /// later record cost about what a record of its own does, until there are a few.
    #[default(3.0)]
    pub journal_writers: f32,
    /// A vDisk leaves its journal once it has had no use for it for so long.
    #[default(5 * SECOND)]
    pub journal_idle_ns: u64,
    /// Slots are split only on a node with more vDisks than this.
    #[default(WHOLE_VDISKS)]
    pub whole_vdisks: u32,
    /// A vDisk keeps to pieces of slots until it holds or writes so many times the usual amount.
    #[default(1)]
    pub piece_factor: usize,
}

/// A vDisk, as the store knows it.
#[derive(Debug, Clone)]
pub struct VolumeSpec {
    /// Never used for another vDisk.
    pub id: u64,
    /// For logs.
    pub name: String,
    pub size_bytes: u64,
    pub replicas: usize,
    /// Rises whenever the vDisk gets a new owner, or its owner restarts.
    pub epoch: u64,
    /// Those that the catalog keeps. Any others are reclaimed.
    pub snapshots: Vec<SnapshotId>,
    /// It began as a snapshot of another vDisk, to which it sends [`ParentRead`](crate::ParentRead)s.
    pub is_clone: bool,
    /// The tier that its data is pinned to.
    pub tier: Option<Tier>,
    /// Added to the disk ids that it has stored, since joining a cluster renumbers a pool's disks.
    pub disk_base: u32,
    /// The catalog's for the [journal that its root names](Root::journal), if it has one.
    pub journal_root: Option<Root>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SnapshotError {
    #[error("it has {MAX_SNAPSHOTS} snapshots, which is the most there can be")]
    TooMany,
    #[error("too many of its deleted snapshots are still being reclaimed")]
    Backlog,
    #[error("the pool is full")]
    NoSpace,
    #[error("it is not taking writes")]
    Unavailable,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FlattenError {
    #[error("the pool is too full for a copy of what it shares")]
    NoSpace,
    #[error("too few disks or nodes work to give the copy all its replicas")]
    TooFewDisks,
    #[error("no replica of its source has a good copy of the data at or just after byte {offset}")]
    SourceUnreadable { offset: u64 },
    #[error("its source is out of service")]
    SourceUnavailable,
    #[error("a part of its map cannot be read")]
    MapUnreadable,
    #[error("it is not taking writes")]
    Unavailable,
}

/// An open vDisk of one store. It may be given out again after the vDisk's last [`Event`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct VolumeKey(pub(crate) usize);

impl VolumeKey {
    /// Small and dense, so that it can index a table.
    pub fn index(self) -> usize {
        self.0
    }
}

/// Work for a disk. Its `token` and `op` go back to the store when it ends.
#[derive(Debug)]
#[non_exhaustive]
pub struct DiskRequest {
    pub disk: DiskId,
    pub token: u64,
    pub op: DiskOp,
    pub traffic: Traffic,
    /// `None` for a probe, or for the upkeep of free slots.
    pub volume: Option<VolumeKey>,
    /// Of the piece of a slot that a vDisk's write is to.
    pub size: GroupSize,
}

/// In a [shared](crate::Pool::shared) pool, what a vDisk asks of the node that has a disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SlotRequest {
    /// Each must be answered once, with [`Store::handle_grant`](crate::Store::handle_grant).
    Grant { volume: VolumeKey, disk: DiskId, size: GroupSize, token: u64 },
    /// It may get lost, if the node is later told the vDisk's [`Holdings`].
    Free { volume: VolumeKey, disk: DiskId, slot: u32 },
    /// The unsure ones of its [`Holdings`] are no longer needed, on any node.
    DropUnsure { volume: VolumeKey },
}

/// Under [`Policy::Bid`](placement_core::Policy::Bid), a new group's call for its disks. Each must be
/// answered once, with [`Store::handle_award`](crate::Store::handle_award).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tender {
    pub token: u64,
    pub replicas: usize,
    pub fault_domain: FaultDomain,
    /// The members of its negotiating group that it could use.
    pub disks: Vec<(DiskId, Location)>,
}

/// The slots that a vDisk must not lose.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Holdings {
    pub sure: Vec<(DiskId, u32)>,
    /// Its log names them, though they may have gone to another vDisk, which then keeps them.
    pub unsure: Vec<(DiskId, u32)>,
}

/// A vDisk that a store is opening or has open.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct VolumeEpoch {
    pub volume: VolumeKey,
    pub id: u64,
    pub epoch: u64,
    /// Its [`Holdings`] are known.
    pub is_open: bool,
}

#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// Recovery is over, and the vDisk takes requests.
    Opened { volume: VolumeKey },
    /// Answers [`Store::salvage_volume`](crate::Store::salvage_volume). The vDisk takes reads.
    Salvaging { volume: VolumeKey },
    /// The vDisk's slots are unknown, so while it exists the pool may allocate only
    /// [listed slots](crate::Pool::allow_allocation_of_listed_slots).
    OpenFailed { volume: VolumeKey, error: OpenError },
    /// The catalog is to keep this root. No other comes for the vDisk until this one is answered.
    CommitRoot { volume: VolumeKey, root: Root },
    /// The same for a shared journal's. If there is none the catalog is to forget the journal, and
    /// no answer is due.
    CommitJournal { journal: JournalId, root: Option<Root> },
    /// The snapshot's contents are durable, so the catalog may list it.
    Snapshotted { volume: VolumeKey, snapshot: SnapshotId },
    /// The rollback is in the catalog's root, and hosts are served again.
    RolledBack { volume: VolumeKey },
    /// After a success the catalog may drop the vDisk's source. After a failure the vDisk keeps what
    /// it has copied. It does not come if the vDisk ends first.
    Flattened { volume: VolumeKey, result: Result<(), FlattenError> },
    /// Only a scrub that was asked for ends in this.
    Scrubbed { volume: VolumeKey, report: ScrubReport },
    /// The last event of a vDisk that was closed or abandoned.
    Closed { volume: VolumeKey },
    /// The last event of a vDisk that was deleted.
    Deleted { volume: VolumeKey },
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error(transparent)]
    NewerFormat(#[from] NewerRoot),
    #[error("no good copy of its group table is on disks {}", list(.disks))]
    TableUnreadable { disks: Vec<DiskId> },
    #[error("its latest writes may be on disks {}, and none of them can be read", list(.disks))]
    LogUnreadable { disks: Vec<DiskId> },
    #[error(
        "its latest writes were on disks {}, and those that can be read are older copies (on one \
         machine, `serve --force-degraded` opens it without those writes)",
        list(.disks)
    )]
    LogReverted { disks: Vec<DiskId> },
    #[error("its latest writes are in a shared journal that does not open: {cause}")]
    JournalUnreadable { cause: String },
    #[error("record {sequence} of its log was acknowledged, and no replica has it")]
    RecordLost { sequence: u64 },
    #[error("it uses slot {slot} of disk {disk}, which is another's or does not exist")]
    SlotTaken { disk: DiskId, slot: u32 },
}

fn list(disks: &[DiskId]) -> String {
    disks.iter().map(DiskId::to_string).collect::<Vec<_>>().join(", ")
}
