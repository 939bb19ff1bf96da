//! A disk that does everything the crash model allows.

use std::collections::{BTreeMap, BTreeSet};

use block::{BLOCK_BYTES, Buf, BufMut, DiskError, DiskOp, SECTOR_BYTES};
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::Random;

const EIO: DiskError = DiskError::Io { errno: 5 };

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Backing {
    #[default]
    Roomy,
    /// Refuses to reserve slots that it does not already back.
    Full,
    /// A full copy-on-write file system, which refuses every write.
    RefusesWrites,
}

#[derive(Clone, Default)]
pub struct Faults {
    pub hung_until_ns: u64,
    pub slow_until_ns: u64,
    pub is_dead: bool,
    /// The chance that a write is acknowledged, and lands elsewhere or nowhere.
    pub misdirects: f64,
    pub backing: Backing,
}

#[derive(Clone)]
pub struct SimulatedDisk {
    medium: Vec<Option<Buf>>,
    /// What a killed process's writes left unflushed.
    cache: BTreeMap<usize, Buf>,
    bad_sectors: BTreeSet<usize>,
    reserved: BTreeSet<u64>,
    pub latency_ns: u64,
    pub faults: Faults,
    pub writes: u64,
    pub read_bytes: u64,
}

fn block_at(offset: u64) -> usize {
    offset as usize / BLOCK_BYTES
}

fn blocks(offset: u64, data: &[Buf]) -> impl Iterator<Item = (usize, Buf)> {
    let split = |piece: &Buf| {
        assert_eq!((piece.as_ptr().addr() | piece.len()) % BLOCK_BYTES, 0, "unfit for direct I/O");
        let starts = (0..piece.len()).step_by(BLOCK_BYTES);
        starts.map(|start| piece.slice(start..start + BLOCK_BYTES)).collect::<Vec<_>>()
    };
    (block_at(offset)..).zip(data.iter().flat_map(split))
}

impl SimulatedDisk {
    pub fn new(bytes: u64, latency_ns: u64) -> Self {
        let (cache, bad_sectors, reserved, faults) = Default::default();
        let medium = vec![None; block_at(bytes)];
        Self { medium, cache, bad_sectors, reserved, latency_ns, faults, writes: 0, read_bytes: 0 }
    }

    pub fn bytes(&self) -> u64 {
        (self.medium.len() * BLOCK_BYTES) as u64
    }

    /// When a request sent now ends. Requests overtake each other freely.
    pub fn completion_time(&self, now_ns: u64, random: &mut Random) -> u64 {
        let slowness = if now_ns < self.faults.slow_until_ns { 20 } else { 1 };
        let straggle = if random.random_ratio(1, 50) { 10 } else { 1 };
        now_ns + random.random_range(self.latency_ns / 2..self.latency_ns * 2) * slowness * straggle
    }

    pub fn execute(&mut self, op: &mut DiskOp, random: &mut Random) -> Result<(), DiskError> {
        if self.faults.is_dead {
            // A failed flush leaves the cache in any state.
            self.leave_unfinished(op, random);
            self.lose_power(random);
            return Err(EIO);
        }
        match op {
            DiskOp::Read { offset, into } => {
                self.read_bytes += into.len() as u64;
                return self.read(*offset, into);
            }
            DiskOp::Write { .. } if self.faults.backing == Backing::RefusesWrites => {
                self.leave_unfinished(op, random);
                return Err(DiskError::NoSpace);
            }
            DiskOp::Write { offset, data } => self.write(*offset, data, random),
            DiskOp::Flush => {
                for (index, block) in std::mem::take(&mut self.cache) {
                    self.medium[index] = Some(block);
                }
            }
            DiskOp::Reserve { offset, .. } => {
                if self.faults.backing != Backing::Roomy && !self.reserved.contains(offset) {
                    return Err(DiskError::NoSpace);
                }
                self.reserved.insert(*offset);
            }
            DiskOp::Discard { offset, len } => {
                let range = block_at(*offset)..block_at(*offset + *len);
                self.cache.retain(|index, _| !range.contains(index));
                self.medium[range].fill(None);
                self.reserved.remove(offset);
            }
        }
        Ok(())
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), DiskError> {
        for (index, block) in (block_at(offset)..).zip(into.chunks_mut(BLOCK_BYTES)) {
            match self.cache.get(&index).or(self.medium[index].as_ref()) {
                _ if self.bad_sectors.contains(&index) => return Err(EIO),
                Some(stored) => block.copy_from_slice(stored),
                None => block.fill(0),
            }
        }
        Ok(())
    }

