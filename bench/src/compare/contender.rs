//! The targets in a comparison: starting each, and putting a case's load on it.

use std::path::PathBuf;

use anyhow::{Context, Result};
use testkit::cores::on_core;
use testkit::host::Endpoint;
use testkit::iscsi_host;
use testkit::load::{self, Workload};
use testkit::targets::{Spdk, SpdkDisk, SpdkEngine, SpdkQueues, Tgt, TgtEngine};

use super::Plan;
use super::case::{Access, Case, Figures};
use super::crowd::Crowd;
use super::files::Files;
use super::generator::Job;
use super::modelled::{self, ModelledPair};
use super::pool::{Pool, Served};
use super::suite::Suite;

#[derive(Clone, Copy, Debug)]
pub struct Contender {
    pub name: &'static str,
    /// The peer that this is one set-up of, or `None` if peers are its measure.
    pub peer: Option<&'static str>,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Sidestep(Pool),
    SpdkMirror(SpdkEngine),
    SpdkMemory,
    Tgt(TgtEngine),
    RawFiles,
}

pub enum Target {
    Sidestep(Box<Served>),
    Spdk(Spdk),
    SpdkSplit(Spdk<Vec<Endpoint>>),
    SpdkIscsi(Spdk<iscsi_host::Endpoint>),
    Tgt(Tgt),
    RawFiles([PathBuf; 2]),
}

pub struct Running {
    // Dropped first, since it has the disks open.
    pub target: Target,
    _modelled: Option<ModelledPair>,
}

impl Contender {
    /// Starts the target, full of data, with all of its threads on the target's core.
    pub fn start(&self, plan: &Plan, suite: Suite, files: &Files) -> Result<Running> {
        let (owner, disk_bytes) = match self.kind {
            Kind::Sidestep(pool) => ("pool", pool.disk_bytes),
            _ => ("peer", plan.size_bytes),
        };
        // Made on the load's core, so that they take no time from the target.
        let modelled =
            (suite == Suite::Guest).then(|| ModelledPair::new(disk_bytes)).transpose()?;
        let pair = || match &modelled {
            Some(disks) => Ok(disks.paths()),
            None => files.pair(owner, disk_bytes),
        };
        let target = on_core(plan.target_core, || self.launch(plan, suite, pair))?;
        let filled = match (&target, suite) {
            (Target::Sidestep(served), _) => served.vdisks().try_for_each(|it| load::fill(&it)),
            (Target::Spdk(spdk), Suite::Memory | Suite::Guest) => load::fill(spdk.endpoint()),
            _ => Ok(()),
        };
        filled.context("cannot fill the target")?;
        if let (Target::Sidestep(served), Suite::Steady) = (&target, suite) {
            served.age(plan.overwrites)?;
        }
        Ok(Running { target, _modelled: modelled })
    }

    fn launch(
        &self,
        plan: &Plan,
        suite: Suite,
        pair: impl Fn() -> Result<[PathBuf; 2]>,
    ) -> Result<Target> {
        let queues = queues(plan, suite);
        let spdk = |disk| {
            let (folder, core, parts) = (plan.spdk_folder()?, plan.target_core, plan.vdisks.into());
            match suite {
                Suite::Iscsi => Spdk::start_iscsi(folder, &disk, core).map(Target::SpdkIscsi),
                Suite::Vdisks => {
                    Spdk::start_split(folder, &disk, core, queues, parts).map(Target::SpdkSplit)
                }
                _ => Spdk::start_with(folder, &disk, core, queues).map(Target::Spdk),
            }
        };
        match self.kind {
            Kind::Sidestep(pool) => Ok(Target::Sidestep(pool.serve(plan, pair)?.into())),
            Kind::SpdkMirror(engine) => spdk(SpdkDisk::Mirror(pair()?, engine)),
            Kind::SpdkMemory => spdk(SpdkDisk::Memory { size_bytes: plan.size_bytes }),
            Kind::Tgt(engine) => Tgt::start(&pair()?[0], engine, queues.depth).map(Target::Tgt),
            Kind::RawFiles => pair().map(Target::RawFiles),
        }
    }

    pub fn is_called(&self, name: &str) -> bool {
        self.name == name || self.peer == Some(name)
    }

    pub fn describe(&self, plan: &Plan, suite: Suite) -> String {
        let mib = plan.size_bytes >> 20;
        match self.kind {
            Kind::Sidestep(pool) => pool.to_string(),
            Kind::SpdkMirror(_) => {
                let mirror = format!("RAID 1 on 2 × {mib} MiB of");
                match suite {
                    Suite::Guest => format!("{mirror} {}", modelled::DESCRIPTION),
                    Suite::Vdisks => {
                        format!("{mirror} files, split into {} subsystems", plan.vdisks)
                    }
                    _ => format!("{mirror} files"),
                }
            }
            Kind::SpdkMemory => format!("one memory disk of {mib} MiB"),
            Kind::Tgt(_) => format!("one file of {mib} MiB"),
            Kind::RawFiles => format!("fio on 2 × {mib} MiB of files; two writes count as one"),
        }
    }
}

/// What a peer's queues need for all of the suite's cases.
fn queues(plan: &Plan, suite: Suite) -> SpdkQueues {
    let (cases, usual) = (suite.cases(plan).into_iter(), SpdkQueues::default());
    if suite == Suite::Vdisks {
        let depths = cases.map(|case| Crowd::host_depth(case, plan.vdisks.into()));
        return SpdkQueues { depth: depths.fold(1, usize::max), ..usual };
    }
    let depth = cases.map(|case| case.depth).fold(Workload::default().depth, usize::max);
    // Sidestep takes more than 4K in a capsule, and so would spare the guest round trips.
    let longest = (suite == Suite::Guest).then(|| Access::MisalignedWrite.block_bytes());
    SpdkQueues { depth, in_capsule_bytes: longest.unwrap_or(usual.in_capsule_bytes) }
}

impl Running {
    pub fn measure(&self, plan: &Plan, suite: Suite, case: Case) -> Result<Figures> {
        let job = Job::new(plan, suite, case);
        let warm_crowd = |hosts: &[Endpoint]| {
            let mut crowd = Crowd::attach(hosts, case)?;
            crowd.measure(job.lead_in).map(|_| crowd)
        };
        match &self.target {
            Target::Sidestep(served) if suite == Suite::Vdisks => {
                let mut crowd = warm_crowd(&served.hosts())?;
                served.watch(job.duration, || crowd.measure(job.duration))
            }
            Target::Sidestep(served) => served.watch(job.lead_in + job.duration, || match suite {
                Suite::Iscsi => job.iscsi(&served.iscsi_endpoint(), 0),
                _ => job.nvme(&served.hosts()[0]),
            }),
            Target::Spdk(spdk) => job.nvme(spdk.endpoint()),
            Target::SpdkSplit(spdk) => warm_crowd(spdk.endpoint())?.measure(job.duration),
            Target::SpdkIscsi(spdk) => job.iscsi(spdk.endpoint(), 0),
            Target::Tgt(tgt) => job.iscsi(tgt.endpoint(), Tgt::LUN),
            Target::RawFiles(pair) => on_core(plan.target_core, || job.fio(pair)),
        }
    }
}
