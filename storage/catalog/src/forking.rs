//! Starts that are forced without a quorum.
//!
//! The absent disks may hold later commits, under any generation. So a forced start begins a new
//! line of catalogs, which outranks the line that it left, and two lines never merge.

use serde::{Deserialize, Serialize};
use store::Generation;
use uuid::Uuid;

/// One forced start. The list of them names a line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fork {
    /// One of the disks that went on, which tells two halves apart.
    pub(super) disk: Uuid,
    /// What they had.
    pub(super) from: Generation,
}
