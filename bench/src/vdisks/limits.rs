//! What a host that asks for far more gets from a vDisk with a limit.

use anyhow::Result;
use testkit::load::Workload;
use testkit::units::MIB;

use super::Plan;
use crate::pool::Medium;
use crate::table::{Table, row};

#[derive(Clone, Copy)]
enum Limit {
    Iops(u64),
    MibPerSecond(u64),
}

/// Each with the size of its requests, and their share of reads.
const TRIALS: [(Limit, u64, u32); 5] = [
    (Limit::Iops(100), 4096, 100),
    (Limit::Iops(5000), 4096, 0),
    (Limit::Iops(50_000), 4096, 70),
    (Limit::MibPerSecond(10), 128 << 10, 0),
    (Limit::MibPerSecond(400), 1 << 20, 100),
];

pub fn run(plan: &Plan) -> Result<Table> {
    let pool = plan.start(Medium::Memory, &[(1024 * MIB, "default"); 2])?;
    let endpoint = pool.filled_vdisk("v", 128 * MIB)?;
    let mut rows = Vec::new();
    for (limit, block_bytes, read_percent) in TRIALS {
        let (iops, bandwidth, wanted, unit) = match limit {
            Limit::Iops(iops) => (iops.to_string(), "off".into(), iops, "IOPS"),
            Limit::MibPerSecond(mib) => ("off".into(), format!("{mib}M"), mib, "MiB/s"),
        };
        eprintln!("limits: {wanted} {unit}");
        let set = ["vdisk", "set", "v", "--max-iops", &iops, "--max-bandwidth", &bandwidth];
        pool.daemon.run(&set)?;
        let workload = Workload { block_bytes, read_percent, ..Workload::default() };
        let got = plan.measure(&endpoint, &workload)?;
        let got = if matches!(limit, Limit::Iops(_)) { got.iops } else { got.mib_per_s };
        rows.push(row![
            limit: wanted,
            unit: unit,
            block_kib: block_bytes >> 10,
            read_percent: read_percent,
            got: got,
            error_percent: 100.0 * (got / wanted as f64 - 1.0),
        ]);
    }
    Ok(Table::new("Limits, under random requests at depth 32", rows))
}
