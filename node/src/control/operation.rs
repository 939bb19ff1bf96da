//! A command that is under way: what it waits for, and what it does then.

use std::collections::VecDeque;

use api::{Code, Error, Result, err};
use catalog::{ClusterMembership, Joiner, Snapshot, Ticket};
use cluster::membership::Admission;
use placement_core::DiskId;
use store::SnapshotError;
use store::time::SECOND;

use super::messages::{Command, CommandId, Reply};
use super::ownership::Milestone;
use super::vdisks::Claim;
use crate::shard::{self, Image, Obstacle, VdiskId};

pub(super) enum Condition {
    /// Disks may join and leave.
    CatalogSettled,
    /// The same, but it fails if too few disks work.
    CatalogOpen,
    CatalogIdle,
    VotesSettled,
    Committed(Ticket),
    /// It fails if too few disks work, where `Committed` waits for their return.
    CommittedPromptly(Ticket),
    /// It fails if the edit is lost with the vDisk's ownership.
    Edited(VdiskId, Ticket),
    ShardsStopped,
    Opened(VdiskId),
    AllOpened,
    AllServed,
    AllDeleted,
    ImportsDiscarded,
    EpochEnded(VdiskId, u64),
    Disowned(VdiskId),
    Located {
        vdisk: String,
        must_be_here: bool,
    },
    CanDrop(DiskId),
    /// Its joining or leaving.
    ChangeEnded(DiskId),
    NotLeaving(DiskId),
    Left(DiskId),
    Cluster(Milestone),
}

pub(super) enum Step {
    Begin(Command),
    Renumber(ClusterMembership, Admission),
    DiscardImports,
    AwaitSuccessors,
    StopShards,
    AwaitLastCommit,
    Delete(Image),
    Unblock,
    ListSnapshot { vdisk: VdiskId, epoch: Option<u64>, name: String },
    ReturnSnapshot,
    RollBack(Image),
    Locate { vdisk: String, must_be_here: bool },
    Join(Joiner),
    FinishJoin(DiskId, String),
    Grow(DiskId, u64),
    Drop(DiskId),
    Forget(DiskId, Option<u64>),
    WasErased(DiskId),
}

/// What a shard has been asked, and has not finished.
enum Question {
    Open,
    Answered(Result<()>),
}

pub(super) struct Operation {
    id: CommandId,
    /// Each with its timeout, after which the operation goes on all the same.
    waits: VecDeque<(Condition, Option<u64>)>,
    /// When the first of them, or the wait for a snapshot's writes, began.
    since_ns: u64,
    question: Option<Question>,
    /// What a shard's refusal is prefixed with.
    context: Option<String>,
    next: Option<Step>,
    /// Of the last step.
    reply: Reply,
    /// What its shard is told if it fails.
    undo: Option<shard::Command>,
    /// The vDisk of which it takes a snapshot, and that once it has begun.
    snapshot: (VdiskId, Option<Snapshot>),
    claim: Option<Claim>,
}

/// How long a snapshot waits for the writes that are in it.
const SNAPSHOT_TIMEOUT_NS: u64 = 60 * SECOND;

impl Operation {
    pub fn new(id: CommandId, command: Command) -> Self {
        let (waits, since_ns, question, context, undo, snapshot, claim) = Default::default();
        let (next, reply) = (Some(Step::Begin(command)), ().into());
        Self { id, waits, since_ns, question, context, next, reply, undo, snapshot, claim }
    }

    pub fn id(&self) -> CommandId {
        self.id
    }

    pub fn wait(&mut self, condition: Condition) -> &mut Self {
        self.wait_at_most(None, condition)
    }

    pub fn wait_at_most(
        &mut self,
        timeout_ns: impl Into<Option<u64>>,
        condition: Condition,
    ) -> &mut Self {
        self.waits.push_back((condition, timeout_ns.into()));
        self
    }

    /// Comes before the other waits. A refusal fails the operation.
    pub fn wait_for_shard(&mut self) -> &mut Self {
        self.question = Some(Question::Open);
        self
    }

    pub fn wait_for_snapshot(&mut self, vdisk: VdiskId) {
        self.wait_for_shard().snapshot.0 = vdisk;
    }

    pub fn then(&mut self, step: Step) {
        self.next = Some(step);
    }

    pub fn explain_refusal(&mut self, context: String) -> &mut Self {
        self.context = Some(context);
        self
    }

    pub fn hold(&mut self, claim: Claim) -> &mut Self {
        self.claim = Some(claim);
        self
    }

    pub fn undo_with(&mut self, undo: shard::Command) {
        self.undo = Some(undo);
    }

    pub fn take_undo(&mut self) -> Option<shard::Command> {
        self.undo.take()
    }

