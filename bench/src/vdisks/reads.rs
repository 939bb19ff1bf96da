//! Random reads of a vDisk with 100 snapshots, and of a clone, beside a vDisk with the same writes
//! and neither.

use anyhow::Result;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use testkit::host::Endpoint;
use testkit::load::{Direction, Workload};
use testkit::units::MIB;

use super::scatter::scatter;
use super::{BLOCK_BYTES, Plan};
use crate::pool::{Medium, Pool};
use crate::statistics::median;
use crate::table::{Table, row};

const SNAPSHOTS: u64 = 100;
pub const VDISK_BYTES: u64 = 512 * MIB;
pub const BLOCKS: u64 = VDISK_BYTES / BLOCK_BYTES;
const CONTENDERS: [&str; 3] = ["no snapshots", "100 snapshots", "a clone of the last"];

/// A hundredth of the blocks are overwritten before each snapshot.
fn prepare(plan: &Plan, contender: usize) -> Result<(Pool, Endpoint)> {
    let medium = plan.medium.unwrap_or(Medium::Memory);
    let pool = plan.start(medium, &[(3 * VDISK_BYTES, "default"); 2])?;
    let mut endpoint = pool.filled_vdisk("v", VDISK_BYTES)?;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
    for number in 1..=SNAPSHOTS {
        let blocks = (0..BLOCKS / SNAPSHOTS).map(|_| random.random_range(0..BLOCKS));
        scatter(&endpoint, Direction::Write, 64, blocks)?;
        if contender > 0 {
            pool.daemon.run(&["vdisk", "snapshot", "v", &number.to_string()])?;
        }
    }
    if contender > 1 {
        pool.daemon.run(&["vdisk", "clone", &format!("v@{SNAPSHOTS}"), "clone"])?;
        endpoint = pool.daemon.endpoint("clone");
    }
    // It ends with a checkpoint, so that all three read through their stored maps.
    pool.daemon.run(&["scrub", "--wait"])?;
    Ok((pool, endpoint))
}

pub fn run(plan: &Plan) -> Result<Table> {
    let mut pools = Vec::new();
    for (contender, name) in CONTENDERS.iter().enumerate() {
        eprintln!("reads: preparing {name}");
        pools.push(prepare(plan, contender)?);
    }
    let endpoints = pools.iter().map(|(_, endpoint)| endpoint.clone());
    compare(plan, "reads", &Vec::from_iter(CONTENDERS.into_iter().zip(endpoints)))
}

/// Alternates random reads among the vDisks, and holds each against the first.
pub fn compare(plan: &Plan, case: &str, contenders: &[(&str, Endpoint)]) -> Result<Table> {
    let (mut rounds, mut order) = (Vec::new(), Vec::from_iter(0..contenders.len()));
    for _ in 0..plan.rounds {
        let mut iops = vec![0.0; contenders.len()];
        for &contender in &order {
            iops[contender] = plan.measure(&contenders[contender].1, &Workload::default())?.iops;
        }
        order.reverse();
        eprintln!("{case}: {iops:.0?} IOPS");
        rounds.push(iops);
    }
    let row = |(contender, &(name, _)): (usize, &(&str, Endpoint))| {
        let kept = rounds.iter().map(|iops| 100.0 * iops[contender] / iops[0]);
        row![
            vdisk: name,
            iops: median(rounds.iter().map(|iops| iops[contender])),
            kept_percent: median(kept.clone()),
            least: kept.clone().fold(f64::MAX, f64::min),
            most: kept.fold(0.0, f64::max),
        ]
    };
    let rows = contenders.iter().enumerate().map(row);
    Ok(Table::new("4K random reads at depth 32: medians of the rounds", rows))
}
