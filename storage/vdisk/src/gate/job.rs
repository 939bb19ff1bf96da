//! Breaks a request into the reads and writes that carry it out, one at a time.

use std::rc::Rc;

use block::{BLOCK_BYTES, BlockOp, Buf, BufMut, MAX_ALLOCATION_BYTES};

use super::range_locks::{Claim, Mode};
use crate::{DeviceId, Error, Host, Op, Outcome, Place, Reply, Request};

/// What a copy or a fill moves in one step.
const CHUNK_BYTES: u64 = 1 << 20;

pub(super) enum Step<'a> {
    Store(BlockOp),
    Relay(DeviceId, Request),
    End(Outcome<'a>),
}

pub(super) enum Job {
    /// One step, whose result is the answer. `None` once it has been taken.
    Single(Option<BlockOp>),
    /// A copy into another vDisk, which only that vDisk's gate can keep in order.
    Forward(DeviceId, Request),
    /// A comparison, and the write that follows a match.
    Compare {
        offset: u64,
        expected: Buf,
        data: Option<Buf>,
    },
    Fill {
        offset: u64,
        len: u64,
        pattern: Buf,
    },
    Copy(Box<Copy>),
    Allocation {
        offset: u64,
        len: u64,
    },
}

impl Job {
    pub fn new(request: Request, own: DeviceId) -> (Self, Claim) {
        let mut bytes = request.op.written_bytes().unwrap_or_default();
        let (job, mode) = match request.op {
            Op::Block(op) => (Self::Single(Some(op)), Mode::Plain),
            Op::Compare { offset, expected } => {
                (Self::Compare { offset, expected, data: None }, Mode::Plain)
            }
            Op::CompareAndWrite { offset, expected, data } => {
                // A protocol may have cut it from a larger buffer, and the store needs it aligned.
                let data = Some(Buf::copy_from(&data));
                (Self::Compare { offset, expected, data }, Mode::Exclusive)
            }
            Op::WriteSame { offset, len, sector } if is_zeros(&sector) => {
                (Self::Single(Some(BlockOp::Zero { offset, len })), Mode::Plain)
            }
            Op::WriteSame { offset, len, sector } => {
                (Self::Fill { offset, len, pattern: sector }, Mode::Bulk)
            }
            Op::Copy { destination, .. } if destination.vdisk != own => {
                bytes = 0..0;
                (Self::Forward(destination.vdisk, request), Mode::Plain)
            }
            Op::Copy { source, destination, len } => {
                let copy = Copy { host: request.host, source, destination, len, is_reading: false };
                (Self::Copy(copy.into()), Mode::Bulk)
            }
            Op::Allocation { offset, len } => {
                (Self::Allocation { offset, len: len.min(MAX_ALLOCATION_BYTES) }, Mode::Plain)
            }
            Op::Reservation(_) => unreachable!("the gate keeps reservation changes to itself"),
        };
        (job, Claim { bytes, mode })
    }

    pub fn begin(&mut self) -> Step<'static> {
        match self {
            Self::Single(op) => Step::Store(op.take().expect("a job begins once")),
            Self::Forward(vdisk, request) => Step::Relay(*vdisk, request.clone()),
            Self::Compare { offset, expected, .. } => {
                Step::Store(BlockOp::Read { offset: *offset, len: expected.len() })
            }
            Self::Fill { offset, len, pattern } => {
                let mut chunk = BufMut::new((*len).min(CHUNK_BYTES) as usize);
                chunk.chunks_mut(pattern.len()).for_each(|part| part.copy_from_slice(pattern));
                *pattern = chunk.freeze();
                fill_next(offset, len, pattern)
            }
            Self::Copy(copy) => copy.read_next(),
            &mut Self::Allocation { offset, len } => {
                Step::Store(BlockOp::Allocation { offset, len })
            }
        }
    }

    /// Goes on from a step that succeeded.
    pub fn advance<'a>(&mut self, pieces: &'a [Buf]) -> Step<'a> {
        match self {
            Self::Single(_) | Self::Forward(..) => Step::End(Ok(Reply::Data(pieces))),
            Self::Compare { offset, expected, data } => {
                if let Some(byte) = first_difference(pieces, expected) {
                    return Step::End(Err(Error::Miscompare { byte }));
                }
                let Some(data) = data.take() else { return Step::End(Ok(Reply::DONE)) };
                let write = BlockOp::Write { offset: *offset, data };
                *self = Self::Single(None);
                Step::Store(write)
            }
            Self::Fill { offset, len, pattern } => fill_next(offset, len, pattern),
            Self::Copy(copy) if copy.is_reading => copy.write(pieces),
            Self::Copy(copy) => copy.read_next(),
            &mut Self::Allocation { offset, len } => {
                let flags = &pieces[0];
                let blocks = flags.iter().take_while(|&&flag| flag == flags[0]).count();
                let run = (blocks * BLOCK_BYTES) as u64 - offset % BLOCK_BYTES as u64;
                Step::End(Ok(Reply::Extent { is_mapped: flags[0] != 0, len: run.min(len) }))
            }
        }
    }
}

