//! Adding, draining, removing and bringing back disks while serving.

use std::process::Command;

use serde_json::json;
use testkit::modelled::{Failure, ModelledDisk, Options};
use testkit::privileges::root_or_skip;
use testkit::targets::Daemon;

use crate::rig::*;

#[test]
fn a_disk_added_by_a_relative_path_takes_its_share_and_stays() {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    // Only groups that a checkpoint has closed are moved.
    daemon.terminate().and_then(|()| daemon.restart()).unwrap();
    let mut add = Command::new(BINARY);
    add.args(["disk", "add", "c,size=256M", "--wait"]).env("SIDESTEP_DIR", "state");
    let added = add.current_dir(rig.0.path()).output().unwrap();
    assert!(added.status.success(), "{added:?}");
    let disk = &daemon.json(&["disk", "list"]).unwrap()[2];
    assert_eq!([&disk["path"], &disk["state"]], [&rig.shown("c"), "active"]);
    assert!(disk["used_bytes"].as_u64() > Some(0), "{disk}");

    rig.blank("d");
    daemon.kill().and_then(|()| daemon.restart_with(rig.config(&["d", "c", "b", "a"]))).unwrap();
    assert_eq!(column(&daemon.json(&["disk", "list"]).unwrap(), "id"), json!([0, 1, 2]));
    assert_data_intact(&daemon);
}

#[test]
fn a_drain_outlasts_a_restart_and_can_be_cancelled() {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b", "c"]);
    let drained = daemon.json(&["disk", "drain", &rig.shown("a"), "--wait"]).unwrap();
    assert_eq!((&drained["state"], &drained["used_bytes"]), (&json!("drained"), &json!(0)));
    assert_eq!(daemon.json(&["status"]).unwrap()["capacity"]["total_bytes"], 2 * 252 * MIB);
    daemon.kill().and_then(|()| daemon.restart()).unwrap();
    assert_fails(daemon.run(&["disk", "drain", "1"]), "would be left for 2 replicas");
    assert_fails(daemon.run(&["disk", "drain", "1", "--cancel"]), "is not being drained");
    assert_fails(daemon.run(&["disk", "drain", "7"]), "the pool has no disk 7");
    let restored = daemon.json(&["disk", "drain", "0", "--cancel", "--wait"]).unwrap();
    assert_eq!(restored["state"], "active");
    assert_data_intact(&daemon);
}

#[test]
fn a_removed_disk_is_blank_and_the_last_replicas_cannot_be_removed() {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b", "c"]);
    assert_eq!(daemon.json(&["disk", "remove", "0", "--wait"]).unwrap()["state"], "removed");
    assert_fails(daemon.run(&["disk", "remove", "1"]), "would be left for 2 replicas");
    daemon.kill().and_then(|()| daemon.restart_with(rig.config(&["b", "c"]))).unwrap();
    assert_data_intact(&daemon);
    await_status(&daemon, |status| status["health"] == "healthy");
    daemon.terminate().unwrap();
    rig.config(&["a"]).flags(["--replicas", "1"]).start().unwrap();
}

/// Disks `b` and `c` make up the quorum, and are drained so that they hold nothing.
fn pool_with_one_replica_on(rig: &Rig, disk: &str) -> Daemon {
    let config = rig.config(&[disk, "b,size=256M", "c,size=256M"]);
    let daemon = config.flags(["--replicas", "1"]).start().unwrap();
    ["1", "2"].iter().for_each(|id| drop(daemon.run(&["disk", "drain", id]).unwrap()));
    fill(&daemon);
    daemon
}

#[test]
fn a_failed_disk_with_the_only_copy_cannot_be_removed() {
    if !root_or_skip("a_failed_disk_with_the_only_copy_cannot_be_removed") {
        return;
    }
    let (rig, disk) = (Rig::new(), ModelledDisk::create(Options::new(DISK_BYTES)).unwrap());
    let daemon = pool_with_one_replica_on(&rig, disk.path().to_str().unwrap());
    disk.fail(Failure::Everything);
    daemon.run(&["disk", "drain", "1", "--cancel"]).unwrap();
    await_status(&daemon, |status| status["vdisks"][0]["degraded_groups"].as_u64() > Some(0));
    assert_fails(daemon.run(&["disk", "remove", "0"]), "the only copy of parts of vDisk v");
    daemon
        .run(&["disk", "drain", "2", "--cancel"])
        .and(vdisk(&daemon, "set v --replicas 2"))
        .unwrap();
    assert_fails(daemon.run(&["disk", "remove", "0"]), "the only copy of parts of vDisk v");
}

#[test]
fn an_offline_vdisk_holds_every_disk_in_the_pool_until_its_own_is_back_or_it_is_deleted() {
    let rig = Rig::new();
    let mut daemon = pool_with_one_replica_on(&rig, "a,size=256M");
    for way_out in [["disk", "add", &rig.shown("a"), "--json"], ["vdisk", "delete", "v", "--yes"]] {
        // A disk that has been taken out of the options is not looked for.
        for specs in [&["a", "b", "c"][..], &["b", "c"]] {
            daemon.terminate().and_then(|()| daemon.restart_with(rig.config(specs))).unwrap();
        }
        let status = daemon.json(&["status"]).unwrap();
        assert_eq!([&status["health"], &status["vdisks"][0]["state"]], ["read_only", "offline"]);
        assert!(status["problems"][0].as_str().unwrap().contains("sidestep vdisk delete v"));
        assert_fails(daemon.run(&["disk", "remove", "0"]), "a vDisk is not open");
        daemon.run(&way_out).unwrap();
        if way_out[0] == "disk" {
            assert_data_intact(&daemon);
        }
    }
    daemon.run(&["disk", "drain", "1", "--cancel"]).unwrap();
    daemon.create_vdisk("w", MIB).unwrap();
    attach(&daemon, "w").write(0, &[1; 4096]).unwrap();
}

#[test]
fn a_disk_that_fails_is_explained_and_can_be_brought_back() {
    if !root_or_skip("a_disk_that_fails_is_explained_and_can_be_brought_back") {
        return;
    }
    let (rig, disk) = (Rig::new(), ModelledDisk::create(Options::new(DISK_BYTES)).unwrap());
    let path = disk.path().to_str().unwrap();
    let daemon = rig.config(&[path, "b,size=256M", "c,size=256M"]).start().unwrap();
    disk.fail(Failure::Writes);
    fill(&daemon);
    let status = await_status(&daemon, |status| status["disks"][0]["state"] == "failed");
    assert_eq!(status["health"], "degraded");
    assert!(status["disks"][0]["reason"].as_str().unwrap().contains("Input/output error"));
    disk.mend();
    assert_eq!(daemon.json(&["disk", "add", path]).unwrap()["id"], 0);
    await_status(&daemon, |status| status["health"] == "healthy");
    assert_data_intact(&daemon);
}
