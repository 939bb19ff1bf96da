//! Turns a read into fetches, and their answers into its bytes.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use block::{BLOCK_BYTES, BlockError, Buf, BufMut};
use rustc_hash::FxHashMap;
use slab::Slab;

use crate::format::{Address, LayerId, PageId, Pointer, Sectors};
use crate::geometry::blocks_of;
use crate::groups::{Fetched, Fetcher, ForRead, MAX_FETCH_BLOCKS, Piece};
use crate::journal::{Journal, Unlogged};
use crate::map::{Batch, MAX_BATCH, MapIo, Miss, Overlay, Waiter};
use crate::parent_read::{Asker, Question, Wanted};
use crate::runtime::Shared;
use crate::shard::{PageKey, Rounds};
use crate::space::ReadHeat;

#[derive(Clone, Copy)]
pub(crate) enum Reader {
    /// With its tag.
    Host(u64),
    Clone(Asker),
    /// A write of part of a block, which needs the rest.
    Rmw(usize),
}

struct Read {
    reader: Reader,
    /// `None` for the head, whichever layer that is by now.
    snapshot: Option<LayerId>,
    wanted: Wanted,
    bytes: Range<u64>,
    next_block: u64,
    /// Whole blocks, in order. A piece is zeros until its fetch says otherwise.
    pieces: Vec<Buf>,
    /// The source's answers, each for one of the pieces.
    from_source: Vec<(usize, Vec<Buf>)>,
    /// What lies over the pieces, by block in order. Each is zeros until its fetch says otherwise.
    patches: Vec<(u64, Sectors, Buf)>,
    /// What lies over those in turn.
    unlogged: Vec<Unlogged>,
    /// It follows on from the one before.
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
    /// The ancestor at this depth.
    Ancestor(u16),
    /// Neighbours in a group, and their checksums.
    Group(Address, Vec<u32>),
    /// Mapped, which is all that the reader wants to know.
    Anywhere,
}

impl Run {
    fn takes(&self, pointer: Pointer, depth: u16, max_stored: usize) -> bool {
        match (&self.origin, pointer) {
            (Origin::Group(start, crcs), Pointer::Stored { at, .. }) => {
                crcs.len() < max_stored && start.plus(crcs.len()) == at
            }
            (Origin::Ancestor(own), Pointer::InSource) => *own == depth,
            (Origin::Zeros, Pointer::Unmapped)
            | (Origin::Anywhere, Pointer::Stored { .. } | Pointer::Lost) => true,
            _ => false,
        }
    }
}

type Finished = (Reader, Result<Vec<Buf>, BlockError>);

pub(crate) struct Reads {
    map: MapIo,
    journal: Shared<Journal>,
    heat: Shared<ReadHeat>,
    /// `None` on one machine, where nobody can take the vDisk over.
    rounds: Option<Rc<Rounds>>,
    reads: Slab<Read>,
    new: VecDeque<usize>,
    page_waiters: FxHashMap<PageKey, Vec<usize>>,
    /// Hosts' reads, each with the round that it waits for.
    unconfirmed: VecDeque<(u64, usize)>,
    finished: VecDeque<Finished>,
    last_end: u64,
}

