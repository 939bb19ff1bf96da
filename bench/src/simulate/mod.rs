//! Placement at sizes that no test machine has, on a virtual clock, with placement-core's own code.

mod agenda;
mod cluster;
mod contest;
mod files;
mod parallel;
mod quantity;
mod replicast;
mod report;
mod scenario;
mod scenario_file;
mod thesis;

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Subcommand;

use crate::output;
use report::{Report, Table};
use thesis::{bias, sampling, tiers};

/// What to simulate. These are the arguments of `sidestep-bench simulate`.
#[derive(Clone, Debug, clap::Args)]
#[command(arg_required_else_help = true, subcommand_value_name = "SCENARIO")]
#[command(subcommand_help_heading = "Scenarios")]
pub struct Plan {
    /// A TOML file that describes a cluster and its work, in place of a built-in scenario
    file: Option<PathBuf>,
    #[command(subcommand)]
    scenario: Option<BuiltIn>,
    /// The same seed gives the same results
    #[arg(long, global = true, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Where the CSV files and plots go
    #[arg(long, global = true, value_name = "DIR", default_value = "target/simulate")]
    out: PathBuf,
    /// Also bring the tables and plots of the pages in this folder up to date
    #[arg(long, global = true, value_name = "DIR")]
    docs: Option<PathBuf>,
}

#[derive(Clone, Debug, Subcommand)]
enum BuiltIn {
    /// How often each sampler draws each weight, and how it herds on an outlier
    Selection,
    /// The samplers' running time against the pool's size, on the real clock
    RunningTime,
    /// How strongly the fitness functions prefer an emptier disk
    Bias,
    /// How much fuller two writing nodes get than an idle one
    TierSkew(tiers::SkewOptions),
    /// Quartiles of the queue lengths, at ceilings of 100 and 200
    QueueLengths,
    /// One node with a much smaller SSD than the others
    UnequalTiers,
    /// What stale and lost statistics do to the periodic policies
    Herding,
    /// Hybrid and all-flash nodes in one cluster
    Mixed {
        /// [default: both]
        #[arg(long, value_parser = ["64", "1000"])]
        nodes: Option<String>,
        #[command(flatten)]
        options: contest::Options,
    },
    /// Replicast beside consistent hashing: one cell of the paper's tables, or with no option all
    Replicast(replicast::Options),
    /// All policies on equal work, at 1,000 nodes with 1% of the disks slow
    Contest(contest::Options),
    /// The contest from 10 to 70% load
    LoadSweep(contest::Options),
    /// Every scenario above
    All,
}

impl Plan {
    /// Runs the scenario and writes its files.
    pub fn run(&self) -> Result<Report> {
        let names = names().join(", ");
        let from_file = match (&self.file, &self.scenario) {
            (Some(path), None) if path.exists() => Some((path, scenario_file::read(path)?)),
            (Some(path), None) => {
                bail!("`{}` is neither a file nor one of the scenarios: {names}", path.display())
            }
            (None, Some(_)) => None,
            _ => bail!("name either a file or one of the scenarios: {names}"),
        };
        output::create_folder(&self.out)?;
        if let Some(docs) = &self.docs {
            ensure!(docs.is_dir(), "--docs: {} is not a folder", docs.display());
        }
        let mut report = Report(Vec::new());
        if let Some((path, scenario)) = from_file {
            let title = path.file_name().unwrap_or_default().to_string_lossy();
            report.0.push(contest::compare("scenario", &title, &scenario, self.seed));
        } else if let Some(scenario) = &self.scenario {
            report.0 = scenario.run(self.seed)?;
        }
        files::save(&report, &self.out)?;
        eprintln!("CSV files and plots are in {}", self.out.display());
        self.docs.iter().try_for_each(|docs| files::refresh_pages(&report, docs))?;
        Ok(report)
    }
}

impl BuiltIn {
    fn run(&self, seed: u64) -> Result<Vec<Table>> {
        Ok(match self {
            Self::Selection => vec![sampling::selection(seed)],
            Self::RunningTime => vec![sampling::running_time(seed)],
            Self::Bias => vec![bias::run()],
            Self::TierSkew(options) => vec![options.run(seed)],
            Self::QueueLengths => vec![tiers::queue_lengths(seed)],
            Self::UnequalTiers => vec![tiers::unequal_tiers(seed)],
            Self::Herding => vec![tiers::herding(seed)],
            Self::Mixed { nodes, options } => options.mixed(nodes.as_deref(), seed),
            Self::Replicast(options) => options.run(seed)?,
            Self::Contest(options) => vec![options.contest(seed)],
            Self::LoadSweep(options) => vec![options.sweep(seed)],
            Self::All => {
                let mut all = Vec::new();
                for name in names().iter().filter(|&name| name != "all") {
                    eprintln!("{name}");
                    let matches = commands().get_matches_from(["simulate", name]);
                    let scenario: Self = clap::FromArgMatches::from_arg_matches(&matches)?;
                    all.extend(scenario.run(seed)?);
                }
                all
            }
        })
    }
}

fn commands() -> clap::Command {
    BuiltIn::augment_subcommands(clap::Command::new("simulate"))
}

fn names() -> Vec<String> {
    commands().get_subcommands().map(|command| command.get_name().to_owned()).collect()
}
