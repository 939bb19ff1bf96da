//! Keeping slot 0 and the annex of one disk up to date, one request at a time.

use std::ops::Range;

use block::{BLOCK_BYTES, Buf, BufMut, DiskError, DiskOp};
use store::geometry::{PROBE_AREA, SLOT_BYTES};
use store::time::SECOND;

use super::area::Area;
use super::format::{BLANK_MARGIN_BYTES, SUPERBLOCK_OFFSETS, Stamp, Superblock};
use super::image::{Image, Progress};
use super::voting::Failure;

/// A full file system is no fault of the disk, so its write is tried again.
const NO_SPACE_RETRY_NS: u64 = SECOND;
/// An area of up to so much is written whole, since that spares a second request for its header.
const SHORT_AREA_BYTES: usize = 32 << 10;

#[derive(Debug, Clone, Copy)]
enum Piece {
    Superblock(usize),
    /// From this byte of it on.
    Area(usize, usize),
}

impl Piece {
    const ALL: [Self; 4] =
        [Self::Superblock(0), Self::Superblock(1), Self::Area(0, 0), Self::Area(1, 0)];
}

#[derive(Debug)]
enum Step {
    /// What a survey read may have been only in the cache, and so no copy to fall back on.
    Flush,
    /// Has the file system set a slot aside.
    Reserve { slot: u32 },
    /// A write that only shows that the disk answers.
    Ping,
    /// Zeros as much as the blank margin.
    Wipe { offset: u64 },
    /// Reads a piece back, for a scrub.
    Check { piece: Piece, offset: u64, expected: Buf },
    /// Comes only once both areas are good.
    WriteSuperblock { copy: usize },
    /// The area counts as damaged from the first of these until one with a `stamp` has succeeded.
    WriteArea { copy: usize, offset: u64, data: Buf, progress: Progress, stamp: Option<Stamp> },
}

#[derive(Debug, derive_new::new, getset::CopyGetters, getset::Getters)]
pub(super) struct Keeper {
    superblock: Superblock,
    good_superblocks: [bool; 2],
    /// `None` for an area that is damaged or being written.
    areas: [Option<Stamp>; 2],
    annex: Vec<u32>,
    #[new(default)]
    progress: [Progress; 2],
    /// The header for the lines that are being written. It follows them even if the image has moved
    /// on, or a disk that is slower than the commits would never finish an area.
    #[new(default)]
    header_due: Option<Step>,
    /// How many of slot 0 and the annex's slots the file system has been asked for.
    #[new(default)]
    reserved_slots: usize,
    /// Steps that come before all else, last first.
    #[new(value = "vec![Step::Flush]")]
    errands: Vec<Step>,
    /// `Some` until a scrub has checked every piece, and mended those that were wrong.
    #[new(default)]
    unchecked: Option<Vec<Piece>>,
    #[new(default)]
    outstanding: Option<Step>,
    #[new(default)]
    standing: Standing,
    #[new(default)]
    retry_at_ns: Option<u64>,
    #[new(default)]
    #[getset(get_copy = "pub")]
    mended_pieces: u64,
    #[new(default)]
    #[getset(get_copy = "pub")]
    answers: u64,
    /// Why it has stopped, once that has been told.
    #[new(default)]
    #[getset(get = "pub")]
    failure: Option<Failure>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Standing {
    #[default]
    Keeping,
    Wiping,
    Stopped,
}

impl Keeper {
    pub fn is_keeping(&self) -> bool {
        self.standing == Standing::Keeping
    }

    pub fn is_busy(&self) -> bool {
        self.outstanding.is_some()
    }

    pub fn is_checking(&self) -> bool {
        self.is_keeping() && self.unchecked.is_some()
    }

    pub fn is_wiped(&self) -> bool {
        self.standing == Standing::Wiping && self.errands.is_empty() && !self.is_busy()
    }

