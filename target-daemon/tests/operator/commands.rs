//! The commands that ask a daemon, and their JSON.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use base64::prelude::{BASE64_STANDARD, Engine};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::Deserializer;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use serde_json::{Value, json};
use testkit::modelled::{ModelledDisk, Options};
use testkit::privileges::root_or_skip;
use testkit::targets::DaemonConfig;

use crate::rig::*;

#[test]
fn vdisks_are_made_listed_and_deleted() {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b"]);
    let create = |args: &[&str]| daemon.json(&[&["vdisk", "create"], args].concat());
    let made = create(&["web-1.root", "--size", "10 gb"]).unwrap();
    assert_eq!(made["nqn"], "nqn.2026-12.dev.sidestep:web-1.root");
    assert_eq!((&made["size_bytes"], &made["state"]), (&json!(10u64 << 30), &json!("online")));
    create(&["huge", "--size", "64T", "--replicas", "1", "--open-to-all"]).unwrap();
    assert_fails(create(&["huge", "--size", "1G"]), "exists already");
    for name in ["Web", "a_b", "a b", "a:b", ".a", "", &"n".repeat(65)] {
        assert_fails(create(&[name, "--size", "1G"]), "cannot name a vDisk");
    }
    assert_fails(create(&["x", "--size", "10"]), "from 1 MiB to 1 PiB");
    assert_fails(create(&["x", "--size", "2P"]), "from 1 MiB to 1 PiB");
    assert_fails(create(&["x", "--size", "1G", "--replicas", "3"]), "too few disks for 3");

    daemon.kill().and_then(|()| daemon.restart()).unwrap();
    let listed = daemon.json(&["vdisk", "list"]).unwrap();
    assert_eq!(column(&listed, "name"), json!(["huge", "web-1.root"]));
    assert_eq!(column(&listed, "replicas"), json!([1, 2]));
    assert_eq!(column(&listed, "open_to_all"), json!([true, false]));
    assert_eq!(listed[1]["uuid"], made["uuid"]);

    let mut volume = attach(&daemon, "huge");
    volume.write(0, &[7; 4096]).unwrap();
    assert_fails(daemon.run(&["vdisk", "delete", "huge"]), "add --yes");
    assert_fails(daemon.run(&["vdisk", "delete", "huge", "--yes"]), "is attached by nqn.");
    assert_fails(daemon.run(&["vdisk", "delete", "other", "--yes"]), "there is no vDisk");
    drop(volume);
    await_status(&daemon, |status| status["vdisks"][0]["hosts"] == json!([]));
    daemon.run(&["vdisk", "delete", "huge", "--yes"]).unwrap();
    daemon.create_vdisk("huge", MIB).unwrap();
    assert_eq!(attach(&daemon, "huge").read(0, 4096).unwrap(), [0; 4096]);
}

#[test]
fn status_and_disk_list_account_for_what_was_written() {
    let rig = Rig::new();
    let daemon = rig.filled_pool(&FOUR);
    let status = daemon.json(&["status"]).unwrap();
    assert_eq!((&status["health"], &status["problems"]), (&json!("healthy"), &json!([])));
    assert_eq!(status["nvme_tcp"], json!([daemon.address()]));
    assert_eq!(
        status["probes"],
        json!({"enabled": false, "reason": "switched off with --no-probes"})
    );
    assert_eq!(status["capacity"]["total_bytes"], 4 * (DISK_BYTES - 4 * MIB));
    assert_eq!(status["written"]["host_bytes"], DATA_BYTES);
    assert!(status["write_amplification"].as_f64().unwrap() >= 1.0);

    let disks = daemon.json(&["disk", "list"]).unwrap();
    assert_eq!(column(&disks, "path"), json!(FOUR.map(|name| rig.path(name))));
    assert_eq!(column(&disks, "state"), json!(["active"; 4].to_vec()));
    let written =
        disks.as_array().unwrap().iter().map(|disk| disk["io"]["write_bytes"].as_u64().unwrap());
    assert!(written.sum::<u64>() >= 2 * DATA_BYTES as u64);
    assert!(daemon.run(&["status"]).unwrap().starts_with("Health    healthy\n"));
    assert!(daemon.run(&["disk", "list"]).unwrap().contains(&rig.shown("d")));
}

fn keys(object: &Value) -> String {
    object.as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(" ")
}

