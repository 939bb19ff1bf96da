//! Why a connection ends.

use crate::AuthFailure;

/// Why the target ends a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CloseReason {
    #[error("protocol error: {0}")]
    Protocol(#[from] ProtocolError),
    #[error("Connect refused: {0}")]
    Refused(#[from] Refusal),
    #[error("authentication failed: {0}")]
    Authentication(#[from] AuthFailure),
    #[error("the host reported fatal error status {fes:#x}, information {fei:#x}")]
    TerminatedByHost { fes: u16, fei: u32 },
    #[error("the host's keep-alive timer expired")]
    KeepAliveExpired,
    #[error("the controller's admin queue is gone")]
    AdminQueueLost,
    #[error("the host reset the controller")]
    ControllerReset,
    #[error("the host shut the controller down")]
    ControllerShutdown,
    #[error("the host connected this queue anew")]
    Replaced,
    #[error("the subsystem is no longer served")]
    SubsystemClosed,
}

impl CloseReason {
    /// Whether this is part of an ordinary detach or stop, and so not worth a warning.
    pub fn is_routine(&self) -> bool {
        use CloseReason::*;
        matches!(self, AdminQueueLost | ControllerReset | ControllerShutdown | SubsystemClosed)
    }
}

/// A breach of the transport protocol, which the host is told of in a C2HTermReq.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProtocolError {
    #[error("header field {field} has the invalid value {value:#x}")]
    InvalidField { field: &'static str, offset: u8, value: u32 },
    #[error("PDU type {pdu_type:#x} is out of sequence")]
    OutOfSequence { pdu_type: u8 },
    #[error("more commands wait for data than the queue holds")]
    QueueOverrun,
    #[error("the header digest is {received:#010x}, not {computed:#010x}")]
    HeaderDigest { received: u32, computed: u32 },
    #[error("{len} bytes at offset {offset} are not the next that the R2T asked for")]
    DataOutOfRange { offset: usize, len: usize },
    #[error("a PDU carries {len} bytes of data, over the limit of {limit}")]
    DataLimitExceeded { len: usize, limit: usize },
    #[error("PDU format version {0} is not supported")]
    UnsupportedVersion(u16),
}

impl ProtocolError {
    /// The Fatal Error Status and Fatal Error Information.
    pub(crate) fn fes_and_fei(&self) -> (u16, u32) {
        match *self {
            Self::InvalidField { offset, .. } => (1, offset.into()),
            Self::OutOfSequence { .. } | Self::QueueOverrun => (2, 0),
            Self::HeaderDigest { received, .. } => (3, received),
            Self::DataOutOfRange { .. } => (4, 0),
            Self::DataLimitExceeded { .. } => (5, 0),
            Self::UnsupportedVersion(_) => (6, 8),
        }
    }
}

/// Why a Connect command fails. The first three are for [`Connect::refuse`](crate::Connect::refuse).
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("there is no such subsystem")]
    UnknownSubsystem,
    #[error("the host is not allowed")]
    HostNotAllowed,
    /// Tells the host to try again later, so it also suits a target that is starting or stopping.
    #[error("the target takes no more connections now")]
    Busy,
    #[error("the first command is not Connect")]
    NotConnect,
    #[error("the record format is not supported")]
    IncompatibleFormat,
    #[error("the command does not describe 1024 bytes of data")]
    InvalidDataLength,
    #[error("the data digest is wrong")]
    DataDigest,
    #[error("the host NQN is not valid")]
    InvalidHostNqn,
    #[error("the queue size is out of range")]
    InvalidQueueSize,
    #[error("the queue id is out of range")]
    InvalidQueueId,
    #[error("the host has no controller with that id")]
    UnknownController,
    #[error("the controller is not enabled")]
    ControllerNotReady,
}
