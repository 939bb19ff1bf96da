//! Splits writes into parts, and puts the parts in line for the log.
//!
//! Less than a block goes into the log as a *patch*, which a checkpoint later drains. When that might
//! get stuck it is a read-modify-write (RMW) instead. An RMW waits until earlier writes to its block
//! have finished, and later writes wait until it is in line. No other write waits.

use std::collections::VecDeque;
use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, Buf, BufMut, crc32c};
use slab::Slab;

use crate::format::{Content, Extent, Header, LayerId, Sectors};
use crate::geometry::{blocks_of, overlap};
use crate::pool::Purpose;
use crate::shard::{Disks, Record, Sender};

const BLOCK: u64 = BLOCK_BYTES as u64;
/// Larger records would save little, and make hedges dear.
const MAX_LOG_RECORD_BLOCKS: usize = 64;
/// A long write is cut at multiples of this, so that an aligned read finds its blocks in one piece.
const CUT_BLOCKS: u64 = 32;

/// What admission needs to know of a part that is in line.
#[derive(Clone, Copy)]
pub(crate) struct Waiting {
    pub purpose: Purpose,
    pub is_trim: bool,
    pub submitted_ns: u64,
}

struct Request {
    tag: u64,
    parts_left: u8,
    error: Option<BlockError>,
}

enum Effect {
    Data(Buf),
    /// A block in which only these sectors count.
    Patch(Sectors, Buf),
    Trim,
    Rmw {
        offset: usize,
        bytes: Buf,
    },
}

impl Effect {
    /// A write of the bytes at `offset` in one block.
    fn partial(offset: usize, bytes: Buf, may_patch: bool) -> Self {
        if !may_patch {
            return Self::Rmw { offset, bytes };
        }
        let (mut block, within) = (BufMut::new(BLOCK_BYTES), offset..offset + bytes.len());
        // Padded with zeros, a patch of zeros that was cut off could later pass for written.
        block.fill(0xff);
        block[within.clone()].copy_from_slice(&bytes);
        Self::Patch(Sectors::at(within), block.freeze())
    }

    fn data(&self) -> Option<&Buf> {
        match self {
            Self::Data(data) | Self::Patch(_, data) => Some(data),
            Self::Trim | Self::Rmw { .. } => None,
        }
    }
}

struct Part {
    request: usize,
    order: u64,
    blocks: Range<u64>,
    effect: Effect,
    /// Zeroing is upkeep, so that a full pool can be emptied.
    purpose: Purpose,
    /// The first block that is in no record yet.
    next_block: u64,
    records_in_flight: u32,
    submitted_ns: u64,
    /// The earlier parts that it waits for.
    blockers: u32,
}

impl Part {
    fn is_rmw(&self) -> bool {
        matches!(self.effect, Effect::Rmw { .. })
    }

    fn waiting(&self) -> Waiting {
        let is_trim = matches!(self.effect, Effect::Trim);
        Waiting { purpose: self.purpose, is_trim, submitted_ns: self.submitted_ns }
    }
}

#[derive(getset::CopyGetters)]
pub(crate) struct Writes {
    sender: Sender,
    requests: Slab<Request>,
    parts: Slab<Part>,
    /// Parts ready for the log, in the order in which they must get there.
    line: VecDeque<usize>,
    /// Parts not yet in line, oldest first.
    waiting: Vec<usize>,
    /// Waiting parts whose last blocker has gone.
    unblocked: VecDeque<usize>,
    next_order: u64,
    #[getset(get_copy = "pub")]
    host_bytes: u64,
}

