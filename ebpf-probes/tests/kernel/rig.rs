//! Disks and load for the tests.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use ebpf_probes::{Direction, Probes, Watch};
use tempfile::TempDir;
use testkit::modelled::{ModelledDisk, Options, Speed};
use testkit::privileges::root_or_skip;

const SIZE_BYTES: u64 = 64 << 20;

/// Fresh probes, or `None` if this test is to be skipped.
pub fn probes() -> Option<Probes> {
    let test = thread::current();
    root_or_skip(test.name().unwrap_or("a probe test")).then(|| Probes::load().unwrap())
}

pub fn fast_options() -> Options {
    Options::new(SIZE_BYTES).with_speed(Speed::UNLIMITED)
}

pub fn disk(options: Options) -> ModelledDisk {
    let disk = ModelledDisk::create(options).unwrap();
    settle_udev();
    disk
}

/// Waits for udev, where there is one, to finish reading a new device.
pub fn settle_udev() {
    let _ = Command::new("udevadm").arg("settle").arg("--timeout=10").output();
}

pub fn run(program: &str, arguments: &[&dyn AsRef<OsStr>]) -> String {
    let output = Command::new(program).args(arguments).output().unwrap();
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// Runs a command when dropped.
pub struct Undo(pub &'static str, pub Vec<PathBuf>);

impl Drop for Undo {
    fn drop(&mut self) {
        let _ = Command::new(self.0).args(&self.1).status();
    }
}

/// A new file system, mounted until dropped.
pub struct Ext4 {
    _mount: Undo,
    folder: TempDir,
}

impl Ext4 {
    pub fn on(device: &Path) -> Self {
        let folder = tempfile::tempdir().unwrap();
        run("mkfs.ext4", &[&"-q", &device]);
        run("mount", &[&device, &folder.path()]);
        Self { _mount: Undo("umount", vec!["--lazy".into(), folder.path().into()]), folder }
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }
}

/// Another process doing direct 4K I/O. It is killed if the test ends first.
pub struct Fio(Child);

impl Fio {
    pub fn start(path: &Path, job: &str) -> Self {
        let mut fio = Command::new("fio");
        fio.args(["--name=test", "--thread", "--direct=1", "--bs=4k", "--ioengine=libaio"]);
        fio.arg("--filename").arg(path).args(job.split(' '));
        Self(fio.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("fio is installed"))
    }

    pub fn succeeds(mut self) -> bool {
        self.0.wait().unwrap().success()
    }
}

impl Drop for Fio {
    fn drop(&mut self) {
        // Not waited for: it cannot die before a hung disk is dropped, which comes after this.
        let _ = self.0.kill();
    }
}

pub fn fio(path: &Path, job: &str) {
    assert!(Fio::start(path, job).succeeds(), "fio {job}");
}

pub fn completed(watch: &Watch) -> (u64, u64) {
    (watch.reading(Direction::Read).completed, watch.reading(Direction::Write).completed)
}

/// Every request is either completed or, where the kernel skipped a probe, known to be missed.
#[track_caller]
pub fn assert_accounts_for(watch: &Watch, reads: u64, writes: u64) {
    eventually(|| watch.in_flight() == 0);
    let (counted, missed) = (completed(watch), watch.missed());
    assert!(counted.0 <= reads && counted.1 <= writes, "{counted:?}");
    assert_eq!(counted.0 + counted.1 + missed, reads + writes, "{counted:?}, {missed} missed");
    assert!(missed <= (reads + writes) / 4, "{missed} missed");
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "it never happened");
        thread::sleep(Duration::from_millis(2));
    }
}
