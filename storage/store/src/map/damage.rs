//! The blocks that no replica could supply. Checkpoints store them, so that a restart forgets none.

use std::ops::Range;
use std::rc::Rc;

use block::BLOCK_BYTES;
use rangemap::RangeSet;

use crate::checkpoint_state::CheckpointState;
use crate::runtime::HOST_TIMEOUT_NS;
use crate::time::SECOND;

/// How many ranges a vDisk remembers.
const MAX_RANGES: usize = 1024;
/// A disk that fails reads may only be in passing trouble, and what is given up is gone for good.
const PATIENCE_NS: u64 = 10 * SECOND;

#[derive(Default, getset::CopyGetters)]
pub(crate) struct Damage {
    name: String,
    checkpoints: Rc<CheckpointState>,
    blocks: RangeSet<u64>,
    /// Those that nothing has found again since the scrub under way began.
    unconfirmed: RangeSet<u64>,
    working_disks: usize,
    /// When checkpoints first and last failed to read what was under a patch.
    trouble_ns: Option<(u64, u64)>,
    /// A disk that has come back since the last scrub may have some of them.
    #[getset(get_copy = "pub")]
    may_have_healed: bool,
}

impl Damage {
    pub(super) fn new(name: String, checkpoints: Rc<CheckpointState>) -> Self {
        Self { name, checkpoints, ..Self::default() }
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.blocks.iter().take(MAX_RANGES).cloned()
    }

    pub fn has(&self, block: u64) -> bool {
        self.blocks.contains(&block)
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

    /// Notes such a failure, and returns whether to give the block up. A spell of trouble is waited
    /// out once, for a host's write may need several checkpoints.
    pub(super) fn has_lasted(&mut self, now_ns: u64) -> bool {
        let spell = self.trouble_ns.filter(|&(_, last_ns)| now_ns < last_ns + HOST_TIMEOUT_NS);
        let first_ns = spell.map_or(now_ns, |(first_ns, _)| first_ns);
        self.trouble_ns = Some((first_ns, now_ns));
        now_ns >= first_ns + PATIENCE_NS
    }

    pub fn begin_scrub(&mut self) {
        (self.unconfirmed, self.may_have_healed) = (self.blocks.clone(), false);
    }

    /// Forgets what the scrub has not found again.
    pub fn end_scrub(&mut self) {
        let healed = std::mem::take(&mut self.unconfirmed);
        healed.iter().for_each(|blocks| self.blocks.remove(blocks.clone()));
        self.checkpoints.request_if(!healed.is_empty());
    }

    pub fn note_readable(&mut self, blocks: Range<u64>) {
        if !self.blocks.is_empty() {
            self.blocks.remove(blocks);
            self.checkpoints.request_if(self.blocks.is_empty());
        }
    }

    pub(super) fn note_unreadable(&mut self, blocks: Range<u64>) {
        self.unconfirmed.remove(blocks.clone());
        if self.blocks.len() < MAX_RANGES && self.blocks.gaps(&blocks).next().is_some() {
            let [offset, bytes] =
                [blocks.start, blocks.end - blocks.start].map(|it| it * BLOCK_BYTES as u64);
            tracing::error!(vdisk = self.name, offset, bytes, "no replica has a good copy");
            self.blocks.insert(blocks);
            self.checkpoints.request();
        }
    }
}
