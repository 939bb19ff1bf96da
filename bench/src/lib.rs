//! The work of `sidestep-bench`'s commands.

pub mod cluster;
pub mod compare;
pub mod endurance;
pub mod simulate;
pub mod slow_disk;
pub mod vdisks;

// What the commands share.
mod output;
mod pool;
mod statistics;
mod table;

use svg_plot as plot;
