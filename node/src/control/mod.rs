//! The control logic: it owns the catalog, carries out commands, and directs the shards.
//!
//! Shards wait for it to commit their roots, so it never blocks. Give [`Control`] the time and what
//! has happened, and then call [`Control::poll_action`] until there is nothing to do.

mod access;
mod capacity;
mod disks;
mod edits;
mod messages;
mod nodes;
mod operation;
mod ownership;
mod scrubs;
mod vdisks;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use api::{Code, Error, NewVdisk, Result, bail, check_name, ensure, err};
use block::{BlockError, DiskError, DiskOp};
use catalog::{Catalog, MembershipError, Role, Snapshot, Stage, VDisk};
use cluster::View;
use cluster::records::NodeStage;
use placement_core::{DiskId, NodeId, RackId};
use rand::RngExt;
use rand::rngs::StdRng;
use store::time::SECOND;
use store::{Lag, Pool};
use tracing::{info, warn};
use uuid::Uuid;

use crate::shard::{self, Event, Image, SharedDisks, VdiskId};
pub use capacity::{UsedBytes, check_replicas};
use capacity::{check_emptying, check_placement};
use disks::Disks;
pub use disks::{Departure, Found, HANG_NS, Hangs, MemberDisk};
use edits::check_unused;
pub use edits::{Content, Edit, check_size, find_image, find_vdisk};
pub use messages::*;
pub use nodes::find_node;
use operation::{Condition, Operation, Step};
use ownership::{Decision, Input, Milestone, OnCatalog, OnEtcd, Ownership};
pub use ownership::{EtcdEvent, EtcdStatus};
pub use scrubs::Scrubs;
use vdisks::Vdisks;
pub use vdisks::{Claim, Phase};

/// Longer than a hand-over that ends in an abandonment, and a recovery after it.
pub const MOVE_TIMEOUT_NS: u64 = 60 * SECOND;
/// For one step of an erasure, which takes a hard disk a few seconds.
pub const ERASURE_TIMEOUT_NS: u64 = 60 * SECOND;
/// Longer than the reconciler gives a vDisk to close.
const HAND_OVER_TIMEOUT_NS: u64 = 12 * SECOND;
/// The successors open sooner, and with every replica, while this node's disks still answer.
const SUCCESSOR_TIMEOUT_NS: u64 = 2 * SECOND;
const STAMP_TIMEOUT_NS: u64 = 2 * SECOND;
const VOTE_TIMEOUT_NS: u64 = 5 * SECOND;
/// How long a command waits for a vDisk that is between owners.
const OWNER_TIMEOUT_NS: u64 = 10 * SECOND;
const CATCH_UP_TIMEOUT_NS: u64 = 3 * SECOND;
/// Erasing a large disk takes longer, and goes on after the command.
const DEPARTURE_TIMEOUT_NS: u64 = 3 * SECOND;

pub struct Control {
    catalog: Catalog,
    disks: Disks,
    vdisks: Vdisks,
    scrubs: Scrubs,
    ownership: Box<dyn Ownership>,
    operations: VecDeque<Operation>,
    last_command: CommandId,
    /// The commands that delete unfinished imports. Nobody waits for their replies.
    discards: BTreeSet<CommandId>,
    to_shards: VecDeque<shard::Command>,
    actions: VecDeque<Action>,
    random: StdRng,
    time: Time,
    /// Whether all that follows from the inputs so far is among the actions.
    is_settled: bool,
    shards_have_stopped: bool,
}

impl Control {
    /// The caller must be able to reach each disk that the catalog was opened on.
    pub fn new(catalog: Catalog, pool: Arc<Pool>, devices: SharedDisks, random: StdRng) -> Self {
        Self {
            ownership: Box::new(OnCatalog::new(&catalog)),
            catalog,
            disks: Disks::new(pool.clone(), devices),
            vdisks: Vdisks::new(pool),
            scrubs: Scrubs::default(),
            operations: VecDeque::new(),
            last_command: 0,
            discards: BTreeSet::new(),
            to_shards: VecDeque::new(),
            actions: VecDeque::new(),
            random,
            time: Time::default(),
            is_settled: false,
            shards_have_stopped: false,
        }
    }

    /// Begins each turn, before its other inputs.
    pub fn handle_time(&mut self, time: Time) {
        (self.time, self.is_settled) = (time, false);
    }

    pub fn handle_command(&mut self, command: impl Into<Command>) -> CommandId {
        (self.last_command, self.is_settled) = (self.last_command + 1, false);
        self.operations.push_back(Operation::new(self.last_command, command.into()));
        self.last_command
    }

