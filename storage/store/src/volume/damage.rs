//! The blocks that no replica could supply. Checkpoints store them, so that a restart forgets none.

use std::ops::Range;

use block::BLOCK_BYTES;
use rangemap::RangeSet;

use super::Volume;
use crate::format::PageId;

/// How many ranges a vDisk remembers.
const MAX_RANGES: usize = 1024;

#[derive(Default)]
pub(crate) struct Damage {
    blocks: RangeSet<u64>,
    /// Those that nothing has found again since the scrub under way began.
    unconfirmed: RangeSet<u64>,
    working_disks: usize,
    /// A disk that has come back since the last scrub may have some of them.
    may_have_healed: bool,
}

impl Damage {
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.blocks.iter().take(MAX_RANGES).cloned()
    }

    pub fn restore(&mut self, ranges: Vec<Range<u64>>, working_disks: usize) {
        self.blocks.extend(ranges.into_iter().filter(|range| !range.is_empty()));
        (self.may_have_healed, self.working_disks) = (!self.blocks.is_empty(), working_disks);
    }

    pub fn note_working_disks(&mut self, count: usize) {
        let has_gained = count > std::mem::replace(&mut self.working_disks, count);
        self.may_have_healed |= has_gained && !self.blocks.is_empty();
    }

    /// Has a scrub look again at what was found while a disk may have been coming back.
    pub fn doubt(&mut self) {
        self.may_have_healed = true;
    }

    pub fn wants_scrub(&self) -> bool {
        self.may_have_healed
    }

    pub fn begin_scrub(&mut self) {
        (self.unconfirmed, self.may_have_healed) = (self.blocks.clone(), false);
    }

    /// Forgets what the scrub has not found again. Returns whether there was any.
    pub fn end_scrub(&mut self) -> bool {
        let healed = std::mem::take(&mut self.unconfirmed);
        healed.iter().for_each(|blocks| self.blocks.remove(blocks.clone()));
        !healed.is_empty()
    }
}

impl Volume {
    pub fn note_readable(&mut self, blocks: Range<u64>) {
        if !self.damage.blocks.is_empty() {
            self.damage.blocks.remove(blocks);
            self.checkpoint_wanted |= self.damage.blocks.is_empty();
        }
    }

    /// Returns how many blocks of the vDisk are at or under the place.
    pub fn note_unreadable(&mut self, place: PageId) -> u64 {
        let blocks = place.blocks().start..place.blocks().end.min(self.blocks());
        if blocks.is_empty() {
            return 0;
        }
        let (damage, count) = (&mut self.damage, blocks.end - blocks.start);
        damage.unconfirmed.remove(blocks.clone());
        if damage.blocks.len() < MAX_RANGES && damage.blocks.gaps(&blocks).next().is_some() {
            let [offset, bytes] = [blocks.start, count].map(|it| it * BLOCK_BYTES as u64);
            tracing::error!(vdisk = self.spec.name, offset, bytes, "no replica has a good copy");
            damage.blocks.insert(blocks);
            self.checkpoint_wanted = true;
        }
        count
    }
}
