//! Looking after this node's disks while they serve: the blocking work around the control thread.

mod devices;
pub mod maintenance;
mod members;
pub mod sparse_files;
mod watchdog;

pub use devices::Devices;
pub use members::{Members, find_disk, joiner};
pub use watchdog::Watchdog;