    pub fn handle_snapshot_begun(&mut self, snapshot: Snapshot, now_ns: u64) {
        self.undo = Some(shard::Command::AbandonSnapshot(self.snapshot.0, snapshot.id));
        (self.snapshot.1, self.since_ns) = (Some(snapshot), now_ns);
    }

    pub fn take_snapshot(&mut self) -> Snapshot {
        self.snapshot.1.take().expect("a snapshot is begun before it is durable")
    }

    pub fn handle_answer(&mut self, answer: Result<(), Obstacle>) {
        let refusal = |obstacle| match obstacle {
            Obstacle::Attached { .. } => Error::new(Code::InUse, obstacle),
            Obstacle::Store(SnapshotError::TooMany | SnapshotError::NoSpace) => {
                Error::new(Code::NoSpace, obstacle)
            }
            _ => Error::new(Code::Unavailable, obstacle),
        };
        self.question = Some(Question::Answered(answer.map_err(refusal)));
    }

    pub fn deadline_ns(&self) -> Option<u64> {
        let timeout_ns = match self.question {
            Some(_) => self.snapshot.1.as_ref().map(|_| SNAPSHOT_TIMEOUT_NS),
            None => self.waits.front()?.1,
        };
        Some(self.since_ns + timeout_ns?)
    }

    /// Ends the waits that are over, and says whether that was all of them.
    pub fn is_ready(
        &mut self,
        now_ns: u64,
        holds: impl Fn(&Condition) -> Result<bool>,
    ) -> Result<bool> {
        loop {
            let is_overdue = self.deadline_ns().is_some_and(|due_ns| due_ns <= now_ns);
            let explain = |error: Error| self.context.iter().fold(error, Error::context);
            match (&self.question, self.waits.front()) {
                (Some(Question::Open), _) if is_overdue => {
                    let seconds = SNAPSHOT_TIMEOUT_NS / SECOND;
                    return Err(explain(err!(
                        Unavailable,
                        "the writes before it did not end in {seconds} s: see `sidestep status`"
                    )));
                }
                (Some(Question::Open), _) => return Ok(false),
                (Some(Question::Answered(answer)), _) => {
                    answer.clone().map_err(explain)?;
                    self.question = None;
                }
                (None, Some((condition, _))) if holds(condition)? || is_overdue => {
                    _ = self.waits.pop_front()
                }
                (None, wait) => return Ok(wait.is_none()),
            }
            self.since_ns = now_ns;
        }
    }

    pub fn take_step(&mut self, now_ns: u64) -> Option<Step> {
        self.since_ns = now_ns;
        self.next.take()
    }

    pub fn set_reply(&mut self, reply: Reply) {
        self.reply = reply;
    }

    pub fn into_reply(self) -> Reply {
        self.reply
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;
    use serde::de::value::{self, SeqDeserializer};
    use store::SnapshotId;

    use super::*;
    use crate::control::NodeCommand;

    fn begun() -> Operation {
        let mut op = Operation::new(1, NodeCommand::Stop.into());
        op.take_step(0);
        op
    }

    #[test]
    fn each_timeout_runs_from_the_end_of_the_wait_before() {
        let mut op = begun();
        op.wait_at_most(5, Condition::AllOpened).wait_at_most(5, Condition::AllDeleted);
        let ready = [4, 7, 11, 12].map(|now_ns| op.is_ready(now_ns, |_| Ok(false)).unwrap());
        assert_eq!(ready, [false, false, false, true]);
    }

    #[test]
    fn a_snapshot_times_out_only_once_it_has_begun_and_can_be_abandoned() {
        let (mut op, late_ns) = (begun(), 2 * SNAPSHOT_TIMEOUT_NS);
        op.wait_for_snapshot(7);
        assert_eq!(op.is_ready(late_ns, |_| Ok(true)), Ok(false));
        let id =
            SnapshotId::deserialize(SeqDeserializer::<_, value::Error>::new([1u32].into_iter()))
                .unwrap();
        let (name, uuid, size_bytes, taken_unix_seconds, reservations) = Default::default();
        let snapshot = Snapshot { id, name, uuid, size_bytes, taken_unix_seconds, reservations };
        op.handle_snapshot_begun(snapshot, late_ns);
        assert_eq!(op.is_ready(late_ns + SNAPSHOT_TIMEOUT_NS - 1, |_| Ok(true)), Ok(false));
        assert!(op.is_ready(late_ns + SNAPSHOT_TIMEOUT_NS, |_| Ok(true)).is_err());
        assert!(matches!(op.take_undo(), Some(shard::Command::AbandonSnapshot(7, _))));
    }
}
