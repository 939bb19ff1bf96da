//! What frames mean. Data travels as it is, and whatever is rare as JSON.

use std::slice;

use block::{BlockOp, Buf, MAX_TRANSFER_BYTES, SECTOR_BYTES, SendQueue};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::frame::Header;
use super::{Answer, LinkError, Visitor};
use crate::reservation::{Change, Notice, Table};
use crate::{Error, Initiator, Op, Outcome, Place, Reply};

pub(super) const NOTE: u8 = 0x00;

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
pub(super) const TURNED_BACK: u8 = 0x24;

#[derive(Serialize, Deserialize)]
pub(super) enum ToOwner {
    Heartbeat,
    /// Says whom requests with this host number come from. No secret crosses the link.
    Introduce {
        host: u16,
        initiator: Initiator,
        name: String,
        #[serde(rename = "on_loopback")]
        is_trusted: bool,
        is_proved: bool,
    },
    Attached(Vec<Visitor>),
    /// This table, and all that came before it, is in force here.
    Seen {
        serial: u64,
    },
}

#[derive(Serialize, Deserialize)]
pub(super) enum ToForwarder {
    Heartbeat {
        used_bytes: Option<u64>,
    },
    /// The first also says that the owner takes requests.
    Table {
        serial: u64,
        table: Table,
    },
    Notice {
        to: Initiator,
        notice: Notice,
    },
    /// A host on another node has reset the logical unit.
    Reset,
    /// No request that is still unanswered has run, or will.
    Farewell,
}

fn to_json(value: &impl Serialize) -> Buf {
    Buf::copy_from(&serde_json::to_vec(value).expect("a link's messages have a JSON form"))
}

pub(super) fn from_json<T: DeserializeOwned>(payload: Option<Buf>) -> Result<T, LinkError> {
    serde_json::from_slice(payload.as_deref().unwrap_or_default())
        .map_err(|_| LinkError::Malformed("a message that cannot be parsed"))
}

pub(super) fn write_note(note: &impl Serialize, stamp_ns: u64, output: &mut SendQueue) {
    Header { kind: NOTE, stamp_ns, ..Header::default() }.write(&[to_json(note)], output);
}

pub(super) fn write_op(op: &Op, header: Header, output: &mut SendQueue) {
    let mut write = |kind, offset, len, payload: &[Buf]| {
        Header { kind, offset, len, ..header }.write(payload, output)
    };
    match *op {
        Op::Block(BlockOp::Read { offset, len }) => write(READ, offset, len as u64, &[]),
        Op::Block(BlockOp::Write { offset, ref data }) => {
            write(WRITE, offset, 0, slice::from_ref(data))
        }
        Op::Block(BlockOp::Zero { offset, len }) => write(ZERO, offset, len, &[]),
        Op::Block(BlockOp::Allocation { offset, len }) => write(BLOCK_ALLOCATION, offset, len, &[]),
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
            write(COPY, 0, len, &[to_json(&[source, destination])])
        }
        Op::Allocation { offset, len } => write(ALLOCATION, offset, len, &[]),
        Op::Reservation(change) => write(RESERVATION, 0, 0, &[to_json(&change)]),
    }
}

/// The store checks ranges. This checks the sizes that the gate takes for granted.
pub(super) fn read_op(header: Header, payload: Option<Buf>) -> Result<Op, LinkError> {
    let Header { kind, offset, len, .. } = header;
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
            let [source, destination]: [Place; 2] = from_json(payload)?;
            Op::Copy { source, destination, len }
        }
        (ALLOCATION, None) => Op::Allocation { offset, len },
        (RESERVATION, payload) => Op::Reservation(from_json::<Change>(payload)?),
        _ => return Err(LinkError::Malformed("a request of an unknown kind or the wrong size")),
    })
}

pub(super) fn write_outcome(outcome: Outcome<'_>, header: Header, output: &mut SendQueue) {
    match outcome {
        Ok(Reply::Data(pieces)) => Header { kind: DONE, ..header }.write(pieces, output),
        Ok(Reply::Extent { is_mapped, len }) => {
            Header { kind: if is_mapped { MAPPED } else { UNMAPPED }, len, ..header }
                .write(&[], output)
        }
        Err(error) => Header { kind: FAILED, ..header }.write(&[to_json(&error)], output),
    }
}

pub(super) fn read_outcome(
    header: Header,
    payload: Option<Buf>,
) -> Result<Result<Answer, Error>, LinkError> {
    match header.kind {
        DONE => Ok(Ok(Answer::Data(payload))),
        MAPPED | UNMAPPED => {
            Ok(Ok(Answer::Extent { is_mapped: header.kind == MAPPED, len: header.len }))
        }
        FAILED => from_json(payload).map(Err),
        _ => Err(LinkError::Malformed("an answer of an unknown kind")),
    }
}
