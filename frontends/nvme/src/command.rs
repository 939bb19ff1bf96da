//! Submission and completion queue entries.

use block::BlockError;
use smart_default::SmartDefault;
use vdisk::Error;

use crate::fields::{u16_at, u32_at, u64_at};

pub(crate) const GET_LOG_PAGE: u8 = 0x02;
pub(crate) const IDENTIFY: u8 = 0x06;
pub(crate) const ABORT: u8 = 0x08;
pub(crate) const SET_FEATURES: u8 = 0x09;
pub(crate) const GET_FEATURES: u8 = 0x0a;
pub(crate) const ASYNC_EVENT_REQUEST: u8 = 0x0c;
pub(crate) const KEEP_ALIVE: u8 = 0x18;
pub(crate) const ADMIN_OPCODES: [u8; 7] =
    [GET_LOG_PAGE, IDENTIFY, ABORT, SET_FEATURES, GET_FEATURES, ASYNC_EVENT_REQUEST, KEEP_ALIVE];

pub(crate) const FABRICS_OPCODE: u8 = 0x7f;
pub(crate) const CONNECT_FCTYPE: u8 = 0x01;
pub(crate) const AUTH_SEND_FCTYPE: u8 = 0x05;
pub(crate) const AUTH_RECEIVE_FCTYPE: u8 = 0x06;

pub(crate) const FUSE_FIRST: u8 = 0b01;
pub(crate) const FUSE_SECOND: u8 = 0b10;

pub(crate) const NSID: u32 = 1;
pub(crate) const ALL_NAMESPACES: u32 = u32::MAX;

/// The one feature that Set Features brings data for.
pub(crate) const HOST_BEHAVIOR: u8 = 0x16;
pub(crate) const HOST_BEHAVIOR_BYTES: usize = 512;

/// A submission queue entry.
#[derive(Debug, Clone, Copy, SmartDefault)]
pub(crate) struct Sqe(#[default([0; 64])] pub [u8; 64]);

/// How a command's data travels, and its length in bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transfer {
    InCapsule(usize),
    /// By the transport, apart from the capsule.
    Separate(usize),
}

impl Transfer {
    pub fn bytes(self) -> usize {
        let (Self::InCapsule(len) | Self::Separate(len)) = self;
        len
    }
}

impl Sqe {
    pub fn opcode(&self) -> u8 {
        self.0[0]
    }

    pub fn fuse(&self) -> u8 {
        self.0[1] & 0b11
    }

    pub fn is_fused(&self) -> bool {
        self.fuse() != 0
    }

    pub fn cid(&self) -> u16 {
        u16_at(&self.0, 2)
    }

    pub fn nsid(&self) -> u32 {
        self.dword(1)
    }

    /// The command type, if this is a Fabrics command.
    pub fn fctype(&self) -> Option<u8> {
        (self.opcode() == FABRICS_OPCODE).then_some(self.0[4])
    }

    pub fn dword(&self, index: usize) -> u32 {
        u32_at(&self.0, index * 4)
    }

    /// Dwords `index` and `index + 1`.
    pub fn qword(&self, index: usize) -> u64 {
        u64_at(&self.0, index * 4)
    }

    /// Reads the SGL descriptor, which must account for all the data that came in the capsule.
    pub fn transfer(&self, capsule_data_bytes: usize) -> Result<Transfer, Status> {
        const DATA_BLOCK_AT_OFFSET: u8 = 0x01;
        const TRANSPORT_DATA_BLOCK: u8 = 0x5a;
        let len = self.dword(8) as usize;
        match self.0[39] {
            DATA_BLOCK_AT_OFFSET if self.qword(6) != 0 => Err(Status::SGL_OFFSET_INVALID),
            DATA_BLOCK_AT_OFFSET if len == capsule_data_bytes => Ok(Transfer::InCapsule(len)),
            TRANSPORT_DATA_BLOCK if capsule_data_bytes == 0 => Ok(Transfer::Separate(len)),
            DATA_BLOCK_AT_OFFSET | TRANSPORT_DATA_BLOCK => Err(Status::SGL_LENGTH_INVALID),
            _ => Err(Status::SGL_TYPE_INVALID),
        }
    }

    /// Checks that the host has room for exactly `len` bytes of data.
    pub fn expect_reply_data(&self, len: usize) -> Result<(), Status> {
        let has_room = self.transfer(0)? == Transfer::Separate(len);
        if has_room { Ok(()) } else { Err(Status::SGL_LENGTH_INVALID) }
    }
}

/// The status code type in bits 10:8, the code in bits 7:0, a retry delay and Do Not Retry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Status(pub u16);

