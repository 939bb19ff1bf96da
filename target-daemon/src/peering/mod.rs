//! The blocking work of a node in a cluster: calls to etcd, and making and taking peers' connections.

mod auction;
mod cluster;
mod connector;
mod enrolment;
mod etcd_space;
mod etcd_threads;
mod membership;
mod predecessor;

pub use self::cluster::Cluster;
pub use auction::{Auction, BidSockets};
pub use connector::{Connector, Purpose};
pub use enrolment::{Enrolment, commit_draft, etcd_config};
pub use membership::Membership;
