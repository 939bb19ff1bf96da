//! An NVMe/TCP target without I/O: bytes and time go in, requests and bytes come out.
//!
//! # Calling order
//!
//! On the listener's thread, for each new socket:
//! 1. Make a [`Handshake`]. Give it what arrives and send its output, until it yields a
//!    [`Connect`], fails, or passes its deadline.
//! 2. Either [`Connect::refuse`], or move the `Connect` and the socket to the thread that owns
//!    the [`Subsystem`] it names and call [`Subsystem::accept`].
//!
//! On that thread, in each turn of its loop:
//! 1. Report what happened, in any order: [`Subsystem::handle_input`],
//!    [`Subsystem::handle_completion`], [`Subsystem::handle_notice`],
//!    [`Subsystem::handle_disconnect`], and
//!    [`Subsystem::handle_timeout`] once [`Subsystem::next_deadline_ns`] has come. When a send has
//!    finished, call [`Subsystem::swap_output`].
//! 2. Act on each [`Subsystem::poll_event`].
//! 3. Submit each [`Subsystem::poll_request`] to the vDisk's gate, in the order given. Steps 2 and 3 can
//!    make work for each other, so sleep only when both polls return `None`.
//!
//! To stop: [`Subsystem::stop_taking_commands`], run until [`Subsystem::has_outstanding_io`] is
//! false, [`Subsystem::close_all`], and run until [`Subsystem::connection_count`] is zero.
//!
//! Time is nanoseconds on any monotonic clock, the same for all of a thread's subsystems.

mod ana;
mod auth;
mod command;
mod connect;
mod controller;
mod discovery;
mod error;
mod error_log;
mod fields;
mod handshake;
// Public only for the tests that drive each limit.
#[doc(hidden)]
pub mod limits;
mod namespace;
mod pdu;
mod queue;
mod reservation;
mod subsystem;

pub use auth::{AuthFailure, SecretError, check_secret};
pub use connect::Connect;
pub use discovery::{DISCOVERY_NQN, DiscoveryEntry};
pub use error::{CloseReason, ProtocolError, Refusal};
pub use handshake::Handshake;
pub use namespace::{subsystem_nqn, vdisk_name};
pub use subsystem::{AttachedHost, Subsystem};

pub type Event = vdisk::Event<CloseReason>;
