//! The part of a block that a patch holds.

use std::ops::Range;

use block::{BLOCK_BYTES, SECTOR_BYTES};

const SECTORS: usize = BLOCK_BYTES / SECTOR_BYTES;
const _: () = assert!(SECTORS == u8::BITS as usize);

/// Some of a block's sectors, the first as the lowest bit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Sectors(pub(super) u8);

impl Sectors {
    pub const ALL: Self = Self(u8::MAX);

    /// Those at these bytes of the block.
    pub fn at(bytes: Range<usize>) -> Self {
        Self((bytes.start / SECTOR_BYTES..bytes.end / SECTOR_BYTES).map(|it| 1 << it).sum())
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Copies them from one block to another.
    pub fn copy(self, from: &[u8], to: &mut [u8]) {
        for start in (0..SECTORS).filter(|it| self.0 >> it & 1 == 1).map(|it| it * SECTOR_BYTES) {
            to[start..][..SECTOR_BYTES].copy_from_slice(&from[start..][..SECTOR_BYTES]);
        }
    }
}
