//! vDisks on replicated extent groups, without I/O.
//!
//! A [`Pool`] is the disks and their free slots, and is shared by all threads. Each shard has a
//! [`Store`], which turns its vDisks' reads and writes into [`DiskRequest`]s. The catalog keeps
//! each vDisk's [`Root`], from which all of it can be found again.
//!
//! A `volume` joins one vDisk's components. Each owns its state and its background tasks, and uses
//! only those that come before it here:
//!
//! | Module | What it owns |
//! |---|---|
//! | `shard` | What a shard's vDisks share: disks and their queues, room, page cache, outbox, pacing |
//! | `groups` | The group table and the root, open groups, hedged appends and verified reads |
//! | `shared_journal` | The copies that let a shard's vDisks defer their small writes |
//! | `journal` | The line of writes, the log's sequence, deferred records, announcements and going solo |
//! | `map` | Trees, layers, recent changes and snapshots. It does not use the journal |
//! | `repair` | Rebuilding, scrub and resync |
//! | `space` | Admission, cleaning and tiers |
//! | `reads` | The reads under way |
//!
//! `docs/internals/store.md` explains the design and the crash model, and
//! `docs/internals/format.md` the bytes.

mod agenda;
mod checkpoint_state;
mod format;
pub mod geometry;
mod groups;
mod interface;
mod journal;
mod journal_volumes;
mod map;
mod parent_read;
mod pool;
mod reads;
mod repair;
mod report;
mod root;
mod runtime;
mod sabotage;
mod shard;
mod shared_journal;
#[cfg(any(test, feature = "simulation"))]
pub mod simulation;
#[cfg(test)]
mod simulator;
mod space;
mod store;
pub mod time;
mod volume;
mod volume_table;

pub use format::{GroupSize, SlotPiece, SnapshotId, Usage};
pub use interface::{
    DiskRequest, Event, FlattenError, Holdings, OpenError, SlotRequest, SnapshotError, StoreConfig,
    Tender, VolumeEpoch, VolumeKey, VolumeSpec,
};
pub use parent_read::{DetachedAnswer, ParentQuestion, ParentRead, ParentReadAnswer};
pub use pool::{Behind, CanLose, Currency, Generation, Lag, PieceSpace, Resync};
pub use pool::{Disk, DiskFile, DiskSpace, DiskState, DrainError, Forecast, Pool, SpaceForecast};
pub use report::{ScrubProgress, ScrubReport, TierUsage, VolumeReport, Written};
pub use root::{JournalId, NewerRoot, Root};
pub use store::Store;
