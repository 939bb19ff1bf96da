//! A vDisk's settings, as requests carry them and the command line takes them.

use std::time::Duration;

use clap::Args;
use clap::builder::RangedU64ValueParser;
use serde::{Deserialize, Serialize};

use crate::{parse_period, parse_size};

pub const MAX_REPLICAS: usize = 3;
/// What `--tier` takes for no pin, and so no tier's name.
pub const ANY_TIER: &str = "auto";
/// What `--node` takes for no preference.
pub const ANY_NODE: &str = "auto";
const MIN_BYTES_PER_SECOND: u64 = 64 << 10;
/// A shard that wakes late makes up for it out of the burst.
const MIN_BURST: Duration = Duration::from_millis(10);
const MAX_BURST: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Default, Args, Serialize, Deserialize)]
pub struct NewVdisk {
    /// Lower-case letters, digits, '-' and '.'
    pub name: String,
    #[command(flatten)]
    pub settings: Settings,
    /// Let any host attach on any address, and not only on loopback
    #[arg(long)]
    pub open_to_all: bool,
}

// What is not given stays as it is. A doc comment here would become the commands' help.
#[derive(Debug, Clone, Default, PartialEq, Args, Serialize, Deserialize)]
pub struct Settings {
    /// Copies of each block
    #[arg(long, value_name = "N", value_parser = replica_count())]
    pub replicas: Option<usize>,
    /// Pin its data to a tier, or let it follow its use
    #[arg(long, value_name = "NAME|auto", value_parser = parse_pin)]
    pub tier: Option<OrOff<String>>,
    /// The most requests each second, reads and writes together
    #[arg(long, value_name = "N|off", value_parser = or_off(parse_iops))]
    pub max_iops: Option<OrOff<u64>>,
    /// The most bytes each second, such as 100M
    #[arg(long, value_name = "SIZE|off", value_parser = or_off(parse_bandwidth))]
    pub max_bandwidth: Option<OrOff<u64>>,
    /// How much unused time under the limits can be saved up, and spent at any speed; 100ms at first
    #[arg(long, value_name = "PERIOD", value_parser = parse_burst)]
    pub burst: Option<Duration>,
    /// The node of a cluster that is to serve it whenever it can, or any
    #[arg(long, value_name = "NAME|auto", value_parser = parse_node)]
    pub node: Option<OrOff<String>>,
    /// Refuse to delete it or roll it back
    #[arg(long)]
    #[serde(default)]
    pub protect: bool,
    /// Take that protection off
    #[arg(long, conflicts_with = "protect")]
    #[serde(default)]
    pub no_protect: bool,
}

impl Settings {
    /// The node that it names, if any.
    pub fn preferred_node(&self) -> Option<&str> {
        if let Some(OrOff::On(name)) = &self.node { Some(name) } else { None }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OrOff<T> {
    On(T),
    Off,
}

impl<T> From<OrOff<T>> for Option<T> {
    fn from(setting: OrOff<T>) -> Self {
        match setting {
            OrOff::On(value) => Some(value),
            OrOff::Off => None,
        }
    }
}

pub fn or_off<T>(
    parse: fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<OrOff<T>, String> + Clone {
    move |text| if text == "off" { Ok(OrOff::Off) } else { parse(text).map(OrOff::On) }
}

pub fn replica_count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=MAX_REPLICAS as u64)
}

fn parse_pin(text: &str) -> Result<OrOff<String>, String> {
    Ok(if text == ANY_TIER { OrOff::Off } else { OrOff::On(text.into()) })
}

fn parse_node(text: &str) -> Result<OrOff<String>, String> {
    Ok(if text == ANY_NODE { OrOff::Off } else { OrOff::On(text.into()) })
}

fn parse_iops(text: &str) -> Result<u64, String> {
    let iops = text.parse().ok().filter(|&iops| iops > 0);
    iops.ok_or_else(|| "give a whole number above zero, or 'off'".into())
}

fn parse_bandwidth(text: &str) -> Result<u64, String> {
    match parse_size(text.strip_suffix("/s").unwrap_or(text))? {
        bytes @ MIN_BYTES_PER_SECOND.. => Ok(bytes),
        _ => Err("give 64K or more, with its unit, or 'off'".into()),
    }
}

fn parse_burst(text: &str) -> Result<Duration, String> {
    let burst = Some(parse_period(text)?).filter(|it| (MIN_BURST..=MAX_BURST).contains(it));
    burst.ok_or_else(|| "a burst lasts from 10ms to 24h".into())
}
