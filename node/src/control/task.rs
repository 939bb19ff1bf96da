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
use store::SnapshotError;
use store::time::SECOND;

use super::parts::{CommandId, Parts, Question};
use crate::shard::{Command, Obstacle, VdiskId};

/// How long a snapshot waits for the writes that are in it.
pub(super) const SNAPSHOT_TIMEOUT_NS: u64 = 60 * SECOND;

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
        let ticket = self.catalog().ticket();
        let loss = || self.ownership().cluster()?.loss_of(vdisk, ticket);
        self.until(|| loss().is_some() || self.catalog().is_committed(ticket)).await;
        loss().map_or(Ok(()), |reason| Err(Error::new(Code::Unavailable, reason)))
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
        self.questions().insert(self.id, Question::default());
        self.tell_shard(command);
        let is_answered = || self.questions()[&self.id].answer.is_some();
        self.until(|| is_answered() || self.questions()[&self.id].snapshot.is_some()).await;
        self.at_most(SNAPSHOT_TIMEOUT_NS, is_answered).await;
        self.questions().remove(&self.id).expect("only its task removes it")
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
