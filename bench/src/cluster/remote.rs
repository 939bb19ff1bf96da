//! What the network costs, on memory disks that hide none of it.

use std::time::Duration;

use anyhow::Result;
use tempfile::TempDir;
use testkit::load::{Load, Summary, Workload, measure_during, wait};
use testkit::targets::{DaemonConfig, daemon_binary};

use super::{MIB, Plan};
use crate::statistics::median;
use crate::table::{Row, Table};

const VDISK_BYTES: u64 = 128 * MIB;
const ROUTES: [&str; 3] = ["single node", "owner", "other node"];

pub fn run(plan: &Plan, progress: &mut impl FnMut(&str)) -> Result<Table> {
    let disks = |_| vec![format!("mem:{}", 1024 * MIB); 2];
    let (rig, dir) = (plan.start(&[], disks)?, TempDir::new()?);
    let single = DaemonConfig::new(daemon_binary(plan.sidestep.as_deref())?, dir.path())
        .disks(disks(0))
        .start()?;
    let nodes = &rig.cluster.nodes;
    let endpoints = [
        single.create_vdisk("remote", VDISK_BYTES)?,
        nodes[0].create_vdisk("remote", VDISK_BYTES)?,
        nodes[1].endpoint("remote"),
    ];
    let fill = Workload { prefill: true, duration: Duration::ZERO, ..Workload::default() };
    endpoints[..2].iter().try_for_each(|endpoint| Load::new(endpoint, &fill).run().map(drop))?;
    let mut rows = Vec::new();
    for (direction, depth) in [("read", 1), ("write", 1), ("read", 32), ("write", 32)] {
        progress(&format!("remote: {direction}s at depth {depth}"));
        let workload = Workload {
            read_percent: 100 * u32::from(direction == "read"),
            depth,
            ..Workload::default()
        };
        let mut runs: [Vec<Summary>; 3] = Default::default();
        for round in 0..usize::from(plan.rounds) {
            for route in (0..ROUTES.len()).map(|route| (route + round) % ROUTES.len()) {
                runs[route]
                    .push(measure_during(&endpoints[route], &workload, || wait(plan.duration))?.0);
            }
        }
        for (route, own) in ROUTES.into_iter().zip(&runs) {
            let ratios = own.iter().zip(&runs[0]).map(|(own, single)| own.iops / single.iops);
            let row = Row::default()
                .with("load", direction)
                .with("depth", depth)
                .with("through", route)
                .with("iops", median(own.iter().map(|run| run.iops).collect()))
                .with("p50_us", median(own.iter().map(|run| run.p50_us).collect()));
            rows.push(row.with("ratio", median(ratios.collect())));
        }
    }
    Ok(Table::new("Remote replica: 4K random I/O with two replicas, over a single node's", rows))
}
