//! Starting, stopping and starting again.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::json;
use testkit::modelled::{ModelledDisk, Options};
use testkit::privileges::root_or_skip;
use testkit::targets::DaemonConfig;

use crate::rig::*;

#[test]
fn sigterm_checkpoints_and_takes_the_socket_away() {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&FOUR);
    let socket = rig.path("state/control.sock");
    assert_eq!(fs::metadata(&socket).unwrap().permissions().mode() & 0o777, 0o600);
    let _attached = attach(&daemon, "v");
    daemon.terminate().unwrap();
    assert!(!socket.exists());
    assert_fails(daemon.run(&["status"]), "no daemon is serving from");
    daemon.restart().unwrap();
    assert_eq!(daemon.json(&["vdisk", "list"]).unwrap()[0]["used_bytes"], DATA_BYTES);
    assert_data_intact(&daemon);
}

#[test]
fn a_shutdown_gives_up_on_hung_disks_and_loses_nothing() {
    if !root_or_skip("a_shutdown_gives_up_on_hung_disks_and_loses_nothing") {
        return;
    }
    let (rig, disk) = (Rig::new(), ModelledDisk::create(Options::new(DISK_BYTES)).unwrap());
    let mut daemon =
        rig.config(&[]).disks([disk.path()]).flags(["--replicas", "1"]).start().unwrap();
    fill(&daemon);
    disk.hang();
    std::thread::scope(|scope| {
        // The kernel may keep the process until its requests have ended.
        scope.spawn(|| {
            eventually(|| fs::metadata(rig.path("state/control.sock")).err().ok_or("serving"));
            disk.wake();
        });
        assert_fails(daemon.terminate(), "the disks did not answer in 20 s");
    });
    daemon.restart().unwrap();
    assert_data_intact(&daemon);
}

#[test]
fn disks_can_be_renamed_and_reordered_and_the_state_folder_lost() {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&FOUR);
    daemon.kill().unwrap();
    for (from, to) in [("a", "x"), ("b", "a"), ("x", "b"), ("d", "e")] {
        fs::rename(rig.path(from), rig.path(to)).unwrap();
    }
    fs::remove_dir_all(rig.path("state")).unwrap();
    daemon.restart_with(rig.config(&["e", "c", "a", "b"])).unwrap();
    let status = daemon.json(&["status"]).unwrap();
    assert_eq!(
        column(&status["disks"], "path"),
        json!(["b", "a", "c", "e"].map(|it| rig.path(it)))
    );
    assert_eq!(column(&status["disks"], "state"), json!(["active"; 4].to_vec()));
    assert_data_intact(&daemon);
}

#[test]
fn a_pool_starts_without_any_one_disk_and_rebuilds() {
    for (index, lost) in FOUR.into_iter().enumerate() {
        let rig = Rig::new();
        let mut daemon = rig.filled_pool(&FOUR);
        daemon.kill().unwrap();
        fs::remove_file(rig.path(lost)).unwrap();
        daemon.restart_with(rig.config(&FOUR).flags(["--disk-wait", "off"])).unwrap();
        assert_data_intact(&daemon);
        let status = await_status(&daemon, |status| status["rebuild"].is_null());
        assert_eq!([&status["health"], &status["disks"][index]["state"]], ["degraded", "missing"]);
        daemon.run(&["disk", "remove", &rig.shown(lost), "--wait"]).unwrap();
        await_status(&daemon, |status| status["health"] == "healthy");
    }
}

#[test]
fn a_file_is_made_anew_only_by_disk_add_and_then_replaces_the_member_that_was_there() {
    let rig = Rig::new();
    let config = rig.config(&["a,size=256M", "b,size=256M", "c,size=256M"]);
    let mut daemon = config.flags(["--disk-wait", "off"]).start().unwrap();
    fill(&daemon);
    daemon.kill().unwrap();
    fs::remove_file(rig.path("b")).unwrap();
    daemon.restart().unwrap();
    assert!(!rig.path("b").exists());
    daemon.run(&["disk", "add", &rig.shown("b,size=256M")]).unwrap();
    await_status(&daemon, |status| column(&status["disks"], "id") == json!([0, 2, 3]));
    assert_data_intact(&daemon);
}

#[test]
fn the_demo_is_made_once_in_a_folder_of_any_length_that_has_one_daemon() {
    let rig = Rig::new();
    let config = DaemonConfig::new(BINARY, rig.path(&"long".repeat(40)));
    let mut daemon = config.clone().start().unwrap();
    assert_fails(config.start().map(drop), "another daemon is serving from");
    attach(&daemon, "demo").write(0, &[3; 512]).unwrap();
    daemon.kill().and_then(|()| daemon.restart()).unwrap();
    assert_eq!(attach(&daemon, "demo").read(0, 512).unwrap(), [3; 512]);
    let status = await_status(&daemon, |status| status["vdisks"][0]["hosts"] == json!([]));
    assert_eq!(column(&status["disks"], "id"), json!([0, 1, 2, 3]));
    daemon.run(&["vdisk", "delete", "demo", "--yes"]).unwrap();
    daemon.terminate().and_then(|()| daemon.restart()).unwrap();
    assert_eq!(daemon.json(&["vdisk", "list"]).unwrap(), json!([]));
}

#[test]
fn a_user_without_privileges_can_serve_and_is_told_why_the_probes_are_off() {
    let rig = Rig::new();
    let mut binary = BINARY.into();
    if rustix::process::geteuid().is_root() {
        // Copied by another process: a file that this one has open for writing cannot be run.
        let script = format!(
            "#!/bin/sh\nexec setpriv --reuid 65534 --regid 65534 --clear-groups --pdeathsig KILL {} \"$@\"\n",
            rig.shown("sidestep")
        );
        fs::write(rig.path("script"), script).unwrap();
        binary = rig.path("as-nobody");
        for (from, to) in
            [(BINARY.into(), rig.path("sidestep")), (rig.path("script"), binary.clone())]
        {
            assert!(Command::new("install").args([from, to]).status().unwrap().success());
        }
        fs::set_permissions(rig.0.path(), Permissions::from_mode(0o777)).unwrap();
    }
    let mut daemon = DaemonConfig::new(binary, rig.path("state")).start().unwrap();
    fill(&daemon);
    let probes = &daemon.json(&["status"]).unwrap()["probes"];
    assert!(probes["reason"].as_str().unwrap().contains("no privileges"), "{probes}");
    assert_data_intact(&daemon);
    daemon.terminate().unwrap();
}
