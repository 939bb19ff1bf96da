//! Admits the writes that are in line, and makes records of them.

use std::collections::VecDeque;

use block::{BLOCK_BYTES, BlockError, crc32c};

use super::append::{Appender, Record};
use super::cleaning::poor_gain_blocks;
use super::open_groups::{KEPT_BLOCKS, Need, SMALLEST_RECORD};
use super::table::Stream;
use super::write::{Effect, Part};
use super::{TIMEOUT_NS, Volume};
use crate::format::{Address, Content, Extent, Header, Pointer};
use crate::pool::Purpose;
use crate::shard::{Disks, Room, Shard};
use crate::time::{MILLISECOND, SECOND};

/// Larger records would save little, and make hedges dear.
const MAX_LOG_RECORD_BLOCKS: usize = 64;

/// A long write is cut at multiples of this, so that an aligned read finds its blocks in one piece.
const CUT_BLOCKS: u64 = 32;

/// How long it can take to hear of room that has been made on another node.
const PROPAGATION_DELAY_NS: u64 = SECOND;

pub(crate) struct Log {
    pub next_sequence: u64,
    /// Every record before this one is durable.
    pub durable_below: u64,
    /// Which of the records from `durable_below` on are durable.
    durable: VecDeque<bool>,
}

impl Log {
    pub fn starting_at(sequence: u64) -> Self {
        Self { next_sequence: sequence, durable_below: sequence, durable: VecDeque::new() }
    }

    fn begin_record(&mut self, header: &mut Header) {
        (header.sequence, header.durable_below) = (self.next_sequence, self.durable_below);
        self.next_sequence += 1;
        self.durable.push_back(false);
    }

    fn mark_durable(&mut self, sequence: u64) {
        self.durable[(sequence - self.durable_below) as usize] = true;
        while self.durable.pop_front_if(|durable| *durable).is_some() {
            self.durable_below += 1;
        }
    }
}

/// Why the first write in line cannot go on.
enum StallReason {
    /// Something is under way that will end the wait, however slow the disks are.
    Passing,
    NoRoomYet,
    Lasting(BlockError),
}

/// Zeroing part of a block writes the rest of it, and only the cleaner gets that room back.
fn has_room(part: &Part, room: Room) -> bool {
    room.allows(part.purpose) && (matches!(part.effect, Effect::Trim) || room.allows_cleaning())
}

/// How many blocks from `first` on go into a record, if only `fits` of a write's do.
fn cut(first: u64, fits: u64, is_record_empty: bool) -> u64 {
    match fits.saturating_sub((first + fits) % CUT_BLOCKS) {
        0 if is_record_empty => fits,
        aligned => aligned,
    }
}

impl Volume {
    pub(super) fn fill_log(&mut self, shard: &mut Shard) {
        self.starved = false;
        let mut may_overflow = true;
        while let Some(&first) = self.writes.line.front() {
            let part = &self.writes.parts[first];
            let waited_ns = shard.now_ns - part.submitted_ns;
            let admission = self.admit(shard, first);
            self.wait.take_if(|_| matches!(admission, Ok(_) | Err(StallReason::Passing)));
            let error = match admission {
                Ok(group) => {
                    let record = self.gather_record(shard, group);
                    self.append_to_log(shard, group, record);
                    continue;
                }
                Err(stall_reason)
                    if may_overflow && self.must_overflow(shard, &stall_reason, waited_ns) =>
                {
                    may_overflow = false;
                    shard.overflow_onto_shunned_disks();
                    continue;
                }
                Err(_) if shard.awaits_a_node() && waited_ns < TIMEOUT_NS => {
                    return self.wake_at(shard.now_ns + MILLISECOND);
                }
                Err(StallReason::Lasting(BlockError::NoSpace))
                    if shard.is_shared()
                        && !self.out_of_space
                        && waited_ns < PROPAGATION_DELAY_NS =>
                {
                    return self.wake_at(shard.now_ns + MILLISECOND);
                }
                Err(StallReason::Lasting(error)) => error,
                // A shared pool writes on without its catalog.
                Err(_)
                    if self.roots.is_overdue(shard.now_ns)
                        && (!shard.is_shared() || waited_ns > TIMEOUT_NS) =>
                {
                    BlockError::Unavailable
                }
                Err(StallReason::NoRoomYet) if waited_ns > TIMEOUT_NS => BlockError::NoSpace,
                Err(stall_reason) => {
                    self.starved = matches!(stall_reason, StallReason::NoRoomYet);
                    return self.wake_at(shard.now_ns + MILLISECOND);
                }
            };
            if error == BlockError::NoSpace && !std::mem::replace(&mut self.out_of_space, true) {
                tracing::warn!(vdisk = self.spec.name, "the pool is full, so writes fail");
            }
            self.writes.line.pop_front();
            self.fail_part(shard, first, error);
        }
        self.wait = None;
    }