/// Scripts read these, so a key may be added here and never taken away.
#[test]
fn the_json_keeps_its_keys() {
    let rig = Rig::new();
    let daemon = rig.filled_pool(&["a", "b"]);
    daemon.run(&["scrub", "--wait"]).and(vdisk(&daemon, "snapshot v s")).unwrap();
    let status = daemon.json(&["status"]).unwrap();
    let objects = [
        "",
        "/capacity",
        "/scrub",
        "/scrub/last",
        "/written",
        "/disks/0",
        "/disks/0/io",
        "/disks/0/requests",
        "/vdisks/0",
        "/vdisks/0/limits",
        "/vdisks/0/snapshots/0",
        "/vdisks/0/tiers/0",
        "/tiers/0",
    ];
    let expected = [
        "can_lose capacity cluster default_replicas disks health http iscsi limits lost_log_lines \
         nvme_tcp policy pool_uuid probes problems rebalance rebuild scrub shards started_unix_seconds tiers \
         uptime_seconds vdisks version write_amplification written",
        "free_bytes kept_for_clones_bytes rebuild_needs_bytes total_bytes used_bytes \
         vdisk_size_bytes vdisk_used_bytes writable_bytes writable_when_empty_bytes",
        "completed last next_due_unix_seconds running",
        "checked_bytes mended_blocks unreadable_blocks",
        "cleaner_bytes host_bytes journal_bytes log_bytes map_bytes repair_bytes",
        "backing_full bad_blocks behind capacity_bytes foreign_in_flight hung id in_flight io kernel \
         kernel_reason mended_blocks node path placement progress read_estimate_us \
         read_share_percent reason removing requests size_bytes state tier used_bytes used_percent \
         uuid write_estimate_us write_share_percent",
        "errors read_bytes read_time_us reads write_bytes write_time_us writes",
        "background foreground probe",
        "allowed_hosts can_lose data_bytes degraded_groups hosts io iqn limits \
         misplaced_groups moved_by_hand name node nqn open_to_all out_of_space preferred_node \
         protected reason replicas reservations shard \
         shared_bytes size_bytes snapshots source source_groups_to_move state stranded_groups \
         tier tiers unreadable used_bytes uuid written",
        "burst_ms bytes_per_second iops",
        "clones data_bytes hosts iqn name nqn set shared_bytes size_bytes taken_unix_seconds \
         used_bytes uuid vdisk",
        "groups name reads",
        "disks name total_bytes used_bytes",
    ];
    assert_eq!(objects.map(|pointer| keys(status.pointer(pointer).unwrap())), expected);
}

#[test]
fn hist_counts_the_same_requests_in_every_format() {
    let rig = Rig::new();
    let daemon = rig.config(&[]).disks(["mem:128M"; 2]).start().unwrap();
    assert_eq!(daemon.run(&["hist"]).unwrap(), "read: no requests\n\nwrite: no requests\n");
    for (name, writes) in [("one", 30), ("two", 12)] {
        daemon.create_vdisk(name, MIB).unwrap();
        let mut volume = attach(&daemon, name);
        (0..writes).for_each(|block| volume.write(block * 4096, &[1; 4096]).unwrap());
        volume.read(0, 4096).unwrap();
    }
    let all = daemon.json(&["hist"]).unwrap();
    assert_eq!([&all["read"]["count"], &all["write"]["count"]], [2, 42]);
    let ranks =
        ["p50_us", "p99_us", "p999_us", "max_us"].map(|key| all["write"][key].as_u64().unwrap());
    assert!(ranks.is_sorted() && ranks[0] > 0, "{ranks:?}");
    assert_eq!(daemon.json(&["hist", "--vdisk", "two"]).unwrap()["write"]["count"], 12);
    assert!(daemon.json(&["hist", "--disk", "1"]).unwrap()["write"]["count"].as_u64() >= Some(42));
    assert!(daemon.run(&["hist"]).unwrap().contains("write: 42 requests"));

    let table = daemon.run(&["hist", "--format", "hgrm", "--only", "write"]).unwrap();
    let last_row = table.lines().rfind(|line| !line.starts_with('#')).unwrap();
    let expected = format!("{}.000 1.000000000000 42", ranks[3]);
    assert_eq!(last_row.split_whitespace().collect::<Vec<_>>().join(" "), expected);

    let log = daemon.run(&["hist", "--format", "hlog"]).unwrap();
    let logged = IntervalLogIterator::new(log.as_bytes()).filter_map(|entry| {
        let LogEntry::Interval(interval) = entry.unwrap() else { return None };
        let bytes = BASE64_STANDARD.decode(interval.encoded_histogram()).unwrap();
        let histogram: Histogram<u64> = Deserializer::new().deserialize(&mut &bytes[..]).unwrap();
        Some((interval.tag().unwrap().as_str(), histogram.len()))
    });
    assert_eq!(logged.collect::<Vec<_>>(), [("read", 2), ("write", 42)]);

    assert_fails(daemon.run(&["hist", "--source", "kernel"]), "the probes are off");
    assert_fails(daemon.run(&["hist", "--disk", "mem:128M"]), "several disks are called");
    assert_fails(daemon.run(&["hist", "--vdisk", "three"]), "there is no vDisk");
}

