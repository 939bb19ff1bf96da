//! Block devices whose speed and faults change at run time.
//!
//! A [`ModelledDisk`] is a loop device over a FUSE file that this process serves from memory, so
//! the kernel, its tracepoints and other processes all see a real disk. It needs root.
//!
//! ```no_run
//! use std::time::Duration;
//! use testkit::modelled::{ModelledDisk, Options, Speed};
//!
//! let disk = ModelledDisk::create(Options::new(1 << 30))?;
//! println!("{} serves 8 requests at once, in 1 ms each", disk.path().display());
//! disk.set_speed(Speed::new(Duration::from_millis(20), 8));
//! # Ok::<(), anyhow::Error>(())
//! ```

mod awake;
mod disk;
mod fuse;
mod loop_device;
mod model;
mod options;
mod reaper;
mod service;
mod transit;

pub use awake::AwakeCores;
pub use disk::ModelledDisk;
pub use options::{Bit, Cache, Counters, Failure, Options, PowerCut, Speed};

const SECTOR_BYTES: u64 = 512;
