//! Makes new log groups known.
//!
//! Recovery must be able to find a log group before anything in it is acknowledged. So a new one is
//! announced in a record of a known one. Only when that cannot work does it go into the root as a
//! *seed*, which costs a write to the catalog.

use super::Volume;
use super::open_groups::{Need, OpenGroup};
use super::table::Stream;
use crate::format::{GroupRef, Header, Root};

/// The last seeds are kept for records that must be placed again, since a checkpoint waits for those.
const SEEDS_FOR_RETRIES: usize = 2;

impl Volume {
    pub(super) fn has_known_log_group(&self) -> bool {
        self.open.iter().any(|group| group.stream == Stream::Log && group.known)
    }

    pub(super) fn has_group_to_make_known(&self, need: Need) -> bool {
        self.open.iter().any(|group| group.is_granted && !group.known && group.meets(need))
    }

    /// Puts the groups that recovery could not yet find into a header.
    pub(super) fn announce_groups(&mut self, header: &mut Header) {
        for index in 0..self.open.len() {
            let OpenGroup { id, is_granted, known, announced, .. } = self.open[index];
            if is_granted && !known && !announced {
                self.open[index].announced = true;
                header.announced.push(self.stored_reference(id));
            }
        }
    }

    pub(super) fn is_being_announced(&self, need: Need) -> bool {
        self.open.iter().any(|group| group.announced && !group.known && group.meets(need))
    }

    /// Puts a group that meets the need into the root, unless one is on its way there.
    pub(super) fn seed_group(&mut self, need: Need, is_retry: bool) {
        let limit = Root::MAX_SEEDS - if is_retry { 0 } else { SEEDS_FOR_RETRIES };
        let is_candidate =
            |(_, it): &(usize, &OpenGroup)| it.is_granted && !it.known && it.meets(need);
        let candidates = self.open.iter().enumerate().filter(is_candidate);
        let Some((index, group)) = candidates.max_by_key(|(_, it)| it.seeded_in) else { return };
        if group.seeded_in.is_none() && self.roots.next.seeds.len() < limit {
            let seed = self.stored_reference(group.id);
            self.roots.change().seeds.push(seed);
            self.open[index].seeded_in = Some(self.roots.version());
        }
    }

    pub fn root_committed(&mut self) {
        self.roots.committed();
        for open in &mut self.open {
            open.known |= open.seeded_in.is_some_and(|version| self.roots.has_committed(version));
        }
        self.close_spent_groups();
    }

    pub(super) fn announcement_logged(&mut self, groups: &[GroupRef]) {
        if groups.is_empty() {
            return;
        }
        for open in &mut self.open {
            let salt = self.table[open.id].salt;
            open.known |= groups.iter().any(|group| group.salt == salt);
        }
        self.close_spent_groups();
    }
}
