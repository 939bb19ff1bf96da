//! What a pointer can name: a block of a group, or a layer.

use serde::{Deserialize, Serialize};

/// A row of one vDisk's group table. It is used again once its group has been freed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct GroupId(pub u32);

/// A block of a group.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Address {
    pub group: GroupId,
    pub position: u16,
}

impl Address {
    /// Stands for the original of a block that was copied from a clone's source. It is a header's.
    pub const IN_SOURCE: Self = Self { group: GroupId(u32::MAX), position: 0 };

    pub fn plus(self, blocks: usize) -> Self {
        Self { position: self.position + blocks as u16, ..self }
    }
}

/// Counts from 1. The head has the highest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct LayerId(pub u32);

impl LayerId {
    pub const FIRST: Self = Self(1);

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}
