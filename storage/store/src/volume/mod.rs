//! One vDisk. It joins the components, gives each its turn, and passes on what one returns to those
//! that it concerns.
//!
//! Everything here runs to completion on each call. Work with many steps is in tasks.

mod checkpoint;
mod recovery;
mod turns;

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use block::{
    BLOCK_BYTES, BlockError, BlockOp, MAX_ALLOCATION_BYTES, MAX_TRANSFER_BYTES, SECTOR_BYTES,
};
use placement_core::Tier;

pub(crate) use self::turns::Cause;

use self::checkpoint::{Checkpointer, snapshots_need_a_write};
use self::turns::Turns;
use crate::checkpoint_state::CheckpointState;
use crate::format::{LayerId, SnapshotId};

use crate::groups::{GroupIo, Groups, HeldBack, Progress};
use crate::interface::{Event, OpenError, SnapshotError, VolumeEpoch, VolumeKey, VolumeSpec};
use crate::journal::Journal;
use crate::map::{MAX_UNDRAINED_BLOCKS, Map, MapIo, Query, Rollback, census, flatten, recount};
use crate::parent_read::{Asker, ParentRead, ParentReadAnswer, Question, Wanted};
use crate::pool::CanLose;
use crate::reads::{Reader, Reads};
use crate::repair::{Redundancy, rebuild, resync, scrub};
use crate::report::{VolumeReport, Written};
use crate::root::Root;
use crate::runtime::{Phase, Runtime, Shared, shared};
use crate::shard::{Disks, Outcome, Sender, Shard};
use crate::shared_journal::{Receipt, SharedJournals};
use crate::space::{
    self, Admission, ReadHeat, Space, Verdict, cleaner, packing, promotion, tiering,
};
use crate::time::{MILLISECOND, NEVER};

/// One that returns has an event for the vDisk. Each boxes its larger steps, so that an idle vDisk
/// does not keep the memory for them.
type Task = Pin<Box<dyn Future<Output = Event>>>;

/// What a volume is for.
pub(crate) enum Role {
    /// With the journals that it may share.
    Vdisk(Shared<SharedJournals>),
    /// A vDisk that is in [`Phase::Salvaging`], or on its way there.
    Salvage,
    /// It holds a shared journal of this run.
    Journal,
    /// It holds one of an earlier run, and is only read.
    OldJournal,
    /// The same for a salvage, after the journal has failed to open.
    SalvagedJournal,
}

impl Role {
    /// Whether the store's caller knows of it.
    pub fn is_counted(&self) -> bool {
        matches!(self, Self::Vdisk(_) | Self::Salvage)
    }

    fn writes(&self) -> bool {
        matches!(self, Self::Vdisk(_) | Self::Journal)
    }
}

#[derive(getset::Getters)]
pub(crate) struct Volume {
    role: Role,
    /// Another node may own it by now, so it does nothing more.
    is_suspended: bool,

    #[getset(get = "pub")]
    groups: GroupIo,
    journal: Shared<Journal>,
    #[getset(get = "pub")]
    map: MapIo,
    #[cfg_attr(any(test, feature = "simulation"), getset(get = "pub"))]
    space: Shared<Space>,
    heat: Shared<ReadHeat>,
    reads: Reads,
    scrub: Rc<scrub::Progress>,
    sender: Sender,
    tasks: Vec<Task>,
    turns: Turns,
}

fn endless(task: impl Future<Output = ()> + 'static) -> Task {
    Box::pin(async {
        task.await;
        unreachable!("it is a loop")
    })
}

fn opening(
    success: Event,
    volume: VolumeKey,
    task: impl Future<Output = Result<(), OpenError>> + 'static,
) -> Task {
    Box::pin(async move {
        task.await.map_or_else(|error| Event::OpenFailed { volume, error }, |()| success)
    })
}

/// Whether a checkpoint can be counted on to drain a patch of the block. If not, only the write should
/// fail or wait, and not the checkpoint that every later write needs.
fn may_patch(groups: &mut Groups, map: &Map, disks: &Disks, block: u64) -> bool {
    groups.policy_mut().upgrade(disks);
    groups.roots().is_upgraded()
        && groups.room(disks).allows_extra_group()
        && !disks.is_degraded()
        && !map.parent().has_failed()
        && map.blocks_to_drain() < MAX_UNDRAINED_BLOCKS
        && !map.damage().has(block)
}

