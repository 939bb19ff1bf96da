//! Progress on standard error. Failing to show it is no reason to stop working.

use std::io::{self, IsTerminal, Write};
use std::thread;
use std::time::{Duration, Instant};

use api::{Progress, printable};

use super::tables;

const POLL_PERIOD: Duration = Duration::from_millis(100);
/// How often progress is shown where a line cannot be redrawn.
const LOGGED_PROGRESS_PERIOD: Duration = Duration::from_secs(5);
const CLEAR_LINE: &str = "\r\x1b[K";
const BAR_CELLS: usize = 20;

pub struct Meter {
    is_terminal: bool,
    due: Instant,
}

impl Meter {
    pub fn new() -> Self {
        let is_terminal = io::stderr().is_terminal();
        let quiet = if is_terminal { Duration::ZERO } else { LOGGED_PROGRESS_PERIOD };
        Self { is_terminal, due: Instant::now() + quiet }
    }

    /// Does nothing if it was called a moment ago.
    pub fn show(&mut self, what: &str, progress: Option<Progress>) {
        let now = Instant::now();
        if now < self.due {
            return;
        }
        let line = progress.map_or(what.into(), |it| format!("{what}: {}", tables::progress(it)));
        let line = printable(&line);
        if self.is_terminal {
            self.due = now + POLL_PERIOD;
            let _ = write!(io::stderr(), "{CLEAR_LINE}{}{line}", progress.map_or("".into(), bar));
        } else {
            self.due = now + LOGGED_PROGRESS_PERIOD;
            let _ = writeln!(io::stderr(), "{line}");
        }
    }

    /// Also sleeps until it is time to ask the daemon again.
    pub fn show_and_rest(&mut self, what: &str, progress: Option<Progress>) {
        self.show(what, progress);
        thread::sleep(POLL_PERIOD);
    }
}

fn bar(Progress { done_bytes, total_bytes }: Progress) -> String {
    let share = (done_bytes as f64 / total_bytes.max(1) as f64).min(1.0);
    format!("[{:BAR_CELLS$}] ", "#".repeat((share * BAR_CELLS as f64) as usize))
}

impl Drop for Meter {
    fn drop(&mut self) {
        if self.is_terminal {
            let _ = write!(io::stderr(), "{CLEAR_LINE}");
        }
    }
}
