//! A clone's questions to its source, and a source's answers to its clones.
//!
//! The two are separate vDisks, perhaps on different shards, so the caller carries both.

use std::ops::Range;

use block::{BlockError, Buf};

use crate::interface::VolumeKey;

/// A clone's question about blocks that it has not written.
#[derive(Debug)]
pub struct ParentRead {
    pub(crate) ticket: Ticket,
    pub(crate) question: Question,
}

/// What comes back for a [`ParentRead`]. Its buffers belong to one thread: see [`DetachedAnswer`].
#[derive(Debug)]
pub struct ParentReadAnswer {
    pub(crate) ticket: Ticket,
    pub(crate) result: Result<Finding, BlockError>,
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
    pub waiter: usize,
}

/// Where an answer goes.
#[derive(Clone, Copy)]
pub(crate) struct Asker {
    pub route: u64,
    pub ticket: Ticket,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    Data,
    /// One byte for each block, which says whether it is mapped.
    Allocation,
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
