//! Three real daemons and an etcd, on loopback.

mod remote;
mod skew;
mod slow_node;

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;
use tempfile::TempDir;
use testkit::modelled::ModelledDisk;
use testkit::targets::{Cluster, Etcd, daemon_binary};
use testkit::units::{parse_duration, parse_size};

use crate::table::Table;

const NODES: usize = 3;
const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
enum Case {
    /// What hosts on two nodes keep when the third turns slow. It runs on modelled disks, and needs root
    SlowNode,
    /// The thesis's experiment: two nodes write, and fill sooner than the idle one. Likewise on modelled disks
    Skew,
    /// One node with both replicas, beside a cluster with one of them remote
    Remote,
}

/// What to measure. These are the arguments of `sidestep-bench cluster`.
#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Plan {
    /// The cases to run, each on new clusters. They need `etcd` on the path
    #[arg(value_enum, value_name = "CASE", default_values = ["slow-node", "skew", "remote"])]
    cases: Vec<Case>,
    /// The daemon to measure [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    #[serde(skip)]
    sidestep: Option<PathBuf>,
    /// The daemons' placement policies, for slow-node and skew
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(default_value = "live,uniform,multiplicative,bid")]
    policies: Vec<String>,
    /// How long each load is measured, for slow-node and remote
    #[arg(long, value_name = "TIME", default_value = "1.5s", value_parser = parse_duration)]
    duration: Duration,
    /// How often to repeat. The tables have medians
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Run skew on memory disks. Where cores are few, it then measures the scheduler
    #[arg(long)]
    in_memory: bool,
    /// The size of each node's two disks, for skew
    #[arg(long = "disk-size", value_name = "SIZE", default_value = "512M", value_parser = parse_size)]
    disk_bytes: u64,
    /// How often the periodic policies refresh, for skew: a run takes seconds, not the thesis's hours
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = parse_duration)]
    statistics_period: Duration,
}

/// The figures of the cases that were run. It displays as tables.
#[derive(Debug, Serialize)]
pub struct Figures {
    plan: Plan,
    tables: Vec<Table>,
}

struct Rig {
    cluster: Cluster,
    _dir: TempDir,
}

impl Plan {
    /// Runs the cases, telling `progress` of each step.
    pub fn run(&self, mut progress: impl FnMut(&str)) -> Result<Figures> {
        let is_modelled =
            |case: &Case| *case == Case::SlowNode || (*case == Case::Skew && !self.in_memory);
        ensure!(
            rustix::process::geteuid().is_root() || !self.cases.iter().any(is_modelled),
            "modelled disks need root: leave out slow-node, and give skew --in-memory"
        );
        let run = |case: &Case| match case {
            Case::SlowNode => slow_node::run(self, &mut progress),
            Case::Skew => skew::run(self, &mut progress),
            Case::Remote => remote::run(self, &mut progress),
        };
        Ok(Figures {
            plan: self.clone(),
            tables: self.cases.iter().map(run).collect::<Result<_>>()?,
        })
    }

    /// Each node has the disks that `disks_of` gives for its index.
    fn start(&self, flags: &[&str], disks_of: impl Fn(usize) -> Vec<String>) -> Result<Rig> {
        let (dir, binary) = (TempDir::new()?, daemon_binary(self.sidestep.as_deref())?);
        let mut cluster = Cluster::new(Etcd::start()?, &binary, dir.path())?;
        for index in 0..NODES {
            cluster.add_node(|config| config.disks(disks_of(index)).flags(flags))?;
        }
        cluster.await_health()?;
        Ok(Rig { cluster, _dir: dir })
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.tables.iter().map(Table::to_string)).join("\n\n"))
    }
}

/// The paths of one node's two disks.
fn paths_of(disks: &[ModelledDisk], node: usize) -> Vec<String> {
    disks[2 * node..][..2].iter().map(|disk| disk.path().display().to_string()).collect()
}
