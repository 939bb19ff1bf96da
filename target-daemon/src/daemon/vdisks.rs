//! Making, opening, growing and deleting vDisks.

use anyhow::{Context, Result, ensure};
use api::{ImageName, MIN_VDISK_BYTES, NewVdisk, VdiskView, check_name, show_size};
use block::{BLOCK_BYTES, SECTOR_BYTES};
use store::catalog::{Contents, Stage, VDisk};
use store::geometry::MAX_VDISK_BYTES;
use tracing::info;

use super::Daemon;
use super::settings::{apply, check_placement};
use crate::control::{Ledger, Phase};
use crate::shard::{Image, VdiskId};
use crate::system::random_uuid;

/// Whole sectors are kept as they are. A size such as 1.1G is rounded up to whole blocks.
fn check_size(size_bytes: u64, min_bytes: u64) -> Result<u64> {
    ensure!(
        (min_bytes..=MAX_VDISK_BYTES).contains(&size_bytes),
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
    let vdisk = contents.vdisk_named(name);
    let vdisk =
        vdisk.with_context(|| format!("there is no vDisk {name:?}: see `sidestep vdisk list`"))?;
    ensure!(vdisk.stage == Stage::Complete, "vDisk {name} is still being imported");
    Ok(vdisk)
}

pub fn find_image(contents: &Contents, name: &ImageName) -> Result<Image> {
    let vdisk = find_vdisk(contents, &name.vdisk)?;
    let find = |wanted: &String| {
        let found = vdisk.named_snapshots().find(|(name, _)| name == wanted);
        found.map(|(_, snapshot)| snapshot.id).with_context(|| name.absence())
    };
    Ok(Image { vdisk: vdisk.id, snapshot: name.snapshot.as_ref().map(find).transpose()? })
}

pub fn check_writable(ledger: &Ledger) -> Result<()> {
    ledger.check_editable()?;
    ensure!(ledger.is_writable, "the pool is read-only: see `sidestep status`");
    Ok(())
}

impl Daemon {
    /// Opens those that are not open, and returns when each is online or has failed.
    pub fn open_vdisks(&self) {
        self.control.call(Ledger::open_vdisks);
        self.control.wait_for(|ledger| (!ledger.is_opening()).then_some(()));
    }

    pub fn create_vdisk(&self, new: NewVdisk, size_bytes: u64) -> Result<VdiskView> {
        self.vdisk_view(self.add_empty_vdisk(new, size_bytes, Stage::Complete)?)
    }

    pub(super) fn add_empty_vdisk(
        &self,
        new: NewVdisk,
        size_bytes: u64,
        stage: Stage,
    ) -> Result<VdiskId> {
        // The least size catches a forgotten unit, but an image is as small as it is.
        let min_bytes =
            if stage == Stage::Importing { SECTOR_BYTES as u64 } else { MIN_VDISK_BYTES };
        let size_bytes = check_size(size_bytes, min_bytes)?;
        self.add_vdisk(new, move |contents, name| {
            let mut vdisk = VDisk::new(name, random_uuid(), size_bytes, contents.default_replicas);
            vdisk.stage = stage;
            Ok(vdisk)
        })
    }

    /// Records what `draft` makes of the name, with the settings of `new`, and opens it.
    pub(super) fn add_vdisk(
        &self,
        new: NewVdisk,
        draft: impl FnOnce(&Contents, String) -> Result<VDisk> + Send + 'static,
    ) -> Result<VdiskId> {
        let NewVdisk { name, settings, open_to_all } = new;
        check_name(&name, "vDisk")?;
        let used = self.overview().used_bytes();
        let (vdisk, ticket) = self.control.call(move |ledger| {
            check_writable(ledger)?;
            let contents = ledger.catalog.contents();
            let is_elsewhere =
                ledger.cluster.is_some() && ledger.view().vdisk_named(&name).is_some();
            ensure!(
                contents.vdisk_named(&name).is_none() && !is_elsewhere,
                "vDisk {name} exists already"
            );
            let mut vdisk = draft(contents, name)?;
            vdisk.source.map_or(Ok(()), |source| ledger.check_owned(source.vdisk))?;
            vdisk.access.open_to_all |= open_to_all;
            apply(settings, &mut vdisk);
            check_placement(ledger, &vdisk, &used)?;
            let ticket = ledger.add_vdisk(vdisk.clone())?;
            Ok((vdisk, ticket))
        })?;
        let VDisk { id, name, size_bytes, replicas, .. } = vdisk;
        self.control.wait_for_edit(id, ticket)?;
        self.control
            .wait_for(move |it| (it.phases.get(&id) != Some(&Phase::Opening)).then_some(()));
        self.shards.sync();
        info!(vdisk = name, size_bytes, replicas, "made a vDisk");
        Ok(id)
    }

    pub fn resize_vdisk(&self, name: &str, size_bytes: u64) -> Result<VdiskView> {
        let size_bytes = check_size(size_bytes, MIN_VDISK_BYTES)?;
        let view = self.edit_vdisk(name, move |_, vdisk| {
            ensure!(
                size_bytes >= vdisk.size_bytes,
                "vDisk {} holds {}, and can only grow: shrinking would cut off its data",
                vdisk.name,
                show_size(vdisk.size_bytes)
            );
            vdisk.size_bytes = size_bytes;
            Ok(())
        })?;
        info!(vdisk = name, size_bytes, "resized a vDisk");
        Ok(view)
    }

    pub(super) fn find_image(&self, name: &ImageName) -> Result<Image> {
        let name = name.clone();
        self.control.call(move |ledger| find_image(ledger.catalog.contents(), &name))
    }

    pub(super) fn edit_vdisk(
        &self,
        name: &str,
        edit: impl FnOnce(&Ledger, &mut VDisk) -> Result<()> + Send + 'static,
    ) -> Result<VdiskView> {
        let id = self.find_image(&ImageName { vdisk: name.into(), snapshot: None })?.vdisk;
        self.edit_entry(id, edit)?;
        self.vdisk_view(id)
    }

    /// Changes a vDisk's entry in the catalog, and returns once that is durable and in force. After
    /// an error nothing has changed.
    pub(super) fn edit_entry(
        &self,
        id: VdiskId,
        edit: impl FnOnce(&Ledger, &mut VDisk) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let ticket = self.control.call(move |ledger| {
            let vdisk = ledger.catalog.contents().vdisk(id).filter(|it| it.stage != Stage::Deleted);
            let mut vdisk = vdisk.context("the vDisk has just been deleted, or has moved")?.clone();
            ledger.check_owned(id)?;
            edit(ledger, &mut vdisk)?;
            anyhow::Ok(ledger.update_vdisk(vdisk)?)
        })?;
        self.control.wait_for_edit(id, ticket)?;
        self.shards.sync();
        Ok(())
    }

    /// Returns the vDisk as it was.
    pub fn delete_vdisk(&self, name: &ImageName) -> Result<VdiskView> {
        let image = self.find_image(name)?;
        let view = self.vdisk_view(image.vdisk)?;
        self.delete(image).with_context(|| format!("cannot delete vDisk {name}"))?;
        info!(vdisk = view.name, "deleted a vDisk");
        Ok(view)
    }

    /// Returns once the vDisks that have left the catalog have given back their slots.
    pub(super) fn delete(&self, image: Image) -> Result<()> {
        self.shards.while_blocked(image, || {
            let ticket = self.control.call(move |ledger| ledger.delete(image));
            self.control.wait_for_edit(image.vdisk, ticket?)
        })??;
        self.control.wait_for(|ledger| {
            let is_deleting = |phase: &Phase| matches!(phase, Phase::Deleting { .. });
            (ledger.shards_have_stopped || !ledger.phases.values().any(is_deleting)).then_some(())
        });
        self.shards.sync();
        Ok(())
    }

    pub(super) fn vdisk_view(&self, id: VdiskId) -> Result<VdiskView> {
        let overview = self.overview();
        let vdisk = overview.contents.vdisk(id).context("the vDisk has just been deleted")?;
        Ok(overview.vdisk(vdisk))
    }
}
