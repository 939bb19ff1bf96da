//! Runs the model on the real clock.

use std::num::NonZeroU64;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustix::thread::set_current_timer_slack;

use super::fuse::Reply;
use super::model::{Model, Operation};
use super::{Options, transit};
use crate::cores;

pub(super) struct Service {
    started: Instant,
    state: Mutex<State>,
    timer: Condvar,
}

struct State {
    model: Model<Reply>,
    /// When the timer thread will next look at the model unprompted.
    alarm: Duration,
    stopped: bool,
}

impl Service {
    pub fn new(options: &Options) -> Self {
        let state = State { model: Model::new(options), alarm: Duration::MAX, stopped: false };
        Self { started: Instant::now(), state: Mutex::new(state), timer: Condvar::new() }
    }

    pub fn submit(&self, operation: Operation, reply: Reply) {
        // The request has been on its way for some of its service time already.
        self.with_model(|model, now| {
            model.submit(now.saturating_sub(transit::measured()), operation, reply)
        });
    }

    /// Acts on the model at the present time, and answers whatever is then due.
    pub fn with_model<R>(&self, act: impl FnOnce(&mut Model<Reply>, Duration) -> R) -> R {
        let mut state = self.lock();
        let result = act(&mut state.model, self.started.elapsed());
        let mut state = self.answer_due(state);
        // Most requests are due after the one the timer is waiting for, and need not wake it.
        if let Some(due) = state.model.next_due().filter(|&due| due < state.alarm) {
            state.alarm = due;
            drop(state);
            self.timer.notify_one();
        }
        result
    }

    /// Answers requests as they fall due, until [`stop`](Self::stop).
    pub fn keep_time(&self) {
        let mut state = self.lock();
        loop {
            state = self.answer_due(state);
            if state.stopped {
                return;
            }
            state.alarm = state.model.next_due().unwrap_or(Duration::MAX);
            let sleep = state.alarm.saturating_sub(self.started.elapsed());
            state = self.timer.wait_timeout(state, sleep).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    pub fn stop(&self) {
        self.lock().stopped = true;
        self.timer.notify_one();
    }

    fn answer_due<'a>(&'a self, mut state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        while let Some((reply, result)) = state.model.poll(self.started.elapsed()) {
            drop(state);
            reply.send(result);
            state = self.lock();
        }
        state
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        // Clean-up after a panic must still be able to fail the outstanding requests.
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Lets this thread, and those it starts, run the moment they have work: hardware does not wait for
/// a busy CPU. Where real-time priority is refused, the disk is only less punctual under load.
pub(super) fn become_punctual() {
    let _ = set_current_timer_slack(Some(NonZeroU64::MIN));
    cores::schedule("--fifo", "1");
}
