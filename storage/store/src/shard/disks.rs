//! The pool as one shard uses it. Joins the parts that know its disks, and keeps them in step.

use std::collections::VecDeque;
use std::sync::Arc;

use block::{DiskError, DiskOp};
use placement_core::{DiskId, Placer, PlacerConfig, Policy, Tier};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use slab::Slab;

use super::backing::Backing;
use super::capacity::Capacity;
use super::io::{Completed, Io, Outcome};
use super::members::Members;
use super::pacing::Pacing;
use super::placement::{Placement, Wish, tender};
use super::spares::Spares;
use super::tiers::Tiers;
use crate::format::{GroupId, GroupSize, Replica, Replicas};
use crate::interface::{SlotRequest, Tender, VolumeKey};
use crate::pool::Pool;
use crate::time::MILLISECOND;

/// How stale a shard's view of the other shards' allocations may get.
const REFRESH_NS: u64 = MILLISECOND;

/// What a slot is asked for.
#[derive(Clone, Copy)]
pub(crate) enum Grantee {
    NewGroup(GroupId),
    Copy,
}

/// In a shared pool, what the store's caller has yet to poll and, by token, to answer.
#[derive(Default)]
struct SlotRequests {
    requests: VecDeque<SlotRequest>,
    grants: Slab<(VolumeKey, DiskId, Grantee)>,
    tenders: VecDeque<Tender>,
    open_tenders: Slab<(VolumeKey, GroupId)>,
}

#[derive(derive_more::Deref, getset::Getters, getset::MutGetters)]
pub(crate) struct Disks {
    #[deref]
    #[getset(get = "pub")]
    members: Members,
    #[getset(get = "pub", get_mut = "pub")]
    tiers: Tiers,
    #[getset(get = "pub", get_mut = "pub")]
    capacity: Capacity,
    #[getset(get = "pub", get_mut = "pub")]
    io: Io,
    backing: Backing,
    slots: SlotRequests,
    policy: Policy,
    rng: Xoshiro256PlusPlus,
    refresh_at_ns: u64,
}

impl Disks {
    pub fn new(pool: Arc<Pool>, config: PlacerConfig, seed: u64, now_ns: u64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        Self {
            members: Members::new(pool.clone()),
            tiers: Tiers::default(),
            capacity: Capacity::new(&pool),
            policy: config.policy,
            io: Io::new(Placer::new(config, rng.next_u64()), now_ns),
            backing: Backing::new(pool.add_store().then_some(now_ns)),
            slots: SlotRequests::default(),
            rng,
            refresh_at_ns: 0,
        }
    }

    pub fn spares(&mut self) -> &mut Spares {
        self.io.spares_mut()
    }

