//! Opens a vDisk: the last checkpoint, and then every record after it.

use crate::format::{PageId, Pointer};
use crate::groups::{CHUNK_BLOCKS, Depth, GroupIo, Restoration, Stream, Survey};
use crate::interface::OpenError;
use crate::journal::{Journal, Replay, header_of};
use crate::map::MapIo;
use crate::pool::{Found, Verdict};
use crate::repair::Auditor;
use crate::root::Root;
use crate::runtime::{POLL_NS, Shared};
use crate::shard::Record;
use crate::space::{Space, cleaner, rank_victims};

pub(super) async fn recover(
    map: MapIo,
    journal: Shared<Journal>,
    space: Shared<Space>,
) -> Result<(), OpenError> {
    let (map, groups) = (&map, map.groups());
    let (root, pacing) = (groups.borrow().roots().next().clone(), groups.pacing());
    // First, so that no journal is still being recovered once every vDisk has been tried.
    let Found { entries, verdict } = await_journal(groups, &root).await;
    if let Verdict::Incomplete(cause) = verdict {
        return Err(OpenError::JournalUnreadable { cause });
    }
    let has_journal = root.journal.is_some();
    let has_large_groups = groups.disks().group_blocks() > CHUNK_BLOCKS;
    let _opening = (root != Root::default() && has_large_groups).then(|| pacing.begin_opening());
    let mut table = read_checkpoint(map, &root).await?;
    let replay = Replay::read(groups, &mut table, root).await?;
    table.install(groups, replay.next_sequence())?;
    for (header, pointer_to) in replay.records() {
        map.borrow_mut().replay(header, replay.must_copy(header.sequence), pointer_to);
    }
    replay.partly_read().for_each(|id| table.take_back(groups, id));
    map.borrow_mut().end_replay();
    if has_journal {
        let checkpoints = groups.checkpoints();
        checkpoints.recovered(verdict == Verdict::Final && checkpoints.is_readable(), true);
    }
    journal.borrow_mut().resume_after(&replay, entries, map.borrow().layers().head());
    keep_last_copies(map, table, replay).await;
    cleaner::vacate_last_meta_group(map).await;
    let ranked = rank_victims(groups).await;
    space.borrow_mut().victims_mut().set_ranked(ranked);
    Ok(())
}

/// The same for a vDisk that does not open so: it does without the records that cannot be read.
pub(super) async fn salvage(map: MapIo, journal: Shared<Journal>) -> Result<(), OpenError> {
    let root = map.groups().borrow().roots().next().clone();
    let found = await_journal(map.groups(), &root).await;
    let mut table = read_checkpoint(&map, &root).await?;
    let replay = Replay::salvage(map.groups(), &mut table, root).await;
    table.install_for_salvage(map.groups());
    replay
        .records()
        .for_each(|(header, pointer_to)| map.borrow_mut().replay(header, false, pointer_to));
    map.borrow_mut().end_replay();
    journal.borrow_mut().resume_after(&replay, found.entries, map.borrow().layers().head());
    Ok(())
}

/// What the shared journal that the root names has of the vDisk.
async fn await_journal(groups: &GroupIo, root: &Root) -> Found {
    let Some(journal) = root.journal else { return Found::default() };
    let found = groups.until(|groups_now, disks| {
        // Another shard may be reading it.
        groups.runtime().wake_at(disks.now_ns() + POLL_NS);
        disks.pool().old_journals().found_for(journal.id, groups_now.table().volume())
    });
    found.await
}

/// Gives the map the blocks that only a shared journal had, for recovery's checkpoint to take in.
pub(super) async fn store_recovered(map: &MapIo, journal: &Shared<Journal>) {
    let recovered = journal.borrow().deferred().recovered();
    let mut rest = &recovered[..];
    while !rest.is_empty() {
        let mut stored = &rest[..0];
        let make = |room: usize| {
            (stored, rest) = rest.split_at(room.min(rest.len()));
            let blocks = stored.iter();
            Record::of(blocks.map(|(it, data)| (it.layer, PageId::block(it.block), it.crc, data)))
        };
        let start = map.groups().append_for_checkpoint(Stream::Drained, make).await;
        for (index, (entry, _)) in stored.iter().enumerate() {
            let pointer = Pointer::Stored { at: start.plus(1 + index), crc: entry.crc };
            map.borrow_mut().replay(&header_of(entry), false, |_| Some(pointer));
        }
    }
    journal.borrow_mut().deferred_mut().clear();
}

async fn read_checkpoint(map: &MapIo, root: &Root) -> Result<Restoration, OpenError> {
    root.check_version()?;
    let (groups, mut table) = (map.groups(), Restoration::default());
    if let Some(checkpoint) = &root.checkpoint {
        let appendix = table.read_table(groups, checkpoint).await?;
        map.borrow_mut().restore(checkpoint.height, appendix, groups.disks().count_working());
    }
    Ok(table)
}

/// Gives a group back the replicas that were dropped, if the others have lost a block in use.
async fn keep_last_copies(map: &MapIo, table: Restoration, replay: Replay) {
    let mut auditor = Auditor::default();
    for id in replay.suspects().filter(|&id| table.dropped_from(id).next().is_some()) {
        let size = map.groups().table()[id].size;
        let _turn = map.groups().recovery_turn(size).await;
        let audit = async |mut survey| auditor.audit(map, &mut survey).await;
        let audit = Survey::hold(map.groups(), id, Depth::EveryReplica, audit).await;
        let Some(audit) = audit.filter(|audit| !audit.is_clean()) else { continue };
        audit.lacking.iter().for_each(|item| _ = map.borrow_mut().note_unreadable(item.place));
        map.borrow_mut().damage_mut().doubt();
        table.take_back(map.groups(), id);
    }
}
