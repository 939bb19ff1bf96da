//! The PDUs of the NVMe/TCP transport.

mod reader;
mod writer;

pub(crate) use reader::{Reader, Step};
pub(crate) use writer::termination_request;

const IC_REQ: u8 = 0x00;
const IC_RESP: u8 = 0x01;
const H2C_TERM_REQ: u8 = 0x02;
const C2H_TERM_REQ: u8 = 0x03;
const CAPSULE_CMD: u8 = 0x04;
const CAPSULE_RESP: u8 = 0x05;
const H2C_DATA: u8 = 0x06;
const C2H_DATA: u8 = 0x07;
const R2T: u8 = 0x09;

const FLAG_HDGST: u8 = 1 << 0;
const FLAG_DDGST: u8 = 1 << 1;
const FLAG_LAST_PDU: u8 = 1 << 2;
const FLAG_SUCCESS: u8 = 1 << 3;

const COMMON_HEADER_BYTES: usize = 8;
/// The header of every PDU but ICReq, ICResp and CapsuleCmd.
const SHORT_HEADER_BYTES: usize = 24;
const CAPSULE_HEADER_BYTES: usize = 72;
/// ICReq and ICResp, which are the longest headers even when others are padded.
const MAX_HEADER_BYTES: usize = 128;
const DIGEST_BYTES: usize = 4;

/// What ICReq settled.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Framing {
    header_digest: bool,
    data_digest: bool,
    /// The host wants data to start at a multiple of this in its PDU (HPDA).
    alignment_bytes: usize,
}
