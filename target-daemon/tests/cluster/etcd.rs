//! An etcd that is down, full, emptied or shared.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use anyhow::Result;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use cluster::etcd::{Client, Config};
use serde_json::{Value, json};
use testkit::process::output_of;
use testkit::targets::{Daemon, DaemonConfig, Etcd, EtcdConfig};

use crate::recover;
use crate::rig::{BINARY, MIB, assert_fails, column, eventually};
use crate::site::{Site, play};
use crate::tenant::{Tenant, VDISK};

const QUOTA_BYTES: usize = 1_000_000;
const DISK_BYTES: u64 = 128 * MIB;

/// Stops etcd, and overwrites until the replicas come to `times` the size of the three disks.
fn overwrite_without_etcd(site: &mut Site, tenant: &mut Tenant, times: u64) -> Result<()> {
    site.etcd.stop();
    let workload = &mut tenant.workload;
    (workload.block_bytes, workload.block_bytes_max) = (MIB / 4, None);
    (workload.read_percent, workload.trim_percent) = (0, 0);
    Ok(tenant.work(times * 3 * DISK_BYTES / 2 / (MIB / 4))?)
}

#[test]
fn overwrites_do_not_fill_the_pool_while_etcd_is_down() -> Result<()> {
    play(Site::empty(Etcd::start()?)?, |site| {
        let disks = [0, 1, 2].map(|it| site.rig.shown(&format!("n{it}a,size={DISK_BYTES}")));
        for disk in &disks {
            site.add_node(|it| {
                it.disks([disk]).flags(["--no-probes", "--rebalance-after", "off"])
            })?;
        }
        site.await_health()?;
        let mut tenant = site.tenant(0)?;
        overwrite_without_etcd(site, &mut tenant, 4)?;
        tenant.work_until(20, || site.nodes[0].kill())?;
        site.etcd.restart()?;
        let successor = site.await_successor(1, VDISK, 0)?;
        site.check_through(successor, &mut tenant)?;

        site.nodes[0].restart()?;
        site.await_health()?;
        overwrite_without_etcd(site, &mut tenant, 2)?;
        tenant.work_until(20, || site.nodes.iter_mut().try_for_each(Daemon::kill))?;
        recover::lose(&mut site.etcd)?;
        for (index, disk) in disks.into_iter().enumerate() {
            let node = format!("n{index}");
            let mut command = recover::command(&site.etcd, site.rig.0.path(), &node, &[disk]);
            output_of(command.arg("--cluster-secret-file").arg(site.secret_file()))?;
        }
        site.restart_together(0..3)?;
        site.await_health()?;
        site.check_through(0, &mut tenant)?;
        site.assert_replicas_whole(0)
    })
}

fn small_etcd() -> Result<Etcd> {
    EtcdConfig::default().flags([format!("--quota-backend-bytes={QUOTA_BYTES}")]).start()
}

/// A write that would exceed the quota raises the alarm, and from then on etcd takes none.
fn exhaust(etcd: SocketAddr) {
    let config =
        Config { endpoints: vec![etcd.to_string()], prefix: "x".into(), ..Config::default() };
    let client = Client::new(config).unwrap();
    let is_full = || client.check_room(QUOTA_BYTES).is_err_and(|it| !it.is_transient());
    eventually(|| is_full().then_some(()).ok_or("etcd has room"));
}

fn assert_nothing_appears(site: &Site) -> Result<()> {
    site.etcd.control(&["alarm", "disarm"])?;
    site.run(0, "vdisk create later --size 16M")?;
    let status = site.run(0, "status")?;
    assert_eq!(column(&status["vdisks"], "name"), json!(["later"]));
    assert_eq!(status["cluster"]["etcd_error"], Value::Null);
    Ok(())
}

#[test]
fn a_full_etcd_is_shown_and_refuses_changes_at_once() -> Result<()> {
    play(Site::empty(small_etcd()?)?, |site| {
        site.grow("127.0.0.1:0", &[])?;
        exhaust(site.etcd.address());
        let status = site.await_status(0, |it| it["cluster"]["etcd_error"].is_string())?;
        assert_eq!(status["health"], "degraded");
        assert_fails(site.run(0, "vdisk create refused --size 16M"), "out of space");
        assert!(etcd_check(site)?["finding"].as_str().unwrap().contains("out of space"));
        assert_nothing_appears(site)
    })
}

