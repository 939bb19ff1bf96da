//! Moves replicas: to rebuild lost ones, to drain a disk, to fill a new or an emptier one, and to
//! change their count.

use placement_core::DiskId;

use super::rebalance::Imbalance;
use super::{Auditor, REST_PER_COPY, mend};
use crate::format::{GroupId, Replica};
use crate::geometry::MAX_REPLICAS;
use crate::groups::{Depth, Group, Groups, Stage, Survey};
use crate::map::MapIo;
use crate::pool::{Disk, DiskState, Purpose, fair_shares};
use crate::shard::{DiskSet, Disks, Members, Wish};
use crate::time::{MILLISECOND, NEVER, SECOND};

/// A long rebuild stores its progress after so many groups.
const GROUPS_PER_CHECKPOINT: usize = 256;
const SHORTEST_REST_NS: u64 = 10 * MILLISECOND;

/// What a group needs.
#[derive(Clone, Copy)]
struct Plan {
    /// `None` if the group has too few replicas to give one up.
    from: Option<Replica>,
    to: Target,
}

#[derive(Clone, Copy)]
enum Target {
    Anywhere,
    Disk(DiskId),
    /// One whose room hosts cannot use, so the move takes none from them.
    Stranded(DiskId),
    /// The group has enough replicas without the one that is leaving.
    Nowhere,
}

#[derive(Default)]
struct Pass {
    copied: usize,
    /// Some group has to wait for a checkpoint, a slot or a disk.
    unfinished: bool,
    /// As of the last copy.
    imbalance: Option<Imbalance>,
    /// A move to stranded room was made, or is put off for the sake of a slow disk.
    can_rebalance: bool,
}

pub(crate) async fn run(map: MapIo) {
    let (mut version_seen, mut stranded_seen, mut retry_at_ns, mut rest_ns) = (0, 0, NEVER, 0);
    let (runtime, checkpoints) = (map.runtime(), map.groups().checkpoints());
    loop {
        let due = map.groups().until_serving(|groups, disks| {
            let (members, now_ns) = (disks.members(), disks.now_ns());
            let room = disks.capacity().room_on_all_disks(groups.replicas());
            let stranded = room.stranded_slots();
            stranded_seen = stranded_seen.min(stranded);
            if groups.stock().can_rebalance() && members.forecasts().any_starved() {
                retry_at_ns = retry_at_ns.min(now_ns + SHORTEST_REST_NS);
            }
            let is_due = members.version() != version_seen
                || groups.policy().is_repair_wanted()
                || room.strands_notably_more_than(stranded_seen)
                || now_ns >= retry_at_ns;
            runtime.wake_at(if is_due { NEVER } else { retry_at_ns });
            (is_due && checkpoints.is_writable() && members.may_allocate())
                .then_some((members.version(), stranded))
        });
        (version_seen, stranded_seen) = due.await;
        map.groups().borrow_mut().policy_mut().set_is_repair_wanted(false);
        let pass = Box::pin(pass(&map)).await;
        rest_ns = if pass.copied > 0 { 0 } else { rest_ns * 2 }.clamp(SHORTEST_REST_NS, 2 * SECOND);
        let is_done = !pass.unfinished && pass.copied == 0;
        retry_at_ns =
            if is_done && !pass.can_rebalance { NEVER } else { runtime.now_ns() + rest_ns };
        if is_done {
            map.groups().disks().pool().note_nothing_to_move(version_seen);
        }
    }
}

async fn pass(map: &MapIo) -> Pass {
    let (groups, pacing) = (map.groups(), map.groups().pacing());
    let imbalance = || Imbalance::of(&groups.disks(), groups.borrow().replicas());
    let mut pass = Pass { imbalance: imbalance(), ..Pass::default() };
    let (mut auditor, ids) = (Auditor::default(), groups.table().ids());
    for (step, id) in ids.enumerate() {
        groups.runtime().pace(step).await;
        if groups.with(|groups, disks| plan_now(groups, disks, id, &mut pass)).is_none() {
            continue;
        }
        let is_copied = pacing.in_maintenance_turn(groups.runtime(), REST_PER_COPY, async {
            // The wait for the turn may have been long.
            let plan = groups.with(|groups, disks| plan_now(groups, disks, id, &mut pass))?;
            let rebalances = matches!(plan.to, Target::Stranded(_));
            if rebalances {
                groups.borrow_mut().stock_mut().set_can_rebalance(true);
            }
            carry_out(map, &mut auditor, id, plan).await?;
            pass.can_rebalance |= rebalances;
            pass.imbalance = imbalance();
            Some(())
        });
        if is_copied.await.is_none() {
            pass.unfinished = true;
            continue;
        }
        pass.copied += 1;
        groups.checkpoints().request_if(pass.copied.is_multiple_of(GROUPS_PER_CHECKPOINT));
    }
    groups.checkpoints().request_if(pass.copied > 0);
    groups.borrow_mut().stock_mut().set_can_rebalance(pass.can_rebalance);
    pass
}

