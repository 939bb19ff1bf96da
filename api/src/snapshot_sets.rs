//! What passes between nodes while they take snapshots of several vDisks at one moment.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub const MAX_SET_VDISKS: usize = 64;

/// The members of a set that one node owns.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SetPart {
    pub set: SetView,
    pub snapshot: String,
    pub vdisks: Vec<String>,
}

/// What the snapshots that were taken at one moment have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetView {
    pub uuid: Uuid,
    /// How many it was taken of, whether or not all still have it.
    pub vdisks: usize,
}

/// In order. No owner takes a step before all have taken the last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SetStep {
    /// Checks the members, and reserves the snapshot's name on each.
    Prepare,
    /// Begins each snapshot, and from then on holds the vDisk's answers.
    Cut,
    /// Ends the holds, and then waits until the snapshots are durable. It fails if a hold has lapsed.
    Release,
    /// Commits the snapshots to the catalog.
    List,
    /// Follows any step that some owner has failed.
    Undo,
}
