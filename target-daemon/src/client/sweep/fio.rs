//! One run of fio.

use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use api::{ensure, err};
use serde::Serialize;
use serde_json::Value;

use crate::cli::SweepOptions;
use crate::system::cannot_run;

/// Of reads and writes together, as the host timed them.
#[derive(Serialize)]
pub struct Measured {
    pub iops: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
}

pub fn run(options: &SweepOptions, depth: u16) -> Result<Measured> {
    let path = std::path::absolute(&options.device)?;
    let path = path.to_str().context(err!(InvalidArgument, "fio needs a path in UTF-8"))?;
    let output = Command::new("fio")
        .args((options.writes == 0).then_some("--readonly"))
        .args(["--output-format=json", "--name=sweep"])
        .args(["--ioengine=libaio", "--direct=1", "--thread"])
        .args(["--allow_file_create=0", "--norandommap", "--randrepeat=0", "--time_based"])
        .args(["--unified_rw_reporting=1", "--lat_percentiles=1", "--percentile_list=50:99:99.9"])
        // To fio a colon parts two names, as in /dev/disk/by-path.
        .arg(format!("--filename={}", path.replace(':', "\\:")))
        .arg(if options.writes == 0 { "--rw=randread" } else { "--rw=randrw" })
        .arg(format!("--rwmixwrite={}", options.writes))
        .args([format!("--bs={}", options.block_size), format!("--iodepth={depth}")])
        .arg(format!("--runtime={}ms", options.runtime.as_millis()))
        .stdin(Stdio::null())
        .output()
        .map_err(|error| cannot_run("fio", "`apt install fio`", error))?;
    let printed = String::from_utf8_lossy(&output.stdout);
    // Its notes come before the JSON.
    let (notes, json) = printed.split_at(printed.find('{').unwrap_or(printed.len()));
    let messages = (String::from_utf8_lossy(&output.stderr) + notes).trim().replace('\n', "; ");
    ensure!(output.status.success(), Internal, "fio ended with {}: {messages}", output.status);
    let report: Value = serde_json::from_str(json).context("cannot read fio's report")?;
    let mixed = &report["jobs"][0]["mixed"];
    let figure =
        |value: &Value| value.as_f64().with_context(|| format!("fio timed no request: {messages}"));
    let percentile = |key: &str| figure(&mixed["lat_ns"]["percentile"][key]).map(|ns| ns / 1e3);
    Ok(Measured {
        iops: figure(&mixed["iops"])?,
        p50_us: percentile("50.000000")?,
        p99_us: percentile("99.000000")?,
        p999_us: percentile("99.900000")?,
    })
}
