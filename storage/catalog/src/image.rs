//! What every area is to hold, as of the round under way.

use std::collections::BTreeMap;
use std::ops::Range;

use block::{BLOCK_BYTES, Buf, BufMut, SECTOR_BYTES};
use uuid::Uuid;

use super::area::Area;
use super::format::{AreaHeader, Stamp};
use super::log::{Log, Update};

/// How much of an edition of the log an area is known to have.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Progress {
    edition: u64,
    area_bytes: usize,
}

#[derive(Debug, getset::CopyGetters)]
pub(super) struct Image {
    #[getset(get_copy = "pub")]
    pool: Uuid,
    #[getset(get_copy = "pub")]
    stamp: Stamp,
    log: Log,
    annexes: BTreeMap<Uuid, Vec<u32>>,
}

impl Image {
    pub fn new(pool: Uuid, stamp: Stamp, update: Update, max_bytes: usize) -> Self {
        let mut image = Self { pool, stamp, log: Log::default(), annexes: BTreeMap::new() };
        image.advance(stamp, update, max_bytes);
        image
    }

    pub fn advance(&mut self, stamp: Stamp, update: Update, max_bytes: usize) {
        self.stamp = stamp;
        self.annexes = update.pool.members.iter().map(|it| (it.uuid, it.annex.clone())).collect();
        self.log.record(update, max_bytes);
    }

    /// `None` for a disk that is joining or has left.
    pub fn annex_of(&self, disk: Uuid) -> Option<&Vec<u32>> {
        self.annexes.get(&disk)
    }

    fn used_bytes(&self) -> usize {
        SECTOR_BYTES + self.log.bytes().len()
    }

    /// In whole blocks, with the header.
    pub fn area_bytes(&self) -> usize {
        self.used_bytes().next_multiple_of(BLOCK_BYTES)
    }

    /// Where the block begins that has the first byte of the log which an area may lack.
    pub fn first_lacking(&self, progress: Progress) -> usize {
        let known = if progress.edition == self.log.edition() { progress.area_bytes } else { 0 };
        known.min(self.used_bytes() - 1) / BLOCK_BYTES * BLOCK_BYTES
    }

    /// For an area that is written up to `end`.
    pub fn progress_at(&self, end: usize) -> Progress {
        Progress { edition: self.log.edition(), area_bytes: end.min(self.used_bytes()) }
    }

    /// Some blocks of the area.
    pub fn bytes(&self, area: &Area, bytes: Range<usize>) -> Buf {
        let (mut blocks, log) = (BufMut::zeroed(bytes.len()), self.log.bytes());
        let (start, end) = (bytes.start.max(SECTOR_BYTES), bytes.end.min(self.used_bytes()));
        blocks[start - bytes.start..end - bytes.start]
            .copy_from_slice(&log[start - SECTOR_BYTES..end - SECTOR_BYTES]);
        if bytes.start == 0 {
            let (pool, stamp, body_checksum) = (self.pool, self.stamp, self.log.checksum());
            let slots = area.slots().clone();
            AreaHeader { pool, stamp, body_bytes: log.len(), body_checksum, slots }
                .encode(&mut blocks);
        }
        blocks.freeze()
    }
}
