//! `sidestep serve`: wiring the pool, the shards and the control thread, and answering commands.

mod arrivals;
mod backing;
mod can_lose;
mod cluster_status;
mod demo;
mod departures;
pub mod disk_discovery;
mod draining;
pub mod gathering;
mod hangs;
mod http;
mod latencies;
mod log;
mod members;
mod nodes;
pub mod plan;
mod problems;
mod routing;
mod search;
mod service_manager;
mod socket;
mod startup;
mod status;
mod transfers;
mod upkeep;
mod vdisk_views;
mod vdisks;
mod views;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{process, thread};

use anyhow::{Result, bail};
use api::{Status, VdiskState, printable};
use ebpf_probes::Probes;
use node::control::NodeCommand;
use placement_core::DiskId;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{info, warn};

use crate::cli::ServeOptions;
use crate::control::ControlHandle;
use crate::peering::Cluster;
use crate::shard::Shards;
use crate::state_dir::StateDir;
use crate::stderr;
use crate::system::spawn;

/// How long a shutdown waits for the disks.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(20);

/// How long the report of a panic may take.
const PANIC_TIMEOUT: Duration = Duration::from_secs(5);

/// What the threads that run commands share.
struct Daemon {
    control: ControlHandle,
    shards: Arc<Shards>,
    /// The probes, or why they are off.
    probes: Result<Probes, String>,
    nvme_tcp: Vec<SocketAddr>,
    iscsi: Vec<SocketAddr>,
    http: Option<SocketAddr>,
    policy: String,
    shard_count: usize,
    scrub_interval: Option<Duration>,
    started: Instant,
    started_unix_seconds: f64,
    cluster: Arc<dyn Cluster>,
    /// Of this node's disks that have a device.
    attachments: Mutex<BTreeMap<DiskId, members::Attachment>>,
    arrivals: arrivals::Arrivals,
    /// Held while it is decided whether a disk may be failed.
    failing: Mutex<()>,
}

pub fn serve(dir: &StateDir, options: ServeOptions, json: bool) -> Result<()> {
    let log = log::Log::install()?;
    abort_on_panic();
    let (_occupancy, listener) = dir.occupy()?;
    let http = http::listen(options.http)?;
    let daemon =
        startup::start(dir, options, http.as_ref().map(TcpListener::local_addr).transpose()?)?;
    let signals = Signals::new([SIGTERM, SIGINT])?;
    backing::watch(&daemon)?;
    daemon.shards.accept_hosts();
    let (server, caretaker) = (daemon.clone(), daemon.clone());
    spawn("socket", move || socket::serve(&server, &listener))?;
    spawn("upkeep", move || upkeep::run(&caretaker))?;
    let doorman = daemon.clone();
    spawn("arrivals", move || arrivals::watch(&doorman))?;
    http.map(|listener| http::start(daemon.clone(), log, listener)).transpose()?;
    // Serving goes on even if nobody reads standard output.
    let status = daemon.status();
    spawn("announce", move || {
        stderr::flush();
        let _ = announce(&status, json);
    })?;
    service_manager::report_ready();
    daemon.stop_on(signals)
}

/// A daemon that has lost a thread would hang its hosts, while a restart recovers. Only a command
/// may fail alone.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if thread::current().name() == Some(socket::COMMAND_THREAD) {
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

impl Daemon {
    fn shut_down(&self) {
        match self.control.get(NodeCommand::Stop) {
            true => self.cluster.leave(),
            false => {
                warn!("etcd took no checkpoint: the next owner recovers every acknowledged write")
            }
        }
    }

    fn stop_on(self: Arc<Self>, mut signals: Signals) -> Result<()> {
        signals.forever().next();
        service_manager::report_stopping();
        info!("stopping: finishing outstanding I/O and checkpointing");
        let (stopped, outcome) = crossbeam_channel::bounded(2);
        let interrupted = stopped.clone();
        spawn("signals", move || _ = interrupted.send(signals.forever().next().is_none()))?;
        spawn("shutdown", move || {
            self.shut_down();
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
            "stopped without a checkpoint, because {cause}: the next start recovers every acknowledged write"
        )
    }
}
