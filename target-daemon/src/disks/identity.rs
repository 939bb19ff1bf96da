//! Whether two names lead to one disk.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;

use anyhow::Result;
use api::{DiskSpec, Medium, bail};
use io_engine::Device;

use super::{named_disk, transport_id};

/// What two names of one disk have in common.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    BlockDevice(u64),
    File(u64, u64),
    Absent(PathBuf),
    Nvme(String),
}

impl Identity {
    fn of(found: &Metadata) -> Self {
        if found.file_type().is_block_device() {
            return Self::BlockDevice(found.rdev());
        }
        Self::File(found.dev(), found.ino())
    }

    fn named_by(spec: &DiskSpec) -> Self {
        if let Some(id) = transport_id(spec) {
            return Self::Nvme(id.place());
        }
        let path = &spec.name;
        fs::metadata(path).map_or_else(|_| Self::Absent(path.into()), |found| Self::of(&found))
    }
}

/// Whether `spec` leads to the block device, file or NVMe namespace that `device` has open.
pub fn names_device(spec: &DiskSpec, device: &Device) -> bool {
    if let Some(id) = device.transport_id() {
        return Identity::Nvme(id.place()) == Identity::named_by(spec);
    }
    let open = device.fd().and_then(|fd| File::from(fd.try_clone_to_owned().ok()?).metadata().ok());
    open.is_some_and(|open| Identity::of(&open) == Identity::named_by(spec))
}

/// Whether `spec` leads to the disk that a pool knows as `name`.
pub fn names_same_disk(spec: &DiskSpec, name: &str) -> bool {
    let is_same = |other| Identity::named_by(&other) == Identity::named_by(spec);
    spec.name == name || named_disk(name).is_ok_and(is_same)
}

pub(super) fn refuse_repeats(specs: &[DiskSpec]) -> Result<()> {
    let mut names = HashMap::new();
    for spec @ DiskSpec { name, .. } in specs.iter().filter(|spec| spec.medium != Medium::Memory) {
        if let Some(earlier) = names.insert(Identity::named_by(spec), name) {
            bail!(InvalidArgument, "{earlier} and {name} are the same disk: give it once");
        }
    }
    Ok(())
}
