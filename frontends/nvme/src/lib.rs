//! An NVMe over Fabrics target without I/O: bytes and time go in, requests and bytes come out.
//!
//! [`tcp`] is the transport, and has the crate's [`Driver`](vdisk::frontend::Driver). The other
//! modules are the commands. They know a transport only by the trait in `transport`, so another
//! goes beside `tcp`.

mod ana;
mod auth;
mod close_reason;
mod command;
mod connect;
mod controller;
mod discovery;
mod error_log;
mod fields;
// Public only for the tests that drive each limit.
#[doc(hidden)]
pub mod limits;
mod namespace;
mod nvm;
mod queue;
mod subsystem;
pub mod tcp;
mod transport;

pub use auth::{AuthFailure, SecretError, check_secret};
pub use connect::Refusal;
pub use discovery::{DISCOVERY_NQN, DiscoveryEntry};
pub use namespace::{subsystem_nqn, vdisk_name};
