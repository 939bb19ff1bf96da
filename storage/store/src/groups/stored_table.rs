//! Writes the group table: a chain of parts, the newest first, each amending those before.

use std::ops::Range;

use block::{BLOCK_BYTES, Buf, crc32c};

use super::io::GroupIo;
use super::table::{Stream, Table};
use crate::format::{
    Address, Content, Extent, GroupId, Layer, LayerId, MAX_RECORD_BLOCKS, RecordRef, Role, Row,
    TablePart,
};
use crate::runtime::STEPS_PER_TURN;
use crate::shard::Record;

/// Bounds what recovery reads beyond the table itself.
const MAX_AMENDMENTS: usize = 64;
/// The groups that the chain may take up however little the vDisk holds.
const FEW_HOLDERS: usize = 4;

/// What each checkpoint stores whole, beside the rows.
#[derive(Default)]
pub(crate) struct Appendix {
    pub layers: Vec<Layer>,
    pub unreadable: Vec<Range<u64>>,
}

#[derive(derive_new::new)]
pub(crate) struct TableWriter {
    io: GroupIo,
    /// Since the table was last written whole; unknown after a restart.
    #[new(default)]
    amendments: Option<usize>,
}

/// What is still to go into parts, and where the last went.
struct Chain {
    rows: Vec<Row>,
    appendix: Appendix,
    previous: Option<RecordRef>,
    holders: Vec<GroupId>,
}

impl TableWriter {
    /// Writes the table as the running checkpoint leaves it, and retires the groups that are empty.
    /// Returns the newest part, which was `stored`, and the groups of all parts.
    pub async fn write(
        &mut self,
        stored: Option<RecordRef>,
        appendix: Appendix,
    ) -> (RecordRef, Vec<GroupId>) {
        let (io, tuning) = (&self.io, self.io.pacing().tuning());
        let allowed = (io.table().len() / tuning.rows_per_amendment).min(MAX_AMENDMENTS);
        let is_wanted = io.borrow_mut().table_mut().set_rewrite_wanted(false);
        let may_amend = !is_wanted && !outweighs_contents(&io.table());
        self.amendments = match self.amendments {
            Some(count) if may_amend && count < allowed => Some(count + 1),
            _ => Some(0),
        };
        let previous = stored.filter(|_| self.amendments != Some(0));
        let is_whole = previous.is_none();
        let holders = if is_whole { Vec::new() } else { io.table().stored_in().to_vec() };
        let mut chain = Chain { rows: Vec::new(), appendix, previous, holders };
        let ids: Vec<_> = io.table().ids().collect();
        for ids in ids.chunks(STEPS_PER_TURN) {
            io.with(|groups, disks| {
                let rows = ids.iter().filter_map(|&id| {
                    let (row, changed) = groups.settle_row(disks, id, &chain.holders)?;
                    if is_whole { row.role != Role::Free } else { changed }.then_some(row)
                });
                chain.rows.extend(rows);
            });
            while chain.rows.len() >= TablePart::rows_that_fit(MAX_RECORD_BLOCKS) {
                chain.write_part(io).await;
            }
            io.runtime().pause().await;
        }
        loop {
            let newest = chain.write_part(io).await;
            let Chain { rows, appendix, .. } = &mut chain;
            // The root that stops listing a slot must be the one that keeps it.
            if rows.is_empty() {
                io.with(|groups, disks| {
                    for id in groups.keep_for_fallback(disks) {
                        rows.extend(groups.settle_row(disks, id, &[id]).map(|(row, _)| row));
                    }
                });
            }
            if rows.is_empty() && appendix.layers.is_empty() && appendix.unreadable.is_empty() {
                return (newest, chain.holders);
            }
        }
    }
}

/// Whether the chain takes up more groups than hold anything, as it can after a large trim.
fn outweighs_contents(table: &Table) -> bool {
    let holders = table.stored_in().chunk_by(|a, b| a == b).count();
    let mut in_use = table.groups().filter(|group| group.live_blocks > 0);
    holders > FEW_HOLDERS && in_use.nth(holders - 1).is_none()
}

fn take_what_fits<T>(items: &mut Vec<T>, room: &mut usize) -> Vec<T> {
    let count = items.len().min(*room);
    *room -= count;
    items.drain(..count).collect()
}

impl Chain {
    async fn write_part(&mut self, groups: &GroupIo) -> RecordRef {
        let mut blocks = 0;
        let at = groups.append_for_checkpoint(Stream::Meta, |room| {
            let mut room = TablePart::rows_that_fit(room);
            let part = TablePart {
                previous: self.previous.take(),
                rows: take_what_fits(&mut self.rows, &mut room),
                layers: take_what_fits(&mut self.appendix.layers, &mut room),
                unreadable: take_what_fits(&mut self.appendix.unreadable, &mut room),
            };
            let (data, mut record) = (Buf::copy_from(&part.encode()), Record::default());
            record.header.crcs.extend(data.chunks(BLOCK_BYTES).map(crc32c));
            let (content, count) = (Content::Table, record.header.crcs.len() as u32);
            record.header.extents.push(Extent { content, layer: LayerId(0), first: 0, count });
            record.data.push(data);
            blocks = record.header.blocks() as u16;
            record
        });
        let Address { group, position } = at.await;
        self.holders.push(group);
        groups.borrow_mut().table_mut().stored_in_mut().push(group);
        let part = RecordRef { group: groups.table().stored_reference(group), position, blocks };
        self.previous.insert(part).clone()
    }
}
