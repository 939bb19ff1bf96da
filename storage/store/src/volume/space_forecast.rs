//! Reckons the room that a vDisk holds and is owed, for the other vDisks to go by.

use super::Volume;
use super::changes::Changes;
use super::table::Stream;
use crate::format::{FAN_OUT, MAX_RECORD_BLOCKS, TablePart, height_for};
use crate::pool::SpaceForecast;
use crate::shard::Shard;

impl Volume {
    pub fn publish_space_forecast(&mut self, shard: &Shard) {
        let owed_slots = self.owed_groups(shard, 0) * shard.reachable_replicas(self.spec.replicas);
        // The others' debts are in the pool's sum, and this one must be current in it too.
        let owing = SpaceForecast { owed_slots: owed_slots as u32, ..self.published };
        shard.pool.space_forecasts.replace(&mut self.published, owing);
        let victim = self.next_victim(shard);
        let offer = victim.map(|id| self.gain_blocks(shard, id).max(1).ilog2() as u8);
        let is_working = self.is_dirty()
            || self.pages_to_reclaim(shard) > 0
            || self.generation > self.durable
            || self.cleaning.is_busy
            || self.can_rebalance
            || self.surplus_log_groups().next().is_some();
        let can_work = self.stalled.is_none() && self.appends_in_doubt == 0;
        let space_forecast = SpaceForecast {
            live_slots: (self.live_groups(shard) * self.spec.replicas) as u32,
            owed_slots: owed_slots as u32,
            offer: offer.filter(|_| can_work),
            hopeful: can_work && (is_working || offer.is_some() || self.table.has_releases()),
            starved: self.starved || self.stalled.is_some(),
            wait: self.wait_grade(shard),
            garbage_blocks: self.garbage_blocks(shard),
            missing_blocks: self.missing_blocks(),
            rebuild_is_paused: self.rebuild_is_paused(),
        };
        shard.pool.space_forecasts.replace(&mut self.published, space_forecast);
    }

    fn live_groups(&self, shard: &Shard) -> usize {
        let frozen = self.frozen.as_ref().map_or(0, |frozen| frozen.changes.written_blocks());
        let blocks =
            self.map.stored_blocks() as usize + frozen + self.active.changes.written_blocks();
        let blocks = blocks.min((self.blocks() as usize).saturating_mul(self.map.layers().len()));
        // An eighth covers headers, the map, and garbage that is not worth cleaning.
        ((blocks + blocks / 8).div_ceil(shard.pool.group_blocks) + self.open.len())
            .min(self.table.len())
    }

    /// The most groups that checkpoints may need for the changes so far, and `more` changes.
    pub(super) fn owed_groups(&self, shard: &Shard, more: usize) -> usize {
        let (layers, height) = (self.map.layers().len(), height_for(self.blocks()));
        let pages = |changes: &Changes, more: usize| {
            let touched = changes.pages_touched() + more as u64;
            let (mut pages_at_level, mut pages) = (self.blocks(), 0);
            for level in 0..height {
                pages_at_level = pages_at_level.div_ceil(FAN_OUT);
                pages += (pages_at_level * layers as u64).min(touched);
                pages += if level < self.map.height { 0 } else { layers as u64 };
            }
            // Each layer has a record for each level.
            pages + u64::from(height) * touched.clamp(1, layers as u64)
        };
        // The table and its header.
        let fixed = (self.table.len() + layers) / TablePart::rows_that_fit(1) + 2;
        let frozen = self.frozen.as_ref().map(|f| {
            (pages(&f.changes, 0) + f.reclaim_pages as u64).saturating_sub(f.pages_written)
        });
        let running = (self.generation > self.durable).then(|| frozen.unwrap_or(0));
        let next = (self.is_dirty() || more > 0).then(|| pages(&self.active.changes, more));
        let blocks =
            [running, next].into_iter().flatten().map(|pages| with_headers(pages as usize + fixed));
        blocks
            .sum::<usize>()
            .saturating_sub(self.room_in(Stream::Meta))
            .div_ceil(shard.pool.group_blocks)
    }
}

/// The blocks that so many take once they are in records.
pub(crate) fn with_headers(blocks: usize) -> usize {
    blocks + blocks.div_ceil(MAX_RECORD_BLOCKS)
}
