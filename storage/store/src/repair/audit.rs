//! Finds the blocks in use that a survey has no good copy of.
//!
//! Record headers say what a group holds. Where no replica has a header, an append may have been cut
//! off, or a record may have been lost, and only the map can tell which.

use crate::format::{GroupId, Item};
use crate::groups::Survey;
use crate::map::{Lists, MapIo, fill_lists};
use crate::sabotage::Bug;

/// One search of the map lists at most so many blocks.
const MAX_LISTED_BLOCKS: usize = 1 << 18;

pub(crate) struct Audit {
    pub lacking: Vec<Item>,
    /// False if there may be more, under map pages that are on a disk that is away.
    pub is_complete: bool,
}

/// Serves one pass over the groups in the order of their ids, so a search also lists those to come.
#[derive(Default)]
pub(crate) struct Auditor {
    lists: Lists,
    are_lists_complete: bool,
}

impl Audit {
    /// Whether the replicas that were not read hold nothing more that is in use.
    pub fn is_clean(&self) -> bool {
        self.is_complete && self.lacking.is_empty()
    }
}

impl Auditor {
    /// Also makes good those blocks of the survey that have no header, and that the map vouches for.
    pub async fn audit(&mut self, map: &MapIo, survey: &mut Survey) -> Audit {
        let bad = survey.items().filter(|item| survey.good_block(item.at).is_none());
        let (mut doubtful, mut is_listed): (Vec<_>, _) = (bad.collect(), true);
        if !Bug::BelieveHeadersAlone.is_planted() && !headers_tell_all(map, survey).await {
            let items = self.items_in(map, survey.group.id).await;
            doubtful.extend(items.into_iter().filter(|item| !survey.vouch_for(item)));
            doubtful.sort_by_key(|item| item.at.position);
            doubtful.dedup_by_key(|item| item.at);
            is_listed = self.are_lists_complete;
        }
        let (lacking, is_known) = map.sift_live_items(doubtful.into_iter()).await;
        Audit { lacking, is_complete: is_listed && is_known }
    }

    async fn items_in(&mut self, map: &MapIo, id: GroupId) -> Vec<Item> {
        let salt = map.groups().table()[id].salt;
        if self.lists.get(&id).is_none_or(|(listed, _)| *listed != salt) {
            self.lists = map.groups().with(|groups, disks| {
                let table = groups.table();
                let later = table.ids().skip(id.0 as usize + 1);
                let later = later.filter_map(|id| Some((id, table.get(id)?)));
                // Only these gain no pointer while they wait for their turn.
                let settled = later.filter(|(_, group)| table.is_settled(group));
                let listed = settled.take(MAX_LISTED_BLOCKS / disks.group_blocks());
                let salts = listed.map(|(id, group)| (id, group.salt)).chain([(id, salt)]);
                salts.map(|(id, salt)| (id, (salt, Vec::new()))).collect()
            });
            self.are_lists_complete = fill_lists(map, &mut self.lists, u64::MAX).await;
        }
        self.lists.remove(&id).expect("it was listed above").1
    }
}

/// Whether it is plain without a search that nothing points into the survey's gaps.
async fn headers_tell_all(map: &MapIo, survey: &Survey) -> bool {
    if survey.gaps().all(|start| survey.under_way.contains(&start)) {
        return true;
    }
    let pointers = map.groups().with(|groups, _| {
        let group = &groups.table()[survey.group.id];
        // In the middle of a checkpoint the count is of a map that lookups do not yet use.
        let is_counted = !map.borrow().is_frozen() && groups.table().is_settled(group);
        is_counted.then_some(group.live_blocks as usize)
    });
    let Some(pointers) = pointers else { return false };
    map.live_items(survey.items()).await.len() >= pointers
}
