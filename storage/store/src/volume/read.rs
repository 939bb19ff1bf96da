//! Turns a read into fetches, and their answers into its bytes.

use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, Buf};

use super::fetch::{Fetcher, MAX_FETCH_BLOCKS};
use super::parent_reads::{Asker, Finding, Question, Waiter};
use super::walk::{Abreast, MAX_ABREAST, Miss};
use super::{Phase, Volume, blocks_of};
use crate::format::{Address, LayerId, PageId, Pointer};
use crate::shard::{PageKey, Shard};

#[derive(Clone, Copy)]
pub(super) enum Reader {
    Host {
        tag: u64,
    },
    Clone(Asker),
    /// A write of part of a block, which needs the rest.
    Patch(usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    Data,
    /// One byte for each block, which says whether it is mapped.
    Allocation,
}

pub(super) struct Read {
    reader: Reader,
    /// `None` for the head, whichever layer that is by now.
    pub snapshot: Option<LayerId>,
    wanted: Wanted,
    bytes: Range<u64>,
    next_block: u64,
    /// Whole blocks, in order. A piece is zeros until its fetch says otherwise.
    pieces: Vec<Buf>,
    /// The source's answers, each for one of the pieces.
    from_source: Vec<(usize, Vec<Buf>)>,
    is_scan: bool,
    /// A piece that should move up a tier once it has come, and where it is.
    hot_piece: Option<(usize, Address)>,
    /// Fetches and parent reads in flight, and one more until every block has been looked up.
    awaited: u32,
    error: Option<BlockError>,
    /// A failed read is tried again block by block, as each may be good on a different replica.
    block_by_block: bool,
}

/// Blocks that one piece covers.
struct Run {
    blocks: Range<u64>,
    origin: Origin,
}

enum Origin {
    Zeros,
    Source,
    /// Neighbours in a group, and their checksums.
    Group(Address, Vec<u32>),
    /// Mapped, which is all that the reader wants to know.
    Anywhere,
}

impl Run {
    fn takes(&self, pointer: Pointer, max_stored: usize) -> bool {
        match (&self.origin, pointer) {
            (Origin::Group(start, crcs), Pointer::Stored { at, .. }) => {
                crcs.len() < max_stored && start.plus(crcs.len()) == at
            }
            (Origin::Zeros, Pointer::Unmapped)
            | (Origin::Source, Pointer::InSource)
            | (Origin::Anywhere, Pointer::Stored { .. } | Pointer::Lost) => true,
            _ => false,
        }
    }
}

impl Volume {
    pub(super) fn read(
        &mut self,
        shard: &mut Shard,
        snapshot: Option<LayerId>,
        wanted: Wanted,
        bytes: Range<u64>,
        reader: Reader,
    ) {
        let is_scan = self.is_scan(&bytes);
        let id = self.reads.insert(Read {
            is_scan,
            hot_piece: None,
            reader,
            snapshot,
            wanted,
            next_block: blocks_of(&bytes).start,
            bytes,
            pieces: shard.spare_buf_lists.pop().unwrap_or_default(),
            from_source: Vec::new(),
            awaited: 1,
            error: None,
            block_by_block: false,
        });
        self.new_reads.push_back(id);
        if shard.is_shared() && matches!(reader, Reader::Host { .. }) {
            self.reads[id].awaited += 1;
            self.sharing.unconfirmed.push_back((shard.sharing.begun_round + 1, id));
            shard.sharing.wants_round = true;
        }
    }

    /// Reads start in a turn, when the time is known. After a crash those of the head may have to
    /// wait for recovery's checkpoint, and fail if none can come.
    pub(super) fn start_new_reads(&mut self, shard: &mut Shard) {
        if self.phase == Phase::Opening {
            return;
        }
        let is_stuck = self.stalled.is_some()
            || self.roots.is_overdue(shard.now_ns)
            || self.is_marooned(shard);
        let must_wait = !self.readable && shard.may_allocate && !is_stuck;
        let mut firsts = Abreast::new();
        for left in (1..=self.new_reads.len()).rev() {
            if firsts.is_empty() && left > 1 {
                firsts = self.look_up_first_blocks(shard, left.min(MAX_ABREAST));
                firsts.reverse();
            }
            let id = self.new_reads.pop_front().expect("counted above");
            let first = firsts.pop().flatten();
            let read = &self.reads[id];
            if read.snapshot.is_some()
                || (self.readable && !self.is_in_doubt(&blocks_of(&read.bytes)))
            {
                self.look_up_read(shard, id, first);
            } else if must_wait {
                self.new_reads.push_back(id);
            } else {
                self.fail_read(shard, id, BlockError::Unavailable);
            }
        }
    }

