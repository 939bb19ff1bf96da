//! vDisks and snapshots, for people.

use std::collections::HashMap;

use api::{
    ANY_TIER, Authentication, HostView, Limits, Portals, SnapshotView, VdiskView, printable,
    show_count, show_seconds, show_size, word,
};
use itertools::Itertools;
use uuid::Uuid;

use super::tables::{Column, NOTHING, details, list};
use crate::system::unix_seconds;

pub fn vdisks(vdisks: &[VdiskView]) -> String {
    if vdisks.is_empty() {
        return "There are no vDisks. Make one with `sidestep vdisk create NAME --size 10G`."
            .into();
    }
    let columns: &[Column<VdiskView>] = &[
        ("NAME", |it| it.name.clone()),
        ("STATE", state),
        ("SIZE", |it| show_size(it.size_bytes)),
        ("USED", |it| show_size(it.used_bytes)),
        ("SHARED", |it| show_size(it.shared_bytes)),
        ("SNAPSHOTS", |it| it.snapshots.len().to_string()),
        ("REPLICAS", |it| it.replicas.to_string()),
        ("TIER", |it| it.tier.as_deref().unwrap_or(ANY_TIER).into()),
        ("ACCESS", |it| match it.allowed_hosts.len() {
            _ if it.open_to_all => "all".into(),
            0 => "loopback".into(),
            count => show_count(count, "host"),
        }),
        ("HOSTS", |it| it.hosts.len().to_string()),
        ("PROTECTED", |it| if it.protected { "yes" } else { "no" }.into()),
        ("NQN", |it| it.nqn.clone()),
    ];
    let note = |it: &VdiskView| Some(format!("\n{}: {}", it.name, printable(it.reason.as_ref()?)));
    list(vdisks, columns) + &vdisks.iter().filter_map(note).collect::<String>()
}

fn state(vdisk: &VdiskView) -> String {
    word(vdisk.state) + &vdisk.node.iter().map(|node| format!(" on {node}")).collect::<String>()
}

pub fn new_vdisk(vdisk: &VdiskView, portals: &[Portals]) -> String {
    let (size, replicas) = (show_size(vdisk.size_bytes), show_count(vdisk.replicas, "replica"));
    let made = format!("Made vDisk {}: {size}, {replicas}.{}", vdisk.name, notes(vdisk));
    match &vdisk.attach_commands_at(portals)[..] {
        [] if portals.iter().all(|it| it.nvme_tcp.is_empty() && it.iscsi.is_empty()) => made,
        [] => format!("{made} No host can attach it yet: see `sidestep vdisk allow`."),
        commands => format!("{made} Attach it on Linux with:\n  {}", commands.join("\n  ")),
    }
}

fn space(used_bytes: u64, data_bytes: u64, shared_bytes: u64) -> String {
    let [used, data, shared] = [used_bytes, data_bytes, shared_bytes].map(show_size);
    format!("{used} used; it shows {data} of data, {shared} of that shared")
}

fn attached(hosts: &[HostView]) -> impl Iterator<Item = (&'static str, String)> {
    hosts.iter().map(|host| {
        ("Attached", format!("{} from {} over {}", host.name, host.address.ip(), host.protocol))
    })
}

