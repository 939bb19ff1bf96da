//! What the disks of one tier share.

use smart_default::SmartDefault;

use super::{baseline::Baseline, budget::Budget, stall::Witness};
use crate::{Direction, DiskId, Tier};

/// A hedged append is a write to each replica, so with three this is 1.5% of the I/O.
const HEDGE_BUDGET: Budget = Budget::new(200, 32);
const PROBE_BUDGET: Budget = Budget::new(100, 16);
const LARGE_FROM_DISKS: usize = 16;

/// The middle of a tier's disks at the last review: the lower one, so that up to half can be sick.
#[derive(Clone, Copy, Debug, SmartDefault)]
pub(super) struct Peers {
    /// By direction.
    #[default([1.0; 2])]
    pub ratios: [f32; 2],
    pub sibling_queue: f32,
    pub foreign_queue: f32,
    pub foreign_latency_ns: f32,
}

#[derive(Debug, SmartDefault)]
pub(super) struct TierModel {
    pub tier: Tier,
    pub disks: Vec<DiskId>,
    pub unshunned: usize,
    /// Disks with an overdue request at the last review.
    pub overdue: usize,
    pub baseline: Baseline,
    pub peers: Peers,
    /// The last sample from a favoured disk, over the typical, by direction.
    #[default([1.0; 2])]
    pub last_ratios: [f32; 2],
    pub witness: Witness,
    pub witness_called_ns: Option<u64>,
    /// The direction of the last host request.
    #[default(Direction::Read)]
    pub busy_direction: Direction,
    #[default(HEDGE_BUDGET)]
    pub hedges: Budget,
    /// For disks that are not shunned, by direction.
    #[default([PROBE_BUDGET; 2])]
    pub probes: [Budget; 2],
    /// Where the search for a healthy disk to probe starts, so that they take turns.
    pub next_peer: usize,
}

impl TierModel {
    /// Whether it has too many disks for a writer to know the present state of each.
    pub fn is_large(&self) -> bool {
        self.disks.len() >= LARGE_FROM_DISKS
    }

    /// Whether most disks are late at once, so that a hedge would only add to the load.
    pub fn is_all_late(&self) -> bool {
        2 * self.overdue > self.disks.len()
    }
}
