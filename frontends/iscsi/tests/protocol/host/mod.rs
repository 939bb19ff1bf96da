//! An initiator, a network and a store, all in memory.

pub mod cdb;
mod chaos;
mod login;
mod rig;
mod session;
mod store;
mod wire;

pub use chaos::run_chaos;
pub use login::*;
pub use rig::*;
pub use session::*;
pub use store::*;
pub use wire::*;
