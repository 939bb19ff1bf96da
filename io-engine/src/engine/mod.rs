//! One thread's ring, for its disks and sockets.
//!
//! A request owns its buffers and its descriptor until the kernel has finished with them, and its
//! completion hands them back. Nothing is submitted before [`Engine::wait`], so a loop turn costs
//! at most two system calls however many requests it makes. None may make the thread wait.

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
use std::net::{TcpListener, TcpStream};
use std::os::fd::FromRawFd;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use block::{BufMut, DiskError, DiskOp, SendQueue};
use disk::DiskRequest;
use io_uring::{opcode, types};
use line::{Batch, Line};
use ring::Ring;
use slab::Slab;
use socket::Action;
use space::{Change, SpaceThread};
use vectors::Vectors;
pub use waker::Waker;

use crate::device::{Backend, Device, DeviceKind, DiskFile};

/// The key of the one entry that is not a request.
const CANCELLATION_KEY: u64 = u64::MAX;
/// How long a dropped engine waits for its requests before it leaks their buffers.
const DROP_WAIT: Duration = Duration::from_secs(1);
/// One wait begins receives for about this much. With more, the first bytes would have left the
/// processor's cache by the time they are parsed, checksummed and gathered.
const RECEIVE_BYTES: usize = 512 << 10;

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
    Socket(u64, Action),
    Wake,
}

/// One engine's line of requests to a device. Those in flight keep the device open.
pub struct DiskQueue(Rc<Line>);

