//! Reads every replica of every group, mends what it can, and names what it cannot.

use io_engine::DiskOp;
use io_engine::block::BLOCK_BYTES;

use super::survey::{Depth, LONG_PATIENCE_NS, Survey};
use super::{Task, fetch_block};
use crate::format::GroupId;
use crate::interface::Event;
use crate::report::{ScrubProgress, ScrubReport};

/// Beside busy hosts, a scrub runs for a fifth of the time.
const REST_PER_WORK: u64 = 4;

pub(super) async fn run(task: Task) {
    loop {
        task.until_serving(|volume, _| volume.scrub).await;
        let ids: Vec<_> = task.with(|volume, _| {
            volume.table.ids().filter(|&id| volume.table.get(id).is_some()).collect()
        });
        let mut report = ScrubReport::default();
        for (done, &id) in ids.iter().enumerate() {
            let progress =
                ScrubProgress { done_groups: done as u64, total_groups: ids.len() as u64 };
            task.volume.borrow_mut().scrub = Some(progress);
            let check = async |survey| check(&task, id, &survey, &mut report).await;
            task.in_maintenance_turn(
                REST_PER_WORK,
                task.with_group(id, Depth::EveryReplica, check),
            )
            .await;
        }
        make_findings_last(&task).await;
        task.with(|volume, shard| {
            volume.scrub = None;
            shard.events.push_back(Event::Scrubbed { volume: volume.key, report });
        });
    }
}

/// What was read may be only in a disk's cache, after a write that the file system refused. And a
/// crash would bring back the stored table, whose replicas may not be those that were checked.
async fn make_findings_last(task: &Task) {
    let disks: Vec<_> = task.with(|_, shard| shard.disks().iter().map(|disk| disk.id()).collect());
    for disk in disks {
        if task.shard.borrow().working_disk(disk).is_some() {
            let reply = task.send(None, disk, DiskOp::Flush);
            task.disk_answer(disk, reply, LONG_PATIENCE_NS).await;
        }
    }
    let checkpoint = task.with(|volume, _| {
        volume.checkpoint_wanted |= volume.is_dirty();
        volume.generation + u64::from(volume.checkpoint_wanted)
    });
    task.until(|volume, shard| {
        let is_stuck = volume.stalled.is_some() || !volume.may_allocate(shard);
        (volume.durable >= checkpoint || is_stuck).then_some(())
    })
    .await;
}

async fn check(task: &Task, id: GroupId, survey: &Survey, report: &mut ScrubReport) {
    let used_blocks = usize::from(task.volume.borrow().table[id].used_blocks);
    report.checked_bytes += (survey.replicas_read().count() * used_blocks * BLOCK_BYTES) as u64;
    report.mended_blocks += task.mend(survey, true).await.0;
    task.with(|volume, _| {
        // Later parts would be chained to one that may be lost.
        if !survey.is_whole() && volume.table_groups.contains(&id) {
            (volume.whole_table_wanted, volume.checkpoint_wanted) = (true, true);
        }
    });
    for item in task.live_items(survey.bad_items()).await {
        // Its append may have been on the way to the disks while they were read.
        let again = task.with(|volume, shard| fetch_block(volume, shard, item.at, item.crc));
        if task.answer(again).await.is_ok() {
            continue;
        }
        task.volume.borrow_mut().note_unreadable(item.place);
        report.unreadable_blocks += 1;
    }
}
