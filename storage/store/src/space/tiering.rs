//! Moves whole groups between tiers: cold ones down, hot ones up, and pinned ones home.
//!
//! All replicas are copied before the row changes, so a group never straddles tiers for this.

use std::collections::BTreeMap;

use placement_core::{DiskId, Tier};

use super::heat::ReadHeat;
use crate::format::{GroupId, Replica, Replicas};
use crate::groups::{Depth, Group, GroupIo, Groups, Stream, Survey};
use crate::map::MapIo;
use crate::pool::{Heat, Purpose};
use crate::repair::{Auditor, REST_PER_COPY};
use crate::runtime::{STEPS_PER_TURN, Shared};
use crate::shard::{Disks, Wish};
use crate::time::{MILLISECOND, NEVER, SECOND};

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

pub(crate) async fn run(map: MapIo, heat: Shared<ReadHeat>) {
    let (groups, runtime) = (map.groups(), map.runtime());
    let (mut seen, mut rest_ns, mut is_unfinished) = (None, SHORTEST_REST_NS, false);
    loop {
        let due = groups.until_serving(|groups, disks| {
            let (tiers, checkpoints) = (disks.tiers(), groups.checkpoints());
            let state = Some((disks.version(), checkpoints.durable(), groups.policy().pin()));
            let is_filling = || tiers.usable(1).iter().any(|&it| tiers.is_filling(it));
            let is_due =
                || state != seen || is_unfinished || heat.borrow().has_news() || is_filling();
            (tiers.are_several() && checkpoints.is_writable() && disks.may_allocate() && is_due())
                .then_some(state)
        });
        seen = due.await;
        heat.borrow_mut().set_has_news(false);
        let start_ns = runtime.now_ns();
        let tiers = look_at_groups(groups).await;
        heat.borrow_mut()
            .set_counted(Some(tiers.iter().map(|(&tier, it)| (tier, it.groups)).collect()));
        let looking_ns = runtime.now_ns() - start_ns;
        let mut moved = 0;
        let lists = tiers.values().flat_map(|it| [&it.astray, &it.coldest, &it.hottest]);
        for &(.., id) in lists.flatten() {
            moved += usize::from(Box::pin(try_to_move(&map, id)).await.is_some());
        }
        is_unfinished = moved > 0 || tiers.values().any(|it| !it.astray.is_empty());
        groups.checkpoints().request_if(moved > 0);
        let is_active = moved > 0 || heat.borrow().has_news();
        rest_ns = if is_active { 0 } else { 2 * rest_ns }.clamp(SHORTEST_REST_NS, LONGEST_REST_NS);
        runtime.sleep(rest_ns.max(20 * looking_ns)).await;
    }
}

async fn look_at_groups(groups: &GroupIo) -> BTreeMap<Tier, Candidates> {
    let ids: Vec<_> = groups.table().ids().collect();
    let mut tiers = BTreeMap::<Tier, Candidates>::new();
    for ids in ids.chunks(STEPS_PER_TURN) {
        groups.with(|groups, disks| {
            for (id, group) in ids.iter().filter_map(|&id| Some((id, groups.table().get(id)?))) {
                let candidates = tiers.entry(disks.tiers().of(&group.replicas)).or_default();
                let entry = (group.heat.in_era(disks.tiers().era()), group.born, id);
                candidates.groups += 1;
                if home_of(group, groups, disks).is_some() {
                    candidates.astray.push(entry);
                } else if groups.policy().pin().is_none() && groups.table().is_settled(group) {
                    // Every read needs the map, though few reach its pages on a disk.
                    candidates.coldest.extend((group.stream != Stream::Meta).then_some(entry));
                    candidates.hottest.extend((entry.0 >= MIN_HOT_READS).then_some(entry));
                }
            }
        });
        tiers.values_mut().for_each(Candidates::keep_the_best);
        groups.runtime().pause().await;
    }
    let (disks, volume) = (groups.disks(), groups.table().volume());
    let coldest = tiers.iter().filter_map(|(&tier, it)| Some((tier, it.coldest.first()?.0)));
    let coldest = coldest.map(|(tier, reads)| (tier, Heat::new(reads, disks.tiers().era())));
    disks.pool().heat_stats().set_coldest(volume, coldest);
    tiers
}

/// The tier that a group has to go to, whatever its heat.
fn home_of(group: &Group, groups: &Groups, disks: &Disks) -> Option<Tier> {
    let (tiers, usable) = (disks.tiers(), disks.tiers().usable(groups.replicas()));
    let pin = groups.policy().pin().filter(|pin| usable.contains(pin));
    let own = tiers.of(&group.replicas);
    let home = pin.or(usable.contains(&own).then_some(own)).or(usable.last().copied())?;
    let is_on = |tier| group.replicas.iter().all(|it| tiers.of_disk(it.disk) == tier);
    (!is_on(pin.unwrap_or(own))).then_some(home)
}

