//! One vDisk: its state, and the hosts' path through it.
//!
//! Everything here runs to completion on each call. Work with many steps is in `tasks`.

mod announcing;
mod append;
mod changes;
mod cleaning;
mod damage;
mod fairness;
mod fetch;
mod heat;
mod interval;
mod log;
mod look_up;
mod map;
mod open_groups;
mod parent_reads;
mod read;
mod report;
mod roots;
mod sharing;
mod snapshots;
mod solo;
mod space_forecast;
mod stock;
mod table;
mod top_up;
mod walk;
mod write;

use std::collections::VecDeque;
use std::ops::Range;

use block::{
    BLOCK_BYTES, BlockError, BlockOp, Buf, BufMut, DiskError, DiskOp, MAX_ALLOCATION_BYTES,
    MAX_TRANSFER_BYTES, SECTOR_BYTES,
};
use placement_core::{DiskId, Tier, Traffic};
use rustc_hash::FxHashMap;
use slab::Slab;

pub(crate) use append::{Appender, Record};
pub(crate) use changes::Change;
pub(crate) use fetch::{FetchError, Fetcher};
pub(crate) use heat::HotBlock;
pub(crate) use log::Log;
pub(crate) use map::Map;
pub(crate) use parent_reads::{Count, Finding, Question, Waiter};
pub use parent_reads::{DetachedAnswer, ParentRead, ParentReadAnswer};
pub(crate) use space_forecast::with_headers;
pub(crate) use stock::{cost_blocks, is_worth_cleaning};
pub(crate) use table::{Group, Stage, Stream, Table};
pub(crate) use walk::Miss;

use self::read::{Reader, Wanted};
use crate::format::{GroupId, Layer, LayerId, Pointer, Replicas, Root, height_for};
use crate::interface::{Event, VolumeKey, VolumeSpec};
use crate::pool::SpaceForecast;
use crate::report::{ScrubProgress, Written};
use crate::shard::{Completion, Job, PageKey, Shard};
use crate::time::{NEVER, SECOND};

/// How long a host waits for room or for the catalog. Hosts themselves give up after 30 s.
const TIMEOUT_NS: u64 = 20 * SECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Opening,
    Serving,
    Closing,
    /// It has had its last event, and only waits for its disk requests.
    Ended,
}

pub(crate) struct Volume {
    pub key: VolumeKey,
    pub spec: VolumeSpec,
    pub phase: Phase,
    /// False while a returning disk could still change recovery's verdict on the last records.
    pub readable: bool,
    /// False until a checkpoint has put the log from before a crash behind it.
    pub writable: bool,

    pub table: Table,
    pub map: Map,
    pub snapshots: snapshots::Snapshots,
    pub log: Log,
    pub active: interval::Interval,
    pub frozen: Option<interval::Frozen>,
    pub roots: roots::Roots,
    /// The number of the last checkpoint begun.
    pub generation: u64,
    /// The number of the last checkpoint in the catalog.
    pub durable: u64,
    pub checkpoint_wanted: bool,
    /// What a checkpoint is stuck on.
    pub stalled: Option<BlockError>,
    /// The groups that hold the stored table, one for each part. They cannot move.
    pub table_groups: Vec<GroupId>,
    pub whole_table_wanted: bool,
    pub cleaning: cleaning::Cleaning,
    pub stock: stock::Stock,
    /// A group was opened with fewer replicas than the pool can give.
    pub repair_wanted: bool,
    /// Repair has a replica to move that would make stranded room usable.
    pub can_rebalance: bool,
    /// The checkpoint that stores the last rebuilt replica. Until then a crash would forget it.
    pub rebuilt_by: u64,
    /// The slots that a group is being copied to, which no row lists yet.
    pub copying: Option<(GroupId, Replicas)>,
    pub reading: heat::Reading,
    /// As tiering last counted them, which spares a report the look at each.
    pub groups_by_tier: Option<Vec<(Tier, u64)>>,
    pub scrub: Option<ScrubProgress>,
    pub damage: damage::Damage,
    pub written: Written,
    /// What clones have asked this vDisk to count.
    pub counts: VecDeque<Count>,

