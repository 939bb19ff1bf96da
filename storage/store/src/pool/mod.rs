//! What all shards share: the disks and their free slots.

mod currency;
mod disk;
mod free_map;
mod headroom;
mod heat;
mod lock;
mod old_journals;
mod resync;
mod shares;
mod slot_set;
mod space_forecast;
mod splits;
mod tolerance;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};

use block::{BLOCK_BYTES, DiskError};
use placement_core::{DiskId, Location, NodeId};
use smart_default::SmartDefault;

pub use currency::{Currency, Generation};
pub use disk::{Disk, DiskFile, DiskSpace, DiskState};
pub(crate) use disk::{LAST_SLOTS, Purpose, READY_SLOTS, SLACK_FOR_GROWTH};
pub(crate) use free_map::Update;
pub use headroom::Forecast;
pub(crate) use headroom::Headroom;
pub(crate) use heat::{Heat, HeatStats};
use old_journals::OldJournals;
pub(crate) use old_journals::{Found, Verdict};
pub use resync::{Behind, Lag, Resync};
pub(crate) use shares::{SlotCount, fair_shares, groups_that_fit};
pub use space_forecast::SpaceForecast;
pub(crate) use space_forecast::SpaceForecasts;
pub use splits::PieceSpace;
pub use tolerance::CanLose;

use self::lock::locked;
use crate::geometry::{GROUP_BLOCKS, PROBE_AREA, SLOT_BYTES, WHOLE_VDISKS};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DrainError {
    #[error("only {others} other disks would be left for {replicas} replicas")]
    TooFewDisks { others: usize, replicas: usize },
    #[error(
        "the vDisks need {} MiB with their replicas, and the other disks can hold {} MiB",
        .needed_bytes >> 20,
        .room_bytes >> 20
    )]
    TooLittleRoom { needed_bytes: u64, room_bytes: u64 },
    #[error("a vDisk is not open, so what the disk holds is not known")]
    ContentsUnknown,
}

/// The disks of one pool. Each shard's [`Store`](crate::Store) takes its slots from here.
#[derive(SmartDefault, getset::CopyGetters, getset::Getters)]
pub struct Pool {
    /// Shards take this lock only when `version` has moved.
    disks: Mutex<Vec<Arc<Disk>>>,
    #[default(AtomicU64::new(1))]
    version: AtomicU64,
    /// This node, if others share the pool.
    home: Option<NodeId>,
    /// Each other node's space forecast, and whether it has groups to move.
    peers: Mutex<BTreeMap<NodeId, (SpaceForecast, bool)>>,
    allocation_allowed: AtomicBool,
    knows_every_slot: AtomicBool,
    may_have_older_nodes: AtomicBool,
    /// By vDisk; see [`Self::withhold`].
    withheld: Mutex<Vec<(u64, Arc<Disk>, u32)>>,
    /// A version, and how many vDisks have found no group to move under it.
    settled_volumes: Mutex<(u64, u32)>,
    /// Always a whole slot, except in the simulator, which wants many groups from little data.
    #[default(GROUP_BLOCKS)]
    #[getset(get_copy = "pub")]
    group_blocks: usize,
    #[getset(get = "pub(crate)")]
    space_forecasts: Arc<SpaceForecasts>,
    #[getset(get = "pub(crate)")]
    heat_stats: HeatStats,
    #[getset(get = "pub(crate)")]
    old_journals: OldJournals,
    stores: AtomicU32,
    volumes: AtomicU32,
    /// Moves while any host is doing I/O.
    host_activity: AtomicU64,
}

impl Pool {
    pub fn new() -> Arc<Self> {
        Self::at(None, GROUP_BLOCKS)
    }

    /// One node's view of a cluster's disks. Its stores get every slot by a
    /// [`SlotRequest`](crate::SlotRequest), spread replicas over nodes and racks, and answer a read
    /// only once it is [confirmed](crate::Store::handle_confirmed).
    ///
    /// Here [`allow_allocation`](Self::allow_allocation) concerns this node's disks alone.
    pub fn shared(home: NodeId) -> Arc<Self> {
        Self::at(Some(home), GROUP_BLOCKS)
    }

    pub(crate) fn at(home: Option<NodeId>, group_blocks: usize) -> Arc<Self> {
        let may_have_older_nodes = home.is_some().into();
        Arc::new(Self { home, group_blocks, may_have_older_nodes, ..Self::default() })
    }

