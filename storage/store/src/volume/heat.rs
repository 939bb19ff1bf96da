//! Notes what hosts read, so that it can be kept on the fastest tier.

use std::ops::Range;

use block::{BLOCK_BYTES, Buf};
use placement_core::Tier;
use smallvec::SmallVec;

use super::Volume;
use crate::format::{Address, LayerId};
use crate::shard::Shard;

/// Longer reads lose little to a seek.
const MAX_PROMOTED_BLOCKS: u64 = 16;
const MAX_WAITING_BLOCKS: usize = 1024;

#[derive(Default)]
pub(crate) struct Reading {
    pub by_tier: SmallVec<[(Tier, u64); 2]>,
    /// Blocks that were read twice from a slow tier, with their data.
    pub hot_blocks: Vec<HotBlock>,
    /// Some group's heat has risen since the tiers were last looked at.
    pub has_news: bool,
    last_end: u64,
}

pub(crate) struct HotBlock {
    pub view: LayerId,
    pub block: u64,
    pub at: Address,
    /// The group may be freed meanwhile, and its id go to another.
    pub salt: u64,
    pub data: Buf,
}

impl Volume {
    /// Whether a read follows on from the last. A backup's scan must not push out what is in use.
    pub(super) fn is_scan(&mut self, bytes: &Range<u64>) -> bool {
        std::mem::replace(&mut self.reading.last_end, bytes.end) == bytes.start
    }

    /// Counts a read of neighbours in a group. Returns whether they should move up.
    pub(super) fn note_read(
        &mut self,
        shard: &mut Shard,
        at: Address,
        blocks: u64,
        is_scan: bool,
    ) -> bool {
        let tier = shard.tier_of(&self.table[at.group].replicas);
        match self.reading.by_tier.iter_mut().find(|(other, _)| *other == tier) {
            Some((_, reads)) => *reads += 1,
            None => self.reading.by_tier.push((tier, 1)),
        }
        if is_scan || !shard.has_tiers() || self.spec.tier.is_some() {
            return false;
        }
        shard.count_read();
        self.table[at.group].heat.add(1.0, shard.era());
        self.reading.has_news = true;
        shard.tiers_for(self.spec.replicas).first().is_some_and(|&fastest| fastest < tier)
            && blocks <= MAX_PROMOTED_BLOCKS
            && self.reading.hot_blocks.len() < MAX_WAITING_BLOCKS
            && shard.is_second_read(self.table.page_key(at))
    }

    pub(super) fn note_hot(&mut self, view: LayerId, blocks: Range<u64>, at: Address, data: &Buf) {
        let salt = self.table[at.group].salt;
        self.reading.hot_blocks.extend(blocks.enumerate().map(|(index, block)| {
            let data = data.slice(index * BLOCK_BYTES..(index + 1) * BLOCK_BYTES);
            HotBlock { view, block, at: at.plus(index), salt, data }
        }));
    }

    /// A moved block brings along its share of its old group's heat, and more if it was promoted.
    pub(super) fn carry_heat(&mut self, shard: &Shard, from: Address, to: Address) {
        let (old, era) = (&self.table[from.group], shard.era());
        let has_risen =
            shard.tier_of(&self.table[to.group].replicas) < shard.tier_of(&old.replicas);
        let share = old.heat.in_era(era) / old.live_blocks.max(1) as f32;
        self.table[to.group].heat.add(share + f32::from(has_risen), era);
    }
}
