//! Frames: a header of 44 bytes, little-endian, and a payload.
//!
//! | Bytes | Field | Bytes | Field |
//! |---|---|---|---|
//! | 0 | version | 16..24 | offset |
//! | 1 | kind | 24..32 | length |
//! | 2..4 | host | 32..36 | the payload's length |
//! | 4..8 | request id | 36..40 | the payload's CRC32C |
//! | 8..16 | stamp | 40..44 | the CRC32C of the bytes before |

use block::{Buf, BufMut, Crc32c, MAX_BUFFER_BYTES, SendQueue, crc32c};

use super::LinkError;

pub(super) const VERSION: u8 = 1;
const CHECKED_BYTES: usize = 40;
const HEADER_BYTES: usize = CHECKED_BYTES + 4;

#[derive(Clone, Copy, Default)]
pub(super) struct Header {
    pub kind: u8,
    pub host: u16,
    pub id: u32,
    pub stamp_ns: u64,
    pub offset: u64,
    pub len: u64,
}

impl Header {
    /// The payload is shared, not copied.
    pub fn write(self, payload: &[Buf], output: &mut SendQueue) {
        let (mut payload_bytes, mut payload_crc) = (0, Crc32c::default());
        for piece in payload {
            payload_bytes += piece.len() as u32;
            payload_crc.update(piece);
        }
        let mut bytes = [0; CHECKED_BYTES];
        (bytes[0], bytes[1]) = (VERSION, self.kind);
        bytes[2..4].copy_from_slice(&self.host.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.id.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.stamp_ns.to_le_bytes());
        bytes[16..24].copy_from_slice(&self.offset.to_le_bytes());
        bytes[24..32].copy_from_slice(&self.len.to_le_bytes());
        bytes[32..36].copy_from_slice(&payload_bytes.to_le_bytes());
        bytes[36..40].copy_from_slice(&payload_crc.finish().to_le_bytes());
        output.push_bytes(&bytes);
        output.push_bytes(&crc32c(&bytes).to_le_bytes());
        payload.iter().for_each(|piece| output.push_buf(piece.clone()));
    }
}

pub(super) struct Reader {
    header: [u8; HEADER_BYTES],
    header_filled: usize,
    payload: Option<BufMut>,
    payload_filled: usize,
}

impl Reader {
    pub fn new() -> Self {
        Self { header: [0; _], header_filled: 0, payload: None, payload_filled: 0 }
    }

    /// Takes bytes, split anywhere, from the front of `input` until it has a whole frame.
    pub fn next(&mut self, input: &mut &[u8]) -> Result<Option<(Header, Option<Buf>)>, LinkError> {
        if self.header_filled < HEADER_BYTES {
            if !fill(&mut self.header, &mut self.header_filled, input) {
                return Ok(None);
            }
            self.payload = Some(self.check_header()?).filter(|&len| len > 0).map(BufMut::new);
        }
        let payload = self.payload.as_deref_mut().unwrap_or_default();
        if !fill(payload, &mut self.payload_filled, input) {
            return Ok(None);
        }
        if crc32c(payload) != u32::from_le_bytes(self.field(36)) {
            return Err(LinkError::Checksum);
        }
        (self.header_filled, self.payload_filled) = (0, 0);
        let header = Header {
            kind: self.header[1],
            host: u16::from_le_bytes(self.field(2)),
            id: u32::from_le_bytes(self.field(4)),
            stamp_ns: u64::from_le_bytes(self.field(8)),
            offset: u64::from_le_bytes(self.field(16)),
            len: u64::from_le_bytes(self.field(24)),
        };
        Ok(Some((header, self.payload.take().map(BufMut::freeze))))
    }

    /// Returns the payload's length.
    fn check_header(&self) -> Result<usize, LinkError> {
        let payload_bytes = u32::from_le_bytes(self.field(32)) as usize;
        if self.header[0] != VERSION {
            Err(LinkError::Version(self.header[0]))
        } else if crc32c(&self.header[..CHECKED_BYTES]).to_le_bytes() != self.field(CHECKED_BYTES) {
            Err(LinkError::Checksum)
        } else if payload_bytes > MAX_BUFFER_BYTES {
            Err(LinkError::Malformed("too long a frame"))
        } else {
            Ok(payload_bytes)
        }
    }

    fn field<const N: usize>(&self, offset: usize) -> [u8; N] {
        *self.header[offset..].first_chunk().expect("a field lies inside the header")
    }
}

/// Returns whether `buffer` is now full.
fn fill(buffer: &mut [u8], filled: &mut usize, input: &mut &[u8]) -> bool {
    let (part, rest) = input.split_at(input.len().min(buffer.len() - *filled));
    buffer[*filled..][..part.len()].copy_from_slice(part);
    (*filled, *input) = (*filled + part.len(), rest);
    *filled == buffer.len()
}
