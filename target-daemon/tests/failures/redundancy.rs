//! `healthy` and `can_lose` must be true, whatever has been done to the disks.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use testkit::targets::Daemon;

use crate::rig::*;

const THREE: [&str; 3] = ["a", "b", "c"];

fn copy(rig: &Rig, from: &str, to: &str) -> Result<()> {
    let status = Command::new("cp").args([rig.path(from), rig.path(to)]).status()?;
    ensure!(status.success(), "cannot copy {from}");
    Ok(())
}

fn await_health(daemon: &Daemon) -> Value {
    await_status(daemon, |status| status["health"] == "healthy")
}

fn restart_without(rig: &Rig, daemon: &mut Daemon, absent: &str) -> Result<()> {
    fs::rename(rig.path(absent), rig.path("hidden"))?;
    let present: Vec<_> = THREE.into_iter().filter(|disk| *disk != absent).collect();
    daemon.restart_with(rig.config(&present))
}

#[test]
fn an_old_copy_of_a_disk_is_resynchronised_even_across_a_kill() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&THREE);
    daemon.create_vdisk("v", 64 * MIB)?;
    attach(&daemon, "v").write(0, &vec![1; DATA_BYTES])?;
    daemon.terminate()?;
    THREE.iter().try_for_each(|disk| copy(&rig, disk, &format!("old-{disk}")))?;
    daemon.restart()?;
    attach(&daemon, "v").write(0, &data())?;
    daemon.terminate()?;
    let holders = holders_of_first_record(&rig);
    fs::rename(rig.path(&format!("old-{}", holders[0])), rig.path(holders[0]))?;
    daemon.restart()?;
    daemon.kill()?;
    daemon.restart()?;

    let status = await_health(&daemon);
    daemon.kill()?;
    restart_without(&rig, &mut daemon, holders[1])?;
    assert_data_intact(&daemon);
    assert_eq!(column(&status["disks"], "bad_blocks"), json!([0, 0, 0]));
    assert_eq!(status["can_lose"], json!({"disks": 1, "nodes": 0}));
    Ok(())
}

#[test]
fn an_old_copy_that_comes_back_by_disk_add_is_behind_until_it_is_resynchronised() -> Result<()> {
    let rig = Rig::new();
    THREE.iter().for_each(|disk| drop(rig.blank(disk)));
    // With three replicas on three disks, nothing is rebuilt while one is away.
    let mut daemon = rig.config(&THREE).flags(["--replicas", "3"]).start()?;
    copy(&rig, "a", "old")?;
    fill(&daemon);
    daemon.terminate()?;
    restart_without(&rig, &mut daemon, "a")?;
    let added = daemon.json(&["disk", "add", &rig.shown("old")])?;
    await_health(&daemon);
    assert_eq!(daemon.json(&["scrub", "--wait"])?["last"]["mended_blocks"], 0);
    assert_eq!(added["behind"], true);
    Ok(())
}

/// Zeroes 64 KiB of a disk, from the header of the record that has the vDisk's first blocks.
fn zero_first_record(rig: &Rig, disk: &str) -> Result<bool> {
    let (image, start) = (fs::read(rig.path(disk))?, &data()[..4096]);
    let found = image.chunks(4096).position(|block| block == start);
    found.inspect(|index| rig.patch(disk, (*index as u64 - 1) * 4096, &[0; 64 << 10]));
    Ok(found.is_some())
}

fn holders_of_first_record(rig: &Rig) -> Vec<&'static str> {
    let start = &data()[..4096];
    let holds = |disk: &&str| fs::read(rig.path(disk)).unwrap().chunks(4096).any(|it| it == start);
    THREE.into_iter().filter(holds).collect()
}

/// A pool whose only record with those blocks is on two disks.
fn unhedged_pool(rig: &Rig) -> Result<Daemon> {
    THREE.iter().for_each(|disk| drop(rig.blank(disk)));
    let daemon = rig.config(&THREE).flags(["--policy", "uniform"]).start()?;
    fill(&daemon);
    Ok(daemon)
}

