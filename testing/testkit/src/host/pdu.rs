//! The PDUs of the NVMe/TCP transport, as a host sends and receives them.

use super::error::require;
use super::{Error, Options, Result, Status};
use crate::wire::{digest, le16, le32, le64};

const IC_REQ: u8 = 0x00;
const IC_RESP: u8 = 0x01;
const C2H_TERM_REQ: u8 = 0x03;
const CAPSULE_CMD: u8 = 0x04;
const CAPSULE_RESP: u8 = 0x05;
const H2C_DATA: u8 = 0x06;
const C2H_DATA: u8 = 0x07;
const R2T: u8 = 0x09;

const HDGSTF: u8 = 1 << 0;
const DDGSTF: u8 = 1 << 1;
const LAST_PDU: u8 = 1 << 2;
const SUCCESS: u8 = 1 << 3;

const COMMON_BYTES: usize = 8;
const DIGEST_BYTES: usize = 4;
/// Every PDU that a controller sends after ICResp has a header of this length.
const C2H_HEADER_BYTES: usize = 24;
pub const IC_BYTES: usize = 128;
/// The most data this host moves with one command.
pub const TRANSFER_BYTES_MAX: usize = 16 << 20;

pub enum Pdu<'a> {
    Response { cid: u16, result: u64, status: Status },
    Data { cid: u16, offset: usize, data: &'a [u8], last: bool, success: bool },
    ReadyToTransfer { cid: u16, ttag: u16, offset: usize, bytes: usize },
}

/// What ICReq and ICResp agreed for one connection.
#[derive(Clone, Copy)]
pub struct Framing {
    header_digest: bool,
    data_digest: bool,
    data_alignment_bytes: usize,
    h2c_data_bytes_max: usize,
}

fn digest_bits(options: &Options) -> u8 {
    u8::from(options.header_digest) | u8::from(options.data_digest) << 1
}

pub fn ic_request(options: &Options) -> [u8; IC_BYTES] {
    let mut pdu = [0; IC_BYTES];
    pdu[..5].copy_from_slice(&[IC_REQ, 0, IC_BYTES as u8, 0, IC_BYTES as u8]);
    pdu[11] = digest_bits(options);
    pdu
}

impl Framing {
    pub fn from_ic_response(pdu: &[u8; IC_BYTES], options: &Options) -> Result<Self> {
        require!(
            pdu[0] == IC_RESP && pdu[2] == 128 && le32(pdu, 4) == 128 && le16(pdu, 8) == 0,
            "its first bytes are not an NVMe/TCP ICResp"
        );
        require!(pdu[11] == digest_bits(options), "ICResp has other digests than those asked for");
        let (cpda, maxh2cdata) = (usize::from(pdu[10]), le32(pdu, 12) as usize);
        require!(cpda < 32, "CPDA is {cpda}");
        require!(maxh2cdata >= 4096 && maxh2cdata.is_multiple_of(4), "MAXH2CDATA is {maxh2cdata}");
        Ok(Self {
            header_digest: options.header_digest,
            data_digest: options.data_digest,
            data_alignment_bytes: (cpda + 1) * 4,
            h2c_data_bytes_max: maxh2cdata,
        })
    }

    pub fn put_command(&self, out: &mut Vec<u8>, sqe: &[u8; 64], data: &[u8]) {
        self.put(out, CAPSULE_CMD, 0, sqe, data);
    }

    /// Answers one R2T with `data`, which lies at `offset` in the command's buffer.
    pub fn put_data(&self, out: &mut Vec<u8>, cid: u16, ttag: u16, offset: usize, data: &[u8]) {
        let mut sent = 0;
        for piece in data.chunks(self.h2c_data_bytes_max) {
            let mut header = [0; 16];
            header[..2].copy_from_slice(&cid.to_le_bytes());
            header[2..4].copy_from_slice(&ttag.to_le_bytes());
            header[4..8].copy_from_slice(&((offset + sent) as u32).to_le_bytes());
            header[8..12].copy_from_slice(&(piece.len() as u32).to_le_bytes());
            sent += piece.len();
            self.put(out, H2C_DATA, if sent == data.len() { LAST_PDU } else { 0 }, &header, piece);
        }
    }

    fn put(&self, out: &mut Vec<u8>, kind: u8, flags: u8, header: &[u8], data: &[u8]) {
        let start = out.len();
        let hlen = COMMON_BYTES + header.len();
        let header_end = hlen + self.header_digest_bytes();
        let (pdo, plen) = if data.is_empty() {
            (0, header_end)
        } else {
            let pdo = header_end.next_multiple_of(self.data_alignment_bytes);
            (pdo, pdo + data.len() + self.data_digest_bytes())
        };
        let flags = flags | self.digest_flags(!data.is_empty());
        out.extend_from_slice(&[kind, flags, hlen as u8, pdo as u8]);
        out.extend_from_slice(&(plen as u32).to_le_bytes());
        out.extend_from_slice(header);
        if self.header_digest {
            out.extend(digest(&out[start..]));
        }
        if !data.is_empty() {
            out.resize(start + pdo, 0);
            out.extend_from_slice(data);
            if self.data_digest {
                out.extend_from_slice(&digest(data));
            }
        }
    }

