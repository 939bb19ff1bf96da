//! The command line. Scripts depend on these spellings.

mod address;
mod cluster;
mod vdisk;
mod watching;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use api::{DiskName, DiskSpec, OrOff, or_off, parse_period, parse_size, replica_count};
use clap::{Args, Parser, Subcommand};
use clap_complete::Shell;
use placement_core::{Policy, Sampler};

use self::address::{Advertised, parse_address, parse_advertised, parse_listener};
pub use self::cluster::{ClusterOptions, DemoOptions, NodeCommand, RecoverOptions};
use crate::disks::{named_disk, parse_disk_spec};
pub use vdisk::{Consent, ImageToImport, Secrets, VdiskCommand};
pub use watching::*;

const _: () = assert!(api::MAX_REPLICAS == store::geometry::MAX_REPLICAS);
const NVME_IO_PORT: u16 = 4420;
const ISCSI_PORT: u16 = 3260;
pub const HTTP_PORT: u16 = 9420;
/// Otherwise help and man pages mix the global options in among a command's own.
const AFTER_OWN_OPTIONS: usize = 100;

/// Replicated vDisks over NVMe/TCP and iSCSI, with each request sent to the disks that will finish
/// it soonest
#[derive(Parser)]
#[command(name = "sidestep", version)]
pub struct Cli {
    /// The folder of the control socket and the demo disks [default: ~/.local/state/sidestep; commands
    /// that find no daemon there ask the service's]
    #[arg(long, global = true, env = "SIDESTEP_DIR", display_order = AFTER_OWN_OPTIONS)]
    pub dir: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true, display_order = AFTER_OWN_OPTIONS)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Open or make a pool, and serve its vDisks
    Serve(Box<ServeOptions>),
    /// Check that `serve` with the same options would run well here, and say how to fix what is amiss
    Doctor(Box<ServeOptions>),
    /// Rebuild a lost or restored etcd from the disks: stop every node, and run this on each with the
    /// options of `serve`
    Recover(Box<RecoverOptions>),
    /// Run a cluster of three nodes and its etcd on this machine, with a vDisk named demo
    Demo(DemoOptions),
    /// Show the kernel's latency histograms of any block devices; it needs no daemon
    Probe(ProbeOptions),
    #[command(flatten)]
    Ask(Question),
    /// Make an example configuration, shell completions or man pages
    #[command(subcommand)]
    Generate(Artifact),
}

#[derive(Args)]
pub struct ServeOptions {
    /// A TOML file with these options as its keys; an option given here replaces its key
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// PATH[,size=SIZE][,tier=NAME][,flush=never], mem:SIZE or spdk:TRANSPORT-ID; repeat it for each
    /// disk [default: a demo pool in DIR]
    #[arg(long = "disk", value_name = "SPEC", value_parser = parse_disk_spec)]
    pub disks: Vec<DiskSpec>,
    /// How long a start waits for a disk that was in service and is absent
    #[arg(long, value_name = "PERIOD|off", default_value = "10s", value_parser = or_off(parse_period))]
    pub disk_wait: OrOff<Duration>,
    /// Start even if the absent disks may hold later writes; they can then return only as new disks
    #[arg(long)]
    pub force_degraded: bool,
    /// Copies of each block in new vDisks; the pool remembers it [default: 2]
    #[arg(long, value_name = "N", value_parser = replica_count())]
    pub replicas: Option<usize>,
    /// Goes before each vDisk's name in its NQN and IQN, so that hosts can tell pools apart; a new pool
    /// or cluster remembers it [default: none]
    #[arg(long, value_name = "PREFIX", value_parser = parse_name_prefix)]
    pub name_prefix: Option<String>,
    /// How disks are chosen: live, uniform, additive, multiplicative, or in a cluster bid
    #[arg(long, default_value_t)]
    pub policy: Policy,
    /// How the disks of a new group are drawn: sus, truncation, two-choice or uniform
    #[arg(long, default_value_t)]
    pub sampler: Sampler,
    /// How often the additive and multiplicative policies refresh their statistics
    #[arg(long, value_name = "PERIOD", default_value = "10s", value_parser = parse_period)]
    pub statistics_period: Duration,
    /// Run one shard pinned to each of these cores, such as 0,2-5 [default: one unpinned shard per
    /// core, up to 8]
    // The full path keeps clap from taking the list for a repeated option.
    #[arg(long, value_name = "LIST", value_parser = parse_cores)]
    pub cores: Option<::std::vec::Vec<usize>>,
    /// Where to serve NVMe/TCP I/O and discovery; repeat it for more, and port 0 picks a free port
    #[arg(long, value_name = "ADDR|off", value_parser = or_off(|it| parse_listener(it, NVME_IO_PORT)))]
    #[arg(default_values = ["127.0.0.1:4420", "127.0.0.1:8009"])]
    pub nvme_tcp: Vec<OrOff<SocketAddr>>,
    /// Where to serve iSCSI; repeat it for more, and port 0 picks a free port
    #[arg(long, value_name = "ADDR|off", value_parser = or_off(|it| parse_listener(it, ISCSI_PORT)))]
    #[arg(default_value = "127.0.0.1:3260")]
    pub iscsi: Vec<OrOff<SocketAddr>>,
    /// The address that discovery gives hosts, as behind NAT; nvme-tcp=ADDR or iscsi=ADDR sets it for one
    /// protocol, and may have a port [default: the one that the host connected to]
    #[arg(long, value_name = "ADDR", value_parser = parse_advertised)]
    pub advertise: Vec<Advertised>,
    /// Where to serve the dashboard, metrics and health check [default: 127.0.0.1:9420, if it is free]
    #[arg(long, value_name = "ADDR|off", value_parser = or_off(|it| parse_listener(it, HTTP_PORT)))]
    pub http: Option<OrOff<SocketAddr>>,
    /// Memory for the vDisks' block maps, split among the shards
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = parse_size)]
    pub map_cache: u64,
    /// How long after one scrub the next begins
    #[arg(long, value_name = "PERIOD|off", default_value = "30d", value_parser = or_off(parse_period))]
    pub scrub_interval: OrOff<Duration>,
    /// Do not load the eBPF probes
    #[arg(long)]
    pub no_probes: bool,
    #[command(flatten)]
    pub cluster: ClusterOptions,
}

