//! Rings, disks and sockets: an [`Engine`] carries out the work that the other crates describe.

#![allow(unsafe_code)]

mod device;
mod engine;
mod listener;
mod predecessor;
#[cfg_attr(not(feature = "spdk"), path = "spdk/absent.rs")]
mod spdk;
mod tcp;

pub use device::{Device, DeviceError, DeviceKind, DeviceOptions, TransportId};
pub use engine::{Completion, DiskQueue, Engine, EngineError, Waker};
pub use listener::{is_ipv6_only, listen, listen_beside};
pub use tcp::Idleness;
