//! A shard's view of the pool's disks, and of the fault domains that they are in.
//!
//! Only in a shared pool are nodes and racks fault domains.

use std::sync::Arc;

use block::BLOCK_BYTES;
use placement_core::{DiskId, Location, NodeId, Tier};
use smallvec::SmallVec;

use crate::format::{GroupSize, Replica};
use crate::geometry::MAX_REPLICAS;
use crate::pool::{Disk, DiskState, Headroom, Pool, SpaceForecasts};

pub(crate) type DiskSet = SmallVec<[DiskId; MAX_REPLICAS]>;

/// How many fault domains some disks are in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Spread {
    pub racks: usize,
    pub nodes: usize,
}

impl Spread {
    fn of(locations: impl Iterator<Item = Location>) -> Self {
        let mut places: SmallVec<[_; 16]> = locations.map(|it| (it.rack, it.node)).collect();
        places.sort_unstable();
        places.dedup();
        Self { racks: places.chunk_by(|a, b| a.0 == b.0).count(), nodes: places.len() }
    }

    /// Whether this is as wide as `replicas` can be within `all`.
    pub fn suffices(self, all: Self, replicas: usize) -> bool {
        self.racks >= all.racks.min(replicas) && self.nodes >= all.nodes.min(replicas)
    }
}

#[derive(Default, getset::CopyGetters, getset::Getters)]
pub(crate) struct Members {
    #[getset(get = "pub")]
    pool: Arc<Pool>,
    /// The version of the pool that this shows.
    #[getset(get_copy = "pub")]
    version: u64,
    #[getset(get_copy = "pub")]
    may_allocate: bool,
    /// Of this node's disks. In a shared pool vDisks may allocate, elsewhere, before that.
    #[getset(get_copy = "pub(super)")]
    knows_free_slots: bool,
    #[getset(get = "pub")]
    all: Vec<Arc<Disk>>,
    /// By id, those that took I/O at the last look.
    attached: Vec<Option<Arc<Disk>>>,
    /// Of the disks that a new group is due a replica on.
    #[getset(get_copy = "pub(super)")]
    spread: Spread,
}

impl Members {
    pub(super) fn new(pool: Arc<Pool>) -> Self {
        Self { pool, ..Self::default() }
    }

    /// Catches up with the pool. Returns the disks that have ceased to take I/O, and those that
    /// have begun to.
    pub(super) fn learn(&mut self) -> (Vec<Arc<Disk>>, Vec<Arc<Disk>>) {
        self.version = self.pool.version();
        self.may_allocate = self.pool.admits_writes();
        self.knows_free_slots = self.pool.allocation_is_allowed();
        self.all = self.pool.disks();
        let is_gone = |disk: &mut Arc<Disk>| {
            !disk.state().takes_io() || !self.all.iter().any(|it| Arc::ptr_eq(it, disk))
        };
        let gone = self.attached.iter_mut().filter_map(|slot| slot.take_if(is_gone)).collect();
        let mut new = Vec::new();
        for disk in self.all.iter().filter(|disk| disk.state().takes_io()) {
            let slot = entry_for(&mut self.attached, disk.id());
            new.extend(slot.is_none().then(|| slot.insert(disk.clone()).clone()));
        }
        (gone, new)
    }

    pub(super) fn refresh_spread(&mut self) {
        self.spread = self.spread_of_disks(self.open().chain(self.unreachable()));
    }

    pub fn forecasts(&self) -> &SpaceForecasts {
        self.pool.space_forecasts()
    }

    pub fn group_blocks(&self) -> usize {
        self.pool.group_blocks()
    }

    pub fn blocks_in(&self, size: GroupSize) -> usize {
        size.blocks(self.group_blocks())
    }

    pub fn byte_offset(&self, replica: Replica, position: usize) -> u64 {
        (replica.piece().first_block(self.group_blocks()) + position as u64) * BLOCK_BYTES as u64
    }

    pub fn is_shared(&self) -> bool {
        self.pool.is_shared()
    }

    /// The disks that take new groups.
    pub fn open(&self) -> impl Iterator<Item = &Arc<Disk>> + Clone {
        self.all.iter().filter(|disk| disk.state().takes_groups())
    }

    /// The disks that a group is due a replica on, though it cannot be given one just now.
    pub(super) fn unreachable(&self) -> impl Iterator<Item = &Arc<Disk>> {
        self.all.iter().filter(|disk| self.is_shared() && disk.state() == DiskState::Unreachable)
    }

    pub(super) fn attached(&self) -> impl Iterator<Item = &Arc<Disk>> {
        self.attached.iter().flatten()
    }

    pub fn ids_where(&self, mut is_chosen: impl FnMut(&Disk) -> bool) -> Vec<DiskId> {
        self.all.iter().filter(|disk| is_chosen(disk)).map(|disk| disk.id()).collect()
    }

    pub fn outside(&self, tier: Tier) -> Vec<DiskId> {
        self.ids_where(|disk| disk.location().tier != tier)
    }

