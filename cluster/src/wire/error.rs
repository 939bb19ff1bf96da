//! Why a connection between nodes is given up.

/// The connection is closed after any of these.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    #[error("a frame has a wrong checksum")]
    Checksum,
    #[error("{0}")]
    Malformed(&'static str),
    #[error("it speaks version {0} of the forwarding protocol, which this node does not")]
    Version(u8),
    #[error("it has been silent for {seconds} s")]
    Silent { seconds: u64 },
}

impl WireError {
    pub(crate) const UNASKED: Self = Self::Malformed("a reply answers no request");
}
