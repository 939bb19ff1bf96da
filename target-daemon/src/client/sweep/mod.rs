//! `sidestep sweep`: fio at each iodepth, with the target's own timing of the same requests.

mod fio;
mod plot;

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::time::Duration;

use anyhow::{Context, Result};
use api::{
    HistogramView, Histograms, Latencies, LatencySource, Request, ensure, err, printable, show_size,
};
use hdrhistogram::Histogram;
use serde::Serialize;

use super::meter::Meter;
use super::tables::{Column, latency, list};
use super::{Client, confirm};
use crate::cli::SweepOptions;
use crate::latency::view;

const TARGET_TIMEOUT: Duration = Duration::from_secs(30);
const SECTOR_BYTES: u64 = 512;

#[derive(Serialize)]
struct Step {
    depth: u16,
    host: fio::Measured,
    target: HistogramView,
    #[serde(skip)]
    timed: Histogram<u64>,
}

pub fn run(client: &Client, mut options: SweepOptions) -> Result<()> {
    options.depths.sort_unstable();
    options.depths.dedup();
    let (options, device) = (&options, options.device.display());
    check(options).with_context(|| format!("cannot sweep {device}"))?;
    let mut before = timed_by_target(client, options)?;
    if options.writes > 0 {
        let harm = format!("--writes destroys the data on {device}");
        confirm(&options.consent, &harm, || Ok(format!("Overwrite {device}?")))?;
    }
    let (mut steps, mut meter) = (Vec::new(), Meter::new());
    for &depth in &options.depths {
        meter.show(&format!("depth {depth}"), None);
        let (host, now) = (fio::run(options, depth)?, timed_by_target(client, options)?);
        let timed = now.since(&before).together();
        ensure!(
            !timed.is_empty(),
            InvalidArgument,
            "the target saw none of fio's requests: check {device}, --vdisk and --target"
        );
        steps.push(Step { depth, host, target: view(&timed), timed });
        before = now;
    }
    drop(meter);
    let (size, writes) = (show_size(options.block_size), options.writes);
    let title = printable(&format!("{size} random I/O on {device}, {writes}% writes"));
    let written = fs::write(&options.plot, plot::sweep(&title, &steps)?);
    let plot = options.plot.display();
    let plotted = if written.is_ok() { format!("\nThe plot is in {plot}.") } else { "".into() };
    client.show(&steps, |steps| text(steps) + &plotted)?;
    written.with_context(|| format!("cannot write {plot}"))
}

fn timed_by_target(client: &Client, options: &SweepOptions) -> Result<Latencies> {
    let vdisk = options.vdisk.clone();
    let views = match options.target {
        Some(target) => ask_over_http(target, vdisk)
            .with_context(|| format!("cannot ask the target at {target} (see its --http)")),
        None => (client.ask(&Request::Hist { disk: None, vdisk, source: LatencySource::Target }))
            .context("cannot ask the target (on another machine it needs --target)"),
    };
    Ok(Latencies::from_views(&views?)?)
}

fn ask_over_http(target: SocketAddr, vdisk: Option<String>) -> Result<Histograms> {
    let request = ureq::get(format!("http://{target}/api/v1/hist"))
        .query_pairs(vdisk.map(|name| ("vdisk", name)));
    let config = request.config().proxy(None).http_status_as_error(false);
    let response = config.timeout_global(Some(TARGET_TIMEOUT)).build().call();
    let mut response = response.map_err(|error| err!(Unavailable, "{error}"))?;
    let body = response.body_mut().read_to_string()?;
    ensure!(response.status() != 404, NotFound, "{}", body.trim());
    ensure!(response.status().is_success(), Unavailable, "{}", body.trim());
    Ok(serde_json::from_str(&body)?)
}

/// A sweep takes a while, so what would spoil it is found first.
fn check(options: &SweepOptions) -> Result<()> {
    let is_aligned = options.block_size > 0 && options.block_size.is_multiple_of(SECTOR_BYTES);
    ensure!(is_aligned, InvalidArgument, "--block-size must be a multiple of {SECTOR_BYTES}");
    let kind = fs::metadata(&options.device)?.file_type();
    ensure!(kind.is_block_device(), InvalidArgument, "it is not a block device");
    // This fails for a device that is mounted, or is a disk of a pool.
    let exclusive = if options.writes > 0 { rustix::fs::OFlags::EXCL.bits() as i32 } else { 0 };
    File::options().read(true).custom_flags(exclusive).open(&options.device)?;
    let plot = std::path::absolute(&options.plot)?;
    let has_folder = plot.parent().is_some_and(|folder| folder.is_dir());
    let can_be_file = has_folder && (plot.is_file() || !plot.exists());
    ensure!(can_be_file, InvalidArgument, "--plot {} cannot be a file", plot.display());
    Ok(())
}

fn text(steps: &[Step]) -> String {
    let columns: &[Column<Step>] = &[
        ("DEPTH", |it| it.depth.to_string()),
        ("IOPS", |it| format!("{:.0}", it.host.iops)),
        ("HOST p50", |it| latency(Some(it.host.p50_us))),
        ("p99", |it| latency(Some(it.host.p99_us))),
        ("p99.9", |it| latency(Some(it.host.p999_us))),
        ("TARGET p50", |it| latency(Some(it.target.p50_us as f64))),
        ("p99", |it| latency(Some(it.target.p99_us as f64))),
        ("p99.9", |it| latency(Some(it.target.p999_us as f64))),
    ];
    list(steps, columns)
}
