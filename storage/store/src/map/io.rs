//! How tasks reach a vDisk's map: lookups that wait for the pages that the cache lacks.

use super::Map;
use super::walk::Miss;
use crate::format::Item;
use crate::groups::{FetchError, GroupIo, Table};
use crate::runtime::{Runtime, STEPS_PER_TURN, Shared};

/// Map pages that a task reads at once.
pub(super) const PAGE_READS: usize = 16;

#[derive(Clone, derive_more::Constructor, derive_more::Deref, getset::Getters)]
pub(crate) struct MapIo {
    #[deref]
    map: Shared<Map>,
    /// Those that the map's pages are in, and that it points into.
    #[getset(get = "pub")]
    groups: GroupIo,
}

impl MapIo {
    pub fn runtime(&self) -> &Runtime {
        self.groups.runtime()
    }

    /// Looks up every place.
    pub(super) async fn look_up_all<P, T>(
        &self,
        places: &[P],
        look_up: impl Fn(&Map, &Table, &P) -> Result<T, Miss>,
    ) -> Vec<Result<T, FetchError>> {
        let (mut pointers, mut failed) = (Vec::with_capacity(places.len()), Vec::new());
        while pointers.len() < places.len() {
            let mut fetches = Vec::new();
            for place in places[pointers.len()..].iter().take(STEPS_PER_TURN / 16) {
                let found = look_up(&self.borrow(), &self.groups.table(), place);
                let found = found.map(Ok).or_else(|miss| {
                    let key = self.groups.table().page_key(miss.at);
                    let failure = failed.iter().find(|(page, _)| *page == key);
                    failure.map(|&(_, error)| Err(error)).ok_or((key, miss))
                });
                match found {
                    Ok(found) => pointers.extend(fetches.is_empty().then_some(found)),
                    Err((key, _)) if fetches.iter().any(|(page, _)| *page == key) => {}
                    Err((key, miss)) => {
                        fetches.push((key, self.groups.fetch_block(miss.at, miss.crc)))
                    }
                }
                if fetches.len() == PAGE_READS {
                    break;
                }
            }
            if fetches.is_empty() {
                self.runtime().pause().await;
            }
            let mut pages = Vec::new();
            for (key, reply) in fetches {
                match self.runtime().answer(reply).await {
                    Ok(page) => pages.push((key, page)),
                    Err(error) => failed.push((key, error)),
                }
            }
            // All at once and last, so that the first of them is still there for the next round.
            pages.into_iter().rev().for_each(|(key, page)| self.borrow().cache_page(key, page));
        }
        pointers
    }

    /// Those of the items that the map still points at.
    pub async fn live_items(&self, items: impl Iterator<Item = Item>) -> Vec<Item> {
        self.sift_live_items(items).await.0
    }

    /// The same, and false if there may be more under map pages that are on a disk that is away.
    pub async fn sift_live_items(&self, items: impl Iterator<Item = Item>) -> (Vec<Item>, bool) {
        let mut items: Vec<_> = items.collect();
        // Neighbours share map pages, and are best read together from wherever they go.
        let order = |item: &Item| (item.layer, item.place.level, item.place.index);
        items.sort_unstable_by_key(order);
        let owners = self.look_up_all(&items, Map::owner_of).await;
        let is_known = !owners.contains(&Err(FetchError::Absent));
        let owned = items.into_iter().zip(owners);
        let mut items: Vec<_> =
            owned.filter_map(|(item, owner)| Some(Item { layer: owner.ok()??, ..item })).collect();
        items.sort_by_key(order);
        (items, is_known)
    }
}
