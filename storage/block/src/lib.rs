//! The values that all layers share: buffers, operations on a vDisk or a disk, and checksums.
//!
//! The front ends and the store describe their work with these, and `io-engine` carries it out.

#![allow(unsafe_code)]

mod buffer;
mod checksum;
mod disk_op;
mod mapping;
mod op;
mod prefetch;
mod send_queue;

pub use buffer::{Buf, BufMut, MAX_BUFFER_BYTES, buffer_bytes};
pub use checksum::{Crc32c, block_crc32cs, crc32c};
pub use disk_op::{DiskError, DiskOp};
pub use mapping::{DmaRegistry, Mapping};
pub use op::*;
pub use prefetch::{prefetch, prefetch_at};
pub use send_queue::SendQueue;
