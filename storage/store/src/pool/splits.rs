//! A disk's slots that are split into pieces, and which of the pieces are free.
//!
//! None of this is stored. A slot is split for as long as some replica names a piece of it, and the
//! free map counts it as used.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::format::{GroupSize, SlotPiece};
use crate::sabotage::Bug;

/// What stores need to know of a disk's pieces of one size.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PieceSpace {
    /// One can be had without splitting another slot.
    pub has_spare: bool,
    /// The pieces in this slot and in later ones should move to the spare ones before it.
    pub pack_from: Option<u32>,
}

impl PieceSpace {
    pub fn to_bits(self) -> u32 {
        u32::from(self.has_spare) << 31 | self.pack_from.unwrap_or(0)
    }

    pub fn from_bits(bits: u32) -> Self {
        let slot = bits & SlotPiece::LAST_SPLIT_SLOT;
        Self { has_spare: bits >> 31 == 1, pack_from: (slot > 0).then_some(slot) }
    }
}

/// A bit for each piece.
#[derive(Clone, Copy, Default)]
struct Split {
    used: u64,
    /// A vDisk that is not open may use these.
    unknown: u64,
}

/// What is left of a slot whose last piece in use has gone.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Emptied {
    Free,
    /// A vDisk that is not open may have a piece of it.
    Unknown,
}

/// The slots that are split into pieces of one size.
pub(super) struct Splits {
    size: GroupSize,
    per_slot: u32,
    slots: BTreeMap<u32, Split>,
    with_spare: BTreeSet<u32>,
    spare_pieces: u32,
    /// Every vDisk has claimed its pieces.
    is_complete: bool,
}

impl Splits {
    pub fn new(size: GroupSize, slot_blocks: usize) -> Self {
        let (slots, with_spare, spare_pieces, is_complete) = Default::default();
        let per_slot = size.per_slot(slot_blocks);
        Self { size, per_slot, slots, with_spare, spare_pieces, is_complete }
    }

    fn all(&self) -> u64 {
        u64::MAX >> (64 - self.per_slot)
    }

    fn spare(&self, split: Split) -> u64 {
        self.all() & !(split.used | split.unknown)
    }

    fn set(&mut self, slot: u32, new: Option<Split>) {
        let old = match new {
            Some(new) => self.slots.insert(slot, new),
            None => self.slots.remove(&slot),
        };
        let [before, after] = [old, new].map(|it| it.map_or(0, |it| self.spare(it).count_ones()));
        self.spare_pieces = self.spare_pieces + after - before;
        match after {
            0 => self.with_spare.remove(&slot),
            _ => self.with_spare.insert(slot),
        };
    }

    /// Takes the first spare piece, so that the later slots empty.
    pub fn take_spare(&mut self) -> Option<SlotPiece> {
        let slot = *self.with_spare.first()?;
        let split = self.slots[&slot];
        let index = self.spare(split).trailing_zeros();
        self.set(slot, Some(Split { used: split.used | 1 << index, ..split }));
        Some(SlotPiece { slot, size: self.size, index })
    }

    /// Splits a slot that was free, and takes its first piece.
    pub fn split(&mut self, slot: u32) -> SlotPiece {
        self.set(slot, Some(Split { used: 1, unknown: 0 }));
        SlotPiece { slot, size: self.size, index: 0 }
    }

    /// Marks a piece that recovery found in use. The first of its slot has to `claim_slot`.
    pub fn claim(&mut self, piece: SlotPiece, claim_slot: impl FnOnce() -> bool) -> bool {
        let is_known = self.is_complete || Bug::SpareUnclaimedPieces.is_planted();
        let fresh = Split { used: 0, unknown: if is_known { 0 } else { self.all() } };
        let (bit, split) = (1 << piece.index, self.slots.get(&piece.slot).copied());
        let is_claimed =
            self.all() & bit != 0 && split.map_or_else(claim_slot, |split| split.used & bit == 0);
        if is_claimed {
            let Split { used, unknown } = split.unwrap_or(fresh);
            self.set(piece.slot, Some(Split { used: used | bit, unknown: unknown & !bit }));
        }
        is_claimed
    }

    /// Gives back a piece that `is_free`, or that is only unclaimed.
    pub fn give_back(&mut self, piece: SlotPiece, is_free: bool) -> Option<Emptied> {
        let (bit, mut split) = (1 << piece.index, self.slots[&piece.slot]);
        assert!(split.used & bit != 0, "{piece:?} was freed twice");
        split.used &= !bit;
        split.unknown |= if is_free || self.is_complete { 0 } else { bit };
        self.set(piece.slot, (split.used != 0).then_some(split));
        let is_known = is_free && split.unknown == 0;
        (split.used == 0).then_some(if is_known { Emptied::Free } else { Emptied::Unknown })
    }

    /// Call once every vDisk has claimed its pieces.
    pub fn complete(&mut self) {
        if !std::mem::replace(&mut self.is_complete, true) {
            for (slot, split) in self.slots.clone() {
                self.set(slot, Some(Split { unknown: 0, ..split }));
            }
        }
    }

    /// With how many slots packing would free.
    pub fn space(&self) -> (PieceSpace, u32) {
        // An unknown piece does not move, and keeps its slot.
        let freed = if self.is_complete { self.spare_pieces / self.per_slot } else { 0 };
        let pack_from = self.slots.keys().rev().take(freed as usize).min().copied();
        (PieceSpace { has_spare: self.spare_pieces > 0, pack_from }, freed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn medium(slot: u32, index: u32) -> SlotPiece {
        SlotPiece { slot, size: GroupSize::Medium, index }
    }

    #[test]
    fn the_rest_of_a_claimed_slot_is_spare_only_once_every_vdisk_has_claimed() {
        let mut splits = Splits::new(GroupSize::Medium, 1024);
        assert!(!splits.claim(medium(5, 8), || true) && !splits.claim(medium(5, 0), || false));
        assert!(splits.claim(medium(5, 0), || true) && !splits.claim(medium(5, 0), || true));
        assert!(splits.claim(medium(5, 3), || false) && splits.claim(medium(6, 1), || true));
        assert_eq!(splits.take_spare(), None);
        assert_eq!(splits.give_back(medium(5, 3), true), None);
        assert_eq!([splits.take_spare(), splits.take_spare()], [Some(medium(5, 3)), None]);
        assert_eq!(splits.give_back(medium(6, 1), true), Some(Emptied::Unknown));
        splits.complete();
        assert_eq!(splits.take_spare(), Some(medium(5, 1)));
        let emptied = [0, 1, 3].map(|index| splits.give_back(medium(5, index), true));
        assert_eq!(emptied, [None, None, Some(Emptied::Free)]);
        assert_eq!(splits.space(), Default::default());
    }
}
