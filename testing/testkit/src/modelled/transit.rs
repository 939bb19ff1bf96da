//! The time that the loop device, FUSE and their wake-ups add to a request.
//!
//! It counts as part of the service time, or a disk of 1 ms would fall well short of 1,000 requests
//! a second. It depends on the machine, so it is measured: once, so that all disks are alike.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use super::{ModelledDisk, Options, Speed};
use crate::neighbour::Block;

const SAMPLES: usize = 60;
/// A machine that seems slower than this was only busy.
const LONGEST: Duration = Duration::from_micros(200);

static TRANSIT: OnceLock<Duration> = OnceLock::new();

/// Zero until it has been measured.
pub(super) fn measured() -> Duration {
    TRANSIT.get().copied().unwrap_or_default()
}

/// Times reads of a disk of its own, unless that has been done.
pub(super) fn measure() -> anyhow::Result<()> {
    static MEASURING: Mutex<()> = Mutex::new(());
    let _alone = MEASURING.lock().unwrap_or_else(PoisonError::into_inner);
    if TRANSIT.get().is_some() {
        return Ok(());
    }
    let mut block = Block([0; 4096]);
    let disk = ModelledDisk::assemble(Options::new(1 << 20))?;
    let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(disk.path())?;
    let mut times = [Duration::ZERO; SAMPLES];
    for time in &mut times {
        let start = Instant::now();
        file.read_exact_at(&mut block.0, 0)?;
        *time = start.elapsed();
    }
    times.sort_unstable();
    let excess = times[SAMPLES / 2].saturating_sub(Speed::REFERENCE.service_time(0));
    TRANSIT.get_or_init(|| excess.min(LONGEST));
    Ok(())
}
