//! The daemon's part around the reconciler: it holds the vDisks' records, and directs the shards.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use store::catalog::{ClusterMembership, Member, Snapshot, VDisk};
use store::time::{MILLISECOND, SECOND};
use store::{Behind, Pool, SnapshotId, VolumeSpec};
use uuid::Uuid;

use crate::etcd::Request;
use crate::shard::MemoryIo;
use crate::world::{Event, Run, World};
use cluster::kv::{Revision, Update};
use cluster::records::{NodeNumber, Owner};
use cluster::{Action, Held, Node, Reconciler, ViewError};
use node::shard::{self, Command, Router, Vdisk};

const POLL_NS: u64 = 100 * MILLISECOND;

pub enum Input {
    Update(Update),
    Outcome(Result<Option<Revision>, ()>),
    Renewed,
    Recorded(ClusterMembership),
    Shard(shard::Event),
    Snapshot(u64),
    Create(Box<VDisk>),
    Delete(u64),
    HandOver(u64, NodeNumber),
    Leave,
}

/// What follows once etcd has an edit.
enum Sequel {
    Open,
    Tell(Command),
}

pub struct Control {
    run: Run,
    own: Owner,
    pool: Arc<Pool>,
    router: Arc<Router<MemoryIo>>,
    pub reconciler: Reconciler<u64>,
    pub vdisks: Vec<VDisk>,
    disks: Vec<Member>,
    last_edit: u64,
    /// Each with its edit and its vDisk.
    sequels: VecDeque<(u64, u64, Sequel)>,
    snapshots: BTreeMap<u64, (u64, Option<SnapshotId>)>,
    reopen_at_ns: BTreeMap<u64, u64>,
    renew_at_ns: u64,
    poll_at_ns: u64,
    /// When the catalog will have all that it was given.
    recorded_at_ns: u64,
    pub is_leaving: bool,
    pub inbox: VecDeque<Input>,
    pub paused_until_ns: u64,
}

impl Control {
    pub fn new(
        run: Run,
        node: Arc<Node>,
        pool: Arc<Pool>,
        router: Arc<Router<MemoryIo>>,
        reconciler: Reconciler<u64>,
        disks: Vec<Member>,
    ) -> Self {
        Self {
            run,
            own: Owner { node: node.number(), run: run.id },
            pool,
            router,
            reconciler,
            vdisks: Vec::new(),
            disks,
            last_edit: 0,
            sequels: VecDeque::new(),
            snapshots: BTreeMap::new(),
            reopen_at_ns: BTreeMap::new(),
            renew_at_ns: 0,
            poll_at_ns: 0,
            recorded_at_ns: 0,
            is_leaving: false,
            inbox: VecDeque::new(),
            paused_until_ns: 0,
        }
    }

    pub fn due_ns(&self) -> u64 {
        self.paused_until_ns.max(if self.inbox.is_empty() { self.poll_at_ns } else { 0 })
    }

    pub fn turn(&mut self, world: &mut World) {
        let now_ns = world.now_ns;
        self.poll_at_ns = (now_ns + 1).next_multiple_of(POLL_NS);
        while let Some(input) = self.inbox.pop_front() {
            self.handle(world, input);
        }
        if now_ns >= self.renew_at_ns {
            self.renew_at_ns = now_ns + SECOND;
            let is_shown = self.reconciler.view().is_running(self.own);
            world.ask_etcd(self.run, Request::Renew { owner: self.own, is_shown });
        }
        loop {
            let held = Held {
                vdisks: &self.vdisks,
                disks: &self.disks,
                last_edit: self.last_edit,
                can_record: true,
            };
            let Some(action) = self.reconciler.poll(held, now_ns) else { break };
            self.carry_out(world, action);
        }
        let due = self.reopen_at_ns.extract_if(.., |_, at_ns| *at_ns <= now_ns);
        due.collect::<Vec<_>>().into_iter().for_each(|(vdisk, _)| self.open(vdisk));
        self.follow_resyncs();
    }

