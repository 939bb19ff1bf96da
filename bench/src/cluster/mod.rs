//! Three real daemons and an etcd, on loopback.

mod remote;
mod skew;
mod slow_node;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;
use tempfile::TempDir;
use testkit::modelled::{ModelledDisk, Speed};
use testkit::privileges::is_root;
use testkit::targets::{Cluster, Etcd, daemon_binary};
use testkit::units::{parse_duration, parse_size};

use crate::pool::add_modelled;
use crate::table::Figures;

const NODES: usize = 3;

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

struct Rig {
    cluster: Cluster,
    _dir: TempDir,
    /// Two for each node, in their order. Dropped last, since the nodes have them open.
    modelled: Vec<ModelledDisk>,
}

impl Plan {
    pub fn run(&self) -> Result<Figures<'_, Self>> {
        let is_modelled =
            |case: &Case| *case == Case::SlowNode || (*case == Case::Skew && !self.in_memory);
        ensure!(
            is_root() || !self.cases.iter().any(is_modelled),
            "modelled disks need root: leave out slow-node, and give skew --in-memory"
        );
        let run = |case: &Case| match case {
            Case::SlowNode => slow_node::run(self),
            Case::Skew => skew::run(self),
            Case::Remote => remote::run(self),
        };
        Ok(Figures { plan: self, tables: self.cases.iter().map(run).collect::<Result<_>>()? })
    }

    /// Each node has two disks, which are modelled if they have a speed, and otherwise memory.
    fn start(&self, flags: &[&str], disk_bytes: u64, speed: Option<Speed>) -> Result<Rig> {
        let mut modelled = Vec::new();
        let disk = |_| match speed {
            Some(speed) => add_modelled(&mut modelled, disk_bytes, speed),
            None => Ok(format!("mem:{disk_bytes}")),
        };
        let specs = (0..2 * NODES).map(disk).collect::<Result<Vec<_>>>()?;
        let (dir, binary) = (TempDir::new()?, daemon_binary(self.sidestep.as_deref())?);
        let mut cluster = Cluster::new(Etcd::start()?, &binary, dir.path())?;
        for specs in specs.chunks(2) {
            cluster.add_node(|config| config.disks(specs).flags(flags))?;
        }
        cluster.await_health()?;
        Ok(Rig { cluster, _dir: dir, modelled })
    }

    /// Each contender's results, by round. Each round begins with a different one.
    fn take_turns<C, T>(&self, all: &[C], run: impl Fn(&C) -> Result<T>) -> Result<Vec<Vec<T>>> {
        let mut results: Vec<_> = all.iter().map(|_| Vec::new()).collect();
        for round in 0..usize::from(self.rounds) {
            for index in (0..all.len()).map(|turn| (turn + round) % all.len()) {
                results[index].push(run(&all[index])?);
            }
        }
        Ok(results)
    }
}
