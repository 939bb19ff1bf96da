//! One journal's blocks, which frames take in a circle.
//!
//! Nothing is erased. A frame is overwritten once every record that has a copy in it or before it is
//! in its own log, and until then recovery knows it for outdated by its sequence numbers.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use block::{BLOCK_BYTES, BlockOp, Buf};
use rustc_hash::FxHashSet;

use crate::format::{Entry, JournalRef, MAX_FRAME_BLOCKS, encode_frame};
use crate::interface::VolumeKey;
use crate::sabotage::Bug;
use crate::time::{MILLISECOND, NEVER};

/// Longer than a hedge takes. The vDisks' own logs are then the better hope.
const OVERDUE_NS: u64 = 50 * MILLISECOND;

/// Keeps a frame, and all after it, from being overwritten.
pub(crate) struct Hold(#[expect(dead_code, reason = "only its life matters")] Rc<()>);

/// Some blocks of a vDisk's open record, whose copies are in one frame.
pub(crate) struct Receipt {
    pub key: VolumeKey,
    pub volume: u64,
    pub sequence: u64,
    pub indices: Range<usize>,
}

struct Frame {
    /// Counted over all laps.
    start: u64,
    holds: Rc<()>,
    receipts: Vec<Receipt>,
    /// `NEVER` once it has been answered, and before it is sent.
    sent_ns: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Its first write waits for the catalog, which no host should.
    Starting,
    Ready,
    Retired,
}

#[derive(getset::CopyGetters, getset::Getters)]
pub(crate) struct Ring {
    #[getset(get_copy = "pub")]
    reference: JournalRef,
    state: State,
    /// The open vDisks whose roots may name it.
    #[getset(get = "pub")]
    members: FxHashSet<VolumeKey>,
    /// A root names it whose vDisk has closed, so the next start needs it as it is.
    is_bequeathed: bool,
    /// The last takes entries. A frame's number is its write's tag.
    frames: VecDeque<Frame>,
    first_number: u64,
    /// Of the last frame.
    entries: Vec<(Entry, Buf)>,
    writes: VecDeque<(u64, BlockOp)>,
    /// The frames before this one have been answered.
    unanswered: u64,
    /// Those before these have had their records asked for, as too old and as overdue.
    unhurried: u64,
    unchased: u64,
    spare_receipts: Vec<Vec<Receipt>>,
}

impl Ring {
    pub(super) fn new(reference: JournalRef) -> Self {
        let (members, entries, writes, spare_receipts) = Default::default();
        let first = Frame { start: 0, holds: Rc::default(), receipts: Vec::new(), sent_ns: NEVER };
        Self {
            reference,
            state: State::Starting,
            members,
            is_bequeathed: false,
            frames: [first].into(),
            first_number: 0,
            entries,
            writes,
            unanswered: 0,
            unhurried: 0,
            unchased: 0,
            spare_receipts,
        }
    }

    pub fn is_retired(&self) -> bool {
        self.state == State::Retired
    }

    /// It takes no more entries, and its members are to leave.
    pub fn retire(&mut self) {
        self.state = State::Retired;
    }

    pub fn join(&mut self, key: VolumeKey) {
        self.members.insert(key);
    }

    /// If the catalog's root for the vDisk may `still_name` it, nothing in it can be given up.
    pub fn leave(&mut self, key: VolumeKey, still_name: bool) {
        self.members.remove(&key);
        self.is_bequeathed |= still_name;
        if still_name || self.members.is_empty() {
            self.retire();
        }
    }

    pub fn is_needed(&self) -> bool {
        self.is_bequeathed || !self.members.is_empty()
    }

    fn blocks(&self) -> u64 {
        self.reference.blocks.into()
    }

    fn max_frame_blocks(&self) -> usize {
        MAX_FRAME_BLOCKS.min(self.blocks() as usize / 8)
    }

    /// The most blocks that it takes at a time.
    pub fn max_blocks(&self) -> usize {
        self.max_frame_blocks() - 1
    }

    fn last(&mut self) -> &mut Frame {
        self.frames.back_mut().expect("one takes entries")
    }

    fn last_number(&self) -> u64 {
        self.first_number + self.frames.len() as u64 - 1
    }

    fn frame(&self, number: u64) -> Option<&Frame> {
        self.frames.get(number.checked_sub(self.first_number)? as usize)
    }

    /// From a frame's start to that of the last.
    fn blocks_since(&self, frame: &Frame) -> u64 {
        self.frames[self.frames.len() - 1].start - frame.start
    }

    pub fn takes_entries(&self, now_ns: u64) -> bool {
        // The last frame, what it may leave unused at the end of a lap, and the next.
        let ahead = 3 * self.max_frame_blocks() as u64;
        self.state == State::Ready
            && self.blocks_since(&self.frames[0]) + ahead <= self.blocks()
            && self.frame(self.unanswered).is_some_and(|it| now_ns < it.overdue_at_ns())
    }

    /// Takes copies of neighbours in one record. The hold is for that record's first.
    pub fn add(
        &mut self,
        receipt: Receipt,
        entries: impl Iterator<Item = (Entry, Buf)>,
        now_ns: u64,
    ) -> Option<Hold> {
        if self.entries.len() + receipt.indices.len() > self.max_blocks() {
            self.send(now_ns);
        }
        self.entries.extend(entries);
        let (is_first, frame) = (receipt.indices.start == 0, self.last());
        frame.receipts.push(receipt);
        is_first.then(|| Hold(frame.holds.clone()))
    }

    /// A frame's list and its record's header, if the last copies were the first in their frame.
    pub fn overhead_blocks(&self) -> usize {
        if self.frames[self.frames.len() - 1].receipts.len() == 1 { 2 } else { 0 }
    }

    /// Ends the last frame. The very first is empty.
    pub fn send(&mut self, now_ns: u64) {
        let (start, blocks) = (self.last().start, self.blocks());
        if self.entries.is_empty() && start > 0 {
            return;
        }
        let data = encode_frame(self.reference.id, (start % blocks) as u32, &self.entries);
        let write = BlockOp::Write { offset: start % blocks * BLOCK_BYTES as u64, data };
        self.writes.push_back((self.last_number(), write));
        self.last().sent_ns = now_ns;
        let end = start + 1 + self.entries.drain(..).len() as u64;
        let fits = end % blocks + self.max_frame_blocks() as u64 <= blocks;
        let start = if fits { end } else { end.next_multiple_of(blocks) };
        let receipts = self.spare_receipts.pop().unwrap_or_default();
        self.frames.push_back(Frame { start, holds: Rc::default(), receipts, sent_ns: NEVER });
    }

    /// With its tag.
    pub fn poll_write(&mut self) -> Option<(u64, BlockOp)> {
        self.writes.pop_front()
    }

    /// Returns what is durable with that write.
    pub fn written(&mut self, number: u64) -> &[Receipt] {
        if self.state == State::Starting {
            self.state = State::Ready;
        }
        let index = (number - self.first_number) as usize;
        self.frames[index].sent_ns = NEVER;
        self.unanswered = self.first_unanswered_from(self.unanswered);
        &self.frames[index].receipts
    }

    fn first_unanswered_from(&self, number: u64) -> u64 {
        let is_out = |&it: &u64| self.frame(it).is_some_and(|frame| frame.sent_ns != NEVER);
        (number..self.last_number()).find(is_out).unwrap_or(self.last_number())
    }

    /// When [`Self::poll_hurried`] may next have something.
    pub fn next_deadline_ns(&self) -> u64 {
        self.frame(self.unchased).map_or(NEVER, Frame::overdue_at_ns)
    }

    /// Forgets the frames that may be overwritten.
    pub fn release(&mut self) {
        let is_free = |frame: &mut Frame| {
            Rc::strong_count(&frame.holds) == 1 || Bug::OverwriteHeldFrame.is_planted()
        };
        while self.first_number < self.unanswered
            && let Some(Frame { mut receipts, .. }) = self.frames.pop_front_if(is_free)
        {
            receipts.clear();
            self.spare_receipts.push(receipts);
            self.first_number += 1;
        }
    }

    /// Records that should go to their own logs now: a frame is overdue, or its place will soon be
    /// needed.
    pub fn poll_hurried(&mut self, now_ns: u64) -> Option<&[Receipt]> {
        self.unchased = self.first_unanswered_from(self.unchased.max(self.unanswered));
        self.unhurried = self.unhurried.max(self.first_number);
        let cursor = if now_ns >= self.next_deadline_ns() {
            &mut self.unchased
        } else if self.blocks_since(self.frame(self.unhurried)?) > self.blocks() / 2 {
            &mut self.unhurried
        } else {
            return None;
        };
        let number = std::mem::replace(cursor, *cursor + 1);
        Some(&self.frame(number)?.receipts)
    }
}

impl Frame {
    fn overdue_at_ns(&self) -> u64 {
        self.sent_ns.saturating_add(OVERDUE_NS)
    }
}
