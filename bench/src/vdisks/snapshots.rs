//! The time that a snapshot and a clone take as the data grows, and what hosts feel of them.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use testkit::load::{Workload, measure_during, wait};
use testkit::targets::Daemon;
use testkit::units::MIB;

use super::Plan;
use crate::pool::Medium;
use crate::statistics::median;
use crate::table::{Table, row};

/// A request that was held up counts only when it ends.
const AFTERMATH: Duration = Duration::from_millis(200);

#[derive(Default, Clone)]
struct Timings {
    snapshot_ms: Vec<f64>,
    clone_ms: Vec<f64>,
    longest_request_ms: Vec<f64>,
    longest_undisturbed_ms: Vec<f64>,
}

impl Timings {
    fn snapshot_and_clone(&mut self, daemon: &Daemon, vdisk: &str, name: &str) -> Result<()> {
        let time = |args: &[&str]| {
            let start = Instant::now();
            daemon.run(args).map(|_| start.elapsed().as_secs_f64() * 1e3)
        };
        self.snapshot_ms.push(time(&["vdisk", "snapshot", vdisk, name])?);
        self.clone_ms.push(time(&["vdisk", "clone", &format!("{vdisk}@{name}"), name])?);
        Ok(())
    }

    fn under_load(&mut self, daemon: &Daemon, vdisk: &str, name: &str) -> Result<()> {
        let workload = Workload { read_percent: 70, depth: 8, ..Workload::default() };
        let endpoint = daemon.endpoint(vdisk);
        let (during, elapsed) = measure_during(&endpoint, &workload, || {
            let start = Instant::now();
            self.snapshot_and_clone(daemon, vdisk, name)?;
            sleep(AFTERMATH);
            Ok(start.elapsed())
        })?;
        let (undisturbed, ()) = measure_during(&endpoint, &workload, || wait(elapsed))?;
        self.longest_request_ms.push(during.max_us / 1e3);
        self.longest_undisturbed_ms.push(undisturbed.max_us / 1e3);
        Ok(())
    }
}

pub fn run(plan: &Plan) -> Result<Table> {
    let disk_bytes = plan.data_bytes.iter().sum::<u64>() + 2048 * MIB;
    let pool = plan.start(Medium::Files, &[(disk_bytes, "default"); 4])?;
    for (index, &bytes) in plan.data_bytes.iter().enumerate() {
        eprintln!("snapshots: writing {} MiB", bytes / MIB);
        pool.filled_vdisk(&format!("v{index}"), bytes)?;
    }
    let mut rows = Vec::new();
    for hosts in ["idle", "busy"] {
        eprintln!("snapshots: with the hosts {hosts}");
        let mut timings = vec![Timings::default(); plan.data_bytes.len()];
        for round in 0..plan.rounds {
            let mut order: Vec<_> = timings.iter_mut().enumerate().collect();
            if round % 2 == 1 {
                order.reverse();
            }
            for (index, timings) in order {
                let (vdisk, name) = (format!("v{index}"), format!("{hosts}-{index}-{round}"));
                match hosts {
                    "idle" => timings.snapshot_and_clone(&pool.daemon, &vdisk, &name)?,
                    _ => timings.under_load(&pool.daemon, &vdisk, &name)?,
                }
            }
        }
        rows.extend(timings.into_iter().zip(&plan.data_bytes).map(|(timings, bytes)| {
            row![
                data_mib: bytes / MIB,
                hosts: hosts,
                snapshot_ms: median(timings.snapshot_ms),
                clone_ms: median(timings.clone_ms),
                longest_request_ms: timings.longest_request_ms.into_iter().reduce(f64::max),
                longest_undisturbed_ms: timings.longest_undisturbed_ms.into_iter().reduce(f64::max),
            ]
        }));
    }
    Ok(Table::new("Snapshots and clones: the commands' median times", rows))
}
