//! The questions that a clone has put to its source, and those that its own clones have put to it.

use std::collections::VecDeque;
use std::ops::Range;

use block::{BlockError, Buf};
use slab::Slab;

use crate::format::LayerId;
use crate::groups::Piece;
use crate::parent_read::{Asker, Finding, ParentReadAnswer, Question};
use crate::runtime::Reply;
use crate::shard::Sender;

pub(crate) enum Waiter {
    Piece(Piece),
    /// The census, on behalf of a clone of this one.
    Census(Reply<Option<u64>>),
    /// A checkpoint, for the block under a patch.
    Drain(Reply<Result<Buf, BlockError>>),
    /// A layer that has come to cover the blocks.
    Layer(LayerId),
}

/// An answer that someone else has to act on.
pub(crate) enum Answered {
    Piece(Piece, Result<Vec<Buf>, BlockError>),
    /// A checkpoint has to store the count.
    Covered,
}

/// A [`Question::Count`] that waits for the census.
#[derive(Clone)]
pub(crate) struct Count {
    pub asker: Asker,
    pub view: LayerId,
    pub blocks: Vec<Range<u64>>,
}

#[derive(derive_new::new, getset::CopyGetters)]
pub(crate) struct ParentReads {
    sender: Sender,
    #[new(default)]
    waiters: Slab<Waiter>,
    /// How many mapped blocks of the source each layer has come to cover.
    #[new(default)]
    covered: Vec<(LayerId, u64)>,
    #[new(default)]
    awaited_for_layers: usize,
    #[new(default)]
    counts: VecDeque<Count>,
    /// The source's last answer was an error.
    #[new(default)]
    #[getset(get_copy = "pub")]
    has_failed: bool,
}

impl ParentReads {
    pub fn ask(&mut self, question: Question, waiter: Waiter) {
        self.sender.ask_source(self.waiters.insert(waiter), question);
    }

    pub fn awaits_answers(&self) -> bool {
        !self.waiters.is_empty()
    }

    pub fn answered(&mut self, answer: ParentReadAnswer) -> Option<Answered> {
        self.has_failed = answer.result.is_err();
        match (self.waiters.remove(answer.ticket.waiter), answer.result) {
            (Waiter::Piece(piece), Ok(Finding::Pieces(pieces))) => {
                return Some(Answered::Piece(piece, Ok(pieces)));
            }
            (Waiter::Piece(piece), Err(error)) => return Some(Answered::Piece(piece, Err(error))),
            (Waiter::Drain(reply), Ok(Finding::Pieces(mut block))) => {
                reply.send(Ok(block.swap_remove(0)))
            }
            (Waiter::Drain(reply), Err(error)) => reply.send(Err(error)),
            (Waiter::Census(reply), Ok(Finding::Count(count))) => reply.send(Some(count)),
            (Waiter::Census(reply), Err(_)) => reply.send(None),
            (Waiter::Layer(layer), result) => {
                self.awaited_for_layers -= 1;
                // Without an answer only the figure of shared space suffers.
                if let Ok(Finding::Count(blocks)) = result {
                    self.covered.push((layer, blocks));
                    return Some(Answered::Covered);
                }
            }
            _ => unreachable!("an answer is of its question's kind"),
        }
        None
    }

    /// Asks the source how many of the blocks that a layer now covers were mapped.
    pub(super) fn count_covered(&mut self, layer: LayerId, blocks: Vec<Range<u64>>) {
        if !blocks.is_empty() {
            self.awaited_for_layers += 1;
            self.ask(Question::Count(blocks), Waiter::Layer(layer));
        }
    }

    pub(super) fn has_covered(&self) -> bool {
        !self.covered.is_empty()
    }

    /// The answers, once all have come or it `is_late`.
    pub(super) fn take_covered(&mut self, is_late: bool) -> Option<Vec<(LayerId, u64)>> {
        (self.awaited_for_layers == 0 || is_late).then(|| std::mem::take(&mut self.covered))
    }

    pub fn queue_count(&mut self, count: Count) {
        self.counts.push_back(count);
    }

    pub(super) fn next_count(&self) -> Option<Count> {
        self.counts.front().cloned()
    }

    pub(super) fn answer_count(&mut self, result: Result<Finding, BlockError>) {
        let count = self.counts.pop_front().expect("it stays in line until it is answered");
        self.sender.answer_clone(count.asker, result);
    }

    pub fn refuse_counts(&mut self) {
        for count in self.counts.drain(..) {
            self.sender.answer_clone(count.asker, Err(BlockError::Unavailable));
        }
    }
}

pub(super) fn add_range(ranges: &mut Vec<Range<u64>>, blocks: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == blocks.start => last.end = blocks.end,
        _ => ranges.push(blocks),
    }
}
