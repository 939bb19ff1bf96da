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

mod driver;
mod ledger;
mod payload;
mod plan;
mod recorder;
mod remote;
mod report;
mod sector;
mod workload;

use std::time::Duration;
use std::{panic, thread};

use anyhow::Result;

use crate::host::{self, Controller, Endpoint, Options};
use driver::Driver;
pub use ledger::{Ledger, Tally, Violation};
pub use plan::{Outcome, Plan};
pub use remote::Remote;
use remote::{Marks, Measurement, Stopper};
pub use report::{Period, Phase, Report, Summary};
pub use workload::{Direction, Pattern, Workload};
use workload::{Kind, Request, Requests};

/// Long enough to spend a burst, and for the fairness window to find its width.
pub const WARM_UP: Duration = Duration::from_millis(500);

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
    stopper: Stopper,
    marks: Marks,
}

impl<'a> Load<'a> {
    pub fn new(endpoint: &Endpoint, workload: &Workload) -> Self {
        let (endpoint, workload) = (endpoint.clone(), workload.clone());
        let (remote, marks) = Remote::new();
        let stopper = Stopper(remote);
        Self { endpoint, workload, options: Options::default(), ledger: None, stopper, marks }
    }

    pub fn options(self, options: &Options) -> Self {
        Self { options: options.clone(), ..self }
    }

    /// Records every write in `ledger`, and checks every read against it.
    pub fn verify(self, ledger: impl Into<Option<&'a mut Ledger>>) -> Self {
        Self { ledger: ledger.into(), ..self }
    }

    pub fn remote(&self) -> Remote {
        self.stopper.0.clone()
    }

    /// Runs on this thread. The first failed command, wrong byte or lost connection ends the run,
    /// and leaves the writes then in flight in doubt.
    pub fn run(self) -> Result<Report, Error> {
        let mut controller = Controller::connect(&self.endpoint, &self.options)?;
        let requests = Requests::new(&self.workload, &controller)?;
        let mut driver = Driver::new(&mut controller, &self.workload, self.ledger)?;
        if self.workload.prefill {
            let fill = Request::sweep(Kind::Write, requests.span_bytes(), controller.identity());
            driver.run(fill, None)?;
        }
        let mut measurement =
            Measurement::start(self.stopper.0.clone(), self.marks, &self.workload);
        driver.run(requests, Some(&mut measurement))?;
        Ok(measurement.finish())
    }

    /// Runs on another thread until `act` returns, and gives the outcomes of both.
    pub fn alongside<T>(self, act: impl FnOnce(&Remote) -> T) -> (Result<Report, Error>, T) {
        thread::scope(|scope| {
            let stopper = Stopper(self.remote());
            let running = scope.spawn(|| self.run());
            let acted = act(&stopper.0);
            drop(stopper);
            (running.join().unwrap_or_else(|cause| panic::resume_unwind(cause)), acted)
        })
    }

    /// Like [`alongside`](Self::alongside), but fails if either does. The load's error comes first.
    pub fn try_alongside<T>(self, act: impl FnOnce(&Remote) -> Result<T>) -> Result<(Report, T)> {
        let (report, acted) = self.alongside(act);
        Ok((report?, acted?))
    }
}

/// Writes all of a namespace in order, since reading unwritten space costs a thin disk nothing.
pub fn fill(endpoint: &Endpoint) -> Result<(), Error> {
    Load::new(endpoint, &Workload::default().prefill_only()).run().map(drop)
}

/// For a measurement in which nothing else happens.
pub fn wait(duration: Duration) -> Result<()> {
    thread::sleep(duration);
    Ok(())
}

/// What a load does while `act` runs, after it has warmed up.
pub fn measure_during<T>(
    endpoint: &Endpoint,
    workload: &Workload,
    act: impl FnOnce() -> Result<T>,
) -> Result<(Summary, T)> {
    let workload = Workload { duration: Duration::MAX, seed: rand::random(), ..workload.clone() };
    let (report, acted) = Load::new(endpoint, &workload).try_alongside(|remote| {
        remote.wait_for_completions(1);
        thread::sleep(WARM_UP);
        remote.mark("measured");
        let acted = act();
        remote.mark("over");
        acted
    })?;
    Ok((report.phase("measured").expect("it was marked").all, acted))
}
