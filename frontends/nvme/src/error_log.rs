//! The Error Information log (01h).

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use crate::command::{Sqe, Status};
use crate::fields::{PutFields, u64_at};
use crate::limits::MAX_ERROR_ENTRIES;
use crate::nvm;

const ENTRY_BYTES: usize = 64;

/// One controller's latest failures, newest first. Each of its queues holds a clone.
#[derive(Clone, Default)]
pub(crate) struct ErrorLog(Rc<RefCell<VecDeque<[u8; ENTRY_BYTES]>>>);

impl ErrorLog {
    pub fn record(&self, queue_id: u16, sqe: &Sqe, status: Status) {
        // These are answers that hosts expect: a lock is taken, or a probe finds nothing.
        if let Status::COMPARE_FAILURE | Status::FAILED_FUSED | Status::NO_SUCH_SETTING = status {
            return;
        }
        let mut entry = [0; ENTRY_BYTES];
        entry.put_u64(0, self.count() + 1);
        entry.put_u16(8, queue_id);
        entry.put_u16(10, sqe.cid());
        entry.put_u16(12, status.0 << 1);
        entry.put_u16(14, u16::MAX); // no parameter is singled out
        if queue_id != 0 && nvm::names_sectors(sqe.opcode()) {
            entry.put_u64(16, sqe.qword(10));
        }
        if sqe.fctype().is_none() {
            entry.put_u32(24, sqe.nsid());
        }
        let mut entries = self.0.borrow_mut();
        entries.truncate(MAX_ERROR_ENTRIES - 1);
        entries.push_front(entry);
    }

    /// How many failures there have ever been.
    pub fn count(&self) -> u64 {
        self.0.borrow().front().map_or(0, |newest| u64_at(newest, 0))
    }

    pub fn page(&self) -> Vec<u8> {
        let mut page: Vec<_> = self.0.borrow().iter().flatten().copied().collect();
        page.resize(MAX_ERROR_ENTRIES * ENTRY_BYTES, 0);
        page
    }
}
