//! Reading the labels of disks that may be anyone's. Nothing here locks a disk or opens it for writing.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use block::BLOCK_BYTES;
use catalog::{Findings, Label, Refusal, survey};
use crossbeam_channel::Receiver;
use io_engine::{Device, DeviceOptions};

use super::inspect::in_background;

/// A disk that takes longer is not waited for, and counts in a later look.
const TIMEOUT: Duration = Duration::from_secs(5);
/// Each failed read of a dead disk costs the kernel's log some lines.
const REST_AFTER_ERROR: Duration = Duration::from_secs(30);
/// The unit of `size` in sysfs, whatever the disk's own.
const SYSFS_SECTOR_BYTES: u64 = 512;

pub fn read_label(path: &str) -> Result<Option<Findings>> {
    let mut options = DeviceOptions::default();
    options.only_to_read = true;
    Ok(label_of(path, &Device::open(Path::new(path), &options)?)?)
}

pub(super) fn label_of(name: &str, device: &Device) -> Result<Option<Findings>, Refusal> {
    Ok(match survey(name, device.size_bytes(), |offset, into| device.read_at(offset, into))? {
        Label::Found(findings) => Some(*findings),
        Label::None => None,
    })
}

/// The block devices that have one of these sizes, and are not part of another, such as a multipath
/// device.
pub fn block_devices_sized(sizes_bytes: &[u64]) -> Vec<String> {
    let fitting = |entry: fs::DirEntry| {
        let sectors: u64 =
            fs::read_to_string(entry.path().join("size")).ok()?.trim().parse().ok()?;
        let bytes = sectors * SYSFS_SECTOR_BYTES / BLOCK_BYTES as u64 * BLOCK_BYTES as u64;
        let is_free = fs::read_dir(entry.path().join("holders")).ok()?.next().is_none();
        let name = entry.file_name().into_string().ok()?.replace('!', "/");
        (sizes_bytes.contains(&bytes) && is_free).then(|| format!("/dev/{name}"))
    };
    fs::read_dir("/sys/class/block").into_iter().flatten().flatten().filter_map(fitting).collect()
}

/// Changes when a path may have come to hold another label.
#[derive(Clone, PartialEq, Eq)]
struct Fingerprint {
    inode: (u64, u64),
    changed: (i64, i64),
    /// Of a block device: its size, and the count of media that it has had.
    medium: [Option<Vec<u8>>; 2],
}

impl Fingerprint {
    fn of(path: &str) -> Option<Self> {
        let found = fs::metadata(path).ok()?;
        let (major, minor) = (rustix::fs::major(found.rdev()), rustix::fs::minor(found.rdev()));
        let attribute = |name| fs::read(format!("/sys/dev/block/{major}:{minor}/{name}")).ok();
        Some(Self {
            inode: (found.dev(), found.ino()),
            changed: (found.ctime(), found.ctime_nsec()),
            medium: ["size", "diskseq"].map(attribute),
        })
    }
}

#[derive(Clone, Default)]
struct Reading {
    fingerprint: Option<Fingerprint>,
    findings: Option<Arc<Findings>>,
    retry_at: Option<Instant>,
}

impl Reading {
    fn renewed(self, path: &str) -> Self {
        let fingerprint = Fingerprint::of(path);
        if fingerprint == self.fingerprint && self.retry_at.is_none_or(|at| Instant::now() < at) {
            return self;
        }
        let label = read_label(path);
        let retry_at = label.is_err().then(|| Instant::now() + REST_AFTER_ERROR);
        Self { fingerprint, findings: label.ok().flatten().map(Arc::new), retry_at }
    }
}

/// Reads a path again only once it has changed, so that looking often wakes no disk.
#[derive(Default)]
pub struct Labels {
    known: HashMap<String, Reading>,
    unanswered: HashMap<String, Receiver<Reading>>,
}

impl Labels {
    /// Those of `paths` that have a label, in their order.
    pub fn read(&mut self, paths: &[String]) -> Vec<(String, Arc<Findings>)> {
        let mut deadline = Instant::now();
        let has_hung: Vec<_> = self.unanswered.keys().cloned().collect();
        for path in paths.iter().filter(|path| !has_hung.contains(path)) {
            let (own_path, last) = (path.clone(), self.known.remove(path).unwrap_or_default());
            let begin = || in_background(move || last.renewed(&own_path));
            self.unanswered.entry(path.clone()).or_insert_with(begin);
            deadline = Instant::now() + TIMEOUT;
        }
        self.unanswered.retain(|path, answer| {
            let deadline = if has_hung.contains(path) { Instant::now() } else { deadline };
            answer.recv_deadline(deadline).map(|it| self.known.insert(path.clone(), it)).is_err()
        });
        let labelled =
            |path: &String| Some((path.clone(), self.known.get(path)?.findings.clone()?));
        paths.iter().filter_map(labelled).collect()
    }
}
