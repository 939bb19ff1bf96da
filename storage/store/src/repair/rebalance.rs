//! Finds the replicas that, if moved, make a disk's stranded room usable.
//!
//! A disk that was shunned while the others filled has more room than they can pair with. Each
//! replica that moves to it frees a slot on one of them.

use placement_core::DiskId;

use crate::format::Replica;
use crate::groups::Group;
use crate::pool::Purpose;
use crate::shard::{DiskSet, Disks};

/// With fewer groups than these left for hosts, a slow disk is better than a refused write.
const LAST_GROUPS: f64 = 2.0;

pub(super) struct Imbalance {
    /// The fault domains that have stranded room.
    domains: Vec<Vec<DiskId>>,
    is_urgent: bool,
}

impl Imbalance {
    pub fn of(disks: &Disks, replicas: usize) -> Option<Self> {
        (disks.capacity().room_on_all_disks(replicas).stranded_slots() > 0).then(|| {
            let headroom = disks.headroom(replicas);
            Self { domains: headroom.needed_domains(), is_urgent: headroom.groups() < LAST_GROUPS }
        })
    }

    /// The replica to move, and where to.
    pub fn plan(&self, group: &Group, disks: &Disks) -> Option<(Replica, DiskId)> {
        let room = |id: DiskId| disks.get(id).map(|disk| disk.room(Purpose::Growth));
        let is_stranded = |disk: DiskId| self.domains.iter().any(|it| it.contains(&disk));
        let others = group.replicas.iter().filter(|it| !is_stranded(it.disk));
        let from = *others.min_by_key(|it| room(it.disk))?;
        let own = group.disks();
        let suits = |&to: &DiskId| {
            let after = own.iter().map(|&it| if it == from.disk { to } else { it });
            disks.tiers().of_disk(to) == disks.tiers().of_disk(from.disk)
                && disks.is_spread(&after.collect::<DiskSet>())
        };
        let passed_by = self.domains.iter().filter(|it| !own.iter().any(|d| it.contains(d)));
        let to = passed_by.flatten().copied().filter(suits).max_by_key(|&it| room(it))?;
        own.iter().all(|&disk| disks.takes_groups(disk)).then_some((from, to))
    }

    /// Whether the move can wait until the disk is well again.
    pub fn spares(&self, disk: DiskId, disks: &Disks) -> bool {
        !self.is_urgent && disks.io().is_shunned(disk)
    }
}
