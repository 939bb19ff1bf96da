//! Disks that stop answering. The cases spend their time waiting, so they run side by side.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};
use testkit::modelled::{ModelledDisk, Options, Speed};
use testkit::privileges::root_or_skip;
use testkit::targets::Daemon;

use crate::rig::*;
use crate::tenant::Tenant;

struct Mirror {
    daemon: Daemon,
    disks: [ModelledDisk; 2],
    _rig: Rig,
}

impl Mirror {
    fn start(flags: &[&str]) -> Result<(Self, Tenant)> {
        let disk = || ModelledDisk::create(Options::new(DISK_BYTES).with_speed(Speed::UNLIMITED));
        let (rig, disks) = (Rig::new(), [disk()?, disk()?]);
        let daemon =
            rig.config(&[]).disks(disks.iter().map(ModelledDisk::path)).flags(flags).start()?;
        let mut tenant = Tenant::new(&daemon, 8 * MIB)?;
        (tenant.workload.depth, tenant.workload.prefill) = (4, true);
        tenant.work(200)?;
        tenant.workload.prefill = false;
        Ok((Self { daemon, disks, _rig: rig }, tenant))
    }

    fn states(&self) -> Result<Value> {
        Ok(column(&self.daemon.json(&["disk", "list"])?, "state"))
    }
}

fn one_of_two_is_failed_and_returns_only_once_it_has_answered() -> Result<()> {
    let (mirror, mut tenant) = Mirror::start(&[])?;
    let (Mirror { daemon, disks: [disk, _], .. }, began) = (&mirror, Instant::now());
    let add = ["disk", "add", disk.path().to_str().unwrap()];
    tenant.work_while(|| {
        disk.hang();
        await_status(daemon, |status| status["disks"][0]["state"] == "failed");
        Ok(())
    })?;
    assert!(began.elapsed() > Duration::from_secs(10));
    tenant.work(500)?;
    assert_fails(daemon.run(&add), "still hangs");
    disk.wake();
    eventually(|| daemon.run(&add));
    await_status(daemon, |status| status["health"] == "healthy");
    daemon.run(&["disk", "fail", "1"])?;
    Ok(tenant.check()?)
}

/// `flags` or `hung` give a reason to keep the first disk.
fn stays_in_service(flags: &[&str], hung: usize) -> Result<()> {
    let (mirror, mut tenant) = Mirror::start(flags)?;
    tenant.work_while(|| {
        mirror.disks[..hung].iter().for_each(ModelledDisk::hang);
        let status = await_status(&mirror.daemon, |status| status["disks"][0]["hung"] == true);
        assert_ne!(status["health"], "healthy");
        thread::sleep(Duration::from_secs(1));
        mirror.disks.iter().for_each(ModelledDisk::wake);
        Ok(())
    })?;
    assert_eq!(mirror.states()?, json!(["active", "active"]));
    Ok(tenant.check()?)
}

fn a_hang_of_10_s_fails_none() -> Result<()> {
    let (mirror, mut tenant) = Mirror::start(&[])?;
    tenant.work_while(|| {
        mirror.disks[0].hang();
        thread::sleep(Duration::from_secs(10));
        mirror.disks[0].wake();
        Ok(())
    })?;
    assert_eq!(mirror.states()?, json!(["active", "active"]));
    Ok(())
}

fn a_pause_of_the_process_fails_none() -> Result<()> {
    let (mut mirror, mut tenant) = Mirror::start(&[])?;
    tenant.work_while(|| {
        mirror.disks[0].hang();
        thread::sleep(Duration::from_secs(1));
        mirror.daemon.freeze()?;
        thread::sleep(Duration::from_secs(13));
        mirror.daemon.thaw()?;
        thread::sleep(Duration::from_secs(1));
        mirror.disks[0].wake();
        Ok(())
    })?;
    assert_eq!(mirror.states()?, json!(["active", "active"]));
    Ok(())
}

#[test]
fn a_start_fails_a_disk_that_hangs_when_recovery_mends_it() -> Result<()> {
    if !root_or_skip("a_start_fails_a_disk_that_hangs_when_recovery_mends_it") {
        return Ok(());
    }
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    let disk = ModelledDisk::create(Options::new(DISK_BYTES).with_speed(Speed::UNLIMITED))?;
    let (copy, original) =
        (File::options().write(true).open(disk.path())?, fs::read(rig.path("a"))?);
    // The copy lacks this record.
    attach(&daemon, "v").write(DATA_BYTES as u64, &[7; 4096])?;
    daemon.kill()?;
    let zeros = vec![0; MIB as usize];
    for (piece, index) in original.chunks(zeros.len()).zip(0..).filter(|it| it.0 != zeros) {
        copy.write_all_at(piece, index * MIB)?;
    }
    copy.sync_all()?;
    drop(copy);
    disk.hang_writes();
    let started = daemon.restart_with(rig.config(&[disk.path().to_str().unwrap(), "b"]));
    disk.wake();
    started?;
    assert_eq!(column(&daemon.json(&["disk", "list"])?, "state"), json!(["failed", "active"]));
    assert_eq!(attach(&daemon, "v").read(DATA_BYTES as u64, 4096)?, [7; 4096]);
    Ok(())
}

#[test]
fn a_hung_disk_is_failed_unless_all_pause_or_it_has_the_last_copy() -> Result<()> {
    if !root_or_skip("a_hung_disk_is_failed_unless_all_pause_or_it_has_the_last_copy") {
        return Ok(());
    }
    let cases: [fn() -> Result<()>; 5] = [
        one_of_two_is_failed_and_returns_only_once_it_has_answered,
        || stays_in_service(&[], 2),
        || stays_in_service(&["--replicas", "1"], 1),
        a_hang_of_10_s_fails_none,
        a_pause_of_the_process_fails_none,
    ];
    cases.map(thread::spawn).map(|case| case.join().unwrap()).into_iter().collect()
}
