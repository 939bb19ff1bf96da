//! Cuts a host's byte stream into checked headers and data.

use block::{Crc32c, crc32c};
use smart_default::SmartDefault;

use super::*;
use crate::command::Sqe;
use crate::fields::{array_at, u16_at, u32_at};
use crate::limits::MAX_TRANSFER_BYTES;
use crate::tcp::error::{CloseReason, ProtocolError};

/// ICReq is one step. Any other PDU is its header, its `Data` in pieces if it has any, and `End`.
pub(crate) enum Step<'a> {
    IcReq(Framing),
    Capsule { sqe: Sqe, data_bytes: usize },
    H2cData(H2cData),
    Data(&'a [u8]),
    End { digest_ok: bool },
}

pub(crate) struct H2cData {
    cid: u16,
    pub ttag: u16,
    offset: usize,
    len: usize,
}

impl H2cData {
    /// Checks that this continues a transfer for `cid` that has `received` of its `total` bytes.
    pub fn check(&self, cid: u16, received: usize, total: usize) -> Result<(), ProtocolError> {
        if self.cid != cid {
            return Err(invalid("CCCID", 8, self.cid));
        }
        if self.offset != received || self.len > total - received {
            return Err(ProtocolError::DataOutOfRange { offset: self.offset, len: self.len });
        }
        Ok(())
    }

    pub fn unsolicited(&self) -> ProtocolError {
        invalid("TTAG", 10, self.ttag)
    }
}

fn invalid(field: &'static str, offset: u8, value: impl Into<u32>) -> ProtocolError {
    ProtocolError::InvalidField { field, offset, value: value.into() }
}

/// A field that may arrive in pieces.
#[derive(SmartDefault)]
struct Gathered<const N: usize> {
    #[default([0; N])]
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Gathered<N> {
    /// Takes from `input` until `len` bytes are here, and says whether they are.
    fn fill_to(&mut self, len: usize, input: &mut &[u8]) -> bool {
        let piece = take(input, len.saturating_sub(self.len));
        self.bytes[self.len..][..piece.len()].copy_from_slice(piece);
        self.len += piece.len();
        self.len >= len
    }
}

fn take<'a>(input: &mut &'a [u8], at_most: usize) -> &'a [u8] {
    input.split_off(..at_most.min(input.len())).unwrap_or_default()
}

/// What is still to come of a PDU whose header has been read.
struct Body {
    padding_bytes: usize,
    data_bytes: usize,
    digest_bytes: usize,
}

#[derive(Default)]
pub(crate) struct Reader {
    /// `None` until ICReq has been read.
    framing: Option<Framing>,
    max_capsule_data_bytes: usize,
    header: Gathered<MAX_HEADER_BYTES>,
    body: Option<Body>,
    computed_digest: Crc32c,
    received_digest: Gathered<DIGEST_BYTES>,
}

impl Reader {
    pub fn new(framing: Option<Framing>, max_capsule_data_bytes: usize) -> Self {
        Self { framing, max_capsule_data_bytes, ..Self::default() }
    }

    /// Whether the first byte of `input` would begin a command capsule.
    pub fn is_before_capsule(&self, input: &[u8]) -> bool {
        self.header.len == 0 && input.first() == Some(&CAPSULE_CMD)
    }

    /// As much as has arrived of the current header, for a C2HTermReq to quote.
    pub fn header(&self) -> &[u8] {
        &self.header.bytes[..self.header.len]
    }

