//! Random reads of clones of clones, beside the vDisk that they all began as.

use anyhow::Result;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use testkit::host::Endpoint;
use testkit::load::Direction;

use super::Plan;
use super::reads::{BLOCKS, VDISK_BYTES, compare};
use super::scatter::scatter;
use crate::pool::{Medium, Pool};
use crate::table::Table;

/// Each with its depth, and the blocks that each of its clones writes at random.
const CHAINS: [(&str, u64, u64); 3] =
    [("a clone", 1, 0), ("50 deep", 50, 0), ("50 deep, each with 1% of its own", 50, BLOCKS / 100)];

/// Returns the last clone.
fn make_chain(pool: &Pool, prefix: usize, depth: u64, own_blocks: u64) -> Result<Endpoint> {
    let (mut random, mut last) = (Xoshiro256PlusPlus::seed_from_u64(0), "v".to_owned());
    for number in 1..=depth {
        let name = format!("c{prefix}-{number}");
        pool.daemon.run(&["vdisk", "snapshot", &last, &name])?;
        pool.daemon.run(&["vdisk", "clone", &format!("{last}@{name}"), &name])?;
        let blocks = (0..own_blocks).map(|_| random.random_range(0..BLOCKS));
        scatter(&pool.daemon.endpoint(&name), Direction::Write, 64, blocks)?;
        last = name;
    }
    Ok(pool.daemon.endpoint(&last))
}

pub fn run(plan: &Plan) -> Result<Table> {
    let medium = plan.medium.unwrap_or(Medium::Memory);
    let pool = plan.start(medium, &[(6 * VDISK_BYTES, "default"); 2])?;
    let mut contenders = vec![("the source", pool.filled_vdisk("v", VDISK_BYTES)?)];
    for (prefix, (name, depth, own_blocks)) in CHAINS.into_iter().enumerate() {
        eprintln!("chains: preparing {name}");
        contenders.push((name, make_chain(&pool, prefix, depth, own_blocks)?));
    }
    // It ends with a checkpoint, so that all read through their stored maps.
    pool.daemon.run(&["scrub", "--wait"])?;
    compare(plan, "chains", &contenders)
}
