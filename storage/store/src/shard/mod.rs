//! What the vDisks of one shard have in common.

mod allocation;
mod backing;
mod bids;
mod io;
mod page_cache;
mod sharing;
mod space;
mod spread;
mod thrift;
mod tiers;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use block::{BLOCK_BYTES, BlockError, Buf, BufMut, MAX_TRANSFER_BYTES};
use placement_core::{DiskId, Placer, Policy};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

pub(crate) use allocation::{Disks, Wish};
pub(crate) use io::{Job, Outcome};
pub(crate) use page_cache::{PageCache, PageKey};
pub(crate) use sharing::Grantee;
pub(crate) use space::Room;
pub(crate) use tiers::distance;

use crate::interface::{Event, StoreConfig, Tuning, VolumeKey};
use crate::pool::{Disk, Pool};
use crate::tasks::Recoveries;
use crate::time::{MILLISECOND, NEVER, SECOND};
use crate::volume::{ParentRead, ParentReadAnswer, Record};

/// How stale a shard's view of the other shards' allocations may get.
const REFRESH_NS: u64 = MILLISECOND;
const MAX_SPARE_LISTS: usize = 8192;

struct Member {
    disk: Arc<Disk>,
    backing: backing::Backing,
    probing_write: bool,
    /// When a request that a task gave up on was sent, if nothing has completed since.
    silent_since_ns: u64,
}

pub(crate) struct Completion {
    pub volume: VolumeKey,
    pub tag: u64,
    pub result: Result<Vec<Buf>, BlockError>,
}

pub(crate) struct Shard {
    pub pool: Arc<Pool>,
    pub now_ns: u64,
    pub placer: Placer,
    pub cache: PageCache,
    pub tuning: Tuning,
    pub events: VecDeque<Event>,
    pub completions: Vec<Completion>,
    pub parent_reads: VecDeque<(VolumeKey, ParentRead)>,
    pub parent_read_answers: VecDeque<(u64, ParentReadAnswer)>,
    /// As long as the blocks that the longest read can touch.
    pub zeros: Buf,
    /// The version of the pool that `members` shows.
    pub pool_version: u64,
    pub may_allocate: bool,
    /// Of this node's disks. In a shared pool vDisks may allocate, elsewhere, before that.
    knows_free_slots: bool,
    pub sharing: sharing::Sharing,
    /// Whether requests are steered around slow disks, and so need groups that avoid each disk.
    pub sidesteps: bool,
    /// Whether the disks of new groups are found by their bids.
    pub bids: Option<bids::Bids>,
    pub volumes: usize,
    /// Repair and scrub take turns, and rest until this time when hosts are busy.
    pub maintenance_at_ns: u64,
    /// The same for cleaning that the pool does not yet need.
    pub tidying_at_ns: u64,
    /// The vDisks that are cleaning a group, and when each began.
    pub cleaners: Vec<(VolumeKey, u64)>,
    pub recoveries: Recoveries,
    /// Emptied lists, kept so that the I/O path need not allocate.
    pub spare_buf_lists: Vec<Vec<Buf>>,
    pub spare_crc_lists: Vec<Vec<u32>>,
    pub spare_records: Vec<Record>,
    rng: Xoshiro256PlusPlus,
    /// By disk id.
    members: Vec<Option<Member>>,
    io: io::Queues,
    space: space::Space,
    tiers: tiers::Tiers,
    refresh_at_ns: u64,
    /// One shard is enough to give spare slots back, and `None` on the others.
    discard_at_ns: Option<u64>,
    host_was_here: bool,
    host_activity_seen: u64,
    host_seen_ns: u64,
}

