//! The commands on disks.

use std::sync::Arc;

use anyhow::{Context, Result};
use api::{DiskName, DiskSpec, DiskView, VdiskView};
use derive_more::Constructor;
use node::control::DiskCommand;
use node::shard::Freshness::Exact;
use placement_core::DiskId;
use serde::Serialize;

use crate::control::ControlHandle;
use crate::daemon::pool::{Members, Watchdog, find_disk};
use crate::daemon::status::Reporter;

#[derive(Constructor)]
pub struct DiskCommands {
    control: ControlHandle,
    members: Arc<Members>,
    watchdog: Arc<Watchdog>,
    reporter: Arc<Reporter>,
}

impl DiskCommands {
    pub fn add_disk(&self, spec: DiskSpec) -> Result<DiskView> {
        let at_risk = || first_at_risk(&self.reporter.status(Exact).vdisks);
        Ok(self.reporter.disk(self.members.add(spec, at_risk)?)?)
    }

    pub fn fail_disk(&self, name: &DiskName) -> Result<DiskView> {
        let id = find_disk(&self.control, name)?;
        let disk = self.reporter.disk(id)?;
        if disk.state.is_working() {
            self.watchdog
                .fail_if_spare(id, "it was failed by `sidestep disk fail`".into(), vec![id])
                .with_context(|| format!("cannot fail {disk}"))?;
            self.control.tell(DiskCommand::AwaitVotes);
        }
        Ok(self.reporter.disk(id)?)
    }

    pub fn drain_disk(&self, name: &DiskName) -> Result<DiskView> {
        self.change_role(find_disk(&self.control, name)?, DiskCommand::Drain)
    }

    pub fn cancel_drain(&self, name: &DiskName) -> Result<DiskView> {
        self.change_role(find_disk(&self.control, name)?, DiskCommand::CancelDrain)
    }

    /// Starts a removal, and finishes it too if the disk is empty.
    pub fn remove_disk(&self, name: &DiskName) -> Result<DiskView> {
        let (id, overview) = (find_disk(&self.control, name)?, self.reporter.overview(Exact));
        let vdisks = overview.state().contents.vdisks.iter().map(|it| overview.vdisk(it));
        let at_risk = first_at_risk(&Vec::from_iter(vdisks));
        let view = self.change_role(id, |disk| DiskCommand::Remove { disk, at_risk })?;
        self.control.tell(DiskCommand::AwaitDeparture(id));
        Ok(view)
    }

    pub fn was_erased(&self, id: DiskId) -> bool {
        self.control.get(DiskCommand::WasErased(id))
    }

    /// Answers another node's watchdog.
    pub fn testify(&self, disk: Option<DiskId>, doubtful: &[DiskId]) -> impl Serialize {
        self.watchdog.testify(disk, doubtful)
    }

    fn change_role(
        &self,
        id: DiskId,
        command: impl FnOnce(DiskId) -> DiskCommand,
    ) -> Result<DiskView> {
        let before = self.reporter.disk(id)?;
        self.control.run(command(id))?;
        // A disk that was empty may have left already.
        Ok(self.reporter.disk(id).unwrap_or(before))
    }
}

/// A vDisk that lacks some of its data.
fn first_at_risk(vdisks: &[VdiskView]) -> Option<String> {
    let is_at_risk = |vdisk: &&VdiskView| !vdisk.unreadable.is_empty() || vdisk.stranded_groups > 0;
    vdisks.iter().find(is_at_risk).map(|vdisk| vdisk.name.clone())
}
