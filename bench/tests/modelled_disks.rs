//! Modelled disks as the kernel and other processes see them.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, panic, thread};

use testkit::modelled::{Bit, Cache, Failure, ModelledDisk, Options, Speed};
use testkit::privileges::root_or_skip;

const BLOCK: usize = 4096;
const SIZE_BYTES: u64 = 64 << 20;

/// Aligned for direct I/O.
#[repr(align(4096))]
struct Aligned<const BYTES: usize>([u8; BYTES]);

fn disk_with(cache: Cache) -> ModelledDisk {
    let options = Options::new(SIZE_BYTES).with_speed(Speed::UNLIMITED).with_cache(cache);
    ModelledDisk::create(options).unwrap()
}

fn open(disk: &ModelledDisk, flags: i32) -> File {
    File::options().read(true).write(true).custom_flags(flags).open(disk.path()).unwrap()
}

fn write(file: &File, block: u64, byte: u8) -> io::Result<()> {
    file.write_all_at(&Aligned([byte; BLOCK]).0, block * BLOCK as u64)
}

fn read(file: &File, block: u64) -> io::Result<[u8; BLOCK]> {
    let mut buffer = Aligned([0; BLOCK]);
    file.read_exact_at(&mut buffer.0, block * BLOCK as u64).map(|()| buffer.0)
}

fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// What a disk leaves on the machine.
struct Traces {
    attribute: PathBuf,
    mount: String,
}

impl Traces {
    fn of(device: &Path) -> Self {
        let name = device.file_name().unwrap();
        let attribute = Path::new("/sys/block").join(name).join("loop/backing_file");
        let mount = fs::read_to_string(&attribute).unwrap().trim().to_owned();
        Self { attribute, mount }
    }

    /// The device number may already belong to another test, with another file behind it.
    fn assert_gone(&self) {
        eventually("the mount and the loop device are gone", || {
            let backing = fs::read_to_string(&self.attribute).unwrap_or_default();
            // A file that has been unmounted but is still attached shows as the root.
            ![self.mount.as_str(), "/"].contains(&backing.trim())
                && !fs::read_to_string("/proc/self/mountinfo").unwrap().contains(&self.mount)
                && !Path::new(&self.mount).exists()
        });
    }
}

#[test]
fn a_size_that_is_not_whole_sectors_is_refused() {
    for size_bytes in [0, 1000, 1 << 63] {
        let error = ModelledDisk::create(Options::new(size_bytes)).unwrap_err();
        assert!(error.to_string().contains("multiple of 512"), "{error}");
    }
}

#[test]
fn requests_arrive_whole_and_are_counted() {
    if !root_or_skip("requests_arrive_whole_and_are_counted") {
        return;
    }
    const LARGE: usize = 256 << 10;
    let disk = disk_with(Cache::WriteThrough);
    let file = open(&disk, libc::O_DIRECT);
    let mut large = Box::new(Aligned([7; LARGE]));
    file.write_all_at(&large.0, 512).unwrap();
    file.write_all_at(&large.0[..512], SIZE_BYTES - 512).unwrap();
    assert!(file.write_all_at(&large.0[..512], SIZE_BYTES).is_err());
    file.read_exact_at(&mut large.0, 0).unwrap();
    assert!(large.0[..512] == [0; 512] && large.0[512..].iter().all(|&byte| byte == 7));

    let counters = disk.counters();
    assert_eq!((counters.writes, counters.written_bytes), (2, LARGE as u64 + 512));
    // udev may read a new device too.
    assert!(counters.reads >= 1 && counters.read_bytes >= LARGE as u64, "{counters:?}");
}

