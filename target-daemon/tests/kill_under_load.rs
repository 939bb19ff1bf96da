//! SIGKILL under load loses no acknowledged write, and tears no block.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use testkit::host::Options;
use testkit::load::{Error, Ledger, Load, Pattern, Workload};
use testkit::targets::{Daemon, DaemonConfig};

const VDISK: &str = "victim";
const VDISK_BYTES: u64 = 48 << 20;
const DISKS: u64 = 4;
const DISK_BYTES: u64 = 128 << 20;
const KILLS_MIN: u64 = 20;

#[test]
fn with_one_replica() -> Result<()> {
    survives_kills(1)
}

#[test]
fn with_two_replicas() -> Result<()> {
    survives_kills(2)
}

#[test]
fn with_three_replicas() -> Result<()> {
    survives_kills(3)
}

fn survives_kills(replicas: u64) -> Result<()> {
    let dir = tempfile::tempdir()?;
    let disk = |index| format!("{}/disk{index},size={DISK_BYTES}", dir.path().display());
    let mut daemon = DaemonConfig::new(env!("CARGO_BIN_EXE_sidestep"), dir.path())
        .disks((0..DISKS).map(disk))
        .flags(["--replicas", &replicas.to_string()])
        .start()?;
    let endpoint = daemon.create_vdisk(VDISK, VDISK_BYTES)?;
    let mut ledger = Ledger::blank();

    // Writing twice what the disks hold is possible only if the cleaner has been at work.
    let bytes_min = 2 * DISKS * DISK_BYTES / replicas;
    let mut round = 0;
    while round < KILLS_MIN || ledger.tally().bytes_written < bytes_min {
        play(round, &mut daemon, &mut ledger)
            .with_context(|| format!("in round {round}; the daemon's log:\n{}", daemon.log()))?;
        round += 1;
    }
    assert!(ledger.tally().writes_in_doubt >= KILLS_MIN, "the kills found the daemon idle");

    ledger.check(&endpoint, &Options::default()).context("after the last kill")?;
    daemon.terminate()?;
    daemon.restart()?;
    ledger.check(&endpoint, &Options::default()).context("after a clean restart")
}

fn play(round: u64, daemon: &mut Daemon, ledger: &mut Ledger) -> Result<()> {
    kill_under_load(round, daemon, ledger)?;
    daemon.restart()?;
    // Now and then, writes in doubt go unread into the next round, to be overwritten there.
    if round % 5 != 4 {
        ledger.check(&daemon.endpoint(VDISK), &Options::default()).context("after the kill")?;
    }
    // Recovery must come to the same verdicts when nothing has been written since the last one.
    if round % 4 == 1 {
        daemon.kill()?;
        daemon.restart()?;
        ledger
            .check(&daemon.endpoint(VDISK), &Options::default())
            .context("after a second kill")?;
    }
    Ok(())
}

fn kill_under_load(round: u64, daemon: &mut Daemon, ledger: &mut Ledger) -> Result<()> {
    let mut options = Options::default().with_digests(round % 2 == 1);
    options.timeout = Duration::from_secs(120);
    let load =
        Load::new(&daemon.endpoint(VDISK), &workload(round)).options(&options).verify(ledger);
    let remote = load.remote();
    thread::scope(|scope| {
        let running = scope.spawn(|| load.run());
        let lasted = remote.wait_for_completions(100 + round * 997 % 2500);
        daemon.kill()?;
        match running.join().expect("the load does not panic") {
            Err(Error::Host(error)) if error.is_disconnect() => {
                ensure!(lasted, "the connection was lost before the kill: {error}");
                Ok(())
            }
            Err(error) => Err(error.into()),
            Ok(_) => bail!("the load ended by itself"),
        }
    })
}

fn workload(round: u64) -> Workload {
    let mut workload = Workload {
        seed: round,
        duration: Duration::MAX,
        queues: 2,
        depth: 16,
        read_percent: 15,
        trim_percent: 5,
        block_bytes: 512,
        ..Workload::default()
    };
    // Short writes in sequence share 4 KiB blocks while in flight, and a small span is rewritten often.
    (workload.pattern, workload.block_bytes_max, workload.span_bytes) = match round % 6 {
        1 => (Pattern::Sequential, Some(4 << 10), None),
        4 => (Pattern::Random, Some(16 << 10), Some(1 << 20)),
        _ => (Pattern::Random, Some(1 << 20), None),
    };
    workload
}
