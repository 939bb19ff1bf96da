//! Makes a record durable on every replica of some group.
//!
//! An *attempt* writes the record to one group. If it fails or is slow, another goes to a different
//! group with the same sequence number, and the first to finish counts. A record is never given up,
//! because recovery takes a gap in the log for lost data.

use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, Buf};
use placement_core::{Direction, DiskId, Traffic};
use smallvec::SmallVec;

use super::changes::Change;
use super::open_groups::{Need, SMALLEST_RECORD};
use super::table::{Stage, Stream};
use super::{TIMEOUT_NS, Volume, overlap};
use crate::format::{Address, GroupId, Header, MAX_RECORD_BLOCKS, Pointer};
use crate::pool::Purpose;
use crate::sabotage::Bug;
use crate::shard::{Disks, Job, Shard};
use crate::tasks::Reply;
use crate::time::{MILLISECOND, NEVER, SECOND};

/// A record whose pieces are shorter than this on average is gathered into one buffer.
const SMALL_PIECE_BYTES: usize = 16 << 10;
const _: () = assert!((1 + MAX_RECORD_BLOCKS) * BLOCK_BYTES <= block::MAX_BUFFER_BYTES);
/// Another vDisk's checkpoint may be about to free the room for all of a record's replicas.
const WAIT_FOR_FULL_GROUP_NS: u64 = SECOND;

#[derive(Default)]
pub(crate) struct Record {
    pub header: Header,
    pub data: Vec<Buf>,
    /// The hosts' writes that wait for it.
    pub(super) parts: Vec<usize>,
}

pub(crate) enum Appender {
    Log,
    /// Copies of the blocks at `originals`.
    Cleaner {
        stream: Stream,
        originals: Vec<Address>,
        done: Reply<()>,
    },
    /// Told where the record is.
    Checkpoint(Reply<Address>),
}

impl Appender {
    fn stream(&self) -> Stream {
        match self {
            Self::Log => Stream::Log,
            Self::Cleaner { stream, .. } => *stream,
            Self::Checkpoint(_) => Stream::Meta,
        }
    }
}

pub(super) struct Append {
    record: Record,
    appender: Appender,
    attempts: SmallVec<[usize; 2]>,
    started_ns: u64,
    hedge_at_ns: u64,
    /// Its writes were answered with this error. It may still land, so its blocks cannot be read.
    doubt: Option<BlockError>,
}

impl Append {
    fn bytes(&self) -> usize {
        self.record.header.blocks() * BLOCK_BYTES
    }

    fn need<'a>(&self, avoid: &'a [DiskId]) -> Need<'a> {
        let (stream, blocks) = (self.appender.stream(), self.record.header.blocks());
        Need { stream, purpose: Purpose::Upkeep, blocks, avoid }
    }
}

pub(super) struct Attempt {
    /// `None` once it has failed or been overtaken.
    append: Option<usize>,
    at: Address,
    awaited: Disks,
}

impl Volume {
    /// Appends to the open group at `group`, which has room.
    pub(super) fn append(
        &mut self,
        shard: &mut Shard,
        group: usize,
        mut record: Record,
        by: Appender,
    ) {
        (record.header.volume, record.header.epoch) = (self.spec.id, self.spec.epoch);
        let id = self.appends.insert(Append {
            record,
            appender: by,
            attempts: SmallVec::new(),
            started_ns: shard.now_ns,
            hedge_at_ns: NEVER,
            doubt: None,
        });
        self.attempt(shard, id, group);
    }

    /// Appends for the cleaner or a checkpoint, which gets to say what fills the data blocks that
    /// there is room for. Returns false if no group can be opened now.
    pub fn append_upkeep(
        &mut self,
        shard: &mut Shard,
        stream: Stream,
        make: impl FnOnce(usize) -> (Record, Appender),
    ) -> bool {
        let blocks = SMALLEST_RECORD;
        let need = Need { stream, purpose: Purpose::Upkeep, blocks, avoid: &[] };
        let Some(group) = self.upkeep_group(shard, need) else { return false };
        let (record, appender) = make((self.open[group].room - 1).min(MAX_RECORD_BLOCKS));
        self.append(shard, group, record, appender);
        true
    }

