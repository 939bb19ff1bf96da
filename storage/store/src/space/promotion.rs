//! Copies single hot blocks up to the fastest tier, for data whose groups are mostly cold.
//!
//! The host's own read supplies the bytes, and the move is the cleaner's kind: it counts at the next
//! checkpoint, if the map still points at the original.

use block::Buf;

use super::heat::{HotBlock, ReadHeat};
use crate::format::{Item, PageId, Pointer};
use crate::groups::{Groups, Stream};
use crate::map::{Map, MapIo};
use crate::runtime::Shared;
use crate::shard::Disks;
use crate::time::MILLISECOND;

/// Gathers enough blocks to be worth a record's header.
const GATHER_NS: u64 = 100 * MILLISECOND;

pub(crate) async fn run(map: MapIo, heat: Shared<ReadHeat>) {
    let (groups, runtime) = (map.groups(), map.runtime());
    loop {
        runtime.until_serving(|| heat.borrow().has_hot_blocks().then_some(())).await;
        runtime.sleep(GATHER_NS).await;
        let hot = heat.borrow_mut().take_hot_blocks();
        let batch = groups.with(|groups, disks| batch(groups, &map.borrow(), disks, hot));
        let Some((stream, blocks)) = batch else { continue };
        groups.append_moves(stream, &blocks).await;
        blocks.iter().for_each(|(item, _)| groups.borrow_mut().let_go(item.at.group));
        groups.checkpoints().note_promotion(runtime.now_ns());
    }
}

/// The blocks that are still where they were read, each with its group held.
fn batch(
    groups: &mut Groups,
    map: &Map,
    disks: &Disks,
    mut hot: Vec<HotBlock>,
) -> Option<(Stream, Vec<(Item, Buf)>)> {
    let tier = *disks.tiers().usable(groups.replicas()).first()?;
    let is_roomy = !disks.capacity().room_on_all_disks(groups.replicas()).is_tight()
        && disks.tiers().takes_hot_data(tier);
    if !is_roomy || !groups.checkpoints().is_writable() || groups.policy().pin().is_some() {
        return None;
    }
    // Neither a checkpoint's debts nor the room were reckoned with more than a group.
    hot.truncate(disks.group_blocks() / 2);
    hot.sort_unstable_by_key(|hot| hot.block);
    let mut blocks = Vec::new();
    for HotBlock { view, block, at, salt, data } in hot {
        let place = PageId::block(block);
        if map.layers().can_show(view)
            && groups.table().get(at.group).is_some_and(|group| group.salt == salt)
            && let Ok(found) = map.walker(groups.table()).find(view, place)
            && let Pointer::Stored { at: now, crc } = found.pointer
            && now == at
        {
            blocks.push((Item { layer: found.layer, place, at, crc }, data));
        }
    }
    blocks.iter().for_each(|(item, _)| groups.hold(item.at.group));
    (!blocks.is_empty()).then_some((Stream::Cold(tier), blocks))
}
