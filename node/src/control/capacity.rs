//! Whether the disks can hold what the vDisks ask for.

use std::collections::{BTreeMap, BTreeSet};

use api::{Code, Error, Result, ensure, err, show_count, show_size};
use catalog::{Contents, Replicas, VDisk};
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

/// Checks that the pool could hold a new or changed vDisk, and its sources at its replica count.
/// `used` may be empty if no data comes to need more replicas, or another tier.
pub(super) fn check_placement(
    contents: &Contents,
    disks: &Disks,
    vdisk: &VDisk,
    used: &UsedBytes,
) -> Result<()> {
    let sources = vdisk.source.into_iter().flat_map(|source| contents.lineage(source.vdisk));
    let (lineage, takers) =
        (Vec::from_iter([vdisk].into_iter().chain(sources)), Vec::from_iter(disks.takers()));
    let after = contents.vdisks.iter().map(|it| if it.id == vdisk.id { vdisk } else { it });
    // A new clone has none of its own, so it can come last. An old one does no harm there.
    let kept = Replicas::kept(after.chain([vdisk]));
    for vdisk in &lineage {
        check_replicas(kept.of(vdisk), takers.iter().map(|it| &*it.member.tier))?;
        check_pin(contents, vdisk, kept.of(vdisk), &takers)?;
    }
    if used.is_empty() {
        return Ok(());
    }
    let kept_before = Replicas::kept(&contents.vdisks);
    let pins = lineage.iter().filter_map(|vdisk| vdisk.tier.as_deref());
    for tier in pins.map(Some).chain([None]).collect::<BTreeSet<_>>() {
        let stored_bytes = |vdisk: &VDisk, kept: &Replicas| {
            let counts = tier.is_none() || vdisk.tier.as_deref() == tier;
            used.get(&vdisk.id).filter(|_| counts).map_or(0, |it| it * kept.of(vdisk) as u64)
        };
        let stored_after = |old: &VDisk| match lineage.iter().find(|it| it.id == old.id) {
            Some(new) => stored_bytes(new, &kept),
            None => stored_bytes(old, &kept_before),
        };
        let before_bytes = contents.vdisks.iter().map(|it| stored_bytes(it, &kept_before)).sum();
        let needed_bytes: u64 = contents.vdisks.iter().map(stored_after).sum();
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
    disks: &Disks,
    emptied: &MemberDisk,
) -> Result<()> {
    let (id, tier) = (emptied.member.id, &emptied.member.tier);
    let takers: Vec<_> = disks.takers().filter(|it| it.member.id != id).collect();
    let kept = Replicas::kept(&contents.vdisks);
    for pinned in contents.vdisks.iter().filter(|it| it.tier.as_ref() == Some(tier)) {
        let name = &pinned.name;
        let advice = format!("add a disk, or run `sidestep vdisk set {name} --tier auto`");
        check_pin(contents, pinned, kept.of(pinned), &takers)
            .map_err(|error| err!(FailedPrecondition, "without it, {error}; {advice}"))?;
    }
    let replicas = contents.vdisks.iter().map(|vdisk| kept.of(vdisk)).max();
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