    /// The next step, or `None` once `input` is used up.
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Step<'a>>, CloseReason> {
        let Some(body) = &mut self.body else { return self.read_header(input) };
        body.padding_bytes -= take(input, body.padding_bytes).len();
        if body.data_bytes > 0 {
            let piece = take(input, body.data_bytes);
            body.data_bytes -= piece.len();
            if body.digest_bytes > 0 {
                self.computed_digest.update(piece);
            }
            return Ok((!piece.is_empty()).then_some(Step::Data(piece)));
        }
        let mut digest_ok = true;
        if body.digest_bytes > 0 {
            if !self.received_digest.fill_to(DIGEST_BYTES, input) {
                return Ok(None);
            }
            let computed = std::mem::take(&mut self.computed_digest).finish();
            digest_ok = computed == u32::from_le_bytes(self.received_digest.bytes);
        }
        (self.body, self.header.len, self.received_digest.len) = (None, 0, 0);
        Ok(Some(Step::End { digest_ok }))
    }

    fn read_header(&mut self, input: &mut &[u8]) -> Result<Option<Step<'static>>, CloseReason> {
        if !self.header.fill_to(COMMON_HEADER_BYTES, input) {
            return Ok(None);
        }
        let header_bytes = self.header_bytes()?;
        if !self.header.fill_to(header_bytes, input) {
            return Ok(None);
        }
        let header = self.header();
        if header[0] == H2C_TERM_REQ {
            let (fes, fei) = (u16_at(header, 8), u32_at(header, 10));
            return Err(CloseReason::TerminatedByHost { fes, fei });
        }
        let Some(framing) = self.framing else {
            let framing = parse_ic_req(header)?;
            (self.framing, self.header.len) = (Some(framing), 0);
            return Ok(Some(Step::IcReq(framing)));
        };
        let body = parse_body(header, framing)?;
        let step = if header[0] == CAPSULE_CMD {
            check_limit(body.data_bytes, self.max_capsule_data_bytes)?;
            Step::Capsule { sqe: Sqe(array_at(header, 8)), data_bytes: body.data_bytes }
        } else {
            Step::H2cData(parse_h2c_data(header, body.data_bytes)?)
        };
        self.body = Some(body);
        Ok(Some(step))
    }

    /// The length of the current header with its digest, judged from the common header.
    fn header_bytes(&self) -> Result<usize, ProtocolError> {
        let [pdu_type, flags, hlen, ..] = self.header.bytes;
        let (expected_hlen, digest_bytes) = match (pdu_type, self.framing) {
            (CAPSULE_CMD, Some(framing)) => (CAPSULE_HEADER_BYTES, framing.header_digest_bytes()),
            (H2C_DATA, Some(framing)) => (SHORT_HEADER_BYTES, framing.header_digest_bytes()),
            (IC_REQ, None) => (MAX_HEADER_BYTES, 0),
            (H2C_TERM_REQ, _) => return Ok(SHORT_HEADER_BYTES),
            (CAPSULE_CMD | H2C_DATA | IC_REQ, _) => {
                return Err(ProtocolError::OutOfSequence { pdu_type });
            }
            _ => return Err(invalid("PDU-Type", 0, pdu_type)),
        };
        if (flags & FLAG_HDGST != 0) != (digest_bytes > 0) {
            return Err(invalid("FLAGS", 1, flags));
        }
        if usize::from(hlen) != expected_hlen {
            return Err(invalid("HLEN", 2, hlen));
        }
        Ok(expected_hlen + digest_bytes)
    }
}

fn parse_ic_req(header: &[u8]) -> Result<Framing, ProtocolError> {
    const MAX_HPDA: u8 = 31;
    let (plen, pfv, hpda, digests) = (u32_at(header, 4), u16_at(header, 8), header[10], header[11]);
    if plen as usize != header.len() {
        return Err(invalid("PLEN", 4, plen));
    }
    if pfv != 0 {
        return Err(ProtocolError::UnsupportedVersion(pfv));
    }
    if hpda > MAX_HPDA {
        return Err(invalid("HPDA", 10, hpda));
    }
    Ok(Framing {
        header_digest: digests & FLAG_HDGST != 0,
        data_digest: digests & FLAG_DDGST != 0,
        alignment_bytes: (usize::from(hpda) + 1) * 4,
    })
}

/// Checks the header's digest, and then trusts it to say what follows.
fn parse_body(header: &[u8], framing: Framing) -> Result<Body, ProtocolError> {
    if framing.header_digest {
        let (covered, digest) = header.split_at(header.len() - DIGEST_BYTES);
        let (received, computed) = (u32_at(digest, 0), crc32c(covered));
        if received != computed {
            return Err(ProtocolError::HeaderDigest { received, computed });
        }
    }
    let (flags, pdo, plen) = (header[1], header[3], u32_at(header, 4));
    if plen as usize == header.len() {
        return Ok(Body { padding_bytes: 0, data_bytes: 0, digest_bytes: 0 });
    }
    let digest_bytes = framing.data_digest_bytes();
    let data_end = (plen as usize).saturating_sub(digest_bytes);
    if data_end <= header.len() {
        return Err(invalid("PLEN", 4, plen));
    }
    if (flags & FLAG_DDGST != 0) != framing.data_digest {
        return Err(invalid("FLAGS", 1, flags));
    }
    let data_start = usize::from(pdo);
    if !(header.len()..data_end).contains(&data_start) {
        return Err(invalid("PDO", 3, pdo));
    }
    let (padding_bytes, data_bytes) = (data_start - header.len(), data_end - data_start);
    Ok(Body { padding_bytes, data_bytes, digest_bytes })
}

fn parse_h2c_data(header: &[u8], data_bytes: usize) -> Result<H2cData, ProtocolError> {
    check_limit(data_bytes, MAX_TRANSFER_BYTES)?;
    let datal = u32_at(header, 16);
    if datal == 0 || datal as usize != data_bytes {
        return Err(invalid("DATAL", 16, datal));
    }
    let offset = u32_at(header, 12) as usize;
    Ok(H2cData { cid: u16_at(header, 8), ttag: u16_at(header, 10), offset, len: data_bytes })
}

fn check_limit(len: usize, limit: usize) -> Result<(), ProtocolError> {
    if len > limit { Err(ProtocolError::DataLimitExceeded { len, limit }) } else { Ok(()) }
}
