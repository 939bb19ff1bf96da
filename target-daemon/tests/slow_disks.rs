//! The daemon on modelled disks, one of which turns slow, busy or hung.
//!
//! The machine may be loaded, so these tests count requests and read states, and time nothing.

use std::cell::Cell;
use std::fmt::Debug;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;
use testkit::host::{self, Endpoint, Volume};
use testkit::load::{Ledger, Load, Workload};
use testkit::modelled::{ModelledDisk, Options, Speed};
use testkit::neighbour::Neighbour;
use testkit::privileges::root_or_skip;
use testkit::targets::{Daemon, DaemonConfig};

const VDISK_BYTES: u64 = 64 << 20;
/// The part of it that the load uses.
const LOADED_BYTES: u64 = 32 << 20;
/// Slow enough that a wait for the processor does not pass for a slow disk.
const HEALTHY: Speed = Speed::new(Duration::from_millis(5), 8);
/// What a host at depth 8 completes in one second on such disks.
const SECOND_OF_REQUESTS: u64 = 1600;
/// It only catches hangs.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Four disks under the vDisk `v`. The first takes the faults.
struct Pool {
    daemon: Daemon,
    endpoint: Endpoint,
    disks: [ModelledDisk; 4],
    _dir: TempDir,
    _alone: MutexGuard<'static, ()>,
}

impl Pool {
    fn start(flags: &[&str]) -> Self {
        // The kernel skips a probe that interrupts itself, so one test's I/O could spoil another's count.
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _alone = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let options = Options::new(1 << 30).with_speed(HEALTHY);
        let disks = [options; 4].map(|options| ModelledDisk::create(options).unwrap());
        let _dir = TempDir::new().unwrap();
        let config = DaemonConfig::new(env!("CARGO_BIN_EXE_sidestep"), _dir.path());
        let config = config.disks(disks.iter().map(ModelledDisk::path)).flags(flags);
        let daemon = config.start().unwrap();
        let endpoint = daemon.create_vdisk("v", VDISK_BYTES).unwrap();
        Self { daemon, endpoint, disks, _dir, _alone }
    }

    fn first_path(&self) -> &str {
        self.disks[0].path().to_str().unwrap()
    }

    /// The first disk, as `disk list` shows it.
    fn first_disk(&self) -> Value {
        let list = self.daemon.json(&["disk", "list"]).unwrap();
        list.as_array().unwrap().iter().find(|it| it["path"] == self.first_path()).unwrap().clone()
    }

    #[track_caller]
    fn await_placement(&self, state: &str) -> Value {
        eventually(|| self.first_disk(), |disk| disk["placement"] == state)
    }

    fn writes(&self) -> [u64; 4] {
        self.disks.each_ref().map(|disk| disk.counters().writes)
    }

    /// The first disk's part of the writes that all disks serve while `work` runs.
    fn write_share(&self, work: impl FnOnce()) -> f64 {
        let before = self.writes();
        work();
        let after = self.writes();
        let all = after.iter().sum::<u64>() - before.iter().sum::<u64>();
        (after[0] - before[0]) as f64 / all as f64
    }

    /// Writes data, runs `test` under a load at depth 8, and then checks all data. `test` gets a
    /// function that waits for the host's total of completed requests to reach a count.
    fn under_load(&self, read_percent: u32, test: impl FnOnce(&dyn Fn(u64))) {
        let mut workload = Workload::default();
        (workload.depth, workload.read_percent) = (8, read_percent);
        (workload.prefill, workload.duration) = (true, TIMEOUT);
        workload.span_bytes = Some(LOADED_BYTES);
        let mut ledger = Ledger::blank();
        let load = Load::new(&self.endpoint, &workload).verify(&mut ledger);
        let remote = load.remote();
        thread::scope(|scope| {
            let host = scope.spawn(|| load.run().unwrap());
            test(&|count| assert!(remote.wait_for_completions(count), "the load has ended"));
            remote.stop();
            host.join().unwrap();
        });
        ledger.check(&self.endpoint, &host::Options::default()).unwrap();
    }

