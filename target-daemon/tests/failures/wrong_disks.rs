//! Paths that do not lead where they did, and disks that are not to be written or read again.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use anyhow::Result;
use serde_json::json;
use testkit::privileges::root_or_skip;

use crate::loop_device::LoopDevice;
use crate::rig::*;

const SIZED: [&str; 3] = ["pool/a,size=256M", "pool/b,size=256M", "pool/c,size=256M"];

fn is_all_zeros(rig: &Rig, name: &str) -> Result<bool> {
    Ok(fs::read(rig.path(name))?.iter().all(|&byte| byte == 0))
}

#[test]
fn an_absent_mount_makes_no_new_pool_and_other_paths_do() -> Result<()> {
    let rig = Rig::new();
    fs::create_dir(rig.path("pool"))?;
    let mut daemon = rig.config(&SIZED).flags(["--disk-wait", "100ms"]).start()?;
    fill(&daemon);
    daemon.terminate()?;
    rig.pool(&["x", "y"]).terminate()?;
    fs::rename(rig.path("pool"), rig.path("unmounted")).and(fs::create_dir(rig.path("pool")))?;
    assert_fails(daemon.restart(), "none of its disks is there now");
    assert_eq!(fs::read_dir(rig.path("pool"))?.count(), 0);
    fs::rename(rig.path("unmounted"), rig.path("pool"))?;
    fs::write(rig.path("state/pools.json"), "damaged")?;
    daemon.restart()?;
    assert_data_intact(&daemon);
    Ok(())
}

#[test]
fn a_stranger_with_blank_ends_joins_only_once_it_is_wiped_and_added() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b", "c"]);
    daemon.terminate()?;
    fs::remove_file(rig.path("c"))?;
    rig.blank("c").write_all_at(b"a stranger's", 200 * MIB + 77)?;
    let (before, path) = (rig.fingerprint("c"), rig.shown("c"));
    daemon.restart()?;
    assert_fails(daemon.run(&["disk", "add", &path]), "holds unknown data at 200 MiB");
    assert_fails(daemon.run(&["disk", "wipe", &path]), "add --yes");
    assert_fails(daemon.run(&["disk", "wipe", &rig.shown("a"), "--yes"]), "in use");
    assert_eq!(rig.fingerprint("c"), before);
    daemon.run(&["disk", "wipe", &path, "--yes"])?;
    assert!(is_all_zeros(&rig, "c")?);
    daemon.run(&["disk", "add", &path])?;
    await_status(&daemon, |status| column(&status["disks"], "id") == json!([0, 1, 3]));
    Ok(())
}

#[test]
fn a_disk_of_another_pool_can_be_wiped_and_a_wiped_pool_made_anew() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["x", "y"]);
    daemon.terminate()?;
    assert_fails(daemon.run(&["disk", "wipe", &rig.shown("x")]), "holds a disk of pool");
    for name in ["x", "y"] {
        daemon.run(&["disk", "wipe", &rig.shown(name), "--yes"])?;
    }
    daemon.restart()?;
    assert_eq!(daemon.json(&["vdisk", "list"])?, json!([]));
    Ok(())
}

#[test]
fn old_options_find_the_added_disks_and_leave_the_removed_ones_out_and_erased() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.config(&["a,size=256M", "b,size=256M"]).start()?;
    fill(&daemon);
    let allow = ["vdisk", "allow", "v", "--host", "iqn.2026-01.test:h", "--secret-file", "-"];
    daemon.run_with_input(&allow, "a secret of some length")?;
    daemon.run(&["disk", "add", &rig.shown("c,size=256M")])?;
    daemon.run(&["disk", "remove", "0", "--wait"])?;
    assert!(is_all_zeros(&rig, "a")?);
    daemon.kill()?;
    fs::remove_dir_all(rig.path("state"))?;
    daemon.restart()?;
    assert_eq!(column(&daemon.json(&["disk", "list"])?, "state"), json!(["active", "active"]));

    daemon.run(&["disk", "add", &rig.shown("d,size=256M")])?;
    daemon.run(&["disk", "fail", "1"])?;
    daemon.run(&["disk", "remove", "1", "--wait"])?;
    assert!(is_all_zeros(&rig, "b")?);
    daemon.kill()?;
    rig.patch("a", 0, b"XFSB");
    daemon.restart()?;
    let status = await_status(&daemon, |status| status["health"] == "healthy");
    assert_eq!(column(&status["disks"], "id"), json!([2, 3]));
    assert!(is_all_zeros(&rig, "b")?);
    assert_data_intact(&daemon);
    Ok(())
}

#[test]
fn a_copy_of_a_pool_takes_no_disk_of_the_original() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b"]);
    daemon.run(&["disk", "add", &rig.shown("c,size=256M")])?;
    daemon.terminate()?;
    fs::copy(rig.path("a"), rig.path("a2")).and(fs::copy(rig.path("b"), rig.path("b2")))?;
    let before = rig.fingerprint("c");
    for _ in 0..2 {
        daemon.restart_with(rig.config(&["a2", "b2"]))?;
        daemon.terminate()?;
    }
    assert_eq!(rig.fingerprint("c"), before);
    Ok(())
}

