//! One node of a pool, without its I/O.
//!
//! Nothing here starts a thread, opens a socket, reads a clock or draws unseeded randomness. The
//! daemon supplies those, and so does the simulator, which thus runs the code that ships.

pub mod control;
mod sabotage;
pub mod shard;

#[cfg(feature = "simulation")]
pub use sabotage::{Bug, PLANTED};
