//! A node's control logic, with what the daemon's threads do around it: disks, etcd and commands.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use block::{DiskError, DiskOp};
use cluster::ViewError;
use cluster::records::Owner;
use node::control::commands::{disks, vdisks};
use node::control::{self, Action, CommandId, EtcdEvent, Parts, Task, Time};
use node::shard::{self, Router};
use placement_core::DiskId;
use store::time::{MILLISECOND, SECOND};

use crate::drives::DiskRequest;
use crate::etcd::Request;
use crate::shard::MemoryIo;
use crate::world::{Event, Run, World};

/// All its timers fire at multiples of this, so that waiting is cheap.
const POLL_NS: u64 = 100 * MILLISECOND;
const RENEWAL_PERIOD_NS: u64 = 800 * MILLISECOND;
const UPKEEP_PERIOD_NS: u64 = 300 * MILLISECOND;

pub enum Input {
    Disk(DiskId, DiskOp, Result<(), DiskError>),
    Shard(shard::Event),
    Etcd(EtcdEvent),
}

/// It is made on each turn until it returns true.
type Call = Box<dyn FnMut(&mut Control, &mut World) -> bool>;

/// For a task, which stands for one of the threads that wait for the control thread's replies.
#[derive(Clone, Default)]
pub struct Handle(Rc<RefCell<Vec<Call>>>);

impl Handle {
    pub async fn until<T: 'static>(
        &self,
        mut look: impl FnMut(&mut Control, &mut World) -> Option<T> + 'static,
    ) -> T {
        let found = Rc::new(Cell::new(None));
        let slot = found.clone();
        let call = move |control: &mut Control, world: &mut World| {
            look(control, world).map(|it| slot.set(Some(it))).is_some()
        };
        self.0.borrow_mut().push(Box::new(call));
        poll_fn(|_| found.take().map_or(Poll::Pending, Poll::Ready)).await
    }

    pub async fn with<T: 'static>(
        &self,
        step: impl FnOnce(&mut Control, &mut World) -> T + 'static,
    ) -> T {
        let mut step = Some(step);
        self.until(move |control, world| Some(step.take()?(control, world))).await
    }

    pub async fn sleep(&self, duration_ns: u64) {
        let end_ns = self.with(move |_, world| world.now_ns + duration_ns).await;
        self.until(move |_, world| (world.now_ns >= end_ns).then_some(())).await;
    }

    /// Takes the step once etcd is within reach.
    pub async fn with_etcd<T: 'static>(
        &self,
        step: impl FnOnce(&mut Control, &mut World) -> T + 'static,
    ) -> T {
        let is_reachable = |control: &mut Control, world: &mut World| {
            (world.etcd.reachable_at_ns(control.run.machine) <= world.now_ns).then_some(())
        };
        self.until(is_reachable).await;
        self.with(step).await
    }

    /// `drive` is the one that the command is about, if that is not yet connected.
    pub async fn run_with<F: Future + 'static>(
        &self,
        drive: Option<usize>,
        command: impl FnOnce(Task) -> F + 'static,
    ) -> F::Output {
        let outcome = Rc::new(Cell::new(None));
        let slot = outcome.clone();
        let start = move |control: &mut Control, _: &mut World| {
            let id = control.logic.start(command, move |it| slot.set(Some(it)));
            control.offered.extend(drive.map(|drive| (id, drive)));
        };
        self.with(start).await;
        self.until(move |_, _| outcome.take()).await
    }

    pub async fn run<F: Future + 'static>(
        &self,
        command: impl FnOnce(Task) -> F + 'static,
    ) -> F::Output {
        self.run_with(None, command).await
    }

    pub async fn read<T: 'static>(&self, look: impl FnOnce(&Parts) -> T + 'static) -> T {
        self.run(|task| async move { look(&task) }).await
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Starting,
    Serving,
    /// In good order.
    Stopped,
}

pub struct Control {
    pub run: Run,
    logic: control::Control,
    pub router: Arc<Router<MemoryIo>>,
    /// The drive of each disk that the catalog can reach.
    pub drives: BTreeMap<DiskId, usize>,
    handle: Handle,
    tasks: Vec<Pin<Box<dyn Future<Output = ()>>>>,
    /// The drives that commands are about, until they are connected.
    offered: BTreeMap<CommandId, usize>,
    pub stage: Stage,
    /// Once it follows etcd.
    pub lease: Option<Owner>,
    is_announced: bool,
    is_renewing: bool,
    renew_at_ns: u64,
    upkeep_at_ns: u64,
    poll_at_ns: u64,
    pub inbox: VecDeque<Input>,
    pub paused_until_ns: u64,
}

impl Control {
    pub fn new(
        run: Run,
        logic: control::Control,
        router: Arc<Router<MemoryIo>>,
        drives: BTreeMap<DiskId, usize>,
    ) -> Self {
        Self {
            run,
            logic,
            router,
            drives,
            handle: Handle::default(),
            tasks: Vec::new(),
            offered: BTreeMap::new(),
            stage: Stage::Starting,
            lease: None,
            is_announced: true,
            is_renewing: false,
            renew_at_ns: 0,
            upkeep_at_ns: 0,
            poll_at_ns: 0,
            inbox: VecDeque::new(),
            paused_until_ns: 0,
        }
    }

