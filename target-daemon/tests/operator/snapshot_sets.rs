//! `vdisk snapshot --with` on one machine.

use std::time::{Duration, Instant};

use anyhow::Result;
use api::{Client, Request, SetStep, SnapshotView};
use node::shard::MAX_HOLD_NS;
use serde_json::{Value, json};
use store::geometry::MAX_SNAPSHOTS;
use testkit::targets::Daemon;

use crate::chain::{Line, check_sets, take_slowly};
use crate::rig::*;

fn create(daemon: &Daemon, names: &[&str]) {
    names.iter().for_each(|name| _ = daemon.create_vdisk(name, MIB).unwrap());
}

fn snapshots(daemon: &Daemon) -> Value {
    daemon.json(&["vdisk", "snapshots"]).unwrap()
}

#[test]
fn no_set_has_a_write_without_those_that_it_waited_for() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.config(&[]).disks(["mem:1G", "mem:1G"]).start()?;
    let names = ["a", "b", "c", "d"];
    create(&daemon, &names);
    let status = daemon.pool_status()?;
    let is_spread = status.vdisks.iter().any(|it| it.shard != status.vdisks[0].shard);
    assert_eq!(is_spread, status.shards > 1);
    check_sets(&names.map(|name| (name, &daemon)), 50, |snapshot| {
        vdisk(&daemon, &format!("snapshot a {snapshot} --with b --with c --with d")).map(drop)
    })
}

#[test]
fn a_set_is_consistent_though_its_shards_cut_far_apart() -> Result<()> {
    let rig = Rig::new();
    let (daemon, state) = (rig.pool(&["a", "b"]), rig.path("state"));
    create(&daemon, &["a", "b"]);
    let take = |snapshot: &str| take_slowly([(&state, "a"), (&state, "b")], snapshot);
    check_sets(&[("a", &daemon), ("b", &daemon)], 4, take)
}

#[test]
fn a_set_outlasts_a_kill_and_shows_which_members_it_still_has() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    create(&daemon, &["w", "x"]);
    let taken = daemon.json(&["vdisk", "snapshot", "w", "s", "--with", "x", "--with", "v"])?;
    assert_eq!(column(&taken, "vdisk"), json!(["w", "x", "v"]));
    let set = json!({"uuid": taken[0]["set"]["uuid"].as_str().unwrap(), "vdisks": 3});
    daemon.kill()?;
    daemon.restart()?;
    assert_eq!(column(&snapshots(&daemon), "set"), json!([set, set, set]));
    assert!(attach(&daemon, "v:s").read(0, DATA_BYTES)? == data());
    assert!(vdisk(&daemon, "snapshots w")?.trim_end().ends_with(" v,w,x"));

    vdisk(&daemon, "delete x@s --yes")?;
    assert_eq!(daemon.json(&["vdisk", "snapshot", "x", "s"])?["set"], Value::Null);
    assert!(vdisk(&daemon, "show w@s")?.contains("v,w (only 2 of 3)"));
    assert!(vdisk(&daemon, "snapshot v t --with w")?.starts_with("Took snapshots v@t, w@t at one"));
    Ok(())
}

#[test]
fn mistakes_are_refused_and_take_no_snapshot() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    create(&daemon, &["v", "w", "full"]);
    vdisk(&daemon, "snapshot w taken")?;
    for number in 0..MAX_SNAPSHOTS {
        let request = Request::VdiskSnapshot { name: "full".into(), snapshot: number.to_string() };
        Client::new(rig.path("state")).ask::<SnapshotView>(&request)?;
    }
    let crowd: String = (0..64).map(|it| format!(" --with v{it}")).collect();
    let before = column(&snapshots(&daemon), "uuid");
    for (command, reason) in [
        ("snapshot v s --with x", "there is no vDisk \"x\""),
        ("snapshot v s --with w@taken", "there is no vDisk \"w@taken\""),
        ("snapshot v s --with v", "vDisk v is named twice"),
        ("snapshot v s --with w --with w", "vDisk w is named twice"),
        ("snapshot v S --with w", "cannot name a snapshot"),
        ("snapshot v taken --with w", "snapshot w@taken exists already"),
        ("snapshot v s --with full --with w", "of vDisk full: it has 512 snapshots"),
        (&format!("snapshot v s{crowd}"), "1 to 64 vDisks, not 65"),
    ] {
        assert_fails(vdisk(&daemon, command), reason);
    }
    assert_eq!(column(&snapshots(&daemon), "uuid"), before);

    // Nothing is left of the attempts, be it a name or a place among the 512.
    vdisk(&daemon, "delete full@0 --yes")?;
    assert_fails(vdisk(&daemon, "snapshot full taken --with w"), "exists already");
    vdisk(&daemon, "snapshot v s --with full --with w").map(drop)
}

fn cut(rig: &Rig) -> Result<Line> {
    let mut line = Line::prepare(&rig.path("state"), "v", "s")?;
    line.ask(SetStep::Cut).map(|()| line)
}

#[test]
fn a_hold_ends_without_its_coordinator_and_then_nothing_is_listed() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    create(&daemon, &["v"]);
    let (mut host, started) = (attach(&daemon, "v"), Instant::now());
    let mut silent = cut(&rig)?;
    assert_fails(vdisk(&daemon, "snapshot v s"), "snapshot v@s is being taken");
    host.write(0, &[1; 4096])?;
    assert!(started.elapsed() >= Duration::from_nanos(MAX_HOLD_NS), "the answer was not held");
    assert_fails(silent.ask(SetStep::Release), "could not be held");
    assert_fails(silent.ask(SetStep::List), "out of order");
    silent.ask(SetStep::Undo)?;

    let mut dying = cut(&rig)?;
    dying.ask(SetStep::Release)?;
    drop(dying);
    assert_eq!(snapshots(&daemon), json!([]));
    eventually(|| vdisk(&daemon, "snapshot v s"));
    Ok(())
}

#[test]
fn a_listed_part_is_undone() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    create(&daemon, &["v"]);
    let mut coordinator = cut(&rig)?;
    [SetStep::Release, SetStep::List].into_iter().try_for_each(|step| coordinator.ask(step))?;
    assert!(vdisk(&daemon, "snapshots")?.contains("v (only 1 of 2)"));
    coordinator.ask(SetStep::Undo)?;
    assert_eq!(snapshots(&daemon), json!([]));
    Ok(())
}
