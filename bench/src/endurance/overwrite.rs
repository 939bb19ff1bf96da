//! Write amplification and steadiness, as a pool takes random overwrites of three times its size.

use anyhow::{Context, Result, ensure};
use api::Written;
use itertools::Itertools;
use serde::Serialize;
use testkit::load::{Load, Remote, Workload};
use testkit::process::proc_figure;

use super::{BLOCK_BYTES, Plan, VDISK, endless};
use crate::pool::{Medium, Pool};
use crate::table::{Table, row};

/// Each pass writes as much as the pool could hold.
const PASSES: u64 = 3;

#[derive(Debug, Serialize)]
pub struct Row {
    full_percent: u64,
    iops: f64,
    p99_us: f64,
    max_us: f64,
    /// `None` if the run took under a second.
    slowest_second_of_mean: Option<f64>,
    iops_by_second: Vec<f64>,
    all_passes: Amplification,
    /// The first pass is flattered by the space that was free when it began.
    last_pass: Amplification,
}

/// Bytes written to one replica for each byte from the host.
#[derive(Debug, Serialize)]
struct Amplification {
    /// Counted outside the daemon, and so with the catalog and probe I/O.
    outside: Option<f64>,
    log: f64,
    cleaner: f64,
    map: f64,
}

/// Bytes written since the daemon started.
struct Sample {
    /// To all disks, if anything but the daemon can count them.
    outside_bytes: Option<u64>,
    written: Written,
}

pub fn run(plan: &Plan) -> Result<Vec<Row>> {
    let row = |&percent: &u64| {
        eprintln!("overwriting a pool that is {percent}% full");
        measure(plan, percent).with_context(|| format!("at {percent}% full"))
    };
    plan.full_percent.iter().map(row).collect()
}

fn measure(plan: &Plan, full_percent: u64) -> Result<Row> {
    let pool = plan.start(plan.medium, plan.disk_size_bytes, &[])?;
    let endpoint = pool.daemon.create_vdisk(VDISK, plan.share_of_pool_bytes(full_percent))?;
    let pass_writes = plan.share_of_pool_bytes(100) / BLOCK_BYTES;
    let sample_after = |remote: &Remote, passes: u64| {
        ensure!(remote.wait_for_completions((passes * pass_writes).max(1)), "the load ended");
        Sample::take(&pool, plan.medium)
    };
    let load = Load::new(&endpoint, &Workload { prefill: true, ..endless(0) });
    let (report, [first, before_last, last]) =
        load.alongside(|remote| [0, PASSES - 1, PASSES].map(|passes| sample_after(remote, passes)));
    let (report, last) = (report?, last?);
    let total = report.total.all;
    // The end of the run cut the last period short.
    let iops_by_second = report.series.iter().dropping_back(1).map(|it| it.all.iops).collect_vec();
    Ok(Row {
        full_percent,
        iops: total.iops,
        p99_us: total.p99_us,
        max_us: total.max_us,
        slowest_second_of_mean: iops_by_second.iter().map(|it| it / total.iops).reduce(f64::min),
        iops_by_second,
        all_passes: last.since(&first?, plan.replicas),
        last_pass: last.since(&before_last?, plan.replicas),
    })
}

impl Sample {
    fn take(pool: &Pool, medium: Medium) -> Result<Self> {
        let written = pool.daemon.pool_status()?.written;
        let modelled = pool.modelled.iter().map(|disk| disk.counters().written_bytes);
        let outside_bytes = match medium {
            Medium::Files => Some(proc_figure(pool.daemon.pid(), "io", "write_bytes")?),
            Medium::Memory => None,
            Medium::Modelled => Some(modelled.sum()),
        };
        Ok(Self { outside_bytes, written })
    }

    fn since(&self, earlier: &Self, replicas: u64) -> Amplification {
        let (now, then) = (&self.written, &earlier.written);
        let per_host_byte = |bytes: u64| bytes as f64 / (now.host_bytes - then.host_bytes) as f64;
        let outside = self.outside_bytes.zip(earlier.outside_bytes);
        Amplification {
            outside: outside.map(|(now, then)| per_host_byte(now - then) / replicas as f64),
            log: per_host_byte(now.log_bytes - then.log_bytes),
            cleaner: per_host_byte(now.cleaner_bytes - then.cleaner_bytes),
            map: per_host_byte(now.map_bytes - then.map_bytes),
        }
    }
}

impl Amplification {
    fn total(&self) -> f64 {
        self.outside.unwrap_or(self.log + self.cleaner + self.map)
    }
}

pub fn table(rows: &[Row]) -> Table {
    let is_outside = rows.iter().all(|row| row.all_passes.outside.is_some());
    let title = format!(
        "Random 4K overwrites at depth 32. Amplification is per replica, counted {} the daemon.",
        if is_outside { "outside" } else { "by" }
    );
    let cells = |row: &Row| {
        row![
            "full": format!("{}%", row.full_percent),
            "IOPS": format!("{:.0}", row.iops),
            "slowest second": row.slowest_second_of_mean.map(|it| format!("{:.0}%", 100.0 * it)),
            "max ms": format!("{:.0}", row.max_us / 1e3),
            "amplification": format!("{:.2}", row.all_passes.total()),
            "in last pass": format!("{:.2}", row.last_pass.total()),
            "log": format!("{:.2}", row.last_pass.log),
            "cleaner": format!("{:.2}", row.last_pass.cleaner),
            "map": format!("{:.2}", row.last_pass.map),
        ]
    };
    Table::new(title, rows.iter().map(cells))
}
