//! The messages between a store and the node that has its disks.

#[cfg(test)]
mod tests;

use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, Buf, BufMut, DiskError, DiskOp, MAX_BUFFER_BYTES, SendQueue};
use catalog::Source;
use placement_core::{DiskId, KernelLoad, OutsideLoad, Traffic};
use store::{DiskSpace, GroupSize, ParentRead, PieceSpace};
use zerocopy::little_endian::{I32, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::WireError;
use super::frame::{self, Layout, Payload, Reader};
use super::notes::{Answer, Order};
use crate::kv::Revision;

const READ: u32 = 1;
const WRITE: u32 = 2;
const FLUSH: u32 = 3;
const DONE: u32 = 4;
const CONFIRM: u32 = 5;
const CONFIRMED: u32 = 6;
const ORDER: u32 = 7;
const ANSWER: u32 = 8;
const PARENT_READ: u32 = 20;
const PARENT_ANSWER: u32 = 21;

const TRAFFIC: [Traffic; 3] = [Traffic::Host, Traffic::Background, Traffic::Probe];
const SIZES: [GroupSize; 3] = [GroupSize::Whole, GroupSize::Small, GroupSize::Medium];
const OK: u8 = 0;
const NO_SPACE: u8 = 1;
const FAILED: u8 = 2;
const REFUSED: u8 = 3;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    crc: U32,
    kind: U32,
    payload: Payload,
    fields: [u8; 48],
}

impl Header {
    fn fields<T: FromBytes>(&self) -> T {
        T::read_from_prefix(&self.fields).expect("every kind's fields fit").0
    }
}

impl Layout for Header {
    const CHECKED: Range<usize> = 4..size_of::<Self>();

    fn checks(&mut self) -> (&mut U32, &mut Payload) {
        (&mut self.crc, &mut self.payload)
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawIo {
    token: U64,
    vdisk: U64,
    offset: U64,
    read_bytes: U32,
    disk: U32,
    traffic: u8,
    has_vdisk: u8,
    size: u8,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawDone {
    token: U64,
    /// 0 if it is not known.
    kernel_latency_ns: U64,
    errno: I32,
    used_slots: U32,
    ready_slots: U32,
    others_in_flight: U32,
    foreign_in_flight: U32,
    status: u8,
    cpu_percent: u8,
    backing_is_full: u8,
    has_kernel_view: u8,
    pieces: [U32; 2],
}

/// All of a disk request but its operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Io {
    pub token: u64,
    /// `None` for a probe.
    pub vdisk: Option<u64>,
    pub disk: DiskId,
    pub traffic: Traffic,
    /// Of the piece of a slot that a write is to.
    pub size: GroupSize,
}

/// The end of a disk request, with the state of the disk and of its node at that moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Done {
    pub token: u64,
    pub result: Result<(), DiskError>,
    pub space: DiskSpace,
    /// Without the requests of this connection.
    pub load: OutsideLoad,
    pub cpu_percent: u8,
}

#[derive(Debug)]
pub(crate) enum Message {
    Io(Io, DiskOp),
    Done(Done, Option<BufMut>),
    Confirm {
        round: u64,
    },
    /// With the last revision at which the witness knows the asker to have lost a vDisk.
    Confirmed {
        round: u64,
        fenced_at: Revision,
    },
    Order(Order),
    Answer(Answer),
    ParentRead {
        token: u64,
        of: Source,
        read: ParentRead,
    },
    ParentAnswer {
        token: u64,
        result: Result<Option<BufMut>, BlockError>,
    },
}

/// One end of a connection.
#[derive(Default, getset::MutGetters)]
pub(crate) struct Channel {
    reader: Reader<Header>,
    #[getset(get_mut = "pub")]
    output: SendQueue,
}

impl Channel {
    fn send(&mut self, kind: u32, fields: &[u8], payload: &[Buf]) {
        let mut header = Header { kind: kind.into(), ..Header::new_zeroed() };
        header.fields[..fields.len()].copy_from_slice(fields);
        frame::write(&mut self.output, header, payload);
    }

    pub fn send_io(&mut self, io: Io, op: &DiskOp) {
        let (kind, read_bytes, payload) = match op {
            DiskOp::Read { into, .. } => (READ, into.len() as u32, &[][..]),
            DiskOp::Write { data, .. } => (WRITE, 0, &data[..]),
            DiskOp::Flush => (FLUSH, 0, &[][..]),
            _ => unreachable!("a node tends only its own free slots"),
        };
        let raw = RawIo {
            token: io.token.into(),
            vdisk: io.vdisk.unwrap_or(0).into(),
            offset: op.span().0.into(),
            read_bytes: read_bytes.into(),
            disk: io.disk.0.into(),
            traffic: TRAFFIC.iter().position(|it| *it == io.traffic).unwrap_or(1) as u8,
            has_vdisk: io.vdisk.is_some().into(),
            size: SIZES.iter().position(|it| *it == io.size).expect("all are listed") as u8,
        };
        self.send(kind, raw.as_bytes(), payload);
    }

    pub fn send_done(&mut self, done: Done, data: Option<Buf>) {
        let (status, errno) = match done.result {
            Ok(()) => (OK, 0),
            Err(DiskError::NoSpace) => (NO_SPACE, 0),
            Err(DiskError::Io { errno }) => (FAILED, errno),
            Err(_) => (REFUSED, 0),
        };
        let kernel = done.load.kernel.unwrap_or_default();
        let raw = RawDone {
            token: done.token.into(),
            kernel_latency_ns: kernel.latency_ns.unwrap_or(0).into(),
            errno: errno.into(),
            used_slots: done.space.used_slots.into(),
            ready_slots: done.space.ready_slots.into(),
            others_in_flight: done.load.sibling_in_flight.into(),
            foreign_in_flight: kernel.foreign_in_flight.into(),
            status,
            cpu_percent: done.cpu_percent,
            backing_is_full: done.space.backing_is_full.into(),
            has_kernel_view: done.load.kernel.is_some().into(),
            pieces: done.space.pieces.map(|it| it.to_bits().into()),
        };
        self.send(DONE, raw.as_bytes(), data.as_slice());
    }

