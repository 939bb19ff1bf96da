//! The messages by which a node forwards one export's requests to the owner. Data travels as it
//! is, and whatever is rare as JSON.
//!
//! A request must not run after its host has been told to try elsewhere. So each frame from the
//! owner is stamped with the owner's clock, and each request echoes the latest stamp. The owner
//! runs no request whose stamp is [`FRESH_NS`] old, and the forwarder gives none up until it has
//! had that stamp for [`SILENCE_NS`]. The two clocks need to agree only roughly, and only in rate.

use std::net::SocketAddr;
use std::ops::Range;
use std::slice;

use block::{BlockOp, Buf, BufMut, MAX_TRANSFER_BYTES, SECTOR_BYTES, SendQueue};
use serde::{Deserialize, Serialize};
use vdisk::reservation::{Notice, Table};
use vdisk::{Error, Initiator, Op, Outcome, Reply};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::WireError;
use super::frame::{self, Layout, Payload, Reader, json, parse_json};

pub(crate) const HEARTBEAT_NS: u64 = 250_000_000;
pub(crate) const FRESH_NS: u64 = 2_500_000_000;
/// A link that has been silent for this long is dead.
pub const SILENCE_NS: u64 = 3_000_000_000;
pub(crate) const SILENT: WireError = WireError::Silent { seconds: SILENCE_NS / 1_000_000_000 };
/// Unanswered requests on one link.
pub(crate) const MAX_REQUESTS: usize = 1024;

pub(super) const VERSION: u8 = 1;

pub(crate) const NOTE: u8 = 0x00;

const READ: u8 = 0x10;
const WRITE: u8 = 0x11;
const ZERO: u8 = 0x12;
const BLOCK_ALLOCATION: u8 = 0x13;
const COMPARE: u8 = 0x14;
const COMPARE_AND_WRITE: u8 = 0x15;
const WRITE_SAME: u8 = 0x16;
const COPY: u8 = 0x17;
const ALLOCATION: u8 = 0x18;
const RESERVATION: u8 = 0x19;

const DONE: u8 = 0x20;
const MAPPED: u8 = 0x21;
const UNMAPPED: u8 = 0x22;
const FAILED: u8 = 0x23;
/// The request has not run, and may be sent again.
pub(crate) const TURNED_BACK: u8 = 0x24;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    version: u8,
    pub kind: u8,
    pub host: U16,
    pub id: U32,
    pub stamp_ns: U64,
    offset: U64,
    len: U64,
    payload: Payload,
    crc: U32,
}

impl Header {
    fn new(kind: u8, id: u32, stamp_ns: u64) -> Self {
        let (id, stamp_ns) = (id.into(), stamp_ns.into());
        Self { version: VERSION, kind, id, stamp_ns, ..Self::new_zeroed() }
    }
}

impl Layout for Header {
    const CHECKED: Range<usize> = 0..size_of::<Self>() - 4;

    fn checks(&mut self) -> (&mut U32, &mut Payload) {
        (&mut self.crc, &mut self.payload)
    }

    fn check_version(&self) -> Result<(), WireError> {
        if self.version == VERSION { Ok(()) } else { Err(WireError::Version(self.version)) }
    }
}

/// A host that is attached to the forwarding node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RemoteHost {
    pub name: String,
    pub is_nvme: bool,
    pub address: SocketAddr,
    pub connections: usize,
}

/// A [`Reply`] that owns its data.
#[derive(Debug)]
pub enum Answer {
    Data(Option<Buf>),
    Extent { is_mapped: bool, len: u64 },
}