/// The tier that a group should go to now.
fn destination(group: &Group, groups: &Groups, disks: &Disks) -> Option<Tier> {
    let home = home_of(group, groups, disks);
    if home.is_some() || groups.policy().pin().is_some() {
        return home;
    }
    let tiers = disks.tiers();
    let (usable, own) = (tiers.usable(groups.replicas()), tiers.of(&group.replicas));
    let heat = group.heat.in_era(tiers.era());
    let coldest = |tier| disks.pool().heat_stats().coldest(tier, tiers.era());
    let is_hot_for = |&&tier: &&Tier| {
        tiers.takes_hot_data(tier)
            && heat >= MIN_HOT_READS.max(HOTTER_BY * coldest(tier).unwrap_or(0.0))
    };
    let is_cold = tiers.is_filling(own)
        && group.stream != Stream::Meta
        && coldest(own).is_some_and(|coldest| heat <= 2.0 * coldest + 1.0);
    let up = usable.iter().take_while(|&&tier| tier < own).find(is_hot_for);
    up.or(usable.iter().find(|&&tier| tier > own && is_cold)).copied()
}

/// Where the group goes, if it can move now. Otherwise it clears the way.
fn plan(groups: &mut Groups, disks: &Disks, id: GroupId) -> Option<Tier> {
    let (group, members) = (groups.table().get(id)?, disks.members());
    let (tier, replicas) = (destination(group, groups, disks)?, groups.replicas());
    // A group that lacks a disk is repair's. Garbage that has to wait for room is the cleaner's.
    let is_whole = group.replicas.iter().all(|it| members.works(it.disk));
    let with_room =
        members.ids_where(|it| it.location().tier == tier && it.offers(Purpose::Growth));
    let has_room =
        with_room.len() >= replicas && !disks.capacity().room_on_all_disks(replicas).is_tight();
    if !is_whole || !has_room || groups.is_copying() {
        return None;
    }
    if !groups.table().is_movable(id) {
        groups.close(|open| open.id == id);
        groups.clear_the_way(disks, id);
        return None;
    }
    Some(tier)
}

async fn try_to_move(map: &MapIo, id: GroupId) -> Option<()> {
    let groups = map.groups();
    groups.with(|groups, disks| plan(groups, disks, id))?;
    let work = async {
        // The wait for the turn may have been long.
        let (from, on) = groups.with(|groups, disks| choose_disks(groups, disks, id))?;
        move_replicas(map, id, &from, &on).await
    };
    groups.pacing().in_maintenance_turn(groups.runtime(), REST_PER_COPY, work).await
}

/// Replaces replicas of a group that can move with new ones on these disks.
pub(super) async fn move_replicas(
    map: &MapIo,
    id: GroupId,
    from: &[Replica],
    on: &[DiskId],
) -> Option<()> {
    let groups = map.groups();
    let to = groups.begin_copy(id, on).await?;
    let done = Survey::hold(groups, id, Depth::Enough, async |mut survey| {
        // No old replica stays, so none that could have more may go unread.
        let mut is_ready = survey.is_whole()
            || (survey.read_every_replica()
                && !survey.has_blind_spot()
                && Auditor::default().audit(map, &mut survey).await.is_complete);
        for &replica in &to {
            is_ready = is_ready && survey.write_copy(groups, replica).await;
        }
        groups.with(|groups, disks| groups.end_copy(disks, from, is_ready))
    });
    done.await.expect("the group was there when it was planned for")
}

/// The replicas that leave, and the disks that replace them.
fn choose_disks(
    groups: &mut Groups,
    disks: &mut Disks,
    id: GroupId,
) -> Option<(Replicas, Vec<DiskId>)> {
    let tier = plan(groups, disks, id)?;
    let mut from = groups.table()[id].replicas.clone();
    from.retain(|replica| disks.tiers().of_disk(replica.disk) != tier);
    let mut beside = groups.table()[id].disks();
    beside.retain(|disk| disks.tiers().of_disk(*disk) == tier);
    let mut avoid = [disks.outside(tier), groups.table()[id].disks().to_vec()].concat();
    // A disk that its tier cannot spare will do, as long as it answers.
    let accept_shunned = disks.capacity().spared_disks(groups.replicas()).is_empty();
    avoid.extend(disks.ids_where(|disk| disks.io().silent_since_ns(disk.id()) != NEVER));
    let count = groups.replicas().checked_sub(beside.len())?;
    let (size, purpose, home) = (groups.table()[id].size, Purpose::Growth, None);
    let wish = Wish { count, size, purpose, avoid: &avoid, beside: &beside, accept_shunned, home };
    Some((from, disks.placement().choose(&wish)?))
}