impl Volume {
    pub fn new(shard: &Shard, key: VolumeKey, spec: &VolumeSpec, root: Root, role: Role) -> Self {
        let (runtime, checkpoints) = (Rc::<Runtime>::default(), Rc::<CheckpointState>::default());
        let (sender, pacing) = (Sender::new(key, shard.outbox.clone()), shard.pacing.clone());
        let mut tuning = *pacing.tuning();
        if matches!(role, Role::Journal) {
            // It exists only while it is busy.
            tuning.whole_vdisks = u32::MAX;
        }
        let groups = shared(Groups::new(key, spec, root, tuning, checkpoints.clone()));
        let map = shared(Map::new(spec, shard.cache.clone(), sender.clone(), checkpoints.clone()));
        let space = Space::new(spec.name.clone(), runtime.clone(), pacing.tuning().reclaim_pages);
        let groups = GroupIo::new(runtime, checkpoints, pacing, groups, shard.disks.clone());
        let (map, heat) = (MapIo::new(map, groups.clone()), Shared::<ReadHeat>::default());
        let journals =
            if let Role::Vdisk(journals) = &role { Some(journals.clone()) } else { None };
        let journal = shared(Journal::new(spec.name.clone(), sender.clone(), journals));
        let (space, scrub) = (shared(space), Rc::<scrub::Progress>::default());
        let rounds = groups.disks().is_shared().then(|| shard.rounds.clone());
        let reads = Reads::new(map.clone(), journal.clone(), heat.clone(), rounds);
        groups.pacing().count_vdisk(role.is_counted().into());
        sender.epochs_changed();
        let (is_suspended, tasks, turns) = Default::default();
        let mut volume = Self {
            role,
            is_suspended,
            groups,
            journal,
            map,
            space,
            heat,
            reads,
            scrub,
            sender,
            tasks,
            turns,
        };
        volume.tasks = volume.new_tasks();
        volume
    }

