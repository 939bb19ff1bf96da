//! What can go wrong between an iSCSI host and a target.

use std::io;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the connection failed: {0}")]
    Socket(io::Error),
    #[error("the target closed the connection")]
    Closed,
    #[error("the target did not answer in time")]
    Timeout,
    #[error("the target broke the protocol: {0}")]
    Protocol(String),
    #[error("the target refused the login: {0:02x?}")]
    Refused(LoginStatus),
    #[error("the target does not know its secret")]
    Impostor,
    #[error("the target rejected a PDU, for reason {0:#04x}")]
    Rejected(u8),
    #[error("the command failed: {0:02x?}")]
    CheckCondition(Sense),
    #[error("the command met a reservation conflict")]
    ReservationConflict,
    #[error("the command ended with status {0:#04x}")]
    Status(u8),
}

impl Error {
    /// The sense, if the target answered the command with CHECK CONDITION.
    pub fn sense(&self) -> Option<Sense> {
        match self {
            Self::CheckCondition(sense) => Some(*sense),
            _ => None,
        }
    }

    /// Whether the target went away, as it does when it is killed.
    pub fn is_disconnect(&self) -> bool {
        matches!(self, Self::Socket(_) | Self::Closed)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Closed,
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Self::Timeout,
            _ => Self::Socket(error),
        }
    }
}

/// Fails with [`Error::Protocol`] unless the target kept `rule`.
pub(super) fn require(kept: bool, rule: &str) -> Result<()> {
    if kept { Ok(()) } else { Err(Error::Protocol(rule.to_owned())) }
}

/// The status class and detail of a Login Response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LoginStatus(pub u8, pub u8);

impl LoginStatus {
    pub const SUCCESS: Self = Self(0, 0);
    pub const AUTHENTICATION_FAILURE: Self = Self(2, 1);
    pub const AUTHORIZATION_FAILURE: Self = Self(2, 2);
    pub const NOT_FOUND: Self = Self(2, 3);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    pub key: u8,
    pub asc: u8,
    pub ascq: u8,
}

impl Sense {
    pub const LBA_OUT_OF_RANGE: Self = Self { key: 0x05, asc: 0x21, ascq: 0x00 };
    pub const REGISTRATIONS_PREEMPTED: Self = Self { key: 0x06, asc: 0x2a, ascq: 0x05 };
    pub const CAPACITY_DATA_HAS_CHANGED: Self = Self { key: 0x06, asc: 0x2a, ascq: 0x09 };
    pub const SOFT_THRESHOLD_REACHED: Self = Self { key: 0x06, asc: 0x38, ascq: 0x07 };
    pub const COPY_TARGET_NOT_REACHABLE: Self = Self { key: 0x0a, asc: 0x0d, ascq: 0x02 };
    pub const MISCOMPARE: Self = Self { key: 0x0e, asc: 0x1d, ascq: 0x00 };

    /// Decodes the data segment of a SCSI Response: a length, then sense in either format.
    pub(super) fn parse(segment: &[u8]) -> Result<Self> {
        match *segment {
            [_, _, 0x72, key, asc, ascq, ..]
            | [_, _, 0x70 | 0xf0, _, key, _, _, _, _, _, _, _, _, _, asc, ascq, ..] => {
                Ok(Self { key: key & 0xf, asc, ascq })
            }
            _ => Err(Error::Protocol(format!("{segment:02x?} is not sense data"))),
        }
    }

    pub fn is_unit_attention(self) -> bool {
        self.key == 0x06
    }
}
