//! Tells the store how far each sparse disk file can grow before its file system is full.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use extent_store::Disk;
use extent_store::geometry::SLOT_BYTES;
use io_engine::DeviceKind;
use rustix::fs::{StatVfs, fstat, fstatvfs};

use super::Daemon;
use crate::control::Drive;
use crate::system::spawn;

const PERIOD: Duration = Duration::from_millis(250);
/// What ext4 keeps even from root, at most.
const KEPT_BLOCKS: u64 = 4096;

struct File {
    disk: Arc<Disk>,
    allocated_bytes: u64,
    hole_bytes: u64,
}

/// On a thread of its own, because a file system can hang.
pub fn watch(daemon: &Arc<Daemon>) -> Result<()> {
    measure(daemon);
    let daemon = daemon.clone();
    spawn("backing", move || {
        loop {
            thread::sleep(PERIOD);
            measure(&daemon);
        }
    })?;
    Ok(())
}

fn measure(daemon: &Daemon) {
    let drives: Vec<_> = daemon.control.call(|ledger| ledger.drives.values().cloned().collect());
    let mut file_systems = BTreeMap::<u64, (u64, Vec<File>)>::new();
    for (device, free_bytes, file) in drives.into_iter().filter_map(look_at) {
        let (free, files) = file_systems.entry(device).or_default();
        *free = free_bytes;
        files.push(file);
    }
    for (free_bytes, files) in file_systems.into_values() {
        let holes: u128 = files.iter().map(|file| u128::from(file.hole_bytes)).sum();
        for File { disk, allocated_bytes, hole_bytes } in files {
            // Disks fill alike, so each gets a share in proportion to what it lacks.
            let share = u128::from(free_bytes) * u128::from(hole_bytes) / holes.max(1);
            let slots = (u128::from(allocated_bytes) + share) / u128::from(SLOT_BYTES);
            disk.set_backed_slots(slots.saturating_sub(1).try_into().unwrap_or(u32::MAX));
        }
    }
}

/// The file system under a disk that is a file, its free bytes, and the file.
fn look_at(drive: Drive) -> Option<(u64, u64, File)> {
    let device = &drive.attachment.as_ref().filter(|_| drive.takes_data())?.device;
    let fd = device.fd().filter(|_| device.kind() == DeviceKind::File)?;
    let (stat, file_system) = (fstat(fd).ok()?, fstatvfs(fd).ok()?);
    let allocated_bytes = 512 * stat.st_blocks as u64;
    let hole_bytes = device.size_bytes().saturating_sub(allocated_bytes);
    let file = File { disk: drive.disk.clone(), allocated_bytes, hole_bytes };
    // One that states no size has no limit that could be known.
    (file_system.f_blocks > 0).then(|| (stat.st_dev, free_bytes(&file_system), file))
}

fn free_bytes(file_system: &StatVfs) -> u64 {
    let is_root = rustix::process::geteuid().is_root();
    let for_root = if is_root { file_system.f_bfree.saturating_sub(KEPT_BLOCKS) } else { 0 };
    file_system.f_bavail.max(for_root).saturating_mul(file_system.f_frsize)
}