    /// Adds a member, also one that is missing. Every shard must already be able to reach it.
    ///
    /// One that comes once allocation is allowed is taken to be [blank](Disk::declare_blank).
    pub fn add_disk(
        &self,
        id: DiskId,
        size_bytes: u64,
        location: Location,
        state: DiskState,
    ) -> Arc<Disk> {
        self.add_disk_with_annex(id, size_bytes, &[], location, state)
    }

    /// The same, for a disk on which the catalog has these slots beside slot 0.
    pub fn add_disk_with_annex(
        &self,
        id: DiskId,
        size_bytes: u64,
        annex: &[u32],
        location: Location,
        state: DiskState,
    ) -> Arc<Disk> {
        let (slots, is_remote) =
            (self.slots_in(size_bytes), self.home.is_some_and(|home| home != location.node));
        let disk =
            Arc::new(Disk::new(id, slots, annex, location, state, is_remote, self.group_blocks));
        let mut disks = locked(&self.disks);
        assert!(disks.iter().all(|other| other.id() != id), "disk {id} was added twice");
        if self.allocation_is_allowed() {
            disk.declare_blank();
        }
        disks.push(disk.clone());
        self.version.fetch_add(1, Release);
        disk
    }

    /// Call once the catalog has the new size durably. A disk never shrinks.
    pub fn grow_disk(&self, id: DiskId, size_bytes: u64) {
        let (disks, slots) = (locked(&self.disks), self.slots_in(size_bytes));
        if let Some(disk) = disks.iter().find(|disk| disk.id() == id && disk.last_slot() < slots) {
            disk.grow(slots, true);
            self.version.fetch_add(1, Release);
        }
    }

    /// Gives the catalog so many free slots on each of the disks for good, or else none at all.
    pub fn annex(&self, ids: &[DiskId], count: usize) -> Option<BTreeMap<DiskId, Vec<u32>>> {
        let disks = locked(&self.disks);
        let mut taken = Vec::new();
        let has_all = self.allocation_is_allowed()
            && ids.iter().flat_map(|id| std::iter::repeat_n(id, count)).all(|&id| {
                let disk = disks.iter().find(|disk| disk.id() == id);
                disk.and_then(|disk| Some((disk, disk.annex()?))).map(|it| taken.push(it)).is_some()
            });
        if !has_all {
            taken.into_iter().for_each(|(disk, slot)| disk.unannex(slot));
            return None;
        }
        self.version.fetch_add(1, Release);
        let mut slots = BTreeMap::<_, Vec<_>>::new();
        taken.into_iter().for_each(|(disk, slot)| slots.entry(disk.id()).or_default().push(slot));
        Some(slots)
    }

    /// Without slot 0.
    fn slots_in(&self, size_bytes: u64) -> u32 {
        ((size_bytes / self.slot_bytes()).min(u64::from(u32::MAX / 2)) as u32).saturating_sub(1)
    }

    /// Forgets a member that holds nothing.
    pub fn remove_disk(&self, id: DiskId) {
        // A shard that has not yet noticed must take no slot from it.
        self.set_state(id, DiskState::Missing);
        locked(&self.disks).retain(|disk| disk.id() != id);
        self.version.fetch_add(1, Release);
    }

    /// Declares a disk, of this node or another, to be behind or current. While it is behind its
    /// replicas are read and written, but count as no redundancy, and each vDisk resynchronises them.
    ///
    /// Declare it before it takes I/O and before vDisks are opened. It is current again once
    /// [`Disk::resync_of`] all vDisks is done.
    pub fn set_behind(&self, id: DiskId, behind: Option<Behind>) {
        if let Some(disk) = locked(&self.disks).iter().find(|disk| disk.id() == id) {
            disk.set_behind(behind, || _ = self.version.fetch_add(1, Release));
        }
    }

    /// Changes a member's state, which also brings back one that was missing or failed.
    pub fn set_state(&self, id: DiskId, state: DiskState) {
        if let Some(disk) = locked(&self.disks).iter().find(|disk| disk.id() == id) {
            disk.set_state(state, None);
        }
        self.version.fetch_add(1, Release);
    }

    /// Like [`Self::set_state`], but a disk that is missing or has just failed stays so.
    pub fn set_state_if_working(&self, id: DiskId, state: DiskState) {
        if let Some(disk) =
            locked(&self.disks).iter().find(|it| it.id() == id && it.state().takes_io())
        {
            disk.set_state(state, None);
        }
        self.version.fetch_add(1, Release);
    }

    pub fn disks(&self) -> Vec<Arc<Disk>> {
        locked(&self.disks).clone()
    }

