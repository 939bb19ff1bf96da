//! Decides whether the first write in line goes into the log, waits, or fails.
//!
//! When room runs out, the vDisk that has waited longest gets the next group. Otherwise vDisks with
//! few replicas would take each slot as it came free, and one with more would never find enough at
//! once. Waits are compared by their logarithms, which needs no common clock.

use block::BlockError;

use super::victims::poor_gain_blocks;
use crate::groups::{Groups, HeldBack, WAIT_FOR_FULL_GROUP_NS};
use crate::journal::{Stall, Waiting};
use crate::pool::Purpose;
use crate::runtime::HOST_TIMEOUT_NS;
use crate::shard::Disks;
use crate::time::{MILLISECOND, SECOND};

/// How long it can take to hear of room that has been made on another node.
const PROPAGATION_DELAY_NS: u64 = SECOND;
/// Shorter waits are the cleaner's usual pace.
const SHORTEST_WAIT_NS: u64 = 32 * MILLISECOND;
/// From this grade of wait on, groups that are open only for the sake of choice are given back.
const GRADE_FOR_GIVING_BACK: u8 = 2;
/// How long a write that the disks have no place for hopes for another vDisk's trim.
const BOXED_IN_TIMEOUT_NS: u64 = SECOND;
/// More groups than the reserves for one replica count and the next differ by.
const AMPLE_GROUPS: f64 = 8.0;

/// What becomes of a write that is stalled.
pub(crate) enum Verdict {
    TryAgain,
    Wait,
    Fail(BlockError),
}

/// A vDisk's wait for room, since it last put a write in its log.
#[derive(Clone, Copy)]
struct Wait {
    since_ns: u64,
    /// Too few disks have room for its replicas, so holding other vDisks back would not help it.
    is_boxed_in: bool,
}

#[derive(getset::CopyGetters)]
pub(crate) struct Admission {
    name: String,
    wait: Option<Wait>,
    #[getset(get_copy = "pub(super)")]
    is_starved: bool,
    /// The last write was refused for lack of room.
    is_out_of_space: bool,
    has_overflowed: bool,
}

impl Admission {
    pub(super) fn new(name: String) -> Self {
        Self { name, wait: None, is_starved: false, is_out_of_space: false, has_overflowed: false }
    }

    pub fn is_out_of_space(&self, groups: &Groups, disks: &Disks) -> bool {
        self.is_out_of_space && !groups.room(disks).allows_new_group(Purpose::Growth)
    }

    /// Gives back the log groups that the vDisk can do without, if any vDisk has waited long.
    pub fn begin_turn(&mut self, groups: &mut Groups, disks: &Disks) {
        (self.is_starved, self.has_overflowed) = (false, false);
        let longest = disks.forecasts().longest_wait().max(self.own_grade(disks));
        // A vDisk that waits for a few full disks states no wait, lest it hold back the busy ones.
        let is_idle = !groups.checkpoints().is_dirty() && groups.appends().is_empty();
        if longest >= Some(GRADE_FOR_GIVING_BACK) || (is_idle && disks.forecasts().any_starved()) {
            let surplus: Vec<_> = groups.open().surplus().map(|group| group.id).collect();
            groups.checkpoints().request_if(!surplus.is_empty());
            groups.close(|group| surplus.contains(&group.id));
        }
    }

    /// Why a write may not look for a group, if so. It may not once the log since the last checkpoint is
    /// twice its `limit`.
    pub fn stall(groups: &Groups, disks: &Disks, write: Waiting, limit: usize) -> Option<Stall> {
        let (members, checkpoints) = (disks.members(), groups.checkpoints());
        let is_open = members.may_allocate() && disks.capacity().open_disks() > 0;
        match groups.policy().held_back(members) {
            None if is_open => {}
            Some(HeldBack::UntilSolo) if is_open => return Some(Stall::Passing),
            _ => return Some(Stall::Lasting(BlockError::Unavailable)),
        }
        if groups.appends().any_refused() {
            return Some(Stall::Lasting(BlockError::NoSpace));
        }
        if !checkpoints.is_writable() || checkpoints.interval().weight >= 2 * limit {
            return Some(match checkpoints.stalled() {
                None => Stall::Passing,
                Some(BlockError::NoSpace) => Stall::NoRoomYet,
                Some(error) => Stall::Lasting(error),
            });
        }
        let has_room = groups.room(disks).allows_write(write.purpose, write.is_trim);
        (!has_room).then_some(Stall::NoRoom(Purpose::Growth))
    }

    /// Whether another vDisk has the better claim to the next group.
    pub fn must_give_way(&self, disks: &Disks) -> bool {
        disks.forecasts().longest_wait() > self.own_grade(disks)
    }

    /// Call when writes have gone into the log, or none is left in line.
    pub fn end_wait(&mut self, has_grown: bool) {
        self.wait = None;
        self.is_out_of_space &= !has_grown;
    }