    /// Where the next new reads begin: at most `count` of them, and all of one view.
    fn look_up_first_blocks(&self, shard: &Shard, count: usize) -> Abreast<Option<Pointer>> {
        let snapshot = self.reads[self.new_reads[0]].snapshot;
        let Some(view) = self.view_of(snapshot) else { return Abreast::new() };
        let reads = self.new_reads.iter().take(count).map(|&id| &self.reads[id]);
        let reads = reads.take_while(|read| read.snapshot == snapshot);
        let blocks: Abreast<_> = reads.map(|read| read.next_block).collect();
        self.look_up_abreast(shard, view, &blocks)
    }

    fn view_of(&self, snapshot: Option<LayerId>) -> Option<LayerId> {
        match snapshot {
            Some(layer) => (self.keeps(layer) && self.map.can_show(layer)).then_some(layer),
            None => Some(self.map.head()),
        }
    }

    /// Stops at a page that the cache lacks, and can go on from there. `first` is where its next
    /// block is, if that is known.
    fn look_up_read(&mut self, shard: &mut Shard, id: usize, mut first: Option<Pointer>) {
        let read = &self.reads[id];
        let Some(view) = self.view_of(read.snapshot) else {
            return self.fail_read(shard, id, BlockError::Unavailable);
        };
        let max_stored = if read.block_by_block { 1 } else { MAX_FETCH_BLOCKS };
        let (wanted, mut run) = (read.wanted, None::<Run>);
        for block in read.next_block..blocks_of(&read.bytes).end {
            let found = first.take().map_or_else(|| self.look_up(shard, view, block), Ok);
            let ends = |run: &mut Run| !found.is_ok_and(|pointer| run.takes(pointer, max_stored));
            if let Some(run) = run.take_if(ends) {
                self.add_piece(shard, id, run);
            }
            let pointer = match found {
                Ok(Pointer::Lost) if wanted == Wanted::Data => {
                    self.note_unreadable(PageId::block(block));
                    self.reads[id].error = Some(BlockError::Unreadable);
                    continue;
                }
                Ok(pointer) => pointer,
                Err(miss) => {
                    self.reads[id].next_block = block;
                    return self.wait_for_page(shard, id, miss);
                }
            };
            let run = run.get_or_insert_with(|| {
                let origin = match pointer {
                    Pointer::Unmapped => Origin::Zeros,
                    Pointer::InSource => Origin::Source,
                    Pointer::Stored { at, .. } if wanted == Wanted::Data => {
                        Origin::Group(at, shard.spare_crc_lists.pop().unwrap_or_default())
                    }
                    _ => Origin::Anywhere,
                };
                Run { blocks: block..block, origin }
            });
            if let (Origin::Group(_, crcs), Pointer::Stored { crc, .. }) =
                (&mut run.origin, pointer)
            {
                crcs.push(crc);
            }
            run.blocks.end += 1;
        }
        if let Some(run) = run {
            self.add_piece(shard, id, run);
        }
        self.one_less_awaited(shard, id);
    }

    fn add_piece(&mut self, shard: &mut Shard, id: usize, Run { blocks, origin }: Run) {
        let read = &mut self.reads[id];
        let (index, count) = (read.pieces.len(), (blocks.end - blocks.start) as usize);
        read.pieces.push(match read.wanted {
            Wanted::Data => shard.zeros.slice(0..count * BLOCK_BYTES),
            Wanted::Allocation => {
                Buf::copy_from(&vec![u8::from(matches!(origin, Origin::Anywhere)); count])
            }
        });
        match origin {
            Origin::Zeros | Origin::Anywhere => {}
            Origin::Source => {
                read.awaited += 1;
                let question = Question::Read(read.wanted, blocks);
                self.refer(shard, question, Waiter::Piece { read: id, index });
            }
            Origin::Group(at, crcs) => {
                read.awaited += 1;
                let (first_block, is_scan) = (blocks.start, read.is_scan);
                if self.note_read(shard, at, count as u64, is_scan) {
                    self.reads[id].hot_piece = Some((index, at));
                }
                self.fetch(shard, at, crcs, Fetcher::Piece { read: id, index, first_block });
            }
        }
    }

    fn wait_for_page(&mut self, shard: &mut Shard, id: usize, miss: Miss) {
        let key = self.table.page_key(miss.at);
        let waiters = self.page_waiters.entry(key).or_default();
        waiters.push(id);
        if waiters.len() == 1 {
            let mut crcs = shard.spare_crc_lists.pop().unwrap_or_default();
            crcs.push(miss.crc);
            self.fetch(shard, miss.at, crcs, Fetcher::Page(key));
        }
    }