    pub sharing: sharing::Sharing,
    solo: solo::SoloWatch,
    writes: write::Writes,
    open: Vec<open_groups::OpenGroup>,
    appends: Slab<append::Append>,
    attempts: Slab<append::Attempt>,
    /// Appends with no attempt under way.
    unplaced: Vec<usize>,
    appends_in_doubt: usize,
    reads: Slab<read::Read>,
    new_reads: VecDeque<usize>,
    fetches: Slab<fetch::Fetch>,
    page_waiters: FxHashMap<PageKey, Vec<usize>>,
    referred: Slab<Waiter>,
    /// To disks, and to its source.
    requests_in_flight: usize,
    published: SpaceForecast,
    /// No group lacks a replica, which spares a report the look at each.
    pub is_known_whole: bool,
    starved: bool,
    wait: Option<fairness::Wait>,
    out_of_space: bool,
    top_up_at_ns: u64,
    hedge_at_ns: u64,
    wake_at_ns: u64,
}

impl Volume {
    pub fn new(key: VolumeKey, mut spec: VolumeSpec, root: Root) -> Self {
        spec.snapshots.sort_unstable();
        let bottom = if spec.is_clone { Pointer::InSource } else { Pointer::Unmapped };
        let height = height_for(spec.size_bytes.div_ceil(BLOCK_BYTES as u64));
        Self {
            key,
            spec,
            phase: Phase::Opening,
            readable: false,
            writable: false,
            table: Table::default(),
            map: Map::new(height, vec![Layer::new(LayerId::FIRST, None, bottom)]),
            snapshots: snapshots::Snapshots::default(),
            log: Log::starting_at(1),
            active: interval::Interval::default(),
            frozen: None,
            roots: roots::Roots::new(root),
            generation: 1,
            durable: 1,
            checkpoint_wanted: false,
            stalled: None,
            table_groups: Vec::new(),
            whole_table_wanted: false,
            cleaning: cleaning::Cleaning::default(),
            stock: stock::Stock::default(),
            repair_wanted: false,
            can_rebalance: false,
            rebuilt_by: 0,
            copying: None,
            reading: heat::Reading::default(),
            groups_by_tier: None,
            scrub: None,
            written: Written::default(),
            counts: VecDeque::new(),
            referred: Slab::new(),
            sharing: sharing::Sharing::default(),
            solo: solo::SoloWatch::default(),
            writes: write::Writes::default(),
            open: Vec::new(),
            appends: Slab::new(),
            attempts: Slab::new(),
            unplaced: Vec::new(),
            appends_in_doubt: 0,
            reads: Slab::new(),
            new_reads: VecDeque::new(),
            fetches: Slab::new(),
            page_waiters: FxHashMap::default(),
            damage: damage::Damage::default(),
            requests_in_flight: 0,
            published: SpaceForecast::default(),
            is_known_whole: false,
            starved: false,
            wait: None,
            out_of_space: false,
            top_up_at_ns: 0,
            hedge_at_ns: NEVER,
            wake_at_ns: NEVER,
        }
    }

    pub fn blocks(&self) -> u64 {
        self.spec.size_bytes.div_ceil(BLOCK_BYTES as u64)
    }

