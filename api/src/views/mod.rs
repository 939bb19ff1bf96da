//! The daemon's answers. `--json` prints these, so a field is never renamed or dropped.

mod cluster;
mod pool;
mod vdisk;

pub use cluster::*;
pub use pool::*;
pub use vdisk::*;
