//! The part of a slot that a replica takes, and how its slot number says so.

use serde::{Deserialize, Serialize};

const IS_PIECE: u32 = 1 << 31;
const IS_MEDIUM: u32 = 1 << 30;
const INDEX_SHIFT: u32 = 24;
const MAX_PIECES: u32 = 64;

/// How much of a slot a group takes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GroupSize {
    Small,
    Medium,
    #[default]
    Whole,
}

impl GroupSize {
    /// The sizes for which slots are split. A list by size is in this order.
    pub const PIECES: [Self; 2] = [Self::Small, Self::Medium];

    /// The lower bounds are for the simulator's small slots.
    pub fn blocks(self, slot_blocks: usize) -> usize {
        match self {
            Self::Small => (slot_blocks / MAX_PIECES as usize).max(8),
            Self::Medium => (slot_blocks / 8).max(16),
            Self::Whole => slot_blocks,
        }
    }

    pub fn per_slot(self, slot_blocks: usize) -> u32 {
        (slot_blocks / self.blocks(slot_blocks)) as u32
    }

    pub fn is_whole(&self) -> bool {
        *self == Self::Whole
    }
}

/// What a replica's slot number stands for: one of a slot's equal pieces, or all of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SlotPiece {
    pub slot: u32,
    pub size: GroupSize,
    pub index: u32,
}

impl SlotPiece {
    /// The number of a later slot leaves no bits for a piece.
    pub(crate) const LAST_SPLIT_SLOT: u32 = (1 << INDEX_SHIFT) - 1;

    pub fn from_number(number: u32) -> Self {
        if number & IS_PIECE == 0 {
            return Self { slot: number, size: GroupSize::Whole, index: 0 };
        }
        let size = if number & IS_MEDIUM == 0 { GroupSize::Small } else { GroupSize::Medium };
        let index = (number >> INDEX_SHIFT) % MAX_PIECES;
        Self { slot: number & Self::LAST_SPLIT_SLOT, size, index }
    }

    pub fn number(self) -> u32 {
        match self.size {
            GroupSize::Small => IS_PIECE | self.index << INDEX_SHIFT | self.slot,
            GroupSize::Medium => IS_PIECE | IS_MEDIUM | self.index << INDEX_SHIFT | self.slot,
            GroupSize::Whole => self.slot,
        }
    }

    /// The piece of this size that has all these blocks of a disk, if there can be one.
    pub fn around(
        blocks: std::ops::Range<u64>,
        size: GroupSize,
        slot_blocks: usize,
    ) -> Option<Self> {
        let (len, whole) = (size.blocks(slot_blocks) as u64, slot_blocks as u64);
        let (slot, index) = (u32::try_from(blocks.start / whole).ok()?, blocks.start % whole / len);
        let piece = Self { slot, size, index: index as u32 };
        let has_number = Self::from_number(piece.number()) == piece;
        (has_number && blocks.end <= piece.first_block(slot_blocks) + len).then_some(piece)
    }

    /// On its disk.
    pub fn first_block(self, slot_blocks: usize) -> u64 {
        let within = self.index as usize * self.size.blocks(slot_blocks);
        u64::from(self.slot) * slot_blocks as u64 + within as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::GROUP_BLOCKS;

    #[test]
    fn slot_numbers_name_the_documented_blocks() {
        for (number, size, first, len) in [
            (0x7fff_fffe, GroupSize::Whole, 0x7fff_fffe * 1024, 1024),
            (0xbf00_0005, GroupSize::Small, 5 * 1024 + 63 * 16, 16),
            (0xc3ff_ffff, GroupSize::Medium, 0xff_ffff * 1024 + 3 * 128, 128),
        ] {
            let piece = SlotPiece::from_number(number);
            assert_eq!((piece.number(), piece.first_block(GROUP_BLOCKS)), (number, first));
            let around = |blocks| SlotPiece::around(blocks, size, GROUP_BLOCKS);
            assert_eq!(around(first + 1..first + len), Some(piece));
            assert_eq!(around(first + 1..first + len + 1), None);
        }
        let beyond = (1 << 24) * 1024;
        assert_eq!(SlotPiece::around(beyond..beyond + 1, GroupSize::Small, GROUP_BLOCKS), None);
    }
}
