//! Why a connection between nodes is given up.

/// The connection is closed after any of these.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    #[error("a frame has a wrong checksum")]
    Checksum,
    #[error("{0}")]
    Malformed(&'static str),
}

impl WireError {
    pub(crate) const UNASKED: Self = Self::Malformed("a reply answers no request");
}
