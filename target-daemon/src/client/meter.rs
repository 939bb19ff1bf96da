//! Progress on standard error. Failing to show it is no reason to stop working.

use std::io::{self, Write};
use std::thread;
use std::time::{Duration, Instant};

use api::{Progress, printable};
use indicatif::{ProgressBar, ProgressStyle};

use super::tables;

const POLL_PERIOD: Duration = Duration::from_millis(100);
/// How often progress is shown where a line cannot be redrawn.
const LOGGED_PROGRESS_PERIOD: Duration = Duration::from_secs(5);

pub struct Meter {
    /// It clears its line when it is dropped.
    bar: ProgressBar,
    due: Instant,
}

impl Meter {
    pub fn new() -> Self {
        let bar = ProgressBar::no_length();
        let quiet = if bar.is_hidden() { LOGGED_PROGRESS_PERIOD } else { Duration::ZERO };
        Self { bar, due: Instant::now() + quiet }
    }

    /// Does nothing if it was called a moment ago.
    pub fn show(&mut self, what: &str, progress: Option<Progress>) {
        let now = Instant::now();
        if now < self.due {
            return;
        }
        let line = progress.map_or(what.into(), |it| format!("{what}: {}", tables::progress(it)));
        if self.bar.is_hidden() {
            self.due = now + LOGGED_PROGRESS_PERIOD;
            _ = writeln!(io::stderr(), "{}", printable(&line));
            return;
        }
        self.due = now + POLL_PERIOD;
        let template = if progress.is_some() { "[{bar:20}] {msg}" } else { "{msg}" };
        let style = ProgressStyle::with_template(template).expect("both templates are sound");
        self.bar.set_style(style.progress_chars("# "));
        let Progress { done_bytes, total_bytes } = progress.unwrap_or_default();
        self.bar.set_message(printable(&line));
        self.bar.update(|state| {
            state.set_len(total_bytes.max(1));
            state.set_pos(done_bytes);
        });
    }

    /// Also sleeps until it is time to ask the daemon again.
    pub fn show_and_rest(&mut self, what: &str, progress: Option<Progress>) {
        self.show(what, progress);
        thread::sleep(POLL_PERIOD);
    }
}