    /// Lets vDisks write. Call it once every vDisk in the catalog is open or deleted: until then a
    /// slot that looks free may hold another vDisk's data.
    pub fn allow_allocation(&self) {
        let (mut withheld, disks) = (locked(&self.withheld), locked(&self.disks));
        if !self.knows_every_slot() {
            withheld.retain(|(_, disk, slot)| disk.claim(*slot));
        }
        disks.iter().for_each(|disk| disk.declare_blank());
        self.knows_every_slot.store(true, Release);
        self.allocation_allowed.store(true, Release);
        self.version.fetch_add(1, Release);
    }

    /// Lets the vDisks that are open write, though others are not. They get only the slots that the
    /// disks list as free, and those that they free themselves. The others can still be opened.
    pub fn allow_allocation_of_listed_slots(&self) {
        if !self.allocation_allowed.swap(true, Release) {
            self.version.fetch_add(1, Release);
        }
    }

    /// How many more slots a filling disk is to get; 0 once it is as full as the others, or no
    /// vDisk has more to move.
    pub fn slots_to_fill(&self, disk: &Disk) -> u32 {
        let peers_are_moving = || locked(&self.peers).values().any(|(_, is_moving)| *is_moving);
        if self.has_nothing_to_move() && !peers_are_moving() {
            return 0;
        }
        fair_shares(locked(&self.disks).iter())(disk).saturating_sub(disk.lasting_slots())
    }

    /// Whether each vDisk that is open here has all its groups where the disks' states want them.
    pub fn has_nothing_to_move(&self) -> bool {
        let ((version, settled), volumes) =
            (*locked(&self.settled_volumes), self.volumes.load(Relaxed));
        (version == self.version() && settled >= volumes) || (self.is_shared() && volumes == 0)
    }

    /// Checks that the other disks can hold all that the pool does, at `replicas` replicas.
    pub fn could_drain(&self, id: DiskId, replicas: usize) -> Result<(), DrainError> {
        if !self.knows_every_slot() {
            return Err(DrainError::ContentsUnknown);
        }
        let disks = self.disks();
        let stays = |disk: &&Arc<Disk>| disk.id() != id && disk.state().takes_groups();
        let others = disks.iter().filter(stays).count();
        if others < replicas.max(1) {
            return Err(DrainError::TooFewDisks { others, replicas });
        }
        let limits =
            disks.iter().filter(stays).map(|d| d.lasting_slots() + d.room(Purpose::Growth));
        let room = u64::from(groups_that_fit(limits, replicas.max(1))) * replicas.max(1) as u64;
        // Garbage does not count, since the cleaner makes room as the drain needs it.
        let needed = self.live_slots();
        if needed > room {
            let (needed_bytes, room_bytes) = (needed * SLOT_BYTES, room * SLOT_BYTES);
            return Err(DrainError::TooLittleRoom { needed_bytes, room_bytes });
        }
        Ok(())
    }

    /// For data that is written now, with so many replicas. Each vDisk
    /// [reports](crate::VolumeReport::can_lose) the same of all that it holds.
    pub fn can_lose(&self, replicas: usize) -> CanLose {
        let disks = locked(&self.disks);
        let open = disks.iter().filter(|disk| disk.state().takes_groups() && !disk.is_behind());
        CanLose::of(open.map(|disk| &**disk)).with_replicas(replicas)
    }

    pub fn forecast(&self, replicas: usize) -> Forecast {
        let disks = self.disks();
        let is_unknown = |disk: &&Arc<Disk>| match disk.is_remote() {
            true => disk.ready_slots() == 0 && disk.room(Purpose::Growth) > 0,
            false => !self.allocation_is_allowed(),
        };
        let room = self.headroom(&disks, replicas);
        let unknown: Vec<_> = disks.iter().filter(is_unknown).map(|disk| disk.id()).collect();
        let total = self.space_forecasts.total();
        // The next vDisk may be the first that does.
        let may_split = total.outgrowing_slots > 0 || self.volumes() >= WHOLE_VDISKS;
        room.forecast(&unknown, total, may_split, self.slot_bytes())
    }

    pub(crate) fn headroom(&self, disks: &[Arc<Disk>], replicas: usize) -> Headroom {
        let total = self.space_forecasts.total();
        Headroom::new(disks, replicas, total, self.group_blocks, self.is_shared())
    }

    /// About how many slots would be in use if the pool were cleaned of all garbage.
    pub fn live_slots(&self) -> u64 {
        let total = self.space_forecasts.total();
        u64::from(total.live_slots) + total.live_piece_blocks.div_ceil(self.group_blocks as u64)
    }