    /// Whether a slow disk is now better than waiting for room on the healthy ones.
    fn must_overflow(&self, shard: &Shard, stall_reason: &StallReason, waited_ns: u64) -> bool {
        let poor_offer = poor_gain_blocks(shard).ilog2() as u8;
        let is_hopeless = match stall_reason {
            StallReason::NoRoomYet => {
                waited_ns > SECOND
                    || shard.pool.space_forecasts.best_offer().is_some_and(|best| best < poor_offer)
            }
            StallReason::Lasting(error) => *error == BlockError::NoSpace,
            StallReason::Passing => false,
        };
        is_hopeless && !shard.spared_disks(self.spec.replicas).is_empty()
    }

    /// The open group for the next record.
    fn admit(&mut self, shard: &mut Shard, part: usize) -> Result<usize, StallReason> {
        let part = &self.writes.parts[part];
        let (purpose, has_room) = (part.purpose, has_room(part, shard.room(self.spec.replicas)));
        if !shard.may_allocate || shard.open_disks() == 0 || self.is_marooned(shard) {
            return Err(StallReason::Lasting(BlockError::Unavailable));
        }
        if self.is_held_back(shard) {
            return Err(StallReason::Passing);
        }
        if self.has_refused_append() {
            return Err(StallReason::Lasting(BlockError::NoSpace));
        }
        if !self.writable || self.changes_are_at_limit(shard) {
            return Err(match self.stalled {
                None => StallReason::Passing,
                Some(BlockError::NoSpace) => StallReason::NoRoomYet,
                Some(error) => StallReason::Lasting(error),
            });
        }
        if !has_room {
            return Err(self.lack_of_room(shard, Purpose::Growth));
        }
        let gives_way = self.must_give_way(shard);
        if !gives_way {
            self.top_up_log_groups(shard);
        }
        let blocks = SMALLEST_RECORD + KEPT_BLOCKS;
        let spared = Disks::from_slice(shard.spared_disks(self.spec.replicas));
        let need = Need { stream: Stream::Log, purpose, blocks, avoid: &spared };
        if let Some(group) = self.pick_group(shard, need, self.next_record_bytes())
            && !(shard.has_tiers() && self.better_tier_is_coming(shard, need, group))
        {
            return Ok(group);
        }
        let room = shard.room(self.spec.replicas);
        let purposes = [Purpose::Growth, purpose].into_iter();
        let purposes = purposes.filter(|&purpose| !(gives_way && purpose == Purpose::Growth));
        if !self.has_group_for(need)
            && !purposes
                .filter(|&purpose| room.allows_new_group(purpose))
                .any(|purpose| self.open_any_group(shard, Need { purpose, ..need }))
        {
            return Err(self.lack_of_room(shard, purpose));
        }
        self.make_known(shard, need);
        Err(StallReason::Passing)
    }

    fn lack_of_room(&mut self, shard: &mut Shard, purpose: Purpose) -> StallReason {
        self.publish_space_forecast(shard);
        let is_in_vain = self.note_lack_of_room(shard);
        if shard.pool.space_forecasts.any_hopeful() && !is_in_vain {
            return StallReason::NoRoomYet;
        }
        // Another shard may have freed slots just before it stopped hoping.
        shard.refresh_space();
        match shard.room(self.spec.replicas).allows_new_group(purpose) {
            true => StallReason::NoRoomYet,
            false => StallReason::Lasting(BlockError::NoSpace),
        }
    }