#[test]
fn a_discard_reads_back_as_zeros() {
    if !root_or_skip("a_discard_reads_back_as_zeros") {
        return;
    }
    let disk = disk_with(Cache::Volatile);
    let file = open(&disk, libc::O_DIRECT);
    (0..2).for_each(|block| write(&file, block, 1).unwrap());
    let discard = Command::new("blkdiscard").args(["-f", "-l", "4096"]).arg(disk.path()).output();
    assert!(discard.unwrap().status.success());
    assert_eq!([read(&file, 0).unwrap(), read(&file, 1).unwrap()], [[0; BLOCK], [1; BLOCK]]);
    assert_eq!(disk.counters().discards, 1);
}

#[test]
fn reads_and_writes_reach_a_hung_disk_side_by_side_and_finish_when_it_wakes() {
    if !root_or_skip("reads_and_writes_reach_a_hung_disk_side_by_side") {
        return;
    }
    let disk = disk_with(Cache::WriteThrough);
    let file = &open(&disk, libc::O_DIRECT);
    disk.hang();
    thread::scope(|scope| {
        for block in 0..32 {
            scope.spawn(move || write(file, 4 * block, 1).unwrap());
            scope.spawn(move || read(file, 4 * block + 2).unwrap());
        }
        let held = panic::catch_unwind(panic::AssertUnwindSafe(|| {
            eventually("all 64 requests are at the disk", || disk.in_flight() >= 64);
            assert_eq!(disk.counters().writes, 0);
        }));
        disk.wake();
        held.unwrap();
    });
    assert_eq!(disk.counters().writes, 32);
}

#[test]
fn a_slowed_disk_is_never_faster_than_it_was_told() {
    if !root_or_skip("a_slowed_disk_is_never_faster_than_it_was_told") {
        return;
    }
    let disk = disk_with(Cache::WriteThrough);
    let file = &open(&disk, libc::O_DIRECT);
    disk.set_speed(Speed::new(Duration::from_millis(20), 2));
    let start = Instant::now();
    thread::scope(|scope| {
        for block in 0..6 {
            scope.spawn(move || write(file, 2 * block, 1).unwrap());
        }
    });
    assert!(start.elapsed() > Duration::from_millis(59), "{:?}", start.elapsed());
}

#[test]
fn flushes_arrive_unless_the_disk_is_write_through() {
    if !root_or_skip("flushes_arrive_unless_the_disk_is_write_through") {
        return;
    }
    for (cache, flushes) in [(Cache::WriteThrough, 0), (Cache::Protected, 1), (Cache::Volatile, 1)]
    {
        let disk = disk_with(cache);
        let before = disk.counters().flushes;
        open(&disk, libc::O_DIRECT).sync_data().unwrap();
        assert_eq!(disk.counters().flushes - before, flushes, "{cache:?}");

        write(&open(&disk, libc::O_DIRECT | libc::O_DSYNC), 0, 1).unwrap();
        assert_eq!(disk.cut_power(0), Default::default(), "a synchronous write was at risk");
    }
}

#[test]
fn failures_are_io_errors_until_the_disk_is_mended() {
    if !root_or_skip("failures_are_io_errors_until_the_disk_is_mended") {
        return;
    }
    let disk = disk_with(Cache::Volatile);
    let file = open(&disk, libc::O_DIRECT);
    write(&file, 0, 1).unwrap();
    disk.fail(Failure::Everything);
    for result in [read(&file, 0).map(drop), write(&file, 0, 2), file.sync_data()] {
        assert_eq!(result.unwrap_err().raw_os_error(), Some(libc::EIO));
    }
    disk.mend();
    assert_eq!(read(&file, 0).unwrap(), [1; BLOCK]);
}

#[test]
fn rot_shows_through_the_page_cache() {
    if !root_or_skip("rot_shows_through_the_page_cache") {
        return;
    }
    let disk = disk_with(Cache::WriteThrough);
    assert!(disk.flip_random_bits(1, 0).is_err(), "nothing is written");
    assert!(disk.flip_bit(Bit { offset: SIZE_BYTES, index: 0 }).is_err());
    let file = open(&disk, 0);
    write(&file, 3, 0x55).unwrap();
    file.sync_data().unwrap();

    let mut bits = disk.flip_random_bits(50, 1).unwrap();
    bits.push(Bit { offset: 3 * BLOCK as u64 + 9, index: 2 });
    disk.flip_bit(bits[50]).unwrap();
    let mut expected = [0x55; BLOCK];
    bits.iter().for_each(|bit| expected[bit.offset as usize - 3 * BLOCK] ^= 1 << bit.index);
    assert_eq!(read(&file, 3).unwrap(), expected);
}