    /// Whether a start would count this disk.
    pub fn is_witness(&self) -> bool {
        self.is_keeping() && self.good_superblocks == [true; 2] && self.areas != [None; 2]
    }

    /// Both areas must have it, or rot in one would turn the disk into a witness of the past.
    pub fn holds(&self, stamp: Stamp) -> bool {
        self.is_witness() && self.areas == [Some(stamp); 2]
    }

    pub fn retry_at_ns(&self) -> Option<u64> {
        self.retry_at_ns.filter(|_| self.is_keeping())
    }

    pub fn stop(&mut self) {
        self.standing = Standing::Stopped;
    }

    pub fn fail(&mut self, failure: Failure) {
        (self.standing, self.failure) = (Standing::Stopped, Some(failure));
    }

    pub fn check(&mut self) {
        self.unchecked = Some(Piece::ALL.into());
    }

    pub fn ping(&mut self) {
        if self.is_keeping() && !self.is_busy() && self.errands.is_empty() {
            self.errands.push(Step::Ping);
        }
    }

    /// Makes the disk's ends blank, and erases the areas, which hold the hosts' secrets. The
    /// superblocks go last, so that a wipe cut short leaves it usable.
    pub fn wipe(&mut self) {
        let tail = self.superblock.size_bytes - BLANK_MARGIN_BYTES;
        let starts = self.slots().map(|slot| u64::from(slot) * SLOT_BYTES);
        let steps = |start| (start..start + SLOT_BYTES).step_by(BLANK_MARGIN_BYTES as usize);
        let offsets = starts.flat_map(steps).chain([tail]);
        self.errands = offsets.map(|offset| Step::Wipe { offset }).collect();
        self.standing = Standing::Wiping;
    }

    fn slots(&self) -> impl Iterator<Item = u32> {
        [0].into_iter().chain(self.annex.iter().copied())
    }

    fn area(&self, copy: usize) -> Area {
        Area::in_annex(copy, &self.annex)
    }

    pub fn poll_request(&mut self, image: &Image, now_ns: u64) -> Option<DiskOp> {
        self.retry_at_ns.take_if(|due_ns| *due_ns <= now_ns);
        if self.is_busy() || self.standing == Standing::Stopped || self.retry_at_ns().is_some() {
            return None;
        }
        let step = self.errands.pop().or_else(|| self.upkeep(image))?;
        let write = |offset, bytes| DiskOp::Write { offset, data: vec![bytes] };
        let op = match &step {
            Step::Flush => DiskOp::Flush,
            Step::Reserve { slot } => {
                DiskOp::Reserve { offset: u64::from(*slot) * SLOT_BYTES, len: SLOT_BYTES }
            }
            Step::Ping => write(PROBE_AREA.start, BufMut::zeroed(BLOCK_BYTES).freeze()),
            Step::Wipe { offset } => {
                write(*offset, BufMut::zeroed(BLANK_MARGIN_BYTES as usize).freeze())
            }
            Step::Check { offset, expected, .. } => {
                DiskOp::Read { offset: *offset, into: BufMut::new(expected.len()) }
            }
            Step::WriteSuperblock { copy } => {
                write(SUPERBLOCK_OFFSETS[*copy], self.superblock.encode())
            }
            Step::WriteArea { copy, offset, data, .. } => {
                self.areas[*copy] = None;
                write(*offset, data.clone())
            }
        };
        self.outstanding = Some(step);
        Some(op)
    }

    fn upkeep(&mut self, image: &Image) -> Option<Step> {
        if !self.is_keeping() {
            return None;
        }
        if self.header_due.is_some() {
            return self.header_due.take();
        }
        image.annex_of(self.superblock.disk).inspect(|annex| self.annex.clone_from(annex));
        let unreserved = self.slots().nth(self.reserved_slots);
        if let Some(slot) = unreserved {
            self.reserved_slots += 1;
            return Some(Step::Reserve { slot });
        }
        // A superblock vouches for the areas, so it waits for them.
        let bad_superblock = self.good_superblocks.iter().position(|good| !good);
        if let Some(copy) = bad_superblock.filter(|_| !self.areas.contains(&None)) {
            return Some(Step::WriteSuperblock { copy });
        }
        // The damaged or older area goes first, and the other is what a torn write falls back on.
        let stale = (0..2).filter(|&copy| self.areas[copy] != Some(image.stamp()));
        if let Some(copy) = stale.min_by_key(|&copy| self.areas[copy]) {
            return Some(self.next_write(image, copy));
        }
        self.next_check(image)
    }