    pub fn placement(&mut self) -> Placement<'_> {
        Placement::new(&self.members, &self.tiers, &self.capacity, &mut self.io)
    }

    pub fn now_ns(&self) -> u64 {
        self.io.now_ns()
    }

    /// Whether requests are steered around slow disks, and so need groups that avoid each disk.
    pub fn sidesteps(&self) -> bool {
        self.policy == Policy::Live
    }

    /// Whether the disks of new groups are found by their bids.
    pub fn takes_bids(&self) -> bool {
        self.policy == Policy::Bid && self.members.is_shared()
    }

    pub fn new_salt(&mut self) -> u64 {
        self.rng.next_u64()
    }

    /// Catches up with the clock and the pool. Returns whether the pool's disks have changed.
    pub fn begin_turn(&mut self, pacing: &Pacing, now_ns: u64) -> bool {
        self.io.set_now_ns(now_ns);
        let changed = self.members.pool().version() != self.members.version();
        if changed {
            let (gone, new) = self.members.learn();
            for disk in gone {
                self.io.detach(disk.id());
                self.backing.set_attached(disk.id(), false);
            }
            for disk in new {
                self.io.attach(&disk);
                self.backing.set_attached(disk.id(), true);
            }
        }
        if changed || now_ns >= self.refresh_at_ns {
            self.refresh_at_ns = now_ns + REFRESH_NS;
            self.refresh();
            self.tiers.share_reads(self.members.pool());
            self.backing.tend(&self.members, &mut self.io, pacing.share_host_activity(now_ns));
            self.io.resend_refused_writes();
        }
        self.io.send_probes(&self.members);
        changed
    }

    /// Counts the room again.
    pub fn refresh(&mut self) {
        self.members.refresh_spread();
        self.tiers.refresh(&self.members);
        self.capacity.refresh(&self.members, &self.tiers, &self.io);
        for disk in self.members.attached() {
            self.io.placer().set_usage(disk.id(), disk.lasting_slots().into(), disk.slots().into());
        }
    }

    pub fn complete(
        &mut self,
        token: usize,
        op: DiskOp,
        result: Result<(), DiskError>,
        now_ns: u64,
    ) -> Option<(VolumeKey, Outcome)> {
        self.io.set_now_ns(self.now_ns().max(now_ns));
        match self.io.complete(&self.members, token, op, result)? {
            Completed::Volume(key, outcome) => Some((key, outcome)),
            Completed::Backing { disk, slot, reservation } => {
                self.backing.request_ended(&self.members, (disk, slot), reservation, self.now_ns());
                self.refresh();
                self.backing.tend_disk(&self.members, &mut self.io, disk);
                None
            }
            Completed::FreeMap(disk, request, answer) => {
                if answer.is_err() {
                    self.backing.rest_free_map(disk, self.now_ns());
                }
                request.end(answer, &mut self.io);
                self.refresh();
                self.backing.tend_disk(&self.members, &mut self.io, disk);
                None
            }
        }
    }

    /// The slots on these disks that can be had at once: all on one machine, unless another shard
    /// was quicker, and none in a shared pool, where they have to be [asked for](Self::ask_for).
    pub fn allocate(&mut self, disks: &[DiskId], size: GroupSize) -> Option<Replicas> {
        if self.members.is_shared() || disks.is_empty() {
            return Some(Replicas::new());
        }
        let take =
            |&disk| Some(Replica { disk, slot: self.members.working(disk)?.allocate(size)? });
        let replicas: Replicas = disks.iter().map_while(take).collect();
        if replicas.len() < disks.len() {
            replicas.into_iter().for_each(|replica| self.free_here(replica));
            return None;
        }
        self.refresh();
        disks.iter().for_each(|&disk| self.backing.tend_disk(&self.members, &mut self.io, disk));
        Some(replicas)
    }

    pub fn ask_for(
        &mut self,
        volume: VolumeKey,
        disks: &[DiskId],
        size: GroupSize,
        grantee: Grantee,
    ) {
        for &disk in disks {
            let token = self.slots.grants.insert((volume, disk, grantee)) as u64;
            self.slots.requests.push_back(SlotRequest::Grant { volume, disk, size, token });
            self.members.get(disk).inspect(|disk| disk.set_asked(true));
        }
        self.refresh();
    }

    pub fn end_grant(&mut self, token: u64) -> (VolumeKey, DiskId, Grantee) {
        let grant @ (_, disk, _) = self.slots.grants.remove(token as usize);
        self.members.get(disk).inspect(|disk| disk.set_asked(false));
        grant
    }

    pub fn call_for_bids(&mut self, by: (VolumeKey, GroupId), salt: u64, tier: Tier, wish: &Wish) {
        let token = self.slots.open_tenders.insert(by) as u64;
        self.slots.tenders.push_back(tender(&self.members, token, salt, tier, wish));
    }

    pub fn end_tender(&mut self, token: u64) -> (VolumeKey, GroupId) {
        self.slots.open_tenders.remove(token as usize)
    }

    pub fn poll_tender(&mut self) -> Option<Tender> {
        self.slots.tenders.pop_front()
    }

    pub fn poll_slot_request(&mut self) -> Option<SlotRequest> {
        self.slots.requests.pop_front()
    }

    pub fn drop_unsure(&mut self, volume: VolumeKey) {
        self.slots.requests.push_back(SlotRequest::DropUnsure { volume });
    }

    /// The caller refreshes once it has freed all it has.
    pub fn free(&mut self, volume: VolumeKey, replica @ Replica { disk, slot }: Replica) {
        match self.members.is_shared() {
            true => self.slots.requests.push_back(SlotRequest::Free { volume, disk, slot }),
            false => self.free_here(replica),
        }
    }

    fn free_here(&self, Replica { disk, slot }: Replica) {
        self.members.get(disk).expect("a disk in use stays in the pool").free(slot);
    }
}