/// The commands that ask a running daemon.
#[derive(Subcommand)]
pub enum Question {
    /// Make, change, snapshot, clone and delete vDisks, and say who may attach them
    #[command(subcommand)]
    Vdisk(VdiskCommand),
    /// List, add, drain, fail, remove and wipe the pool's disks
    #[command(subcommand)]
    Disk(DiskCommand),
    /// List, drain and remove the nodes of a cluster
    #[command(subcommand)]
    Node(NodeCommand),
    /// Show the pool's health, capacity and work in progress
    Status,
    /// Read every replica, and mend those that are wrong
    Scrub(Waiting),
    /// Watch disks, vDisks and hosts, live
    Top(TopOptions),
    /// Print each disk's and node's usage, counts and queue length, again and again
    Stats(StatsOptions),
    /// Show latency histograms, of all vDisks unless told otherwise
    Hist(HistOptions),
    /// Run fio on an attached device at each iodepth, and plot it beside the target's histograms
    Sweep(SweepOptions),
}

#[derive(Subcommand)]
pub enum DiskCommand {
    /// Show each disk's state, fullness, speed and share of traffic
    List,
    /// Add a blank disk, or bring back a member that is missing or has failed
    Add {
        /// PATH[,size=SIZE][,tier=NAME][,flush=never] or mem:SIZE
        #[arg(value_parser = parse_disk_spec)]
        spec: DiskSpec,
        /// In a cluster, the node that has it [default: this one]
        #[arg(long, value_name = "NAME")]
        node: Option<String>,
        #[command(flatten)]
        waiting: Waiting,
    },
    /// Move all data off a disk, which stays in the pool
    Drain {
        /// Its path, id or UUID
        #[arg(value_parser = parse_disk_name)]
        disk: DiskName,
        /// Stop a drain or a removal, and use the disk again
        #[arg(long)]
        cancel: bool,
        #[command(flatten)]
        waiting: Waiting,
    },
    /// Take a disk out of service and rebuild its data, until `disk add` brings it back
    Fail {
        /// Its path, id or UUID
        #[arg(value_parser = parse_disk_name)]
        disk: DiskName,
    },
    /// Erase all of a disk that nothing is using, whatever it holds; it needs no daemon
    Wipe {
        /// A block device, a file or spdk:TRANSPORT-ID
        path: String,
        #[command(flatten)]
        consent: Consent,
    },
    /// Drain a disk, erase it, and drop it from the pool
    Remove {
        /// Its path, id or UUID
        #[arg(value_parser = parse_disk_name)]
        disk: DiskName,
        #[command(flatten)]
        waiting: Waiting,
    },
}

#[derive(Subcommand)]
pub enum Artifact {
    /// Print a configuration file with every key explained
    Config,
    /// Print a shell's completion script
    Completions { shell: Shell },
    /// Write a man page for each command
    Man {
        /// Where to put them, such as ~/.local/share/man/man1
        folder: PathBuf,
    },
}

#[derive(Args)]
pub struct Waiting {
    /// Show progress, and return when the work is done
    #[arg(long)]
    pub wait: bool,
}

fn parse_disk_name(text: &str) -> Result<DiskName, String> {
    Ok(DiskName { typed: text.into(), absolute: named_disk(text)?.name })
}

/// The empty prefix stands for none. With the longest of each, an NQN is within its 223 bytes.
fn parse_name_prefix(text: &str) -> api::Result<String> {
    if !text.is_empty() {
        api::check_name(text, "prefix")?;
    }
    Ok(text.into())
}

/// Core numbers and ranges of them, with commas between.
fn parse_cores(text: &str) -> Result<Vec<usize>, String> {
    let mut cores = Vec::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let range = match [first, last].map(|core| core.trim().parse::<u16>()) {
            [Ok(first), Ok(last)] if first <= last => usize::from(first)..=usize::from(last),
            _ => return Err(format!("'{text}' is not a list of cores such as 0 or 0,2-5")),
        };
        if let Some(core) = cores.iter().find(|core| range.contains(core)) {
            return Err(format!("core {core} is listed twice"));
        }
        cores.extend(range);
    }
    Ok(cores)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cores_are_listed_once_each() {
        assert_eq!(parse_cores("0, 2-4"), Ok(vec![0, 2, 3, 4]));
        assert!(["", "3-1", "1,0-2", "a"].iter().all(|text| parse_cores(text).is_err()));
    }
}
