//! `hist` over intervals and as a plot, `probe`, and what `sweep` refuses.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use rustix::process::Signal;
use serde_json::Value;
use testkit::modelled::ModelledDisk;
use testkit::neighbour::Neighbour;
use testkit::privileges::root_or_skip;
use testkit::process::{Process, output_of};

use crate::modelled_disks;
use crate::rig::{BINARY, Rig, assert_fails, attach, eventually};

const TIMEOUT: Duration = Duration::from_secs(90);

#[test]
fn intervals_have_only_their_own_requests() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.filled_pool(&["a", "b"]);
    let mut hist = Command::new(BINARY);
    let mut hist = Process::spawn(hist.args([
        "hist",
        "--json",
        "--interval=100ms",
        "--dir",
        &rig.shown("state"),
    ]))?;
    let deadline = Instant::now() + TIMEOUT;
    let writes = || {
        serde_json::from_str::<Value>(&hist.read_line("an interval", deadline).unwrap()).unwrap()["write"]["count"].as_u64().unwrap()
    };
    assert_eq!(writes(), 0);
    let mut host = attach(&daemon, "v");
    (0..5).try_for_each(|block| host.write(block * 4096, &[1; 4096]))?;
    let mut counted = 0;
    while counted < 5 {
        counted += writes();
    }
    assert_eq!((counted, writes()), (5, 0));
    hist.signal(Signal::INT)?;
    assert!(hist.wait(TIMEOUT)?.success());

    let log =
        daemon.run(&["hist", "--format=hlog", "--interval=100ms", "--count=3", "--only=read"])?;
    let starts =
        IntervalLogIterator::new(log.as_bytes()).filter_map(|entry| match entry.unwrap() {
            LogEntry::Interval(interval) => Some(interval.start_timestamp()),
            _ => None,
        });
    let starts: Vec<_> = starts.collect();
    assert!(starts.len() == 3 && starts.is_sorted_by(|a, b| a < b), "{log}");
    Ok(())
}

#[test]
fn a_plot_has_a_line_for_what_was_timed() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.filled_pool(&["a", "b"]);
    let plot =
        |flags: &[&str]| daemon.run(&[&["hist", "--format=svg", "--vdisk=v"], flags].concat());
    let (all, quiet) = (plot(&[])?, plot(&["--interval=100ms", "--count=2"])?);
    assert!(
        all.starts_with("<svg")
            && all.contains("Latency of vDisk v")
            && quiet.contains("p99 of each interval")
    );
    let lines = |svg: &str| {
        svg.lines().filter(|line| line.contains("#D55E00") && line.contains(',')).count()
    };
    assert_eq!(
        (lines(&all), lines(&quiet)),
        (3, 1),
        "the legend has one, and each panel with writes another"
    );
    Ok(())
}

#[test]
fn probe_times_any_process_on_a_device_with_no_pool() -> Result<()> {
    if !root_or_skip("probe") {
        return Ok(());
    }
    let disks = modelled_disks::<2>();
    let mut probe = Process::spawn(
        Command::new(BINARY).args(["probe", "--json"]).args(disks.iter().map(ModelledDisk::path)),
    )?;
    eventually(|| probe.log().contains("Counting").then_some(()).ok_or_else(|| probe.log()));
    let (served, neighbour) = (disks[0].counters().reads, Neighbour::start(disks[0].path(), 1)?);
    eventually(|| (disks[0].counters().reads > served + 100).then_some(()).ok_or(()));
    let made = neighbour.stop()?;
    probe.signal(Signal::INT)?;
    let devices: Value = serde_json::from_str(&probe.finish(TIMEOUT)?)?;
    let [reads, idle_reads] = [0, 1].map(|index| &devices[index]["read"]);
    assert_eq!(devices[0]["device"], disks[0].path().to_str().unwrap());
    // On a busy machine the kernel now and then skips the probes.
    assert!((made / 2..=made).contains(&reads["count"].as_u64().unwrap()), "{made}: {devices}");
    assert!(reads["p50_us"].as_u64() > Some(4800) && idle_reads["count"] == 0, "{devices}");

    let probe =
        |path: &str| output_of(Command::new(BINARY).args(["probe", "--duration=100ms", path]));
    assert!(probe(disks[1].path().to_str().unwrap())?.contains("read: no requests"));
    assert_fails(probe("/proc"), "cannot probe /proc: it is on proc");
    Ok(())
}

/// The Linux guest runs a whole sweep.
#[test]
fn a_sweep_destroys_nothing_unasked() -> Result<()> {
    if !root_or_skip("what sweep refuses") {
        return Ok(());
    }
    let (rig, [member, other]) = (Rig::new(), modelled_disks());
    let daemon = rig.config(&[]).disks([member.path()]).flags(["--replicas", "1"]).start()?;
    let plot = format!("--plot={}", rig.shown("sweep.svg"));
    let sweep = |disk: &ModelledDisk, flags: &[&str]| {
        daemon.run(
            &[
                &["sweep", disk.path().to_str().unwrap(), "--depths=1", "--runtime=100ms", &plot],
                flags,
            ]
            .concat(),
        )
    };
    assert_fails(sweep(&member, &["--writes=50", "--yes"]), "busy");
    assert_fails(sweep(&other, &["--writes=50"]), "add --yes");
    assert_fails(sweep(&other, &["--vdisk=absent"]), "there is no vDisk");
    assert_fails(sweep(&other, &[]), "the target saw none of fio's requests");
    assert_fails(daemon.run(&["sweep", BINARY]), "not a block device");
    assert!(other.counters().reads > 0 && other.counters().writes == 0);
    Ok(())
}
