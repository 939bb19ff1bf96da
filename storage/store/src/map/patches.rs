//! Writes of part of a block, which lie over it until a checkpoint drains them.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::format::{Address, Sectors, Stamp};

/// Sectors that are in the log, each at its own offset in the block at `at`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Patch {
    pub stamp: Stamp,
    pub sectors: Sectors,
    pub at: Address,
    pub crc: u32,
}

/// What covers a block. No two of its patches have a sector in common.
#[derive(getset::CopyGetters, getset::Getters)]
pub(crate) struct Overlay {
    /// The newest first.
    #[getset(get = "pub")]
    patches: SmallVec<[Patch; 2]>,
    /// The sectors that still come from the block below.
    #[getset(get_copy = "pub")]
    bare: Sectors,
}

impl Default for Overlay {
    fn default() -> Self {
        Self { patches: SmallVec::new(), bare: Sectors::ALL }
    }
}

impl Overlay {
    /// Keeps what shows of a patch that is older than the others.
    pub(super) fn put_under(&mut self, patch: Patch) {
        let bare = self.bare.without(patch.sectors);
        let sectors = std::mem::replace(&mut self.bare, bare).without(bare);
        self.patches.extend((!sectors.is_empty()).then_some(Patch { sectors, ..patch }));
    }
}

/// One layer's, by block.
#[derive(Default)]
pub(super) struct Patches(FxHashMap<u64, SmallVec<[Patch; 2]>>);

impl Patches {
    /// Records complete in any order. What is hidden is dropped, so a block has at most one patch
    /// for each sector.
    pub fn add(&mut self, block: u64, patch: Patch) {
        let (patches, mut overlay) = (self.0.entry(block).or_default(), Overlay::default());
        patches.insert(patches.partition_point(|it| it.stamp > patch.stamp), patch);
        patches.drain(..).for_each(|it| overlay.put_under(it));
        *patches = overlay.patches;
    }

    /// The newest first.
    pub fn of(&self, block: u64) -> &[Patch] {
        self.0.get(&block).map_or(&[], |patches| patches)
    }

    pub fn remove(&mut self, block: u64) {
        self.0.remove(&block);
    }

    pub fn blocks(&self) -> impl ExactSizeIterator<Item = u64> {
        self.0.keys().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::GroupId;

    #[test]
    fn each_sector_comes_from_its_newest_patch_in_any_order_of_completion() {
        let spans = [0..2048, 512..1024, 1024..3072, 512..1536];
        for order in [[0, 1, 2, 3], [3, 2, 1, 0], [2, 3, 0, 1], [1, 3, 2, 0]] {
            let mut patches = Patches::default();
            for index in order {
                let (stamp, at) =
                    (Stamp::new(index, 0), Address { group: GroupId(0), position: 1 });
                let sectors = Sectors::at(spans[index as usize].clone());
                patches.add(7, Patch { stamp, sectors, at, crc: index as u32 });
            }
            let shown: Vec<_> = patches.of(7).iter().map(|it| (it.crc, it.sectors)).collect();
            let expected = [(3, 512..1536), (2, 1536..3072), (0, 0..512)];
            assert_eq!(shown, expected.map(|(index, bytes)| (index, Sectors::at(bytes))));
        }
    }
}