    /// Judges whether room will come. The vDisk has just published whether it `is_hopeful` itself.
    pub(super) fn lack_of_room(
        &mut self,
        groups: &Groups,
        disks: &mut Disks,
        purpose: Purpose,
        is_hopeful: bool,
    ) -> Stall {
        let since_ns = self.wait.map_or(disks.now_ns(), |wait| wait.since_ns);
        let (waited_ns, replicas) = (disks.now_ns() - since_ns, groups.policy().due(disks));
        let is_boxed_in = waited_ns >= SHORTEST_WAIT_NS
            && replicas > 1
            && disks.headroom(replicas).groups() < 1.0
            && disks.headroom(replicas - 1).groups() > AMPLE_GROUPS;
        self.wait = Some(Wait { since_ns, is_boxed_in });
        // The checkpoint that would make room may be waiting for records that a lost disk dropped.
        let delay_ns = if disks.is_degraded() { WAIT_FOR_FULL_GROUP_NS } else { 0 };
        let is_in_vain = is_boxed_in && !is_hopeful && waited_ns > BOXED_IN_TIMEOUT_NS + delay_ns;
        // Idle vDisks learn from this wait that they are to pack their pieces.
        let may_pack = waited_ns < SECOND && disks.wants_packing();
        if (disks.forecasts().any_hopeful() || may_pack) && !is_in_vain {
            return Stall::NoRoomYet;
        }
        // Another shard may have freed slots just before it stopped hoping.
        disks.refresh();
        let room = groups.room(disks);
        // A checkpoint that has stalled may not have seen yet that a slot has come free.
        let may_resume = room.slack < 0 && room.free > 0 && waited_ns < SECOND;
        match room.allows_new_group(purpose) || may_resume {
            true => Stall::NoRoomYet,
            false => Stall::Lasting(BlockError::NoSpace),
        }
    }

    pub fn judge(
        &mut self,
        groups: &Groups,
        disks: &mut Disks,
        stall: Stall,
        waited_ns: u64,
    ) -> Verdict {
        self.wait.take_if(|_| stall == Stall::Passing);
        let is_shared = disks.is_shared();
        let is_catalog_away = groups.roots().is_overdue(disks.now_ns());
        let error = match stall {
            _ if !self.has_overflowed && must_overflow(groups, disks, stall, waited_ns) => {
                self.has_overflowed = true;
                disks.capacity_mut().overflow_onto_shunned_disks();
                return Verdict::TryAgain;
            }
            _ if disks.capacity().awaits_a_node() && waited_ns < HOST_TIMEOUT_NS => {
                return Verdict::Wait;
            }
            Stall::Lasting(BlockError::NoSpace)
                if is_shared && !self.is_out_of_space && waited_ns < PROPAGATION_DELAY_NS =>
            {
                return Verdict::Wait;
            }
            Stall::Lasting(error) => error,
            // A shared pool writes on without its catalog.
            _ if is_catalog_away && (!is_shared || waited_ns > HOST_TIMEOUT_NS) => {
                BlockError::Unavailable
            }
            Stall::NoRoomYet if waited_ns > HOST_TIMEOUT_NS => BlockError::NoSpace,
            _ => {
                self.is_starved = stall == Stall::NoRoomYet;
                return Verdict::Wait;
            }
        };
        if error == BlockError::NoSpace && !std::mem::replace(&mut self.is_out_of_space, true) {
            tracing::warn!(vdisk = self.name, "the pool is full, so writes fail");
        }
        Verdict::Fail(error)
    }

    fn own_grade(&self, disks: &Disks) -> Option<u8> {
        let waited_ns = disks.now_ns() - self.wait?.since_ns;
        (waited_ns / SHORTEST_WAIT_NS).checked_ilog2().map(|it| it as u8)
    }

    /// The vDisk's claim to the next group.
    pub(super) fn claim(&self, groups: &Groups, disks: &Disks) -> Option<u8> {
        let (wait, replicas, capacity) = (self.wait?, groups.policy().due(disks), disks.capacity());
        // It may be waiting for one disk that the others can do without.
        let others_have_room = capacity.room(replicas).allows_new_group(Purpose::Growth)
            || (replicas > 1 && capacity.room(replicas - 1).is_ample());
        self.own_grade(disks).filter(|_| !wait.is_boxed_in && !others_have_room)
    }
}

/// Whether a slow disk is now better than waiting for room on the healthy ones.
fn must_overflow(groups: &Groups, disks: &Disks, stall: Stall, waited_ns: u64) -> bool {
    let is_poor = |offer: u8| u32::from(offer) < poor_gain_blocks(disks).ilog2();
    let is_hopeless = match stall {
        Stall::NoRoomYet => {
            waited_ns > SECOND || disks.forecasts().best_offer().is_some_and(is_poor)
        }
        _ => stall == Stall::Lasting(BlockError::NoSpace),
    };
    is_hopeless && !disks.capacity().spared_disks(groups.replicas()).is_empty()
}
