//! What has happened between two checkpoints, and when the next is due.

use super::changes::Changes;
use super::cleaning::Garbage;
use super::table::Stream;
use super::{Phase, Volume};
use crate::format::{Header, LayerId, Root};
use crate::pool::Purpose;
use crate::shard::Shard;
use crate::time::SECOND;

/// A shard holds at most this many full intervals of changes, however many vDisks it has.
const INTERVALS_PER_SHARD: usize = 16;
const MAX_CLEANED_PER_CHECKPOINT: usize = 128;
const QUIET_NS: u64 = SECOND;
/// Reads find a promoted block only after a checkpoint.
const PROMOTION_NS: u64 = 2 * SECOND;
const LONGEST_INTERVAL_NS: u64 = 30 * SECOND;
/// A little writing is not worth a checkpoint of its own, even when all is quiet.
const WORTH_A_CHECKPOINT_BLOCKS: usize = 256;

/// What has happened since the last checkpoint began.
#[derive(Default)]
pub(crate) struct Interval {
    pub changes: Changes,
    /// Counts log blocks and trims, and so bounds both replay and memory.
    pub weight: usize,
    pub cleaned_groups: usize,
    first_ns: Option<u64>,
    last_ns: u64,
    first_promotion_ns: Option<u64>,
}

impl Interval {
    pub fn note_activity(&mut self, now_ns: u64) {
        self.first_ns.get_or_insert(now_ns);
        self.last_ns = now_ns;
    }

    pub fn note_promotion(&mut self, now_ns: u64) {
        self.note_activity(now_ns);
        self.first_promotion_ns.get_or_insert(now_ns);
    }
}

/// The changes that a checkpoint is writing.
pub(crate) struct Frozen {
    pub changes: Changes,
    /// They are the records before this one.
    pub next_sequence: u64,
    pub head: LayerId,
    /// How many pages it may spend on unwanted layers.
    pub reclaim_pages: usize,
    pub pages_written: u64,
}

impl Volume {
    pub(super) fn note_logged(&mut self, shard: &Shard, header: &Header) {
        self.active.weight += header.blocks().max(header.extents.len());
        self.active.note_activity(shard.now_ns);
    }

    pub fn interval_limit(&self, shard: &Shard) -> usize {
        let full = shard.tuning.checkpoint_blocks;
        (full * INTERVALS_PER_SHARD / shard.volumes.max(1)).clamp(full / 16, full)
    }

    /// Whether hosts must wait for the checkpoint before this one.
    pub(super) fn changes_are_at_limit(&self, shard: &Shard) -> bool {
        self.active.weight >= 2 * self.interval_limit(shard)
    }

    pub fn is_dirty(&self) -> bool {
        self.active.first_ns.is_some() || self.checkpoint_wanted
    }

    pub fn checkpoint_is_due(&self, shard: &Shard) -> bool {
        if !self.may_allocate(shard) {
            return false;
        }
        if self.rollback_can_begin() || self.pages_to_reclaim(shard) > 0 {
            return true;
        }
        let interval = &self.active;
        let Some(first_ns) = interval.first_ns else { return self.checkpoint_wanted };
        let (room, space_forecasts) = (shard.room(self.spec.replicas), &shard.pool.space_forecasts);
        // Until a checkpoint, nobody knows how much of the pool is garbage.
        let pool_share = (room.total as usize / 8).max(4) * shard.pool.group_blocks;
        let is_large = interval.weight >= self.interval_limit(shard).min(pool_share)
            || interval.cleaned_groups >= MAX_CLEANED_PER_CHECKPOINT
            || self.roots.next.seeds.len() >= Root::MAX_SEEDS / 2;
        // Only a checkpoint frees what was cleaned, and only it learns what was overwritten.
        let frees_needed_room = !room.allows(Purpose::Growth)
            || (interval.cleaned_groups > 0 && room.slack <= i64::from(room.spare / 3).max(4))
            || (room.is_tight()
                && self.published.offer.is_none()
                && (interval.weight >= shard.pool.group_blocks
                    || (space_forecasts.any_starved() && space_forecasts.best_offer().is_none())));
        let is_worthwhile = interval.changes.has_trims()
            || interval.cleaned_groups > 0
            || interval.weight >= WORTH_A_CHECKPOINT_BLOCKS;
        let has_waited = (is_worthwhile && shard.now_ns >= interval.last_ns + QUIET_NS)
            || interval.first_promotion_ns.is_some_and(|ns| shard.now_ns >= ns + PROMOTION_NS)
            || shard.now_ns >= first_ns + LONGEST_INTERVAL_NS;
        self.checkpoint_wanted || is_large || frees_needed_room || has_waited
    }

    /// How many pages a checkpoint may rewrite to do away with unwanted layers. When room is short,
    /// the cleaner first turns what earlier steps freed into slots.
    pub(super) fn pages_to_reclaim(&self, shard: &Shard) -> usize {
        if !self.snapshots.has_garbage || self.phase != Phase::Serving {
            return 0;
        }
        let room = shard.room_on_all_disks(self.spec.replicas);
        let half_groups = match room.allows_extra_group() {
            true => room.slack as usize / 2,
            false => usize::from(room.allows(Purpose::Upkeep) && self.published.offer.is_none()),
        };
        (half_groups * shard.pool.group_blocks / 2).min(shard.tuning.reclaim_pages)
    }

    /// Begins a checkpoint of everything logged so far. Returns what it may do to the garbage.
    pub fn freeze(&mut self, shard: &Shard) -> Garbage {
        // A group opened for trims in a full pool is borrowed from the spare slots.
        self.close_groups(|group| group.stream == Stream::Log && group.purpose == Purpose::Upkeep);
        let next = Interval { changes: self.active.changes.successor(), ..Interval::default() };
        let Interval { changes, weight, cleaned_groups, .. } =
            std::mem::replace(&mut self.active, next);
        self.begin_rollback();
        self.look_for_garbage();
        let (next_sequence, head) = (self.log.next_sequence, self.map.head());
        let reclaim_pages = self.pages_to_reclaim(shard);
        self.frozen =
            Some(Frozen { changes, next_sequence, head, reclaim_pages, pages_written: 0 });
        self.generation += 1;
        self.checkpoint_wanted = false;
        // Before any other vDisk counts on the same room.
        self.publish_space_forecast(shard);
        match (weight > 0 || self.snapshots.has_garbage, cleaned_groups > 0) {
            (true, _) => Garbage::Made,
            (false, true) => Garbage::Cleaned,
            (false, false) => Garbage::Untouched,
        }
    }
}
