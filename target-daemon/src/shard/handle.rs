//! The control thread's handle on the shards.

use std::collections::HashMap;
use std::net::TcpListener;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::{mem, process};

use anyhow::{Context, ensure};
use block::BlockError;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use io_engine::{Device, Engine, Waker};
use placement_core::DiskId;
use rustix::thread::{CpuSet, sched_setaffinity};
use store::catalog::VDisk;
use store::{Pool, SnapshotId, StoreConfig};
use vdisk::{Error, MAX_NODE};

use super::messages::{Command, Commons, Home, Homes, Mailbox};
use super::outside_load::SharedDisk;
use super::turn::{Setup, Shard};
use super::{
    Cut, Event, Freshness, Image, Latencies, Obstacle, PathsConfig, PeersConfig, PublicAddresses,
    Receipt, Report, Transfer, Vdisk, VdiskId,
};
use crate::api::Protocol;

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
    /// `None` on a single node, whose hosts are told of no other paths.
    pub cluster: Option<PathsConfig>,
    /// `None` unless the pool is shared.
    pub peers: Option<PeersConfig>,
}

/// No shard ever waits for a disk or a host, so the calls that wait for shards return promptly.
/// Calls that name a vDisk which is not open, or opening, do nothing.
pub struct Shards {
    pub(super) commons: Arc<Commons>,
    threads: Vec<JoinHandle<()>>,
    /// A vDisk goes to the shard with the fewest.
    homes: Mutex<HashMap<VdiskId, Arc<Home>>>,
    devices: Mutex<HashMap<DiskId, Arc<SharedDisk>>>,
}

impl Shards {
    /// Fails in one line when io_uring is switched off or a core cannot be had.
    pub fn start(config: ShardsConfig) -> anyhow::Result<Self> {
        if let Some(PathsConfig { node, .. }) = config.cluster {
            ensure!(
                (1..=MAX_NODE).contains(&node),
                "node number {node} is not from 1 to {MAX_NODE}"
            );
        }
        let mut threads = Vec::new();
        let mut mailboxes = Vec::new();
        let mut starters = Vec::new();
        for (index, &core) in config.cores.iter().enumerate() {
            let (thread, waker, starter) = spawn(index, core)?;
            let (commands, inbox) = unbounded();
            threads.push(thread);
            mailboxes.push(Mailbox { commands, waker });
            starters.push((starter, inbox));
        }
        let commons = Arc::new(Commons {
            mailboxes: mailboxes.into(),
            unstopped_shards: AtomicUsize::new(threads.len()),
            held_bytes: Default::default(),
            public: config.public,
            events: config.events,
            name_prefix: config.name_prefix,
            cluster: config.cluster,
        });
        let mut listeners = config.listeners;
        for (index, (starter, inbox)) in starters.into_iter().enumerate() {
            let (pool, store) = (config.pool.clone(), config.store.clone());
            let (commons, listeners) = (commons.clone(), mem::take(&mut listeners));
            let peers = config.peers.clone();
            let setup = Setup { index, commons, inbox, listeners, pool, store, peers };
            starter.send(setup).expect("the thread waits for this");
        }
        Ok(Self { commons, threads, homes: Mutex::default(), devices: Mutex::default() })
    }

    /// Lets hosts in. Until then they wait in the listeners' backlog, so call it once the catalog's
    /// vDisks are open: a host that reconnects gives up on a vDisk that it is told does not exist.
    pub fn accept_hosts(&self) {
        self.commons.listening_shard().send(Command::AcceptHosts);
    }

    /// Adds or replaces a disk's device, and returns once every shard can do I/O on it.
    /// `probe` is ebpf-probes' handle for the device, if there is one.
    pub fn add_device(&self, disk: DiskId, device: Arc<Device>, probe: Option<ebpf_probes::Watch>) {
        self.set_disk(disk, Some(Arc::new(SharedDisk::new(device, probe, self.threads.len()))));
    }

    /// Returns once no shard starts I/O on the device. Requests in flight keep it open.
    pub fn remove_device(&self, disk: DiskId) {
        self.set_disk(disk, None);
    }

    /// Then `Opened` or `OpenFailed`. Open a source before its clones.
    pub fn open_vdisk(&self, vdisk: Vdisk) {
        let homes = self.settle(&vdisk.record);
        homes.source.iter().for_each(|source| _ = source.open_clones.fetch_add(1, Relaxed));
        self.commons.mailboxes[homes.own.shard].send(Command::Open(vdisk.into(), homes));
    }

