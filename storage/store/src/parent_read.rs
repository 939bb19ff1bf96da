//! A clone's questions to its ancestors, and an ancestor's answers to its clones.
//!
//! The two are separate vDisks, perhaps on different shards or nodes, so the caller carries both.

use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, Buf, MAX_ALLOCATION_BYTES, MAX_BUFFER_BYTES};
use serde::{Deserialize, Serialize};

use crate::format::{FAN_OUT, PageId, height_for};
use crate::geometry::MAX_VDISK_BYTES;
use crate::interface::VolumeKey;

/// So many ranges, as JSON, fit in one message to another node.
pub(crate) const MAX_COUNTED_RANGES: usize = 16_384;

/// A clone's question about blocks that it has not written. It changes nothing, so it may be
/// repeated, as long as the clone gets one answer.
#[derive(Debug, Clone)]
pub struct ParentRead {
    pub(crate) ticket: Ticket,
    pub(crate) depth: u16,
    pub(crate) question: Question,
}

/// What comes back for a [`ParentRead`]. Its buffers belong to one thread: see [`DetachedAnswer`].
#[derive(Debug)]
pub struct ParentReadAnswer {
    pub(crate) ticket: Ticket,
    pub(crate) result: Result<Vec<Buf>, BlockError>,
    pub(crate) is_overdue: bool,
}

/// A copy of a [`ParentReadAnswer`] that can be sent to another thread. Convert with `into`.
#[derive(Debug)]
pub struct DetachedAnswer {
    ticket: Ticket,
    result: Result<Vec<u8>, BlockError>,
}

/// The part of a [`ParentRead`] that goes to another node.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ParentQuestion(Question);

impl From<ParentReadAnswer> for DetachedAnswer {
    fn from(ParentReadAnswer { ticket, result, .. }: ParentReadAnswer) -> Self {
        let join = |pieces: Vec<Buf>| pieces.iter().map(|it| &**it).collect::<Vec<_>>().concat();
        Self { ticket, result: result.map(join) }
    }
}

impl From<DetachedAnswer> for ParentReadAnswer {
    fn from(DetachedAnswer { ticket, result }: DetachedAnswer) -> Self {
        Self { ticket, result: result.map(|bytes| vec![Buf::copy_from(&bytes)]), is_overdue: false }
    }
}

impl ParentRead {
    /// Whom it is for: 1 is the clone's source, 2 that one's source, and so on.
    pub fn depth(&self) -> usize {
        self.depth.into()
    }

    pub fn question(&self) -> ParentQuestion {
        ParentQuestion(self.question.clone())
    }

    /// Stands in for another node's, whose answer no store here may be given. `None` if no clone
    /// would ask that.
    pub fn on_behalf(ParentQuestion(question): ParentQuestion) -> Option<Self> {
        let ticket = Ticket { clone: VolumeKey(usize::MAX), waiter: 0 };
        question.is_sound().then_some(Self { ticket, depth: 1, question })
    }

    /// The answer if the ancestor is not open, or is none any more.
    pub fn refuse(self) -> ParentReadAnswer {
        self.answer(Err(BlockError::Unavailable))
    }

    /// The answer if the ancestor has not answered in time. No other is asked in its place.
    pub fn give_up(self) -> ParentReadAnswer {
        ParentReadAnswer { is_overdue: true, ..self.refuse() }
    }

    /// The answer that has this result, which may have come from another node.
    pub fn answer(self, result: Result<Vec<Buf>, BlockError>) -> ParentReadAnswer {
        let result = result.and_then(|pieces| {
            let bytes: usize = pieces.iter().map(|piece| piece.len()).sum();
            (bytes == self.question.answer_bytes()).then_some(pieces).ok_or(BlockError::Unavailable)
        });
        ParentReadAnswer { ticket: self.ticket, result, is_overdue: false }
    }
}

impl ParentReadAnswer {
    pub fn into_result(self) -> Result<Vec<Buf>, BlockError> {
        self.result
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

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Wanted {
    Data,
    /// One byte for each block, which says whether it is mapped.
    Allocation,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Question {
    Read(Wanted, Range<u64>),
    /// How many of these blocks are mapped? The answer is a number.
    Count(Vec<Range<u64>>),
    /// The answer is two numbers: the bytes that the snapshot maps, and the ancestors that it has.
    Ancestry,
    /// What does the snapshot itself say of each entry of this map page? The answer has a byte for
    /// each, and is never passed on.
    Outline(PageId),
}

impl Question {
    fn answer_bytes(&self) -> usize {
        match self {
            Self::Read(Wanted::Data, blocks) => (blocks.end - blocks.start) as usize * BLOCK_BYTES,
            Self::Read(Wanted::Allocation, blocks) => (blocks.end - blocks.start) as usize,
            Self::Count(_) => size_of::<u64>(),
            Self::Ancestry => 2 * size_of::<u64>(),
            Self::Outline(_) => FAN_OUT as usize,
        }
    }

    fn is_sound(&self) -> bool {
        let height = height_for(MAX_VDISK_BYTES / BLOCK_BYTES as u64);
        let is_in_a_map =
            |blocks: &Range<u64>| !blocks.is_empty() && blocks.end <= FAN_OUT.pow(height.into());
        match self {
            Self::Read(_, blocks) => {
                // A range that is not aligned touches one block more.
                is_in_a_map(blocks)
                    && blocks.end - blocks.start <= MAX_ALLOCATION_BYTES / BLOCK_BYTES as u64 + 1
                    && self.answer_bytes() <= MAX_BUFFER_BYTES
            }
            Self::Count(ranges) => ranges.iter().all(is_in_a_map),
            Self::Ancestry => true,
            Self::Outline(PageId { level, index }) => {
                (1..=height).contains(level) && *index < FAN_OUT.pow((height - level).into())
            }
        }
    }
}

/// The answer that is these numbers.
pub(crate) fn tell_numbers(numbers: &[u64]) -> Vec<Buf> {
    vec![Buf::copy_from(&numbers.iter().flat_map(|it| it.to_le_bytes()).collect::<Vec<_>>())]
}

pub(crate) fn numbers_in<const N: usize>(answer: &[Buf]) -> [u64; N] {
    std::array::from_fn(|index| u64::from_le_bytes(answer[0].as_chunks().0[index]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_behalf(json: &str) -> Option<ParentRead> {
        ParentRead::on_behalf(serde_json::from_str(json).unwrap())
    }

    #[test]
    fn another_nodes_question_and_answer_are_checked() {
        let unsound = [
            r#"{"read": ["data", {"start": 5, "end": 5}]}"#,
            r#"{"read": ["data", {"start": 0, "end": 8192}]}"#,
            r#"{"count": [{"start": 0, "end": 18446744073709551615}]}"#,
            r#"{"outline": {"level": 0, "index": 0}}"#,
            r#"{"outline": {"level": 5, "index": 1}}"#,
        ];
        unsound.into_iter().for_each(|json| assert!(on_behalf(json).is_none(), "{json}"));
        let read = on_behalf(r#"{"read": ["allocation", {"start": 0, "end": 8192}]}"#).unwrap();
        let answer = |bytes| read.clone().answer(Ok(vec![Buf::copy_from(&vec![1; bytes])]));
        assert!(answer(8192).into_result().is_ok() && answer(8191).into_result().is_err());
    }
}
