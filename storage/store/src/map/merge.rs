//! Writes the frozen changes into new versions of the layers' trees, the oldest layer first.
//!
//! It goes down level by level to find the pages that change, and then up, because a page can only
//! be written once its children have their addresses. Each pointer that comes or goes is counted in
//! the group table on the way.

use std::ops::Range;

use block::{BLOCK_BYTES, Buf, BufMut};

use super::changes::Change;
use super::draft::{Draft, NewPage, PageWriter, page_of};
use super::io::PAGE_READS;
use super::parent_reads::{CountReply, add_range};
use crate::format::{
    FAN_OUT, Layer, LayerId, PageId, Pointer, height_for, pointer_at, set_pointer,
};
use crate::parent_read::numbers_in;
use crate::sabotage::Bug;

/// Changes to the places of one level, in order.
type Edits = Vec<(u64, Change)>;

struct Merge<'a, 'b> {
    draft: &'a mut Draft<'b>,
    layer: Layer,
    trims: Vec<Range<u64>>,
    /// The blocks that no longer come from the source. Only it knows how many were mapped.
    covered: Vec<Range<u64>>,
}

enum Edited {
    Unchanged,
    Emptied,
    Changed(Buf),
}

pub(super) async fn merge(draft: &mut Draft<'_>) {
    let recounts = std::mem::take(draft.map.borrow_mut().recounts_mut());
    recounts.into_iter().for_each(|recount| recount.apply(&mut draft.layers));
    let (height, mut counts) = (height_for(draft.map.borrow().blocks()), Vec::new());
    raise(draft, height).await;
    for index in 0..draft.layers.all().len() {
        let mut layer = draft.layers.all()[index];
        // Reads then pass a run of empty layers in one step.
        if let Some(parent) = layer.parent.and_then(|parent| draft.layers.get(parent))
            && layer.top == Pointer::InLayer(parent.id)
            && parent.top.address().is_none()
        {
            layer.top = parent.top;
        }
        let (trims, edits) = draft.map.borrow().frozen().changes.of_layer(&layer);
        if !edits.is_empty() || !trims.is_empty() {
            let covered;
            (layer, covered) =
                Merge { draft, layer, trims, covered: Vec::new() }.apply(edits).await;
            let replies = draft.map.borrow_mut().parent_mut().count(&covered);
            counts.extend(replies.into_iter().map(|reply| (layer.id, reply)));
        }
        *draft.layers.layer_mut(layer.id) = layer;
    }
    subtract_covered(draft, counts).await;
}

/// Takes in the source's counts of what each layer has come to cover.
async fn subtract_covered(draft: &mut Draft<'_>, counts: Vec<(LayerId, CountReply)>) {
    let (map, runtime) = (draft.map, draft.map.runtime());
    let end_ns = runtime.now_ns().saturating_add(map.groups().pacing().tuning().census_wait_ns);
    for (layer, reply) in counts {
        let is_late = || (runtime.now_ns() >= end_ns).then_some(None);
        let answer = runtime.until(|| reply.take().map(Result::ok).or_else(is_late)).await;
        let layer = draft.layers.layer_mut(layer);
        match answer.map(|answer| numbers_in(&answer)) {
            Some([blocks]) => layer.gained_blocks -= blocks as i64,
            None => layer.needs_recount = true,
        }
    }
}

/// Puts pages above the tops, each pointing at the one below, after the vDisk has grown.
async fn raise(draft: &mut Draft<'_>, height: u8) {
    while draft.layers.height() < height {
        draft.layers.raise();
        let (place, mut writer) =
            (PageId { level: draft.layers.height(), index: 0 }, PageWriter::default());
        for layer in draft.layers.all() {
            if matches!(layer.top, Pointer::Stored { .. } | Pointer::Lost) {
                let contents = page_of(std::iter::once(layer.top));
                writer.push(draft.map, NewPage { layer: layer.id, place, contents }).await;
            }
        }
        for (layer, _, top) in writer.finish(draft.map).await {
            // The pointer to the old top has only moved, into the new page.
            draft.repoint(Pointer::Unmapped, top);
            draft.layers.layer_mut(layer).top = top;
        }
    }
}

impl Merge<'_, '_> {
    /// Returns the new layer, and what it has newly covered.
    async fn apply(mut self, mut edits: Edits) -> (Layer, Vec<Range<u64>>) {
        for pages in self.find_changing_pages(&edits).await.iter().rev() {
            edits = self.rewrite(pages, &edits).await;
        }
        if let Some(&(_, Change::Write(top))) = edits.last() {
            self.draft.repoint(self.layer.top, top);
            self.layer.top = top;
        }
        (self.layer, self.covered)
    }

    /// For each level from the top down, the pages that may change and where they are now.
    async fn find_changing_pages(&self, edits: &Edits) -> Vec<Vec<(PageId, Pointer)>> {
        let height = self.draft.layers.height();
        let mut levels = vec![vec![(PageId { level: height, index: 0 }, self.layer.top)]];
        for _ in 1..height {
            let mut children = Vec::new();
            for parents in levels[levels.len() - 1].chunks(PAGE_READS) {
                let pages = self.draft.read_as(self.layer.id, parents).await;
                for (&(parent, _), page) in parents.iter().zip(pages) {
                    let mut edits = edits_under(edits, parent.blocks());
                    for child in (0..FAN_OUT).map(|entry| parent.child(entry)) {
                        let (blocks, mut pointer) =
                            (child.blocks(), pointer_at(&page, child.entry()));
                        let edited = take_below(&mut edits, blocks.end);
                        let trimmed = self.trims_in(blocks.clone()).next();
                        // `edit` unmaps it in the parent, where it may stand for terabytes.
                        if pointer == Pointer::InSource && trimmed == Some(blocks) {
                            pointer = Pointer::Unmapped;
                        }
                        if !edited.is_empty() || (pointer != Pointer::Unmapped && trimmed.is_some())
                        {
                            children.push((child, pointer));
                        }
                    }
                }
                self.draft.map.runtime().pause().await;
            }
            levels.push(children);
        }
        levels
    }

