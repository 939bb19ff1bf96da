//! The `sidestep` binary, used as an operator would.

mod bad_input;
mod chain;
mod commands;
mod config;
mod crowding;
mod damage;
mod doctor;
mod error_codes;
mod flattening;
mod images;
mod lifecycle;
mod limits;
mod log;
mod membership;
mod offline;
mod packaging;
mod placement;
mod protection;
mod renaming;
mod rig;
mod snapshot_sets;
mod snapshots;
mod vdisk_changes;
