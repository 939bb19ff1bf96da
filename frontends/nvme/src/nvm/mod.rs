//! The NVM command set: from a command to the requests that carry it out.

mod ranges;
pub(crate) mod reservation;

use block::{BlockOp, Buf, SECTOR_BYTES};
use vdisk::reservation::Intent;
use vdisk::{Host, Op};

use self::ranges::{COPY_RANGE_BYTES, DEALLOCATE_RANGE_BYTES};
use self::reservation::{ACQUIRE, REGISTER, RELEASE, REPORT};
use crate::command::*;
use crate::limits::*;
use crate::namespace::Namespace;

const FLUSH: u8 = 0x00;
const WRITE: u8 = 0x01;
const READ: u8 = 0x02;
const COMPARE: u8 = 0x05;
const WRITE_ZEROES: u8 = 0x08;
const DATASET_MANAGEMENT: u8 = 0x09;
const COPY: u8 = 0x19;

/// The commands that may change what the namespace holds, and the rest.
pub(crate) const WRITING_OPCODES: [u8; 4] = [WRITE, WRITE_ZEROES, DATASET_MANAGEMENT, COPY];
pub(crate) const OTHER_OPCODES: [u8; 7] =
    [FLUSH, READ, COMPARE, REGISTER, REPORT, ACQUIRE, RELEASE];

/// Whether dwords 10 and 11 of such a command are a sector's address.
pub(crate) fn names_sectors(opcode: u8) -> bool {
    matches!(opcode, WRITE | READ | COMPARE | WRITE_ZEROES | COPY)
}

/// What a command comes to.
#[derive(Clone, Copy)]
pub(crate) enum Plan {
    /// Nothing but its status.
    Respond,
    /// Whatever the subsystem makes of it, and of its `len` bytes of data.
    Control {
        len: usize,
    },
    Read {
        offset: u64,
        len: usize,
    },
    Write {
        offset: u64,
        len: usize,
    },
    Compare {
        offset: u64,
        len: usize,
    },
    Zero {
        offset: u64,
        len: u64,
    },
    /// `len` bytes of data, which start with `ranges` ranges.
    Deallocate {
        ranges: usize,
        len: usize,
    },
    /// Likewise.
    Copy {
        ranges: usize,
        len: usize,
    },
    /// Register, Acquire or Release, with `len` bytes of keys.
    Reserve {
        len: usize,
    },
    /// `len` bytes of the reservation report.
    Report {
        len: usize,
    },
}

