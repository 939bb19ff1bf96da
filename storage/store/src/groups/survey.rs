//! Reads a group's replicas, and works out from them what the group holds.
//!
//! A group can have holes, where an append failed or was cut off, and any block of any replica can
//! be bad. So every position is tried as a header, and each block is taken from wherever it is good.

use std::ops::Range;

use block::{BLOCK_BYTES, Buf, BufMut, DiskError, DiskOp, crc32c};

use super::io::{CHUNK_BLOCKS, CHUNKS_IN_FLIGHT, GroupIo, LONG_TIMEOUT_NS};
use crate::format::{Address, GroupId, GroupRef, Header, Item, Replica};
use crate::time::MILLISECOND;

/// How long to wait for a shunned disk when another replica may do as well.
const SHORT_TIMEOUT_NS: u64 = 20 * MILLISECOND;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Depth {
    /// Stop at the first replica that is whole.
    Enough,
    EveryReplica,
}

/// One replica's blocks; `None` where the disk gave an error.
pub(crate) struct Copy {
    pub replica: Replica,
    pub blocks: Vec<Option<Buf>>,
}

pub(crate) struct Survey {
    pub group: GroupRef,
    /// Whether the group is in the table, where requests on it are counted.
    in_table: bool,
    pub start: usize,
    pub copies: Vec<Copy>,
    /// The blocks that some replica has right.
    pub good: Vec<Option<Buf>>,
    /// The records that were still on their way to the disks when the reads began.
    pub under_way: Vec<Address>,
    pub records: Vec<(Address, Header)>,
}

impl Survey {
    fn scan(&mut self) {
        self.records.clear();
        self.good.fill(None);
        let mut index = 0;
        while index < self.good.len() {
            let position = (self.start + index) as u16;
            let candidates =
                |index: usize| self.copies.iter().filter_map(move |c| c.blocks[index].as_ref());
            let found = candidates(index)
                .find_map(|block| Some((block, Header::decode(block, self.group.salt, position)?)));
            let Some((block, header)) = found else {
                index += 1;
                continue;
            };
            self.good[index] = Some(block.clone());
            for (data_index, &crc) in (index + 1..self.good.len()).zip(&header.crcs) {
                self.good[data_index] = candidates(data_index).find(|b| crc32c(b) == crc).cloned();
            }
            index += header.blocks();
            self.records.push((Address { group: self.group.id, position }, header));
        }
    }

    pub fn is_whole(&self) -> bool {
        self.good.iter().all(Option::is_some)
    }

    /// Where each run of blocks begins that no known record covers.
    pub fn gaps(&self) -> impl Iterator<Item = Address> {
        let at = |position: usize| Address { group: self.group.id, position: position as u16 };
        let ends = self.records.iter().map(|(start, header)| start.plus(header.blocks()));
        let starts = self.records.iter().map(|(start, _)| *start);
        let runs = [at(self.start)].into_iter().chain(ends);
        let runs = runs.zip(starts.chain([at(self.start + self.good.len())]));
        runs.filter(|(from, to)| from.position < to.position).map(|(from, _)| from)
    }

    /// Takes the map's checksum for a block in place of a header's. False if no replica matches it.
    pub fn vouch_for(&mut self, item: &Item) -> bool {
        let index = usize::from(item.at.position) - self.start;
        // It may have been appended since.
        let Some(good) = self.good.get_mut(index) else { return true };
        if good.is_none() {
            let mut blocks = self.copies.iter().filter_map(|copy| copy.blocks[index].as_ref());
            *good = blocks.find(|block| crc32c(block) == item.crc).cloned();
        }
        good.is_some()
    }

    pub fn replicas_read(&self) -> impl Iterator<Item = Replica> {
        self.copies.iter().map(|copy| copy.replica)
    }

    pub fn has_read(&self, replica: Replica) -> bool {
        self.replicas_read().any(|read| read == replica)
    }

    pub fn read_every_replica(&self) -> bool {
        self.copies.len() == self.group.replicas.len()
    }

    /// Whether every block of some replica could be read, right or wrong.
    pub fn has_copy_without_errors(&self) -> bool {
        self.copies.iter().any(|copy| copy.blocks.iter().all(Option::is_some))
    }

    /// Whether some position gave an error on every replica, so that anything may be there.
    pub fn has_blind_spot(&self) -> bool {
        self.is_blind_without(|_| false)
    }

    /// The same, if some replicas prove nothing by what they lack.
    pub fn is_blind_without(&self, is_doubted: impl Fn(Replica) -> bool) -> bool {
        let believed: Vec<_> = self.copies.iter().filter(|it| !is_doubted(it.replica)).collect();
        let is_unseen = |index: usize| believed.iter().all(|copy| copy.blocks[index].is_none());
        (0..self.good.len()).any(|index| self.good[index].is_none() && is_unseen(index))
    }

    pub fn good_block(&self, at: Address) -> Option<&Buf> {
        self.good.get(usize::from(at.position) - self.start)?.as_ref()
    }

    /// The good block, or else whatever a replica has there. The map may still vouch for it.
    fn any_block(&self, at: Address) -> Option<&Buf> {
        let index = usize::from(at.position) - self.start;
        let mut copies = self.copies.iter();
        self.good_block(at).or_else(|| copies.find_map(|copy| copy.blocks.get(index)?.as_ref()))
    }

    /// The data blocks and map pages of all records.
    pub fn items(&self) -> impl Iterator<Item = Item> {
        self.records.iter().flat_map(|(start, header)| header.items(*start))
    }

