//! What a protocol asks of a vDisk, and what it is told.

use std::ops::Range;
use std::rc::Rc;

use block::{BlockError, BlockOp, Buf};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Pass;
use crate::reservation::Change;

/// Whom a registration or a reservation belongs to. It outlasts connections.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "protocol", rename_all = "snake_case")]
pub enum Initiator {
    /// All the controllers of one Host Identifier.
    Nvme { host_id: Uuid },
    /// One I_T nexus. The name is in lower case.
    Iscsi { name: String, isid: [u8; 6], target_port: u16 },
}

/// The sender of a request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Host {
    pub initiator: Initiator,
    /// What it has proved, which decides the other vDisks that it may copy from and to.
    pub pass: Pass,
}

/// A vDisk's NAA 6 identifier, by which a copy names it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceId(pub [u8; 16]);

impl From<Uuid> for DeviceId {
    /// The project has no IEEE company id, so that field is zero, and the 100 bits after it come
    /// from the UUID.
    fn from(uuid: Uuid) -> Self {
        const NAA: u128 = 6 << 124;
        const VENDOR_BITS: u128 = (1 << 100) - 1;
        Self((NAA | uuid.as_u128() & VENDOR_BITS).to_be_bytes())
    }
}

/// One end of a copy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub vdisk: DeviceId,
    pub offset: u64,
}

/// Offsets and lengths are in bytes: whole sectors, and not zero.
///
/// Writes that overlap take effect in the order of submission, however many steps each needs.
#[derive(Debug, Clone)]
pub enum Op {
    Block(BlockOp),
    /// Fails with [`Error::Miscompare`] unless the vDisk holds `expected`, which is at most 1 MiB.
    Compare {
        offset: u64,
        expected: Buf,
    },
    /// Writes `data` if the vDisk holds `expected`, with no other write in between. Each is one
    /// sector, the unit in which a reader sees a write whole.
    CompareAndWrite {
        offset: u64,
        expected: Buf,
        data: Buf,
    },
    /// Fills a range with copies of one sector. Zeros give its space back.
    WriteSame {
        offset: u64,
        len: u64,
        sector: Buf,
    },
    /// The ends may overlap, and either may be on another vDisk. Holes stay holes.
    Copy {
        source: Place,
        destination: Place,
        len: u64,
    },
    /// Asks whether the sector at `offset` takes up space, and how much after it is the same. The
    /// answer is a [`Reply::Extent`], which may stop short.
    Allocation {
        offset: u64,
        len: u64,
    },
    /// It is answered once the change is durable and all earlier requests have ended.
    Reservation(Change),
}

impl Op {
    #[inline]
    pub fn only_reads(&self) -> bool {
        self.written_bytes().is_none() && !matches!(self, Self::Reservation(_))
    }

    /// The bytes that it may change.
    #[inline]
    pub fn written_bytes(&self) -> Option<Range<u64>> {
        let (offset, len) = match *self {
            Self::Block(BlockOp::Write { offset, ref data })
            | Self::CompareAndWrite { offset, ref data, .. } => (offset, data.len() as u64),
            Self::Block(BlockOp::Zero { offset, len }) | Self::WriteSame { offset, len, .. } => {
                (offset, len)
            }
            Self::Copy { destination, len, .. } => (destination.offset, len),
            Self::Block(BlockOp::Read { .. } | BlockOp::Allocation { .. })
            | Self::Compare { .. }
            | Self::Allocation { .. }
            | Self::Reservation(_) => return None,
        };
        Some(offset..offset.saturating_add(len))
    }
}

#[derive(Debug, Clone)]
pub struct Request {
    pub host: Rc<Host>,
    pub op: Op,
}

#[derive(Debug, Clone, Copy)]
pub enum Reply<'a> {
    /// The bytes of a read, in order and in pieces; no pieces for any other request.
    Data(&'a [Buf]),
    Extent {
        is_mapped: bool,
        len: u64,
    },
}

impl<'a> Reply<'a> {
    pub const DONE: Self = Self::Data(&[]);

    pub fn pieces(self) -> &'a [Buf] {
        if let Self::Data(pieces) = self { pieces } else { &[] }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Block(#[from] BlockError),
    #[error("a reservation or a registration is in the way")]
    Conflict,
    #[error("the data differs at byte {byte}")]
    Miscompare { byte: usize },
    #[error("the reservation is of another type than the one to release")]
    InvalidRelease,
    #[error("a key of zero preempts only a reservation that all registrants hold")]
    InvalidPreempt,
    #[error("there is no room for another registration")]
    TooManyRegistrants,
    #[error("the other vDisk of a copy is absent, or closed to this host")]
    Unreachable,
    #[error("a snapshot cannot be written")]
    WriteProtected,
    /// The request may have taken effect, but can no longer do so after a later one.
    #[error("the vDisk's owner cannot be reached through this node")]
    PathLost,
}

pub type Outcome<'a> = Result<Reply<'a>, Error>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_id_is_naa_6_with_the_end_of_the_uuid() {
        let DeviceId(bytes) = Uuid::from_u128(0x01234567_89ab_4def_8123_456789abcdef).into();
        assert_eq!(u128::from_be_bytes(bytes), 0x60000007_89ab_4def_8123_456789abcdef);
    }
}
