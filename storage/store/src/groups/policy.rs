//! Where a vDisk's groups may be: how many replicas, on which tier, and whether on one node alone.
//!
//! A checkpoint rewrites the way to all of a vDisk's data. So while only one node takes new groups,
//! a vDisk is *held back* from writing, unless its root says that it has gone *solo*.

use std::sync::Arc;

use getset::{CopyGetters, Getters, MutGetters, Setters};
use placement_core::{DiskId, NodeId, Tier};

use super::roots::Roots;
use super::table::Stream;
use crate::format::{SlotPiece, Solo};
use crate::interface::VolumeSpec;
use crate::pool::{Disk, Lag};
use crate::root::Root;
use crate::sabotage::Bug;
use crate::shard::{Disks, Members};

/// Why a vDisk writes nothing for now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum HeldBack {
    /// It would go to one node alone.
    UntilSolo,
    /// It stays so though hosts wait, because the one node lacks some of its data.
    Marooned,
}

#[derive(Default, CopyGetters, Getters, MutGetters, Setters)]
pub(crate) struct Policy {
    #[getset(get_copy = "pub")]
    replicas: usize,
    #[getset(get_copy = "pub", set = "pub")]
    pin: Option<Tier>,
    #[getset(get = "pub", get_mut = "pub")]
    roots: Roots,
    /// The only node that had room for a group, though others are up.
    wanted_node: Option<NodeId>,
    /// Some group may have fewer replicas than the pool can give.
    #[getset(get_copy = "pub", set = "pub")]
    is_repair_wanted: bool,
    /// No group lacks a replica, which spares a report the look at each.
    #[getset(get_copy = "pub", set = "pub")]
    is_known_whole: bool,
}

impl Policy {
    pub(super) fn new(spec: &VolumeSpec, root: Root) -> Self {
        Self { replicas: spec.replicas, pin: spec.tier, roots: Roots::new(root), ..Self::default() }
    }

    pub fn set_replicas(&mut self, replicas: usize) {
        (self.replicas, self.is_repair_wanted) = (replicas, true);
    }

    /// The replicas that a new group can have.
    pub fn due(&self, disks: &Disks) -> usize {
        disks.capacity().reachable_replicas(self.replicas)
    }

    /// Losing a disk can take away the room that a checkpoint was owed, and only a checkpoint frees
    /// more. It then makes do with fewer replicas, and repair adds the rest.
    pub(super) fn due_at_a_pinch(&self, disks: &Disks) -> usize {
        let (due, capacity) = (self.due(disks), disks.capacity());
        // The operator can free what a file system or an offline vDisk keeps, so that is no reason to
        // depend on one disk.
        let is_kept_from_room =
            |disk: &Arc<Disk>| disk.backing_is_full() || disk.withheld_slots() > 0;
        if !disks.is_degraded() || capacity.awaits_a_node() || disks.open().any(is_kept_from_room) {
            return due;
        }
        (1..=due).rfind(|&count| capacity.room_on_all_disks(count).free > 0).unwrap_or(due)
    }

    /// Notes a group that may not be as the vDisk asks.
    pub(super) fn note_irregular(&mut self, can_be_repaired: bool) {
        self.is_known_whole = false;
        self.is_repair_wanted |= can_be_repaired;
    }

    /// Goes over to the latest format, unless some node could then not take the vDisk over.
    pub fn upgrade(&mut self, members: &Members) {
        if !members.pool().may_have_older_nodes() {
            self.roots.upgrade();
        }
    }

    /// Whether the next root can be of the format that names pieces of slots, and the disks have
    /// slots left whose pieces can be named.
    pub(super) fn may_split(&self, members: &Members) -> bool {
        let is_past = |disk: &Arc<Disk>| disk.used_slots() > SlotPiece::LAST_SPLIT_SLOT / 16 * 15;
        (!self.roots.next().is_of_first_format() || !members.pool().may_have_older_nodes())
            && !members.all().iter().any(is_past)
    }

    /// The root to commit next. An upgrade goes along with it, and so costs no commit of its own.
    pub fn poll_commit(&mut self, disks: &Disks) -> Option<Root> {
        if !self.roots.is_committed() {
            self.upgrade(disks);
        }
        self.roots.poll_commit(disks.now_ns())
    }

    /// As the next root has it.
    pub fn solo(&self) -> Option<Solo> {
        self.roots.next().solo
    }

    pub fn take_wanted_node(&mut self) -> Option<NodeId> {
        self.wanted_node.take()
    }

    /// Whether neither the catalog's root nor the next has a fallback.
    pub fn may_drop_kept(&self) -> bool {
        self.solo().is_none() && self.roots.is_solo_committed()
    }

    /// Whether a group may have all its replicas on this node.
    pub fn may_rely_on(&self, node: NodeId) -> bool {
        self.replicas == 1
            || (self.solo().is_some_and(|solo| solo.node == node.0)
                && self.roots.is_solo_committed())
            || Bug::CheckpointOntoOneNode.is_planted()
    }

    pub(super) fn may_open_on(&mut self, members: &Members, stream: Stream, on: &[DiskId]) -> bool {
        if let Some(node) = members.only_node_of(on).filter(|&node| !self.may_rely_on(node)) {
            self.wanted_node = self.wanted_node.or(members.lone_node().is_none().then_some(node));
            return false;
        }
        !on.iter().all(|&id| members.get(id).is_some_and(|it| is_doubted(members, stream, it)))
    }

    pub fn held_back(&self, members: &Members) -> Option<HeldBack> {
        let node = members.lone_node()?;
        let is_elsewhere = self.solo().is_some_and(|solo| solo.node != node.0);
        let has_no_log = || members.open().all(|disk| is_doubted(members, Stream::Log, disk));
        if (is_elsewhere && !self.may_rely_on(node)) || (self.replicas > 1 && has_no_log()) {
            return Some(HeldBack::Marooned);
        }
        (!self.may_rely_on(node)).then_some(HeldBack::UntilSolo)
    }

    pub fn may_allocate(&self, members: &Members) -> bool {
        members.may_allocate() && self.held_back(members).is_none()
    }
}

/// Recovery does not believe a log that is only on reverted disks. A checkpoint must be free to go
/// there, since only that ends the doubt.
pub(super) fn is_doubted(members: &Members, stream: Stream, disk: &Disk) -> bool {
    members.is_shared()
        && stream == Stream::Log
        && disk.behind().is_some_and(|behind| behind.lag == Lag::Reverted)
}
