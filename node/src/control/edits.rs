//! What commands make of a vDisk's entry in the catalog.

use api::{
    AccessChange, ImageName, MIN_VDISK_BYTES, NewVdisk, Result, Settings, ensure, err, show_size,
};
use block::{BLOCK_BYTES, SECTOR_BYTES};
use catalog::{Contents, Stage, VDisk};
use cluster::View;
use store::geometry::MAX_VDISK_BYTES;
use uuid::Uuid;

use super::access;
use super::capacity::{UsedBytes, check_placement};
use super::disks::Disks;
use crate::shard::Image;

/// What a new vDisk starts with.
pub enum Content {
    Empty { size_bytes: u64, stage: Stage },
    CloneOf(ImageName),
}

/// A size is as [`check_size`] gave it.
pub enum Edit {
    Resize { size_bytes: u64 },
    Set(Settings, UsedBytes),
    Access(AccessChange),
    FinishImport,
}

/// Whole sectors are kept as they are. A size such as 1.1G is rounded up to whole blocks.
pub fn check_size(size_bytes: u64, stage: Stage) -> Result<u64> {
    // The least size catches a forgotten unit, but an image is as small as it is.
    let min_bytes = if stage == Stage::Importing { SECTOR_BYTES as u64 } else { MIN_VDISK_BYTES };
    ensure!(
        (min_bytes..=MAX_VDISK_BYTES).contains(&size_bytes),
        InvalidArgument,
        "a vDisk holds from {} to {}, not {}",
        show_size(min_bytes),
        show_size(MAX_VDISK_BYTES),
        show_size(size_bytes)
    );
    Ok(match size_bytes.is_multiple_of(SECTOR_BYTES as u64) {
        true => size_bytes,
        false => size_bytes.next_multiple_of(BLOCK_BYTES as u64),
    })
}

pub fn find_vdisk<'a>(contents: &'a Contents, name: &str) -> Result<&'a VDisk> {
    let absence = || err!(NotFound, "there is no vDisk {name:?}: see `sidestep vdisk list`");
    let vdisk = contents.vdisk_named(name).ok_or_else(absence)?;
    ensure!(vdisk.stage == Stage::Complete, InUse, "vDisk {name} is still being imported");
    Ok(vdisk)
}

pub fn find_image<'a>(contents: &'a Contents, name: &ImageName) -> Result<(Image, &'a VDisk)> {
    let vdisk = find_vdisk(contents, &name.vdisk)?;
    let find = |wanted: &String| {
        let found = vdisk.named_snapshots().find(|(name, _)| name == wanted);
        found.map(|(_, snapshot)| snapshot.id).ok_or_else(|| name.absence())
    };
    let snapshot = name.snapshot.as_ref().map(find).transpose()?;
    Ok((Image { vdisk: vdisk.id, snapshot }, vdisk))
}

pub(super) fn check_unused(vdisk: &VDisk, snapshot: &str) -> Result<()> {
    let is_taken = vdisk.named_snapshots().any(|(other, _)| other == snapshot);
    ensure!(!is_taken, AlreadyExists, "snapshot {}@{snapshot} exists already", vdisk.name);
    Ok(())
}

/// An import that has not ended has nothing to protect yet, and must go if it fails.
pub(super) fn check_unprotected(VDisk { name, is_protected, stage, .. }: &VDisk) -> Result<()> {
    ensure!(
        !is_protected || *stage == Stage::Importing,
        FailedPrecondition,
        "it is protected: run `sidestep vdisk set {name} --no-protect` first"
    );
    Ok(())
}

impl Content {
    pub fn empty(size_bytes: u64, stage: Stage) -> Result<Self> {
        Ok(Self::Empty { size_bytes: check_size(size_bytes, stage)?, stage })
    }

    pub(super) fn draft(self, contents: &Contents, new: NewVdisk, uuid: Uuid) -> Result<VDisk> {
        let mut vdisk = match self {
            Self::Empty { size_bytes, stage } => {
                let mut vdisk = VDisk::new(new.name, uuid, size_bytes, contents.default_replicas);
                vdisk.stage = stage;
                vdisk
            }
            Self::CloneOf(name) => {
                let (image, source) = find_image(contents, &name)?;
                let snapshot = image.snapshot.and_then(|id| source.snapshot(id));
                let snapshot = snapshot
                    .ok_or_else(|| err!(InvalidArgument, "only a snapshot can be cloned"))?;
                source.clone_from_snapshot(snapshot, new.name, uuid)
            }
        };
        vdisk.access.open_to_all |= new.open_to_all;
        apply(new.settings, &mut vdisk);
        Ok(vdisk)
    }
}

impl Edit {
    pub(super) fn apply(
        self,
        vdisk: &mut VDisk,
        contents: &Contents,
        view: &View,
        disks: &Disks,
    ) -> Result<()> {
        match self {
            Self::Resize { size_bytes } => {
                ensure!(
                    size_bytes >= vdisk.size_bytes,
                    InvalidArgument,
                    "vDisk {} holds {}, and can only grow: shrinking would cut off its data",
                    vdisk.name,
                    show_size(vdisk.size_bytes)
                );
                vdisk.size_bytes = size_bytes;
            }
            Self::Set(settings, used) => {
                let (replicas, tier) = (vdisk.replicas, vdisk.tier.clone());
                apply(settings, vdisk);
                // Asking for less must work even in a pool that has lost disks.
                if vdisk.replicas > replicas || vdisk.tier.is_some() && vdisk.tier != tier {
                    check_placement(contents, view, disks, vdisk, &used)?;
                }
            }
            Self::Access(change) => access::apply(&change, &mut vdisk.access)?,
            Self::FinishImport => vdisk.stage = Stage::Complete,
        }
        Ok(())
    }
}

fn apply(settings: Settings, vdisk: &mut VDisk) {
    let Settings { replicas, tier, max_iops, max_bandwidth, burst, node, protect, no_protect } =
        settings;
    vdisk.is_protected = protect || vdisk.is_protected && !no_protect;
    vdisk.preferred_node = node.map_or(vdisk.preferred_node.take(), Into::into);
    vdisk.replicas = replicas.unwrap_or(vdisk.replicas);
    vdisk.tier = tier.map_or(vdisk.tier.take(), Into::into);
    let limits = &mut vdisk.limits;
    limits.iops = max_iops.map_or(limits.iops, Into::into);
    limits.bytes_per_second = max_bandwidth.map_or(limits.bytes_per_second, Into::into);
    limits.burst_ms = burst.map_or(limits.burst_ms, |burst| burst.as_millis() as u64);
}
