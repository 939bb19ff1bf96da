//! The blocking work of a node in a cluster: calls to etcd, and making and taking peers' connections.

mod auction;
mod connector;
mod enrolment;
mod errands;
mod predecessor;
mod upkeep;

pub use auction::{Auction, BidSockets};
pub use connector::{Connector, Purpose};
pub use enrolment::{Enrolment, commit_draft, etcd_config};
pub use errands::{Lease, start_errands};
pub use upkeep::check_room;
