//! A cluster on disk files, and the questions that the tests ask of it.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut, Range};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, sched_getaffinity};
use serde_json::Value;
use testkit::targets::{Cluster, DaemonConfig, Etcd};

use crate::rig::{BINARY, MIB, Rig};
use crate::tenant::{Tenant, VDISK};

/// What a tenant's load covers. Its vDisk is a little longer.
pub const SPAN_BYTES: u64 = 16 * MIB;

pub struct Site {
    cluster: Cluster,
    pub rig: Rig,
}

impl Site {
    pub fn empty(etcd: Etcd) -> Result<Self> {
        let rig = Rig::new();
        Ok(Self { cluster: Cluster::new(etcd, BINARY.as_ref(), rig.0.path())?, rig })
    }

    pub fn of_three(flags: &[&str]) -> Result<Self> {
        let mut site = Self::empty(Etcd::start()?)?;
        (0..3).try_for_each(|_| site.grow("127.0.0.1:0", flags))?;
        site.await_health()?;
        Ok(site)
    }

    /// Starts the next node.
    pub fn grow(&mut self, peer: &str, flags: &[&str]) -> Result<()> {
        let index = self.nodes.len();
        let node = self.equip(self.config(index, peer), index).flags(flags).start()?;
        self.nodes.push(node);
        Ok(())
    }

    /// Adds the disks of node `index`, and its cores. The nodes differ in their number of shards.
    pub fn equip(&self, config: DaemonConfig, index: usize) -> DaemonConfig {
        let disks = ["a", "b"].map(|it| self.rig.shown(&format!("n{index}{it},size=256M")));
        config.disks(disks).flags(["--no-probes", "--cores", &next_cores(1 + index % 2)])
    }

    /// Starts stopped nodes at the same time, since each would wait for the others.
    pub fn restart_together(&mut self, nodes: Range<usize>) -> Result<()> {
        thread::scope(|scope| {
            let nodes = self.nodes[nodes].iter_mut();
            let starts: Vec<_> = nodes.map(|node| scope.spawn(|| node.restart())).collect();
            starts.into_iter().try_for_each(|start| start.join().unwrap())
        })
    }

    /// Runs the words of `line` on node `index`.
    pub fn run(&self, index: usize, line: &str) -> Result<Value> {
        self.nodes[index].json(&line.split(' ').collect::<Vec<_>>())
    }

    /// Its vDisk is full of data, and owned by the node `owner`.
    pub fn tenant(&self, owner: usize) -> Result<Tenant> {
        let mut tenant = Tenant::new(&self.nodes[owner], SPAN_BYTES + MIB)?;
        (tenant.workload.depth, tenant.workload.span_bytes) = (8, Some(SPAN_BYTES));
        tenant.workload.prefill = true;
        tenant.work(500)?;
        tenant.workload.prefill = false;
        Ok(tenant)
    }

    /// Has the tenant read everything back through node `index`, and stay with it.
    pub fn check_through(&self, index: usize, tenant: &mut Tenant) -> Result<()> {
        tenant.endpoint = self.nodes[index].endpoint(VDISK);
        tenant.check().with_context(|| format!("reading through n{index}"))
    }

    /// Waits until node `asked` says that another than `former` serves the vDisk, and says which.
    pub fn await_successor(&self, asked: usize, vdisk: &str, former: usize) -> Result<usize> {
        let successor = |status: &Value| owner(status, vdisk).filter(|&it| it != former);
        let status = self.await_status(asked, |status| successor(status).is_some())?;
        successor(&status).context("it had a successor a moment ago")
    }

    pub fn peer_address(&self, index: usize) -> Result<SocketAddr> {
        let status = self.run(index, "status")?;
        Ok(serde_json::from_value(node(&status, index)["peer"].clone())?)
    }

    /// A scrub reads every replica, so it finds what a host's reads would not.
    pub fn assert_replicas_whole(&self, asked: usize) -> Result<()> {
        let scrub = &self.run(asked, "scrub --wait")?["last"];
        let is_clean = scrub["mended_blocks"] == 0 && scrub["unreadable_blocks"] == 0;
        assert!(is_clean && scrub["checked_bytes"].as_u64() >= Some(SPAN_BYTES), "{scrub}");
        Ok(())
    }
}

impl Deref for Site {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for Site {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}

/// Runs a scenario, and adds each node's log to its error.
pub fn play(mut site: Site, scenario: impl FnOnce(&mut Site) -> Result<()>) -> Result<()> {
    scenario(&mut site).inspect_err(|_| {
        for (index, node) in site.nodes.iter().enumerate() {
            eprintln!("the log of n{index}:\n{}", node.log());
        }
    })
}

/// Takes the cores in turn, so that the shards of all tests are spread over them.
fn next_cores(count: usize) -> String {
    static TAKEN: AtomicUsize = AtomicUsize::new(0);
    let allowed = sched_getaffinity(None).unwrap();
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
    let first = TAKEN.fetch_add(count, Ordering::Relaxed);
    let taken = cores.iter().cycle().skip(first).take(count.min(cores.len()));
    taken.map(usize::to_string).collect::<Vec<_>>().join(",")
}

/// The item of `list` with this name, or null.
pub fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    list.as_array().into_iter().flatten().find(|it| it["name"] == name).unwrap_or(&Value::Null)
}

pub fn node(status: &Value, index: usize) -> &Value {
    named(&status["cluster"]["nodes"], &format!("n{index}"))
}

/// The node on which a vDisk is online.
pub fn owner(status: &Value, vdisk: &str) -> Option<usize> {
    let vdisk = Some(named(&status["vdisks"], vdisk)).filter(|it| it["state"] == "online")?;
    vdisk["node"].as_str()?.strip_prefix('n')?.parse().ok()
}
