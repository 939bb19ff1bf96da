//! Sidestep as a contender: its pool, and what it says of itself under load.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use api::{MemberState, Status, Written};
use tempfile::TempDir;
use testkit::host::Endpoint;
use testkit::iscsi_host;
use testkit::load::{Load, Workload};
use testkit::process::proc_figure;
use testkit::targets::{Daemon, DaemonConfig, daemon_binary};

use super::case::{Access, Figures};
use super::{Plan, modelled};

/// A daemon that has written nothing for this long has no checkpoint or cleaning left.
const SETTLE_TIME: Duration = Duration::from_secs(2);
/// Processor time is counted in ticks of 10 ms, so the idle daemon is watched for longer than a case.
const IDLE_PERIODS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, derive_more::Display)]
pub enum Medium {
    #[display("files with flush=never")]
    Files,
    #[display("files")]
    FlushedFiles,
    #[display("memory")]
    Memory,
    #[display("{}", modelled::DESCRIPTION)]
    Modelled,
}

#[derive(Clone, Copy, Debug, derive_more::Display)]
#[display(
    "{vdisks} × {} MiB vDisk, replicas {replicas}, hosts {hosts}, on {disks} × {} MiB of \
     {medium}: {:.1}% full",
    (data_bytes / *vdisks as u64) >> 20,
    disk_bytes >> 20,
    100.0 * *data_bytes as f64 / self.capacity_bytes() as f64
)]
pub struct Pool {
    pub medium: Medium,
    pub disks: usize,
    pub disk_bytes: u64,
    pub replicas: u64,
    /// The size of all vDisks together.
    pub data_bytes: u64,
    pub vdisks: usize,
    /// Each has one I/O queue, and they are spread over the vDisks.
    pub hosts: usize,
}

pub struct Served {
    daemon: Daemon,
    pool: Pool,
    files: Vec<PathBuf>,
    _dir: TempDir,
}

impl Pool {
    /// `pair` gives the disks, unless they are memory.
    pub fn serve(self, plan: &Plan, pair: impl Fn() -> Result<[PathBuf; 2]>) -> Result<Served> {
        let (files, specs) = if self.medium == Medium::Memory {
            (Vec::new(), vec![format!("mem:{}", self.disk_bytes); self.disks])
        } else {
            let pair = pair()?;
            let files = if self.medium == Medium::Modelled { Vec::new() } else { pair.to_vec() };
            let option = if self.medium == Medium::Files { ",flush=never" } else { "" };
            (files, pair.map(|path| format!("{}{option}", path.display())).to_vec())
        };
        let dir = TempDir::new()?;
        let daemon = DaemonConfig::new(daemon_binary(plan.site.sidestep.as_deref())?, dir.path())
            .disks(specs)
            .flags(["--replicas", &self.replicas.to_string()])
            .flags(["--cores", &plan.target_core.to_string()])
            .flags(&plan.serve_flags)
            .start()?;
        for index in 0..self.vdisks {
            daemon.create_vdisk(&vdisk_name(index), self.data_bytes / self.vdisks as u64)?;
        }
        Ok(Served { daemon, pool: self, files, _dir: dir })
    }

    /// What hosts could store if the disks held nothing else.
    fn capacity_bytes(&self) -> u64 {
        self.disk_bytes * self.disks as u64 / self.replicas
    }
}

fn stored(written: &Written) -> u64 {
    written.log_bytes + written.cleaner_bytes + written.map_bytes
}

fn vdisk_name(index: usize) -> String {
    format!("compare-{index}")
}

impl Served {
    pub fn vdisks(&self) -> impl Iterator<Item = Endpoint> + Clone {
        (0..self.pool.vdisks).map(|index| self.daemon.endpoint(&vdisk_name(index)))
    }

    pub fn iscsi_endpoint(&self) -> iscsi_host::Endpoint {
        iscsi_host::Endpoint::vdisk(self.daemon.iscsi_address(), &vdisk_name(0))
    }

    /// Where each host attaches.
    pub fn hosts(&self) -> Vec<Endpoint> {
        self.vdisks().cycle().take(self.pool.hosts).collect()
    }

    /// Overwrites at random, `passes` times as much as the pool holds.
    pub fn age(&self, passes: f64) -> Result<()> {
        let blocks = self.pool.capacity_bytes() / Access::RandomWrite.block_bytes();
        let workload = Workload { read_percent: 0, ..Workload::default().endless() };
        let (report, _) = Load::new(&self.hosts()[0], &workload)
            .alongside(|remote| remote.wait_for_completions((passes * blocks as f64) as u64));
        report.map(drop).context("cannot age the pool")
    }

    /// Adds the daemon's own figures to those of `measure`, which loads it for `loaded`.
    pub fn watch(
        &self,
        loaded: Duration,
        measure: impl FnOnce() -> Result<Figures>,
    ) -> Result<Figures> {
        let (before, cpu_before) = (self.status()?.written, self.daemon.cpu_time()?);
        let figures = measure()?;
        let cpu_share = (self.daemon.cpu_time()? - cpu_before).div_duration_f64(loaded);
        let Status { written, disks, .. } = self.status()?;
        let host_bytes = written.host_bytes - before.host_bytes;
        let used_percent: f64 = disks.iter().map(|disk| disk.used_percent).sum();
        let peak_resident_kib = proc_figure(self.daemon.pid(), "status", "VmHWM")?;
        Ok(Figures {
            cpu_us_per_io: Some(1e6 * cpu_share / figures.iops),
            amplification: (host_bytes > 0)
                .then(|| (stored(&written) - stored(&before)) as f64 / host_bytes as f64),
            used_percent: Some(used_percent / disks.len() as f64),
            allocated_percent: self.allocated_percent()?,
            peak_resident_mib: Some(peak_resident_kib as f64 / 1024.0),
            ..figures
        })
    }

    /// The share of one core that the daemon uses with no host attached, once it has tidied up.
    pub fn idle_cpu_percent(&self, period: Duration) -> Result<f64> {
        let total = |it: Written| it.host_bytes + it.repair_bytes + stored(&it);
        let mut last_written = None;
        while let written = Some(total(self.status()?.written))
            && written != last_written
        {
            last_written = written;
            thread::sleep(SETTLE_TIME);
        }
        let (start, before) = (Instant::now(), self.daemon.cpu_time()?);
        thread::sleep(period * IDLE_PERIODS);
        Ok(100.0 * (self.daemon.cpu_time()? - before).div_duration_f64(start.elapsed()))
    }

    fn status(&self) -> Result<Status> {
        let status = self.daemon.pool_status()?;
        // A pool that had lost a disk would be writing one replica.
        let lost = [MemberState::Failed, MemberState::Missing];
        let has_lost = status.disks.iter().any(|disk| lost.contains(&disk.state));
        ensure!(!has_lost, "the pool lost a disk: {}", status.problems.join("; "));
        Ok(status)
    }

    fn allocated_percent(&self) -> Result<Option<f64>> {
        let sectors = self.files.iter().map(|path| Ok(fs::metadata(path)?.blocks()));
        let bytes = 512 * sectors.sum::<Result<u64>>()?;
        let whole_bytes = self.pool.disk_bytes * self.files.len() as u64;
        Ok((whole_bytes > 0).then(|| 100.0 * bytes as f64 / whole_bytes as f64))
    }
}
