//! Resident memory and restart time, as one vDisk fills with randomly written blocks.

use std::fmt;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use testkit::cores;
use testkit::host::{Options, Volume};
use testkit::load::{Load, Workload};
use testkit::process::proc_figure;
use testkit::units::MIB;

use super::{BLOCK_BYTES, DISKS, GIB, Plan, VDISK, endless};
use crate::pool::{Medium, Pool};
use crate::table::{Table, row};

const MAP_CACHE: &str = "64M";
/// The vDisk is so many times the most data, so that few writes land on written blocks.
const SPARSENESS: u64 = 4;
/// Further kills come so long after a start: around the first checkpoint, when the log is longest.
const WRITES_BEFORE_KILLS: [u64; 3] = [56 << 10, 64 << 10, 72 << 10];
const THIN_BYTES: u64 = 64 << 40;

#[derive(Debug, Serialize)]
pub struct Figures {
    vdisk_size_bytes: u64,
    steps: Vec<Step>,
    create_64_tib_s: f64,
}

#[derive(Debug, Serialize)]
struct Step {
    /// What the daemon has mapped after the first kill.
    data_bytes: u64,
    iops: f64,
    /// Under load, just before the first kill.
    resident_bytes: u64,
    /// Since the daemon last started.
    peak_resident_bytes: u64,
    restarts: Vec<Restart>,
}

/// From starting a killed daemon to its first answer to a read.
#[derive(Debug, Serialize)]
struct Restart {
    duration_s: f64,
    read_bytes: u64,
}

pub fn check(plan: &Plan) -> Result<()> {
    let rises = plan.data_bytes.is_sorted_by(|a, b| a < b);
    let sizes = (1 << 20)..=(THIN_BYTES / SPARSENESS);
    ensure!(
        rises && plan.data_bytes.iter().all(|bytes| sizes.contains(bytes)),
        "--data must be rising sizes from 1M to 16T"
    );
    plan.check_scratch(DISKS * disk_bytes(plan))
}

fn most_data_bytes(plan: &Plan) -> u64 {
    plan.data_bytes.last().copied().unwrap_or_default()
}

/// The pool ends up 60% full, and is never so small that it would checkpoint early.
fn disk_bytes(plan: &Plan) -> u64 {
    let capacity_bytes = (most_data_bytes(plan) / 3 * 5).max(4 << 30);
    (capacity_bytes * plan.replicas / DISKS).next_multiple_of(BLOCK_BYTES)
}

pub fn run(plan: &Plan) -> Result<Figures> {
    // Shards split the cache, and with one the vDisk has all of it.
    let flags = ["--map-cache", MAP_CACHE, "--cores", &cores::first()?.to_string()];
    let mut pool = plan.start(Medium::Files, disk_bytes(plan), &flags)?;
    let vdisk_size_bytes = SPARSENESS * most_data_bytes(plan);
    pool.daemon.create_vdisk(VDISK, vdisk_size_bytes)?;

    let (mut steps, mut writes_done) = (Vec::new(), 0);
    for &data_bytes in &plan.data_bytes {
        eprintln!("growing to {:.1} GiB", data_bytes as f64 / GIB);
        let writes = writes_to_cover(data_bytes, vdisk_size_bytes).saturating_sub(writes_done);
        steps.push(grow(&mut pool, writes.max(1))?);
        writes_done += writes + WRITES_BEFORE_KILLS.iter().sum::<u64>();
    }
    Ok(Figures { vdisk_size_bytes, steps, create_64_tib_s: create_thin_vdisk(&pool)? })
}

/// How many uniformly random writes it takes, on average, to touch so much of a vDisk.
fn writes_to_cover(data_bytes: u64, vdisk_bytes: u64) -> u64 {
    let untouched = 1.0 - data_bytes as f64 / vdisk_bytes as f64;
    (-untouched.ln() * (vdisk_bytes / BLOCK_BYTES) as f64).ceil() as u64
}

