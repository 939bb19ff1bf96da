//! What a daemon can be asked, what it answers, and a client that asks it.
//!
//! ```no_run
//! use api::{Client, Request, Status};
//!
//! let status: Status = Client::new("/var/lib/sidestep").ask(&Request::Status)?;
//! # Ok::<(), api::Error>(())
//! ```

mod client;
mod conversation;
mod error;
mod latencies;
mod names;
mod printable;
mod request;
mod settings;
mod snapshot_sets;
mod units;
mod views;

pub use client::{Client, SERVICE_FOLDER, SOCKET_NAME, socket_address};
pub use conversation::{Conversation, MAX_PIECE_BYTES, Piece};
pub use error::{Code, Error, Result};
pub use latencies::Latencies;
pub use names::{ImageName, check_name, export_name, parse_plain_name};
pub use printable::{printable, printable_lines};
pub use request::*;
pub use settings::*;
pub use snapshot_sets::*;
pub use units::*;
pub use views::*;