    /// Announces the new groups in a record of their own, or seeds one if no known group is left.
    fn make_known(&mut self, shard: &mut Shard, need: Need) {
        if self.is_being_announced(need)
            || (shard.is_shared() && !self.has_group_to_make_known(need))
        {
            return;
        }
        let carrier = Need { purpose: Purpose::Upkeep, blocks: KEPT_BLOCKS, ..need };
        let healthy = self.pick_group(shard, carrier, BLOCK_BYTES);
        match healthy.or_else(|| self.carrier_in_place_of_a_seed(shard, carrier)) {
            Some(group) => self.append_to_log(shard, group, Record::default()),
            None => self.seed_group(need, false),
        }
    }

    fn next_record_bytes(&self) -> usize {
        let parts = self.writes.line.iter().map(|&id| &self.writes.parts[id]);
        let data =
            parts.take(MAX_LOG_RECORD_BLOCKS).filter(|part| matches!(part.effect, Effect::Data(_)));
        let blocks: u64 = data.map(|part| part.blocks.end - part.next_block).sum();
        (1 + (blocks as usize).min(MAX_LOG_RECORD_BLOCKS)) * BLOCK_BYTES
    }

    /// Takes as many writes from the front of the line as one record in this group can hold.
    fn gather_record(&mut self, shard: &mut Shard, group: usize) -> Record {
        let group = &self.open[group];
        let room = shard.room(self.spec.replicas);
        let max_blocks = (group.room - KEPT_BLOCKS - 1)
            .min(MAX_LOG_RECORD_BLOCKS)
            .min(shard.pool.group_blocks / 4);
        let mut record = shard.spare_records.pop().unwrap_or_default();
        while let Some(&id) = self.writes.line.front() {
            let part = &mut self.writes.parts[id];
            let (first, left) = (part.next_block, part.blocks.end - part.next_block);
            let (content, limit) = match part.effect {
                Effect::Data(_) => {
                    (Content::Blocks { level: 0 }, max_blocks - record.header.crcs.len())
                }
                _ => (Content::Trim, u32::MAX as usize),
            };
            let count = match left.min(limit as u64) {
                fits if fits == left => fits,
                fits => cut(first, fits, record.data.is_empty()),
            };
            let is_full = count == 0 || record.header.extents.len() == Header::MAX_EXTENTS;
            let is_for_trims = group.purpose == Purpose::Upkeep && part.purpose == Purpose::Growth;
            if is_full || is_for_trims || !has_room(part, room) {
                break;
            }
            if let Effect::Data(data) = &part.effect {
                let start = (first - part.blocks.start) as usize * BLOCK_BYTES;
                let data = data.slice(start..start + count as usize * BLOCK_BYTES);
                record.header.crcs.extend(data.chunks(BLOCK_BYTES).map(crc32c));
                record.data.push(data);
            }
            record.header.extents.push(Extent {
                content,
                layer: self.map.head(),
                first,
                count: count as u32,
            });
            record.parts.push(id);
            self.out_of_space &= part.purpose == Purpose::Upkeep;
            part.records_in_flight += 1;
            part.next_block += count;
            if count == left {
                self.writes.line.pop_front();
            }
        }
        record
    }

    fn append_to_log(&mut self, shard: &mut Shard, group: usize, mut record: Record) {
        self.log.begin_record(&mut record.header);
        self.announce_groups(&mut record.header);
        self.note_logged(shard, &record.header);
        self.append(shard, group, record, Appender::Log);
    }

    /// Makes a durable record visible, and acknowledges its writes.
    pub(super) fn record_logged(&mut self, shard: &mut Shard, record: &Record, at: Address) {
        let header = &record.header;
        let frozen = self.frozen.as_mut().filter(|frozen| header.sequence < frozen.next_sequence);
        let changes = frozen.map_or(&mut self.active.changes, |frozen| &mut frozen.changes);
        changes.apply(header, |index| {
            Some(Pointer::Stored { at: at.plus(1 + index), crc: header.crcs[index] })
        });
        self.log.mark_durable(header.sequence);
        self.announcement_logged(&header.announced);
        for extent in &header.extents {
            self.note_readable(extent.first..extent.first + u64::from(extent.count));
        }
        for &part in &record.parts {
            self.record_ended_for(shard, part, None);
        }
    }
}
