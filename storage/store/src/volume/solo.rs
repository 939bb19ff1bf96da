//! Keeps data that is safe on two nodes from coming to depend on one.
//!
//! A checkpoint rewrites the way to all of a vDisk's data. So while only one node takes new groups,
//! a vDisk writes nothing of its own accord. If a host needs it to, it goes *solo*: its root says so
//! first, and the catalog keeps the root from before as a fallback. What that root leads to on the
//! other nodes is kept too, until nothing depends on the one node any more.

use std::sync::Arc;

use placement_core::{DiskId, NodeId};

use super::Volume;
use super::table::{Group, Stream};
use crate::format::{GroupId, Replica, Solo};
use crate::sabotage::Bug;
use crate::shard::Shard;
use crate::time::SECOND;
use crate::{Disk, Lag};

/// How long the fallback may take up the room that the present data needs for its replicas.
const CRAMPED_NS: u64 = 5 * SECOND;

#[derive(Default)]
pub(crate) struct SoloWatch {
    /// The version of the root in which the vDisk last went solo, or ceased to be.
    changed_in: u64,
    /// The only node that had room for a group, though others are up.
    wanted: Option<NodeId>,
    /// The checkpoint and the pool's version at the last look at the groups.
    reviewed: (u64, u64),
    cramped_since_ns: Option<u64>,
}

impl Volume {
    /// Whether a group may have all its replicas on this node.
    fn may_rely_on(&self, node: NodeId) -> bool {
        self.spec.replicas == 1
            || (self.roots.next.solo_node() == Some(node)
                && self.roots.has_committed(self.solo.changed_in))
            || Bug::CheckpointOntoOneNode.is_planted()
    }

    pub(super) fn may_open_on(&mut self, shard: &Shard, stream: Stream, disks: &[DiskId]) -> bool {
        if let Some(node) = shard.only_node_of(disks).filter(|&node| !self.may_rely_on(node)) {
            self.solo.wanted = self.solo.wanted.or(shard.lone_node().is_none().then_some(node));
            return false;
        }
        // A checkpoint must be free to go there, since only that ends the doubt.
        !(shard.is_shared()
            && stream == Stream::Log
            && self.would_be_lost_on(disks.iter().filter_map(|&id| shard.disk(id))))
    }

