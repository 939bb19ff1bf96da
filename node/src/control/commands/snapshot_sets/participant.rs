//! One owner's share in a snapshot set.

use std::fmt::Display;

use api::{Error, Result, SetPart, SetStep, SetView, bail, ensure};
use catalog::{Snapshot, SnapshotSet};

use crate::control::commands::nodes::{Location, locate};
use crate::control::commands::vdisks::{delete, entry_with_snapshot, reserve_snapshot_name};
use crate::control::task::Token;
use crate::control::{Claim, Task, find_vdisk};
use crate::sabotage::Bug;
use crate::shard::{Command, Image, VdiskId};

/// Give it to [`leave`] in the end, whatever has happened.
#[derive(getset::Getters)]
pub struct Participant {
    #[getset(get = "pub")]
    part: SetPart,
    /// `None` if only an undo can follow.
    due: Option<SetStep>,
    members: Vec<Member>,
}

struct Member {
    id: VdiskId,
    name: String,
    epoch: u64,
    stage: Stage,
    _stays_here: Claim,
    _reserved_name: Claim,
}

enum Stage {
    Prepared,
    /// The token is the snapshot's, and names the hold too.
    Cut(Token),
    Durable(Snapshot),
    /// The catalog has it, but perhaps not durably.
    Listed(Snapshot),
}

impl Member {
    fn blame(&self, error: Error) -> Error {
        blame(&self.name, error)
    }

    /// Under another epoch, its snapshot's id may be that of another.
    fn is_here(&self, task: &Task) -> bool {
        task.ownership().epoch_of(self.id) == Some(self.epoch)
    }
}

fn blame(vdisk: impl Display, error: Error) -> Error {
    error.context(format_args!("cannot take a snapshot of vDisk {vdisk}"))
}

pub async fn take_step(
    task: Task,
    mut participant: Participant,
    step: SetStep,
) -> (Participant, Result<()>) {
    let outcome = participant.take(&task, step).await;
    (participant, outcome)
}

/// Ends the holds, and drops the snapshots that are not listed.
pub async fn leave(task: Task, mut participant: Participant) {
    participant.abandon(&task);
}

impl Participant {
    pub fn new(part: SetPart) -> Self {
        Self { part, due: Some(SetStep::Prepare), members: Vec::new() }
    }

    pub fn vdisks(&self) -> impl Iterator<Item = VdiskId> {
        self.members.iter().map(|member| member.id)
    }

    async fn take(&mut self, task: &Task, step: SetStep) -> Result<()> {
        let is_due = self.due.take() == Some(step) || step == SetStep::Undo;
        ensure!(is_due, InvalidArgument, "the step {step:?} of a snapshot set is out of order");
        self.due = match step {
            SetStep::Prepare => self.prepare(task).await.map(|()| Some(SetStep::Cut)),
            SetStep::Cut => self.cut(task).await.map(|()| Some(SetStep::Release)),
            SetStep::Release => self.release(task).await.map(|()| Some(SetStep::List)),
            SetStep::List => self.list(task).await.map(|()| None),
            SetStep::Undo => self.undo(task).await.map(|()| None),
        }?;
        Ok(())
    }

    async fn prepare(&mut self, task: &Task) -> Result<()> {
        for name in self.part.vdisks.clone() {
            let Location::Here(_stays_here) = locate(task.clone(), name.clone(), true).await?
            else {
                bail!(Unavailable, "vDisk {name} has just moved to another node: try again");
            };
            let id = find_vdisk(task.catalog().contents(), &name)?.id;
            let _reserved_name = reserve_snapshot_name(task, id, &self.part.snapshot)?;
            task.check_writable()?;
            let epoch = task.check_owned(id).map_err(|error| blame(&name, error))?;
            let stage = Stage::Prepared;
            self.members.push(Member { id, name, epoch, stage, _stays_here, _reserved_name });
        }
        Ok(())
    }

