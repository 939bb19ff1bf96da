//! A clone's questions to its source, and a source's answers to its clones.
//!
//! The two are separate vDisks, perhaps on different shards, so the caller carries both.

use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, Buf};

use super::read::{Reader, Wanted};
use super::{Phase, Volume};
use crate::format::LayerId;
use crate::interface::{SnapshotId, VolumeKey};
use crate::shard::Shard;
use crate::tasks::Reply;

/// A clone's question about blocks that it has not written.
#[derive(Debug)]
pub struct ParentRead {
    ticket: Ticket,
    question: Question,
}

/// What comes back for a [`ParentRead`]. Its buffers belong to one thread: see [`DetachedAnswer`].
#[derive(Debug)]
pub struct ParentReadAnswer {
    pub(crate) ticket: Ticket,
    result: Result<Finding, BlockError>,
}

/// A copy of a [`ParentReadAnswer`] that can be sent to another thread. Convert with `into`.
#[derive(Debug)]
pub struct DetachedAnswer {
    ticket: Ticket,
    result: Result<Finding<Vec<u8>>, BlockError>,
}

impl From<ParentReadAnswer> for DetachedAnswer {
    fn from(ParentReadAnswer { ticket, result }: ParentReadAnswer) -> Self {
        let join = |pieces: Vec<Buf>| pieces.iter().map(|it| &**it).collect::<Vec<_>>().concat();
        Self { ticket, result: result.map(|finding| finding.map(join)) }
    }
}

impl From<DetachedAnswer> for ParentReadAnswer {
    fn from(DetachedAnswer { ticket, result }: DetachedAnswer) -> Self {
        let buffer = |bytes: Vec<u8>| vec![Buf::copy_from(&bytes)];
        Self { ticket, result: result.map(|finding| finding.map(buffer)) }
    }
}

impl ParentRead {
    /// The answer if the source is not open.
    pub fn refuse(self) -> ParentReadAnswer {
        ParentReadAnswer { ticket: self.ticket, result: Err(BlockError::Unavailable) }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Ticket {
    pub clone: VolumeKey,
    waiter: usize,
}

#[derive(Debug)]
pub(crate) enum Question {
    Read(Wanted, Range<u64>),
    /// How many of these blocks are mapped?
    Count(Vec<Range<u64>>),
}

#[derive(Debug)]
pub(crate) enum Finding<Bytes = Vec<Buf>> {
    Pieces(Bytes),
    Count(u64),
}

impl<Bytes> Finding<Bytes> {
    fn map<Other>(self, convert: impl FnOnce(Bytes) -> Other) -> Finding<Other> {
        match self {
            Self::Pieces(bytes) => Finding::Pieces(convert(bytes)),
            Self::Count(count) => Finding::Count(count),
        }
    }
}

pub(crate) enum Waiter {
    Piece {
        read: usize,
        index: usize,
    },
    /// The census, on behalf of a clone of this one.
    Census(Reply<Option<u64>>),
    /// A layer that has come to cover the blocks.
    Layer(LayerId),
}

/// Where an answer goes.
#[derive(Clone, Copy)]
pub(crate) struct Asker {
    route: u64,
    ticket: Ticket,
}

impl Asker {
    pub fn answer(self, shard: &mut Shard, result: Result<Finding, BlockError>) {
        let answer = ParentReadAnswer { ticket: self.ticket, result };
        shard.parent_read_answers.push_back((self.route, answer));
    }
}

/// A [`Question::Count`] that waits for the census.
#[derive(Clone)]
pub(crate) struct Count {
    pub asker: Asker,
    pub view: LayerId,
    pub blocks: Vec<Range<u64>>,
}

impl Volume {
    pub fn refer(&mut self, shard: &mut Shard, question: Question, waiter: Waiter) {
        self.requests_in_flight += 1;
        let ticket = Ticket { clone: self.key, waiter: self.referred.insert(waiter) };
        shard.parent_reads.push_back((self.key, ParentRead { ticket, question }));
    }

    pub fn parent_read_answered(&mut self, shard: &mut Shard, answer: ParentReadAnswer) {
        self.requests_in_flight -= 1;
        match (self.referred.remove(answer.ticket.waiter), answer.result) {
            _ if self.phase == Phase::Ended => {}
            (Waiter::Piece { read, index }, Ok(Finding::Pieces(pieces))) => {
                self.source_answered(shard, read, index, Ok(pieces));
            }
            (Waiter::Piece { read, index }, Err(error)) => {
                self.source_answered(shard, read, index, Err(error));
            }
            (Waiter::Census(reply), Ok(Finding::Count(count))) => reply.send(Some(count)),
            (Waiter::Census(reply), Err(_)) => reply.send(None),
            (Waiter::Layer(layer), result) => {
                self.snapshots.counts_awaited -= 1;
                // Without an answer only the figure of shared space suffers.
                if let Ok(Finding::Count(blocks)) = result {
                    self.snapshots.covered.push((layer, blocks));
                    self.checkpoint_wanted |= self.frozen.is_none();
                }
            }
            _ => unreachable!("an answer is of its question's kind"),
        }
    }

    pub fn take_parent_read(
        &mut self,
        shard: &mut Shard,
        SnapshotId(view): SnapshotId,
        ParentRead { ticket, question }: ParentRead,
        route: u64,
    ) {
        let asker = Asker { route, ticket };
        match question {
            _ if self.phase == Phase::Ended => asker.answer(shard, Err(BlockError::Unavailable)),
            Question::Read(wanted, blocks) => {
                let bytes = blocks.start * BLOCK_BYTES as u64..blocks.end * BLOCK_BYTES as u64;
                self.read(shard, Some(view), wanted, bytes, Reader::Clone(asker));
            }
            Question::Count(blocks) => {
                self.counts.push_back(Count { asker, view, blocks });
            }
        }
    }
}
