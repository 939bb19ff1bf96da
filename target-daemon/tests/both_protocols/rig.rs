//! A daemon, and the ways to reach it.

use std::net::{Ipv4Addr, SocketAddr};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::Value;
use tempfile::TempDir;
use testkit::guest::PrivateNetwork;
use testkit::privileges::root_or_skip;
use testkit::targets::{Daemon, DaemonConfig};

use crate::host::{Host, Identity, Protocol};

pub const MIB: u64 = 1 << 20;
pub const BINARY: &str = env!("CARGO_BIN_EXE_sidestep");

pub struct Rig {
    pub daemon: Daemon,
    pub dir: TempDir,
    _network: Option<PrivateNetwork>,
}

impl Rig {
    /// Its vDisk `v` has `bytes`.
    pub fn in_memory(bytes: u64) -> Result<Self> {
        Self::start(bytes, None, |_| "mem:256M".into())
    }

    pub fn on_files(bytes: u64) -> Result<Self> {
        Self::start(bytes, None, |path| format!("{path},size=256M"))
    }

    /// With room for the open groups of several vDisks.
    pub fn on_large_files(bytes: u64) -> Result<Self> {
        Self::start(bytes, None, |path| format!("{path},size=2G"))
    }

    /// A daemon that also listens on every address of a network namespace. `None` without root.
    pub fn networked(test: &str) -> Result<Option<Self>> {
        let start =
            || Self::start(MIB, Some(PrivateNetwork::enter()?), |path| format!("{path},size=256M"));
        root_or_skip(test).then(start).transpose()
    }

    fn start(
        bytes: u64,
        network: Option<PrivateNetwork>,
        spec: fn(&str) -> String,
    ) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let disks = ["a", "b"].map(|name| spec(&format!("{}/{name}", dir.path().display())));
        let mut config = DaemonConfig::new(BINARY, dir.path()).disks(disks).flags(["--no-probes"]);
        if network.is_some() {
            let [nvme, iscsi] = Protocol::BOTH
                .map(|it| SocketAddr::from((Ipv4Addr::UNSPECIFIED, it.port())).to_string());
            config = config.flags(["--nvme-tcp", &nvme, "--iscsi", &iscsi]);
        }
        let daemon = config.start()?;
        daemon.create_vdisk("v", bytes)?;
        Ok(Self { daemon, dir, _network: network })
    }

    pub fn loopback(&self, protocol: Protocol) -> SocketAddr {
        match protocol {
            Protocol::Nvme => self.daemon.address(),
            Protocol::Iscsi => self.daemon.iscsi_address(),
        }
    }

    /// Where a networked daemon takes hosts for remote ones.
    pub fn remote(&self, protocol: Protocol) -> SocketAddr {
        (PrivateNetwork::REMOTE_ADDRESS, protocol.port()).into()
    }

    /// Attaches on loopback.
    pub fn attach(&self, host: Identity, vdisk: &str) -> Result<Host> {
        host.attach(self.loopback(host.protocol), vdisk)
    }

    pub fn attach_remotely(&self, host: Identity, vdisk: &str) -> Result<Host> {
        host.attach(self.remote(host.protocol), vdisk)
    }

    /// Lists the host, with its secret if it has one.
    pub fn allow(&self, host: Identity, vdisk: &str) -> Result<String> {
        let allow = ["vdisk", "allow", vdisk, "--host", &host.name()];
        match host.secret_text() {
            Some(secret) => {
                self.daemon.run_with_input(&[&allow[..], &["--secret-file", "-"]].concat(), &secret)
            }
            None => self.daemon.run(&allow),
        }
    }

    /// Lists a host that has a secret, and gives the target one too.
    pub fn allow_mutually(
        &self,
        host: Identity,
        vdisk: &str,
        target_secret: &str,
    ) -> Result<String> {
        let secret = host.secret_text().expect("the host has a secret");
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, secret)?;
        let flag = format!("--secret-file={}", file.path().display());
        let args =
            ["vdisk", "allow", vdisk, "--host", &host.name(), &flag, "--target-secret-file=-"];
        self.daemon.run_with_input(&args, target_secret)
    }

    pub fn deny(&self, host: Identity, vdisk: &str) -> Result<String> {
        self.daemon.run(&["vdisk", "deny", vdisk, "--host", &host.name()])
    }

    /// Runs `sidestep vdisk` with the words of `line`.
    pub fn vdisk(&self, line: &str) -> Result<String> {
        self.daemon.run(&Vec::from_iter(["vdisk"].into_iter().chain(line.split(' '))))
    }

    pub fn await_status(&self, holds: impl Fn(&Value) -> bool) -> Result<Value> {
        let deadline = Instant::now() + Duration::from_secs(90);
        loop {
            let status = self.daemon.json(&["status"])?;
            if holds(&status) {
                return Ok(status);
            }
            ensure!(Instant::now() < deadline, "stuck at {status:#}");
            thread::sleep(Duration::from_millis(20));
        }
    }

    /// The daemon learns a moment later that a host has gone.
    pub fn await_no_hosts(&self) -> Result<()> {
        self.await_status(|status| !status.to_string().contains(r#""hosts":[{"#)).map(drop)
    }

    pub fn kill_and_restart(&mut self) -> Result<()> {
        self.daemon.kill()?;
        self.daemon.restart()
    }
}

/// Bytes in which no two sectors are alike, and which differ for each `seed`.
pub fn pattern(seed: u8, bytes: u64) -> Vec<u8> {
    (0..bytes / 8).flat_map(|word| (word << 8 | u64::from(seed)).to_le_bytes()).collect()
}
