//! The list that each disk keeps of the slots that are certainly free.
//!
//! Each sector stands alone, so a torn write leaves a mixture of two lists, either of which is true.

use block::{BLOCK_BYTES, Buf, BufMut, SECTOR_BYTES};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const WORD_BYTES: usize = size_of::<u64>();
/// After the checksum, each with a bit for 64 slots.
const WORDS_PER_SECTOR: usize = SECTOR_BYTES / WORD_BYTES - 1;

/// Where a disk's free map is, and which slots it covers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct FreeMapLayout {
    /// From one copy to the next. Each follows a superblock.
    stride: usize,
    bytes: usize,
    /// Of a disk that is too large, the map covers the end, which is used last.
    first_word: usize,
}

impl FreeMapLayout {
    pub const COPIES: usize = 2;

    pub fn new(slot_bytes: u64, last_slot: u32) -> Self {
        let (stride, words) = (slot_bytes as usize / 8, last_slot as usize / 64 + 1);
        let needed = words.div_ceil(WORDS_PER_SECTOR) * SECTOR_BYTES;
        let bytes = needed.next_multiple_of(BLOCK_BYTES).min(stride - BLOCK_BYTES);
        let first_word = words.saturating_sub(bytes / SECTOR_BYTES * WORDS_PER_SECTOR);
        Self { stride, bytes, first_word }
    }

    pub fn offset(self, copy: usize) -> u64 {
        (BLOCK_BYTES + copy * self.stride) as u64
    }

    /// From the start of the first copy to the end of the last.
    pub fn span_bytes(self) -> usize {
        (Self::COPIES - 1) * self.stride + self.bytes
    }

    /// The first word of each sector, which also seeds its checksum.
    fn sectors(self) -> impl Iterator<Item = usize> {
        (self.first_word..).step_by(WORDS_PER_SECTOR).take(self.bytes / SECTOR_BYTES)
    }

    /// One copy. `word` gives the bits of the 64 slots from 64 times its index on.
    pub fn encode(self, word: impl Fn(usize) -> u64) -> Buf {
        let mut copy = BufMut::new(self.bytes);
        for (first, sector) in self.sectors().zip(copy.chunks_mut(SECTOR_BYTES)) {
            let (checksum, words) = sector.split_at_mut(WORD_BYTES);
            for (index, bytes) in (first..).zip(words.chunks_mut(WORD_BYTES)) {
                bytes.copy_from_slice(&word(index).to_le_bytes());
            }
            checksum.copy_from_slice(&xxh3_64_with_seed(words, first as u64).to_le_bytes());
        }
        copy.freeze()
    }

    /// The slots that every copy in the `span` lists, so that a lost write frees nothing.
    pub fn decode(self, span: &[u8]) -> impl Iterator<Item = u32> {
        self.sectors().enumerate().flat_map(move |(sector, first)| {
            let copies: [_; Self::COPIES] = std::array::from_fn(|copy| {
                let bytes = &span[copy * self.stride + sector * SECTOR_BYTES..][..SECTOR_BYTES];
                let (checksum, bits) = bytes.split_at(WORD_BYTES);
                (checksum == xxh3_64_with_seed(bits, first as u64).to_le_bytes()).then_some(bits)
            });
            let is_set = move |&bit: &usize| {
                copies.iter().all(|it| it.is_some_and(|bits| bits[bit / 8] >> (bit % 8) & 1 == 1))
            };
            (0..WORDS_PER_SECTOR * 64).filter(is_set).map(move |bit| (first * 64 + bit) as u32)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::SLOT_BYTES;

    fn encode(layout: FreeMapLayout, free: &[u32]) -> Buf {
        let in_word = |index| free.iter().filter(move |&&slot| slot as usize / 64 == index);
        layout.encode(|index| in_word(index).map(|slot| 1 << (slot % 64)).sum())
    }

    fn span(layout: FreeMapLayout, copies: [&[u32]; 2]) -> Vec<u8> {
        let mut span = vec![0; layout.span_bytes()];
        for (copy, free) in copies.into_iter().enumerate() {
            span[copy * layout.stride..][..layout.bytes].copy_from_slice(&encode(layout, free));
        }
        span
    }

    fn decode(layout: FreeMapLayout, span: &[u8]) -> Vec<u32> {
        layout.decode(span).collect()
    }

    #[test]
    fn it_has_its_documented_place_and_bytes() {
        let layout = FreeMapLayout::new(SLOT_BYTES, 5000);
        assert_eq!([0, 1].map(|copy| layout.offset(copy)), [4 << 10, 516 << 10]);
        let copy = encode(layout, &[1, 9, 4032]);
        assert_eq!((copy.len(), &copy[8..11], copy[520]), (4096, &[2, 2, 0][..], 1));
        assert_eq!(copy[512..520], xxh3_64_with_seed(&copy[520..1024], 63).to_le_bytes());
    }

    #[test]
    fn a_slot_is_free_only_if_both_copies_soundly_say_so() {
        let layout = FreeMapLayout::new(SLOT_BYTES, 5000);
        let mut span = span(layout, [&[1, 2, 4500], &[2, 3, 4500]]);
        assert_eq!(decode(layout, &span), [2, 4500]);
        span[100] ^= 1;
        assert_eq!(decode(layout, &span), [4500]);
        assert_eq!(decode(layout, &vec![0; span.len()]), [0; 0]);
        assert_eq!(decode(layout, &vec![0xff; span.len()]), [0; 0]);
    }

    #[test]
    fn a_huge_disk_lists_its_end_and_ignores_the_map_from_before_it_grew() {
        let [huge, grown] = [6_000_000, 7_000_000].map(|it| FreeMapLayout::new(SLOT_BYTES, it));
        assert_eq!(huge.offset(1) + huge.bytes as u64, 1 << 20, "the catalog begins there");
        let span = span(huge, [&[5, 2_000_000, 6_000_000]; 2]);
        assert_eq!(decode(huge, &span), [2_000_000, 6_000_000]);
        assert_eq!(decode(grown, &span), [0; 0]);
    }
}
