//! What the counters and histograms say.

use std::time::{Duration, Instant};

use ebpf_probes::Direction::{Read, Write};
use ebpf_probes::{Probes, Watch};
use testkit::modelled::Speed;

use crate::rig::{self, Fio, assert_accounts_for, completed, eventually, fio};

#[test]
fn another_process_is_counted_exactly_by_each_set_of_probes_and_only_on_its_own_disk() {
    let Some(probes) = rig::probes() else { return };
    let (disk, idle) = (rig::disk(rig::fast_options()), rig::disk(rig::fast_options()));
    let (other_probes, idle) = (Probes::load().unwrap(), probes.watch(idle.path()).unwrap());

    // The kernel may skip a probe now and then, but not in every run.
    let exact_run = (0..5).find(|_| {
        let watches = [&probes, &other_probes].map(|p| p.watch(disk.path()).unwrap());
        fio(disk.path(), "--rw=randwrite --iodepth=16 --number_ios=3000");
        fio(disk.path(), "--rw=randread --iodepth=16 --number_ios=2000");
        watches.iter().for_each(|watch| assert_accounts_for(watch, 2000, 3000));
        watches.iter().all(|w| [Read, Write].map(|way| w.histogram(way).len()) == [2000, 3000])
    });
    let (run, skips) = (exact_run.expect("no run was counted exactly"), probes.recursion_misses());
    println!("exact in run {run}, with {} programs skipped", skips.unwrap());
    assert_eq!((idle.reading(Read), idle.reading(Write)), Default::default());
}

#[test]
fn the_histogram_agrees_with_the_exact_latency_at_every_scale() {
    let Some(probes) = rig::probes() else { return };
    let disk = rig::disk(rig::fast_options());
    let watch = probes.watch(disk.path()).unwrap();
    for service_us in [0, 300, 2_500, 17_000, 140_000] {
        let service_time = Duration::from_micros(service_us);
        disk.set_speed(Speed::new(service_time, 1));
        let (before, histogram_before) = (watch.reading(Read), watch.histogram(Read));
        let start = Instant::now();
        fio(disk.path(), "--rw=read --number_ios=1");

        let after = watch.reading(Read);
        let exact = Duration::from_nanos(after.latency_sum_ns - before.latency_sum_ns);
        assert!((service_time / 4..start.elapsed()).contains(&exact), "{exact:?}");
        let mut histogram = watch.histogram(Read);
        histogram.subtract(histogram_before).unwrap();
        let exact_us = exact.as_micros() as u64;
        assert_eq!(histogram.len(), 1);
        assert!(histogram.max().abs_diff(exact_us) * 100 <= exact_us * 4, "{exact:?}");
        assert!((start..Instant::now()).contains(&after.recent.unwrap().at));
    }
    // Over 100 ms had passed since the completion before, so the average began again.
    assert!(watch.reading(Read).recent.unwrap().latency > Duration::from_millis(130));
}

#[test]
fn a_hung_disk_shows_its_requests_for_as_long_as_it_holds_them() {
    let Some(probes) = rig::probes() else { return };
    let disk = rig::disk(rig::fast_options());
    let watch = probes.watch(disk.path()).unwrap();
    let in_flight = || [Read, Write].map(|way| watch.reading(way).in_flight);
    disk.hang();
    let reader = Fio::start(disk.path(), "--rw=randread --iodepth=5 --number_ios=5");
    let writer = Fio::start(disk.path(), "--rw=randwrite --iodepth=12 --number_ios=12");
    eventually(|| in_flight() == [5, 12]);

    // Watching sweeps, and the requests are then old enough for a faulty sweep to retire.
    std::thread::sleep(Duration::from_millis(150));
    assert_eq!(probes.watch(disk.path()).unwrap().in_flight(), 17);

    disk.wake();
    assert!(reader.succeeds() && writer.succeeds());
    assert_eq!((watch.in_flight(), completed(&watch)), (0, (5, 12)));
    assert!(watch.histogram(Write).min() > 140_000);
}

#[test]
fn a_watch_outlives_its_probes_and_a_dropped_one_leaves_a_clean_slot() {
    fn share<T: Send + Sync + Clone>(_: &T) {}
    let Some(probes) = rig::probes() else { return };
    let (first, second) = (rig::disk(rig::fast_options()), rig::disk(rig::fast_options()));
    let watch: Watch = probes.watch(first.path()).unwrap();
    share(&watch);
    fio(first.path(), "--rw=read --number_ios=10");
    assert_eq!(completed(&watch), (10, 0));
    drop(watch);

    let watch = probes.watch(second.path()).unwrap();
    drop(probes);
    fio(first.path(), "--rw=read --number_ios=10");
    fio(second.path(), "--rw=read --number_ios=3");
    assert_eq!((completed(&watch), watch.histogram(Read).len()), ((3, 0), 3));
}
