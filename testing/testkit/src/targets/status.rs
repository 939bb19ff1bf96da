//! The parts of `sidestep status --json` that the measurements use.

use anyhow::{Context, Result};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::Daemon;

#[derive(Deserialize)]
pub struct Status {
    pub problems: Vec<String>,
    pub probes: Probes,
    pub rebuild: Option<IgnoredAny>,
    pub written: Written,
    pub disks: Vec<Disk>,
    pub vdisks: Vec<Vdisk>,
}

#[derive(Deserialize)]
pub struct Probes {
    pub enabled: bool,
}

/// Since the daemon started, and for one replica.
#[derive(Deserialize, PartialEq)]
pub struct Written {
    pub host_bytes: u64,
    pub log_bytes: u64,
    pub cleaner_bytes: u64,
    pub map_bytes: u64,
    pub repair_bytes: u64,
}

#[derive(Deserialize)]
pub struct Disk {
    pub tier: String,
    pub state: String,
    pub used_percent: f64,
    pub requests: Requests,
}

#[derive(Deserialize)]
pub struct Requests {
    pub foreground: u64,
    pub probe: u64,
}

#[derive(Deserialize)]
pub struct Vdisk {
    pub used_bytes: u64,
    pub degraded_groups: u64,
}

impl Status {
    pub fn of(daemon: &Daemon) -> Result<Self> {
        serde_json::from_value(daemon.json(&["status"])?).context("cannot read the daemon's status")
    }
}
