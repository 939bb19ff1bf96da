//! How a host breaks the transport's protocol.

pub type CloseReason = crate::close_reason::CloseReason<ProtocolError>;

/// A breach of the transport protocol, which the host is told of in a C2HTermReq.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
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
    pub(super) fn fes_and_fei(&self) -> (u16, u32) {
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

impl From<ProtocolError> for CloseReason {
    fn from(error: ProtocolError) -> Self {
        Self::Protocol(error)
    }
}
