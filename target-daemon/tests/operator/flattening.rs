//! `vdisk flatten` cuts a clone loose, and loses nothing when it cannot.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use testkit::targets::Daemon;

use crate::rig::*;

const PIECE: usize = 8192;

fn read(daemon: &Daemon, image: &str) -> Result<Vec<u8>> {
    Ok(attach(daemon, image).read(0, DATA_BYTES)?)
}

fn clone_of_v(daemon: &Daemon) -> Result<()> {
    vdisk(daemon, "snapshot v s").and(vdisk(daemon, "clone v@s c")).map(drop)
}

#[test]
fn a_flattened_clone_frees_its_deleted_source_while_a_host_writes() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    clone_of_v(&daemon)?;
    let (mut host, mut then) = (attach(&daemon, "c"), data());
    host.write(MIB, &[7; PIECE])?;
    then[MIB as usize..][..PIECE].fill(7);
    for line in ["snapshot c t", "clone c@t grandchild", "delete v --yes"] {
        vdisk(&daemon, line)?;
    }
    await_status(&daemon, |it| it["capacity"]["kept_for_clones_bytes"] == DATA_BYTES);
    assert!(read(&daemon, "grandchild")? == then);

    let (mut now, is_over) = (then.clone(), AtomicBool::new(false));
    let said = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for turn in (1..).take_while(|&turn| turn == 1 || !is_over.load(Relaxed)) {
                let offset = turn * 37 * 4096 % (DATA_BYTES - PIECE);
                host.write(offset as u64, &[turn as u8 | 1; PIECE])?;
                now[offset..][..PIECE].fill(turn as u8 | 1);
            }
            anyhow::Ok(())
        });
        let said = vdisk(&daemon, "flatten c");
        is_over.store(true, Relaxed);
        writer.join().unwrap().and(said)
    })?;
    assert!(said.starts_with("vDisk c depends on no other"), "{said}");
    assert_eq!(daemon.json(&["status"])?["capacity"]["kept_for_clones_bytes"], 0);
    assert!(read(&daemon, "grandchild")? == then);

    drop(host);
    daemon.kill()?;
    daemon.restart()?;
    assert!(read(&daemon, "c")? == now && read(&daemon, "c:t")? == then);
    assert!(read(&daemon, "grandchild")? == then);
    // The rest of its 64 MiB is still a hole.
    let snapshot = daemon.json(&["vdisk", "show", "c@t"])?;
    let space = ["used_bytes", "data_bytes", "shared_bytes"].map(|key| &snapshot[key]);
    assert_eq!(json!(space), json!([DATA_BYTES, DATA_BYTES, 0]));
    assert_eq!(daemon.json(&["vdisk", "show", "grandchild"])?["data_bytes"], DATA_BYTES);
    Ok(())
}

#[test]
fn a_flattening_that_is_killed_loses_nothing_and_can_be_given_again() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    clone_of_v(&daemon)?;
    for delay_ms in [5, 20, 50] {
        let mut command = std::process::Command::new(BINARY);
        command.args(["vdisk", "flatten", "c", "--dir", &rig.shown("state")]);
        let flattening = thread::spawn(move || command.output());
        thread::sleep(Duration::from_millis(delay_ms));
        daemon.kill()?;
        flattening.join().unwrap()?;
        daemon.restart()?;
        assert!(read(&daemon, "c")? == data());
    }
    if daemon.json(&["vdisk", "show", "c"])?["source"] == "v@s" {
        vdisk(&daemon, "flatten c")?;
    }
    vdisk(&daemon, "delete v --yes")?;
    assert_eq!(daemon.json(&["status"])?["capacity"]["vdisk_used_bytes"], DATA_BYTES);
    assert!(read(&daemon, "c")? == data());
    Ok(())
}

#[test]
fn a_pool_that_is_too_full_refuses_until_there_is_room() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    daemon.create_vdisk("v", 512 * MIB)?;
    let mut host = attach(&daemon, "v");
    (0..6).try_for_each(|part| host.write(part * DATA_BYTES as u64, &data()))?;
    clone_of_v(&daemon)?;
    await_status(&daemon, |it| it["vdisks"][0]["shared_bytes"] == 6 * DATA_BYTES);
    assert_fails(vdisk(&daemon, "flatten c"), "it shares 144 MiB, and only");
    // What its snapshot shares counts, even if the vDisk itself shares nothing any more.
    vdisk(&daemon, "clone v@s d")?;
    vdisk(&daemon, "snapshot d t")?;
    attach(&daemon, "d").deallocate(0, 512 * MIB)?;
    await_status(&daemon, |it| it["vdisks"][1]["snapshots"][0]["shared_bytes"] == 6 * DATA_BYTES);
    assert_fails(vdisk(&daemon, "flatten d"), "it shares 144 MiB, and only");
    vdisk(&daemon, "delete d --yes")?;
    let mut clone = attach(&daemon, "c");
    clone.write(5 * DATA_BYTES as u64, &[1; PIECE])?;

    for name in ["x", "y"] {
        rig.blank(name);
        daemon.run(&["disk", "add", &rig.shown(name)])?;
    }
    eventually(|| vdisk(&daemon, "flatten c"));
    assert!(read(&daemon, "c")? == data());
    assert_eq!(clone.read(5 * DATA_BYTES as u64, PIECE)?, [1; PIECE]);
    Ok(())
}

#[test]
fn mistakes_are_refused_and_so_is_a_copy_with_too_few_replicas() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.filled_pool(&["a", "b"]);
    clone_of_v(&daemon)?;
    assert_fails(vdisk(&daemon, "flatten v"), "cannot flatten vDisk v: it is not a clone");
    assert_fails(vdisk(&daemon, "flatten w"), "there is no vDisk \"w\"");
    assert_fails(vdisk(&daemon, "flatten v@s"), "there is no vDisk \"v@s\"");
    daemon.run(&["disk", "fail", &rig.shown("b")])?;
    assert_fails(vdisk(&daemon, "flatten c"), "too few disks or nodes work");
    assert_eq!(daemon.json(&["vdisk", "show", "c"])?["source"], "v@s");
    Ok(())
}
