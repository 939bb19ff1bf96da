//! The commands that ask a running daemon, and print its answer.

mod export;
mod import;
mod meter;
mod nodes;
mod rates;
mod secret;
mod stats;
mod sweep;
mod tables;
mod top;
mod vdisk_tables;
mod vdisks;
mod wipe;

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;
use api::{
    DiskView, Histograms, Latencies, LatencySource, MemberState, Request, Status, ensure, err,
    printable, word,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cli::{Consent, DiskCommand, HistOptions, Question, Waiting};
use crate::failure::WithAnswer;
use crate::latency::series::Series;
use crate::output::{print, print_data};
use crate::state_dir::StateDir;
use crate::ticker::Ticker;
use meter::Meter;

pub struct Client {
    dir: StateDir,
    json: bool,
}

impl Client {
    pub fn new(dir: StateDir, json: bool) -> Self {
        Self { dir, json }
    }

    pub fn run(self, question: Question) -> Result<()> {
        match question {
            Question::Vdisk(command) => self.vdisk(command),
            Question::Disk(command) => self.disk(command),
            Question::Node(command) => self.node(command),
            Question::Status => self.show(&self.status()?, tables::status),
            Question::Scrub(waiting) => self.scrub(waiting.wait),
            Question::Top(options) => self.top(options),
            Question::Stats(options) => self.stats(options),
            Question::Hist(options) => self.hist(options),
            Question::Sweep(options) => self.sweep(options),
        }
    }

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        Ok(self.dir.client().ask(request)?)
    }

    fn status(&self) -> Result<Status> {
        self.ask(&Request::Status)
    }

    fn show<T: Serialize + ?Sized>(
        &self,
        answer: &T,
        in_words: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        match self.json {
            true => print_data(&serde_json::to_string_pretty(answer)?),
            false => print(&in_words(answer)),
        }
    }

    fn disk(&self, command: DiskCommand) -> Result<()> {
        let (request, waiting) = match command {
            DiskCommand::List => {
                return self
                    .show(&self.ask::<Vec<DiskView>>(&Request::DiskList)?[..], tables::disks);
            }
            DiskCommand::Add { spec, node, waiting } => (Request::DiskAdd { spec, node }, waiting),
            DiskCommand::Drain { disk, cancel: true, waiting } => {
                (Request::DiskCancelDrain { disk }, waiting)
            }
            DiskCommand::Drain { disk, waiting, .. } => (Request::DiskDrain { disk }, waiting),
            DiskCommand::Fail { disk } => (Request::DiskFail { disk }, Waiting { wait: false }),
            DiskCommand::Wipe { path, consent } => return self.wipe(&path, &consent),
            DiskCommand::Remove { disk, waiting } => (Request::DiskRemove { disk }, waiting),
        };
        let asked: DiskView = self.ask(&request)?;
        let mut meter = Meter::new();
        let now = loop {
            let status = self.status()?;
            let now = status.disks.into_iter().find(|disk| disk.id == asked.id);
            match &now {
                Some(disk) if waiting.wait && !is_done(&request, disk)? => {
                    meter.show_and_rest(&format!("{disk} is {}", word(disk.state)), disk.progress);
                }
                _ => break now,
            }
        };
        drop(meter);
        match now {
            Some(disk) => {
                let status = self.status()?;
                self.show(&disk, |disk| tables::changed_disk(disk, &request, &status))
            }
            None => {
                let (id, node) = (placement_core::DiskId(asked.id), asked.node.clone());
                // The disk has left, whether or not its node can still be asked.
                let was_erased = self.ask(&Request::DiskWasErased { id, node }).unwrap_or(false);
                let left = DiskView {
                    state: MemberState::Removed,
                    removing: false,
                    progress: None,
                    ..asked
                };
                self.show(&left, |disk| match was_erased {
                    true => format!("Removed and erased {disk}."),
                    false => format!(
                        "Removed {disk}. It may still hold data: \
                         `sidestep disk wipe` erases that."
                    ),
                })
            }
        }
    }

    fn scrub(&self, wait: bool) -> Result<()> {
        let earlier: u64 = self.ask(&Request::Scrub)?;
        let mut meter = Meter::new();
        let scrub = loop {
            let Status { scrub, cluster, .. } = self.status()?;
            // Each node scrubs its own vDisks, and counts once.
            let is_cluster = cluster.is_some();
            if !wait || (scrub.completed > earlier && (!is_cluster || scrub.running.is_none())) {
                break scrub;
            }
            meter.show_and_rest("scrubbing", scrub.running);
        };
        drop(meter);
        let result = scrub.last.filter(|_| scrub.completed > earlier);
        let is_whole = result.is_none_or(|result| result.unreadable_blocks == 0);
        let error =
            err!(DataLoss, "some blocks have no good replica: `sidestep status` names them");
        if self.json && !is_whole {
            return Err(WithAnswer { answer: serde_json::to_value(scrub)?, error }.into());
        }
        self.show(&scrub, |_| match &result {
            Some(result) => format!("The scrub {}.", tables::scrub_result(result)),
            None => "Scrubbing. `sidestep status` shows the progress.".into(),
        })?;
        if is_whole { Ok(()) } else { Err(error.into()) }
    }

    fn hist(&self, HistOptions { disk, vdisk, source, output }: HistOptions) -> Result<()> {
        let subject = match (&disk, &vdisk, source) {
            (Some(disk), ..) => format!("disk {}", disk.typed),
            (_, Some(vdisk), _) => format!("vDisk {vdisk}"),
            (.., LatencySource::Kernel) => "all disks".into(),
            (.., LatencySource::Target) => "all vDisks".into(),
        };
        let title = format!("Latency of {subject}, as the {} timed it", word(source));
        let (request, interval, count) =
            (Request::Hist { disk, vdisk, source }, output.interval, output.count);
        let (series, look) = (Series::new(&title, Vec::new(), output, self.json), || {
            self.ask::<Histograms>(&request)
        });
        let Some(interval) = interval else {
            let all = look()?;
            return series.print_once(
                &[Latencies::from_views(&all)?],
                Duration::try_from_secs_f64(all.duration_seconds)?,
            );
        };
        series.print_each(Ticker::start(interval, count)?, || {
            Ok(vec![Latencies::from_views(&look()?)?])
        })
    }
}

