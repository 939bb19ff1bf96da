//! One verdict on each disk, from the placers of all shards.

use std::collections::HashMap;

use placement_core::Transition;
use tracing::{info, warn};

use super::{Drive, Ledger};
use crate::api::Standing;

/// What each shard last said of one disk.
#[derive(Clone, Default)]
pub struct Verdicts(HashMap<usize, Standing>);

impl Verdicts {
    fn worst(&self) -> Standing {
        self.0.values().copied().max().unwrap_or(Standing::Healthy)
    }

    /// Returns the worst of the verdicts, if this one has changed it.
    fn note(&mut self, shard: usize, standing: Standing) -> Option<Standing> {
        let before = self.worst();
        self.0.insert(shard, standing);
        Some(self.worst()).filter(|&after| after != before)
    }
}

impl Drive {
    pub fn standing(&self) -> Standing {
        self.verdicts.worst()
    }
}

impl Ledger {
    pub(super) fn note_transition(&mut self, shard: usize, transition: &Transition) {
        let Transition { disk, state, reason, .. } = transition;
        let Some(drive) = self.drives.get_mut(disk) else { return };
        let Some(standing) = drive.verdicts.note(shard, (*state).into()) else { return };
        let (path, word) = (&drive.member.path, crate::api::word(standing));
        match standing {
            Standing::Healthy | Standing::Returning => {
                info!(%disk, path, "the disk is {word}: {reason}")
            }
            Standing::Slow | Standing::Shunned => {
                warn!(%disk, path, "the disk is {word}: {reason}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Standing::{Healthy, Shunned};

    #[test]
    fn a_change_that_two_shards_see_is_told_once() {
        let mut verdicts = Verdicts::default();
        let told = [(0, Shunned), (1, Shunned), (0, Healthy), (1, Healthy)]
            .map(|(shard, standing)| verdicts.note(shard, standing));
        assert_eq!(told, [Some(Shunned), None, None, Some(Healthy)]);
    }
}
