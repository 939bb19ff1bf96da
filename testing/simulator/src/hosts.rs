//! Makes the hosts' requests, and keeps the history of every block.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, SECTOR_BYTES};
use catalog::{Stage, VDisk};
use node::shard::{Command, Event, Transfer};
use rand::RngExt;
use uuid::Uuid;

use crate::NEVER;
use crate::history::{Access, BLANK, is_linearizable};
use crate::operator::snapshot_sets::Attempt;
use crate::world::{Run, Seat, World};

/// Of each vDisk.
pub const BLOCKS: u64 = 24;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Trim,
}

#[derive(Clone)]
struct Request {
    vdisk: u64,
    kind: Kind,
    blocks: Range<u64>,
    start_ns: u64,
}

#[derive(Clone, Default)]
pub struct Hosts {
    /// Orders all starts and ends. A request's tag is its start, and so is the value that it writes.
    clock: u64,
    pending: BTreeMap<u64, Request>,
    /// By vDisk and block.
    histories: BTreeMap<(u64, u64), Vec<Access>>,
    /// As each was last given to a shard.
    pub records: BTreeMap<u64, VDisk>,
    /// From when each snapshot was asked for until it was durable, by its process and its token.
    snapshots: BTreeMap<(Run, u64), Range<u64>>,
    /// The same, by the name that its clone was made with.
    origins: BTreeMap<String, Range<u64>>,
    first_names: BTreeMap<u64, String>,
    /// Of each clone, though it may have been flattened since.
    first_sources: BTreeMap<u64, u64>,
    /// Whether each is sure to be protected: it was said to be, and nobody has tried to undo that.
    pub is_protected: BTreeMap<u64, bool>,
    /// Those that are kept only for their clones. Each opening of one empties it.
    emptied: BTreeSet<u64>,
    /// What each clone has shown of its snapshot.
    inherited: BTreeMap<(u64, u64), u64>,
    pub sets: BTreeMap<Uuid, Attempt>,
    pub newly_opened: Vec<(u64, Seat)>,
    pub errors: Vec<BlockError>,
    pub longest_wait_ns: u64,
}

/// Its first word is the value, and every other depends on that and on where the block belongs. The
/// last sector stays zeros, so a write that leaves it out has the same effect.
fn fill_block(block: &mut [u8], vdisk: u64, index: u64, value: u64) {
    let mark = [value, vdisk, index, !value].map(u64::to_le_bytes);
    let mut filled = size_of_val(&mark);
    block[..filled].copy_from_slice(mark.as_flattened());
    while filled < BLOCK_BYTES {
        block.copy_within(..filled, filled);
        filled *= 2;
    }
    block[BLOCK_BYTES - SECTOR_BYTES..].fill(0);
}

/// The value, and the vDisk that it was written to.
fn read_block(block: &[u8], index: u64) -> (u64, u64) {
    let word = |at: usize| u64::from_le_bytes(block[at..at + 8].try_into().expect("eight bytes"));
    let (value, vdisk, mut expected) = (word(0), word(8), [0; BLOCK_BYTES]);
    if value != BLANK {
        fill_block(&mut expected, vdisk, index, value);
    }
    assert!(*block == expected, "block {index} holds what was never written there");
    (value, vdisk)
}

impl Hosts {
    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub fn observe_command(&mut self, run: Run, command: &Command) {
        match command {
            Command::Open(vdisk) | Command::Update(vdisk) => {
                let (id, start) = (vdisk.record.id, self.tick());
                self.records.insert(id, vdisk.record.clone());
                self.first_names.entry(id).or_insert_with(|| vdisk.record.name.clone());
                self.first_sources.extend(vdisk.record.source.map(|source| (id, source.vdisk)));
                if vdisk.record.stage == Stage::Deleted {
                    self.emptied.insert(id);
                    let emptying = Access { is_write: true, value: BLANK, start, end: NEVER };
                    (0..BLOCKS).for_each(|index| self.record(id, index, emptying));
                }
            }
            &Command::Snapshot { token, .. } => {
                let start = self.tick();
                self.snapshots.insert((run, token), start..NEVER);
            }
            _ => {}
        }
    }

    pub fn observe_event(&mut self, seat: Seat, event: &Event) {
        match *event {
            Event::Opened { vdisk } => self.newly_opened.push((vdisk, seat)),
            Event::Answered { token, .. } => {
                let end = self.tick();
                self.snapshots.entry((seat.0, token)).and_modify(|taken| taken.end = end);
            }
            _ => {}
        }
    }

    pub fn expect_clone(&mut self, name: String, run: Run, token: u64) {
        self.origins.insert(name, self.snapshots[&(run, token)].clone());
    }

    pub fn is_clone(&self, vdisk: u64) -> bool {
        self.first_sources.contains_key(&vdisk)
    }

    /// Whether any request since `tick` has had no answer.
    pub fn are_waiting_since(&self, tick: u64) -> bool {
        self.pending.range(tick..).next().is_some()
    }