    /// A request to a snapshot must not change it.
    pub fn submit(&mut self, shard: &mut Shard, snapshot: Option<LayerId>, tag: u64, op: BlockOp) {
        let (offset, len, max_len) = match &op {
            BlockOp::Read { offset, len } => (*offset, *len as u64, MAX_TRANSFER_BYTES as u64),
            BlockOp::Write { offset, data } => {
                (*offset, data.len() as u64, MAX_TRANSFER_BYTES as u64)
            }
            BlockOp::Zero { offset, len } => (*offset, *len, u64::MAX),
            BlockOp::Allocation { offset, len } => (*offset, *len, MAX_ALLOCATION_BYTES),
        };
        let bytes = offset..offset.saturating_add(len);
        let is_whole_sectors = (offset | len) % SECTOR_BYTES as u64 == 0;
        if !is_whole_sectors || !(1..=max_len).contains(&len) || bytes.end > self.spec.size_bytes {
            return self.answer(shard, tag, Err(BlockError::OutOfRange));
        }
        if self.phase != Phase::Serving || (snapshot.is_none() && self.is_rolling_back()) {
            return self.answer(shard, tag, Err(BlockError::Unavailable));
        }
        shard.note_host_request();
        let host = Reader::Host { tag };
        match op {
            BlockOp::Read { .. } => self.read(shard, snapshot, Wanted::Data, bytes, host),
            BlockOp::Allocation { .. } => {
                self.read(shard, snapshot, Wanted::Allocation, bytes, host)
            }
            _ if snapshot.is_some() => self.answer(shard, tag, Err(BlockError::Unavailable)),
            BlockOp::Write { data, .. } => {
                self.written.host_bytes += len;
                self.write(shard, tag, bytes, Some(data));
            }
            BlockOp::Zero { .. } => self.write(shard, tag, bytes, None),
        }
    }

    fn answer(&self, shard: &mut Shard, tag: u64, result: Result<Vec<Buf>, BlockError>) {
        shard.completions.push(Completion { volume: self.key, tag, result });
    }

    /// Sends a request, which keeps the slots of `group` from being used again until it ends.
    pub fn send(
        &mut self,
        shard: &mut Shard,
        group: Option<GroupId>,
        job: Job,
        disk: DiskId,
        op: DiskOp,
        traffic: Traffic,
    ) {
        self.requests_in_flight += 1;
        if let Some(group) = group {
            self.table[group].requests += 1;
        }
        shard.send_for((self.key, group), job, disk, op, traffic);
    }

    pub fn request_ended(
        &mut self,
        shard: &mut Shard,
        group: Option<GroupId>,
        job: Job,
        disk: DiskId,
        result: Result<Option<BufMut>, DiskError>,
    ) {
        match job {
            _ if self.phase == Phase::Ended => {}
            Job::Fetch { fetch, replica } => {
                self.replica_answered(shard, fetch, replica, result);
            }
            Job::Attempt(attempt) => self.replica_written(shard, attempt, disk, result.is_ok()),
            Job::Mend => {
                if let Some(disk) = shard.working_disk(disk).filter(|_| result.is_ok()) {
                    disk.note_mended(1);
                }
            }
            Job::Task(reply) => reply.send(result.map(|buffer| buffer.map(BufMut::freeze))),
        }
        self.requests_in_flight -= 1;
        if let Some(group) = group {
            self.table[group].requests -= 1;
        }
    }

    pub fn pool_changed(&mut self, shard: &Shard) {
        self.close_unfit_groups(shard);
        self.renew_cleaning();
        self.damage.note_working_disks(shard.working_disks());
        (self.is_known_whole, self.groups_by_tier) = (false, None);
    }

    /// The hosts' share of a turn, before the tasks have theirs.
    pub fn serve(&mut self, shard: &mut Shard) {
        self.wake_at_ns = NEVER;
        if self.table.has_releases() {
            self.table.release(shard, self.key, self.durable);
        }
        if self.phase == Phase::Ended {
            return;
        }
        if shard.is_shared() {
            self.release_confirmed_reads(shard);
            if self.phase != Phase::Opening {
                self.tend_solo(shard);
            }
            self.keep_a_known_group(shard);
        }
        self.retry_appends(shard);
        self.start_unblocked_writes(shard);
        self.start_new_reads(shard);
        self.give_back_surplus(shard);
        self.fill_log(shard);
        if self.hedge_at_ns <= shard.now_ns {
            self.hedge_at_ns = self.hedge_fetches(shard).min(self.hedge_appends(shard));
        }
    }

    pub fn set_replicas(&mut self, shard: &Shard, replicas: usize) {
        self.spec.replicas = replicas;
        self.repair_wanted = true;
        self.pool_changed(shard);
    }