/// The group's plan, if it can be carried out now. Otherwise it clears the way.
fn plan_now(groups: &mut Groups, disks: &Disks, id: GroupId, pass: &mut Pass) -> Option<Plan> {
    let (table, group) = (groups.table(), groups.table().get(id)?);
    let rescue = plan_rescue(group, disks, groups.replicas());
    let plan = rescue
        .or_else(|| plan_filling(group, disks))
        .or_else(|| plan_rebalancing(group, disks, pass))?;
    if table.is_movable(id) {
        pass.unfinished |= groups.is_copying();
        return (!groups.is_copying()).then_some(plan);
    }
    if rescue.is_some() || (group.stage != Stage::Open && !table.stored_in().contains(&id)) {
        pass.unfinished = true;
        groups.clear_the_way(disks, id);
    }
    None
}

fn plan_rescue(group: &Group, disks: &Disks, replicas: usize) -> Option<Plan> {
    let works = |replica: &&Replica| disks.works(replica.disk);
    let is_away = |replica: &&Replica| disks.is_expected_back(replica.disk);
    let stays = |replica: &&Replica| disks.takes_groups(replica.disk) || is_away(replica);
    group.replicas.iter().find(works)?;
    let staying = group.replicas.iter().filter(stays).count();
    let lost = group.replicas.iter().find(|replica| !works(replica) && !is_away(replica));
    let leaving = lost.or_else(|| group.replicas.iter().find(|replica| !stays(replica))).copied();
    if staying < disks.capacity().reachable_replicas(replicas) {
        let from = leaving.filter(|_| group.replicas.len() >= replicas);
        Some(Plan { from, to: Target::Anywhere })
    } else {
        let fullness = |it: &Disk| u64::from(it.lasting_slots()) * 1000 / u64::from(it.slots());
        let surplus = group.replicas.iter().copied().filter(|_| staying > replicas);
        let fullest = surplus.max_by_key(|it| disks.get(it.disk).map(|disk| fullness(disk)));
        let crowding = disks.crowding_replica(&group.replicas);
        let from =
            leaving.or(fullest.map(|it| crowding.unwrap_or(it))).filter(|_| staying >= replicas);
        let thinning = from.map(|_| Plan { from, to: Target::Nowhere });
        thinning.or(crowding.map(|_| Plan { from: crowding, to: Target::Anywhere }))
    }
}

fn plan_filling(group: &Group, members: &Members) -> Option<Plan> {
    let mut filling =
        members.all().iter().filter(|disk| disk.state() == DiskState::Filling).peekable();
    filling.peek()?;
    let fair_share = fair_shares(members.all().iter());
    let surplus = |disk: &Disk| i64::from(disk.lasting_slots()) - i64::from(fair_share(disk));
    let sources = group.replicas.iter().filter_map(|it| Some((*it, members.working(it.disk)?)));
    let (from, source) = sources.max_by_key(|(_, disk)| surplus(disk))?;
    let to = filling.find(|disk| {
        let is_alike = disk.location().tier == source.location().tier;
        let after =
            group.disks().into_iter().map(|it| if it == from.disk { disk.id() } else { it });
        is_alike
            && !group.disks().contains(&disk.id())
            && surplus(disk) < 0
            && members.is_spread(&after.collect::<DiskSet>())
    })?;
    (surplus(source) > 0).then_some(Plan { from: Some(from), to: Target::Disk(to.id()) })
}

fn plan_rebalancing(group: &Group, disks: &Disks, pass: &mut Pass) -> Option<Plan> {
    let imbalance = pass.imbalance.as_ref()?;
    let (from, to) = imbalance.plan(group, disks)?;
    if imbalance.spares(to, disks) {
        pass.can_rebalance |= group.stage != Stage::Open;
        return None;
    }
    Some(Plan { from: Some(from), to: Target::Stranded(to) })
}

