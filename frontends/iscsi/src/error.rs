//! Why a connection ends.

use vdisk::frontend;

/// Why the target ends a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CloseReason {
    #[error("protocol error: {0}")]
    Protocol(#[from] ProtocolError),
    #[error("login refused: {0}")]
    Refused(#[from] Refusal),
    #[error("the login did not finish in time")]
    LoginExpired,
    #[error("the discovery session has had its time")]
    DiscoveryExpired,
    #[error("the host logged out")]
    LoggedOut,
    #[error("the host did not answer a NOP-In")]
    PingUnanswered,
    #[error("the host logged in anew with the same ISID")]
    Replaced,
    #[error("a host asked for a cold reset")]
    ColdReset,
    #[error("this node reaches no owner of the vDisk, and the host knows of no other path")]
    Stranded,
    #[error("the target is no longer served")]
    TargetClosed,
}

impl frontend::CloseReason for CloseReason {
    fn is_routine(&self) -> bool {
        matches!(self, Self::LoggedOut | Self::DiscoveryExpired | Self::TargetClosed)
    }
}

/// A breach of the protocol. At ErrorRecoveryLevel 0 the host recovers by logging in again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("opcode {0:#04x} is out of place")]
    UnexpectedOpcode(u8),
    #[error("a header digest is wrong")]
    HeaderDigest,
    #[error("a data digest is wrong")]
    DataDigest,
    #[error("a PDU carries {len} bytes of data, over the limit of {limit}")]
    DataLimitExceeded { len: usize, limit: usize },
    #[error("{len} bytes at offset {offset} are not the next that the command may send")]
    DataOutOfRange { offset: usize, len: usize },
    #[error("{field} has the invalid value {value:#x}")]
    InvalidField { field: &'static str, value: u32 },
    #[error("a text request is not key=value pairs in UTF-8")]
    MalformedText,
    #[error("a text request is too long")]
    TextTooLong,
}

/// Why a login fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no such target")]
    UnknownTarget,
    #[error("the host is not allowed")]
    NotAllowed,
    /// Tells the host to try again later, so it also suits a target that is starting or stopping.
    #[error("the target takes no more sessions now")]
    Busy,
    #[error("the host has a secret here, and did not use CHAP")]
    ChapRequired,
    #[error("the host insists on authentication, and has no secret here")]
    NoSecret,
    #[error("the host offers neither MD5 nor SHA-256 for CHAP")]
    UnsupportedHash,
    #[error("the host's CHAP secret is wrong")]
    WrongSecret,
    #[error("the host asks for mutual CHAP, and the target has no secret of its own for it")]
    NoTargetSecret,
    #[error("the host sent the target's own CHAP challenge back")]
    ReflectedChallenge,
    #[error("{0} is missing")]
    MissingKey(&'static str),
    #[error("{0} is invalid, repeated or out of place")]
    InvalidKey(&'static str),
    #[error("the host needs a later version of iSCSI")]
    UnsupportedVersion,
    #[error("the session type is neither Normal nor Discovery")]
    UnsupportedSessionType,
    #[error("a session has only one connection, so the TSIH must be zero")]
    UnknownSession,
    #[error("the login's stages are out of order")]
    InvalidStage,
    #[error(transparent)]
    Malformed(#[from] ProtocolError),
}

impl From<frontend::Refusal> for Refusal {
    fn from(refusal: frontend::Refusal) -> Self {
        match refusal {
            frontend::Refusal::Unknown => Self::UnknownTarget,
            frontend::Refusal::NotAllowed => Self::NotAllowed,
            frontend::Refusal::Busy => Self::Busy,
        }
    }
}

impl Refusal {
    /// Status-Class and Status-Detail (RFC 7143 11.13.5).
    pub(crate) fn status(self) -> u16 {
        match self {
            Self::Malformed(ProtocolError::UnexpectedOpcode(_)) => 0x020b,
            Self::InvalidKey(_) | Self::InvalidStage | Self::Malformed(_) => 0x0200,
            Self::ChapRequired
            | Self::NoSecret
            | Self::UnsupportedHash
            | Self::WrongSecret
            | Self::NoTargetSecret
            | Self::ReflectedChallenge => 0x0201,
            Self::NotAllowed => 0x0202,
            Self::UnknownTarget => 0x0203,
            Self::UnsupportedVersion => 0x0205,
            Self::MissingKey(_) => 0x0207,
            Self::UnsupportedSessionType => 0x0209,
            Self::UnknownSession => 0x020a,
            Self::Busy => 0x0301,
        }
    }
}
