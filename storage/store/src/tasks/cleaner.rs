//! Moves the live blocks out of mostly dead groups.
//!
//! The moves are not logged. They take effect in the next checkpoint, which then finds the group
//! empty; a crash before that only wastes the copies. Survivors go to groups of their own, apart
//! from the hosts' fresh and short-lived writes.

use block::{BLOCK_BYTES, Buf};

use super::survey::{Depth, Item, Survey};
use super::survivors::Survivors;
use super::{POLL_NS, Reply, STEPS_PER_TURN, Task};
use crate::format::{Content, Extent, GroupId};
use crate::shard::Shard;
use crate::time::SECOND;
use crate::volume::{
    Appender, Change, Record, Stage, Stream, Volume, cost_blocks, is_worth_cleaning,
};

/// More than any one interval between checkpoints can clean.
const MAX_VICTIMS: usize = 512;
/// While hosts are busy and room is plenty, cleaning gets this small a share of the time.
const REST_PER_TIDYING: u64 = 50;
/// Lets the others go on if a vDisk is deleted or stuck in the middle of a group.
const LONGEST_TURN_NS: u64 = 2 * SECOND;

pub(super) async fn run(task: Task) {
    let mut survivors = Survivors::default();
    loop {
        let victim = task.until_serving(choose).await;
        let start_ns = task.now_ns();
        task.with(|volume, _| volume.table[victim].holds += 1);
        let is_emptied = match survivors.read(&task, victim).await {
            Some(blocks) => move_blocks(&task, victim, &blocks).await,
            None => {
                let empty = async |survey| move_surveyed(&task, victim, &survey).await;
                task.with_group(victim, Depth::Enough, empty).await.unwrap_or(true)
            }
        };
        task.with(|volume, shard| {
            finish(volume, shard, victim, is_emptied);
            volume.table[victim].holds -= 1;
            volume.cleaning.is_busy = false;
            shard.cleaners.retain(|(key, _)| *key != volume.key);
            shard.tidying_at_ns = shard.now_ns + REST_PER_TIDYING * (shard.now_ns - start_ns);
        });
        if !is_emptied {
            task.sleep(POLL_NS).await;
        }
    }
}

fn choose(volume: &mut Volume, shard: &mut Shard) -> Option<GroupId> {
    let victim = volume.next_victim(shard)?;
    let (group_blocks, live) = (shard.pool.group_blocks, volume.table[victim].live_blocks as usize);
    let space_forecasts = &shard.pool.space_forecasts;
    let room = shard.room(volume.spec.replicas);
    let is_due = if room.is_tight() || space_forecasts.any_starved() {
        // Another vDisk's group may give the same room for much less work.
        space_forecasts.best_offer() <= Some((group_blocks - live).ilog2() as u8 + 1)
    } else if shard.hosts_are_busy()
        && !shard.tier_is_filling(shard.tier_of(&volume.table[victim].replicas))
    {
        live <= group_blocks / 4 && (room.is_scarce() || shard.now_ns >= shard.tidying_at_ns)
    } else {
        live <= group_blocks / 2
    };
    (is_due && take_turn(volume, shard)).then(|| {
        volume.cleaning.victims.retain(|other| *other != victim);
        volume.cleaning.is_busy = true;
        victim
    })
}

/// A vDisk that gets none asks again at the store's next tick, which is soon if hosts are waiting.
fn take_turn(volume: &Volume, shard: &mut Shard) -> bool {
    shard.cleaners.retain(|(_, since_ns)| shard.now_ns < since_ns + LONGEST_TURN_NS);
    let is_free = shard.cleaners.len() < shard.tuning.cleaners;
    if is_free {
        shard.cleaners.push((volume.key, shard.now_ns));
    }
    is_free
}

/// Returns false if it had to leave something that a later try may get.
async fn move_surveyed(task: &Task, victim: GroupId, survey: &Survey) -> bool {
    task.mend(survey, true).await;
    let live = task.live_items(survey.items()).await;
    let (data, pages): (Vec<_>, Vec<_>) = live.into_iter().partition(|item| item.place.level == 0);
    touch_pages(task, pages);
    let mut movable = Vec::with_capacity(data.len());
    for item in data {
        let block = match survey.good_block(item.at) {
            Some(block) => block.clone(),
            // It moves with its old checksum, and so stays unreadable.
            None if survey.replicas_without_errors().count() > 0 && survey.read_every_replica() => {
                task.with(|volume, shard| {
                    volume.note_unreadable(item.place);
                    shard.zeros.slice(0..BLOCK_BYTES)
                })
            }
            None => continue,
        };
        movable.push((item, block));
    }
    move_blocks(task, victim, &movable).await && (survey.is_whole() || survey.read_every_replica())
}

