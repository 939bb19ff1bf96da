//! Takes snapshots, forgets them, and rolls back to them.
//!
//! A snapshot writes nothing. Later records carry the next layer's id, and the catalog lists the
//! layers to keep, so recovery can make the same cut again.

use std::collections::VecDeque;

use block::BLOCK_BYTES;

use super::{Phase, Volume};
use crate::format::LayerId;
use crate::geometry::MAX_SNAPSHOTS;
use crate::interface::{Event, SnapshotError, SnapshotId};
use crate::report::Usage;
use crate::sabotage::Bug;
use crate::shard::Shard;

/// Leaves room for a fork under every snapshot, and for layers that wait to be reclaimed.
const MAX_LAYERS: usize = 4 * MAX_SNAPSHOTS;

#[derive(Default)]
pub(crate) struct Snapshots {
    /// Those not yet reported, each with the first record that is not in it.
    cuts: VecDeque<(SnapshotId, u64)>,
    rollback: Option<Rollback>,
    /// Some layer can be done away with.
    pub has_garbage: bool,
    /// Layers that stay, since a page of their successor is lost and its children may still need them.
    pub stuck: Vec<LayerId>,
    /// How many counts a clone has asked of its source, and not yet got.
    pub counts_awaited: usize,
    /// Its answers: how many mapped blocks of the source each layer has come to cover.
    pub covered: Vec<(LayerId, u64)>,
}

#[derive(Clone, Copy)]
enum Rollback {
    Wanted(Option<LayerId>),
    /// It takes effect with the running checkpoint.
    Begun,
}

impl Volume {
    pub fn keeps(&self, layer: LayerId) -> bool {
        self.spec.snapshots.binary_search(&SnapshotId(layer)).is_ok()
            || matches!(self.snapshots.rollback, Some(Rollback::Wanted(Some(to))) if to == layer)
    }

    pub fn must_stay(&self, layer: LayerId) -> bool {
        self.keeps(layer) || self.snapshots.stuck.contains(&layer)
    }

    pub fn is_rolling_back(&self) -> bool {
        self.snapshots.rollback.is_some()
    }

    pub(super) fn is_taking_snapshot(&self) -> bool {
        !self.snapshots.cuts.is_empty()
    }

    pub fn snapshot(&mut self, shard: &Shard) -> Result<SnapshotId, SnapshotError> {
        if self.spec.snapshots.len() >= MAX_SNAPSHOTS {
            return Err(SnapshotError::TooMany);
        }
        if self.phase != Phase::Serving || !shard.pool.admits_writes() || self.is_rolling_back() {
            return Err(SnapshotError::Unavailable);
        }
        if self.map.layers().len() >= MAX_LAYERS {
            return Err(SnapshotError::Backlog);
        }
        if !shard.room_on_all_disks(self.spec.replicas).allows_cleaning() {
            return Err(SnapshotError::NoSpace);
        }
        let snapshot = SnapshotId(self.map.head());
        self.map.branch(Some(snapshot.0));
        self.spec.snapshots.push(snapshot);
        self.snapshots.cuts.push_back((snapshot, self.log.next_sequence));
        // Until then every read looks through the changes of both layers.
        self.checkpoint_wanted = true;
        Ok(snapshot)
    }

    /// Reports the snapshots whose contents no crash can change any more.
    pub(super) fn report_snapshots(&mut self, shard: &mut Shard) {
        let is_final = |(_, end): &mut (SnapshotId, u64)| {
            self.writable
                && (self.log.durable_below >= *end || Bug::ReportSnapshotEarly.is_planted())
        };
        while let Some((snapshot, _)) = self.snapshots.cuts.pop_front_if(is_final) {
            shard.events.push_back(Event::Snapshotted { volume: self.key, snapshot });
        }
    }

    pub fn drop_snapshot(&mut self, snapshot: SnapshotId) {
        self.spec.snapshots.retain(|kept| *kept != snapshot);
        self.snapshots.cuts.retain(|(cut, _)| *cut != snapshot);
        self.snapshots.stuck.clear();
        self.look_for_garbage();
    }

    pub fn look_for_garbage(&mut self) {
        self.snapshots.has_garbage = self.map.next_to_reclaim(|id| self.must_stay(id)).is_some();
    }

    pub fn roll_back(&mut self, to: Option<SnapshotId>) {
        let exists = |to: SnapshotId| self.keeps(to.0) && self.map.can_show(to.0);
        assert!(to.is_none_or(exists), "there is no {to:?} to roll back to");
        assert!(!self.is_rolling_back(), "one rollback at a time");
        self.snapshots.rollback = Some(Rollback::Wanted(to.map(|to| to.0)));
    }

    pub(super) fn rollback_can_begin(&self) -> bool {
        matches!(self.snapshots.rollback, Some(Rollback::Wanted(_))) && !self.has_head_requests()
    }

    /// Call as a checkpoint begins. Recovery takes a new layer in the log for a child of the last,
    /// so hosts stay out until this one is in the root.
    pub(super) fn begin_rollback(&mut self) {
        if let Some(Rollback::Wanted(to)) = self.snapshots.rollback
            && self.rollback_can_begin()
        {
            self.map.branch(to);
            self.snapshots.rollback = Some(Rollback::Begun);
            self.note_readable(0..u64::MAX);
        }
    }

    /// Call once a checkpoint is durable.
    pub fn finish_rollback(&mut self, shard: &mut Shard) {
        if self.snapshots.rollback.take_if(|it| matches!(it, Rollback::Begun)).is_some() {
            shard.events.push_back(Event::RolledBack { volume: self.key });
        }
    }

    /// The head's usage, and each snapshot's.
    pub fn usage(&self) -> (Usage, Vec<(SnapshotId, Usage)>) {
        let mut all: Vec<(SnapshotId, Usage)> = Vec::new();
        for layer in self.map.layers() {
            let parent = layer.parent.and_then(|parent| {
                all.binary_search_by_key(&parent, |(id, _)| id.0).ok().map(|index| all[index].1)
            });
            let usage = Usage {
                own_bytes: layer.own_blocks.max(0) as u64 * BLOCK_BYTES as u64,
                mapped_bytes: parent.unwrap_or_default().mapped_bytes
                    + layer.gained_blocks * BLOCK_BYTES as i64,
            };
            all.push((SnapshotId(layer.id), usage));
        }
        let (_, head) = all.pop().expect("there is a head");
        all.retain(|(snapshot, _)| self.keeps(snapshot.0));
        (head, all)
    }
}
