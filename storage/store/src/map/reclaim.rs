//! Does away with layers that are neither the head nor a snapshot, some pages at each checkpoint.
//!
//! A layer with one child hands that *successor* every block and page that it still shows, and frees the
//! rest. Each place that is done with then points at the successor, since the successor's descendants still
//! look here. So the trees themselves say how far the work has got. A layer with no child frees all.

use block::Buf;

use super::draft::{Draft, NewPage, PageWriter, page_of};
use super::io::PAGE_READS;
use crate::format::{FAN_OUT, Layer, LayerId, PageId, Pointer, pointer_at};
use crate::sabotage::Bug;
use crate::time::SECOND;

/// Hosts may be waiting for the checkpoint.
const LONGEST_STEP_NS: u64 = SECOND;

/// One place in both trees.
#[derive(Clone, Copy)]
struct Pair {
    place: PageId,
    old: Pointer,
    successor: Pointer,
}

struct Reclaim<'a, 'b> {
    draft: &'a mut Draft<'b>,
    layer: Layer,
    successor: Option<LayerId>,
    successor_has_children: bool,
    /// The bottom pages that this step may still look at. Each can cost a write.
    pages_left: &'a mut usize,
    end_ns: u64,
}

pub(super) async fn reclaim(draft: &mut Draft<'_>) {
    let map = draft.map;
    let mut pages_left = map.borrow().frozen().reclaim_pages;
    let end_ns = map.runtime().now_ns() + LONGEST_STEP_NS;
    while pages_left > 0
        && let Some((id, successor)) =
            draft.layers.next_to_reclaim(|id| map.borrow().snapshots().must_stay(id))
    {
        let layer = *draft.layers.layer_mut(id);
        let successor_has_children =
            successor.is_some() && draft.layers.all().iter().any(|layer| layer.parent == successor);
        let pages_left = &mut pages_left;
        Reclaim { draft, layer, successor, successor_has_children, pages_left, end_ns }
            .step()
            .await;
        map.runtime().pause().await;
    }
}

impl Reclaim<'_, '_> {
    /// What the layer says of a place that is done with.
    fn done(&self) -> Pointer {
        self.successor.map_or(Pointer::Unmapped, Pointer::InLayer)
    }

    async fn step(mut self) {
        let place = PageId { level: self.draft.layers.height(), index: 0 };
        let successor =
            self.successor.map_or(Pointer::Unmapped, |id| self.draft.layers.layer_mut(id).top);
        let mut tops = [Pair { place, old: self.layer.top, successor }];
        self.hand_over(&mut tops).await;
        let is_finished = tops[0].old == self.done();
        let layer = Layer { top: tops[0].old, is_passing: true, ..self.layer };
        *self.draft.layers.layer_mut(layer.id) = layer;
        if let Some(successor) = self.successor.map(|id| self.draft.layers.layer_mut(id)) {
            (successor.top, successor.first) = (tops[0].successor, layer.first);
            if is_finished {
                successor.parent = layer.parent;
                successor.own_blocks += layer.own_blocks;
                successor.gained_blocks += layer.gained_blocks;
                successor.needs_recount |= layer.needs_recount;
            }
        }
        if is_finished {
            self.draft.layers.remove(layer.id);
        }
    }

    /// Deals with places of one level, as far as the step goes.
    async fn hand_over(&mut self, pairs: &mut [Pair]) {
        let map = self.draft.map;
        let deeper: Vec<_> = (0..pairs.len()).filter(|&at| !self.settle(&mut pairs[at])).collect();
        let (mut writer, mut rewritten) = (PageWriter::default(), Vec::new());
        for batch in deeper.chunks(PAGE_READS / 2) {
            if *self.pages_left == 0 {
                break;
            }
            let pointers = batch.iter().map(|&at| pairs[at]);
            let pointers = pointers.flat_map(|it| [(it.place, it.old), (it.place, it.successor)]);
            let pages = self.draft.read(&pointers.collect::<Vec<_>>()).await;
            for (&at, pages) in batch.iter().zip(pages.chunks(2)) {
                if *self.pages_left == 0 {
                    break;
                }
                for (layer, contents) in self.descend(&mut pairs[at], &pages[0], &pages[1]).await {
                    writer.push(map, NewPage { layer, place: pairs[at].place, contents }).await;
                    rewritten.push(at);
                }
            }
            map.runtime().pause().await;
        }
        for (at, (layer, _, pointer)) in rewritten.into_iter().zip(writer.finish(map).await) {
            let Pair { old, successor, .. } = &mut pairs[at];
            self.replace(if layer == self.layer.id { old } else { successor }, pointer);
        }
    }

    /// Returns false if the pages at this place have to be read first.
    fn settle(&mut self, pair: &mut Pair) -> bool {
        let is_block = pair.place.level == 0;
        match (pair.old, pair.successor) {
            (old, _) if old == self.done() => {}
            (old, Pointer::InLayer(id)) if self.layer.may_hold(id) => {
                if Bug::FreeWhatTheSuccessorShows.is_planted() {
                    self.replace(&mut pair.old, Pointer::Unmapped);
                }
                pair.successor = old;
            }
            // Nobody knows whether the successor covered it, and the successor's children may show it.
            (Pointer::Stored { .. }, Pointer::Lost) if self.successor_has_children => {
                self.draft.map.borrow_mut().snapshots_mut().note_stuck(self.layer.id);
                return true;
            }
            (Pointer::Stored { .. }, _) if is_block => {
                self.draft.repoint(pair.old, Pointer::Unmapped);
                self.layer.own_blocks -= 1;
            }
            (Pointer::Stored { .. }, _) => return false,
            // The successor may still point at what was under it.
            (Pointer::Lost, Pointer::Stored { .. }) if !is_block => return false,
            _ => {}
        }
        pair.old = self.done();
        true
    }

    /// Deals with the entries of two pages, and returns those of the two that must be rewritten.
    async fn descend(
        &mut self,
        pair: &mut Pair,
        old: &Buf,
        successor: &Buf,
    ) -> Vec<(LayerId, Buf)> {
        let child = |entry| Pair {
            place: pair.place.child(entry),
            old: pointer_at(old, entry),
            successor: pointer_at(successor, entry),
        };
        let mut children: Vec<_> = (0..FAN_OUT).map(child).collect();
        Box::pin(self.hand_over(&mut children)).await;
        // Charged only once it is finished, so that every step gets somewhere.
        let is_late = self.draft.map.runtime().now_ns() > self.end_ns;
        *self.pages_left = if is_late { 0 } else { self.pages_left.saturating_sub(1) };

        let mut changed = Vec::new();
        if children.iter().all(|child| child.old == self.done()) {
            self.replace(&mut pair.old, self.done());
        } else {
            changed.push((self.layer.id, page_of(children.iter().map(|child| child.old))));
        }
        let page = page_of(children.iter().map(|child| child.successor));
        changed.extend(
            self.successor.filter(|_| *page != **successor).map(|successor| (successor, page)),
        );
        changed
    }

    fn replace(&mut self, pointer: &mut Pointer, now: Pointer) {
        let was = std::mem::replace(pointer, now);
        self.draft.note_replaced(was);
        self.draft.repoint(was, now);
    }
}