    /// The caller holds the group, if it is in the table.
    pub async fn read(
        io: &GroupIo,
        group: GroupRef,
        in_table: bool,
        positions: Range<usize>,
        depth: Depth,
    ) -> Self {
        let mut unread = group.replicas.clone();
        let (start, good) = (positions.start, vec![None; positions.len()]);
        let under_way = io.borrow().appends().attempts_on(group.id).collect();
        let (copies, records) = Default::default();
        let mut survey = Self { group, in_table, start, copies, good, under_way, records };
        while let Some(replica) = io.with(|_, disks| {
            unread.retain(|replica| disks.works(replica.disk));
            let ids: Vec<_> = unread.iter().map(|replica| replica.disk).collect();
            let (bytes, now_ns) = (CHUNK_BLOCKS * BLOCK_BYTES, disks.now_ns());
            let best = |_| disks.io_mut().placer().choose_read(&ids, bytes, now_ns);
            ids.first().map(best).map(|index| unread.remove(index))
        }) {
            let can_do_without =
                depth == Depth::Enough && (!unread.is_empty() || !survey.copies.is_empty());
            let timeout_ns = if can_do_without { SHORT_TIMEOUT_NS } else { LONG_TIMEOUT_NS };
            let pinned = in_table.then_some(survey.group.id);
            if let Some(blocks) = read_replica(io, pinned, replica, &positions, timeout_ns).await {
                survey.copies.push(Copy { replica, blocks });
                survey.scan();
                if depth == Depth::Enough && survey.is_whole() {
                    break;
                }
            }
        }
        survey
    }

    /// Surveys what a group of the table holds so far, and keeps its slots for as long as `work` runs.
    pub async fn hold<T>(
        groups: &GroupIo,
        id: GroupId,
        depth: Depth,
        work: impl AsyncFnOnce(Self) -> T,
    ) -> Option<T> {
        let used_blocks = groups.table().get(id)?.used_blocks;
        let group = groups.table().reference(id);
        groups.borrow_mut().hold(id);
        let result =
            work(Self::read(groups, group, true, 0..used_blocks.into(), depth).await).await;
        groups.borrow_mut().let_go(id);
        Some(result)
    }

    /// Gives a replica the blocks that it lacks and another has. Returns those, by position, and
    /// whether it has them now.
    pub async fn mend(&self, groups: &GroupIo, copy: &Copy) -> (Vec<Option<Buf>>, bool) {
        let lacking = |(good, own): (&Option<Buf>, &Option<Buf>)| {
            let good = good.as_ref()?;
            let has = |own: &Buf| own.as_ptr() == good.as_ptr() || **own == **good;
            (!own.as_ref().is_some_and(has)).then(|| good.clone())
        };
        let lacking: Vec<_> = self.good.iter().zip(&copy.blocks).map(lacking).collect();
        let group = self.in_table.then_some(self.group.id);
        let is_mended = groups.write_replica(group, copy.replica, self.start, &lacking).await;
        (lacking, is_mended)
    }

    /// Writes the group to a new slot.
    pub async fn write_copy(&self, groups: &GroupIo, to: Replica) -> bool {
        let (group, used_blocks) = (self.group.id, groups.table()[self.group.id].used_blocks);
        let positions = (0..used_blocks).map(|position| Address { group, position });
        let blocks: Vec<_> = positions.map(|at| self.any_block(at).cloned()).collect();
        groups.write_replica(Some(group), to, 0, &blocks).await
    }
}

/// `None` if the disk hangs, has failed or is out of reach.
async fn read_replica(
    groups: &GroupIo,
    group: Option<GroupId>,
    replica: Replica,
    positions: &Range<usize>,
    timeout_ns: u64,
) -> Option<Vec<Option<Buf>>> {
    let read = |positions: Range<usize>| {
        let offset = groups.disks().byte_offset(replica, positions.start);
        let into = BufMut::new(positions.len() * BLOCK_BYTES);
        groups.send(group, replica, DiskOp::Read { offset, into })
    };
    let answer = async |reply| match groups.disk_answer(replica.disk, reply, timeout_ns).await? {
        Err(DiskError::Unreachable) => None,
        result => Some(result.ok().flatten()),
    };
    let works = || groups.disks().working(replica.disk).map(|_| ());
    // More reads would only pile up behind those already given up on.
    let silent_since_ns = groups.disks().io().silent_since_ns(replica.disk);
    if silent_since_ns.saturating_add(timeout_ns) <= groups.runtime().now_ns() {
        return None;
    }
    let mut blocks = Vec::with_capacity(positions.len());
    for batch in pieces(positions.clone(), CHUNK_BLOCKS * CHUNKS_IN_FLIGHT) {
        works()?;
        let reads: Vec<_> =
            pieces(batch, CHUNK_BLOCKS).map(|chunk| (chunk.clone(), read(chunk))).collect();
        for (chunk, reply) in reads {
            if let Some(data) = answer(reply).await? {
                let bytes = pieces(0..data.len(), BLOCK_BYTES);
                blocks.extend(bytes.map(|bytes| Some(data.slice(bytes))));
                continue;
            }
            // One bad sector fails the whole read.
            for block in pieces(chunk, 1) {
                works()?;
                blocks.push(answer(read(block)).await?);
            }
        }
    }
    works().map(|()| blocks)
}

fn pieces(range: Range<usize>, len: usize) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(len).map(move |start| start..(start + len).min(range.end))
}