impl Shard {
    pub fn new(
        pool: Arc<Pool>,
        config: StoreConfig,
        tuning: Tuning,
        seed: u64,
        now_ns: u64,
    ) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let is_first = pool.stores.fetch_add(1, Relaxed) == 0;
        Self {
            now_ns,
            sidesteps: config.placer.policy == Policy::Live,
            bids: (config.placer.policy == Policy::Bid && pool.home.is_some())
                .then(Default::default),
            placer: Placer::new(config.placer, rng.next_u64()),
            cache: PageCache::new(config.map_cache_bytes),
            tuning,
            events: VecDeque::new(),
            completions: Vec::new(),
            parent_reads: VecDeque::new(),
            parent_read_answers: VecDeque::new(),
            zeros: BufMut::zeroed(MAX_TRANSFER_BYTES + BLOCK_BYTES).freeze(),
            pool_version: 0,
            may_allocate: false,
            knows_free_slots: false,
            sharing: sharing::Sharing::default(),
            volumes: 0,
            maintenance_at_ns: 0,
            tidying_at_ns: 0,
            cleaners: Vec::new(),
            recoveries: Recoveries::default(),
            spare_buf_lists: Vec::new(),
            spare_crc_lists: Vec::new(),
            spare_records: Vec::new(),
            rng,
            members: Vec::new(),
            io: io::Queues::default(),
            space: space::Space::default(),
            tiers: tiers::Tiers::default(),
            refresh_at_ns: 0,
            discard_at_ns: is_first.then_some(now_ns),
            host_was_here: false,
            host_activity_seen: pool.host_activity.load(Relaxed),
            host_seen_ns: now_ns,
            pool,
        }
    }

    /// Catches up with the clock and the pool. Returns whether the pool's disks have changed.
    pub fn begin_turn(&mut self, now_ns: u64) -> bool {
        self.now_ns = now_ns;
        let changed = self.pool.version() != self.pool_version;
        if changed {
            self.learn_members();
        }
        if changed || now_ns >= self.refresh_at_ns {
            self.refresh_at_ns = now_ns + REFRESH_NS;
            self.refresh_space();
            self.share_host_activity();
            self.share_reads();
            self.tend_backing();
            self.resend_refused_writes();
        }
        self.send_probes();
        changed
    }

    fn learn_members(&mut self) {
        self.pool_version = self.pool.version();
        self.may_allocate = self.pool.admits_writes();
        self.knows_free_slots = self.pool.allocation_is_allowed();
        let disks = self.pool.disks();
        for slot in &mut self.members {
            let gone = |member: &mut Member| {
                !member.disk.state().takes_io()
                    || !disks.iter().any(|d| Arc::ptr_eq(d, &member.disk))
            };
            if let Some(member) = slot.take_if(gone) {
                self.placer.remove_disk(member.disk.id());
            }
        }
        self.space.all_disks = disks.clone();
        for disk in disks.into_iter().filter(|disk| disk.state().takes_io()) {
            let index = disk.id().0 as usize;
            self.members.resize_with(self.members.len().max(index + 1), || None);
            self.members[index].get_or_insert_with(|| {
                self.placer.add_disk(disk.id(), disk.location());
                Member {
                    disk,
                    backing: backing::Backing::default(),
                    probing_write: false,
                    silent_since_ns: NEVER,
                }
            });
        }
    }

    fn member(&mut self, id: DiskId) -> Option<&mut Member> {
        self.members.get_mut(id.0 as usize)?.as_mut()
    }

    /// The disk, if it takes I/O.
    pub fn working_disk(&self, id: DiskId) -> Option<&Arc<Disk>> {
        let disk = &self.members.get(id.0 as usize)?.as_ref()?.disk;
        disk.state().takes_io().then_some(disk)
    }

    /// The disk, in whatever state, unless it has left the pool.
    pub fn disk(&self, id: DiskId) -> Option<&Arc<Disk>> {
        self.disks().iter().find(|disk| disk.id() == id)
    }

    pub fn disks(&self) -> &[Arc<Disk>] {
        &self.space.all_disks
    }

    pub fn working_disks(&self) -> usize {
        self.disks().iter().filter_map(|disk| self.working_disk(disk.id())).count()
    }

    pub fn takes_groups(&self, id: DiskId) -> bool {
        self.working_disk(id).is_some_and(|disk| disk.state().takes_groups())
    }

    pub fn any_shunned(&mut self, disks: &[DiskId]) -> bool {
        disks.iter().any(|&disk| self.placer.is_shunned(disk, self.now_ns))
    }

    pub fn silent_since_ns(&mut self, id: DiskId) -> u64 {
        self.member(id).map_or(NEVER, |member| member.silent_since_ns)
    }

    pub fn note_silence(&mut self, id: DiskId, since_ns: u64) {
        if let Some(member) = self.member(id) {
            member.silent_since_ns = member.silent_since_ns.min(since_ns);
        }
    }

    pub fn new_salt(&mut self) -> u64 {
        self.rng.next_u64()
    }

    pub fn note_host_request(&mut self) {
        self.host_was_here = true;
    }

    fn share_host_activity(&mut self) {
        if std::mem::take(&mut self.host_was_here) {
            self.pool.host_activity.fetch_add(1, Relaxed);
        }
        let activity = self.pool.host_activity.load(Relaxed);
        if std::mem::replace(&mut self.host_activity_seen, activity) != activity {
            self.host_seen_ns = self.now_ns;
        }
    }

    /// Whether any host, on any shard, has done I/O in the last half second.
    pub fn hosts_are_busy(&self) -> bool {
        self.now_ns < self.host_seen_ns + SECOND / 2
    }

    pub fn recycle(&mut self, mut bufs: Vec<Buf>) {
        // Lists from a source on another shard would otherwise pile up here.
        if bufs.capacity() > 0 && self.spare_buf_lists.len() < MAX_SPARE_LISTS {
            bufs.clear();
            self.spare_buf_lists.push(bufs);
        }
    }
}
