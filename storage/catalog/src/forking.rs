//! Starts that are forced without a quorum.
//!
//! The absent disks may hold later commits, under any generation. So a forced start begins a new
//! line of catalogs, which outranks the line that it left, and two lines never merge.

use placement_core::DiskId;
use serde::{Deserialize, Serialize};
use store::Generation;
use uuid::Uuid;

use super::contents::Contents;
use super::voting::Condition;

/// One forced start. The list of them names a line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fork {
    /// One of the disks that went on, which tells two halves apart.
    disk: Uuid,
    /// What they had.
    from: Generation,
}

impl Contents {
    /// Gives the vote to the `present` members alone. The `witnesses` are those of them that have a
    /// catalog, and there is at least one. Those that have failed stay so, unless all witnesses have.
    pub(super) fn fork(&mut self, from: Generation, present: &[DiskId], witnesses: &[DiskId]) {
        let is_sound = |&id| self.member(id).is_some_and(|it| it.condition.failure().is_none());
        let needs_failed = !witnesses.iter().any(is_sound);
        for member in &mut self.members {
            if !present.contains(&member.id) {
                member.condition = Condition::Abandoned;
            } else if needs_failed || member.condition.failure().is_none() {
                member.condition = Condition::Current;
            }
        }
        let disk = self.voters().next().expect("a witness votes").uuid;
        self.forks.push(Fork { disk, from });
        (self.changing, self.is_forking) = (None, true);
    }

    /// Whether `disk`, whose newest copy is `theirs`, holds anything that was served and that these
    /// contents, at `own`, do not descend from.
    pub(super) fn is_left_by(
        &self,
        own: Generation,
        disk: Uuid,
        (generation, theirs): (Generation, &Self),
    ) -> bool {
        let votes = |contents: &Self, disk| {
            contents.members.iter().any(|it| it.uuid == disk && it.condition.votes())
        };
        match self.forks.strip_prefix(&theirs.forks[..]) {
            None => true,
            Some([]) => generation > own,
            // A disk that serves without another takes that one's vote first.
            Some([fork, ..]) => {
                generation > fork.from && (votes(self, disk) || !votes(theirs, fork.disk))
            }
        }
    }
}
