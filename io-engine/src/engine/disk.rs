//! A disk request that is with the ring or with a space thread.

use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::time::Instant;

use block::{DiskError, DiskOp};
use getset::{CopyGetters, Getters};
use io_uring::opcode;
use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, FsyncFlags};

use super::line::{Batch, Line};
use super::{Completion, Vectors};

/// How often a request that the kernel turned away unperformed is offered again.
const MAX_RETRIES: u8 = 64;

#[derive(CopyGetters, Getters)]
pub(super) struct DiskRequest {
    #[getset(get = "pub")]
    line: Rc<Line>,
    token: u64,
    op: DiskOp,
    done_bytes: usize,
    retries: u8,
    batch: Batch,
    #[getset(get_copy = "pub")]
    needs_worker: bool,
    vectors: Vectors,
}

impl DiskRequest {
    pub fn new(
        line: &Rc<Line>,
        token: u64,
        op: DiskOp,
        batch: Batch,
        vectors: Vectors,
        now: Instant,
    ) -> Self {
        let (needs_worker, line) = (line.needs_worker(&op, now), line.clone());
        Self { line, token, op, done_bytes: 0, retries: 0, batch, needs_worker, vectors }
    }

    pub fn entry(&mut self) -> Entry {
        let file = self.line.device().file().expect("only files reach the ring");
        let (fd, done) = (Fd(file.file.as_raw_fd()), self.done_bytes);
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
        if self.retries > 0 || self.needs_worker { entry.flags(Flags::ASYNC) } else { entry }
    }

    /// Takes the ring's result. Returns the request's own, or `None` if it is to be issued again.
    pub fn advance(&mut self, code: i32, now: Instant) -> Option<i32> {
        self.done_bytes += code.max(0) as usize;
        let is_short = (self.done_bytes as u64) < self.op.span().1;
        let is_turned_away = matches!(-code, libc::EAGAIN | libc::EINTR | libc::ECANCELED);
        if is_short && code > 0 || is_turned_away && self.retries < MAX_RETRIES {
            self.retries += u8::from(is_turned_away);
            return None;
        }
        self.line.note_completion(self.done_bytes as u64, self.batch, now);
        // A transfer that ends early means that the file has been cut short under us.
        Some(if is_short && code == 0 { -libc::EIO } else { code })
    }

    pub fn finish(self, code: i32, spare_vectors: &mut Vec<Vectors>) -> Completion {
        spare_vectors.push(self.vectors);
        let result = match -code {
            ..=0 => Ok(()),
            libc::ENOSPC | libc::EDQUOT => Err(DiskError::NoSpace),
            errno => Err(DiskError::Io { errno }),
        };
        Completion::Disk { token: self.token, op: self.op, result }
    }

    /// For an engine that is going away: whether the kernel still has this request.
    pub fn abandon(&self) -> bool {
        self.line.clear();
        !matches!(self.op, DiskOp::Reserve { .. } | DiskOp::Discard { .. })
    }
}
