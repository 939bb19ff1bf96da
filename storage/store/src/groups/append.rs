//! Makes a record durable on every replica of some group.
//!
//! An *attempt* writes the record to one group. If it fails or is slow, another goes to a different
//! group with the same sequence number, and the first to finish counts. A record is never given up,
//! because recovery takes a gap in the log for lost data.

use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, Buf};
use placement_core::{Direction, DiskId, Traffic};
use slab::Slab;
use smallvec::SmallVec;

use super::fetch::Fetched;
use super::open::{KEPT_BLOCKS, Need, OpenGroups};
use super::table::{Stage, Stream, Table};
use crate::format::{Address, GroupId, MAX_RECORD_BLOCKS};
use crate::geometry::overlap;
use crate::pool::Purpose;
use crate::report::Written;
use crate::runtime::{HOST_TIMEOUT_NS, Reply};
use crate::sabotage::Bug;
use crate::shard::{DiskSet, Disks, Job, Record, Tiers};
use crate::time::{NEVER, SECOND};

/// A record whose pieces are shorter than this on average is gathered into one buffer.
const SMALL_PIECE_BYTES: usize = 16 << 10;
const _: () = assert!((1 + MAX_RECORD_BLOCKS) * BLOCK_BYTES <= block::MAX_BUFFER_BYTES);
/// Another vDisk's checkpoint may be about to free the room for all of a record's replicas.
pub(crate) const WAIT_FOR_FULL_GROUP_NS: u64 = SECOND;

/// The parts of hosts' writes that are not to wait for their record any longer, and why.
pub(crate) type Doubted = Vec<(usize, BlockError)>;

/// What the end of a disk request has brought about.
pub(crate) enum Progress {
    Fetched(Fetched),
    /// A record of the log is durable at this address.
    Logged(Record, Address),
    /// The same for the cleaner's, with where each of its blocks was copied from.
    Moved(Record, Address, Vec<Address>),
    Doubted(Doubted),
}

pub(crate) enum Appender {
    /// The journal, whose records are the only ones that are replayed.
    Log,
    /// Copies of the blocks at `originals`.
    Cleaner { stream: Stream, originals: Vec<Address>, done: Reply<()> },
    /// Told where the record is.
    Checkpoint(Stream, Reply<Address>),
}

impl Appender {
    fn stream(&self) -> Stream {
        match self {
            Self::Log => Stream::Log,
            Self::Cleaner { stream, .. } | Self::Checkpoint(stream, _) => *stream,
        }
    }
}

struct Append {
    record: Record,
    appender: Appender,
    attempts: SmallVec<[usize; 2]>,
    started_ns: u64,
    hedge_at_ns: u64,
    /// Its writes were answered with this error. It may still land, so its blocks cannot be read.
    doubt: Option<BlockError>,
    /// It has had to wait for a group, perhaps for one that it announces itself.
    has_waited: bool,
}

impl Append {
    fn bytes(&self) -> usize {
        self.record.header.blocks() * BLOCK_BYTES
    }

    fn need<'a>(&self, avoid: &'a [DiskId]) -> Need<'a> {
        let stream = self.appender.stream();
        let blocks =
            self.record.header.blocks() + if stream == Stream::Log { KEPT_BLOCKS } else { 0 };
        Need { stream, purpose: Purpose::Upkeep, blocks, avoid }
    }
}

struct Attempt {
    /// `None` once it has failed or been overtaken.
    append: Option<usize>,
    at: Address,
    awaited: DiskSet,
}

#[derive(getset::CopyGetters)]
pub(crate) struct Appends {
    #[getset(get_copy = "pub")]
    epoch: u64,
    appends: Slab<Append>,
    attempts: Slab<Attempt>,
    /// Appends with no attempt under way.
    unplaced: Vec<usize>,
    in_doubt: usize,
    /// No append is overdue before this.
    #[getset(get_copy = "pub(super)")]
    hedge_at_ns: u64,
    #[getset(get_copy = "pub(super)")]
    written: Written,
}

impl Appends {
    pub(super) fn new(epoch: u64) -> Self {
        let (appends, attempts, unplaced, in_doubt, written) = Default::default();
        Self { epoch, appends, attempts, unplaced, in_doubt, hedge_at_ns: NEVER, written }
    }

    /// Appends to the open group at `group`, which has room, or else to the first that can be had.
    pub fn begin(
        &mut self,
        open: &mut OpenGroups,
        disks: &mut Disks,
        group: Option<usize>,
        (mut record, appender): (Record, Appender),
    ) {
        (record.header.volume, record.header.epoch) = (open.table().volume(), self.epoch);
        let id = self.appends.insert(Append {
            record,
            appender,
            attempts: SmallVec::new(),
            started_ns: disks.now_ns(),
            hedge_at_ns: NEVER,
            doubt: None,
            has_waited: false,
        });
        match group {
            Some(group) => self.attempt(open, disks, id, group),
            None => self.unplaced.push(id),
        }
    }

