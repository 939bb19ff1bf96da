//! The arguments of the commands that watch and measure.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use api::{DiskName, LatencySource, parse_period, parse_size};
use clap::{Args, ValueEnum, value_parser};

use super::{Consent, HTTP_PORT, parse_address, parse_disk_name};

const MIN_INTERVAL: Duration = Duration::from_millis(100);
const MAX_INTERVAL: Duration = Duration::from_secs(366 * 86_400);

#[derive(Args)]
pub struct TopOptions {
    /// How often to look
    #[arg(long, value_name = "PERIOD", default_value = "1s", value_parser = parse_interval)]
    pub interval: Duration,
    /// Print so many screens one after another, and end [default without a terminal: 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub count: Option<u64>,
}

#[derive(Args)]
pub struct StatsOptions {
    /// Print CSV
    #[arg(long)]
    pub csv: bool,
    /// How often to look
    #[arg(long, value_name = "PERIOD", default_value = "5s", value_parser = parse_interval)]
    pub interval: Duration,
    /// End after so many intervals [default: at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub count: Option<u64>,
}

#[derive(Args)]
pub struct HistOptions {
    /// One disk, by its path, id or UUID
    #[arg(long, value_name = "PATH", value_parser = parse_disk_name, conflicts_with = "vdisk")]
    pub disk: Option<DiskName>,
    /// One vDisk
    #[arg(long, value_name = "NAME")]
    pub vdisk: Option<String>,
    /// Who timed the requests
    #[arg(long, default_value = "target")]
    pub source: LatencySource,
    #[command(flatten)]
    pub output: HistOutput,
}

#[derive(Args)]
pub struct ProbeOptions {
    /// A block device, or a file or folder on one
    #[arg(value_name = "DEVICE", required = true)]
    pub devices: Vec<PathBuf>,
    /// Count for this long, and end [default: until Ctrl-C]
    #[arg(long, value_name = "PERIOD", value_parser = parse_interval, conflicts_with = "interval")]
    pub duration: Option<Duration>,
    #[command(flatten)]
    pub output: HistOutput,
}

#[derive(Args)]
pub struct HistOutput {
    /// How to print them
    #[arg(long, default_value = "text")]
    pub format: HistFormat,
    /// Leave the other direction out of every format but json
    #[arg(long, value_parser = ["read", "write"])]
    pub only: Option<String>,
    /// Show the requests of each interval from now on
    #[arg(long, value_name = "PERIOD", value_parser = parse_interval)]
    pub interval: Option<Duration>,
    /// End after so many intervals [default: at Ctrl-C]
    #[arg(long, value_name = "N", requires = "interval", value_parser = value_parser!(u64).range(1..))]
    pub count: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum HistFormat {
    /// A chart
    Text,
    /// Percentiles and buckets
    Json,
    /// HdrHistogram's percentile table, of reads and writes together
    Hgrm,
    /// HdrHistogram's interval log, with the tags read and write
    Hlog,
    /// A plot
    Svg,
}

#[derive(Args)]
pub struct SweepOptions {
    /// The vDisk as this host has attached it, such as /dev/nvme1n1
    pub device: PathBuf,
    /// Its name on the target [default: all vDisks together]
    #[arg(long, value_name = "NAME")]
    pub vdisk: Option<String>,
    /// The target's --http address [default: ask the daemon on this machine]
    #[arg(long, value_name = "ADDR", value_parser = |it: &str| parse_address(it, HTTP_PORT))]
    pub target: Option<SocketAddr>,
    /// The part of the requests that overwrite the device
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = value_parser!(u8).range(..=100))]
    pub writes: u8,
    /// The size of each request
    #[arg(long, value_name = "SIZE", default_value = "4K", value_parser = parse_size)]
    pub block_size: u64,
    /// The iodepths
    #[arg(long, value_name = "LIST", default_value = "1,2,4,8,16,32,64,128,256")]
    #[arg(value_delimiter = ',', value_parser = value_parser!(u16).range(1..))]
    pub depths: Vec<u16>,
    /// How long each runs
    #[arg(long, value_name = "PERIOD", default_value = "5s", value_parser = parse_interval)]
    pub runtime: Duration,
    /// Where to write the plot
    #[arg(long, value_name = "FILE", default_value = "sweep.svg")]
    pub plot: PathBuf,
    #[command(flatten)]
    pub consent: Consent,
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let interval =
        Some(parse_period(text)?).filter(|it| (MIN_INTERVAL..=MAX_INTERVAL).contains(it));
    interval.ok_or_else(|| "give a period from 100ms to 366d".into())
}
