//! The commands on vDisks and snapshots. Each returns once hosts would meet what it did.

use anyhow::{Context, Result};
use api::{AccessChange, ImageName, NewVdisk, Settings, SnapshotView, VdiskView, ensure, err};
use node::control::{Content, Edit, Reply, VdiskCommand, check_size, find_image, find_vdisk};
use node::shard::{Image, VdiskId};
use store::catalog::{Stage, VDisk};
use tracing::info;

use super::Daemon;

impl Daemon {
    pub(super) fn change_vdisk<T: TryFrom<Reply>>(&self, command: VdiskCommand) -> Result<T> {
        Ok(self.control.ask(command).inspect(|_| self.shards.sync())?)
    }

    pub fn create_vdisk(&self, new: NewVdisk, size_bytes: u64) -> Result<VdiskView> {
        self.vdisk_view(self.add_vdisk(new, Content::empty(size_bytes, Stage::Complete)?)?)
    }

    pub fn clone_snapshot(&self, source: &ImageName, new: NewVdisk) -> Result<VdiskView> {
        self.vdisk_view(self.add_vdisk(new, Content::CloneOf(source.clone()))?)
    }

    pub(super) fn add_vdisk(&self, new: NewVdisk, content: Content) -> Result<VdiskId> {
        let command = VdiskCommand::Create(new, content, self.overview().used_bytes());
        let VDisk { id, name, size_bytes, replicas, .. } = *self.change_vdisk::<Box<_>>(command)?;
        info!(vdisk = name, size_bytes, replicas, "made a vDisk");
        Ok(id)
    }

    fn edit_vdisk(&self, name: &str, edit: Edit) -> Result<VdiskView> {
        let id = find_vdisk(&self.control.state().contents, name)?.id;
        self.change_vdisk::<()>(VdiskCommand::Edit(id, edit))?;
        self.vdisk_view(id)
    }

    pub fn resize_vdisk(&self, name: &str, size_bytes: u64) -> Result<VdiskView> {
        let size_bytes = check_size(size_bytes, Stage::Complete)?;
        let view = self.edit_vdisk(name, Edit::Resize { size_bytes })?;
        info!(vdisk = name, size_bytes, "resized a vDisk");
        Ok(view)
    }

    pub fn set_vdisk(&self, name: &str, settings: Settings) -> Result<VdiskView> {
        ensure!(
            settings != Settings::default(),
            InvalidArgument,
            "give something to set: --replicas, --tier, --max-iops, --max-bandwidth or --burst"
        );
        let view = self.edit_vdisk(name, Edit::Set(settings, self.overview().used_bytes()))?;
        let VdiskView { replicas, tier, limits, .. } = &view;
        info!(vdisk = name, replicas, tier, ?limits, "changed a vDisk's settings");
        Ok(view)
    }

    /// If one of the hosts is at fault, nothing changes for any.
    pub fn change_access(&self, vdisk: &str, change: AccessChange) -> Result<VdiskView> {
        let view = self.edit_vdisk(vdisk, Edit::Access(change.clone()))?;
        match change {
            AccessChange::AllowAll => info!(vdisk, host = "all", "allowed"),
            AccessChange::DenyAll => info!(vdisk, host = "all", "no longer allowed"),
            AccessChange::Allow { hosts, .. } => info!(vdisk, host = hosts.join(","), "allowed"),
            AccessChange::Deny { hosts } => {
                info!(vdisk, host = hosts.join(","), "no longer allowed")
            }
        }
        Ok(view)
    }

    pub fn take_snapshot(&self, vdisk: &str, name: &str) -> Result<SnapshotView> {
        let command = VdiskCommand::Snapshot { vdisk: vdisk.into(), name: name.into() };
        let image: Image = self.change_vdisk(command)?;
        info!(vdisk, snapshot = name, "took a snapshot");
        self.snapshot_view(image.vdisk, name)
    }

    pub fn roll_back(&self, name: &ImageName) -> Result<VdiskView> {
        let image: Image = self.change_vdisk(VdiskCommand::RollBack(name.clone()))?;
        info!(vdisk = name.vdisk, snapshot = name.snapshot, "rolled a vDisk back");
        self.vdisk_view(image.vdisk)
    }

    /// Returns the vDisk as it was.
    pub fn delete_vdisk(&self, name: &ImageName) -> Result<VdiskView> {
        let image = find_image(&self.control.state().contents, name)?.0;
        let view = self.vdisk_view(image.vdisk)?;
        self.delete(image).with_context(|| format!("cannot delete vDisk {name}"))?;
        info!(vdisk = view.name, "deleted a vDisk");
        Ok(view)
    }

    /// Returns the snapshot as it was.
    pub fn delete_snapshot(&self, name: &ImageName, snapshot: &str) -> Result<SnapshotView> {
        let image = find_image(&self.control.state().contents, name)?.0;
        let view = self.snapshot_view(image.vdisk, snapshot)?;
        self.delete(image).with_context(|| format!("cannot delete snapshot {name}"))?;
        info!(vdisk = name.vdisk, snapshot, "deleted a snapshot");
        Ok(view)
    }

    pub(super) fn delete(&self, image: Image) -> Result<()> {
        self.change_vdisk(VdiskCommand::Delete(image))
    }

    pub(super) fn vdisk_view(&self, id: VdiskId) -> Result<VdiskView> {
        let overview = self.overview();
        let vdisk = overview.state.contents.vdisk(id);
        Ok(overview.vdisk(vdisk.ok_or_else(|| err!(NotFound, "the vDisk has just been deleted"))?))
    }

    fn snapshot_view(&self, vdisk: VdiskId, name: &str) -> Result<SnapshotView> {
        let view = self.vdisk_view(vdisk)?.snapshots.into_iter().find(|it| it.name == name);
        Ok(view.ok_or_else(|| err!(NotFound, "the snapshot has just been deleted"))?)
    }
}
