//! Several nodes as one pool. `docs/cluster-design.md` has the reasoning.

pub mod auction;
mod custody;
mod draft;
pub mod etcd;
mod fallback;
pub mod handshake;
pub mod kv;
pub mod membership;
mod node;
mod peers;
pub mod records;
mod sabotage;
#[cfg(test)]
mod simulator;
mod steward;
#[cfg(test)]
mod tests;
mod tolerance;
mod view;
mod wire;

pub use fallback::Loss;
pub use node::Node;
pub use peers::{LinkId, LocalRequest, Peers};
pub use steward::{Action, Held, Start, Steward};
pub use view::{View, ViewError};
pub use wire::WireError;
