//! Puts the log's changes into the map, so that the log can be forgotten and its garbage freed.
//!
//! Nothing that the catalog's root leads to is touched until the new root has replaced it.

use super::recovery::store_recovered;
use crate::format::Checkpoint;
use crate::groups::{Appendix, Groups, Stream, TableWriter};
use crate::interface::Event;
use crate::journal::Journal;
use crate::map::{self, MAX_UNDRAINED_BLOCKS, Map, MapIo, Rollback};
use crate::pool::Purpose;
use crate::root::Root;
use crate::runtime::{Phase, Shared};
use crate::shard::{Disks, Sender};
use crate::space::{Garbage, Space, rank_victims};
use crate::time::SECOND;

const MAX_CLEANED_PER_CHECKPOINT: usize = 128;
const QUIET_NS: u64 = SECOND;
/// Reads find a promoted block only after a checkpoint.
const PROMOTION_NS: u64 = 2 * SECOND;
const LONGEST_INTERVAL_NS: u64 = 30 * SECOND;
/// A little writing is not worth a checkpoint of its own, even when all is quiet.
const WORTH_A_CHECKPOINT_BLOCKS: usize = 256;
/// A commit that takes longer than this no longer holds up the next checkpoint.
const COMMIT_TIMEOUT_NS: u64 = SECOND;

/// Takes the components through a checkpoint, each by its interface.
#[derive(derive_more::Constructor)]
pub(super) struct Checkpointer {
    map: MapIo,
    journal: Shared<Journal>,
    space: Shared<Space>,
    sender: Sender,
}

impl Checkpointer {
    /// Returns once the vDisk has closed.
    pub async fn run(self) -> Event {
        let (groups, runtime) = (self.map.groups(), self.map.runtime());
        let mut table_writer = TableWriter::new(groups.clone());
        loop {
            let is_closed = groups.until(|groups, disks| {
                let is_closed = runtime.is_drained() && !self.needs_last_checkpoint(groups, disks);
                let is_open = runtime.phase() != Phase::Opening;
                (is_closed || (is_open && self.is_due(groups, disks))).then_some(is_closed)
            });
            if is_closed.await {
                return Event::Closed { volume: self.sender.key() };
            }
            Box::pin(self.checkpoint(&mut table_writer)).await;
        }
    }

    /// Closes the log. Returns whether a restart would still have something to do, and need not.
    fn needs_last_checkpoint(&self, groups: &mut Groups, disks: &Disks) -> bool {
        let had_log = groups.open().of(Stream::Log).next().is_some();
        groups.close(|group| group.stream == Stream::Log);
        let (table, checkpoints) = (groups.table(), groups.checkpoints());
        let has_log =
            had_log || table.replayed().next().is_some() || groups.roots().journal().is_some();
        checkpoints
            .request_if(has_log || checkpoints.is_dirty() || self.map.borrow().is_rolling_back());
        checkpoints.is_requested() && groups.may_allocate(disks)
    }

    fn is_due(&self, groups: &Groups, disks: &Disks) -> bool {
        let (map, space) = (self.map.borrow(), self.space.borrow());
        if !groups.may_allocate(disks) {
            return false;
        }
        let checkpoints = groups.checkpoints();
        let rolls_back = map.snapshots().rollback() == Some(Rollback::Ready);
        if checkpoints.is_requested() || rolls_back || space.can_reclaim(groups, &map, disks) {
            return true;
        }
        let (interval, now_ns) = (checkpoints.interval(), disks.now_ns());
        let Some(first_ns) = interval.first_ns else { return false };
        let (room, members) = (groups.room(disks), disks.members());
        // Until a checkpoint, nobody knows how much of the pool is garbage.
        let pool_share = (room.total as usize / 8).max(4) * members.group_blocks();
        let is_large = interval.weight
            >= self.map.groups().pacing().interval_limit().min(pool_share)
            || map.blocks_to_drain() >= MAX_UNDRAINED_BLOCKS / 4
            || interval.cleaned_groups >= MAX_CLEANED_PER_CHECKPOINT
            || groups.roots().next().seeds.len() >= Root::MAX_SEEDS / 2;
        // Only a checkpoint frees what was cleaned, and only it learns what was overwritten.
        let forecasts = members.forecasts();
        let frees_needed_room = !room.allows(Purpose::Growth)
            || (interval.cleaned_groups > 0 && room.slack <= i64::from(room.spare / 3).max(4))
            || (room.is_tight()
                && !space.has_offer()
                && (interval.weight >= members.group_blocks()
                    || (forecasts.any_starved() && forecasts.best_offer().is_none())));
        let is_worthwhile = map.has_new_trims()
            || interval.cleaned_groups > 0
            || interval.weight >= WORTH_A_CHECKPOINT_BLOCKS;
        let has_waited = (is_worthwhile && now_ns >= interval.last_ns + QUIET_NS)
            || interval.first_promotion_ns.is_some_and(|ns| now_ns >= ns + PROMOTION_NS)
            || now_ns >= first_ns + LONGEST_INTERVAL_NS;
        is_large || frees_needed_room || has_waited
    }

