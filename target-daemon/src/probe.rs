//! `sidestep probe`: the kernel's histograms of any block devices, with no pool.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ebpf_probes::Probes;

use crate::cli::ProbeOptions;
use crate::latency::of_kernel;
use crate::latency::series::Series;
use crate::ticker::Ticker;

pub fn run(ProbeOptions { devices, duration, output }: ProbeOptions, json: bool) -> Result<()> {
    let (interval, probes) = (output.interval, Probes::load()?);
    let watch = |path: &PathBuf| {
        probes.watch(path).with_context(|| format!("cannot probe {}", path.display()))
    };
    let watches = devices.iter().map(watch).collect::<Result<Vec<_>>>()?;
    let (look, started) = (|| watches.iter().map(of_kernel).collect::<Vec<_>>(), Instant::now());
    let mut ticks = Ticker::start(interval.or(duration).unwrap_or(Duration::MAX), output.count)?;
    let names = devices.iter().map(|path| path.display().to_string()).collect();
    let series = Series::new("Latency in the kernel's block layer", names, output, json);
    let hint =
        if io::stderr().is_terminal() && duration.is_none() { " Ctrl-C ends it." } else { "" };
    _ = writeln!(io::stderr(), "Counting every process's requests.{hint}");
    if interval.is_some() {
        return series.print_each(ticks, || Ok(look()));
    }
    ticks.next();
    series.print_once(&look(), started.elapsed())
}
