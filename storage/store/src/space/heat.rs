//! Notes what hosts read, so that it can be kept on the fastest tier.

use std::collections::BTreeMap;
use std::ops::Range;

use block::{BLOCK_BYTES, Buf};
use placement_core::Tier;
use smallvec::SmallVec;

use crate::format::{Address, LayerId};
use crate::groups::{Groups, Table};
use crate::report::TierUsage;
use crate::shard::Tiers;

/// Longer reads lose little to a seek.
const MAX_PROMOTED_BLOCKS: usize = 16;
const MAX_WAITING_BLOCKS: usize = 1024;
/// Of a larger vDisk, a report takes tiering's last count.
const MAX_COUNTED_GROUPS: usize = 4096;

#[derive(Default, getset::CopyGetters, getset::Setters)]
pub(crate) struct ReadHeat {
    reads_by_tier: SmallVec<[(Tier, u64); 2]>,
    /// Each tier's groups as tiering last counted them, which spares a report the look at each.
    #[getset(set = "pub")]
    counted: Option<Vec<(Tier, u64)>>,
    /// Blocks that were read twice from a slow tier, with their data.
    hot_blocks: Vec<HotBlock>,
    /// Some group's heat has risen since the tiers were last looked at.
    #[getset(get_copy = "pub(super)", set = "pub(super)")]
    has_news: bool,
}

pub(super) struct HotBlock {
    pub view: LayerId,
    pub block: u64,
    pub at: Address,
    /// The group may be freed meanwhile, and its id go to another.
    pub salt: u64,
    pub data: Buf,
}

impl ReadHeat {
    /// Counts a read of neighbours in a group. Returns whether they should move up. A scan, such as
    /// a backup's, must not push out what is in use.
    pub fn note_read(
        &mut self,
        groups: &mut Groups,
        tiers: &mut Tiers,
        (at, blocks): (Address, usize),
        is_scan: bool,
    ) -> bool {
        let tier = tiers.of(&groups.table()[at.group].replicas);
        match self.reads_by_tier.iter_mut().find(|(other, _)| *other == tier) {
            Some((_, reads)) => *reads += 1,
            None => self.reads_by_tier.push((tier, 1)),
        }
        if is_scan || !tiers.are_several() || groups.policy().pin().is_some() {
            return false;
        }
        tiers.count_read();
        groups.note_read(at.group, tiers.era());
        self.has_news = true;
        tiers.usable(groups.replicas()).first().is_some_and(|&fastest| fastest < tier)
            && blocks <= MAX_PROMOTED_BLOCKS
            && self.hot_blocks.len() < MAX_WAITING_BLOCKS
            && tiers.is_second_read(groups.table().page_key(at))
    }

    pub fn note_hot(
        &mut self,
        view: LayerId,
        blocks: Range<u64>,
        (at, salt): (Address, u64),
        data: &Buf,
    ) {
        self.hot_blocks.extend(blocks.enumerate().map(|(index, block)| {
            let data = data.slice(index * BLOCK_BYTES..(index + 1) * BLOCK_BYTES);
            HotBlock { view, block, at: at.plus(index), salt, data }
        }));
    }

    pub(super) fn has_hot_blocks(&self) -> bool {
        !self.hot_blocks.is_empty()
    }

    pub(super) fn take_hot_blocks(&mut self) -> Vec<HotBlock> {
        std::mem::take(&mut self.hot_blocks)
    }

    pub fn usage(&self, table: &Table, tiers: &Tiers) -> Vec<TierUsage> {
        let mut groups = BTreeMap::<Tier, u64>::new();
        match (&self.counted, &tiers.usable(1)[..]) {
            (_, &[only]) => groups.extend([(only, table.len() as u64)]),
            (Some(counted), _) if table.len() > MAX_COUNTED_GROUPS => {
                groups.extend(counted.iter().copied());
            }
            _ => table
                .groups()
                .for_each(|it| *groups.entry(tiers.of(&it.replicas)).or_default() += 1),
        }
        let reads = &self.reads_by_tier;
        reads.iter().for_each(|&(tier, _)| _ = groups.entry(tier).or_default());
        let reads_on = |tier| reads.iter().find(|it| it.0 == tier).map_or(0, |it| it.1);
        let usage = |(tier, groups)| TierUsage { tier, groups, reads: reads_on(tier) };
        groups.into_iter().map(usage).collect()
    }
}