    /// The states that the log gives the first disk, in order.
    fn logged_states(&self) -> Vec<String> {
        let (log, path) = (self.daemon.log(), format!("\"{}\"", self.first_path()));
        let changes = log.lines().filter(|line| line.contains(&path));
        let state = |line: &str| Some(line.split_once("the disk is ")?.1.split_once(':')?.0.into());
        changes.filter_map(state).collect()
    }
}

#[track_caller]
fn eventually<T: Debug>(look: impl Fn() -> T, holds: impl Fn(&T) -> bool) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        let value = look();
        if holds(&value) {
            return value;
        }
        assert!(Instant::now() < deadline, "stuck at {value:#?}");
        thread::sleep(Duration::from_millis(50));
    }
}

#[track_caller]
fn assert_explained(pool: &Pool, disk: &Value, words: &str) {
    assert!(disk["reason"].as_str().unwrap().contains(words), "{disk:#}");
    eventually(
        || pool.daemon.run(&["disk", "list"]).unwrap(),
        |table| table.contains("shunned") && table.contains(words),
    );
}

#[test]
fn the_kernel_histogram_counts_another_process_exactly() {
    if !root_or_skip("the_kernel_histogram_counts_another_process_exactly") {
        return;
    }
    let pool = Pool::start(&[]);
    let reads = |source| {
        let hist = pool.daemon.json(&["hist", "--disk", pool.first_path(), "--source", source]);
        hist.unwrap()["read"]["count"].as_u64().unwrap()
    };
    pool.disks[0].set_speed(Speed::UNLIMITED);
    let target_reads = reads("target");
    let made_and_counted = || {
        let (served, counted) = (pool.disks[0].counters().reads, reads("kernel"));
        // One at a time, since the kernel may merge neighbouring reads that are in flight together.
        let neighbour = Neighbour::start(pool.disks[0].path(), 1).unwrap();
        eventually(|| pool.disks[0].counters().reads, |&reads| reads >= served + 1000);
        (neighbour.stop().unwrap(), reads("kernel") - counted)
    };
    // On a busy machine the kernel now and then skips the probes, but it never runs them twice.
    eventually(made_and_counted, |(made, counted)| {
        assert!(counted <= made, "{counted} of {made} were counted");
        counted == made
    });
    assert_eq!(reads("target"), target_reads);
}

/// The first disk's share of overwrites while another process loads it.
///
/// The disk serves any number of requests at once, so the daemon's own take no longer than ever.
/// Only the kernel's count of requests in flight shows the other process.
fn share_beside_a_neighbour(flags: &[&str]) -> f64 {
    let pool = Pool::start(flags);
    let wide = Speed::new(Duration::from_millis(20), usize::MAX);
    pool.disks.iter().for_each(|disk| disk.set_speed(wide));
    let mut share = f64::NAN;
    pool.under_load(0, |await_requests| {
        await_requests(200);
        let neighbour = Neighbour::start(pool.disks[0].path(), 64).unwrap();
        await_requests(400);
        share = pool.write_share(|| await_requests(1600));
        neighbour.stop().unwrap();
    });
    share
}

#[test]
fn the_probes_move_overwrites_off_a_disk_that_another_process_loads() {
    if !root_or_skip("the_probes_move_overwrites_off_a_disk_that_another_process_loads") {
        return;
    }
    let seeing = share_beside_a_neighbour(&[]);
    assert!(seeing < 0.03, "it kept a share of {seeing}");
    // On a loaded machine the neighbour can delay the disk enough to be noticed without probes.
    eventually(|| share_beside_a_neighbour(&["--no-probes"]), |&blind| blind > 0.12);
}

#[test]
fn a_saturated_disk_is_shunned_for_the_other_process() {
    if !root_or_skip("a_saturated_disk_is_shunned_for_the_other_process") {
        return;
    }
    let pool = Pool::start(&[]);
    pool.under_load(100, |await_requests| {
        await_requests(200);
        let _neighbour = Neighbour::start(pool.disks[0].path(), 96).unwrap();
        let blames_neighbour =
            |disk: &Value| disk["reason"].as_str().is_some_and(|it| it.contains("other processes"));
        let disk = eventually(|| pool.first_disk(), blames_neighbour);
        assert_explained(&pool, &disk, "requests in flight on it");
    });
}

