//! Finds the blocks in use that a survey has no good copy of.
//!
//! Record headers say what a group holds. Where no replica has a header, an append may have been cut
//! off, or a record may have been lost, and only the map can tell which.

use super::Task;
use super::map_search::{Lists, fill_lists};
use super::survey::{Item, Survey};
use crate::format::GroupId;
use crate::sabotage::Bug;

/// One search of the map lists at most so many blocks.
const MAX_LISTED_BLOCKS: usize = 1 << 18;

pub(super) struct Audit {
    pub lacking: Vec<Item>,
    /// False if there may be more, under map pages that are on a disk that is away.
    pub is_complete: bool,
}

/// Serves one pass over the groups in the order of their ids, so a search also lists those to come.
#[derive(Default)]
pub(super) struct Auditor {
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
    pub async fn audit(&mut self, task: &Task, survey: &mut Survey) -> Audit {
        let (mut doubtful, mut is_listed): (Vec<_>, _) = (survey.bad_items().collect(), true);
        if !Bug::BelieveHeadersAlone.is_planted() && !headers_tell_all(task, survey).await {
            let items = self.items_in(task, survey.group.id).await;
            doubtful.extend(items.into_iter().filter(|item| !survey.vouch_for(item)));
            doubtful.sort_by_key(|item| item.at.position);
            doubtful.dedup_by_key(|item| item.at);
            is_listed = self.are_lists_complete;
        }
        let (lacking, is_known) = task.sift_live_items(doubtful.into_iter()).await;
        Audit { lacking, is_complete: is_listed && is_known }
    }

    async fn items_in(&mut self, task: &Task, id: GroupId) -> Vec<Item> {
        let salt = task.volume.borrow().table[id].salt;
        if self.lists.get(&id).is_none_or(|(listed, _)| *listed != salt) {
            self.lists = task.with(|volume, shard| {
                let later = volume.table.ids().skip(id.0 as usize + 1);
                let later = later.filter_map(|id| Some((id, volume.table.get(id)?)));
                // Only these gain no pointer while they wait for their turn.
                let settled = later.filter(|(_, group)| group.is_settled_by(volume.durable));
                let listed = settled.take(MAX_LISTED_BLOCKS / shard.pool.group_blocks);
                let salts = listed.map(|(id, group)| (id, group.salt)).chain([(id, salt)]);
                salts.map(|(id, salt)| (id, (salt, Vec::new()))).collect()
            });
            self.are_lists_complete = fill_lists(task, &mut self.lists, u64::MAX).await;
        }
        self.lists.remove(&id).expect("it was listed above").1
    }
}

/// Whether it is plain without a search that nothing points into the survey's gaps.
async fn headers_tell_all(task: &Task, survey: &Survey) -> bool {
    if survey.gaps().all(|start| survey.under_way.contains(&start)) {
        return true;
    }
    let pointers = task.with(|volume, _| {
        let group = &volume.table[survey.group.id];
        // In the middle of a checkpoint the count is of a map that lookups do not yet use.
        let is_counted = volume.frozen.is_none() && group.is_settled_by(volume.durable);
        is_counted.then_some(group.live_blocks as usize)
    });
    let Some(pointers) = pointers else { return false };
    task.live_items(survey.items()).await.len() >= pointers
}
