//! The store over the long run: overwriting a full pool, rebuilding, and growing.

mod growth;
mod overwrite;
mod rebuild;

use std::fmt;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use serde::Serialize;
use testkit::load::Workload;
use testkit::privileges::is_root;
use testkit::units::parse_size;

use crate::pool::{Medium, Pool, Site};

const BLOCK_BYTES: u64 = 4096;
const GIB: f64 = (1 << 30) as f64;
const DISKS: u64 = 4;
const VDISK: &str = "endurance";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Case {
    /// Write amplification and steadiness, as a pool is overwritten three times
    Overwrite,
    /// Hosts' IOPS while a dead disk is rebuilt. It runs on modelled disks, and needs root
    Rebuild,
    /// Memory and restart time as a vDisk grows. It runs on files
    Growth,
}

/// What to measure. These are the arguments of `sidestep-bench endurance`.
#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Plan {
    /// The cases to run, each on new pools of four disks
    #[arg(value_enum, value_name = "CASE", default_values = ["overwrite", "rebuild", "growth"])]
    cases: Vec<Case>,
    #[command(flatten)]
    #[serde(skip)]
    site: Site,
    /// Copies of each block
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=3))]
    replicas: u64,
    /// The size of each disk, for overwrite and rebuild
    #[arg(long = "disk-size", value_name = "SIZE", default_value = "1G", value_parser = parse_size)]
    disk_size_bytes: u64,
    /// What the disks are, for overwrite. In memory, only the daemon counts what is written
    #[arg(long, value_enum, default_value = "files")]
    medium: Medium,
    /// Live data in percent of the disks' size over the replicas, for overwrite
    #[arg(long = "full", value_name = "LIST", default_value = "50,70,90", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u64).range(1..100))]
    full_percent: Vec<u64>,
    /// The share of reads in each load, for rebuild
    #[arg(long, value_name = "LIST", default_value = "100,70,0", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u32).range(..=100))]
    read_percent: Vec<u32>,
    /// The amounts of data at which to measure, for growth
    #[arg(long = "data", value_name = "LIST", default_value = "2G,20G", value_delimiter = ',')]
    #[arg(value_parser = parse_size)]
    data_bytes: Vec<u64>,
}

/// The figures of the cases that were run. It displays as tables.
#[derive(Serialize)]
pub struct Endurance<'a> {
    plan: &'a Plan,
    overwrite: Option<Vec<overwrite::Row>>,
    rebuild: Option<Vec<rebuild::Row>>,
    growth: Option<growth::Figures>,
}

impl Plan {
    pub fn run(&self) -> Result<Endurance<'_>> {
        let wants = |case| self.cases.contains(&case);
        // What would stop a later case is found before minutes go into an earlier one.
        ensure!(
            !wants(Case::Rebuild) || (is_root() && self.replicas > 1),
            "the rebuild case needs root, and two replicas or more"
        );
        if wants(Case::Growth) {
            growth::check(self)?;
        }
        Ok(Endurance {
            plan: self,
            overwrite: wants(Case::Overwrite).then(|| overwrite::run(self)).transpose()?,
            rebuild: wants(Case::Rebuild).then(|| rebuild::run(self)).transpose()?,
            growth: wants(Case::Growth).then(|| growth::run(self)).transpose()?,
        })
    }

    fn start(&self, medium: Medium, disk_bytes: u64, flags: &[&str]) -> Result<Pool> {
        self.check_scratch(if medium == Medium::Files { DISKS * disk_bytes } else { 0 })?;
        let replicas = self.replicas.to_string();
        let flags = [&["--replicas", &replicas], flags].concat();
        Pool::start(&self.site, medium, &[(disk_bytes, ""); DISKS as usize], &flags)
    }

    fn check_scratch(&self, needed_bytes: u64) -> Result<()> {
        let folder = self.site.scratch.display();
        let space = rustix::fs::statvfs(&self.site.scratch)
            .with_context(|| format!("cannot use {folder} for disk files"))?;
        let free_bytes = space.f_bavail * space.f_frsize;
        ensure!(
            free_bytes >= needed_bytes,
            "the disk files need {:.1} GiB, and {folder} has {:.1} GiB free: give another \
             --scratch, or smaller sizes",
            needed_bytes as f64 / GIB,
            free_bytes as f64 / GIB
        );
        Ok(())
    }

    /// The size of a vDisk that fills so much of the pool.
    fn share_of_pool_bytes(&self, percent: u64) -> u64 {
        let capacity_blocks = self.disk_size_bytes / BLOCK_BYTES * DISKS / self.replicas;
        capacity_blocks * percent / 100 * BLOCK_BYTES
    }
}

/// Random 4K requests at depth 32, until they are stopped.
fn endless(read_percent: u32) -> Workload {
    Workload { read_percent, ..Workload::default().endless() }
}

impl fmt::Display for Endurance<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let tables = [
            self.overwrite.as_ref().map(|rows| overwrite::table(rows).to_string()),
            self.rebuild.as_ref().map(|rows| rebuild::table(rows).to_string()),
            self.growth.as_ref().map(ToString::to_string),
        ];
        tables.iter().flatten().format("\n\n").fmt(f)
    }
}
