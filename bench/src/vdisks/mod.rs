//! What snapshots, clones, tiers and limits cost, and how well they work.

mod chains;
mod fairness;
mod limits;
mod reads;
mod scatter;
mod scraping;
mod snapshots;
mod tiers;

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;
use testkit::cores;
use testkit::host::Endpoint;
use testkit::load::{Pattern, Summary, Workload, measure_during, wait};
use testkit::privileges::is_root;
use testkit::units::{parse_duration, parse_size};

use crate::pool::{Medium, Pool, Site};
use crate::table::Figures;

const BLOCK_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Case {
    /// The time that a snapshot and a clone take, and the longest request meanwhile. It runs on files
    Snapshots,
    /// Read IOPS under 100 snapshots, and of a clone
    Reads,
    /// Read IOPS of a clone of a clone 50 deep, beside those of its source
    Chains,
    /// The share of reads that SSDs serve, beside HDDs. It runs on modelled disks, and needs root
    Tiers,
    /// How closely limits hold. It runs in memory
    Limits,
    /// A vDisk at depth 1 beside one at depth 256, on one shard
    Fairness,
    /// The IOPS that scraping the metrics costs
    Scraping,
}

/// What to measure. These are the arguments of `sidestep-bench vdisks`.
#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Plan {
    /// The cases to run, each on new pools
    #[arg(value_enum, value_name = "CASE")]
    #[arg(default_values = ["snapshots", "reads", "chains", "tiers", "limits", "fairness"])]
    cases: Vec<Case>,
    #[command(flatten)]
    #[serde(skip)]
    site: Site,
    /// What the disks are [default: memory for reads and chains, and modelled for fairness]
    #[arg(long, value_enum)]
    medium: Option<Medium>,
    /// How long each load is measured
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_duration)]
    duration: Duration,
    /// How often to repeat, for snapshots, reads and chains
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=100))]
    rounds: u64,
    /// The amounts of data, for snapshots
    #[arg(long = "data", value_name = "LIST", default_value = "1G,10G", value_delimiter = ',')]
    #[arg(value_parser = parse_size)]
    data_bytes: Vec<u64>,
    /// The orders in which the data is written, for tiers
    #[arg(long, value_enum, value_name = "LIST", default_value = "sequential,random")]
    #[arg(value_delimiter = ',')]
    written: Vec<Pattern>,
    /// The size of each of the two SSDs, for tiers
    #[arg(long = "ssd-size", value_name = "SIZE", default_value = "384M", value_parser = parse_size)]
    ssd_bytes: u64,
    /// How long the tiers have to settle, each time
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = parse_duration)]
    patience: Duration,
}

impl Plan {
    pub fn run(&self) -> Result<Figures<'_, Self>> {
        let is_modelled = |case: &Case| match case {
            Case::Tiers => true,
            Case::Fairness => self.medium.is_none_or(|medium| medium == Medium::Modelled),
            Case::Reads | Case::Chains | Case::Scraping => self.medium == Some(Medium::Modelled),
            Case::Snapshots | Case::Limits => false,
        };
        ensure!(
            is_root() || !self.cases.iter().any(is_modelled),
            "modelled disks need root: leave out tiers, and give fairness another --medium"
        );
        let run = |case: &Case| match case {
            Case::Snapshots => snapshots::run(self),
            Case::Reads => reads::run(self),
            Case::Chains => chains::run(self),
            Case::Tiers => tiers::run(self),
            Case::Limits => limits::run(self),
            Case::Fairness => fairness::run(self),
            Case::Scraping => scraping::run(self),
        };
        Ok(Figures { plan: self, tables: self.cases.iter().map(run).collect::<Result<_>>()? })
    }

    /// A daemon with one shard, that never flushes. Each disk is its size and its tier.
    fn start(&self, medium: Medium, disks: &[(u64, &str)]) -> Result<Pool> {
        let with_options = |&(bytes, tier)| (bytes, format!(",tier={tier},flush=never"));
        let disks: Vec<_> = disks.iter().map(with_options).collect();
        Pool::start(&self.site, medium, &disks, &["--cores", &cores::first()?.to_string()])
    }

    /// Runs a load that has warmed up for the plan's duration.
    fn measure(&self, endpoint: &Endpoint, workload: &Workload) -> Result<Summary> {
        Ok(measure_during(endpoint, workload, || wait(self.duration))?.0)
    }
}
