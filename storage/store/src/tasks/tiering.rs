//! Moves whole groups between tiers: cold ones down, hot ones up, and pinned ones home.
//!
//! All replicas are copied before the row changes, so a group never straddles tiers for this.

use std::collections::BTreeMap;

use placement_core::{DiskId, Tier};

use super::audit::Auditor;
use super::copying::{self, REST_PER_WORK};
use super::survey::Depth;
use super::{STEPS_PER_TURN, Task};
use crate::format::{GroupId, Replicas};
use crate::pool::{Heat, Purpose};
use crate::shard::{Shard, Wish};
use crate::time::{MILLISECOND, NEVER, SECOND};
use crate::volume::{Group, Stream, Volume};

/// Fewer reads than this may be chance.
const MIN_HOT_READS: f32 = 16.0;
/// How much hotter a group must be than the one that it pushes out, so that neither comes back.
const HOTTER_BY: f32 = 4.0;
/// Of each kind, between two looks at all groups.
const MAX_MOVES: usize = 32;
const SHORTEST_REST_NS: u64 = 100 * MILLISECOND;
const LONGEST_REST_NS: u64 = 2 * SECOND;

/// The groups of one tier that are most likely to move.
#[derive(Default)]
struct Candidates {
    groups: u64,
    /// With their heat and age. Off their pinned tier, or on several.
    astray: Vec<(f32, u64, GroupId)>,
    coldest: Vec<(f32, u64, GroupId)>,
    hottest: Vec<(f32, u64, GroupId)>,
}

impl Candidates {
    fn keep_the_best(&mut self) {
        self.coldest.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        self.hottest.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        for list in [&mut self.astray, &mut self.coldest, &mut self.hottest] {
            list.truncate(MAX_MOVES);
        }
    }
}

pub(super) async fn run(task: Task) {
    let (mut seen, mut rest_ns, mut is_unfinished) = (None, SHORTEST_REST_NS, false);
    loop {
        task.until_serving(|volume, shard| {
            let state = Some((shard.pool_version, volume.durable, volume.spec.tier));
            let is_filling = || shard.tiers_for(1).iter().any(|&it| shard.tier_is_filling(it));
            let is_due =
                || state != seen || is_unfinished || volume.reading.has_news || is_filling();
            (shard.has_tiers() && volume.writable && shard.may_allocate && is_due())
                .then(|| (seen, volume.reading.has_news) = (state, false))
        })
        .await;
        let start_ns = task.now_ns();
        let tiers = look_at_groups(&task).await;
        let looking_ns = task.now_ns() - start_ns;
        let mut moved = 0;
        for candidates in tiers.values() {
            for list in [&candidates.astray, &candidates.coldest, &candidates.hottest] {
                for &(.., id) in list {
                    moved += usize::from(try_to_move(&task, id).await.is_some());
                }
            }
        }
        is_unfinished = moved > 0 || tiers.values().any(|it| !it.astray.is_empty());
        task.volume.borrow_mut().checkpoint_wanted |= moved > 0;
        let is_active = moved > 0 || task.volume.borrow().reading.has_news;
        rest_ns = if is_active { 0 } else { 2 * rest_ns }.clamp(SHORTEST_REST_NS, LONGEST_REST_NS);
        task.sleep(rest_ns.max(20 * looking_ns)).await;
    }
}

async fn look_at_groups(task: &Task) -> BTreeMap<Tier, Candidates> {
    let ids: Vec<_> = task.with(|volume, _| volume.table.ids().collect());
    let mut tiers = BTreeMap::<Tier, Candidates>::new();
    for ids in ids.chunks(STEPS_PER_TURN) {
        task.with(|volume, shard| {
            for (id, group) in ids.iter().filter_map(|&id| Some((id, volume.table.get(id)?))) {
                let candidates = tiers.entry(shard.tier_of(&group.replicas)).or_default();
                let entry = (group.heat.in_era(shard.era()), group.born, id);
                candidates.groups += 1;
                if home_of(group, volume, shard).is_some() {
                    candidates.astray.push(entry);
                } else if volume.spec.tier.is_none() && group.is_settled_by(volume.durable) {
                    // Every read needs the map, though few reach its pages on a disk.
                    candidates.coldest.extend((group.stream != Stream::Meta).then_some(entry));
                    candidates.hottest.extend((entry.0 >= MIN_HOT_READS).then_some(entry));
                }
            }
        });
        tiers.values_mut().for_each(Candidates::keep_the_best);
        task.pause().await;
    }
    task.with(|volume, shard| {
        volume.groups_by_tier = Some(tiers.iter().map(|(&tier, it)| (tier, it.groups)).collect());
        let coldest = tiers.iter().filter_map(|(&tier, it)| Some((tier, it.coldest.first()?.0)));
        let coldest = coldest.map(|(tier, reads)| (tier, Heat::new(reads, shard.era())));
        shard.pool.heat_stats.set_coldest(volume.spec.id, coldest);
    });
    tiers
}