    fn follow_resyncs(&self) {
        let pool = &self.pool;
        for disk in pool.disks().iter().filter(|disk| !disk.is_remote()) {
            let Some(Behind { lag, mark }) = disk.behind() else { continue };
            let left = lag.after(disk.resync_of(self.reconciler.view().vdisks.keys().copied()));
            pool.set_behind(disk.id(), left.map(|lag| Behind { lag, mark }));
        }
    }

    fn held(&mut self, id: u64) -> Option<&mut VDisk> {
        self.vdisks.iter_mut().find(|vdisk| vdisk.id == id)
    }

    fn note_edit(&mut self, vdisk: u64, sequel: Sequel) {
        self.last_edit += 1;
        self.sequels.push_back((self.last_edit, vdisk, sequel));
    }

    fn handle(&mut self, world: &mut World, input: Input) {
        match input {
            Input::Update(update) => {
                let followed = self.reconciler.handle_update(update);
                let is_member = world.etcd.has_node(self.own.node);
                let view = || world.etcd.view();
                let may_stop = || {
                    !is_member
                        || view().is_outdated()
                        || view().progress[&self.own.node].run != self.own.run
                };
                assert!(followed.is_ok() || may_stop(), "etcd is sound, and yet {followed:?}");
                if followed == Err(ViewError::Superseded) {
                    world.schedule(0, Event::Restart(self.run));
                }
            }
            Input::Outcome(outcome) => self.reconciler.handle_outcome(outcome, world.now_ns),
            Input::Renewed => self.reconciler.handle_lease_renewed(world.now_ns),
            Input::Recorded(cluster_membership) => {
                self.reconciler.handle_recorded(cluster_membership)
            }
            Input::Shard(shard::Event::CommitRoot { vdisk: id, root }) => {
                if let Some(vdisk) = self.held(id) {
                    vdisk.root = root;
                    self.note_edit(id, Sequel::Tell(Command::RootCommitted(id)));
                }
            }
            Input::Snapshot(vdisk) => {
                let token = world.hosts.tick();
                self.snapshots.insert(token, (vdisk, None));
                self.router.send(Command::Snapshot { vdisk, token });
            }
            Input::Shard(shard::Event::SnapshotBegun { token, snapshot, .. }) => {
                self.snapshots.entry(token).and_modify(|it| it.1 = Some(snapshot));
            }
            Input::Shard(shard::Event::Answered { token, result }) => {
                if let (Some((id, Some(snapshot))), Ok(())) =
                    (self.snapshots.remove(&token), result)
                {
                    let taken = token..world.hosts.tick();
                    self.add_clone(world, id, snapshot, taken);
                }
            }
            Input::Shard(shard::Event::OpenFailed { vdisk, .. }) => {
                self.reopen_at_ns.insert(vdisk, world.now_ns + SECOND);
            }
            Input::Shard(shard::Event::Closed { vdisk } | shard::Event::Deleted { vdisk }) => {
                self.reconciler.handle_closed(vdisk)
            }
            Input::Shard(shard::Event::Fenced { vdisk, epoch }) => {
                self.reconciler.handle_fenced(vdisk, epoch)
            }
            Input::Shard(_) => {}
            Input::Create(vdisk) if !self.is_leaving => self.create(*vdisk),
            Input::Create(_) => {}
            Input::Delete(id) => {
                let is_source = |it: &VDisk| it.source.is_some_and(|source| source.vdisk == id);
                let may_change = self.reconciler.epoch_of(id).is_some() && self.held(id).is_some();
                if may_change && !self.vdisks.iter().any(is_source) {
                    self.vdisks.retain(|vdisk| vdisk.id != id);
                    self.note_edit(id, Sequel::Tell(Command::Delete(id)));
                }
            }
            Input::HandOver(id, to) => _ = self.reconciler.hand_over(id, to),
            Input::Leave => {
                self.is_leaving = true;
                self.reconciler.leave();
            }
        }
    }

