//! What the store asks of a disk.

use crate::{Buf, BufMut};

/// Offsets and lengths are multiples of 4 KiB. A completion hands the request back, buffers and all.
#[derive(Debug)]
pub enum DiskOp {
    /// Fills the whole buffer.
    Read { offset: u64, into: BufMut },
    /// Writes the pieces end to end, and completes once they are durable.
    Write { offset: u64, data: Vec<Buf> },
    /// Makes durable whatever a process that died left in the disk's cache.
    Flush,
    /// Has the file system set the range aside, so that writing it cannot run out of space.
    Reserve { offset: u64, len: u64 },
    /// Gives the range back to the file system or device. Its contents become undefined.
    Discard { offset: u64, len: u64 },
}

impl DiskOp {
    /// The offset and length in bytes; zeros for a flush.
    pub fn span(&self) -> (u64, u64) {
        match self {
            Self::Read { offset, into } => (*offset, into.len() as u64),
            Self::Write { offset, data } => {
                (*offset, data.iter().map(|piece| piece.len() as u64).sum())
            }
            Self::Flush => (0, 0),
            Self::Reserve { offset, len } | Self::Discard { offset, len } => (*offset, *len),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    #[error("the file system or device under the disk is full")]
    NoSpace,
    #[error("{}", std::io::Error::from_raw_os_error(*.errno))]
    Io { errno: i32 },
    /// It says nothing about the disk, and a write may have landed.
    #[error("the disk's node did not take the request, or did not answer")]
    Unreachable,
}
