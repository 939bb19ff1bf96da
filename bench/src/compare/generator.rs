//! The load generators that a comparison uses.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::Value;
use testkit::host::Endpoint;
use testkit::iscsi_host;
use testkit::load::{Direction, Load, Summary, Workload};
use testkit::process::Process;
use testkit::targets::spdk_program;

use super::Plan;
use super::case::{Case, Figures};
use super::suite::Suite;

/// Unmeasured load before each case. A new target's first requests fault its memory in, and a pool
/// that has rested has room that the cleaner made meanwhile.
const LEAD_IN: Duration = Duration::from_secs(1);
/// How long a generator may overrun. It only catches hangs.
const GRACE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Generator {
    SidestepBench,
    #[strum(to_string = "spdk_nvme_perf")]
    SpdkNvmePerf,
    #[value(skip)]
    IscsiPerf,
}

impl Generator {
    /// The generators of others run for whole seconds.
    pub fn run_time(self, wanted: Duration) -> Duration {
        if self == Self::SidestepBench {
            return wanted;
        }
        Duration::from_secs(wanted.as_secs().saturating_add((wanted.subsec_nanos() > 0).into()))
    }
}

/// A case's load, which runs for `lead_in` and is then measured for `duration`.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    plan: &'a Plan,
    generator: Generator,
    case: Case,
    pub lead_in: Duration,
    pub duration: Duration,
}

impl<'a> Job<'a> {
    pub fn new(plan: &'a Plan, suite: Suite, case: Case) -> Self {
        let (generator, duration) = (plan.generator_for(suite), plan.duration_for(suite));
        Self { plan, generator, case, lead_in: LEAD_IN.min(duration), duration }
    }

    pub fn nvme(self, endpoint: &Endpoint) -> Result<Figures> {
        let Self { generator, case, lead_in, duration, .. } = self;
        if generator == Generator::SpdkNvmePerf {
            return self.spdk_nvme_perf(endpoint);
        }
        let workload = case.workload();
        let run =
            |seed, duration| Load::new(endpoint, &Workload { seed, duration, ..workload }).run();
        run(!case.seed(), lead_in)?;
        let Summary { iops, p50_us, p99_us, .. } = run(case.seed(), duration)?.total.all;
        Ok(Figures { iops, p50_us: Some(p50_us), p99_us: Some(p99_us), ..Figures::default() })
    }

    fn spdk_nvme_perf(self, endpoint: &Endpoint) -> Result<Figures> {
        let Self { plan, case, lead_in, duration, .. } = self;
        let (ip, port, nqn) = (endpoint.address.ip(), endpoint.address.port(), &endpoint.nqn);
        let mut perf = spdk_program(plan.spdk_folder()?, "spdk_nvme_perf")?;
        perf.args(["--hugemem-size", "512", "--enable-sw-latency-tracking"])
            .args(["--core-mask", &format!("[{}]", plan.load_core)])
            .args(["--io-size", &case.access.block_bytes().to_string()])
            .args(["--io-pattern", &case.access.pattern(), "--io-depth", &case.depth.to_string()])
            // Left alone it takes the longest queue on offer, which differs between targets.
            .args(["--io-queue-size", &(case.depth.max(32) + 1).to_string()])
            .args(["--warmup-time", &lead_in.as_secs().to_string()])
            .args(["--time", &duration.as_secs().to_string(), "--transport"])
            .arg(format!("trtype:tcp adrfam:ipv4 traddr:{ip} trsvcid:{port} subnqn:{nqn}"));
        run(&perf, duration, parse_spdk_nvme_perf)
    }