impl Writes {
    pub(super) fn new(sender: Sender) -> Self {
        let (requests, parts, line, waiting, unblocked) = Default::default();
        Self { sender, requests, parts, line, waiting, unblocked, next_order: 0, host_bytes: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn has_unblocked(&self) -> bool {
        !self.unblocked.is_empty()
    }

    /// Answers every write of a vDisk that has ended.
    pub fn fail_all(&self) {
        for (_, request) in &self.requests {
            self.sender.answer_host(request.tag, Err(BlockError::Unavailable));
        }
    }

    fn add(&mut self, mut part: Part) {
        let overlaps = |other: &&Part| overlap(&other.blocks, &part.blocks);
        let is_rmw = part.is_rmw();
        let blockers = match is_rmw {
            true => self.parts.iter().map(|(_, other)| other).filter(overlaps).count(),
            false => self.waiting.iter().map(|&id| &self.parts[id]).filter(overlaps).count(),
        };
        part.blockers = blockers as u32;
        let id = self.parts.insert(part);
        if blockers == 0 && !is_rmw {
            return self.line.push_back(id);
        }
        self.waiting.push(id);
        if blockers == 0 {
            self.unblocked.push_back(id);
        }
    }

    /// Tells later RMWs, or later whole writes, that this part is out of their way.
    fn unblock_after(&mut self, id: usize, rmws: bool) {
        let (order, blocks) = (self.parts[id].order, self.parts[id].blocks.clone());
        for &other_id in &self.waiting {
            let other = &mut self.parts[other_id];
            if other.order > order && other.is_rmw() == rmws && overlap(&other.blocks, &blocks) {
                other.blockers -= 1;
                if other.blockers == 0 {
                    self.unblocked.push_back(other_id);
                }
            }
        }
    }

    fn stop_waiting(&mut self, id: usize) {
        self.waiting.retain(|&other| other != id);
        self.unblock_after(id, false);
    }

    fn join_line(&mut self, id: usize) {
        self.stop_waiting(id);
        self.line.push_back(id);
    }

    /// Writes `data`, or zeros if there is none. `may_patch` is asked of each block that it covers in part.
    pub fn submit(
        &mut self,
        disks: &Disks,
        tag: u64,
        bytes: Range<u64>,
        data: Option<Buf>,
        mut may_patch: impl FnMut(u64) -> bool,
    ) {
        self.host_bytes += data.as_ref().map_or(0, |data| data.len() as u64);
        let head_end = bytes.start.next_multiple_of(BLOCK).min(bytes.end);
        let tail_start = (bytes.end - bytes.end % BLOCK).max(head_end);
        let spans = [bytes.start..head_end, head_end..tail_start, tail_start..bytes.end];
        let parts_left = spans.iter().filter(|span| !span.is_empty()).count() as u8;
        let request = self.requests.insert(Request { tag, parts_left, error: None });
        for span in spans.into_iter().filter(|span| !span.is_empty()) {
            let within = (span.start - bytes.start) as usize..(span.end - bytes.start) as usize;
            let effect = match &data {
                _ if within.len() < BLOCK_BYTES => {
                    let bytes = match &data {
                        Some(data) => data.slice(within),
                        None => disks.io().zeros(within.len()),
                    };
                    Effect::partial(
                        (span.start % BLOCK) as usize,
                        bytes,
                        may_patch(span.start / BLOCK),
                    )
                }
                None => Effect::Trim,
                Some(data) if within.start == 0 => Effect::Data(data.slice(within)),
                // Direct I/O needs the blocks aligned in memory.
                Some(data) => Effect::Data(Buf::copy_from(&data[within])),
            };
            let blocks = blocks_of(&span);
            self.next_order += 1;
            self.add(Part {
                request,
                order: self.next_order,
                next_block: blocks.start,
                blocks,
                effect,
                purpose: if data.is_some() { Purpose::Growth } else { Purpose::Upkeep },
                records_in_flight: 0,
                submitted_ns: disks.now_ns(),
                blockers: 0,
            });
        }
    }

    /// Puts in line the parts that no longer wait, up to one that first needs these bytes read.
    pub fn poll_rmw(&mut self) -> Option<(usize, Range<u64>)> {
        while let Some(id) = self.unblocked.pop_front() {
            if self.parts[id].is_rmw() {
                let start = self.parts[id].blocks.start * BLOCK;
                return Some((id, start..start + BLOCK));
            }
            self.join_line(id);
        }
        None
    }

    /// Finishes an RMW with the block that it read.
    pub fn finish_rmw(&mut self, id: usize, block: Result<Buf, BlockError>) {
        let mut block = match block {
            Ok(block) => block,
            Err(error) => {
                self.stop_waiting(id);
                return self.fail_part(id, error);
            }
        };
        let blocks = self.parts[id].blocks.clone();
        // The RMWs right behind it build on its result, so one read serves a run of small writes.
        loop {
            let mut behind = self.waiting.iter().copied();
            let Some(id) = behind.find(|&id| overlap(&self.parts[id].blocks, &blocks)) else {
                break;
            };
            let Effect::Rmw { offset, bytes } = &self.parts[id].effect else { break };
            let mut modified = BufMut::new(BLOCK_BYTES);
            modified.copy_from_slice(&block);
            modified[*offset..][..bytes.len()].copy_from_slice(bytes);
            block = modified.freeze();
            let is_zeros = *block == [0; BLOCK_BYTES];
            self.parts[id].effect =
                if is_zeros { Effect::Trim } else { Effect::Data(block.clone()) };
            self.join_line(id);
        }
    }

    pub fn first_in_line(&self) -> Option<Waiting> {
        self.line.front().map(|&id| self.parts[id].waiting())
    }

    pub fn fail_first_in_line(&mut self, error: BlockError) {
        self.line.pop_front().into_iter().for_each(|id| self.fail_part(id, error));
    }

    /// The blocks in line, if they are all hosts' data and no more than `max`, and no write waits.
    pub(super) fn few_data_blocks(&self, max: usize) -> Option<usize> {
        let add = |sum: usize, &id: &usize| {
            let Part { effect, purpose, blocks, next_block, .. } = &self.parts[id];
            let sum = sum.saturating_add((blocks.end - next_block) as usize);
            (effect.data().is_some() && *purpose == Purpose::Growth && sum <= max).then_some(sum)
        };
        self.line.iter().try_fold(0, add).filter(|_| self.waiting.is_empty())
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(super) fn next_record_bytes(&self) -> usize {
        let parts = self.line.iter().take(MAX_LOG_RECORD_BLOCKS).map(|&id| &self.parts[id]);
        let data = parts.filter(|part| part.effect.data().is_some());
        let blocks: u64 = data.map(|part| part.blocks.end - part.next_block).sum();
        (1 + (blocks as usize).min(MAX_LOG_RECORD_BLOCKS)) * BLOCK_BYTES
    }

    /// Fills a record for `layer` from the front of the line, with as many parts as it `admits` and
    /// as fit in `max_blocks`. Returns whether any of them is growth.
    pub(super) fn gather(
        &mut self,
        record: &mut Record,
        layer: LayerId,
        max_blocks: usize,
        admits: impl Fn(Waiting) -> bool,
    ) -> bool {
        let (max_blocks, mut has_growth) = (max_blocks.min(MAX_LOG_RECORD_BLOCKS), false);
        while let Some(&id) = self.line.front() {
            let part = &mut self.parts[id];
            let (first, left) = (part.next_block, part.blocks.end - part.next_block);
            let room = max_blocks - record.header.crcs.len();
            let (content, limit) = match part.effect {
                Effect::Data(_) => (Content::Blocks { level: 0 }, room),
                Effect::Patch(sectors, _) => (Content::Patch(sectors), room),
                _ => (Content::Trim, u32::MAX as usize),
            };
            let count = match left.min(limit as u64) {
                fits if fits == left => fits,
                fits => cut(first, fits, record.data.is_empty()),
            };
            let is_full = count == 0 || record.header.extents.len() == Header::MAX_EXTENTS;
            if is_full || !admits(part.waiting()) {
                break;
            }
            if let Some(data) = part.effect.data() {
                let start = (first - part.blocks.start) as usize * BLOCK_BYTES;
                let data = data.slice(start..start + count as usize * BLOCK_BYTES);
                record.header.crcs.extend(data.chunks(BLOCK_BYTES).map(crc32c));
                record.data.push(data);
            }
            record.header.extents.push(Extent { content, layer, first, count: count as u32 });
            record.parts.push(id);
            has_growth |= part.purpose == Purpose::Growth;
            part.records_in_flight += 1;
            part.next_block += count;
            if count == left {
                self.line.pop_front();
            }
        }
        has_growth
    }

    /// Gives up on what the part has not yet put in a record. It must be out of the line.
    fn fail_part(&mut self, id: usize, error: BlockError) {
        let part = &mut self.parts[id];
        part.next_block = part.blocks.end;
        self.requests[part.request].error = Some(error);
        self.finish_part_if_done(id);
    }

    pub(super) fn record_ended(&mut self, id: usize, error: Option<BlockError>) {
        let part = &mut self.parts[id];
        part.records_in_flight -= 1;
        let request = &mut self.requests[part.request];
        request.error = request.error.or(error);
        self.finish_part_if_done(id);
    }

    fn finish_part_if_done(&mut self, id: usize) {
        let part = &self.parts[id];
        if part.records_in_flight > 0 || part.next_block < part.blocks.end {
            return;
        }
        self.unblock_after(id, true);
        let request = self.parts.remove(id).request;
        self.requests[request].parts_left -= 1;
        if self.requests[request].parts_left == 0 {
            let Request { tag, error, .. } = self.requests.remove(request);
            self.sender.answer_host(tag, error.map_or(Ok(Vec::new()), Err));
        }
    }
}

/// How many blocks from `first` on go into a record, if only `fits` of a write's do.
fn cut(first: u64, fits: u64, is_record_empty: bool) -> u64 {
    match fits.saturating_sub((first + fits) % CUT_BLOCKS) {
        0 if is_record_empty => fits,
        aligned => aligned,
    }
}
