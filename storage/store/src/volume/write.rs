//! Splits writes into parts, and puts the parts in line for the log.
//!
//! The log holds whole blocks, so a write of less is a *patch*: it reads the block and changes it.
//! A patch waits until earlier writes to its block have finished, and later writes wait until it is
//! in line. Writes that share no block with a patch never wait.

use std::collections::VecDeque;
use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, Buf, BufMut};
use slab::Slab;

use super::read::{Reader, Wanted};
use super::{Volume, blocks_of, overlap};
use crate::pool::Purpose;
use crate::shard::Shard;

const BLOCK: u64 = BLOCK_BYTES as u64;

struct Request {
    tag: u64,
    parts_left: u8,
    error: Option<BlockError>,
}

pub(super) enum Effect {
    Data(Buf),
    Trim,
    Patch { offset: usize, bytes: Buf },
}

pub(super) struct Part {
    request: usize,
    order: u64,
    pub blocks: Range<u64>,
    pub effect: Effect,
    /// Zeroing is upkeep, so that a full pool can be emptied.
    pub purpose: Purpose,
    /// The first block that is in no record yet.
    pub next_block: u64,
    pub records_in_flight: u32,
    pub submitted_ns: u64,
    /// The earlier parts that it waits for.
    blockers: u32,
}

impl Part {
    fn is_patch(&self) -> bool {
        matches!(self.effect, Effect::Patch { .. })
    }
}

#[derive(Default)]
pub(super) struct Writes {
    requests: Slab<Request>,
    pub parts: Slab<Part>,
    /// Parts ready for the log, in the order in which they must get there.
    pub line: VecDeque<usize>,
    /// Parts not yet in line, oldest first.
    waiting: Vec<usize>,
    /// Waiting parts whose last blocker has gone.
    unblocked: VecDeque<usize>,
    next_order: u64,
}

impl Writes {
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn has_unblocked(&self) -> bool {
        !self.unblocked.is_empty()
    }

    pub fn tags(&self) -> impl Iterator<Item = u64> {
        self.requests.iter().map(|(_, request)| request.tag)
    }

    fn add(&mut self, mut part: Part) {
        let overlaps = |other: &&Part| overlap(&other.blocks, &part.blocks);
        let is_patch = part.is_patch();
        let blockers = match is_patch {
            true => self.parts.iter().map(|(_, other)| other).filter(overlaps).count(),
            false => self.waiting.iter().map(|&id| &self.parts[id]).filter(overlaps).count(),
        };
        part.blockers = blockers as u32;
        let id = self.parts.insert(part);
        if blockers == 0 && !is_patch {
            return self.line.push_back(id);
        }
        self.waiting.push(id);
        if blockers == 0 {
            self.unblocked.push_back(id);
        }
    }

