//! Whether the disks can hold what the vDisks ask for.

use std::collections::{BTreeMap, BTreeSet};

use api::{Code, Error, Result, ensure, err, show_count, show_size};
use catalog::{Contents, VDisk};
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
pub(super) fn check_placement(
    before: &Contents,
    disks: &Disks,
    vdisk: &VDisk,
    used: &UsedBytes,
) -> Result<()> {
    let mut after = before.clone();
    match after.vdisks.iter_mut().find(|entry| entry.id == vdisk.id) {
        Some(entry) => *entry = vdisk.clone(),
        None => after.vdisks.push(vdisk.clone()),
    }
    let takers: Vec<_> = disks.takers().collect();
    for vdisk in after.lineage(vdisk.id) {
        check_replicas(after.replicas_kept(vdisk.id), takers.iter().map(|it| &*it.member.tier))?;
        check_pin(&after, vdisk, &takers)?;
    }
    let pins = after.lineage(vdisk.id).filter_map(|vdisk| vdisk.tier.as_deref());
    for tier in pins.map(Some).chain([None]).collect::<BTreeSet<_>>() {
        let needed_bytes = stored_bytes(&after, tier, used);
        let is_in_tier = |it: &&MemberDisk| tier.is_none_or(|tier| tier == it.member.tier);
        let room_bytes = room_bytes(takers.iter().copied().filter(is_in_tier));
        ensure!(
            needed_bytes <= room_bytes.max(stored_bytes(before, tier, used)),
            NoSpace,
            "{} can hold {}, and would need {} with every replica",
            tier.map_or("the pool".into(), |tier| format!("tier {tier}")),
            show_size(room_bytes),
            show_size(needed_bytes)
        );
    }
    Ok(())
}

/// Of the vDisks that are pinned to `tier`, or of all.
fn stored_bytes(contents: &Contents, tier: Option<&str>, used: &UsedBytes) -> u64 {
    let vdisks = contents.vdisks.iter().filter(|it| tier.is_none() || it.tier.as_deref() == tier);
    vdisks.filter_map(|it| Some(used.get(&it.id)? * contents.replicas_kept(it.id) as u64)).sum()
}

/// Checks that the tier that a vDisk is pinned to, if any, has one of `takers` for each replica.
fn check_pin(contents: &Contents, vdisk: &VDisk, takers: &[&MemberDisk]) -> Result<()> {
    let Some(tier) = &vdisk.tier else { return Ok(()) };
    let names: BTreeSet<_> = contents.tiers().into_values().collect();
    ensure!(
        names.contains(&**tier),
        NotFound,
        "there is no tier {tier:?}: the pool has {}",
        Vec::from_iter(names).join(", ")
    );
    let disks = takers.iter().filter(|it| it.member.tier == *tier).count();
    let replicas = contents.replicas_kept(vdisk.id);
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
    for pinned in contents.vdisks.iter().filter(|it| it.tier.as_ref() == Some(tier)) {
        let name = &pinned.name;
        let advice = format!("add a disk, or run `sidestep vdisk set {name} --tier auto`");
        check_pin(contents, pinned, &takers)
            .map_err(|error| err!(FailedPrecondition, "without it, {error}; {advice}"))?;
    }
    let replicas = contents.vdisks.iter().map(|vdisk| contents.replicas_kept(vdisk.id)).max();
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
