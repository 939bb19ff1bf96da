//! Writes and reads the group table: a chain of parts, the newest first, each amending those before.

use std::ops::Range;

use block::{BLOCK_BYTES, Buf, crc32c};
use rustc_hash::FxHashSet;

use super::survey::Depth;
use super::{STEPS_PER_TURN, Task};
use crate::format::{
    Address, Checkpoint, Content, Extent, GroupId, Layer, LayerId, MAX_RECORD_BLOCKS, RecordRef,
    Role, Row, TablePart,
};
use crate::interface::OpenError;
use crate::shard::Shard;
use crate::volume::{Record, Stage, Stream, Volume};

/// Bounds what recovery reads beyond the table itself.
const MAX_AMENDMENTS: usize = 64;

/// What each checkpoint stores whole, beside the rows.
#[derive(Default)]
pub(super) struct Appendix {
    pub layers: Vec<Layer>,
    pub unreadable: Vec<Range<u64>>,
}

#[derive(Default)]
pub(super) struct TableWriter {
    /// Since the table was last written whole; unknown after a restart.
    amendments: Option<usize>,
}

impl TableWriter {
    /// Writes the table as checkpoint `number` leaves it, and retires the groups that are empty.
    /// Returns the newest part, and the groups of all parts.
    pub async fn write(
        &mut self,
        task: &Task,
        number: u64,
        mut appendix: Appendix,
    ) -> (RecordRef, Vec<GroupId>) {
        let (mut previous, mut holders, ids) = task.with(|volume, shard| {
            let allowed =
                (volume.table.len() / shard.tuning.rows_per_amendment).min(MAX_AMENDMENTS);
            let may_amend = !std::mem::take(&mut volume.whole_table_wanted);
            self.amendments = match self.amendments {
                Some(count) if may_amend && count < allowed => Some(count + 1),
                _ => Some(0),
            };
            let stored =
                volume.roots.next.checkpoint.as_ref().filter(|_| self.amendments != Some(0));
            let holders = stored.map_or(Vec::new(), |_| volume.table_groups.clone());
            (
                stored.map(|stored| stored.table.clone()),
                holders,
                volume.table.ids().collect::<Vec<_>>(),
            )
        });
        let is_whole = previous.is_none();
        let mut rows = Vec::new();
        for ids in ids.chunks(STEPS_PER_TURN) {
            task.with(|volume, shard| {
                for &id in ids {
                    let may_retire = || !holders.contains(&id);
                    let (row, changed) = settle_row(volume, shard, id, number, may_retire);
                    rows.extend(
                        row.filter(|row| if is_whole { row.role != Role::Free } else { changed }),
                    );
                }
            });
            while rows.len() >= TablePart::rows_that_fit(MAX_RECORD_BLOCKS) {
                previous = Some(
                    write_part(task, previous, (&mut rows, &mut appendix), &mut holders).await,
                );
            }
            task.pause().await;
        }
        loop {
            let newest = write_part(task, previous, (&mut rows, &mut appendix), &mut holders).await;
            // The root that stops listing a slot must be the one that keeps it.
            if rows.is_empty() {
                task.with(|volume, shard| {
                    for id in volume.keep_for_fallback(shard) {
                        rows.extend(settle_row(volume, shard, id, number, || false).0);
                    }
                });
            }
            if rows.is_empty() && appendix.layers.is_empty() && appendix.unreadable.is_empty() {
                return (newest, holders);
            }
            previous = Some(newest);
        }
    }
}

