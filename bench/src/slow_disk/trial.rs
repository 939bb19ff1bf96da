//! One run: a fresh target with its data written, a healthy phase, and then the fault.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use api::Status;
use itertools::Itertools;
use serde::Serialize;
use testkit::host::Options;
use testkit::load::{Ledger, Load, Remote, Report, Summary, Workload};
use testkit::targets::Daemon;

use super::Plan;
use super::case::{Case, Trial};
use super::contender::{Contender, REPLICAS, Rig};
use super::stage::{FAULTED, HEALTHY, Stage, UNMEASURED};

const BLOCK_BYTES: u64 = 4096;
const SERIES_STEP: Duration = Duration::from_millis(100);

#[derive(Debug, Serialize)]
pub struct Run {
    pub round: u32,
    pub target: Contender,
    #[serde(flatten)]
    pub trial: Trial,
    pub healthy: Phase,
    /// From the moment of the fault.
    pub faulted: Option<Phase>,
    /// From the end of the fault until the disk had its share of requests back.
    pub share_back_s: Option<f64>,
    /// Hedges and probes over the disk requests that the host needed.
    pub extra_io_percent: Option<f64>,
    pub rebuilt_bytes: Option<u64>,
    pub verified_bytes: Option<u64>,
    pub series: Vec<Point>,
    pub log: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Phase {
    #[serde(flatten)]
    pub figures: Summary,
    /// The part of all disks' requests that the first served, whoever sent them. It takes the faults.
    pub first_disk_share: f64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Point {
    /// The middle of the period, counted from the end of the healthy phase.
    pub time_s: f64,
    pub iops: f64,
    pub p99_us: f64,
    pub max_us: f64,
}

impl Run {
    pub fn last_phase(&self) -> &Phase {
        self.faulted.as_ref().unwrap_or(&self.healthy)
    }
}

pub fn run(plan: &Plan, target: Contender, trial: Trial, round: u32) -> Result<Run> {
    let rig = Rig::start(plan, target)?;
    let mut ledger = (trial.case == Case::Hang).then(Ledger::blank);
    let workload = Workload {
        depth: trial.depth.into(),
        read_percent: trial.read_percent,
        span_bytes: Some(plan.size_bytes),
        interval: SERIES_STEP,
        seed: round.into(),
        ..Workload::default().endless()
    };

    // A mirror is silent for as long as its disk hangs.
    let timeout = Options::default().timeout + plan.hang;
    let options = Options { timeout, keep_alive: Duration::ZERO, ..Options::default() };
    let load = |workload: &Workload| Load::new(&rig.endpoint, workload).options(&options);

    let fill = load(&workload.prefill_only()).verify(ledger.as_mut());
    fill.run().context("cannot fill the target")?;
    let before = rig.status()?;
    let lacks_probes = before.as_ref().is_some_and(|status| !status.probes.enabled);
    ensure!(
        !lacks_probes || target == Contender::LiveNoProbes || trial.case != Case::Busy,
        "the daemon cannot load its probes here; `sidestep status` says why"
    );

    let play = |remote: &Remote| Stage { plan, trial, disks: &rig.disks, remote }.play();
    let (report, seen) = load(&workload).verify(ledger.as_mut()).try_alongside(play)?;
    let after = rig.status()?;
    if let Some(ledger) = &mut ledger {
        ledger.check(&rig.endpoint, &Options::default())?;
    }

    let phase = |label, first_disk_share| {
        report.phase(label).map(|period| Phase { figures: period.all, first_disk_share })
    };
    let statuses = before.as_ref().zip(after.as_ref()).filter(|_| trial.case != Case::Hang);
    Ok(Run {
        round,
        target,
        trial,
        healthy: phase(HEALTHY, seen.healthy_share).context("the load ended early")?,
        faulted: phase(FAULTED, seen.faulted_share),
        share_back_s: seen.share_back.map(|time| time.as_secs_f64()),
        extra_io_percent: statuses.map(|(before, after)| extra_io_percent(before, after, &report)),
        rebuilt_bytes: after.map(|status| status.written.repair_bytes),
        verified_bytes: ledger.map(|ledger| ledger.tally().bytes_checked),
        series: series(&report),
        log: rig.daemon.as_ref().map(Daemon::log).unwrap_or_default().lines().map_into().collect(),
    })
}

/// For a load of only reads or only writes. The daemon counts a hedge as a foreground request, so
/// hedges are what it read or logged beyond what the host asked for.
fn extra_io_percent(before: &Status, after: &Status, report: &Report) -> f64 {
    let growth = |count: fn(&Status) -> u64| (count(after) - count(before)) as f64;
    let foreground = growth(|it| it.disks.iter().map(|disk| disk.requests.foreground).sum());
    let probes = growth(|it| it.disks.iter().map(|disk| disk.requests.probe).sum());
    let blocks_sent = if report.total.write.count == 0 {
        foreground
    } else {
        // Writes share records, and each record has one header block.
        growth(|it| it.written.log_bytes / BLOCK_BYTES) - foreground / REPLICAS as f64
    };
    let needed = foreground * report.total.all.count as f64 / blocks_sent;
    100.0 * ((foreground + probes) / needed - 1.0)
}

fn series(report: &Report) -> Vec<Point> {
    let start_s = |label| report.phase(label).map_or(0.0, |period| period.start_s);
    let fault_s = report.phase(HEALTHY).map_or(0.0, |period| period.start_s + period.duration_s);
    let measured = start_s(HEALTHY)..start_s(UNMEASURED) - SERIES_STEP.as_secs_f64();
    let periods = report.series.iter().filter(|period| measured.contains(&period.start_s));
    periods
        .map(|period| {
            let Summary { iops, p99_us, max_us, .. } = period.all;
            let time_s = period.start_s + period.duration_s / 2.0 - fault_s;
            Point { time_s, iops, p99_us, max_us }
        })
        .collect()
}
