//! Submission queue entries.

use std::time::Duration;

use crate::wire::field;

pub(super) const NAMESPACE_ID: u32 = 1;
const FABRICS: u8 = 0x7f;
const PSDT_SGL: u8 = 0x40;
const SGL_IN_CAPSULE: u8 = 0x01;
const SGL_TRANSPORT: u8 = 0x5a;

/// A command without its identifier and data pointer, which the [`Queue`](super::Queue) adds.
#[derive(Clone, Copy, Debug)]
pub struct Command {
    pub(super) name: &'static str,
    dwords: [u32; 16],
    pub(super) reply_bytes: usize,
}

impl Command {
    /// Any command. `name` appears in errors.
    pub fn new(name: &'static str, opcode: u8, nsid: u32) -> Self {
        Self { name, dwords: [0; 16], reply_bytes: 0 }
            .with_dword(0, u32::from_le_bytes([opcode, PSDT_SGL, 0, 0]))
            .with_dword(1, nsid)
    }

    /// Sets command dword `index`, as the specification numbers them.
    pub fn with_dword(mut self, index: usize, value: u32) -> Self {
        self.dwords[index] = value;
        self
    }

    /// Expects this much data from the controller.
    pub fn with_reply(self, reply_bytes: usize) -> Self {
        Self { reply_bytes, ..self }
    }

    pub fn flush() -> Self {
        Self::new("Flush", 0x00, NAMESPACE_ID)
    }

    /// Identify, for the data structure `cns`.
    pub fn identify(cns: u8, nsid: u32) -> Self {
        Self::new("Identify", 0x06, nsid).with_dword(10, cns.into()).with_reply(4096)
    }

    /// Get Log Page. `bytes` is a positive multiple of four.
    pub fn log_page(lid: u8, offset: u64, bytes: usize) -> Self {
        let numd = (bytes / 4 - 1) as u32;
        Self::new("Get Log Page", 0x02, 0)
            .with_dword(10, u32::from(lid) | numd << 16)
            .with_dword(11, numd >> 16)
            .with_qword(12, offset)
            .with_reply(bytes)
    }

    /// Set Features, Asynchronous Event Configuration: namespace attribute notices.
    pub fn ask_for_namespace_notices() -> Self {
        Self::new("Set Features", 0x09, 0).with_dword(10, 0x0b).with_dword(11, 1 << 8)
    }

    /// Marks two commands as the first and the second of a fused pair.
    pub(super) fn fuse(mut pair: [Self; 2]) -> [Self; 2] {
        pair[0].dwords[0] |= 0b01 << 8;
        pair[1].dwords[0] |= 0b10 << 8;
        pair
    }

    /// Set Features, Number of Queues: as many as the controller gives.
    pub(super) fn ask_for_queues() -> Self {
        Self::new("Set Features", 0x09, 0).with_dword(10, 0x07).with_dword(11, 0xfffe_fffe)
    }

    /// A ring of `depth + 1` entries holds `depth` commands, and SQSIZE is zero-based.
    pub(super) fn connect(qid: u16, depth: u16, keep_alive: Duration) -> Self {
        Self::new("Connect", FABRICS, 0x01)
            .with_dword(10, u32::from(qid) << 16)
            .with_dword(11, depth.into())
            .with_dword(12, keep_alive.as_millis().try_into().unwrap_or(u32::MAX))
    }

    /// Authentication Send or Receive, for a DH-HMAC-CHAP message of `bytes`.
    pub(super) fn authentication(name: &'static str, fctype: u32, bytes: usize) -> Self {
        Self::new(name, FABRICS, fctype).with_dword(10, 0xe901_0100).with_dword(11, bytes as u32)
    }

    pub(super) fn get_property(offset: u32, eight_bytes: bool) -> Self {
        Self::new("Property Get", FABRICS, 0x04)
            .with_dword(10, eight_bytes.into())
            .with_dword(11, offset)
    }

    pub(super) fn set_property(offset: u32, value: u32) -> Self {
        Self::new("Property Set", FABRICS, 0x00).with_dword(11, offset).with_dword(12, value)
    }

    pub(super) fn with_qword(self, index: usize, value: u64) -> Self {
        self.with_dword(index, value as u32).with_dword(index + 1, (value >> 32) as u32)
    }

    pub(super) fn encode(&self, cid: u16, data_bytes: usize, in_capsule: bool) -> [u8; 64] {
        let mut sqe: [u8; 64] = field(self.dwords.map(u32::to_le_bytes).as_flattened(), 0);
        sqe[2..4].copy_from_slice(&cid.to_le_bytes());
        sqe[32..36].copy_from_slice(&(data_bytes as u32).to_le_bytes());
        sqe[39] = if in_capsule { SGL_IN_CAPSULE } else { SGL_TRANSPORT };
        sqe
    }
}