    /// Tells later patches, or later whole writes, that this part is out of their way.
    fn unblock_after(&mut self, id: usize, patches: bool) {
        let (order, blocks) = (self.parts[id].order, self.parts[id].blocks.clone());
        for &other_id in &self.waiting {
            let other = &mut self.parts[other_id];
            if other.order > order && other.is_patch() == patches && overlap(&other.blocks, &blocks)
            {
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
}

impl Volume {
    /// Writes `data`, or zeros if there is none.
    pub(super) fn write(&mut self, shard: &Shard, tag: u64, bytes: Range<u64>, data: Option<Buf>) {
        let head_end = bytes.start.next_multiple_of(BLOCK).min(bytes.end);
        let tail_start = (bytes.end - bytes.end % BLOCK).max(head_end);
        let spans = [bytes.start..head_end, head_end..tail_start, tail_start..bytes.end];
        let parts_left = spans.iter().filter(|span| !span.is_empty()).count() as u8;
        let request = self.writes.requests.insert(Request { tag, parts_left, error: None });
        for span in spans.into_iter().filter(|span| !span.is_empty()) {
            let within = (span.start - bytes.start) as usize..(span.end - bytes.start) as usize;
            let effect = match &data {
                _ if within.len() < BLOCK_BYTES => Effect::Patch {
                    offset: (span.start % BLOCK) as usize,
                    bytes: match &data {
                        Some(data) => data.slice(within),
                        None => shard.zeros.slice(0..within.len()),
                    },
                },
                None => Effect::Trim,
                Some(data) if within.start == 0 => Effect::Data(data.slice(within)),
                // Direct I/O needs the blocks aligned in memory.
                Some(data) => Effect::Data(Buf::copy_from(&data[within])),
            };
            let blocks = blocks_of(&span);
            self.writes.next_order += 1;
            self.writes.add(Part {
                request,
                order: self.writes.next_order,
                next_block: blocks.start,
                blocks,
                effect,
                purpose: if data.is_some() { Purpose::Growth } else { Purpose::Upkeep },
                records_in_flight: 0,
                submitted_ns: shard.now_ns,
                blockers: 0,
            });
        }
    }

    pub(super) fn start_unblocked_writes(&mut self, shard: &mut Shard) {
        while let Some(id) = self.writes.unblocked.pop_front() {
            let part = &self.writes.parts[id];
            if part.is_patch() {
                let start = part.blocks.start * BLOCK;
                self.read(shard, None, Wanted::Data, start..start + BLOCK, Reader::Patch(id));
            } else {
                self.writes.join_line(id);
            }
        }
    }

    /// Finishes a patch with the block that it read.
    pub(super) fn patch(&mut self, shard: &mut Shard, id: usize, block: Result<Buf, BlockError>) {
        let mut block = match block {
            Ok(block) => block,
            Err(error) => {
                self.writes.stop_waiting(id);
                return self.fail_part(shard, id, error);
            }
        };
        let blocks = self.writes.parts[id].blocks.clone();
        // The patches right behind it build on its result, so one read serves a run of small writes.
        loop {
            let writes = &mut self.writes;
            let mut behind = writes.waiting.iter().copied();
            let Some(id) = behind.find(|&id| overlap(&writes.parts[id].blocks, &blocks)) else {
                break;
            };
            let Effect::Patch { offset, bytes } = &writes.parts[id].effect else { break };
            let mut patched = BufMut::new(BLOCK_BYTES);
            patched.copy_from_slice(&block);
            patched[*offset..][..bytes.len()].copy_from_slice(bytes);
            block = patched.freeze();
            let is_zeros = *block == shard.zeros[..BLOCK_BYTES];
            writes.parts[id].effect =
                if is_zeros { Effect::Trim } else { Effect::Data(block.clone()) };
            writes.join_line(id);
        }
    }

    /// Gives up on what the part has not yet put in a record. It must be out of the line.
    pub(super) fn fail_part(&mut self, shard: &mut Shard, id: usize, error: BlockError) {
        let part = &mut self.writes.parts[id];
        part.next_block = part.blocks.end;
        self.writes.requests[part.request].error = Some(error);
        self.finish_part_if_done(shard, id);
    }

    pub(super) fn record_ended_for(
        &mut self,
        shard: &mut Shard,
        id: usize,
        error: Option<BlockError>,
    ) {
        let part = &mut self.writes.parts[id];
        part.records_in_flight -= 1;
        let request = &mut self.writes.requests[part.request];
        request.error = request.error.or(error);
        self.finish_part_if_done(shard, id);
    }

    fn finish_part_if_done(&mut self, shard: &mut Shard, id: usize) {
        let part = &self.writes.parts[id];
        if part.records_in_flight > 0 || part.next_block < part.blocks.end {
            return;
        }
        self.writes.unblock_after(id, true);
        let request = self.writes.parts.remove(id).request;
        self.writes.requests[request].parts_left -= 1;
        if self.writes.requests[request].parts_left == 0 {
            let Request { tag, error, .. } = self.writes.requests.remove(request);
            self.answer(shard, tag, error.map_or(Ok(Vec::new()), Err));
        }
    }
}
