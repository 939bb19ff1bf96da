//! The components of the control logic, and what passes between them when no command asks.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;

use api::{Result, bail, ensure, err};
use block::{BlockError, DiskOp};
use catalog::{Catalog, Snapshot};
use cluster::kv::Transaction;
use cluster::records::NodeNumber;
use placement_core::DiskId;
use rand::RngExt;
use rand::rngs::StdRng;
use store::Pool;
use uuid::Uuid;

use super::disks::Disks;
use super::ownership::{Decision, Ownership, TICK_NS};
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

/// Outside this module they can only be read.
pub struct Parts {
    pub catalog: Catalog,
    pub disks: Disks,
    pub vdisks: Vdisks,
    pub scrubs: Scrubs,
    pub ownership: Ownership,
    pub(super) questions: BTreeMap<CommandId, Question>,
    pub(super) to_shards: VecDeque<Command>,
    pub(super) actions: VecDeque<Action>,
    pub(super) random: StdRng,
    pub(super) time: Time,
    pub(super) shards_have_stopped: bool,
}

impl Parts {
    pub(super) fn new(
        catalog: Catalog,
        pool: Arc<Pool>,
        devices: SharedDisks,
        random: StdRng,
    ) -> Self {
        Self {
            ownership: Ownership::new(&catalog),
            catalog,
            disks: Disks::new(pool.clone(), devices),
            vdisks: Vdisks::new(pool),
            scrubs: Scrubs::default(),
            questions: BTreeMap::new(),
            to_shards: VecDeque::new(),
            actions: VecDeque::new(),
            random,
            time: Time::default(),
            shards_have_stopped: false,
        }
    }

    pub(super) fn handle_shard_event(&mut self, event: Event) {
        match event {
            // This node has let go of it since.
            Event::CommitRoot { vdisk, .. }
            | Event::Opened { vdisk }
            | Event::OpenFailed { vdisk, .. }
                if !self.vdisks.phases().contains_key(&vdisk) => {}
            Event::CommitRoot { vdisk, root } => {
                self.vdisks.record_root(&mut self.catalog, vdisk, root)
            }
            Event::Reserved { image, table, receipt } => {
                let recorded = match self.ownership.trouble() {
                    Some(_) => Err(BlockError::Unavailable.into()),
                    None => {
                        self.vdisks.record_reservations(&mut self.catalog, image, table, receipt)
                    }
                };
                if recorded.is_err() {
                    self.to_shards.push_back(Command::ReservationsSaved(receipt, recorded));
                }
            }
            Event::Opened { vdisk } => self.vdisks.handle_opened(&self.catalog, vdisk),
            Event::OpenFailed { vdisk, error } => {
                let advice = self.ownership.advice_on_solo(vdisk).unwrap_or_default();
                self.vdisks.handle_offline(&self.catalog, vdisk, format!("{error}{advice}"));
            }
            Event::Closed { vdisk } => _ = self.ownership.tell(|it| it.handle_closed(vdisk)),
            Event::Fenced { vdisk, epoch } => {
                _ = self.ownership.tell(|it| it.handle_fenced(vdisk, epoch))
            }
            Event::Deleted { vdisk } => self.carry_out(Decision::Forget(vdisk)),
            Event::Scrubbed { vdisk, report } => self.scrubs.note(vdisk, &report),
            Event::Placement { shard, transition } => {
                self.disks.note_transition(shard, &transition)
            }
            Event::SnapshotBegun { token, snapshot: id, size_bytes } => {
                let (uuid, taken_unix_seconds) = (self.new_uuid(), self.time.unix_seconds);
                let (name, reservations) = Default::default();
                let snapshot =
                    Snapshot { id, name, uuid, size_bytes, taken_unix_seconds, reservations };
                self.questions.entry(token).and_modify(|it| it.snapshot = Some(snapshot));
            }
            Event::Answered { token, result } => {
                self.questions.entry(token).and_modify(|it| it.answer = Some(result));
            }
            Event::Stopped => self.shards_have_stopped = true,
        }
    }

