//! The commands that ask a running daemon, and print its answer.

mod disks;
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

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;
use api::{
    Conversation, Histograms, Latencies, LatencySource, Request, Status, ensure, err, printable,
    word,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cli::{Consent, HistOptions, Question};
use crate::failure::WithAnswer;
use crate::latency::series::Series;
use crate::output::{print, print_data};
use crate::state_dir::StateDir;
use crate::ticker::Ticker;
use meter::Meter;

pub fn run(dir: StateDir, json: bool, question: Question) -> Result<()> {
    let client = Client { dir, json };
    match question {
        Question::Vdisk(command) => vdisks::run(&client, command),
        Question::Disk(command) => disks::run(&client, command),
        Question::Node(command) => nodes::run(&client, command),
        Question::Status => client.show_answer(&Request::Status, tables::status),
        Question::Scrub(waiting) => scrub(&client, waiting.wait),
        Question::Top(options) => top::run(client, options),
        Question::Stats(options) => stats::run(&client, options),
        Question::Hist(options) => hist(&client, options),
        Question::Sweep(options) => sweep::run(&client, options),
    }
}

/// The daemon to ask, and the form in which to print.
struct Client {
    dir: StateDir,
    json: bool,
}

impl Client {
    fn connect(&self) -> api::Result<Conversation> {
        self.dir.client().connect()
    }

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        Ok(self.connect()?.ask(request)?)
    }

    fn status(&self) -> Result<Status> {
        self.ask(&Request::Status)
    }

    fn show<T: Serialize>(&self, answer: &T, in_words: impl FnOnce(&T) -> String) -> Result<()> {
        match self.json {
            true => print_data(&serde_json::to_string_pretty(answer)?),
            false => print(&in_words(answer)),
        }
    }

    fn show_answer<T: Serialize + DeserializeOwned>(
        &self,
        request: &Request,
        in_words: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        self.show(&self.ask(request)?, in_words)
    }
}

fn scrub(client: &Client, wait: bool) -> Result<()> {
    let earlier: u64 = client.ask(&Request::Scrub)?;
    let mut meter = Meter::new();
    let scrub = loop {
        let Status { scrub, cluster, .. } = client.status()?;
        // Each node scrubs its own vDisks, and counts once.
        if !wait || (scrub.completed > earlier && (cluster.is_none() || scrub.running.is_none())) {
            break scrub;
        }
        meter.show_and_rest("scrubbing", scrub.running);
    };
    drop(meter);
    let result = scrub.last.filter(|_| scrub.completed > earlier);
    let is_whole = result.is_none_or(|result| result.unreadable_blocks == 0);
    let error = err!(DataLoss, "some blocks have no good replica: `sidestep status` names them");
    if client.json && !is_whole {
        return Err(WithAnswer { answer: serde_json::to_value(scrub)?, error }.into());
    }
    client.show(&scrub, |_| match &result {
        Some(result) => format!("The scrub {}.", tables::scrub_result(result)),
        None => "Scrubbing. `sidestep status` shows the progress.".into(),
    })?;
    if is_whole { Ok(()) } else { Err(error.into()) }
}

fn hist(client: &Client, HistOptions { disk, vdisk, source, output }: HistOptions) -> Result<()> {
    let subject = match (&disk, &vdisk, source) {
        (Some(disk), ..) => format!("disk {}", disk.typed),
        (_, Some(vdisk), _) => format!("vDisk {vdisk}"),
        (.., LatencySource::Kernel) => "all disks".into(),
        (.., LatencySource::Target) => "all vDisks".into(),
    };
    let title = format!("Latency of {subject}, as the {} timed it", word(source));
    let (interval, count) = (output.interval, output.count);
    let series = Series::new(&title, Vec::new(), output, client.json);
    let request = Request::Hist { disk, vdisk, source };
    let look = || client.ask::<Histograms>(&request);
    let Some(interval) = interval else {
        let all = look()?;
        let length = Duration::try_from_secs_f64(all.duration_seconds)?;
        return series.print_once(&[Latencies::from_views(&all)?], length);
    };
    let ticks = Ticker::start(interval, count)?;
    series.print_each(ticks, || Ok(vec![Latencies::from_views(&look()?)?]))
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
    let agrees = matches!(&*answer.trim().to_lowercase(), "y" | "yes");
    ensure!(agrees, InvalidArgument, "nothing was changed");
    Ok(())
}