    /// Finds a vDisk a shard, unless it has one. In a cluster a family shares one.
    pub(super) fn settle(&self, record: &VDisk) -> Homes {
        let mut homes = self.homes();
        let source = record.source.and_then(|source| homes.get(&source.vdisk).cloned());
        let own = homes.get(&record.id).cloned().unwrap_or_else(|| {
            let load = |&shard: &usize| homes.values().filter(|home| home.shard == shard).count();
            let shard = match &source {
                Some(source) if self.commons.cluster.is_some() => source.shard,
                _ => (0..self.threads.len()).min_by_key(load).expect("there is a shard"),
            };
            Arc::new(Home { shard, ..Home::default() })
        });
        homes.insert(record.id, own.clone());
        Homes { own, source }
    }

    /// Call once the catalog has the change durably.
    pub fn update_vdisk(&self, vdisk: Vdisk) {
        self.tell(vdisk.record.id, Command::Update(vdisk.into()));
    }

    /// Call once the catalog has durably dropped it. Detaches its hosts; then `Deleted`.
    pub fn delete_vdisk(&self, vdisk: VdiskId) {
        self.tell(vdisk, Command::Delete(vdisk));
    }

    pub fn forget_vdisk(&self, vdisk: VdiskId) {
        self.homes().remove(&vdisk);
    }

    /// Begins a snapshot, which must end in an update that lists it, or be abandoned.
    pub fn cut(&self, vdisk: VdiskId) -> Result<Cut, Obstacle> {
        self.ask(vdisk, |reply| Command::Cut(vdisk, reply))
            .recv()
            .unwrap_or(Err(Obstacle::OutOfService))
    }

    pub fn abandon_cut(&self, vdisk: VdiskId, snapshot: SnapshotId) {
        self.tell(vdisk, Command::AbandonCut(vdisk, snapshot));
    }

    /// Runs `act` while no host can attach a snapshot, or a vDisk and all its snapshots. It fails if
    /// one is attached now.
    pub fn while_barred<T>(&self, image: Image, act: impl FnOnce() -> T) -> Result<T, Obstacle> {
        self.ask(image.vdisk, |reply| Command::Bar(image, reply)).recv().unwrap_or(Ok(()))?;
        let outcome = act();
        self.tell(image.vdisk, Command::Unbar(image));
        Ok(outcome)
    }

    /// Unlike the other calls this waits for the disks, until the rollback is durable.
    pub fn roll_back(&self, to: Image) -> Result<(), Obstacle> {
        self.ask(to.vdisk, |reply| Command::RollBack(to, reply))
            .recv()
            .unwrap_or(Err(Obstacle::OutOfService))
    }

    /// No answer comes if the vDisk is out of service.
    pub fn transfer(&self, image: Image, op: Transfer) -> Receiver<Result<Vec<u8>, BlockError>> {
        self.ask(image.vdisk, |reply| Command::Transfer(image, op, reply))
    }

    pub fn reservations_saved(&self, receipt: Receipt, result: Result<(), Error>) {
        let command = Command::ReservationsSaved(receipt, result);
        self.commons.mailboxes[receipt.shard].send(command);
    }

    /// Returns once earlier calls are in force, in the listening shard's directory too.
    pub fn sync(&self) {
        self.ask_all(Command::Sync);
        self.ask_all(Command::Sync);
    }

    /// Then `Scrubbed`.
    pub fn scrub_vdisk(&self, vdisk: VdiskId) {
        self.tell(vdisk, Command::Scrub(vdisk));
    }

    /// Has the vDisk checkpoint what it has logged. Returns whether any of that is still to do.
    pub fn checkpoint(&self, vdisk: VdiskId) -> bool {
        self.ask(vdisk, |reply| Command::Checkpoint(vdisk, reply)).recv().unwrap_or(false)
    }

    pub fn root_committed(&self, vdisk: VdiskId) {
        self.tell(vdisk, Command::RootCommitted(vdisk));
    }

    /// One report from each shard.
    pub fn reports(&self, freshness: Freshness) -> Vec<Report> {
        self.ask_all(|reply| Command::Report(freshness, reply))
    }

    /// The open vDisks that have data on `disk`, and on no other that works and is not `doubtful`.
    pub fn dependants(&self, disk: DiskId, doubtful: &[DiskId]) -> Vec<VdiskId> {
        self.ask_all(|reply| Command::Dependants { disk, doubtful: doubtful.into(), reply })
            .concat()
    }

