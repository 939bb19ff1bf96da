//! What kind of drive a disk is on, as far as the kernel can be believed.

use std::fs;
use std::path::{Path, PathBuf};

use api::{DiskSpec, Medium};

/// Hypervisors' SCSI disks, which say that they rotate whatever is under them.
const VIRTUAL_VENDORS: [&str; 5] = ["QEMU", "VMware", "Msft", "VBOX", "Google"];

/// Fastest first. The catalog keeps these numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Media {
    Nvme = 10,
    Ssd = 20,
    Unknown = 30,
    Hdd = 40,
}

impl Media {
    pub fn tier_name(self) -> &'static str {
        match self {
            Self::Nvme => "nvme",
            Self::Ssd => "ssd",
            Self::Unknown => "default",
            Self::Hdd => "hdd",
        }
    }

    pub fn of_tier_named(name: &str) -> Option<Self> {
        let all = [Self::Nvme, Self::Ssd, Self::Unknown, Self::Hdd];
        all.into_iter().find(|media| media.tier_name().eq_ignore_ascii_case(name))
    }

    pub fn detect(spec: &DiskSpec) -> Self {
        match spec.medium {
            Medium::Path => under_path(Path::new(&spec.name)).unwrap_or(Self::Unknown),
            Medium::Spdk if spec.name.contains("trtype:PCIe") => Self::Nvme,
            Medium::Spdk | Medium::Memory => Self::Unknown,
        }
    }
}

/// A file that has yet to be made will be where its folder is.
fn under_path(path: &Path) -> Option<Media> {
    let existing = if path.exists() { path } else { path.parent()? };
    of_stack(&ebpf_probes::drives_under(existing).ok()?)
}

/// Takes the drives' folders in sysfs. What is built on several is as slow as the slowest.
fn of_stack(drives: &[PathBuf]) -> Option<Media> {
    let media: Option<Vec<_>> = drives.iter().map(|drive| of_drive(drive)).collect();
    media?.into_iter().max()
}

fn of_drive(link: &Path) -> Option<Media> {
    let folder = fs::canonicalize(link).ok()?;
    let read = |file: &str| fs::read_to_string(folder.join(file)).unwrap_or_default();
    let rotates = read("queue/rotational").trim() == "1";
    let is_on_usb = folder.iter().any(|part| part.as_encoded_bytes().starts_with(b"usb"));
    match folder.file_name()?.to_str()? {
        name if !["nvme", "sd", "mmcblk"].iter().any(|kind| name.starts_with(kind)) => None,
        _ if VIRTUAL_VENDORS.contains(&read("device/vendor").trim()) => None,
        // Most bridges leave the flag at its default.
        _ if rotates && is_on_usb => None,
        _ if rotates => Some(Media::Hdd),
        name if name.starts_with("nvme") => Some(Media::Nvme),
        _ => Some(Media::Ssd),
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn only_a_real_drive_is_believed_and_a_stack_is_its_slowest_part() {
        let sysfs = tempfile::tempdir().unwrap();
        let path = |name: &str| sysfs.path().join(name);
        let put = |name: &str, text: &str| {
            fs::create_dir_all(path(name).parent().unwrap()).unwrap();
            fs::write(path(name), text).unwrap();
        };
        for disk in ["nvme0n1", "sda", "loop0", "usb2/sde"] {
            put(&format!("{disk}/queue/rotational"), "0\n");
        }
        for disk in ["sdb", "sdc", "vda", "usb2/sdd"] {
            put(&format!("{disk}/queue/rotational"), "1\n");
        }
        put("sdc/device/vendor", "QEMU    \n");
        let of = |drives: &str| of_stack(&Vec::from_iter(drives.split(' ').map(path)));
        let known = ["nvme0n1", "sda", "sdb", "usb2/sde", "nvme0n1 sda"];
        let expected = [Media::Nvme, Media::Ssd, Media::Hdd, Media::Ssd, Media::Ssd];
        assert_eq!(known.map(of), expected.map(Some));
        for drives in ["loop0", "vda", "sdc", "usb2/sdd", "sda vda", "absent"] {
            assert_eq!(of(drives), None, "{drives}");
        }
    }
}
