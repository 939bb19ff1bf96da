//! What nodes say to each other once they have shaken hands.
//!
//! Every connection carries frames. Its purpose, which the handshake names, decides the layout of
//! their headers and what they mean. `docs/internals/peer-protocol.md` has the bytes.

pub(crate) mod disk;
mod error;
pub(crate) mod forwarded;
mod frame;
pub(crate) mod notes;

pub use error::WireError;
pub(crate) use frame::parse_json;
