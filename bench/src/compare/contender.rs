//! The targets in a comparison: starting each, and putting a case's load on it.

use std::path::PathBuf;

use anyhow::{Context, Result};
use testkit::cores::on_core;
use testkit::iscsi_host;
use testkit::load::{self, Workload};
use testkit::targets::{Spdk, SpdkDisk, SpdkEngine, Tgt, TgtEngine};

use super::Plan;
use super::case::{Case, Figures};
use super::crowd::Crowd;
use super::files::Files;
use super::generator::Job;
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

pub enum Running {
    Sidestep(Box<Served>),
    Spdk(Spdk),
    SpdkIscsi(Spdk<iscsi_host::Endpoint>),
    Tgt(Tgt),
    RawFiles([PathBuf; 2]),
}

impl Contender {
    /// Starts the target, full of data, with all of its threads on the target's core.
    pub fn start(&self, plan: &Plan, suite: Suite, files: &Files) -> Result<Running> {
        let running = on_core(plan.target_core, || self.launch(plan, suite, files))?;
        let filled = match &running {
            Running::Sidestep(served) => served.vdisks().try_for_each(|it| load::fill(&it)),
            Running::Spdk(spdk) if suite == Suite::Memory => load::fill(spdk.endpoint()),
            _ => Ok(()),
        };
        filled.context("cannot fill the target")?;
        if let (Running::Sidestep(served), Suite::Steady) = (&running, suite) {
            served.age(plan.overwrites)?;
        }
        Ok(running)
    }

    fn launch(&self, plan: &Plan, suite: Suite, files: &Files) -> Result<Running> {
        let depths = suite.cases(plan).into_iter().map(|case| case.depth);
        let depth = depths.fold(Workload::default().depth, usize::max);
        let pair = || files.pair("peer", plan.size_bytes);
        let spdk = |disk| {
            let (folder, core) = (plan.spdk_folder()?, plan.target_core);
            match suite {
                Suite::Iscsi => Spdk::start_iscsi(folder, &disk, core).map(Running::SpdkIscsi),
                _ => Spdk::start_for_depth(folder, &disk, core, depth).map(Running::Spdk),
            }
        };
        match self.kind {
            Kind::Sidestep(pool) => Ok(Running::Sidestep(pool.serve(plan, files)?.into())),
            Kind::SpdkMirror(engine) => spdk(SpdkDisk::Mirror(pair()?, engine)),
            Kind::SpdkMemory => spdk(SpdkDisk::Memory { size_bytes: plan.size_bytes }),
            Kind::Tgt(engine) => Tgt::start(&pair()?[0], engine, depth).map(Running::Tgt),
            Kind::RawFiles => pair().map(Running::RawFiles),
        }
    }

    pub fn is_called(&self, name: &str) -> bool {
        self.name == name || self.peer == Some(name)
    }

    pub fn describe(&self, plan: &Plan) -> String {
        let mib = plan.size_bytes >> 20;
        match self.kind {
            Kind::Sidestep(pool) => pool.to_string(),
            Kind::SpdkMirror(_) => format!("RAID 1 on 2 × {mib} MiB of files"),
            Kind::SpdkMemory => format!("one memory disk of {mib} MiB"),
            Kind::Tgt(_) => format!("one file of {mib} MiB"),
            Kind::RawFiles => format!("fio on 2 × {mib} MiB of files; two writes count as one"),
        }
    }
}

impl Running {
    pub fn measure(&self, plan: &Plan, suite: Suite, case: Case) -> Result<Figures> {
        let job = Job::new(plan, plan.generator_for(suite), case);
        match self {
            Self::Sidestep(served) if suite == Suite::Vdisks => {
                let mut crowd = Crowd::attach(&served.hosts(), case)?;
                crowd.measure(job.lead_in)?;
                served.watch(job.duration, || crowd.measure(job.duration))
            }
            Self::Sidestep(served) => served.watch(job.lead_in + job.duration, || match suite {
                Suite::Iscsi => job.iscsi(&served.iscsi_endpoint(), 0),
                _ => job.nvme(&served.hosts()[0]),
            }),
            Self::Spdk(spdk) => job.nvme(spdk.endpoint()),
            Self::SpdkIscsi(spdk) => job.iscsi(spdk.endpoint(), 0),
            Self::Tgt(tgt) => job.iscsi(tgt.endpoint(), Tgt::LUN),
            Self::RawFiles(pair) => on_core(plan.target_core, || job.fio(pair)),
        }
    }
}
