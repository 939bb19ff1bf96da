//! Keeps the cores from going idle during a measurement.
//!
//! A virtual machine's idle core can take milliseconds to wake, which would pass for the latency
//! of a modelled disk.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;

use rustix::thread::gettid;

use crate::cores;

/// Until it is dropped, each core has a thread that runs only when nothing else would.
pub struct AwakeCores {
    /// The threads end when this is dropped.
    _alive: Arc<()>,
}

impl AwakeCores {
    pub fn start() -> anyhow::Result<Self> {
        let alive = Arc::new(());
        for core in cores::allowed()? {
            let alive = Arc::downgrade(&alive);
            thread::spawn(move || {
                let is_harmless = retreat_to(core);
                while is_harmless && alive.strong_count() > 0 {
                    thread::yield_now();
                }
            });
        }
        Ok(Self { _alive: alive })
    }
}

/// Pins this thread, in the idle scheduling class. Returns whether both worked.
fn retreat_to(core: usize) -> bool {
    let mut chrt = Command::new("chrt");
    chrt.args(["--idle", "--pid", "0", &gettid().as_raw_nonzero().to_string()]);
    chrt.stderr(Stdio::null()).status().is_ok_and(|status| status.success())
        && cores::pin(core).is_ok()
}
