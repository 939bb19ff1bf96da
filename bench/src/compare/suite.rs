//! What each suite measures, and on which targets.

use std::time::Duration;

use anyhow::{Result, ensure};
use itertools::Itertools;
use serde::Serialize;
use testkit::targets::{SpdkEngine, Tgt, TgtEngine};
use testkit::units::MIB;

use super::Plan;
use super::case::{Access, Case};
use super::contender::{Contender, Kind};
use super::pool::{Medium, Pool};

const DISK_BYTES_MIN: u64 = 128 * MIB;
const STEADY_FULL_PERCENT: u64 = 70;
/// Each vDisk holds groups open for its log, its cleaner and its map, however little it stores.
const OPEN_BYTES_PER_VDISK: u64 = 16 * MIB;
/// The longest that the store puts a checkpoint off, however little is written.
pub const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Suite {
    /// Two replicas on two files, against SPDK's RAID 1 and the raw files
    Files,
    /// 4K writes to a pool that is 70% full, with the cleaner at work
    Steady,
    /// Sidestep with and without flushing
    Flush,
    /// Memory disks against SPDK's, and the idle daemon
    Memory,
    /// 4K reads over iSCSI, against tgt and SPDK
    Iscsi,
    /// Many vDisks against one and against SPDK's RAID 1 in as many parts, and the daemon's memory
    Vdisks,
    /// A misaligned guest's writes on modelled disks, against SPDK's RAID 1. It needs root
    Guest,
    /// The `files` set-up at depths from 1 to 256, with a plot
    Sweep,
}

impl Suite {
    pub fn cases(self, plan: &Plan) -> Vec<Case> {
        use Access::*;
        let accesses: &[_] = match self {
            Self::Files => &[RandomRead, SequentialRead, RandomWrite, SequentialWrite],
            Self::Flush => &[RandomWrite, SequentialWrite],
            Self::Steady => &[RandomWrite],
            Self::Iscsi => &[RandomRead],
            Self::Guest => &[MisalignedWrite],
            Self::Memory | Self::Vdisks | Self::Sweep => &[RandomRead, RandomWrite],
        };
        let is_wanted = |access: &&Access| plan.loads.is_empty() || plan.loads.contains(access);
        let cases = |&access: &Access| {
            let sequential = || vec![plan.sequential_depth.into()];
            let depths = if access.is_random() { self.depths(plan) } else { sequential() };
            depths.into_iter().map(move |depth| Case { access, depth })
        };
        accesses.iter().filter(is_wanted).flat_map(cases).collect()
    }

    /// Of a case, unless `--duration` says otherwise.
    pub fn duration(self) -> Duration {
        let usual = Duration::from_secs(5);
        // Slow disks may take too little in the usual time to bring a checkpoint on.
        if self == Self::Guest { CHECKPOINT_INTERVAL + usual } else { usual }
    }

    fn depths(self, plan: &Plan) -> Vec<usize> {
        let given = match self {
            _ if !plan.depths.is_empty() => &plan.depths[..],
            Self::Files | Self::Flush | Self::Memory => &[1, 32],
            Self::Steady | Self::Iscsi => &[32],
            Self::Vdisks => &[plan.vdisks, 32 * plan.vdisks],
            Self::Guest => &[1, 8],
            Self::Sweep => &[1, 2, 4, 8, 16, 32, 64, 128, 256],
        };
        // Every vDisk gets the same depth.
        let step = if self == Self::Vdisks { plan.vdisks.into() } else { 1 };
        let depths = given.iter().map(|&depth| usize::from(depth).next_multiple_of(step));
        depths.sorted().dedup().collect()
    }

    /// Those that are there to be measured, before `--targets` has chosen among them.
    pub fn contenders(self, plan: &Plan) -> Result<Vec<Contender>> {
        let pool = self.pool(plan)?;
        let ours = |name, pool| Contender { name, peer: None, kind: Kind::Sidestep(pool) };
        let peer = |name, peer, kind| Contender { name, peer: Some(peer), kind };
        let baseline = |name, pool| peer(name, name, Kind::Sidestep(pool));
        let mirrors = [("spdk-aio", SpdkEngine::Aio), ("spdk-uring", SpdkEngine::Uring)]
            .map(|(name, engine)| peer(name, "spdk", Kind::SpdkMirror(engine)));

        let mut all = vec![ours("sidestep", pool)];
        match self {
            Self::Files | Self::Sweep => {
                all.extend(mirrors);
                all.push(peer("raw", "raw", Kind::RawFiles));
            }
            Self::Steady | Self::Guest => all.extend(mirrors),
            Self::Flush => {
                let flushing = Pool { medium: Medium::FlushedFiles, ..pool };
                all = vec![ours("flushing", flushing), baseline("not-flushing", pool)];
            }
            Self::Memory => {
                let disk_bytes = (pool.disk_bytes / 4).max(plan.size_bytes).max(DISK_BYTES_MIN);
                all.push(peer("spdk", "spdk", Kind::SpdkMemory));
                all.push(ours("two-replicas", Pool { disks: 4, replicas: 2, disk_bytes, ..pool }));
            }
            Self::Iscsi => {
                all.extend(mirrors);
                if Tgt::is_installed() {
                    all.push(peer("tgt-aio", "tgt", Kind::Tgt(TgtEngine::Aio)));
                    all.push(peer("tgt-rdwr", "tgt", Kind::Tgt(TgtEngine::Rdwr)));
                }
            }
            Self::Vdisks => {
                let hosts = plan.vdisks.into();
                all = vec![
                    ours("many-vdisks", Pool { vdisks: hosts, hosts, ..pool }),
                    baseline("one-vdisk", pool),
                    baseline("one-shared", Pool { hosts, ..pool }),
                ];
                all.extend(mirrors);
            }
        }
        all.retain(|it| plan.spdk.is_some() || it.peer != Some("spdk"));
        Ok(all)
    }

    fn pool(self, plan: &Plan) -> Result<Pool> {
        let data_bytes = plan.size_bytes;
        let disk_bytes = plan.disk_size_bytes.unwrap_or((4 * data_bytes).max(DISK_BYTES_MIN));
        ensure!(
            disk_bytes > data_bytes
                && disk_bytes >= DISK_BYTES_MIN
                && disk_bytes.is_multiple_of(MIB),
            "--disk-size must be whole MiB, above --size, and 128M or more"
        );
        let medium = Medium::Files;
        let pool =
            Pool { medium, disks: 2, disk_bytes, replicas: 2, data_bytes, vdisks: 1, hosts: 1 };
        Ok(match self {
            Self::Steady => {
                let disk_bytes = data_bytes * 100 / STEADY_FULL_PERCENT / MIB * MIB;
                ensure!(
                    disk_bytes >= DISK_BYTES_MIN,
                    "the steady suite needs a --size of 90M or more"
                );
                Pool { disk_bytes, ..pool }
            }
            Self::Memory => Pool { medium: Medium::Memory, disks: 1, replicas: 1, ..pool },
            Self::Vdisks => {
                let vdisks = u64::from(plan.vdisks);
                ensure!(
                    data_bytes.is_multiple_of(vdisks * MIB),
                    "--size must give each of the {vdisks} vDisks whole MiB"
                );
                Pool { disk_bytes: disk_bytes + vdisks * OPEN_BYTES_PER_VDISK, ..pool }
            }
            Self::Guest => Pool { medium: Medium::Modelled, ..pool },
            Self::Files | Self::Flush | Self::Iscsi | Self::Sweep => pool,
        })
    }
}
