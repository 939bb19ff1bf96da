//! A host that keeps data on a vDisk, and knows what every block of it should hold.

use std::time::Duration;

use anyhow::Result;
use testkit::host::{Endpoint, Options};
use testkit::load::{Error, Ledger, Load, Workload};
use testkit::targets::Daemon;

pub const VDISK: &str = "v";

pub struct Tenant {
    pub endpoint: Endpoint,
    pub options: Options,
    pub ledger: Ledger,
    /// Each load takes the next seed.
    pub workload: Workload,
}

impl Tenant {
    /// Makes the vDisk, and writes nothing yet.
    pub fn new(daemon: &Daemon, size_bytes: u64) -> Result<Self> {
        Self::named(daemon, VDISK, size_bytes)
    }

    pub fn named(daemon: &Daemon, name: &str, size_bytes: u64) -> Result<Self> {
        let mut workload = Workload { duration: Duration::MAX, ..Workload::default() };
        (workload.read_percent, workload.trim_percent) = (30, 3);
        (workload.block_bytes, workload.block_bytes_max) = (512, Some(64 << 10));
        let endpoint = daemon.create_vdisk(name, size_bytes)?;
        let options = Options { timeout: Duration::from_secs(120), ..Options::default() };
        Ok(Self { endpoint, options, ledger: Ledger::blank(), workload })
    }

    /// Makes the vDisk, writes all of it, and then parts of it again.
    pub fn settled(daemon: &Daemon, size_bytes: u64) -> Result<Self> {
        let mut tenant = Self::new(daemon, size_bytes)?;
        tenant.workload.prefill = true;
        tenant.work(2000)?;
        tenant.workload.prefill = false;
        Ok(tenant)
    }

    fn load(&mut self) -> Load<'_> {
        self.workload.seed += 1;
        Load::new(&self.endpoint, &self.workload).options(&self.options).verify(&mut self.ledger)
    }

    /// Keeps up a load from before `act` until it returns. No command may fail.
    pub fn work_while<T>(&mut self, act: impl FnOnce() -> Result<T>) -> Result<T> {
        let (outcome, acted) = self.load().alongside(|remote| {
            remote.wait_for_completions(500);
            act()
        });
        outcome?;
        acted
    }

    /// Runs at least so many commands. None may fail.
    pub fn work(&mut self, commands: u64) -> Result<(), Error> {
        self.load().alongside(|remote| remote.wait_for_completions(commands)).0.map(drop)
    }

    /// Calls `crash` after so many commands. From then on they may fail, but not return wrong data.
    pub fn work_until<T>(&mut self, commands: u64, crash: impl FnOnce() -> Result<T>) -> Result<T> {
        let load = self.load();
        match load.alongside(|remote| remote.wait_for_completions(commands).then(crash)) {
            (Ok(_) | Err(Error::Host(_)), Some(crashed)) => crashed,
            (outcome, _) => Err(outcome.expect_err("the load has no end of its own").into()),
        }
    }

    /// Reads everything back.
    pub fn check(&mut self) -> Result<(), Error> {
        self.ledger.check(&self.endpoint, &self.options)
    }
}
