//! One thread's ring, for its disks and sockets.
//!
//! A request owns its buffers and its descriptor until the kernel has finished with them, and its
//! completion hands them back. Nothing is submitted before [`Engine::wait`], so a loop turn costs
//! at most two system calls however many requests it makes.

mod disk;
mod line;
mod memory;
mod ring;
mod socket;
mod space;
mod vectors;
mod waker;
mod write_batch;

use std::collections::VecDeque;
use std::io;
use std::net::TcpStream;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use block::{BufMut, DiskError, DiskOp, SendQueue};
pub use disk::DiskQueue;
use disk::DiskRequest;
use io_uring::{opcode, types};
use line::Line;
use ring::Ring;
use slab::Slab;
use socket::SocketRequest;
use vectors::Vectors;
pub use waker::Waker;

/// The key of the one entry that is not a request.
const CANCELLATION_KEY: u64 = u64::MAX;
/// How long a dropped engine waits for its requests before it leaks their buffers.
const DROP_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EngineError {
    #[error(
        "io_uring is switched off or blocked: check the sysctl kernel.io_uring_disabled, and the \
         seccomp profile if this is a container"
    )]
    Blocked,
    #[error("this kernel's io_uring is too old: Linux 6.1 or later is needed")]
    KernelTooOld,
    #[error("cannot set up io_uring: {0}")]
    Setup(io::Error),
}

impl EngineError {
    fn from_setup(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => Self::Blocked,
            Some(libc::EINVAL) => Self::KernelTooOld,
            _ => Self::Setup(error),
        }
    }
}

/// Each `token` is the one given with the request.
#[non_exhaustive]
pub enum Completion {
    Disk {
        token: u64,
        op: DiskOp,
        result: Result<(), DiskError>,
    },
    Accepted {
        token: u64,
        result: io::Result<TcpStream>,
    },
    /// The result counts the new bytes in `buffer`; none means that the peer has closed.
    Received {
        token: u64,
        buffer: BufMut,
        result: io::Result<usize>,
    },
    /// Unless there was an error, `queue` is empty.
    Sent {
        token: u64,
        queue: SendQueue,
        result: io::Result<()>,
    },
    HungUp {
        token: u64,
    },
    Woken,
}

enum Request {
    Disk(DiskRequest),
    Socket(SocketRequest),
    Wake,
}

/// Belongs to the thread that made it.
pub struct Engine {
    ring: Ring,
    requests: Slab<Request>,
    /// Completions that did not come through the ring.
    finished: VecDeque<Completion>,
    memory_reads: memory::Reads,
    /// What has been asked for and is not yet in the ring. `wait` puts it in order.
    has_new_disk_requests: bool,
    sends: VecDeque<SocketRequest>,
    receives: VecDeque<SocketRequest>,
    /// Sockets with input that wait their turn, each with its token and the most to receive.
    input_line: VecDeque<(u64, Arc<TcpStream>, usize)>,
    /// The disk requests that were given to kernel workers or to a space thread.
    with_workers: usize,
    /// SPDK's devices that have requests of ours.
    polled: Vec<Rc<Line>>,
    spare_vectors: Vec<Vectors>,
    waker: Waker,
    /// When `wait` last returned.
    woke_at: Instant,
    space_results: (mpsc::Sender<space::Outcome>, mpsc::Receiver<space::Outcome>),
}

impl Engine {
    /// Pin the thread first: the kernel's workers are kept to the same cores.
    pub fn new() -> Result<Self, EngineError> {
        let mut engine = Self {
            ring: Ring::new()?,
            requests: Slab::new(),
            finished: VecDeque::new(),
            memory_reads: memory::Reads::default(),
            has_new_disk_requests: false,
            sends: VecDeque::new(),
            receives: VecDeque::new(),
            input_line: VecDeque::new(),
            with_workers: 0,
            polled: Vec::new(),
            spare_vectors: Vec::new(),
            waker: Waker::new().map_err(EngineError::Setup)?,
            woke_at: Instant::now(),
            space_results: mpsc::channel(),
        };
        engine.issue(Request::Wake);
        Ok(engine)
    }