#[test]
fn overwrites_leave_a_slowed_disk_within_a_second_and_come_back() {
    if !root_or_skip("overwrites_leave_a_slowed_disk_within_a_second_and_come_back") {
        return;
    }
    let pool = Pool::start(&[]);
    pool.under_load(0, |await_requests| {
        let seconds = Cell::new(0);
        let next_second = || {
            seconds.set(seconds.get() + 1);
            pool.write_share(|| await_requests(seconds.get() * SECOND_OF_REQUESTS))
        };
        await_requests(1);
        // A healthy disk's share of one second varies widely, the more so on a loaded machine.
        eventually(next_second, |&healthy| healthy > 0.1);
        pool.disks[0].set_speed(HEALTHY.slowed(20));
        let (first, second) = (next_second(), next_second());
        assert!(first < 0.05 && second < 0.02, "{first}, then {second}");
        let is_called_slow = |disk: &Value| {
            disk["placement"] == "shunned" && disk["reason"].to_string().contains("writes take")
        };
        let disk = eventually(|| pool.first_disk(), is_called_slow);
        assert_explained(&pool, &disk, "times as long as its peers'");

        pool.disks[0].set_speed(HEALTHY);
        pool.await_placement("healthy");
        eventually(|| pool.first_disk(), |disk| disk["write_share_percent"].as_f64() > Some(10.0));
    });
    let states = pool.logged_states();
    assert!(states.windows(3).any(|it| it == ["shunned", "returning", "healthy"]), "{states:?}");
    assert!(states.windows(2).all(|it| it[0] != it[1]), "logged twice: {states:?}");
    assert_eq!(pool.daemon.json(&["status"]).unwrap()["written"]["repair_bytes"], 0);
}

#[test]
fn a_hung_disk_fails_no_request_and_holds_nothing_up() {
    if !root_or_skip("a_hung_disk_fails_no_request_and_holds_nothing_up") {
        return;
    }
    let pool = Pool::start(&[]);
    pool.under_load(50, |await_requests| {
        await_requests(200);
        pool.disks[0].hang();
        // Nothing wakes the disk before all of this is done, and after 12 s it would be failed.
        await_requests(200 + 2 * SECOND_OF_REQUESTS);
        assert_explained(&pool, &pool.await_placement("shunned"), "went unanswered");
        assert_eq!(pool.daemon.json(&["status"]).unwrap()["health"], "healthy");

        let attach = |endpoint| Volume::connect(endpoint, &host::Options::default()).unwrap();
        let new = pool.daemon.create_vdisk("new", VDISK_BYTES).unwrap();
        attach(&new).write(0, &[7; 1 << 20]).unwrap();
        assert!(attach(&new).read(0, 1 << 20).unwrap() == [7; 1 << 20]);

        // A snapshot brings on a checkpoint, and only a checkpoint changes `data_bytes`.
        let mut volume = attach(&pool.endpoint);
        volume.write(LOADED_BYTES, &[7; 1 << 20]).unwrap();
        volume.deallocate(LOADED_BYTES, 1 << 19).unwrap();
        pool.daemon.run(&["vdisk", "snapshot", "v", "s"]).unwrap();
        eventually(
            || pool.daemon.json(&["vdisk", "list"]).unwrap(),
            |list| {
                let mut vdisks = list.as_array().unwrap().iter();
                vdisks.any(|vdisk| vdisk["data_bytes"] == LOADED_BYTES + (1 << 19))
            },
        );

        assert!(pool.disks[0].in_flight() > 0);
        assert_eq!(pool.first_disk()["state"], "active");
        pool.disks[0].wake();
        pool.await_placement("healthy");
    });
    assert_eq!(pool.first_disk()["io"]["errors"], 0);
}
