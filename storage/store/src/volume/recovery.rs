//! Opens a vDisk: the last checkpoint, and then every record after it.

use crate::format::Root;
use crate::groups::{CHUNK_BLOCKS, Depth, Restoration, Survey};
use crate::interface::OpenError;
use crate::journal::{Journal, Replay};
use crate::map::MapIo;
use crate::repair::Auditor;
use crate::runtime::Shared;
use crate::shard::Pacing;
use crate::space::{Space, cleaner, rank_victims};

pub(super) async fn recover(
    map: &MapIo,
    journal: &Shared<Journal>,
    space: &Shared<Space>,
    pacing: &Pacing,
) -> Result<(), OpenError> {
    let (groups, root) = (map.groups(), journal.borrow().roots().next().clone());
    let has_large_groups = groups.disks().members().group_blocks() > CHUNK_BLOCKS;
    let _opening = (root != Root::default() && has_large_groups).then(|| pacing.begin_opening());
    root.check_version()?;
    let (mut table, mut first_sequence) = (Restoration::default(), 1);
    if let Some(checkpoint) = root.checkpoint {
        first_sequence = checkpoint.next_sequence;
        let appendix = table.read_table(groups, pacing, &checkpoint).await?;
        map.borrow_mut().restore(
            checkpoint.height,
            appendix,
            groups.disks().members().count_working(),
        );
    }
    let replay = Replay::read(groups, pacing, &mut table, (root.seeds, first_sequence)).await?;
    table.install(groups, replay.next_sequence())?;
    replay.records().for_each(|(header, pointer_to)| map.borrow_mut().replay(header, pointer_to));
    map.borrow_mut().end_replay();
    journal.borrow_mut().resume_after(&replay);
    keep_last_copies(map, pacing, table, replay).await;
    cleaner::vacate_last_meta_group(map, pacing).await;
    let ranked = rank_victims(groups).await;
    space.borrow_mut().victims_mut().replace(ranked);
    Ok(())
}

/// Gives a group back the replicas that were dropped, if the others have lost a block in use.
async fn keep_last_copies(map: &MapIo, pacing: &Pacing, table: Restoration, replay: Replay) {
    let mut auditor = Auditor::default();
    for id in replay.suspects().filter(|&id| table.dropped_from(id).next().is_some()) {
        let _turn = pacing.recovery_turn(map.runtime()).await;
        let audit = async |mut survey| auditor.audit(map, &mut survey).await;
        let audit = Survey::hold(map.groups(), id, Depth::EveryReplica, audit).await;
        let Some(audit) = audit.filter(|audit| !audit.is_clean()) else { continue };
        audit.lacking.iter().for_each(|item| _ = map.borrow_mut().note_unreadable(item.place));
        map.borrow_mut().damage_mut().doubt();
        table.take_back(map.groups(), id);
    }
}
