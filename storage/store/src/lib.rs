//! vDisks on replicated extent groups, without I/O.
//!
//! A [`Pool`] is the disks and their free slots, and is shared by all threads. Each shard has a
//! [`Store`], which turns its vDisks' reads and writes into [`DiskRequest`]s. The [`catalog`] keeps
//! each vDisk's [`Root`], from which all of it can be found again.
//!
//! `docs/internals/store.md` explains the design and the crash model, and
//! `docs/internals/format.md` the bytes.

pub mod catalog;
mod format;
pub mod geometry;
mod interface;
mod pool;
mod report;
mod sabotage;
mod shard;
#[cfg(any(test, feature = "simulation"))]
pub mod simulation;
#[cfg(test)]
mod simulator;
mod store;
mod tasks;
pub mod time;
mod volume;

pub use format::Root;
pub use interface::{
    DiskRequest, Event, Holdings, OpenError, SlotRequest, SnapshotError, SnapshotId, StoreConfig,
    Tender, VolumeEpoch, VolumeKey, VolumeSpec,
};
pub use pool::{Behind, CanLose, Lag, Resync};
pub use pool::{Disk, DiskFile, DiskSpace, DiskState, DrainError, Forecast, Pool, SpaceForecast};
pub use report::{ScrubProgress, ScrubReport, TierUsage, Usage, VolumeReport, Written};
pub use store::Store;
pub use volume::{DetachedAnswer, ParentRead, ParentReadAnswer};
