//! A `sidestep` daemon, driven through its command line as a user would.

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use rustix::process::Signal;
use serde::Deserialize;
use serde_json::Value;

use super::TIMEOUT;
use crate::host::Endpoint;
use crate::process::{Process, output_of, tail};

/// The daemon that `--sidestep` names, or else the one beside this program.
pub fn daemon_binary(given: Option<&Path>) -> Result<PathBuf> {
    let beside = || std::env::current_exe().map(|this| this.with_file_name("sidestep"));
    let binary = given.map(Path::to_owned).map_or_else(beside, Ok)?;
    ensure!(binary.is_file(), "there is no {}: build it, or give --sidestep", binary.display());
    Ok(binary)
}

/// How to start a daemon. It serves NVMe/TCP, iSCSI and HTTP on free ports of 127.0.0.1.
#[derive(Clone, Debug, derive_new::new)]
pub struct DaemonConfig {
    #[new(into)]
    binary: PathBuf,
    /// The state folder.
    #[new(into)]
    dir: PathBuf,
    #[new(default)]
    serve_args: Vec<OsString>,
}

impl DaemonConfig {
    /// With another state folder.
    pub fn in_dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: dir.into(), ..self }
    }

    /// Adds a `--disk` for each specification.
    pub fn disks(self, specs: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.flags(specs.into_iter().flat_map(|spec| ["--disk".into(), spec.into()]))
    }

    /// Adds arguments to `serve`.
    pub fn flags(mut self, flags: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.serve_args.extend(flags.into_iter().map(Into::into));
        self
    }

    /// Starts the daemon and waits until it is ready. If it refuses to start, the error has its log.
    pub fn start(self) -> Result<Daemon> {
        self.start_on(Arc::new([reserve_port()?, reserve_port()?]))
    }

    /// Starts the daemon and kills it, ready or not. It is an error if it has ended by itself.
    pub fn kill_after(self, time: Duration) -> Result<()> {
        let mut daemon = self.spawn_on(Arc::new([reserve_port()?, reserve_port()?]))?;
        std::thread::sleep(time);
        daemon.kill()
    }

    fn start_on(self, ports: Arc<[(OwnedFd, SocketAddr); 2]>) -> Result<Daemon> {
        let (daemon, deadline) = (self.spawn_on(ports)?, Instant::now() + TIMEOUT);
        while daemon.process.read_line("getting ready", deadline)? != "ready" {}
        Ok(daemon)
    }

    fn spawn_on(self, ports: Arc<[(OwnedFd, SocketAddr); 2]>) -> Result<Daemon> {
        let (address, iscsi_address) = (ports[0].1, ports[1].1);
        let mut serve = self.command();
        serve.args(["serve", "--nvme-tcp", &address.to_string()]);
        serve.args(["--iscsi", &iscsi_address.to_string()]).args(&self.serve_args);
        if !self.serve_args.iter().any(|arg| arg == "--http") {
            serve.args(["--http", "127.0.0.1:0"]);
        }
        Ok(Daemon { config: self, process: Process::spawn(&serve)?, ports })
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        command.arg("--dir").arg(&self.dir);
        command
    }
}

/// Bound and not listening, so that the daemon can have the port, and nobody is given it while the
/// daemon is down.
fn reserve_port() -> Result<(OwnedFd, SocketAddr)> {
    let socket =
        net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    net::sockopt::set_socket_reuseaddr(&socket, true)?;
    net::bind(&socket, &SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))?;
    let address = net::getsockname(&socket)?.try_into()?;
    Ok((socket, address))
}

/// A daemon that is killed when this is dropped, or when this process dies.
pub struct Daemon {
    config: DaemonConfig,
    process: Process,
    /// For NVMe/TCP and for iSCSI.
    ports: Arc<[(OwnedFd, SocketAddr); 2]>,
}

impl Daemon {
    pub fn address(&self) -> SocketAddr {
        self.ports[0].1
    }

    pub fn iscsi_address(&self) -> SocketAddr {
        self.ports[1].1
    }

    /// It changes with each start.
    pub fn http_address(&self) -> Result<SocketAddr> {
        SocketAddr::deserialize(&self.json(&["status"])?["http"]).context("it serves no HTTP")
    }

    pub fn endpoint(&self, vdisk: &str) -> Endpoint {
        Endpoint::vdisk(self.address(), vdisk)
    }

    pub fn create_vdisk(&self, name: &str, size_bytes: u64) -> Result<Endpoint> {
        self.run(&["vdisk", "create", name, "--size", &size_bytes.to_string()])?;
        Ok(self.endpoint(name))
    }

    /// Runs a command against this daemon and returns what it printed. If it fails, the error has
    /// its message.
    pub fn run(&self, args: &[&str]) -> Result<String> {
        output_of(self.config.command().args(args))
    }

    /// Like [`run`](Self::run), with a line on the command's standard input.
    pub fn run_with_input(&self, args: &[&str], line: &str) -> Result<String> {
        let mut process = Process::spawn(self.config.command().args(args))?;
        // A command that is refused may end before it reads, and then its own message says more.
        let _ = process.write_line(line);
        process.finish(TIMEOUT)
    }

    /// Runs a command with `--json`.
    pub fn json(&self, args: &[&str]) -> Result<Value> {
        let output = self.run(&[args, &["--json"]].concat())?;
        serde_json::from_str(&output).with_context(|| format!("{args:?} printed no JSON: {output}"))
    }

    pub fn pool_status(&self) -> Result<api::Status> {
        serde_json::from_value(self.json(&["status"])?).context("cannot read the daemon's status")
    }

    /// Sends SIGKILL and waits for the end. It is an error if the daemon had died by itself.
    pub fn kill(&mut self) -> Result<()> {
        self.process.signal(Signal::KILL)?;
        self.process.wait(TIMEOUT).map(drop)
    }

    /// Sends SIGTERM and waits for a successful end.
    pub fn terminate(&mut self) -> Result<()> {
        self.process.signal(Signal::TERM)?;
        self.await_end()
    }

    /// Waits for a successful end.
    pub fn await_end(&mut self) -> Result<()> {
        let status = self.process.wait(TIMEOUT)?;
        ensure!(status.success(), "the daemon ended with {status}\n{}", tail(&self.log()));
        Ok(())
    }

    /// Sends SIGSTOP: connections stay open, and nothing answers.
    pub fn freeze(&mut self) -> Result<()> {
        self.process.freeze()
    }

    pub fn thaw(&mut self) -> Result<()> {
        self.process.signal(Signal::CONT)
    }

    /// Starts a killed or terminated daemon again, on the same ports.
    pub fn restart(&mut self) -> Result<()> {
        self.restart_with(self.config.clone())
    }

    /// Like [`restart`](Self::restart), with other disks or flags.
    pub fn restart_with(&mut self, config: DaemonConfig) -> Result<()> {
        *self = config.start_on(self.ports.clone())?;
        Ok(())
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// The processor time it has used since it last started.
    pub fn cpu_time(&self) -> Result<Duration> {
        self.process.cpu_time()
    }

    /// What it has logged since it last started.
    pub fn log(&self) -> String {
        self.process.log()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", tail(&self.log()));
        }
    }
}
