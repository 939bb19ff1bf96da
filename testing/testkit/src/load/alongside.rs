//! Doing something to a target while it is under load.

use std::time::Duration;
use std::{panic, thread};

use anyhow::Result;

use super::{Error, Load, Remote, Report, Summary, Workload};
use crate::host::Endpoint;

/// Long enough to spend a burst, and for the fairness window to find its width.
pub const WARM_UP: Duration = Duration::from_millis(500);

/// Stops a load even if the thread that steers it panics.
struct Stopper(Remote);

impl Drop for Stopper {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Load<'_> {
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