    async fn checkpoint(&self, table_writer: &mut TableWriter) {
        let (groups, journal) = (self.map.groups(), &self.journal);
        let ends_recovery = !groups.checkpoints().is_writable();
        if ends_recovery {
            store_recovered(&self.map, journal).await;
        }
        groups.with(|groups, disks| journal.borrow_mut().log_deferred(groups, disks));
        let next_sequence = journal.borrow().next_sequence();
        let garbage = groups.with(|groups, disks| self.freeze(groups, disks, next_sequence));
        let is_logged = || journal.borrow().durable_below() >= next_sequence;
        groups.runtime().until(|| is_logged().then_some(())).await;
        let trees = map::write_trees(&self.map).await;

        // The table is about to list these seeds, and any later one may come too late for it.
        let Root { seeds, checkpoint: last, .. } = groups.borrow().roots().next().clone();
        let ranges: Vec<_> = self.map.borrow().damage().ranges().collect();
        let (height, layers, unreadable) =
            (trees.height(), trees.all().len() as u32, ranges.len() as u16);
        let appendix = Appendix { layers: trees.all().to_vec(), unreadable: ranges };
        let (table, holders) = table_writer.write(last.map(|it| it.table), appendix).await;
        let used_bytes = self.map.borrow().used_bytes();
        let (head, _) = self.map.borrow().snapshots().usage();
        let new = Checkpoint { next_sequence, height, layers, unreadable, table, used_bytes, head };
        // In the same root, since the journal may hide entries whose numbers new records will have.
        if ends_recovery && groups.borrow().roots().journal().is_some() {
            groups.borrow_mut().policy_mut().roots_mut().set_journal(None);
        }
        let version = groups.borrow_mut().policy_mut().roots_mut().set_checkpoint(new, seeds.len());
        let is_committed = groups.runtime().until(|| {
            let is_committed = groups.borrow().roots().has_committed(version);
            (is_committed || self.must_outrun_the_catalog()).then_some(is_committed)
        });
        let is_committed = is_committed.await;
        groups.borrow_mut().table_stored_in(holders);
        if !is_committed {
            return;
        }
        let ranked = rank_victims(groups).await;
        groups.with(|groups, disks| {
            groups.checkpoint_committed(disks);
            let (mut map, mut space) = (self.map.borrow_mut(), self.space.borrow_mut());
            if map.snapshots_mut().finish_rollback() {
                self.sender.emit(|volume| Event::RolledBack { volume });
            }
            space.victims_mut().set_ranked(ranked);
            space.victims_mut().judge(groups, disks, garbage);
            let is_needed = snapshots_need_a_write(groups, &map);
            journal.borrow_mut().tend_solo(groups, disks, is_needed);
        });
    }

    /// Begins a checkpoint of everything logged so far. Returns what it may do to the garbage.
    fn freeze(&self, groups: &mut Groups, disks: &Disks, next_sequence: u64) -> Garbage {
        // A group opened for trims in a full pool is borrowed from the spare slots.
        groups.close(|group| group.stream == Stream::Log && group.purpose == Purpose::Upkeep);
        let (mut map, mut space) = (self.map.borrow_mut(), self.space.borrow_mut());
        map.freeze(next_sequence, space.reclaim_pages(groups, disks));
        let interval = groups.checkpoints().begin();
        // Before any other vDisk counts on the same room.
        space.publish(groups, &map, disks);
        match (interval.weight > 0 || map.snapshots().has_garbage(), interval.cleaned_groups > 0) {
            (true, _) => Garbage::Made,
            (false, true) => Garbage::Cleaned,
            (false, false) => Garbage::Untouched,
        }
    }

    /// Whether to begin the next checkpoint though the catalog has not taken the last. Nothing is
    /// freed meanwhile, so the root that it does have stays good, with a longer log behind it.
    fn must_outrun_the_catalog(&self) -> bool {
        let (groups, runtime) = (self.map.groups(), self.map.runtime());
        groups.disks().is_shared()
            && groups.checkpoints().is_writable()
            && runtime.phase() == Phase::Serving
            && !self.map.borrow().is_rolling_back()
            && groups.checkpoints().interval().weight >= groups.pacing().interval_limit()
            && groups.borrow().roots().has_waited(runtime.now_ns(), COMMIT_TIMEOUT_NS)
    }
}

/// Whether a snapshot or a rollback cannot be finished without writing.
pub(super) fn snapshots_need_a_write(groups: &Groups, map: &Map) -> bool {
    let is_log_stuck = !groups.checkpoints().is_writable() || groups.appends().has_unplaced();
    map.snapshots().is_restoring() || (map.snapshots().any_unreported() && is_log_stuck)
}
