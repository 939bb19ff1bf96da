//! Whether the disks can hold what the vDisks ask for.

use std::collections::{BTreeMap, BTreeSet};

use api::{Code, Error, Result, ensure, err, show_count, show_size};
use catalog::{Contents, Replicas, VDisk};
use cluster::View;
use store::DrainError;
use store::geometry::{MAX_REPLICAS, SLOT_BYTES};

use super::disks::{Disks, MemberDisk};
use crate::shard::VdiskId;

/// The share of a disk that hosts' data can fill, leaving the cleaner room to work.
const USABLE_PERCENT: u64 = 90;

/// The data that each open vDisk has, as the shards report it.
pub type UsedBytes = BTreeMap<VdiskId, u64>;

fn room_bytes<'a>(disks: impl Iterator<Item = &'a MemberDisk>) -> u64 {
    disks.map(|it| u64::from(it.disk.slots())).sum::<u64>() * SLOT_BYTES / 100 * USABLE_PERCENT
}

/// Checks that some tier has a disk for each replica. `tiers` has an item for each disk.
pub fn check_replicas<'a>(replicas: usize, tiers: impl Iterator<Item = &'a str>) -> Result<()> {
    ensure!(
        (1..=MAX_REPLICAS).contains(&replicas),
        InvalidArgument,
        "there can be 1 to {MAX_REPLICAS} replicas"
    );
    let mut counts = BTreeMap::new();
    tiers.for_each(|tier| *counts.entry(tier).or_insert(0) += 1);
    let most = counts.values().copied().max().unwrap_or(0);
    ensure!(
        most >= replicas,
        FailedPrecondition,
        "too few disks for {}: {} has {} in service, so add one or lower --replicas",
        show_count(replicas, "replica"),
        if counts.len() > 1 { "the largest tier" } else { "the pool" },
        show_count(most, "disk")
    );
    Ok(())
}

type ById<'a> = BTreeMap<VdiskId, &'a VDisk>;

fn lineage_of<'a>(vdisk: &'a VDisk, all: &ById<'a>) -> Vec<&'a VDisk> {
    std::iter::successors(Some(vdisk), |it| all.get(&it.source?.vdisk).copied()).collect()
}

fn sources_first<'a>(all: &ById<'a>) -> Vec<&'a VDisk> {
    let mut vdisks = Vec::from_iter(all.values().copied());
    vdisks.sort_by_cached_key(|vdisk| lineage_of(vdisk, all).len());
    vdisks
}

/// This node's vDisks, and the clones and sources that other nodes own.
fn with_relatives<'a>(contents: &'a Contents, view: &'a View) -> ById<'a> {
    let clones = view.vdisks.values().map(|it| &it.vdisk).filter(|it| it.source.is_some());
    let relatives = clones.flat_map(|clone| view.ancestors_of(clone).take(1).chain([clone]));
    relatives.chain(&contents.vdisks).map(|it| (it.id, it)).collect()
}

/// Checks that the pool could hold a new or changed vDisk, and its sources at its replica count.
/// `used` may be empty if no data comes to need more replicas, or another tier.
pub(super) fn check_placement(
    contents: &Contents,
    view: &View,
    disks: &Disks,
    vdisk: &VDisk,
    used: &UsedBytes,
) -> Result<()> {
    let all = with_relatives(contents, view);
    let (lineage, takers) = (lineage_of(vdisk, &all), Vec::from_iter(disks.takers()));
    let ordered = sources_first(&all);
    let before = || ordered.iter().copied();
    let after = before().map(|it| if it.id == vdisk.id { vdisk } else { it });
    // A new clone has none of its own, so it can come last. An old one does no harm there.
    let kept = Replicas::kept(after.chain([vdisk]));
    for vdisk in &lineage {
        check_replicas(kept.of(vdisk), takers.iter().map(|it| &*it.member.tier))?;
        check_pin(contents, vdisk, kept.of(vdisk), &takers)?;
    }
    if used.is_empty() {
        return Ok(());
    }
    let kept_before = Replicas::kept(before());
    let pins = lineage.iter().filter_map(|vdisk| vdisk.tier.as_deref());
    for tier in pins.map(Some).chain([None]).collect::<BTreeSet<_>>() {
        let stored_bytes = |vdisk: &VDisk, kept: &Replicas| {
            let counts = tier.is_none() || vdisk.tier.as_deref() == tier;
            let bytes = used.get(&vdisk.id).copied();
            let bytes = bytes.unwrap_or_else(|| vdisk.root.last_report().used_bytes);
            if counts { bytes * kept.of(vdisk) as u64 } else { 0 }
        };
        let stored_after = |old: &VDisk| match lineage.iter().find(|it| it.id == old.id) {
            Some(new) => stored_bytes(new, &kept),
            None => stored_bytes(old, &kept_before),
        };
        let before_bytes = before().map(|it| stored_bytes(it, &kept_before)).sum();
        let needed_bytes: u64 = before().map(stored_after).sum();
        let is_in_tier = |it: &&MemberDisk| tier.is_none_or(|tier| tier == it.member.tier);
        let room_bytes = room_bytes(takers.iter().copied().filter(is_in_tier));
        ensure!(
            needed_bytes <= room_bytes.max(before_bytes),
            NoSpace,
            "{} can hold {}, and would need {} with every replica",
            tier.map_or("the pool".into(), |tier| format!("tier {tier}")),
            show_size(room_bytes),
            show_size(needed_bytes)
        );
    }
    Ok(())
}

