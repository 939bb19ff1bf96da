//! `sidestep-bench` as a user runs it, against the daemon that `cargo test --workspace` builds.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, thread};

use anyhow::{Result, ensure};
use serde_json::Value;
use tempfile::TempDir;
use testkit::host::{Options, Volume};
use testkit::load::{Error, Ledger, Load, Workload};
use testkit::targets::{Daemon, DaemonConfig};

const BENCH: &str = env!("CARGO_BIN_EXE_sidestep-bench");

fn daemon_binary() -> Result<PathBuf> {
    let binary = Path::new(BENCH).with_file_name("sidestep");
    ensure!(binary.is_file(), "these tests need the daemon: run `cargo build` first");
    Ok(binary)
}

fn serve_scratch(dir: &TempDir) -> Result<Daemon> {
    let daemon = DaemonConfig::new(daemon_binary()?, dir.path()).disks(["mem:256M"; 4]).start()?;
    daemon.create_vdisk("scratch", 16 << 20)?;
    Ok(daemon)
}

/// Runs with `--json`. A failure is the message on standard error.
fn bench(arguments: &str) -> Result<Value> {
    let output = Command::new(BENCH).args(arguments.split_whitespace()).arg("--json").output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(serde_json::from_slice(&output.stdout)?)
}

#[test]
fn a_verified_load_reports_what_it_did() -> Result<()> {
    let dir = TempDir::new()?;
    let daemon = serve_scratch(&dir)?;
    let report = bench(&format!(
        "load scratch --address {} --block-size 512 --max-block-size 1M --queues 2 --digests --prefill
        --read-percent 50 --trim-percent 10 --duration 1s --interval 100ms --verify",
        daemon.address()
    ))?;
    let count = |period: &Value, kind: &str| period[kind]["count"].as_u64().unwrap();
    let total = &report["total"];
    assert!(count(total, "read") > 0 && count(total, "write") > 0, "{total}");
    let series = report["series"].as_array().unwrap();
    assert!(series.len() >= 10);
    assert_eq!(series.iter().map(|period| count(period, "all")).sum::<u64>(), count(total, "all"));
    assert!(report["verified"]["bytes_checked"].as_u64() > Some(16 << 20));
    assert_eq!(report["verified"]["writes_in_doubt"], 0);
    Ok(())
}

#[test]
fn a_fleet_is_measured_at_each_count() -> Result<()> {
    daemon_binary()?;
    let fleet =
        "fleet --medium files --disk-size 1G --snapshots 2 --settle 100ms --idle 100ms --restart";
    for kind in ["", "--clones"] {
        let report = bench(&format!("{fleet} --vdisks 2,25 {kind}"))?;
        let last = &report["tables"][0]["rows"][1];
        assert_eq!([&last["vDisks"], &last["snapshots"]], [25, 50]);
        // In whole slots each would take 16 MiB.
        assert!((1..25 * 8).contains(&last["pool MiB"].as_u64().unwrap()), "{last}");
        assert!(last["make ms"].as_f64() > Some(0.0) && last["restart s"].as_f64() > Some(0.0));
    }
    let error = bench(&format!("{fleet} --vdisks 5,5")).unwrap_err();
    assert!(error.to_string().contains("must rise"), "{error}");
    Ok(())
}

#[test]
fn a_load_that_cannot_run_says_why() -> Result<()> {
    let dir = TempDir::new()?;
    let daemon = serve_scratch(&dir)?;
    for (arguments, cause) in [
        ("absent", "no such subsystem"),
        ("scratch --block-size 1000", "multiple of 512"),
        ("scratch --block-size 1G", "limit"),
        ("scratch --max-block-size 512", "below the block size"),
        ("scratch --span 1G", "span"),
        ("scratch --pattern misaligned", "block size of 512"),
        ("scratch --pattern misaligned --block-size 512 --span 16K", "63 sectors"),
        ("scratch --depth 0", "commands, not 0"),
        ("scratch --queues 0", "one queue"),
        ("scratch --trim-percent 1", "100%"),
        ("scratch --verify", "--prefill"),
    ] {
        let error = bench(&format!("load {arguments} --address {}", daemon.address())).unwrap_err();
        assert!(error.to_string().contains(cause), "{arguments}: {error}");
    }
    Ok(())
}

#[test]
fn a_marked_load_notices_a_write_behind_its_back() -> Result<()> {
    let dir = TempDir::new()?;
    let daemon = serve_scratch(&dir)?;
    let (endpoint, options) = (daemon.endpoint("scratch"), Options::default());
    let mut workload = Workload::default();
    (workload.read_percent, workload.duration) = (50, std::time::Duration::MAX);
    let mut ledger = Ledger::blank();
    let load = Load::new(&endpoint, &workload).verify(&mut ledger);
    let remote = load.remote();
    thread::spawn(move || {
        remote.wait_for_completions(500);
        remote.mark("later");
        remote.wait_for_completions(1000);
        remote.stop();
    });
    let report = load.run()?;
    let counts = ["start", "later"].map(|label| report.phase(label).unwrap().all.count);
    assert!(counts[0] >= 500 && counts[0] + counts[1] == report.total.all.count, "{counts:?}");
    ledger.check(&endpoint, &options)?;

    Volume::connect(&endpoint, &options)?.write(512, &[1; 512])?;
    assert!(matches!(ledger.check(&endpoint, &options), Err(Error::WrongData(_))));
    Ok(())
}
