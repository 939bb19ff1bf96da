//! What a vDisk tells the operator.

use std::collections::BTreeMap;

use block::BLOCK_BYTES;
use placement_core::Tier;

use super::{Phase, Volume};
use crate::format::{Replicas, Root};
use crate::pool::{CanLose, Purpose};
use crate::report::{TierUsage, VolumeReport};
use crate::shard::Shard;

/// Of a larger vDisk, a report takes tiering's last count.
const MAX_COUNTED_GROUPS: usize = 4096;

/// How the groups' replicas compare with what the vDisk asks for.
#[derive(Default)]
struct Redundancy {
    /// Groups with no working replica, with too few that count, and with too many.
    stranded: u64,
    short: u64,
    over: u64,
    can_lose: CanLose,
}

impl Volume {
    fn redundancy(&mut self, shard: &Shard) -> Redundancy {
        let due = self.spec.replicas;
        let mut sum = Redundancy { can_lose: shard.pool.can_lose(due), ..Redundancy::default() };
        let mut is_short = |replicas: &Replicas| {
            let disks = replicas.iter().filter_map(|it| shard.working_disk(it.disk));
            let can_lose = CanLose::of(disks.clone().map(|it| &**it).filter(|it| !it.is_behind()));
            // Recovery has found such a group empty.
            if !replicas.is_empty() {
                sum.can_lose = sum.can_lose.min(can_lose);
            }
            disks.filter(|disk| !disk.is_behind()).count() < due
        };
        // A disk may have failed since the shard's last turn. New groups go to one that is behind.
        let is_settled = shard.pool.version() == shard.pool_version
            && !shard.disks().iter().any(|disk| disk.is_behind() && disk.state().takes_io());
        for group in self.table.groups().take_while(|_| !(self.is_known_whole && is_settled)) {
            let working = group.replicas.iter().filter(|r| shard.working_disk(r.disk).is_some());
            let working = working.count();
            sum.stranded += u64::from(working == 0 && !group.replicas.is_empty());
            sum.short += u64::from(is_short(&group.replicas));
            sum.over += u64::from(working > due || !shard.is_spread(&group.disks()));
        }
        self.is_known_whole = sum.short + sum.over == 0 && self.phase != Phase::Opening;
        let former = self.table.former_replicas(self.durable).filter(|it| !it.is_empty());
        let was_short = former.filter(|replicas| is_short(replicas)).count() > 0;
        let is_unfinished = self.durable < self.rebuilt_by || self.roots.next.solo_node().is_some();
        sum.short = sum.short.max((was_short || is_unfinished).into());
        if self.roots.next.solo_node().is_some() {
            sum.can_lose.nodes = 0;
        }
        if self.phase == Phase::Opening && self.roots.next != Root::default() {
            sum.can_lose = CanLose::default();
        }
        sum
    }

    #[cfg(test)]
    pub fn can_lose(&mut self, shard: &Shard) -> CanLose {
        self.redundancy(shard).can_lose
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

    pub fn used_bytes(&self) -> u64 {
        self.map.stored_blocks() * BLOCK_BYTES as u64
    }

    pub fn report(&mut self, shard: &Shard) -> VolumeReport {
        let Redundancy { stranded, short, over, can_lose } = self.redundancy(shard);
        let (tiers, (head, snapshots)) = (self.tier_usage(shard), self.usage());
        let astray = tiers.iter().filter(|it| self.spec.tier.is_some_and(|pin| pin != it.tier));
        let to_bytes = |block: u64| (block * BLOCK_BYTES as u64).min(self.spec.size_bytes);
        VolumeReport {
            used_bytes: self.used_bytes(),
            head,
            snapshots,
            groups: self.table.len() as u64,
            degraded_groups: short,
            stranded_groups: stranded,
            can_lose,
            misplaced_groups: over.max(astray.map(|it| it.groups).sum()),
            tiers,
            unreadable: self.damage.ranges().map(|r| to_bytes(r.start)..to_bytes(r.end)).collect(),
            scrub: self.scrub,
            written: self.written,
            out_of_space: self.out_of_space
                && !shard.room(self.spec.replicas).allows_new_group(Purpose::Growth),
        }
    }
}