    fn attempt(&mut self, shard: &mut Shard, id: usize, group: usize) {
        let at = self.take_room(shard, group, self.appends[id].record.header.blocks());
        let (append, group) = (&mut self.appends[id], &mut self.table[at.group]);
        group.appending += 1;
        let attempt =
            self.attempts.insert(Attempt { append: Some(id), at, awaited: group.disks() });
        append.attempts.push(attempt);
        append.hedge_at_ns = shard.hedge_time(Direction::Write, append.bytes());
        self.hedge_at_ns = self.hedge_at_ns.min(append.hedge_at_ns);
        let (written, traffic) = match append.appender {
            Appender::Log => (&mut self.written.log_bytes, Traffic::Host),
            Appender::Cleaner { .. } => (&mut self.written.cleaner_bytes, Traffic::Background),
            Appender::Checkpoint(_) => (&mut self.written.map_bytes, Traffic::Background),
        };
        *written += append.bytes() as u64;
        let header = append.record.header.encode(group.salt, at.position);
        let mut pieces = shard.spare_buf_lists.pop().unwrap_or_default();
        pieces.extend([header].into_iter().chain(append.record.data.iter().cloned()));
        // The kernel and the disk pay for each piece on each replica, which one copy here undercuts.
        if group.replicas.len() > 1 && append.bytes() < pieces.len() * SMALL_PIECE_BYTES {
            let whole = Buf::concat(&pieces);
            pieces.clear();
            pieces.push(whole);
        }
        for replica in group.replicas.clone() {
            let offset = shard.byte_offset(replica, at.position.into());
            let op = shard.write_op(offset, pieces.iter().cloned());
            self.send(shard, Some(at.group), Job::Attempt(attempt), replica.disk, op, traffic);
        }
        shard.recycle(pieces);
    }

    pub(super) fn replica_written(&mut self, shard: &mut Shard, id: usize, disk: DiskId, ok: bool) {
        let attempt = &mut self.attempts[id];
        attempt.awaited.retain(|awaited| *awaited != disk);
        let (at, is_whole) = (attempt.at, attempt.awaited.is_empty());
        match attempt.append {
            Some(append) if !ok => {
                if shard.is_shared() {
                    // The disk may still look well, if it was its node that refused.
                    self.close_group(at.group);
                }
                self.abandon_attempt(id);
                self.appends[append].attempts.retain(|other| *other != id);
                if self.appends[append].attempts.is_empty() {
                    self.appends[append].hedge_at_ns = NEVER;
                    self.unplaced.push(append);
                }
            }
            Some(append) if is_whole || Bug::AcknowledgeFirstReplica.is_planted() => {
                self.append_succeeded(shard, append, at);
            }
            // This replica may be the first sample of its size, for which there was only a guess.
            Some(append) => {
                let append = &mut self.appends[append];
                let due_ns = shard.hedge_time(Direction::Write, append.bytes());
                append.hedge_at_ns = append.hedge_at_ns.min(due_ns);
                self.hedge_at_ns = self.hedge_at_ns.min(due_ns);
            }
            None => {}
        }
        if is_whole {
            self.attempts.remove(id);
        }
    }

    /// Where writes to the group have yet to end, those of overtaken attempts included.
    pub fn attempts_on(&self, group: GroupId) -> impl Iterator<Item = Address> {
        self.attempts.iter().map(|(_, attempt)| attempt.at).filter(move |at| at.group == group)
    }

    fn abandon_attempt(&mut self, id: usize) {
        let attempt = &mut self.attempts[id];
        attempt.append = None;
        self.table[attempt.at.group].appending -= 1;
    }

    fn append_succeeded(&mut self, shard: &mut Shard, id: usize, at: Address) {
        let Append { mut record, appender, attempts, doubt, .. } = self.appends.remove(id);
        attempts.into_iter().for_each(|attempt| self.abandon_attempt(attempt));
        self.appends_in_doubt -= usize::from(doubt.is_some());
        match appender {
            Appender::Log => self.record_logged(shard, &record, at),
            Appender::Cleaner { originals, done, .. } => {
                self.record_moves(shard, &record.header, &originals, at);
                done.send(());
            }
            Appender::Checkpoint(reply) => reply.send(at),
        }
        record.header.clear();
        record.data.clear();
        record.parts.clear();
        if record.parts.capacity() > 0 {
            shard.spare_records.push(record);
        }
    }

    fn record_moves(&mut self, shard: &Shard, header: &Header, originals: &[Address], at: Address) {
        for (index, ((layer, place), &from)) in header.places().flatten().zip(originals).enumerate()
        {
            let to = Pointer::Stored { at: at.plus(1 + index), crc: header.crcs[index] };
            self.active.changes.clean(layer, place.index, Change::Move { from, to });
            self.carry_heat(shard, from, at);
        }
        // The group may have closed before the latest checkpoint began, which lacks these moves.
        if let Stage::Closed { generation } = &mut self.table[at.group].stage {
            *generation = self.generation;
        }
    }