    /// The task ends with the process, if not before.
    pub fn spawn<F: Future<Output = api::Result<()>> + 'static>(
        &mut self,
        task: impl FnOnce(Handle) -> F,
    ) {
        let (handle, task) = (self.handle.clone(), task(self.handle.clone()));
        self.poll_at_ns = 0;
        self.tasks.push(Box::pin(async move {
            if let Err(error) = task.await {
                let tell = move |control: &mut Control, world: &mut World| {
                    note!(world.now_ns, "machine {} refuses: {error}", control.run.machine)
                };
                handle.with(tell).await;
            }
        }));
    }

    pub fn due_ns(&self) -> u64 {
        self.paused_until_ns.max(if self.inbox.is_empty() { self.poll_at_ns } else { 0 })
    }

    pub fn turn(&mut self, world: &mut World) {
        let now_ns = world.now_ns;
        self.poll_at_ns = (now_ns + 1).next_multiple_of(POLL_NS);
        self.logic.handle_time(Time { now_ns, unix_seconds: now_ns / SECOND });
        while let Some(input) = self.inbox.pop_front() {
            match input {
                Input::Disk(disk, op, result) => {
                    self.logic.handle_disk_completion(disk, op, result)
                }
                Input::Shard(event) => self.logic.handle_shard_event(event),
                Input::Etcd(event) => self.handle_etcd(world, event),
            }
        }
        if let Some(owner) = self.lease.filter(|_| !self.is_renewing && now_ns >= self.renew_at_ns)
        {
            (self.renew_at_ns, self.is_renewing) = (now_ns + RENEWAL_PERIOD_NS, true);
            world.ask_etcd(self.run, Request::Renew { owner, is_shown: self.is_announced });
        }
        if self.stage == Stage::Serving && now_ns >= self.upkeep_at_ns {
            self.upkeep_at_ns = now_ns + UPKEEP_PERIOD_NS;
            self.logic.start(disks::review, drop);
            self.logic.start(vdisks::discard_stale_imports, drop);
        }
        loop {
            while let Some(action) = self.logic.poll_action() {
                self.carry_out(world, action);
            }
            if !self.run_tasks(world) {
                break;
            }
        }
    }

    /// Whether no command is under way. The task that started the node never ends.
    pub fn is_idle(&self) -> bool {
        self.tasks.len() <= 1
    }

    /// Returns whether any has moved.
    fn run_tasks(&mut self, world: &mut World) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        self.tasks.retain_mut(|task| task.as_mut().poll(&mut context).is_pending());
        let mut calls = self.handle.0.take();
        let waiting = calls.len();
        calls.retain_mut(|call| !call(self, world));
        let has_moved = calls.len() < waiting;
        self.handle.0.replace(calls);
        has_moved
    }

    fn handle_etcd(&mut self, world: &mut World, event: EtcdEvent) {
        let (own, is_update) =
            (self.lease.expect("it follows etcd"), matches!(event, EtcdEvent::Update(_)));
        self.is_renewing &= !matches!(event, EtcdEvent::Renewal(_));
        let status = self.logic.handle_etcd(event);
        self.is_announced = status.is_announced;
        let may_stop = || {
            let view = world.etcd.view();
            !world.etcd.has_node(own.node)
                || view.is_outdated()
                || view.progress[&own.node].run != own.run
        };
        assert!(
            !is_update || status.is_followed || may_stop(),
            "etcd is sound, and yet {status:?}"
        );
        if status.dismissal == Some(ViewError::Superseded) {
            world.schedule(0, Event::Restart(self.run));
        }
    }

    fn carry_out(&mut self, world: &mut World, action: Action) {
        match action {
            Action::Disk(disk, op) => {
                let (run, drive, token) = (self.run, self.drives[&disk], disk.0.into());
                world.start_disk_request(DiskRequest { run, shard: None, drive, op, token });
            }
            Action::Connect(disk, command) => {
                self.drives.insert(disk, self.offered.remove(&command).expect("it came with one"));
            }
            Action::Disconnect(disk) => _ = self.drives.remove(&disk),
            Action::Renumber(base) => {
                let drives = std::mem::take(&mut self.drives).into_iter();
                self.drives = drives.map(|(id, drive)| (DiskId(id.0 + base), drive)).collect();
            }
            Action::Shard(command) => {
                note!(world.now_ns, "machine {}: {:.90}", self.run.machine, format!("{command:?}"));
                world.hosts.observe_command(self.run, &command);
                self.router.send(command);
            }
            Action::Commit(transaction) => world.ask_etcd(self.run, Request::Commit(transaction)),
            Action::Peers(_) => {}
            Action::Reply(command, reply) => {
                self.offered.remove(&command);
                reply();
            }
        }
    }
}
