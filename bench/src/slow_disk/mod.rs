//! What a host sees when one of four modelled disks turns slow, busy or hung.

mod case;
mod contender;
mod fullness;
mod plot;
mod results;
mod stage;
mod trial;

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use placement_core::Policy;
use serde::Serialize;
use testkit::load::Direction;
use testkit::modelled::AwakeCores;
use testkit::privileges::is_root;
use testkit::targets::{daemon_binary, spdk_program};
use testkit::units::{parse_duration, parse_size, seconds};

use crate::output;
use case::{Case, Trial};
use contender::{Contender, DISK_BYTES};
use results::Results;

/// What to measure. These are the arguments of `sidestep-bench slow-disk`.
#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Plan {
    /// A built SPDK's top folder, to measure its striped mirror too
    #[arg(long, value_name = "PATH")]
    #[serde(skip)]
    spdk: Option<PathBuf>,
    /// The daemon to measure [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    #[serde(skip)]
    sidestep: Option<PathBuf>,
    /// What happens to the disks
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(default_value = "slow,hang,busy,flapping,all-slow,healthy,recovery,unequal")]
    cases: Vec<Case>,
    /// The daemon's placement policies. `bid` runs as a cluster of one node, and needs `etcd` on the path
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(default_value = "live,uniform,additive,multiplicative,bid")]
    policies: Vec<Policy>,
    /// Whether the host reads or overwrites
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "read,write")]
    loads: Vec<Direction>,
    /// Queue depths. Every case runs at the first, and `slow` at the others too
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "8,1,32")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=128))]
    depths: Vec<u16>,
    /// How many times slower a slow disk is. `slow` runs the others too, at the first depth
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "20,5,2")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1000))]
    slowdowns: Vec<u32>,
    /// How long a fault lasts. The healthy phase before it is half as long
    #[arg(long, value_name = "TIME", default_value = "1.5s", value_parser = parse_duration)]
    #[serde(rename = "duration_s", serialize_with = "seconds")]
    duration: Duration,
    /// How long the disk hangs in `hang`
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    #[serde(rename = "hang_s", serialize_with = "seconds")]
    hang: Duration,
    /// How often to run everything. The tables have medians
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How much data is written first, for the load to read and overwrite
    #[arg(long = "size", value_name = "SIZE", default_value = "128M", value_parser = parse_size)]
    size_bytes: u64,
    /// Also write the JSON to this file
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    output: Option<PathBuf>,
    /// Draw latency and IOPS over time in the first round of `slow`, as SVG
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    plot: Option<PathBuf>,
}

impl Plan {
    /// It needs root.
    pub fn run(&self) -> Result<Results> {
        self.check()?;
        let _awake = AwakeCores::start()?;
        let (mut runs, mut fills) = (Vec::new(), Vec::new());
        for round in 1..=self.rounds {
            for trial in self.cases.iter().flat_map(|&case| Trial::all(case, self)) {
                for target in self.contenders(trial.case, round) {
                    let run = trial::run(self, target, trial, round)
                        .with_context(|| format!("{target}, {trial}"))?;
                    let iops = run.last_phase().figures.iops;
                    eprintln!("round {round}, {target}, {trial}: {iops:.0} IOPS");
                    runs.push(run);
                }
            }
            for &policy in self.policies.iter().filter(|_| self.cases.contains(&Case::Unequal)) {
                let fill = fullness::fill(self, policy, round)
                    .with_context(|| format!("{policy}, unequal disks"))?;
                let gap = fill.widest_gap_points;
                eprintln!("round {round}, {policy}, unequal: {gap:.1} points apart");
                fills.push(fill);
            }
        }
        let results = Results::new(self.clone(), runs, fills);
        if let Some(path) = &self.output {
            output::write(path, serde_json::to_string(&results)?)?;
        }
        if let Some(path) = &self.plot {
            output::write(path, plot::draw(self, &results.runs)?)?;
        }
        Ok(results)
    }

    /// Finds now whatever would otherwise spoil a run at its end.
    fn check(&self) -> Result<()> {
        ensure!(
            (1 << 20..=DISK_BYTES).contains(&self.size_bytes)
                && self.size_bytes.is_multiple_of(4096),
            "--size must be a multiple of 4K, from 1M to {}G",
            DISK_BYTES >> 30
        );
        ensure!(
            self.plot.is_none() || self.cases.contains(&Case::Slow),
            "--plot draws the case `slow`, which --cases leaves out"
        );
        daemon_binary(self.sidestep.as_deref())?;
        if let Some(spdk) = &self.spdk {
            spdk_program(spdk, "nvmf_tgt")?;
        }
        ensure!(is_root(), "modelled disks need root");
        for path in self.output.iter().chain(&self.plot) {
            let opened = File::options().append(true).create(true).open(path);
            opened.with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }

    /// Each round begins with a different one, so that none always follows the same other.
    fn contenders(&self, case: Case, round: u32) -> Vec<Contender> {
        let mut all = Vec::new();
        for &policy in &self.policies {
            all.push(Contender::Sidestep(policy));
            if policy == Policy::Live && matches!(case, Case::Busy | Case::Healthy) {
                all.push(Contender::LiveNoProbes);
            }
        }
        all.extend(self.spdk.as_ref().map(|_| Contender::Spdk));
        let first = (round as usize - 1) % all.len();
        all.rotate_left(first);
        all
    }
}
