//! Changes to the map that no checkpoint holds yet.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::{RangeMap, RangeSet};
use rustc_hash::FxHashMap;

use super::patches::{Overlay, Patch, Patches};
use crate::format::{Address, Content, FAN_OUT, Header, Layer, LayerId, PageId, Pointer, Stamp};
use crate::sabotage::Bug;

/// One block's way through a checkpoint.
#[derive(Debug, Clone, Copy)]
pub(super) enum Change {
    /// The cleaner made a copy, which counts only if the map still points at the original.
    Move { from: Address, to: Pointer },
    /// The cleaner wants the page at this level above the block written again.
    Touch { level: u8 },
    /// Flattening's pointer for the place at this level, which counts only in place of the source.
    Inherit { level: u8, to: Pointer },
    /// A host wrote the block, or the level below wrote the page.
    Write(Pointer),
}

#[derive(Default, getset::CopyGetters)]
pub(super) struct Changes {
    /// By layer. There are several only just after a snapshot.
    logged: Vec<(LayerId, Logged)>,
    /// Reads need not see these, because the originals stay until the checkpoint is durable.
    cleaning: BTreeMap<LayerId, Vec<(u64, Change)>>,
    /// At least the number of bottom pages that these changes touch.
    #[getset(get_copy = "pub")]
    pages_touched: u64,
    last_page: Option<(LayerId, u64)>,
    /// How many writes to make room for at the first.
    expected_writes: usize,
}

/// Records complete in any order, so every change keeps its place in the log.
struct Logged {
    writes: FxHashMap<u64, (Stamp, Pointer)>,
    trims: RangeMap<u64, Stamp>,
    patches: Patches,
}

impl Logged {
    fn write(&mut self, block: u64, stamp: Stamp, pointer: Pointer) {
        let entry = self.writes.entry(block).or_insert((stamp, pointer));
        if entry.0 < stamp || Bug::ApplyInCompletionOrder.is_planted() {
            *entry = (stamp, pointer);
        }
    }

    fn trim(&mut self, blocks: Range<u64>, stamp: Stamp) {
        let newer = self.trims.overlapping(&blocks).filter(|(_, other)| **other > stamp);
        let newer: Vec<_> = newer.map(|(blocks, stamp)| (blocks.clone(), *stamp)).collect();
        self.trims.insert(blocks, stamp);
        self.trims.extend(newer);
    }

    fn trimmed_at(&self, block: u64) -> Option<&Stamp> {
        if self.trims.is_empty() { None } else { self.trims.get(&block) }
    }

    /// When the whole block was last written or trimmed.
    fn replaced_at(&self, block: u64) -> Option<Stamp> {
        self.writes.get(&block).map(|(stamp, _)| stamp).max(self.trimmed_at(block)).copied()
    }

    /// Those that came after that, the newest first.
    fn patches_of(&self, block: u64) -> impl Iterator<Item = Patch> {
        let shows = move |patch: &Patch| {
            Some(patch.stamp) > self.replaced_at(block)
                || Bug::ShowPatchUnderLaterWrite.is_planted()
        };
        self.patches.of(block).iter().copied().take_while(shows)
    }

    fn get(&self, block: u64) -> Option<Pointer> {
        match (self.writes.get(&block), self.trimmed_at(block)) {
            (Some((written, pointer)), trimmed) if Some(written) > trimmed => Some(*pointer),
            (_, Some(_)) => Some(Pointer::Unmapped),
            _ => None,
        }
    }
}

impl Changes {
    /// Takes in a log record. `pointer_to` may leave a data block out.
    pub fn apply(&mut self, header: &Header, mut pointer_to: impl FnMut(usize) -> Option<Pointer>) {
        let mut data_index = 0;
        for (index, extent) in header.extents.iter().enumerate() {
            let (stamp, layer) = (Stamp::new(header.sequence, index), extent.layer);
            let blocks = extent.blocks();
            if extent.content == Content::Trim {
                // The pages between its ends become empty, and are not written.
                self.touch_page(layer, blocks.start);
                self.touch_page(layer, blocks.end - 1);
                self.logged_in(layer).trim(blocks, stamp);
                continue;
            }
            for block in blocks {
                if let Some(pointer) = pointer_to(data_index) {
                    let logged = self.logged_in(layer);
                    match (extent.content, pointer) {
                        (Content::Patch(sectors), Pointer::Stored { at, crc }) => {
                            logged.patches.add(block, Patch { stamp, sectors, at, crc });
                        }
                        _ => logged.write(block, stamp, pointer),
                    }
                    self.touch_page(layer, block);
                }
                data_index += 1;
            }
        }
    }

    fn logged_in(&mut self, layer: LayerId) -> &mut Logged {
        let index = self.logged.binary_search_by_key(&layer, |(id, _)| *id).unwrap_or_else(|at| {
            let room = std::mem::take(&mut self.expected_writes);
            let writes = FxHashMap::with_capacity_and_hasher(room, Default::default());
            self.logged.insert(
                at,
                (layer, Logged { writes, trims: RangeMap::new(), patches: Patches::default() }),
            );
            at
        });
        &mut self.logged[index].1
    }

    pub fn clean(&mut self, layer: LayerId, block: u64, change: Change) {
        self.cleaning.entry(layer).or_default().push((block, change));
        self.touch_page(layer, block);
    }