/// The group's row as of checkpoint `number`, and whether it differs from the stored one.
fn settle_row(
    volume: &mut Volume,
    shard: &Shard,
    id: GroupId,
    number: u64,
    may_retire: impl Fn() -> bool,
) -> (Option<Row>, bool) {
    if volume.table.get(id).is_none() && !volume.table.is_kept(id) {
        return (None, false);
    }
    let may_drop_kept = volume.may_drop_kept();
    let group = &mut volume.table[id];
    if matches!(group.stage, Stage::Cleaned { generation } if generation < number) {
        group.stage = Stage::Closed { generation: 0 };
        group.uncleanable = true;
        group.set_reclaiming(shard, false);
    }
    let is_settled = group.is_settled_by(number);
    // Whatever settles now was last stored as a group to replay.
    let changed = std::mem::take(&mut group.changed)
        || !(group.is_settled_by(number - 1) || group.stage == Stage::Kept);
    let role = match group.stage {
        Stage::Kept if may_drop_kept => Role::Free,
        _ if is_settled && group.live_blocks == 0 && may_retire() => Role::Free,
        Stage::Open | Stage::Closed { .. } if group.stream == Stream::Log && !is_settled => {
            Role::Replay
        }
        _ if group.stream == Stream::Meta => Role::Meta,
        _ => Role::Data,
    };
    let (used_blocks, live_blocks, born) = (group.used_blocks, group.live_blocks, group.born);
    if role == Role::Free {
        if group.is_unsure() {
            volume.sharing.unsure.extend(group.replicas.drain(..));
        }
        volume.table.retire(shard, id, number);
        volume.take_stock_of(shard, id);
    }
    let row = Row { group: volume.stored_reference(id), role, used_blocks, live_blocks, born };
    (Some(row), changed || role == Role::Free)
}

fn take_what_fits<T>(items: &mut Vec<T>, room: &mut usize) -> Vec<T> {
    let count = items.len().min(*room);
    *room -= count;
    items.drain(..count).collect()
}

async fn write_part(
    task: &Task,
    mut previous: Option<RecordRef>,
    (rows, appendix): (&mut Vec<Row>, &mut Appendix),
    holders: &mut Vec<GroupId>,
) -> RecordRef {
    let mut blocks = 0;
    let at = task
        .append_meta(|room| {
            let mut room = TablePart::rows_that_fit(room);
            let part = TablePart {
                previous: previous.take(),
                rows: take_what_fits(rows, &mut room),
                layers: take_what_fits(&mut appendix.layers, &mut room),
                unreadable: take_what_fits(&mut appendix.unreadable, &mut room),
            };
            let data = Buf::copy_from(&part.encode());
            let mut record = Record::default();
            record.header.crcs.extend(data.chunks(BLOCK_BYTES).map(crc32c));
            let count = record.header.crcs.len() as u32;
            record.header.extents.push(Extent {
                content: Content::Table,
                layer: LayerId(0),
                first: 0,
                count,
            });
            record.data.push(data);
            blocks = record.header.blocks() as u16;
            record
        })
        .await;
    holders.push(at.group);
    task.with(|volume, _| {
        volume.table_groups.push(at.group);
        RecordRef { group: volume.stored_reference(at.group), position: at.position, blocks }
    })
}

/// Gives the stored table's rows. Returns where its parts are, and its appendix.
pub(super) async fn read(
    task: &Task,
    checkpoint: &Checkpoint,
    mut take_row: impl FnMut(Row),
) -> Result<(Vec<RecordRef>, Appendix), OpenError> {
    let (mut seen, mut parts) = (FxHashSet::default(), Vec::new());
    let (mut next, mut appendix) = (Some(checkpoint.table.clone()), Appendix::default());
    let base = task.volume.borrow().spec.disk_base;
    while let Some(part) = next {
        let part = RecordRef { group: part.group.shifted(base), ..part };
        let positions = usize::from(part.position)..usize::from(part.position + part.blocks);
        let _turn = task.recovery_turn().await;
        let survey = task.survey(part.group.clone(), false, positions, Depth::EveryReplica).await;
        let header = Address { group: part.group.id, position: part.position };
        let data = (1..part.blocks.into())
            .map(|index| survey.good_block(header.plus(index)).map(|b| &**b));
        let decoded =
            data.collect::<Option<Vec<_>>>().and_then(|data| TablePart::decode(&data.concat()));
        let Some(TablePart { previous, rows, layers, unreadable }) = decoded else {
            let disks = part.group.replicas.iter().map(|replica| replica.disk).collect();
            return Err(OpenError::TableUnreadable { disks });
        };
        let newest_rows = rows.into_iter().filter(|row| seen.insert(row.group.id));
        let used_rows = newest_rows.filter(|row| row.role != Role::Free);
        used_rows.for_each(|row| take_row(Row { group: row.group.shifted(base), ..row }));
        appendix.layers.extend(layers);
        appendix.unreadable.extend(unreadable);
        // Any more are an earlier checkpoint's.
        appendix.layers.truncate(checkpoint.layers as usize);
        appendix.unreadable.truncate(checkpoint.unreadable.into());
        parts.push(part);
        next = previous;
    }
    Ok((parts, appendix))
}
