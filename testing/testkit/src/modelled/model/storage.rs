//! A disk's contents: the medium, and the changes that a power cut can still take back.

use std::collections::VecDeque;
use std::ops::Range;

use itertools::Itertools;
use rand::rngs::StdRng;
use rand::seq::{SliceRandom, index};
use rand::{RngExt, SeedableRng};

use super::medium::{Medium, overlap};
use crate::modelled::{Bit, PowerCut, SECTOR_BYTES};

/// Beyond this many changes, a volatile cache writes its oldest to the medium.
pub(super) const CACHE_CAPACITY: usize = 4096;
/// The most pieces that a torn write falls into.
const MAX_TEARS: u64 = 8;

/// A write, or with no data, a range to zero.
pub(in crate::modelled) struct Change {
    range: Range<u64>,
    data: Option<Vec<u8>>,
}

impl Change {
    pub fn write(offset: u64, data: Vec<u8>) -> Self {
        Self { range: offset..offset + data.len() as u64, data: Some(data) }
    }

    pub fn zero(range: Range<u64>) -> Self {
        Self { range, data: None }
    }

    pub(super) fn data_bytes(&self) -> Option<u64> {
        self.data.as_ref().map(|data| data.len() as u64)
    }

    fn apply(&self, part: &Range<u64>, medium: &mut Medium) {
        match (&self.data, overlap(&self.range, part)) {
            (Some(data), Some((in_data, _))) => medium.write(part.start, &data[in_data]),
            (None, Some(_)) => medium.zero(part),
            (_, None) => {}
        }
    }

    /// Cuts a change of two sectors or more at sector boundaries, and applies every other piece.
    fn tear(&self, sectors: u64, medium: &mut Medium, random: &mut StdRng) {
        let tears = random.random_range(1..sectors.min(MAX_TEARS));
        let edges = index::sample(random, sectors as usize - 1, tears as usize)
            .iter()
            .map(|sector| self.range.start + (sector as u64 + 1) * SECTOR_BYTES)
            .chain([self.range.start, self.range.end])
            .sorted_unstable();
        for (start, end) in edges.tuple_windows().skip(random.random_range(0..2)).step_by(2) {
            self.apply(&(start..end), medium);
        }
    }
}

#[derive(getset::CopyGetters)]
pub(super) struct Storage {
    medium: Medium,
    cache_capacity: usize,
    /// Oldest first, each with its number.
    cache: VecDeque<(u64, Change)>,
    /// How many changes have been made, which is the number of the latest.
    #[getset(get_copy = "pub")]
    changes: u64,
}

impl Storage {
    pub fn new(medium: Medium, cache_capacity: usize) -> Self {
        Self { medium, cache_capacity, cache: VecDeque::new(), changes: 0 }
    }

    pub fn read(&self, range: &Range<u64>) -> Vec<u8> {
        let mut bytes = self.medium.read(range);
        for (_, change) in &self.cache {
            match (&change.data, overlap(range, &change.range)) {
                (Some(data), Some((to, from))) => bytes[to].copy_from_slice(&data[from]),
                (None, Some((to, _))) => bytes[to].fill(0),
                (_, None) => {}
            }
        }
        bytes
    }

    pub fn change(&mut self, change: Change) {
        self.changes += 1;
        self.cache.push_back((self.changes, change));
        self.flush(self.changes.saturating_sub(self.cache_capacity as u64));
    }

    /// Makes the changes up to this number durable.
    pub fn flush(&mut self, last: u64) {
        while let Some((_, change)) = self.cache.pop_front_if(|(number, _)| *number <= last) {
            change.apply(&change.range, &mut self.medium);
        }
    }

    /// Keeps, tears or drops each cached and each interrupted change, in a random order.
    pub fn cut_power(&mut self, interrupted: Vec<Change>, seed: u64) -> PowerCut {
        let mut random = StdRng::seed_from_u64(seed);
        let cached = self.cache.drain(..).map(|(_, change)| change);
        let mut changes: Vec<Change> = cached.chain(interrupted).collect();
        changes.shuffle(&mut random);

        let mut cut = PowerCut::default();
        for change in changes {
            let sectors = (change.range.end - change.range.start) / SECTOR_BYTES;
            match random.random_range(0..3) {
                0 => cut.dropped += 1,
                1 if sectors > 1 => {
                    change.tear(sectors, &mut self.medium, &mut random);
                    cut.torn += 1;
                }
                _ => {
                    change.apply(&change.range, &mut self.medium);
                    cut.kept += 1;
                }
            }
        }
        cut
    }

    /// Flips the bit in the medium and in every cached copy, so that no flush mends it.
    pub fn flip(&mut self, bit: Bit) {
        let (byte, mask) = (bit.offset..bit.offset + 1, 1 << bit.index);
        self.medium.write(bit.offset, &[self.medium.read(&byte)[0] ^ mask]);
        for (_, change) in &mut self.cache {
            if let (Some(data), Some((at, _))) = (&mut change.data, overlap(&change.range, &byte)) {
                data[at.start] ^= mask;
            }
        }
    }

