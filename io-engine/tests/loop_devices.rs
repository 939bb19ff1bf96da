//! Disks on real block devices: in use, full, and hung.

mod common;

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use block::{DiskError, DiskOp};
use io_engine::{Device, DeviceError, DeviceOptions, DiskQueue, Engine};
use testkit::modelled::{self, ModelledDisk};
use testkit::privileges::root_or_skip;

use common::{BLOCK, TIMEOUT, next_disk_completion, options, perform, read, write};

const MIB: u64 = 1 << 20;

fn command(words: &[&str], path: &Path) -> Command {
    let mut command = Command::new(words[0]);
    command.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").args(&words[1..]).arg(path);
    command
}

fn run(words: &[&str], path: &Path) -> String {
    let output = command(words, path).output().unwrap();
    assert!(output.status.success(), "{words:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// A path, and the command that undoes its making when this is dropped.
struct Made(PathBuf, &'static [&'static str]);

impl Drop for Made {
    fn drop(&mut self) {
        let _ = command(self.1, &self.0).status();
    }
}

fn loop_device(backing: &Path, size_bytes: u64) -> Made {
    File::create(backing).unwrap().set_len(size_bytes).unwrap();
    Made(run(&["losetup", "--find", "--show"], backing).into(), &["losetup", "--detach"])
}

fn mounted_ext4(device: &Made, at: &Path) -> Made {
    run(&["mkfs.ext4", "-q", "-b", "4096"], &device.0);
    fs::create_dir(at).unwrap();
    run(&["mount", device.0.to_str().unwrap()], at);
    Made(at.into(), &["umount", "--lazy"])
}

fn open(path: &Path, create_bytes: Option<u64>) -> Arc<Device> {
    Arc::new(Device::open(path, &options(create_bytes)).unwrap())
}

#[test]
fn a_mounted_device_is_refused_and_a_full_file_system_is_no_space() {
    if !root_or_skip("a_mounted_device_is_refused_and_a_full_file_system_is_no_space") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let device = loop_device(&folder.path().join("backing"), 16 * MIB);
    let mount = mounted_ext4(&device, &folder.path().join("mount"));
    assert!(matches!(Device::open(&device.0, &options(None)), Err(DeviceError::InUse { .. })));

    let queue = DiskQueue::new(open(&mount.0.join("disk"), Some(64 * MIB)));
    let mut engine = Engine::new().unwrap();
    for op in [DiskOp::Reserve { offset: 0, len: 32 * MIB }, write(60 * MIB, 2 << 20)] {
        assert_eq!(perform(&mut engine, &queue, op).unwrap_err(), DiskError::NoSpace);
    }
}

#[test]
fn a_block_device_is_written_read_and_discarded() {
    if !root_or_skip("a_block_device_is_written_read_and_discarded") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let backing = folder.path().join("backing");
    let device = loop_device(&backing, 8 * MIB);
    let (mut engine, disk) = (Engine::new().unwrap(), open(&device.0, None));
    assert_eq!((disk.size_bytes(), disk.is_buffered()), (8 * MIB, false));
    disk.write_at(0, &vec![7; 4 << 20]).unwrap();
    let queue = DiskQueue::new(disk);
    perform(&mut engine, &queue, write(MIB, 2 << 20)).unwrap();
    let Ok(DiskOp::Read { into, .. }) = perform(&mut engine, &queue, read(0, 2 << 20)) else {
        panic!("the read failed")
    };
    assert!(*into == [vec![7; 1 << 20], vec![0; 1 << 20]].concat());
    perform(&mut engine, &queue, DiskOp::Discard { offset: 0, len: 4 * MIB }).unwrap();
    assert!(fs::metadata(backing).unwrap().blocks() * 512 < MIB);
}

#[test]
fn a_block_device_has_one_holder_and_no_lock_that_udev_would_wait_for() {
    if !root_or_skip("a_block_device_has_one_holder_and_no_lock_that_udev_would_wait_for") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let device = loop_device(&folder.path().join("backing"), 8 * MIB);
    let queue = DiskQueue::new(open(&device.0, None));
    File::open(&device.0).unwrap().try_lock_shared().expect("udev would wait");
    assert!(matches!(Device::open(&device.0, &options(None)), Err(DeviceError::InUse { .. })));
    drop(queue);
}

#[test]
#[expect(unsafe_code, reason = "nothing safe closes a descriptor under its owner")]
fn a_request_that_outlives_its_descriptor_keeps_a_block_device_locked() {
    if !root_or_skip("a_request_that_outlives_its_descriptor_keeps_a_block_device_locked") {
        return;
    }
    let disk = ModelledDisk::create(modelled::Options::new(8 * MIB)).unwrap();
    let (mut engine, device) = (Engine::new().unwrap(), open(disk.path(), None));
    let descriptor = device.fd().unwrap().as_raw_fd();
    disk.hang();
    engine.submit_disk(&DiskQueue::new(device), write(0, BLOCK), 0);
    while disk.in_flight() == 0 {
        engine.wait(Duration::from_millis(1));
    }
    // As a kill would, this closes the descriptor and leaves the request.
    let other = File::open("/dev/null").unwrap();
    // SAFETY: the descriptor stays open, so its owner closes nothing that is not its own.
    assert_eq!(unsafe { libc::dup2(other.as_raw_fd(), descriptor) }, descriptor);
    assert!(matches!(Device::open(disk.path(), &options(None)), Err(DeviceError::InUse { .. })));
    disk.wake();
    assert_eq!(next_disk_completion(&mut engine).2, Ok(()));
    Device::open(disk.path(), &DeviceOptions::default()).unwrap();
}

/// Far more than a device's queue and the kernel's default number of workers hold.
fn flood() -> impl Iterator<Item = DiskOp> {
    // The gaps keep the kernel from merging them.
    let offsets = || (0..300).map(|index| index * 2 * BLOCK as u64);
    let space = [
        DiskOp::Reserve { offset: 8 * MIB, len: MIB },
        DiskOp::Discard { offset: 9 * MIB, len: MIB },
    ];
    let transfers =
        offsets().flat_map(|offset| [write(offset, BLOCK), read(4 * MIB + offset, BLOCK)]);
    (0..20).map(|_| DiskOp::Flush).chain(transfers).chain(space)
}

/// Floods `hung`, says when `healthy` has served every kind of request, and waits for the flood.
fn serve_beside(hung: Arc<Device>, healthy: Arc<Device>, served: mpsc::Sender<()>) {
    const HUNG: u64 = 0;
    let (hung, healthy) = (DiskQueue::new(hung), DiskQueue::new(healthy));
    let mut engine = Engine::new().unwrap();
    let mut outstanding = flood().map(|op| engine.submit_disk(&hung, op, HUNG)).count();
    let mut complete_one = |engine: &mut Engine| {
        let (token, _, result) = next_disk_completion(engine);
        assert_eq!(result, Ok(()));
        outstanding -= usize::from(token == HUNG);
        (token, outstanding)
    };
    let mut left = 0;
    for op in flood().skip(19).step_by(101).chain(flood().skip(620)) {
        engine.submit_disk(&healthy, op, 1);
        left = std::iter::repeat_with(|| complete_one(&mut engine))
            .find(|(token, _)| *token != HUNG)
            .unwrap()
            .1;
    }
    assert!(left >= 300, "the disk did not hang");
    served.send(()).unwrap();
    while complete_one(&mut engine).1 > 0 {}
}

/// A loop device hangs while the file system that holds its backing file is frozen.
fn check_beside_a_hung_disk(is_file: bool) {
    let folder = tempfile::tempdir().unwrap();
    let outer_device = loop_device(&folder.path().join("backing"), 128 * MIB);
    let outer = mounted_ext4(&outer_device, &folder.path().join("outer"));
    let device = loop_device(&outer.0.join("backing"), 64 * MIB);
    let inner = is_file.then(|| mounted_ext4(&device, &folder.path().join("inner")));
    let path = inner.as_ref().map_or(device.0.clone(), |inner| inner.0.join("disk"));
    let (hung, healthy) =
        (open(&path, Some(16 * MIB)), open(&folder.path().join("disk"), Some(16 * MIB)));
    hung.write_at(0, &vec![1; 8 << 20]).unwrap();

    run(&["fsfreeze", "--freeze"], &outer.0);
    let frozen = Made(outer.0.clone(), &["fsfreeze", "--unfreeze"]);
    let (served, outcome) = mpsc::channel();
    let shard = thread::spawn(move || serve_beside(hung, healthy, served));
    let outcome = outcome.recv_timeout(TIMEOUT / 2);
    drop(frozen);
    shard.join().unwrap();
    outcome.expect("the healthy disk had to wait for the hung one");
}

#[test]
fn a_hung_block_device_holds_up_no_other_disk() {
    if root_or_skip("a_hung_block_device_holds_up_no_other_disk") {
        check_beside_a_hung_disk(false);
    }
}

#[test]
fn a_file_on_a_hung_device_holds_up_no_other_disk() {
    if root_or_skip("a_file_on_a_hung_device_holds_up_no_other_disk") {
        check_beside_a_hung_disk(true);
    }
}
