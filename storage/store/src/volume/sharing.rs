//! What a vDisk does differently in a shared pool.

use std::collections::VecDeque;

use block::BLOCK_BYTES;
use placement_core::DiskId;

use super::open_groups::{KEPT_BLOCKS, Need, SMALLEST_RECORD};
use super::{Phase, Stream, Volume};
use crate::format::{GroupId, GroupRef, Replica};
use crate::pool::Purpose;
use crate::shard::{Grantee, Shard};
use crate::time::{MILLISECOND, SECOND};
use crate::{Holdings, SlotRequest};

/// A commit that takes longer than this no longer holds up the next checkpoint.
const COMMIT_TIMEOUT_NS: u64 = SECOND;
/// After this a slow disk is a quicker way than the catalog to make a group known.
const SEED_TIMEOUT_NS: u64 = 100 * MILLISECOND;
const REOPEN_NS: u64 = 100 * MILLISECOND;

#[derive(Default)]
pub(crate) struct Sharing {
    /// Another node may own it by now, so it does nothing more.
    pub is_suspended: bool,
    /// Hosts' reads, each with the round that it waits for.
    pub unconfirmed: VecDeque<(u64, usize)>,
    pub unsure: Vec<Replica>,
    /// Slots that the copy under way has asked for.
    pub awaited_for_copy: usize,
    reopen_at_ns: u64,
}

impl Volume {
    /// A group as it goes onto a disk or into the root.
    pub fn stored_reference(&self, id: GroupId) -> GroupRef {
        self.table.reference(id).shifted(self.spec.disk_base.wrapping_neg())
    }

    pub fn ask_for_slots(&mut self, shard: &mut Shard, disks: &[DiskId], grantee: Grantee) {
        self.requests_in_flight += disks.len();
        match grantee {
            Grantee::NewGroup(id) => self.table[id].awaited_slots = disks.len() as u8,
            Grantee::Copy => self.sharing.awaited_for_copy = disks.len(),
        }
        shard.ask_for_slots(self.key, disks, grantee);
    }

    pub fn grant_answered(&mut self, shard: &mut Shard, grantee: Grantee, slot: Option<Replica>) {
        self.requests_in_flight -= 1;
        match grantee {
            _ if self.phase == Phase::Ended => {}
            Grantee::NewGroup(id) => {
                let group = &mut self.table[id];
                group.replicas.extend(slot);
                group.awaited_slots -= 1;
                if group.awaited_slots == 0 {
                    self.group_granted(shard, id);
                }
            }
            Grantee::Copy => {
                self.copying.as_mut().expect("it waits for its slots").1.extend(slot);
                self.sharing.awaited_for_copy -= 1;
            }
        }
    }

    pub fn holdings(&self) -> Holdings {
        let copying = self.copying.iter().flat_map(|(_, replicas)| replicas.iter().copied());
        let pair = |replica: Replica| (replica.disk, replica.slot);
        Holdings {
            sure: self.table.slots().chain(copying).map(pair).collect(),
            unsure: self
                .sharing
                .unsure
                .iter()
                .copied()
                .chain(self.table.unsure_slots())
                .map(pair)
                .collect(),
        }
    }

    /// Call once no root leads to the log from before the vDisk was opened.
    pub fn drop_unsure_slots(&mut self, shard: &mut Shard) {
        shard.pool.release_withheld(self.spec.id);
        if !std::mem::take(&mut self.sharing.unsure).is_empty() {
            shard.sharing.requests.push_back(SlotRequest::DropUnsure { volume: self.key });
        }
    }

    pub(super) fn release_confirmed_reads(&mut self, shard: &mut Shard) {
        let confirmed = shard.sharing.confirmed_round;
        while let Some((_, read)) = self.sharing.unconfirmed.pop_front_if(|it| it.0 <= confirmed) {
            self.one_less_awaited(shard, read);
        }
    }

    /// The first log group needs the catalog, which may be away by the time of the first write.
    pub(super) fn keep_a_known_group(&mut self, shard: &mut Shard) {
        let blocks = SMALLEST_RECORD + KEPT_BLOCKS;
        let need = Need { stream: Stream::Log, purpose: Purpose::Growth, blocks, avoid: &[] };
        if self.phase != Phase::Serving || !self.writable || self.has_known_log_group() {
            return;
        }
        if self.is_being_announced(need) {
            return;
        }
        if !self.has_group_for(need) && shard.now_ns >= self.sharing.reopen_at_ns {
            self.sharing.reopen_at_ns = shard.now_ns + REOPEN_NS;
            if shard.room(self.spec.replicas).allows_new_group(Purpose::Growth) {
                self.open_any_group(shard, need);
            }
        }
        self.seed_group(need, false);
    }

    /// A known group on a shunned disk, if the catalog seems to be away.
    pub(super) fn carrier_in_place_of_a_seed(
        &self,
        shard: &mut Shard,
        need: Need,
    ) -> Option<usize> {
        (shard.is_shared() && self.roots.has_waited(shard.now_ns, SEED_TIMEOUT_NS))
            .then(|| self.pick_group(shard, Need { avoid: &[], ..need }, BLOCK_BYTES))?
    }

    /// Whether to begin the next checkpoint though the catalog has not taken the last. Nothing is
    /// freed meanwhile, so the root that it does have stays good, with a longer log behind it.
    pub fn must_outrun_the_catalog(&self, shard: &Shard) -> bool {
        shard.is_shared()
            && self.writable
            && self.phase == Phase::Serving
            && !self.is_rolling_back()
            && self.active.weight >= self.interval_limit(shard)
            && self.roots.has_waited(shard.now_ns, COMMIT_TIMEOUT_NS)
    }
}
