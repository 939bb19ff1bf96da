//! An iSCSI target (RFC 7143) and its SCSI disk, without I/O: bytes and time go in, requests and
//! bytes come out.
//!
//! # Calling order
//!
//! On the listener's thread, for each new socket:
//! 1. Make a [`Login`]. Give it what arrives and send its output, until it yields a [`Session`],
//!    fails, or passes its deadline. After a failure, send its last output and close.
//! 2. Either [`Session::refuse`], or move the `Session` and the socket to the thread that owns the
//!    [`Target`] it names and call [`Target::accept`].
//!
//! On that thread, in each turn of its loop:
//! 1. Report what happened, in any order: [`Target::handle_input`], [`Target::handle_completion`],
//!    [`Target::handle_notice`], [`Target::handle_disconnect`], and [`Target::handle_timeout`] once
//!    [`Target::next_deadline_ns`] has come. When a send has finished, call
//!    [`Target::swap_output`].
//! 2. Act on each [`Target::poll_event`].
//! 3. Submit each [`Target::poll_request`] to the vDisk's gate, in the order given. Steps 2 and 3
//!    can make work for each other, so sleep only when both polls return `None`.
//!
//! To stop: [`Target::stop_taking_commands`], run until [`Target::has_outstanding_io`] is false,
//! [`Target::close_all`], and run until [`Target::connection_count`] is zero.
//!
//! Time is nanoseconds on any monotonic clock.

mod connection;
mod error;
mod fields;
mod keys;
// Public only for the tests that drive each limit.
#[doc(hidden)]
pub mod limits;
mod login;
mod names;
mod parameters;
mod pdu;
mod scsi;
mod target;
mod text;

pub use error::{CloseReason, ProtocolError, Refusal};
pub use login::{Directory, Login, SecretError, Session, check_secret};
pub use names::{DISCOVERY_CHAP_NAME, target_iqn, vdisk_name};
pub use target::{AttachedHost, Target};

pub type Event = vdisk::Event<CloseReason>;