    pub(super) fn page_arrived(&mut self, shard: &mut Shard, key: PageKey, page: Option<Buf>) {
        let waiters = self.page_waiters.remove(&key).expect("a page is fetched for a waiter");
        if let Some(page) = &page {
            shard.cache.insert(key, page.clone());
        }
        for id in waiters {
            if page.is_some() {
                self.look_up_read(shard, id, None);
            } else {
                self.note_unreadable(PageId::block(self.reads[id].next_block));
                self.fail_read(shard, id, BlockError::Unreadable);
            }
        }
    }

    pub(super) fn piece_arrived(
        &mut self,
        shard: &mut Shard,
        id: usize,
        index: usize,
        blocks: Range<u64>,
        data: Option<Buf>,
    ) {
        let read = &mut self.reads[id];
        let Some(data) = data else {
            if read.block_by_block {
                self.note_unreadable(PageId::block(blocks.start));
            }
            return self.fail_read(shard, id, BlockError::Unreadable);
        };
        let snapshot = read.snapshot;
        if let Some((_, at)) = read.hot_piece.take_if(|(hot, _)| *hot == index) {
            self.note_hot(snapshot.unwrap_or(self.map.head()), blocks.clone(), at, &data);
        }
        self.reads[id].pieces[index] = data;
        if snapshot.is_none() {
            self.note_readable(blocks);
        }
        self.one_less_awaited(shard, id);
    }

    pub(super) fn source_answered(
        &mut self,
        shard: &mut Shard,
        id: usize,
        index: usize,
        result: Result<Vec<Buf>, BlockError>,
    ) {
        match result {
            Ok(mut pieces) if pieces.len() == 1 => {
                self.reads[id].pieces[index] = pieces.swap_remove(0);
                shard.recycle(pieces);
            }
            Ok(pieces) => self.reads[id].from_source.push((index, pieces)),
            Err(error) => self.reads[id].error = Some(error),
        }
        self.one_less_awaited(shard, id);
    }

    /// Gives up one of the things that the read awaits.
    fn fail_read(&mut self, shard: &mut Shard, id: usize, error: BlockError) {
        self.reads[id].error = Some(error);
        self.one_less_awaited(shard, id);
    }

    pub(super) fn one_less_awaited(&mut self, shard: &mut Shard, id: usize) {
        let read = &mut self.reads[id];
        read.awaited -= 1;
        if read.awaited > 0 {
            return;
        }
        if read.error == Some(BlockError::Unreadable) && !read.block_by_block {
            read.pieces.clear();
            read.from_source.clear();
            read.hot_piece = None;
            read.next_block = blocks_of(&read.bytes).start;
            (read.awaited, read.error, read.block_by_block) = (1, None, true);
            return self.look_up_read(shard, id, None);
        }
        let read = self.reads.remove(id);
        self.deliver(shard, read.reader, read.error.map_or_else(|| Ok(read.assemble()), Err));
    }

    fn deliver(&mut self, shard: &mut Shard, reader: Reader, result: Result<Vec<Buf>, BlockError>) {
        match reader {
            Reader::Host { tag } => self.answer(shard, tag, result),
            Reader::Clone(asker) => asker.answer(shard, result.map(Finding::Pieces)),
            Reader::Patch(part) => {
                let block = result.map(|mut pieces| {
                    let block = pieces.swap_remove(0);
                    shard.recycle(pieces);
                    block
                });
                self.patch(shard, part, block);
            }
        }
    }

    pub(super) fn fail_all_reads(&mut self, shard: &mut Shard) {
        for (_, read) in std::mem::take(&mut self.reads) {
            if !matches!(read.reader, Reader::Patch(_)) {
                self.deliver(shard, read.reader, Err(BlockError::Unavailable));
            }
        }
    }
}

impl Read {
    fn assemble(self) -> Vec<Buf> {
        let Self { mut pieces, mut from_source, .. } = self;
        from_source.sort_unstable_by_key(|(index, _)| *index);
        for (index, answer) in from_source.into_iter().rev() {
            pieces.splice(index..=index, answer);
        }
        match self.wanted {
            Wanted::Data => cut_to(pieces, &self.bytes),
            Wanted::Allocation => vec![Buf::concat(&pieces)],
        }
    }
}

/// Drops the sectors of the first and last block that the host did not ask for.
fn cut_to(mut pieces: Vec<Buf>, bytes: &Range<u64>) -> Vec<Buf> {
    let before = bytes.start as usize % BLOCK_BYTES;
    let after = bytes.end.wrapping_neg() as usize % BLOCK_BYTES;
    if let Some(first) = pieces.first_mut().filter(|_| before > 0) {
        *first = first.slice(before..first.len());
    }
    if let Some(last) = pieces.last_mut().filter(|_| after > 0) {
        *last = last.slice(0..last.len() - after);
    }
    pieces
}
