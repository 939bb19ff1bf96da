//! Copies single hot blocks up to the fastest tier, for data whose groups are mostly cold.
//!
//! The host's own read supplies the bytes, and the move is the cleaner's kind: it counts at the next
//! checkpoint, if the map still points at the original.

use block::Buf;

use super::survey::Item;
use super::{Task, cleaner};
use crate::format::{PageId, Pointer};
use crate::shard::Shard;
use crate::time::MILLISECOND;
use crate::volume::{HotBlock, Stream, Volume};

/// Gathers enough blocks to be worth a record's header.
const GATHER_NS: u64 = 100 * MILLISECOND;

pub(super) async fn run(task: Task) {
    loop {
        task.until_serving(|volume, _| volume.reading.hot_blocks.first().map(|_| ())).await;
        task.sleep(GATHER_NS).await;
        let Some((stream, blocks)) = task.with(take_batch) else { continue };
        cleaner::append_moves(&task, stream, &blocks).await;
        task.with(|volume, shard| {
            blocks.iter().for_each(|(item, _)| volume.table[item.at.group].holds -= 1);
            volume.active.note_promotion(shard.now_ns);
        });
    }
}

/// The blocks that are still where they were read, each with its group held.
fn take_batch(volume: &mut Volume, shard: &mut Shard) -> Option<(Stream, Vec<(Item, Buf)>)> {
    let mut hot = std::mem::take(&mut volume.reading.hot_blocks);
    let tier = *shard.tiers_for(volume.spec.replicas).first()?;
    let is_roomy = !shard.room_on_all_disks(volume.spec.replicas).is_tight()
        && shard.tier_takes_hot_data(tier);
    if !is_roomy || !volume.writable || volume.spec.tier.is_some() {
        return None;
    }
    // Neither a checkpoint's debts nor the room were reckoned with more than a group.
    hot.truncate(shard.pool.group_blocks / 2);
    hot.sort_unstable_by_key(|hot| hot.block);
    let mut blocks = Vec::new();
    for HotBlock { view, block, at, salt, data } in hot {
        let place = PageId::block(block);
        if volume.map.can_show(view)
            && volume.table.get(at.group).is_some_and(|group| group.salt == salt)
            && let Ok(found) = volume.map.find(view, place, &volume.table, &mut shard.cache)
            && let Pointer::Stored { at: now, crc } = found.pointer
            && now == at
        {
            volume.table[at.group].holds += 1;
            blocks.push((Item { layer: found.layer, place, at, crc }, data));
        }
    }
    (!blocks.is_empty()).then_some((Stream::Cold(tier), blocks))
}
