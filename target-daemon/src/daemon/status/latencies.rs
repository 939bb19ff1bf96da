//! The histograms that `hist` and the metrics show.

use std::time::Instant;

use anyhow::Result;
use api::{DiskName, Histograms, Latencies, LatencySource, bail, ensure};
use derive_new::new;
use ebpf_probes::Watch;
use node::shard::VdiskId;
use placement_core::DiskId;
use shards::Shards;

use crate::control::ControlHandle;
use crate::daemon::pool::{Devices, find_disk};
use crate::latency::{of_kernel, view};
use crate::system::unix_seconds;

#[derive(new)]
pub struct LatencyReader<'a> {
    control: &'a ControlHandle,
    shards: &'a Shards,
    devices: &'a Devices,
    started: Instant,
}

impl LatencyReader<'_> {
    pub fn of_disk(&self, id: DiskId) -> Latencies {
        self.shards.disk_latencies(id).unwrap_or_default()
    }

    pub fn of_disk_in_kernel(&self, id: DiskId) -> Option<Latencies> {
        self.devices.watches().remove(&id)?.ok().as_ref().map(of_kernel)
    }

    pub fn of_vdisk(&self, id: VdiskId) -> Option<Latencies> {
        self.shards.vdisk_latencies(id)
    }

    pub fn histograms(
        &self,
        disk: Option<DiskName>,
        vdisk: Option<String>,
        source: LatencySource,
    ) -> Result<Histograms> {
        let disk = disk.map(|name| find_disk(self.control, &name)).transpose()?;
        let parts = match (source, disk) {
            (LatencySource::Kernel, _) if vdisk.is_some() => bail!(
                InvalidArgument,
                "the kernel sees disks, not vDisks: use --disk, or --source target"
            ),
            (LatencySource::Kernel, _) => self.kernel_latencies(disk)?,
            (LatencySource::Target, Some(disk)) => vec![self.of_disk(disk)],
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
        let ids: Vec<_> = match name {
            Some(name) => vec![self.control.find_vdisk(&name)?],
            None => self.control.read(|it| it.vdisks().phases().keys().copied().collect()),
        };
        Ok(ids.into_iter().filter_map(|id| self.of_vdisk(id)).collect())
    }

    /// Of one disk or of all, with a device that lies under several counted once.
    fn kernel_latencies(&self, only: Option<DiskId>) -> Result<Vec<Latencies>> {
        if let Some(reason) = self.devices.why_probes_are_off() {
            bail!(FailedPrecondition, "the probes are off: {reason}");
        }
        let (drives, all) = (self.control.disks(), self.devices.watches());
        let (mut watches, mut obstacle) = (Vec::<&Watch>::new(), String::new());
        for drive in drives.values().filter(|drive| only.is_none_or(|id| id == drive.member.id)) {
            match all.get(&drive.member.id) {
                Some(Ok(watch)) if watches.iter().any(|it| it.shares_device_with(watch)) => {}
                Some(Ok(watch)) => watches.push(watch),
                Some(Err(reason)) => obstacle = format!("{drive}: {reason}"),
                None => obstacle = format!("{drive}: it is missing"),
            }
        }
        ensure!(!watches.is_empty(), FailedPrecondition, "the kernel has no view of {obstacle}");
        Ok(watches.into_iter().map(of_kernel).collect())
    }
}
