//! The questions that a clone has put to its ancestors, and those that its own clones have put to it.

use std::collections::VecDeque;
use std::ops::Range;

use block::{BlockError, Buf};
use slab::Slab;

use super::origins::{Origins, Shortcuts, Trace};
use crate::format::{LayerId, PageId};
use crate::groups::Piece;
use crate::parent_read::{Asker, MAX_COUNTED_RANGES, ParentReadAnswer, Question};
use crate::runtime::Reply;
use crate::shard::Sender;

pub(super) type CountReply = Reply<Result<Vec<Buf>, BlockError>>;

pub(crate) enum Waiter {
    Piece(Piece),
    Task(Reply<Result<Vec<Buf>, BlockError>>),
    /// A checkpoint, for the block under a patch.
    Drain(Reply<Result<Buf, BlockError>>),
    /// Without a task that waits for it, it is for the shortcuts.
    Trace(Box<Trace>, Option<Reply<Result<Origins, BlockError>>>),
}

/// What an ancestor has said of one piece of a host's read.
pub(crate) type Answered = (Piece, Result<Vec<Buf>, BlockError>);

/// A clone's question that waits for the census.
#[derive(Clone)]
pub(crate) struct Query {
    pub asker: Asker,
    pub view: LayerId,
    pub question: Question,
}

/// What a vDisk stands on. The default is for one that is no clone.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Ancestry {
    /// What its source's snapshot maps.
    pub bytes: u64,
    pub ancestors: u64,
}

#[derive(getset::CopyGetters)]
pub(crate) struct ParentReads {
    sender: Sender,
    #[getset(get_copy = "pub")]
    has_source: bool,
    /// `None` until the source has told it.
    #[getset(get_copy = "pub")]
    ancestry: Option<Ancestry>,
    shortcuts: Shortcuts,
    /// Each with what to ask the source if it has gone past that in vain.
    waiters: Slab<(Waiter, Option<Question>)>,
    queries: VecDeque<Query>,
    /// The source's last answer was an error.
    #[getset(get_copy = "pub")]
    has_failed: bool,
}

impl ParentReads {
    pub(super) fn new(sender: Sender, has_source: bool, shortcuts: Shortcuts) -> Self {
        let (waiters, queries, has_failed) = Default::default();
        Self {
            sender,
            has_source,
            ancestry: (!has_source).then(Ancestry::default),
            shortcuts,
            waiters,
            queries,
            has_failed,
        }
    }

    pub fn ask(&mut self, question: Question, waiter: Waiter) {
        self.ask_ancestor(1, question, waiter);
    }

    /// The question must have the same answer there as at the source.
    pub fn ask_ancestor(&mut self, depth: u16, question: Question, waiter: Waiter) {
        let again = (depth > 1 && matches!(question, Question::Read(..))).then(|| question.clone());
        self.sender.ask_ancestor(self.waiters.insert((waiter, again)), depth, question);
    }

    /// The depth of the ancestor to ask for a block, or `None` if it is a hole in all of them. If
    /// that is not known, and it `may_trace`, it is found out for the next time.
    #[inline]
    pub fn depth_of(&mut self, block: u64, may_trace: bool) -> Option<u16> {
        if self.ancestry.is_none_or(|it| it.ancestors < 2) {
            return Some(1);
        }
        self.shortcuts.get(block).unwrap_or_else(|| {
            let page = PageId::block(block).ancestor(1);
            if may_trace && self.shortcuts.begin_trace(page) {
                self.trace(page, None);
            }
            Some(1)
        })
    }

    pub(super) fn trace(
        &mut self,
        page: PageId,
        reply: Option<Reply<Result<Origins, BlockError>>>,
    ) {
        self.ask(Question::Outline(page), Waiter::Trace(Trace::new(page).into(), reply));
    }

    pub fn awaits_answers(&self) -> bool {
        !self.waiters.is_empty()
    }

    pub fn answered(&mut self, answer: ParentReadAnswer) -> Option<Answered> {
        let ((waiter, again), result) = (self.waiters.remove(answer.ticket.waiter), answer.result);
        // An ancestor in between may have been flattened, and the one beyond it deleted.
        if let (Some(Question::Read(wanted, blocks)), Err(BlockError::Unavailable)) =
            (again, &result)
        {
            self.shortcuts.forget(&blocks);
            if !answer.is_overdue {
                self.ask(Question::Read(wanted, blocks), waiter);
                return None;
            }
        }
        if !matches!(waiter, Waiter::Task(_) | Waiter::Trace(..)) {
            self.has_failed = result.is_err();
        }
        match waiter {
            Waiter::Piece(piece) => return Some((piece, result)),
            Waiter::Task(reply) => reply.send(result),
            Waiter::Drain(reply) => reply.send(result.map(|mut block| block.swap_remove(0))),
            Waiter::Trace(mut trace, reply) => {
                let page = trace.page();
                match (result.map(|outline| trace.take_in(&outline[0])), reply) {
                    (Ok(Some(depth)), reply) => self.ask_ancestor(
                        depth,
                        Question::Outline(page),
                        Waiter::Trace(trace, reply),
                    ),
                    (end, Some(reply)) => reply.send(end.map(|_| trace.into_origins())),
                    (end, None) => {
                        self.shortcuts.end_trace(page, end.ok().map(|_| trace.into_origins()))
                    }
                }
            }
        }
        None
    }

    pub(super) fn set_ancestry(&mut self, ancestry: Ancestry) {
        self.ancestry.get_or_insert(ancestry);
    }

    /// The catalog no longer names a source.
    pub(super) fn detach(&mut self) {
        (self.has_source, self.ancestry) = (false, Some(Ancestry::default()));
        self.has_failed = false;
    }

    /// Asks the source how many of the blocks it maps. The answers are to be added up.
    pub(super) fn count(&mut self, blocks: &[Range<u64>]) -> Vec<CountReply> {
        let ask = |blocks: &[Range<u64>]| {
            let (reply, sender) = Reply::pair();
            self.ask(Question::Count(blocks.to_vec()), Waiter::Task(sender));
            reply
        };
        blocks.chunks(MAX_COUNTED_RANGES).map(ask).collect()
    }

    pub fn queue_query(&mut self, query: Query) {
        self.queries.push_back(query);
    }

    pub(super) fn next_query(&self) -> Option<Query> {
        self.queries.front().cloned()
    }

    pub(super) fn answer_query(&mut self, result: Result<Vec<Buf>, BlockError>) {
        let query = self.queries.pop_front().expect("it stays in line until it is answered");
        self.sender.answer_clone(query.asker, result);
    }

    pub fn refuse_queries(&mut self) {
        for query in self.queries.drain(..) {
            self.sender.answer_clone(query.asker, Err(BlockError::Unavailable));
        }
    }
}

pub(super) fn add_range(ranges: &mut Vec<Range<u64>>, blocks: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == blocks.start => last.end = blocks.end,
        _ => ranges.push(blocks),
    }
}
