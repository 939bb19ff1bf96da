//! Tells which disks are behind, by the generation of the catalog that each has. The catalog keeps this.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Lag;
use crate::sabotage::Bug;

/// Names one state of the catalog. No two states share a generation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation {
    pub term: u64,
    pub counter: u64,
}

/// By each member's UUID, since a cluster renumbers the disks.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Currency {
    /// The last generation that each is known to have stored. One that has less was reverted.
    held: BTreeMap<Uuid, Generation>,
    behind: BTreeMap<Uuid, Lag>,
}

impl Currency {
    pub fn lag_of(&self, disk: Uuid) -> Option<Lag> {
        self.behind.get(&disk).copied()
    }

    pub fn note_held(&mut self, disk: Uuid, generation: Generation) {
        self.held.insert(disk, generation);
    }

    pub fn note_lag(&mut self, disk: Uuid, lag: Lag) {
        self.behind.insert(disk, self.lag_of(disk).map_or(lag, |known| known.max(lag)));
    }

    pub fn set_lag(&mut self, disk: Uuid, lag: Option<Lag>) {
        self.behind.remove(&disk);
        self.behind.extend(lag.map(|lag| (disk, lag)));
    }

    pub fn retain(&mut self, is_member: impl Fn(Uuid) -> bool) {
        self.held.retain(|&disk, _| is_member(disk));
        self.behind.retain(|&disk, _| is_member(disk));
    }

    /// Lets recovery make do with what the reverted disks have.
    pub fn accept_losses(&mut self) {
        self.behind.values_mut().for_each(|lag| *lag = (*lag).min(Lag::Stale));
    }

    pub fn has_lost(&self, disk: Uuid, found: Option<Generation>) -> bool {
        found.zip(self.held.get(&disk)).is_some_and(|(it, held)| it < *held)
    }

    /// Judges a disk by the newest generation that is `found` on it, if any is readable.
    pub fn judge(&mut self, disk: Uuid, found: Option<Generation>, newest: Generation) {
        if found < Some(newest) && !Bug::TrustStaleDisk.is_planted() {
            let has_lost = self.has_lost(disk, found);
            self.note_lag(disk, if has_lost { Lag::Reverted } else { Lag::Late });
        }
    }
}