impl Status {
    pub const SUCCESS: Self = Self(0);
    pub const INVALID_OPCODE: Self = Self::permanent(0x001);
    pub const INVALID_FIELD: Self = Self::permanent(0x002);
    /// For a feature or property that does not exist. nvme-cli 2.3 lists them by trying each, and
    /// gives up at the first refusal that has Do Not Retry set.
    pub const NO_SUCH_SETTING: Self = Self::INVALID_FIELD.retryable();
    pub const INTERNAL_ERROR: Self = Self(0x006);
    pub const ABORTED: Self = Self(0x007);
    pub const FAILED_FUSED: Self = Self(0x009);
    pub const MISSING_FUSED: Self = Self(0x00a);
    pub const INVALID_NAMESPACE: Self = Self::permanent(0x00b);
    pub const COMMAND_SEQUENCE_ERROR: Self = Self::permanent(0x00c);
    pub const SGL_LENGTH_INVALID: Self = Self::permanent(0x00f);
    pub const SGL_TYPE_INVALID: Self = Self::permanent(0x011);
    pub const ATOMIC_WRITE_UNIT_EXCEEDED: Self = Self::permanent(0x014);
    pub const SGL_OFFSET_INVALID: Self = Self::permanent(0x016);
    pub const HOST_ID_INCONSISTENT_FORMAT: Self = Self::permanent(0x018);
    pub const PREEMPTED: Self = Self::permanent(0x01b);
    pub const WRITE_PROTECTED: Self = Self::permanent(0x020);
    pub const TRANSIENT_TRANSPORT_ERROR: Self = Self(0x022);
    pub const LBA_OUT_OF_RANGE: Self = Self::permanent(0x080);
    pub const CAPACITY_EXCEEDED: Self = Self::permanent(0x081);
    pub const NAMESPACE_NOT_READY: Self = Self(0x082);
    pub const RESERVATION_CONFLICT: Self = Self::permanent(0x083);
    pub const EVENT_REQUEST_LIMIT_EXCEEDED: Self = Self::permanent(0x105);
    pub const INVALID_LOG_PAGE: Self = Self::permanent(0x109);
    pub const FEATURE_NOT_SAVEABLE: Self = Self::permanent(0x10d);
    pub const FEATURE_NOT_CHANGEABLE: Self = Self::permanent(0x10e);
    pub const CONNECT_INCOMPATIBLE_FORMAT: Self = Self::permanent(0x180);
    pub const CONNECT_CONTROLLER_BUSY: Self = Self(0x181);
    pub const CONNECT_INVALID_PARAMETERS: Self = Self::permanent(0x182);
    pub const SIZE_LIMIT_EXCEEDED: Self = Self::permanent(0x183);
    pub const CONNECT_INVALID_HOST: Self = Self::permanent(0x184);
    pub const AUTHENTICATION_REQUIRED: Self = Self::permanent(0x191);
    pub const UNRECOVERED_READ_ERROR: Self = Self::permanent(0x281);
    pub const COMPARE_FAILURE: Self = Self(0x285);
    /// Unlike the ANA statuses, it does not make Linux shun the path until the log changes.
    pub const INTERNAL_PATH_ERROR: Self = Self(0x300);

    const fn permanent(code: u16) -> Self {
        const DO_NOT_RETRY: u16 = 1 << 14;
        Self(code | DO_NOT_RETRY)
    }

    /// The same status, with CRD asking the host to wait for CRDT1 before it tries again.
    pub const fn delayed(self) -> Self {
        Self(self.0 | 1 << 11)
    }

    /// The same status, leaving the host free to try again.
    pub const fn retryable(self) -> Self {
        Self(self.0 & 0x7ff)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error {
            Error::Block(BlockError::OutOfRange) => Self::LBA_OUT_OF_RANGE,
            Error::Block(BlockError::NoSpace) => Self::CAPACITY_EXCEEDED,
            Error::Block(BlockError::Unreadable) => Self::UNRECOVERED_READ_ERROR,
            Error::Block(BlockError::Unavailable) => Self::NAMESPACE_NOT_READY,
            Error::Conflict => Self::RESERVATION_CONFLICT,
            Error::PathLost => Self::INTERNAL_PATH_ERROR,
            Error::WriteProtected => Self::WRITE_PROTECTED,
            Error::Miscompare { .. } => Self::COMPARE_FAILURE,
            Error::InvalidRelease | Error::InvalidPreempt => Self::INVALID_FIELD,
            Error::TooManyRegistrants | Error::Unreachable => {
                Self::permanent(Self::INTERNAL_ERROR.0)
            }
        }
    }
}

/// How an admin or Fabrics command succeeds.
pub(crate) enum Reply {
    Value(u64),
    Data(Vec<u8>),
    /// It completes later: with an event to report, or after an exponentiation.
    Parked,
    /// It completes once the subsystem has tried to end another command.
    Abort {
        queue_id: u16,
        cid: u16,
    },
    /// It completes now, and the controller's I/O queues close.
    Reset,
    /// Likewise.
    Shutdown,
}

/// A completion queue entry.
pub(crate) struct Cqe {
    pub result: u64,
    pub sq_head: u16,
    pub sq_id: u16,
    pub cid: u16,
    pub status: Status,
}
