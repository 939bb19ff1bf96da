//! Finds what is live in nearly dead groups from the map, so that the cleaner reads only that.
//!
//! The map can only be searched whole, so one search serves many groups. What it finds stays good,
//! because a settled group gains no pointer.

use block::Buf;

use super::victims::Victims;
use crate::format::{FAN_OUT, GroupId, Item};
use crate::groups::{Group, GroupIo, Stream, Table};
use crate::map::{Lists, MapIo, fill_lists};
use crate::time::MILLISECOND;

/// A group is sparse if at most one in so many of its blocks is live.
const SPARSENESS: u32 = 4;
/// A search may look at one page for every so many blocks that it spares the cleaner.
const BLOCKS_SPARED_PER_PAGE: u64 = 8;
const READS_IN_FLIGHT: usize = 32;
/// After this a survey takes over, which knows what to do about disks that hang.
const TIMEOUT_NS: u64 = 500 * MILLISECOND;

/// The groups to search the map for, and the pages that this may take.
type Search = (Lists, u64);

/// The blocks that were live in some of the cleaner's victims.
#[derive(Default)]
pub(super) struct Survivors {
    lists: Lists,
    /// Only a later checkpoint brings new victims.
    searched_at_checkpoint: u64,
}

impl Survivors {
    /// All the live blocks of a victim that the caller holds, or `None` if it takes a survey.
    pub async fn read(
        &mut self,
        map: &MapIo,
        victim: GroupId,
        search: Option<Search>,
    ) -> Option<Vec<(Item, Buf)>> {
        if let Some((mut wanted, pages)) = search {
            fill_lists(map, &mut wanted, pages).await.then_some(())?;
            self.lists.extend(wanted);
        }
        let (salt, items) = self.lists.remove(&victim)?;
        let will_do = map.groups().with(|groups, disks| {
            let group = &groups.table()[victim];
            group.salt == salt
                && items.len() >= group.live_blocks as usize
                && !disks.io().any_shunned(&group.disks())
        });
        will_do.then_some(())?;
        read_blocks(map.groups(), map.live_items(items.into_iter()).await).await
    }

    /// A search for the victim and those after it, if one is due.
    pub fn plan(&mut self, map: &MapIo, victim: GroupId, after: &Victims) -> Option<Search> {
        let (groups, durable) = (map.groups().borrow(), map.groups().checkpoints().durable());
        let table = groups.table();
        let is_listed = |lists: &Lists, id: GroupId| {
            lists.get(&id).is_some_and(|(salt, _)| *salt == table[id].salt)
        };
        let is_sparse = |id: &GroupId| table.get(*id).is_some_and(|it| is_sparse(table, it));
        if self.searched_at_checkpoint == durable
            || !is_sparse(&victim)
            || is_listed(&self.lists, victim)
            // Hosts may be waiting for this one group.
            || groups.room(&map.groups().disks()).is_tight()
        {
            return None;
        }
        self.searched_at_checkpoint = durable;
        let (mut earlier, mut wanted) = (std::mem::take(&mut self.lists), Lists::default());
        // The lists take no more memory than the changes between two checkpoints do.
        let (mut room, mut spared) = (map.groups().pacing().interval_limit(), 0);
        for id in [victim].into_iter().chain(after.best_first().filter(is_sparse)) {
            let (group, live) = (&table[id], table[id].live_blocks);
            let Some(left) = room.checked_sub(live as usize) else { break };
            room = left;
            if is_listed(&earlier, id) {
                self.lists.extend(earlier.remove_entry(&id));
            } else {
                wanted.insert(id, (group.salt, Vec::new()));
                spared += u64::from(u32::from(group.used_blocks) - live);
            }
        }
        let pages = spared / BLOCKS_SPARED_PER_PAGE;
        (map.borrow().layers().stored_blocks() / FAN_OUT < pages).then_some((wanted, pages))
    }
}

fn is_sparse(table: &Table, group: &Group) -> bool {
    group.stream != Stream::Meta
        && table.is_settled(group)
        && group.live_blocks * SPARSENESS <= group.used_blocks.into()
}

/// `None` if any block is bad on every replica, or long in coming.
async fn read_blocks(groups: &GroupIo, items: Vec<Item>) -> Option<Vec<(Item, Buf)>> {
    let mut blocks = Vec::with_capacity(items.len());
    for batch in items.chunks(READS_IN_FLIGHT) {
        let replies: Vec<_> = batch.iter().map(|it| groups.fetch_block(it.at, it.crc)).collect();
        let (runtime, give_up_ns) = (groups.runtime(), groups.runtime().now_ns() + TIMEOUT_NS);
        for reply in replies {
            let answer = runtime.until(|| {
                runtime.wake_at(give_up_ns);
                reply.take().map(Result::ok).or((runtime.now_ns() >= give_up_ns).then_some(None))
            });
            blocks.push(answer.await?);
        }
    }
    Some(items.into_iter().zip(blocks).collect())
}
