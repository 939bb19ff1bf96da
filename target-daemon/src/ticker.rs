//! The beat of a command that looks again and again, until its count is up or a signal comes.

use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::Receiver;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::system::spawn;

#[derive(PartialEq, Eq)]
pub enum Tick {
    Due,
    /// It is the last.
    Interrupted,
}

pub struct Ticker {
    interval: Duration,
    due: Option<Instant>,
    left: u64,
    interruption: Receiver<()>,
}

impl Ticker {
    /// From now on the first signal only ends the ticks. A second ends the process.
    pub fn start(interval: Duration, count: Option<u64>) -> Result<Self> {
        let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
        let (interrupt, interruption) = crossbeam_channel::bounded(1);
        spawn("signals", move || {
            signals.forever().next();
            _ = interrupt.send(());
            signals.forever().next().map(signal_hook::low_level::emulate_default_handler);
        })?;
        let (due, left) = (Some(Instant::now()), count.unwrap_or(u64::MAX));
        Ok(Self { interval, due, left, interruption })
    }
}

impl Iterator for Ticker {
    type Item = Tick;

    fn next(&mut self) -> Option<Tick> {
        self.left = self.left.checked_sub(1)?;
        // After a stall it takes up the beat anew, and does not catch up.
        let (now, next) = (Instant::now(), self.due.and_then(|due| due.checked_add(self.interval)));
        self.due = next.filter(|&next| next > now).or(now.checked_add(self.interval));
        let is_interrupted = match self.due {
            Some(due) => self.interruption.recv_deadline(due).is_ok(),
            None => self.interruption.recv().is_ok(),
        };
        if is_interrupted {
            self.left = 0;
        }
        Some(if is_interrupted { Tick::Interrupted } else { Tick::Due })
    }
}
