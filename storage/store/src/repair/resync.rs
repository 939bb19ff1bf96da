//! Scrubs the groups that have a replica on a disk that is behind, and says when that is done.

use std::collections::BTreeMap;
use std::sync::Arc;

use placement_core::DiskId;

use super::scrub::{check_group, flush};
use super::{Auditor, REST_PER_COPY};
use crate::format::GroupId;
use crate::groups::Stream;
use crate::map::MapIo;
use crate::pool::{Behind, Disk, Lag, Resync};
use crate::report::ScrubReport;
use crate::time::{MILLISECOND, NEVER, SECOND};

/// Under which mark, and the groups that are still to be checked.
type Unchecked = BTreeMap<DiskId, (u64, Vec<GroupId>)>;

pub(crate) async fn run(map: MapIo) {
    let (mut version_seen, mut retry_at_ns, mut rest_ns) = (0, NEVER, 0);
    let (mut unchecked, vdisk) = (Unchecked::new(), map.groups().table().volume());
    loop {
        let disks = map.groups().until_serving(|_, disks| {
            map.runtime().wake_at(retry_at_ns);
            let is_new = std::mem::replace(&mut version_seen, disks.version()) != version_seen;
            let is_due = |it: &&Arc<Disk>| it.is_behind() && it.resync_of([vdisk]) < Resync::Done;
            (is_new || disks.now_ns() >= retry_at_ns)
                .then(|| disks.all().iter().filter(is_due).cloned().collect::<Vec<_>>())
        });
        let mut is_done = true;
        for disk in disks.await {
            if let Some(behind) = disk.behind().filter(|_| disk.state().takes_io()) {
                is_done &= Box::pin(resync(&map, &disk, behind, &mut unchecked)).await.is_some();
            }
        }
        rest_ns = if is_done { 0 } else { (2 * rest_ns).clamp(100 * MILLISECOND, 5 * SECOND) };
        retry_at_ns = if is_done { NEVER } else { map.runtime().now_ns() + rest_ns };
    }
}

/// `None` if something has to wait for a disk or for a checkpoint.
async fn resync(map: &MapIo, disk: &Disk, behind: Behind, unchecked: &mut Unchecked) -> Option<()> {
    let (Behind { lag, mark }, pacing) = (behind, map.groups().pacing());
    let (groups, vdisk) = (map.groups(), map.groups().table().volume());
    if unchecked.get(&disk.id()).is_none_or(|(begun, _)| *begun != mark) {
        // A shared journal is not resynchronised, and ends once all have left it.
        groups.borrow().roots().journal().is_none().then_some(())?;
        // The next checkpoint must leave no log to replay there.
        if lag == Lag::Reverted {
            groups
                .borrow_mut()
                .close(|it| it.stream == Stream::Log && it.disks.contains(&disk.id()));
            let has_log = groups.table().replayed().any(|group| group.disks().contains(&disk.id()));
            groups.checkpoints().request_if(has_log);
        }
        groups.store_changes().await.then_some(())?;
        disk.note_resync(mark, vdisk, Resync::LogIsSafe);
        unchecked.insert(disk.id(), (mark, groups.table().ids().collect()));
    }
    let (_, ids) = unchecked.get_mut(&disk.id()).expect("it was begun above");
    let (mut auditor, mut report) = (Auditor::default(), ScrubReport::default());
    for (step, id) in std::mem::take(ids).into_iter().enumerate() {
        groups.runtime().pace(step).await;
        let is_on_disk =
            || groups.table().get(id).is_some_and(|it| it.disks().contains(&disk.id()));
        let mut is_right = false;
        if is_on_disk() && disk.state().takes_io() {
            let check = check_group(map, &mut auditor, id, &mut report);
            let right = pacing.in_maintenance_turn(groups.runtime(), REST_PER_COPY, check).await;
            is_right = right.contains(&disk.id());
        }
        ids.extend((!is_right && is_on_disk()).then_some(id));
    }
    (ids.is_empty() && flush(groups, disk.id()).await && groups.store_changes().await).then(|| {
        disk.note_resync(mark, vdisk, Resync::Done);
        unchecked.remove(&disk.id());
    })
}
