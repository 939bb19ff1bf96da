//! A real etcd, with its data in a temporary folder.

use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use rustix::process::Signal;
use tempfile::TempDir;

use super::{await_service, free_address};
use crate::process::{Process, output_of, tail};

/// A quarter of the defaults, so that it starts sooner and grants leases of one second.
const TIMING: [&str; 2] = ["--heartbeat-interval=25", "--election-timeout=250"];

/// How to start the `etcd` on the path. By default it serves HTTP on a free port of 127.0.0.1, in
/// the network namespace of the calling thread.
#[derive(Clone, Debug, Default)]
pub struct EtcdConfig {
    ip: Option<IpAddr>,
    namespace: Option<PathBuf>,
    uses_tls: bool,
    flags: Vec<OsString>,
}

impl EtcdConfig {
    /// Where clients connect.
    pub fn ip(self, ip: impl Into<IpAddr>) -> Self {
        Self { ip: Some(ip.into()), ..self }
    }

    /// A network namespace whose loopback is up, as `/run/netns/NAME` or `/proc/PID/ns/net`.
    pub fn namespace(self, path: impl Into<PathBuf>) -> Self {
        Self { namespace: Some(path.into()), ..self }
    }

    /// Serves HTTPS with these PEM files.
    pub fn tls(self, cert_file: PathBuf, key_file: PathBuf) -> Self {
        let flags = ["--cert-file".into(), cert_file, "--key-file".into(), key_file];
        Self { uses_tls: true, ..self.flags(flags) }
    }

    pub fn flags(mut self, flags: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.flags.extend(flags.into_iter().map(Into::into));
        self
    }

    /// Starts it and waits until it serves.
    pub fn start(self) -> Result<Etcd> {
        Ok(self.start_members(1)?.remove(0))
    }

    /// Starts the members of one cluster, which reach each other on 127.0.0.1.
    pub fn start_members(self, count: usize) -> Result<Vec<Etcd>> {
        let peers: Vec<_> = (0..count).map(|_| free_address()).try_collect()?;
        let roster = (0..).zip(&peers).map(|(n, peer)| format!("{n}=http://{peer}")).join(",");
        let mut members = Vec::new();
        for (name, peer) in peers.iter().enumerate() {
            let mut address = free_address()?;
            address.set_ip(self.ip.unwrap_or(address.ip()));
            let url = format!("{}://{address}", if self.uses_tls { "https" } else { "http" });
            let config = self.clone().flags(TIMING).flags([
                format!("--name={name}"),
                format!("--listen-client-urls={url}"),
                format!("--advertise-client-urls={url}"),
                format!("--listen-peer-urls=http://{peer}"),
                format!("--initial-advertise-peer-urls=http://{peer}"),
                format!("--initial-cluster={roster}"),
            ]);
            let mut member = Etcd { process: None, data: TempDir::new()?, config, address, url };
            member.spawn()?;
            members.push(member);
        }
        members.iter_mut().try_for_each(Etcd::await_ready)?;
        Ok(members)
    }

    /// Without the environment, where etcd would find settings and proxies.
    fn command(&self, program: &str) -> Command {
        let mut path = OsString::from("PATH=");
        path.push(std::env::var_os("PATH").unwrap_or_default());
        let mut command = Command::new("env");
        command.arg("-i").arg(path);
        if let Some(namespace) = &self.namespace {
            command.arg("nsenter").arg(format!("--net={}", namespace.display()));
        }
        command.arg(program);
        command
    }
}

/// An etcd that is killed when this is dropped, or when this process dies.
#[derive(getset::CopyGetters)]
pub struct Etcd {
    process: Option<Process>,
    data: TempDir,
    config: EtcdConfig,
    #[getset(get_copy = "pub")]
    address: SocketAddr,
    url: String,
}

impl Etcd {
    pub fn start() -> Result<Self> {
        EtcdConfig::default().start()
    }

    pub fn url(&self) -> String {
        self.url.clone()
    }

    /// Where it keeps its data.
    pub fn folder(&self) -> &Path {
        self.data.path()
    }

    /// Panics if it is stopped.
    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("etcd is stopped").id()
    }

    /// Kills it, and keeps its data.
    pub fn stop(&mut self) {
        self.process = None;
    }

    /// Stops it if it runs, and starts it on the same ports and data. It waits for a leader.
    pub fn restart(&mut self) -> Result<()> {
        self.stop();
        self.spawn()?;
        self.await_ready()
    }

    /// Sends SIGSTOP: connections stay open, and nothing answers.
    pub fn freeze(&mut self) -> Result<()> {
        self.running()?.freeze()
    }

    pub fn thaw(&mut self) -> Result<()> {
        self.running()?.signal(Signal::CONT)
    }

    /// Runs `etcdctl` against it and returns what that printed.
    pub fn control(&self, args: &[&str]) -> Result<String> {
        output_of(self.config.command("etcdctl").args(["--endpoints", &self.url]).args(args))
    }

    fn running(&mut self) -> Result<&mut Process> {
        self.process.as_mut().context("etcd is stopped")
    }

    fn spawn(&mut self) -> Result<()> {
        let mut command = self.config.command("etcd");
        command.arg("--data-dir").arg(self.data.path().join("data")).args(&self.config.flags);
        self.process = Some(Process::spawn(&command)?);
        Ok(())
    }

    /// Goes by the log, which needs neither its namespace nor a certificate.
    fn await_ready(&mut self) -> Result<()> {
        await_service(self.running()?, |process| {
            let log = process.log();
            let is_ready = log.contains("ready to serve client requests");
            ensure!(is_ready, "it has no leader\n{}", tail(&log));
            Ok(())
        })
        .context("etcd did not begin to serve; Debian has it in etcd-server")
    }
}
