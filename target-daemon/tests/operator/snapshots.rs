//! What the commands for snapshots and clones print, and what they refuse.

use serde_json::json;
use testkit::host::Volume;

use crate::rig::*;

#[test]
fn snapshots_are_listed_with_their_space_and_clones() {
    let rig = Rig::new();
    let daemon = rig.filled_pool(&["a", "b"]);
    assert!(vdisk(&daemon, "snapshots").unwrap().starts_with("There are no snapshots."));
    vdisk(&daemon, "set v --max-iops 90000").and(vdisk(&daemon, "allow v --all")).unwrap();
    vdisk(&daemon, "snapshot v first").unwrap();
    attach(&daemon, "v").write(23 * MIB, &[1; 2 << 20]).unwrap();
    vdisk(&daemon, "snapshot v second").unwrap();
    let clone = daemon.json(&["vdisk", "clone", "v@first", "c", "--replicas", "1"]).unwrap();
    let inherited = json!([clone["limits"]["iops"], clone["open_to_all"], clone["replicas"]]);
    assert_eq!(inherited, json!([90000, true, 1]));

    await_status(&daemon, |status| status["vdisks"][1]["used_bytes"] == 26 * MIB);
    let listed = daemon.json(&["vdisk", "snapshots", "v"]).unwrap();
    assert_eq!(column(&listed, "name"), json!(["first", "second"]));
    assert_eq!(column(&listed, "used_bytes"), json!([24 * MIB, 2 * MIB]));
    assert_eq!(column(&listed, "shared_bytes"), json!([0, 23 * MIB]));
    assert_eq!(column(&listed, "clones"), json!([["c"], []]));
    assert_eq!(daemon.json(&["vdisk", "show", "v@second"]).unwrap(), listed[1]);
    let table = vdisk(&daemon, "list").unwrap();
    let row = |at| table.lines().nth(at).unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(row(0).starts_with("NAME STATE SIZE USED SHARED SNAPSHOTS"), "{table}");
    assert!(row(1).starts_with("c online 64 MiB 0 B 24 MiB 0"), "{table}");
    assert!(row(2).starts_with("v online 64 MiB 26 MiB 25 MiB 2"), "{table}");
}

/// Whoever wins, a host that has been let in keeps its vDisk.
#[test]
fn a_host_that_races_a_deletion_is_turned_away_or_stops_it() {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    for delay_ms in 0..12 {
        let name = format!("v{delay_ms}");
        let endpoint = daemon.create_vdisk(&name, MIB).unwrap();
        let host = std::thread::spawn(move || {
            std::thread::sleep(std::time::Duration::from_millis(delay_ms));
            Volume::connect(&endpoint, &Default::default())
        });
        let deletion = vdisk(&daemon, &format!("delete {name} --yes"));
        assert_ne!(host.join().unwrap().is_ok(), deletion.is_ok(), "{deletion:?}");
    }
}

#[test]
fn mistakes_are_refused_with_their_reasons_and_change_nothing() {
    let rig = Rig::new();
    let daemon = rig.filled_pool(&["a", "b"]);
    vdisk(&daemon, "snapshot v s").unwrap();
    let reader = attach(&daemon, "v:s");
    await_status(&daemon, |status| status["vdisks"][0]["hosts"] == json!([]));
    for (command, reason) in [
        ("snapshot v s", "snapshot v@s exists already"),
        ("snapshot w s", "there is no vDisk \"w\""),
        ("snapshot v Monday", "cannot name a snapshot"),
        ("snapshot v a:b", "cannot name a snapshot"),
        ("clone v@s v", "vDisk v exists already"),
        ("clone v@s my_vm", "cannot name a vDisk"),
        ("clone v@t c", "there is no snapshot v@t"),
        ("clone v c", "NAME@SNAP"),
        ("clone v@s c --replicas 3", "too few disks for 3 replicas"),
        ("rollback v --yes", "NAME@SNAP"),
        ("rollback v@t --yes", "there is no snapshot v@t"),
        ("rollback v@s", "add --yes"),
        ("delete v@s", "add --yes"),
        ("delete v@ --yes", "needs both names"),
        ("delete v@s --yes", "snapshot v@s is attached by nqn."),
        ("delete v --yes", "snapshot v@s is attached by nqn."),
        ("set v", "give something to set"),
        ("set v --max-iops 0", "above zero"),
        ("set v --max-bandwidth 100", "64K or more"),
        ("set v --burst 1ms", "from 10ms to 24h"),
    ] {
        assert_fails(vdisk(&daemon, command), reason);
    }
    drop(reader);
    assert_eq!(column(&daemon.json(&["vdisk", "list"]).unwrap(), "name"), json!(["v"]));
    assert_eq!(column(&daemon.json(&["vdisk", "snapshots"]).unwrap(), "name"), json!(["s"]));
    assert_data_intact(&daemon);
}
