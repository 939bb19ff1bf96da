//! Goes through the whole map, which alone can say what points into a group.

use block::Buf;
use rustc_hash::FxHashMap;

use super::Map;
use super::io::MapIo;
use super::walk::Miss;
use crate::format::{FAN_OUT, GroupId, Item, LayerId, PageId, Pointer, pointer_at};
use crate::groups::{FetchError, Table};

const PAGES_PER_TURN: usize = 32;

/// The items of some groups, each with its salt: a group's id is used again, and its salt is not.
pub(crate) type Lists = FxHashMap<GroupId, (u64, Vec<Item>)>;

/// Fills the lists. False if some items may be missing: see [`visit_pointers`].
pub(crate) async fn fill_lists(map: &MapIo, lists: &mut Lists, max_pages: u64) -> bool {
    let is_complete = visit_pointers(map, max_pages, |layer, place, pointer| {
        if let Pointer::Stored { at, crc } = pointer
            && let Some((_, items)) = lists.get_mut(&at.group)
        {
            items.push(Item { layer, place, at, crc });
        }
    });
    let is_complete = is_complete.await;
    for (_, items) in lists.values_mut() {
        items.sort_by_key(|item| item.at.position);
        items.dedup_by_key(|item| item.at);
    }
    is_complete
}

/// Shows `visit` the pointers of every layer. False if the map has too many pages, or one is on a
/// disk that is away. Nothing can be reached under a page that is bad on every replica.
///
/// Checkpoints go on meanwhile, and may hand blocks from a layer to its child. Searching the oldest
/// layer first meets each such block once or twice.
pub(crate) async fn visit_pointers(
    map: &MapIo,
    mut pages_left: u64,
    mut visit: impl FnMut(LayerId, PageId, Pointer),
) -> bool {
    let (mut searched, mut is_complete) = (None, true);
    let next_layer = |searched| {
        let map = map.borrow();
        let layers = map.layers();
        let next = layers.all().iter().find(|layer| Some(layer.id) > searched)?;
        Some((next.id, PageId { level: layers.height(), index: 0 }, next.top))
    };
    while let Some((layer, top, pointer)) = next_layer(searched) {
        visit(layer, top, pointer);
        let mut unseen = vec![top];
        while !unseen.is_empty() {
            let places = unseen.split_off(unseen.len().saturating_sub(PAGES_PER_TURN));
            let pages = map.look_up_all(&places, |map, table, &at| own_page(map, table, layer, at));
            for (parent, page) in places.iter().zip(pages.await) {
                is_complete &= !matches!(page, Err(FetchError::Absent));
                let Ok(Some(page)) = page else { continue };
                for entry in 0..FAN_OUT {
                    let (place, pointer) = (parent.child(entry), pointer_at(&page, entry));
                    visit(layer, place, pointer);
                    if place.level > 0 && pointer.address().is_some() {
                        let Some(left) = pages_left.checked_sub(1) else { return false };
                        pages_left = left;
                        unseen.push(place);
                    }
                }
            }
        }
        searched = Some(layer);
    }
    is_complete
}

fn own_page(map: &Map, table: &Table, layer: LayerId, place: PageId) -> Result<Option<Buf>, Miss> {
    let Some(layer) = map.layers().get(layer) else { return Ok(None) };
    let walker = map.walker(table);
    match walker.find_in(layer, place)?.pointer {
        Pointer::Stored { at, crc } => Ok(Some(walker.page(at, crc)?.clone())),
        _ => Ok(None),
    }
}
