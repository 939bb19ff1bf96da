//! Emptying disks, to keep them idle or to remove them.

use anyhow::Result;
use api::{DiskName, DiskView, VdiskView};
use node::control::DiskCommand;
use placement_core::DiskId;

use super::Daemon;

impl Daemon {
    pub fn drain_disk(&self, name: &DiskName) -> Result<DiskView> {
        self.change_role(self.find_disk(name)?, DiskCommand::Drain)
    }

    pub fn cancel_drain(&self, name: &DiskName) -> Result<DiskView> {
        self.change_role(self.find_disk(name)?, DiskCommand::CancelDrain)
    }

    /// Starts a removal, and finishes it too if the disk is empty.
    pub fn remove_disk(&self, name: &DiskName) -> Result<DiskView> {
        let (id, overview) = (self.find_disk(name)?, self.overview());
        let vdisks = overview.state.contents.vdisks.iter().map(|it| overview.vdisk(it));
        let at_risk = first_at_risk(&Vec::from_iter(vdisks));
        let view = self.change_role(id, |disk| DiskCommand::Remove { disk, at_risk })?;
        self.control.tell(DiskCommand::AwaitDeparture(id));
        Ok(view)
    }

    fn change_role(
        &self,
        id: DiskId,
        command: impl FnOnce(DiskId) -> DiskCommand,
    ) -> Result<DiskView> {
        let before = self.disk_view(id)?;
        self.control.run(command(id))?;
        // A disk that was empty may have left already.
        Ok(self.disk_view(id).unwrap_or(before))
    }
}

/// A vDisk that lacks some of its data.
pub(super) fn first_at_risk(vdisks: &[VdiskView]) -> Option<String> {
    let is_at_risk = |vdisk: &&VdiskView| !vdisk.unreadable.is_empty() || vdisk.stranded_groups > 0;
    vdisks.iter().find(is_at_risk).map(|vdisk| vdisk.name.clone())
}