    fn trims_in(&self, blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.trims.partition_point(|trim| trim.end <= blocks.start);
        let overlapping =
            self.trims[first..].iter().take_while(move |trim| trim.start < blocks.end);
        overlapping.map(move |trim| trim.start.max(blocks.start)..trim.end.min(blocks.end))
    }

    /// Rewrites one level, and returns the edits for the level above.
    async fn rewrite(&mut self, pages: &[(PageId, Pointer)], mut edits: &[(u64, Change)]) -> Edits {
        let (map, layer) = (self.draft.map, self.layer.id);
        let (mut above, mut writer) = (Edits::with_capacity(pages.len()), PageWriter::default());
        for batch in pages.chunks(PAGE_READS) {
            let contents = self.draft.read_as(layer, batch).await;
            for (&(place, pointer), old) in batch.iter().zip(contents) {
                let edits = take_below(&mut edits, (place.index + 1) * FAN_OUT);
                let higher = edits.iter().filter(|(_, change)| match *change {
                    Change::Touch { level } => level > place.level,
                    Change::Inherit { level, .. } => level >= place.level,
                    Change::Move { .. } | Change::Write(_) => false,
                });
                above.extend(higher.map(|&(_, change)| (place.index, change)));
                match self.edit(place, pointer, &old, edits) {
                    Edited::Unchanged => continue,
                    Edited::Emptied => above.push((place.index, Change::Write(Pointer::Unmapped))),
                    Edited::Changed(contents) => {
                        writer.push(map, NewPage { layer, place, contents }).await;
                    }
                }
                self.draft.note_replaced(pointer);
            }
            map.runtime().pause().await;
        }
        let written = writer.finish(map).await.into_iter();
        above.extend(written.map(|(_, place, pointer)| (place.index, Change::Write(pointer))));
        above.sort_by_key(|(index, _)| *index);
        above
    }

    fn edit(&mut self, place: PageId, at: Pointer, old: &Buf, edits: &[(u64, Change)]) -> Edited {
        let mut page = BufMut::new(BLOCK_BYTES);
        page.copy_from_slice(old);
        let span = place.child(0).blocks();
        let span = span.end - span.start;
        let trimmed =
            self.trims_in(place.blocks()).flat_map(|it| it.start.div_ceil(span)..it.end / span);
        let trimmed: Vec<_> = trimmed.collect();
        let (mut groups, mut is_changed) = (self.draft.map.groups().borrow_mut(), false);
        let trims = trimmed.into_iter().map(|index| (index, None));
        for (index, change) in trims.chain(edits.iter().map(|&(index, it)| (index, Some(it)))) {
            let was = pointer_at(&page, index % FAN_OUT);
            let is_cut_off = was == Pointer::InSource && change.is_none();
            let now = match change {
                None if place.level == 1 || is_cut_off => Pointer::Unmapped,
                Some(Change::Write(pointer)) => pointer,
                Some(Change::Move { from, to }) if was.address() == Some(from) => to,
                Some(Change::Move { to, .. }) if Bug::MoveOverNewerWrite.is_planted() => to,
                Some(Change::Touch { level }) => {
                    is_changed |= level == place.level && at.address().is_some();
                    continue;
                }
                Some(Change::Inherit { level, to })
                    if level + 1 == place.level
                        && (was == Pointer::InSource || Bug::FlattenOverAWrite.is_planted()) =>
                {
                    to
                }
                None | Some(Change::Move { .. } | Change::Inherit { .. }) => continue,
            };
            is_changed |= now != was;
            groups.repoint(was, now);
            set_pointer(&mut page, index % FAN_OUT, now);
            let is_own = |pointer: Pointer| i64::from(pointer.address().is_some());
            // The layer shows what it did.
            if matches!(change, Some(Change::Inherit { .. })) {
                self.layer.own_blocks += is_own(now) - is_own(was);
                continue;
            }
            if is_cut_off || (was == Pointer::InSource && place.level == 1) {
                add_range(&mut self.covered, index * span..(index + 1) * span);
            }
            if place.level == 1 {
                let was_inherited = matches!(was, Pointer::InLayer(_));
                self.layer.own_blocks += is_own(now) - is_own(was);
                self.layer.gained_blocks += is_own(now) - is_own(was) - i64::from(was_inherited);
            }
        }
        if !is_changed {
            Edited::Unchanged
        } else if *page == [0; BLOCK_BYTES] {
            Edited::Emptied
        } else {
            Edited::Changed(page.freeze())
        }
    }
}

fn edits_under(edits: &[(u64, Change)], blocks: Range<u64>) -> &[(u64, Change)] {
    let mut rest = &edits[edits.partition_point(|(index, _)| *index < blocks.start)..];
    take_below(&mut rest, blocks.end)
}

/// Splits off the leading edits to places before `end`.
fn take_below<'a>(edits: &mut &'a [(u64, Change)], end: u64) -> &'a [(u64, Change)] {
    let (below, rest) = edits.split_at(edits.partition_point(|(index, _)| *index < end));
    *edits = rest;
    below
}