/// Checks that the tier that a vDisk is pinned to, if any, has one of `takers` for each replica.
fn check_pin(
    contents: &Contents,
    vdisk: &VDisk,
    replicas: usize,
    takers: &[&MemberDisk],
) -> Result<()> {
    let Some(tier) = &vdisk.tier else { return Ok(()) };
    let names: BTreeSet<_> = contents.tiers().into_values().collect();
    ensure!(
        names.contains(&**tier),
        NotFound,
        "there is no tier {tier:?}: the pool has {}",
        Vec::from_iter(names).join(", ")
    );
    let disks = takers.iter().filter(|it| it.member.tier == *tier).count();
    ensure!(
        disks >= replicas,
        FailedPrecondition,
        "tier {tier} has too few disks for vDisk {}: {} in service for {}",
        vdisk.name,
        show_count(disks, "disk"),
        show_count(replicas, "replica")
    );
    Ok(())
}

pub(super) fn check_emptying(
    contents: &Contents,
    view: &View,
    disks: &Disks,
    emptied: &MemberDisk,
) -> Result<()> {
    let (id, tier) = (emptied.member.id, &emptied.member.tier);
    let takers: Vec<_> = disks.takers().filter(|it| it.member.id != id).collect();
    let all = with_relatives(contents, view);
    let kept = Replicas::kept(sources_first(&all));
    for pinned in all.values().filter(|it| it.tier.as_ref() == Some(tier)) {
        let name = &pinned.name;
        let advice = format!("add a disk, or run `sidestep vdisk set {name} --tier auto`");
        check_pin(contents, pinned, kept.of(pinned), &takers)
            .map_err(|error| err!(FailedPrecondition, "without it, {error}; {advice}"))?;
    }
    let replicas = all.values().map(|vdisk| kept.of(vdisk)).max();
    let drained = disks.pool().could_drain(id, replicas.unwrap_or(1));
    drained.map_err(|error| match error {
        DrainError::TooLittleRoom { .. } => Error::new(Code::NoSpace, error),
        _ => Error::new(Code::FailedPrecondition, error),
    })
}

/// Checks that so many other nodes could take this one's data.
pub(super) fn check_node_emptying(disks: &Disks, others: usize, replicas: usize) -> Result<()> {
    const ADVICE: &str = "add a node, or move only its vDisks with --keep-data";
    ensure!(
        others >= replicas,
        FailedPrecondition,
        "{} would be left for {replicas} replicas: {ADVICE}",
        show_count(others, "node")
    );
    let room_bytes = room_bytes(disks.takers().filter(|it| it.node.is_some()));
    let needed_bytes = disks.pool().live_slots() * SLOT_BYTES;
    ensure!(
        needed_bytes <= room_bytes,
        NoSpace,
        "the vDisks need {} with their replicas, and the other nodes can hold {}: {ADVICE}",
        show_size(needed_bytes),
        show_size(room_bytes)
    );
    Ok(())
}