    /// First the part of the log that the area lacks, and then the header that vouches for it.
    fn next_write(&mut self, image: &Image, copy: usize) -> Step {
        let (area, end) = (self.area(copy), image.area_bytes());
        let write = |bytes: Range<usize>, written_to, is_last: bool| Step::WriteArea {
            copy,
            offset: area.first_run(bytes.clone()).1,
            data: image.bytes(&area, bytes),
            progress: image.progress_at(written_to),
            stamp: is_last.then(|| image.stamp()),
        };
        if end <= SHORT_AREA_BYTES {
            return write(0..end, end, true);
        }
        let (bytes, _) = area.first_run(image.first_lacking(self.progress[copy])..end);
        self.header_due = (bytes.end == end).then(|| write(0..BLOCK_BYTES, end, true));
        write(bytes.clone(), bytes.end, false)
    }

    fn next_check(&mut self, image: &Image) -> Option<Step> {
        self.unchecked.take_if(|pieces| pieces.is_empty());
        let piece = self.unchecked.as_mut()?.pop()?;
        let (offset, expected) = match piece {
            Piece::Superblock(copy) => (SUPERBLOCK_OFFSETS[copy], self.superblock.encode()),
            Piece::Area(_, start) if start >= image.area_bytes() => return self.next_check(image),
            Piece::Area(copy, start) => {
                let area = self.area(copy);
                let (bytes, offset) = area.first_run(start..image.area_bytes());
                self.unchecked.as_mut()?.push(Piece::Area(copy, bytes.end));
                (offset, image.bytes(&area, bytes))
            }
        };
        Some(Step::Check { piece, offset, expected })
    }

    /// An error means that the disk has failed, and gets no more requests.
    pub fn handle_completion(
        &mut self,
        op: DiskOp,
        result: Result<(), DiskError>,
        now_ns: u64,
    ) -> Result<(), DiskError> {
        self.answers += 1;
        match (self.outstanding.take().expect("a completion answers a request"), result) {
            (Step::Check { piece, expected, .. }, _) => {
                let same = matches!(&op, DiskOp::Read { into, .. } if **into == *expected);
                if result.is_err() || !same {
                    self.condemn(piece);
                }
            }
            (Step::WriteSuperblock { copy }, Ok(())) => self.good_superblocks[copy] = true,
            (Step::WriteArea { copy, progress, stamp, .. }, Ok(())) => {
                (self.progress[copy], self.areas[copy]) = (progress, stamp);
            }
            // The writes that follow will tell whether there is room.
            (Step::Reserve { .. }, _) | (Step::Flush | Step::Wipe { .. }, Ok(())) => {}
            (Step::Ping, Ok(()) | Err(DiskError::NoSpace)) => {}
            (Step::WriteArea { copy, .. }, Err(DiskError::NoSpace)) if self.is_witness() => {
                (self.progress[copy], self.header_due) = Default::default();
                self.retry_at_ns = Some(now_ns + NO_SPACE_RETRY_NS);
            }
            (_, Err(error)) => {
                self.stop();
                return Err(error);
            }
        }
        Ok(())
    }

    fn condemn(&mut self, piece: Piece) {
        self.mended_pieces += 1;
        match piece {
            Piece::Superblock(copy) => self.good_superblocks[copy] = false,
            Piece::Area(copy, _) => (self.areas[copy], self.progress[copy]) = Default::default(),
        }
    }
}
