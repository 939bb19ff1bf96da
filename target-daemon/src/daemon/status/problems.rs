//! What is wrong with a pool, in words: each cause with its remedy, and then one line for each kind
//! of effect, however many vDisks it touches.

use std::cmp::Reverse;

use api::{
    ByteRange, CanLose, ClusterView, Health, Status, VdiskState, VdiskView, show_count, show_size,
};
use itertools::Itertools;
use store::{Forecast, Pool};
use uuid::Uuid;

/// A line names so many vDisks or ranges, and the JSON has them all.
const NAMED_IN_WORDS: usize = 4;
/// With less than this share of its room left, a pool is nearly full.
const NEARLY_FULL_PERCENT: u64 = 15;
const MAKE_ROOM: &str = "trim, delete a vDisk or a snapshot, or add a disk";

pub type Problem = (Health, String);

/// A vDisk, or the deleted source of some clones.
struct Subject<'a> {
    vdisk: &'a VdiskView,
    /// What to call it in a list.
    label: String,
    /// The vDisk whose deletion would give it up.
    name: &'a str,
}

/// Adds the forecast of room, more causes, and the effects of all. The status must have only causes
/// so far. `unserved` are the vDisks that no node reported.
pub fn conclude(status: &mut Status, pool: &Pool, causes: Vec<Problem>, unserved: &[Uuid]) {
    let forecast = pool.forecast(status.default_replicas);
    let kept = std::mem::take(&mut status.kept_sources);
    let listed = status.vdisks.iter().map(|vdisk| Subject {
        vdisk,
        label: vdisk.name.clone(),
        name: &vdisk.name,
    });
    let kept = kept.iter().filter_map(|(vdisk, clones)| {
        let label = format!("{}'s deleted source", some_of(clones.iter().cloned()));
        Some(Subject { vdisk, label, name: clones.first()? })
    });
    let subjects: Vec<_> = listed.chain(kept).collect();
    let such = |is_so: &dyn Fn(&VdiskView) -> bool| -> Vec<_> {
        subjects.iter().filter(|it| is_so(it.vdisk)).collect()
    };
    let has_no_room =
        |replicas| forecast.is_complete && pool.forecast(replicas).writable_bytes == 0;
    let no_room = [1, 2, 3].map(has_no_room);

    let told = std::mem::take(&mut status.problems).into_iter().map(|it| (status.health, it));
    let mut causes: Vec<_> = causes.into_iter().chain(told).collect();
    // An offline vDisk stops no other, and in a cluster neither does one node's catalog.
    let takes_writes =
        status.cluster.is_some() || causes.iter().all(|(health, _)| *health < Health::ReadOnly);
    let is_unserved = |vdisk: &VdiskView| unserved.contains(&vdisk.uuid);
    let mut effects = Vec::from_iter(offline(&such(&|it| it.reason.is_some() && !is_unserved(it))));
    effects.extend(not_served(&such(&is_unserved)));
    effects.extend(damaged(&such(&|it| !it.unreadable.is_empty())));
    effects.extend(match no_room[status.default_replicas - 1] {
        true => Some(full(&such(&|it| it.out_of_space))),
        false => out_of_space(&such(&|it| it.out_of_space || no_room[it.replicas - 1]))
            .or_else(|| nearly_full(forecast)),
    });
    effects.extend(short_of_replicas(&such(&|it| it.degraded_groups > 0)));
    effects.extend(paused_rebuild(forecast, status.cluster.is_some()));
    if causes.iter().chain(&effects).all(|(health, _)| *health == Health::Healthy) {
        effects.extend(exposure(&status.vdisks, status.cluster.as_ref()));
    }
    for problems in [&mut causes, &mut effects] {
        problems.sort_by_key(|(health, _)| Reverse(*health));
    }
    for (health, words) in causes.into_iter().chain(effects) {
        status.health = status.health.max(health);
        status.problems.push(words);
    }
    status.capacity.writable_bytes = if takes_writes { forecast.writable_bytes } else { 0 };
    status.capacity.writable_when_empty_bytes = forecast.empty_bytes;
    status.capacity.rebuild_needs_bytes = forecast.rebuild_needs_bytes;
}

/// "a", "a and b", or "a, b, c, d and 9 more".
fn some_of(items: impl ExactSizeIterator<Item = String>) -> String {
    let more = items.len().saturating_sub(NAMED_IN_WORDS);
    let mut named: Vec<_> = items.take(NAMED_IN_WORDS).collect();
    named.extend((more > 0).then(|| format!("{more} more")));
    match named.split_last() {
        Some((last, others @ [_, ..])) => format!("{} and {last}", others.join(", ")),
        _ => named.concat(),
    }
}

/// "vDisk a is", or "vDisks a and b are".
fn who(subjects: &[&Subject], [one, many]: [&str; 2]) -> String {
    let names = some_of(subjects.iter().map(|it| it.label.clone()));
    match subjects {
        [_] => format!("vDisk {names} {one}"),
        _ => format!("vDisks {names} {many}"),
    }
}

