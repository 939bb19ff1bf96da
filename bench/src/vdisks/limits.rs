//! What a host that asks for far more gets from a vDisk with a limit.

use anyhow::Result;
use testkit::load::Workload;
use testkit::units::MIB;

use super::Plan;
use crate::pool::Medium;
use crate::table::{Table, row};

const IOPS: &str = "IOPS";
const MIB_PER_S: &str = "MiB/s";
/// Each limit and its unit, the size of the requests, and their share of reads.
const TRIALS: [(u64, &str, u64, u32); 5] = [
    (100, IOPS, 4096, 100),
    (5000, IOPS, 4096, 0),
    (50_000, IOPS, 4096, 70),
    (10, MIB_PER_S, 128 << 10, 0),
    (400, MIB_PER_S, 1 << 20, 100),
];

pub fn run(plan: &Plan) -> Result<Table> {
    let pool = plan.start(Medium::Memory, &[(1024 * MIB, "default"); 2])?;
    let endpoint = pool.filled_vdisk("v", 128 * MIB)?;
    let mut rows = Vec::new();
    for (wanted, unit, block_bytes, read_percent) in TRIALS {
        let iops = if unit == IOPS { wanted.to_string() } else { "off".into() };
        let bandwidth = if unit == MIB_PER_S { format!("{wanted}M") } else { "off".into() };
        eprintln!("limits: {wanted} {unit}");
        let set = ["vdisk", "set", "v", "--max-iops", &iops, "--max-bandwidth", &bandwidth];
        pool.daemon.run(&set)?;
        let workload = Workload { block_bytes, read_percent, ..Workload::default() };
        let got = plan.measure(&endpoint, &workload)?;
        let got = if unit == IOPS { got.iops } else { got.mib_per_s };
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