    fn attempt(&mut self, open: &mut OpenGroups, disks: &mut Disks, id: usize, group: usize) {
        let at = open.take_room(disks, group, self.appends[id].record.header.blocks());
        let table = open.table_mut();
        let (append, group) = (&mut self.appends[id], &mut table[at.group]);
        group.appending += 1;
        let attempt =
            self.attempts.insert(Attempt { append: Some(id), at, awaited: group.disks() });
        append.attempts.push(attempt);
        append.hedge_at_ns = disks.io().hedge_time(Direction::Write, append.bytes());
        self.hedge_at_ns = self.hedge_at_ns.min(append.hedge_at_ns);
        let (written, traffic) = match append.appender {
            Appender::Log => (&mut self.written.log_bytes, Traffic::Host),
            Appender::Cleaner { .. } => (&mut self.written.cleaner_bytes, Traffic::Background),
            Appender::Checkpoint(Stream::Drained, _) => {
                (&mut self.written.log_bytes, Traffic::Background)
            }
            Appender::Checkpoint(..) => (&mut self.written.map_bytes, Traffic::Background),
        };
        *written += append.bytes() as u64;
        let header = append.record.header.encode(group.salt, at.position);
        let mut pieces = disks.spares().bufs();
        pieces.extend([header].into_iter().chain(append.record.data.iter().cloned()));
        // The kernel and the disk pay for each piece on each replica, which one copy here undercuts.
        if group.replicas.len() > 1 && append.bytes() < pieces.len() * SMALL_PIECE_BYTES {
            let whole = Buf::concat(&pieces);
            pieces.clear();
            pieces.push(whole);
        }
        for replica in group.replicas.clone() {
            let offset = disks.byte_offset(replica, at.position.into());
            let op = disks.spares().write_op(offset, pieces.iter().cloned());
            table.send(disks, (Some(at.group), Job::Attempt(attempt)), replica, op, traffic);
        }
        disks.spares().recycle_bufs(pieces);
    }

    pub fn replica_written(
        &mut self,
        table: &mut Table,
        disks: &Disks,
        (id, disk): (usize, DiskId),
        is_ok: bool,
    ) -> Option<Progress> {
        let attempt = &mut self.attempts[id];
        attempt.awaited.retain(|awaited| *awaited != disk);
        let (at, is_whole, mut appended) = (attempt.at, attempt.awaited.is_empty(), None);
        match attempt.append {
            Some(append) if !is_ok => {
                self.abandon_attempt(table, id);
                self.appends[append].attempts.retain(|other| *other != id);
                if self.appends[append].attempts.is_empty() {
                    self.appends[append].hedge_at_ns = NEVER;
                    self.unplaced.push(append);
                }
            }
            Some(append) if is_whole || Bug::AcknowledgeFirstReplica.is_planted() => {
                appended = self.succeed(table, disks, append, at);
            }
            // This replica may be the first sample of its size, for which there was only a guess.
            Some(append) => {
                let append = &mut self.appends[append];
                let due_ns = disks.io().hedge_time(Direction::Write, append.bytes());
                append.hedge_at_ns = append.hedge_at_ns.min(due_ns);
                self.hedge_at_ns = self.hedge_at_ns.min(due_ns);
            }
            None => {}
        }
        if is_whole {
            self.attempts.remove(id);
        }
        appended
    }

    /// Whether the attempt has neither failed nor been overtaken.
    pub(super) fn is_live(&self, attempt: usize) -> bool {
        self.attempts[attempt].append.is_some()
    }

    /// Where writes to the group have yet to end, those of overtaken attempts included.
    pub(super) fn attempts_on(&self, group: GroupId) -> impl Iterator<Item = Address> {
        self.attempts.iter().map(|(_, attempt)| attempt.at).filter(move |at| at.group == group)
    }

    fn abandon_attempt(&mut self, table: &mut Table, id: usize) {
        let attempt = &mut self.attempts[id];
        attempt.append = None;
        table[attempt.at.group].appending -= 1;
    }

    fn succeed(
        &mut self,
        table: &mut Table,
        disks: &Disks,
        id: usize,
        at: Address,
    ) -> Option<Progress> {
        let Append { record, appender, attempts, doubt, .. } = self.appends.remove(id);
        attempts.into_iter().for_each(|attempt| self.abandon_attempt(table, attempt));
        self.in_doubt -= usize::from(doubt.is_some());
        match appender {
            Appender::Log => Some(Progress::Logged(record, at)),
            Appender::Cleaner { originals, done, .. } => {
                note_moves(table, disks.tiers(), &originals, at.group);
                done.send(());
                Some(Progress::Moved(record, at, originals))
            }
            Appender::Checkpoint(_, reply) => {
                reply.send(at);
                None
            }
        }
    }

    pub fn has_unplaced(&self) -> bool {
        !self.unplaced.is_empty()
    }

