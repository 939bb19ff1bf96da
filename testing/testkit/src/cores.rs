//! The cores that this process may use, and keeping work on one.

use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};

/// In rising order, and never empty.
pub fn allowed() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect())
}

pub fn first() -> Result<usize> {
    Ok(allowed()?[0])
}

/// Keeps this thread, and all that it starts from now on, on one core.
pub fn pin(core: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(core);
    sched_setaffinity(None, &only).with_context(|| format!("cannot run on core {core}"))
}

/// Puts this thread in the class that an option of `chrt` names, and says whether that worked.
pub(crate) fn schedule(class: &str, priority: &str) -> bool {
    let mut chrt = Command::new("chrt");
    chrt.args([class, "--pid", priority, &gettid().as_raw_nonzero().to_string()]);
    chrt.stderr(Stdio::null()).status().is_ok_and(|status| status.success())
}

/// Runs `work`, and for good all that it starts, on one core.
pub fn on_core<T>(core: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let before = sched_getaffinity(None)?;
    pin(core)?;
    let outcome = work();
    sched_setaffinity(None, &before)?;
    outcome
}