    /// About how full the pool would be if it were cleaned of all garbage.
    pub fn live_percent(&self) -> u64 {
        let disks = self.disks();
        let open = disks.iter().filter(|disk| disk.state().takes_groups());
        100 * self.live_slots() / open.map(|disk| u64::from(disk.slots())).sum::<u64>().max(1)
    }

    /// Keeps a slot that may or may not be the vDisk's from being allocated, unless recovery finds
    /// it to be another's.
    pub(crate) fn withhold(&self, volume: u64, disk: Arc<Disk>, slot: u32) {
        let mut withheld = locked(&self.withheld);
        if !self.knows_every_slot() || disk.claim(slot) {
            withheld.push((volume, disk, slot));
        }
    }

    pub(crate) fn release_withheld(&self, volume: u64) {
        for (_, disk, slot) in locked(&self.withheld).extract_if(.., |(owner, ..)| *owner == volume)
        {
            if self.knows_every_slot() {
                disk.unclaim(slot);
            }
        }
    }

    /// Takes a disk out of service, because a write or a flush failed.
    pub fn fail(&self, disk: &Disk, error: DiskError) {
        let _disks = locked(&self.disks);
        if disk.state().takes_io() {
            tracing::error!(disk = %disk.id(), %error, "a write failed, so the disk is out of service");
            disk.set_state(DiskState::Failed, Some(error));
            self.version.fetch_add(1, Release);
        }
    }

    pub(crate) fn note_nothing_to_move(&self, version: u64) {
        let mut settled = locked(&self.settled_volumes);
        *settled = (*settled).max((version, 0));
        settled.1 += u32::from(settled.0 == version);
    }

    /// Rises with each change to the disks or their states.
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub fn allocation_is_allowed(&self) -> bool {
        self.allocation_allowed.load(Acquire)
    }

    /// Whether every vDisk has claimed its slots on this node's disks.
    pub fn knows_every_slot(&self) -> bool {
        self.knows_every_slot.load(Acquire)
    }

    pub fn slot_bytes(&self) -> u64 {
        (self.group_blocks * BLOCK_BYTES) as u64
    }

    /// Whether some slots are known to be free, as far as this node's stores need to care.
    pub fn admits_writes(&self) -> bool {
        self.is_shared() || self.allocation_is_allowed()
    }

    /// Of the vDisks that are open on this node.
    pub fn own_space_forecast(&self) -> SpaceForecast {
        self.space_forecasts.without(locked(&self.peers).values().map(|(forecast, _)| forecast))
    }

    pub fn set_peer_space_forecast(&self, node: NodeId, forecast: SpaceForecast, is_moving: bool) {
        let mut peers = locked(&self.peers);
        let peer = peers.entry(node).or_default();
        self.space_forecasts.replace(&mut peer.0, forecast);
        peer.1 = is_moving;
    }

    /// Says whether some node may be unable to read [`Root::VERSION`](crate::Root::VERSION). While one
    /// may, no vDisk is upgraded, so that any node can take it over.
    pub fn set_may_have_older_nodes(&self, may_have: bool) {
        self.may_have_older_nodes.store(may_have, Relaxed);
    }

    pub(crate) fn may_have_older_nodes(&self) -> bool {
        self.may_have_older_nodes.load(Relaxed)
    }

    /// Makes background work yield to another node's hosts.
    pub fn note_host_activity(&self) {
        self.host_activity.fetch_add(1, Relaxed);
    }

    pub(crate) fn host_activity(&self) -> u64 {
        self.host_activity.load(Relaxed)
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.home.is_some()
    }

    /// Returns whether it is the first.
    pub(crate) fn add_store(&self) -> bool {
        self.stores.fetch_add(1, Relaxed) == 0
    }

    pub(crate) fn stores(&self) -> u32 {
        self.stores.load(Relaxed)
    }

    /// How many vDisks this node has open.
    pub(crate) fn volumes(&self) -> u32 {
        self.volumes.load(Relaxed)
    }

    pub(crate) fn count_volume(&self, change: isize) {
        self.volumes.fetch_add(change as u32, Relaxed);
    }

    /// The bytes of a disk that belong to nobody, and that any node may probe.
    pub fn probe_area(&self) -> Range<u64> {
        self.slot_bytes().saturating_sub(PROBE_AREA.end - PROBE_AREA.start)..self.slot_bytes()
    }
}