    /// iscsi-perf only reads, begins at any sector, and reports no latency.
    pub fn iscsi(self, endpoint: &iscsi_host::Endpoint, lun: u8) -> Result<Figures> {
        let Case { access, depth } = self.case;
        let run_for = |duration: Duration| {
            let mut perf = Command::new("iscsi-perf");
            perf.args(["-r", "-l", "-x", "0", "-b", &(access.block_bytes() / 512).to_string()])
                .args(["-m", &depth.to_string(), "-t", &duration.as_secs().to_string()])
                .arg(format!("iscsi://{}/{}/{lun}", endpoint.address, endpoint.iqn));
            run(&perf, duration, parse_iscsi_perf)
        };
        run_for(self.lead_in)?;
        run_for(self.duration)
    }

    /// What a mirror with no other work could do: a read is one I/O, and a write is two at once.
    pub fn fio(self, [a, b]: &[PathBuf; 2]) -> Result<Figures> {
        let Self { case, lead_in, duration, .. } = self;
        let direction = case.access.direction();
        let copies = if direction == Direction::Write { 2 } else { 1 };
        let depth = case.depth * copies;
        let [a, b] = [a, b].map(|path| path.display().to_string().replace(':', "\\:"));
        let mut fio = Command::new("fio");
        fio.args(["--output-format=json", "--name=raw", "--thread", "--ioengine=io_uring"])
            .args(["--direct=1", "--time_based", "--norandommap", "--randrepeat=0"])
            .args([
                format!("--filename={a}:{b}"),
                format!("--rw={}", case.access.pattern()),
                format!("--bs={}", case.access.block_bytes()),
                format!("--iodepth={depth}"),
                format!("--iodepth_batch_submit={depth}"),
                format!("--iodepth_batch_complete_max={depth}"),
                format!("--ramp_time={}ms", lead_in.as_millis()),
                format!("--runtime={}ms", duration.as_millis().max(1)),
            ]);
        run(&fio, duration, |output| {
            let report: Value = serde_json::from_str(&output[output.find('{')?..]).ok()?;
            let side = &report["jobs"][0][direction.to_string()];
            let us = |key| side["clat_ns"]["percentile"][key].as_f64().map(|ns| ns / 1e3);
            let (iops, p50_us, p99_us) = (side["iops"].as_f64()?, us("50.000000"), us("99.000000"));
            Some(Figures { iops: iops / copies as f64, p50_us, p99_us, ..Figures::default() })
        })
    }
}

fn parse_spdk_nvme_perf(output: &str) -> Option<Figures> {
    let figure = |label: &str| {
        let line = output.lines().find(|line| line.trim_start().starts_with(label))?;
        line.split_once(':')?.1.split_whitespace().next()?.trim_end_matches("us").parse().ok()
    };
    let (p50_us, p99_us) = (Some(figure("50.00000%")?), Some(figure("99.00000%")?));
    Some(Figures { iops: figure("Total")?, p50_us, p99_us, ..Figures::default() })
}

fn parse_iscsi_perf(output: &str) -> Option<Figures> {
    let (_, last) = output.rsplit_once("iops average ").filter(|it| it.1.contains("finished."))?;
    Some(Figures { iops: last.split(' ').next()?.parse().ok()?, ..Figures::default() })
}

fn run(
    command: &Command,
    duration: Duration,
    parse: impl Fn(&str) -> Option<Figures>,
) -> Result<Figures> {
    let output = Process::spawn(command)?.finish(duration.saturating_add(GRACE))?;
    let name = command.get_program().display();
    let figures = parse(&output).filter(|figures| figures.iops > 0.0);
    figures.with_context(|| format!("{name} printed no figures:\n{output}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn iscsi_perf_counts_by_its_last_average_and_only_if_it_finished() {
        let running = "00:00:01 - lba 9, iops current 70 (0 MB/s), iops average 70 (0 MB/s)\n";
        let finished = format!("{running}\riops average 85 (0 MB/s)\n\nfinished.\n");
        assert_eq!(parse_iscsi_perf(&finished).map(|it| it.iops), Some(85.0));
        assert!(parse_iscsi_perf(running).is_none());
    }
}