#[test]
fn the_kernel_view_of_a_block_device_is_shown() {
    if !root_or_skip("the_kernel_view_of_a_block_device_is_shown") {
        return;
    }
    let (rig, disk) = (Rig::new(), ModelledDisk::create(Options::new(DISK_BYTES)).unwrap());
    let config = DaemonConfig::new(BINARY, rig.path("state")).disks([disk.path()]);
    let daemon = config.flags(["--replicas", "1"]).start().unwrap();
    fill(&daemon);
    let path = disk.path().to_str().unwrap();
    let kernel = &daemon.json(&["disk", "list"]).unwrap()[0]["kernel"];
    assert_eq!(kernel["devices"], json!([path.trim_start_matches("/dev/")]));
    let writes = &daemon.json(&["hist", "--disk", path, "--source", "kernel"]).unwrap()["write"];
    assert!(writes["count"].as_u64() >= kernel["writes"].as_u64().max(Some(24)));
    assert!(writes["p50_us"].as_u64() >= Some(900), "the disk takes 1 ms: {writes}");
}

#[test]
fn a_scrub_mends_data_and_labels_so_that_another_disk_can_die() {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b", "c"]);
    daemon.terminate().and_then(|()| daemon.restart()).unwrap();
    for offset in
        [20, MIB / 2 + 20, MIB + 600].into_iter().chain((4 * MIB..DISK_BYTES).step_by(MIB as usize))
    {
        rig.patch("a", offset, b"rot");
    }
    let scrub = daemon.json(&["scrub", "--wait"]).unwrap();
    assert!(scrub["last"]["mended_blocks"].as_u64() > Some(3), "{scrub}");
    assert_eq!(scrub["last"]["unreadable_blocks"], 0);
    daemon.kill().and_then(|()| daemon.restart_with(rig.config(&["a", "c"]))).unwrap();
    assert_data_intact(&daemon);
}

#[test]
fn scrubs_run_on_schedule() {
    let rig = Rig::new();
    let config = rig.config(&[]).disks(["mem:128M"; 2]).flags(["--scrub-interval", "1s"]);
    await_status(&config.start().unwrap(), |status| {
        status["scrub"]["completed"].as_u64() >= Some(2)
    });
}

#[test]
fn a_scrub_under_a_clock_that_was_years_ahead_holds_up_no_other() {
    let rig = Rig::new();
    let mut daemon = rig.config(&["a,size=128M"]).flags(["--replicas", "1"]).start().unwrap();
    daemon.terminate().unwrap();
    let key = br#""last_scrub_unix_seconds":"#;
    for offset in [MIB, 2432 << 10] {
        // Its first digit counts for 32 years.
        rig.edit_catalog("a", offset, |body| {
            let at = body.windows(key.len()).rposition(|it| it == key).unwrap();
            body[at + key.len()] += 1;
        });
    }
    daemon.restart().unwrap();
    let scrub = &await_status(&daemon, |status| status["scrub"]["completed"] == 1)["scrub"];
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!(scrub["next_due_unix_seconds"].as_u64() <= Some(now + 31 * 86_400), "{scrub}");
}

#[test]
fn a_client_that_is_silent_or_speaks_another_version_disturbs_nobody() {
    let rig = Rig::new();
    let daemon = rig.config(&[]).disks(["mem:128M"; 2]).start().unwrap();
    let connect = || UnixStream::connect(rig.path("state/control.sock")).unwrap();
    let _silent = connect();
    for (request, reason) in [
        (r#"{"version":2,"command":"status"}"#, "protocol version 2"),
        (r#"{"version":1,"command":"dance"}"#, "unknown variant"),
        ("hello", "cannot read the request"),
    ] {
        let (mut stream, mut reply) = (connect(), String::new());
        writeln!(stream, "{request}").unwrap();
        BufReader::new(stream).read_line(&mut reply).unwrap();
        assert!(reply.starts_with(r#"{"version":1,"error":"#) && reply.contains(reason), "{reply}");
    }
    daemon.create_vdisk("v", MIB).unwrap();
}
