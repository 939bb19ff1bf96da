//! Records that hosts need not wait for, because a shared journal has copies of their blocks.
//!
//! Such a record has its sequence number from the start, and goes to the log before any later one is
//! made. Until it is durable there, reads take its acknowledged blocks from memory.

use std::collections::VecDeque;
use std::ops::Range;

use block::{BLOCK_BYTES, Buf};

use crate::format::{Content, Entry, Extent, Header, LayerId, Sectors};
use crate::sabotage::Bug;
use crate::shard::Record;
use crate::shared_journal::Hold;

/// Sectors of a block that the map does not yet show.
pub(crate) type Unlogged = (u64, Sectors, Buf);

struct Block {
    entry: Entry,
    data: Buf,
    /// Those that were acknowledged, and that no later record in the map covers.
    shown: Sectors,
    /// The part of a write that ends with this block, until it is answered.
    part: Option<usize>,
}

struct Pending {
    sequence: u64,
    blocks: Vec<Block>,
    hold: Option<Hold>,
}

/// The last of the pending records, while it takes writes.
#[derive(Clone, Copy)]
struct Open {
    max_blocks: usize,
    since_ns: u64,
}

#[derive(Default)]
pub(crate) struct Deferred {
    /// The oldest first.
    pending: VecDeque<Pending>,
    open: Option<Open>,
}

fn extent_of(entry: &Entry) -> Extent {
    let content = match entry.sectors {
        Sectors::ALL => Content::Blocks { level: 0 },
        sectors => Content::Patch(sectors),
    };
    Extent { content, layer: entry.layer, first: entry.block, count: 1 }
}

fn sectors_of(extent: &Extent) -> Sectors {
    if let Content::Patch(sectors) = extent.content { sectors } else { Sectors::ALL }
}

impl Deferred {
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    fn open_record(&self) -> Option<(Open, &Pending)> {
        self.open.zip(self.pending.back())
    }

    /// How many more blocks the open record takes, if there is one.
    pub(super) fn room(&self) -> Option<usize> {
        self.open_record().map(|(open, record)| open.max_blocks - record.blocks.len())
    }

    pub(super) fn open_since_ns(&self) -> Option<u64> {
        Some(self.open?.since_ns)
    }

    pub fn is_open(&self, sequence: u64) -> bool {
        self.open_record().is_some_and(|(_, record)| record.sequence == sequence)
    }

    pub(super) fn open(&mut self, sequence: u64, max_blocks: usize, since_ns: u64) {
        let blocks = Vec::with_capacity(max_blocks);
        self.pending.push_back(Pending { sequence, blocks, hold: None });
        self.open = Some(Open { max_blocks, since_ns });
    }

    /// Puts writes into the open record. `copy` gets its number and their places in it.
    pub(super) fn add(
        &mut self,
        volume: u64,
        writes: &Record,
        copy: impl FnOnce(u64, Range<usize>, &mut dyn Iterator<Item = (Entry, Buf)>) -> Option<Hold>,
    ) {
        let Pending { sequence, blocks, hold } = self.pending.back_mut().expect("it is open");
        let (sequence, first, mut crcs) = (*sequence, blocks.len(), writes.header.crcs.iter());
        for ((extent, data), &part) in
            writes.header.extents.iter().zip(&writes.data).zip(&writes.parts)
        {
            let (layer, sectors) = (extent.layer, sectors_of(extent));
            for ((nth, block), &crc) in extent.blocks().enumerate().zip(&mut crcs) {
                let index = blocks.len() as u8;
                blocks.push(Block {
                    entry: Entry { volume, sequence, index, layer, block, sectors, crc },
                    data: data.slice(nth * BLOCK_BYTES..(nth + 1) * BLOCK_BYTES),
                    shown: Sectors::default(),
                    part: (block + 1 == extent.blocks().end).then_some(part),
                });
            }
        }
        let mut entries = blocks[first..].iter().map(|it| (it.entry, it.data.clone()));
        let new = copy(sequence, first..blocks.len(), &mut entries);
        *hold = hold.take().or(new);
    }

