//! Rings, buffers, disks and sockets for Sidestep's shards.
//!
//! The protocols and the store use only the plain values here: [`Buf`], [`SendQueue`] and the
//! requests in [`block`]. They describe work, and the daemon carries it out with an [`Engine`].

#![allow(unsafe_code)]

pub mod block;
mod buffer;
mod checksum;
mod device;
mod disk_op;
mod engine;
mod listener;
mod mapping;
mod predecessor;
mod prefetch;
mod send_queue;
#[cfg_attr(not(feature = "spdk"), path = "spdk/absent.rs")]
mod spdk;
mod tcp;

pub use buffer::{Buf, BufMut, MAX_BUFFER_BYTES, buffer_bytes};
pub use checksum::{Crc32c, block_crc32cs, crc32c};
pub use device::{Device, DeviceError, DeviceKind, DeviceOptions, TransportId};
pub use disk_op::{DiskError, DiskOp};
pub use engine::{Completion, DiskQueue, Engine, EngineError, Waker};
pub use listener::{is_ipv6_only, listen, listen_beside};
pub use prefetch::prefetch;
pub use send_queue::SendQueue;
pub use tcp::Idleness;
