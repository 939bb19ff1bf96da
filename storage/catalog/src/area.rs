//! Where an area's bytes are on its disk: in slot 0, and then in slots of the disk's *annex*.

use std::ops::Range;

use block::SECTOR_BYTES;
use store::geometry::SLOT_BYTES;

use super::format::{AREA_BYTES, AREA_OFFSETS};

/// As many as an area's header lists.
pub(super) const MAX_SLOTS: usize = 64;
/// The tests use only a little of each extent, so that a few vDisks need several.
const SCALE: u64 = if cfg!(test) { 32 } else { 1 };
const FIRST_EXTENT_BYTES: usize = (AREA_BYTES / SCALE) as usize;
const SLOT_EXTENT_BYTES: usize = (SLOT_BYTES / SCALE / SCALE) as usize;
const MAX_REQUEST_BYTES: usize = (1 << 20) / SCALE as usize;

/// The longest body of an area that has so many slots of the annex.
pub(super) const fn max_body_bytes(slots: usize) -> usize {
    FIRST_EXTENT_BYTES + slots * SLOT_EXTENT_BYTES - SECTOR_BYTES
}

/// One of a disk's two areas.
#[derive(Debug, derive_new::new, getset::Getters)]
pub(super) struct Area {
    copy: usize,
    #[getset(get = "pub")]
    slots: Vec<u32>,
}

impl Area {
    /// The areas take the annex's slots in turn.
    pub fn in_annex(copy: usize, annex: &[u32]) -> Self {
        Self::new(copy, annex.iter().skip(copy).step_by(AREA_OFFSETS.len()).copied().collect())
    }

    /// The first of these bytes that one request can take, and their offset on the disk.
    pub fn first_run(&self, bytes: Range<usize>) -> (Range<usize>, u64) {
        let (offset, room) = match bytes.start.checked_sub(FIRST_EXTENT_BYTES) {
            None => {
                (AREA_OFFSETS[self.copy] + bytes.start as u64, FIRST_EXTENT_BYTES - bytes.start)
            }
            Some(beyond) => {
                let (slot, within) = (beyond / SLOT_EXTENT_BYTES, beyond % SLOT_EXTENT_BYTES);
                (
                    u64::from(self.slots[slot]) * SLOT_BYTES + within as u64,
                    SLOT_EXTENT_BYTES - within,
                )
            }
        };
        (bytes.start..bytes.end.min(bytes.start + room.min(MAX_REQUEST_BYTES)), offset)
    }
}