fn offline(subjects: &[&Subject]) -> Option<Problem> {
    let first @ Subject { vdisk, name, .. } = subjects.first()?;
    let why = why(subjects, first)?;
    let (its, give_up) = match subjects {
        [_] => ("its", format!("it up with `sidestep vdisk delete {name}`")),
        _ => ("their", "them up with `sidestep vdisk delete NAME`".into()),
    };
    let remedy = match vdisk.node {
        Some(_) => format!("Bring back {its} nodes or disks"),
        None => format!("Bring {its} disks back with `sidestep disk add PATH`"),
    };
    let who = who(subjects, ["is", "are"]);
    let salvage = "save what is left with `sidestep vdisk export --salvage`";
    Some((
        Health::ReadOnly,
        format!("{who} offline{why}. {remedy}, or {salvage} and give {give_up}"),
    ))
}

fn not_served(subjects: &[&Subject]) -> Option<Problem> {
    let is_offline = |subject: &&&Subject| subject.vdisk.state == VdiskState::Offline;
    let (health, gravest) = match subjects.iter().find(is_offline) {
        Some(subject) => (Health::ReadOnly, subject),
        None => (Health::Degraded, subjects.first()?),
    };
    let (who, why) = (who(subjects, ["is", "are"]), why(subjects, gravest)?);
    Some((health, format!("{who} not served{why}")))
}

fn why(subjects: &[&Subject], example: &Subject) -> Option<String> {
    let reason = example.vdisk.reason.as_ref()?;
    Some(match subjects {
        [_] => format!(": {reason}"),
        _ => format!(" (as for {}, {reason})", example.label),
    })
}

fn damaged(subjects: &[&Subject]) -> Option<Problem> {
    let count = subjects.iter().map(|it| it.vdisk.unreadable.len()).sum();
    let in_words =
        |it: &ByteRange| format!("{} at byte {}", show_size(it.length_bytes), it.offset_bytes);
    let which = match subjects {
        [] => return None,
        [only] => some_of(only.vdisk.unreadable.iter().map(in_words)),
        _ => "`sidestep vdisk list --json` has them".into(),
    };
    let words = format!(
        "{} {} with no good replica ({which}): bring a disk back, or overwrite or trim them",
        who(subjects, ["has", "have"]),
        show_count(count, "range"),
    );
    Some((Health::Damaged, words))
}

fn full(refused: &[&Subject]) -> Problem {
    let what = match refused {
        [] => "the pool is".into(),
        _ => format!("the pool is full, so {}", who(refused, ["is", "are"])),
    };
    (Health::Full, format!("{what} out of space: {MAKE_ROOM}"))
}

fn out_of_space(subjects: &[&Subject]) -> Option<Problem> {
    let replicas = show_count(subjects.iter().map(|it| it.vdisk.replicas).min()?, "replica");
    let who = who(subjects, ["is", "are"]);
    Some((Health::Full, format!("{who} out of space for {replicas}: {MAKE_ROOM}")))
}

/// Nothing is wrong yet, so the pool stays healthy.
fn nearly_full(forecast: Forecast) -> Option<Problem> {
    let is_so = forecast.writable_bytes < forecast.empty_bytes / 100 * NEARLY_FULL_PERCENT;
    let left = show_size(forecast.writable_bytes);
    let words =
        format!("the pool is nearly full, and writes will fail after {left} more: {MAKE_ROOM}");
    (is_so && forecast.is_complete).then_some((Health::Healthy, words))
}

fn short_of_replicas(subjects: &[&Subject]) -> Option<Problem> {
    let groups = subjects.iter().map(|it| it.vdisk.degraded_groups as usize).sum1()?;
    let (who, groups) = (who(subjects, ["has", "have"]), show_count(groups, "extent group"));
    Some((Health::Degraded, format!("{who} {groups} short of replicas")))
}

fn paused_rebuild(forecast: Forecast, is_cluster: bool) -> Option<Problem> {
    let size = show_size(forecast.rebuild_needs_bytes?);
    let remedy = match is_cluster {
        true => format!("add a node with {size} of disks or more"),
        false => format!("add a disk of {size} or more with `sidestep disk add PATH`"),
    };
    let words = format!(
        "the rebuild is paused, to leave hosts room for {} of writes. It resumes once you {remedy}, or delete data",
        show_size(forecast.writable_bytes)
    );
    Some((Health::Degraded, words))
}

/// A vDisk that is meant to outlast a fault, and would not, though it has all its replicas.
fn exposure(vdisks: &[VdiskView], cluster: Option<&ClusterView>) -> Option<Problem> {
    let nodes = cluster.iter().flat_map(|cluster| &cluster.nodes);
    let by_node = nodes.filter(|node| !node.drained).count() > 1;
    let spare = |it: CanLose| if by_node { it.nodes } else { it.disks };
    let is_exposed = |it: &&VdiskView| {
        it.replicas > 1 && it.degraded_groups == 0 && it.reason.is_none() && spare(it.can_lose) == 0
    };
    let name = &vdisks.iter().find(is_exposed)?.name;
    let domain = if by_node { "node" } else { "disk" };
    let words = format!(
        "vDisk {name} could not outlast the loss of a {domain} just now: if that lasts, add a {domain}"
    );
    Some((Health::Degraded, words))
}