    /// Takes the news that copies are durable. Returns the parts of writes that are thereby.
    pub(super) fn copied(
        &mut self,
        sequence: u64,
        indices: Range<usize>,
    ) -> impl Iterator<Item = usize> {
        let is_open = self.is_open(sequence);
        let record = self.pending.back_mut().filter(|_| is_open);
        let blocks = record.map(|it| &mut it.blocks[indices]).unwrap_or_default();
        blocks.iter_mut().filter_map(|block| {
            block.shown = block.entry.sectors;
            block.part.take()
        })
    }

    /// Fills in the open record, which from now on answers the writes that still wait.
    pub(super) fn close(&mut self, record: &mut Record) {
        self.open = None;
        let Pending { sequence, blocks, .. } = self.pending.back_mut().expect("it was open");
        record.header.sequence = *sequence;
        record.acknowledged_extents = blocks.iter().take_while(|it| !it.shown.is_empty()).count();
        for Block { entry, data, part, .. } in blocks {
            record.header.extents.push(extent_of(entry));
            record.header.crcs.push(entry.crc);
            record.data.push(data.clone());
            record.parts.extend(part.take());
        }
    }

    /// Call when the map has a record, or those of its data blocks that `count`.
    pub fn hide_behind(&mut self, header: &Header, counts: impl Fn(usize) -> bool) {
        let earlier = self.pending.iter_mut().take_while(|it| it.sequence <= header.sequence);
        for Block { entry, shown, .. } in earlier.flat_map(|record| &mut record.blocks) {
            let mut data_index = 0;
            for (index, extent) in header.extents.iter().enumerate() {
                let is_later = (header.sequence, index) >= (entry.sequence, entry.index.into());
                if is_later
                    && extent.blocks().contains(&entry.block)
                    && (extent.data_blocks() == 0
                        || counts(data_index + (entry.block - extent.first) as usize))
                    && !Bug::ShowDeferredUnderLaterWrite.is_planted()
                {
                    *shown = shown.without(sectors_of(extent));
                }
                data_index += extent.data_blocks();
            }
        }
    }

    /// Call when a record is durable in the log.
    pub(super) fn logged(&mut self, header: &Header) {
        self.pending.retain(|record| record.sequence != header.sequence);
        self.hide_behind(header, |_| true);
    }

    /// What a read of the head has to lay over a block, the oldest first.
    pub fn over(&self, block: u64) -> impl Iterator<Item = Unlogged> {
        let all = self.pending.iter().flat_map(|record| &record.blocks);
        let shown = all.filter(move |it| it.entry.block == block && !it.shown.is_empty());
        shown.map(move |it| (block, it.shown, it.data.clone()))
    }

    /// Takes the copies that a crash has left. The `head` is the newest layer that there still is.
    pub fn recover(&mut self, mut entries: Vec<(Entry, Vec<u8>)>, head: LayerId) {
        entries.sort_unstable_by_key(|(entry, _)| (entry.sequence, entry.index));
        for record in entries.chunk_by(|a, b| a.0.sequence == b.0.sequence) {
            let block = |(entry, data): &(Entry, Vec<u8>)| Block {
                entry: Entry { layer: entry.layer.min(head), ..*entry },
                data: Buf::copy_from(data),
                shown: entry.sectors,
                part: None,
            };
            let (sequence, blocks) = (record[0].0.sequence, record.iter().map(block).collect());
            self.pending.push_back(Pending { sequence, blocks, hold: None });
        }
    }

    /// Of those, the ones that the log lacks and nothing covers.
    pub fn recovered(&self) -> Vec<(Entry, Buf)> {
        let all = self.pending.iter().flat_map(|record| &record.blocks);
        all.filter(|it| !it.shown.is_empty()).map(|it| (it.entry, it.data.clone())).collect()
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }
}

/// A record that has only this entry, at its own place among empty extents.
pub(crate) fn header_of(entry: &Entry) -> Header {
    let mut extents = vec![Extent { count: 0, ..extent_of(entry) }; entry.index.into()];
    extents.push(extent_of(entry));
    Header { sequence: entry.sequence, extents, ..Header::default() }
}
