//! `sidestep-bench load`.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::{Ledger, Load, Pattern, Report, Tally, Workload};
use crate::host::{Endpoint, Options};
use crate::units::{parse_duration, parse_size};

/// What load to send. These are the arguments of `sidestep-bench load`.
#[derive(clap::Args)]
pub struct Plan {
    /// A vDisk's name, or any subsystem's NQN
    target: String,
    /// Where the target listens
    #[arg(long, default_value = "127.0.0.1:4420")]
    address: SocketAddr,
    /// The order of offsets
    #[arg(long, value_enum, default_value = "random")]
    pattern: Pattern,
    /// The length and alignment of requests
    #[arg(long, value_name = "SIZE", default_value = "4K", value_parser = parse_size)]
    block_size: u64,
    /// Mix lengths from the block size up to this
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_block_size: Option<u64>,
    /// Commands in flight on each queue
    #[arg(long, default_value_t = 32)]
    depth: usize,
    /// I/O queues, each on its own connection
    #[arg(long, default_value_t = 1)]
    queues: usize,
    /// The share of reads. Below 100, the target's data is overwritten
    #[arg(long, value_name = "PERCENT", default_value_t = 100)]
    read_percent: u32,
    /// The share of Write Zeroes and deallocations; the rest are writes
    #[arg(long, value_name = "PERCENT", default_value_t = 0)]
    trim_percent: u32,
    /// How long to measure
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// Use only this much of the namespace, from its start
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    span: Option<u64>,
    /// Overwrite the whole span before measuring
    #[arg(long)]
    prefill: bool,
    /// The same seed gives the same requests
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Use header and data digests
    #[arg(long)]
    digests: bool,
    /// Check each read against what this run wrote, and read everything back at the end
    #[arg(long)]
    verify: bool,
    /// The step of the time series in the JSON
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    interval: Duration,
    /// Spin instead of sleeping; best for measuring, given a core to itself
    #[arg(long)]
    busy_poll: bool,
    /// Give up on a target that is silent for this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    timeout: Duration,
    /// The NQN to connect as
    #[arg(long, value_name = "NQN", default_value_t = Options::default().host_nqn)]
    host_nqn: String,
}

/// What a load measured, and how much it verified.
#[derive(Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    report: Report,
    verified: Option<Tally>,
}

impl Plan {
    pub fn run(&self) -> Result<Outcome> {
        ensure!(
            !self.verify || self.prefill || self.read_percent < 100,
            "--verify checks what this run writes, so it needs --prefill or --read-percent below 100"
        );
        let (endpoint, options) = (self.endpoint(), self.options());
        let mut ledger = self.verify.then(Ledger::unknown);
        let load = Load::new(&endpoint, &self.workload()).options(&options);
        let report = load.verify_if_given(ledger.as_mut()).run()?;
        ledger.iter_mut().try_for_each(|ledger| ledger.check(&endpoint, &options))?;
        Ok(Outcome { report, verified: ledger.map(|ledger| ledger.tally()) })
    }

    fn endpoint(&self) -> Endpoint {
        if self.target.starts_with("nqn.") {
            Endpoint { address: self.address, nqn: self.target.clone() }
        } else {
            Endpoint::vdisk(self.address, &self.target)
        }
    }

    fn options(&self) -> Options {
        let mut options = Options::default().with_digests(self.digests);
        options.timeout = self.timeout;
        options.host_nqn.clone_from(&self.host_nqn);
        options
    }

    fn workload(&self) -> Workload {
        Workload {
            pattern: self.pattern,
            block_bytes: self.block_size,
            block_bytes_max: self.max_block_size,
            depth: self.depth,
            queues: self.queues,
            read_percent: self.read_percent,
            trim_percent: self.trim_percent,
            duration: self.duration,
            span_bytes: self.span,
            prefill: self.prefill,
            seed: self.seed,
            interval: self.interval,
            busy_poll: self.busy_poll,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.report.total.fmt(f)?;
        if let Some(Tally { writes_acknowledged, bytes_checked, .. }) = self.verified {
            let mib = bytes_checked >> 20;
            write!(f, "\nverified {writes_acknowledged} writes, reading {mib} MiB")?;
        }
        Ok(())
    }
}