impl Reads {
    pub fn new(
        map: MapIo,
        journal: Shared<Journal>,
        heat: Shared<ReadHeat>,
        rounds: Option<Rc<Rounds>>,
    ) -> Self {
        let (reads, new, page_waiters, unconfirmed, finished) = Default::default();
        Self {
            map,
            journal,
            heat,
            rounds,
            reads,
            new,
            page_waiters,
            unconfirmed,
            finished,
            last_end: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.reads.is_empty()
    }

    pub fn has_new(&self) -> bool {
        !self.new.is_empty()
    }

    /// Only these have to wait for recovery's checkpoint.
    pub fn has_new_of_head(&self) -> bool {
        self.new.iter().any(|&id| self.reads[id].snapshot.is_none())
    }

    pub fn has_unconfirmed(&self) -> bool {
        !self.unconfirmed.is_empty()
    }

    pub fn any_of_head(&self) -> bool {
        self.reads.iter().any(|(_, read)| read.snapshot.is_none())
    }

    pub fn poll_finished(&mut self) -> Option<Finished> {
        self.finished.pop_front()
    }

    pub fn submit(
        &mut self,
        snapshot: Option<LayerId>,
        wanted: Wanted,
        bytes: Range<u64>,
        reader: Reader,
    ) {
        let rounds = self.rounds.as_ref().filter(|_| matches!(reader, Reader::Host(_)));
        let id = self.reads.insert(Read {
            is_scan: std::mem::replace(&mut self.last_end, bytes.end) == bytes.start,
            hot_piece: None,
            reader,
            snapshot,
            wanted,
            next_block: blocks_of(&bytes).start,
            bytes,
            pieces: self.map.groups().spares().bufs(),
            from_source: Vec::new(),
            patches: Vec::new(),
            unlogged: Vec::new(),
            awaited: 1 + u32::from(rounds.is_some()),
            error: None,
            block_by_block: false,
        });
        self.new.push_back(id);
        if let Some(rounds) = rounds {
            self.unconfirmed.push_back((rounds.request(), id));
        }
    }

    pub fn release_confirmed(&mut self) {
        while let Some(rounds) = &self.rounds
            && let Some((_, id)) = self.unconfirmed.pop_front_if(|it| rounds.is_confirmed(it.0))
        {
            self.one_less_awaited(id);
        }
    }

    /// Reads start in a turn, when the time is known. After a crash those of the head may have to
    /// wait for recovery's checkpoint, and fail unless one `can_come`.
    pub fn start_new(&mut self, can_come: bool) {
        let (is_readable, mut firsts) =
            (self.map.groups().checkpoints().is_readable(), Batch::new());
        for left in (1..=self.new.len()).rev() {
            if firsts.is_empty() && left > 1 {
                firsts = self.look_up_first_blocks(left.min(MAX_BATCH));
                firsts.reverse();
            }
            let id = self.new.pop_front().expect("counted above");
            let (read, first) = (&self.reads[id], firsts.pop().flatten());
            let is_in_doubt =
                || self.map.groups().borrow().appends().is_in_doubt(&blocks_of(&read.bytes));
            if read.snapshot.is_some() || (is_readable && !is_in_doubt()) {
                self.look_up_read(id, first);
            } else if !is_readable && can_come {
                self.new.push_back(id);
            } else {
                self.fail_read(id, BlockError::Unavailable);
            }
        }
    }

    /// Where the next new reads begin: at most `count` of them, and all of one view.
    fn look_up_first_blocks(&self, count: usize) -> Batch<Option<Pointer>> {
        let snapshot = self.reads[self.new[0]].snapshot;
        let Some(view) = self.view_of(snapshot) else { return Batch::new() };
        let reads = self.new.iter().take(count).map(|&id| &self.reads[id]);
        let reads = reads.take_while(|read| read.snapshot == snapshot);
        let blocks: Batch<_> = reads.map(|read| read.next_block).collect();
        self.map.borrow().look_up_batch(&self.map.groups().table(), view, &blocks)
    }

    fn view_of(&self, snapshot: Option<LayerId>) -> Option<LayerId> {
        match snapshot {
            Some(layer) => self.map.borrow().snapshots().has(layer).then_some(layer),
            None => Some(self.map.borrow().layers().head()),
        }
    }

    /// Stops at a page that the cache lacks, and can go on from there. `first` is where its next
    /// block is, if that is known.
    fn look_up_read(&mut self, id: usize, mut first: Option<Pointer>) {
        let read = &self.reads[id];
        let Some(view) = self.view_of(read.snapshot) else {
            return self.fail_read(id, BlockError::Unavailable);
        };
        let max_stored = if read.block_by_block { 1 } else { MAX_FETCH_BLOCKS };
        let (wanted, mut run) = (read.wanted, None::<Run>);
        // A clone finds out for itself, and need not have each of its ancestors do so too.
        let may_trace = !matches!(read.reader, Reader::Clone(_));
        let has_patches = self.map.borrow().has_patches();
        for block in read.next_block..blocks_of(&read.bytes).end {
            // At the same moment as the map is asked, or the two could make a block that never was.
            let is_unlogged = self.reads[id].take_unlogged(&self.journal.borrow(), block);
            let overlay =
                (has_patches && !is_unlogged).then(|| self.map.borrow().overlay(view, block));
            let overlay = overlay.filter(|it| !it.patches().is_empty());
            let look_up = || self.map.borrow().look_up(&self.map.groups().table(), view, block);
            let found = match (&overlay, first.take()) {
                _ if is_unlogged && wanted == Wanted::Data => Ok(Pointer::Unmapped),
                // Any pointer that counts as mapped will do.
                _ if is_unlogged => Ok(Pointer::Lost),
                (Some(overlay), _) if wanted == Wanted::Allocation => {
                    Ok(Pointer::Stored { at: overlay.patches()[0].at, crc: 0 })
                }
                (Some(overlay), _) if overlay.bare().is_empty() => Ok(Pointer::Unmapped),
                (_, known) => known.map_or_else(look_up, Ok),
            };
            let (found, depth) = match found {
                Ok(Pointer::InSource) => {
                    let depth = self.map.borrow_mut().parent_mut().depth_of(block, may_trace);
                    depth.map_or((Ok(Pointer::Unmapped), 0), |depth| (found, depth))
                }
                _ => (found, 0),
            };
            let ends = |run: &mut Run| !found.is_ok_and(|it| run.takes(it, depth, max_stored));
            if let Some(run) = run.take_if(ends) {
                self.add_piece(id, run);
            }
            let pointer = match found {
                Ok(Pointer::Lost) if wanted == Wanted::Data => {
                    self.map.borrow_mut().note_unreadable(PageId::block(block));
                    self.reads[id].error = Some(BlockError::Unreadable);
                    continue;
                }
                Ok(pointer) => pointer,
                Err(miss) => {
                    self.reads[id].next_block = block;
                    return self.wait_for_page(id, miss);
                }
            };
            let run = run.get_or_insert_with(|| {
                let origin = match pointer {
                    Pointer::Unmapped => Origin::Zeros,
                    Pointer::InSource => Origin::Ancestor(depth),
                    Pointer::Stored { at, .. } if wanted == Wanted::Data => {
                        Origin::Group(at, self.map.groups().spares().crcs())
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
            if let Some(overlay) = overlay.filter(|_| wanted == Wanted::Data) {
                self.add_patches(id, block, &overlay);
            }
        }
        if let Some(run) = run {
            self.add_piece(id, run);
        }
        self.one_less_awaited(id);
    }

    fn add_piece(&mut self, id: usize, Run { blocks, origin }: Run) {
        let read = &mut self.reads[id];
        let (index, count) = (read.pieces.len(), (blocks.end - blocks.start) as usize);
        read.pieces.push(match read.wanted {
            Wanted::Data => self.map.groups().disks().io().zeros(count * BLOCK_BYTES),
            Wanted::Allocation => {
                Buf::copy_from(&vec![u8::from(matches!(origin, Origin::Anywhere)); count])
            }
        });
        let piece = Piece { read: id, index };
        match origin {
            Origin::Zeros | Origin::Anywhere => {}
            Origin::Ancestor(depth) => {
                read.awaited += 1;
                let (question, waiter) =
                    (Question::Read(read.wanted, blocks), Waiter::Piece(piece));
                self.map.borrow_mut().parent_mut().ask_ancestor(depth, question, waiter);
            }
            Origin::Group(at, crcs) => {
                read.awaited += 1;
                let fetched = self.map.groups().with(|groups, disks| {
                    let (mut heat, tiers) = (self.heat.borrow_mut(), disks.tiers_mut());
                    if heat.note_read(groups, tiers, (at, count), read.is_scan) {
                        read.hot_piece = Some((index, at));
                    }
                    groups.fetch(disks, (at, crcs), Fetcher::Host(ForRead::Piece(piece, blocks)))
                });
                self.fetched(fetched);
            }
        }
    }

    fn add_patches(&mut self, id: usize, block: u64, overlay: &Overlay) {
        for patch in overlay.patches() {
            let (read, groups) = (&mut self.reads[id], self.map.groups());
            let by = Fetcher::Host(ForRead::Patch(Piece { read: id, index: read.patches.len() }));
            read.patches.push((block, patch.sectors, groups.disks().io().zeros(BLOCK_BYTES)));
            read.awaited += 1;
            self.fetched(groups.begin_fetch(patch.at, patch.crc, by));
        }
    }

    fn wait_for_page(&mut self, id: usize, Miss { at, crc }: Miss) {
        let key = self.map.groups().table().page_key(at);
        let waiters = self.page_waiters.entry(key).or_default();
        waiters.push(id);
        if waiters.len() == 1 {
            self.fetched(self.map.groups().begin_fetch(at, crc, Fetcher::Host(ForRead::Page(key))));
        }
    }

    /// Goes on with whatever waited for a fetch, if that has ended.
    pub fn fetched(&mut self, fetched: Option<Fetched>) {
        match fetched {
            Some((ForRead::Piece(piece, blocks), data)) => self.piece_arrived(piece, blocks, data),
            Some((ForRead::Patch(patch), data)) => self.patch_arrived(patch, data),
            Some((ForRead::Page(key), page)) => self.page_arrived(key, page),
            None => {}
        }
    }

    fn page_arrived(&mut self, key: PageKey, page: Option<Buf>) {
        let waiters = self.page_waiters.remove(&key).expect("a page is fetched for a waiter");
        if let Some(page) = &page {
            self.map.borrow().cache_page(key, page.clone());
        }
        for id in waiters {
            if page.is_some() {
                self.look_up_read(id, None);
            } else {
                self.map.borrow_mut().note_unreadable(PageId::block(self.reads[id].next_block));
                self.fail_read(id, BlockError::Unreadable);
            }
        }
    }

    fn patch_arrived(&mut self, Piece { read: id, index }: Piece, data: Option<Buf>) {
        let (block, _, patch) = &mut self.reads[id].patches[index];
        let Some(data) = data else {
            self.map.borrow_mut().note_unreadable(PageId::block(*block));
            return self.fail_read(id, BlockError::Unreadable);
        };
        *patch = data;
        self.one_less_awaited(id);
    }

    fn piece_arrived(&mut self, piece: Piece, blocks: Range<u64>, data: Option<Buf>) {
        let Piece { read: id, index } = piece;
        let read = &mut self.reads[id];
        let Some(data) = data else {
            if read.block_by_block {
                self.map.borrow_mut().note_unreadable(PageId::block(blocks.start));
            }
            return self.fail_read(id, BlockError::Unreadable);
        };
        let snapshot = read.snapshot;
        if let Some((_, at)) = read.hot_piece.take_if(|(hot, _)| *hot == index) {
            let view = snapshot.unwrap_or(self.map.borrow().layers().head());
            let salt = self.map.groups().table()[at.group].salt;
            self.heat.borrow_mut().note_hot(view, blocks.clone(), (at, salt), &data);
        }
        self.reads[id].pieces[index] = data;
        if snapshot.is_none() && self.reads[id].patches.is_empty() {
            self.map.borrow_mut().damage_mut().note_readable(blocks);
        }
        self.one_less_awaited(id);
    }

    pub fn source_answered(&mut self, piece: Piece, result: Result<Vec<Buf>, BlockError>) {
        let Piece { read: id, index } = piece;
        match result {
            Ok(mut pieces) if pieces.len() == 1 => {
                self.reads[id].pieces[index] = pieces.swap_remove(0);
                self.map.groups().spares().recycle_bufs(pieces);
            }
            Ok(pieces) => self.reads[id].from_source.push((index, pieces)),
            Err(error) => self.reads[id].error = Some(error),
        }
        self.one_less_awaited(id);
    }

    /// Gives up one of the things that the read awaits.
    fn fail_read(&mut self, id: usize, error: BlockError) {
        self.reads[id].error = Some(error);
        self.one_less_awaited(id);
    }

    fn one_less_awaited(&mut self, id: usize) {
        let read = &mut self.reads[id];
        read.awaited -= 1;
        if read.awaited > 0 {
            return;
        }
        if read.error == Some(BlockError::Unreadable) && !read.block_by_block {
            read.pieces.clear();
            read.from_source.clear();
            read.patches.clear();
            read.unlogged.clear();
            read.hot_piece = None;
            read.next_block = blocks_of(&read.bytes).start;
            (read.awaited, read.error, read.block_by_block) = (1, None, true);
            return self.look_up_read(id, None);
        }
        let read = self.reads.remove(id);
        let (reader, error) = (read.reader, read.error);
        self.finished.push_back((reader, error.map_or_else(|| Ok(read.assemble()), Err)));
    }

    /// Fails the reads of a vDisk that has ended. A write that waits for one fails by itself.
    pub fn fail_all(&mut self) {
        let readers = self.reads.drain().map(|read| read.reader);
        let readers = readers.filter(|reader| !matches!(reader, Reader::Rmw(_)));
        self.finished.extend(readers.map(|reader| (reader, Err(BlockError::Unavailable))));
    }
}

impl Read {
    /// Takes what deferred writes have of a block. Returns whether that is all that is wanted of it.
    fn take_unlogged(&mut self, journal: &Journal, block: u64) -> bool {
        // A snapshot is listed only once its own records are in the log.
        if self.snapshot.is_some() || (journal.deferred().is_empty() && self.unlogged.is_empty()) {
            return false;
        }
        // The look-up may have stopped here before, for a map page.
        let first = self.unlogged.partition_point(|it| it.0 < block);
        self.unlogged.truncate(first);
        self.unlogged.extend(journal.deferred().over(block));
        let bare = self.unlogged[first..].iter().fold(Sectors::ALL, |bare, it| bare.without(it.1));
        bare.is_empty() || (bare != Sectors::ALL && self.wanted == Wanted::Allocation)
    }

    fn assemble(self) -> Vec<Buf> {
        let Self { mut pieces, mut from_source, .. } = self;
        from_source.sort_unstable_by_key(|(index, _)| *index);
        for (index, answer) in from_source.into_iter().rev() {
            pieces.splice(index..=index, answer);
        }
        if !self.patches.is_empty() {
            lay_over(&mut pieces, blocks_of(&self.bytes).start, &self.patches);
        }
        if !self.unlogged.is_empty() && self.wanted == Wanted::Data {
            lay_over(&mut pieces, blocks_of(&self.bytes).start, &self.unlogged);
        }
        match self.wanted {
            Wanted::Data => cut_to(pieces, &self.bytes),
            Wanted::Allocation => vec![Buf::concat(&pieces)],
        }
    }
}

/// Replaces each piece that has patches by a copy with them in it. The pieces begin at block `first`.
fn lay_over(pieces: &mut [Buf], mut first: u64, mut patches: &[(u64, Sectors, Buf)]) {
    for piece in pieces {
        let end = first + (piece.len() / BLOCK_BYTES) as u64;
        let own;
        (own, patches) = patches.split_at(patches.partition_point(|(block, ..)| *block < end));
        if !own.is_empty() {
            let mut copy = BufMut::new(piece.len());
            copy.copy_from_slice(piece);
            for (block, sectors, data) in own {
                sectors.copy(data, &mut copy[(block - first) as usize * BLOCK_BYTES..]);
            }
            *piece = copy.freeze();
        }
        first = end;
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
