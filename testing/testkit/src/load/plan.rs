//! `sidestep-bench load`.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::{Ledger, Load, Report, Tally, Workload};
use crate::host::{Endpoint, Options};
use crate::units::parse_duration;

/// What load to send. These are the arguments of `sidestep-bench load`.
#[derive(clap::Args)]
pub struct Plan {
    /// A vDisk's name, or any subsystem's NQN
    target: String,
    /// Where the target listens
    #[arg(long, default_value = "127.0.0.1:4420")]
    address: SocketAddr,
    #[command(flatten)]
    workload: Workload,
    /// Use header and data digests
    #[arg(long)]
    digests: bool,
    /// Check each read against what this run wrote, and read everything back at the end
    #[arg(long)]
    verify: bool,
    /// Give up on a target that is silent for this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    #[arg(display_order = 102)]
    timeout: Duration,
    /// The NQN to connect as
    #[arg(long, value_name = "NQN", default_value_t = Options::default().host_nqn, display_order = 103)]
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
            !self.verify || self.workload.prefill || self.workload.read_percent < 100,
            "--verify checks what this run writes, so it needs --prefill or --read-percent below 100"
        );
        let endpoint = if self.target.starts_with("nqn.") {
            Endpoint { address: self.address, nqn: self.target.clone() }
        } else {
            Endpoint::vdisk(self.address, &self.target)
        };
        let (timeout, host_nqn) = (self.timeout, self.host_nqn.clone());
        let options =
            Options { timeout, host_nqn, ..Options::default().with_digests(self.digests) };
        let mut ledger = self.verify.then(Ledger::unknown);
        let load = Load::new(&endpoint, &self.workload).options(&options);
        let report = load.verify(ledger.as_mut()).run()?;
        ledger.iter_mut().try_for_each(|ledger| ledger.check(&endpoint, &options))?;
        Ok(Outcome { report, verified: ledger.map(|ledger| ledger.tally()) })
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