    /// Different bits of the sectors written to the medium, in order. `None` if there are too few.
    pub fn choose_bits(&self, count: usize, seed: u64) -> Option<Vec<Bit>> {
        const SECTOR_BITS: usize = SECTOR_BYTES as usize * 8;
        let sectors: Vec<u64> = self.medium.written_sectors().collect();
        let candidates = Some(sectors.len() * SECTOR_BITS).filter(|&bits| bits >= count)?;
        let chosen = index::sample(&mut StdRng::seed_from_u64(seed), candidates, count);
        let bits = chosen.iter().map(|bit| Bit {
            offset: sectors[bit / SECTOR_BITS] + (bit % SECTOR_BITS / 8) as u64,
            index: (bit % 8) as u8,
        });
        Some(bits.sorted_unstable().collect())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    const BLOCK: Range<u64> = 0..4096;

    fn filled(byte: u8) -> Change {
        Change::write(0, vec![byte; 4096])
    }

    #[test]
    fn it_reads_like_a_byte_array_with_any_size_of_cache() {
        for capacity in [0, 5, CACHE_CAPACITY] {
            let mut random = StdRng::seed_from_u64(1);
            let (mut storage, mut array) =
                (Storage::new(Medium::default(), capacity), vec![0; 64 * 512]);
            for _ in 0..2000 {
                let start = random.random_range(0..48) * 512;
                let end = start + random.random_range(1..=16) * 512;
                let (range, expected) = (start as u64..end as u64, &mut array[start..end]);
                match random.random_range(0..20) {
                    0 => storage.flush(storage.changes()),
                    1..4 => {
                        expected.fill(0);
                        storage.change(Change::zero(range));
                    }
                    4..10 => {
                        random.fill(expected);
                        storage.change(Change::write(range.start, expected.to_vec()));
                    }
                    _ => assert_eq!(storage.read(&range), expected),
                }
                assert!(storage.cache.len() <= capacity);
            }
        }
    }

    fn cut_over_flushed_ones(unflushed: &[u8], seed: u64) -> (PowerCut, Vec<u8>) {
        let mut storage = Storage::new(Medium::default(), CACHE_CAPACITY);
        storage.change(filled(1));
        storage.flush(storage.changes());
        unflushed.iter().for_each(|&byte| storage.change(filled(byte)));
        (storage.cut_power(Vec::new(), seed), storage.read(&BLOCK))
    }

    #[test]
    fn a_cut_keeps_tears_or_drops_a_write_as_it_reports_and_by_its_seed() {
        let mut outcomes = HashSet::new();
        for seed in 0..100 {
            let (cut, block) = cut_over_flushed_ones(&[2], seed);
            assert_eq!((cut, block.clone()), cut_over_flushed_ones(&[2], seed));
            assert!(block.chunks(512).all(|sector| sector == [1; 512] || sector == [2; 512]));
            let outcome = (cut.kept, cut.torn, cut.dropped);
            let expected = match (block.contains(&1), block.contains(&2)) {
                (false, _) => (1, 0, 0),
                (true, true) => (0, 1, 0),
                (true, false) => (0, 0, 1),
            };
            assert_eq!(outcome, expected, "seed {seed}");
            outcomes.insert(outcome);
        }
        assert_eq!(outcomes.len(), 3);
    }

    #[test]
    fn a_cut_can_land_an_older_write_on_a_newer_one() {
        let cuts = (0..100).map(|seed| cut_over_flushed_ones(&[2, 3], seed));
        let survivors: HashSet<u8> =
            cuts.filter(|(cut, _)| cut.kept == 2).map(|(_, block)| block[0]).collect();
        assert_eq!(survivors, HashSet::from([2, 3]));
    }

    #[test]
    fn a_flipped_bit_outlasts_a_flush_but_not_a_new_write() {
        let mut storage = Storage::new(Medium::default(), CACHE_CAPACITY);
        storage.change(filled(0x0f));
        storage.flip(Bit { offset: 9, index: 7 });
        storage.flush(storage.changes());
        assert_eq!(storage.read(&(8..11)), [0x0f, 0x8f, 0x0f]);
        storage.change(filled(0x0f));
        assert_eq!(storage.read(&(9..10)), [0x0f]);
    }

    #[test]
    fn random_bits_are_distinct_and_in_written_sectors() {
        let mut storage = Storage::new(Medium::default(), 0);
        storage.change(Change::write(5 * 512, vec![0; 512]));
        let every_bit: Vec<Bit> = (5 * 512..6 * 512)
            .flat_map(|offset| (0..8).map(move |index| Bit { offset, index }))
            .collect();
        assert_eq!(storage.choose_bits(4096, 1), Some(every_bit));
        assert_eq!(storage.choose_bits(4097, 1), None);
        assert_ne!(storage.choose_bits(5, 1), storage.choose_bits(5, 2));
    }
}
