//! Gives a group's replicas the blocks that a survey found on another, and counts their disks' damage.

use block::Buf;

use crate::format::{Address, Content, Header, Replica};
use crate::groups::{Copy, Survey};
use crate::map::MapIo;

/// Returns how many of the blocks were damage, and the replicas that could not be put right.
pub(crate) async fn mend(map: &MapIo, survey: &Survey) -> (u64, Vec<Replica>) {
    let (mut mended, mut unmended) = (0, Vec::new());
    for copy @ Copy { replica, .. } in &survey.copies {
        let (lacking, is_mended) = survey.mend(map.groups(), copy).await;
        unmended.extend((!is_mended).then_some(*replica));
        let count = damage(map, survey, copy, &lacking).await;
        let disks = map.groups().disks();
        if count > 0 && disks.get(replica.disk).is_some_and(|it| !it.was_reverted()) {
            disks.note_bad(replica.disk, count);
            if let Some(disk) = disks.working(replica.disk).filter(|_| is_mended) {
                disk.note_mended(count);
                mended += count as u64;
            }
        }
    }
    (mended, unmended)
}

/// How many of the blocks that a replica lacks are its disk's fault.
async fn damage(map: &MapIo, survey: &Survey, copy: &Copy, lacking: &[Option<Buf>]) -> usize {
    let mut damage = 0;
    for (start, header) in &survey.records {
        let first = usize::from(start.position) - survey.start;
        let span = first..lacking.len().min(first + header.blocks());
        let count = lacking[span.clone()].iter().flatten().count();
        let gave_an_error = copy.blocks[span].iter().any(Option::is_none);
        if count > 0 && (gave_an_error || was_written(map, survey, *start, header).await) {
            damage += count;
        }
    }
    damage
}

/// Whether the record is known to have reached every replica before it was read. An append that
/// failed or was cut off leaves nothing in use, and so looks like one that has been overwritten.
async fn was_written(map: &MapIo, survey: &Survey, start: Address, header: &Header) -> bool {
    if survey.under_way.contains(&start) {
        return false;
    }
    match header.extents.iter().any(|extent| extent.content == Content::Table) {
        true => map.groups().table().stored_in().contains(&start.group),
        false => !map.live_items(header.items(start)).await.is_empty(),
    }
}
