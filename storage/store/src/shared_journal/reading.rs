//! Reads the whole of an earlier run's journal, as far as it can be read.

use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, BlockOp, Buf, MAX_TRANSFER_BYTES};

use crate::format::{Entry, JournalRef, decode_frames};
use crate::pool::Verdict;

const BLOCKS_PER_READ: usize = MAX_TRANSFER_BYTES / BLOCK_BYTES;

pub(crate) struct Reading {
    journal: u64,
    blocks: Vec<Option<Buf>>,
    /// By tag.
    reads: Vec<Range<usize>>,
    sent: usize,
    answered: usize,
    verdict: Verdict,
}

impl Reading {
    pub fn new(journal: JournalRef, verdict: Verdict) -> Self {
        let count = journal.blocks as usize;
        let starts = (0..count).step_by(BLOCKS_PER_READ);
        let reads = starts.map(|start| start..count.min(start + BLOCKS_PER_READ)).collect();
        Self {
            journal: journal.id,
            blocks: vec![None; count],
            reads,
            sent: 0,
            answered: 0,
            verdict,
        }
    }

    /// With its tag.
    pub fn poll_read(&mut self) -> Option<(u64, BlockOp)> {
        let blocks = self.reads.get(self.sent)?;
        let (offset, len) = ((blocks.start * BLOCK_BYTES) as u64, blocks.len() * BLOCK_BYTES);
        self.sent += 1;
        Some((self.sent as u64 - 1, BlockOp::Read { offset, len }))
    }

    pub fn take_answer(&mut self, tag: u64, result: Result<Vec<Buf>, BlockError>) {
        self.answered += 1;
        let blocks = self.reads[tag as usize].clone();
        match result {
            Ok(pieces) => {
                let found = pieces.iter().flat_map(|piece| {
                    (0..piece.len())
                        .step_by(BLOCK_BYTES)
                        .map(|at| piece.slice(at..at + BLOCK_BYTES))
                });
                self.blocks[blocks].iter_mut().zip(found).for_each(|(to, it)| *to = Some(it));
            }
            // A salvage is to have every block that there is.
            Err(_) if blocks.len() > 1 => self.reads.extend(blocks.map(|block| block..block + 1)),
            Err(error) => self.verdict = Verdict::Incomplete(error.to_string()),
        }
    }

    /// Once every read has been answered.
    pub fn verdict(&self) -> Option<Verdict> {
        (self.answered == self.reads.len()).then(|| self.verdict.clone())
    }

    pub fn entries(&self) -> impl Iterator<Item = (Entry, &[u8])> {
        decode_frames(self.journal, &self.blocks)
    }
}
