//! The components of the control logic, and what passes between them when no command asks.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::collections::{BTreeMap, VecDeque};
use std::iter;
use std::net::SocketAddr;
use std::sync::Arc;

use api::{Result, bail, ensure, err};
use block::{BlockError, DiskOp};
use catalog::{Catalog, Snapshot};
use cluster::kv::Transaction;
use cluster::records::NodeNumber;
use placement_core::DiskId;
use rand::RngExt;
use rand::distr::{Distribution, StandardUniform};
use rand::rngs::StdRng;
use store::Pool;
use uuid::Uuid;

use super::disks::Disks;
use super::journals::Journals;
use super::ownership::{Decision, Ownership, TICK_NS, Work};
use super::scrubs::Scrubs;
use super::vdisks::Vdisks;
use crate::shard::{Command, Event, Obstacle, SharedDisks, VdiskId};

/// Ties a reply, and a shard's answers, to a command.
pub type CommandId = u64;

#[derive(Debug, Clone, Copy, Default)]
pub struct Time {
    /// From any origin. It never goes back.
    pub now_ns: u64,
    pub unix_seconds: u64,
}

/// What the caller is to do, in order.
pub enum Action {
    /// Answer with `handle_disk_completion`.
    Disk(DiskId, DiskOp),
    /// Send the disk's requests to the device that this `format` or `reattach` was started for.
    Connect(DiskId, CommandId),
    /// The disk gets no more requests.
    Disconnect(DiskId),
    /// Add this to the id of each disk. None has a request.
    Renumber(u32),
    Shard(Command),
    /// Answer with `EtcdEvent::Outcome`. One is outstanding at most.
    Commit(Transaction),
    /// The cluster's nodes may have changed, and are these.
    Peers(BTreeMap<NodeNumber, SocketAddr>),
    /// Call this, since the command has ended.
    Reply(CommandId, Box<dyn FnOnce()>),
}

/// What a shard has said so far to a command that waits for it.
#[derive(Default)]
pub(super) struct Question {
    pub snapshot: Option<Snapshot>,
    pub answer: Option<Result<(), Obstacle>>,
}

/// Each component is borrowed alone and by name, and never across a wait. Outside the control logic
/// they can only be read.
pub struct Parts {
    catalog: RefCell<Catalog>,
    disks: RefCell<Disks>,
    vdisks: RefCell<Vdisks>,
    journals: RefCell<Journals>,
    scrubs: RefCell<Scrubs>,
    ownership: RefCell<Ownership>,
    questions: RefCell<BTreeMap<CommandId, Question>>,
    to_shards: RefCell<VecDeque<Command>>,
    actions: RefCell<VecDeque<Action>>,
    random: RefCell<StdRng>,
    time: Cell<Time>,
    /// The first of the waits that the last round left, of all tasks.
    timeout_ns: Cell<Option<u64>>,
    shards_have_stopped: Cell<bool>,
    /// Since the last round began.
    has_changed: Cell<bool>,
}

impl Parts {
    pub(super) fn new(
        catalog: Catalog,
        pool: Arc<Pool>,
        devices: SharedDisks,
        random: StdRng,
    ) -> Self {
        Self {
            ownership: Ownership::new(&catalog).into(),
            journals: Journals::new(&catalog).into(),
            catalog: catalog.into(),
            disks: Disks::new(pool.clone(), devices).into(),
            vdisks: Vdisks::new(pool).into(),
            scrubs: RefCell::default(),
            questions: RefCell::default(),
            to_shards: RefCell::default(),
            actions: RefCell::default(),
            random: random.into(),
            time: Cell::default(),
            timeout_ns: Cell::default(),
            shards_have_stopped: false.into(),
            has_changed: true.into(),
        }
    }

