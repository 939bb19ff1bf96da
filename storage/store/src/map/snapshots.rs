//! Takes snapshots, forgets them, and rolls back to them.
//!
//! A snapshot writes nothing. Later records carry the next layer's id, and the catalog lists the
//! layers to keep, so recovery can seal the same layers again.

use std::collections::VecDeque;

use block::BLOCK_BYTES;

use super::layers::Layers;
use crate::format::{LayerId, SnapshotId, Usage};
use crate::geometry::MAX_SNAPSHOTS;
use crate::interface::SnapshotError;
use crate::sabotage::Bug;

/// Leaves room for a fork under every snapshot, and for layers that wait to be reclaimed.
const MAX_LAYERS: usize = 4 * MAX_SNAPSHOTS;

#[derive(Default, getset::CopyGetters, getset::Getters, getset::Setters)]
pub(crate) struct Snapshots {
    #[getset(get = "pub(super)", set = "pub(super)")]
    layers: Layers,
    /// In order.
    kept: Vec<SnapshotId>,
    /// Each with the first record that is not in it.
    unreported: VecDeque<(SnapshotId, u64)>,
    /// With the layer to go back to.
    rollback: Option<(Rollback, Option<LayerId>)>,
    /// Some layer can be done away with.
    #[getset(get_copy = "pub")]
    has_garbage: bool,
    /// Layers that stay, since a page of their successor is lost and its children may still need them.
    stuck: Vec<LayerId>,
    /// Every layer stays, for now.
    are_held: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rollback {
    /// It waits for the hosts' requests to the head.
    Draining,
    Ready,
    /// It takes effect with the running checkpoint.
    Begun,
}

impl Snapshots {
    pub(super) fn new(layers: Layers, mut kept: Vec<SnapshotId>) -> Self {
        kept.sort_unstable();
        Self { layers, kept, ..Self::default() }
    }

    /// Makes again those since the checkpoint: those that the catalog lists, or the log shows.
    pub(super) fn end_replay(&mut self, last_logged: Option<LayerId>) {
        let head = last_logged.max(self.kept.last().map(|snapshot| snapshot.0.next()));
        while Some(self.layers.head()) < head {
            self.layers.branch(Some(self.layers.head()));
        }
        self.look_for_garbage();
    }

    /// Takes a checkpoint's version of the layers up to its head.
    pub(super) fn update(&mut self, merged: &Layers) {
        self.layers.update(merged);
        self.look_for_garbage();
    }

    pub fn has(&self, layer: LayerId) -> bool {
        self.keeps(layer) && self.layers.can_show(layer)
    }

    fn keeps(&self, layer: LayerId) -> bool {
        self.kept.binary_search(&SnapshotId(layer)).is_ok()
            || self.rollback.is_some_and(|(step, to)| step != Rollback::Begun && to == Some(layer))
    }

    pub(super) fn must_stay(&self, layer: LayerId) -> bool {
        self.are_held || self.keeps(layer) || self.stuck.contains(&layer)
    }

    pub(super) fn hold_layers(&mut self, are_held: bool) {
        self.are_held = are_held;
        self.look_for_garbage();
    }

    pub(super) fn count_from_nothing(&mut self) {
        self.layers.count_from_nothing();
    }

    pub(super) fn note_stuck(&mut self, layer: LayerId) {
        self.stuck.extend((!self.stuck.contains(&layer)).then_some(layer));
    }

    pub(super) fn look_for_garbage(&mut self) {
        self.has_garbage = self.layers.next_to_reclaim(|id| self.must_stay(id)).is_some();
    }

    pub fn any_unreported(&self) -> bool {
        !self.unreported.is_empty()
    }

    /// Seals the head before record `sequence`.
    pub fn take(
        &mut self,
        sequence: u64,
        takes_writes: bool,
        has_room: bool,
    ) -> Result<SnapshotId, SnapshotError> {
        if self.kept.len() >= MAX_SNAPSHOTS {
            return Err(SnapshotError::TooMany);
        }
        if !takes_writes || self.rollback.is_some() {
            return Err(SnapshotError::Unavailable);
        }
        if self.layers.all().len() >= MAX_LAYERS {
            return Err(SnapshotError::Backlog);
        }
        if !has_room {
            return Err(SnapshotError::NoSpace);
        }
        let snapshot = SnapshotId(self.layers.head());
        self.layers.branch(Some(snapshot.0));
        self.kept.push(snapshot);
        self.unreported.push_back((snapshot, sequence));
        Ok(snapshot)
    }

    /// The next snapshot whose contents no crash can change any more.
    pub fn poll_durable(&mut self, durable_below: u64) -> Option<SnapshotId> {
        let is_final = |(_, end): &mut (SnapshotId, u64)| {
            durable_below >= *end || Bug::ReportSnapshotEarly.is_planted()
        };
        self.unreported.pop_front_if(is_final).map(|(snapshot, _)| snapshot)
    }

    pub fn forget(&mut self, snapshot: SnapshotId) {
        self.kept.retain(|kept| *kept != snapshot);
        self.unreported.retain(|(other, _)| *other != snapshot);
        self.stuck.clear();
        self.look_for_garbage();
    }

    pub fn rollback(&self) -> Option<Rollback> {
        self.rollback.map(|(step, _)| step)
    }

    /// Whether the rollback is to a snapshot. Nobody waits for one that empties a deleted vDisk.
    pub fn is_restoring(&self) -> bool {
        matches!(self.rollback, Some((_, Some(_))))
    }

    pub fn roll_back(&mut self, to: Option<SnapshotId>) {
        assert!(to.is_none_or(|to| self.has(to.0)), "there is no {to:?} to roll back to");
        assert!(self.rollback.is_none(), "one rollback at a time");
        self.rollback = Some((Rollback::Draining, to.map(|to| to.0)));
    }

    pub fn note_drained(&mut self) {
        if let Some((step @ Rollback::Draining, _)) = &mut self.rollback {
            *step = Rollback::Ready;
        }
    }

    /// Call as a checkpoint begins. Recovery takes a new layer in the log for a child of the last,
    /// so hosts stay out until this one is in the root.
    pub(super) fn begin_rollback(&mut self) -> bool {
        let Some((step @ Rollback::Ready, to)) = &mut self.rollback else { return false };
        self.layers.branch(*to);
        *step = Rollback::Begun;
        true
    }

    /// Call once a checkpoint is durable. Returns whether it has rolled back.
    pub fn finish_rollback(&mut self) -> bool {
        self.rollback.take_if(|(step, _)| *step == Rollback::Begun).is_some()
    }

    /// The head's usage, and each snapshot's.
    pub fn usage(&self) -> (Usage, Vec<(SnapshotId, Usage)>) {
        let mut all: Vec<(SnapshotId, Usage)> = Vec::new();
        for layer in self.layers.all() {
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
