//! The engine's disk requests, compared with blocking calls and a plain byte array.

mod common;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use block::{Buf, DiskError, DiskOp};
use io_engine::{Device, DeviceError, DiskQueue, Engine};
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};

use common::{BLOCK, next_disk_completion, options, perform, read, write};

const DISK_BYTES: u64 = 8 << 20;

fn new_file(path: &Path) -> Arc<Device> {
    Arc::new(Device::open(path, &options(Some(DISK_BYTES))).unwrap())
}

fn check_against_a_byte_array(device: Arc<Device>) {
    let (mut engine, queue) = (Engine::new().unwrap(), DiskQueue::new(device.clone()));
    let mut expected = vec![0; DISK_BYTES as usize];
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..200 {
        let len = BLOCK * random.random_range(1..=64);
        let start = BLOCK * random.random_range(0..=(expected.len() - len) / BLOCK);
        let (offset, bytes) = (start as u64, &mut expected[start..start + len]);
        let op = match random.random_range(0..5) {
            0 => {
                random.fill_bytes(bytes);
                device.write_at(offset, bytes).unwrap();
                DiskOp::Flush
            }
            1 => {
                random.fill_bytes(bytes);
                DiskOp::Write {
                    offset,
                    data: bytes.chunks(3 * BLOCK).map(Buf::copy_from).collect(),
                }
            }
            2 => DiskOp::Reserve { offset, len: len as u64 },
            _ => read(offset, len),
        };
        if let DiskOp::Read { into, .. } = perform(&mut engine, &queue, op).unwrap() {
            assert!(*into == *bytes, "{len} bytes at {offset} differ");
        }
    }
    let mut found = vec![1; expected.len()];
    device.read_at(0, &mut found).unwrap();
    assert!(found == expected);
}

#[test]
fn a_file_holds_what_a_byte_array_would() {
    let folder = tempfile::tempdir().unwrap();
    check_against_a_byte_array(new_file(&folder.path().join("disk")));
}

#[test]
fn memory_holds_what_a_byte_array_would() {
    check_against_a_byte_array(Arc::new(Device::memory(DISK_BYTES).unwrap()));
}

#[test]
fn a_write_may_have_more_pieces_than_one_system_call_takes() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    let blocks: Vec<_> = (0..1500).map(|index| [(index % 251) as u8; BLOCK]).collect();
    let op = DiskOp::Write { offset: 0, data: blocks.iter().map(|b| Buf::copy_from(b)).collect() };
    perform(&mut Engine::new().unwrap(), &DiskQueue::new(new_file(&path)), op).unwrap();
    assert!(fs::read(path).unwrap().starts_with(blocks.as_flattened()));
}

#[test]
fn requests_beyond_what_the_ring_takes_wait_their_turn() {
    let folder = tempfile::tempdir().unwrap();
    let queue = DiskQueue::new(new_file(&folder.path().join("disk")));
    let mut engine = Engine::new().unwrap();
    (0..2000).for_each(|token| engine.submit_disk(&queue, read(token * 4096, BLOCK), token));
    let mut tokens: Vec<_> = (0..2000).map(|_| next_disk_completion(&mut engine)).collect();
    tokens.sort_by_key(|(token, ..)| *token);
    assert!(tokens.iter().zip(0..).all(|((token, _, result), n)| *token == n && result.is_ok()));
}

#[test]
fn nothing_is_read_or_written_past_the_end() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    let (mut engine, queue) = (Engine::new().unwrap(), DiskQueue::new(new_file(&path)));
    let failure = perform(&mut engine, &queue, write(DISK_BYTES, BLOCK)).unwrap_err();
    assert_eq!(failure, DiskError::Io { errno: libc::EINVAL });
    assert_eq!(fs::metadata(&path).unwrap().len(), DISK_BYTES);

    fs::File::options().write(true).open(&path).unwrap().set_len(BLOCK as u64).unwrap();
    let failure = perform(&mut engine, &queue, read(0, 2 * BLOCK)).unwrap_err();
    assert_eq!(failure, DiskError::Io { errno: libc::EIO });
}

#[test]
fn a_file_takes_space_when_reserved_and_returns_it_when_discarded() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    let (mut engine, queue) = (Engine::new().unwrap(), DiskQueue::new(new_file(&path)));
    let taken_mib = || fs::metadata(&path).unwrap().blocks() * 512 / (1 << 20);
    assert_eq!(taken_mib(), 0);
    perform(&mut engine, &queue, DiskOp::Reserve { offset: 0, len: 4 << 20 }).unwrap();
    assert_eq!(taken_mib(), 4);
    perform(&mut engine, &queue, DiskOp::Discard { offset: 0, len: 4 << 20 }).unwrap();
    assert_eq!((taken_mib(), fs::metadata(&path).unwrap().len()), (0, DISK_BYTES));
}

#[test]
fn a_file_keeps_its_size_and_has_one_holder() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    let holder = new_file(&path);
    let mut again = options(Some(DISK_BYTES / 2));
    assert!(matches!(Device::open(&path, &again), Err(DeviceError::InUse { .. })));

    again.in_use_wait = Duration::from_secs(60);
    let successor = std::thread::spawn(move || Device::open(&path, &again));
    drop(holder);
    assert_eq!(successor.join().unwrap().unwrap().size_bytes(), DISK_BYTES);
}

#[test]
fn what_cannot_be_a_disk_is_refused_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    assert!(matches!(Device::open(&path, &options(None)), Err(DeviceError::NotFound { .. })));
    assert!(matches!(Device::open(&path, &options(Some(u64::MAX))), Err(DeviceError::Io { .. })));
    assert!(!path.exists());
    let refusal = Device::open(folder.path(), &options(None));
    assert!(matches!(refusal, Err(DeviceError::NotADisk { .. })));
}

#[test]
fn an_erased_range_reads_as_zeros_whether_or_not_a_hole_can_be_punched() {
    let folder = tempfile::tempdir().unwrap();
    let memory = Arc::new(Device::memory(DISK_BYTES).unwrap());
    for device in [new_file(&folder.path().join("disk")), memory] {
        let mut bytes = vec![7; 4 * BLOCK];
        device.write_at(0, &bytes).unwrap();
        device.erase(BLOCK as u64, 2 * BLOCK as u64).unwrap();
        device.read_at(0, &mut bytes).unwrap();
        assert!(bytes == [7, 0, 0, 7].map(|byte| [byte; BLOCK]).concat());
    }
}
