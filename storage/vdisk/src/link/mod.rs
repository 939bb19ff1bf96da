//! The link by which a node forwards one export's requests to the owner.
//!
//! A request must not run after its host has been told to try elsewhere. So each frame from the
//! owner is stamped with the owner's clock, and each request echoes the latest stamp. The owner
//! runs no request whose stamp is [`FRESH_NS`] old, and the forwarder gives none up until it has
//! had that stamp for [`SILENCE_NS`]. The two clocks need to agree only roughly, and only in rate.

mod downlink;
mod frame;
mod message;
mod uplink;

use std::net::SocketAddr;

use block::Buf;
use serde::{Deserialize, Serialize};

pub(crate) use self::downlink::{Downlink, Forwarded};
pub(crate) use self::uplink::{News, Uplink};
use crate::Reply;

const HEARTBEAT_NS: u64 = 250_000_000;
pub(crate) const FRESH_NS: u64 = 2_500_000_000;
/// A link that has been silent for this long is dead.
pub const SILENCE_NS: u64 = 3_000_000_000;
/// Unanswered requests on one link.
const MAX_REQUESTS: usize = 1024;

/// A host that is attached to the forwarding node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Visitor {
    pub name: String,
    pub is_nvme: bool,
    pub address: SocketAddr,
    pub connections: usize,
}

/// A [`Reply`] that owns its data.
#[derive(Debug)]
pub enum Answer {
    Data(Option<Buf>),
    Extent { is_mapped: bool, len: u64 },
}

impl Answer {
    pub fn as_reply(&self) -> Reply<'_> {
        match *self {
            Self::Data(ref data) => Reply::Data(data.as_slice()),
            Self::Extent { is_mapped, len } => Reply::Extent { is_mapped, len },
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    #[error("it speaks version {0} of the forwarding protocol, not {ours}", ours = frame::VERSION)]
    Version(u8),
    #[error("a checksum is wrong")]
    Checksum,
    #[error("it sent {0}")]
    Malformed(&'static str),
    #[error("it has been silent for {} s", SILENCE_NS / 1_000_000_000)]
    Silent,
}
