//! An NVMe/TCP host. It shares no code with the target, so that each is a check on the other.
//!
//! [`Volume`] runs one command at a time, for tests. For load, a [`Controller`] opens [`Queue`]s
//! that keep many commands in flight.

mod authentication;
mod command;
mod controller;
mod error;
mod identify;
mod link;
mod pdu;
mod queue;
mod volume;

use std::net::SocketAddr;
use std::time::Duration;

use smart_default::SmartDefault;

pub use authentication::Key;
pub use command::Command;
pub use controller::{Controller, discover};
pub use error::{Error, Result, Status};
pub use identify::{DiscoveryEntry, Identity, Namespace};
pub use queue::{Completion, Queue};
pub use volume::{Registration, ReservationReport, Volume};

/// Where a subsystem is served. The host uses its namespace 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub nqn: String,
}

impl Endpoint {
    /// The subsystem that Sidestep exports for the vDisk `name`.
    pub fn vdisk(address: SocketAddr, name: &str) -> Self {
        Self { address, nqn: format!("nqn.2026-12.dev.sidestep:{name}") }
    }
}

/// How the host connects.
#[derive(Clone, Debug, SmartDefault)]
pub struct Options {
    pub header_digest: bool,
    pub data_digest: bool,
    /// Whether writes that fit travel with their command. If not, every write waits for an R2T.
    #[default(true)]
    pub in_capsule_data: bool,
    /// How long a queue with commands outstanding may hear nothing before the target counts as dead.
    #[default(Duration::from_secs(30))]
    pub timeout: Duration,
    /// The keep-alive timeout to ask for. Zero turns keep-alive off.
    #[default(Duration::from_secs(30))]
    pub keep_alive: Duration,
    #[default("nqn.2026-12.dev.sidestep.bench:host")]
    pub host_nqn: String,
    /// The Host Identifier, to which registrations and reservations belong.
    #[default(*b"sidestep-bench-1")]
    pub host_id: [u8; 16],
    /// What to prove if the controller asks for authentication. Without one the host just goes on.
    pub key: Option<Key>,
}

impl Options {
    /// Turns both digests on or off.
    pub fn with_digests(self, digests: bool) -> Self {
        Self { header_digest: digests, data_digest: digests, ..self }
    }
}
