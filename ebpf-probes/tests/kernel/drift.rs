//! Everything that breaks the pairing of one issue with one completion.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ebpf_probes::Direction::{Read, Write};
use testkit::modelled::{Cache, Failure};

use crate::rig::{self, Ext4, Fio, assert_accounts_for, completed, eventually, fio, run};

#[test]
fn requests_begun_before_the_watch_are_missed() {
    let Some(probes) = rig::probes() else { return };
    let disk = rig::disk(rig::fast_options());
    disk.hang();
    let load = Fio::start(disk.path(), "--rw=randwrite --iodepth=32 --number_ios=1000");
    eventually(|| disk.in_flight() == 32);
    let watch = probes.watch(disk.path()).unwrap();
    disk.wake();
    assert!(load.succeeds());
    assert_accounts_for(&watch, 0, 1000);
    assert!(watch.missed() >= 32);
}

#[test]
fn probes_loaded_in_the_middle_of_load_return_to_zero() {
    let Some(_) = rig::probes() else { return };
    let disk = rig::disk(rig::fast_options());
    let load = Fio::start(disk.path(), "--rw=randrw --iodepth=32 --time_based --runtime=60");
    eventually(|| disk.counters().writes > 100);
    let watch = rig::probes().unwrap().watch(disk.path()).unwrap();
    eventually(|| watch.reading(Write).completed > 100);
    drop(load);
    eventually(|| watch.in_flight() == 0);
}

#[test]
fn flush_sequences_count_each_write_once() {
    let Some(probes) = rig::probes() else { return };
    let disk = rig::disk(rig::fast_options().with_cache(Cache::Volatile));
    let watch = probes.watch(disk.path()).unwrap();
    fio(disk.path(), "--rw=randwrite --iodepth=8 --number_ios=300 --sync=dsync --fdatasync=7");
    fio(disk.path(), "--rw=randtrim --ioengine=sync --number_ios=20");
    assert!(disk.counters().flushes > 30 && disk.counters().discards == 20);
    eventually(|| watch.in_flight() == 0);
    // What was missed may have been a flush.
    let writes = watch.reading(Write).completed;
    assert!(writes <= 300 && writes + watch.missed() >= 300 && watch.missed() < 75, "{writes}");

    disk.hang();
    let file = File::open(disk.path()).unwrap();
    let flusher = std::thread::spawn(move || file.sync_data().unwrap());
    eventually(|| watch.in_flight() > watch.reading(Read).in_flight);
    assert_eq!(watch.reading(Write).in_flight, 0);
    disk.wake();
    flusher.join().unwrap();
}

#[test]
fn merged_requests_count_as_the_disk_sees_them() {
    let Some(probes) = rig::probes() else { return };
    let disk = rig::disk(rig::fast_options());
    let watch = probes.watch(disk.path()).unwrap();
    fio(disk.path(), "--rw=write --iodepth=16 --iodepth_batch=16 --number_ios=800");
    let writes = disk.counters().writes;
    assert!(writes < 800, "nothing was merged");
    assert_accounts_for(&watch, 0, writes);
}

#[test]
fn errors_are_counted_apart_and_not_timed() {
    let Some(probes) = rig::probes() else { return };
    let disk = rig::disk(rig::fast_options());
    let watch = probes.watch(disk.path()).unwrap();
    disk.fail(Failure::Writes);
    assert!(!Fio::start(disk.path(), "--rw=write --number_ios=1").succeeds());
    let writes = watch.reading(Write);
    assert_eq!((writes.failed, writes.completed, writes.in_flight), (1, 0, 0));
    assert!(writes.recent.is_none() && watch.histogram(Write).is_empty());
}

/// A loop device whose file ends inside a read completes the part it got and requeues the rest,
/// which then fails.
#[test]
fn a_partly_completed_and_requeued_request_ends_once() {
    let Some(probes) = rig::probes() else { return };
    // The temporary folder may have no direct I/O.
    let disk = rig::disk(rig::fast_options());
    let folder = Ext4::on(disk.path());
    let backing = tempfile::NamedTempFile::new_in(folder.path()).unwrap();
    backing.as_file().write_all_at(&[1; 1 << 20], 0).unwrap();
    let device = run("losetup", &[&"--find", &"--show", &"--direct-io=on", &backing.path()]);
    let _until_closed = File::open(&device).unwrap();
    run("losetup", &[&"--detach", &device]);
    rig::settle_udev();
    backing.as_file().set_len(4096).unwrap();

    let watch = probes.watch(&device).unwrap();
    assert!(!Fio::start(Path::new(&device), "--rw=read --bs=8k --number_ios=1").succeeds());
    assert_eq!((watch.reading(Read).failed, completed(&watch)), (1, (0, 0)));
    assert_eq!((watch.in_flight(), watch.missed()), (0, 0));
}
