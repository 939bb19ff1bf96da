//! How much each group is read, in terms that all shards share.
//!
//! Heat is a count of reads that halves with each *era*. An era lasts for a number of reads, not for
//! a time, so a busy pool adapts quickly and an idle one forgets nothing.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use placement_core::Tier;

use super::lock::locked;

#[derive(Debug, Clone, Copy, Default, derive_more::Constructor)]
pub(crate) struct Heat {
    reads: f32,
    era: u32,
}

impl Heat {
    pub fn in_era(self, era: u32) -> f32 {
        self.reads / (1u64 << era.saturating_sub(self.era).min(63)) as f32
    }

    pub fn add(&mut self, reads: f32, era: u32) {
        *self = Self { reads: self.in_era(era) + reads, era };
    }
}

#[derive(Default)]
pub(crate) struct HeatStats {
    era: AtomicU32,
    reads_in_era: AtomicU64,
    /// By tier and vDisk, the coldest group that could move down.
    coldest: Mutex<BTreeMap<(Tier, u64), Heat>>,
}

impl HeatStats {
    /// Counts a shard's latest reads, and returns the era.
    pub fn count(&self, reads: u64, reads_per_era: u64) -> u32 {
        if reads > 0 && self.reads_in_era.fetch_add(reads, Relaxed) + reads >= reads_per_era {
            // Of two shards that see the end, one finds the count already taken.
            let has_ended = self.reads_in_era.swap(0, Relaxed) >= reads_per_era;
            self.era.fetch_add(has_ended.into(), Relaxed);
        }
        self.era.load(Relaxed)
    }

    pub fn set_coldest(&self, volume: u64, by_tier: impl Iterator<Item = (Tier, Heat)>) {
        let mut coldest = locked(&self.coldest);
        coldest.retain(|&(_, other), _| other != volume);
        coldest.extend(by_tier.map(|(tier, heat)| ((tier, volume), heat)));
    }

    /// The heat of the group that should be the next to leave the tier.
    pub fn coldest(&self, tier: Tier, era: u32) -> Option<f32> {
        let coldest = locked(&self.coldest);
        let heats = coldest.range((tier, 0)..=(tier, u64::MAX)).map(|(_, heat)| heat.in_era(era));
        heats.min_by(f32::total_cmp)
    }
}
