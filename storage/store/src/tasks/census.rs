//! Counts a snapshot's mapped blocks for its clones, which keep track of how much they still share.

use std::ops::Range;

use block::BlockError;

use super::pages::Draft;
use super::{Reply, Task};
use crate::format::{FAN_OUT, LayerId, PageId, Pointer, pointer_at};
use crate::shard::Shard;
use crate::volume::{Count, Finding, Miss, Phase, Question, Volume, Waiter};

/// What is known of the first blocks of a range.
#[derive(Default)]
struct Tally {
    end: u64,
    mapped: u64,
    in_source: Vec<Range<u64>>,
}

pub(super) async fn run(task: Task) {
    loop {
        // It stays in line meanwhile, to be refused if the vDisk ends.
        let asked = task.until(|volume, _| {
            volume.counts.front().filter(|_| volume.phase != Phase::Opening).cloned()
        });
        let asked = asked.await;
        let asker = asked.asker;
        let result = count(&task, asked).await.map(Finding::Count).ok_or(BlockError::Unavailable);
        task.with(|volume, shard| {
            volume.counts.pop_front();
            asker.answer(shard, result);
        });
    }
}

/// Asks the source how many of the blocks that a layer now covers were mapped.
pub(super) fn note_covered(task: &Task, layer: LayerId, blocks: Vec<Range<u64>>) {
    if !blocks.is_empty() {
        task.with(|volume, shard| {
            volume.snapshots.counts_awaited += 1;
            volume.refer(shard, Question::Count(blocks), Waiter::Layer(layer));
        });
    }
}

/// Takes in the source's answers. Those that are late go into a later checkpoint.
pub(super) async fn subtract_covered(draft: &mut Draft<'_>) {
    let end_ns =
        draft.task.with(|_, shard| shard.now_ns.saturating_add(shard.tuning.census_wait_ns));
    let covered = draft.task.until(|volume, shard| {
        (volume.snapshots.counts_awaited == 0 || shard.now_ns >= end_ns)
            .then(|| std::mem::take(&mut volume.snapshots.covered))
    });
    for (layer, blocks) in covered.await {
        if let Some(&successor) = draft.map.layers().iter().find(|it| it.may_hold(layer)) {
            draft.map.layer_mut(successor.id).gained_blocks -= blocks as i64;
        }
    }
}

pub(super) fn add_range(ranges: &mut Vec<Range<u64>>, blocks: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == blocks.start => last.end = blocks.end,
        _ => ranges.push(blocks),
    }
}

async fn count(task: &Task, Count { view, mut blocks, .. }: Count) -> Option<u64> {
    let is_in_the_map = task.until(|volume, _| {
        let is_merged = !volume.has_changes_in(view);
        (is_merged || volume.stalled.is_some()).then_some(is_merged)
    });
    is_in_the_map.await.then_some(())?;
    let (mut mapped, mut in_source) = (0, Vec::new());
    while !blocks.is_empty() {
        let tallies = task.look_up_all(&blocks, |volume, shard, blocks| {
            let exists = volume.keeps(view) && volume.map.can_show(view);
            exists.then(|| tally(volume, shard, view, blocks)).transpose()
        });
        let tallies = tallies.await;
        for (blocks, tally) in blocks.iter_mut().zip(tallies) {
            let tally = tally.ok()??;
            blocks.start = tally.end;
            mapped += tally.mapped;
            tally.in_source.into_iter().for_each(|blocks| add_range(&mut in_source, blocks));
        }
        blocks.retain(|blocks| !blocks.is_empty());
    }
    if !in_source.is_empty() {
        let (reply, sender) = Reply::pair();
        let (question, waiter) = (Question::Count(in_source), Waiter::Census(sender));
        task.with(|volume, shard| volume.refer(shard, question, waiter));
        mapped += task.answer(reply).await?;
    }
    Some(mapped)
}

fn tally(
    volume: &Volume,
    shard: &mut Shard,
    view: LayerId,
    blocks: &Range<u64>,
) -> Result<Tally, Miss> {
    let leaf = PageId::block(blocks.start).ancestor(1);
    let found = volume.map.find(view, leaf, &volume.table, &mut shard.cache)?;
    let end = leaf.ancestor(found.level).blocks().end.min(blocks.end);
    let mut tally = Tally { end, ..Tally::default() };
    match found.pointer {
        Pointer::InSource => tally.in_source.push(blocks.start..end),
        Pointer::Stored { at, crc } => {
            let page = shard.cache.get(volume.table.page_key(at)).ok_or(Miss { at, crc })?;
            for block in blocks.start..end {
                match pointer_at(page, block % FAN_OUT) {
                    Pointer::Stored { .. } | Pointer::InLayer(_) => tally.mapped += 1,
                    Pointer::InSource => add_range(&mut tally.in_source, block..block + 1),
                    Pointer::Unmapped | Pointer::Lost => {}
                }
            }
        }
        _ => {}
    }
    Ok(tally)
}
