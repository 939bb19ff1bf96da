//! Dynamic voting: a member that is out of service loses its vote, and regains it on its return.
//!
//! So quorums shrink with the pool, down to one disk. A vote changes in the same two commits as a
//! membership does, and the disks that were left behind can never make up a quorum of their own.

use serde::{Deserialize, Serialize};

/// Whether a member votes, and if not, what it takes to bring it back.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    #[default]
    Current,
    /// The pool has gone on without it. It is taken back when it is found.
    Outdated,
    /// It is taken back only by [`Catalog::attach`](crate::Catalog::attach).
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
