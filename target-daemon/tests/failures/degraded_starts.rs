//! Starts at which a member is dead, spoilt or late.

use std::fs;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use testkit::modelled::{Failure, ModelledDisk, Options, Speed};
use testkit::privileges::root_or_skip;
use testkit::targets::{Daemon, DaemonConfig};

use crate::loop_device::LoopDevice;
use crate::rig::*;

fn at_once(rig: &Rig, specs: &[&str]) -> DaemonConfig {
    rig.config(specs).flags(["--disk-wait", "off"])
}

fn states(daemon: &Daemon) -> Result<Value> {
    Ok(column(&daemon.json(&["disk", "list"])?, "state"))
}

fn unplug(rig: &Rig, name: &str) -> Result<()> {
    Ok(fs::rename(rig.path(name), rig.path(&format!("{name}.away")))?)
}

fn plug(rig: &Rig, name: &str) -> Result<()> {
    Ok(fs::rename(rig.path(&format!("{name}.away")), rig.path(name))?)
}

#[test]
fn a_failed_disk_of_two_stays_failed_and_the_survivor_starts_alone() -> Result<()> {
    if !root_or_skip("a_failed_disk_of_two_stays_failed_and_the_survivor_starts_alone") {
        return Ok(());
    }
    let disk = ModelledDisk::create(Options::new(DISK_BYTES).with_speed(Speed::UNLIMITED))?;
    let (rig, path) = (Rig::new(), disk.path().to_str().unwrap());
    let mut daemon = rig.config(&[path, "b,size=256M"]).start()?;
    // Two replicas are refused once the disk has failed, which a probe may find at any moment.
    daemon.create_vdisk("v", 64 * MIB)?;
    disk.fail(Failure::Writes);
    attach(&daemon, "v").write(0, &data())?;
    await_status(&daemon, |status| status["disks"][0]["state"] == "failed");
    daemon.terminate()?;
    daemon.restart_with(rig.config(&["b"]))?;
    assert_data_intact(&daemon);

    disk.mend();
    daemon.kill().and_then(|()| daemon.restart_with(rig.config(&[path, "b"])))?;
    let failed = &daemon.json(&["disk", "list"])?[0];
    assert_eq!(failed["state"], "failed");
    assert!(failed["reason"].as_str().unwrap().contains("Input/output error"), "{failed}");
    assert!(failed["io"]["errors"].as_u64() > Some(0), "{failed}");
    daemon.run(&["disk", "add", path])?;
    await_status(&daemon, |status| status["health"] == "healthy");
    daemon.kill().and_then(|()| daemon.restart())?;
    assert_eq!(states(&daemon)?, json!(["active", "active"]));
    Ok(())
}

#[test]
fn three_disks_that_lose_two_in_turn_start_on_the_third_and_not_on_the_two() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b", "c"]);
    assert_eq!(daemon.json(&["disk", "fail", "0"])?["state"], "failed");
    await_status(&daemon, |status| status["vdisks"][0]["degraded_groups"] == 0);
    daemon.run(&["disk", "fail", "1"])?;
    assert_fails(daemon.run(&["disk", "fail", "2"]), "the only copy of parts of vDisk v");
    daemon.kill()?;
    rig.assert_refused(&["a", "b"], &[], "the others may hold later writes");
    unplug(&rig, "a").and(unplug(&rig, "b"))?;
    daemon.restart()?;
    assert_data_intact(&daemon);
    attach(&daemon, "v").write(0, &[1; 4096])?;
    Ok(())
}

#[test]
fn after_a_forced_start_the_absent_disk_returns_only_as_a_replacement() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    daemon.terminate().and_then(|()| unplug(&rig, "b"))?;
    let config = at_once(&rig, &["a", "b"]);
    assert_fails(daemon.restart_with(config.clone()), "--force-degraded");
    daemon.restart_with(config.clone().flags(["--force-degraded"]))?;
    assert_data_intact(&daemon);
    attach(&daemon, "v").write(DATA_BYTES as u64, &[7; 4096])?;
    daemon.kill().and_then(|()| plug(&rig, "b"))?;

    rig.assert_refused(&["b"], &[], "only 1 of the pool's 2 disks");
    let before = rig.fingerprint("b");
    daemon.restart_with(config)?;
    assert_eq!((states(&daemon)?, rig.fingerprint("b")), (json!(["active", "missing"]), before));
    assert_eq!(daemon.json(&["disk", "add", &rig.shown("b")])?["id"], 2);
    await_status(&daemon, |status| column(&status["disks"], "id") == json!([0, 2]));
    daemon.run(&["disk", "fail", "0"])?;
    assert_data_intact(&daemon);
    assert_eq!(attach(&daemon, "v").read(DATA_BYTES as u64, 4096)?, [7; 4096]);
    Ok(())
}

