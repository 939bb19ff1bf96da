//! Reads every replica of every group, mends what it can, and names what it cannot.

use std::cell::Cell;
use std::rc::Rc;

use block::BLOCK_BYTES;
use placement_core::DiskId;

use super::{Auditor, mend};
use crate::format::{GroupId, Item, Pointer};
use crate::groups::{Depth, FetchError, GroupIo, Survey};
use crate::interface::Event;
use crate::journal::Journal;
use crate::map::{MapIo, visit_pointers};
use crate::report::{ScrubProgress, ScrubReport};
use crate::runtime::Shared;
use crate::shard::{DiskSet, Sender};

/// Beside busy hosts, a scrub runs for a fifth of the time.
const REST_PER_WORK: u64 = 4;

/// That of a scrub which was asked for.
pub(crate) type Progress = Cell<Option<ScrubProgress>>;

pub(crate) async fn run(
    map: MapIo,
    journal: Shared<Journal>,
    progress: Rc<Progress>,
    sender: Sender,
) {
    loop {
        let is_due = || progress.get().is_some() || map.borrow().damage().may_have_healed();
        map.runtime().until_serving(|| is_due().then_some(())).await;
        let shown = progress.get().map(|_| &*progress);
        if shown.is_some() {
            journal.borrow().retire_shared_journal();
            await_end_of_journal(map.groups()).await;
        }
        let report = Box::pin(scrub(&map, shown)).await;
        if shown.and_then(Cell::take).is_some() {
            sender.emit(|volume| Event::Scrubbed { volume, report });
        }
    }
}

/// A shared journal is not scrubbed, so the vDisk must cease to depend on the one that it has.
async fn await_end_of_journal(io: &GroupIo) {
    let old = io.borrow().roots().journal();
    let has_ended = io.until(|groups, disks| {
        let is_stuck = !groups.may_allocate(disks)
            || groups.checkpoints().stalled().is_some()
            || groups.appends().any_in_doubt()
            || groups.roots().is_overdue(disks.now_ns());
        (old.is_none() || groups.roots().journal() != old || is_stuck).then_some(())
    });
    has_ended.await
}

async fn scrub(map: &MapIo, progress: Option<&Progress>) -> ScrubReport {
    let groups = map.groups();
    map.borrow_mut().damage_mut().begin_scrub();
    // A search of the map then finds every block that was written before.
    groups.store_changes().await;
    let ids: Vec<_> = groups.table().ids().filter(|&id| groups.table().get(id).is_some()).collect();
    let (mut report, mut auditor) = (ScrubReport::default(), Auditor::default());
    for (done, &id) in ids.iter().enumerate() {
        let (done_groups, total_groups) = (done as u64, ids.len() as u64);
        progress.inspect(|it| it.set(Some(ScrubProgress { done_groups, total_groups })));
        let check = check_group(map, &mut auditor, id, &mut report);
        groups.pacing().in_maintenance_turn(groups.runtime(), REST_PER_WORK, check).await;
    }
    // What was under a lost page is in no group any more.
    let count_lost = visit_pointers(map, u64::MAX, |_, place, pointer| {
        if pointer == Pointer::Lost {
            report.unreadable_blocks += map.borrow_mut().note_unreadable(place);
        }
    });
    count_lost.await;
    map.borrow_mut().damage_mut().end_scrub();
    let disks = groups.disks().ids_where(|_| true);
    for disk in disks {
        flush(groups, disk).await;
    }
    // A crash would bring back the stored table, whose replicas may not be those that were checked.
    groups.store_changes().await;
    report
}

/// What was read may be only in a disk's cache, after a write that the file system refused.
pub(super) async fn flush(groups: &GroupIo, disk: DiskId) -> bool {
    let works = groups.disks().works(disk);
    works && groups.flush(disk).await
}

/// Returns the disks whose replicas now have all that any replica could give them.
pub(super) async fn check_group(
    map: &MapIo,
    auditor: &mut Auditor,
    id: GroupId,
    report: &mut ScrubReport,
) -> DiskSet {
    let check = Survey::hold(map.groups(), id, Depth::EveryReplica, async |mut survey| {
        report.checked_bytes += (survey.copies.len() * survey.good.len() * BLOCK_BYTES) as u64;
        let audit = auditor.audit(map, &mut survey).await;
        let (mended, unmended) = mend(map, &survey).await;
        report.mended_blocks += mended;
        // Later parts would be chained to one that may be lost.
        if !survey.is_whole() {
            map.groups().borrow_mut().move_table_off(id);
        }
        let is_final = audit.is_clean() || (audit.is_complete && survey.read_every_replica());
        report.unreadable_blocks += name_unreadable(map, audit.lacking).await;
        let right = survey.replicas_read().filter(|it| is_final && !unmended.contains(it));
        right.map(|replica| replica.disk).collect()
    });
    check.await.unwrap_or_default()
}

async fn name_unreadable(map: &MapIo, items: Vec<Item>) -> u64 {
    let (mut count, mut is_absent) = (0, false);
    for item in items {
        // Its append may have been on the way to the disks while they were read. Each try may wait
        // long for a node, though.
        if !is_absent {
            match map.runtime().answer(map.groups().fetch_block(item.at, item.crc)).await {
                Ok(_) => continue,
                Err(error) => is_absent = error == FetchError::Absent,
            }
        }
        map.borrow_mut().note_unreadable(item.place);
        count += 1;
    }
    count
}
