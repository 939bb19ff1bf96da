//! Goes through the whole map, which alone can say what points into a group.

use block::Buf;
use rustc_hash::FxHashMap;

use super::Task;
use super::survey::Item;
use crate::format::{FAN_OUT, GroupId, LayerId, PageId, Pointer, pointer_at};
use crate::shard::Shard;
use crate::volume::{FetchError, Miss, Volume};

const PAGES_PER_TURN: usize = 32;

/// The items of some groups, each with its salt: a group's id is used again, and its salt is not.
pub(super) type Lists = FxHashMap<GroupId, (u64, Vec<Item>)>;

/// Fills the lists. False if some items may be missing: see [`visit_pointers`].
pub(super) async fn fill_lists(task: &Task, lists: &mut Lists, max_pages: u64) -> bool {
    let is_complete = visit_pointers(task, max_pages, |layer, place, pointer| {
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
pub(super) async fn visit_pointers(
    task: &Task,
    mut pages_left: u64,
    mut visit: impl FnMut(LayerId, PageId, Pointer),
) -> bool {
    let (mut searched, mut is_complete) = (None, true);
    while let Some((layer, top, pointer)) = task.with(|volume, _| {
        let next = volume.map.layers().iter().find(|layer| Some(layer.id) > searched)?;
        Some((next.id, PageId { level: volume.map.height, index: 0 }, next.top))
    }) {
        visit(layer, top, pointer);
        let mut unseen = vec![top];
        while !unseen.is_empty() {
            let places = unseen.split_off(unseen.len().saturating_sub(PAGES_PER_TURN));
            let pages = task.look_up_all(&places, |volume, shard, &place| {
                own_page(volume, shard, layer, place)
            });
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

fn own_page(
    volume: &Volume,
    shard: &mut Shard,
    layer: LayerId,
    place: PageId,
) -> Result<Option<Buf>, Miss> {
    let Some(layer) = volume.map.get(layer) else { return Ok(None) };
    match volume.map.find_in(layer, place, &volume.table, &mut shard.cache)?.pointer {
        Pointer::Stored { at, crc } => {
            Ok(Some(shard.cache.get(volume.table.page_key(at)).ok_or(Miss { at, crc })?.clone()))
        }
        _ => Ok(None),
    }
}
