//! Why a connection between nodes is given up.

use super::forwarded::VERSION;

/// The connection is closed after any of these.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    #[error("a frame has a wrong checksum")]
    Checksum,
    #[error("{0}")]
    Malformed(&'static str),
    #[error("it speaks version {0} of the forwarding protocol, not {VERSION}")]
    Version(u8),
    #[error("it has been silent for {seconds} s")]
    Silent { seconds: u64 },
}

impl WireError {
    pub(crate) const UNASKED: Self = Self::Malformed("a reply answers no request");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_version_is_named_beside_this_nodes() {
        let text = WireError::Version(9).to_string();
        assert_eq!(text, "it speaks version 9 of the forwarding protocol, not 1");
    }
}
