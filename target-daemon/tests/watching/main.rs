//! The dashboard, the metrics, `top`, `stats`, `hist` and `probe`, as operators and their tools meet them.

mod dashboard;
mod histograms;
mod http;
mod metrics;
#[expect(dead_code, reason = "the operator's tests use the rest")]
#[path = "../operator/rig.rs"]
mod rig;
mod stats;
mod terminal;

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use testkit::host::{Endpoint, Options, Volume};
use testkit::load::{Load, Workload};
use testkit::process::output_of;
use testkit::targets::Daemon;

/// Markup, quotes, and a character that turns text around.
const AWKWARD_HOST: &str = "nqn.2026-12.test:<img src=x>\"\\\u{202e}";
/// A file's name can also end a line, and clear a terminal.
const AWKWARD_DISK: &str = "<b>\"\x1b[2J\nforged";
const AWKWARD_DISK_SHOWN: &str = r#"<b>"\u{1b}[2J\nforged"#;

fn attach_awkwardly(endpoint: &Endpoint) -> Result<Volume> {
    let mut options = Options::default();
    (options.host_nqn, options.keep_alive) = (AWKWARD_HOST.into(), Duration::ZERO);
    Ok(Volume::connect(endpoint, &options)?)
}

/// Returns the status code and the body.
fn curl(daemon: &Daemon, path: &str, flags: &[&str]) -> Result<(u16, String)> {
    let mut curl = Command::new("curl");
    curl.args(["-sS", "--noproxy", "*", "--write-out", "\n%{http_code}"]).args(flags);
    let output = output_of(curl.arg(format!("http://{}{path}", daemon.http_address()?)))?;
    let (body, code) = output.trim_end().rsplit_once('\n').context("curl printed no code")?;
    Ok((code.parse()?, body.into()))
}

/// Runs `test` while a host overwrites 4 KiB blocks at depth 4.
fn while_writing<T>(endpoint: &Endpoint, test: impl FnOnce() -> Result<T>) -> Result<T> {
    let mut workload = Workload::default();
    (workload.depth, workload.read_percent, workload.duration) = (4, 0, Duration::MAX);
    workload.span_bytes = Some(4 * rig::MIB);
    let (report, outcome) = Load::new(endpoint, &workload).alongside(|remote| {
        remote.wait_for_completions(1);
        test()
    });
    report.map_err(Into::into).and(outcome)
}

/// Disks that take a few milliseconds, so that a load on them leaves the processor free.
fn modelled_disks<const N: usize>() -> [testkit::modelled::ModelledDisk; N] {
    use testkit::modelled::{ModelledDisk, Options, Speed};
    let options = Options::new(1 << 30).with_speed(Speed::new(Duration::from_millis(5), 8));
    [options; N].map(|options| ModelledDisk::create(options).unwrap())
}