fn fill_next(offset: &mut u64, len: &mut u64, chunk: &Buf) -> Step<'static> {
    let bytes = (*len).min(CHUNK_BYTES);
    if bytes == 0 {
        return Step::End(Ok(Reply::DONE));
    }
    let write = BlockOp::Write { offset: *offset, data: chunk.slice(0..bytes as usize) };
    (*offset, *len) = (offset.saturating_add(bytes), *len - bytes);
    Step::Store(write)
}

/// What is left of a copy into this vDisk.
pub(super) struct Copy {
    host: Rc<Host>,
    source: Place,
    destination: Place,
    len: u64,
    is_reading: bool,
}

impl Copy {
    /// How far in the next chunk lies, and its length. Where going forwards would overwrite what
    /// has yet to be read, it goes backwards.
    fn next_chunk(&self) -> (u64, u64) {
        let bytes = self.len.min(CHUNK_BYTES);
        let lead = self.destination.offset.wrapping_sub(self.source.offset);
        let goes_backwards = self.source.vdisk == self.destination.vdisk && lead < self.len;
        (if goes_backwards { self.len - bytes } else { 0 }, bytes)
    }

    fn read_next(&mut self) -> Step<'static> {
        let (skip, bytes) = self.next_chunk();
        let read =
            BlockOp::Read { offset: self.source.offset.saturating_add(skip), len: bytes as usize };
        self.is_reading = true;
        if bytes == 0 {
            Step::End(Ok(Reply::DONE))
        } else if self.source.vdisk == self.destination.vdisk {
            Step::Store(read)
        } else {
            Step::Relay(self.source.vdisk, Request { host: self.host.clone(), op: Op::Block(read) })
        }
    }

    fn write(&mut self, pieces: &[Buf]) -> Step<'static> {
        let (skip, len) = self.next_chunk();
        let offset = self.destination.offset.saturating_add(skip);
        if skip == 0 {
            self.source.offset = self.source.offset.saturating_add(len);
            self.destination.offset = offset.saturating_add(len);
        }
        (self.len, self.is_reading) = (self.len - len, false);
        if pieces.iter().all(|piece| is_zeros(piece)) {
            return Step::Store(BlockOp::Zero { offset, len });
        }
        Step::Store(BlockOp::Write { offset, data: Buf::concat(pieces) })
    }
}

fn is_zeros(bytes: &[u8]) -> bool {
    static ZEROS: [u8; BLOCK_BYTES] = [0; _];
    bytes.chunks(BLOCK_BYTES).all(|chunk| *chunk == ZEROS[..chunk.len()])
}

fn first_difference(pieces: &[Buf], expected: &[u8]) -> Option<usize> {
    let mut start = 0;
    for piece in pieces {
        let wanted = &expected[start..start + piece.len()];
        if **piece != *wanted {
            return piece.iter().zip(wanted).position(|(a, b)| a != b).map(|byte| start + byte);
        }
        start += piece.len();
    }
    None
}
