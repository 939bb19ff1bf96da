//! Sidestep beside its peers: the same core, disks, load and durability, in alternating order.

mod case;
mod contender;
mod crowd;
mod files;
mod generator;
mod modelled;
mod plot;
mod pool;
mod results;
mod suite;
mod table;

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use serde::Serialize;
use testkit::cores::{self, on_core};
use testkit::modelled::AwakeCores;
use testkit::privileges::is_root;
use testkit::targets::{SpdkEngine, daemon_binary, spdk_program};
use testkit::units::{parse_duration, parse_size};

use crate::output;
use crate::pool::Site;
use crate::statistics::median;
use case::Access;
use contender::{Contender, Kind, Target};
use files::Files;
use generator::Generator;
use results::{Comparison, Outcome, Run};
use suite::Suite;

const NO_URING: &str =
    "left out: for files it needs an SPDK built --with-uring --without-uring-zns";

/// What to compare. These are the arguments of `sidestep-bench compare`.
#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Plan {
    /// The suites to run. `guest` runs only if it is named
    #[arg(value_enum, value_name = "SUITE")]
    #[arg(default_values = ["files", "steady", "flush", "memory", "iscsi", "vdisks", "sweep"])]
    #[serde(skip)]
    suites: Vec<Suite>,
    /// A built SPDK's top folder. Without it, SPDK is left out
    #[arg(long, value_name = "PATH")]
    #[serde(skip)]
    spdk: Option<PathBuf>,
    #[command(flatten)]
    #[serde(skip)]
    site: Site,
    /// One more argument for `sidestep serve`; repeat it for more
    #[arg(long = "serve-flag", value_name = "FLAG", allow_hyphen_values = true)]
    serve_flags: Vec<String>,
    /// Where to write SUITE.json as each suite ends, and sweep.svg
    #[arg(long, value_name = "PATH", default_value = "target/compare")]
    #[serde(skip)]
    out: PathBuf,
    /// What sends the NVMe load [default: spdk-nvme-perf, given --spdk]
    #[arg(long, value_enum, requires_if("spdk-nvme-perf", "spdk"))]
    #[serde(skip)]
    generator: Option<Generator>,
    /// How often to start each target and run every case
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long to run each case. spdk_nvme_perf and iscsi-perf round it up to seconds
    /// [default: 5s, and 35s in `guest`]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    #[serde(skip)]
    duration: Option<Duration>,
    /// The queue depths of the random loads [default: each suite's own]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(value_parser = value_parser!(u16).range(1..=8192))]
    depths: Vec<u16>,
    /// The queue depth of the 128K loads
    #[arg(long, value_name = "DEPTH", default_value_t = 32)]
    #[arg(value_parser = value_parser!(u16).range(1..=256))]
    sequential_depth: u16,
    /// Run only these loads
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',')]
    loads: Vec<Access>,
    /// Run only these targets, by their names in the table; `spdk` and `tgt` name all their set-ups
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    targets: Vec<String>,
    /// How much data every target exports
    #[arg(long = "size", value_name = "SIZE", default_value = "1G", value_parser = parse_size)]
    size_bytes: u64,
    /// The size of each of Sidestep's disks, except in `steady` [default: four times --size]
    #[arg(long = "disk-size", value_name = "SIZE", value_parser = parse_size)]
    disk_size_bytes: Option<u64>,
    /// How many times the pool's size `steady` writes at random before it measures
    #[arg(long, value_name = "TIMES", default_value_t = 2.0)]
    overwrites: f64,
    /// How many vDisks `vdisks` attaches
    #[arg(long, value_name = "COUNT", default_value_t = 256)]
    #[arg(value_parser = value_parser!(u16).range(2..=256))]
    vdisks: u16,
    /// The core for the target
    #[arg(long, value_name = "CORE", default_value_t = 0)]
    target_core: usize,
    /// The core for the load
    #[arg(long, value_name = "CORE", default_value_t = 1)]
    load_core: usize,
}

impl Plan {
    pub fn run(&self) -> Result<Comparison> {
        // What would stop a later suite is found before minutes go into an earlier one.
        self.check()?;
        let fields = self.suites.iter().map(|&suite| Ok((suite, self.field(suite)?)));
        let fields = fields.collect::<Result<Vec<_>>>()?;
        for name in &self.targets {
            let is_known = fields.iter().flat_map(|it| &it.1).any(|it| it.is_called(name));
            ensure!(is_known, "these suites have no target `{name}`, or it is not there to run");
        }
        let files = Files::new(&self.site.scratch)?;
        output::create_folder(&self.out)?;
        let mut suites = Vec::new();
        for (suite, contenders) in fields {
            let _awake = (suite == Suite::Guest).then(AwakeCores::start).transpose()?;
            let outcome = on_core(self.load_core, || self.measure(suite, &contenders, &files))?;
            let save = |extension: &str, text: String| {
                let path = self.out.join(format!("{suite}.{extension}"));
                output::write(&path, text).inspect(|()| eprintln!("wrote {}", path.display()))
            };
            save("json", serde_json::to_string_pretty(&outcome)?)?;
            if suite == Suite::Sweep {
                save("svg", plot::draw(&outcome.medians)?)?;
            }
            suites.push(outcome);
        }
        Ok(Comparison { suites })
    }

