//! The targets, each on modelled disks of its own.

use std::any::Any;

use anyhow::{Context, Result};
use api::Status;
use placement_core::Policy;
use serde::Serialize;
use tempfile::TempDir;
use testkit::cores;
use testkit::host::Endpoint;
use testkit::modelled::{ModelledDisk, Options};
use testkit::targets::{Cluster, Daemon, DaemonConfig, Etcd, Spdk, SpdkDisk, daemon_binary};

use super::Plan;

pub const DISK_BYTES: u64 = 2 << 30;
pub const REPLICAS: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Contender {
    LiveNoProbes,
    Spdk,
    #[serde(untagged)]
    #[strum(transparent)]
    Sidestep(Policy),
}

/// A running target. The disks are write-through, so whatever either kind acknowledges is durable
/// on two of them. Every target gets the same one core; the load and the disks run where there is room.
pub struct Rig {
    // The target goes first, since it holds the disks open.
    pub daemon: Option<Daemon>,
    /// SPDK, or the daemon's etcd and folder.
    _rest: Box<dyn Any>,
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
            Contender::LiveNoProbes => sidestep(Policy::Live, &["--no-probes"]),
            Contender::Spdk => {
                let disks = blank_disks(&sizes)?;
                let paths = std::array::from_fn(|index| disks[index].path().to_owned());
                let folder = plan.spdk.as_ref().context("no SPDK was given")?;
                let spdk = Spdk::start(folder, &SpdkDisk::StripedMirror(paths), cores::first()?)?;
                let endpoint = spdk.endpoint().clone();
                Ok(Self { daemon: None, _rest: Box::new(spdk), endpoint, disks })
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
        let config = match &cluster {
            Some(cluster) => cluster.config(0, "127.0.0.1:0"),
            None => DaemonConfig::new(&binary, dir.path()),
        };
        let daemon = config
            .disks(disks.iter().map(ModelledDisk::path))
            .flags(["--policy", &policy.to_string(), "--replicas", &REPLICAS.to_string()])
            .flags(["--cores", &cores::first()?.to_string()])
            .flags(flags)
            .start()?;
        let endpoint = daemon.create_vdisk("slow-disk", vdisk_bytes)?;
        Ok(Self { daemon: Some(daemon), _rest: Box::new((cluster, dir)), endpoint, disks })
    }

    /// What `sidestep status` says, if the target is Sidestep.
    pub fn status(&self) -> Result<Option<Status>> {
        self.daemon.as_ref().map(Daemon::pool_status).transpose()
    }
}

pub fn blank_disks(sizes: &[u64]) -> Result<Vec<ModelledDisk>> {
    sizes.iter().map(|&size_bytes| ModelledDisk::create(Options::new(size_bytes))).collect()
}