    /// Entries of one page count as one change, however high it is.
    pub fn inherit(&mut self, layer: LayerId, place: PageId, to: Pointer) {
        let change = Change::Inherit { level: place.level, to };
        self.cleaning.entry(layer).or_default().push((place.blocks().start, change));
        self.touch_page(layer, place.ancestor(place.level + 1).blocks().start);
    }

    fn touch_page(&mut self, layer: LayerId, block: u64) {
        let page = Some((layer, block / FAN_OUT));
        self.pages_touched += u64::from(std::mem::replace(&mut self.last_page, page) != page);
    }

    pub fn logged_layers(&self) -> impl Iterator<Item = LayerId> {
        self.logged.iter().map(|(layer, _)| *layer)
    }

    pub fn written_blocks(&self) -> usize {
        self.logged.iter().map(|(_, logged)| logged.writes.len()).sum()
    }

    /// At least the blocks that draining has to write.
    pub fn blocks_to_drain(&self) -> usize {
        self.logged.iter().map(|(_, logged)| logged.patches.blocks().len()).sum()
    }

    /// For each layer, those that some patch of its own covers, in order.
    pub fn patched_blocks(&self) -> Vec<(LayerId, Vec<u64>)> {
        let patched = |(layer, logged): &(LayerId, Logged)| {
            let blocks = logged.patches.blocks();
            let mut blocks: Vec<_> =
                blocks.filter(|&block| logged.patches_of(block).next().is_some()).collect();
            blocks.sort_unstable();
            (*layer, blocks)
        };
        self.logged.iter().map(patched).collect()
    }

    /// Puts a whole block in the place of its patches.
    pub fn drained(&mut self, layer: LayerId, block: u64, pointer: Pointer) {
        let logged = self.logged_in(layer);
        logged.write(block, logged.patches.of(block)[0].stamp, pointer);
        logged.patches.remove(block);
    }

    /// Call once only those are left that later writes and trims have hidden.
    pub fn forget_patches(&mut self, layer: LayerId) {
        self.logged_in(layer).patches = Patches::default();
    }

    /// Puts the patches of the layers that count under the overlay, down to a write or trim of the
    /// whole block. Returns whether there is one.
    pub fn extend_overlay(
        &self,
        overlay: &mut Overlay,
        block: u64,
        counts: impl Fn(LayerId) -> bool,
    ) -> bool {
        self.logged.iter().rev().filter(|(layer, _)| counts(*layer)).any(|(_, logged)| {
            logged.patches_of(block).for_each(|patch| overlay.put_under(patch));
            logged.replaced_at(block).is_some()
        })
    }

    pub fn has_trims(&self) -> bool {
        self.logged.iter().any(|(_, logged)| !logged.trims.is_empty())
    }

    /// What the block is now under its patches, if the changes to the layers that count have a say.
    pub fn get(&self, block: u64, counts: impl Fn(LayerId) -> bool) -> Option<Pointer> {
        let mut layers = self.logged.iter().rev().filter(|(layer, _)| counts(*layer));
        layers.find_map(|(_, logged)| logged.get(block))
    }

    /// A layer's trimmed ranges, and then the changes that outlast them, both in order. For one
    /// block, the cleaner's come before the host's.
    pub fn of_layer(&self, layer: &Layer) -> (Vec<Range<u64>>, Vec<(u64, Change)>) {
        // What the cleaner moved may have gone to a successor since.
        let cleaning = self.cleaning.range(layer.first..=layer.id);
        let mut changes: Vec<_> = cleaning.flat_map(|(_, changes)| changes).copied().collect();
        let mut trims = RangeSet::new();
        if let Some((_, logged)) = self.logged.iter().find(|(id, _)| *id == layer.id) {
            trims.extend(logged.trims.iter().map(|(blocks, _)| blocks.clone()));
            changes.reserve(logged.writes.len());
            for (&block, (stamp, pointer)) in &logged.writes {
                if Some(stamp) > logged.trimmed_at(block) {
                    changes.push((block, Change::Write(*pointer)));
                }
            }
        }
        // Stable, since a later move may reuse the address that an outdated one names.
        changes.sort_by_key(|(block, _)| *block);
        (trims.into_iter().collect(), changes)
    }

    /// No changes, but ready for as many writes as these hold.
    pub fn successor(&self) -> Self {
        Self { expected_writes: self.written_blocks(), ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Extent, GroupId};

    #[test]
    fn the_log_order_wins_in_any_order_of_completion() {
        let stored = |crc| Pointer::Stored { at: Address { group: GroupId(0), position: 1 }, crc };
        let data = Content::Blocks { level: 0 };
        let records = [(data, 0, 4), (Content::Trim, 1, 3), (data, 2, 2), (Content::Trim, 3, 2)];
        for order in [[0, 1, 2, 3], [3, 2, 1, 0], [2, 3, 0, 1], [1, 3, 2, 0]] {
            let mut changes = Changes::default();
            for sequence in order {
                let (content, first, count) = records[sequence as usize];
                let extents = vec![Extent { content, layer: LayerId::FIRST, first, count }];
                let header = Header { sequence, extents, ..Header::default() };
                changes.apply(&header, |_| Some(stored(sequence as u32)));
            }
            let zeros = Some(Pointer::Unmapped);
            let expected = [Some(stored(0)), zeros, Some(stored(2)), zeros, zeros, None];
            assert_eq!([0, 1, 2, 3, 4, 5].map(|block| changes.get(block, |_| true)), expected);
        }
    }
}
