//! Many vDisks with one small write each in flight, so that they share a journal when a fault comes.

use std::fs;
use std::thread;

use anyhow::{Context, Result, ensure};
use testkit::modelled::ModelledDisk;
use testkit::privileges::root_or_skip;
use testkit::targets::Daemon;

use crate::power_cuts::Machine;
use crate::rig::{MIB, Rig, await_status};
use crate::tenant::Tenant;

const VDISKS: usize = 16;
/// Only a pool with room to spare has a journal.
const DISK_BYTES: u64 = 1024 * MIB;

struct Crowd(Vec<Tenant>);

fn journal_bytes(status: &serde_json::Value) -> Option<u64> {
    status["written"]["journal_bytes"].as_u64()
}

impl Crowd {
    fn new(daemon: &Daemon) -> Result<Self> {
        let tenant = |number| {
            let mut tenant = Tenant::named(daemon, &format!("v{number}"), MIB)?;
            let workload = &mut tenant.workload;
            (workload.depth, workload.read_percent, workload.trim_percent) = (1, 10, 1);
            (workload.block_bytes_max, workload.seed) = (Some(8 << 10), (number as u64) << 32);
            Ok(tenant)
        };
        Ok(Self((0..VDISKS).map(tenant).collect::<Result<_>>()?))
    }

    /// Calls `crash` once the journal has taken `bytes` more. Commands may fail only from then on.
    fn work_until(
        &mut self,
        daemon: &mut Daemon,
        bytes: u64,
        crash: impl FnOnce(&mut Daemon) -> Result<()>,
    ) -> Result<()> {
        let wanted = journal_bytes(&daemon.json(&["status"])?).context("it is counted")? + bytes;
        let gate = std::sync::RwLock::new(());
        let closed = gate.write();
        thread::scope(|scope| {
            let work =
                |tenant: &mut Tenant| tenant.work_until(1, || Ok(gate.read().is_ok())).map(drop);
            let hosts = Vec::from_iter(self.0.iter_mut().map(|it| scope.spawn(move || work(it))));
            let closed = closed;
            await_status(daemon, |status| journal_bytes(status) >= Some(wanted));
            crash(daemon)?;
            drop(closed);
            hosts.into_iter().try_for_each(|host| host.join().expect("a host does not panic"))
        })
    }

    fn check(&mut self) -> Result<()> {
        Ok(self.0.iter_mut().try_for_each(Tenant::check)?)
    }
}

#[test]
fn power_cuts_lose_no_write_that_only_the_journal_had() -> Result<()> {
    if !root_or_skip("power_cuts_lose_no_write_that_only_the_journal_had") {
        return Ok(());
    }
    let mut machine = Machine::with(DISK_BYTES, &["--cores", "0"])?;
    let mut crowd = Crowd::new(&machine.daemon)?;
    for round in 0..6 {
        crowd.work_until(&mut machine.daemon, (1 + round) * MIB / 4, |daemon| {
            ModelledDisk::cut_power_together(&machine.disks, round);
            daemon.kill()
        })?;
        machine.disks.iter().for_each(ModelledDisk::restore_power);
        if round % 2 == 1 {
            machine.cut_power_while_starting(10 * round, !round)?;
        }
        machine.daemon.restart()?;
        crowd.check().with_context(|| format!("at cut {round}:\n{}", machine.daemon.log()))?;
    }
    Ok(())
}

#[test]
fn a_kill_and_the_loss_of_a_disk_lose_no_write_and_leave_no_slot_behind() -> Result<()> {
    let rig = Rig::new();
    let config = rig.config(&["a,size=1G", "b,size=1G", "c,size=1G"]);
    let mut daemon = config.clone().flags(["--cores", "0"]).start()?;
    let mut crowd = Crowd::new(&daemon)?;
    crowd.work_until(&mut daemon, MIB, Daemon::kill)?;

    fs::write(rig.path("secret"), "a secret that is long enough for a cluster")?;
    let secret = rig.shown("secret");
    let joining = ["--etcd", "http://127.0.0.1:1", "--node", "a", "--peer", "127.0.0.1:0"];
    let joining = config.clone().flags(joining).flags(["--cluster-secret-file", &secret]);
    let refusal = format!("{:#}", daemon.restart_with(joining).expect_err("it cannot join yet"));
    ensure!(refusal.contains("are in a shared journal"), "{refusal}");

    // The vDisks are now spread over other shards than the one that reads the journal.
    fs::remove_file(rig.path("c"))?;
    daemon.restart_with(rig.config(&["a", "b"]).flags(["--cores", "0,1"]))?;
    crowd.check()?;
    for number in 0..VDISKS {
        daemon.run(&["vdisk", "delete", &format!("v{number}"), "--yes"])?;
    }
    await_status(&daemon, |status| {
        status["disks"].as_array().is_some_and(|all| all.iter().all(|it| it["used_bytes"] == 0))
    });
    Ok(())
}
