//! Makes whole blocks of the frozen patches, so that the trees point at nothing else.
//!
//! The frozen changes no longer change, so no host's write can race with this.

use block::{BLOCK_BYTES, BlockError, Buf, BufMut, crc32c};
use placement_core::DiskId;

use super::io::MapIo;
use super::parent_reads::Waiter;
use super::retries::Retries;
use crate::format::{LayerId, MAX_RECORD_BLOCKS, PageId, Pointer, Sectors};
use crate::groups::{FetchError, Stream};
use crate::parent_read::{Question, Wanted};
use crate::runtime::Reply;
use crate::sabotage::Bug;
use crate::shard::Record;

/// Each costs a random read, and hosts wait if a checkpoint takes too long.
pub(crate) const MAX_UNDRAINED_BLOCKS: usize = 8192;

/// The fewest and the most blocks whose parts are read at once.
const BLOCKS_IN_FLIGHT: (usize, usize) = (4, 64);

/// Some sectors of a patched block, and where they are.
struct Part {
    /// The block's, among those in flight.
    index: usize,
    sectors: Sectors,
    pointer: Pointer,
}

struct Merged {
    block: u64,
    data: BufMut,
    /// One of its parts could not be read, and will not be waited for.
    is_lost: bool,
}

/// The oldest layer is first, since each may lie over the one before.
pub(super) async fn drain(map: &MapIo) {
    let patched = map.borrow().frozen().changes.patched_blocks();

    for (layer, blocks) in patched {
        for mut batch in blocks.chunks(MAX_RECORD_BLOCKS) {
            let mut merged = Vec::with_capacity(batch.len());
            while !batch.is_empty() {
                let blocks;
                (blocks, batch) = batch.split_at(blocks_in_flight(map).min(batch.len()));
                merged.extend(merge(map, layer, blocks).await);
            }
            store(map, layer, merged).await;
        }
        map.borrow_mut().frozen_changes_mut().forget_patches(layer);
    }
}

/// Hosts' writes queue behind these reads, so there are only as many as keep the backlog in check.
fn blocks_in_flight(map: &MapIo) -> usize {
    let ((fewest, most), groups) = (BLOCKS_IN_FLIGHT, map.groups());
    let are_hosts_writing = groups.checkpoints().is_writable()
        && groups.pacing().hosts_are_busy(map.runtime().now_ns());
    let backlog = map.borrow().blocks_to_drain() as f32 / MAX_UNDRAINED_BLOCKS as f32;
    let share = if are_hosts_writing { backlog.powi(3) } else { 1.0 };
    ((most as f32 * share) as usize).clamp(fewest, most)
}

async fn merge(map: &MapIo, layer: LayerId, blocks: &[u64]) -> Vec<Merged> {
    let blank = |&block: &u64| Merged { block, data: BufMut::zeroed(BLOCK_BYTES), is_lost: false };
    let mut merged: Vec<_> = blocks.iter().map(blank).collect();
    let parts = find_parts(map, layer, blocks).await;
    let (mut unread, mut retries) = (Vec::from_iter(0..parts.len()), Retries::new(parts.len()));
    while !unread.is_empty() {
        let read = |id: usize| (id, read(map, blocks[parts[id].index], parts[id].pointer));
        for (id, data) in unread.drain(..).map(read).collect::<Vec<_>>() {
            let Part { index, sectors, pointer } = parts[id];
            match data.await {
                Ok(data) => sectors.copy(&data, &mut merged[index].data),
                Err(_)
                    if pointer == Pointer::Lost
                        || map.borrow().has_replaced(layer, blocks[index]) =>
                {
                    merged[index].is_lost = true;
                }
                Err(error) if retries.gives_up(id, error) && has_lasted(map) => {
                    merged[index].is_lost = true;
                }
                Err(_) => {
                    unread.push(id);
                    retries.ask_for_rest();
                }
            }
        }
        retries.rest(map.groups()).await;
    }
    merged
}

fn has_lasted(map: &MapIo) -> bool {
    map.borrow_mut().damage_mut().has_lasted(map.runtime().now_ns())
}

