//! Sums over disks: each one's fair share of a tier, and how many groups their free slots hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use placement_core::Tier;

use super::Disk;
use crate::geometry::MAX_REPLICAS;

/// Gives the slots that a disk would use if all disks of its tier that take groups were equally full.
pub(crate) fn fair_shares<'a>(disks: impl Iterator<Item = &'a Arc<Disk>>) -> impl Fn(&Disk) -> u32 {
    let mut tiers = BTreeMap::<Tier, (u128, u128)>::new();
    for disk in disks.filter(|disk| disk.state().takes_groups()) {
        let (used, slots) = tiers.entry(disk.location().tier).or_default();
        *used += u128::from(disk.lasting_slots());
        *slots += u128::from(disk.slots());
    }
    move |disk| {
        let (used, slots) = tiers.get(&disk.location().tier).copied().unwrap_or_default();
        (used * u128::from(disk.slots()) / slots.max(1)) as u32
    }
}

/// How many groups fit in the given free slots, when each needs `replicas` different disks.
pub(crate) fn groups_that_fit(free_slots: impl Iterator<Item = u32>, replicas: usize) -> u32 {
    let mut slots = SlotCount::default();
    free_slots.for_each(|free| slots.add_disk(free));
    slots.groups(replicas)
}

/// Slots on several disks.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct SlotCount {
    total: u64,
    /// The most on one disk first.
    largest: [u32; MAX_REPLICAS],
}

impl SlotCount {
    pub fn add_disk(&mut self, mut slots: u32) {
        self.total += u64::from(slots);
        for larger in &mut self.largest {
            (*larger, slots) = (slots.max(*larger), slots.min(*larger));
        }
    }

    /// The slots that are left when no more groups fit.
    pub fn left_over(self, replicas: usize) -> u32 {
        let paired = u64::from(self.groups(replicas)) * replicas as u64;
        (self.total - paired).try_into().unwrap_or(u32::MAX)
    }

    pub fn groups(self, replicas: usize) -> u32 {
        let (mut rest, mut groups) = (self.total, u64::from(u32::MAX));
        // Even if the emptiest disks hold a replica of every group, the others hold the rest.
        for (big, slots) in self.largest.into_iter().enumerate().take(replicas) {
            groups = groups.min(rest / (replicas - big) as u64);
            rest -= u64::from(slots);
        }
        groups as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_large_disk_cannot_hold_two_replicas() {
        let fit = |free: &[u32], replicas| groups_that_fit(free.iter().copied(), replicas);
        assert_eq!(fit(&[10, 10, 10, 10], 2), 20);
        assert_eq!(fit(&[3, 100, 4], 2), 7);
        assert_eq!(fit(&[100, 2, 100, 3], 3), 5);
        assert_eq!(fit(&[100], 2), 0);
    }
}