#[test]
fn a_rebuild_frees_no_last_copy_though_the_other_has_lost_its_header() -> Result<()> {
    for stop in [Daemon::terminate, Daemon::kill] {
        let rig = Rig::new();
        let mut daemon = unhedged_pool(&rig)?;
        // Its checkpoint leaves the log open.
        daemon.run(&["scrub", "--wait"])?;
        stop(&mut daemon)?;
        let [zeroed, away] = holders_of_first_record(&rig)[..] else { panic!("not two replicas") };
        assert!(zero_first_record(&rig, zeroed)?);
        restart_without(&rig, &mut daemon, away)?;
        let status = await_status(&daemon, |status| status["vdisks"][0]["degraded_groups"] == 0);

        daemon.run(&["disk", "add", &rig.shown("hidden")])?;
        await_health(&daemon);
        assert_data_intact(&daemon);
        assert_eq!(status["health"], "damaged");
    }
    Ok(())
}

#[test]
fn a_record_that_is_gone_from_every_replica_fails_the_scrub_and_outlasts_a_restart() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = unhedged_pool(&rig)?;
    daemon.terminate()?;
    THREE.iter().try_for_each(|disk| zero_first_record(&rig, disk).map(drop))?;
    daemon.restart()?;
    assert!(daemon.run(&["scrub", "--wait"]).is_err(), "the scrub found nothing");
    daemon.kill()?;
    daemon.restart()?;
    let status = daemon.json(&["status"])?;
    assert_eq!(status["health"], "damaged");
    let lost = json!([{"offset_bytes": 0, "length_bytes": 60 << 10}]);
    assert_eq!(status["vdisks"][0]["unreadable"], lost);

    attach(&daemon, "v").write(0, &data()[..60 << 10])?;
    daemon.terminate()?;
    daemon.restart()?;
    assert_eq!(daemon.json(&["status"])?["health"], "healthy");
    assert_data_intact(&daemon);
    Ok(())
}

#[test]
fn can_lose_follows_the_least_safe_vdisk_and_the_catalog() -> Result<()> {
    let five = ["a", "b", "c", "d", "e"].map(|disk| format!("{disk},size=128M"));
    let five = five.each_ref().map(String::as_str);
    let can_lose = |daemon: &Daemon| await_health(daemon)["can_lose"]["disks"].clone();
    for (disks, with_three_replicas) in [(&five[..], 2), (&five[..3], 1)] {
        let rig = Rig::new();
        let daemon = rig.config(disks).start()?;
        assert_eq!(can_lose(&daemon), 1);
        vdisk(&daemon, "create three --size 8M --replicas 3")?;
        attach(&daemon, "three").write(0, &[1; 4096])?;
        assert_eq!(can_lose(&daemon), with_three_replicas);
        vdisk(&daemon, "create one --size 8M --replicas 1")?;
        assert_eq!(can_lose(&daemon), 0);
        assert!(daemon.run(&["status"])?.contains("no disk: vDisk one has one replica"));
    }
    Ok(())
}

/// A figure of /proc/PID/status.
fn memory_mib(daemon: &Daemon, key: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.pid()))?;
    let line = status.lines().find_map(|line| line.strip_prefix(key)).expect("the key is there");
    Ok(line.trim_end_matches("kB").trim().parse::<u64>()? >> 10)
}

#[test]
fn recovery_has_a_fixed_budget_of_memory_and_gives_it_back() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.config(&["a,size=512M", "b,size=512M"]).start()?;
    for index in 0..32 {
        daemon.create_vdisk(&format!("v{index}"), 8 * MIB)?;
        attach(&daemon, &format!("v{index}")).write(0, &[index; 4096])?;
    }
    let before = memory_mib(&daemon, "VmRSS:")?;
    daemon.kill()?;
    daemon.restart()?;
    assert_eq!(attach(&daemon, "v31").read(0, 4096)?, [31; 4096]);
    let (peak, after) = (memory_mib(&daemon, "VmHWM:")?, memory_mib(&daemon, "VmRSS:")?);
    assert!(peak < before + 96 && after < before + 16, "{before}, {peak} and {after} MiB");
    Ok(())
}
