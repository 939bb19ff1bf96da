//! Starts the shards, and waits for their answers.

use std::mem;
use std::net::TcpListener;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::bail;
use api::{Latencies, Protocol};
use block::BlockError;
use crossbeam_channel::{Receiver, Sender};
use derive_more::Deref;
use io_engine::{Device, DeviceKind};
use node::shard::{
    Event, Freshness, HostsConfig, Image, Message, PublicAddresses, Report, Router, Setup, Shard,
    Topology, Transfer, VdiskActivity, VdiskId,
};
use placement_core::DiskId;
use store::{Pool, Store, StoreConfig};
use vdisk::MAX_NODE;

use super::listeners::Listeners;
use super::ring::{Network, Ring};
use super::thread::spawn;

pub struct ShardsConfig {
    /// One shard for each entry, pinned to the core if one is given.
    pub cores: Vec<Option<usize>>,
    /// From `io_engine::listen`. Each serves I/O and discovery.
    pub listeners: Vec<(Protocol, TcpListener)>,
    pub public: PublicAddresses,
    pub name_prefix: String,
    pub pool: Arc<Pool>,
    pub store: StoreConfig,
    /// Must be unbounded, so that a shard never waits for the control thread.
    pub events: Sender<Event>,
    /// Unless it is the only node.
    pub cluster: Option<(Topology, Arc<dyn Network>)>,
}

/// No shard ever waits for a disk or a host, so the calls that wait for shards return promptly.
#[derive(Deref)]
pub struct Shards {
    #[deref(forward)]
    router: Arc<Router<Ring>>,
    threads: Vec<JoinHandle<()>>,
}

impl Shards {
    /// Fails in one line when io_uring is switched off or a core cannot be had.
    pub fn start(config: ShardsConfig) -> anyhow::Result<Self> {
        let ShardsConfig { cores, mut listeners, public, name_prefix, pool, .. } = config;
        let (topology, network) = config.cluster.unzip();
        let topology = topology.unwrap_or(Topology::Single);
        if let Some(node) = topology.node().filter(|node| !(1..=MAX_NODE).contains(node)) {
            bail!("node number {node} is not from 1 to {MAX_NODE}");
        }
        let spawned = cores.into_iter().enumerate().map(|(index, core)| spawn(index, core));
        let (threads, wakers, starters): (_, _, Vec<_>) = spawned.collect::<Result<_, _>>()?;
        let router = Arc::new(Router::new(wakers, topology, config.events));
        let nvme = listeners.iter().filter(|(protocol, _)| *protocol == Protocol::NvmeTcp);
        let nvme_listeners = nvme.filter_map(|(_, socket)| socket.local_addr().ok()).collect();
        let hosts = HostsConfig { nvme_listeners, public, held_bytes: Default::default() };
        for (index, starter) in starters.into_iter().enumerate() {
            let (router, network, pool) = (router.clone(), network.clone(), pool.clone());
            let (store, hosts, name_prefix) =
                (config.store.clone(), hosts.clone(), name_prefix.clone());
            let listeners = Listeners::new(mem::take(&mut listeners));
            let start = move |engine| {
                let ring = Ring::new(engine, index, router.clone(), network);
                let (store, seed) =
                    (Store::new(pool.clone(), store, rand::random(), 0), rand::random());
                let setup = Setup { index, router, pool, store, name_prefix, hosts, seed };
                (ring, Shard::new(setup, 0), listeners)
            };
            starter.send(Box::new(start)).expect("the thread waits for this");
        }
        Ok(Self { router, threads })
    }

    /// Lets hosts in. Until then they wait in the listeners' backlog, so call it once the catalog's
    /// vDisks are open: a host that reconnects gives up on a vDisk that it is told does not exist.
    pub fn accept_hosts(&self) {
        self.tell_all(|| Message::AcceptHosts);
    }

    /// Adds or replaces a disk's device, and returns once every shard can do I/O on it.
    /// `probe` is ebpf-probes' handle for the device, if there is one.
    pub fn add_device(&self, disk: DiskId, device: Arc<Device>, probe: Option<ebpf_probes::Watch>) {
        let is_memory = device.kind() == DeviceKind::Memory;
        self.add_disk(disk, (device, probe), is_memory);
        self.gather(Message::Sync);
    }

    /// Returns once no shard starts I/O on the device.
    pub fn remove_device(&self, disk: DiskId) {
        self.remove_disk(disk);
        self.gather(Message::Sync);
    }

    /// No answer comes if the vDisk is out of service.
    pub fn transfer(&self, image: Image, op: Transfer) -> Receiver<Result<Vec<u8>, BlockError>> {
        self.ask(image.vdisk, |reply| Message::Transfer(image, op, reply))
    }

    /// Returns once earlier calls are in force, in the listening shard's directory too.
    pub fn sync(&self) {
        self.gather(Message::Sync);
        self.gather(Message::Sync);
    }

    /// Has the vDisk checkpoint what it has logged. Returns whether any of that is still to do.
    pub fn checkpoint(&self, vdisk: VdiskId) -> bool {
        self.ask(vdisk, |reply| Message::Checkpoint(vdisk, reply)).recv().unwrap_or(false)
    }

    /// One report from each shard.
    pub fn reports(&self, freshness: Freshness) -> Vec<Report> {
        self.gather(|reply| Message::Report(freshness, reply))
    }

    /// Of those that are open, each with its shard.
    pub fn activity(&self, vdisks: &[VdiskId]) -> Vec<(usize, VdiskActivity)> {
        let ask = |&vdisk: &VdiskId| self.ask(vdisk, |reply| Message::Activity(vdisk, reply));
        let answers = Vec::from_iter(vdisks.iter().map(ask));
        answers.into_iter().filter_map(|answer| answer.recv().ok()?).collect()
    }

    /// The open vDisks that have data on `disk`, and on no other that works and is not `doubtful`.
    pub fn dependants(&self, disk: DiskId, doubtful: &[DiskId]) -> Vec<VdiskId> {
        self.gather(|reply| Message::Dependants(disk, doubtful.into(), reply)).concat()
    }

    /// Of all shards together.
    pub fn disk_latencies(&self, disk: DiskId) -> Option<Latencies> {
        let answers = self.gather(|reply| Message::DiskLatencies(disk, reply));
        answers.into_iter().flatten().reduce(Latencies::merged)
    }

    pub fn vdisk_latencies(&self, vdisk: VdiskId) -> Option<Latencies> {
        self.ask(vdisk, |reply| Message::VdiskLatencies(vdisk, reply)).recv().ok()?
    }

    fn gather<T>(&self, ask: impl Fn(Sender<T>) -> Message<Ring>) -> Vec<T> {
        let answers = self.ask_all(ask);
        answers.iter().map(|answer| answer.recv().expect("shards outlive their handle")).collect()
    }
}

/// Without a `Stop` first this is like a crash: nothing that was acknowledged is lost.
impl Drop for Shards {
    fn drop(&mut self) {
        self.tell_all(|| Message::Exit);
        for thread in self.threads.drain(..) {
            thread.join().expect("a shard's panic ends the process");
        }
    }
}
