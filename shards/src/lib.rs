//! Runs the node's shards: one thread for each core, with a ring of its own.

mod handle;
mod listeners;
mod loopback;
mod polling;
mod ring;
#[cfg(test)]
mod tests;
mod thread;

pub use handle::{Shards, ShardsConfig};
pub use listeners::{RESERVED_DESCRIPTORS, connection_limit};
pub use loopback::SocketOwners;
pub use ring::{Network, endpoints, socket};
pub use thread::pinned_engine;