async fn find_parts(map: &MapIo, layer: LayerId, blocks: &[u64]) -> Vec<Part> {
    let (mut parts, mut below) = (Vec::new(), Vec::new());
    for (index, &block) in blocks.iter().enumerate() {
        let overlay = map.borrow().frozen_overlay(layer, block);
        parts.extend(overlay.patches().iter().map(|patch| {
            let pointer = Pointer::Stored { at: patch.at, crc: patch.crc };
            Part { index, sectors: patch.sectors, pointer }
        }));
        below.extend((!overlay.bare().is_empty()).then_some((index, overlay.bare())));
    }
    let mut retries = Retries::new(blocks.len());
    while !below.is_empty() {
        let found =
            map.look_up_all(&below, |map, table, &(index, _)| {
                match Bug::DrainOverLaterWrite.is_planted() {
                    false => map.look_up_frozen(table, layer, blocks[index]),
                    true => map.look_up(table, map.layers().head(), blocks[index]),
                }
            });
        let found = found.await;
        for ((index, sectors), found) in std::mem::take(&mut below).into_iter().zip(found) {
            match found {
                Ok(pointer) => parts.push(Part { index, sectors, pointer }),
                Err(error) if retries.gives_up(index, error) => {
                    parts.push(Part { index, sectors, pointer: Pointer::Lost });
                }
                Err(_) => below.push((index, sectors)),
            }
        }
        retries.rest(map.groups()).await;
    }
    parts
}

/// Sends the request at once.
fn read(map: &MapIo, block: u64, from: Pointer) -> impl Future<Output = Result<Buf, FetchError>> {
    let (groups, runtime) = (map.groups(), map.runtime());
    let was_degraded = groups.disks().is_degraded();
    let has_left = |&disk: &DiskId| groups.disks().get(disk).is_none();
    let (mut fetched, mut answered) = (None, None);
    let cached =
        from.address().and_then(|at| map.borrow().take_cached(groups.table().page_key(at)));
    match from {
        _ if cached.is_some() => {}
        // Its disks have been given up, and will not return.
        Pointer::Stored { at, .. } if groups.table()[at.group].disks().iter().all(has_left) => {}
        Pointer::Stored { at, crc } => fetched = Some(groups.fetch_block(at, crc)),
        Pointer::InSource => {
            let (reply, sender) = Reply::pair();
            let question = Question::Read(Wanted::Data, block..block + 1);
            map.borrow_mut().parent_mut().ask(question, Waiter::Drain(sender));
            answered = Some(reply);
        }
        _ => {}
    }
    async move {
        match (fetched, answered) {
            (Some(reply), _) => runtime.answer(reply).await,
            (_, Some(reply)) => runtime.answer(reply).await.map_err(|error| {
                // A source gives the same error for a block on a disk that is away.
                let may_return = was_degraded || groups.disks().is_degraded();
                let is_lost = error == BlockError::Unreadable && !may_return;
                if is_lost { FetchError::Damaged } else { FetchError::Absent }
            }),
            _ if from == Pointer::Unmapped => Ok(groups.disks().io().zeros(BLOCK_BYTES)),
            _ => cached.ok_or(FetchError::Damaged),
        }
    }
}

async fn store(map: &MapIo, layer: LayerId, merged: Vec<Merged>) {
    let drained = |block, to| map.borrow_mut().frozen_changes_mut().drained(layer, block, to);
    let mut unwritten = Vec::with_capacity(merged.len());
    for Merged { block, data, is_lost } in merged {
        if is_lost {
            // It is stored under a wrong checksum, and so stays unreadable.
            if !map.borrow().has_replaced(layer, block) {
                map.borrow_mut().note_unreadable(PageId::block(block));
            }
            unwritten.push((block, !crc32c(&data), data.freeze()));
        } else if *data == [0; BLOCK_BYTES] {
            drained(block, Pointer::Unmapped);
        } else {
            unwritten.push((block, crc32c(&data), data.freeze()));
        }
    }
    while !unwritten.is_empty() {
        let mut count = 0;
        let make = |room: usize| {
            count = room.min(unwritten.len());
            let blocks = unwritten[..count].iter();
            Record::of(blocks.map(|(block, crc, data)| (layer, PageId::block(*block), *crc, data)))
        };
        let start = map.groups().append_for_checkpoint(Stream::Drained, make).await;
        for (index, (block, crc, _)) in unwritten.drain(..count).enumerate() {
            drained(block, Pointer::Stored { at: start.plus(1 + index), crc });
        }
    }
}