impl DiskQueue {
    pub fn new(device: Arc<Device>) -> Self {
        Self(Rc::new(Line::new(device)))
    }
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
    sends: VecDeque<(u64, Action)>,
    receives: VecDeque<(u64, Action)>,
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
        while let Some((token, action)) = self.sends.pop_front() {
            self.issue(Request::Socket(token, action));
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
                Request::Socket(token, action) => self.continue_socket(token, action, result),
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

    /// Ends in a `Completion::Disk`. A range that is not whole blocks inside the device fails.
    pub fn submit_disk(&mut self, queue: &DiskQueue, mut op: DiskOp, token: u64) {
        let line = &queue.0;
        let (offset, len) = op.span();
        let result = match line.device().backend() {
            _ if line.device().check_range(offset, len).is_err() => {
                Err(DiskError::Io { errno: libc::EINVAL })
            }
            _ if len == 0 && !matches!(op, DiskOp::Flush) => Ok(()),
            Backend::Memory(_) if matches!(op, DiskOp::Read { .. }) => {
                return self.memory_reads.push(line.clone(), token, op);
            }
            Backend::Memory(memory) => {
                memory::perform(memory, &mut op);
                Ok(())
            }
            Backend::Spdk(_) => return self.start_in_lane(line, op, token),
            Backend::File(file) => match op {
                DiskOp::Reserve { .. } if file.kind == DeviceKind::Block => Ok(()),
                DiskOp::Reserve { .. } => {
                    return self.change_space(line, DiskFile::reserve, op, token);
                }
                DiskOp::Discard { .. } => {
                    return self.change_space(line, DiskFile::discard, op, token);
                }
                _ => {
                    line.join(token, op);
                    return self.fill_ring(line);
                }
            },
        };
        self.finished.push_back(Completion::Disk { token, op, result });
    }

    fn start_in_lane(&mut self, line: &Rc<Line>, op: DiskOp, token: u64) {
        let mut lane = line.lane();
        if !lane.is_busy() {
            self.polled.push(line.clone());
        }
        lane.submit(op, token);
    }

    /// Sends and collects on each lane that has requests.
    fn poll_lanes(&mut self) {
        self.polled.retain(|line| {
            let mut lane = line.lane();
            lane.poll(|(token, op, result)| {
                self.finished.push_back(Completion::Disk { token, op, result });
            });
            lane.is_busy()
        });
    }

    fn new_request(&mut self, line: &Rc<Line>, token: u64, op: DiskOp, batch: Batch) -> Request {
        let vectors = self.spare_vectors.pop().unwrap_or_default();
        let request = DiskRequest::new(line, token, op, batch, vectors, self.woke_at);
        self.with_workers += usize::from(request.needs_worker());
        Request::Disk(request)
    }

    fn fill_ring(&mut self, line: &Rc<Line>) {
        while let Some((token, op, batch)) = line.admit(self.woke_at) {
            let request = self.new_request(line, token, op, batch);
            self.issue(request);
            self.has_new_disk_requests = true;
        }
    }

    fn change_space(&mut self, line: &Rc<Line>, change: Change, op: DiskOp, token: u64) {
        let results = &self.space_results.0;
        let start = || SpaceThread::start(line.device().clone(), results.clone(), self.waker());
        let Some(thread) = line.space_thread(start) else {
            // The disk is not at fault, so treat it like one that supports neither change.
            return self.finished.push_back(Completion::Disk { token, op, result: Ok(()) });
        };
        let (span, request) = (op.span(), self.new_request(line, token, op, None));
        thread.submit(self.requests.insert(request), change, span);
    }

    fn collect_space_results(&mut self) {
        while let Ok((key, code)) = self.space_results.1.try_recv() {
            let Request::Disk(request) = self.requests.remove(key) else {
                unreachable!("only disk requests go to a space thread")
            };
            let completion = self.complete(request, code);
            self.finished.push_back(completion);
        }
    }

    fn continue_disk(&mut self, mut request: DiskRequest, code: i32) -> Option<Completion> {
        let Some(code) = request.advance(code, self.woke_at) else {
            self.issue(Request::Disk(request));
            return None;
        };
        self.fill_ring(request.line());
        Some(self.complete(request, code))
    }

    fn complete(&mut self, request: DiskRequest, code: i32) -> Completion {
        self.with_workers -= usize::from(request.needs_worker());
        request.finish(code, &mut self.spare_vectors)
    }

    /// Accepts one connection.
    pub fn accept(&mut self, listener: &Arc<TcpListener>, token: u64) {
        self.issue_socket(token, Action::Accept(listener.clone()));
    }

    /// Receives once, into `buffer[start..]`, which must not be empty.
    pub fn receive(&mut self, socket: &Arc<TcpStream>, buffer: BufMut, start: usize, token: u64) {
        assert!(start < buffer.len(), "an empty receive would look like the end of the stream");
        self.issue_socket(token, Action::Receive { socket: socket.clone(), buffer, start });
    }

    /// Receives once, at most `len` bytes, when the socket has input and `admit_input` gets to it.
    /// The buffer is taken only then, so it is one that was in use a moment ago.
    pub fn receive_in_turn(&mut self, socket: &Arc<TcpStream>, len: usize, token: u64) {
        assert!(len > 0, "an empty receive would look like the end of the stream");
        self.issue_socket(token, Action::AwaitInput { socket: socket.clone(), len });
    }

    /// How many sockets wait for `admit_input`. A wait sleeps in spite of them.
    pub fn sockets_in_line(&self) -> usize {
        self.input_line.len()
    }

    /// Has the next wait receive from the sockets that have had input the longest.
    pub fn admit_input(&mut self, sockets: usize) {
        for _ in 0..sockets {
            let Some((token, socket, len)) = self.input_line.pop_front() else { return };
            self.receive(&socket, BufMut::new(len), 0, token);
        }
    }

    /// Sends all of `queue`. Keep to one send at a time on a socket, or their bytes may mix.
    pub fn send(&mut self, socket: &Arc<TcpStream>, queue: SendQueue, token: u64) {
        let vectors = self.spare_vectors.pop().unwrap_or_default();
        self.issue_socket(token, Action::Send { socket: socket.clone(), queue, vectors });
    }

    /// Completes when the peer closes or resets, even while bytes it sent before are still unread.
    pub fn watch_hang_up(&mut self, socket: &Arc<TcpStream>, token: u64) {
        self.issue_socket(token, Action::WatchHangUp(socket.clone()));
    }

    /// Oldest first, so that no socket is passed over.
    fn issue_some_receives(&mut self) {
        let mut bytes = 0;
        while bytes < RECEIVE_BYTES
            && let Some((token, action)) = self.receives.pop_front()
        {
            if let Action::Receive { buffer, start, .. } = &action {
                bytes += buffer.len() - start;
            }
            self.issue(Request::Socket(token, action));
        }
    }

    fn issue_socket(&mut self, token: u64, action: Action) {
        match action {
            Action::Send { .. } => self.sends.push_back((token, action)),
            Action::Receive { .. } => self.receives.push_back((token, action)),
            _ => self.issue(Request::Socket(token, action)),
        }
    }

    fn continue_socket(&mut self, token: u64, action: Action, code: i32) -> Option<Completion> {
        if matches!(-code, libc::EINTR | libc::EAGAIN) {
            self.issue_socket(token, action);
            return None;
        }
        let result = usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code));
        Some(match action {
            Action::Accept(_) => {
                // SAFETY: a successful accept returns a new descriptor that nothing else owns.
                let result = result.map(|_| unsafe { TcpStream::from_raw_fd(code) });
                Completion::Accepted { token, result }
            }
            Action::Receive { buffer, .. } => Completion::Received { token, buffer, result },
            // If the poll failed, the receive will say why.
            Action::AwaitInput { socket, len } => {
                self.input_line.push_back((token, socket, len));
                return None;
            }
            Action::Send { socket, mut queue, vectors } => {
                let result = result.map(|sent| queue.advance(sent));
                if result.is_ok() && !queue.is_empty() {
                    self.issue_socket(token, Action::Send { socket, queue, vectors });
                    return None;
                }
                self.spare_vectors.push(vectors);
                Completion::Sent { token, queue, result }
            }
            Action::WatchHangUp(_) => Completion::HungUp { token },
        })
    }

    fn issue(&mut self, mut request: Request) {
        let entry = match &mut request {
            Request::Disk(request) => request.entry(),
            Request::Socket(_, action) => action.entry(),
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
