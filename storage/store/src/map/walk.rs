//! The way down the map's trees of pages, as far as the cache has them.

use std::cell::Ref;

use block::{Buf, prefetch};
use smallvec::SmallVec;

use super::layers::Layers;
use crate::format::{Address, FAN_OUT, Layer, LayerId, PageId, Pointer, page_from, pointer_at};
use crate::groups::Table;
use crate::shard::{PageCache, PageKey};

/// More than the largest vDisk needs.
const MAX_HEIGHT: usize = 6;
/// More lookups than the processor can wait on at once.
pub(crate) const MAX_BATCH: usize = 32;
/// A lookup that passes through more layers than these is left to go alone.
const MAX_TREES_IN_BATCH: u8 = 4;

pub(crate) type Batch<T> = SmallVec<[T; MAX_BATCH]>;

/// A page that a lookup needs and the cache lacks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Miss {
    pub at: Address,
    pub crc: u32,
}

/// Where a lookup ended.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Found {
    pub pointer: Pointer,
    pub layer: LayerId,
    /// The pointer stands for everything under its place at this level.
    pub level: u8,
}

/// One of the lookups of a batch, on its way to a pointer at `level`.
struct Walk<'a> {
    index: usize,
    level: u8,
    /// Of the page that holds the pointer.
    key: PageKey,
    /// That page, and then the pointer in it; `None` if the cache lacks it.
    bytes: Option<&'a [u8]>,
}

#[derive(derive_more::Constructor)]
pub(crate) struct Walker<'a> {
    layers: &'a Layers,
    table: &'a Table,
    cache: Ref<'a, PageCache>,
}

impl Walker<'_> {
    pub fn page(&self, at: Address, crc: u32) -> Result<&Buf, Miss> {
        self.cache.get(self.table.page_key(at)).ok_or(Miss { at, crc })
    }

    /// `None` for a pointer to no page, which stands for a page full of itself.
    pub(super) fn contents(&self, pointer: Pointer) -> Result<Option<&Buf>, Miss> {
        match pointer {
            Pointer::Stored { at, crc } => self.page(at, crc).map(Some),
            _ => Ok(None),
        }
    }

    pub(super) fn height(&self) -> u8 {
        self.layers.height()
    }

    /// What `view` shows at a place. The pointer is never one to another layer.
    pub fn find(&self, view: LayerId, place: PageId) -> Result<Found, Miss> {
        let mut layer = self.layers.successor(view, view);
        for _ in 0..2 * self.layers.all().len() {
            let found = self.find_in(layer, place)?;
            let Pointer::InLayer(other) = found.pointer else { return Ok(found) };
            layer = self.layers.successor(view, other);
        }
        unreachable!("layers point at each other in a circle")
    }

    /// What `view` shows at each block; `None` where it takes `find` to say.
    ///
    /// A lookup mostly waits for memory, the more so under many snapshots. These go down the trees
    /// side by side, a page at a time, so that their waits overlap.
    pub(super) fn find_batch(&self, view: LayerId, blocks: &[u64]) -> Batch<Option<Pointer>> {
        let (mut pointers, height) = (Batch::from_elem(None, blocks.len()), self.layers.height());
        // A layer with no pages of its own, such as a new head, shows what another does.
        let tops =
            std::iter::successors(Some(self.layers.successor(view, view).top), |top| match top {
                Pointer::InLayer(other) => Some(self.layers.successor(view, *other).top),
                _ => None,
            });
        let top = tops.take(self.layers.all().len()).last().expect("the view has a top");
        let span = FAN_OUT.pow(height.into());
        let in_tree = (0..blocks.len()).filter(|&index| blocks[index] < span);
        let mut walks: Batch<_> =
            in_tree.map(|index| Walk { index, level: height, key: (0, 0), bytes: None }).collect();
        for step in 0..MAX_TREES_IN_BATCH * height {
            walks.retain(|walk| {
                let Some(mut pointer) =
                    walk.bytes.map(|bytes| pointer_at(bytes, 0)).or((step == 0).then_some(top))
                else {
                    return false;
                };
                if let Pointer::InLayer(other) = pointer {
                    (pointer, walk.level) = (self.layers.successor(view, other).top, height);
                }
                match pointer {
                    Pointer::Stored { at, .. } if walk.level > 0 => {
                        (walk.key, walk.level) = (self.table.page_key(at), walk.level - 1);
                        return true;
                    }
                    Pointer::InLayer(_) => {}
                    _ => pointers[walk.index] = Some(pointer),
                }
                false
            });
            // Only in loops as tight as these does the processor run ahead to the next wait.
            for walk in &mut walks {
                walk.bytes = self.cache.get(walk.key).map(|page| &page[..]);
            }
            for Walk { index, level, bytes, .. } in &mut walks {
                let entry = PageId::block(blocks[*index]).ancestor(*level).entry();
                *bytes = bytes.map(|page| page_from(page, entry)).inspect(|bytes| prefetch(bytes));
            }
        }
        pointers
    }

    /// What the layer's own pages say of a place.
    pub fn find_in(&self, layer: &Layer, place: PageId) -> Result<Found, Miss> {
        let (mut entries, mut index, height) = ([0; MAX_HEIGHT], place.index, self.layers.height());
        for level in place.level..height {
            (entries[usize::from(level)], index) = (index % FAN_OUT, index / FAN_OUT);
        }
        let mut found = Found { pointer: layer.top, layer: layer.id, level: height };
        // The vDisk may have grown since the tree was written.
        if place.level > height || index > 0 {
            return Ok(Found { pointer: Pointer::Unmapped, ..found });
        }
        while found.level > place.level
            && let Pointer::Stored { at, crc } = found.pointer
        {
            let page = self.page(at, crc)?;
            found.level -= 1;
            found.pointer = pointer_at(page, entries[usize::from(found.level)]);
        }
        Ok(found)
    }
}