    /// Recovery does not believe a log that is only on reverted disks.
    fn would_be_lost_on<'a>(&self, mut disks: impl Iterator<Item = &'a Arc<Disk>>) -> bool {
        self.spec.replicas > 1
            && disks.all(|disk| disk.behind().is_some_and(|behind| behind.lag == Lag::Reverted))
    }

    /// Whether it writes nothing for now, because that would go to one node alone.
    pub fn is_held_back(&self, shard: &Shard) -> bool {
        shard.lone_node().is_some_and(|node| !self.may_rely_on(node) || self.is_marooned(shard))
    }

    /// Whether it stays held back though hosts wait, because the one node lacks some of its data.
    pub(super) fn is_marooned(&self, shard: &Shard) -> bool {
        shard.lone_node().is_some_and(|node| {
            let is_elsewhere = self.roots.next.solo_node().is_some_and(|solo| solo != node);
            let open = shard.disks().iter().filter(|disk| disk.state().takes_groups());
            (is_elsewhere && !self.may_rely_on(node)) || self.would_be_lost_on(open)
        })
    }

    pub fn may_allocate(&self, shard: &Shard) -> bool {
        shard.may_allocate && !self.is_held_back(shard)
    }

    fn hosts_need_a_write(&self) -> bool {
        !self.writes.is_empty()
            || (!self.readable && !self.new_reads.is_empty())
            || self.is_rolling_back()
            || (self.is_taking_snapshot() && !(self.writable && self.unplaced.is_empty()))
    }

    pub fn tend_solo(&mut self, shard: &Shard) {
        let wanted = self.solo.wanted.take();
        if let Some(solo) = self.roots.next.solo {
            if self.is_spread_again(shard, solo) || self.is_cramped(shard) {
                self.set_solo(shard, None);
            }
            return;
        }
        self.checkpoint_wanted |=
            self.table.has_kept() && self.may_drop_kept() && self.generation == self.durable;
        let wanted = wanted.or_else(|| shard.lone_node().filter(|_| self.hosts_need_a_write()));
        // The fallback is the catalog's present root, so no other may be on its way there.
        let is_quiet = self.roots.has_committed(self.roots.version());
        let is_due =
            |&node: &NodeId| is_quiet && !self.may_rely_on(node) && !self.is_marooned(shard);
        if let Some(node) = wanted.filter(is_due) {
            tracing::warn!(
                vdisk = self.spec.name,
                "writes go to one node alone, for want of another"
            );
            self.close_groups(|_| true);
            let sequence = self.log.next_sequence.max(self.table.last_born());
            self.set_solo(shard, Some(Solo { node: node.0, sequence }));
        }
    }

    fn set_solo(&mut self, shard: &Shard, solo: Option<Solo>) {
        self.roots.change().solo = solo;
        let (changed_in, reviewed) = (self.roots.version(), (self.durable, shard.pool_version));
        self.solo = SoloWatch { changed_in, reviewed, ..SoloWatch::default() };
    }

    fn is_spread_again(&mut self, shard: &Shard, solo: Solo) -> bool {
        let (node, now) = (Some(NodeId(solo.node)), (self.durable, shard.pool_version));
        // Only then are the groups in memory those that the catalog's root leads to.
        let is_stored = self.generation == self.durable && self.durable >= self.rebuilt_by;
        if !is_stored || std::mem::replace(&mut self.solo.reviewed, now) == now {
            return false;
        }
        let is_needed = |id: GroupId, group: &Group| {
            group.live_blocks > 0
                || !group.is_settled_by(self.durable)
                || (group.stream == Stream::Meta && self.table_groups.contains(&id))
        };
        let depends = |id| {
            let group = self.table.get(id).filter(|group| is_needed(id, group));
            group.is_some_and(|group| shard.only_node_of(&group.disks()) == node)
        };
        self.spec.replicas == 1
            || !(shard.lone_node() == node
                || self.open.iter().any(|group| shard.only_node_of(&group.disks) == node)
                || self.table.ids().any(depends))
    }

    /// If both states do not fit, the only way back to two nodes is to give up the older.
    fn is_cramped(&mut self, shard: &Shard) -> bool {
        let is_short = self.table.has_kept()
            && shard.spans_nodes()
            && !shard.room(self.spec.replicas).allows_copy();
        let since_ns = &mut self.solo.cramped_since_ns;
        *since_ns = is_short.then(|| since_ns.unwrap_or(shard.now_ns));
        let is_cramped = since_ns.is_some_and(|since_ns| shard.now_ns > since_ns + CRAMPED_NS);
        if is_cramped {
            tracing::warn!(
                vdisk = self.spec.name,
                "giving up its last safe state, for want of room"
            );
        }
        is_cramped
    }

    /// Whether neither the catalog's root nor the next has a fallback.
    pub fn may_drop_kept(&self) -> bool {
        self.roots.next.solo.is_none() && self.roots.has_committed(self.solo.changed_in)
    }

    /// Keeps those slots that the next root lets go of, and that the fallback may need. Returns the
    /// groups whose rows have to be stored for that.
    pub fn keep_for_fallback(&mut self, shard: &Shard) -> Vec<GroupId> {
        let Some(Solo { node, sequence }) = self.roots.next.solo else { return Vec::new() };
        let is_needed = |born: u64, replica: Replica| {
            born <= sequence
                && shard.disk(replica.disk).is_some_and(|disk| disk.location().node.0 != node)
                && !Bug::FreeWhatTheFallbackNeeds.is_planted()
        };
        let mut changed = self.table.keep_released(shard, self.durable, is_needed);
        changed.extend(self.table.keep_unsure(&std::mem::take(&mut self.sharing.unsure)));
        changed
    }
}