    fn create(&mut self, vdisk: VDisk) {
        self.note_edit(vdisk.id, Sequel::Open);
        self.vdisks.push(vdisk);
    }

    /// Lists a snapshot, together with the clone through which the hosts check it.
    fn add_clone(&mut self, world: &mut World, source: u64, id: SnapshotId, taken: Range<u64>) {
        let may_change = self.reconciler.epoch_of(source).is_some();
        let Some(source) = self.held(source).filter(|_| may_change) else { return };
        let uuid = Uuid::from_u64_pair(0, world.hosts.add_vdisk(Some((source.id, taken))));
        let (name, size_bytes) = (uuid.to_string(), source.size_bytes);
        let reservations = Default::default();
        let snapshot =
            Snapshot { id, name: None, uuid, size_bytes, taken_unix_seconds: 0, reservations };
        let clone = source.clone_from_snapshot(&snapshot, name, uuid);
        source.snapshots.push(snapshot);
        self.create(clone);
    }

    fn carry_out(&mut self, world: &mut World, action: Action<u64>) {
        if !matches!(action, Action::Commit(_) | Action::Committed(_) | Action::Record(_)) {
            note!(world.now_ns, "machine {}: {:.90}", self.run.machine, format!("{action:?}"));
        }
        match action {
            Action::Commit(transaction) => world.ask_etcd(self.run, Request::Commit(transaction)),
            Action::Record(cluster_membership) => {
                let at_ns = world.now_ns + world.delay_ns(MILLISECOND);
                self.recorded_at_ns = self.recorded_at_ns.max(at_ns);
                world.schedule(self.recorded_at_ns, Event::Record(self.run, cluster_membership));
            }
            Action::Committed(edit) => {
                while let Some((_, id, sequel)) = self.sequels.pop_front_if(|it| it.0 <= edit) {
                    match sequel {
                        Sequel::Open => self.open(id),
                        Sequel::Tell(command) => self.router.send(command),
                    }
                }
            }
            Action::Adopt { vdisks, .. } => {
                for vdisk in vdisks {
                    let id = vdisk.id;
                    self.vdisks.push(vdisk);
                    self.open(id);
                }
            }
            Action::Release(ids) => {
                ids.iter().for_each(|&id| self.router.send(Command::Release(id)))
            }
            Action::Abandon(ids) => {
                ids.iter().for_each(|&id| self.router.send(Command::Abandon(id)))
            }
            Action::Disown { vdisks, .. } => self.disown(&vdisks),
            Action::Reject(id) => self.disown(&[id]),
        }
    }

    fn disown(&mut self, ids: &[u64]) {
        self.vdisks.retain(|vdisk| !ids.contains(&vdisk.id));
        self.sequels.retain(|(_, id, _)| !ids.contains(id));
        self.reopen_at_ns.retain(|id, _| !ids.contains(id));
    }

    fn open(&mut self, id: u64) {
        let vdisk = self.vdisks.iter().find(|vdisk| vdisk.id == id);
        let Some((vdisk, epoch)) = vdisk.zip(self.reconciler.epoch_of(id)) else { return };
        let (record, replicas) = (vdisk.clone(), vdisk.replicas);
        self.router.send(Command::Open(Vdisk { record, replicas, tier: None, epoch }.into()));
    }
}

pub fn spec_of(vdisk: &VDisk, epoch: u64) -> VolumeSpec {
    VolumeSpec {
        id: vdisk.id,
        name: vdisk.name.clone(),
        size_bytes: vdisk.size_bytes,
        replicas: vdisk.replicas,
        epoch,
        snapshots: vdisk.snapshots.iter().map(|snapshot| snapshot.id).collect(),
        is_clone: vdisk.source.is_some(),
        tier: None,
        disk_base: vdisk.disk_base,
    }
}
