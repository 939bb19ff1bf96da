//! What every protocol shares at a vDisk, without I/O.
//!
//! A [`frontend`] turns commands into [`Request`]s. The vDisk's one [`Gate`] checks them against
//! the reservations, keeps the atomic ones apart from other writes, and breaks them into the
//! store's reads and writes. So a host on one protocol is bound by a host on another. A shard's
//! one [`Scheduler`] then says when each of those may start.
//!
//! In a cluster the `cluster` crate's forwarder stands before the gate, and takes each request to
//! the gate of the node that owns the vDisk.

mod access;
mod budget;
pub mod frontend;
mod gate;
mod paths;
mod request;
pub mod reservation;
mod schedule;
mod secret;
pub mod text;

pub use access::{Access, AllowedHost, Credentials, Pass};
pub use budget::{
    ByteBudget, GUARANTEED_BYTES, HeldBytes, MAX_HELD_BYTES, MAX_SHARED_BYTES, Share,
    THREAD_FLOOR_BYTES,
};
pub use gate::{Gate, Work};
pub use paths::{MAX_NODE, PathState, Paths};
pub use request::{DeviceId, Error, Host, Initiator, Op, Outcome, Place, Reply, Request};
pub use schedule::{Charge, LaneKey, Limits, Scheduler};
pub use secret::{Secret, SecretFileError};
