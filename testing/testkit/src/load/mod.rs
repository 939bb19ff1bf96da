//! The load generator: it measures a target, and with a [`Ledger`] checks every byte it reads.
//!
//! ```no_run
//! use testkit::host::Endpoint;
//! use testkit::load::{Ledger, Load, Workload};
//!
//! let endpoint = Endpoint::vdisk("127.0.0.1:4420".parse()?, "scratch");
//! let mut workload = Workload::default();
//! workload.read_percent = 70;
//! let mut ledger = Ledger::unknown();
//!
//! let (report, ()) = Load::new(&endpoint, &workload).verify(&mut ledger).alongside(|remote| {
//!     remote.wait_for_completions(10_000);
//!     remote.mark("fault"); // and slow a disk
//!     remote.wait_for_completions(20_000);
//! });
//! println!("{:?}", report?.phase("fault"));
//! ledger.check(&endpoint, &Default::default())?;
//! # anyhow::Ok(())
//! ```

mod alongside;
mod driver;
mod ledger;
mod plan;
mod recorder;
mod remote;
mod report;
mod sector;
mod workload;

use crate::host::{self, Controller, Endpoint, Options};
pub use alongside::{WARM_UP, measure_during, wait};
use driver::Driver;
pub use ledger::{Ledger, Tally, Violation};
pub use plan::{Outcome, Plan};
pub use remote::Remote;
use remote::{Controls, Measurement};
pub use report::{Period, Phase, Report, Summary};
pub use workload::{Direction, Pattern, Workload};
use workload::{Kind, Request, Requests};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Host(#[from] host::Error),
    #[error(transparent)]
    WrongData(#[from] Violation),
    /// The workload does not suit the target. No I/O was sent.
    #[error("{0}")]
    Workload(String),
}

/// One run of a workload, on connections of its own.
pub struct Load<'a> {
    endpoint: Endpoint,
    workload: Workload,
    options: Options,
    ledger: Option<&'a mut Ledger>,
    controls: Controls,
}

impl<'a> Load<'a> {
    pub fn new(endpoint: &Endpoint, workload: &Workload) -> Self {
        Self {
            endpoint: endpoint.clone(),
            workload: workload.clone(),
            options: Options::default(),
            ledger: None,
            controls: Controls::new(),
        }
    }

    pub fn options(self, options: &Options) -> Self {
        Self { options: options.clone(), ..self }
    }

    /// Records every write in `ledger`, and checks every read against it.
    pub fn verify(self, ledger: &'a mut Ledger) -> Self {
        self.verify_if_given(Some(ledger))
    }

    pub fn verify_if_given(self, ledger: Option<&'a mut Ledger>) -> Self {
        Self { ledger, ..self }
    }

    pub fn remote(&self) -> Remote {
        self.controls.remote.clone()
    }

    /// Runs on this thread. The first failed command, wrong byte or lost connection ends the run,
    /// and leaves the writes then in flight in doubt.
    pub fn run(self) -> Result<Report, Error> {
        let mut controller = Controller::connect(&self.endpoint, &self.options)?;
        let requests =
            Requests::new(&self.workload, controller.identity(), &controller.namespace()?)?;
        let mut driver = Driver::new(&mut controller, &self.workload, self.ledger)?;
        if self.workload.prefill {
            let fill = Request::sweep(Kind::Write, requests.span_bytes(), controller.identity());
            driver.run(fill, None)?;
        }
        let mut measurement = Measurement::start(&self.controls, &self.workload);
        driver.run(requests, Some(&mut measurement))?;
        Ok(measurement.finish())
    }
}

/// Writes all of a namespace in order, since reading unwritten space costs a thin disk nothing.
pub fn fill(endpoint: &Endpoint) -> Result<(), Error> {
    Load::new(endpoint, &Workload::default().prefill_only()).run().map(drop)
}

impl Ledger {
    /// Reads and checks everything up to the last byte that a load has touched. That also settles
    /// every write in doubt.
    pub fn check(&mut self, endpoint: &Endpoint, options: &Options) -> Result<(), Error> {
        let mut controller = Controller::connect(endpoint, options)?;
        let reads = Request::sweep(Kind::Read, self.end_bytes(), controller.identity());
        let workload = Workload { depth: 8, ..Workload::default() };
        Driver::new(&mut controller, &workload, Some(self))?.run(reads, None)
    }
}