#[test]
fn a_vdisk_that_etcd_runs_out_of_room_for_is_withdrawn() -> Result<()> {
    play(Site::empty(small_etcd()?)?, |site| {
        let (relay, etcd) = (TcpListener::bind("127.0.0.1:0")?, site.etcd.address());
        let (url, is_armed) = (relay.local_addr()?.to_string(), Arc::new(AtomicBool::new(true)));
        thread::spawn(move || {
            for caller in relay.incoming().flatten() {
                let is_armed = is_armed.clone();
                thread::spawn(move || exhaust_before_the_first_vdisk(caller, etcd, &is_armed));
            }
        });
        let config = DaemonConfig::new(BINARY, site.rig.path("n0"))
            .flags(["--etcd", &url, "--node", "n0", "--peer", "127.0.0.1:0"])
            .flags(["--cluster-secret-file".into(), site.secret_file()]);
        let node = site.equip(config, 0).start()?;
        site.nodes.push(node);
        assert_fails(site.run(0, "vdisk create refused --size 16M"), "has just run out of space");
        assert_nothing_appears(site)
    })
}

fn exhaust_before_the_first_vdisk(
    mut caller: TcpStream,
    address: SocketAddr,
    is_armed: &AtomicBool,
) -> io::Result<()> {
    let (mut etcd, key) = (TcpStream::connect(address)?, STANDARD.encode("/sidestep/vdisk"));
    let (mut answers, mut back) = (etcd.try_clone()?, caller.try_clone()?);
    thread::spawn(move || io::copy(&mut answers, &mut back));
    let mut buffer = vec![0; 1 << 20];
    while let len @ 1.. = caller.read(&mut buffer)? {
        if String::from_utf8_lossy(&buffer[..len]).contains(&key) && is_armed.swap(false, SeqCst) {
            exhaust(address);
        }
        etcd.write_all(&buffer[..len])?;
    }
    etcd.shutdown(Shutdown::Both)
}

/// What `doctor` makes of etcd, with the options of the first node.
fn etcd_check(site: &Site) -> Result<Value> {
    let mut doctor = Command::new(BINARY);
    doctor.arg("--dir").arg(site.rig.path("n0")).args(["--json", "doctor", "--no-probes"]);
    doctor.args(["--etcd", &site.etcd.url(), "--node", "n0", "--peer", "127.0.0.1:0"]);
    doctor.args(["--disk", &site.rig.shown("n0a"), "--disk", &site.rig.shown("n0b")]);
    let output = doctor.arg("--cluster-secret-file").arg(site.secret_file()).output()?;
    let report: Value = serde_json::from_slice(&output.stdout)?;
    let check = report["checks"].as_array().unwrap().iter().find(|it| it["check"] == "etcd");
    Ok(check.unwrap().clone())
}

#[test]
fn doctor_fails_on_an_emptied_etcd() -> Result<()> {
    play(Site::empty(Etcd::start()?)?, |site| {
        site.grow("127.0.0.1:0", &[])?;
        assert_eq!(etcd_check(site)?["result"], "ok");
        site.nodes[0].terminate()?;
        assert_eq!(etcd_check(site)?["result"], "ok");
        site.nodes[0].restart()?;
        site.etcd.control(&["del", "--prefix", "/"])?;
        assert_eq!(etcd_check(site)?["result"], "failed");
        site.nodes[0].kill()?;
        assert!(etcd_check(site)?["finding"].as_str().unwrap().contains("no such cluster"));
        Ok(())
    })
}

#[test]
fn a_history_that_nobody_compacts_is_shown() -> Result<()> {
    play(Site::empty(Etcd::start()?)?, |site| {
        site.etcd.control(&["put", "/another/program", "its key"])?;
        site.grow("127.0.0.1:0", &[])?;
        site.await_status(0, |it| it["problems"].to_string().contains("--auto-compaction"))?;
        assert!(site.nodes[0].run(&["status"])?.contains("keys outside the cluster's prefix"));
        assert_eq!(etcd_check(site)?["result"], "warning");
        site.etcd.control(&["compact", "3"])?;
        assert_eq!(etcd_check(site)?["result"], "ok");
        Ok(())
    })
}
