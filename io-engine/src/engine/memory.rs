//! Requests on memory disks.
//!
//! A read is performed only when its completion is asked for. Its bytes are then in the nearest
//! cache for the caller, and those of the next read arrive from memory while the caller works.

use std::collections::VecDeque;
use std::rc::Rc;

use block::{BLOCK_BYTES, DiskOp};

use super::{Completion, Line};
use crate::device::{Backend, Memory};

/// Far fewer pages than the processor keeps translations for.
const MAX_TOUCHED: usize = 32;

#[derive(Default)]
pub(super) struct Reads {
    queue: VecDeque<(Rc<Line>, u64, DiskOp)>,
    /// How many at the front have had their first bytes prefetched.
    touched: usize,
}

impl Reads {
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn push(&mut self, line: Rc<Line>, token: u64, op: DiskOp) {
        self.queue.push_back((line, token, op));
    }

    pub fn perform_next(&mut self) -> Option<Completion> {
        if self.touched == 0 {
            // Only in a tight loop do the walks of the page tables overlap.
            self.touched = self.queue.len().min(MAX_TOUCHED);
            (0..self.touched).for_each(|index| self.prefetch(index, 1));
        }
        let (line, token, mut op) = self.queue.pop_front()?;
        self.touched -= 1;
        perform(memory_of(&line), &mut op);
        self.prefetch(0, BLOCK_BYTES);
        Some(Completion::Disk { token, op, result: Ok(()) })
    }

    fn prefetch(&self, index: usize, len: usize) {
        if let Some((line, _, DiskOp::Read { offset, .. })) = self.queue.get(index) {
            memory_of(line).prefetch(*offset, len);
        }
    }
}

fn memory_of(line: &Line) -> &Memory {
    let Backend::Memory(memory) = line.device().backend() else { unreachable!("not for memory") };
    memory
}

pub(super) fn perform(memory: &Memory, op: &mut DiskOp) {
    match op {
        DiskOp::Read { offset, into } => memory.read_at(*offset, into),
        DiskOp::Write { offset, data } => {
            let mut at = *offset;
            for piece in data {
                memory.write_at(at, piece);
                at += piece.len() as u64;
            }
        }
        DiskOp::Flush => {}
        DiskOp::Reserve { offset, len } => memory.reserve(*offset, *len),
        DiskOp::Discard { offset, len } => memory.discard(*offset, *len),
    }
}
