//! Moves replicas: to rebuild lost ones, to drain a disk, to fill a new or an emptier one, and to
//! change their count.

use std::sync::Arc;

use placement_core::DiskId;

use super::audit::Auditor;
use super::copying::{self, REST_PER_WORK};
use super::rebalance::Imbalance;
use super::survey::{Depth, Survey};
use super::{STEPS_PER_TURN, Task};
use crate::format::{GroupId, Replica};
use crate::geometry::MAX_REPLICAS;
use crate::pool::{Disk, DiskState, Purpose, fair_shares};
use crate::shard::{Disks, Shard, Wish};
use crate::time::{MILLISECOND, NEVER, SECOND};
use crate::volume::{Group, Stage, Volume};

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

pub(super) async fn run(task: Task) {
    let (mut version_seen, mut retry_at_ns, mut rest_ns) = (0, NEVER, 0);
    let mut stranded_seen = 0;
    loop {
        task.until_serving(|volume, shard| {
            let stranded = shard.room_on_all_disks(volume.spec.replicas).stranded_slots();
            stranded_seen = stranded_seen.min(stranded);
            if volume.can_rebalance && shard.pool.space_forecasts.any_starved() {
                retry_at_ns = retry_at_ns.min(shard.now_ns + SHORTEST_REST_NS);
            }
            // An eighth more, so that a disk that is simply too large brings on few passes.
            let is_due = shard.pool_version != version_seen
                || volume.repair_wanted
                || stranded > stranded_seen + stranded_seen / 8
                || shard.now_ns >= retry_at_ns;
            volume.wake_at(if is_due { NEVER } else { retry_at_ns });
            (is_due && volume.writable && shard.may_allocate).then(|| {
                (version_seen, stranded_seen) = (shard.pool_version, stranded);
                volume.repair_wanted = false;
            })
        })
        .await;
        let pass = pass(&task).await;
        rest_ns = if pass.copied > 0 { 0 } else { rest_ns * 2 }.clamp(SHORTEST_REST_NS, 2 * SECOND);
        let is_done = !pass.unfinished && pass.copied == 0;
        retry_at_ns = if is_done && !pass.can_rebalance { NEVER } else { task.now_ns() + rest_ns };
        if is_done {
            task.shard.borrow().pool.note_nothing_to_move(version_seen);
        }
    }
}

async fn pass(task: &Task) -> Pass {
    let imbalance = || task.with(|volume, shard| Imbalance::of(shard, volume.spec.replicas));
    let mut pass = Pass { imbalance: imbalance(), ..Pass::default() };
    let mut auditor = Auditor::default();
    for (step, id) in task.with(|volume, _| volume.table.ids()).enumerate() {
        if step % STEPS_PER_TURN == STEPS_PER_TURN - 1 {
            task.pause().await;
        }
        if task.with(|volume, shard| plan_now(volume, shard, id, &mut pass)).is_none() {
            continue;
        }
        let is_copied = task.in_maintenance_turn(REST_PER_WORK, async {
            // The wait for the turn may have been long.
            let plan = task.with(|volume, shard| plan_now(volume, shard, id, &mut pass))?;
            let rebalances = matches!(plan.to, Target::Stranded(_));
            task.volume.borrow_mut().can_rebalance |= rebalances;
            carry_out(task, &mut auditor, id, plan).await?;
            pass.can_rebalance |= rebalances;
            pass.imbalance = imbalance();
            Some(())
        });
        if is_copied.await.is_none() {
            pass.unfinished = true;
            continue;
        }
        pass.copied += 1;
        task.volume.borrow_mut().checkpoint_wanted |= pass.copied % GROUPS_PER_CHECKPOINT == 0;
    }
    task.volume.borrow_mut().checkpoint_wanted |= pass.copied > 0;
    task.volume.borrow_mut().can_rebalance = pass.can_rebalance;
    pass
}

