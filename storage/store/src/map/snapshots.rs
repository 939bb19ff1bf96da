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

#[derive(Default)]
pub(crate) struct Snapshots {
    /// In order.
    kept: Vec<SnapshotId>,
    /// Each with the first record that is not in it.
    unreported: VecDeque<(SnapshotId, u64)>,
    /// With the layer to go back to.
    rollback: Option<(Rollback, Option<LayerId>)>,
    /// Some layer can be done away with.
    has_garbage: bool,
    /// Layers that stay, since a page of their successor is lost and its children may still need them.
    stuck: Vec<LayerId>,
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
    pub(super) fn new(mut kept: Vec<SnapshotId>) -> Self {
        kept.sort_unstable();
        Self { kept, ..Self::default() }
    }

    pub(super) fn newest(&self) -> Option<LayerId> {
        self.kept.last().map(|snapshot| snapshot.0)
    }

    pub(super) fn keeps(&self, layer: LayerId) -> bool {
        self.kept.binary_search(&SnapshotId(layer)).is_ok()
            || self.rollback.is_some_and(|(step, to)| step != Rollback::Begun && to == Some(layer))
    }

    pub(super) fn must_stay(&self, layer: LayerId) -> bool {
        self.keeps(layer) || self.stuck.contains(&layer)
    }

    pub(super) fn note_stuck(&mut self, layer: LayerId) {
        self.stuck.extend((!self.stuck.contains(&layer)).then_some(layer));
    }

    pub fn has_garbage(&self) -> bool {
        self.has_garbage
    }

    pub(super) fn look_for_garbage(&mut self, layers: &Layers) {
        self.has_garbage = layers.next_to_reclaim(|id| self.must_stay(id)).is_some();
    }

    pub fn any_unreported(&self) -> bool {
        !self.unreported.is_empty()
    }

    /// Seals the head before record `sequence`.
    pub(super) fn take(
        &mut self,
        layers: &mut Layers,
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
        if layers.all().len() >= MAX_LAYERS {
            return Err(SnapshotError::Backlog);
        }
        if !has_room {
            return Err(SnapshotError::NoSpace);
        }
        let snapshot = SnapshotId(layers.head());
        layers.branch(Some(snapshot.0));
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

    pub(super) fn forget(&mut self, layers: &Layers, snapshot: SnapshotId) {
        self.kept.retain(|kept| *kept != snapshot);
        self.unreported.retain(|(other, _)| *other != snapshot);
        self.stuck.clear();
        self.look_for_garbage(layers);
    }

    pub fn rollback(&self) -> Option<Rollback> {
        self.rollback.map(|(step, _)| step)
    }

    pub(super) fn roll_back(&mut self, to: Option<LayerId>) {
        assert!(self.rollback.is_none(), "one rollback at a time");
        self.rollback = Some((Rollback::Draining, to));
    }

    pub fn note_drained(&mut self) {
        if let Some((step @ Rollback::Draining, _)) = &mut self.rollback {
            *step = Rollback::Ready;
        }
    }

    /// Call as a checkpoint begins. Recovery takes a new layer in the log for a child of the last,
    /// so hosts stay out until this one is in the root.
    pub(super) fn begin_rollback(&mut self, layers: &mut Layers) -> bool {
        let Some((step @ Rollback::Ready, to)) = &mut self.rollback else { return false };
        layers.branch(*to);
        *step = Rollback::Begun;
        true
    }

    /// Call once a checkpoint is durable. Returns whether it has rolled back.
    pub fn finish_rollback(&mut self) -> bool {
        self.rollback.take_if(|(step, _)| *step == Rollback::Begun).is_some()
    }

    /// The head's usage, and each snapshot's.
    pub(super) fn usage(&self, layers: &Layers) -> (Usage, Vec<(SnapshotId, Usage)>) {
        let mut all: Vec<(SnapshotId, Usage)> = Vec::new();
        for layer in layers.all() {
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
