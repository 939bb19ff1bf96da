//! The medians of the runs, and their tables.

use std::fmt;

use serde::Serialize;

use super::Plan;
use super::case::Trial;
use super::contender::Contender;
use super::fullness::Fill;
use super::trial::Run;
use crate::statistics::median;

/// One target in one trial. Figures are of the faulted phase if there is one, and medians over the
/// rounds unless they say otherwise. Each ratio is to the healthy phase of its own run.
#[derive(Debug, Serialize)]
struct Row {
    target: Contender,
    #[serde(flatten)]
    trial: Trial,
    healthy_iops: f64,
    iops: f64,
    iops_ratio: f64,
    p99_us: f64,
    p99_ratio: f64,
    p999_us: f64,
    /// The longest in any round.
    max_us: f64,
    extra_io_percent: Option<f64>,
    share_back_s: Option<f64>,
    /// In all rounds together.
    rebuilt_bytes: u64,
    verified_bytes: u64,
}

impl Row {
    fn new(target: Contender, trial: Trial, runs: &[Run]) -> Self {
        let runs = || runs.iter().filter(|run| (run.target, run.trial) == (target, trial));
        let of = |figure: fn(&Run) -> f64| median(runs().map(figure));
        let of_some = |figure: fn(&Run) -> Option<f64>| {
            runs().map(figure).collect::<Option<Vec<_>>>().map(median)
        };
        Self {
            target,
            trial,
            healthy_iops: of(|run| run.healthy.figures.iops),
            iops: of(|run| run.last_phase().figures.iops),
            iops_ratio: of(|run| run.last_phase().figures.iops / run.healthy.figures.iops),
            p99_us: of(|run| run.last_phase().figures.p99_us),
            p99_ratio: of(|run| run.last_phase().figures.p99_us / run.healthy.figures.p99_us),
            p999_us: of(|run| run.last_phase().figures.p999_us),
            max_us: runs().map(|run| run.last_phase().figures.max_us).fold(0.0, f64::max),
            extra_io_percent: of_some(|run| run.extra_io_percent),
            share_back_s: of_some(|run| run.share_back_s),
            rebuilt_bytes: runs().filter_map(|run| run.rebuilt_bytes).sum(),
            verified_bytes: runs().filter_map(|run| run.verified_bytes).sum(),
        }
    }
}

/// What `slow-disk` measured. It displays as tables and serializes with every run.
#[derive(Debug, Serialize)]
pub struct Results {
    plan: Plan,
    medians: Vec<Row>,
    pub(super) runs: Vec<Run>,
    fills: Vec<Fill>,
}

impl Results {
    pub(super) fn new(plan: Plan, runs: Vec<Run>, fills: Vec<Fill>) -> Self {
        let first_round = runs.iter().filter(|run| run.round == 1);
        let medians = first_round.map(|run| Row::new(run.target, run.trial, &runs)).collect();
        Self { plan, medians, runs, fills }
    }
}

const HEADINGS: &str =
    "                    IOPS  of healthy   p99 ms  × healthy  p99.9 ms    max ms  extra I/O";

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let rounds = self.plan.rounds;
        write!(f, "4K random I/O on disks of 1 ms, 8 at once; medians of {rounds} round(s)")?;
        for rows in self.medians.chunk_by(|a, b| a.trial == b.trial) {
            write!(f, "\n\n{}\n{HEADINGS}", rows[0].trial)?;
            rows.iter().try_for_each(|row| write!(f, "\n{row}"))?;
        }
        if !self.fills.is_empty() {
            write!(f, "\n\ndisks sized 500:500:128, widest gap in fullness in any round")?;
            for &policy in &self.plan.policies {
                let fills = self.fills.iter().filter(|fill| fill.target == policy);
                let gap = fills.map(|fill| fill.widest_gap_points).fold(0.0, f64::max);
                write!(f, "\n{policy:<16}{gap:>8.1} points")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { target, iops, p99_ratio, .. } = *self;
        let [p99, p999, max] = [self.p99_us, self.p999_us, self.max_us].map(|us| us / 1e3);
        let kept = 100.0 * self.iops_ratio;
        write!(f, "{target:<16}{iops:>8.0}{kept:>11.1}%{p99:>9.2}{p99_ratio:>11.2}")?;
        let extra = self.extra_io_percent.map_or("-".into(), |percent| format!("{percent:.1}%"));
        write!(f, "{p999:>10.2}{max:>10.1}{extra:>11}")?;
        if let Some(seconds) = self.share_back_s {
            write!(f, "  share back in {seconds:.2} s")?;
        }
        for (bytes, what) in [(self.verified_bytes, "verified"), (self.rebuilt_bytes, "REBUILT")] {
            if bytes > 0 {
                write!(f, "  {} MiB {what}", bytes.div_ceil(1 << 20))?;
            }
        }
        Ok(())
    }
}
