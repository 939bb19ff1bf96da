//! What nodes say to each other once they have shaken hands.
//!
//! Every connection carries frames. Its purpose, which the handshake names, decides the layout of
//! their headers and what they mean. `docs/internals/peer-protocol.md` has the bytes.

pub(crate) mod disk;
pub(crate) mod forwarded;
mod frame;
pub(crate) mod notes;

use forwarded::VERSION;
pub(crate) use frame::parse_json;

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
    #[error("it exports the vDisk under another name")]
    OtherName,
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
