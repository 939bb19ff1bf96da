//! A blocking iSCSI host (RFC 7143), for tests. It shares no code with the target, so that each is
//! a check on the other.
//!
//! A [`Session`] runs any command, one at a time. A [`Lun`] builds the usual ones.

mod connection;
mod discovery;
mod error;
mod login;
mod lun;
mod session;

use std::net::SocketAddr;
use std::time::Duration;

use smart_default::SmartDefault;

pub use discovery::{Discovery, discover};
pub use error::{Error, LoginStatus, Result, Sense};
pub use lun::{Lun, Place};
pub use session::{Data, Session};

/// Where a target is served. The host uses its LUN 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub iqn: String,
}

impl Endpoint {
    /// The target that Sidestep exports for the vDisk `name`.
    pub fn vdisk(address: SocketAddr, name: &str) -> Self {
        Self { address, iqn: format!("iqn.2026-12.dev.sidestep:{name}") }
    }
}

/// How the host logs in.
#[derive(Clone, Debug, SmartDefault)]
pub struct Options {
    #[default("iqn.2026-12.dev.sidestep.bench:host")]
    pub initiator_name: String,
    /// With the name, it says whose a registration is, and which session a login replaces.
    #[default([0x80, 0, 0, 1, 0, 0])]
    pub isid: [u8; 6],
    /// Whether headers and data carry digests.
    pub digests: bool,
    /// Whether the start of a write travels with its command. If not, all of it waits for an R2T.
    #[default(true)]
    pub immediate_data: bool,
    /// The MaxRecvDataSegmentLength to declare.
    #[default(64 << 10)]
    pub segment_bytes_max: usize,
    /// With a secret, the host offers only CHAP.
    pub secret: Option<String>,
    /// What the target must prove in turn.
    pub target_secret: Option<String>,
    /// How long the target may be silent while it owes an answer.
    #[default(Duration::from_secs(30))]
    pub timeout: Duration,
}