async fn carry_out(map: &MapIo, auditor: &mut Auditor, id: GroupId, plan: Plan) -> Option<()> {
    let groups = map.groups();
    let to = match plan.to {
        Target::Nowhere => None,
        _ => Some(groups.with(|groups, disks| choose_disk(groups, disks, id, plan))?),
    };
    let to = groups.begin_copy(id, to.as_slice()).await?.first().copied();
    // Without a new copy, those that stay have to be right.
    let depth = if to.is_some() { Depth::Enough } else { Depth::EveryReplica };
    let done = Survey::hold(groups, id, depth, async |mut survey| {
        let worth = worth_of(map, auditor, &mut survey, plan.from).await;
        let (_, unmended) = mend(map, &survey).await;
        let from = plan.from.filter(|_| worth == Worth::Nothing);
        let replicas = groups.table()[id].replicas.clone();
        let is_right = |it: &Replica| survey.has_read(*it) && !unmended.contains(it);
        let is_ready = match to {
            _ if worth == Worth::Unknown => false,
            Some(_) if from.is_none() && replicas.len() == MAX_REPLICAS => false,
            Some(to) => survey.write_copy(groups, to).await,
            None => {
                let staying = replicas.iter().filter(|&&it| Some(it) != from && is_right(&it));
                from.is_some() && staying.count() >= groups.borrow().replicas()
            }
        };
        groups.with(|groups, disks| groups.end_copy(disks, from.as_slice(), is_ready))
    });
    done.await.expect("the group was there when it was planned for")
}

/// What a replica that is to leave may hold that the others lack.
#[derive(PartialEq)]
enum Worth {
    Nothing,
    OnlyCopy,
    /// A replica was only too slow to be read, and the others have gaps.
    Unknown,
}

async fn worth_of(
    map: &MapIo,
    auditor: &mut Auditor,
    survey: &mut Survey,
    leaving: Option<Replica>,
) -> Worth {
    let read: Vec<_> = survey.replicas_read().collect();
    let is_late = |replica: &Replica| {
        let (disks, id) = (map.groups().disks(), replica.disk);
        let may_answer = disks.works(id) || disks.is_expected_back(id);
        may_answer && !read.contains(replica)
    };
    if survey.copies.is_empty() || (!survey.is_whole() && leaving.iter().any(is_late)) {
        return Worth::Unknown;
    }
    let audit = auditor.audit(map, survey).await;
    // Only now, since a disk may have come back during the audit.
    let has_heard_all = !survey.group.replicas.iter().any(is_late);
    // A copy made now would lack what the late one may have, and yet count as a replica.
    if !has_heard_all && !audit.is_clean() {
        return Worth::Unknown;
    }
    for item in &audit.lacking {
        map.borrow_mut().note_unreadable(item.place);
    }
    let is_read = leaving.is_none_or(|replica| survey.has_read(replica));
    let is_spare = audit.is_clean() || (audit.is_complete && is_read);
    if is_spare { Worth::Nothing } else { Worth::OnlyCopy }
}

/// A healthy disk of the group's own tier if there is one, and otherwise any.
fn choose_disk(groups: &mut Groups, disks: &mut Disks, id: GroupId, plan: Plan) -> Option<DiskId> {
    let (own, replicas, members) = (groups.table()[id].disks(), groups.replicas(), disks.members());
    // A move between disks that both take groups gives back what it takes.
    let takes_room = plan.from.is_none_or(|from| !members.takes_groups(from.disk));
    let reserved =
        takes_room.then(|| groups.stock_mut().reserve_for_hosts(members, replicas, &own));
    let is_hosts_turn = members.forecasts().longest_wait().is_some();
    let is_short = is_hosts_turn || !groups.room(disks).allows_copy();
    if is_short && !matches!(plan.to, Target::Stranded(_)) {
        return None;
    }
    let mut beside = own.clone();
    beside.retain(|disk| plan.from.is_none_or(|from| from.disk != *disk));
    let tier = disks.tiers().of(&groups.table()[id].replicas);
    let tries = [(true, false), (true, true), (false, false), (false, true)];
    tries.into_iter().find_map(|(keeps_tier, accept_shunned)| {
        let avoid = disks.ids_where(|disk| {
            own.contains(&disk.id())
                || reserved.as_ref().is_some_and(|it| it.contains(&disk.id()))
                || (keeps_tier && disk.location().tier != tier)
                || matches!(plan.to, Target::Disk(to) | Target::Stranded(to) if to != disk.id())
        });
        let (size, purpose, home) = (groups.table()[id].size, Purpose::Growth, Some(tier));
        let wish =
            Wish { count: 1, size, purpose, avoid: &avoid, beside: &beside, accept_shunned, home };
        Some(disks.placement().choose(&wish)?[0])
    })
}
