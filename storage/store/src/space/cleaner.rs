//! Moves the live blocks out of mostly dead groups.
//!
//! The moves are not logged. They take effect in the next checkpoint, which then finds the group
//! empty; a crash before that only wastes the copies. Survivors go to groups of their own, apart
//! from the hosts' fresh and short-lived writes.

use block::{BLOCK_BYTES, Buf};

use super::Space;
use super::survivors::Survivors;
use super::victims::stream_for_survivors;
use crate::format::{GroupId, GroupSize, Item};
use crate::groups::{Depth, Group, Groups, Survey};
use crate::map::MapIo;
use crate::repair::mend;
use crate::runtime::{POLL_NS, Shared};
use crate::shard::{Disks, Pacing};

pub(crate) async fn run(map: MapIo, space: Shared<Space>) {
    let (groups, runtime, mut survivors) = (map.groups(), map.runtime(), Survivors::default());
    let (key, pacing) = (groups.table().key(), groups.pacing());
    loop {
        let victim = groups.until_serving(|groups, disks| {
            let victim = space.borrow().victims().next(groups, &map.borrow(), disks)?;
            (is_due(groups, disks, pacing, victim) && pacing.begin_cleaning(key, disks.now_ns()))
                .then_some(victim)
        });
        let (victim, start_ns) = (victim.await, runtime.now_ns());
        space.borrow_mut().victims_mut().begin(victim);
        groups.borrow_mut().hold(victim);

        let search = survivors.plan(&map, victim, space.borrow().victims());
        let empty = async {
            match survivors.read(&map, victim, search).await {
                Some(blocks) => move_blocks(&map, victim, &blocks).await,
                None => {
                    let empty = async |survey| move_surveyed(&map, victim, &survey).await;
                    Survey::hold(groups, victim, Depth::Enough, empty).await.unwrap_or(true)
                }
            }
        };
        let is_emptied = Box::pin(empty).await;
        groups.with(|groups, disks| groups.mark_cleaned(disks, victim, is_emptied));
        groups.borrow_mut().let_go(victim);
        space.borrow_mut().victims_mut().end();
        pacing.end_cleaning(key, start_ns, runtime.now_ns());
        if !is_emptied {
            runtime.sleep(POLL_NS).await;
        }
    }
}

fn is_due(groups: &Groups, disks: &Disks, pacing: &Pacing, victim: GroupId) -> bool {
    let (group, room, now_ns) = (&groups.table()[victim], groups.room(disks), disks.now_ns());
    let (group_blocks, live) = (disks.blocks_in(group.size), group.live_blocks as usize);
    let (forecasts, tiers) = (disks.forecasts(), disks.tiers());
    if room.is_tight() || forecasts.any_starved() {
        // Another vDisk's group may give the same room for much less work.
        forecasts.best_offer() <= Some((group_blocks - live).ilog2() as u8 + 1)
    } else if pacing.hosts_are_busy(now_ns) && !tiers.is_filling(tiers.of(&group.replicas)) {
        // A small group is one read. Put off, thousands would keep an idle daemon at work for minutes.
        let is_small = group.size == GroupSize::Small;
        live <= group_blocks / 4 && (is_small || room.is_scarce() || pacing.may_tidy(now_ns))
    } else {
        live <= group_blocks / 2
    }
}

/// Returns false if it had to leave something that a later try may get.
async fn move_surveyed(map: &MapIo, victim: GroupId, survey: &Survey) -> bool {
    mend(map, survey).await;
    let live = map.live_items(survey.items()).await;
    let (data, pages): (Vec<_>, Vec<_>) = live.into_iter().partition(|item| item.place.level == 0);
    map.borrow_mut().touch_pages(pages);
    let mut movable = Vec::with_capacity(data.len());
    for item in data {
        let block = match survey.good_block(item.at) {
            Some(block) => block.clone(),
            // It moves with its old checksum, and so stays unreadable.
            None if survey.has_copy_without_errors() && survey.read_every_replica() => {
                map.borrow_mut().note_unreadable(item.place);
                map.groups().disks().io().zeros(BLOCK_BYTES)
            }
            None => continue,
        };
        movable.push((item, block));
    }
    move_blocks(map, victim, &movable).await && (survey.is_whole() || survey.read_every_replica())
}

async fn move_blocks(map: &MapIo, victim: GroupId, blocks: &[(Item, Buf)]) -> bool {
    let stream = map.groups().with(|groups, disks| stream_for_survivors(groups, disks, victim));
    map.groups().append_moves(stream, blocks).await
}

/// A restart closes the group that checkpoints were filling. The next checkpoint opens another, and
/// by this empties the old one, so that restarts cannot use up a full pool's last slots.
pub(crate) async fn vacate_last_meta_group(map: &MapIo) {
    let group = map.groups().with(|groups, disks| {
        let id = *groups.table().stored_in().first()?;
        let Group { live_blocks, size, .. } = groups.table()[id];
        (live_blocks as usize <= disks.blocks_in(size) / 2).then_some((id, size))
    });
    if let Some((group, size)) = group {
        let turn = map.groups().recovery_turn(size).await;
        let list = async |survey: Survey| survey.items().collect::<Vec<_>>();
        let items = Survey::hold(map.groups(), group, Depth::Enough, list).await;
        drop(turn);
        let pages = map.live_items(items.into_iter().flatten()).await;
        map.borrow_mut().touch_pages(pages);
    }
}
