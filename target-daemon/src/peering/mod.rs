//! The blocking work of a node in a cluster: calls to etcd, and making and taking peers' connections.

mod auction;
mod cluster;
mod connector;
mod enrolment;
mod etcd_threads;
mod lease;
mod membership;
mod predecessor;

pub use self::cluster::Cluster;
pub use auction::Auction;
pub use connector::{Connector, Purpose};
pub use enrolment::{Enrolment, LEASE_TIMEOUT, await_etcd, commit_draft, etcd_config};
pub use membership::Membership;
