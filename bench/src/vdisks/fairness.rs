//! A vDisk at depth 1 beside one at depth 256, on one shard.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use testkit::load::Direction::{self, Read, Write};
use testkit::load::{measure_during, wait};
use testkit::modelled::{AwakeCores, Speed};
use testkit::units::MIB;

use super::Plan;
use crate::pool::{Medium, Pool};
use crate::table::{Table, row};

const DISKS: usize = 4;
const SPEED: Speed =
    Speed::new(Duration::from_millis(2), 4).with_time_per_mib(Duration::from_millis(4));
/// What the busy vDisk does, and the quiet one.
const PAIRS: [[Direction; 2]; 4] = [[Read, Read], [Read, Write], [Write, Read], [Write, Write]];

/// The daemon's count of its disks' requests, by their time in microseconds.
fn disk_times(pool: &Pool, direction: Direction) -> Result<BTreeMap<u64, u64>> {
    let mut counts = BTreeMap::new();
    for disk in 0..DISKS {
        let histograms = pool.daemon.json(&["hist", "--disk", &disk.to_string()])?;
        let buckets = histograms[direction.to_string()]["buckets"].as_array();
        for bucket in buckets.into_iter().flatten() {
            let bucket = bucket["up_to_us"].as_u64().zip(bucket["count"].as_u64());
            let (up_to_us, count) = bucket.context("`hist` has a malformed bucket")?;
            *counts.entry(up_to_us).or_default() += count;
        }
    }
    Ok(counts)
}

/// Of the requests that end while `act` runs.
fn median_disk_ms<T>(
    pool: &Pool,
    direction: Direction,
    act: impl FnOnce() -> Result<T>,
) -> Result<(f64, T)> {
    let before = disk_times(pool, direction)?;
    let acted = act()?;
    let mut counts = disk_times(pool, direction)?;
    counts.iter_mut().for_each(|(us, count)| *count -= before.get(us).unwrap_or(&0));
    let (half, mut passed) = (counts.values().sum::<u64>() / 2, 0);
    let middle = counts.into_iter().find(|(_, count)| {
        passed += count;
        passed > half
    });
    Ok((middle.context("the disks did nothing")?.0 as f64 / 1e3, acted))
}

pub fn run(plan: &Plan) -> Result<Table> {
    let medium = plan.medium.unwrap_or(Medium::Modelled);
    let pool = plan.start(medium, &[(2048 * MIB, "default"); DISKS])?;
    let busy = pool.filled_vdisk("busy", 256 * MIB)?;
    let quiet = pool.filled_vdisk("quiet", 16 * MIB)?;
    pool.set_speed(SPEED);
    let _awake = (medium == Medium::Modelled).then(AwakeCores::start).transpose()?;
    let mut rows = Vec::new();
    for [busy_does, quiet_does] in PAIRS {
        eprintln!("fairness: quiet {quiet_does}s beside busy {busy_does}s");
        let (heavy, light) = (busy_does.at_depth(256), quiet_does.at_depth(1));
        // The daemon takes a vDisk to be in use for two seconds after its last request.
        sleep(Duration::from_secs(2));
        let (alone, (alone_disk_ms, ())) = measure_during(&busy, &heavy, || {
            median_disk_ms(&pool, busy_does, || wait(plan.duration))
        })?;
        let (beside, (disk_ms, quiet_got)) = measure_during(&busy, &heavy, || {
            median_disk_ms(&pool, busy_does, || plan.measure(&quiet, &light))
        })?;
        rows.push(row![
            busy: busy_does.to_string(),
            quiet: quiet_does.to_string(),
            alone_iops: alone.iops,
            alone_disk_ms: alone_disk_ms,
            kept_percent: 100.0 * beside.iops / alone.iops,
            disk_ms: disk_ms,
            quiet_p50_ms: quiet_got.p50_us / 1e3,
            quiet_p99_ms: quiet_got.p99_us / 1e3,
            ratio: quiet_got.p99_us / 1e3 / disk_ms,
        ]);
    }
    Ok(Table::new("Fairness: the quiet vDisk's p99 over the busy one's median disk time", rows))
}
