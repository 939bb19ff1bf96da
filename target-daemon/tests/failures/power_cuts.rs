//! The whole machine goes dark: each unflushed write is kept, torn or dropped, and the daemon dies.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use testkit::load::Error;
use testkit::modelled::{Cache, ModelledDisk, Options, PowerCut, Speed};
use testkit::privileges::root_or_skip;
use testkit::targets::{Daemon, DaemonConfig};

use crate::rig::{MIB, Rig};
use crate::tenant::Tenant;

const CUTS: u64 = 100;
const DISK_BYTES: u64 = 128 * MIB;
const VDISK_BYTES: u64 = 8 * MIB;

pub struct Machine {
    pub daemon: Daemon,
    pub disks: Vec<ModelledDisk>,
    rig: Rig,
}

impl Machine {
    fn new() -> Result<Self> {
        Self::with(DISK_BYTES, &[])
    }

    pub fn with(disk_bytes: u64, flags: &[&str]) -> Result<Self> {
        let speed = Speed::new(Duration::from_micros(300), 8);
        let options = Options::new(disk_bytes).with_cache(Cache::Volatile).with_speed(speed);
        let disks = (0..4).map(|_| ModelledDisk::create(options)).collect::<Result<Vec<_>>>()?;
        let rig = Rig::new();
        Ok(Self { daemon: config(&rig, &disks, "").flags(flags).start()?, disks, rig })
    }

    fn cut_power(&mut self, seed: u64) -> Result<Vec<PowerCut>> {
        let cuts = ModelledDisk::cut_power_together(&self.disks, seed);
        self.daemon.kill()?;
        self.disks.iter().for_each(ModelledDisk::restore_power);
        Ok(cuts)
    }

    /// Starts the daemon, and cuts the power after so many writes, or else once it is ready.
    pub fn cut_power_while_starting(&mut self, writes: u64, seed: u64) -> Result<()> {
        let written = || self.disks.iter().map(|disk| disk.counters().writes).sum::<u64>();
        let cut_at = written() + writes;
        let started = thread::scope(|scope| {
            let starting = scope.spawn(|| self.daemon.restart());
            while written() < cut_at && !starting.is_finished() {
                thread::sleep(Duration::from_micros(200));
            }
            ModelledDisk::cut_power_together(&self.disks, seed);
            starting.join().expect("starting does not panic")
        });
        if started.is_ok() {
            self.daemon.kill()?;
        }
        self.disks.iter().for_each(ModelledDisk::restore_power);
        Ok(())
    }
}

fn config(rig: &Rig, disks: &[ModelledDisk], options: &str) -> DaemonConfig {
    rig.config(&[]).disks(disks.iter().map(|disk| format!("{}{options}", disk.path().display())))
}

#[test]
fn a_hundred_power_cuts_lose_no_acknowledged_write() -> Result<()> {
    if !root_or_skip("a_hundred_power_cuts_lose_no_acknowledged_write") {
        return Ok(());
    }
    let mut machine = Machine::new()?;
    let mut tenant = Tenant::settled(&machine.daemon, VDISK_BYTES)?;
    let mut cuts = Vec::new();
    for round in 0..CUTS {
        let mut play = || {
            cuts.extend(tenant.work_until(20 + round * 997 % 800, || machine.cut_power(round))?);
            if round % 5 == 0 {
                machine.cut_power_while_starting(1 + round / 3, !round)?;
            }
            machine.daemon.restart()?;
            anyhow::Ok(tenant.check()?)
        };
        play().with_context(|| format!("at cut {round}; the log:\n{}", machine.daemon.log()))?;
    }
    let sum = |count: fn(&PowerCut) -> u64| cuts.iter().map(count).sum::<u64>();
    let (torn, dropped) = (sum(|cut| cut.torn), sum(|cut| cut.dropped));
    let tally = tenant.ledger.tally();
    println!("{torn} writes were torn and {dropped} dropped; {tally:?}");
    assert!(torn.min(dropped) >= CUTS / 10, "the cuts found the disks idle");
    assert!(tally.bytes_written > 2 * DISK_BYTES, "no slot had to be used twice");
    assert_eq!(machine.daemon.json(&["scrub", "--wait"])?["last"]["unreadable_blocks"], 0);
    Ok(())
}

/// Shows that the test above can fail.
#[test]
fn vouching_for_a_volatile_cache_loses_acknowledged_writes() -> Result<()> {
    if !root_or_skip("vouching_for_a_volatile_cache_loses_acknowledged_writes") {
        return Ok(());
    }
    for seed in 0..CUTS {
        let mut machine = Machine::new()?;
        let mut tenant = Tenant::settled(&machine.daemon, MIB)?;
        machine.daemon.terminate()?;
        machine.daemon.restart_with(config(&machine.rig, &machine.disks, ",flush=never"))?;
        // The daemon notices most losses, and refuses to serve. Only that of the last few writes
        // can pass for writes that were cut off.
        (tenant.workload.depth, tenant.workload.read_percent) = (1, 0);
        tenant.work_until(1, || machine.cut_power(seed))?;
        if machine.daemon.restart().is_ok()
            && let Err(Error::WrongData(violation)) = tenant.check()
        {
            println!("at cut {seed}: {violation}");
            return Ok(());
        }
    }
    bail!("no write was found to be lost")
}
