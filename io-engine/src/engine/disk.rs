//! Requests on disks, none of which may make the engine's thread wait.

use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;

use block::{DiskError, DiskOp};
use io_uring::types::{Fd, FsyncFlags};
use io_uring::{opcode, squeue};

use super::line::{Batch, Line};
use super::space::{Change, SpaceThread};
use super::{Completion, Engine, Request, Vectors, memory};
use crate::device::{Backend, DiskFile};
use crate::{Device, DeviceKind};

/// How often a request that the kernel turned away unperformed is offered again.
const MAX_RETRIES: u8 = 64;

/// One engine's line of requests to a device. Those in flight keep the device open.
pub struct DiskQueue(Rc<Line>);

impl DiskQueue {
    pub fn new(device: Arc<Device>) -> Self {
        Self(Rc::new(Line::new(device)))
    }
}

pub(super) struct DiskRequest {
    line: Rc<Line>,
    token: u64,
    op: DiskOp,
    done_bytes: usize,
    retries: u8,
    batch: Batch,
    needs_worker: bool,
    vectors: Vectors,
}

impl DiskRequest {
    pub fn entry(&mut self) -> squeue::Entry {
        let file = self.line.device.file().expect("only files reach the ring");
        let (fd, done) = (Fd(file.file.as_raw_fd()), self.done_bytes);
        let flags = if self.retries > 0 || self.needs_worker {
            squeue::Flags::ASYNC
        } else {
            squeue::Flags::empty()
        };
        let entry = match &mut self.op {
            DiskOp::Read { offset, into } => {
                let rest = &mut into[done..];
                opcode::Read::new(fd, rest.as_mut_ptr(), rest.len() as u32)
                    .offset(*offset + done as u64)
                    .build()
            }
            DiskOp::Write { offset, data } => {
                let rest = self.vectors.describe(data.iter().map(|piece| &**piece), done);
                opcode::Writev::new(fd, rest.msg_iov, rest.msg_iovlen as _)
                    .offset(*offset + done as u64)
                    .rw_flags(if file.sync_writes { libc::RWF_DSYNC } else { 0 })
                    .build()
            }
            DiskOp::Flush => opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(),
            DiskOp::Reserve { .. } | DiskOp::Discard { .. } => unreachable!("not for the ring"),
        };
        entry.flags(flags)
    }

    /// For an engine that is going away: whether the kernel still has this request.
    pub fn abandon(&self) -> bool {
        self.line.clear();
        !matches!(self.op, DiskOp::Reserve { .. } | DiskOp::Discard { .. })
    }
}

impl Engine {
    /// Ends in a `Completion::Disk`. A range that is not whole blocks inside the device fails.
    pub fn submit_disk(&mut self, queue: &DiskQueue, mut op: DiskOp, token: u64) {
        let line = &queue.0;
        let (offset, len) = op.span();
        let result = match &line.device.backend {
            _ if line.device.check_range(offset, len).is_err() => Err(error_from(libc::EINVAL)),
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
                _ => return self.start_in_ring(line, op, token),
            },
        };
        self.finished.push_back(Completion::Disk { token, op, result });
    }

    fn start_in_lane(&mut self, line: &Rc<Line>, op: DiskOp, token: u64) {
        let mut lane = line.lane.as_ref().expect("SPDK's devices have lanes").borrow_mut();
        if !lane.is_busy() {
            self.polled.push(line.clone());
        }
        lane.submit(op, token);
    }

    /// Sends and collects on each lane that has requests.
    pub(super) fn poll_lanes(&mut self) {
        self.polled.retain(|line| {
            let mut lane = line.lane.as_ref().expect("only lanes are polled").borrow_mut();
            lane.poll(|(token, op, result)| {
                self.finished.push_back(Completion::Disk { token, op, result });
            });
            lane.is_busy()
        });
    }

    fn new_request(&mut self, line: &Rc<Line>, op: DiskOp, token: u64) -> DiskRequest {
        let (line, vectors) = (line.clone(), self.spare_vectors.pop().unwrap_or_default());
        let (done_bytes, retries, needs_worker) = (0, 0, line.needs_worker(&op, self.woke_at));
        self.with_workers += usize::from(needs_worker);
        DiskRequest { line, token, op, done_bytes, retries, batch: None, needs_worker, vectors }
    }

    fn start_in_ring(&mut self, line: &Rc<Line>, op: DiskOp, token: u64) {
        line.join(token, op);
        self.fill_ring(line);
    }

    fn fill_ring(&mut self, line: &Rc<Line>) {
        while let Some((token, op, batch)) = line.admit(self.woke_at) {
            let request = DiskRequest { batch, ..self.new_request(line, op, token) };
            self.issue(Request::Disk(request));
            self.has_new_disk_requests = true;
        }
    }

    fn change_space(&mut self, line: &Rc<Line>, change: Change, op: DiskOp, token: u64) {
        let thread = match line.space_thread.get() {
            Some(thread) => thread,
            None => {
                let results = self.space_results.0.clone();
                match SpaceThread::start(line.device.clone(), results, self.waker()) {
                    Ok(thread) => line.space_thread.get_or_init(|| thread),
                    // The disk is not at fault, so treat it like one that supports neither change.
                    Err(_) => {
                        let completion = Completion::Disk { token, op, result: Ok(()) };
                        return self.finished.push_back(completion);
                    }
                }
            }
        };
        let (span, request) = (op.span(), self.new_request(line, op, token));
        thread.submit(self.requests.insert(Request::Disk(request)), change, span);
    }

    pub(super) fn collect_space_results(&mut self) {
        while let Ok((key, code)) = self.space_results.1.try_recv() {
            let Request::Disk(request) = self.requests.remove(key) else {
                unreachable!("only disk requests go to a space thread")
            };
            let completion = self.complete(request, code);
            self.finished.push_back(completion);
        }
    }

    pub(super) fn continue_disk(
        &mut self,
        mut request: DiskRequest,
        mut code: i32,
    ) -> Option<Completion> {
        request.done_bytes += code.max(0) as usize;
        let is_short = (request.done_bytes as u64) < request.op.span().1;
        let is_turned_away = matches!(-code, libc::EAGAIN | libc::EINTR | libc::ECANCELED);
        if is_short && code > 0 || is_turned_away && request.retries < MAX_RETRIES {
            request.retries += u8::from(is_turned_away);
            self.issue(Request::Disk(request));
            return None;
        }
        if is_short && code == 0 {
            // The file has been cut short under us.
            code = -libc::EIO;
        }
        request.line.note_completion(request.done_bytes as u64, request.batch, self.woke_at);
        self.fill_ring(&request.line);
        Some(self.complete(request, code))
    }

    fn complete(&mut self, request: DiskRequest, code: i32) -> Completion {
        self.with_workers -= usize::from(request.needs_worker);
        self.spare_vectors.push(request.vectors);
        let result = if code < 0 { Err(error_from(-code)) } else { Ok(()) };
        Completion::Disk { token: request.token, op: request.op, result }
    }
}

fn error_from(errno: i32) -> DiskError {
    match errno {
        libc::ENOSPC | libc::EDQUOT => DiskError::NoSpace,
        errno => DiskError::Io { errno },
    }
}
