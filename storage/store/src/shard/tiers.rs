//! The pool's tiers: how full each is, and which blocks of the slower ones are read again.

use placement_core::{DiskId, Tier};
use smallvec::SmallVec;

use super::members::{Members, Spread};
use super::page_cache::PageKey;
use crate::format::Replica;
use crate::pool::Pool;

/// Above this, cold groups move down, so that new writes find room.
const FILLING_PERCENT: u64 = 75;
/// Up to this, hot data moves up.
const FULL_PERCENT: u64 = 85;
/// An era has one read for every so many blocks of the fastest tier's disks.
const BLOCKS_PER_READ_IN_ERA: u64 = 8;
const MAX_REMEMBERED_READS: usize = 1 << 20;

#[derive(Default, getset::CopyGetters)]
pub(crate) struct Tiers {
    /// Those with disks that take groups, the fastest first.
    open: Vec<TierSpace>,
    /// By disk id.
    of_disk: Vec<Tier>,
    /// Of the whole pool.
    spread: Spread,
    fast_blocks: u64,
    #[getset(get_copy = "pub")]
    era: u32,
    uncounted_reads: u64,
    /// A hash table that forgets: part of a block's hash, and the era of its last read.
    recent_reads: Vec<(u16, u8, Seen)>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Seen {
    #[default]
    Never,
    Once,
    Again,
}

#[derive(Clone, Copy, Default)]
struct TierSpace {
    tier: Tier,
    disks: usize,
    spread: Spread,
    slots: u64,
    lasting_slots: u64,
}

impl Tiers {
    pub(super) fn refresh(&mut self, members: &Members) {
        self.open.clear();
        for disk in members.all() {
            let (index, tier) = (disk.id().0 as usize, disk.location().tier);
            self.of_disk.resize(self.of_disk.len().max(index + 1), tier);
            self.of_disk[index] = tier;
            if disk.state().takes_groups() {
                let at = self.open.partition_point(|space| space.tier < tier);
                if self.open.get(at).is_none_or(|space| space.tier != tier) {
                    self.open.insert(at, TierSpace { tier, ..TierSpace::default() });
                }
                self.open[at].disks += 1;
                self.open[at].slots += u64::from(disk.slots());
                self.open[at].lasting_slots += u64::from(disk.lasting_slots());
            }
        }
        for space in &mut self.open {
            let on_tier = members.open().filter(|disk| disk.location().tier == space.tier);
            space.spread = members.spread_of_disks(on_tier);
        }
        self.spread = members.spread();
        self.fast_blocks =
            self.open.first().map_or(0, |space| space.slots) * members.group_blocks() as u64;
    }

    fn is_over(&self, tier: Tier, percent: u64) -> bool {
        let space = self.open.iter().find(|space| space.tier == tier);
        space.is_none_or(|space| 100 * space.lasting_slots > percent * space.slots)
    }

    pub fn are_several(&self) -> bool {
        self.open.len() > 1
    }

    pub fn of_disk(&self, disk: DiskId) -> Tier {
        self.of_disk.get(disk.0 as usize).copied().unwrap_or_default()
    }

    /// A group that straddles tiers is as slow as the slowest.
    pub fn of(&self, replicas: &[Replica]) -> Tier {
        replicas.iter().map(|replica| self.of_disk(replica.disk)).max().unwrap_or_default()
    }

    /// The tiers with a disk for each of so many replicas, the fastest first.
    pub fn usable(&self, replicas: usize) -> SmallVec<[Tier; 4]> {
        let tiers = self.open.iter().filter(|space| {
            space.disks >= replicas && space.spread.suffices(self.spread, replicas)
        });
        tiers.map(|space| space.tier).collect()
    }

    pub(super) fn disks_in(&self, tier: Tier) -> usize {
        self.open.iter().find(|space| space.tier == tier).map_or(0, |space| space.disks)
    }

    /// Whether a slower tier should take some of what this one holds.
    pub fn is_filling(&self, tier: Tier) -> bool {
        self.open.last().is_some_and(|slowest| slowest.tier > tier)
            && self.is_over(tier, FILLING_PERCENT)
    }

    pub fn takes_hot_data(&self, tier: Tier) -> bool {
        !self.is_over(tier, FULL_PERCENT)
    }

    pub(super) fn share_reads(&mut self, pool: &Pool) {
        let reads = std::mem::take(&mut self.uncounted_reads);
        self.era = pool.heat_stats().count(reads, self.fast_blocks / BLOCKS_PER_READ_IN_ERA);
    }

    pub fn count_read(&mut self) {
        self.uncounted_reads += 1;
    }

    /// Notes a read of a slow block. True for its second within this era and the last.
    pub fn is_second_read(&mut self, (salt, position): PageKey) -> bool {
        let len = (self.fast_blocks as usize).clamp(1, MAX_REMEMBERED_READS);
        let (era, reads) = (self.era as u8, &mut self.recent_reads);
        reads.resize(len, Default::default());
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(&position.to_le_bytes(), salt);
        let (entry, tag) = (&mut reads[(hash >> 16) as usize % len], hash as u16);
        let is_recent = entry.0 == tag && era.wrapping_sub(entry.1) <= 1;
        let before = if is_recent { entry.2 } else { Seen::Never };
        *entry = (tag, era, if before == Seen::Never { Seen::Once } else { Seen::Again });
        before == Seen::Once
    }
}

/// Orders tiers for data that belongs on `home`: that one, the slower ones, and then the faster.
pub(crate) fn distance(home: Option<Tier>, tier: Tier) -> (bool, u32) {
    let home = home.unwrap_or_default();
    (tier < home, tier.0.abs_diff(home.0))
}
