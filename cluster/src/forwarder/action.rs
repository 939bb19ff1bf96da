//! What a forwarder asks of its caller.

use vdisk::reservation::Notice;
use vdisk::{Error, Initiator, Request};

use crate::wire::WireError;
use crate::wire::forwarded::Answer;

/// Carry these out in the order given.
#[derive(Debug)]
pub enum Action {
    /// Submit this to the gate.
    Run { tag: u64, request: Request },
    /// Give this to the request's sender.
    Answer { tag: u64, result: Result<Answer, Error> },
    /// Tell every protocol.
    Notice { to: Initiator, notice: Notice },
    /// Tell SCSI hosts that the logical unit has been reset.
    Reset,
    /// How much of the vDisk is allocated, as the owner says.
    UsedBytes(u64),
    /// Tell hosts what [`state`](super::Forwarder::state) and [`paths`](super::Forwarder::paths)
    /// now say.
    Advertise,
    /// Connect to this node, and then call [`handle_dialed`](super::Forwarder::handle_dialed).
    Dial(u16),
    /// Close this socket at once.
    Close { connection: usize, node: u16, error: Option<WireError> },
}

impl Action {
    pub(super) fn path_lost(tag: u64) -> Self {
        Self::Answer { tag, result: Err(Error::PathLost) }
    }
}
