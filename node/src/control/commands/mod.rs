//! What the control logic can be asked to do. Each command returns once what it did is durable.

pub mod clones;
pub mod disks;
pub mod lifecycle;
pub mod nodes;
pub mod owners;
pub mod snapshot_sets;
pub mod vdisks;