pub fn vdisk(vdisk: &VdiskView) -> String {
    let mut rows = vec![("Name", vdisk.name.clone()), ("State", state(vdisk))];
    rows.extend(vdisk.reason.clone().map(|reason| ("", reason)));
    rows.extend(preference(vdisk).map(|words| ("Node", words)));
    rows.extend(vdisk.protected.then(|| ("Protected", "from deletion and rollback".into())));
    rows.extend([
        ("Size", show_size(vdisk.size_bytes)),
        ("Space", space(vdisk.used_bytes, vdisk.data_bytes, vdisk.shared_bytes)),
        ("Placement", placement(vdisk)),
    ]);
    let tiers = vdisk.tiers.iter().filter(|_| vdisk.tiers.len() > 1);
    rows.extend(tiers.map(|it| {
        let groups = show_count(it.groups as usize, "extent group");
        ("Tier", format!("{}: {groups}, {}", it.name, show_count(it.reads as usize, "read")))
    }));
    rows.extend([
        ("Limits", limits(vdisk.limits)),
        ("UUID", vdisk.uuid.to_string()),
        ("NQN", vdisk.nqn.clone()),
        ("IQN", vdisk.iqn.clone()),
    ]);
    rows.extend(vdisk.source.clone().map(|source| ("Clone of", source)));
    rows.extend(vdisk.snapshots.iter().map(|it| ("Snapshot", format!("{}, {}", it.name, age(it)))));
    rows.extend(admitted(vdisk).map(|line| ("Allowed", line)));
    rows.extend(attached(&vdisk.hosts));
    rows.extend(vdisk.reservations.kind.iter().map(|kind| ("Reserved", kind.replace('_', " "))));
    rows.extend(vdisk.reservations.registrants.iter().map(|it| {
        let role = if it.is_holder { ", holder" } else { "" };
        ("Registered", format!("{} with key {}{role}", it.initiator, it.key))
    }));
    details(rows)
}

fn placement(vdisk: &VdiskView) -> String {
    let tier = vdisk.tier.as_ref().map_or("any tier".into(), |tier| format!("tier {tier}"));
    let work = match vdisk.groups_to_move() {
        0 => String::new(),
        groups => format!(", with {} still to move", show_count(groups as usize, "extent group")),
    };
    format!("{} on {tier}{work}", show_count(vdisk.replicas, "replica"))
}

fn limits(limits: Limits) -> String {
    let iops = limits.iops.map(|iops| format!("{iops} IOPS"));
    let bandwidth = limits.bytes_per_second.map(|bytes| format!("{}/s", show_size(bytes)));
    let rates = Vec::from_iter(iops.into_iter().chain(bandwidth)).join(" and ");
    match rates.is_empty() {
        true => "none".into(),
        false => format!("{rates}, with a burst of {} s", limits.burst_ms as f64 / 1e3),
    }
}

pub fn set(vdisk: &VdiskView) -> String {
    let (placement, limits) = (placement(vdisk), limits(vdisk.limits));
    format!("vDisk {} has {placement}. Limits: {limits}.{}", vdisk.name, notes(vdisk))
}

fn preference(vdisk: &VdiskView) -> Option<String> {
    match &vdisk.preferred_node {
        Some(node) if vdisk.node.as_ref() == Some(node) => Some(format!("prefers node {node}")),
        Some(node) => Some(format!("prefers node {node}, and goes there when it can")),
        None => vdisk.moved_by_hand.then(|| "was moved by hand, and is not spread".into()),
    }
}

/// Each sentence has a space before it.
fn notes(vdisk: &VdiskView) -> String {
    let preference = preference(vdisk).filter(|_| vdisk.preferred_node.is_some());
    let notes = vdisk.protected.then(|| "is protected".into()).into_iter().chain(preference);
    notes.map(|note| format!(" It {note}.")).collect()
}

pub fn renamed(old_name: &str, VdiskView { name, nqn, iqn, .. }: &VdiskView) -> String {
    format!("Renamed vDisk {old_name} to {name}. Hosts now attach it as:\n  {nqn}\n  {iqn}")
}

pub fn access(vdisk: &VdiskView) -> String {
    format!("vDisk {} admits:\n  {}", vdisk.name, admitted(vdisk).collect::<Vec<_>>().join("\n  "))
}

