//! Fills disks of unequal size, and watches how far apart they get.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use placement_core::Policy;
use serde::Serialize;
use testkit::load::{Load, Workload};

use super::Plan;
use super::contender::{REPLICAS, Rig};
use crate::statistics::spread;

/// 500:500:128, large enough for one 4 MiB slot to be under a point.
const DISK_SIZES: [u64; 3] = [2000 << 20, 2000 << 20, 512 << 20];
const FILLED_PERCENT: u64 = 85;
const SAMPLE_PERIOD: Duration = Duration::from_millis(100);
/// The fill takes seconds. At their usual 10 s the periodic policies would never see it.
const FLAGS: [&str; 2] = ["--statistics-period", "100ms"];

#[derive(Debug, Serialize)]
pub struct Fill {
    pub round: u32,
    pub target: Policy,
    /// The most that the fullest disk ever led the emptiest by.
    pub widest_gap_points: f64,
    /// Each disk's fullness, at each sample.
    used_percent: Vec<Vec<f64>>,
}

pub fn fill(plan: &Plan, policy: Policy, round: u32) -> Result<Fill> {
    let pool_mib = DISK_SIZES.iter().sum::<u64>() >> 20;
    let vdisk_bytes = (pool_mib * FILLED_PERCENT / 100 / REPLICAS) << 20;
    let rig = Rig::sidestep(plan, policy, &FLAGS, &DISK_SIZES, vdisk_bytes)?;
    let depth = plan.depths[0].into();
    let workload = Workload { depth, ..Workload::default() }.prefill_only();
    let mut used_percent = Vec::<Vec<f64>>::new();
    Load::new(&rig.endpoint, &workload).try_alongside(|host| {
        while !host.is_over() || used_percent.is_empty() {
            thread::sleep(SAMPLE_PERIOD);
            let status = rig.status()?.context("the target is not Sidestep")?;
            used_percent.push(status.disks.iter().map(|disk| disk.used_percent).collect());
        }
        Ok(())
    })?;
    let widest_gap_points = used_percent.iter().map(|sample| spread(sample)).fold(0.0, f64::max);
    Ok(Fill { round, target: policy, widest_gap_points, used_percent })
}
