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

#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Action {
    /// Nothing but its status.
    #[default]
    Respond,
    /// Whatever the subsystem makes of it, and of its data.
    Control,
    Read,
    Write,
    Compare,
    Zero,
    Deallocate,
    Copy,
    /// Register, Acquire or Release.
    Reserve,
    /// The reservation report.
    Report,
}

/// What a command comes to.
#[derive(Clone, Copy, Default)]
pub(crate) struct Plan {
    pub action: Action,
    pub offset: u64,
    /// Of the sectors, or else of the data that it takes or gives.
    pub len: usize,
}

impl Plan {
    fn with_data(action: Action, len: usize) -> Self {
        Self { action, offset: 0, len }
    }

    pub fn new(
        sqe: &Sqe,
        capsule_data_bytes: usize,
        namespace: &Namespace,
        host: &Host,
    ) -> Result<Self, Status> {
        let sectors = |action| {
            let (offset, len) =
                namespace.locate(sqe.qword(10), u64::from(sqe.dword(12) as u16) + 1)?;
            match action == Action::Zero || len <= MAX_TRANSFER_BYTES as u64 {
                true => Ok(Self { action, offset, len: len as usize }),
                false => Err(Status::INVALID_FIELD),
            }
        };
        let sent_bytes = || sqe.transfer(capsule_data_bytes).map(Transfer::bytes);
        let sent_sectors = |action| match (sectors(action)?, sent_bytes()?) {
            (plan, sent) if sent != plan.len => Err(Status::SGL_LENGTH_INVALID),
            (_, sent) if sent > SECTOR_BYTES && sqe.is_fused() => {
                Err(Status::ATOMIC_WRITE_UNIT_EXCEEDED)
            }
            (plan, _) => Ok(plan),
        };
        let opcode = sqe.opcode();
        if !matches!((sqe.fuse(), opcode), (0, _) | (FUSE_FIRST, COMPARE) | (FUSE_SECOND, WRITE)) {
            return Err(Status::INVALID_FIELD);
        }
        match (opcode, sqe.nsid()) {
            (READ, NSID) => {
                sectors(Action::Read).and_then(|it| sqe.expect_reply_data(it.len).map(|()| it))
            }
            (WRITE, NSID) => sent_sectors(Action::Write),
            (COMPARE, NSID) => sent_sectors(Action::Compare),
            // Every completed write is already durable.
            (FLUSH, NSID | ALL_NAMESPACES) => Self::empty_write(namespace, host),
            (WRITE_ZEROES, NSID) => sectors(Action::Zero),
            (DATASET_MANAGEMENT, NSID) => {
                const DEALLOCATE: u32 = 1 << 2;
                let len = sent_bytes()?;
                ranges::check_length(range_count(sqe), DEALLOCATE_RANGE_BYTES, len)?;
                match sqe.dword(11) & DEALLOCATE {
                    0 => Self::empty_write(namespace, host),
                    _ => Ok(Self::with_data(Action::Deallocate, len)),
                }
            }
            (COPY, NSID) => Self::copy(sqe, sent_bytes()?),
            (REGISTER | ACQUIRE | RELEASE, NSID) => match sent_bytes()? {
                len if reservation::key_bytes(opcode).contains(&len) => {
                    Ok(Self::with_data(Action::Reserve, len))
                }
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
        Self::with_data(Action::Control, if is_wanted { len } else { 0 })
    }

    /// A command with nothing to do, which reservations nevertheless count as a write.
    fn empty_write(namespace: &Namespace, host: &Host) -> Result<Self, Status> {
        let is_allowed = namespace.reservations().table().allows(&host.initiator, Intent::Write);
        if is_allowed { Ok(Self::default()) } else { Err(Status::RESERVATION_CONFLICT) }
    }

    fn copy(sqe: &Sqe, len: usize) -> Result<Self, Status> {
        let (ranges, format) = (range_count(sqe), sqe.dword(12) >> 8 & 0xf);
        if format != 0 {
            return Err(Status::INVALID_FIELD);
        }
        if ranges > MAX_COPY_RANGES {
            return Err(Status::SIZE_LIMIT_EXCEEDED);
        }
        ranges::check_length(ranges, COPY_RANGE_BYTES, len)?;
        Ok(Self::with_data(Action::Copy, len))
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
        sqe.expect_reply_data(len).map(|()| Self::with_data(Action::Report, len))
    }

    /// The bytes that the host must supply.
    pub fn host_data_bytes(self) -> usize {
        match self.action {
            Action::Respond | Action::Read | Action::Zero | Action::Report => 0,
            _ => self.len,
        }
    }

    /// Checks the host's data and rearranges it for `request`. Returns the number of requests.
    pub fn prepare(
        self,
        sqe: &Sqe,
        data: &mut [u8],
        namespace: &Namespace,
    ) -> Result<usize, Status> {
        let list = |range_bytes| ..range_count(sqe) * range_bytes;
        match self.action {
            Action::Deallocate => {
                ranges::prepare_deallocate(&mut data[list(DEALLOCATE_RANGE_BYTES)], namespace)
            }
            Action::Copy => {
                ranges::prepare_copy(&mut data[list(COPY_RANGE_BYTES)], sqe.qword(10), namespace)
            }
            Action::Reserve => reservation::change(sqe, data).map(|_| 1),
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
        let Self { action, offset, len } = self;
        Some(match action {
            Action::Respond | Action::Control | Action::Report => return None,
            Action::Read => Op::Block(BlockOp::Read { offset, len }),
            Action::Write => Op::Block(BlockOp::Write { offset, data: data.take()? }),
            Action::Compare => Op::Compare { offset, expected: data.take()? },
            Action::Zero => Op::Block(BlockOp::Zero { offset, len: len as u64 }),
            Action::Deallocate => ranges::deallocate(data.as_ref()?, index),
            Action::Copy => ranges::copy(data.as_ref()?, index, namespace.uuid().into()),
            Action::Reserve => Op::Reservation(reservation::change(sqe, data.as_ref()?).ok()?),
        })
    }
}

/// NR, of Dataset Management or Copy.
fn range_count(sqe: &Sqe) -> usize {
    usize::from(sqe.dword(if sqe.opcode() == COPY { 12 } else { 10 }) as u8) + 1
}