    /// Whether a kernel worker has a disk request of ours, and so may need this thread's core.
    pub fn awaits_workers(&self) -> bool {
        self.with_workers > 0
    }

    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Submits what has been asked for, and sleeps until something completes or `timeout` is up.
    /// While SPDK has requests it polls once instead, since nothing would wake it for those.
    pub fn wait(&mut self, timeout: Duration) {
        self.poll_lanes();
        let has_socket_requests = !self.sends.is_empty() || !self.receives.is_empty();
        if std::mem::take(&mut self.has_new_disk_requests) && has_socket_requests {
            // In a call of three or more, the kernel holds back the disk requests until the end.
            self.ring.enter(Duration::ZERO);
        }
        // Receives go last, so that they bring what arrives during the sends.
        while let Some(request) = self.sends.pop_front() {
            self.issue(Request::Socket(request));
        }
        self.issue_some_receives();
        let may_sleep = self.finished.is_empty()
            && self.memory_reads.is_empty()
            && self.polled.is_empty()
            && self.receives.is_empty();
        self.ring.enter(if may_sleep { timeout } else { Duration::ZERO });
        if !self.polled.is_empty() && self.finished.is_empty() && !self.ring.has_completions() {
            // The kernel's workers for the other disks need this core.
            std::thread::yield_now();
        }
        self.woke_at = Instant::now();
    }

    /// Makes no system call on the I/O path. A memory disk's completion is here without a `wait`.
    pub fn next_completion(&mut self) -> Option<Completion> {
        loop {
            if let Some(completion) = self.finished.pop_front() {
                return Some(completion);
            }
            let Some((key, result)) = self.ring.pop() else {
                return self.memory_reads.perform_next();
            };
            let completion = match self.requests.remove(key as usize) {
                Request::Disk(request) => self.continue_disk(request, result),
                Request::Socket(request) => self.continue_socket(request, result),
                Request::Wake => {
                    self.waker.reset();
                    self.issue(Request::Wake);
                    self.collect_space_results();
                    Some(Completion::Woken)
                }
            };
            if completion.is_some() {
                return completion;
            }
        }
    }

    fn issue(&mut self, mut request: Request) {
        let entry = match &mut request {
            Request::Disk(request) => request.entry(),
            Request::Socket(request) => request.entry(),
            Request::Wake => self.waker.entry(),
        };
        let key = self.requests.insert(request);
        // SAFETY: the entry names only descriptors and heap memory that its request owns, or the
        // engine's waker. The request stays untouched in `requests` until its completion is popped,
        // and `drop` leaks it rather than free it sooner.
        unsafe { self.ring.push(&entry.user_data(key as u64)) };
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.requests.retain(|_, request| match request {
            Request::Disk(request) => request.abandon(),
            _ => true,
        });
        let cancel = opcode::AsyncCancel2::new(types::CancelBuilder::any()).build();
        // SAFETY: a cancellation of everything names no descriptor and no memory.
        unsafe { self.ring.push(&cancel.user_data(CANCELLATION_KEY)) };
        let deadline = Instant::now() + DROP_WAIT;
        while !self.requests.is_empty() && Instant::now() < deadline {
            self.ring.enter(deadline.saturating_duration_since(Instant::now()));
            while let Some((key, _)) = self.ring.pop() {
                self.requests.try_remove(key as usize);
            }
        }
        // A hung disk may yet read or write these buffers.
        self.requests.drain().for_each(std::mem::forget);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_by_sysctl_or_seccomp_is_explained_in_one_line() {
        for errno in [libc::EPERM, libc::ENOSYS] {
            let message = EngineError::from_setup(io::Error::from_raw_os_error(errno)).to_string();
            assert!(message.starts_with("io_uring is switched off") && !message.contains('\n'));
        }
    }
}
