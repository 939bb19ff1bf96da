//! Pages of the map.

use std::ops::Range;

use block::BLOCK_BYTES;
use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Address, GroupId, LayerId};

const POINTER_BYTES: usize = size_of::<RawPointer>();
pub(crate) const FAN_OUT: u64 = (BLOCK_BYTES / POINTER_BYTES) as u64;

/// Where a block of data, or a page of pointers, is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pointer {
    /// Reads as zeros.
    Unmapped,
    Stored {
        at: Address,
        crc: u32,
    },
    /// Was under a page that no replica could supply. Reads fail until it is overwritten.
    Lost,
    /// The same as at this place in that layer, or in the one that has taken it over.
    InLayer(LayerId),
    /// The same as in the snapshot that the vDisk is a clone of.
    InSource,
}

impl Pointer {
    pub fn address(self) -> Option<Address> {
        match self {
            Self::Stored { at, .. } => Some(at),
            _ => None,
        }
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub(super) struct RawPointer {
    kind: U16,
    position: U16,
    group: U32,
    crc: U32,
}

const UNMAPPED: u16 = 0;
const STORED: u16 = 1;
const LOST: u16 = 2;
const IN_LAYER: u16 = 3;
const IN_SOURCE: u16 = 4;

impl RawPointer {
    pub fn new(pointer: Pointer) -> Self {
        let (kind, position, group, crc) = match pointer {
            Pointer::Unmapped => (UNMAPPED, 0, 0, 0),
            Pointer::Stored { at, crc } => (STORED, at.position, at.group.0, crc),
            Pointer::Lost => (LOST, 0, 0, 0),
            Pointer::InLayer(layer) => (IN_LAYER, 0, layer.0, 0),
            Pointer::InSource => (IN_SOURCE, 0, 0, 0),
        };
        Self { kind: kind.into(), position: position.into(), group: group.into(), crc: crc.into() }
    }

    pub fn get(&self) -> Pointer {
        let at = Address { group: GroupId(self.group.get()), position: self.position.get() };
        match self.kind.get() {
            UNMAPPED => Pointer::Unmapped,
            STORED => Pointer::Stored { at, crc: self.crc.get() },
            IN_LAYER => Pointer::InLayer(LayerId(self.group.get())),
            IN_SOURCE => Pointer::InSource,
            _ => Pointer::Lost,
        }
    }
}

/// A page from one of its entries on, so that this is entry 0.
pub(crate) fn page_from(page: &[u8], entry: u64) -> &[u8] {
    &page[entry as usize * POINTER_BYTES..][..POINTER_BYTES]
}

pub(crate) fn pointer_at(page: &[u8], entry: u64) -> Pointer {
    RawPointer::ref_from_bytes(page_from(page, entry)).expect("sized above").get()
}

pub(crate) fn set_pointer(page: &mut [u8], entry: u64, pointer: Pointer) {
    let bytes = &mut page[entry as usize * POINTER_BYTES..][..POINTER_BYTES];
    bytes.copy_from_slice(RawPointer::new(pointer).as_bytes());
}

/// A place in the tree. Level 0 is a block of data, and level 1 a page that points at data.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PageId {
    pub level: u8,
    pub index: u64,
}

impl PageId {
    pub fn block(index: u64) -> Self {
        Self { level: 0, index }
    }

    /// The place at `level` that is, or is above, this one.
    pub fn ancestor(self, level: u8) -> Self {
        // Dividing by a constant is a multiplication; dividing by a power of it would not be.
        Self { level, index: (self.level..level).fold(self.index, |index, _| index / FAN_OUT) }
    }

    pub fn child(self, entry: u64) -> Self {
        Self { level: self.level - 1, index: self.index * FAN_OUT + entry }
    }

    /// Which entry of the page above points here.
    pub fn entry(self) -> u64 {
        self.index % FAN_OUT
    }

    /// The blocks of the vDisk at or under this place.
    pub fn blocks(self) -> Range<u64> {
        let span = FAN_OUT.pow(self.level.into());
        self.index * span..(self.index + 1) * span
    }
}

/// The levels of pages that a vDisk of this size needs.
pub(crate) fn height_for(blocks: u64) -> u8 {
    (blocks.max(2) - 1).ilog(FAN_OUT) as u8 + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pointer_has_its_documented_bytes() {
        let mut page = [0; BLOCK_BYTES];
        let at = Address { group: GroupId(0x0403_0201), position: 0x0105 };
        let pointer = Pointer::Stored { at, crc: 0xddcc_bbaa };
        set_pointer(&mut page, 340, pointer);
        assert_eq!(page[4080..4092], [1, 0, 5, 1, 1, 2, 3, 4, 0xaa, 0xbb, 0xcc, 0xdd]);
        assert_eq!((pointer_at(&page, 340), pointer_at(&page, 339)), (pointer, Pointer::Unmapped));
        set_pointer(&mut page, 0, Pointer::InLayer(LayerId(0x0109)));
        set_pointer(&mut page, 1, Pointer::InSource);
        assert_eq!(page[..14], [3, 0, 0, 0, 9, 1, 0, 0, 0, 0, 0, 0, 4, 0]);
    }

    #[test]
    fn the_tree_is_just_high_enough() {
        let heights = [1, 341, 342, 341 * 341, 341 * 341 + 1, 1 << 34].map(height_for);
        assert_eq!(heights, [1, 1, 2, 2, 3, 5]);
    }
}