    /// Finds a new group for each record whose attempts have all failed.
    pub(super) fn retry_appends(&mut self, shard: &mut Shard) {
        if self.unplaced.is_empty() {
            return;
        }
        for id in std::mem::take(&mut self.unplaced) {
            if let Some(group) = self.other_group(shard, id, &[], true) {
                self.attempt(shard, id, group);
                continue;
            }
            self.unplaced.push(id);
            self.wake_at(shard.now_ns + 10 * MILLISECOND);
            let append = &self.appends[id];
            let (need, waited_ns) = (append.need(&[]), shard.now_ns - append.started_ns);
            if need.stream == Stream::Log && waited_ns > WAIT_FOR_FULL_GROUP_NS {
                self.open_short_log_group(shard, need);
            }
            if shard.open_disks() == 0 && !shard.awaits_a_node() {
                self.doubt(shard, id, BlockError::Unavailable);
            } else if waited_ns > TIMEOUT_NS {
                self.doubt(shard, id, BlockError::NoSpace);
            }
        }
        self.close_short_log_groups(shard);
    }

    /// A group for another attempt. If none is ready and the matter is `urgent`, it sees to one.
    fn other_group(
        &mut self,
        shard: &mut Shard,
        id: usize,
        avoid: &[DiskId],
        urgent: bool,
    ) -> Option<usize> {
        let (need, bytes) = (self.appends[id].need(avoid), self.appends[id].bytes());
        let ready = self.pick_group(shard, need, bytes);
        if ready.is_some() || !urgent {
            return ready;
        }
        // A hedge must not use up the room that checkpoints are owed.
        let may_hedge = shard.room_on_all_disks(self.spec.replicas).allows_extra_group();
        if !self.has_group_for(need) && (avoid.is_empty() || may_hedge) {
            let may_grow = need.stream == Stream::Log
                && shard.room(self.spec.replicas).allows_new_group(Purpose::Growth);
            let _ = (may_grow
                && self.open_any_group(shard, Need { purpose: Purpose::Growth, ..need }))
                || self.open_any_group(shard, need);
        }
        self.seed_group(need, avoid.is_empty());
        self.pick_group(shard, need, bytes)
    }

    /// Makes another attempt for each append that is overdue. Returns when to look again.
    pub(super) fn hedge_appends(&mut self, shard: &mut Shard) -> u64 {
        let is_due =
            |(id, append): (usize, &Append)| (append.hedge_at_ns <= shard.now_ns).then_some(id);
        let due: SmallVec<[usize; 32]> = self.appends.iter().filter_map(is_due).collect();
        for id in due {
            let append = &mut self.appends[id];
            append.hedge_at_ns = shard.hedge_time(Direction::Write, append.bytes());
            let slow = append.attempts.iter().flat_map(|&attempt| &self.attempts[attempt].awaited);
            let slow: SmallVec<[DiskId; 8]> = slow.copied().collect();
            let sick =
                slow.iter().rfind(|&&disk| shard.placer.is_shunned(disk, shard.now_ns)).copied();
            if let Some(group) = self.other_group(shard, id, &slow, sick.is_some())
                && shard.placer.try_hedge(sick.unwrap_or(slow[slow.len() - 1]), shard.now_ns)
            {
                self.attempt(shard, id, group);
            }
        }
        self.appends.iter().map(|(_, append)| append.hedge_at_ns).min().unwrap_or(NEVER)
    }

    /// The attempt goes on until the file system has room, but hosts are not kept waiting for that.
    pub fn attempt_refused(&mut self, shard: &mut Shard, attempt: usize) {
        if let Some(append) = self.attempts.get(attempt).and_then(|attempt| attempt.append) {
            self.doubt(shard, append, BlockError::NoSpace);
        }
    }

    fn doubt(&mut self, shard: &mut Shard, id: usize, error: BlockError) {
        let append = &mut self.appends[id];
        self.appends_in_doubt += usize::from(append.doubt.replace(error).is_none());
        for part in std::mem::take(&mut append.record.parts) {
            self.record_ended_for(shard, part, Some(error));
        }
    }

    fn doubted(&self) -> impl Iterator<Item = &Append> {
        let appends = self.appends.iter().map(|(_, append)| append);
        appends.take_while(|_| self.appends_in_doubt > 0).filter(|append| append.doubt.is_some())
    }

    pub(super) fn has_refused_append(&self) -> bool {
        self.doubted().any(|append| append.doubt == Some(BlockError::NoSpace))
    }

    pub(super) fn is_in_doubt(&self, blocks: &Range<u64>) -> bool {
        let logged = self.doubted().filter(|append| matches!(append.appender, Appender::Log));
        logged
            .flat_map(|append| &append.record.header.extents)
            .any(|extent| overlap(&(extent.first..extent.first + u64::from(extent.count)), blocks))
    }
}
