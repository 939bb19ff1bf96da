//! Load on a disk from other placers and other processes.

use super::{baseline::Kind, tier::TierModel};
use crate::{MILLISECOND_NS, OutsideLoad};

/// The kernel's count and ours are read at different moments, so they differ by up to this.
const FOREIGN_NOISE: f32 = 2.0;
/// A reading replaces the smoothed count if the last was this long ago, and blends in otherwise.
const SMOOTHING_NS: f32 = MILLISECOND_NS as f32;
const EXPIRY_NS: u64 = 100 * MILLISECOND_NS;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outside {
    pub sibling_in_flight: u32,
    pub foreign_in_flight: f32,
    /// The foreign requests that noise cannot explain.
    pub foreign_queue: f32,
    /// The device's latency while there are any, and otherwise 0: our own timings say the same.
    pub foreign_latency_ns: f32,
    pub read_ns: u64,
}

impl Outside {
    pub fn update(&mut self, load: OutsideLoad, now_ns: u64) {
        let kernel = load.kernel.unwrap_or_default();
        let weight = (now_ns.saturating_sub(self.read_ns) as f32 / SMOOTHING_NS).clamp(0.25, 1.0);
        self.foreign_in_flight +=
            (kernel.foreign_in_flight as f32 - self.foreign_in_flight) * weight;
        if self.foreign_in_flight < 0.01 {
            // Decaying for ever would reach subnormal numbers, which are slow.
            self.foreign_in_flight = 0.0;
        }
        self.foreign_queue = (self.foreign_in_flight - FOREIGN_NOISE).max(0.0);
        let latency_ns = kernel.latency_ns.filter(|_| self.foreign_queue >= 1.0);
        self.foreign_latency_ns = latency_ns.unwrap_or(0) as f32;
        self.sibling_in_flight = load.sibling_in_flight;
        self.read_ns = now_ns;
    }

    pub fn expire(&mut self, now_ns: u64) {
        if now_ns.saturating_sub(self.read_ns) > EXPIRY_NS {
            *self = Self::default();
        }
    }

    /// How many times slower than its peers other processes alone should make the disk.
    pub fn foreign_pressure(&self, tier: &TierModel) -> f32 {
        let peers = &tier.peers;
        let usual_queue = tier.baseline.usual_queue() + peers.foreign_queue;
        let typical_ns = tier.baseline.typical_ns(Kind::small(tier.busy_direction));
        if self.foreign_latency_ns > 0.0 {
            self.foreign_latency_ns / typical_ns.max(peers.foreign_latency_ns)
        } else {
            self.foreign_queue / usual_queue
        }
    }
}
