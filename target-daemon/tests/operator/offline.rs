//! A vDisk that cannot be opened: what the others can still do, and what can be saved of it.

use std::fs;

use serde_json::{Value, json};
use testkit::targets::Daemon;

use crate::damage::*;
use crate::rig::*;

fn states(daemon: &Daemon) -> Value {
    column(&daemon.json(&["vdisk", "list"]).unwrap(), "state")
}

#[test]
fn the_others_are_written_across_kills_and_the_offline_vdisk_is_whole_when_its_disk_is_back() {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    daemon.run(&["disk", "add", &rig.shown("c,size=128M,tier=lone")]).unwrap();
    vdisk(&daemon, "create frail --size 32M --replicas 1 --tier lone").unwrap();
    attach(&daemon, "frail").write(0, &data()).unwrap();
    daemon.kill().unwrap();
    fs::rename(rig.path("c"), rig.path("aside")).unwrap();
    for round in 1..=2 {
        daemon.restart_with(rig.config(&["a", "b"]).flags(["--disk-wait", "off"])).unwrap();
        assert_eq!(states(&daemon), json!(["offline", "online"]));
        let status = daemon.json(&["status"]).unwrap();
        assert!(status["capacity"]["writable_bytes"].as_u64() > Some(0), "{status}");
        let mut host = attach(&daemon, "v");
        assert_data_intact(&daemon);
        // More than the disks hold.
        (0..80).for_each(|_| host.write(32 * MIB, &vec![round; 4 << 20]).unwrap());
        daemon.kill().unwrap();
    }
    daemon.restart().unwrap();
    fs::rename(rig.path("aside"), rig.path("c")).unwrap();
    daemon.run(&["disk", "add", &rig.shown("c")]).unwrap();
    assert!(attach(&daemon, "frail").read(0, DATA_BYTES).unwrap() == data());
    assert!(attach(&daemon, "v").read(32 * MIB, BLOCK).unwrap() == [2; BLOCK]);
    await_status(&daemon, |status| status["health"] == "healthy");
}

#[test]
fn what_can_be_read_of_an_offline_vdisk_is_salvaged_and_a_neighbour_does_not_overwrite_it() {
    let (rig, names) = (Rig::new(), ["a", "b", "c"]);
    let (mut daemon, disks) = (rig.filled_pool(&names), names.map(|it| rig.path(it)));
    daemon.terminate().and_then(|()| daemon.restart()).unwrap();
    write_recent(&daemon);
    daemon.kill().unwrap();
    rot(&disks);
    lose_a_recent_header(&disks);
    daemon.restart().unwrap();
    daemon.create_vdisk("w", 8 * MIB).unwrap();
    let mut host = attach(&daemon, "w");
    (0..100).for_each(|_| host.write(0, &vec![7; 4 << 20]).unwrap());

    assert_fails(vdisk(&daemon, &format!("export v {}", rig.shown("out"))), "--salvage");
    (0..2).for_each(|_| assert_salvages(&daemon, &rig.shown("out")));
    assert_eq!(states(&daemon), json!(["offline", "online"]));
    let before = daemon.json(&["status"]).unwrap()["capacity"]["writable_bytes"].as_u64();
    vdisk(&daemon, "delete v --yes").unwrap();
    await_status(&daemon, |it| {
        it["health"] == "healthy" && it["capacity"]["writable_bytes"].as_u64() > before
    });
}

#[test]
fn a_damaged_vdisk_is_exported_only_as_a_salvage() {
    let (rig, names) = (Rig::new(), ["a", "b"]);
    let mut daemon = rig.filled_pool(&names);
    daemon.terminate().unwrap();
    rot(&names.map(|it| rig.path(it)));
    daemon.restart().unwrap();
    let export = format!("export v {}", rig.shown("out"));
    assert_fails(vdisk(&daemon, &export), "--salvage");
    assert!(!rig.path("out").exists());
    let said = vdisk(&daemon, &format!("{export} --salvage")).unwrap();
    assert!(
        said.contains(&format!("the first of it at byte {ROTTEN}")) && !said.contains("offline"),
        "{said}"
    );
    let mut expected = data();
    expected[ROTTEN..][..BLOCK].fill(0);
    assert!(fs::read(rig.path("out")).unwrap()[..DATA_BYTES] == expected);
}
