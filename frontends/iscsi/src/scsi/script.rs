//! The operations that carry out a command, made one at a time.

use block::{BlockOp, Buf};
use vdisk::Op;

use super::sbc::{UNMAP_DESCRIPTOR_BYTES, unmap_range};
use super::{Extent, SECTOR};
use crate::limits::MAX_TRANSFER_BYTES;

#[derive(Default)]
pub(super) enum Steps {
    #[default]
    Nothing,
    Reads(Extent),
    /// UNMAP's descriptors, which have been checked.
    Ranges(Buf),
    List(std::vec::IntoIter<Op>),
}

#[derive(Default)]
pub(crate) struct Script {
    next: Option<Op>,
    rest: Steps,
}

impl Script {
    pub(super) fn one(op: Op) -> Self {
        Self { next: Some(op), rest: Steps::Nothing }
    }

    pub(super) fn of(mut rest: Steps) -> Self {
        Self { next: rest.next(), rest }
    }

    pub fn is_empty(&self) -> bool {
        self.next.is_none()
    }

    /// Whether there is an operation that may start beside `in_flight` others.
    pub fn can_issue(&self, in_flight: usize) -> bool {
        !self.is_empty() && (in_flight == 0 || matches!(self.rest, Steps::Ranges(_)))
    }

    /// Whether it is a VERIFY with more to read, which may go on for hours.
    pub fn is_long_check(&self) -> bool {
        matches!(self.rest, Steps::Reads(Extent { len: 1.., .. }))
    }

    /// The memory that the script's reads take, unless its writes took as much before them.
    pub fn reading_bytes(&self) -> usize {
        match self.next {
            Some(Op::Block(BlockOp::Read { len, .. })) => block::buffer_bytes(len),
            _ => 0,
        }
    }

    pub fn take_op(&mut self) -> Option<Op> {
        std::mem::replace(&mut self.next, self.rest.next())
    }
}

impl Steps {
    fn next(&mut self) -> Option<Op> {
        match self {
            Self::Nothing => None,
            Self::Reads(Extent { offset, len }) => {
                let bytes = (*len).min(MAX_TRANSFER_BYTES as u64);
                let read = BlockOp::Read { offset: *offset, len: bytes as usize };
                (*offset, *len) = (*offset + bytes, *len - bytes);
                (bytes > 0).then_some(Op::Block(read))
            }
            Self::Ranges(descriptors) => {
                let ranges = descriptors.chunks_exact(UNMAP_DESCRIPTOR_BYTES).map(unmap_range);
                let (index, (lba, count)) = ranges.enumerate().find(|(_, range)| range.1 > 0)?;
                let used_bytes = (index + 1) * UNMAP_DESCRIPTOR_BYTES;
                *descriptors = descriptors.slice(used_bytes..descriptors.len());
                Some(Op::Block(BlockOp::Zero { offset: lba * SECTOR, len: count * SECTOR }))
            }
            Self::List(ops) => ops.next(),
        }
    }
}
