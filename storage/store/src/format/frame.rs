//! A frame of a shared journal: a block that lists entries, and then a data block for each.

use block::{BLOCK_BYTES, Buf, BufMut, crc32c};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::ids::LayerId;
use super::row::list;
use super::sectors::Sectors;

const MAGIC: [u8; 8] = *b"SDSTPFRM";
/// The checksum covers what follows the magic and itself.
const CHECKED_FROM: usize = 16;
/// With its list. A frame is then one record of the journal's own log.
pub(crate) const MAX_FRAME_BLOCKS: usize = 64;

/// What a vDisk's root says of the journal that may have its latest writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct JournalRef {
    /// Random, and never shown to a host, so that no guest's data passes for a frame.
    pub id: u64,
    pub replicas: u8,
    pub blocks: u32,
}

/// A copy of one block of a record that a vDisk's own log is going to have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry {
    pub volume: u64,
    pub sequence: u64,
    /// Its place in that record, which has an extent for each block.
    pub index: u8,
    pub layer: LayerId,
    pub block: u64,
    pub sectors: Sectors,
    pub crc: u32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct RawHead {
    magic: [u8; 8],
    checksum: U64,
    position: U32,
    entry_count: U32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct RawEntry {
    volume: U64,
    sequence: U64,
    block: U64,
    layer: U32,
    crc: U32,
    index: u8,
    sectors: u8,
    reserved: U16,
}

const fn list_bytes(entries: usize) -> usize {
    size_of::<RawHead>() + entries * size_of::<RawEntry>()
}

const _: () = assert!(list_bytes(MAX_FRAME_BLOCKS) <= BLOCK_BYTES);

/// The frame for one position of one journal; it is valid nowhere else.
pub(crate) fn encode_frame(journal: u64, position: u32, entries: &[(Entry, Buf)]) -> Buf {
    let mut frame = BufMut::new((1 + entries.len()) * BLOCK_BYTES);
    let (list, blocks) = frame.split_at_mut(BLOCK_BYTES);
    list.fill(0);
    let (head, rest) = RawHead::mut_from_prefix(list).expect("a list fits a block");
    let (position, entry_count) = (position.into(), (entries.len() as u32).into());
    *head = RawHead { magic: MAGIC, checksum: 0.into(), position, entry_count };
    let places = rest.chunks_mut(size_of::<RawEntry>()).zip(blocks.chunks_mut(BLOCK_BYTES));
    for ((entry, data), (listed, block)) in entries.iter().zip(places) {
        let raw = RawEntry {
            volume: entry.volume.into(),
            sequence: entry.sequence.into(),
            block: entry.block.into(),
            layer: entry.layer.0.into(),
            crc: entry.crc.into(),
            index: entry.index,
            sectors: entry.sectors.0,
            reserved: 0.into(),
        };
        listed.copy_from_slice(raw.as_bytes());
        block.copy_from_slice(data);
    }
    let checksum = xxh3_64_with_seed(&list[CHECKED_FROM..list_bytes(entries.len())], journal);
    list[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
    frame.freeze()
}

/// Every entry among a journal's blocks whose data is there too. The others were cut off, have
/// been overwritten, or could not be read.
pub(crate) fn decode_frames(
    journal: u64,
    blocks: &[Option<Buf>],
) -> impl Iterator<Item = (Entry, &[u8])> {
    (0..blocks.len()).flat_map(move |position| {
        let listed =
            blocks[position].as_ref().and_then(|it| listed_in(it, journal, position as u32));
        listed.unwrap_or_default().iter().zip(&blocks[position + 1..]).filter_map(|(raw, data)| {
            let data = data.as_deref().filter(|data| raw.crc == crc32c(data))?;
            let entry = Entry {
                volume: raw.volume.get(),
                sequence: raw.sequence.get(),
                index: raw.index,
                layer: LayerId(raw.layer.get()),
                block: raw.block.get(),
                sectors: Sectors(raw.sectors),
                crc: raw.crc.get(),
            };
            Some((entry, data))
        })
    })
}

fn listed_in(block: &[u8], journal: u64, position: u32) -> Option<&[RawEntry]> {
    let (head, rest) = RawHead::ref_from_prefix(block).ok()?;
    (head.magic == MAGIC && head.position == position).then_some(())?;
    let (entries, _) = list::<RawEntry>(rest, head.entry_count.get())?;
    let checked = &block[CHECKED_FROM..list_bytes(entries.len())];
    (head.checksum == xxh3_64_with_seed(checked, journal)).then_some(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(index: u8, data: &Buf) -> (Entry, Buf) {
        let (layer, sectors, crc) = (LayerId(3), Sectors::at(512..1024), crc32c(data));
        (Entry { volume: 7, sequence: 8, index, layer, block: 9, sectors, crc }, data.clone())
    }

    fn blocks_of(bytes: &[u8]) -> Vec<Option<Buf>> {
        bytes.chunks(BLOCK_BYTES).map(|block| Some(Buf::copy_from(block))).collect()
    }

    fn indices(journal: u64, bytes: &[u8]) -> Vec<u8> {
        decode_frames(journal, &blocks_of(bytes)).map(|(entry, _)| entry.index).collect()
    }

    #[test]
    fn a_frame_reads_back_without_the_entries_whose_data_is_missing() {
        let entries = [1, 2].map(|it| entry(it, &Buf::copy_from(&[it; BLOCK_BYTES])));
        let mut bytes = encode_frame(5, 0, &entries).to_vec();
        let blocks = blocks_of(&bytes);
        let expected = entries.iter().map(|(entry, data)| (*entry, &data[..]));
        assert!(decode_frames(5, &blocks).eq(expected));
        bytes[BLOCK_BYTES] = 0;
        assert_eq!(indices(5, &bytes), [2]);
    }

    #[test]
    fn a_guests_data_does_not_pass_for_a_frame() {
        let data = Buf::copy_from(&[1; BLOCK_BYTES]);
        let smuggled = |journal, position| {
            let list = encode_frame(journal, position, &[entry(9, &data)]).slice(0..BLOCK_BYTES);
            indices(5, &encode_frame(5, 0, &[entry(0, &list), entry(1, &data)]))
        };
        assert_eq!([smuggled(6, 1), smuggled(5, 0)], [[0, 1]; 2]);
        assert_eq!(smuggled(5, 1), [0, 1, 9], "only the journal's id stands in the way");
    }
}