impl Answer {
    #[inline]
    pub fn as_reply(&self) -> Reply<'_> {
        match *self {
            Self::Data(ref data) => Reply::Data(data.as_slice()),
            Self::Extent { is_mapped, len } => Reply::Extent { is_mapped, len },
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum ToOwner {
    Heartbeat,
    /// Says whom requests with this host number come from. No secret crosses the link.
    Introduce {
        host: u16,
        initiator: Initiator,
        name: String,
        #[serde(rename = "on_loopback")]
        is_trusted: bool,
        is_proved: bool,
        /// The name by which it attached. An older release gives none.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        export: Option<String>,
    },
    Attached(Vec<RemoteHost>),
    /// This table, and all that came before it, is in force here.
    Seen {
        serial: u64,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum ToForwarder {
    /// Brings a fresh stamp, and how much of the vDisk is allocated if that is known.
    Heartbeat { used_bytes: Option<u64> },
    /// The first also says that the owner takes requests.
    Table { serial: u64, table: Table },
    /// It comes after the table that it is about.
    Notice { to: Initiator, notice: Notice },
    /// A host on another node has reset the logical unit.
    Reset,
    /// No request that is still unanswered has run, or will.
    Farewell,
}

/// One end of a link.
#[derive(Default, getset::MutGetters)]
pub(crate) struct Channel {
    reader: Reader<Header>,
    #[getset(get_mut = "pub")]
    output: SendQueue,
}

impl Channel {
    /// `None` once all of `input` has been taken.
    pub fn next_frame(
        &mut self,
        input: &mut &[u8],
    ) -> Result<Option<(Header, Option<Buf>)>, WireError> {
        Ok(self.reader.next(input)?.map(|(header, payload)| (header, payload.map(BufMut::freeze))))
    }

    pub fn send_note(&mut self, note: &impl Serialize, stamp_ns: u64) {
        frame::write(&mut self.output, Header::new(NOTE, 0, stamp_ns), &json(note));
    }

    pub fn send_turned_back(&mut self, id: u32, stamp_ns: u64) {
        frame::write(&mut self.output, Header::new(TURNED_BACK, id, stamp_ns), &[]);
    }

    pub fn send_outcome(&mut self, id: u32, outcome: Outcome<'_>, stamp_ns: u64) {
        let mut write = |kind, len: u64, payload: &[Buf]| {
            let header = Header { len: len.into(), ..Header::new(kind, id, stamp_ns) };
            frame::write(&mut self.output, header, payload)
        };
        match outcome {
            Ok(Reply::Data(pieces)) => write(DONE, 0, pieces),
            Ok(Reply::Extent { is_mapped: true, len }) => write(MAPPED, len, &[]),
            Ok(Reply::Extent { is_mapped: false, len }) => write(UNMAPPED, len, &[]),
            Err(error) => write(FAILED, 0, &json(&error)),
        }
    }

    pub fn send_request(&mut self, id: u32, host: u16, op: &Op, stamp_ns: u64) {
        let mut write = |kind, offset: u64, len: u64, payload: &[Buf]| {
            let (host, offset, len) = (host.into(), offset.into(), len.into());
            let header = Header { host, offset, len, ..Header::new(kind, id, stamp_ns) };
            frame::write(&mut self.output, header, payload)
        };
        match *op {
            Op::Block(BlockOp::Read { offset, len }) => write(READ, offset, len as u64, &[]),
            Op::Block(BlockOp::Write { offset, ref data }) => {
                write(WRITE, offset, 0, slice::from_ref(data))
            }
            Op::Block(BlockOp::Zero { offset, len }) => write(ZERO, offset, len, &[]),
            Op::Block(BlockOp::Allocation { offset, len }) => {
                write(BLOCK_ALLOCATION, offset, len, &[])
            }
            Op::Compare { offset, ref expected } => {
                write(COMPARE, offset, 0, slice::from_ref(expected))
            }
            Op::CompareAndWrite { offset, ref expected, ref data } => {
                write(COMPARE_AND_WRITE, offset, 0, &[expected.clone(), data.clone()])
            }
            Op::WriteSame { offset, len, ref sector } => {
                write(WRITE_SAME, offset, len, slice::from_ref(sector))
            }
            Op::Copy { source, destination, len } => {
                write(COPY, 0, len, &json(&[source, destination]))
            }
            Op::Allocation { offset, len } => write(ALLOCATION, offset, len, &[]),
            Op::Reservation(change) => write(RESERVATION, 0, 0, &json(&change)),
        }
    }
}

/// The store checks ranges. This checks the sizes that the gate takes for granted.
pub(crate) fn read_op(header: Header, payload: Option<Buf>) -> Result<Op, WireError> {
    let (kind, offset, len) = (header.kind, header.offset.get(), header.len.get());
    Ok(match (kind, payload) {
        (READ, None) if len <= MAX_TRANSFER_BYTES as u64 => {
            Op::Block(BlockOp::Read { offset, len: len as usize })
        }
        (WRITE, Some(data)) if data.len() <= MAX_TRANSFER_BYTES => {
            Op::Block(BlockOp::Write { offset, data })
        }
        (ZERO, None) => Op::Block(BlockOp::Zero { offset, len }),
        (BLOCK_ALLOCATION, None) => Op::Block(BlockOp::Allocation { offset, len }),
        (COMPARE, Some(expected)) if expected.len() <= MAX_TRANSFER_BYTES => {
            Op::Compare { offset, expected }
        }
        (COMPARE_AND_WRITE, Some(both)) if both.len() == 2 * SECTOR_BYTES => {
            let (expected, data) =
                (both.slice(0..SECTOR_BYTES), both.slice(SECTOR_BYTES..both.len()));
            Op::CompareAndWrite { offset, expected, data }
        }
        (WRITE_SAME, Some(sector))
            if sector.len() == SECTOR_BYTES && len.is_multiple_of(SECTOR_BYTES as u64) =>
        {
            Op::WriteSame { offset, len, sector }
        }
        (COPY, payload) => {
            let [source, destination] = parse_json(payload.as_deref())?;
            Op::Copy { source, destination, len }
        }
        (ALLOCATION, None) => Op::Allocation { offset, len },
        (RESERVATION, payload) => Op::Reservation(parse_json(payload.as_deref())?),
        _ => return Err(WireError::Malformed("a request is of no known kind or size")),
    })
}

pub(crate) fn read_outcome(
    header: Header,
    payload: Option<Buf>,
) -> Result<Result<Answer, Error>, WireError> {
    match header.kind {
        DONE => Ok(Ok(Answer::Data(payload))),
        MAPPED | UNMAPPED => {
            Ok(Ok(Answer::Extent { is_mapped: header.kind == MAPPED, len: header.len.get() }))
        }
        FAILED => parse_json(payload.as_deref()).map(Err),
        _ => Err(WireError::Malformed("an answer is of no known kind")),
    }
}