#[test]
fn the_half_that_a_forced_start_gave_up_serves_neither_beside_it_nor_after_it() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b"]);
    daemon.run(&["disk", "fail", "0"])?;
    daemon.kill().and_then(|()| unplug(&rig, "b"))?;
    let config = at_once(&rig, &["a", "b"]);
    daemon.restart_with(config.clone().flags(["--force-degraded"]))?;
    plug(&rig, "b")?;
    assert_fails(daemon.run(&["disk", "add", &rig.shown("b")]), "has been served apart");
    daemon.kill().and_then(|()| unplug(&rig, "a"))?;
    assert_fails(
        daemon.restart_with(config.clone()),
        "has been forced to start without these disks",
    );
    daemon.restart_with(config.clone().flags(["--force-degraded"]))?;
    daemon.kill().and_then(|()| plug(&rig, "a"))?;
    assert_fails(daemon.restart_with(config.clone()), "keep the disks of one half");
    unplug(&rig, "b")?;
    assert_fails(daemon.restart_with(config), "has been forced to start without these disks");
    Ok(())
}

#[test]
fn the_half_that_was_given_up_is_refused_under_any_path() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b"]);
    daemon.run(&["disk", "fail", "0"])?;
    daemon.kill()?;
    daemon.restart_with(at_once(&rig, &["a"]).flags(["--force-degraded"]))?;
    daemon.kill()?;
    let other_half = daemon.restart_with(at_once(&rig, &["b"]));
    assert_fails(other_half, "has been forced to start without these disks");
    Ok(())
}

#[test]
fn a_forced_start_leaves_a_failed_disk_failed_until_it_is_added() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b", "c"]);
    daemon.run(&["disk", "fail", "0"])?;
    await_status(&daemon, |status| status["vdisks"][0]["degraded_groups"] == 0);
    daemon.terminate().and_then(|()| unplug(&rig, "c"))?;
    daemon.restart_with(at_once(&rig, &["a", "b", "c"]).flags(["--force-degraded"]))?;
    assert_eq!(states(&daemon)?, json!(["failed", "active", "missing"]));
    daemon.kill().and_then(|()| daemon.restart_with(at_once(&rig, &["a", "b", "c"])))?;
    assert_eq!(daemon.json(&["disk", "add", &rig.shown("a")])?["id"], 0);
    assert_data_intact(&daemon);
    Ok(())
}

#[test]
fn a_removal_says_whether_the_disk_was_erased() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&FOUR);
    daemon.terminate().and_then(|()| unplug(&rig, "d"))?;
    daemon.restart_with(at_once(&rig, &FOUR))?;
    assert!(daemon.run(&["disk", "remove", "3", "--wait"])?.contains("may still hold data"));
    daemon.run(&["disk", "fail", "2"])?;
    assert!(daemon.run(&["disk", "remove", "2", "--wait"])?.contains("Removed and erased"));
    Ok(())
}

#[test]
fn a_member_that_is_spoilt_shrunk_or_replaced_is_left_untouched() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&FOUR);
    daemon.terminate()?;
    rig.pool(&["x", "y"]).terminate()?;
    let shrink = || fs::File::options().write(true).open(rig.path("a"))?.set_len(200 * MIB);
    let spoil = || {
        rig.patch("a", 0, &vec![0x5a; MIB as usize]);
        Ok(())
    };
    let replace = || fs::rename(rig.path("x"), rig.path("a"));
    let mishaps: [(&dyn Fn() -> std::io::Result<()>, _); 3] =
        [(&shrink, "has shrunk"), (&spoil, "unknown data"), (&replace, "another pool")];
    for (mishap, reason) in mishaps {
        mishap()?;
        let before = rig.fingerprint("a");
        daemon.restart()?;
        let disk = &daemon.json(&["disk", "list"])?[0];
        assert!(disk["state"] == "missing" && disk["reason"].as_str().unwrap().contains(reason));
        assert_data_intact(&daemon);
        daemon.terminate()?;
        assert_eq!(rig.fingerprint("a"), before);
    }
    Ok(())
}

#[test]
fn a_read_only_member_is_left_untouched_and_still_vouches_for_the_other() -> Result<()> {
    if !root_or_skip("a_read_only_member_is_left_untouched_and_still_vouches_for_the_other") {
        return Ok(());
    }
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    daemon.terminate()?;
    let read_only = LoopDevice::attach(&rig.path("a"), &["--read-only"]);
    daemon.restart_with(rig.config(&[&read_only.0, "b"]))?;
    assert_eq!(states(&daemon)?, json!(["missing", "active"]));
    assert_data_intact(&daemon);
    Ok(())
}

#[test]
fn a_late_member_is_waited_for_and_a_later_one_is_taken_back() -> Result<()> {
    let rig = Rig::new();
    let specs = ["a,size=256M", "b,size=256M", "c,size=256M"];
    let mut daemon = rig.config(&specs).start()?;
    fill(&daemon);
    daemon.terminate().and_then(|()| unplug(&rig, "c"))?;
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(Duration::from_secs(2));
            plug(&rig, "c").unwrap();
        });
        daemon.restart()
    })?;
    assert!(!daemon.log().contains("a disk is missing"), "{}", daemon.log());

    daemon.terminate().and_then(|()| unplug(&rig, "c"))?;
    daemon.restart_with(at_once(&rig, &specs))?;
    assert_eq!(states(&daemon)?[2], "missing");
    plug(&rig, "c")?;
    let status = await_status(&daemon, |status| status["health"] == "healthy");
    assert_eq!(column(&status["disks"], "id"), json!([0, 1, 2]));
    assert_eq!(daemon.json(&["disk", "add", &rig.shown("c")])?["id"], 2);
    assert_data_intact(&daemon);
    Ok(())
}
