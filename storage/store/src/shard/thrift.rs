//! Keeps unequal disks from wasting room.
//!
//! A disk or node with more room than all the others can pair with must have a replica of every new
//! group. Each group that passes it by strands some of that room, until repair moves a replica.

use placement_core::DiskId;

use super::Shard;
use crate::pool::{Headroom, Purpose};

impl Shard {
    pub fn headroom(&self, replicas: usize) -> Headroom {
        Headroom::new(&self.pool, self.disks(), replicas)
    }

    fn needed_domains(&self, group: &[DiskId]) -> Vec<Vec<DiskId>> {
        match group {
            [first, _, ..] => self.headroom(group.len()).needed_on(self.tier_of_disk(*first)),
            _ => Vec::new(),
        }
    }

    pub fn strands_room(&self, group: &[DiskId]) -> bool {
        self.needed_domains(group).iter().any(|domain| !reaches(group, domain))
    }

    /// Swaps disks of the group for `suitable` ones, until it strands no room.
    pub(super) fn with_needed_disks(
        &self,
        mut group: Vec<DiskId>,
        suitable: &[DiskId],
    ) -> Vec<DiskId> {
        let needed = self.needed_domains(&group);
        let room = |&id: &DiskId| self.disk(id).map(|disk| disk.room(Purpose::Growth));
        for domain in &needed {
            let others = (0..group.len()).filter(|&at| !needed.concat().contains(&group[at]));
            let fullest = others.min_by_key(|&at| room(&group[at]));
            let emptiest = suitable.iter().copied().filter(|it| domain.contains(it));
            if let Some((at, disk)) = fullest.zip(emptiest.max_by_key(room))
                && !reaches(&group, domain)
            {
                let chosen = std::mem::replace(&mut group[at], disk);
                if !self.is_spread(&group) {
                    group[at] = chosen;
                }
            }
        }
        group
    }
}

fn reaches(group: &[DiskId], domain: &[DiskId]) -> bool {
    group.iter().any(|disk| domain.contains(disk))
}
