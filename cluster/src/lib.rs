//! Several nodes as one pool. `docs/internals/cluster.md` has the reasoning.

pub mod auction;
mod draft;
pub mod etcd;
mod fallback;
pub mod forwarder;
pub mod handshake;
pub mod kv;
mod lineage;
pub mod membership;
mod node;
mod peers;
mod reconciler;
pub mod records;
pub mod recovery;
mod sabotage;
#[cfg(any(test, feature = "simulation"))]
pub mod simulation;
mod slot_allocator;
pub mod spreader;
#[cfg(test)]
mod tests;
mod view;
mod wire;

pub use fallback::{Loss, fall_back, protected_loss};
pub use node::LocalNode;
pub use peers::{Caller, Finished, LinkId, LocalRequest, ParentNews, Peers};
pub use reconciler::{Action, Held, Reconciler, Recorded, Start};
pub use view::{Records, View, ViewError};
pub use wire::WireError;