impl Plan {
    pub fn new(
        sqe: &Sqe,
        capsule_data_bytes: usize,
        namespace: &Namespace,
        host: &Host,
    ) -> Result<Self, Status> {
        let sectors = || namespace.locate(sqe.qword(10), u64::from(sqe.dword(12) as u16) + 1);
        let transferred_sectors = || match sectors()? {
            (offset, len) if len <= MAX_TRANSFER_BYTES as u64 => Ok((offset, len as usize)),
            _ => Err(Status::INVALID_FIELD),
        };
        let sent_bytes = || sqe.transfer(capsule_data_bytes).map(Transfer::bytes);
        let sent_sectors = || match (transferred_sectors()?, sent_bytes()?) {
            ((_, len), sent) if sent != len => Err(Status::SGL_LENGTH_INVALID),
            ((_, len), _) if len > SECTOR_BYTES && sqe.is_fused() => {
                Err(Status::ATOMIC_WRITE_UNIT_EXCEEDED)
            }
            (sectors, _) => Ok(sectors),
        };
        let opcode = sqe.opcode();
        if !matches!((sqe.fuse(), opcode), (0, _) | (FUSE_FIRST, COMPARE) | (FUSE_SECOND, WRITE)) {
            return Err(Status::INVALID_FIELD);
        }
        match (opcode, sqe.nsid()) {
            (READ, NSID) => {
                let (offset, len) = transferred_sectors()?;
                sqe.expect_reply_data(len).map(|()| Self::Read { offset, len })
            }
            (WRITE, NSID) => sent_sectors().map(|(offset, len)| Self::Write { offset, len }),
            (COMPARE, NSID) => sent_sectors().map(|(offset, len)| Self::Compare { offset, len }),
            // Every completed write is already durable.
            (FLUSH, NSID | ALL_NAMESPACES) => Self::empty_write(namespace, host),
            (WRITE_ZEROES, NSID) => sectors().map(|(offset, len)| Self::Zero { offset, len }),
            (DATASET_MANAGEMENT, NSID) => {
                const DEALLOCATE: u32 = 1 << 2;
                let (ranges, len) = (usize::from(sqe.dword(10) as u8) + 1, sent_bytes()?);
                ranges::check_length(ranges, DEALLOCATE_RANGE_BYTES, len)?;
                match sqe.dword(11) & DEALLOCATE {
                    0 => Self::empty_write(namespace, host),
                    _ => Ok(Self::Deallocate { ranges, len }),
                }
            }
            (COPY, NSID) => Self::copy(sqe, sent_bytes()?),
            (REGISTER | ACQUIRE | RELEASE, NSID) => match sent_bytes()? {
                len if reservation::key_bytes(opcode).contains(&len) => Ok(Self::Reserve { len }),
                _ => Err(Status::SGL_LENGTH_INVALID),
            },
            (REPORT, NSID) => Self::report(sqe),
            (FABRICS_OPCODE, _) => Ok(Self::control(sqe, capsule_data_bytes)),
            _ if WRITING_OPCODES.contains(&opcode) || OTHER_OPCODES.contains(&opcode) => {
                Err(Status::INVALID_NAMESPACE)
            }
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    /// Only Authentication Send and one feature have a use for data. A command that describes it
    /// wrongly is given none.
    pub fn control(sqe: &Sqe, capsule_data_bytes: usize) -> Self {
        let len = sqe.transfer(capsule_data_bytes).map_or(0, Transfer::bytes);
        let is_wanted = sqe.fctype() == Some(AUTH_SEND_FCTYPE) && len <= MAX_AUTH_MESSAGE_BYTES
            || (sqe.opcode(), sqe.dword(10) as u8, len)
                == (SET_FEATURES, HOST_BEHAVIOR, HOST_BEHAVIOR_BYTES);
        Self::Control { len: if is_wanted { len } else { 0 } }
    }

    /// A command with nothing to do, which reservations nevertheless count as a write.
    fn empty_write(namespace: &Namespace, host: &Host) -> Result<Self, Status> {
        let is_allowed = namespace.reservations.table().allows(&host.initiator, Intent::Write);
        if is_allowed { Ok(Self::Respond) } else { Err(Status::RESERVATION_CONFLICT) }
    }

    fn copy(sqe: &Sqe, len: usize) -> Result<Self, Status> {
        let (ranges, format) = (usize::from(sqe.dword(12) as u8) + 1, sqe.dword(12) >> 8 & 0xf);
        if format != 0 {
            return Err(Status::INVALID_FIELD);
        }
        if ranges > MAX_COPY_RANGES {
            return Err(Status::SIZE_LIMIT_EXCEEDED);
        }
        ranges::check_length(ranges, COPY_RANGE_BYTES, len).map(|()| Self::Copy { ranges, len })
    }

    fn report(sqe: &Sqe) -> Result<Self, Status> {
        const EXTENDED_DATA_STRUCTURE: u32 = 1;
        let len = (sqe.dword(10) as usize + 1) * 4;
        if sqe.dword(11) & EXTENDED_DATA_STRUCTURE == 0 {
            return Err(Status::HOST_ID_INCONSISTENT_FORMAT);
        }
        if len > MAX_TRANSFER_BYTES {
            return Err(Status::INVALID_FIELD);
        }
        sqe.expect_reply_data(len).map(|()| Self::Report { len })
    }

    /// The bytes that the host must supply.
    pub fn host_data_bytes(self) -> usize {
        match self {
            Self::Respond | Self::Read { .. } | Self::Zero { .. } | Self::Report { .. } => 0,
            Self::Control { len }
            | Self::Write { len, .. }
            | Self::Compare { len, .. }
            | Self::Deallocate { len, .. }
            | Self::Copy { len, .. }
            | Self::Reserve { len } => len,
        }
    }

    /// Checks the host's data and rearranges it for `request`. Returns the number of requests.
    pub fn prepare(
        self,
        sqe: &Sqe,
        data: &mut [u8],
        namespace: &Namespace,
    ) -> Result<usize, Status> {
        match self {
            Self::Deallocate { ranges, .. } => {
                ranges::prepare_deallocate(&mut data[..ranges * DEALLOCATE_RANGE_BYTES], namespace)
            }
            Self::Copy { ranges, .. } => ranges::prepare_copy(
                &mut data[..ranges * COPY_RANGE_BYTES],
                sqe.qword(10),
                namespace,
            ),
            Self::Reserve { .. } => reservation::change(sqe, data).map(|_| 1),
            _ => Ok(1),
        }
    }

    /// Request number `index`, if the plan has any. A write or a compare takes `data` with it.
    #[inline]
    pub fn request(
        self,
        sqe: &Sqe,
        index: usize,
        data: &mut Option<Buf>,
        namespace: &Namespace,
    ) -> Option<Op> {
        Some(match self {
            Self::Respond | Self::Control { .. } | Self::Report { .. } => return None,
            Self::Read { offset, len } => Op::Block(BlockOp::Read { offset, len }),
            Self::Write { offset, .. } => Op::Block(BlockOp::Write { offset, data: data.take()? }),
            Self::Compare { offset, .. } => Op::Compare { offset, expected: data.take()? },
            Self::Zero { offset, len } => Op::Block(BlockOp::Zero { offset, len }),
            Self::Deallocate { .. } => ranges::deallocate(data.as_ref()?, index),
            Self::Copy { .. } => ranges::copy(data.as_ref()?, index, namespace.uuid.into()),
            Self::Reserve { .. } => Op::Reservation(reservation::change(sqe, data.as_ref()?).ok()?),
        })
    }
}
