//! The commands on disks.

use std::sync::Arc;

use anyhow::{Context, Result};
use api::{DiskName, DiskSpec, DiskView, VdiskView};
use derive_new::new;
use node::control::Task;
use node::control::commands::disks;
use node::shard::Freshness::Exact;
use placement_core::DiskId;
use serde::Serialize;

use crate::control::ControlHandle;
use crate::daemon::pool::{Members, Watchdog, find_disk};
use crate::daemon::status::Reporter;

#[derive(new)]
pub struct DiskCommands {
    control: ControlHandle,
    members: Arc<Members>,
    watchdog: Arc<Watchdog>,
    reporter: Arc<Reporter>,
}

impl DiskCommands {
    pub fn add_disk(&self, spec: DiskSpec) -> Result<DiskView> {
        let at_risk = || first_at_risk(self.reporter.status(Exact).vdisks);
        Ok(self.reporter.disk(self.members.add(spec, at_risk)?)?)
    }

    pub fn fail_disk(&self, name: &DiskName) -> Result<DiskView> {
        let id = find_disk(&self.control, name)?;
        let disk = self.reporter.disk(id)?;
        if disk.state.is_working() {
            self.watchdog
                .fail_if_spare(id, "it was failed by `sidestep disk fail`".into(), vec![id])
                .with_context(|| format!("cannot fail {disk}"))?;
            self.control.run(disks::await_votes);
        }
        Ok(self.reporter.disk(id)?)
    }

    /// Starts a removal, and finishes it too if the disk is empty.
    pub fn remove_disk(&self, name: &DiskName) -> Result<DiskView> {
        let overview = self.reporter.overview(Exact);
        let vdisks = overview.contents().vdisks.iter().map(|it| overview.vdisk(it));
        let at_risk = first_at_risk(vdisks);
        let view = self.change_role(name, |task, id| disks::remove(task, id, at_risk))?;
        self.control.run(move |task| disks::await_departure(task, DiskId(view.id)));
        Ok(view)
    }

    pub fn was_erased(&self, id: DiskId) -> bool {
        self.control.run(move |task| disks::was_erased(task, id))
    }

    /// Answers another node's watchdog.
    pub fn testify(&self, disk: Option<DiskId>, doubtful: &[DiskId]) -> impl Serialize {
        self.watchdog.testify(disk, doubtful)
    }

    pub fn change_role<F: Future<Output = api::Result<()>> + 'static>(
        &self,
        name: &DiskName,
        command: impl FnOnce(Task, DiskId) -> F + Send + 'static,
    ) -> Result<DiskView> {
        let id = find_disk(&self.control, name)?;
        let before = self.reporter.disk(id)?;
        self.control.run(move |task| command(task, id))?;
        // A disk that was empty may have left already.
        Ok(self.reporter.disk(id).unwrap_or(before))
    }
}

/// A vDisk that lacks some of its data.
fn first_at_risk(vdisks: impl IntoIterator<Item = VdiskView>) -> Option<String> {
    Some(vdisks.into_iter().find(|it| !it.unreadable.is_empty() || it.stranded_groups > 0)?.name)
}