    pub fn send_confirm(&mut self, round: u64) {
        self.send(CONFIRM, &round.to_le_bytes(), &[]);
    }

    pub fn send_confirmed(&mut self, round: u64, fenced_at: Revision) {
        self.send(CONFIRMED, [round, fenced_at].map(U64::new).as_bytes(), &[]);
    }

    pub fn send_order(&mut self, order: &Order) {
        self.send(ORDER, &[], &frame::json(order));
    }

    pub fn send_answer(&mut self, answer: &Answer) {
        self.send(ANSWER, &[], &frame::json(answer));
    }

    pub fn send_parent_read(&mut self, token: u64, of: Source, read: &ParentRead) {
        self.send(PARENT_READ, &token.to_le_bytes(), &frame::json(&(of, read.question())));
    }

    pub fn send_parent_answer(&mut self, token: u64, result: Result<Vec<Buf>, BlockError>) {
        let status = match result {
            Ok(_) => OK,
            Err(BlockError::Unreadable) => FAILED,
            Err(_) => REFUSED,
        };
        let fields = [token, status.into()].map(U64::new);
        self.send(PARENT_ANSWER, fields.as_bytes(), &result.unwrap_or_default());
    }

    /// `None` once all of `input` has been taken.
    pub fn next_message(&mut self, input: &mut &[u8]) -> Result<Option<Message>, WireError> {
        let Some((header, payload)) = self.reader.next(input)? else { return Ok(None) };
        let [round, fenced_at] = header.fields::<[U64; 2]>().map(U64::get);
        Ok(Some(match header.kind.get() {
            kind @ (READ | WRITE | FLUSH) => decode_io(kind, header.fields(), payload)?,
            DONE => Message::Done(decode_done(header.fields()), payload),
            CONFIRM => Message::Confirm { round },
            CONFIRMED => Message::Confirmed { round, fenced_at },
            ORDER => Message::Order(frame::parse_json(payload.as_deref())?),
            ANSWER => Message::Answer(frame::parse_json(payload.as_deref())?),
            PARENT_READ => decode_parent_read(header.fields(), payload)?,
            PARENT_ANSWER => decode_parent_answer(header.fields(), payload),
            _ => return Err(WireError::Malformed("a frame is of no known kind")),
        }))
    }
}

fn decode_io(kind: u32, raw: RawIo, payload: Option<BufMut>) -> Result<Message, WireError> {
    let offset = raw.offset.get();
    let op = match (kind, raw.read_bytes.get() as usize, payload) {
        (READ, bytes @ 1..=MAX_BUFFER_BYTES, None) => {
            DiskOp::Read { offset, into: BufMut::new(bytes) }
        }
        (WRITE, 0, Some(data)) => DiskOp::Write { offset, data: vec![data.freeze()] },
        (FLUSH, 0, None) => DiskOp::Flush,
        _ => return Err(WireError::Malformed("a request has the wrong length for its kind")),
    };
    if !(offset | op.span().1).is_multiple_of(BLOCK_BYTES as u64) {
        return Err(WireError::Malformed("a request is not whole blocks"));
    }
    let io = Io {
        token: raw.token.get(),
        vdisk: (raw.has_vdisk != 0).then_some(raw.vdisk.get()),
        disk: DiskId(raw.disk.get()),
        traffic: TRAFFIC.get(usize::from(raw.traffic)).copied().unwrap_or(Traffic::Background),
        size: *SIZES
            .get(usize::from(raw.size))
            .ok_or(WireError::Malformed("a request is to a piece of no known size"))?,
    };
    Ok(Message::Io(io, op))
}

fn decode_parent_read(token: U64, payload: Option<BufMut>) -> Result<Message, WireError> {
    let (of, question) = frame::parse_json(payload.as_deref())?;
    let read = ParentRead::on_behalf(question).ok_or(WireError::Malformed("no clone asks that"))?;
    Ok(Message::ParentRead { token: token.get(), of, read })
}

fn decode_parent_answer([token, status]: [U64; 2], payload: Option<BufMut>) -> Message {
    let result = match u8::try_from(status.get()) {
        Ok(OK) => Ok(payload),
        Ok(FAILED) => Err(BlockError::Unreadable),
        _ => Err(BlockError::Unavailable),
    };
    Message::ParentAnswer { token: token.get(), result }
}

fn decode_done(raw: RawDone) -> Done {
    let kernel = KernelLoad {
        foreign_in_flight: raw.foreign_in_flight.get(),
        latency_ns: Some(raw.kernel_latency_ns.get()).filter(|&ns| ns > 0),
    };
    Done {
        token: raw.token.get(),
        result: match raw.status {
            OK => Ok(()),
            NO_SPACE => Err(DiskError::NoSpace),
            FAILED => Err(DiskError::Io { errno: raw.errno.get() }),
            _ => Err(DiskError::Unreachable),
        },
        space: DiskSpace {
            used_slots: raw.used_slots.get(),
            ready_slots: raw.ready_slots.get(),
            backing_is_full: raw.backing_is_full != 0,
            pieces: raw.pieces.map(|bits| PieceSpace::from_bits(bits.get())),
        },
        load: OutsideLoad {
            sibling_in_flight: raw.others_in_flight.get(),
            kernel: (raw.has_kernel_view != 0).then_some(kernel),
        },
        cpu_percent: raw.cpu_percent,
    }
}
