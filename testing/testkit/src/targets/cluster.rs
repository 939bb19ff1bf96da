//! Several daemons and an etcd, as one cluster on loopback.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::Value;

use super::{Daemon, DaemonConfig, Etcd, TIMEOUT};

const SECRET: &str = "a secret for tests and benchmarks";
const LOOK_PERIOD: Duration = Duration::from_millis(50);

/// Its nodes are named `n0`, `n1` and so on, after their index.
pub struct Cluster {
    pub nodes: Vec<Daemon>,
    pub etcd: Etcd,
    binary: PathBuf,
    dir: PathBuf,
}

impl Cluster {
    /// With no nodes yet. `dir` takes the secret and the nodes' state folders.
    pub fn new(etcd: Etcd, binary: &Path, dir: &Path) -> Result<Self> {
        let cluster = Self { nodes: Vec::new(), etcd, binary: binary.into(), dir: dir.into() };
        fs::write(cluster.secret_file(), SECRET)?;
        Ok(cluster)
    }

    pub fn secret_file(&self) -> PathBuf {
        self.dir.join("cluster.secret")
    }

    /// How node `index` is started, but for its disks.
    pub fn config(&self, index: usize, peer: &str) -> DaemonConfig {
        let name = format!("n{index}");
        DaemonConfig::new(&self.binary, self.dir.join(&name))
            .flags(["--etcd", &self.etcd.url(), "--node", &name, "--peer", peer])
            .flags(["--cluster-secret-file".into(), self.secret_file()])
    }

    /// Starts the next node on loopback, with what `configure` adds.
    pub fn add_node(&mut self, configure: impl FnOnce(DaemonConfig) -> DaemonConfig) -> Result<()> {
        let config = configure(self.config(self.nodes.len(), "127.0.0.1:0"));
        self.nodes.push(config.start()?);
        Ok(())
    }

    /// Waits until `status` on node `index` is as wanted, and returns it.
    pub fn await_status(&self, index: usize, is_wanted: impl Fn(&Value) -> bool) -> Result<Value> {
        let started = Instant::now();
        loop {
            let status = self.nodes[index].json(&["status"])?;
            if is_wanted(&status) {
                return Ok(status);
            }
            ensure!(started.elapsed() < TIMEOUT, "the cluster stays as it is: {status:#}");
            thread::sleep(LOOK_PERIOD);
        }
    }

    /// Waits until each node is in touch with all, and has all its replicas.
    pub fn await_health(&self) -> Result<()> {
        let is_whole = |status: &Value| {
            let mut disks = status["disks"].as_array().into_iter().flatten();
            status["health"] == "healthy" && disks.all(|disk| disk["state"] != "away")
        };
        (0..self.nodes.len()).try_for_each(|index| self.await_status(index, is_whole).map(drop))
    }
}