/// Whether the work that `request` began on `disk` has ended. It is an error if it never will.
fn is_done(request: &Request, disk: &DiskView) -> Result<bool> {
    let state = word(disk.state);
    match request {
        Request::DiskRemove { .. } => {
            ensure!(disk.removing, FailedPrecondition, "the removal of {disk} was cancelled");
            Ok(false)
        }
        Request::DiskDrain { .. } => {
            ensure!(
                matches!(disk.state, MemberState::Draining | MemberState::Drained),
                FailedPrecondition,
                "the drain has stopped: {disk} is {state}"
            );
            Ok(disk.state == MemberState::Drained || disk.removing && disk.used_bytes == 0)
        }
        _ => {
            ensure!(disk.state.is_working(), FailedPrecondition, "{disk} has {state}");
            Ok(disk.state != MemberState::Filling)
        }
    }
}

/// Asks before `harm` is done, unless told not to.
fn confirm(consent: &Consent, harm: &str, question: impl FnOnce() -> Result<String>) -> Result<()> {
    if consent.yes {
        return Ok(());
    }
    let question = question()?;
    ensure!(io::stdin().is_terminal(), InvalidArgument, "{harm}: add --yes");
    write!(io::stderr(), "{} [y/N] ", printable(&question))?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    ensure!(
        matches!(&*answer.trim().to_lowercase(), "y" | "yes"),
        InvalidArgument,
        "nothing was changed"
    );
    Ok(())
}
