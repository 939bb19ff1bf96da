//! Keeps the cores from going idle during a measurement.
//!
//! A virtual machine's idle core can take milliseconds to wake, which would pass for the latency
//! of a modelled disk.

use std::sync::Arc;
use std::thread;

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
                let is_harmless = cores::schedule("--idle", "0") && cores::pin(core).is_ok();
                while is_harmless && alive.strong_count() > 0 {
                    thread::yield_now();
                }
            });
        }
        Ok(Self { _alive: alive })
    }
}
