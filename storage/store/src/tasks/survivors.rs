//! Finds what is live in nearly dead groups from the map, so that the cleaner reads only that.
//!
//! The map can only be searched whole, so one search serves many groups. What it finds stays good,
//! because a settled group gains no pointer.

use block::Buf;

use super::map_search::{Lists, fill_lists};
use super::survey::Item;
use super::{Task, fetch_block};
use crate::format::{FAN_OUT, GroupId};
use crate::shard::Shard;
use crate::time::MILLISECOND;
use crate::volume::{Group, Stream, Volume};

/// A group is sparse if at most one in so many of its blocks is live.
const SPARSENESS: u32 = 4;
/// A search may look at one page for every so many blocks that it spares the cleaner.
const BLOCKS_SPARED_PER_PAGE: u64 = 8;
const READS_IN_FLIGHT: usize = 32;
/// After this a survey takes over, which knows what to do about disks that hang.
const TIMEOUT_NS: u64 = 500 * MILLISECOND;

/// The blocks that were live in some of the cleaner's victims.
#[derive(Default)]
pub(super) struct Survivors {
    lists: Lists,
    /// Only a later checkpoint brings new victims.
    searched_at_checkpoint: u64,
}

impl Survivors {
    /// All the live blocks of a victim that the caller holds, or `None` if it takes a survey.
    pub async fn read(&mut self, task: &Task, victim: GroupId) -> Option<Vec<(Item, Buf)>> {
        if let Some((mut wanted, pages)) =
            task.with(|volume, shard| self.plan(volume, shard, victim))
        {
            fill_lists(task, &mut wanted, pages).await.then_some(())?;
            self.lists.extend(wanted);
        }
        let (salt, items) = self.lists.remove(&victim)?;
        let will_do = task.with(|volume, shard| {
            let group = &volume.table[victim];
            group.salt == salt
                && items.len() >= group.live_blocks as usize
                && !shard.any_shunned(&group.disks())
        });
        will_do.then_some(())?;
        read_blocks(task, task.live_items(items.into_iter()).await).await
    }

    /// The groups to search for and the pages that this may take, if a search is due.
    fn plan(&mut self, volume: &Volume, shard: &Shard, victim: GroupId) -> Option<(Lists, u64)> {
        let is_listed = |lists: &Lists, id: GroupId| {
            lists.get(&id).is_some_and(|(salt, _)| *salt == volume.table[id].salt)
        };
        let is_sparse = |id: &GroupId| volume.table.get(*id).is_some_and(|g| is_sparse(volume, g));
        if self.searched_at_checkpoint == volume.durable
            || !is_sparse(&victim)
            || is_listed(&self.lists, victim)
            // Hosts may be waiting for this one group.
            || shard.room(volume.spec.replicas).is_tight()
        {
            return None;
        }
        self.searched_at_checkpoint = volume.durable;
        let (mut earlier, mut wanted) = (std::mem::take(&mut self.lists), Lists::default());
        // The lists take no more memory than the changes between two checkpoints do.
        let (mut room, mut spared) = (volume.interval_limit(shard), 0);
        let others = volume.cleaning.victims.iter().copied().rev().filter(is_sparse);
        for id in [victim].into_iter().chain(others) {
            let (group, live) = (&volume.table[id], volume.table[id].live_blocks);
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
        (volume.map.stored_blocks() / FAN_OUT < pages).then_some((wanted, pages))
    }
}

fn is_sparse(volume: &Volume, group: &Group) -> bool {
    group.stream != Stream::Meta
        && group.is_settled_by(volume.durable)
        && group.live_blocks * SPARSENESS <= group.used_blocks.into()
}

/// `None` if any block is bad on every replica, or long in coming.
async fn read_blocks(task: &Task, items: Vec<Item>) -> Option<Vec<(Item, Buf)>> {
    let mut blocks = Vec::with_capacity(items.len());
    for batch in items.chunks(READS_IN_FLIGHT) {
        let replies: Vec<_> = task.with(|volume, shard| {
            batch.iter().map(|item| fetch_block(volume, shard, item.at, item.crc)).collect()
        });
        let give_up_ns = task.now_ns() + TIMEOUT_NS;
        for reply in replies {
            let answer = task.until(|volume, shard| {
                volume.wake_at(give_up_ns);
                reply.take().map(Result::ok).or((shard.now_ns >= give_up_ns).then_some(None))
            });
            blocks.push(answer.await?);
        }
    }
    Some(items.into_iter().zip(blocks).collect())
}
