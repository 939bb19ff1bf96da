//! The header block that begins every record.

use std::ops::Range;

use block::{BLOCK_BYTES, Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::row::{RawGroup, list};
use super::{Address, GroupRef, LayerId, PageId, Sectors};

/// The latest version of records, map pages, table parts and roots.
pub(crate) const VERSION: u16 = 2;
/// Whatever needs nothing later has this version, so that an older node can still take it over.
pub(crate) const FIRST_VERSION: u16 = 1;
const MAGIC: [u8; 8] = *b"SDSTPREC";
/// The checksum covers what follows the magic and itself.
const CHECKED_FROM: usize = 16;
/// Data blocks in one record.
pub(crate) const MAX_RECORD_BLOCKS: usize = 128;

/// The blocks that so many take once they are in records.
pub(crate) fn with_headers(blocks: usize) -> usize {
    blocks + blocks.div_ceil(MAX_RECORD_BLOCKS)
}

/// A block that a record says it holds.
pub(crate) struct Item {
    /// The layer that it was written for; among live items, the one that has it now.
    pub layer: LayerId,
    pub place: PageId,
    pub at: Address,
    pub crc: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content {
    /// Blocks of the vDisk at level 0, or pages of the map above it.
    Blocks { level: u8 },
    /// These sectors of one block of the vDisk. The rest of the data block is padding.
    Patch(Sectors),
    /// Blocks that now read as zeros. They take no room in the record.
    Trim,
    /// A part of the group table.
    Table,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Extent {
    pub content: Content,
    pub layer: LayerId,
    pub first: u64,
    pub count: u32,
}

impl Extent {
    pub fn blocks(&self) -> Range<u64> {
        self.first..self.first + u64::from(self.count)
    }

    pub fn data_blocks(&self) -> usize {
        if self.content == Content::Trim { 0 } else { self.count as usize }
    }
}

/// Orders the changes of a log: by record, then by extent within it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp(u64);

impl Stamp {
    pub fn new(sequence: u64, extent: usize) -> Self {
        Self(sequence * Header::MAX_EXTENTS as u64 + extent as u64)
    }
}

/// What a record says of itself, whichever group it is appended to.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    pub volume: u64,
    pub epoch: u64,
    /// Counts from 1 in the log. It is 0 in the cleaner's and the checkpoint's records, which are
    /// never replayed.
    pub sequence: u64,
    /// Every record before this one was durable when this one was made.
    pub durable_below: u64,
    pub extents: Vec<Extent>,
    /// Groups in which the log may continue.
    pub announced: Vec<GroupRef>,
    /// One for each data block.
    pub crcs: Vec<u32>,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 8],
    checksum: U64,
    version: U16,
    header_bytes: U16,
    position: U16,
    data_blocks: U16,
    extent_count: U16,
    announced_count: U16,
    reserved: U32,
    volume: U64,
    epoch: U64,
    sequence: U64,
    durable_below: U64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct RawExtent {
    kind: u8,
    level: u8,
    reserved: U16,
    count: U32,
    first: U64,
    layer: U32,
}

const BLOCKS: u8 = 1;
const TRIM: u8 = 2;
const TABLE: u8 = 3;
const PATCH: u8 = 4;

const fn header_bytes(extents: usize, announced: usize, data_blocks: usize) -> usize {
    size_of::<RawHeader>()
        + extents * size_of::<RawExtent>()
        + announced * size_of::<RawGroup>()
        + data_blocks * size_of::<U32>()
}

const _: () = assert!(
    header_bytes(Header::MAX_EXTENTS, Header::MAX_ANNOUNCED, MAX_RECORD_BLOCKS) <= BLOCK_BYTES
);

impl Header {
    pub const MAX_EXTENTS: usize = 128;
    pub const MAX_ANNOUNCED: usize = 16;

    /// Empties the lists, keeping their memory.
    pub fn clear(&mut self) {
        self.extents.clear();
        self.announced.clear();
        self.crcs.clear();
    }

    /// The record's length, with this header.
    pub fn blocks(&self) -> usize {
        1 + self.crcs.len()
    }

    /// The data blocks, patches and map pages of the record at `start`, in order.
    pub fn items(&self, start: Address) -> impl Iterator<Item = Item> {
        let blocks = self.extents.iter().flat_map(|extent| {
            (extent.first..).take(extent.data_blocks()).map(move |index| (extent, index))
        });
        blocks.zip(&self.crcs).enumerate().filter_map(move |(nth, ((extent, index), &crc))| {
            let level = match extent.content {
                Content::Blocks { level } => level,
                Content::Patch(_) => 0,
                Content::Trim | Content::Table => return None,
            };
            Some(Item {
                layer: extent.layer,
                place: PageId { level, index },
                at: start.plus(1 + nth),
                crc,
            })
        })
    }

    /// The header block for one position of one group; it is valid nowhere else.
    pub fn encode(&self, salt: u64, position: u16) -> Buf {
        let len = header_bytes(self.extents.len(), self.announced.len(), self.crcs.len());
        let mut block = BufMut::zeroed(BLOCK_BYTES);
        let mut rest = &mut block[..];
        let mut put = |bytes: &[u8]| {
            rest.split_off_mut(..bytes.len()).expect("a header fits a block").copy_from_slice(bytes)
        };
        let has_patch = self.extents.iter().any(|it| matches!(it.content, Content::Patch(_)));
        let fixed = RawHeader {
            magic: MAGIC,
            checksum: 0.into(),
            version: if has_patch { VERSION } else { FIRST_VERSION }.into(),
            header_bytes: (len as u16).into(),
            position: position.into(),
            data_blocks: (self.crcs.len() as u16).into(),
            extent_count: (self.extents.len() as u16).into(),
            announced_count: (self.announced.len() as u16).into(),
            reserved: 0.into(),
            volume: self.volume.into(),
            epoch: self.epoch.into(),
            sequence: self.sequence.into(),
            durable_below: self.durable_below.into(),
        };
        put(fixed.as_bytes());
        for extent in &self.extents {
            let (kind, level) = match extent.content {
                Content::Blocks { level } => (BLOCKS, level),
                Content::Patch(sectors) => (PATCH, sectors.0),
                Content::Trim => (TRIM, 0),
                Content::Table => (TABLE, 0),
            };
            let (count, first) = (extent.count.into(), extent.first.into());
            let layer = extent.layer.0.into();
            put(RawExtent { kind, level, reserved: 0.into(), count, first, layer }.as_bytes());
        }
        self.announced.iter().for_each(|group| put(RawGroup::new(group).as_bytes()));
        self.crcs.iter().for_each(|crc| put(&crc.to_le_bytes()));
        let checksum = xxh3_64_with_seed(&block[CHECKED_FROM..len], salt);
        block[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
        block.freeze()
    }

    /// The header in `block`, if it was written for this position of this group.
    ///
    /// A newer record cannot be met here, because its writer first raises the root's version.
    pub fn decode(block: &[u8], salt: u64, position: u16) -> Option<Self> {
        let (fixed, rest) = RawHeader::ref_from_prefix(block).ok()?;
        if fixed.magic != MAGIC || fixed.position != position || fixed.version > VERSION {
            return None;
        }
        let checked = block.get(CHECKED_FROM..fixed.header_bytes.get().into())?;
        if fixed.checksum != xxh3_64_with_seed(checked, salt) {
            return None;
        }
        let (extents, rest) = list::<RawExtent>(rest, fixed.extent_count.get().into())?;
        let (announced, rest) = list::<RawGroup>(rest, fixed.announced_count.get().into())?;
        let (crcs, padding) = list::<U32>(rest, fixed.data_blocks.get().into())?;
        if padding.iter().fold(0, |bits, byte| bits | byte) != 0 {
            return None;
        }
        let extents = extents.iter().map(|raw| {
            let content = match raw.kind {
                BLOCKS => Content::Blocks { level: raw.level },
                PATCH => Content::Patch(Sectors(raw.level)),
                TRIM => Content::Trim,
                TABLE => Content::Table,
                _ => return None,
            };
            let layer = LayerId(raw.layer.get());
            Some(Extent { content, layer, first: raw.first.get(), count: raw.count.get() })
        });
        Some(Self {
            volume: fixed.volume.get(),
            epoch: fixed.epoch.get(),
            sequence: fixed.sequence.get(),
            durable_below: fixed.durable_below.get(),
            extents: extents.collect::<Option<_>>()?,
            announced: announced.iter().map(RawGroup::get).collect(),
            crcs: crcs.iter().map(|crc| crc.get()).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use placement_core::DiskId;

    use super::*;
    use crate::format::{GroupId, Replica};

    fn header() -> Header {
        let replicas = [Replica { disk: DiskId(2), slot: 9 }].into_iter().collect();
        Header {
            volume: 1,
            epoch: 2,
            sequence: 4,
            durable_below: 3,
            extents: vec![
                Extent { content: Content::Trim, layer: LayerId(8), first: 50, count: 1 << 30 },
                Extent {
                    content: Content::Blocks { level: 0 },
                    layer: LayerId(9),
                    first: 7,
                    count: 2,
                },
            ],
            announced: vec![GroupRef { id: GroupId(5), salt: 6, replicas }],
            crcs: vec![11, 12],
        }
    }

    #[test]
    fn a_header_is_valid_only_where_it_was_written() {
        let block = header().encode(77, 10);
        assert_eq!(Header::decode(&block, 77, 10), Some(header()));
        assert_eq!(Header::decode(&block, 78, 10), None);
        assert_eq!(Header::decode(&block, 77, 11), None);
    }

    #[test]
    fn a_header_has_its_documented_bytes() {
        let block = header().encode(77, 10);
        let words =
            |words: &[u64]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
        let expected = [
            &[1, 0, 152, 0, 10, 0, 2, 0, 2, 0, 1, 0, 0, 0, 0, 0][..],
            &words(&[1, 2, 4, 3]),
            &words(&[1 << 62 | 2, 50]),
            &8u32.to_le_bytes(),
            &words(&[2 << 32 | 1, 7]),
            &9u32.to_le_bytes(),
            &words(&[1 << 32 | 5, 6, 9 << 32 | 2, 0, 0]),
            &words(&[12 << 32 | 11]),
        ]
        .concat();
        assert_eq!(&block[..8], b"SDSTPREC");
        assert_eq!(block[8..16], xxh3_64_with_seed(&expected, 77).to_le_bytes());
        assert_eq!(block[16..152], expected);
    }

    #[test]
    fn a_patch_has_its_documented_bytes_and_raises_the_version() {
        let content = Content::Patch(Sectors::at(512..2048));
        let extents = vec![Extent { content, layer: LayerId(9), first: 7, count: 1 }];
        let header = Header { extents, crcs: vec![11], ..Header::default() };
        let block = header.encode(77, 10);
        assert_eq!((block[16], &block[64..73]), (2, &[4, 0b1110, 0, 0, 1, 0, 0, 0, 7][..]));
        assert_eq!(Header::decode(&block, 77, 10), Some(header));
    }

    #[test]
    fn any_flipped_bit_is_noticed() {
        let block = header().encode(77, 10);
        for bit in 0..BLOCK_BYTES * 8 {
            let mut rotten = block.to_vec();
            rotten[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Header::decode(&rotten, 77, 10), None, "bit {bit}");
        }
    }
}