    /// Of all shards together.
    pub fn disk_latencies(&self, disk: DiskId) -> Option<Latencies> {
        let answers = self.ask_all(|reply| Command::DiskLatencies(disk, reply));
        answers.into_iter().flatten().reduce(Latencies::merged)
    }

    pub fn vdisk_latencies(&self, vdisk: VdiskId) -> Option<Latencies> {
        self.ask(vdisk, |reply| Command::VdiskLatencies(vdisk, reply)).recv().ok()?
    }

    /// Takes no new commands, answers those outstanding and closes every vDisk. Keep answering
    /// `CommitRoot` until `Stopped`, which a hung disk can put off for ever.
    pub fn stop(&self) {
        self.tell_all(|| Command::Stop);
    }

    fn set_disk(&self, id: DiskId, disk: Option<Arc<SharedDisk>>) {
        self.ask_all(|done| Command::SetDisk { id, disk: disk.clone(), done });
        match disk {
            Some(disk) => self.devices().insert(id, disk),
            None => self.devices().remove(&id),
        };
    }

    pub(super) fn devices(&self) -> MutexGuard<'_, HashMap<DiskId, Arc<SharedDisk>>> {
        self.devices.lock().expect("nothing panics under this lock")
    }

    pub(super) fn homes(&self) -> MutexGuard<'_, HashMap<VdiskId, Arc<Home>>> {
        self.homes.lock().expect("nothing panics under this lock")
    }

    pub(super) fn tell(&self, vdisk: VdiskId, command: Command) {
        if let Some(home) = self.homes().get(&vdisk) {
            self.commons.mailboxes[home.shard].send(command);
        }
    }

    fn ask<T>(&self, vdisk: VdiskId, command: impl FnOnce(Sender<T>) -> Command) -> Receiver<T> {
        let (reply, answer) = bounded(1);
        self.tell(vdisk, command(reply));
        answer
    }

    fn tell_all(&self, command: impl Fn() -> Command) {
        self.commons.mailboxes.iter().for_each(|mailbox| mailbox.send(command()));
    }

    fn ask_all<T>(&self, command: impl Fn(Sender<T>) -> Command) -> Vec<T> {
        let ask = |mailbox: &Mailbox| {
            let (reply, answer) = bounded(1);
            mailbox.send(command(reply));
            answer
        };
        let answers: Vec<_> = self.commons.mailboxes.iter().map(ask).collect();
        answers.iter().map(|answer| answer.recv().expect("shards outlive their handle")).collect()
    }
}

/// Without a `stop` first this is like a crash: nothing that was acknowledged is lost.
impl Drop for Shards {
    fn drop(&mut self) {
        self.tell_all(|| Command::Exit);
        for thread in self.threads.drain(..) {
            thread.join().expect("a shard's panic ends the process");
        }
    }
}

/// Starts a thread that makes its engine and then waits for its `Setup`.
fn spawn(
    index: usize,
    core: Option<usize>,
) -> anyhow::Result<(JoinHandle<()>, Waker, Sender<Setup>)> {
    let (report, outcome) = bounded(1);
    let (starter, setup) = bounded(1);
    let serve = move || match pinned_engine(core) {
        Err(error) => _ = report.send(Err(error)),
        Ok(engine) => {
            _ = report.send(Ok(engine.waker()));
            if let Ok(setup) = setup.recv() {
                Shard::new(engine, setup).run();
            }
        }
    };
    // A shard that has broken an invariant must not leave a daemon that looks alive.
    let guarded =
        || panic::catch_unwind(AssertUnwindSafe(serve)).unwrap_or_else(|_| process::abort());
    let thread = thread::Builder::new()
        .name(format!("shard-{index}"))
        .spawn(guarded)
        .context("cannot start a shard's thread")?;
    Ok((thread, outcome.recv()??, starter))
}

/// Pins the calling thread.
pub fn pinned_engine(core: Option<usize>) -> anyhow::Result<Engine> {
    if let Some(core) = core {
        let mut only = CpuSet::new();
        if core < CpuSet::MAX_CPU {
            only.set(core);
        }
        ensure!(
            sched_setaffinity(None, &only).is_ok(),
            "core {core} does not exist or is not available to this process (see --cores)"
        );
    }
    Ok(Engine::new()?)
}