    fn measure(&self, suite: Suite, contenders: &[Contender], files: &Files) -> Result<Outcome> {
        let cases = suite.cases(self);
        let (mut order, mut runs, mut idle) = (contenders.to_vec(), Vec::new(), Vec::new());
        let mut targets: BTreeMap<_, _> =
            contenders.iter().map(|it| (it.name, it.describe(self, suite))).collect();
        for round in 1..=self.rounds {
            for contender in order.clone() {
                let target = contender.name;
                let step = format!("{suite}, round {round}, {target}");
                eprintln!("{step}: setting up");
                // Started afresh and alone, because a polling target never gives its core up.
                let running = match contender.start(self, suite, files) {
                    Err(error) if SpdkEngine::is_uring_unavailable(&error) => {
                        eprintln!("{step}: {NO_URING}");
                        targets.insert(target, NO_URING.to_owned());
                        order.retain(|it| it.name != target);
                        continue;
                    }
                    started => started.context(step.clone())?,
                };
                for &case in &cases {
                    let step = format!("{step}, {case}");
                    files.flush().context(step.clone())?;
                    let figures = running.measure(self, suite, case).context(step.clone())?;
                    eprintln!("{step}: {:.0} IOPS", figures.iops);
                    runs.push(Run { round, target, case, figures });
                }
                if let (Target::Sidestep(served), Suite::Memory, "sidestep") =
                    (&running.target, suite, target)
                {
                    idle.push(served.idle_cpu_percent(self.duration_for(suite))?);
                }
            }
            order.reverse();
        }
        let mut measured = contenders.to_vec();
        measured.retain(|it| runs.iter().any(|run| run.target == it.name));
        ensure!(!measured.is_empty(), "spdk-uring was {NO_URING}");
        Ok(Outcome {
            suite,
            plan: self.clone(),
            generator: self.generator_for(suite),
            duration: self.duration_for(suite),
            targets,
            medians: cases.iter().flat_map(|&it| results::rows(&measured, &runs, it)).collect(),
            idle_cpu_percent: (!idle.is_empty()).then(|| median(idle)),
            runs,
        })
    }

    fn check(&self) -> Result<()> {
        daemon_binary(self.site.sidestep.as_deref())?;
        ensure!(
            (4 << 20..=1 << 50).contains(&self.size_bytes)
                && self.size_bytes.is_multiple_of(1 << 20),
            "--size must be whole MiB, from 4M to 1024T"
        );
        ensure!((0.0..=1e3).contains(&self.overwrites), "--overwrites must be from 0 to 1000");
        ensure!(self.target_core != self.load_core, "the target and the load need a core each");
        let allowed = cores::allowed()?;
        for core in [self.target_core, self.load_core] {
            ensure!(allowed.contains(&core), "core {core} is not available to this process");
        }
        Ok(())
    }

    /// The contenders that will run in `suite`. It is an error if they cannot.
    fn field(&self, suite: Suite) -> Result<Vec<Contender>> {
        let mut field = suite.contenders(self)?;
        field.retain(|it| {
            self.targets.is_empty() || self.targets.iter().any(|name| it.is_called(name))
        });
        ensure!(!field.is_empty(), "--targets leaves the {suite} suite nothing to measure");
        ensure!(!suite.cases(self).is_empty(), "--loads leaves the {suite} suite nothing to run");
        ensure!(suite != Suite::Guest || is_root(), "the guest suite's modelled disks need root");
        if let Some(spdk) = &self.spdk {
            spdk_program(spdk, if suite == Suite::Iscsi { "iscsi_tgt" } else { "nvmf_tgt" })?;
        }
        match self.generator_for(suite) {
            Generator::SpdkNvmePerf => drop(spdk_program(self.spdk_folder()?, "spdk_nvme_perf")?),
            Generator::IscsiPerf => require_program("iscsi-perf", "libiscsi-bin")?,
            Generator::SidestepBench => {}
        }
        if field.iter().any(|it| matches!(it.kind, Kind::RawFiles)) {
            require_program("fio", "fio")?;
        }
        Ok(field)
    }

    fn generator_for(&self, suite: Suite) -> Generator {
        match (suite, self.generator, &self.spdk) {
            (Suite::Iscsi, ..) => Generator::IscsiPerf,
            (Suite::Vdisks | Suite::Guest, ..) | (_, None, None) => Generator::SidestepBench,
            (_, chosen, _) => chosen.unwrap_or(Generator::SpdkNvmePerf),
        }
    }

    fn duration_for(&self, suite: Suite) -> Duration {
        self.generator_for(suite).run_time(self.duration.unwrap_or(suite.duration()))
    }

    fn spdk_folder(&self) -> Result<&Path> {
        self.spdk.as_deref().context("this needs --spdk")
    }
}

fn require_program(name: &str, package: &str) -> Result<()> {
    let path = env::var_os("PATH").unwrap_or_default();
    let is_there = env::split_paths(&path).any(|folder| folder.join(name).is_file());
    ensure!(is_there, "there is no {name} on the PATH: Debian has it in the package {package}");
    Ok(())
}
