//! How a command ends.

use block::BlockError;
use vdisk::Error;

use super::Cdb;
use crate::fields::Fields;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    Good,
    CheckCondition(Sense),
    Busy,
    ReservationConflict,
    TaskSetFull,
    TaskAborted,
}

impl Status {
    pub fn code(self) -> u8 {
        match self {
            Self::Good => 0x00,
            Self::CheckCondition(_) => 0x02,
            Self::Busy => 0x08,
            Self::ReservationConflict => 0x18,
            Self::TaskSetFull => 0x28,
            Self::TaskAborted => 0x40,
        }
    }
}

impl From<Sense> for Status {
    fn from(sense: Sense) -> Self {
        Self::CheckCondition(sense)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Self::CheckCondition(match error {
            Error::Conflict => return Self::ReservationConflict,
            Error::Block(BlockError::OutOfRange) => Sense::LBA_OUT_OF_RANGE,
            Error::Block(BlockError::NoSpace) => Sense::SPACE_ALLOCATION_FAILED,
            Error::Block(BlockError::Unreadable) => Sense::UNRECOVERED_READ_ERROR,
            Error::Block(BlockError::Unavailable) => Sense::BECOMING_READY,
            Error::Miscompare { byte } => {
                Sense { detail: Detail::Information(byte as u32), ..Sense::MISCOMPARE }
            }
            Error::WriteProtected => Sense::WRITE_PROTECTED,
            Error::PathLost => Sense::COMMUNICATION_FAILURE,
            Error::InvalidRelease => Sense::INVALID_RELEASE,
            Error::InvalidPreempt => Sense::INVALID_PARAMETER,
            Error::TooManyRegistrants => Sense::INSUFFICIENT_REGISTRATION_RESOURCES,
            Error::Unreachable => Sense::COPY_DEVICE_NOT_REACHABLE,
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Detail {
    None,
    Information(u32),
    CdbByte(u8),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sense {
    key: u8,
    asc: u8,
    ascq: u8,
    detail: Detail,
}

impl Sense {
    pub const NONE: Self = Self::new(0x00, 0x00, 0x00);
    pub const BECOMING_READY: Self = Self::new(0x02, 0x04, 0x01);
    pub const UNRECOVERED_READ_ERROR: Self = Self::new(0x03, 0x11, 0x00);
    pub const INTERNAL_TARGET_FAILURE: Self = Self::new(0x04, 0x44, 0x00);
    pub const OPERATION_IN_PROGRESS: Self = Self::new(0x05, 0x00, 0x16);
    pub const INVALID_INFORMATION_UNIT: Self = Self::new(0x05, 0x0e, 0x03);
    pub const PARAMETER_LIST_LENGTH: Self = Self::new(0x05, 0x1a, 0x00);
    pub const INVALID_OPCODE: Self = Self::new(0x05, 0x20, 0x00);
    pub const LBA_OUT_OF_RANGE: Self = Self::new(0x05, 0x21, 0x00);
    pub const LUN_NOT_SUPPORTED: Self = Self::new(0x05, 0x25, 0x00);
    pub const INVALID_PARAMETER: Self = Self::new(0x05, 0x26, 0x00);
    pub const INVALID_RELEASE: Self = Self::new(0x05, 0x26, 0x04);
    pub const TOO_MANY_COPY_DEVICES: Self = Self::new(0x05, 0x26, 0x06);
    pub const UNSUPPORTED_COPY_DEVICE: Self = Self::new(0x05, 0x26, 0x07);
    pub const TOO_MANY_SEGMENTS: Self = Self::new(0x05, 0x26, 0x08);
    pub const UNSUPPORTED_SEGMENT: Self = Self::new(0x05, 0x26, 0x09);
    pub const INLINE_DATA_EXCEEDED: Self = Self::new(0x05, 0x26, 0x0b);
    pub const SAVING_NOT_SUPPORTED: Self = Self::new(0x05, 0x39, 0x00);
    pub const INSUFFICIENT_REGISTRATION_RESOURCES: Self = Self::new(0x05, 0x55, 0x04);
    pub const COMMANDS_CLEARED: Self = Self::new(0x06, 0x2f, 0x02);
    pub const WRITE_PROTECTED: Self = Self::new(0x07, 0x27, 0x00);
    pub const SPACE_ALLOCATION_FAILED: Self = Self::new(0x07, 0x27, 0x07);
    pub const COPY_ABORTED: Self = Self::new(0x0a, 0x00, 0x00);
    pub const NO_SUCH_COPY_DEVICE: Self = Self::new(0x0a, 0x08, 0x04);
    pub const COPY_DEVICE_NOT_REACHABLE: Self = Self::new(0x0a, 0x0d, 0x02);
    /// ABORTED COMMAND, which unlike BUSY allows that it had an effect, and makes a host change paths.
    pub const COMMUNICATION_FAILURE: Self = Self::new(0x0b, 0x08, 0x00);
    pub const PROTOCOL_SERVICE_CRC_ERROR: Self = Self::new(0x0b, 0x47, 0x05);
    pub const MISCOMPARE: Self = Self::new(0x0e, 0x1d, 0x00);

    pub const FIXED_BYTES: usize = 18;

    pub const fn new(key: u8, asc: u8, ascq: u8) -> Self {
        Self { key, asc, ascq, detail: Detail::None }
    }

    /// Hosts tell an unknown service action from a bad argument by the byte that this points at.
    pub fn invalid_field(cdb_byte: u8) -> Self {
        Self { detail: Detail::CdbByte(cdb_byte), ..Self::new(0x05, 0x24, 0x00) }
    }

    pub fn fixed_format(self) -> [u8; Self::FIXED_BYTES] {
        const VALID: u8 = 0x80;
        const POINTS_INTO_CDB: u8 = 0xc0;
        let mut data = [0; Self::FIXED_BYTES];
        (data[0], data[2], data[7]) = (0x70, self.key, Self::FIXED_BYTES as u8 - 8);
        (data[12], data[13]) = (self.asc, self.ascq);
        match self.detail {
            Detail::None => {}
            Detail::Information(value) => {
                data[0] |= VALID;
                data.set_field(3..7, value.into());
            }
            Detail::CdbByte(byte) => (data[15], data[17]) = (POINTS_INTO_CDB, byte),
        }
        data
    }

    /// The answer to REQUEST SENSE, in the format that it asks for.
    pub fn report(self, cdb: &Cdb) -> Vec<u8> {
        const DESC: u8 = 0x01;
        let descriptor_format = [0x72, self.key, self.asc, self.ascq, 0, 0, 0, 0];
        if cdb[1] & DESC != 0 { descriptor_format.into() } else { self.fixed_format().into() }
    }
}
