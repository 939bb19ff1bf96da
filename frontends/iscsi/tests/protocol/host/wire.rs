//! PDUs, from the diagrams of RFC 7143.

use block::crc32c;

pub const NONE: u32 = u32::MAX;
pub const IMMEDIATE: u8 = 0x40;
pub const FINAL: u8 = 0x80;

pub const NOP_IN: u8 = 0x20;
pub const SCSI_RESPONSE: u8 = 0x21;
pub const TASK_RESPONSE: u8 = 0x22;
pub const DATA_IN: u8 = 0x25;
pub const LOGOUT_RESPONSE: u8 = 0x26;
pub const R2T: u8 = 0x31;
pub const REJECT: u8 = 0x3f;

/// Header, and data.
pub type Digests = (bool, bool);

/// A big-endian number.
pub fn be(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

#[derive(Debug, Clone, PartialEq)]
pub struct Pdu {
    pub header: [u8; 48],
    pub additional_header: Vec<u8>,
    pub data: Vec<u8>,
}

impl Pdu {
    pub fn new(opcode: u8, flags: u8) -> Self {
        Self { header: [0; 48], additional_header: Vec::new(), data: Vec::new() }
            .put(0, &[opcode, flags])
    }

    pub fn nop(data: &[u8]) -> Self {
        Self::new(IMMEDIATE, FINAL).set(20, NONE).with_data(data)
    }

    pub fn text(flags: u8, ttt: u32, keys: &str) -> Self {
        Self::new(0x04, flags).set(20, ttt).with_keys(keys)
    }

    pub fn task_management(function: u8, referenced_itt: u32) -> Self {
        Self::new(IMMEDIATE | 0x02, FINAL | function).set(20, referenced_itt)
    }

    pub fn logout(reason: u8) -> Self {
        Self::new(0x06, FINAL | reason)
    }

    pub fn data_out(itt: u32, ttt: u32, data_sn: u32, offset: usize, data: &[u8]) -> Self {
        let pdu = Self::new(0x05, FINAL).set(16, itt).set(20, ttt);
        pdu.set(36, data_sn).set(40, offset as u32).with_data(data)
    }

    pub fn put(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.header[offset..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn set(self, offset: usize, word: u32) -> Self {
        self.put(offset, &word.to_be_bytes())
    }

    pub fn with_data(self, data: &[u8]) -> Self {
        Self { data: data.to_vec(), ..self }
    }

    /// `keys` has spaces between its pairs.
    pub fn with_keys(self, keys: &str) -> Self {
        let text: String = keys.split_whitespace().map(|pair| format!("{pair}\0")).collect();
        self.with_data(text.as_bytes())
    }

    pub fn opcode(&self) -> u8 {
        self.header[0] & 0x3f
    }

    pub fn flags(&self) -> u8 {
        self.header[1]
    }

    pub fn word(&self, offset: usize) -> u32 {
        be(&self.header[offset..offset + 4]) as u32
    }

    pub fn itt(&self) -> u32 {
        self.word(16)
    }

    pub fn login_status(&self) -> u64 {
        be(&self.header[36..38])
    }

    pub fn pairs(&self) -> Vec<&str> {
        str::from_utf8(&self.data).unwrap().split_terminator('\0').collect()
    }

    pub fn value(&self, key: &str) -> Option<&str> {
        self.pairs().into_iter().find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
    }

    pub fn encode(&self, digests: Digests) -> Vec<u8> {
        let lengths = (self.additional_header.len() as u32 / 4) << 24 | self.data.len() as u32;
        let mut headers = [&self.header[..], &self.additional_header].concat();
        headers[4..8].copy_from_slice(&lengths.to_be_bytes());
        let mut data = self.data.clone();
        data.resize(data.len().next_multiple_of(4), 0);
        for (segment, has_digest) in [(&mut headers, digests.0), (&mut data, digests.1)] {
            if has_digest && !segment.is_empty() {
                segment.extend(crc32c(segment).to_le_bytes());
            }
        }
        [headers, data].concat()
    }

    /// Takes one PDU off the front. It must be whole, with the right padding and digests.
    pub fn decode(bytes: &mut &[u8], digests: Digests) -> Self {
        let header: [u8; 48] = *bytes.first_chunk().unwrap();
        let data = &bytes[if digests.0 { 52 } else { 48 }..][..be(&header[5..8]) as usize];
        let pdu = Self { header, additional_header: Vec::new(), data: data.to_vec() };
        *bytes = bytes.strip_prefix(&pdu.encode(digests)[..]).expect("a well-framed PDU");
        pdu
    }
}
