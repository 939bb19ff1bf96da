//! A vDisk's replicas, tier and limits, and whether the disks can meet them.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Result, ensure};
use api::{Settings, VdiskView, show_count, show_size};
use store::catalog::{Contents, VDisk};
use store::geometry::SLOT_BYTES;
use tracing::info;

use super::Daemon;
use super::members::check_replicas;
use crate::control::{Drive, Ledger};
use crate::shard::VdiskId;

/// The share of a disk that hosts' data can fill, leaving the cleaner room to work.
pub const USABLE_PERCENT: u64 = 90;

impl Daemon {
    pub fn set_vdisk(&self, name: &str, settings: Settings) -> Result<VdiskView> {
        ensure!(
            settings != Settings::default(),
            "give something to set: --replicas, --tier, --max-iops, --max-bandwidth or --burst"
        );
        let used = self.overview().used_bytes();
        let view = self.edit_vdisk(name, move |ledger, vdisk| {
            let (replicas, tier) = (vdisk.replicas, vdisk.tier.clone());
            apply(settings, vdisk);
            // Asking for less must work even in a pool that has lost disks.
            if vdisk.replicas > replicas || vdisk.tier.is_some() && vdisk.tier != tier {
                check_placement(ledger, vdisk, &used)?;
            }
            Ok(())
        })?;
        let VdiskView { replicas, tier, limits, .. } = &view;
        info!(vdisk = name, replicas, tier, ?limits, "changed a vDisk's settings");
        Ok(view)
    }
}

pub fn apply(settings: Settings, vdisk: &mut VDisk) {
    let Settings { replicas, tier, max_iops, max_bandwidth, burst } = settings;
    vdisk.replicas = replicas.unwrap_or(vdisk.replicas);
    vdisk.tier = tier.map_or(vdisk.tier.take(), Into::into);
    let limits = &mut vdisk.limits;
    limits.iops = max_iops.map_or(limits.iops, Into::into);
    limits.bytes_per_second = max_bandwidth.map_or(limits.bytes_per_second, Into::into);
    limits.burst_ms = burst.map_or(limits.burst_ms, |burst| burst.as_millis() as u64);
}

/// Checks that the pool could hold a new or changed vDisk, and its sources at its replica count.
pub fn check_placement(ledger: &Ledger, vdisk: &VDisk, used: &HashMap<VdiskId, u64>) -> Result<()> {
    let before = ledger.catalog.contents();
    let mut after = before.clone();
    match after.vdisks.iter_mut().find(|entry| entry.id == vdisk.id) {
        Some(entry) => *entry = vdisk.clone(),
        None => after.vdisks.push(vdisk.clone()),
    }
    let takers: Vec<_> = ledger.drives.values().filter(|drive| drive.takes_data()).collect();
    for vdisk in after.lineage(vdisk.id) {
        check_replicas(after.replicas_kept(vdisk.id), takers.iter().map(|it| &*it.member.tier))?;
        check_pin(&after, vdisk, &takers)?;
    }
    let pins = after.lineage(vdisk.id).filter_map(|vdisk| vdisk.tier.as_deref());
    for tier in pins.map(Some).chain([None]).collect::<BTreeSet<_>>() {
        let needed_bytes = stored_bytes(&after, tier, used);
        let disks = takers.iter().filter(|it| tier.is_none_or(|tier| tier == it.member.tier));
        let slots: u64 = disks.map(|drive| u64::from(drive.disk.slots())).sum();
        let room_bytes = slots * SLOT_BYTES / 100 * USABLE_PERCENT;
        ensure!(
            needed_bytes <= room_bytes.max(stored_bytes(before, tier, used)),
            "{} can hold {}, and would need {} with every replica",
            tier.map_or("the pool".into(), |tier| format!("tier {tier}")),
            show_size(room_bytes),
            show_size(needed_bytes)
        );
    }
    Ok(())
}

/// Of the vDisks that are pinned to `tier`, or of all.
fn stored_bytes(contents: &Contents, tier: Option<&str>, used: &HashMap<VdiskId, u64>) -> u64 {
    let vdisks = contents.vdisks.iter().filter(|it| tier.is_none() || it.tier.as_deref() == tier);
    vdisks.filter_map(|it| Some(used.get(&it.id)? * contents.replicas_kept(it.id) as u64)).sum()
}

/// Checks that the tier that a vDisk is pinned to, if any, has one of `takers` for each replica.
pub fn check_pin(contents: &Contents, vdisk: &VDisk, takers: &[&Drive]) -> Result<()> {
    let Some(tier) = &vdisk.tier else { return Ok(()) };
    let names: BTreeSet<_> = contents.tiers().into_values().collect();
    ensure!(
        names.contains(&**tier),
        "there is no tier {tier:?}: the pool has {}",
        Vec::from_iter(names).join(", ")
    );
    let disks = takers.iter().filter(|drive| drive.member.tier == *tier).count();
    let replicas = contents.replicas_kept(vdisk.id);
    ensure!(
        disks >= replicas,
        "tier {tier} has too few disks for vDisk {}: {} in service for {}",
        vdisk.name,
        show_count(disks, "disk"),
        show_count(replicas, "replica")
    );
    Ok(())
}
