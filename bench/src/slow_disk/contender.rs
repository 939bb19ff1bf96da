//! The targets, each on modelled disks of its own.

use std::fmt;

use anyhow::{Context, Result};
use placement_core::Policy;
use serde::{Serialize, Serializer};
use tempfile::TempDir;
use testkit::cores;
use testkit::host::Endpoint;
use testkit::modelled::{ModelledDisk, Options};
use testkit::targets::{
    Cluster, Daemon, DaemonConfig, Etcd, Spdk, SpdkDisk, Status, daemon_binary,
};

use super::Plan;

pub const DISK_BYTES: u64 = 2 << 30;
pub const REPLICAS: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    Sidestep(Policy),
    LiveWithoutProbes,
    Spdk,
}

enum Target {
    Sidestep { daemon: Box<Daemon>, _cluster: Option<Box<Cluster>>, _dir: TempDir },
    Spdk { _spdk: Box<Spdk> },
}

/// A running target. The disks are write-through, so whatever either kind acknowledges is durable
/// on two of them. Every target gets the same one core; the load and the disks run where there is room.
pub struct Rig {
    // The target goes first, since it holds the disks open.
    target: Target,
    pub endpoint: Endpoint,
    pub disks: Vec<ModelledDisk>,
}

impl Rig {
    /// Starts `contender` on four blank disks.
    pub fn start(plan: &Plan, contender: Contender) -> Result<Self> {
        let sizes = [DISK_BYTES; 4];
        let sidestep = |policy, flags| Self::sidestep(plan, policy, flags, &sizes, plan.size_bytes);
        match contender {
            Contender::Sidestep(policy) => sidestep(policy, &[]),
            Contender::LiveWithoutProbes => sidestep(Policy::Live, &["--no-probes"]),
            Contender::Spdk => {
                let disks = blank_disks(&sizes)?;
                let paths = std::array::from_fn(|index| disks[index].path().to_owned());
                let folder = plan.spdk.as_ref().context("no SPDK was given")?;
                let spdk = Spdk::start(folder, &SpdkDisk::StripedMirror(paths), cores::first()?)?;
                let endpoint = spdk.endpoint().clone();
                Ok(Self { target: Target::Spdk { _spdk: spdk.into() }, endpoint, disks })
            }
        }
    }

    pub fn sidestep(
        plan: &Plan,
        policy: Policy,
        flags: &[&str],
        disk_sizes: &[u64],
        vdisk_bytes: u64,
    ) -> Result<Self> {
        let (disks, dir) = (blank_disks(disk_sizes)?, TempDir::new()?);
        let binary = daemon_binary(plan.sidestep.as_deref())?;
        let cluster = (policy == Policy::Bid)
            .then(|| Cluster::new(Etcd::start()?, &binary, dir.path()))
            .transpose()?;
        let config = cluster.as_ref().map_or_else(
            || DaemonConfig::new(&binary, dir.path()),
            |it| it.config(0, "127.0.0.1:0"),
        );
        let daemon = config
            .disks(disks.iter().map(ModelledDisk::path))
            .flags(["--policy", &policy.to_string(), "--replicas", &REPLICAS.to_string()])
            .flags(["--cores", &cores::first()?.to_string()])
            .flags(flags)
            .start()?;
        let endpoint = daemon.create_vdisk("slow-disk", vdisk_bytes)?;
        Ok(Self {
            target: Target::Sidestep {
                daemon: daemon.into(),
                _cluster: cluster.map(Box::new),
                _dir: dir,
            },
            endpoint,
            disks,
        })
    }

    /// What `sidestep status` says, if the target is Sidestep.
    pub fn status(&self) -> Result<Option<Status>> {
        let Target::Sidestep { daemon, .. } = &self.target else { return Ok(None) };
        Status::of(daemon).map(Some)
    }

    /// What the daemon has logged.
    pub fn log(&self) -> Vec<String> {
        let Target::Sidestep { daemon, .. } = &self.target else { return Vec::new() };
        daemon.log().lines().map(str::to_owned).collect()
    }
}

fn blank_disks(sizes: &[u64]) -> Result<Vec<ModelledDisk>> {
    sizes.iter().map(|&size_bytes| ModelledDisk::create(Options::new(size_bytes))).collect()
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Sidestep(policy) => policy.fmt(f),
            Self::LiveWithoutProbes => f.pad("live-no-probes"),
            Self::Spdk => f.pad("spdk"),
        }
    }
}

impl Serialize for Contender {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