    fn new_tasks(&self) -> Vec<Task> {
        let Self { groups, journal, map, space, heat, scrub, sender, .. } = self;
        let volume = sender.key();
        let mut tasks = vec![match self.role {
            Role::Salvage | Role::SalvagedJournal => {
                let salvage = recovery::salvage(map.clone(), journal.clone());
                opening(Event::Salvaging { volume }, volume, salvage)
            }
            _ => {
                let recovery = recovery::recover(map.clone(), journal.clone(), space.clone());
                opening(Event::Opened { volume }, volume, recovery)
            }
        }];
        if !self.role.writes() {
            return tasks;
        }
        tasks.push(endless(cleaner::run(map.clone(), space.clone())));
        if let Role::Vdisk(_) = self.role {
            tasks.extend([
                endless(rebuild::run(map.clone())),
                endless(scrub::run(map.clone(), journal.clone(), scrub.clone(), sender.clone())),
                endless(resync::run(map.clone())),
                endless(tiering::run(map.clone(), heat.clone())),
                endless(packing::run(map.clone())),
                endless(promotion::run(map.clone(), heat.clone())),
                endless(census::run(map.clone())),
                endless(census::learn_ancestry(map.clone())),
                endless(recount::run(map.clone())),
            ]);
        }
        tasks.push(endless(space::take_stock(groups.clone())));
        // The checkpoint is last, so that it sees what the others have done.
        let checkpointer =
            Checkpointer::new(map.clone(), journal.clone(), space.clone(), sender.clone());
        tasks.push(Box::pin(checkpointer.run()));
        tasks
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn role(&self) -> &Role {
        &self.role
    }

    fn is_salvaged(&self) -> bool {
        matches!(self.role, Role::Salvage | Role::SalvagedJournal)
    }

    /// Call once it [is gone](Self::is_gone).
    pub fn forget(self) {
        self.groups.pacing().count_vdisk(-isize::from(self.role.is_counted()));
    }

    /// Lets an old journal be read as it was found. Returns whether that is final.
    pub fn read_without_checkpoint(&self) -> bool {
        let is_final = self.groups.checkpoints().is_readable();
        self.groups.checkpoints().recovered(true, false);
        // They would count as about to be freed for as long as it lasts.
        self.groups.with(|groups, disks| groups.take_back_replicas(disks));
        is_final
    }

    /// Ends an old journal as if it had failed to open, so that it can be tried again.
    pub fn give_up(&mut self) {
        if !self.is_salvaged() {
            self.groups.with(|groups, disks| groups.unclaim(disks));
        }
        self.abandon();
    }

    /// Whether the record that a shared journal has copies of still takes writes.
    pub fn has_open(&self, receipt: &Receipt) -> bool {
        self.groups.table().volume() == receipt.volume
            && self.journal.borrow().deferred().is_open(receipt.sequence)
    }

    /// Answers the writes whose copies are durable. Returns whether the vDisk needs a turn.
    pub fn copied(&self, receipt: &Receipt) -> bool {
        if self.has_open(receipt) {
            self.journal.borrow_mut().copied(receipt);
        }
        self.journal.borrow().writes().has_waiting() || self.map.borrow().is_rolling_back()
    }

    pub fn log_deferred(&self) {
        self.groups.with(|groups, disks| self.journal.borrow_mut().log_deferred(groups, disks));
    }

    fn phase(&self) -> Phase {
        self.groups.runtime().phase()
    }

    pub fn epoch(&self) -> Option<VolumeEpoch> {
        (self.phase() != Phase::Ended && !self.is_suspended).then(|| VolumeEpoch {
            volume: self.sender.key(),
            id: self.groups.table().volume(),
            epoch: self.groups.borrow().appends().epoch(),
            is_open: !matches!(self.phase(), Phase::Opening | Phase::Salvaging),
        })
    }

    /// A request to a snapshot must not change it.
    pub fn submit(&mut self, snapshot: Option<LayerId>, tag: u64, op: BlockOp) {
        let transfer = MAX_TRANSFER_BYTES as u64;
        let (offset, len, max_len) = match &op {
            BlockOp::Read { offset, len } => (*offset, *len as u64, transfer),
            BlockOp::Write { offset, data } => (*offset, data.len() as u64, transfer),
            BlockOp::Zero { offset, len } => (*offset, *len, u64::MAX),
            BlockOp::Allocation { offset, len } => (*offset, *len, MAX_ALLOCATION_BYTES),
        };
        let (bytes, map) = (offset..offset.saturating_add(len), self.map.borrow());
        let is_whole_sectors = (offset | len) % SECTOR_BYTES as u64 == 0;
        if !is_whole_sectors || !(1..=max_len).contains(&len) || bytes.end > map.size_bytes() {
            return self.sender.answer_host(tag, Err(BlockError::OutOfRange));
        }
        let is_read = matches!(op, BlockOp::Read { .. } | BlockOp::Allocation { .. });
        let is_served =
            self.phase() == Phase::Serving || (self.phase() == Phase::Salvaging && is_read);
        if !is_served || (snapshot.is_none() && map.is_rolling_back()) {
            return self.sender.answer_host(tag, Err(BlockError::Unavailable));
        }
        self.groups.pacing().note_host_request();
        let host = Reader::Host(tag);
        let data = match op {
            BlockOp::Read { .. } | BlockOp::Allocation { .. } => {
                let is_data = matches!(op, BlockOp::Read { .. });
                let wanted = if is_data { Wanted::Data } else { Wanted::Allocation };
                return self.reads.submit(snapshot, wanted, bytes, host);
            }
            _ if snapshot.is_some() => {
                return self.sender.answer_host(tag, Err(BlockError::Unavailable));
            }
            BlockOp::Write { data, .. } => Some(data),
            BlockOp::Zero { .. } => None,
        };
        self.groups.with(|groups, disks| {
            let may_patch = |block| may_patch(groups, &map, disks, block);
            self.journal.borrow_mut().writes_mut().submit(disks, tag, bytes, data, may_patch);
        });
    }

    pub fn take_parent_read(&mut self, SnapshotId(view): SnapshotId, read: ParentRead, route: u64) {
        let asker = Asker { route, ticket: read.ticket };
        match read.question {
            // What is salvaged may lack writes, and a clone's hosts could not tell.
            _ if self.phase() == Phase::Ended || self.is_salvaged() => {
                self.sender.answer_clone(asker, Err(BlockError::Unavailable));
            }
            Question::Read(wanted, blocks) => {
                let bytes = blocks.start * BLOCK_BYTES as u64..blocks.end * BLOCK_BYTES as u64;
                self.reads.submit(Some(view), wanted, bytes, Reader::Clone(asker));
            }
            Question::Outline(page)
                if self.phase() != Phase::Opening
                    && let Ok(Some(outline)) =
                        self.map.borrow().outline(&self.groups.table(), view, page) =>
            {
                self.sender.answer_clone(asker, Ok(outline))
            }
            question => {
                self.map.borrow_mut().parent_mut().queue_query(Query { asker, view, question });
            }
        }
    }

    pub fn parent_read_answered(&mut self, answer: ParentReadAnswer) {
        let answered = self.map.borrow_mut().parent_mut().answered(answer);
        if let Some((piece, result)) = answered.filter(|_| self.phase() != Phase::Ended) {
            self.reads.source_answered(piece, result);
            self.deliver_reads();
        }
    }

    pub fn request_ended(&mut self, outcome: Outcome) {
        let progress = self.groups.with(|groups, disks| groups.request_ended(disks, outcome));
        if !matches!(progress, Some(Progress::Fetched(_))) {
            self.turns.ask(Cause::Other);
        }
        match progress {
            Some(Progress::Fetched(fetched)) => {
                self.reads.fetched(Some(fetched));
                self.deliver_reads();
            }
            Some(Progress::Logged(record, at)) => {
                self.map.borrow_mut().apply_logged(&record.header, at);
                self.map.borrow().cache_patches(&self.groups.table(), &record, at);
                self.journal.borrow_mut().record_logged(&mut self.groups.borrow_mut(), &record);
                self.groups.spares().recycle_record(record);
            }
            Some(Progress::Moved(record, at, originals)) => {
                self.map.borrow_mut().apply_moved(&record.header, at, &originals);
            }
            Some(Progress::Doubted(parts)) => self.journal.borrow_mut().fail_doubted(parts),
            None => {}
        }
    }

    fn deliver_reads(&mut self) {
        while let Some((reader, result)) = self.reads.poll_finished() {
            match reader {
                Reader::Host(tag) => self.sender.answer_host(tag, result),
                // The disks refuse an owner that has been fenced, which says nothing of the data.
                Reader::Clone(asker) if self.is_suspended && result.is_err() => {
                    self.sender.answer_clone(asker, Err(BlockError::Unavailable))
                }
                Reader::Clone(asker) => self.sender.answer_clone(asker, result),
                Reader::Rmw(part) => {
                    let block = result.map(|mut pieces| {
                        let block = pieces.swap_remove(0);
                        self.groups.spares().recycle_bufs(pieces);
                        block
                    });
                    self.journal.borrow_mut().writes_mut().finish_rmw(part, block);
                }
            }
        }
    }

    pub fn awaits_confirmation(&self) -> bool {
        self.reads.has_unconfirmed()
    }

    pub fn pool_changed(&self) {
        self.groups.with(|groups, disks| {
            groups.pool_changed(disks);
            self.map.borrow_mut().damage_mut().note_working_disks(disks.count_working());
        });
        self.space.borrow_mut().victims_mut().renew();
        self.heat.borrow_mut().set_counted(None);
    }

    pub fn pin(&self, tier: Option<Tier>) {
        self.groups.borrow_mut().policy_mut().set_pin(tier);
        self.heat.borrow_mut().set_counted(None);
    }

    pub fn snapshot(&self) -> Result<SnapshotId, SnapshotError> {
        self.log_deferred();
        let (disks, replicas) = (self.groups.disks(), self.groups.borrow().replicas());
        let takes_writes = self.phase() == Phase::Serving && disks.pool().admits_writes();
        let has_room = disks.capacity().room_on_all_disks(replicas).allows_cleaning();
        let sequence = self.journal.borrow().next_sequence();
        let snapshot =
            self.map.borrow_mut().snapshots_mut().take(sequence, takes_writes, has_room)?;
        // Until then every read looks through the changes of both layers.
        self.groups.checkpoints().request();
        Ok(snapshot)
    }

    pub fn flatten(&mut self) {
        let (volume, task) = (self.sender.key(), flatten(self.map.clone()));
        self.tasks
            .insert(0, Box::pin(async move { Event::Flattened { volume, result: task.await } }));
    }

    pub fn scrub(&self) {
        self.scrub.update(|progress| Some(progress.unwrap_or_default()));
    }

    /// Returns when the next turn is due.
    pub fn take_turn(&mut self, now_ns: u64) -> u64 {
        if self.is_suspended && self.phase() != Phase::Ended {
            return NEVER;
        }
        let (is_for_tasks, weight) = (self.turns.begin(now_ns), self.weight());
        self.groups.runtime().begin_turn(now_ns);
        self.groups.with(Groups::release);
        if self.phase() != Phase::Ended {
            self.serve(now_ns);
            if !is_for_tasks && self.weight() == weight && self.is_steady() {
                let retry_ns = self.groups.borrow_mut().end_turn(now_ns);
                return retry_ns.min(self.turns.tasks_due_ns()).min(self.groups.runtime().due_ns());
            }
            self.poll_tasks();
            self.turns.note_polled(now_ns, self.groups.runtime().due_ns());
        }
        if self.phase() != Phase::Ended {
            self.end_turn(now_ns);
        }
        self.groups.runtime().due_ns()
    }

    pub fn ask_for_turn(&mut self, cause: Cause) {
        self.turns.ask(cause);
    }

    fn weight(&self) -> usize {
        self.groups.checkpoints().interval().weight
    }

    /// Whether nothing waits for its tasks, its catalog or the end of its hosts' requests.
    fn is_steady(&self) -> bool {
        let journal = self.journal.borrow();
        self.phase() == Phase::Serving
            && !self.groups.checkpoints().is_requested()
            && self.groups.borrow().roots().is_committed()
            && !self.map.borrow().is_rolling_back()
            && journal.writes().first_in_line().is_none()
            && !journal.writes().has_waiting()
    }

    /// Whether it has ended, and no answer is still to come for it.
    pub fn is_gone(&self) -> bool {
        self.phase() == Phase::Ended
            && !self.groups.table().has_requests()
            && !self.map.borrow_mut().parent_mut().awaits_answers()
    }

    /// The hosts' share of a turn, before the tasks have theirs.
    fn serve(&mut self, now_ns: u64) {
        self.reads.release_confirmed();
        self.deliver_reads();
        let can_come = self.groups.with(|groups, disks| self.tend_log(groups, disks));
        while let Some((part, bytes)) = self.journal.borrow_mut().writes_mut().poll_rmw() {
            self.reads.submit(None, Wanted::Data, bytes, Reader::Rmw(part));
        }
        if self.phase() != Phase::Opening && self.reads.has_new() {
            self.reads.start_new(can_come);
            self.deliver_reads();
        }
        self.groups.with(|groups, disks| self.fill_log(groups, disks));
        let Some(overdue) = self.groups.borrow().overdue_fetches(now_ns) else { return };
        for id in overdue {
            self.reads.fetched(self.groups.with(|groups, disks| groups.hedge_fetch(disks, id)));
            self.deliver_reads();
        }
        self.groups.with(Groups::hedge_appends);
    }

    /// Sees that the log has somewhere to go. Returns whether a checkpoint can be made.
    fn tend_log(&self, groups: &mut Groups, disks: &mut Disks) -> bool {
        let (mut journal, checkpoints) = (self.journal.borrow_mut(), self.groups.checkpoints());
        if disks.is_shared() && matches!(self.phase(), Phase::Serving | Phase::Closing) {
            let reads_wait = !checkpoints.is_readable() && self.reads.has_new_of_head();
            let is_needed = reads_wait || snapshots_need_a_write(groups, &self.map.borrow());
            journal.tend_solo(groups, disks, is_needed);
            if self.phase() == Phase::Serving && checkpoints.is_writable() {
                journal.keep_a_known_group(groups, disks);
            }
        }
        journal.tend_deferred(groups, disks, self.phase() == Phase::Closing);
        journal.retry_appends(groups, disks);
        disks.may_allocate()
            && checkpoints.stalled().is_none()
            && !groups.roots().is_overdue(disks.now_ns())
            && groups.policy().held_back(disks) != Some(HeldBack::Marooned)
    }

    /// Makes records of the writes that are in line, as far as they are admitted.
    fn fill_log(&self, groups: &mut Groups, disks: &mut Disks) {
        let (mut journal, mut space) = (self.journal.borrow_mut(), self.space.borrow_mut());
        let (map, pacing, now_ns) = (self.map.borrow(), self.groups.pacing(), disks.now_ns());
        space.admission_mut().begin_turn(groups, disks);
        while let Some(write) = journal.writes().first_in_line() {
            let group = match Admission::stall(groups, disks, write, pacing.interval_limit()) {
                Some(stall) => Err(stall),
                None if journal.defer_writes(
                    groups,
                    disks,
                    map.layers().head(),
                    pacing.vdisks(),
                ) =>
                {
                    space.admission_mut().end_wait(true);
                    continue;
                }
                None => {
                    let gives_way = space.admission_mut().must_give_way(disks);
                    journal.find_group(groups, disks, write.purpose, gives_way, pacing.vdisks())
                }
            };
            let stall = match group {
                Ok(group) => {
                    let has_grown =
                        journal.append_writes(groups, disks, group, map.layers().head());
                    space.admission_mut().end_wait(has_grown);
                    continue;
                }
                Err(stall) => space.resolve(groups, &map, disks, stall),
            };
            match space.admission_mut().judge(groups, disks, stall, now_ns - write.submitted_ns) {
                Verdict::TryAgain => {}
                Verdict::Wait => return self.groups.runtime().wake_at(now_ns + MILLISECOND),
                Verdict::Fail(error) => journal.writes_mut().fail_first_in_line(error),
            }
        }
        space.admission_mut().end_wait(false);
    }

    fn poll_tasks(&mut self) {
        let has_writes = !self.journal.borrow().writes().is_empty();
        self.groups.runtime().set_has_host_requests(has_writes || !self.reads.is_empty());
        let is_draining = self.map.borrow().snapshots().rollback() == Some(Rollback::Draining);
        if is_draining && !has_writes && !self.reads.any_of_head() {
            self.map.borrow_mut().snapshots_mut().note_drained();
        }
        let (mut index, mut context) = (0, Context::from_waker(Waker::noop()));
        while let Some(task) = self.tasks.get_mut(index) {
            match task.as_mut().poll(&mut context) {
                Poll::Pending => index += 1,
                Poll::Ready(event @ Event::Opened { .. }) => {
                    drop(self.tasks.remove(index));
                    self.enter(Phase::Serving, event);
                }
                Poll::Ready(event @ Event::Salvaging { .. }) => {
                    self.tasks.clear();
                    self.enter(Phase::Salvaging, event);
                }
                Poll::Ready(event @ Event::Flattened { .. }) => {
                    drop(self.tasks.remove(index));
                    self.sender.emit(|_| event);
                }
                Poll::Ready(event) => self.end(event),
            }
        }
    }

    fn end_turn(&mut self, now_ns: u64) {
        let (runtime, checkpoints) = (self.groups.runtime(), self.groups.checkpoints());
        if !self.role.writes() {
            return runtime.wake_at(self.groups.borrow_mut().end_turn(now_ns));
        }
        let is_stuck = |groups: &mut Groups, disks: &mut Disks| {
            checkpoints.stalled().is_some()
                || groups.appends().any_in_doubt()
                || groups.policy().held_back(disks).is_some()
        };
        if runtime.is_drained() && self.groups.with(is_stuck) {
            // No checkpoint is coming, and the log has everything that was acknowledged.
            return self.end(Event::Closed { volume: self.sender.key() });
        }
        let (journal, mut map) = (self.journal.borrow(), self.map.borrow_mut());
        self.space.borrow_mut().publish(&mut self.groups.borrow_mut(), &map, &self.groups.disks());
        while checkpoints.is_writable()
            && let Some(snapshot) = map.snapshots_mut().poll_durable(journal.durable_below())
        {
            self.sender.emit(|volume| Event::Snapshotted { volume, snapshot });
        }
        if let Some(root) = self.groups.with(|groups, disks| groups.policy_mut().poll_commit(disks))
        {
            self.sender.emit(|volume| Event::CommitRoot { volume, root });
        }
        let retry_ns = self.groups.borrow_mut().end_turn(now_ns);
        runtime.wake_at(if journal.writes().has_unblocked() { 0 } else { retry_ns });
    }

    fn enter(&self, phase: Phase, event: Event) {
        self.groups.runtime().enter(phase);
        self.sender.epochs_changed();
        self.sender.emit(|_| event);
    }

    pub fn suspend(&mut self) {
        self.is_suspended = true;
        // It would otherwise keep its place in the line of recoveries, and hold up the others.
        self.tasks.clear();
        self.sender.epochs_changed();
    }

    pub fn close(&mut self) {
        match self.phase() {
            Phase::Opening | Phase::Salvaging => self.abandon(),
            Phase::Serving => self.groups.runtime().enter(Phase::Closing),
            Phase::Closing | Phase::Ended => {}
        }
    }

    pub fn abandon(&mut self) {
        if self.phase() != Phase::Ended {
            self.end(Event::Closed { volume: self.sender.key() });
        }
    }

    pub fn delete(&mut self) {
        assert!(!self.is_salvaged(), "it has no slots to free");
        self.groups.with(Groups::delete);
        self.end(Event::Deleted { volume: self.sender.key() });
    }

    /// Gives the vDisk's last event, and fails whatever hosts still wait for.
    fn end(&mut self, event: Event) {
        self.tasks.clear();
        self.reads.fail_all();
        self.deliver_reads();
        let is_deleted = matches!(event, Event::Deleted { .. });
        self.journal.borrow_mut().end(&self.groups.borrow(), !is_deleted);
        self.map.borrow_mut().parent_mut().refuse_queries();
        self.groups.with(|groups, disks| {
            groups.end(disks);
            self.space.borrow_mut().withdraw(disks, groups.table().volume());
        });
        self.groups.runtime().wake_at(0);
        self.enter(Phase::Ended, event);
    }

    pub fn redundancy(&self) -> Redundancy {
        let is_open = self.phase() != Phase::Opening;
        let mut sum = self.groups.with(|groups, disks| Redundancy::of(groups, disks, is_open));
        if !is_open && *self.groups.borrow().roots().next() != Root::default() {
            sum.can_lose = CanLose::default();
        }
        sum
    }

    pub fn report(&self) -> VolumeReport {
        let Redundancy { stranded, short, over, can_lose } = self.redundancy();
        let (groups, disks, map) = (self.groups.borrow(), self.groups.disks(), self.map.borrow());
        let tiers = self.heat.borrow().usage(groups.table(), disks.tiers());
        let (head, snapshots) = map.snapshots().usage();
        let (journal, written) = (self.journal.borrow(), groups.written());
        let (host_bytes, journal_bytes) = (journal.writes().host_bytes(), journal.copied_bytes());
        let log_bytes = written.log_bytes + journal_bytes;
        let astray =
            tiers.iter().filter(|it| groups.policy().pin().is_some_and(|pin| pin != it.tier));
        let to_bytes = |block: u64| (block * BLOCK_BYTES as u64).min(map.size_bytes());
        VolumeReport {
            used_bytes: map.used_bytes(),
            inherited_bytes: map.parent().ancestry().map(|it| it.bytes),
            head,
            snapshots,
            groups: groups.table().len() as u64,
            group_bytes: Some(groups.stock().group_bytes(groups.table(), &disks)),
            degraded_groups: short,
            stranded_groups: stranded,
            can_lose,
            misplaced_groups: over.max(astray.map(|it| it.groups).sum()),
            tiers,
            unreadable: map.damage().ranges().map(|r| to_bytes(r.start)..to_bytes(r.end)).collect(),
            scrub: self.scrub.get(),
            written: Written { host_bytes, log_bytes, journal_bytes, ..written },
            out_of_space: self.space.borrow_mut().admission_mut().is_out_of_space(&groups, &disks),
        }
    }
}
