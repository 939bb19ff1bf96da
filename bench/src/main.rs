//! The `sidestep-bench` command.

mod cluster;
mod compare;
mod endurance;
mod fleet;
mod output;
mod pool;
mod simulate;
mod slow_disk;
mod statistics;
mod table;
mod vdisks;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use serde::Serialize;
use testkit::load;

/// Loads, checks and compares block storage targets, and simulates placement.
#[derive(Parser)]
#[command(name = "sidestep-bench", version)]
struct Arguments {
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Put load on a target, and report IOPS and latency
    Load(load::Plan),
    /// Measure Sidestep beside SPDK, tgt and the raw disks, on the same core
    Compare(compare::Plan),
    /// Measure what a host sees when a disk turns slow, busy or hung
    SlowDisk(slow_disk::Plan),
    /// Measure write amplification, a rebuild's cost, and memory and restart time as data grows
    Endurance(endurance::Plan),
    /// Measure snapshots, clones, tiers, limits and fairness
    Vdisks(vdisks::Plan),
    /// Measure commands and idle processor time, as a pool grows to thousands of vDisks
    Fleet(fleet::Plan),
    /// Measure a cluster of three daemons: a slow node, skew in fullness, and what a remote replica costs
    Cluster(cluster::Plan),
    /// Simulate placement policies on clusters of any size, and reproduce the papers behind them
    Simulate(simulate::Plan),
}

fn run(Arguments { json, command }: Arguments) -> Result<()> {
    match command {
        Command::Load(plan) => print(plan.run()?, json),
        Command::Compare(plan) => print(plan.run()?, json),
        Command::SlowDisk(plan) => print(plan.run()?, json),
        Command::Endurance(plan) => print(plan.run()?, json),
        Command::Vdisks(plan) => print(plan.run()?, json),
        Command::Fleet(plan) => print(plan.run()?, json),
        Command::Cluster(plan) => print(plan.run()?, json),
        Command::Simulate(plan) => print(plan.run()?, json),
    }
}

fn print(result: impl Display + Serialize, json: bool) -> Result<()> {
    let text = if json { serde_json::to_string_pretty(&result)? } else { result.to_string() };
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("sidestep-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}
