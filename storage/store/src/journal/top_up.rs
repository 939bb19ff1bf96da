//! Opens log groups ahead of need, so that each write has disks to choose among.

use placement_core::DiskId;

use crate::format::GroupSize;
use crate::groups::{Groups, Need, OpenGroup, Stream};
use crate::pool::Purpose;
use crate::shard::{DiskSet, Disks, distance};
use crate::time::MILLISECOND;

/// The most log groups that are opened for the sake of choice alone.
const MAX_CHOICE: usize = 8;

#[derive(Default)]
pub(super) struct TopUp {
    due_ns: u64,
    losses_seen: u64,
}

impl TopUp {
    /// Keeps enough log groups open to choose among, and for each disk one that avoids it. The
    /// shard has so many `vdisks`.
    pub fn run(&mut self, groups: &mut Groups, disks: &mut Disks, vdisks: usize) {
        if disks.now_ns() < self.due_ns && groups.open().losses() == self.losses_seen {
            return;
        }
        let size = groups.open().size(Stream::Log);
        // Thousands of vDisks may be so small, and their few writes make do with hedging.
        let has_choice = size != GroupSize::Small;
        let per_slot = size.per_slot(disks.group_blocks()) as usize;
        let affordable = per_slot * groups.room(disks).total as usize / (16 * vdisks);
        let wanted = 2 * disks.capacity().open_disks() / groups.policy().due(disks).max(1);
        let wanted = wanted.min(affordable).clamp(1, if has_choice { MAX_CHOICE } else { 1 });
        let blocks = groups.open().fresh_blocks(disks);
        let need = Need { stream: Stream::Log, purpose: Purpose::Growth, blocks, avoid: &[] };
        if disks.tiers().are_several() {
            open_on_better_tier(groups, disks, need);
        }
        // Only a lack of room or a stall takes a pinned vDisk off its tier.
        let off_pin = groups.policy().pin().map_or(Vec::new(), |pin| disks.outside(pin));
        while groups.room(disks).allows_new_group(Purpose::Growth) {
            let count = healthy(groups, disks, need).count();
            // A hedge cannot go round a node without a known group, so even they keep one for that.
            let (mut common, common_nodes) = common_disks(groups, disks, need);
            common.retain(|_| has_choice);
            if common.is_empty() && common_nodes.is_empty() && count >= wanted {
                break;
            }
            // A disk that is only full beats one that is sick.
            let spares_none = disks.capacity().spared_disks(groups.replicas()).is_empty();
            let heeds_fullness = disks.sidesteps() && spares_none;
            let crowded =
                if heeds_fullness { disks.placement().crowded_disks() } else { DiskSet::new() };
            let mut open_without = |avoid: &[DiskId]| {
                let avoid = [avoid, &crowded, &off_pin].concat();
                groups.open_group(disks, Need { avoid: &avoid, ..need }, false)
            };
            let opened = (!common_nodes.is_empty() && open_without(&common_nodes))
                || (!common.is_empty() && (open_without(&common) || open_without(&common[..1])))
                || (count < wanted && open_without(&[]))
                || (!groups.open().has_one_for(need)
                    && spares_none
                    && groups.open_group(disks, need, true));
            if !opened {
                break;
            }
        }
        *self = Self { due_ns: disks.now_ns() + MILLISECOND, losses_seen: groups.open().losses() };
    }
}

/// Brings writes back to a tier that has room again.
fn open_on_better_tier(groups: &mut Groups, disks: &mut Disks, need: Need) {
    let pin = groups.policy().pin();
    let ranks = healthy(groups, disks, need).map(|group| distance(pin, group.tier));
    let Some(best) = ranks.min() else { return };
    let mut better = disks.tiers().usable(groups.replicas());
    better.retain(|tier| distance(pin, *tier) < best);
    better.sort_by_key(|&tier| distance(pin, tier));
    better.into_iter().any(|tier| {
        let avoid = disks.outside(tier);
        groups.room(disks).allows_new_group(Purpose::Growth)
            && groups.open_group(disks, Need { avoid: &avoid, ..need }, false)
    });
}

/// The groups that meet the need, and are free of shunned disks.
pub(super) fn healthy<'a>(
    groups: &'a Groups,
    disks: &Disks,
    need: Need,
) -> impl Iterator<Item = &'a OpenGroup> + Clone {
    groups.open().meeting(need).filter(|group| !disks.io().any_shunned(&group.disks))
}

/// The disks whose stall would catch every healthy group, and all those of other nodes whose would.
fn common_disks(groups: &Groups, disks: &Disks, need: Need) -> (DiskSet, Vec<DiskId>) {
    let (healthy, members) = (healthy(groups, disks, need), disks.members());
    let Some(first) = healthy.clone().next().filter(|_| disks.sidesteps()) else {
        return Default::default();
    };
    let is_common = |disk: &DiskId| healthy.clone().all(|group| group.disks.contains(disk));
    let on_common_nodes = members.ids_where(|disk| {
        let is_beside = |&other: &DiskId| members.node_of(other) == Some(disk.location().node);
        disk.is_remote() && healthy.clone().all(|group| group.disks.iter().any(is_beside))
    });
    (first.disks.iter().copied().filter(is_common).collect(), on_common_nodes)
}