#[test]
fn a_power_cut_loses_only_unflushed_writes_and_leaves_no_stale_pages() {
    if !root_or_skip("a_power_cut_loses_only_unflushed_writes") {
        return;
    }
    let disk = disk_with(Cache::Volatile);
    let (direct, cached) = (open(&disk, libc::O_DIRECT), open(&disk, 0));
    (0..64).for_each(|block| write(&direct, block, 1).unwrap());
    direct.sync_data().unwrap();
    (32..64).for_each(|block| write(&direct, block, 2).unwrap());
    (32..64).for_each(|block| assert_eq!(read(&cached, block).unwrap(), [2; BLOCK]));
    write(&cached, 100, 3).unwrap();

    let cut = disk.cut_power(5);
    assert!(cut.kept > 0 && cut.torn > 0 && cut.dropped > 0, "{cut:?}");
    assert!(read(&direct, 0).is_err() && read(&cached, 40).is_err());
    assert!(write(&direct, 0, 9).is_err());
    write(&cached, 101, 3).unwrap();
    disk.restore_power();

    let blocks: Vec<_> = (0..102).map(|block| read(&cached, block).unwrap()).collect();
    let filled = |byte| blocks.iter().filter(|block| **block == [byte; BLOCK]).count() as u64;
    assert_eq!(blocks[..32], [[1; BLOCK]; 32]);
    assert_eq!((filled(1), filled(2)), (32 + cut.dropped, cut.kept));
    assert_eq!(blocks[101], [0; BLOCK], "written with the power off");
    (0..102).for_each(|block| assert_eq!(read(&direct, block).unwrap(), blocks[block as usize]));
}

#[test]
fn a_panic_removes_a_hung_disk_and_fails_its_requests() {
    if !root_or_skip("a_panic_removes_a_hung_disk_and_fails_its_requests") {
        return;
    }
    let disk = disk_with(Cache::WriteThrough);
    let (traces, file) = (Traces::of(disk.path()), open(&disk, libc::O_DIRECT));
    disk.hang();
    let writer = thread::spawn(move || write(&file, 0, 1));
    eventually("the write is held", || disk.in_flight() > 0);
    let owner = thread::spawn(move || panic!("on purpose, holding {disk:?}"));
    assert!(owner.join().is_err());
    assert!(writer.join().unwrap().is_err());
    traces.assert_gone();
}

/// Runs itself again as the process to kill.
#[test]
fn a_process_killed_while_waiting_for_its_own_hung_disk_dies_and_leaves_nothing() {
    const NAME: &str = "a_process_killed_while_waiting_for_its_own_hung_disk";
    const VICTIM: &str = "MODELLED_DISK_VICTIM";
    if !root_or_skip(NAME) {
        return;
    }
    if env::var_os(VICTIM).is_some() {
        let disk = disk_with(Cache::WriteThrough);
        let file = open(&disk, libc::O_DIRECT);
        disk.hang();
        thread::spawn(move || write(&file, 0, 1));
        eventually("the write is held", || disk.in_flight() > 0);
        eprintln!("{}", disk.path().display());
        return drop(io::stdin().read_line(&mut String::new()));
    }
    let mut victim = Command::new(env::current_exe().unwrap())
        .args([NAME, "--nocapture"])
        .env(VICTIM, "1")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let device = BufReader::new(victim.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    let traces = Traces::of(Path::new(&device));
    victim.kill().unwrap();
    traces.assert_gone();
    victim.wait().unwrap();
}
