//! What the end-to-end tests and the benchmarks are built from: hosts of our own for both protocols,
//! verified load, modelled disks, a Linux guest, and the targets' processes.

pub mod cores;
pub mod guest;
pub mod host;
pub mod iscsi_host;
pub mod load;
pub mod modelled;
pub mod neighbour;
pub mod privileges;
pub mod process;
pub mod targets;
pub mod units;
mod wire;
