//! How a command takes its steps, and waits between them.
//!
//! Nothing wakes a command: all are polled in each round, and rounds go on while anything changes.
//! No other command runs between the end of a wait and the steps up to the next.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use api::{Code, Error, Result, bail, ensure};
use catalog::{Catalog, Snapshot};
use derive_more::Deref;
use store::time::SECOND;
use store::{FlattenError, SnapshotError, SnapshotId};

use super::parts::{CommandId, Parts, Question};
use crate::shard::{Command, Obstacle, VdiskId};

/// How long a snapshot waits for the writes that are in it.
pub const SNAPSHOT_TIMEOUT_NS: u64 = 60 * SECOND;

/// Ties a shard's answers to a question.
pub(super) type Token = u64;

#[derive(Clone, Deref, getset::CopyGetters)]
pub struct Task {
    #[getset(get_copy = "pub")]
    id: CommandId,
    #[deref(forward)]
    parts: Rc<Parts>,
}

impl Task {
    pub(super) fn new(parts: Parts) -> Self {
        Self { id: 0, parts: parts.into() }
    }

    pub(super) fn successor(&self) -> Self {
        self.note_change();
        Self { id: self.id + 1, ..self.clone() }
    }

    pub(super) async fn until(&self, holds: impl Fn() -> bool) {
        poll_fn(|_| if holds() { Poll::Ready(()) } else { Poll::Pending }).await
    }

    /// Returns whether it holds.
    pub(super) async fn at_most(&self, timeout_ns: u64, holds: impl Fn() -> bool) -> bool {
        let due_ns = self.now_ns() + timeout_ns;
        let is_over = || {
            let is_over = holds() || due_ns <= self.now_ns();
            if !is_over {
                self.note_timeout(due_ns);
            }
            is_over
        };
        self.until(is_over).await;
        holds()
    }

    /// Waits for all edits so far to be durable. If too few disks work, that takes their return.
    pub(super) async fn commit(&self) {
        let ticket = self.catalog().ticket();
        self.until(|| self.catalog().is_committed(ticket)).await;
    }

    /// The same, but it fails if too few disks work.
    pub(super) async fn commit_promptly(&self) -> Result<()> {
        let ticket = self.catalog().ticket();
        self.unless_stuck(|catalog| catalog.is_committed(ticket)).await
    }

    pub(super) async fn unless_stuck(&self, is_done: impl Fn(&Catalog) -> bool) -> Result<()> {
        self.until(|| is_done(&self.catalog()) || !self.catalog().can_commit()).await;
        let is_done = is_done(&self.catalog());
        ensure!(is_done, Unavailable, "cannot open the pool: too many of its disks fail to write");
        Ok(())
    }

    /// As `commit`, but it fails if an edit of the vDisk is lost with its ownership.
    pub(super) async fn commit_vdisk(&self, vdisk: VdiskId) -> Result<()> {
        self.commit_vdisks(&[vdisk]).await
    }

    pub(super) async fn commit_vdisks(&self, vdisks: &[VdiskId]) -> Result<()> {
        let ticket = self.catalog().ticket();
        let loss = || vdisks.iter().find_map(|&it| self.ownership().cluster()?.loss_of(it, ticket));
        self.until(|| loss().is_some() || self.catalog().is_committed(ticket)).await;
        loss().map_or(Ok(()), |reason| Err(Error::new(Code::Unavailable, reason)))
    }

    /// The command's token is this task's id.
    pub(super) async fn ask_shard(&self, command: Command) -> Result<()> {
        self.put_question(self.id, command);
        self.await_beginnings(&[self.id]).await;
        self.take_answer(self.id)
    }

    /// Returns once its contents are durable. It must then be listed or abandoned.
    pub(super) async fn take_snapshot(&self, vdisk: VdiskId) -> Result<Snapshot> {
        let epoch = self.ownership().epoch_of(vdisk);
        self.put_question(self.id, Command::Snapshot { vdisk, token: self.id });
        self.await_beginnings(&[self.id]).await;
        self.await_answers(&[self.id]).await;
        self.end_snapshot(vdisk, epoch, self.id)
    }

    /// For one of several questions at once. No task's id comes near these bits.
    pub(super) fn token(&self, index: usize) -> Token {
        self.id | (index as u64 + 1) << 48
    }

    /// It stays open, also beyond this task, until its answer is taken or it is withdrawn.
    pub(super) fn put_question(&self, token: Token, command: Command) {
        self.questions().insert(token, Question::default());
        self.tell_shard(command);
    }

    /// Waits until each has its answer, or is a snapshot that has begun and so can be abandoned.
    pub(super) async fn await_beginnings(&self, tokens: &[Token]) {
        let has_begun = |it: &Question| it.answer.is_some() || it.snapshot.is_some();
        self.until(|| tokens.iter().all(|token| has_begun(&self.questions()[token]))).await
    }

    /// Fails if the snapshot has been refused, which closes its question.
    pub(super) fn check_begun(&self, token: Token) -> Result<()> {
        let has_begun = self.questions()[&token].snapshot.is_some();
        if has_begun { Ok(()) } else { self.take_answer(token) }
    }

    /// For snapshots that have begun. It gives up after a time.
    pub(super) async fn await_answers(&self, tokens: &[Token]) {
        let are_answered = || tokens.iter().all(|it| self.questions()[it].answer.is_some());
        self.at_most(SNAPSHOT_TIMEOUT_NS, are_answered).await;
    }

    pub(super) fn take_answer(&self, token: Token) -> Result<()> {
        outcome(self.questions().remove(&token).expect("it is open").answer)
    }

    /// Returns the snapshot that it has begun, if any.
    pub(super) fn withdraw_question(&self, token: Token) -> Option<SnapshotId> {
        Some(self.questions().remove(&token)?.snapshot?.id)
    }

    /// Returns the snapshot if it is durable, and otherwise abandons it.
    pub(super) fn end_snapshot(
        &self,
        vdisk: VdiskId,
        epoch: Option<u64>,
        token: Token,
    ) -> Result<Snapshot> {
        let Question { snapshot, answer } = self.questions().remove(&token).expect("it is open");
        let outcome = outcome(answer);
        if let (Some(begun), Err(_)) = (&snapshot, &outcome) {
            self.abandon_snapshot(vdisk, epoch, begun.id);
        }
        outcome.map(|()| snapshot.expect("a snapshot is begun before it is durable"))
    }

    /// A later epoch has dropped it by itself, and may have given its id to another.
    pub(super) fn abandon_snapshot(&self, vdisk: VdiskId, epoch: Option<u64>, id: SnapshotId) {
        if self.ownership().epoch_of(vdisk) == epoch {
            self.tell_shard(Command::AbandonSnapshot(vdisk, id));
        }
    }
}

fn outcome(answer: Option<Result<(), Obstacle>>) -> Result<()> {
    let Some(answer) = answer else {
        let seconds = SNAPSHOT_TIMEOUT_NS / SECOND;
        bail!(Unavailable, "the writes before it did not end in {seconds} s: see `sidestep status`")
    };
    answer.map_err(|obstacle| match obstacle {
        Obstacle::Attached { .. } => Error::new(Code::InUse, obstacle),
        Obstacle::Store(SnapshotError::TooMany | SnapshotError::NoSpace)
        | Obstacle::Flatten(FlattenError::NoSpace) => Error::new(Code::NoSpace, obstacle),
        _ => Error::new(Code::Unavailable, obstacle),
    })
}
