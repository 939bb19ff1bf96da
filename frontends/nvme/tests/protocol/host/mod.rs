//! A host for tests. It takes its numbers from the specifications, not from the crate.

mod attach;
pub mod chap;
pub mod command;
mod rig;
mod store;
mod wire;

pub use attach::{Attach, HOST_NQN, Link};
pub use rig::{DISK_BYTES, Rig, SECOND_NS, UUID, config};
pub use wire::{Cqe, Pdu, Wire};

pub const DNR: u16 = 1 << 14;
pub const INVALID_OPCODE: u16 = DNR | 0x001;
pub const INVALID_FIELD: u16 = DNR | 0x002;
pub const ABORTED: u16 = 0x007;
pub const FAILED_FUSED: u16 = 0x009;
pub const MISSING_FUSED: u16 = 0x00a;
pub const INVALID_NAMESPACE: u16 = DNR | 0x00b;
pub const SEQUENCE_ERROR: u16 = DNR | 0x00c;
pub const SGL_LENGTH_INVALID: u16 = DNR | 0x00f;
pub const TRANSIENT_TRANSPORT_ERROR: u16 = 0x022;
pub const LBA_OUT_OF_RANGE: u16 = DNR | 0x080;
pub const CONFLICT: u16 = DNR | 0x083;
pub const COMPARE_FAILURE: u16 = 0x285;
pub const CONTROLLER_BUSY: u16 = 0x181;
pub const INVALID_PARAMETERS: u16 = DNR | 0x182;

/// The little-endian number in `len` bytes at `offset`.
pub fn field(bytes: &[u8], offset: usize, len: usize) -> u64 {
    bytes[offset..offset + len].iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

pub fn text(bytes: &[u8], offset: usize, len: usize) -> &str {
    str::from_utf8(&bytes[offset..offset + len]).unwrap().trim_end_matches([' ', '\0'])
}

/// `bytes` with `patch` written at `offset`.
pub fn patched(mut bytes: Vec<u8>, offset: usize, patch: &[u8]) -> Vec<u8> {
    bytes[offset..offset + patch.len()].copy_from_slice(patch);
    bytes
}

/// Bytes that differ from one offset, and one seed, to the next.
pub fn pattern(seed: u8, len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8 ^ seed).collect()
}
