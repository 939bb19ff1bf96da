//! Scrubs the groups that have a replica on a disk that is behind, and says when that is done.

use std::collections::BTreeMap;
use std::sync::Arc;

use placement_core::DiskId;

use super::audit::Auditor;
use super::copying::REST_PER_WORK;
use super::scrub::{check_group, flush, store_changes};
use super::{STEPS_PER_TURN, Task};
use crate::format::GroupId;
use crate::report::ScrubReport;
use crate::time::{MILLISECOND, NEVER, SECOND};
use crate::{Behind, Disk, Lag, Resync};

/// Under which mark, and the groups that are still to be checked.
type Unchecked = BTreeMap<DiskId, (u64, Vec<GroupId>)>;

pub(super) async fn run(task: Task) {
    let (mut version_seen, mut retry_at_ns, mut rest_ns) = (0, NEVER, 0);
    let mut unchecked = Unchecked::new();
    loop {
        let disks = task.until_serving(|volume, shard| {
            volume.wake_at(retry_at_ns);
            let is_new = std::mem::replace(&mut version_seen, shard.pool_version) != version_seen;
            let is_due = |disk: &&Arc<Disk>| {
                disk.is_behind() && disk.resync_of([volume.spec.id]) < Resync::Done
            };
            (is_new || shard.now_ns >= retry_at_ns)
                .then(|| shard.disks().iter().filter(is_due).cloned().collect::<Vec<_>>())
        });
        let mut is_done = true;
        for disk in disks.await {
            if let Some(behind) = disk.behind().filter(|_| disk.state().takes_io()) {
                is_done &= resync(&task, &disk, behind, &mut unchecked).await.is_some();
            }
        }
        rest_ns = if is_done { 0 } else { (2 * rest_ns).clamp(100 * MILLISECOND, 5 * SECOND) };
        retry_at_ns = if is_done { NEVER } else { task.now_ns() + rest_ns };
    }
}

/// `None` if something has to wait for a disk or for a checkpoint.
async fn resync(task: &Task, disk: &Disk, behind: Behind, unchecked: &mut Unchecked) -> Option<()> {
    let (vdisk, mark) = (task.volume.borrow().spec.id, behind.mark);
    if unchecked.get(&disk.id()).is_none_or(|(begun, _)| *begun != mark) {
        if behind.lag == Lag::Reverted {
            task.volume.borrow_mut().end_log_on(disk.id());
        }
        store_changes(task).await.then_some(())?;
        disk.note_resync(mark, vdisk, Resync::LogIsSafe);
        unchecked.insert(disk.id(), (mark, task.volume.borrow().table.ids().collect()));
    }
    let (_, groups) = unchecked.get_mut(&disk.id()).expect("it was begun above");
    let mut auditor = Auditor::default();
    for (step, id) in std::mem::take(groups).into_iter().enumerate() {
        if step % STEPS_PER_TURN == STEPS_PER_TURN - 1 {
            task.pause().await;
        }
        if !is_put_right(task, &mut auditor, id, disk).await {
            groups.push(id);
        }
    }
    (groups.is_empty() && flush(task, disk.id()).await && store_changes(task).await).then(|| {
        disk.note_resync(mark, vdisk, Resync::Done);
        unchecked.remove(&disk.id());
    })
}

async fn is_put_right(task: &Task, auditor: &mut Auditor, id: GroupId, disk: &Disk) -> bool {
    let is_on_disk = || {
        task.volume.borrow().table.get(id).is_some_and(|group| group.disks().contains(&disk.id()))
    };
    if !is_on_disk() || !disk.state().takes_io() {
        return !is_on_disk();
    }
    let mut report = ScrubReport::default();
    let check = check_group(task, auditor, id, &mut report);
    task.in_maintenance_turn(REST_PER_WORK, check).await.contains(&disk.id()) || !is_on_disk()
}
