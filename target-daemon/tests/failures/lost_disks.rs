//! Disks that vanish, fail, come back, join and leave, while hosts go on.

use std::fs;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use testkit::modelled::{Cache, Failure, ModelledDisk, Options, Speed};
use testkit::privileges::root_or_skip;
use testkit::targets::Daemon;

use crate::rig::*;
use crate::tenant::Tenant;

const VDISK_BYTES: u64 = 32 * MIB;

fn await_rebuild(daemon: &Daemon) -> Value {
    await_status(daemon, |status| {
        status["rebuild"].is_null() && status["vdisks"][0]["degraded_groups"] == 0
    })
}

#[test]
fn any_one_disk_and_the_state_folder_can_be_deleted_and_after_the_rebuild_another() -> Result<()> {
    for (index, lost) in FOUR.into_iter().enumerate() {
        let rig = Rig::new();
        let mut daemon = rig.pool(&FOUR);
        let mut tenant = Tenant::settled(&daemon, VDISK_BYTES)?;
        let mut lose = |disk: &str| {
            tenant.work_until(1000, || daemon.kill())?;
            fs::remove_file(rig.path(disk))?;
            fs::remove_dir_all(rig.path("state"))?;
            daemon.restart_with(rig.config(&FOUR).flags(["--disk-wait", "off"]))?;
            tenant.check()?;
            assert_eq!(tenant.work_while(|| Ok(await_rebuild(&daemon)))?["health"], "degraded");
            daemon.run(&["disk", "remove", &rig.shown(disk), "--wait"])?;
            let left: Vec<_> = FOUR.into_iter().filter(|disk| rig.path(disk).exists()).collect();
            daemon.kill()?;
            daemon.restart_with(rig.config(&left))?;
            anyhow::Ok(tenant.check()?)
        };
        for disk in [lost, FOUR[(index + 1) % 4]] {
            lose(disk).with_context(|| format!("losing {disk}; the first to go was {lost}"))?;
        }
    }
    Ok(())
}

#[test]
fn hosts_see_no_error_as_two_disks_fail_one_after_the_other() -> Result<()> {
    if !root_or_skip("hosts_see_no_error_as_two_disks_fail_one_after_the_other") {
        return Ok(());
    }
    let options = Options::new(DISK_BYTES).with_cache(Cache::Volatile).with_speed(Speed::UNLIMITED);
    let disks = (0..4).map(|_| ModelledDisk::create(options)).collect::<Result<Vec<_>>>()?;
    let rig = Rig::new();
    let mut daemon = rig.config(&[]).disks(disks.iter().map(ModelledDisk::path)).start()?;
    let mut tenant = Tenant::settled(&daemon, VDISK_BYTES)?;
    for (disk, failure) in disks.iter().zip([Failure::Everything, Failure::Flushes]) {
        tenant.work_while(|| {
            disk.fail(failure);
            await_status(&daemon, |status| status["disks"][0]["state"] == "failed");
            // A disk that works again has still lost what it had not flushed.
            disk.cut_power(0);
            disk.mend();
            disk.restore_power();
            assert_eq!(await_rebuild(&daemon)["disks"][0]["state"], "failed");
            daemon.run(&["disk", "remove", disk.path().to_str().unwrap(), "--wait"])
        })?;
    }
    daemon.kill()?;
    daemon.restart_with(rig.config(&[]).disks(disks[2..].iter().map(ModelledDisk::path)))?;
    tenant.check()?;
    await_status(&daemon, |status| status["health"] == "healthy");
    Ok(())
}

/// With three replicas on three disks, nothing can be rebuilt while `a` is away.
#[test]
fn a_disk_that_missed_writes_serves_nothing_stale() -> Result<()> {
    for (replicas, returns_while_serving) in [("2", false), ("2", true), ("3", false), ("3", true)]
    {
        let rig = Rig::new();
        let specs = ["a,size=256M", "b,size=256M", "c,size=256M"];
        let mut daemon = rig.config(&specs).flags(["--replicas", replicas]).start()?;
        let mut tenant = Tenant::settled(&daemon, VDISK_BYTES)?;
        tenant.work_until(1000, || daemon.kill())?;
        daemon.restart_with(rig.config(&["b", "c"]))?;
        tenant.work(3000)?;
        if returns_while_serving {
            tenant.work_while(|| daemon.run(&["disk", "add", &rig.shown("a")]))?;
        } else {
            tenant.work_until(100, || daemon.kill())?;
            daemon.restart_with(rig.config(&["a", "b", "c"]))?;
        }
        tenant.check()?;
        await_status(&daemon, |status| status["health"] == "healthy");
        daemon.kill()?;
        daemon.restart_with(rig.config(&["a", "c"]))?;
        tenant.check().with_context(|| format!("with {replicas} replicas"))?;
    }
    Ok(())
}

#[test]
fn every_disk_can_be_exchanged_under_load() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b"]);
    let mut tenant = Tenant::settled(&daemon, VDISK_BYTES)?;
    tenant.work_while(|| {
        // The load keeps most slots full of garbage, which must not count against a drain.
        for (old, new) in [("a", "c,size=256M"), ("b", "d,size=256M")] {
            assert_fails(daemon.run(&["disk", "remove", &rig.shown(old)]), "for 2 replicas");
            daemon.run(&["disk", "add", &rig.shown(new), "--wait"])?;
            let drained = daemon.json(&["disk", "drain", &rig.shown(old), "--wait"])?;
            assert_eq!(drained["used_bytes"], 0);
            daemon.run(&["disk", "remove", &rig.shown(old), "--wait"])?;
        }
        Ok(())
    })?;
    daemon.kill()?;
    daemon.restart_with(rig.config(&["c", "d"]))?;
    assert_eq!(column(&daemon.json(&["disk", "list"])?, "id"), json!([2, 3]));
    Ok(tenant.check()?)
}

#[test]
fn a_removal_is_refused_while_the_other_disks_lack_room() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.config(&["a,size=128M", "b,size=128M", "c,size=128M"]).start()?;
    let mut tenant = Tenant::settled(&daemon, 120 * MIB)?;
    assert_fails(daemon.run(&["disk", "remove", "0"]), "the other disks can hold");
    assert_eq!(daemon.json(&["disk", "list"])?[0]["state"], "active");
    daemon.run(&["disk", "add", &rig.shown("d,size=256M")])?;
    daemon.run(&["disk", "remove", "0", "--wait"])?;
    Ok(tenant.check()?)
}
