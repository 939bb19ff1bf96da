//! The pool that `serve` makes in the state folder when it is given no disk.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use api::{DiskSpec, NewVdisk, err};
use store::geometry::MIN_DISK_BYTES;

const DISKS: u64 = 4;
const MAX_DISK_BYTES: u64 = 4 << 30;

/// Four sparse files that together take at most half of the free space, if they can be that small.
pub fn disks(dir: &Path) -> Result<Vec<DiskSpec>> {
    let space = rustix::fs::statvfs(dir).context("cannot measure the state folder")?;
    let share_bytes = space.f_bavail.saturating_mul(space.f_frsize) / (2 * DISKS);
    let fitting_bytes =
        (share_bytes - share_bytes % MIN_DISK_BYTES).clamp(MIN_DISK_BYTES, MAX_DISK_BYTES);
    let paths: Vec<_> = (0..DISKS).map(|number| dir.join(format!("demo-{number}.disk"))).collect();
    let existing_bytes = paths.iter().filter_map(|path| Some(fs::metadata(path).ok()?.len())).max();
    let size_bytes = existing_bytes.filter(|&bytes| bytes > 0).unwrap_or(fitting_bytes);
    let spec = |path| {
        let spec = DiskSpec::at(path).map_err(|error| err!(InvalidArgument, "{error}"))?;
        Ok(DiskSpec { size_bytes: Some(size_bytes), ..spec })
    };
    paths.iter().map(spec).collect()
}

/// Small enough to be filled, and rebuilt after the loss of a disk, at any number of replicas.
pub fn vdisk(disk_bytes: u64) -> (NewVdisk, u64) {
    (NewVdisk { name: "demo".into(), ..NewVdisk::default() }, disk_bytes / 2)
}
