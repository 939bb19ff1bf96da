//! Steering a load from another thread, and the load's side of that.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use super::recorder::Recorder;
use super::workload::Request;
use super::{Report, Workload};

/// A handle on a [`Load`](super::Load) that runs on another thread.
#[derive(Clone)]
pub struct Remote {
    shared: Arc<Shared>,
    marks: mpsc::Sender<(String, Instant)>,
}

#[derive(Default)]
struct Shared {
    /// Set by whichever side ends the load.
    is_over: AtomicBool,
    completions: AtomicU64,
}

/// The load's end of [`Remote::mark`].
pub(super) type Marks = mpsc::Receiver<(String, Instant)>;

impl Remote {
    pub(super) fn new() -> (Self, Marks) {
        let (sender, marks) = mpsc::channel();
        (Self { shared: Arc::default(), marks: sender }, marks)
    }

    /// Begins a new phase of the report now.
    pub fn mark(&self, label: &str) {
        let _ = self.marks.send((label.to_owned(), Instant::now()));
    }

    /// Ends the measurement before its duration is up. Commands in flight complete first.
    pub fn stop(&self) {
        self.shared.is_over.store(true, Relaxed);
    }

    /// Whether the load has ended, or has been told to.
    pub fn is_over(&self) -> bool {
        self.shared.is_over.load(Relaxed)
    }

    /// Waits until `count` commands have completed, not counting the prefill. Returns false if the
    /// load ended first.
    pub fn wait_for_completions(&self, count: u64) -> bool {
        let reached = || self.shared.completions.load(Relaxed) >= count;
        while !reached() && !self.is_over() {
            thread::sleep(Duration::from_millis(1));
        }
        reached()
    }
}

/// Each side holds one, so that the other learns of its end even after a panic.
pub(super) struct Stopper(pub Remote);

impl Drop for Stopper {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// The measured part of a load.
pub(super) struct Measurement {
    remote: Remote,
    marks: Marks,
    recorder: Recorder,
    start: Instant,
    duration: Duration,
    completions: u64,
}

impl Measurement {
    pub fn start(remote: Remote, marks: Marks, workload: &Workload) -> Self {
        let (recorder, duration) = (Recorder::new(workload.interval), workload.duration);
        Self { remote, marks, recorder, start: Instant::now(), duration, completions: 0 }
    }

    pub fn finish(mut self) -> Report {
        self.take_marks();
        self.recorder.finish(self.start.elapsed())
    }

    fn take_marks(&mut self) {
        for (label, at) in self.marks.try_iter() {
            self.recorder.mark(label, at - self.start);
        }
    }

    /// Called each time round the loop. Once it says no, the commands in flight are the last.
    pub fn wants_more(&mut self, now: Instant) -> bool {
        self.take_marks();
        self.remote.shared.completions.store(self.completions, Relaxed);
        now - self.start < self.duration && !self.remote.is_over()
    }

    pub fn completed(&mut self, request: Request, latency: Duration, now: Instant) {
        self.completions += 1;
        self.recorder.record(request, latency, now - self.start);
    }
}
