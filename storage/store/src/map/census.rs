//! Counts a snapshot's mapped blocks for its clones, which keep track of how much they still share.

use std::ops::Range;

use block::BlockError;

use super::io::MapIo;
use super::parent_reads::{Count, Waiter, add_range};
use super::walk::{Miss, Walker};
use crate::format::{FAN_OUT, LayerId, PageId, Pointer, pointer_at};
use crate::parent_read::{Finding, Question};
use crate::runtime::{Phase, Reply};

/// What is known of the first blocks of a range.
#[derive(Default)]
struct Tally {
    end: u64,
    mapped: u64,
    in_source: Vec<Range<u64>>,
}

pub(crate) async fn run(map: MapIo) {
    loop {
        // It stays in line meanwhile, to be refused if the vDisk ends.
        let next = || {
            map.borrow().parent().next_count().filter(|_| map.runtime().phase() != Phase::Opening)
        };
        let asked = map.runtime().until(next).await;
        let result = count(&map, asked).await.map(Finding::Count).ok_or(BlockError::Unavailable);
        map.borrow_mut().parent_mut().answer_count(result);
    }
}

async fn count(map: &MapIo, Count { view, mut blocks, .. }: Count) -> Option<u64> {
    let is_in_the_map = map.runtime().until(|| {
        let is_merged = !map.borrow().has_changes_in(view);
        (is_merged || map.groups().checkpoints().stalled().is_some()).then_some(is_merged)
    });
    is_in_the_map.await.then_some(())?;
    let (mut mapped, mut in_source) = (0, Vec::new());
    while !blocks.is_empty() {
        let tallies = map.look_up_all(&blocks, |map, table, blocks| {
            map.snapshots().has(view).then(|| tally(&map.walker(table), view, blocks)).transpose()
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
        map.borrow_mut().parent_mut().ask(Question::Count(in_source), Waiter::Census(sender));
        mapped += map.runtime().answer(reply).await?;
    }
    Some(mapped)
}

fn tally(walker: &Walker, view: LayerId, blocks: &Range<u64>) -> Result<Tally, Miss> {
    let leaf = PageId::block(blocks.start).ancestor(1);
    let found = walker.find(view, leaf)?;
    let end = leaf.ancestor(found.level).blocks().end.min(blocks.end);
    let mut tally = Tally { end, ..Tally::default() };
    match found.pointer {
        Pointer::InSource => tally.in_source.push(blocks.start..end),
        Pointer::Stored { at, crc } => {
            let page = walker.page(at, crc)?;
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
