//! What a vDisk tells the operator.

use std::collections::BTreeMap;
use std::ops::Range;

use io_engine::block::BLOCK_BYTES;
use placement_core::Tier;

use super::{Phase, Volume};
use crate::format::PageId;
use crate::pool::Purpose;
use crate::report::{TierUsage, VolumeReport};
use crate::shard::Shard;

/// Of a larger vDisk, a report takes tiering's last count.
const MAX_COUNTED_GROUPS: usize = 4096;
/// How many ranges of unreadable blocks a vDisk remembers.
const MAX_UNREADABLE_RANGES: usize = 1024;

impl Volume {
    pub fn note_readable(&mut self, blocks: Range<u64>) {
        if !self.unreadable.is_empty() {
            self.unreadable.remove(blocks);
        }
    }

    pub fn note_unreadable(&mut self, place: PageId) {
        let blocks = place.blocks();
        let blocks = blocks.start..blocks.end.min(self.blocks());
        let is_news = !blocks.is_empty() && self.unreadable.gaps(&blocks).next().is_some();
        if is_news && self.unreadable.len() < MAX_UNREADABLE_RANGES {
            let offset = blocks.start * BLOCK_BYTES as u64;
            let bytes = (blocks.end - blocks.start) * BLOCK_BYTES as u64;
            tracing::error!(vdisk = self.spec.name, offset, bytes, "no replica has a good copy");
            self.unreadable.insert(blocks);
        }
    }

    /// The groups with no working replica, with too few, and with too many.
    fn count_uneven_groups(&mut self, shard: &Shard) -> (u64, u64, u64) {
        let (mut stranded, mut short, mut over) = (0, 0, 0);
        for group in self.table.groups().take_while(|_| !self.is_known_whole) {
            let working = group.replicas.iter().filter(|r| shard.working_disk(r.disk).is_some());
            let working = working.count();
            stranded += u64::from(working == 0 && !group.replicas.is_empty());
            short += u64::from(working < self.spec.replicas);
            over += u64::from(working > self.spec.replicas || !shard.is_spread(&group.disks()));
        }
        self.is_known_whole = short + over == 0 && self.phase != Phase::Opening;
        (stranded, short, over)
    }

    fn tier_usage(&self, shard: &Shard) -> Vec<TierUsage> {
        let mut groups = BTreeMap::<Tier, u64>::new();
        match (&self.groups_by_tier, &shard.tiers_for(1)[..]) {
            (_, &[only]) => groups.extend([(only, self.table.len() as u64)]),
            (Some(counted), _) if self.table.len() > MAX_COUNTED_GROUPS => {
                groups.extend(counted.iter().copied());
            }
            _ => {
                for group in self.table.groups() {
                    *groups.entry(shard.tier_of(&group.replicas)).or_default() += 1;
                }
            }
        }
        let reads = &self.reading.by_tier;
        reads.iter().for_each(|&(tier, _)| _ = groups.entry(tier).or_default());
        let reads_on = |tier| reads.iter().find(|it| it.0 == tier).map_or(0, |it| it.1);
        let usage = |(tier, groups)| TierUsage { tier, groups, reads: reads_on(tier) };
        groups.into_iter().map(usage).collect()
    }

    pub fn report(&mut self, shard: &Shard) -> VolumeReport {
        let (stranded_groups, short, over) = self.count_uneven_groups(shard);
        let (tiers, (head, snapshots)) = (self.tier_usage(shard), self.usage());
        let astray = tiers.iter().filter(|it| self.spec.tier.is_some_and(|pin| pin != it.tier));
        let is_unfinished = self.durable < self.rebuilt_by || self.roots.next.solo_node().is_some();
        let to_bytes = |block: u64| (block * BLOCK_BYTES as u64).min(self.spec.size_bytes);
        VolumeReport {
            used_bytes: self.map.stored_blocks() * BLOCK_BYTES as u64,
            head,
            snapshots,
            groups: self.table.len() as u64,
            degraded_groups: short.max(is_unfinished.into()),
            stranded_groups,
            misplaced_groups: over.max(astray.map(|it| it.groups).sum()),
            tiers,
            unreadable: self
                .unreadable
                .iter()
                .map(|r| to_bytes(r.start)..to_bytes(r.end))
                .collect(),
            scrub: self.scrub,
            written: self.written,
            out_of_space: self.out_of_space
                && !shard.room(self.spec.replicas).allows_new_group(Purpose::Growth),
        }
    }
}
