//! A loop device with direct I/O, which the kernel frees when its last user closes it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};
use rustix::fs::{Advice, fadvise};

/// What a loop device is unless told otherwise. The setting outlives the attachment.
pub(super) const WRITE_BACK: &str = "write back";
const WRITE_THROUGH: &str = "write through";

#[derive(getset::Getters)]
#[getset(get = "pub")]
pub(super) struct LoopDevice {
    path: PathBuf,
    /// Keeps the device attached.
    file: File,
}

impl LoopDevice {
    pub fn attach(backing: &Path) -> anyhow::Result<Self> {
        let options = ["--find", "--show", "--direct-io=on", "--sector-size=512"];
        let path = PathBuf::from(losetup(&options, backing)?.trim());
        let file = File::open(&path);
        // On an open device, this only asks for it to be detached at the last close.
        losetup(&["--detach"], &path)?;
        let file = file.with_context(|| format!("cannot open {}", path.display()))?;
        let device = Self { path, file };
        let direct = fs::read_to_string(device.attribute("loop/dio"))?;
        ensure!(direct.trim() == "1", "the kernel does no direct I/O from a loop device to FUSE");
        Ok(device)
    }

    pub fn write_cache_attribute(&self) -> PathBuf {
        self.attribute("queue/write_cache")
    }

    pub fn set_write_through(&self, write_through: bool) -> anyhow::Result<()> {
        let path = self.write_cache_attribute();
        fs::write(&path, if write_through { WRITE_THROUGH } else { WRITE_BACK })
            .with_context(|| format!("cannot write {}", path.display()))
    }

    /// Makes the kernel forget its clean cached pages of the device.
    pub fn forget_cached_pages(&self) {
        fadvise(&self.file, 0, None, Advice::DontNeed).expect("a block device takes advice");
    }

    /// For a disk with no power: loses the dirty pages too, by failing to write them back.
    pub fn lose_cached_pages(&self) {
        let _ = self.file.sync_data();
        self.forget_cached_pages();
    }

    fn attribute(&self, name: &str) -> PathBuf {
        Path::new("/sys/block").join(self.path.file_name().unwrap_or_default()).join(name)
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        // The next user of this device number must get its flushes.
        let _ = self.set_write_through(false);
    }
}

fn losetup(options: &[&str], path: &Path) -> anyhow::Result<String> {
    let output = Command::new("losetup").args(options).arg(path).output();
    let output = output.context("cannot run losetup, which is part of util-linux")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8(output.stdout)?)
}
