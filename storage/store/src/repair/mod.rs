//! Keeps a vDisk's replicas right: rebuilding and moving them, scrub, and resync.
//!
//! Each is a task with state of its own, which works through the groups' and the map's interfaces.

mod audit;
mod mending;
mod rebalance;
pub(crate) mod rebuild;
mod redundancy;
pub(crate) mod resync;
pub(crate) mod scrub;

pub(crate) use audit::Auditor;
pub(crate) use mending::mend;
pub(crate) use redundancy::Redundancy;

/// Beside busy hosts, copying or checking groups for their redundancy runs for half of the time.
pub(crate) const REST_PER_COPY: u64 = 1;