fn grow(pool: &mut Pool, writes: u64) -> Result<Step> {
    let start = Instant::now();
    let (resident_bytes, peak_resident_bytes) = write_and_kill(pool, writes)?;
    let iops = writes as f64 / start.elapsed().as_secs_f64();
    let mut restarts = vec![restart(pool)?];
    // A clean stop ends the checkpoint that counts the replayed blocks.
    pool.daemon.terminate()?;
    pool.daemon.restart()?;
    let data_bytes = pool.daemon.pool_status()?.vdisks.iter().map(|vdisk| vdisk.used_bytes).sum();
    for writes in WRITES_BEFORE_KILLS {
        write_and_kill(pool, writes)?;
        restarts.push(restart(pool)?);
    }
    Ok(Step { data_bytes, iops, resident_bytes, peak_resident_bytes, restarts })
}

/// Kills the daemon under load, and returns its last and its peak resident bytes.
fn write_and_kill(pool: &mut Pool, writes: u64) -> Result<(u64, u64)> {
    let workload = Workload { queues: 4, depth: 64, seed: rand::random(), ..endless(0) };
    let load = Load::new(&pool.daemon.endpoint(VDISK), &workload);
    let (outcome, memory) = load.alongside(|remote| {
        remote.wait_for_completions(writes).then(|| {
            let bytes = |key| proc_figure(pool.daemon.pid(), "status", key).map(|kib| kib << 10);
            let memory = (bytes("VmRSS")?, bytes("VmHWM")?);
            pool.daemon.kill().map(|()| memory)
        })
    });
    memory.unwrap_or_else(|| Err(outcome.err().context("the load ended early")?.into()))
}

fn restart(pool: &mut Pool) -> Result<Restart> {
    let start = Instant::now();
    pool.daemon.restart()?;
    let mut volume = Volume::connect(&pool.daemon.endpoint(VDISK), &Options::default())?;
    volume.read(0, BLOCK_BYTES as usize)?;
    let duration_s = start.elapsed().as_secs_f64();
    Ok(Restart { duration_s, read_bytes: proc_figure(pool.daemon.pid(), "io", "read_bytes")? })
}

/// Times the command, and then checks that the vDisk's last block works.
fn create_thin_vdisk(pool: &Pool) -> Result<f64> {
    let start = Instant::now();
    let endpoint = pool.daemon.create_vdisk("thin", THIN_BYTES)?;
    let create_s = start.elapsed().as_secs_f64();
    let mut volume = Volume::connect(&endpoint, &Options::default())?;
    let (last, block) = (THIN_BYTES - BLOCK_BYTES, [7; BLOCK_BYTES as usize]);
    volume.write(last, &block)?;
    ensure!(volume.read(last, block.len())? == block, "the 64 TiB vDisk lost its last block");
    Ok(create_s)
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let title = format!(
            "Random 4K writes over a vDisk of {:.1} GiB, with a map cache of {MAP_CACHE}.",
            self.vdisk_size_bytes as f64 / GIB
        );
        let mib = |bytes: u64| format!("{:.0}", bytes as f64 / MIB as f64);
        let cells = |step: &Step| {
            let slowest_s = step.restarts.iter().map(|it| it.duration_s).fold(0.0, f64::max);
            row![
                "data GiB": format!("{:.1}", step.data_bytes as f64 / GIB),
                "IOPS": format!("{:.0}", step.iops),
                "resident MiB": mib(step.resident_bytes),
                "peak MiB": mib(step.peak_resident_bytes),
                "slowest restart s": format!("{slowest_s:.2}"),
                "most MiB read": step.restarts.iter().map(|it| it.read_bytes).max().map(mib),
            ]
        };
        Table::new(title, self.steps.iter().map(cells)).fmt(f)?;
        write!(f, "\nA vDisk of 64 TiB took {:.0} ms to create.", self.create_64_tib_s * 1e3)
    }
}
