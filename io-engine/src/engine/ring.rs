//! The io_uring instance itself.

use std::time::Duration;

use io_uring::types::{SubmitArgs, Timespec};
use io_uring::{IoUring, squeue};

use super::EngineError;

const SUBMISSION_ENTRIES: u32 = 1024;
/// The kernel keeps completions that do not fit, so this is not a limit on requests in flight.
const COMPLETION_ENTRIES: u32 = 8192;

pub(super) struct Ring(IoUring);

impl Ring {
    /// Everything used here is in Linux 6.1, of which deferred task work is the newest part.
    pub fn new() -> Result<Self, EngineError> {
        let ring = IoUring::builder()
            .setup_cqsize(COMPLETION_ENTRIES)
            .setup_submit_all()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .build(SUBMISSION_ENTRIES)
            .map_err(EngineError::from_setup)?;
        // A request that waits for a hung disk holds a kernel worker, and by default there are only
        // four to a core. Each disk's own limit bounds them instead.
        let mut limits = [i32::MAX as u32, 0];
        ring.submitter().register_iowq_max_workers(&mut limits).map_err(EngineError::Setup)?;
        keep_workers_on_own_cores(&ring);
        Ok(Self(ring))
    }

    /// # Safety
    /// The descriptor and memory that `entry` names must stay valid until its completion is popped.
    pub unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller keeps what the entry names alive.
        while unsafe { self.0.submission().push(entry) }.is_err() {
            self.enter(Duration::ZERO);
        }
    }

    /// Submits, and waits at most `timeout` for a completion. With nothing to do it makes no call.
    pub fn enter(&mut self, timeout: Duration) {
        let outcome = if timeout.is_zero() {
            let queue = self.0.submission();
            if queue.is_empty() && !queue.taskrun() && !queue.cq_overflow() {
                return;
            }
            drop(queue);
            self.0.submit()
        } else {
            let timeout = Timespec::from(timeout);
            self.0.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&timeout))
        };
        if let Err(error) = outcome {
            use libc::{EAGAIN, EBUSY, EINTR, ENOMEM, ETIME};
            let passes =
                matches!(error.raw_os_error(), Some(ETIME | EINTR | EBUSY | EAGAIN | ENOMEM));
            assert!(passes, "io_uring_enter failed: {error}");
        }
    }

    pub fn has_completions(&mut self) -> bool {
        !self.0.completion().is_empty()
    }

    /// A request's key and result.
    pub fn pop(&mut self) -> Option<(u64, i32)> {
        self.0.completion().next().map(|entry| (entry.user_data(), entry.result()))
    }
}

/// Kernel workers ignore the affinity of the thread they work for. Failing costs only locality.
fn keep_workers_on_own_cores(ring: &IoUring) {
    // SAFETY: a CPU set is plain bits, and all zeros is the empty set.
    let mut cores: libc::cpu_set_t = unsafe { std::mem::zeroed() };
    // SAFETY: the call writes at most the given size to `cores`.
    if unsafe { libc::sched_getaffinity(0, size_of_val(&cores), &raw mut cores) } == 0 {
        let _ = ring.submitter().register_iowq_aff(&cores);
    }
}