    fn write(&mut self, mut offset: u64, data: &[Buf], random: &mut Random) {
        self.writes += 1;
        if random.random_bool(self.faults.misdirects) {
            offset = (random.random_range(0..self.medium.len() * 2) * BLOCK_BYTES) as u64;
        }
        for (index, block) in blocks(offset, data) {
            self.cache.remove(&index);
            self.bad_sectors.remove(&index);
            if let Some(stored) = self.medium.get_mut(index) {
                *stored = Some(block);
            }
        }
    }

    /// A request that never completed: all of a write, some of it or none may be in the cache.
    pub fn leave_unfinished(&mut self, op: &DiskOp, random: &mut Random) {
        let DiskOp::Write { offset, data } = op else { return };
        let share = [0.0, 0.7, 1.0, 1.0][random.random_range(0..4)];
        self.cache.extend(blocks(*offset, data).filter(|_| random.random_bool(share)));
    }

    /// Each cached block is kept, dropped, or torn at a sector.
    pub fn lose_power(&mut self, random: &mut Random) {
        for (index, block) in std::mem::take(&mut self.cache) {
            let new_bytes = [0, BLOCK_BYTES, random.random_range(1..8) * SECTOR_BYTES];
            let new_bytes = new_bytes[random.random_range(0..3)];
            self.change(index, |old| old[..new_bytes].copy_from_slice(&block[..new_bytes]));
        }
    }

    /// Flips a bit in a written block, or makes the block fail reads until it is rewritten.
    pub fn rot(&mut self, index: usize, random: &mut Random) {
        let index = index % self.medium.len();
        if random.random_ratio(1, 4) {
            self.bad_sectors.insert(index);
        } else if self.medium[index].is_some() {
            let bit = random.random_range(0..BLOCK_BYTES * 8);
            self.change(index, |block| block[bit / 8] ^= 1 << (bit % 8));
        }
    }

    pub fn holds(&self, bytes: &[u8]) -> bool {
        self.medium.iter().any(|block| block.as_deref() == Some(bytes))
    }

    pub fn erase_block(&mut self, index: usize) {
        self.cache.remove(&index);
        self.medium[index] = None;
    }

    /// Loses the write of a record that has only this block.
    pub fn lose_record_of(&mut self, bytes: &[u8]) {
        let index = self.index_of(bytes);
        self.medium[index - 1..=index].fill(None);
    }

    /// Zeroes a run of blocks that begins with some record's header.
    pub fn zero_from_a_header(&mut self, blocks: usize, random: &mut Random) {
        let is_header = |&index: &usize| {
            self.medium[index].as_ref().is_some_and(|block| block.starts_with(b"SDSTPREC"))
        };
        if let Some(first) = (0..self.medium.len()).filter(is_header).choose(random) {
            self.medium[first..].iter_mut().take(blocks).for_each(|block| *block = None);
        }
    }

    pub fn keep_only_in_cache(&mut self, bytes: &[u8]) {
        let index = self.index_of(bytes);
        self.cache.extend(self.medium[index].take().map(|block| (index, block)));
    }

    /// Damages every block that passes the test.
    pub fn spoil_all(&mut self, is_doomed: impl Fn(&[u8]) -> bool) {
        for index in 0..self.medium.len() {
            if self.medium[index].as_deref().is_some_and(&is_doomed) {
                self.change(index, |block| block[100] ^= 1);
            }
        }
    }

    fn index_of(&self, bytes: &[u8]) -> usize {
        self.medium.iter().position(|block| block.as_deref() == Some(bytes)).expect("it is here")
    }

    /// Damages every copy of these bytes.
    pub fn spoil(&mut self, bytes: &[u8]) {
        self.spoil_all(|block| block == bytes);
    }

    /// Replaces the sectors that fail reads, without their data.
    pub fn remap_bad_sectors(&mut self) {
        std::mem::take(&mut self.bad_sectors)
            .into_iter()
            .for_each(|index| self.medium[index] = None);
    }

    fn change(&mut self, index: usize, change: impl FnOnce(&mut [u8])) {
        let mut block = BufMut::zeroed(BLOCK_BYTES);
        if let Some(old) = &self.medium[index] {
            block.copy_from_slice(old);
        }
        change(&mut block);
        self.medium[index] = Some(block.freeze());
    }
}
