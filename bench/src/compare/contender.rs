//! The targets in a comparison: starting each, and putting a case's load on it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use testkit::cores::on_core;
use testkit::iscsi_host;
use testkit::load::{self, Workload};
use testkit::targets::{Spdk, SpdkDisk, SpdkEngine, Tgt, TgtEngine};

use super::case::{Case, Figures};
use super::crowd::Crowd;
use super::files::Files;
use super::pool::{Pool, Served, vdisk_name};
use super::suite::Suite;
use super::{Plan, generator};

/// Unmeasured load before each case. A new target's first requests fault its memory in, and a pool
/// that has rested has room that the cleaner made meanwhile.
const LEAD_IN: Duration = Duration::from_secs(1);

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
        let generator = plan.generator_for(suite);
        let duration = generator.run_time(plan.duration);
        let lead_in = LEAD_IN.min(duration);
        let nvme = |endpoint: &_| generator.load_nvme(plan, endpoint, case, lead_in, duration);
        let iscsi = |endpoint: &_, lun| {
            generator::iscsi_perf(endpoint, lun, case, lead_in)?;
            generator::iscsi_perf(endpoint, lun, case, duration)
        };
        match self {
            Self::Sidestep(served) if suite == Suite::Vdisks => {
                let mut crowd = Crowd::attach(&served.hosts(), case)?;
                crowd.measure(lead_in)?;
                served.watch(duration, || crowd.measure(duration))
            }
            Self::Sidestep(served) => {
                let hosts = served.hosts();
                let target =
                    iscsi_host::Endpoint::vdisk(served.daemon.iscsi_address(), &vdisk_name(0));
                served.watch(lead_in + duration, || match suite {
                    Suite::Iscsi => iscsi(&target, 0),
                    _ => nvme(&hosts[0]),
                })
            }
            Self::Spdk(spdk) => nvme(spdk.endpoint()),
            Self::SpdkIscsi(spdk) => iscsi(spdk.endpoint(), 0),
            Self::Tgt(tgt) => iscsi(tgt.endpoint(), Tgt::LUN),
            Self::RawFiles(pair) => {
                on_core(plan.target_core, || generator::fio(pair, case, lead_in, duration))
            }
        }
    }
}
