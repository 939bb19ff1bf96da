//! Lines for standard error. The daemon queues them, since whoever reads it may have stopped.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use parking_lot::{Condvar, Mutex};

use crate::system::spawn;

const MAX_QUEUED_BYTES: usize = 256 << 10;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

struct Queue {
    has_writer: bool,
    lines: VecDeque<String>,
    /// With the line that is being written.
    bytes: usize,
    lost_lines: u64,
}

static QUEUE: Mutex<Queue> =
    Mutex::new(Queue { has_writer: false, lines: VecDeque::new(), bytes: 0, lost_lines: 0 });
static CHANGED: Condvar = Condvar::new();

/// From now on [`print`] never waits.
pub fn start_writer() -> Result<()> {
    spawn("log", write_queued_lines)?;
    QUEUE.lock().has_writer = true;
    Ok(())
}

pub fn print(line: String) {
    let (line, mut queue) = (line + "\n", QUEUE.lock());
    if !queue.has_writer {
        let _ = io::stderr().write_all(line.as_bytes());
    } else if queue.bytes < MAX_QUEUED_BYTES {
        queue.bytes += line.len();
        queue.lines.push_back(line);
        CHANGED.notify_all();
    } else {
        queue.lost_lines += 1;
    }
}

/// Gives the queued lines a moment to be written. Call it before the process ends.
pub fn flush() {
    CHANGED.wait_while_for(&mut QUEUE.lock(), |queue| queue.bytes > 0, FLUSH_TIMEOUT);
}

/// Those for which the queue had no room, or that could not be written.
pub fn lost_lines() -> u64 {
    QUEUE.lock().lost_lines
}

fn write_queued_lines() {
    let mut told_lines = 0;
    loop {
        let mut queue = QUEUE.lock();
        CHANGED.wait_while(&mut queue, |queue| queue.lines.is_empty());
        let line = queue.lines.pop_front().expect("it has waited for one");
        drop(queue);
        let has_failed = io::stderr().write_all(line.as_bytes()).is_err();
        let mut queue = QUEUE.lock();
        queue.bytes -= line.len();
        queue.lost_lines += u64::from(has_failed);
        let (lost_lines, has_caught_up) = (queue.lost_lines, queue.bytes == 0 && !has_failed);
        drop(queue);
        CHANGED.notify_all();
        if has_caught_up && lost_lines > told_lines {
            let lines = lost_lines - std::mem::replace(&mut told_lines, lost_lines);
            tracing::warn!(lines, "part of the log is lost, because standard error took no more");
        }
    }
}
