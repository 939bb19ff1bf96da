//! What the store does for a vDisk.

use serde::{Deserialize, Serialize};

use crate::Buf;

/// The unit in which hosts address a vDisk.
pub const SECTOR_BYTES: usize = 512;
/// The unit in which the store writes, checksums and maps.
pub const BLOCK_BYTES: usize = 4096;
/// The most that one read or write may carry.
pub const MAX_TRANSFER_BYTES: usize = 1 << 20;
/// The most that one [`BlockOp::Allocation`] may cover.
pub const MAX_ALLOCATION_BYTES: u64 = 32 << 20;

/// Offsets and lengths are in bytes: whole sectors, not zero, and inside the vDisk.
///
/// There is no flush, because a write completes only once it is durable.
#[derive(Debug, Clone)]
pub enum BlockOp {
    Read {
        offset: u64,
        len: usize,
    },
    /// `data` must start on a 4 KiB boundary in memory, as an unsliced buffer does.
    Write {
        offset: u64,
        data: Buf,
    },
    /// Makes a range of any length read as zeros, and gives back its whole blocks.
    Zero {
        offset: u64,
        len: u64,
    },
    /// Answered by one piece, with a byte for each block that the range touches: 0 for a hole.
    Allocation {
        offset: u64,
        len: u64,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum BlockError {
    #[error("the request is not whole sectors inside the vDisk")]
    OutOfRange,
    #[error("the pool is full")]
    NoSpace,
    #[error("no replica holds a good copy")]
    Unreadable,
    #[error("the vDisk is out of service")]
    Unavailable,
}

/// The bytes of a read, in order and in pieces; no pieces for any other request.
pub type BlockResult<'a> = Result<&'a [Buf], BlockError>;
