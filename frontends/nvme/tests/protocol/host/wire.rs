//! A host's side of the transport, which checks every PDU that it reads.

use block::crc32c;

use super::command::Command;
use super::{field, patched};

#[derive(Debug, Clone, Copy, Default)]
pub struct Wire {
    pub header_digest: bool,
    pub data_digest: bool,
    pub hpda: u8,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Cqe {
    pub result: u64,
    pub sq_head: u16,
    pub sq_id: u16,
    pub cid: u16,
    pub status: u16,
}

#[derive(Debug, PartialEq)]
pub enum Pdu {
    IcResp(Vec<u8>),
    Response(Cqe),
    Data { cid: u16, success: bool, data: Vec<u8> },
    R2t { cid: u16, ttag: u16, len: usize },
    Terminate { fes: u16, fei: u32, quoted: Vec<u8> },
}

impl Wire {
    pub const DIGESTS: Self = Self { header_digest: true, data_digest: true, hpda: 0 };

    /// Each combination of digests.
    pub fn all() -> [Self; 4] {
        [0, 1, 2, 3].map(|n| Self { header_digest: n & 1 != 0, data_digest: n & 2 != 0, hpda: 0 })
    }

    pub fn digest_bits(self) -> u8 {
        u8::from(self.header_digest) | u8::from(self.data_digest) << 1
    }

    pub fn ic_req(self) -> Vec<u8> {
        patched(vec![0; 128], 2, &[128, 0, 128, 0, 0, 0, 0, 0, self.hpda, self.digest_bits()])
    }

    pub fn capsule(self, command: &Command) -> Vec<u8> {
        self.frame(0x04, &command.sqe, 0, command.capsule_data())
    }

    pub fn h2c_data(self, cid: u16, ttag: u16, offset: usize, data: &[u8]) -> Vec<u8> {
        let ids = u32::from(cid) | u32::from(ttag) << 16;
        let specific = [ids, offset as u32, data.len() as u32, 0].map(u32::to_le_bytes);
        self.frame(0x06, specific.as_flattened(), 0, data)
    }

    pub fn frame(self, pdu_type: u8, specific: &[u8], padding: usize, data: &[u8]) -> Vec<u8> {
        let data_digest = self.data_digest && !data.is_empty();
        let flags = Self { data_digest, ..self }.digest_bits();
        let hlen = 8 + specific.len();
        let start = hlen + 4 * usize::from(self.header_digest) + padding;
        let plen = start + data.len() + 4 * usize::from(data_digest);
        let pdo = if data.is_empty() { 0 } else { start as u8 };
        let mut pdu =
            [&[pdu_type, flags, hlen as u8, pdo], &(plen as u32).to_le_bytes(), specific].concat();
        if self.header_digest {
            pdu.extend(crc32c(&pdu).to_le_bytes());
        }
        pdu.resize(start, 0);
        pdu.extend(data);
        if data_digest {
            pdu.extend(crc32c(data).to_le_bytes());
        }
        pdu
    }

    pub fn parse(self, mut bytes: &[u8]) -> Vec<Pdu> {
        let mut pdus = Vec::new();
        while !bytes.is_empty() {
            let (pdu, rest) = bytes.split_at(field(bytes, 4, 4) as usize);
            pdus.push(self.parse_one(pdu));
            bytes = rest;
        }
        pdus
    }

    fn parse_one(self, pdu: &[u8]) -> Pdu {
        let word = |offset| field(pdu, offset, 2) as u16;
        match pdu[0] {
            0x01 => Pdu::IcResp(pdu.to_vec()),
            0x03 => {
                assert!(pdu[1..4] == [0, 24, 0] && pdu.len() <= 152);
                Pdu::Terminate {
                    fes: word(8),
                    fei: field(pdu, 10, 4) as u32,
                    quoted: pdu[24..].into(),
                }
            }
            0x05 => {
                assert_eq!(self.check_header(pdu), pdu.len());
                let (sq_head, sq_id, cid, status) = (word(16), word(18), word(20), word(22) >> 1);
                Pdu::Response(Cqe { result: field(pdu, 8, 8), sq_head, sq_id, cid, status })
            }
            0x07 => {
                Pdu::Data { cid: word(8), success: pdu[1] & 8 != 0, data: self.check_data(pdu) }
            }
            0x09 => {
                assert_eq!((self.check_header(pdu), field(pdu, 12, 4)), (pdu.len(), 0));
                Pdu::R2t { cid: word(8), ttag: word(10), len: field(pdu, 16, 4) as usize }
            }
            other => panic!("a controller sends no PDU of type {other}"),
        }
    }

    /// Returns the length of the header with its digest.
    fn check_header(self, pdu: &[u8]) -> usize {
        assert_eq!((pdu[1] & 1 != 0, pdu[2]), (self.header_digest, 24));
        if !self.header_digest {
            return 24;
        }
        assert_eq!(field(pdu, 24, 4), u64::from(crc32c(&pdu[..24])));
        28
    }

    /// Linux ignores PDO and DATAO, so there must be no padding unasked and no reordering.
    fn check_data(self, pdu: &[u8]) -> Vec<u8> {
        let start = self.check_header(pdu).next_multiple_of(4 * (usize::from(self.hpda) + 1));
        assert_eq!((usize::from(pdu[3]), field(pdu, 12, 4)), (start, 0));
        assert_eq!((pdu[1] & 2 != 0, pdu[1] & 4 != 0), (self.data_digest, true), "DDGST, LAST_PDU");
        let (data, digest) = pdu[start..].split_at(field(pdu, 16, 4) as usize);
        assert_eq!(digest, &crc32c(data).to_le_bytes()[..4 * usize::from(self.data_digest)]);
        data.to_vec()
    }
}
