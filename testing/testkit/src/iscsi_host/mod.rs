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

pub use discovery::{Discovery, discover};
pub use error::{Error, LoginStatus, Sense};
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
#[derive(Clone, Debug)]
pub struct Options {
    pub initiator_name: String,
    /// With the name, it says whose a registration is, and which session a login replaces.
    pub isid: [u8; 6],
    /// Whether headers and data carry digests.
    pub digests: bool,
    /// Whether the start of a write travels with its command. If not, all of it waits for an R2T.
    pub immediate_data: bool,
    /// The MaxRecvDataSegmentLength to declare.
    pub segment_bytes_max: usize,
    /// With a secret, the host offers only CHAP.
    pub secret: Option<String>,
    /// What the target must prove in turn.
    pub target_secret: Option<String>,
    /// How long the target may be silent while it owes an answer.
    pub timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            initiator_name: "iqn.2026-12.dev.sidestep.bench:host".to_owned(),
            isid: [0x80, 0, 0, 1, 0, 0],
            digests: false,
            immediate_data: true,
            segment_bytes_max: 64 << 10,
            secret: None,
            target_secret: None,
            timeout: Duration::from_secs(30),
        }
    }
}

fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(*bytes[at..].first_chunk().expect("the structure holds the field"))
}

fn be64(bytes: &[u8], at: usize) -> u64 {
    u64::from(be32(bytes, at)) << 32 | u64::from(be32(bytes, at + 4))
}