    /// Starts the catalog's requests, and acts on what it has finished. Returns whether that has
    /// made more work for it.
    pub(super) fn advance(&mut self) -> bool {
        let (Time { now_ns, unix_seconds }, edited) = (self.time, self.catalog.ticket());
        self.disks.record_failures(&mut self.catalog);
        while let Some(cluster) = self.ownership.cluster_mut()
            && let Some(decision) = cluster.poll(&mut self.catalog, &self.vdisks, now_ns)
        {
            self.carry_out(decision);
        }
        while let Some((disk, op)) = self.catalog.poll_request(now_ns) {
            self.actions.push_back(Action::Disk(disk, op));
        }
        self.scrubs.finish_if_done(&mut self.catalog, unix_seconds);
        let epoch_of = |id| self.ownership.epoch_of(id);
        let gone = self.vdisks.deliver_changes(&self.catalog, epoch_of, &mut self.to_shards);
        gone.into_iter().for_each(|id| self.carry_out(Decision::Forget(id)));
        let updates = self.ownership.cluster_mut().map(|it| it.take_updates(&self.vdisks));
        updates.into_iter().flatten().for_each(|it| self.carry_out(it));
        self.vdisks.acknowledge(&self.catalog, &mut self.to_shards);
        while let Some(event) = self.catalog.poll_event() {
            let ended = self.disks.handle_catalog_event(&mut self.catalog, event);
            self.actions.extend(ended.map(Action::Disconnect));
        }
        edited != self.catalog.ticket()
    }

    pub(super) fn carry_out(&mut self, decision: Decision) {
        let out = &mut self.to_shards;
        match decision {
            Decision::Commit(transaction) => self.actions.push_back(Action::Commit(transaction)),
            Decision::Open => {
                self.vdisks.open_all(&self.catalog, |id| self.ownership.epoch_of(id).is_some())
            }
            Decision::Release(ids) => self.vdisks.release(&ids, out),
            Decision::Abandon(ids) => out.extend(ids.into_iter().map(Command::Abandon)),
            Decision::Disown(ids) => {
                self.vdisks.disown(&ids, out);
                ids.into_iter().for_each(|id| self.scrubs.forget(id));
            }
            Decision::Export(vdisk, paths) => out.push_back(Command::Show(vdisk, paths)),
            Decision::Forget(id) => {
                self.vdisks.forget(id, out);
                self.scrubs.forget(id);
            }
            Decision::Peers { addresses, disks } => {
                self.actions.push_back(Action::Peers(addresses));
                self.disks.list_foreign(&mut self.catalog, disks);
            }
        }
    }

    pub(super) fn next_deadline_ns(&self) -> Option<u64> {
        let tick_ns = self.ownership.cluster().map(|_| self.time.now_ns + TICK_NS);
        self.catalog.next_deadline_ns().into_iter().chain(tick_ns).min()
    }

    pub(super) fn new_uuid(&mut self) -> Uuid {
        uuid::Builder::from_random_bytes(self.random.random()).into_uuid()
    }

    pub(super) fn check_running(&self) -> Result<()> {
        ensure!(!self.disks.is_stopping(), Unavailable, "the daemon is shutting down");
        Ok(())
    }

    /// Refuses a change that could not be committed now.
    pub fn check_editable(&self) -> Result<()> {
        self.check_running()?;
        if let Some(trouble) = self.ownership.trouble() {
            bail!(Unavailable, "no change can be made without etcd: {trouble}");
        }
        ensure!(
            self.catalog.can_commit(),
            FailedPrecondition,
            "too few disks work to record a change: bring one back with `sidestep disk add`"
        );
        Ok(())
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        self.check_editable()?;
        let is_writable = self.vdisks.is_writable();
        ensure!(is_writable, FailedPrecondition, "the pool is read-only: see `sidestep status`");
        Ok(())
    }

    /// Refuses a change to a vDisk that is on its way to another node. Returns its epoch.
    pub(super) fn check_owned(&self, id: VdiskId) -> Result<u64> {
        self.check_editable()?;
        let epoch = self.ownership.epoch_of(id);
        epoch.ok_or_else(|| err!(Unavailable, "the vDisk is moving to another node: try again"))
    }
}
