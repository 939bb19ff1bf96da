//! The control thread, which runs the node's [`Control`] and has a ring of its own for the catalog.
//!
//! Shards wait for this thread to commit their roots, so it never blocks. Those who send it commands
//! do the waiting.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use catalog::{Catalog, Contents};
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use io_engine::{Completion, Device, DiskQueue, Engine, Waker};
use node::control::{
    Action, CommandId, Control, EtcdEvent, EtcdStatus, MemberDisk, Parts, Task, Time, find_vdisk,
};
use node::shard::{self, VdiskId};
use placement_core::DiskId;
use shards::Shards;
use store::Pool;
use uuid::Uuid;

use crate::peering::{Cluster, Membership};
use crate::system::{spawn, unix_seconds};

const IDLE_WAIT: Duration = Duration::from_secs(3600);
const ALIVE: &str = "the control thread lives as long as the process";

type Input = Box<dyn FnOnce(&mut Thread) + Send>;

#[derive(Clone)]
pub struct ControlHandle {
    inbox: Sender<Input>,
    waker: Waker,
}

impl ControlHandle {
    /// A catalog cannot cross threads, so the thread makes its own, which opens on `devices`.
    pub fn start(
        pool: Arc<Pool>,
        shards: Arc<Shards>,
        events: Receiver<shard::Event>,
        cluster: Cluster,
        devices: Vec<(DiskId, Arc<Device>)>,
        make_catalog: impl FnOnce() -> Result<Catalog> + Send + 'static,
    ) -> Result<Self> {
        let ((inbox, inputs), (started, outcome)) = (unbounded(), bounded(1));
        let begin = move || {
            let (engine, offered) = (Engine::new()?, HashMap::new());
            let control =
                Control::new(make_catalog()?, pool, shards.disks().clone(), rand::make_rng());
            let queues = devices.into_iter().map(|(id, it)| (id, DiskQueue::new(it))).collect();
            anyhow::Ok(Thread { control, engine, queues, offered, shards, cluster })
        };
        spawn("control", move || match begin() {
            Ok(thread) => {
                _ = started.send(Ok(thread.engine.waker()));
                thread.run(&inputs);
            }
            Err(error) => _ = started.send(Err(error)),
        })?;
        let handle = Self { inbox, waker: outcome.recv()?? };
        let relay = handle.clone();
        let post = move |event| relay.post(|thread| thread.control.handle_shard_event(event));
        spawn("shard-events", move || events.iter().for_each(post))?;
        Ok(handle)
    }

    fn post(&self, input: impl FnOnce(&mut Thread) + Send + 'static) {
        self.inbox.send(Box::new(input)).expect(ALIVE);
        self.waker.wake();
    }

    /// Waits for one of [`node::control::commands`] to end.
    pub fn run<F>(&self, command: impl FnOnce(Task) -> F + Send + 'static) -> F::Output
    where
        F: Future<Output: Send> + 'static,
    {
        self.run_with(None, command)
    }

    /// The same for a command that connects a disk.
    pub fn run_with<F: Future<Output: Send> + 'static>(
        &self,
        device: Option<Arc<Device>>,
        command: impl FnOnce(Task) -> F + Send + 'static,
    ) -> F::Output {
        let (reply, outcome) = bounded(1);
        self.post(move |thread| {
            let id = thread.control.start(command, move |it| _ = reply.send(it));
            thread.offered.extend(device.map(|device| (id, device)));
        });
        outcome.recv().expect(ALIVE)
    }

    /// `look` holds up the thread, so it must be brief.
    pub fn read<T: Send + 'static>(&self, look: impl FnOnce(&Parts) -> T + Send + 'static) -> T {
        self.run(|task| async move { look(&task) })
    }

    pub fn disks(&self) -> BTreeMap<DiskId, MemberDisk> {
        self.read(|it| it.disks().all().clone())
    }

    pub fn find_vdisk(&self, name: &str) -> api::Result<VdiskId> {
        let name = name.to_owned();
        self.read(move |it| Ok(find_vdisk(it.catalog().contents(), &name)?.id))
    }

    /// With the pool's id. It copies every vDisk.
    pub fn contents(&self) -> (Uuid, Contents) {
        self.read(|it| (it.catalog().pool(), it.catalog().contents().clone()))
    }

    pub fn note_etcd(&self, event: EtcdEvent) -> EtcdStatus {
        let (reply, status) = bounded(1);
        self.post(move |thread| _ = reply.send(thread.control.handle_etcd(event)));
        status.recv().expect(ALIVE)
    }
}

struct Thread {
    control: Control,
    engine: Engine,
    queues: HashMap<DiskId, DiskQueue>,
    /// The disks that commands are about, until they are connected.
    offered: HashMap<CommandId, Arc<Device>>,
    shards: Arc<Shards>,
    cluster: Cluster,
}

impl Thread {
    fn run(mut self, inputs: &Receiver<Input>) {
        let origin = Instant::now();
        loop {
            let now_ns = origin.elapsed().as_nanos() as u64;
            self.control.handle_time(Time { now_ns, unix_seconds: unix_seconds() });
            while let Some(completion) = self.engine.next_completion() {
                if let Completion::Disk { token, op, result } = completion {
                    self.control.handle_disk_completion(DiskId(token as u32), op, result);
                }
            }
            inputs.try_iter().for_each(|input| input(&mut self));
            while let Some(action) = self.control.poll_action() {
                self.carry_out(action);
            }
            let until = |due_ns: u64| Duration::from_nanos(due_ns.saturating_sub(now_ns));
            self.engine.wait(self.control.next_deadline_ns().map_or(IDLE_WAIT, until));
        }
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Disk(id, op) => self.engine.submit_disk(&self.queues[&id], op, id.0.into()),
            Action::Connect(disk, command) => {
                let device = self.offered.remove(&command).expect("the command came with one");
                self.queues.insert(disk, DiskQueue::new(device));
            }
            Action::Disconnect(disk) => _ = self.queues.remove(&disk),
            Action::Renumber(base) => {
                self.queues =
                    self.queues.drain().map(|(id, it)| (DiskId(id.0 + base), it)).collect();
            }
            Action::Shard(command) => self.shards.send(command),
            Action::Commit(transaction) => self.membership().commit(transaction),
            Action::Peers(addresses) => self.membership().connector().set_addresses(addresses),
            Action::Reply(command, reply) => {
                self.offered.remove(&command);
                reply();
            }
        }
    }

    fn membership(&self) -> &Membership {
        self.cluster.membership().expect("the control logic follows etcd")
    }
}
