//! What the network costs, on memory disks that hide none of it.

use anyhow::Result;
use tempfile::TempDir;
use testkit::load::Direction::{Read, Write};
use testkit::load::{self, measure_during, wait};
use testkit::targets::{DaemonConfig, daemon_binary};
use testkit::units::MIB;

use super::Plan;
use crate::statistics::median;
use crate::table::{Table, row};

const DISK_BYTES: u64 = 1024 * MIB;
const VDISK_BYTES: u64 = 128 * MIB;
const ROUTES: [&str; 3] = ["single node", "owner", "other node"];

pub fn run(plan: &Plan) -> Result<Table> {
    let (rig, dir) = (plan.start(&[], DISK_BYTES, None)?, TempDir::new()?);
    let config = DaemonConfig::new(daemon_binary(plan.sidestep.as_deref())?, dir.path());
    let single = config.disks(vec![format!("mem:{DISK_BYTES}"); 2]).start()?;
    let nodes = &rig.cluster.nodes;
    let endpoints = [
        single.create_vdisk("remote", VDISK_BYTES)?,
        nodes[0].create_vdisk("remote", VDISK_BYTES)?,
        nodes[1].endpoint("remote"),
    ];
    endpoints[..2].iter().try_for_each(load::fill)?;
    let mut rows = Vec::new();
    for (direction, depth) in [(Read, 1), (Write, 1), (Read, 32), (Write, 32)] {
        eprintln!("remote: {direction}s at depth {depth}");
        let workload = direction.at_depth(depth);
        let measure = |endpoint: &_| measure_during(endpoint, &workload, || wait(plan.duration));
        let runs = plan.take_turns(&endpoints, |endpoint| Ok(measure(endpoint)?.0))?;
        for (route, own) in ROUTES.into_iter().zip(&runs) {
            rows.push(row![
                load: direction.to_string(),
                depth: depth,
                through: route,
                iops: median(own.iter().map(|run| run.iops)),
                p50_us: median(own.iter().map(|run| run.p50_us)),
                ratio: median(own.iter().zip(&runs[0]).map(|(own, single)| own.iops / single.iops)),
            ]);
        }
    }
    Ok(Table::new("Remote replica: 4K random I/O with two replicas, over a single node's", rows))
}