/// The tier that a group has to go to, whatever its heat.
fn home_of(group: &Group, volume: &Volume, shard: &Shard) -> Option<Tier> {
    let usable = shard.tiers_for(volume.spec.replicas);
    let pin = volume.spec.tier.filter(|pin| usable.contains(pin));
    let own = shard.tier_of(&group.replicas);
    let home = pin.or(usable.contains(&own).then_some(own)).or(usable.last().copied())?;
    let is_on = |tier| group.replicas.iter().all(|it| shard.tier_of_disk(it.disk) == tier);
    (!is_on(pin.unwrap_or(own))).then_some(home)
}

/// The tier that a group should go to now.
fn destination(group: &Group, volume: &Volume, shard: &Shard) -> Option<Tier> {
    if let Some(home) = home_of(group, volume, shard) {
        return Some(home);
    }
    if volume.spec.tier.is_some() {
        return None;
    }
    let (usable, own) = (shard.tiers_for(volume.spec.replicas), shard.tier_of(&group.replicas));
    let heat = group.heat.in_era(shard.era());
    let coldest = |tier| shard.pool.heat_stats.coldest(tier, shard.era());
    let is_hot_for = |&&tier: &&Tier| {
        shard.tier_takes_hot_data(tier)
            && heat >= MIN_HOT_READS.max(HOTTER_BY * coldest(tier).unwrap_or(0.0))
    };
    let is_cold = shard.tier_is_filling(own)
        && group.stream != Stream::Meta
        && coldest(own).is_some_and(|coldest| heat <= 2.0 * coldest + 1.0);
    let up = usable.iter().take_while(|&&tier| tier < own).find(is_hot_for);
    up.or(usable.iter().find(|&&tier| tier > own && is_cold)).copied()
}

/// Where the group goes, if it can move now. Otherwise it clears the way.
fn plan(volume: &mut Volume, shard: &mut Shard, id: GroupId) -> Option<Tier> {
    let group = volume.table.get(id)?;
    let (tier, replicas) = (destination(group, volume, shard)?, volume.spec.replicas);
    // A group that lacks a disk is repair's. Garbage that has to wait for room is the cleaner's.
    let is_whole = group.replicas.iter().all(|it| shard.working_disk(it.disk).is_some());
    let with_room = shard
        .disks()
        .iter()
        .filter(|disk| disk.location().tier == tier && disk.offers(Purpose::Growth));
    let has_room = with_room.count() >= replicas && !shard.room_on_all_disks(replicas).is_tight();
    if !is_whole || !has_room || volume.copying.is_some() {
        return None;
    }
    if !copying::is_movable(volume, id) {
        volume.close_group(id);
        copying::clear_the_way(volume, shard, id);
        return None;
    }
    Some(tier)
}

async fn try_to_move(task: &Task, id: GroupId) -> Option<()> {
    task.with(|volume, shard| plan(volume, shard, id))?;
    let work = async {
        // The wait for the turn may have been long.
        let (from, disks) = task.with(|volume, shard| choose_disks(volume, shard, id))?;
        let to = copying::begin(task, id, &disks).await?;
        let done = task.with_group(id, Depth::Enough, async |mut survey| {
            // No old replica stays, so none that could have more may go unread.
            let mut is_ready = survey.is_whole()
                || (survey.read_every_replica()
                    && !survey.has_blind_spot()
                    && Auditor::default().audit(task, &mut survey).await.is_complete);
            for &replica in &to {
                is_ready = is_ready && copying::write_copy(task, id, &survey, replica).await;
            }
            task.with(|volume, shard| copying::change_row(volume, shard, &from, is_ready))
        });
        done.await.expect("the group was there when it was planned for")
    };
    task.in_maintenance_turn(REST_PER_WORK, work).await
}

/// The replicas that leave, and the disks that replace them.
fn choose_disks(
    volume: &mut Volume,
    shard: &mut Shard,
    id: GroupId,
) -> Option<(Replicas, Vec<DiskId>)> {
    let tier = plan(volume, shard, id)?;
    let mut from = volume.table[id].replicas.clone();
    from.retain(|replica| shard.tier_of_disk(replica.disk) != tier);
    let mut beside = volume.table[id].disks();
    beside.retain(|disk| shard.tier_of_disk(*disk) == tier);
    let mut avoid = [shard.disks_outside(tier), volume.table[id].disks().to_vec()].concat();
    // A disk that its tier cannot spare will do, as long as it answers.
    let accept_shunned = shard.spared_disks(volume.spec.replicas).is_empty();
    let disks = shard.disks().iter().map(|disk| disk.id()).collect::<Vec<_>>();
    avoid.extend(disks.into_iter().filter(|&disk| shard.silent_since_ns(disk) != NEVER));
    let count = volume.spec.replicas.checked_sub(beside.len())?;
    let wish = Wish {
        count,
        purpose: Purpose::Growth,
        avoid: &avoid,
        beside: &beside,
        accept_shunned,
        home: None,
    };
    Some((from, shard.choose_disks(&wish)?))
}
