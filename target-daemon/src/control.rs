//! The control thread, which runs the node's [`Control`] and has a ring of its own for the catalog.
//!
//! Shards wait for this thread to commit their roots, so it never blocks. Those who send it commands
//! do the waiting.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use catalog::Catalog;
use cluster::View;
use cluster::kv::Transaction;
use cluster::records::NodeNumber;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use io_engine::{Completion, Device, DiskQueue, Engine, Waker};
use node::control::{
    Action, Command, CommandId, Control, DiskCommand, EtcdEvent, EtcdStatus, MemberDisk,
    NodeCommand, Reply, State, Time,
};
use node::shard;
use placement_core::DiskId;
use store::Pool;

use crate::shard::Shards;
use crate::system::{spawn, unix_seconds};

const IDLE_WAIT: Duration = Duration::from_secs(3600);
const ALIVE: &str = "the control thread lives as long as the process";

/// Takes the actions that concern the cluster. Neither call may block.
pub trait ClusterLink: Send + Sync {
    fn commit(&self, transaction: Transaction);
    fn set_peers(&self, addresses: BTreeMap<NodeNumber, SocketAddr>);
}

enum Message {
    Command(Command, Caller),
    Shard(shard::Event),
    Etcd(EtcdEvent, Sender<EtcdStatus>),
}

struct Caller {
    /// The disk that its command is about, if that is not yet connected.
    device: Option<Arc<Device>>,
    reply: Sender<api::Result<Reply>>,
}

pub struct ControlConfig {
    pub pool: Arc<Pool>,
    pub shards: Arc<Shards>,
    pub events: Receiver<shard::Event>,
    pub cluster: Arc<dyn ClusterLink>,
    /// Those that the catalog opens on.
    pub devices: Vec<(DiskId, Arc<Device>)>,
}

#[derive(Clone)]
pub struct ControlHandle {
    inbox: Sender<Message>,
    waker: Waker,
}

impl ControlHandle {
    /// A catalog cannot cross threads, so the thread makes its own.
    pub fn start(
        config: ControlConfig,
        make_catalog: impl FnOnce() -> Result<Catalog> + Send + 'static,
    ) -> Result<Self> {
        let ControlConfig { pool, shards, events, cluster, devices } = config;
        let ((inbox, messages), (started, outcome)) = (unbounded(), bounded(1));
        let begin = move || {
            let (engine, callers) = (Engine::new()?, HashMap::new());
            let control =
                Control::new(make_catalog()?, pool, shards.disks().clone(), rand::make_rng());
            let queues = devices.into_iter().map(|(id, it)| (id, DiskQueue::new(it))).collect();
            anyhow::Ok(Thread { control, engine, queues, callers, shards, cluster })
        };
        spawn("control", move || match begin() {
            Ok(thread) => {
                _ = started.send(Ok(thread.engine.waker()));
                thread.run(&messages);
            }
            Err(error) => _ = started.send(Err(error)),
        })?;
        let handle = Self { inbox, waker: outcome.recv()?? };
        let relay = handle.clone();
        spawn("shard-events", move || events.iter().for_each(|it| relay.post(Message::Shard(it))))?;
        Ok(handle)
    }

    fn post(&self, message: Message) {
        self.inbox.send(message).expect(ALIVE);
        self.waker.wake();
    }

    /// For a command that connects a disk.
    pub fn ask_with<T: TryFrom<Reply>>(
        &self,
        device: Option<Arc<Device>>,
        command: impl Into<Command>,
    ) -> api::Result<T> {
        let (reply, answer) = bounded(1);
        self.post(Message::Command(command.into(), Caller { device, reply }));
        let reply = answer.recv().expect(ALIVE)?.try_into();
        Ok(reply.unwrap_or_else(|_| panic!("the command has another type of reply")))
    }

    /// Waits for the reply, of the type that the command names.
    pub fn ask<T: TryFrom<Reply>>(&self, command: impl Into<Command>) -> api::Result<T> {
        self.ask_with(None, command)
    }

    /// The same for a command that is never refused.
    pub fn get<T: TryFrom<Reply>>(&self, command: impl Into<Command>) -> T {
        self.ask(command).expect("the command is never refused")
    }

    pub fn run(&self, command: impl Into<Command>) -> api::Result<()> {
        self.ask(command)
    }

    pub fn tell(&self, command: impl Into<Command>) {
        self.get(command)
    }

    pub fn state(&self) -> Box<State> {
        self.get(NodeCommand::Describe)
    }

    pub fn disks(&self) -> BTreeMap<DiskId, MemberDisk> {
        self.get(DiskCommand::List)
    }

    pub fn view(&self) -> Box<View> {
        self.get(NodeCommand::ReadView)
    }

    pub fn note_etcd(&self, event: EtcdEvent) -> EtcdStatus {
        let (reply, status) = bounded(1);
        self.post(Message::Etcd(event, reply));
        status.recv().expect(ALIVE)
    }
}

struct Thread {
    control: Control,
    engine: Engine,
    queues: HashMap<DiskId, DiskQueue>,
    callers: HashMap<CommandId, Caller>,
    shards: Arc<Shards>,
    cluster: Arc<dyn ClusterLink>,
}

impl Thread {
    fn run(mut self, messages: &Receiver<Message>) {
        let origin = Instant::now();
        loop {
            let now_ns = origin.elapsed().as_nanos() as u64;
            self.control.handle_time(Time { now_ns, unix_seconds: unix_seconds() });
            while let Some(completion) = self.engine.next_completion() {
                if let Completion::Disk { token, op, result } = completion {
                    self.control.handle_disk_completion(DiskId(token as u32), op, result);
                }
            }
            for message in messages.try_iter() {
                match message {
                    Message::Command(command, caller) => {
                        self.callers.insert(self.control.handle_command(command), caller);
                    }
                    Message::Shard(event) => self.control.handle_shard_event(event),
                    Message::Etcd(event, reply) => _ = reply.send(self.control.handle_etcd(event)),
                }
            }
            while let Some(action) = self.control.poll_action() {
                self.carry_out(action);
            }
            let until = |due_ns: u64| Duration::from_nanos(due_ns.saturating_sub(now_ns));
            self.engine.wait(self.control.next_deadline_ns().map_or(IDLE_WAIT, until));
        }
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Disk(disk, op) => {
                self.engine.submit_disk(&self.queues[&disk], op, disk.0.into())
            }
            Action::Connect(disk, command) => {
                let device = self.callers.get_mut(&command).and_then(|it| it.device.take());
                self.queues
                    .insert(disk, DiskQueue::new(device.expect("the command came with one")));
            }
            Action::Disconnect(disk) => _ = self.queues.remove(&disk),
            Action::Renumber(base) => {
                self.queues =
                    self.queues.drain().map(|(id, it)| (DiskId(id.0 + base), it)).collect();
            }
            Action::Shard(command) => self.shards.send(command),
            Action::Commit(transaction) => self.cluster.commit(transaction),
            Action::Peers(addresses) => self.cluster.set_peers(addresses),
            Action::Reply(command, reply) => {
                _ = self.callers.remove(&command).map(|caller| caller.reply.send(reply));
            }
        }
    }
}
