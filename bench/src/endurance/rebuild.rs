//! Hosts' IOPS before, during and after the rebuild of a dead disk.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use api::{MemberState, Status};
use serde::Serialize;
use testkit::load::{Load, Remote, Summary, Workload};
use testkit::modelled::{AwakeCores, Failure, Speed};
use testkit::units::MIB;

use super::{Plan, VDISK, endless};
use crate::pool::{Medium, Pool};
use crate::table::{Table, row};

/// 500 MiB/s over the eight requests in service. Without it, copying a group would cost one read.
const SPEED: Speed = Speed::REFERENCE.with_time_per_mib(Duration::from_millis(16));
const FULL_PERCENT: u64 = 40;
const STEADY_TIME: Duration = Duration::from_secs(4);
const POLL_PERIOD: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(3600);
const NOTICE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Serialize)]
pub struct Row {
    read_percent: u32,
    before: Summary,
    /// From the disk's death until no group is short of replicas.
    during: Summary,
    after: Summary,
    rebuild_s: f64,
    copied_bytes: u64,
}

pub fn run(plan: &Plan) -> Result<Vec<Row>> {
    let _awake = AwakeCores::start()?;
    let row = |&percent: &u32| {
        eprintln!("rebuilding under {percent}% reads");
        measure(plan, percent).with_context(|| format!("rebuilding under {percent}% reads"))
    };
    plan.read_percent.iter().map(row).collect()
}

fn measure(plan: &Plan, read_percent: u32) -> Result<Row> {
    let pool = plan.start(Medium::Modelled, plan.disk_size_bytes, &[])?;
    pool.set_speed(SPEED);
    let endpoint = pool.daemon.create_vdisk(VDISK, plan.share_of_pool_bytes(FULL_PERCENT))?;
    let load = Load::new(&endpoint, &Workload { prefill: true, ..endless(read_percent) });
    let (report, status) = load.try_alongside(|remote| lose_a_disk(&pool, remote))?;
    let phase = |label| report.phase(label).context("the load ended early");
    Ok(Row {
        read_percent,
        before: phase("before")?.all,
        during: phase("during")?.all,
        after: phase("after")?.all,
        rebuild_s: phase("during")?.duration_s,
        copied_bytes: status.written.repair_bytes,
    })
}

/// Returns the last status. It is polled in every phase, so that all bear the cost alike.
fn lose_a_disk(pool: &Pool, remote: &Remote) -> Result<Status> {
    let steady = |label, time| {
        remote.mark(label);
        let start = Instant::now();
        poll(pool, TIMEOUT, |_| start.elapsed() >= time)
    };
    ensure!(remote.wait_for_completions(1), "the load ended");
    steady("warming", STEADY_TIME / 2)?;
    steady("before", STEADY_TIME)?;
    remote.mark("during");
    pool.modelled[0].fail(Failure::Everything);
    poll(pool, NOTICE_TIMEOUT, |status| status.disks[0].state == MemberState::Failed)
        .context("the dead disk is still in service")?;
    poll(pool, TIMEOUT, |status| {
        status.rebuild.is_none() && status.vdisks.iter().all(|vdisk| vdisk.degraded_groups == 0)
    })
    .context("the rebuild has not ended")?;
    steady("after", STEADY_TIME)
}

fn poll(pool: &Pool, timeout: Duration, is_done: impl Fn(&Status) -> bool) -> Result<Status> {
    let start = Instant::now();
    loop {
        thread::sleep(POLL_PERIOD);
        let status = pool.daemon.pool_status()?;
        if is_done(&status) {
            return Ok(status);
        }
        ensure!(start.elapsed() < timeout, "gave up after {timeout:?}");
    }
}

pub fn table(rows: &[Row]) -> Table {
    let title = "Random 4K at depth 32, while one of four modelled disks dies and is rebuilt.";
    let cells = |row: &Row| {
        row![
            "reads": format!("{}%", row.read_percent),
            "IOPS before": format!("{:.0}", row.before.iops),
            "during": format!("{:.0}", row.during.iops),
            "after": format!("{:.0}", row.after.iops),
            "kept": format!("{:.0}%", 100.0 * row.during.iops / row.before.iops),
            "max ms": format!("{:.0}", row.during.max_us / 1e3),
            "rebuild s": format!("{:.1}", row.rebuild_s),
            "MiB copied": format!("{:.0}", row.copied_bytes as f64 / MIB as f64),
        ]
    };
    Table::new(title, rows.iter().map(cells))
}
