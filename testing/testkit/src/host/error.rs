//! What can go wrong between a host and a target.

use std::net::SocketAddr;
use std::time::Duration;
use std::{fmt, io};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach {address}: {cause}")]
    Unreachable { address: SocketAddr, cause: io::Error },
    #[error("the connection failed: {0}")]
    Socket(io::Error),
    #[error("the target closed the connection")]
    Closed,
    #[error("the target did not answer for {0:?}")]
    Timeout(Duration),
    #[error("the target ended the connection with fatal error status {fes:#04x}")]
    Terminated { fes: u16 },
    #[error("the target broke the protocol: {0}")]
    Protocol(String),
    #[error("{command} failed: {status}")]
    Failed { command: &'static str, status: Status },
    #[error("the target refused the host's key, with explanation {0:#04x}")]
    KeyRefused(u8),
    /// The caller asked for something that NVMe or this target cannot carry. Nothing was sent.
    #[error("{0}")]
    Unsupported(String),
}

impl Error {
    /// The status, if the target answered the command with a failure.
    pub fn status(&self) -> Option<Status> {
        match self {
            Self::Failed { status, .. } => Some(*status),
            _ => None,
        }
    }

    /// Whether the target went away, as it does when it is killed.
    pub fn is_disconnect(&self) -> bool {
        matches!(self, Self::Unreachable { .. } | Self::Socket(_) | Self::Closed)
    }
}

/// Returns [`Error::Protocol`] unless the target kept a rule.
macro_rules! require {
    ($kept:expr, $($fault:tt)+) => {
        let kept: bool = $kept;
        if !kept {
            return Err($crate::host::Error::Protocol(format!($($fault)+)));
        }
    };
}
pub(super) use require;

/// A completion's status code type and status code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub sct: u8,
    pub sc: u8,
}

impl Status {
    pub const SUCCESS: Self = Self { sct: 0, sc: 0x00 };
    pub const FAILED_FUSED_COMMAND: Self = Self { sct: 0, sc: 0x09 };
    pub const LBA_OUT_OF_RANGE: Self = Self { sct: 0, sc: 0x80 };
    pub const CAPACITY_EXCEEDED: Self = Self { sct: 0, sc: 0x81 };
    pub const RESERVATION_CONFLICT: Self = Self { sct: 0, sc: 0x83 };
    pub const CONNECT_INVALID_PARAMETERS: Self = Self { sct: 1, sc: 0x82 };
    pub const CONNECT_INVALID_HOST: Self = Self { sct: 1, sc: 0x84 };
    pub const AUTHENTICATION_REQUIRED: Self = Self { sct: 1, sc: 0x91 };
    pub const UNRECOVERED_READ_ERROR: Self = Self { sct: 2, sc: 0x81 };
    pub const COMPARE_FAILURE: Self = Self { sct: 2, sc: 0x85 };

    /// Decodes the last two bytes of a completion queue entry.
    pub(super) fn from_field(field: u16) -> Self {
        Self { sct: (field >> 9) as u8 & 7, sc: (field >> 1) as u8 }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let meaning = match *self {
            Self::SUCCESS => "success",
            Self { sct: 0, sc: 0x01 } => "invalid opcode",
            Self { sct: 0, sc: 0x02 } => "invalid field",
            Self { sct: 0, sc: 0x06 } => "internal error",
            Self { sct: 0, sc: 0x0b } => "invalid namespace",
            Self::LBA_OUT_OF_RANGE => "LBA out of range",
            Self::CAPACITY_EXCEEDED => "capacity exceeded",
            Self::CONNECT_INVALID_PARAMETERS => "no such subsystem, or invalid parameters",
            Self::CONNECT_INVALID_HOST => "this host is not allowed",
            Self { sct: 2, sc: 0x80 } => "write fault",
            Self::UNRECOVERED_READ_ERROR => "unrecovered read error",
            Self::COMPARE_FAILURE => "compare failure",
            Self::FAILED_FUSED_COMMAND => "the other fused command failed",
            Self::RESERVATION_CONFLICT => "reservation conflict",
            Self::AUTHENTICATION_REQUIRED => "authentication required",
            _ => "status",
        };
        write!(f, "{meaning} ({:X}h/{:02X}h)", self.sct, self.sc)
    }
}