    /// It waits for the shards alone, and they for nothing.
    async fn cut(&mut self, task: &Task) -> Result<()> {
        let tokens = Vec::from_iter((0..self.members.len()).map(|index| task.token(index)));
        for (Member { id, stage, .. }, &token) in self.members.iter_mut().zip(&tokens) {
            task.tell_shard(Command::HoldAnswers { vdisk: *id, hold: token });
            task.put_question(token, Command::Snapshot { vdisk: *id, token });
            *stage = Stage::Cut(token);
        }
        task.await_beginnings(&tokens).await;
        let mut each = self.members.iter().zip(tokens);
        each.try_for_each(|(member, it)| task.check_begun(it).map_err(|error| member.blame(error)))
    }

    async fn release(&mut self, task: &Task) -> Result<()> {
        let cut_of = |member: &Member| match member.stage {
            Stage::Cut(token) => token,
            _ => unreachable!("the steps are in order"),
        };
        let cuts = Vec::from_iter(self.members.iter().map(cut_of));
        let tokens = Vec::from_iter((0..cuts.len()).map(|index| task.token(index)));
        for ((vdisk, &hold), &token) in self.vdisks().zip(&cuts).zip(&tokens) {
            task.put_question(token, Command::ReleaseAnswers { vdisk, hold, token });
        }
        task.await_beginnings(&tokens).await;
        let answers = Vec::from_iter(tokens.iter().map(|&token| task.take_answer(token)));
        for (member, answer) in self.members.iter().zip(answers) {
            if !Bug::TrustLapsedHold.is_planted() {
                answer.map_err(|error| member.blame(error))?;
            }
        }
        task.await_answers(&cuts).await;
        for (member, cut) in self.members.iter_mut().zip(cuts) {
            member.stage = Stage::Prepared;
            let snapshot = task.end_snapshot(member.id, Some(member.epoch), cut);
            member.stage = Stage::Durable(snapshot.map_err(|error| member.blame(error))?);
        }
        Ok(())
    }

    /// The edits are made at once, so that they share a commit.
    async fn list(&mut self, task: &Task) -> Result<()> {
        let SetPart { set: SetView { uuid, vdisks }, snapshot: name, .. } = &self.part;
        let set = Some(SnapshotSet { uuid: *uuid, vdisks: *vdisks });
        let named = |member: &Member| match &member.stage {
            Stage::Durable(it) => Snapshot { name: Some(name.clone()), set, ..it.clone() },
            _ => unreachable!("the steps are in order"),
        };
        let entry = |member: &Member| {
            entry_with_snapshot(task, member.id, Some(member.epoch), named(member))
                .map_err(|error| member.blame(error))
        };
        let entries = self.members.iter().map(entry).collect::<Result<_>>()?;
        task.vdisks_mut().record_together(&mut task.catalog_mut(), entries)?;
        self.members.iter_mut().for_each(|member| member.stage = Stage::Listed(named(member)));
        task.commit_vdisks(&Vec::from_iter(self.vdisks())).await
    }

    /// It fails if a snapshot may be left.
    async fn undo(&mut self, task: &Task) -> Result<()> {
        self.abandon(task);
        let mut outcome = Ok(());
        for member in std::mem::take(&mut self.members) {
            outcome = outcome.and(unlist(task, &member).await);
        }
        outcome
    }

    fn abandon(&mut self, task: &Task) {
        for (index, member) in self.members.iter_mut().enumerate() {
            let (vdisk, token) = (member.id, task.token(index));
            let begun = match &member.stage {
                Stage::Prepared | Stage::Listed(_) => continue,
                &Stage::Cut(hold) => {
                    task.tell_shard(Command::ReleaseAnswers { vdisk, hold, token });
                    task.withdraw_question(hold)
                }
                Stage::Durable(snapshot) => Some(snapshot.id),
            };
            begun.inspect(|&it| task.abandon_snapshot(vdisk, Some(member.epoch), it));
            member.stage = Stage::Prepared;
        }
    }
}

async fn unlist(task: &Task, member: &Member) -> Result<()> {
    let Stage::Listed(Snapshot { id, .. }) = member.stage else { return Ok(()) };
    ensure!(member.is_here(task), Unavailable, "vDisk {} has changed owners", member.name);
    delete(task.clone(), Image { vdisk: member.id, snapshot: Some(id) }).await
}