    pub fn catalog(&self) -> Ref<'_, Catalog> {
        self.catalog.borrow()
    }

    pub(super) fn catalog_mut(&self) -> RefMut<'_, Catalog> {
        self.change(&self.catalog)
    }

    pub fn disks(&self) -> Ref<'_, Disks> {
        self.disks.borrow()
    }

    pub(super) fn disks_mut(&self) -> RefMut<'_, Disks> {
        self.change(&self.disks)
    }

    pub fn vdisks(&self) -> Ref<'_, Vdisks> {
        self.vdisks.borrow()
    }

    pub(super) fn vdisks_mut(&self) -> RefMut<'_, Vdisks> {
        self.change(&self.vdisks)
    }

    pub fn scrubs(&self) -> Ref<'_, Scrubs> {
        self.scrubs.borrow()
    }

    pub(super) fn scrubs_mut(&self) -> RefMut<'_, Scrubs> {
        self.change(&self.scrubs)
    }

    pub fn ownership(&self) -> Ref<'_, Ownership> {
        self.ownership.borrow()
    }

    pub(super) fn ownership_mut(&self) -> RefMut<'_, Ownership> {
        self.change(&self.ownership)
    }

    /// It brings on another round, so the condition of a wait must not do this.
    fn change<'a, T>(&self, part: &'a RefCell<T>) -> RefMut<'a, T> {
        self.note_change();
        part.borrow_mut()
    }

    pub(super) fn note_change(&self) {
        self.has_changed.set(true);
    }

    pub(super) fn questions(&self) -> RefMut<'_, BTreeMap<CommandId, Question>> {
        self.questions.borrow_mut()
    }

    pub(super) fn now_ns(&self) -> u64 {
        self.time.get().now_ns
    }

    pub(super) fn shards_have_stopped(&self) -> bool {
        self.shards_have_stopped.get()
    }

    pub(super) fn random<T>(&self) -> T
    where
        StandardUniform: Distribution<T>,
    {
        self.random.borrow_mut().random()
    }

    pub(super) fn new_uuid(&self) -> Uuid {
        uuid::Builder::from_random_bytes(self.random()).into_uuid()
    }

    pub(super) fn act(&self, action: Action) {
        self.change(&self.actions).push_back(action);
    }

    pub(super) fn tell_shard(&self, command: Command) {
        self.change(&self.to_shards).push_back(command);
    }

    pub(super) fn take_action(&self) -> Option<Action> {
        let for_shard = self.to_shards.borrow_mut().pop_front();
        for_shard.map(Action::Shard).or_else(|| self.actions.borrow_mut().pop_front())
    }

    pub(super) fn handle_time(&self, time: Time) {
        self.time.set(time);
        self.note_change();
    }

    pub(super) fn handle_shard_event(&self, event: Event) {
        self.note_change();
        match event {
            // This node has let go of it since.
            Event::CommitRoot { vdisk, .. }
            | Event::Opened { vdisk }
            | Event::OpenFailed { vdisk, .. }
                if !self.vdisks().phases().contains_key(&vdisk) => {}
            Event::CommitRoot { vdisk, root } => {
                self.vdisks_mut().record_root(&mut self.catalog_mut(), vdisk, root)
            }
            Event::CommitJournal { journal, root } => {
                self.journals.borrow_mut().record(&mut self.catalog_mut(), journal, root)
            }
            Event::Reserved { image, table, receipt } => {
                let (mut vdisks, mut catalog) = (self.vdisks_mut(), self.catalog_mut());
                let recorded = match self.ownership().trouble() {
                    Some(_) => Err(BlockError::Unavailable.into()),
                    None => vdisks.record_reservations(&mut catalog, image, table, receipt),
                };
                if recorded.is_err() {
                    self.tell_shard(Command::ReservationsSaved(receipt, recorded));
                }
            }
            Event::Opened { vdisk } => self.vdisks_mut().handle_opened(&self.catalog(), vdisk),
            Event::OpenFailed { vdisk, error } => {
                let advice = self.ownership().advice_on_solo(vdisk).unwrap_or_default();
                let reason = format!("{error}{advice}");
                self.vdisks_mut().handle_offline(&self.catalog(), vdisk, reason);
            }
            Event::Closed { vdisk } => _ = self.ownership_mut().tell(|it| it.handle_closed(vdisk)),
            Event::Fenced { vdisk, epoch } => {
                _ = self.ownership_mut().tell(|it| it.handle_fenced(vdisk, epoch))
            }
            Event::Deleted { vdisk } => self.carry_out(Decision::Forget(vdisk)),
            Event::Scrubbed { vdisk, report } => self.scrubs_mut().note(vdisk, &report),
            Event::Placement { shard, transition } => {
                self.disks_mut().note_transition(shard, &transition)
            }
            Event::SnapshotBegun { token, snapshot: id, size_bytes } => {
                let (uuid, taken_unix_seconds) = (self.new_uuid(), self.time.get().unix_seconds);
                let (name, reservations, set) = Default::default();
                let snapshot =
                    Snapshot { id, name, uuid, size_bytes, taken_unix_seconds, reservations, set };
                self.questions().entry(token).and_modify(|it| it.snapshot = Some(snapshot));
            }
            Event::Answered { token, result } => {
                self.questions().entry(token).and_modify(|it| it.answer = Some(result));
            }
            Event::Stopped => self.shards_have_stopped.set(true),
        }
    }

    /// Starts the catalog's requests, and acts on what it has finished. Returns false, and does
    /// nothing, if all that follows from the inputs so far is among the actions.
    pub(super) fn advance(&self) -> bool {
        if !self.has_changed.get() {
            return false;
        }
        let (Time { now_ns, unix_seconds }, edited) = (self.time.get(), self.catalog().ticket());
        self.disks().record_failures(&mut self.catalog_mut());
        self.disks().grow_catalog(&mut self.catalog_mut());
        self.follow_clones();
        self.spread(now_ns);
        let decide = || {
            let (mut ownership, mut catalog) = (self.ownership_mut(), self.catalog_mut());
            ownership.cluster_mut()?.poll(&mut catalog, &self.vdisks(), now_ns)
        };
        iter::from_fn(decide).for_each(|it| self.carry_out(it));
        while let Some((disk, op)) = self.catalog_mut().poll_request(now_ns) {
            self.act(Action::Disk(disk, op));
        }
        self.scrubs_mut().finish_if_done(&mut self.catalog_mut(), unix_seconds);
        let epoch_of = |id| self.ownership().epoch_of(id);
        let gone = self.vdisks_mut().deliver_changes(
            &self.catalog(),
            epoch_of,
            &mut self.to_shards.borrow_mut(),
        );
        gone.into_iter().for_each(|id| self.carry_out(Decision::Forget(id)));
        let updates = self.ownership_mut().cluster_mut().map(|it| it.take_updates(&self.vdisks()));
        updates.into_iter().flatten().for_each(|it| self.carry_out(it));
        let mut catalog = self.catalog_mut();
        self.vdisks_mut().acknowledge(&catalog, &mut self.to_shards.borrow_mut());
        self.journals.borrow_mut().advance(&mut catalog, &mut self.to_shards.borrow_mut());
        while let Some(event) = catalog.poll_event() {
            let ended = self.disks_mut().handle_catalog_event(&mut catalog, event);
            self.actions.borrow_mut().extend(ended.map(Action::Disconnect));
        }
        self.timeout_ns.set(None);
        // Only an edit leaves work for another round.
        self.has_changed.set(edited != catalog.ticket());
        true
    }

    /// It comes before anything is adopted or deleted on the strength of the same view.
    fn follow_clones(&self) {
        let ownership = self.ownership();
        if ownership.cluster().is_some() {
            let is_owned = |id| ownership.epoch_of(id).is_some();
            self.vdisks_mut().follow_clones(&mut self.catalog_mut(), ownership.view(), is_owned);
        }
    }

    fn spread(&self, now_ns: u64) {
        let (catalog, vdisks, scrubs) = (self.catalog(), self.vdisks(), self.scrubs());
        let work = Work { contents: catalog.contents(), vdisks: &vdisks, scrubs: &scrubs };
        self.ownership_mut().cluster_mut().into_iter().for_each(|it| it.spread(work, now_ns));
    }

    pub(super) fn carry_out(&self, decision: Decision) {
        let out = &mut *self.to_shards.borrow_mut();
        let is_owned = |id| self.ownership().epoch_of(id).is_some();
        match decision {
            Decision::Commit(transaction) => self.act(Action::Commit(transaction)),
            Decision::Open => self.vdisks_mut().open_all(&self.catalog(), is_owned),
            Decision::Adopt(family) => {
                out.push_back(Command::Resettle(family));
                self.vdisks_mut().open_all(&self.catalog(), is_owned)
            }
            Decision::RestoreName(id, name) => {
                self.vdisks_mut().restore_name(&mut self.catalog_mut(), id, name)
            }
            Decision::RootKept(ticket, id) => self.vdisks_mut().acknowledge_root(ticket, id, out),
            Decision::Release(ids) => self.vdisks_mut().release(&ids, out),
            Decision::Abandon(ids) => out.extend(ids.into_iter().map(Command::Abandon)),
            Decision::Disown(ids) => {
                self.vdisks_mut().disown(&ids, out);
                ids.into_iter().for_each(|id| self.scrubs_mut().forget(id));
            }
            Decision::Export(vdisk, paths) => out.push_back(Command::Show(vdisk, paths)),
            Decision::Forget(id) => {
                self.vdisks_mut().forget(id, out);
                self.scrubs_mut().forget(id);
            }
            Decision::Peers(addresses, disks) => {
                self.act(Action::Peers(addresses));
                self.disks_mut().list_foreign(&mut self.catalog_mut(), disks);
            }
        }
    }

    pub(super) fn note_timeout(&self, due_ns: u64) {
        self.timeout_ns.update(|first| first.into_iter().chain([due_ns]).min());
    }

    pub(super) fn next_deadline_ns(&self) -> Option<u64> {
        let tick_ns = self.ownership().cluster().map(|_| self.now_ns() + TICK_NS);
        let deadlines = [self.catalog().next_deadline_ns(), tick_ns, self.timeout_ns.get()];
        deadlines.into_iter().flatten().min()
    }

    pub(super) fn check_running(&self) -> Result<()> {
        ensure!(!self.disks().is_stopping(), Unavailable, "the daemon is shutting down");
        Ok(())
    }

    /// Refuses a change that could not be committed now.
    pub fn check_editable(&self) -> Result<()> {
        self.check_running()?;
        if let Some(trouble) = self.ownership().trouble() {
            bail!(Unavailable, "no change can be made without etcd: {trouble}");
        }
        ensure!(
            self.catalog().can_commit(),
            FailedPrecondition,
            "too few disks work to record a change: bring one back with `sidestep disk add`"
        );
        Ok(())
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        self.check_editable()?;
        let is_writable = self.vdisks().is_writable();
        ensure!(
            is_writable,
            FailedPrecondition,
            "the vDisks are still opening: see `sidestep status`"
        );
        Ok(())
    }

    /// Refuses a change to a vDisk that is on its way to another node. Returns its epoch.
    pub(super) fn check_owned(&self, id: VdiskId) -> Result<u64> {
        self.check_editable()?;
        let epoch = self.ownership().epoch_of(id);
        epoch.ok_or_else(|| err!(Unavailable, "the vDisk is moving to another node: try again"))
    }
}
