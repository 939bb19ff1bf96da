//! Dynamic voting: a member that is out of service loses its vote, and regains it on its return.
//!
//! So quorums shrink with the pool, down to one disk. A vote changes in the same two commits as a
//! membership does, and the disks that were left behind can never make up a quorum of their own.

use placement_core::DiskId;
use serde::{Deserialize, Serialize};

use super::commit::Catalog;
use super::contents::Contents;
use super::keeper::Keeper;
use super::membership::Change;

/// Room is set aside for so much of a failure's reason.
const MAX_REASON_BYTES: usize = 120;

/// Whether a member votes, and if not, what it takes to bring it back.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    #[default]
    Current,
    /// The pool has gone on without it. It is taken back when it is found.
    Outdated,
    /// It is taken back only by [`Catalog::attach`].
    Failed(Failure),
    /// A start was forced without it. It can only join anew.
    Abandoned,
}

/// Why a member failed, and what it had counted.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    pub reason: String,
    pub errors: u64,
    pub bad_blocks: u64,
    pub mended_blocks: u64,
}

impl Condition {
    pub fn votes(&self) -> bool {
        *self == Self::Current
    }

    pub fn failure(&self) -> Option<&Failure> {
        if let Self::Failed(failure) = self { Some(failure) } else { None }
    }
}

impl Contents {
    fn set_condition(&mut self, disk: DiskId, condition: Condition) {
        if let Some(member) = self.member_mut(disk) {
            member.condition = condition;
        }
    }
}

impl Catalog {
    /// Stops using a member. The failure is recorded as the member loses its vote, so that no
    /// quorum ever needs a disk that a start would leave out.
    pub fn fail(&mut self, disk: DiskId, mut failure: Failure) {
        failure.reason.truncate(failure.reason.floor_char_boundary(MAX_REASON_BYTES));
        if let Some(keeper) = self.keepers.get_mut(&disk) {
            keeper.stop();
            keeper.failure = Some(failure);
        }
    }

    /// Whether commits would go on if `disks` were out of service too.
    pub fn could_commit_without(&self, disks: &[DiskId]) -> bool {
        self.contents.is_commit_quorum(|id| self.is_attached(id) && !disks.contains(&id))
    }

    /// Whether no member has yet to lose or regain its vote, as far as that can be committed.
    pub fn votes_are_settled(&self) -> bool {
        let is_changing = matches!(self.change, Some(Change::Voting { .. }));
        !self.can_commit() || !is_changing && self.next_vote().is_none()
    }

    /// A member whose vote is due to change. Those that return go first, since they add to a quorum.
    fn next_vote(&self) -> Option<DiskId> {
        let members = || self.contents.members.iter();
        let is_back = |id| self.keepers.get(&id).is_some_and(Keeper::is_witness);
        let can_go = |id| {
            !self.is_attached(id)
                && self.contents.is_commit_quorum_changing(Some(id), |it| self.is_attached(it))
        };
        let returning = members().find(|it| it.condition == Condition::Outdated && is_back(it.id));
        let going = || members().find(|it| it.condition.votes() && can_go(it.id));
        Some(returning.or_else(going)?.id)
    }

    pub(super) fn begin_vote(&mut self) -> Option<Change> {
        let disk = self.next_vote().filter(|_| self.is_open() && self.can_commit())?;
        let outcome = if self.is_attached(disk) { Condition::Current } else { Condition::Outdated };
        let ticket = self.edit(|contents| {
            contents.set_condition(disk, Condition::Current);
            contents.changing = Some(disk);
        });
        Some(Change::Voting { disk, outcome: Some(outcome), ticket })
    }

    pub(super) fn end_vote(&mut self, disk: DiskId, outcome: Condition) -> Change {
        let ticket = self.edit(|contents| {
            contents.set_condition(disk, outcome);
            contents.changing = None;
        });
        Change::Voting { disk, outcome: None, ticket }
    }

    /// Makes the entries of the members without a vote say whether they have failed.
    pub(super) fn record_failures(&mut self) {
        let news = self.contents.members.iter().filter(|it| !it.condition.votes());
        let news = news.filter_map(|member| {
            let failure = self.keepers.get(&member.id)?.failure.as_ref();
            (member.condition.failure() != failure).then(|| {
                (member.id, failure.cloned().map_or(Condition::Outdated, Condition::Failed))
            })
        });
        for (disk, condition) in news.collect::<Vec<_>>() {
            self.edit(|contents| contents.set_condition(disk, condition));
        }
    }
}
