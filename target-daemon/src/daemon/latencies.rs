//! Gathering the histograms that `hist` shows.

use anyhow::{Result, anyhow, bail, ensure};
use api::{DiskName, Histograms, Latencies, LatencySource};
use ebpf_probes::Watch;

use node::control::find_vdisk;
use placement_core::DiskId;

use super::Daemon;
use crate::latency::{of_kernel, view};
use crate::system::unix_seconds;

impl Daemon {
    pub fn histograms(
        &self,
        disk: Option<DiskName>,
        vdisk: Option<String>,
        source: LatencySource,
    ) -> Result<Histograms> {
        let disk = disk.map(|name| self.find_disk(&name)).transpose()?;
        let parts = match (source, disk) {
            (LatencySource::Kernel, _) => {
                ensure!(
                    vdisk.is_none(),
                    "the kernel sees disks, not vDisks: use --disk, or --source target"
                );
                self.kernel_latencies(disk)?
            }
            (LatencySource::Target, Some(disk)) => {
                self.shards.disk_latencies(disk).into_iter().collect()
            }
            (LatencySource::Target, None) => self.vdisk_latencies(vdisk)?,
        };
        let sum = parts.into_iter().reduce(Latencies::merged).unwrap_or_default();
        let duration = self.started.elapsed();
        Ok(Histograms {
            read: view(&sum.read),
            write: view(&sum.write),
            since_unix_seconds: unix_seconds().saturating_sub(duration.as_secs()),
            duration_seconds: duration.as_secs_f64(),
        })
    }

    fn vdisk_latencies(&self, name: Option<String>) -> Result<Vec<Latencies>> {
        let contents = self.control.state().contents;
        let vdisks = match name {
            Some(name) => std::slice::from_ref(find_vdisk(&contents, &name)?),
            None => &contents.vdisks,
        };
        Ok(vdisks.iter().filter_map(|vdisk| self.shards.vdisk_latencies(vdisk.id)).collect())
    }

    /// Of one disk or of all, with a device that lies under several counted once.
    fn kernel_latencies(&self, only: Option<DiskId>) -> Result<Vec<Latencies>> {
        self.probes.as_ref().map_err(|reason| anyhow!("the probes are off: {reason}"))?;
        let (drives, attachments) = (self.control.disks(), self.attachments().clone());
        let (mut watches, mut obstacle) = (Vec::<&Watch>::new(), String::new());
        for drive in drives.values().filter(|drive| only.is_none_or(|id| id == drive.member.id)) {
            match attachments.get(&drive.member.id).map(|attachment| &attachment.watch) {
                Some(Ok(watch)) if watches.iter().any(|it| it.shares_device_with(watch)) => {}
                Some(Ok(watch)) => watches.push(watch),
                Some(Err(reason)) => obstacle = format!("{drive}: {reason}"),
                None => obstacle = format!("{drive}: it is missing"),
            }
        }
        if watches.is_empty() {
            bail!("the kernel has no view of {obstacle}");
        }
        Ok(watches.into_iter().map(of_kernel).collect())
    }
}