    /// The PDU at the start of `input` and its length, once all of it has arrived.
    pub fn parse<'a>(&self, input: &'a [u8]) -> Result<Option<(Pdu<'a>, usize)>> {
        if input.len() < C2H_HEADER_BYTES {
            return Ok(None);
        }
        let (kind, flags, hlen, plen) = (input[0], input[1], input[2], le32(input, 4) as usize);
        if kind == C2H_TERM_REQ {
            return Err(Error::Terminated { fes: le16(input, 8) });
        }
        require!(matches!(kind, CAPSULE_RESP | C2H_DATA | R2T), "it sent a PDU of type {kind}");
        require!(usize::from(hlen) == C2H_HEADER_BYTES, "a PDU of type {kind} has HLEN {hlen}");
        require!(
            flags & (HDGSTF | DDGSTF) == self.digest_flags(kind == C2H_DATA),
            "a PDU of type {kind} has the wrong digest flags"
        );
        let header_end = C2H_HEADER_BYTES + self.header_digest_bytes();
        let (pdo, cid) = (usize::from(input[3]), le16(input, 8));
        let (offset, bytes) = (le32(input, 12) as usize, le32(input, 16) as usize);
        let expected = if kind == C2H_DATA {
            require!(pdo >= header_end, "C2HData has PDO {pdo}");
            require!((1..=TRANSFER_BYTES_MAX).contains(&bytes), "C2HData has DATAL {bytes}");
            pdo + bytes + self.data_digest_bytes()
        } else {
            header_end
        };
        require!(plen == expected, "a PDU of type {kind} has PLEN {plen}, not {expected}");
        let Some(input) = input.get(..plen) else { return Ok(None) };
        require!(!self.header_digest || is_digested(&input[..header_end]), "wrong header digest");

        let pdu = match kind {
            CAPSULE_RESP => Pdu::Response {
                cid: le16(input, 20),
                result: le64(input, 8),
                status: Status::from_field(le16(input, 22)),
            },
            R2T => Pdu::ReadyToTransfer { cid, ttag: le16(input, 10), offset, bytes },
            _ => {
                require!(!self.data_digest || is_digested(&input[pdo..]), "wrong data digest");
                let (last, success) = (flags & LAST_PDU != 0, flags & SUCCESS != 0);
                Pdu::Data { cid, offset, data: &input[pdo..pdo + bytes], last, success }
            }
        };
        Ok(Some((pdu, plen)))
    }

    fn digest_flags(&self, has_data: bool) -> u8 {
        u8::from(self.header_digest) * HDGSTF + u8::from(self.data_digest && has_data) * DDGSTF
    }

    fn header_digest_bytes(&self) -> usize {
        usize::from(self.header_digest) * DIGEST_BYTES
    }

    fn data_digest_bytes(&self) -> usize {
        usize::from(self.data_digest) * DIGEST_BYTES
    }
}

/// Whether `bytes` end in the digest of what comes before it.
fn is_digested(bytes: &[u8]) -> bool {
    let (covered, found) = bytes.split_at(bytes.len() - DIGEST_BYTES);
    digest(covered) == found
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIGESTED: Framing = Framing {
        header_digest: true,
        data_digest: true,
        data_alignment_bytes: 4,
        h2c_data_bytes_max: 4096,
    };

    fn c2h_data() -> Vec<u8> {
        let mut header = [0; 16];
        header[8] = 32;
        let mut pdu = Vec::new();
        DIGESTED.put(&mut pdu, C2H_DATA, LAST_PDU, &header, &[0; 32]);
        pdu
    }

    #[test]
    fn the_digest_of_32_zeros_is_that_of_rfc_3720() {
        assert!(c2h_data().ends_with(&[0xaa, 0x36, 0x91, 0x8a]));
    }

    #[test]
    fn a_pdu_is_parsed_only_once_it_is_whole() {
        let pdu = c2h_data();
        assert!((0..pdu.len()).all(|cut| matches!(DIGESTED.parse(&pdu[..cut]), Ok(None))));
        assert!(matches!(DIGESTED.parse(&pdu), Ok(Some((Pdu::Data { last: true, .. }, 64)))));
    }

    #[test]
    fn any_flipped_bit_is_an_error() {
        for bit in 0..c2h_data().len() * 8 {
            let mut pdu = c2h_data();
            pdu[bit / 8] ^= 1 << (bit % 8);
            assert!(DIGESTED.parse(&pdu).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn data_is_split_and_aligned_as_the_controller_asked() {
        let mut out = Vec::new();
        Framing { data_alignment_bytes: 64, ..DIGESTED }.put_data(&mut out, 1, 2, 512, &[7; 5000]);
        let (first, second) = out.split_at(64 + 4096 + 4);
        let shape = |pdu: &[u8]| (pdu[1] & LAST_PDU, pdu[3], le32(pdu, 12), le32(pdu, 16));
        assert_eq!(shape(first), (0, 64, 512, 4096));
        assert_eq!(shape(second), (LAST_PDU, 64, 4608, 904));
    }
}
