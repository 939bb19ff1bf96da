//! NVMe devices over TCP: the vDisks of another daemon, and a disk of SPDK's target.

use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use testkit::host::{Endpoint, Options, Volume};
use testkit::targets::{Daemon, Spdk, SpdkDisk};

use crate::requests::exercise;
use crate::rig::*;
use crate::tenant::Tenant;
use crate::{assert_refused, skip, spdk_or_skip, survive_kills};

const VDISK_BYTES: u64 = 24 * MIB;
const WRITE_EXCLUSIVE: u8 = 1;

fn spec(endpoint: &Endpoint) -> String {
    let (Endpoint { address, nqn }, ip) = (endpoint, endpoint.address.ip());
    format!("spdk:trtype:TCP adrfam:IPv4 traddr:{ip} trsvcid:{} subnqn:{nqn}", address.port())
}

/// A daemon whose vDisks are the devices.
struct Shelf {
    daemon: Daemon,
    _rig: Rig,
}

impl Shelf {
    fn new(devices: &[&str]) -> Result<Self> {
        let rig = Rig::new();
        let daemon =
            rig.config(&["disk,size=2G,flush=never"]).flags(["--replicas", "1"]).start()?;
        devices.iter().try_for_each(|name| daemon.create_vdisk(name, DISK_BYTES).map(drop))?;
        Ok(Self { daemon, _rig: rig })
    }

    fn spec(&self, device: &str) -> String {
        spec(&self.daemon.endpoint(device))
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_raw(self.daemon.pid() as i32).context("no pid")?, signal)?)
    }
}

/// A device, and then two files.
fn mixed_pool(rig: &Rig, shelf: &Shelf) -> Result<Daemon> {
    let files = ["a,size=256M", "b,size=256M"].map(|file| rig.path(file));
    rig.config(&[]).disks([shelf.spec("x")]).disks(files).start()
}

#[test]
fn every_shape_of_request_works() -> Result<()> {
    if !spdk_or_skip() {
        return Ok(());
    }
    exercise(&Shelf::new(&["x"])?.spec("x"))
}

#[test]
fn a_pool_of_devices_and_files_survives_kills() -> Result<()> {
    if !spdk_or_skip() {
        return Ok(());
    }
    let (rig, shelf) = (Rig::new(), Shelf::new(&["x", "y"])?);
    // With three replicas on these, every block is on a device.
    let config = rig.config(&["a,size=256M", "b,size=256M"]).flags(["--replicas", "3"]);
    let mut daemon = config
        .disks([
            shelf.spec("x"),
            shelf.spec("y") + " hostnqn:nqn.2026-12.dev.sidestep.test:host,flush=never",
        ])
        .start()?;
    let mut tenant = Tenant::settled(&daemon, VDISK_BYTES)?;
    survive_kills(&mut daemon, &mut tenant, 6, 600)?;
    daemon.run(&["scrub", "--wait"])?;
    assert_eq!(column(&daemon.json(&["disk", "list"])?, "bad_blocks"), json!([0, 0, 0, 0]));
    Ok(())
}

#[test]
fn one_replica_on_spdks_target_survives_kills() -> Result<()> {
    let Some(folder) = env::var_os("SPDK_DIR") else {
        skip("SPDK_DIR is not set");
        return Ok(());
    };
    if !spdk_or_skip() {
        return Ok(());
    }
    let target = Spdk::start(folder.as_ref(), &SpdkDisk::Memory { size_bytes: 128 * MIB }, 0)?;
    let (rig, spec) = (Rig::new(), spec(target.endpoint()));
    exercise(&spec)?;
    let mut daemon = rig.config(&[]).disks([spec]).flags(["--replicas", "1"]).start()?;
    let mut tenant = Tenant::settled(&daemon, VDISK_BYTES)?;
    survive_kills(&mut daemon, &mut tenant, 6, 1000)
}

#[test]
fn hosts_see_no_error_as_a_device_hangs_goes_away_and_comes_back() -> Result<()> {
    if !spdk_or_skip() {
        return Ok(());
    }
    let (rig, mut shelf) = (Rig::new(), Shelf::new(&["x"])?);
    let mut daemon = mixed_pool(&rig, &shelf)?;
    let mut tenant = Tenant::settled(&daemon, VDISK_BYTES)?;

    shelf.signal(Signal::STOP)?;
    tenant.work(2000)?;
    tenant.check()?;
    shelf.signal(Signal::CONT)?;
    daemon.run(&["scrub", "--wait"])?;
    assert_eq!(daemon.json(&["disk", "list"])?[0]["state"], "active");

    tenant.work_while(|| {
        shelf.daemon.kill()?;
        await_status(&daemon, |status| status["disks"][0]["state"] == "failed");
        assert_fails(daemon.run(&["disk", "add", &shelf.spec("x")]), "no controller answers");
        shelf.daemon.restart()?;
        daemon.run(&["disk", "add", &shelf.spec("x")])
    })?;
    await_status(&daemon, |status| status["health"] == "healthy");
    assert!(daemon.log().contains("the device is lost"), "{}", daemon.log());

    // A pool starts without it, as without any other disk.
    tenant.work_until(300, || daemon.kill())?;
    shelf.daemon.kill()?;
    daemon.restart()?;
    assert_eq!(daemon.json(&["disk", "list"])?[0]["state"], "missing");
    Ok(tenant.check()?)
}

