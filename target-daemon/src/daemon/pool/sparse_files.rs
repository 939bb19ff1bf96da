//! Tells the store how far each sparse disk file can grow before its file system is full.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::Result;
use block::crc32c;
use io_engine::{Device, DeviceKind};
use rustix::fs::{StatVfs, fstat, fstatvfs};
use store::geometry::SLOT_BYTES;
use store::{Disk, DiskFile};

use super::devices::Devices;
use crate::control::ControlHandle;
use crate::system::spawn;

const PERIOD: Duration = Duration::from_millis(250);
/// What ext4 keeps even from root, at most.
const KEPT_BLOCKS: u64 = 4096;

/// On a thread of its own, because a file system can hang.
pub fn watch(control: ControlHandle, devices: Arc<Devices>) -> Result<()> {
    // Device numbers mean something only within one running kernel.
    let kernel = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    measure(&control, &devices, &kernel);
    spawn("sparse-files", move || {
        loop {
            thread::sleep(PERIOD);
            measure(&control, &devices, &kernel);
        }
    })
}

/// Other nodes tell of their own files, which may be on the same file system as these.
fn measure(control: &ControlHandle, devices: &Devices, kernel: &[u8]) {
    let (drives, devices) = (control.disks(), devices.all());
    let mut file_systems = BTreeMap::<u64, Vec<(&Disk, DiskFile)>>::new();
    for (id, drive) in drives.iter().filter(|(_, drive)| drive.takes_data()) {
        let file = devices.get(id).and_then(|it| look_at(it, kernel));
        file.inspect(|file| drive.disk.set_file(*file));
        if let Some(file) = drive.disk.file() {
            file_systems.entry(file.file_system).or_default().push((&drive.disk, file));
        }
    }
    file_systems.values().for_each(|files| share_out(files));
}

/// Disks fill alike, so each gets free bytes in proportion to its holes.
fn share_out(files: &[(&Disk, DiskFile)]) {
    let holes = |(disk, file): &(&Disk, DiskFile)| {
        let whole_bytes = u64::from(disk.last_slot() + 1) * SLOT_BYTES;
        u128::from(whole_bytes.saturating_sub(file.allocated_bytes))
    };
    let all_holes = files.iter().map(holes).sum::<u128>().max(1);
    let free_bytes = files.iter().map(|(_, file)| file.free_bytes).min().unwrap_or(0);
    for entry @ (disk, file) in files {
        let share = u128::from(free_bytes) * holes(entry) / all_holes;
        let slots = (u128::from(file.allocated_bytes) + share) / u128::from(SLOT_BYTES);
        disk.set_backed_slots(
            slots.saturating_sub((1 + disk.annexed_slots()).into()).try_into().unwrap_or(u32::MAX),
        );
    }
}

fn look_at(device: &Device, kernel: &[u8]) -> Option<DiskFile> {
    let fd = device.fd().filter(|_| device.kind() == DeviceKind::File)?;
    let (stat, file_system) = (fstat(fd).ok()?, fstatvfs(fd).ok()?);
    // One that states no size has no limit that could be known.
    (file_system.f_blocks > 0).then(|| DiskFile {
        file_system: (u64::from(crc32c(kernel)) << 32) ^ stat.st_dev,
        free_bytes: free_bytes(&file_system),
        allocated_bytes: 512 * stat.st_blocks as u64,
    })
}

fn free_bytes(file_system: &StatVfs) -> u64 {
    let is_root = rustix::process::geteuid().is_root();
    let for_root = if is_root { file_system.f_bfree.saturating_sub(KEPT_BLOCKS) } else { 0 };
    file_system.f_bavail.max(for_root).saturating_mul(file_system.f_frsize)
}