/// The group's plan, if it can be carried out now. Otherwise it clears the way.
fn plan_now(volume: &mut Volume, shard: &Shard, id: GroupId, pass: &mut Pass) -> Option<Plan> {
    let group = volume.table.get(id)?;
    let rescue = plan_rescue(group, shard, volume.spec.replicas);
    let plan = rescue
        .or_else(|| plan_filling(group, shard))
        .or_else(|| plan_rebalancing(group, shard, pass))?;
    if copying::is_movable(volume, id) {
        pass.unfinished |= volume.copying.is_some();
        return volume.copying.is_none().then_some(plan);
    }
    if rescue.is_some() || (group.stage != Stage::Open && !volume.table_groups.contains(&id)) {
        pass.unfinished = true;
        copying::clear_the_way(volume, shard, id);
    }
    None
}

fn plan_rescue(group: &Group, shard: &Shard, replicas: usize) -> Option<Plan> {
    let works = |replica: &&Replica| shard.working_disk(replica.disk).is_some();
    let is_away = |replica: &&Replica| shard.is_expected_back(replica.disk);
    let stays = |replica: &&Replica| shard.takes_groups(replica.disk) || is_away(replica);
    group.replicas.iter().find(works)?;
    let staying = group.replicas.iter().filter(stays).count();
    let lost = group.replicas.iter().find(|replica| !works(replica) && !is_away(replica));
    let leaving = lost.or_else(|| group.replicas.iter().find(|replica| !stays(replica))).copied();
    if staying < shard.reachable_replicas(replicas) {
        Some(Plan {
            from: leaving.filter(|_| group.replicas.len() >= replicas),
            to: Target::Anywhere,
        })
    } else {
        let fullest =
            group.replicas.iter().copied().filter(|_| staying > replicas).max_by_key(|it| {
                shard
                    .disk(it.disk)
                    .map(|d| u64::from(d.lasting_slots()) * 1000 / u64::from(d.slots()))
            });
        let crowding = shard.crowding_replica(&group.replicas);
        let from =
            leaving.or(fullest.map(|it| crowding.unwrap_or(it))).filter(|_| staying >= replicas);
        let thinning = from.map(|_| Plan { from, to: Target::Nowhere });
        thinning.or(crowding.map(|_| Plan { from: crowding, to: Target::Anywhere }))
    }
}

fn plan_filling(group: &Group, shard: &Shard) -> Option<Plan> {
    let mut filling =
        shard.disks().iter().filter(|disk| disk.state() == DiskState::Filling).peekable();
    filling.peek()?;
    let fair_share = fair_shares(shard.disks().iter());
    let surplus = |disk: &Disk| i64::from(disk.lasting_slots()) - i64::from(fair_share(disk));
    let sources = group
        .replicas
        .iter()
        .filter_map(|replica| Some((*replica, shard.working_disk(replica.disk)?)));
    let (from, source) = sources.max_by_key(|(_, disk)| surplus(disk))?;
    let to = filling.find(|disk| {
        let is_alike = disk.location().tier == source.location().tier;
        let after =
            group.disks().into_iter().map(|it| if it == from.disk { disk.id() } else { it });
        is_alike
            && !group.disks().contains(&disk.id())
            && surplus(disk) < 0
            && shard.is_spread(&after.collect::<Disks>())
    })?;
    (surplus(source) > 0).then_some(Plan { from: Some(from), to: Target::Disk(to.id()) })
}

fn plan_rebalancing(group: &Group, shard: &Shard, pass: &mut Pass) -> Option<Plan> {
    let imbalance = pass.imbalance.as_ref()?;
    let (from, to) = imbalance.plan(group, shard)?;
    if imbalance.spares(to, shard) {
        pass.can_rebalance |= group.stage != Stage::Open;
        return None;
    }
    Some(Plan { from: Some(from), to: Target::Stranded(to) })
}

