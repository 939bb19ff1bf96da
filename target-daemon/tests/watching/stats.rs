//! `stats`, for a spreadsheet.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::process::Signal;
use testkit::process::Process;

use crate::rig::{BINARY, MIB, Rig, assert_fails, attach, eventually};
use crate::{AWKWARD_DISK, AWKWARD_DISK_SHOWN};

const HEADER: &str = "unix_seconds,interval_seconds,kind,node,disk,path,tier,state,capacity_bytes,used_bytes,\
    free_bytes,reads,writes,read_bytes,write_bytes,errors,in_flight,queue_length,read_latency_us,write_latency_us";

#[test]
fn the_csv_counts_each_request_once_and_outlasts_a_restart() -> Result<()> {
    let rig = Rig::new();
    let disks = [AWKWARD_DISK, "b"];
    disks.iter().for_each(|name| drop(rig.blank(name)));
    // Under `live`, a write that is late would be sent twice.
    let mut daemon = rig.config(&disks).flags(["--policy", "uniform"]).start()?;
    let mut stats = Command::new(BINARY);
    let mut stats = Process::spawn(stats.args([
        "stats",
        "--csv",
        "--interval",
        "100ms",
        "--dir",
        &rig.shown("state"),
    ]))?;
    let deadline = Instant::now() + Duration::from_secs(90);
    assert_eq!(stats.read_line("the header", deadline)?, HEADER);
    let next_row = |stats: &Process| {
        let line = stats.read_line("a row", deadline).unwrap();
        csv::ReaderBuilder::new()
            .has_headers(false)
            .from_reader(line.as_bytes())
            .into_records()
            .next()
            .unwrap()
            .unwrap()
    };
    // The second daemon is first seen with counters that have passed those of the one before.
    for bytes in [8 * MIB, 16 * MIB] {
        daemon.create_vdisk("v", 64 * MIB)?;
        attach(&daemon, "v").write(0, &vec![1; bytes as usize])?;
        stats.signal(Signal::CONT)?;
        let mut written = 0;
        while written < 2 * bytes {
            let [first, second, node] = [(); 3].map(|()| next_row(&stats));
            assert_eq!(
                (&first[2], &first[5], &node[2]),
                ("disk", &*rig.shown(AWKWARD_DISK_SHOWN), "node")
            );
            let figure =
                |row: &csv::StringRecord, column: usize| row[column].parse::<u64>().unwrap();
            (8..=16).for_each(|column| {
                assert_eq!(figure(&first, column) + figure(&second, column), figure(&node, column))
            });
            written += figure(&node, 14);
        }
        // Two replicas, and the records' headers.
        assert!(written < 2 * bytes + 2 * MIB, "{written}");
        // Otherwise the next daemon's cleaner would add writes of its own.
        eventually(|| daemon.json(&["vdisk", "delete", "v", "--yes"]));
        daemon.kill()?;
        eventually(|| stats.log().contains("a sample is missing").then_some(()).ok_or(()));
        stats.signal(Signal::STOP)?;
        daemon.restart()?;
    }
    assert_eq!(daemon.json(&["stats", "--interval=100ms", "--count=1"])?[2]["kind"], "node");
    assert_fails(daemon.run(&["stats", "--csv", "--json"]), "not both");
    assert_fails(daemon.run(&["stats", "--interval=1ms"]), "from 100ms");
    Ok(())
}