#[test]
fn a_device_is_added_measured_and_removed_like_any_disk() -> Result<()> {
    if !spdk_or_skip() {
        return Ok(());
    }
    let (rig, shelf) = (Rig::new(), Shelf::new(&["x"])?);
    let (daemon, spec) = (rig.filled_pool(&["a", "b"]), shelf.spec("x"));
    let disk = daemon.json(&["disk", "add", &format!("{spec},tier=default"), "--wait"])?;
    assert_eq!([&disk["path"], &disk["kernel_reason"]], [&spec, "SPDK bypasses the kernel"]);
    assert!(disk["used_bytes"].as_u64() > Some(0) && disk["write_estimate_us"].is_f64(), "{disk}");
    let respelled = spec.replace("trtype:TCP adrfam:IPv4", "trtype=tcp");
    assert_fails(daemon.run(&["disk", "add", &respelled]), "in the pool already");
    let latencies = daemon.json(&["hist", "--source", "target", "--disk", &respelled])?;
    assert!(latencies["write"]["count"].as_u64() > Some(0), "{latencies}");

    // A thread that kept polling would take all the time it could get.
    eventually(|| {
        let before = daemon.cpu_time().unwrap();
        thread::sleep(Duration::from_secs(2));
        let used = daemon.cpu_time().unwrap() - before;
        if used <= Duration::from_millis(10) { Ok(()) } else { Err(used) }
    });

    daemon.run(&["disk", "remove", &spec, "--wait"])?;
    // It is let go of, and blank.
    eventually(|| attach(&shelf.daemon, "x").write(MIB, &[0; 4096]));
    daemon.run(&["disk", "add", &spec])?;
    assert_data_intact(&daemon);
    Ok(())
}

#[test]
fn a_device_has_one_writer_and_a_killed_one_is_fenced() -> Result<()> {
    if !spdk_or_skip() {
        return Ok(());
    }
    let (rig, shelf) = (Rig::new(), Shelf::new(&["x"])?);
    let mut daemon = mixed_pool(&rig, &shelf)?;
    let mut other = attach(&shelf.daemon, "x");
    assert!(other.write(8 * MIB, &[1; 4096]).is_err(), "another host could write");
    assert_refused(Rig::new().config(&[]).disks([shelf.spec("x")]), "in use by another program");

    let before = other.reservation_report()?;
    daemon.kill()?;
    daemon.restart()?;
    let after = other.reservation_report()?;
    let ([old], [new]) = (&before.registrations[..], &after.registrations[..]) else {
        panic!("{before:?} became {after:?}");
    };
    assert!(new.holds_reservation && new.host_id != old.host_id, "{old:?} became {new:?}");

    daemon.terminate()?;
    assert_eq!(other.reservation_report()?.registrations, []);
    other.register(7)?;
    other.reserve(7, WRITE_EXCLUSIVE)?;
    assert_refused(rig.config(&[]).disks([shelf.spec("x")]), "another host has reserved it");
    Ok(())
}

#[test]
fn a_device_that_will_not_do_is_refused_and_left_alone() -> Result<()> {
    if !spdk_or_skip() {
        return Ok(());
    }
    let (rig, shelf) = (Rig::new(), Shelf::new(&["x"])?);
    let mut owner = Volume::connect(&shelf.daemon.endpoint("x"), &Options::default())?;
    let head = [&b"XFSB"[..], &[0; 4092]].concat();
    owner.write(0, &head)?;
    shelf.daemon.create_vdisk("small", 64 * MIB)?;
    for (specs, reason) in [
        (vec![shelf.spec("x")], "holds an XFS file system"),
        (vec![shelf.spec("x") + " ns:2"], "it has no namespace 2"),
        (vec![shelf.spec("x"), shelf.spec("x") + " ns:1"], "the same disk"),
        (vec![shelf.spec("small")], "a disk needs 128"),
        (vec![shelf.spec("absent")], "no controller answers"),
    ] {
        assert_refused(rig.config(&[]).disks(specs), reason);
    }
    assert!(owner.read(0, head.len())? == head && owner.reservation_report()?.rtype == 0);
    Ok(())
}
