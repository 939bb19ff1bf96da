//! The log on standard error, whose last lines the dashboard shows as events.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;

use anyhow::Result;
use api::printable;
use parking_lot::Mutex;
use serde::Serialize;

use crate::stderr;

const KEPT_EVENTS: usize = 100;

#[derive(Clone, Serialize)]
pub struct Event {
    /// As in RFC 3339.
    time: String,
    level: String,
    message: String,
}

#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<VecDeque<Event>>>);

impl Log {
    /// Takes all of this process's `tracing` events.
    pub fn install() -> Result<Self> {
        stderr::start_writer()?;
        let log = Self::default();
        let writer = log.clone();
        let format = tracing_subscriber::fmt().with_target(false).log_internal_errors(false);
        // The writer escapes more, and spells it as the commands do.
        format.with_ansi_sanitization(false).with_writer(move || writer.clone()).init();
        Ok(log)
    }

    pub fn newest_first(&self, reword: impl Fn(&str) -> String) -> Vec<Event> {
        let events = self.0.lock().clone();
        events.into_iter().map(|it| Event { message: reword(&it.message), ..it }).collect()
    }
}

/// The subscriber writes each event in one call: its time, its level, and the rest.
impl Write for Log {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = printable(String::from_utf8_lossy(event).trim_end());
        if let Some((time, rest)) = line.split_once(' ')
            && let Some((level, message)) = rest.trim_start().split_once(' ')
        {
            let (time, level, message) = (time.into(), level.to_lowercase(), message.into());
            let mut events = self.0.lock();
            events.truncate(KEPT_EVENTS - 1);
            events.push_front(Event { time, level, message });
        }
        stderr::print(line);
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