    pub fn handle_disk_completion(
        &mut self,
        disk: DiskId,
        op: DiskOp,
        result: Result<(), DiskError>,
    ) {
        self.is_settled = false;
        self.catalog.handle_completion(disk, op, result, self.time.now_ns);
    }

    pub fn handle_etcd(&mut self, event: EtcdEvent) -> EtcdStatus {
        self.is_settled = false;
        self.ownership.handle_etcd(event, self.time.now_ns)
    }

    pub fn handle_shard_event(&mut self, event: Event) {
        self.is_settled = false;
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
                    self.to_shards.push_back(shard::Command::ReservationsSaved(receipt, recorded));
                }
            }
            Event::Opened { vdisk } => self.vdisks.handle_opened(&self.catalog, vdisk),
            Event::OpenFailed { vdisk, error } => {
                let advice =
                    nodes::advice_on_solo(self.ownership.view(), vdisk).unwrap_or_default();
                self.vdisks.handle_offline(&self.catalog, vdisk, format!("{error}{advice}"));
            }
            Event::Closed { vdisk } => self.ownership.handle(Input::Closed(vdisk)),
            Event::Fenced { vdisk, epoch } => self.ownership.handle(Input::Fenced { vdisk, epoch }),
            Event::Deleted { vdisk } => self.carry_out(Decision::Forget(vdisk)),
            Event::Scrubbed { vdisk, report } => self.scrubs.note(vdisk, &report),
            Event::Placement { shard, transition } => {
                self.disks.note_transition(shard, &transition)
            }
            Event::SnapshotBegun { token, snapshot: id, size_bytes } => {
                let (uuid, Time { now_ns, unix_seconds: taken_unix_seconds }) =
                    (self.new_uuid(), self.time);
                let (name, reservations) = Default::default();
                let snapshot =
                    Snapshot { id, name, uuid, size_bytes, taken_unix_seconds, reservations };
                if let Some(operation) = self.operations.iter_mut().find(|it| it.id() == token) {
                    operation.handle_snapshot_begun(snapshot, now_ns);
                }
            }
            Event::Answered { token, result } => {
                if let Some(operation) = self.operations.iter_mut().find(|it| it.id() == token) {
                    operation.handle_answer(result);
                }
            }
            Event::Stopped => self.shards_have_stopped = true,
        }
    }

    /// A reply comes after what its command told the shards.
    pub fn poll_action(&mut self) -> Option<Action> {
        // An operation that moves may have made work for the catalog, or met the wish of another.
        while !self.is_settled {
            let edited = self.catalog.ticket();
            self.advance();
            let has_moved = self.advance_operations();
            self.is_settled = !has_moved && edited == self.catalog.ticket();
        }
        self.to_shards.pop_front().map(Action::Shard).or_else(|| self.actions.pop_front())
    }

    /// When the next turn is due, if nothing happens first.
    pub fn next_deadline_ns(&self) -> Option<u64> {
        let tick_ns = self.ownership.timeouts().tick_ns.map(|tick_ns| self.time.now_ns + tick_ns);
        let timeouts = self.operations.iter().filter_map(Operation::deadline_ns);
        timeouts.chain(self.catalog.next_deadline_ns()).chain(tick_ns).min()
    }

    /// Starts the catalog's requests, and acts on what it has finished.
    fn advance(&mut self) {
        let Time { now_ns, unix_seconds } = self.time;
        self.disks.record_failures(&mut self.catalog);
        while let Some(decision) = self.ownership.poll(&mut self.catalog, &self.vdisks, now_ns) {
            self.carry_out(decision);
        }
        while let Some((disk, op)) = self.catalog.poll_request(now_ns) {
            self.actions.push_back(Action::Disk(disk, op));
        }
        self.scrubs.finish_if_done(&mut self.catalog, unix_seconds);
        let epoch_of = |id| self.ownership.epoch_of(id);
        let gone = self.vdisks.deliver_changes(&self.catalog, epoch_of, &mut self.to_shards);
        gone.into_iter().for_each(|id| self.carry_out(Decision::Forget(id)));
        self.ownership.take_updates(&self.vdisks).into_iter().for_each(|it| self.carry_out(it));
        self.vdisks.acknowledge(&self.catalog, &mut self.to_shards);
        while let Some(event) = self.catalog.poll_event() {
            let ended = self.disks.handle_catalog_event(&mut self.catalog, event);
            self.actions.extend(ended.map(Action::Disconnect));
        }
    }

    fn carry_out(&mut self, decision: Decision) {
        let out = &mut self.to_shards;
        match decision {
            Decision::Commit(transaction) => self.actions.push_back(Action::Commit(transaction)),
            Decision::Open => {
                self.vdisks.open_all(&self.catalog, |id| self.ownership.epoch_of(id).is_some())
            }
            Decision::Release(ids) => self.vdisks.release(&ids, out),
            Decision::Abandon(ids) => out.extend(ids.into_iter().map(shard::Command::Abandon)),
            Decision::Disown(ids) => {
                self.vdisks.disown(&ids, out);
                ids.into_iter().for_each(|id| self.scrubs.forget(id));
            }
            Decision::Export(vdisk, paths) => out.push_back(shard::Command::Show(vdisk, paths)),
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

    /// Returns whether any has moved.
    fn advance_operations(&mut self) -> bool {
        let mut has_moved = false;
        for mut op in std::mem::take(&mut self.operations) {
            match self.run(&mut op, &mut has_moved) {
                Ok(false) => self.operations.push_back(op),
                Ok(true) => self.reply(op.id(), Ok(op.into_reply())),
                Err(error) => {
                    has_moved = true;
                    self.to_shards.extend(op.take_undo());
                    self.reply(op.id(), Err(error));
                }
            }
        }
        has_moved
    }

    /// Takes an operation as far as it can go, and returns whether that is its end.
    fn run(&mut self, op: &mut Operation, has_moved: &mut bool) -> Result<bool> {
        while op.is_ready(self.time.now_ns, |condition| self.holds(condition))? {
            *has_moved = true;
            let Some(step) = op.take_step(self.time.now_ns) else { return Ok(true) };
            let reply = self.perform(step, op)?;
            op.set_reply(reply);
        }
        Ok(false)
    }

    fn reply(&mut self, id: CommandId, reply: Result<Reply>) {
        if !self.discards.remove(&id) {
            self.actions.push_back(Action::Reply(id, reply));
        } else if let Err(error) = reply {
            warn!("an unfinished import stays until the next start: {error}");
        }
    }

    fn holds(&self, condition: &Condition) -> Result<bool> {
        let (catalog, ownership) = (&self.catalog, &self.ownership);
        let unless_stuck = |is_done: bool| {
            ensure!(
                is_done || catalog.can_commit(),
                Unavailable,
                "cannot open the pool: too many of its disks fail to write"
            );
            Ok(is_done)
        };
        Ok(match *condition {
            Condition::CatalogSettled => catalog.is_settled(),
            Condition::CatalogOpen => return unless_stuck(catalog.is_settled()),
            Condition::CatalogIdle => catalog.is_idle(),
            Condition::VotesSettled => {
                catalog.votes_are_settled() && catalog.is_committed(catalog.ticket())
            }
            Condition::Committed(ticket) => catalog.is_committed(ticket),
            Condition::CommittedPromptly(ticket) => {
                return unless_stuck(catalog.is_committed(ticket));
            }
            Condition::Edited(vdisk, ticket) => {
                ownership.check_kept(vdisk, ticket)?;
                catalog.is_committed(ticket)
            }
            Condition::ShardsStopped => self.shards_have_stopped,
            Condition::Opened(id) => !self.vdisks.is(id, &Phase::Opening),
            Condition::AllOpened => !self.vdisks.are_opening(),
            Condition::AllServed => self.all_are_served(),
            Condition::AllDeleted => self.shards_have_stopped || !self.vdisks.are_being_deleted(),
            Condition::ImportsDiscarded => self.discards.is_empty(),
            Condition::EpochEnded(id, epoch) => ownership.epoch_of(id) != Some(epoch),
            Condition::Disowned(id) => !self.vdisks.phases().contains_key(&id),
            Condition::Located { ref vdisk, must_be_here } => {
                nodes::locate(&**ownership, &self.vdisks, vdisk, must_be_here).is_some()
            }
            Condition::CanDrop(disk) => self.disks.can_drop(catalog, disk),
            Condition::ChangeEnded(disk) => self.disks.change_has_ended(disk),
            Condition::NotLeaving(disk) => !self.disks.is_leaving(catalog, disk),
            Condition::Left(disk) => !self.disks.all().contains_key(&disk),
            Condition::Cluster(milestone) => ownership.has_reached(milestone),
        })
    }

    /// The reply of an operation's last step is that of its command.
    fn perform(&mut self, step: Step, op: &mut Operation) -> Result<Reply> {
        let catalog = &mut self.catalog;
        match step {
            Step::Begin(Command::Node(command)) => return self.begin_on_node(command, op),
            Step::Begin(Command::Vdisk(command)) => return self.begin_on_vdisk(command, op),
            Step::Begin(Command::Disk(command)) => return self.begin_on_disk(command, op),
            Step::Renumber(membership, admission) => {
                self.actions.push_back(Action::Renumber(admission.disk_base));
                let ticket =
                    catalog.join_cluster(membership, admission.disk_base, &admission.tiers);
                op.wait(Condition::Committed(ticket));
                return Ok(u64::from(admission.disk_base).into());
            }
            Step::DiscardImports => {
                if !self.all_are_served() {
                    warn!(
                        "some nodes are out of reach, or some vDisks have no owner: see `sidestep status`"
                    );
                }
                self.discard_stale_imports();
                op.wait_at_most(self.ownership.timeouts().settling_ns, Condition::ImportsDiscarded);
            }
            Step::AwaitSuccessors => {
                if self.ownership.trouble().is_some()
                    || !self.ownership.has_reached(Milestone::HandedOver)
                {
                    return Ok(false.into());
                }
                op.wait_at_most(
                    SUCCESSOR_TIMEOUT_NS,
                    Condition::Cluster(Milestone::SuccessorsServe),
                );
                op.then(Step::StopShards);
            }
            Step::StopShards => {
                self.to_shards.push_back(shard::Command::Stop);
                op.wait(Condition::ShardsStopped).then(Step::AwaitLastCommit);
            }
            Step::AwaitLastCommit => {
                op.wait(Condition::Committed(catalog.ticket()));
                op.wait_at_most(VOTE_TIMEOUT_NS, Condition::VotesSettled);
                op.wait_at_most(STAMP_TIMEOUT_NS, Condition::Cluster(Milestone::Stamped));
                return Ok(true.into());
            }
            Step::Delete(image) => {
                op.undo_with(shard::Command::UnblockAttach(image));
                self.check_owned(image.vdisk)?;
                let ticket = self.vdisks.delete(&mut self.catalog, image)?;
                op.wait(Condition::Edited(image.vdisk, ticket)).then(Step::Unblock);
            }
            Step::Unblock => {
                self.to_shards.extend(op.take_undo());
                op.wait(Condition::AllDeleted);
            }
            Step::ListSnapshot { vdisk: id, epoch, name } => {
                let (mut vdisk, snapshot) = (self.entry_to_edit(id)?, op.take_snapshot());
                ensure!(
                    self.ownership.epoch_of(id) == epoch,
                    Unavailable,
                    "the vDisk has changed owners meanwhile: try again"
                );
                check_unused(&vdisk, &name)?;
                let image = Image { vdisk: id, snapshot: Some(snapshot.id) };
                vdisk.snapshots.push(Snapshot { name: Some(name), ..snapshot });
                vdisk.snapshots.sort_by_key(|snapshot| snapshot.id);
                self.record(vdisk, op)?;
                return Ok(image.into());
            }
            Step::ReturnSnapshot => return Ok(op.take_snapshot().into()),
            Step::RollBack(image) => {
                self.to_shards.push_back(shard::Command::RollBack { to: image, token: op.id() });
                op.wait_for_shard();
                return Ok(image.into());
            }
            Step::Locate { vdisk, must_be_here } => {
                let owner = nodes::locate(&*self.ownership, &self.vdisks, &vdisk, must_be_here);
                return owner.map(Reply::from).ok_or_else(|| {
                    err!(
                        Unavailable,
                        "no node within reach serves vDisk {vdisk}: see `sidestep status`"
                    )
                });
            }
            Step::Join(joiner) => {
                let path = joiner.path.clone();
                let disk = catalog.join(joiner, self.time.now_ns).map_err(refusal)?;
                self.actions.push_back(Action::Connect(disk, op.id()));
                op.wait(Condition::ChangeEnded(disk)).then(Step::FinishJoin(disk, path));
            }
            Step::FinishJoin(disk, path) => {
                if let Err(error) = self.disks.finish_join(disk) {
                    let cause =
                        error.map_or("it does not answer".into(), |error| error.to_string());
                    bail!(FailedPrecondition, "cannot format {path}: {cause}");
                }
                // Nothing may be put on it until etcd lists it, or the vDisk's next owner would not find it.
                op.wait(Condition::Committed(catalog.ticket()));
                return Ok(disk.into());
            }
            Step::Grow(disk, size_bytes) => self.disks.grow(disk, size_bytes),
            Step::Drop(disk) => {
                catalog.leave(disk).map_err(refusal)?;
                self.disks.pool().remove_disk(disk);
            }
            Step::Forget(disk, erased_from) => self.disks.finish_departure(disk, erased_from),
            Step::WasErased(disk) => return Ok(self.disks.was_erased(disk).into()),
        }
        Ok(().into())
    }

    fn begin_on_node(&mut self, command: NodeCommand, op: &mut Operation) -> Result<Reply> {
        let (catalog, now_ns) = (&mut self.catalog, self.time.now_ns);
        match command {
            NodeCommand::Open => _ = op.wait(Condition::CatalogOpen),
            NodeCommand::JoinCluster(membership, admission) => {
                self.disks.set_place(NodeId(admission.node.into()), RackId(admission.rack));
                match catalog.contents().cluster_membership {
                    Some(_) => _ = op.wait(Condition::Committed(catalog.ticket())),
                    None => {
                        op.wait(Condition::CatalogIdle).then(Step::Renumber(membership, admission))
                    }
                }
                return Ok(0u64.into());
            }
            NodeCommand::LeaveVdisksToEtcd { is_reverted } => {
                for member in catalog.contents().members.clone().iter().filter(|_| is_reverted) {
                    catalog.set_lag(member.id, Some(Lag::Reverted));
                }
                op.wait(Condition::Committed(catalog.store_vdisks_elsewhere()));
            }
            NodeCommand::Enlist(disk, found) => {
                self.disks.enlist(catalog, disk, found, self.random.random())
            }
            NodeCommand::FollowEtcd(node, start) => {
                self.ownership = Box::new(OnEtcd::new(node, *start, now_ns));
                self.vdisks.leave_slots_to_cluster();
            }
            NodeCommand::Configure { name_prefix, default_replicas, is_new } => {
                if catalog.contents().name_prefix != name_prefix {
                    catalog.set_name_prefix(name_prefix);
                }
                if catalog.contents().default_replicas != default_replicas {
                    catalog.set_default_replicas(default_replicas);
                }
                self.fill_if_others_hold_data(|_| is_new);
            }
            NodeCommand::FinishOpening => {
                if catalog.contents().is_founding {
                    catalog.finish_founding();
                }
                op.wait(Condition::CommittedPromptly(catalog.ticket()));
            }
            NodeCommand::Serve => {
                self.carry_out(Decision::Open);
                op.wait_at_most(self.ownership.timeouts().settling_ns, Condition::AllServed);
                op.then(Step::DiscardImports);
            }
            NodeCommand::Upkeep => {
                let (vdisks, timeouts) =
                    (self.ownership.all_vdisks(catalog), self.ownership.timeouts());
                let ready_to_leave =
                    self.disks.review(catalog, &vdisks, timeouts.least_fill_ns, now_ns);
                let last_scrub_unix_seconds = catalog.contents().last_scrub_unix_seconds;
                self.discard_stale_imports();
                return Ok(Upkeep { ready_to_leave, last_scrub_unix_seconds }.into());
            }
            NodeCommand::Stop => {
                self.disks.stop();
                self.ownership.handle(Input::Leave);
                op.wait_at_most(HAND_OVER_TIMEOUT_NS, Condition::Cluster(Milestone::HandedOver));
                op.then(Step::AwaitSuccessors);
            }
            NodeCommand::Describe => return Ok(Box::new(self.state()).into()),
            NodeCommand::ReadView => return Ok(Box::new(self.view().clone()).into()),
            NodeCommand::Scrub => {
                self.check_writable()?;
                if self.scrubs.unfinished().is_none() {
                    let online = self.vdisks.phases().iter().filter(|it| *it.1 == Phase::Online);
                    let online: BTreeSet<_> = online.map(|(&id, _)| id).collect();
                    self.to_shards.extend(online.iter().copied().map(shard::Command::Scrub));
                    self.scrubs.begin(&mut self.catalog, online);
                }
                return Ok(self.scrubs.completed().into());
            }
            NodeCommand::CheckDrain { keeps_data } => {
                self.check_editable()?;
                nodes::check_drain(&*self.ownership, &self.disks, keeps_data)?;
            }
            NodeCommand::FollowStage { stage, keeps_data } => {
                let (from, to) = match stage {
                    NodeStage::Drained => (&[Role::Active, Role::Filling][..], Role::Draining),
                    _ => (&[Role::Draining][..], Role::Filling),
                };
                let changes = |it: &MemberDisk| {
                    !keeps_data && !it.is_in_transit && from.contains(&it.member.role)
                };
                self.disks.set_roles(catalog, to, now_ns, changes);
                op.wait(Condition::Committed(catalog.ticket()));
                op.wait_at_most(MOVE_TIMEOUT_NS, Condition::Cluster(Milestone::OwnStage(stage)));
            }
            NodeCommand::AwaitRemoval(node) => {
                op.wait_at_most(MOVE_TIMEOUT_NS, Condition::Cluster(Milestone::Removed(node)));
            }
            NodeCommand::CatchUp(revision) => {
                let revision = revision.unwrap_or(self.view().revision);
                op.wait_at_most(
                    CATCH_UP_TIMEOUT_NS,
                    Condition::Cluster(Milestone::ActedOn(revision)),
                );
                return Ok(revision.into());
            }
        }
        Ok(().into())
    }

    fn begin_on_vdisk(&mut self, command: VdiskCommand, op: &mut Operation) -> Result<Reply> {
        let contents = self.catalog.contents();
        match command {
            VdiskCommand::Create(new, content, used) => {
                let vdisk = self.draft_vdisk(new, content)?;
                check_placement(self.catalog.contents(), &self.disks, &vdisk, &used)?;
                self.record(vdisk.clone(), op)?;
                op.wait(Condition::Opened(vdisk.id));
                return Ok(Box::new(vdisk).into());
            }
            VdiskCommand::Edit(id, edit) => {
                let mut vdisk = self.entry_to_edit(id)?;
                edit.apply(&mut vdisk, contents, &self.disks)?;
                self.record(vdisk, op)?;
            }
            VdiskCommand::Delete(image) => {
                self.to_shards.push_back(shard::Command::BlockAttach { image, token: op.id() });
                op.wait_for_shard().then(Step::Delete(image));
            }
            VdiskCommand::Snapshot { vdisk, name } => {
                check_name(&name, "snapshot")?;
                let entry @ &VDisk { id, .. } = find_vdisk(contents, &vdisk)?;
                check_unused(entry, &name)?;
                self.begin_snapshot(id, op)?;
                op.explain_refusal(format!("cannot take a snapshot of vDisk {vdisk}"));
                op.then(Step::ListSnapshot { vdisk: id, epoch: self.ownership.epoch_of(id), name });
            }
            VdiskCommand::SnapshotUnlisted(id) => {
                self.begin_snapshot(id, op)?;
                op.then(Step::ReturnSnapshot);
            }
            VdiskCommand::RollBack(name) => {
                ensure!(name.snapshot.is_some(), InvalidArgument, "a rollback needs a snapshot");
                let (image, _) = find_image(contents, &name)?;
                self.check_writable()?;
                op.hold(self.vdisks.claim(image, "a rollback"));
                op.explain_refusal(format!("cannot roll back vDisk {}", name.vdisk));
                // The snapshot may be so new that a crash would still take it back.
                op.wait(Condition::Edited(image.vdisk, self.catalog.ticket()))
                    .then(Step::RollBack(image));
            }
            VdiskCommand::BeginExport(name) => {
                let (image, vdisk) = find_image(contents, &name)?;
                let snapshot = image.snapshot.and_then(|id| vdisk.snapshot(id));
                let size_bytes = snapshot.map_or(vdisk.size_bytes, |it| it.size_bytes);
                let claim = self.vdisks.claim(image, "an export");
                return Ok(Export { image, size_bytes, claim }.into());
            }
            VdiskCommand::Move { vdisk, to } => {
                let (id, node) = (find_vdisk(contents, &vdisk)?.id, find_node(self.view(), &to)?);
                let epoch = self.check_owned(id)?;
                nodes::check_successor(&*self.ownership, node)?;
                if !self.ownership.is_own(node) {
                    info!(vdisk, node = to, "handing a vDisk over");
                    self.ownership.handle(Input::HandOver { vdisk: id, to: node });
                    op.wait_at_most(MOVE_TIMEOUT_NS, Condition::EpochEnded(id, epoch));
                    op.wait_at_most(MOVE_TIMEOUT_NS, Condition::Disowned(id));
                }
            }
            VdiskCommand::Locate { vdisk, must_be_here } => {
                op.wait_at_most(
                    OWNER_TIMEOUT_NS,
                    Condition::Located { vdisk: vdisk.clone(), must_be_here },
                );
                op.then(Step::Locate { vdisk, must_be_here });
            }
            VdiskCommand::Place => return Ok(nodes::place(&*self.ownership).into()),
            VdiskCommand::OpenAll => {
                self.carry_out(Decision::Open);
                op.wait(Condition::AllOpened);
            }
        }
        Ok(().into())
    }

    fn begin_on_disk(&mut self, command: DiskCommand, op: &mut Operation) -> Result<Reply> {
        let (catalog, now_ns) = (&mut self.catalog, self.time.now_ns);
        match command {
            DiskCommand::List => return Ok(self.disks.all().clone().into()),
            DiskCommand::Format(joiner) => {
                op.wait(Condition::CatalogSettled).then(Step::Join(joiner))
            }
            DiskCommand::Fill { disk, former_self } => {
                self.fill_if_others_hold_data(|id| id == disk);
                self.disks.retire_predecessors(&mut self.catalog, disk, former_self, now_ns);
                op.wait(Condition::Committed(self.catalog.ticket()));
            }
            DiskCommand::Identify(findings) => return Ok(catalog.identify(&findings).into()),
            DiskCommand::CheckReturn(disk) => self.disks.check_can_return(catalog, disk)?,
            DiskCommand::Reattach { disk, path, findings } => {
                self.check_running()?;
                self.disks.reattach(&mut self.catalog, disk, &path, &findings)?;
                self.actions.push_back(Action::Connect(disk, op.id()));
            }
            DiskCommand::Grow { disk, size_bytes } => {
                self.check_editable()?;
                op.wait(Condition::CommittedPromptly(self.catalog.grow(disk, size_bytes)));
                op.then(Step::Grow(disk, size_bytes));
            }
            DiskCommand::Drain(id) => {
                let disk = self.check_editable().and_then(|()| self.disks.steady(id))?;
                ensure!(
                    disk.is_working(),
                    FailedPrecondition,
                    "{disk} is out of service, and is rebuilt without a drain"
                );
                check_emptying(self.catalog.contents(), &self.disks, disk)
                    .map_err(|error| error.context(format_args!("cannot drain {disk}")))?;
                self.set_role(id, Role::Draining, op);
            }
            DiskCommand::CancelDrain(id) => {
                let disk = self.check_editable().and_then(|()| self.disks.steady(id))?;
                let is_draining = matches!(disk.member.role, Role::Draining | Role::Removing);
                ensure!(is_draining, FailedPrecondition, "{disk} is not being drained or removed");
                self.set_role(id, Role::Filling, op);
            }
            DiskCommand::Remove { disk: id, at_risk } => {
                let disk = self.check_editable().and_then(|()| self.disks.steady(id))?;
                check_emptying(self.catalog.contents(), &self.disks, disk)
                    .and_then(|()| disk.check_not_missed(at_risk.as_deref()))
                    .and_then(|()| self.catalog.could_spare(id).map_err(refusal))
                    .map_err(|error| error.context(format_args!("cannot remove {disk}")))?;
                self.set_role(id, Role::Removing, op);
            }
            DiskCommand::AwaitDeparture(disk) => {
                _ = op.wait_at_most(DEPARTURE_TIMEOUT_NS, Condition::NotLeaving(disk))
            }
            DiskCommand::BeginDeparture(disk) => {
                return Ok(self.disks.begin_departure(catalog, disk).into());
            }
            DiskCommand::NoteErased { disk, done_bytes } => {
                self.disks.note_erased(disk, done_bytes)
            }
            DiskCommand::Drop { disk, failure } => {
                failure.into_iter().for_each(|reason| self.disks.fail(catalog, disk, reason));
                op.wait(Condition::CanDrop(disk)).then(Step::Drop(disk));
            }
            DiskCommand::FinishDeparture { disk, erased_from } => {
                op.wait(Condition::ChangeEnded(disk)).then(Step::Forget(disk, erased_from));
            }
            // Other nodes may see a disk gone before its own has finished with it.
            DiskCommand::WasErased(disk) => {
                op.wait_at_most(ERASURE_TIMEOUT_NS, Condition::Left(disk))
                    .then(Step::WasErased(disk));
            }
            DiskCommand::Watch => return Ok(self.disks.watch(catalog, now_ns).into()),
            DiskCommand::Ping => {
                catalog.ping();
                return Ok(self.disks.watchdog().sees_disks_work().into());
            }
            DiskCommand::NoteForeignWitness => self.disks.note_foreign_witness(),
            DiskCommand::Fail { disk, reason, doubtful } => {
                self.check_running().and_then(|()| self.disks.steady(disk))?;
                let can_spare = self.ownership.can_spare(&self.catalog, &doubtful);
                ensure!(
                    can_spare,
                    FailedPrecondition,
                    "too few disks would be left to record a change"
                );
                self.disks.fail(&mut self.catalog, disk, reason);
            }
            DiskCommand::AwaitVotes => {
                _ = op.wait_at_most(VOTE_TIMEOUT_NS, Condition::VotesSettled)
            }
        }
        Ok(().into())
    }

    fn view(&self) -> &View {
        self.ownership.view()
    }

    fn new_uuid(&mut self) -> Uuid {
        uuid::Builder::from_random_bytes(self.random.random()).into_uuid()
    }

    fn all_are_served(&self) -> bool {
        self.ownership.has_reached(Milestone::Settled) && !self.vdisks.are_opening()
    }

    fn check_running(&self) -> Result<()> {
        ensure!(!self.disks.is_stopping(), Unavailable, "the daemon is shutting down");
        Ok(())
    }

    /// Refuses a change that could not be committed now.
    fn check_editable(&self) -> Result<()> {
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

    fn check_writable(&self) -> Result<()> {
        self.check_editable()?;
        ensure!(
            self.vdisks.is_writable(),
            FailedPrecondition,
            "the pool is read-only: see `sidestep status`"
        );
        Ok(())
    }

    /// Refuses a change to a vDisk that is on its way to another node. Returns its epoch.
    fn check_owned(&self, id: VdiskId) -> Result<u64> {
        self.check_editable()?;
        let epoch = self.ownership.epoch_of(id);
        epoch.ok_or_else(|| err!(Unavailable, "the vDisk is moving to another node: try again"))
    }

    fn draft_vdisk(&mut self, new: NewVdisk, content: Content) -> Result<VDisk> {
        check_name(&new.name, "vDisk")?;
        self.check_writable()?;
        let (uuid, contents, name) = (self.new_uuid(), self.catalog.contents(), &new.name);
        let is_free =
            contents.vdisk_named(name).is_none() && self.view().vdisk_named(name).is_none();
        ensure!(is_free, AlreadyExists, "vDisk {name} exists already");
        let vdisk = content.draft(contents, new, uuid)?;
        vdisk.source.map(|source| self.check_owned(source.vdisk)).transpose()?;
        Ok(vdisk)
    }

    fn entry_to_edit(&self, id: VdiskId) -> Result<VDisk> {
        let entry = self.catalog.contents().vdisk(id).filter(|it| it.stage != Stage::Deleted);
        let entry =
            entry.ok_or_else(|| err!(NotFound, "the vDisk has just been deleted, or has moved"))?;
        self.check_owned(id).map(|_| entry.clone())
    }

    fn record(&mut self, vdisk: VDisk, op: &mut Operation) -> Result<()> {
        op.wait(Condition::Edited(vdisk.id, self.vdisks.record(&mut self.catalog, vdisk)?));
        Ok(())
    }

    fn begin_snapshot(&mut self, vdisk: VdiskId, op: &mut Operation) -> Result<()> {
        self.check_writable()?;
        self.to_shards.push_back(shard::Command::Snapshot { vdisk, token: op.id() });
        op.wait_for_snapshot(vdisk);
        Ok(())
    }

    fn set_role(&mut self, disk: DiskId, role: Role, op: &mut Operation) {
        let ticket = self.disks.set_role(&mut self.catalog, disk, role, self.time.now_ns);
        op.wait(Condition::Committed(ticket));
    }

    /// Has the cluster's nodes move groups onto the disks of this one that are new to them.
    fn fill_if_others_hold_data(&mut self, is_new: impl Fn(DiskId) -> bool) {
        let has_data = !self.view().vdisks.is_empty();
        let is_filled = |it: &MemberDisk| has_data && is_new(it.member.id) && it.takes_data();
        self.disks.set_roles(&mut self.catalog, Role::Filling, self.time.now_ns, is_filled);
    }

    fn discard_stale_imports(&mut self) {
        for id in self.ownership.take_stale_imports(&self.vdisks) {
            let vdisk = self.catalog.contents().vdisk(id).map(|vdisk| &vdisk.name);
            warn!(vdisk, "deleting a vDisk whose import did not finish");
            let command =
                self.handle_command(VdiskCommand::Delete(Image { vdisk: id, snapshot: None }));
            self.discards.insert(command);
        }
    }

    fn state(&self) -> State {
        let names = self.view().nodes.iter().map(|(&node, record)| (node, record.name.clone()));
        State {
            pool_uuid: self.catalog.pool(),
            contents: self.catalog.contents().clone(),
            disks: self.disks.all().clone(),
            hung: self.disks.watchdog().hung(),
            phases: self.vdisks.phases().clone(),
            scrubs: self.scrubs.clone(),
            node_names: names.collect(),
            can_commit: self.catalog.can_commit(),
            could_restart: self.catalog.could_restart(),
            spare_members: self.catalog.can_lose(),
            is_writable: self.vdisks.is_writable(),
            is_stopping: self.disks.is_stopping(),
            etcd_trouble: self.ownership.trouble().cloned(),
            editable: self.check_editable(),
        }
    }
}

fn refusal(error: MembershipError) -> Error {
    let is_full = matches!(error, MembershipError::Full(_));
    Error::new(if is_full { Code::NoSpace } else { Code::FailedPrecondition }, error)
}
