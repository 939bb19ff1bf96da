//! Who decides which vDisks this node serves, and where their edits become durable. It is the one
//! place in which a single machine differs from a node among others.

mod exports;
mod interface;
mod on_catalog;
mod on_etcd;

pub(super) use interface::{Decision, Input, Milestone, Ownership};
pub use interface::{EtcdEvent, EtcdStatus};
pub(super) use on_catalog::OnCatalog;
pub(super) use on_etcd::OnEtcd;
