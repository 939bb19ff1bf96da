//! Answers clones' questions about a snapshot's map, and asks the same of the vDisk's own source.
//!
//! By the counts, clones keep track of how much they still share.

use std::ops::Range;

use block::{BlockError, Buf};

use super::io::MapIo;
use super::parent_reads::{Ancestry, Query, Waiter, add_range};
use super::walk::{Miss, Walker};
use crate::format::{FAN_OUT, Layer, LayerId, PageId, Pointer, pointer_at};
use crate::parent_read::{MAX_COUNTED_RANGES, Question, numbers_in, tell_numbers};
use crate::runtime::{Phase, Reply};
use crate::time::SECOND;

/// What is known of the first blocks of a range.
#[derive(Default)]
pub(super) struct Tally {
    pub end: u64,
    pub mapped: u64,
    pub in_source: Vec<Range<u64>>,
}

pub(crate) async fn run(map: MapIo) {
    loop {
        // It stays in line meanwhile, to be refused if the vDisk ends.
        let next = || {
            map.borrow().parent().next_query().filter(|_| map.runtime().phase() != Phase::Opening)
        };
        let query = map.runtime().until(next).await;
        let result = answer(&map, query).await;
        map.borrow_mut().parent_mut().answer_query(result);
    }
}

pub(crate) async fn learn_ancestry(map: MapIo) {
    while Box::pin(ancestry(&map)).await.is_none() {
        map.runtime().sleep(SECOND).await;
    }
    std::future::pending().await
}

async fn ask<const N: usize>(map: &MapIo, question: Question) -> Option<[u64; N]> {
    let (reply, sender) = Reply::pair();
    map.borrow_mut().parent_mut().ask(question, Waiter::Task(sender));
    Some(numbers_in(&map.runtime().answer(reply).await.ok()?))
}

async fn ancestry(map: &MapIo) -> Option<Ancestry> {
    if map.borrow().parent().ancestry().is_none() {
        let [bytes, beyond] = ask(map, Question::Ancestry).await?;
        let ancestors = beyond.saturating_add(1);
        map.borrow_mut().parent_mut().set_ancestry(Ancestry { bytes, ancestors });
    }
    map.borrow().parent().ancestry()
}

async fn answer(map: &MapIo, Query { view, question, .. }: Query) -> Result<Vec<Buf>, BlockError> {
    let is_in_the_map = map.runtime().until(|| {
        let is_merged = !map.borrow().has_changes_in(view);
        (is_merged || map.groups().checkpoints().stalled().is_some()).then_some(is_merged)
    });
    let answer = match question {
        _ if !is_in_the_map.await => None,
        Question::Count(blocks) => {
            let had_source = map.borrow().parent().has_source();
            let mut mapped = count(map, view, blocks.clone()).await;
            // It has been flattened meanwhile, and now has all the answer itself.
            if mapped.is_none() && had_source && !map.borrow().parent().has_source() {
                mapped = count(map, view, blocks).await;
            }
            mapped.map(|it| tell_numbers(&[it]))
        }
        Question::Ancestry => ancestry(map).await.and_then(|Ancestry { bytes, ancestors }| {
            // The clone would keep a figure that is too high.
            let is_sure = |it: &Layer| it.id > view || !it.needs_recount;
            map.borrow().layers().all().iter().all(is_sure).then_some(())?;
            let (_, snapshots) = map.borrow().snapshots().usage();
            let (_, usage) = snapshots.into_iter().find(|(id, _)| id.0 == view)?;
            Some(tell_numbers(&[bytes.saturating_add_signed(usage.mapped_bytes), ancestors]))
        }),
        Question::Outline(page) => {
            let pages = [page];
            let found = map.look_up_all(&pages, |map, table, &at| map.outline(table, view, at));
            found.await.swap_remove(0).map_err(|_| BlockError::Unreadable)?
        }
        Question::Read(..) => unreachable!("a read waits in no line"),
    };
    answer.ok_or(BlockError::Unavailable)
}

async fn count(map: &MapIo, view: LayerId, mut blocks: Vec<Range<u64>>) -> Option<u64> {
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
    Some(mapped + count_in_source(map, &in_source).await?)
}

pub(super) async fn count_in_source(map: &MapIo, blocks: &[Range<u64>]) -> Option<u64> {
    let mut mapped = 0;
    for blocks in blocks.chunks(MAX_COUNTED_RANGES) {
        mapped += ask::<1>(map, Question::Count(blocks.to_vec())).await?[0];
    }
    Some(mapped)
}

pub(super) fn tally(walker: &Walker, view: LayerId, blocks: &Range<u64>) -> Result<Tally, Miss> {
    if blocks.start >= FAN_OUT.pow(walker.height().into()) {
        return Ok(Tally { end: blocks.end, ..Tally::default() });
    }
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