    /// Ends a turn, and returns when the next is due.
    pub fn end_turn(&mut self, shard: &mut Shard) -> u64 {
        if self.phase == Phase::Ended {
            return self.wake_at_ns;
        }
        let is_stuck =
            self.stalled.is_some() || self.appends_in_doubt > 0 || self.is_held_back(shard);
        if self.phase == Phase::Closing && is_stuck && !self.has_host_requests() {
            // No checkpoint is coming, and the log has everything that was acknowledged.
            self.end(shard, Event::Closed { volume: self.key });
            return 0;
        }
        self.publish_space_forecast(shard);
        self.report_snapshots(shard);
        if let Some(root) = self.roots.poll_commit(shard.now_ns) {
            shard.events.push_back(Event::CommitRoot { volume: self.key, root });
        }
        if self.fetches.is_empty() && self.appends.is_empty() {
            self.hedge_at_ns = NEVER;
        }
        if self.writes.has_unblocked() { 0 } else { self.wake_at_ns.min(self.hedge_at_ns) }
    }

    pub fn wake_at(&mut self, at_ns: u64) {
        self.wake_at_ns = self.wake_at_ns.min(at_ns);
    }

    pub fn has_host_requests(&self) -> bool {
        !self.writes.is_empty() || !self.reads.is_empty()
    }

    /// Whether any request is to the head, and not to a snapshot.
    fn has_head_requests(&self) -> bool {
        !self.writes.is_empty() || self.reads.iter().any(|(_, read)| read.snapshot.is_none())
    }

    /// Closes the log. Returns whether a restart would still have a log to replay.
    pub fn stop_appending(&mut self) -> bool {
        let had_log = self.open.iter().any(|group| group.stream == Stream::Log);
        self.close_groups(|group| group.stream == Stream::Log);
        had_log
            || self
                .table
                .groups()
                .any(|group| group.stream == Stream::Log && !group.is_settled_by(self.durable))
    }

    /// Has the next checkpoint leave no log to replay on the disk.
    pub fn end_log_on(&mut self, disk: DiskId) {
        self.close_groups(|group| group.stream == Stream::Log && group.disks.contains(&disk));
        let is_replayed = |it: &Group| it.stream == Stream::Log && !it.is_settled_by(self.durable);
        self.checkpoint_wanted |=
            self.table.groups().any(|group| is_replayed(group) && group.disks().contains(&disk));
    }

    /// Gives the vDisk's last event, and fails whatever hosts still wait for.
    pub fn end(&mut self, shard: &mut Shard, event: Event) {
        self.fail_all_reads(shard);
        for tag in self.writes.tags() {
            self.answer(shard, tag, Err(BlockError::Unavailable));
        }
        for count in self.counts.drain(..) {
            count.asker.answer(shard, Err(BlockError::Unavailable));
        }
        if shard.is_shared() {
            self.table.forget_releases(shard);
        }
        shard.sharing.epochs_version += 1;
        self.attempts.clear();
        self.open.clear();
        self.phase = Phase::Ended;
        self.wake_at(0);
        shard.pool.space_forecasts.replace(&mut self.published, SpaceForecast::default());
        shard.pool.heat_stats.set_coldest(self.spec.id, std::iter::empty());
        shard.events.push_back(event);
    }

    /// Ends the vDisk, whose tasks are gone, and frees its slots.
    pub fn delete(&mut self, shard: &mut Shard) {
        if let Some((group, replicas)) = self.copying.take() {
            replicas.into_iter().for_each(|it| self.table.leave_behind(shard, group, it, 0));
        }
        shard.pool.release_withheld(self.spec.id);
        self.table.retire_all(shard);
        self.table.release(shard, self.key, self.durable);
        self.end(shard, Event::Deleted { volume: self.key });
    }

    pub fn is_gone(&self) -> bool {
        self.phase == Phase::Ended && self.requests_in_flight == 0
    }
}

/// The blocks that a range of bytes touches.
fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES as u64..bytes.end.div_ceil(BLOCK_BYTES as u64)
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}
