//! Finds out which of a clone's ancestors has each block, so that a read asks only that one.
//!
//! A snapshot's contents never change, and a line of ancestors is only ever cut short. So what has
//! been found out stays true, for as long as that ancestor answers.

use std::ops::Range;

use block::Buf;
use smallvec::SmallVec;
use zerocopy::IntoBytes;

use super::walk::{Miss, Walker};
use crate::format::{FAN_OUT, LayerId, PageId, Pointer, pointer_at};
use crate::runtime::Shared;
use crate::sabotage::Bug;
use crate::shard::{PageCache, PageKey};

const ENTRIES: usize = FAN_OUT as usize;
/// Of one vDisk. Reads of other pages meanwhile go from source to source.
const MAX_TRACES: usize = 32;

// What an outline says of an entry.
const HOLE: u8 = 0;
const OWN: u8 = 1;
const IN_SOURCE: u8 = 2;

/// What `view` itself says of each entry of a page. Above the bottom, an entry is its own if it has a
/// page there, whatever that holds.
pub(super) fn outline(walker: &Walker, view: LayerId, page: PageId) -> Result<Vec<Buf>, Miss> {
    let mark = |pointer| match pointer {
        Pointer::Unmapped => HOLE,
        Pointer::InSource => IN_SOURCE,
        Pointer::Stored { .. } | Pointer::InLayer(_) | Pointer::Lost => OWN,
    };
    let mut marks = [HOLE; ENTRIES];
    if page.level > walker.height() {
        // The clone has grown, and all of this tree is under one entry of its own.
        marks[0] = if page.index == 0 { OWN } else { HOLE };
    } else if let pointer @ (Pointer::Stored { .. } | Pointer::InSource | Pointer::Lost) =
        walker.find(view, page)?.pointer
    {
        let contents = walker.contents(pointer)?;
        for (entry, slot) in (0..).zip(&mut marks) {
            *slot = mark(contents.map_or(pointer, |it| pointer_at(it, entry)));
        }
    }
    Ok(vec![Buf::copy_from(&marks)])
}

/// For each entry of a page, the depth of the nearest ancestor that has something there, or 0.
pub(crate) struct Origins([u16; ENTRIES]);

impl Origins {
    /// `None` for a hole.
    pub fn depth_of(&self, entry: u64) -> Option<u16> {
        Some(self.0[entry as usize]).filter(|&depth| depth > 0)
    }
}

/// The outlines of one page, from the source upwards, until they leave nothing open.
pub(crate) struct Trace {
    page: PageId,
    /// Of the ancestor that has been asked. The open entries have it too.
    depth: u16,
    origins: Origins,
}

impl Trace {
    pub(super) fn new(page: PageId) -> Self {
        Self { page, depth: 1, origins: Origins([1; ENTRIES]) }
    }

    pub(super) fn page(&self) -> PageId {
        self.page
    }

    /// Returns the depth to ask next, if any. The deepest that can be named answers for all beyond.
    pub(super) fn take_in(&mut self, outline: &[u8]) -> Option<u16> {
        let (asked, next) = (self.depth, self.depth.checked_add(1)?);
        let open = self.origins.0.iter_mut().zip(outline).filter(|(depth, _)| **depth == asked);
        for (depth, &mark) in open {
            match mark {
                IN_SOURCE => (*depth, self.depth) = (next, next),
                HOLE if Bug::LookThroughATrim.is_planted() && outline.contains(&IN_SOURCE) => {
                    (*depth, self.depth) = (next, next)
                }
                HOLE => *depth = 0,
                _ => {}
            }
        }
        (self.depth == next).then_some(next)
    }

    pub(super) fn into_origins(self) -> Origins {
        self.origins
    }
}

/// The origins of the bottom pages that hosts have read lately. They share the cache of map pages.
#[derive(derive_new::new)]
pub(super) struct Shortcuts {
    cache: Shared<PageCache>,
    /// No other vDisk of the shard has had it.
    serial: u64,
    #[new(default)]
    being_traced: SmallVec<[u64; 4]>,
}

impl Shortcuts {
    /// Position 0 of a group is a header, so no page has such a key.
    fn key(&self, page: u64) -> PageKey {
        (self.serial << 32 | page, 0)
    }

    /// As [`Origins::depth_of`], if it is known.
    #[inline]
    pub fn get(&self, block: u64) -> Option<Option<u16>> {
        let cache = self.cache.borrow();
        let depths = cache.get(self.key(block / FAN_OUT))?.as_chunks().0;
        let depth = u16::from_ne_bytes(depths[(block % FAN_OUT) as usize]);
        Some((depth > 0).then_some(depth))
    }

    pub fn forget(&mut self, blocks: &Range<u64>) {
        for page in blocks.start / FAN_OUT..blocks.end.div_ceil(FAN_OUT) {
            self.cache.borrow_mut().remove(self.key(page));
        }
    }

    /// Returns false if the page is being traced, or too many others are.
    pub fn begin_trace(&mut self, page: PageId) -> bool {
        let may = self.being_traced.len() < MAX_TRACES && !self.being_traced.contains(&page.index);
        self.being_traced.extend(may.then_some(page.index));
        may
    }

    pub fn end_trace(&mut self, page: PageId, origins: Option<Origins>) {
        self.being_traced.retain(|index| *index != page.index);
        if let Some(Origins(depths)) = origins {
            self.cache.borrow_mut().insert(self.key(page.index), Buf::copy_from(depths.as_bytes()));
        }
    }
}
