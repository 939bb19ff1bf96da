//! Opens log groups ahead of need, so that each write has disks to choose among.

use placement_core::DiskId;

use super::Volume;
use super::open_groups::{Need, fresh_blocks};
use super::table::Stream;
use crate::pool::Purpose;
use crate::shard::{Disks, Shard, distance};
use crate::time::MILLISECOND;

/// The most log groups that are opened for the sake of choice alone.
const MAX_CHOICE: usize = 8;

impl Volume {
    /// Keeps enough log groups open to choose among, and for each disk one that avoids it.
    pub(super) fn top_up_log_groups(&mut self, shard: &mut Shard) {
        if shard.now_ns < self.top_up_at_ns {
            return;
        }
        let room = shard.room(self.spec.replicas);
        let replicas = shard.reachable_replicas(self.spec.replicas).max(1);
        let affordable = room.total as usize / (16 * shard.volumes);
        let wanted = (2 * shard.open_disks() / replicas).min(affordable).clamp(1, MAX_CHOICE);
        let blocks = fresh_blocks(shard);
        let need = Need { stream: Stream::Log, purpose: Purpose::Growth, blocks, avoid: &[] };
        if shard.has_tiers() {
            self.open_on_better_tier(shard, need);
        }
        // Only a lack of room or a stall takes a pinned vDisk off its tier.
        let off_pin = self.spec.tier.map_or(Vec::new(), |pin| shard.disks_outside(pin));
        while shard.room(self.spec.replicas).allows_new_group(Purpose::Growth) {
            let (count, in_all) = self.healthy_choices(shard, need);
            let shared = if shard.sidesteps { &in_all[..] } else { &[] };
            let shared_nodes = self.disks_of_common_nodes(shard, need);
            if shared.is_empty() && shared_nodes.is_empty() && count >= wanted {
                break;
            }
            // A disk that is only full beats one that is sick.
            let heeds_fullness =
                shard.sidesteps && shard.spared_disks(self.spec.replicas).is_empty();
            let crowded = if heeds_fullness { shard.crowded_disks() } else { Disks::new() };
            let mut open_without = |avoid: &[DiskId]| {
                let avoid = [avoid, &crowded, &off_pin].concat();
                self.open_group(shard, Need { avoid: &avoid, ..need }, false)
            };
            let opened = (!shared_nodes.is_empty() && open_without(&shared_nodes))
                || (!shared.is_empty() && (open_without(shared) || open_without(&shared[..1])))
                || (count < wanted && open_without(&[]))
                || (!self.has_group_for(need)
                    && shard.spared_disks(self.spec.replicas).is_empty()
                    && self.open_group(shard, need, true));
            if !opened {
                break;
            }
        }
        self.top_up_at_ns = shard.now_ns + MILLISECOND;
    }

    /// Brings writes back to a tier that has room again.
    fn open_on_better_tier(&mut self, shard: &mut Shard, need: Need) {
        let rank = |tier| distance(self.spec.tier, tier);
        let healthy = self.open.iter().filter(|it| it.meets(need) && !shard.any_shunned(&it.disks));
        let Some(best) = healthy.map(|group| rank(group.tier)).min() else { return };
        let mut better = shard.tiers_for(self.spec.replicas);
        better.retain(|tier| rank(*tier) < best);
        better.sort_by_key(|&tier| rank(tier));
        better.into_iter().any(|tier| {
            shard.room(self.spec.replicas).allows_new_group(Purpose::Growth)
                && self.open_group(shard, Need { avoid: &shard.disks_outside(tier), ..need }, false)
        });
    }

    /// The disks of other nodes whose stall would catch every healthy group that meets the need.
    fn disks_of_common_nodes(&self, shard: &Shard, need: Need) -> Vec<DiskId> {
        if !shard.is_shared() || !shard.sidesteps {
            return Vec::new();
        }
        let is_healthy = |disks: &&[DiskId]| {
            !disks.iter().any(|&disk| shard.placer.is_shunned(disk, shard.now_ns))
        };
        let groups = self.open.iter().filter(|group| group.meets(need));
        shard.disks_of_common_nodes(groups.map(|group| &group.disks[..]).filter(is_healthy))
    }

    /// How many groups free of shunned disks meet the need, and the disks that are in all of them.
    fn healthy_choices(&self, shard: &mut Shard, need: Need) -> (usize, Disks) {
        let (mut count, mut in_all) = (0, None::<Disks>);
        for group in self.open.iter().filter(|group| group.meets(need)) {
            if !shard.any_shunned(&group.disks) {
                count += 1;
                let in_all = in_all.get_or_insert_with(|| group.disks.clone());
                in_all.retain(|disk| group.disks.contains(disk));
            }
        }
        (count, in_all.unwrap_or_default())
    }
}
