//! Data three times the SSD tier, with nine reads in ten on a tenth of it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use api::DiskView;
use rand::seq::SliceRandom;
use testkit::host::Endpoint;
use testkit::load::{Direction, Pattern};
use testkit::modelled::Speed;

use super::scatter::scatter;
use super::{BLOCK_BYTES, Plan};
use crate::pool::{Medium, Pool};
use crate::table::{Row, Table, row};

const SSDS: usize = 2;
const HDDS: usize = 6;
const SSD: Speed =
    Speed::new(Duration::from_micros(200), 8).with_time_per_mib(Duration::from_millis(2));
const HDD: Speed =
    Speed::new(Duration::from_millis(4), 1).with_time_per_mib(Duration::from_millis(5));
const GOAL_PERCENT: f64 = 85.0;
/// It has settled once it has met the goal for so many seconds on end.
const SETTLED_SECONDS: usize = 5;
/// The tenths that are hot in turn. What was written last may still be on the SSDs, so neither is.
const HOT_TENTHS: [u64; 2] = [1, 4];
const STOP: u64 = u64::MAX;

/// The hosts' requests that the SSDs have served, and that all disks have.
fn served(pool: &Pool) -> Result<[f64; 2]> {
    let disks = pool.daemon.pool_status()?.disks;
    let requests = |disk: &DiskView| disk.requests.foreground as f64;
    let ssds = disks.iter().filter(|disk| disk.tier == "ssd");
    Ok([ssds.map(requests).sum(), disks.iter().map(requests).sum()])
}

fn ssd_percent(from: [f64; 2], to: [f64; 2]) -> f64 {
    100.0 * (to[0] - from[0]) / (to[1] - from[1])
}

/// The settled share is measured after the seconds that showed it had settled.
fn watch(plan: &Plan, pool: &Pool, order: &str, hot_tenth: u64) -> Result<Row> {
    let (start, mut last, mut shares) = (Instant::now(), served(pool)?, Vec::new());
    let streak = |shares: &[f64]| shares.iter().rev().take_while(|&&it| it >= GOAL_PERCENT).count();
    while streak(&shares) < SETTLED_SECONDS && start.elapsed() < plan.patience {
        thread::sleep(Duration::from_secs(1));
        let now = served(pool)?;
        shares.push(ssd_percent(std::mem::replace(&mut last, now), now));
    }
    eprintln!("tiers: percent from SSD, second by second: {shares:.0?}");
    let has_settled = streak(&shares) == SETTLED_SECONDS;
    let settled_s = has_settled.then(|| start.elapsed().as_secs() - SETTLED_SECONDS as u64);
    thread::sleep(plan.duration);
    let end = served(pool)?;
    Ok(row![
        written: order,
        hot_tenth: hot_tenth,
        first_ssd_percent: shares[0],
        seconds_to_85: settled_s,
        ssd_percent: ssd_percent(last, end),
        iops: (end[1] - last[1]) / plan.duration.as_secs_f64(),
    ])
}

fn prepare(plan: &Plan, written: Pattern, blocks: u64) -> Result<(Pool, Endpoint)> {
    let hdd = (2 * plan.ssd_bytes, "hdd");
    let disks = [vec![(plan.ssd_bytes, "ssd"); SSDS], vec![hdd; HDDS]].concat();
    let pool = plan.start(Medium::Modelled, &disks)?;
    let endpoint = pool.daemon.create_vdisk("v", blocks * BLOCK_BYTES)?;
    let mut order = Vec::from_iter(0..blocks);
    if written == Pattern::Random {
        order.shuffle(&mut rand::rng());
    }
    scatter(&endpoint, Direction::Write, 256, order)?;
    for (index, disk) in pool.modelled.iter().enumerate() {
        disk.set_speed(if index < SSDS { SSD } else { HDD });
    }
    Ok((pool, endpoint))
}

pub fn run(plan: &Plan) -> Result<Table> {
    // Two SSDs hold one's worth of data, at two replicas.
    let tenth = 3 * plan.ssd_bytes / BLOCK_BYTES / 10;
    let mut rows = Vec::new();
    for &written in &plan.written {
        let order = if written == Pattern::Random { "at random" } else { "in order" };
        eprintln!("tiers: writing {order}");
        let (pool, endpoint) = prepare(plan, written, 10 * tenth)?;
        let hot_tenth = AtomicU64::new(HOT_TENTHS[0]);
        let next_block = || {
            let hot = Some(hot_tenth.load(Relaxed)).filter(|&hot| hot != STOP)?;
            let skipped = if rand::random_ratio(9, 10) { 0 } else { rand::random_range(1..10) };
            Some((hot + skipped) % 10 * tenth + rand::random_range(0..tenth))
        };
        thread::scope(|scope| {
            let reads = || scatter(&endpoint, Direction::Read, 32, std::iter::from_fn(next_block));
            let reader = scope.spawn(reads);
            let watched = HOT_TENTHS.into_iter().try_for_each(|hot| {
                hot_tenth.store(hot, Relaxed);
                watch(plan, &pool, order, hot).map(|row| rows.push(row))
            });
            hot_tenth.store(STOP, Relaxed);
            reader.join().expect("the reader does not panic").and(watched)
        })?;
    }
    Ok(Table::new("Tiers: the share of 4K reads at depth 32 that the SSDs serve", rows))
}