#[test]
fn a_block_device_is_found_under_another_name() -> Result<()> {
    if !root_or_skip("a_block_device_is_found_under_another_name") {
        return Ok(());
    }
    let rig = Rig::new();
    rig.blank("c").set_len(131 * MIB)?;
    let (mut daemon, first) = (rig.pool(&["a", "b"]), LoopDevice::attach(&rig.path("c"), &[]));
    daemon.run(&["disk", "add", &first.0])?;
    daemon.terminate()?;
    assert_fails(daemon.run(&["disk", "wipe", &rig.shown("c"), "--yes"]), "in use by /dev/loop");
    let second = LoopDevice::attach(&rig.path("c"), &[]);
    drop(first);
    daemon.restart()?;
    let disk = &daemon.json(&["disk", "list"])?[2];
    assert_eq!([&disk["path"], &disk["state"]], [&second.0, "active"]);
    Ok(())
}

#[test]
fn a_disk_that_was_added_after_a_member_was_copied_is_found() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b"]);
    daemon.terminate()?;
    fs::copy(rig.path("a"), rig.path("a2"))?;
    daemon.restart_with(rig.config(&["a2", "b"]))?;
    daemon.run(&["disk", "add", &rig.shown("c,size=256M")])?;
    daemon.terminate().and_then(|()| daemon.restart())?;
    assert_eq!(daemon.json(&["disk", "list"])?[2]["state"], "active");
    Ok(())
}

#[test]
fn a_device_that_nobody_named_is_left_alone_if_it_is_old_or_one_of_two() -> Result<()> {
    if !root_or_skip("a_device_that_nobody_named_is_left_alone_if_it_is_old_or_one_of_two") {
        return Ok(());
    }
    let rig = Rig::new();
    rig.blank("c").set_len(133 * MIB)?;
    let attach = |name: &str| LoopDevice::attach(&rig.path(name), &[]);
    let (mut daemon, member) = (rig.pool(&["a", "b"]), attach("c"));
    daemon.run(&["disk", "add", &member.0])?;
    daemon.terminate()?;
    fs::copy(rig.path("c"), rig.path("backup"))?;
    daemon.restart()?;
    daemon.create_vdisk("v", 64 * MIB)?;
    daemon.terminate()?;
    fs::copy(rig.path("c"), rig.path("twin"))?;
    rig.blank("old").set_len(133 * MIB)?;
    // All are attached first, so that none gets the member's name.
    let (old, twins) = (attach("old"), [attach("c"), attach("twin")]);
    drop(member);
    let mut assert_left_alone = || -> Result<()> {
        daemon.restart_with(rig.config(&["a", "b"]).flags(["--disk-wait", "off"]))?;
        assert_eq!(daemon.json(&["disk", "list"])?[2]["state"], "missing");
        daemon.terminate()
    };
    assert_left_alone()?;
    drop(twins);
    fs::copy(rig.path("backup"), rig.path("old"))?;
    assert_left_alone()?;
    drop(old);
    assert_eq!(rig.fingerprint("old"), rig.fingerprint("backup"));
    Ok(())
}

/// No zoned drive is at hand, so a loop device is made to say that it is one.
#[test]
fn a_zoned_drive_is_refused_as_such() -> Result<()> {
    if !root_or_skip("a_zoned_drive_is_refused_as_such") {
        return Ok(());
    }
    let rig = Rig::new();
    rig.blank("a");
    fs::write(rig.path("zoned"), "host-managed\n")?;
    let device = LoopDevice::attach(&rig.path("a"), &[]);
    let script = r#"mount --bind zoned "/sys/block/${1#/dev/}/queue/zoned" &&
        exec timeout 20 "$0" --dir state serve --disk "$1" --replicas 1 --nvme-tcp off --iscsi off --http off"#;
    let mut serve = Command::new("unshare");
    let output =
        serve.args(["-m", "sh", "-c", script, BINARY, &device.0]).current_dir(&rig.0).output()?;
    assert!(String::from_utf8_lossy(&output.stderr).contains("it is a zoned drive"), "{output:?}");
    Ok(())
}

#[test]
fn the_pool_grows_with_its_disks_whether_or_not_it_is_being_served() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.config(&["a,size=128M", "b,size=128M"]).start()?;
    let resize = |name, bytes| File::options().write(true).open(rig.path(name))?.set_len(bytes);
    daemon.terminate()?;
    resize("a", 1024 * MIB)?;
    daemon.restart()?;
    assert_eq!(daemon.json(&["disk", "list"])?[0]["size_bytes"], 1024 * MIB);
    resize("b", 1024 * MIB)?;
    await_status(&daemon, |status| status["capacity"]["total_bytes"] == 2 * 1020 * MIB);
    daemon.create_vdisk("v", 512 * MIB)?;
    let (mut volume, data) = (attach(&daemon, "v"), data());
    let offsets = || (0..6).map(|piece| piece * DATA_BYTES as u64);
    offsets().try_for_each(|offset| volume.write(offset, &data))?;
    daemon.kill().and_then(|()| daemon.restart())?;
    let mut volume = attach(&daemon, "v");
    assert!(offsets().all(|offset| volume.read(offset, DATA_BYTES).unwrap() == data));
    Ok(())
}
