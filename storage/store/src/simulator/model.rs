//! What a vDisk may hold: a plain array, with a choice wherever a write's fate is open.

use std::collections::BTreeMap;
use std::ops::Range;

use block::{BLOCK_BYTES, Buf, BufMut, SECTOR_BYTES};

const SECTORS: usize = BLOCK_BYTES / SECTOR_BYTES;

/// For each sector of a block, the number of the write that it holds; 0 for zeros.
type Contents = [u32; SECTORS];

struct Write {
    request: u64,
    value: u32,
    sectors: Range<usize>,
    /// The first request submitted after this one was acknowledged.
    acknowledged_before: Option<u64>,
}

struct Block {
    /// What it may have held when it was last left alone.
    settled: Vec<Contents>,
    /// In the order of submission.
    since: Vec<Write>,
    requests_in_flight: u32,
}

impl Block {
    /// Writes take effect in order. Each is whole or absent, and there if it was acknowledged.
    fn possible(&self, for_request: u64) -> Vec<Contents> {
        let mut possible = self.settled.clone();
        for write in &self.since {
            let before = possible.len();
            possible.extend_from_within(..);
            possible[before..].iter_mut().for_each(|c| c[write.sectors.clone()].fill(write.value));
            if write.acknowledged_before.is_some_and(|first| first <= for_request) {
                possible.drain(..before);
            }
            possible.sort_unstable();
            possible.dedup();
        }
        possible
    }

    fn end_request(&mut self) {
        self.requests_in_flight -= 1;
        if self.requests_in_flight == 0 && !self.since.is_empty() {
            self.settled = self.possible(u64::MAX);
            self.since.clear();
        }
    }
}

/// Only the blocks that the workload uses, since a vDisk may be huge.
pub(super) struct Model(BTreeMap<u64, Block>);

fn sector_bytes(value: u32, sector: u64) -> [u8; 8] {
    let word = if value == 0 { 0 } else { sector << 32 | u64::from(value) };
    word.to_le_bytes()
}

/// The data of write number `value`, which differs in every sector.
pub(super) fn data(value: u32, sectors: &Range<u64>) -> Buf {
    let mut data = BufMut::new((sectors.end - sectors.start) as usize * SECTOR_BYTES);
    for (sector, bytes) in sectors.clone().zip(data.chunks_mut(SECTOR_BYTES)) {
        bytes.as_chunks_mut().0.fill(sector_bytes(value, sector));
    }
    data.freeze()
}

fn value_in(bytes: &[u8], sector: u64) -> u32 {
    let value = u32::from_le_bytes(bytes[..4].try_into().expect("four bytes"));
    let is_sound =
        bytes[..8] == sector_bytes(value, sector) && bytes[8..] == bytes[..SECTOR_BYTES - 8];
    assert!(is_sound, "sector {sector} holds bytes that were never written to it");
    value
}

impl Model {
    pub fn new(blocks: impl Iterator<Item = u64>) -> Self {
        let zeros =
            || Block { settled: vec![[0; SECTORS]], since: Vec::new(), requests_in_flight: 0 };
        Self(blocks.map(|index| (index, zeros())).collect())
    }

    /// What a snapshot may hold that is taken just before `request`.
    pub fn snapshot(&self, request: u64) -> Self {
        let freeze = |block: &Block| Block {
            settled: block.possible(request),
            since: Vec::new(),
            requests_in_flight: 0,
        };
        Self(self.0.iter().map(|(&index, block)| (index, freeze(block))).collect())
    }

    /// The blocks that the sectors touch, each with its first sector's number and the part touched.
    fn touched(
        &mut self,
        sectors: &Range<u64>,
    ) -> impl Iterator<Item = (u64, Range<usize>, &mut Block)> {
        let (sectors, per_block) = (sectors.clone(), SECTORS as u64);
        self.0.range_mut(sectors.start / per_block..sectors.end.div_ceil(per_block)).map(
            move |(index, block)| {
                let first = index * per_block;
                let part =
                    sectors.start.max(first) - first..sectors.end.min(first + per_block) - first;
                (first, part.start as usize..part.end as usize, block)
            },
        )
    }

    /// `value` is `None` for a read.
    pub fn begin(&mut self, request: u64, sectors: &Range<u64>, value: Option<u32>) {
        for (_, sectors, block) in self.touched(sectors) {
            block.requests_in_flight += 1;
            block.since.extend(value.map(|value| Write {
                request,
                value,
                sectors,
                acknowledged_before: None,
            }));
        }
    }

    pub fn acknowledge(&mut self, request: u64, sectors: &Range<u64>, next_request: u64) {
        for (_, _, block) in self.touched(sectors) {
            let write = block.since.iter_mut().rfind(|write| write.request == request);
            write.expect("it has begun").acknowledged_before = Some(next_request);
            block.end_request();
        }
    }

    /// For a request that failed or was cut off.
    pub fn abandon(&mut self, sectors: &Range<u64>) {
        self.touched(sectors).for_each(|(_, _, block)| block.end_request());
    }

    /// A hole must be a block of zeros. A block of zeros may still be mapped.
    pub fn check_allocation(&mut self, request: u64, sectors: &Range<u64>, flags: &[u8]) {
        assert_eq!(self.touched(sectors).count(), flags.len());
        for ((first, _, block), &flag) in self.touched(sectors).zip(flags) {
            let may_be_zeros = block.possible(request).contains(&[0; SECTORS]);
            assert!(flag != 0 || may_be_zeros, "sector {first} is said to be in a hole");
            block.end_request();
        }
    }

    pub fn check_read(&mut self, request: u64, sectors: &Range<u64>, data: &[Buf]) {
        let mut data = data.iter().flat_map(|piece| piece.chunks(SECTOR_BYTES));
        for (first, part, block) in self.touched(sectors) {
            let mut seen = [0; SECTORS];
            for index in part.clone() {
                seen[index] =
                    value_in(data.next().expect("the read is short"), first + index as u64);
            }
            let agrees = |contents: &Contents| contents[part.clone()] == seen[part.clone()];
            let possible = block.possible(request);
            assert!(
                possible.iter().any(agrees),
                "sectors {part:?} of block {} hold {seen:?}, and may hold {possible:?}",
                first / SECTORS as u64
            );
            // Once a write's fate has been seen, it may not change its mind.
            if block.since.is_empty() {
                block.settled.retain(agrees);
            }
            block.end_request();
        }
        assert!(data.next().is_none(), "the read is long");
    }
}
