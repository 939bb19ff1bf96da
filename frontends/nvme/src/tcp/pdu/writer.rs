//! Builds the PDUs that a controller sends.

use std::ops::Deref;

use block::{Crc32c, crc32c};

use super::*;
use crate::command::Cqe;
use crate::fields::PutFields;
use crate::limits::MAX_TRANSFER_BYTES;
use crate::tcp::error::ProtocolError;

/// A header, with its digest and padding.
pub(crate) struct Header {
    bytes: [u8; MAX_HEADER_BYTES],
    len: usize,
}

impl Header {
    fn new(pdu_type: u8, hlen: usize, plen: usize) -> Self {
        let mut bytes = [0; MAX_HEADER_BYTES];
        bytes[0] = pdu_type;
        bytes[2] = hlen as u8;
        bytes.put_u32(4, plen as u32);
        Self { bytes, len: hlen }
    }
}

impl Deref for Header {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl Framing {
    pub fn ic_resp(self) -> Header {
        let mut header = Header::new(IC_RESP, MAX_HEADER_BYTES, MAX_HEADER_BYTES);
        header.bytes[11] = u8::from(self.header_digest) | u8::from(self.data_digest) << 1;
        header.bytes.put_u32(12, MAX_TRANSFER_BYTES as u32);
        header
    }

    pub fn response(self, cqe: &Cqe) -> Header {
        let mut header = self.without_data(CAPSULE_RESP);
        header.bytes.put_u64(8, cqe.result);
        header.bytes.put_u16(16, cqe.sq_head);
        header.bytes.put_u16(18, cqe.sq_id);
        header.bytes.put_u16(20, cqe.cid);
        header.bytes.put_u16(22, cqe.status.0 << 1);
        self.seal(header)
    }

    /// Asks for all of a command's data, so that no command has a second R2T.
    pub fn r2t(self, cid: u16, ttag: u16, len: usize) -> Header {
        let mut header = self.without_data(R2T);
        header.bytes.put_u16(8, cid);
        header.bytes.put_u16(10, ttag);
        header.bytes.put_u32(16, len as u32);
        self.seal(header)
    }

    /// Heads all of a command's data. With `success` it stands in for the response.
    pub fn c2h_data(self, cid: u16, len: usize, success: bool) -> Header {
        let pdo = self.short_header_bytes().next_multiple_of(self.alignment_bytes);
        let plen = pdo + len + self.data_digest_bytes();
        let mut header = Header::new(C2H_DATA, SHORT_HEADER_BYTES, plen);
        header.bytes[1] = FLAG_LAST_PDU
            | if success { FLAG_SUCCESS } else { 0 }
            | if self.data_digest { FLAG_DDGST } else { 0 };
        header.bytes[3] = pdo as u8;
        header.bytes.put_u16(8, cid);
        header.bytes.put_u32(16, len as u32);
        Header { len: pdo, ..self.seal(header) }
    }

    pub fn data_digest<'a>(self, pieces: impl Iterator<Item = &'a [u8]>) -> Option<[u8; 4]> {
        self.data_digest.then(|| {
            let mut digest = Crc32c::default();
            pieces.for_each(|piece| digest.update(piece));
            digest.finish().to_le_bytes()
        })
    }

    pub(super) fn header_digest_bytes(self) -> usize {
        if self.header_digest { DIGEST_BYTES } else { 0 }
    }

    pub(super) fn data_digest_bytes(self) -> usize {
        if self.data_digest { DIGEST_BYTES } else { 0 }
    }

    fn short_header_bytes(self) -> usize {
        SHORT_HEADER_BYTES + self.header_digest_bytes()
    }

    fn without_data(self, pdu_type: u8) -> Header {
        Header::new(pdu_type, SHORT_HEADER_BYTES, self.short_header_bytes())
    }

    fn seal(self, mut header: Header) -> Header {
        if self.header_digest {
            header.bytes[1] |= FLAG_HDGST;
            let digest = crc32c(&header);
            header.bytes.put_u32(header.len, digest);
            header.len += DIGEST_BYTES;
        }
        header
    }
}

/// A C2HTermReq that quotes the offending header. It never has digests.
pub(crate) fn termination_request(error: ProtocolError, offending_header: &[u8]) -> Vec<u8> {
    let plen = SHORT_HEADER_BYTES + offending_header.len();
    let mut header = Header::new(C2H_TERM_REQ, SHORT_HEADER_BYTES, plen);
    let (fes, fei) = error.fes_and_fei();
    header.bytes.put_u16(8, fes);
    header.bytes.put_u32(10, fei);
    [&header, offending_header].concat()
}
