//! Shares out the last of the room: the vDisk that has waited longest gets the next group.
//!
//! Otherwise vDisks with few replicas would take each slot as it came free, and one with more would
//! never find enough at once. Waits are compared by their logarithms, which needs no common clock.

use super::Volume;
use super::open_groups::OpenGroup;
use super::table::Stream;
use crate::pool::Purpose;
use crate::shard::Shard;
use crate::time::{MILLISECOND, SECOND};

/// Shorter waits are the cleaner's usual pace.
const SHORTEST_WAIT_NS: u64 = 32 * MILLISECOND;
/// From this grade of wait on, groups that are open only for the sake of choice are given back.
const GRADE_FOR_GIVING_BACK: u8 = 2;
/// How long a write that the disks have no place for hopes for another vDisk's trim.
const BOXED_IN_TIMEOUT_NS: u64 = SECOND;
/// More groups than the reserves for one replica count and the next differ by.
const AMPLE_GROUPS: f64 = 8.0;

/// A vDisk's wait for room, since it last put a write in its log.
#[derive(Clone, Copy)]
pub(super) struct Wait {
    since_ns: u64,
    /// Too few disks have room for its replicas, so holding other vDisks back would not help it.
    is_boxed_in: bool,
}

impl Wait {
    fn grade(self, shard: &Shard) -> Option<u8> {
        ((shard.now_ns - self.since_ns) / SHORTEST_WAIT_NS).checked_ilog2().map(|it| it as u8)
    }
}

impl Volume {
    /// Returns whether waiting is in vain.
    pub(super) fn note_lack_of_room(&mut self, shard: &Shard) -> bool {
        let since_ns = self.wait.map_or(shard.now_ns, |wait| wait.since_ns);
        let waited_ns = shard.now_ns - since_ns;
        let replicas = shard.reachable_replicas(self.spec.replicas);
        let is_boxed_in = waited_ns >= SHORTEST_WAIT_NS
            && replicas > 1
            && shard.headroom(replicas).groups() < 1.0
            && shard.headroom(replicas - 1).groups() > AMPLE_GROUPS;
        self.wait = Some(Wait { since_ns, is_boxed_in });
        is_boxed_in && !self.published.hopeful && waited_ns > BOXED_IN_TIMEOUT_NS
    }

    /// Its claim to the next group.
    pub(super) fn wait_grade(&self, shard: &Shard) -> Option<u8> {
        let (wait, replicas) = (self.wait?, shard.reachable_replicas(self.spec.replicas));
        // It may be waiting for one disk that the others can do without.
        let others_have_room = shard.room(replicas).allows_new_group(Purpose::Growth)
            || (replicas > 1 && shard.room(replicas - 1).is_ample());
        wait.grade(shard).filter(|_| !wait.is_boxed_in && !others_have_room)
    }

    pub(super) fn must_give_way(&self, shard: &Shard) -> bool {
        shard.pool.space_forecasts.longest_wait() > self.wait.and_then(|wait| wait.grade(shard))
    }

    /// All but the one that recovery would find and that has the least room.
    pub(super) fn surplus_log_groups(&self) -> impl Iterator<Item = &OpenGroup> {
        let log = self.open.iter().filter(|group| group.stream == Stream::Log);
        let kept = log.clone().min_by_key(|group| (!group.known, group.room)).map(|it| it.id);
        log.filter(move |group| group.known && Some(group.id) != kept)
    }

    pub(super) fn give_back_surplus(&mut self, shard: &Shard) {
        let own = self.wait.and_then(|wait| wait.grade(shard));
        if shard.pool.space_forecasts.longest_wait().max(own) < Some(GRADE_FOR_GIVING_BACK) {
            return;
        }
        let surplus: Vec<_> = self.surplus_log_groups().map(|group| group.id).collect();
        self.checkpoint_wanted |= !surplus.is_empty();
        self.close_groups(|group| surplus.contains(&group.id));
    }
}
