//! Keeps the replicas of a shared pool on different racks and nodes, as far as there are any.

use std::sync::Arc;

use placement_core::{DiskId, Location, NodeId};
use smallvec::SmallVec;

use super::{Shard, Wish};
use crate::Disk;
use crate::format::Replica;
use crate::pool::Purpose;

/// How many fault domains some disks are in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Spread {
    pub racks: usize,
    pub nodes: usize,
}

impl Spread {
    pub fn of(locations: impl Iterator<Item = Location>) -> Self {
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

impl Shard {
    fn location(&self, disk: DiskId) -> Option<Location> {
        self.disk(disk).map(|disk| disk.location())
    }

    fn spread_of(&self, disks: &[DiskId]) -> Spread {
        Spread::of(disks.iter().filter_map(|&disk| self.location(disk)))
    }

    pub fn is_spread(&self, disks: &[DiskId]) -> bool {
        !self.is_shared() || self.spread_of(disks).suffices(self.space.spread, disks.len())
    }

    /// The node that has all these disks, unless the pool has no other.
    pub fn only_node_of(&self, disks: &[DiskId]) -> Option<NodeId> {
        let mut nodes = disks.iter().filter_map(|&disk| Some(self.location(disk)?.node));
        let node = nodes.next().filter(|_| self.is_shared())?;
        let has_other = || self.disks().iter().any(|disk| disk.location().node != node);
        (nodes.all(|other| other == node) && has_other()).then_some(node)
    }

    /// Whether new groups are due on more than one node.
    pub fn spans_nodes(&self) -> bool {
        self.space.spread.nodes > 1
    }

    /// The one node of several on which new groups are due.
    pub fn lone_node(&self) -> Option<NodeId> {
        if self.space.spread.nodes != 1 {
            return None;
        }
        let open = self.disks().iter().find(|disk| disk.state().takes_groups())?;
        self.only_node_of(&[open.id()])
    }

    /// A replica that shares a fault domain with another, and need not.
    pub fn crowding_replica(&self, replicas: &[Replica]) -> Option<Replica> {
        let disks: SmallVec<[_; 4]> = replicas.iter().map(|replica| replica.disk).collect();
        if self.is_spread(&disks) {
            return None;
        }
        let spread_without = |replica: &Replica| {
            let others = disks.iter().filter(|&&disk| disk != replica.disk);
            let spread = Spread::of(others.filter_map(|&disk| self.location(disk)));
            let used_slots = self.disk(replica.disk).map(|disk| disk.used_slots());
            (spread.racks, spread.nodes, used_slots)
        };
        replicas.iter().copied().max_by_key(spread_without)
    }

    /// Every disk of each other node on which all the groups have a replica.
    pub fn disks_of_common_nodes<'a>(
        &self,
        groups: impl Iterator<Item = &'a [DiskId]> + Clone,
    ) -> Vec<DiskId> {
        let is_common = |disk: &&Arc<Disk>| {
            let is_beside = |&other: &DiskId| {
                self.location(other).is_some_and(|it| it.node == disk.location().node)
            };
            disk.is_remote()
                && groups.clone().next().is_some()
                && groups.clone().all(|group| group.iter().any(is_beside))
        };
        self.disks().iter().filter(is_common).map(|disk| disk.id()).collect()
    }

    /// Draws one disk at a time, the first of them on this node if it has a healthy one. When room
    /// is short it takes the emptiest.
    pub(super) fn choose_spread(
        &mut self,
        wish: &Wish,
        disks: &[DiskId],
        is_short: bool,
    ) -> Option<Vec<DiskId>> {
        let (all, mut group) = (self.space.spread, wish.beside.to_vec());
        for _ in 0..wish.count {
            let so_far = self.spread_of(&group);
            let widens = |disk: &DiskId| {
                let wider = self.spread_of(&[&group[..], &[*disk]].concat());
                !group.contains(disk)
                    && (wider.racks > so_far.racks || so_far.racks >= all.racks)
                    && (wider.nodes > so_far.nodes || so_far.nodes >= all.nodes)
            };
            let mut fit: Vec<_> = disks.iter().copied().filter(widens).collect();
            let is_local = |&disk: &DiskId| self.disk(disk).is_some_and(|it| !it.is_remote());
            let is_near =
                |disk: &DiskId| is_local(disk) && !self.placer.is_shunned(*disk, self.now_ns);
            if !is_short && !group.iter().any(is_local) && fit.iter().any(is_near) {
                fit.retain(is_near);
            }
            group.push(match is_short {
                true => fit.into_iter().max_by_key(|&disk| self.room_around(disk))?,
                false => self.choose_by_fitness(1, &fit)?[0],
            });
        }
        Some(group.split_off(wish.beside.len()))
    }

    /// The free slots of a disk's node, and its own.
    fn room_around(&self, id: DiskId) -> Option<(u64, u32)> {
        let disk = self.disk(id)?;
        let beside = self.disks().iter().filter(|it| it.location().node == disk.location().node);
        Some((
            beside.map(|it| u64::from(it.room(Purpose::Upkeep))).sum(),
            disk.room(Purpose::Upkeep),
        ))
    }
}
