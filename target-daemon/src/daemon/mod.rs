//! `sidestep serve`: wiring the pool, the shards and the control thread, and answering commands.

mod commands;
mod http;
mod log;
mod pool;
pub mod startup;
mod status;

use std::io::{self, Write};
use std::net::TcpListener;
use std::time::Duration;
use std::{process, thread};

use anyhow::Result;
use api::{Status, VdiskState, bail, printable};
use node::control::commands::lifecycle;
use node::shard::Freshness;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{info, warn};

use self::pool::maintenance::{self, ScrubSchedule};
use self::pool::sparse_files;
use self::startup::Started;
use crate::cli::ServeOptions;
use crate::control::ControlHandle;
use crate::peering::Cluster;
use crate::state_dir::StateDir;
use crate::stderr;
use crate::system::spawn;

/// How long a shutdown waits for the disks.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(20);

/// How long the report of a panic may take.
const PANIC_TIMEOUT: Duration = Duration::from_secs(5);

pub fn serve(dir: &StateDir, options: ServeOptions, json: bool) -> Result<()> {
    let log = log::Log::install()?;
    abort_on_panic();
    let (_occupancy, listener) = dir.occupy()?;
    let http = http::listen(options.http)?;
    let address = http.as_ref().map(TcpListener::local_addr).transpose()?;
    let Started { control, shards, cluster, devices, members, reporter, server } =
        startup::start(dir, &options, address)?;
    let signals = Signals::new([SIGTERM, SIGINT])?;
    sparse_files::watch(control.clone(), devices)?;
    shards.accept_hosts();
    spawn("socket", move || server.serve(&listener))?;
    let (tended, scrubs) =
        ((control.clone(), members.clone()), ScrubSchedule(options.scrub_interval.into()));
    spawn("maintenance", move || maintenance::run(&tended.0, &tended.1, scrubs))?;
    spawn("hotplug", move || members.watch_hotplug())?;
    if let Some(listener) = http {
        http::start(listener, control.clone(), reporter.clone(), log)?;
    }
    // Serving goes on even if nobody reads standard output.
    let status = reporter.status(Freshness::Exact);
    spawn("announce", move || {
        stderr::flush();
        let _ = announce(&status, json);
    })?;
    notify(NotifyState::Ready);
    stop_on(signals, control, cluster)
}

/// A daemon that has lost a thread would hang its hosts, while a restart recovers. Only a command
/// may fail alone.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if thread::current().name() == Some(commands::COMMAND_THREAD) {
            return report(panic);
        }
        // The report can hang: on a full pipe, or on a backtrace for which there is no memory.
        let watchdog = spawn("abort", || {
            thread::sleep(PANIC_TIMEOUT);
            process::abort()
        });
        if watchdog.is_err() {
            stderr::print(panic.to_string());
        }
        stderr::flush();
        if watchdog.is_ok() {
            report(panic);
        }
        process::abort();
    }));
}

pub fn announce(status: &Status, json: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if json {
        return writeln!(out, "{}\nready", serde_json::to_string(status)?);
    }
    for problem in &status.problems {
        writeln!(out, "Warning: {}", printable(problem))?;
    }
    for address in &status.nvme_tcp {
        writeln!(out, "Serving NVMe/TCP on {address}")?;
    }
    for address in &status.iscsi {
        writeln!(out, "Serving iSCSI on {address}")?;
    }
    if let Some(address) = status.http {
        writeln!(out, "Serving the dashboard on http://{address}")?;
    }
    let online = status.vdisks.iter().filter(|vdisk| vdisk.state == VdiskState::Online);
    let commands: Vec<_> = online.flat_map(|vdisk| vdisk.attach_commands(status)).collect();
    if status.vdisks.is_empty() {
        writeln!(out, "Make a vDisk, and see how to attach it, with:")?;
        writeln!(out, "  sidestep vdisk create NAME --size 10G")?;
    } else if !commands.is_empty() {
        writeln!(out, "Attach a vDisk on Linux with:\n  {}", commands.join("\n  "))?;
    }
    writeln!(out, "ready")
}

/// Tells systemd how far the daemon is. Without `$NOTIFY_SOCKET` nothing is sent.
fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        warn!("cannot reach the service manager: {error}");
    }
}

fn stop_on(mut signals: Signals, control: ControlHandle, cluster: Cluster) -> Result<()> {
    signals.forever().next();
    notify(NotifyState::Stopping);
    info!("stopping: finishing outstanding I/O and checkpointing");
    let (stopped, outcome) = crossbeam_channel::bounded(2);
    let interrupted = stopped.clone();
    spawn("signals", move || _ = interrupted.send(signals.forever().next().is_none()))?;
    spawn("shutdown", move || {
        if control.run(lifecycle::stop) {
            cluster.leave();
        } else {
            warn!("etcd took no checkpoint: the next owner recovers every acknowledged write");
        }
        let _ = stopped.send(true);
    })?;
    let cause = match outcome.recv_timeout(SHUTDOWN_TIMEOUT) {
        Ok(true) => {
            info!("stopped");
            return Ok(());
        }
        Ok(false) => "a second signal came".into(),
        Err(_) => format!("the disks did not answer in {} s", SHUTDOWN_TIMEOUT.as_secs()),
    };
    bail!(
        Unavailable,
        "stopped without a checkpoint, because {cause}: the next start recovers every acknowledged write"
    )
}