    /// Finds a new group for each record whose attempts have all failed.
    pub fn retry(&mut self, open: &mut OpenGroups, disks: &mut Disks) -> Doubted {
        let mut doubted = Doubted::new();
        if self.unplaced.is_empty() {
            return doubted;
        }
        for id in std::mem::take(&mut self.unplaced) {
            let append = &self.appends[id];
            let (need, waited_ns) = (append.need(&[]), disks.now_ns() - append.started_ns);
            let group = open.pick(disks, need, append.bytes());
            if let Some(group) = group.or_else(|| open.provide(disks, need)) {
                self.attempt(open, disks, id, group);
                continue;
            }
            self.unplaced.push(id);
            if !std::mem::replace(&mut self.appends[id].has_waited, true) {
                open.announce_again(&self.appends[id].record.header.announced);
            }
            if need.stream == Stream::Log && waited_ns > WAIT_FOR_FULL_GROUP_NS {
                open.open_short_log_group(disks, need);
            }
            if disks.capacity().open_disks() == 0 && !disks.capacity().awaits_a_node() {
                doubted.extend(self.doubt(id, BlockError::Unavailable));
            } else if waited_ns > HOST_TIMEOUT_NS {
                doubted.extend(self.doubt(id, BlockError::NoSpace));
            }
        }
        open.close_short_log_groups(disks, self.has_unplaced());
        doubted
    }

    pub fn is_empty(&self) -> bool {
        self.appends.is_empty()
    }

    pub fn reset_timer(&mut self) {
        let appends = self.appends.iter().take(self.appends.len());
        self.hedge_at_ns = appends.map(|(_, it)| it.hedge_at_ns).min().unwrap_or(NEVER);
    }

    /// Makes another attempt for each append that is overdue.
    pub fn hedge(&mut self, open: &mut OpenGroups, disks: &mut Disks) {
        let now_ns = disks.now_ns();
        let is_due = |(id, append): (usize, &Append)| (append.hedge_at_ns <= now_ns).then_some(id);
        let due: SmallVec<[usize; 32]> = self.appends.iter().filter_map(is_due).collect();
        for id in due {
            let append = &mut self.appends[id];
            append.hedge_at_ns = disks.io().hedge_time(Direction::Write, append.bytes());
            let slow = append.attempts.iter().flat_map(|&attempt| &self.attempts[attempt].awaited);
            let slow: SmallVec<[DiskId; 8]> = slow.copied().collect();
            let sick = slow.iter().rfind(|&&disk| disks.io().is_shunned(disk)).copied();
            let need = append.need(&slow);
            let group = open.pick(disks, need, append.bytes());
            if let Some(group) = group.or_else(|| sick.and_then(|_| open.provide(disks, need)))
                && disks.io_mut().placer().try_hedge(sick.unwrap_or(slow[slow.len() - 1]), now_ns)
            {
                self.attempt(open, disks, id, group);
            }
        }
    }

    /// The attempt goes on until the file system has room, but hosts are not kept waiting for that.
    pub fn attempt_refused(&mut self, attempt: usize) -> Doubted {
        let append = self.attempts.get(attempt).and_then(|attempt| attempt.append);
        append.map_or(Doubted::new(), |append| self.doubt(append, BlockError::NoSpace))
    }

    fn doubt(&mut self, id: usize, error: BlockError) -> Doubted {
        let append = &mut self.appends[id];
        self.in_doubt += usize::from(append.doubt.replace(error).is_none());
        std::mem::take(&mut append.record.parts).into_iter().map(|part| (part, error)).collect()
    }

    pub fn any_in_doubt(&self) -> bool {
        self.in_doubt > 0
    }

    fn doubted(&self) -> impl Iterator<Item = &Append> {
        let appends = self.appends.iter().map(|(_, append)| append);
        appends.take_while(|_| self.any_in_doubt()).filter(|append| append.doubt.is_some())
    }

    pub fn any_refused(&self) -> bool {
        self.doubted().any(|append| append.doubt == Some(BlockError::NoSpace))
    }

    pub fn is_in_doubt(&self, blocks: &Range<u64>) -> bool {
        let logged = self.doubted().filter(|append| matches!(append.appender, Appender::Log));
        let mut extents = logged.flat_map(|Append { record, .. }| {
            &record.header.extents[record.acknowledged_extents..]
        });
        extents.any(|extent| overlap(&extent.blocks(), blocks))
    }
}

fn note_moves(table: &mut Table, tiers: &Tiers, originals: &[Address], to: GroupId) {
    // A moved block brings along its share of its old group's heat, and more if it was promoted.
    for from in originals.iter().filter(|it| **it != Address::IN_SOURCE) {
        let old = &table[from.group];
        let has_risen = tiers.of(&table[to].replicas) < tiers.of(&old.replicas);
        let share = old.heat.in_era(tiers.era()) / old.live_blocks.max(1) as f32;
        table[to].heat.add(share + f32::from(has_risen), tiers.era());
    }
    // The group may have closed before the latest checkpoint began, which lacks these moves.
    let latest = table.checkpoints().generation();
    if let Stage::Closed { generation } = &mut table[to].stage {
        *generation = latest;
    }
}
