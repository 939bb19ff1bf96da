//! The data plane: one thread per core, each with its own ring, store and vDisks.
//!
//! Shard 0 also listens. A connection moves to the shard that owns the vDisk it names.

mod cluster;
mod commands;
mod disks;
mod handle;
mod hosts;
mod intake;
mod link;
mod listeners;
mod memory;
mod messages;
mod outside_load;
mod pacing;
mod peers;
mod polling;
mod pulse;
mod reports;
mod requests;
#[cfg(test)]
mod tests;
mod turn;
mod vdisks;

pub use self::cluster::PathsConfig;
pub use handle::{Shards, ShardsConfig, pinned_engine};
pub use listeners::{MAX_CONNECTIONS, PublicAddresses, RESERVED_DESCRIPTORS};
pub use memory::connection_bytes;
pub use messages::{Cut, Event, Image, Obstacle, Receipt, Transfer, Vdisk, VdiskId};
pub use peers::PeersConfig;
pub use pulse::{Beat, Pulse};
pub use reports::{AttachedHost, Counters, DiskActivity, Freshness, Report, VdiskActivity};
pub use vdisk::Paths;

use crate::latency::Latencies;
