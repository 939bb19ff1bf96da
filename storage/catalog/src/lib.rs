//! The members and vDisks of a pool, replicated on its own disks.
//!
//! [`survey`] reads what a disk holds, [`Catalog::open`] or [`Catalog::create`] starts a term, and
//! from then on the catalog hands out disk requests and takes their completions.
//! `docs/internals/catalog.md` has the byte layouts, and the reasons for the quorum rules.

mod area;
mod assembly;
mod catalog;
mod cluster_membership;
mod contents;
mod format;
mod image;
mod keeper;
mod log;
mod membership;
mod records;
mod replicas;
mod room;
mod rounds;
#[cfg(test)]
mod tests;
mod vdisks;
mod voting;

pub use assembly::{Findings, Label, Refusal, survey};
pub use catalog::{Catalog, Event, Ticket};
pub use cluster_membership::ClusterMembership;
pub use contents::{CatalogFull, Contents, Fork, Member, Role};
pub use format::BLANK_MARGIN_BYTES;
pub use membership::{Joiner, MembershipError};
pub use records::{Records, RecordsUpdate};
pub use replicas::Replicas;
pub use room::{MAX_RECORD_BYTES, Room, vdisk_bytes};
pub use vdisks::{Snapshot, SnapshotSet, Source, Stage, VDisk};
pub use voting::{Condition, Failure};