    /// The disk, in whatever state, unless it has left the pool.
    pub fn get(&self, id: DiskId) -> Option<&Arc<Disk>> {
        self.all.iter().find(|disk| disk.id() == id)
    }

    /// The disk, if it takes I/O.
    pub fn working(&self, id: DiskId) -> Option<&Arc<Disk>> {
        self.attached.get(id.0 as usize)?.as_ref().filter(|disk| disk.state().takes_io())
    }

    pub fn works(&self, id: DiskId) -> bool {
        self.working(id).is_some()
    }

    /// The disk, if its replicas count as redundancy.
    pub fn current(&self, id: DiskId) -> Option<&Arc<Disk>> {
        self.working(id).filter(|disk| disk.is_current())
    }

    pub fn count_working(&self) -> usize {
        self.all.iter().filter(|disk| self.works(disk.id())).count()
    }

    pub fn takes_groups(&self, id: DiskId) -> bool {
        self.working(id).is_some_and(|disk| disk.state().takes_groups())
    }

    /// Whether the disk's node is only down for now, so that what it holds is not lost.
    pub fn is_expected_back(&self, id: DiskId) -> bool {
        self.is_shared() && self.get(id).is_some_and(|disk| disk.state().is_expected_back())
    }

    pub fn is_degraded(&self) -> bool {
        self.all.iter().any(|disk| !disk.state().takes_io())
    }

    /// Whether some disk would have slots to spare if its pieces were packed.
    pub fn wants_packing(&self) -> bool {
        let wants = |disk: &Disk, size| disk.piece_space(size).pack_from.is_some();
        self.attached().any(|disk| GroupSize::PIECES.into_iter().any(|size| wants(disk, size)))
    }

    pub fn headroom(&self, replicas: usize) -> Headroom {
        self.pool.headroom(&self.all, replicas)
    }

    pub fn set_reclaiming(&self, replica: Replica, reclaiming: bool) {
        // A lost node's disks can leave the pool while garbage is still counted on them.
        let disk = self.get(replica.disk);
        // A piece may free no slot.
        disk.filter(|_| replica.piece().size.is_whole())
            .inspect(|it| it.set_reclaiming(reclaiming));
    }

    pub fn note_bad(&self, id: DiskId, blocks: usize) {
        if let Some(disk) = self.working(id).filter(|disk| !disk.was_reverted()) {
            if disk.bad_blocks() == 0 {
                tracing::warn!(disk = %id, "the disk returned a bad block; `disk list` counts them");
            }
            disk.note_bad(blocks);
        }
    }

    pub fn node_of(&self, id: DiskId) -> Option<NodeId> {
        self.get(id).map(|disk| disk.location().node)
    }

    /// One machine has no fault domain but its disks, so there any spread suffices.
    pub(super) fn spread_of_disks<'a>(&self, disks: impl Iterator<Item = &'a Arc<Disk>>) -> Spread {
        Spread::of(disks.take_while(|_| self.is_shared()).map(|disk| disk.location()))
    }

    pub(super) fn spread_of(&self, disks: impl IntoIterator<Item = DiskId>) -> Spread {
        self.spread_of_disks(disks.into_iter().filter_map(|disk| self.get(disk)))
    }

    /// How many nodes new groups are spread over.
    pub fn nodes(&self) -> usize {
        self.spread.nodes.max(1)
    }

    pub fn is_spread(&self, disks: &[DiskId]) -> bool {
        self.spread_of(disks.iter().copied()).suffices(self.spread, disks.len())
    }

    /// The node that has all these disks, unless the pool has no other.
    pub fn only_node_of(&self, disks: &[DiskId]) -> Option<NodeId> {
        let mut nodes = disks.iter().filter_map(|&disk| self.node_of(disk));
        let node = nodes.next().filter(|_| self.is_shared())?;
        let has_other = || self.all.iter().any(|disk| disk.location().node != node);
        (nodes.all(|other| other == node) && has_other()).then_some(node)
    }

    /// Whether new groups are due on more than one node.
    pub fn spans_nodes(&self) -> bool {
        self.spread.nodes > 1
    }

    /// The one node of several on which new groups are due.
    pub fn lone_node(&self) -> Option<NodeId> {
        (self.spread.nodes == 1).then(|| self.only_node_of(&[self.open().next()?.id()]))?
    }

    /// A replica that shares a fault domain with another, and need not.
    pub fn crowding_replica(&self, replicas: &[Replica]) -> Option<Replica> {
        let disks: SmallVec<[_; 4]> = replicas.iter().map(|replica| replica.disk).collect();
        if self.is_spread(&disks) {
            return None;
        }
        replicas.iter().copied().max_by_key(|replica| {
            let spread = self.spread_of(disks.iter().copied().filter(|&it| it != replica.disk));
            (spread.racks, spread.nodes, self.get(replica.disk).map(|disk| disk.used_slots()))
        })
    }
}

/// A disk's place in a list by id, which grows to have one.
pub(super) fn entry_for<T: Default>(by_id: &mut Vec<T>, id: DiskId) -> &mut T {
    by_id.resize_with(by_id.len().max(id.0 as usize + 1), T::default);
    &mut by_id[id.0 as usize]
}
