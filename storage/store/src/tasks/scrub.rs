//! Reads every replica of every group, mends what it can, and names what it cannot.

use block::{BLOCK_BYTES, DiskOp};
use placement_core::DiskId;

use super::audit::Auditor;
use super::map_search::visit_pointers;
use super::survey::{Depth, Item, LONG_TIMEOUT_NS};
use super::{Task, fetch_block};
use crate::format::{GroupId, Pointer};
use crate::interface::Event;
use crate::report::{ScrubProgress, ScrubReport};
use crate::shard::Disks;
use crate::volume::FetchError;

/// Beside busy hosts, a scrub runs for a fifth of the time.
const REST_PER_WORK: u64 = 4;

pub(super) async fn run(task: Task) {
    loop {
        let is_asked_for = task.until_serving(|volume, _| {
            (volume.scrub.is_some() || volume.damage.wants_scrub())
                .then_some(volume.scrub.is_some())
        });
        let is_asked_for = is_asked_for.await;
        let report = scrub(&task, is_asked_for).await;
        if is_asked_for {
            task.with(|volume, shard| {
                volume.scrub = None;
                shard.events.push_back(Event::Scrubbed { volume: volume.key, report });
            });
        }
    }
}

async fn scrub(task: &Task, shows_progress: bool) -> ScrubReport {
    task.volume.borrow_mut().damage.begin_scrub();
    // A search of the map then finds every block that was written before.
    store_changes(task).await;
    let ids: Vec<_> = task.with(|volume, _| {
        volume.table.ids().filter(|&id| volume.table.get(id).is_some()).collect()
    });
    let (mut report, mut auditor) = (ScrubReport::default(), Auditor::default());
    for (done, &id) in ids.iter().enumerate() {
        if shows_progress {
            let (done_groups, total_groups) = (done as u64, ids.len() as u64);
            task.volume.borrow_mut().scrub = Some(ScrubProgress { done_groups, total_groups });
        }
        let check = check_group(task, &mut auditor, id, &mut report);
        task.in_maintenance_turn(REST_PER_WORK, check).await;
    }
    // What was under a lost page is in no group any more.
    let count_lost = visit_pointers(task, u64::MAX, |_, place, pointer| {
        if pointer == Pointer::Lost {
            report.unreadable_blocks += task.volume.borrow_mut().note_unreadable(place);
        }
    });
    count_lost.await;
    task.with(|volume, _| volume.checkpoint_wanted |= volume.damage.end_scrub());
    for disk in task.with(|_, shard| shard.disks().to_vec()) {
        flush(task, disk.id()).await;
    }
    // A crash would bring back the stored table, whose replicas may not be those that were checked.
    store_changes(task).await;
    report
}

/// What was read may be only in a disk's cache, after a write that the file system refused.
pub(super) async fn flush(task: &Task, disk: DiskId) -> bool {
    if task.shard.borrow().working_disk(disk).is_none() {
        return false;
    }
    let reply = task.send(None, disk, DiskOp::Flush);
    matches!(task.disk_answer(disk, reply, LONG_TIMEOUT_NS).await, Some(Ok(_)))
}

/// Waits until the catalog's root has all that has changed so far. False if no checkpoint can be made.
pub(super) async fn store_changes(task: &Task) -> bool {
    let checkpoint = task.with(|volume, _| {
        volume.checkpoint_wanted |= volume.is_dirty();
        volume.generation + u64::from(volume.checkpoint_wanted)
    });
    task.until(|volume, shard| {
        let is_stored = volume.durable >= checkpoint;
        (is_stored || volume.stalled.is_some() || !volume.may_allocate(shard)).then_some(is_stored)
    })
    .await
}

/// Returns the disks whose replicas now have all that any replica could give them.
pub(super) async fn check_group(
    task: &Task,
    auditor: &mut Auditor,
    id: GroupId,
    report: &mut ScrubReport,
) -> Disks {
    let check = task.with_group(id, Depth::EveryReplica, async |mut survey| {
        report.checked_bytes += (survey.copies.len() * survey.good.len() * BLOCK_BYTES) as u64;
        let audit = auditor.audit(task, &mut survey).await;
        let (mended, unmended) = task.mend(&survey, true).await;
        report.mended_blocks += mended;
        task.with(|volume, _| {
            // Later parts would be chained to one that may be lost.
            if !survey.is_whole() && volume.table_groups.contains(&id) {
                (volume.whole_table_wanted, volume.checkpoint_wanted) = (true, true);
            }
        });
        let is_final = audit.is_clean() || (audit.is_complete && survey.read_every_replica());
        report.unreadable_blocks += name_unreadable(task, audit.lacking).await;
        let right = survey.replicas_read().filter(|it| is_final && !unmended.contains(it));
        right.map(|replica| replica.disk).collect()
    });
    check.await.unwrap_or_default()
}

async fn name_unreadable(task: &Task, items: Vec<Item>) -> u64 {
    let (mut count, mut is_absent) = (0, false);
    for item in items {
        // Its append may have been on the way to the disks while they were read. Each try may wait
        // long for a node, though.
        if !is_absent {
            let again = task.with(|volume, shard| fetch_block(volume, shard, item.at, item.crc));
            match task.answer(again).await {
                Ok(_) => continue,
                Err(error) => is_absent = error == FetchError::Absent,
            }
        }
        task.volume.borrow_mut().note_unreadable(item.place);
        count += 1;
    }
    count
}
