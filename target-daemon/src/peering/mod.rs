//! The blocking work of a node in a cluster: calls to etcd, and making and taking peers' connections.

mod auction;
mod enrolment;
mod errands;
mod predecessor;
mod switchboard;
mod upkeep;

pub use auction::{Auction, BidSockets};
pub use enrolment::{Enrolment, commit_draft, etcd_config};
pub use errands::{Lease, start_errands};
pub use switchboard::{Purpose, Switchboard};
pub use upkeep::check_room;