    pub fn begin(
        &mut self,
        vdisk: u64,
        kind: Kind,
        blocks: Range<u64>,
        start_ns: u64,
    ) -> (u64, Transfer) {
        // Zeros from a clone are then always its source's.
        let kind = if kind == Kind::Trim && self.is_clone(vdisk) { Kind::Write } else { kind };
        let (start, offset) = (self.tick(), blocks.start * BLOCK_BYTES as u64);
        let len = blocks.clone().count() * BLOCK_BYTES;
        note!(start_ns, "request {start}: {kind:?} {blocks:?} of vDisk {vdisk}");
        for index in blocks.clone().filter(|_| kind != Kind::Read) {
            let value = if kind == Kind::Trim { BLANK } else { start };
            self.record(vdisk, index, Access { is_write: true, value, start, end: NEVER });
        }
        let op = match kind {
            Kind::Read => Transfer::Read { offset, len },
            Kind::Trim => Transfer::Zero { offset, len: len as u64 },
            Kind::Write => {
                let mut data = vec![0; len];
                for (index, block) in blocks.clone().zip(data.chunks_mut(BLOCK_BYTES)) {
                    fill_block(block, vdisk, index, start);
                }
                data.truncate(len - if start.is_multiple_of(3) { SECTOR_BYTES } else { 0 });
                Transfer::Write { offset, data }
            }
        };
        self.pending.insert(start, Request { vdisk, kind, blocks, start_ns });
        (start, op)
    }

    fn record(&mut self, vdisk: u64, index: u64, access: Access) {
        self.histories.entry((vdisk, index)).or_default().push(access);
    }

    pub fn answer(&mut self, start: u64, result: Result<Vec<u8>, BlockError>, now_ns: u64) {
        let request = self.pending.remove(&start).expect("a request has one answer");
        let (Request { vdisk, kind, blocks, start_ns }, end) = (request, self.tick());
        note!(now_ns, "request {start} ends at {end}: {:?}", result.as_ref().err());
        self.longest_wait_ns = self.longest_wait_ns.max(now_ns - start_ns);
        match result {
            Err(error) => self.errors.push(error),
            Ok(data) if kind == Kind::Read => {
                assert_eq!(data.len(), blocks.clone().count() * BLOCK_BYTES);
                for (index, block) in blocks.zip(data.chunks(BLOCK_BYTES)) {
                    let is_empty =
                        self.emptied.contains(&vdisk) && read_block(block, index).0 == BLANK;
                    let value = if is_empty { BLANK } else { self.own_value(vdisk, index, block) };
                    self.record(vdisk, index, Access { is_write: false, value, start, end });
                }
            }
            Ok(_) => {
                for index in blocks {
                    let history = self.histories.get_mut(&(vdisk, index)).expect("it was begun");
                    history.iter_mut().rfind(|it| it.start == start).expect("it was begun").end =
                        end;
                }
            }
        }
    }

    /// What a clone has not written counts as blank, and as the snapshot's read of the source.
    fn own_value(&mut self, vdisk: u64, index: u64, block: &[u8]) -> u64 {
        let (value, writer) = read_block(block, index);
        let Some(&source) = self.first_sources.get(&vdisk).filter(|_| writer != vdisk) else {
            return value;
        };
        let taken = self.origins[&self.first_names[&vdisk]].clone();
        if let Some(before) = self.inherited.insert((vdisk, index), value) {
            assert_eq!(value, before, "block {index} of clone {vdisk}'s snapshot has changed");
        } else {
            let value = self.own_value(source, index, block);
            let read = Access { is_write: false, value, start: taken.start, end: taken.end };
            self.record(source, index, read);
        }
        BLANK
    }

    /// Forgets what a vDisk's hosts began after `tick`, and the answers to what was under way then.
    /// If `may_have_spread`, the later writes may have taken effect, or not.
    pub fn take_back(&mut self, vdisk: u64, tick: u64, may_have_spread: bool) {
        for (_, history) in self.histories.range_mut((vdisk, 0)..(vdisk, BLOCKS)) {
            history.retain(|it| match it.is_write {
                true => may_have_spread || it.start < tick,
                false => it.end < tick,
            });
            history.iter_mut().filter(|it| it.end > tick).for_each(|it| it.end = NEVER);
        }
    }

    /// Checks the contents of several vDisks' snapshots, which were asked for at `start`: none may
    /// lack a write that was answered before that, or before one that they show was begun.
    pub fn assert_of_one_moment(&self, snapshots: &[(u64, Vec<u8>)], start: u64) {
        let (mut last_shown, mut first_lacking) = (start, NEVER);
        for (vdisk, data) in snapshots {
            for (index, block) in (0..).zip(data.chunks(BLOCK_BYTES)) {
                let (value, writer) = read_block(block, index);
                let value = if writer == *vdisk { value } else { BLANK };
                let history = self.histories.get(&(*vdisk, index)).into_iter().flatten();
                let writes = history.filter(|it| it.is_write);
                // Zeros may be from any trim.
                let shown = writes.clone().filter(|it| it.value == value).map(|it| it.end).max();
                let lacking = writes.filter(|it| it.start > shown.unwrap_or(0));
                first_lacking = lacking.map(|it| it.end).fold(first_lacking, u64::min);
                last_shown = last_shown.max(value);
            }
        }
        assert!(
            last_shown < first_lacking,
            "a set is not of one moment: it is of {last_shown} or later, and lacks the write that \
             ended at {first_lacking}"
        );
    }

    pub fn assert_linearizable(&self) {
        for ((vdisk, index), history) in &self.histories {
            assert!(
                is_linearizable(history),
                "block {index} of vDisk {vdisk} is not linearizable: {history:?}"
            );
        }
    }
}

impl World {
    /// The first few blocks are the busiest, so that requests meet.
    pub fn any_blocks(&mut self) -> Range<u64> {
        let end = if self.random.random() { BLOCKS } else { 3 };
        let first = self.random.random_range(0..end);
        first..(first + [1, 1, 1, 2, 5][self.random.random_range(0..5)]).min(BLOCKS)
    }
}