fn admitted(vdisk: &VdiskView) -> impl Iterator<Item = String> {
    let named = vdisk.allowed_hosts.iter().map(|host| match host.authentication {
        Authentication::None => format!("{}, with no secret", host.name),
        Authentication::OneWay => format!("{}, with a secret", host.name),
        Authentication::Mutual => format!("{}, with mutual secrets", host.name),
    });
    let others = if vdisk.allowed_hosts.is_empty() { "any host" } else { "any other host" };
    let place =
        if vdisk.open_to_all { "any address" } else { "loopback, as root or the daemon's user" };
    named.chain([format!("{others}, on {place}")])
}

pub fn age(snapshot: &SnapshotView) -> String {
    format!("{} ago", show_seconds(unix_seconds().saturating_sub(snapshot.taken_unix_seconds)))
}

/// The vDisks that have a snapshot of each set.
pub struct Sets<'a>(HashMap<Uuid, Vec<&'a str>>);

impl<'a> Sets<'a> {
    pub fn of(vdisks: &'a [VdiskView]) -> Self {
        let snapshots = vdisks.iter().flat_map(|vdisk| &vdisk.snapshots);
        Self(snapshots.filter_map(|it| Some((it.set?.uuid, &*it.vdisk))).into_group_map())
    }

    fn members(&self, snapshot: &SnapshotView) -> Option<String> {
        let set = snapshot.set?;
        let members = &self.0[&set.uuid];
        let lack = match members.len() {
            count if count < set.vdisks => format!(" (only {count} of {})", set.vdisks),
            _ => String::new(),
        };
        Some(members.join(",") + &lack)
    }
}

pub fn snapshots(snapshots: &[&SnapshotView], sets: &Sets) -> String {
    if snapshots.is_empty() {
        return "There are no snapshots. Take one with `sidestep vdisk snapshot NAME SNAP`.".into();
    }
    let columns: &[Column<(&SnapshotView, Option<String>)>] = &[
        ("NAME", |(it, _)| it.to_string()),
        ("TAKEN", |(it, _)| age(it)),
        ("SIZE", |(it, _)| show_size(it.size_bytes)),
        ("USED", |(it, _)| show_size(it.used_bytes)),
        ("SHARED", |(it, _)| show_size(it.shared_bytes)),
        ("HOSTS", |(it, _)| it.hosts.len().to_string()),
        (
            "CLONES",
            |(it, _)| if it.clones.is_empty() { NOTHING.into() } else { it.clones.join(",") },
        ),
        ("SET", |(_, members)| members.clone().unwrap_or_else(|| NOTHING.into())),
    ];
    list(&Vec::from_iter(snapshots.iter().map(|&it| (it, sets.members(it)))), columns)
}

pub fn snapshot(snapshot: &SnapshotView, sets: &Sets) -> String {
    let mut rows = vec![
        ("Name", snapshot.to_string()),
        ("Taken", age(snapshot)),
        ("Size", show_size(snapshot.size_bytes)),
        ("Space", space(snapshot.used_bytes, snapshot.data_bytes, snapshot.shared_bytes)),
        ("UUID", snapshot.uuid.to_string()),
        ("NQN", snapshot.nqn.clone()),
        ("IQN", snapshot.iqn.clone()),
    ];
    rows.extend(sets.members(snapshot).map(|members| ("Set", members)));
    rows.extend(snapshot.clones.iter().map(|clone| ("Clone", clone.clone())));
    rows.extend(attached(&snapshot.hosts));
    details(rows)
}

pub fn taken(snapshot: &SnapshotView) -> String {
    let SnapshotView { nqn, iqn, .. } = snapshot;
    format!("Took snapshot {snapshot}. Hosts can attach it, read-only, as:\n  {nqn}\n  {iqn}")
}

pub fn taken_together(snapshots: &[SnapshotView]) -> String {
    let names = snapshots.iter().join(", ");
    let addresses = snapshots.iter().flat_map(|it| [&it.nqn, &it.iqn]).join("\n  ");
    format!(
        "Took snapshots {names} at one moment. Hosts can attach them, read-only, as:\n  {addresses}"
    )
}