async fn carry_out(task: &Task, auditor: &mut Auditor, id: GroupId, plan: Plan) -> Option<()> {
    let to = match plan.to {
        Target::Nowhere => None,
        _ => Some(task.with(|volume, shard| choose_disk(volume, shard, id, plan))?),
    };
    let to = copying::begin(task, id, to.as_slice()).await?.first().copied();
    // Without a new copy, those that stay have to be right.
    let depth = if to.is_some() { Depth::Enough } else { Depth::EveryReplica };
    let done = task.with_group(id, depth, async |mut survey| {
        let worth = worth_of(task, auditor, &mut survey, plan.from).await;
        let (_, unmended) = task.mend(&survey, true).await;
        let (from, may_go_on) = match worth {
            Worth::Nothing => (plan.from, true),
            Worth::OnlyCopy => (None, true),
            Worth::Unknown => (None, false),
        };
        let replicas = task.volume.borrow().table[id].replicas.clone();
        let is_right = |it: &Replica| survey.has_read(*it) && !unmended.contains(it);
        let is_ready = match to {
            _ if !may_go_on => false,
            Some(_) if from.is_none() && replicas.len() == MAX_REPLICAS => false,
            Some(to) => copying::write_copy(task, id, &survey, to).await,
            None => {
                let staying = replicas.iter().filter(|&&it| Some(it) != from && is_right(&it));
                from.is_some() && staying.count() >= task.volume.borrow().spec.replicas
            }
        };
        task.with(|volume, shard| copying::change_row(volume, shard, from.as_slice(), is_ready))
    });
    done.await.expect("the group was there when it was planned for")
}

/// What a replica that is to leave may hold that the others lack.
enum Worth {
    Nothing,
    OnlyCopy,
    /// A replica was only too slow to be read, and the others have gaps.
    Unknown,
}

async fn worth_of(
    task: &Task,
    auditor: &mut Auditor,
    survey: &mut Survey,
    leaving: Option<Replica>,
) -> Worth {
    let read: Vec<_> = survey.replicas_read().collect();
    let is_late = |replica: &Replica| {
        let shard = task.shard.borrow();
        let may_answer =
            shard.working_disk(replica.disk).is_some() || shard.is_expected_back(replica.disk);
        may_answer && !read.contains(replica)
    };
    if survey.copies.is_empty() || (!survey.is_whole() && leaving.iter().any(is_late)) {
        return Worth::Unknown;
    }
    let audit = auditor.audit(task, survey).await;
    // Only now, since a disk may have come back during the audit.
    let has_heard_all = !survey.group.replicas.iter().any(is_late);
    // A copy made now would lack what the late one may have, and yet count as a replica.
    if !has_heard_all && !audit.is_clean() {
        return Worth::Unknown;
    }
    for item in &audit.lacking {
        task.volume.borrow_mut().note_unreadable(item.place);
    }
    let is_read = leaving.is_none_or(|replica| survey.has_read(replica));
    match audit.is_clean() || (audit.is_complete && is_read) {
        true => Worth::Nothing,
        false => Worth::OnlyCopy,
    }
}

/// A healthy disk of the group's own tier if there is one, and otherwise any.
fn choose_disk(volume: &mut Volume, shard: &mut Shard, id: GroupId, plan: Plan) -> Option<DiskId> {
    let own = volume.table[id].disks();
    // A move between disks that both take groups gives back what it takes.
    let takes_room = plan.from.is_none_or(|from| !shard.takes_groups(from.disk));
    let reserved = if takes_room { volume.reserve_for_hosts(shard, &own) } else { Vec::new() };
    let is_hosts_turn = shard.pool.space_forecasts.longest_wait().is_some();
    let is_short = is_hosts_turn || !shard.room(volume.spec.replicas).allows_copy();
    if is_short && !matches!(plan.to, Target::Stranded(_)) {
        return None;
    }
    let mut beside = own.clone();
    beside.retain(|disk| plan.from.is_none_or(|from| from.disk != *disk));
    let tier = shard.tier_of(&volume.table[id].replicas);
    let tries = [(true, false), (true, true), (false, false), (false, true)];
    tries.into_iter().find_map(|(keeps_tier, accept_shunned)| {
        let is_unfit = |disk: &&Arc<Disk>| {
            own.contains(&disk.id())
                || reserved.contains(&disk.id())
                || (keeps_tier && disk.location().tier != tier)
                || matches!(plan.to, Target::Disk(only) | Target::Stranded(only) if only != disk.id())
        };
        let avoid: Vec<_> = shard.disks().iter().filter(is_unfit).map(|disk| disk.id()).collect();
        let wish = Wish {
            count: 1,
            purpose: Purpose::Growth,
            avoid: &avoid,
            beside: &beside,
            accept_shunned,
            home: Some(tier),
        };
        Some(shard.choose_disks(&wish)?[0])
    })
}
