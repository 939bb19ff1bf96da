//! How a command takes its steps, and waits between them.
//!
//! Nothing wakes a command: all are polled in each round, and rounds go on while anything changes.
//! No other command runs between the end of a wait and the steps up to the next.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use api::{Code, Error, Result, bail, ensure};
use catalog::{Catalog, Snapshot};
use store::SnapshotError;
use store::time::SECOND;

use super::parts::{Action, CommandId, Parts, Question};
use crate::shard::{Command, Obstacle, VdiskId};

/// How long a snapshot waits for the writes that are in it.
pub(super) const SNAPSHOT_TIMEOUT_NS: u64 = 60 * SECOND;

#[derive(Clone)]
pub struct Task {
    id: CommandId,
    shared: Rc<Shared>,
}

struct Shared {
    parts: RefCell<Parts>,
    has_changed: Cell<bool>,
    /// The first of the waits that the last round left.
    timeout_ns: Cell<Option<u64>>,
}

impl Task {
    pub(super) fn new(parts: Parts) -> Self {
        let (parts, has_changed, timeout_ns) = (parts.into(), true.into(), None.into());
        Self { id: 0, shared: Rc::new(Shared { parts, has_changed, timeout_ns }) }
    }

    pub(super) fn successor(&self) -> Self {
        self.shared.has_changed.set(true);
        Self { id: self.id + 1, ..self.clone() }
    }

    /// Returns false if all that follows from the inputs so far is among the actions.
    pub(super) fn begin_round(&self) -> bool {
        let Shared { parts, has_changed, timeout_ns } = &*self.shared;
        let is_due = has_changed.get();
        if is_due {
            has_changed.set(parts.borrow_mut().advance());
            timeout_ns.set(None);
        }
        is_due
    }

    pub(super) fn take_action(&self) -> Option<Action> {
        let parts = &mut *self.shared.parts.borrow_mut();
        parts.to_shards.pop_front().map(Action::Shard).or_else(|| parts.actions.pop_front())
    }

    pub(super) fn next_timeout_ns(&self) -> Option<u64> {
        self.shared.timeout_ns.get()
    }

    pub fn id(&self) -> CommandId {
        self.id
    }

    pub fn read<T>(&self, look: impl FnOnce(&Parts) -> T) -> T {
        look(&self.shared.parts.borrow())
    }

    pub(super) fn with<T>(&self, step: impl FnOnce(&mut Parts) -> T) -> T {
        self.shared.has_changed.set(true);
        step(&mut self.shared.parts.borrow_mut())
    }

    pub(super) fn act(&self, action: Action) {
        self.with(|it| it.actions.push_back(action));
    }

    pub(super) fn tell_shard(&self, command: Command) {
        self.with(|it| it.to_shards.push_back(command));
    }

    pub(super) async fn until(&self, holds: impl Fn(&Parts) -> bool) {
        poll_fn(|_| if self.read(&holds) { Poll::Ready(()) } else { Poll::Pending }).await
    }

    /// Returns whether it holds.
    pub(super) async fn at_most(&self, timeout_ns: u64, holds: impl Fn(&Parts) -> bool) -> bool {
        let due_ns = self.read(|it| it.time.now_ns) + timeout_ns;
        let is_over = |it: &Parts| {
            let is_over = holds(it) || due_ns <= it.time.now_ns;
            if !is_over {
                self.shared.timeout_ns.update(|first| first.into_iter().chain([due_ns]).min());
            }
            is_over
        };
        self.until(is_over).await;
        self.read(holds)
    }

    /// Waits for all edits so far to be durable. If too few disks work, that takes their return.
    pub(super) async fn commit(&self) {
        let ticket = self.read(|it| it.catalog.ticket());
        self.until(|it| it.catalog.is_committed(ticket)).await;
    }

    /// The same, but it fails if too few disks work.
    pub(super) async fn commit_promptly(&self) -> Result<()> {
        let ticket = self.read(|it| it.catalog.ticket());
        self.unless_stuck(|catalog| catalog.is_committed(ticket)).await
    }

    pub(super) async fn unless_stuck(&self, is_done: impl Fn(&Catalog) -> bool) -> Result<()> {
        self.until(|it| is_done(&it.catalog) || !it.catalog.can_commit()).await;
        let is_done = self.read(|it| is_done(&it.catalog));
        ensure!(is_done, Unavailable, "cannot open the pool: too many of its disks fail to write");
        Ok(())
    }

    /// As `commit`, but it fails if an edit of the vDisk is lost with its ownership.
    pub(super) async fn commit_vdisk(&self, vdisk: VdiskId) -> Result<()> {
        let ticket = self.read(|it| it.catalog.ticket());
        let loss = |it: &Parts| it.ownership.cluster()?.loss_of(vdisk, ticket);
        self.until(|it| loss(it).is_some() || it.catalog.is_committed(ticket)).await;
        match self.read(loss) {
            Some(reason) => bail!(Unavailable, "{reason}"),
            None => Ok(()),
        }
    }

    /// The command's token is this task's id.
    pub(super) async fn ask_shard(&self, command: Command) -> Result<()> {
        outcome(self.put_question(command).await.answer)
    }

    /// Returns once its contents are durable. It must then be listed or abandoned.
    pub(super) async fn take_snapshot(&self, vdisk: VdiskId) -> Result<Snapshot> {
        let Question { snapshot, answer } =
            self.put_question(Command::Snapshot { vdisk, token: self.id }).await;
        let outcome = outcome(answer);
        if let (Some(begun), Err(_)) = (&snapshot, &outcome) {
            self.tell_shard(Command::AbandonSnapshot(vdisk, begun.id));
        }
        outcome.map(|()| snapshot.expect("a snapshot is begun before it is durable"))
    }

    /// Only a snapshot times out, once it has begun and so can be abandoned.
    async fn put_question(&self, command: Command) -> Question {
        self.with(|it| it.questions.insert(self.id, Question::default()));
        self.tell_shard(command);
        let is_answered = |it: &Parts| it.questions[&self.id].answer.is_some();
        self.until(|it| is_answered(it) || it.questions[&self.id].snapshot.is_some()).await;
        self.at_most(SNAPSHOT_TIMEOUT_NS, is_answered).await;
        self.with(|it| it.questions.remove(&self.id)).expect("only its task removes it")
    }
}

fn outcome(answer: Option<Result<(), Obstacle>>) -> Result<()> {
    let Some(answer) = answer else {
        let seconds = SNAPSHOT_TIMEOUT_NS / SECOND;
        bail!(Unavailable, "the writes before it did not end in {seconds} s: see `sidestep status`")
    };
    answer.map_err(|obstacle| match obstacle {
        Obstacle::Attached { .. } => Error::new(Code::InUse, obstacle),
        Obstacle::Store(SnapshotError::TooMany | SnapshotError::NoSpace) => {
            Error::new(Code::NoSpace, obstacle)
        }
        _ => Error::new(Code::Unavailable, obstacle),
    })
}