async fn move_blocks(task: &Task, victim: GroupId, blocks: &[(Item, Buf)]) -> bool {
    let stream = task.with(|volume, shard| volume.stream_for_survivors(shard, victim));
    append_moves(task, stream, blocks).await
}

/// Copies blocks whose groups the caller holds. Returns whether there was room for all.
pub(super) async fn append_moves(task: &Task, stream: Stream, mut rest: &[(Item, Buf)]) -> bool {
    let mut replies = Vec::new();
    while !rest.is_empty() {
        let sent = task.until(|volume, shard| {
            let reply = append_some(volume, shard, stream, &mut rest);
            (reply.is_some() || !volume.awaits_slots(stream)).then_some(reply)
        });
        let Some(reply) = sent.await else { break };
        replies.push(reply);
    }
    for reply in replies {
        task.answer(reply).await;
    }
    rest.is_empty()
}

fn touch_pages(task: &Task, pages: Vec<Item>) {
    let changes = &mut task.volume.borrow_mut().active.changes;
    for Item { layer, place, .. } in pages {
        changes.clean(layer, place.blocks().start, Change::Touch { level: place.level });
    }
}

/// A restart closes the group that checkpoints were filling. The next checkpoint opens another, and
/// by this empties the old one, so that restarts cannot use up a full pool's last slots.
pub(super) async fn vacate_last_meta_group(task: &Task) {
    let group = task.with(|volume, shard| {
        let is_small =
            |id: &GroupId| volume.table[*id].live_blocks as usize <= shard.pool.group_blocks / 2;
        volume.table_groups.first().copied().filter(is_small)
    });
    if let Some(group) = group {
        let turn = task.recovery_turn().await;
        let list = async |survey: Survey| survey.items().collect::<Vec<_>>();
        let items = task.with_group(group, Depth::Enough, list).await;
        drop(turn);
        touch_pages(task, task.live_items(items.into_iter().flatten()).await);
    }
}

fn append_some(
    volume: &mut Volume,
    shard: &mut Shard,
    stream: Stream,
    blocks: &mut &[(Item, Buf)],
) -> Option<Reply<()>> {
    let (reply, done) = Reply::pair();
    volume.active.note_activity(shard.now_ns);
    let make = |room: usize| {
        let (mut record, mut originals) = (Record::default(), Vec::new());
        for (item, block) in blocks.split_off(..room.min(blocks.len())).unwrap_or_default() {
            let content = Content::Blocks { level: 0 };
            record.header.extents.push(Extent {
                content,
                layer: item.layer,
                first: item.place.index,
                count: 1,
            });
            record.header.crcs.push(item.crc);
            record.data.push(block.clone());
            originals.push(item.at);
        }
        (record, Appender::Cleaner { stream, originals, done })
    };
    volume.append_upkeep(shard, stream, make).then_some(reply)
}

fn finish(volume: &mut Volume, shard: &mut Shard, victim: GroupId, is_emptied: bool) {
    volume.active.note_activity(shard.now_ns);
    // A checkpoint may have found it empty meanwhile.
    if volume.table.get(victim).is_some() {
        let group = &mut volume.table[victim];
        group.stage = Stage::Cleaned { generation: volume.generation };
        group.set_reclaiming(shard, is_emptied);
        volume.active.cleaned_groups += 1;
        volume.take_stock_of(shard, victim);
        shard.refresh_space();
    }
}

/// The groups most worth cleaning once checkpoint `number` is durable, the best last.
pub(super) async fn rank_victims(task: &Task, number: u64) -> Vec<GroupId> {
    let ids: Vec<_> = task.with(|volume, _| volume.table.ids().collect());
    let mut ranked: Vec<(f32, GroupId)> = Vec::new();
    for ids in ids.chunks(STEPS_PER_TURN) {
        task.with(|volume, shard| {
            let group_blocks = shard.pool.group_blocks;
            ranked.extend(ids.iter().filter_map(|&id| {
                let group =
                    volume.table.get(id).filter(|g| g.is_settled_by(number) && !g.uncleanable)?;
                let cost = cost_blocks(group);
                if !is_worth_cleaning(group, shard)
                    || volume.table_groups.contains(&id)
                    || volume.cleaning_takes_hosts_room(shard, group)
                {
                    return None;
                }
                // An old group's survivors are likely to stay, so its room is gained for longer.
                let age = (volume.log.next_sequence.saturating_sub(group.born) + 1) as f32;
                Some(((group_blocks - cost) as f32 * age.sqrt() / (group_blocks + cost) as f32, id))
            }));
        });
        if ranked.len() > 2 * MAX_VICTIMS {
            ranked.select_nth_unstable_by(MAX_VICTIMS, |a, b| b.0.total_cmp(&a.0));
            ranked.truncate(MAX_VICTIMS);
        }
        task.pause().await;
    }
    ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    ranked.into_iter().map(|(_, id)| id).collect()
}
