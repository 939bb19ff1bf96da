//! Frames: a header of fixed size, and a payload. `docs/peer-protocol.md` has the bytes.

use block::{Buf, BufMut, Crc32c, MAX_BUFFER_BYTES, SendQueue, crc32c};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::WireError;

const FIELD_BYTES: usize = 48;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Header {
    /// Of the rest of the header, so that a length is never taken on trust.
    crc: U32,
    pub kind: U32,
    payload_bytes: U32,
    payload_crc: U32,
    fields: [u8; FIELD_BYTES],
}

impl Header {
    fn own_crc(&self) -> u32 {
        crc32c(&self.as_bytes()[size_of::<U32>()..])
    }

    pub fn fields<T: FromBytes>(&self) -> T {
        T::read_from_prefix(&self.fields).expect("every kind's fields fit").0
    }
}

pub(super) fn push(queue: &mut SendQueue, kind: u32, fields: &[u8], payload: &[Buf]) {
    let (mut header, mut crc) = (Header::new_zeroed(), Crc32c::default());
    payload.iter().for_each(|piece| crc.update(piece));
    header.kind = kind.into();
    header.payload_bytes = (payload.iter().map(|piece| piece.len()).sum::<usize>() as u32).into();
    header.payload_crc = crc.finish().into();
    header.fields[..fields.len()].copy_from_slice(fields);
    header.crc = header.own_crc().into();
    queue.push_bytes(header.as_bytes());
    payload.iter().for_each(|piece| queue.push_buf(piece.clone()));
}

/// Gathers frames from bytes that come in any pieces. Each payload is aligned for direct I/O.
pub(crate) struct Decoder {
    header: Header,
    payload: Option<BufMut>,
    /// Of the payload if there is one, and otherwise of the header.
    filled: usize,
}

impl Default for Decoder {
    fn default() -> Self {
        Self { header: Header::new_zeroed(), payload: None, filled: 0 }
    }
}

/// Returns whether `target` is now full, and then starts the count again.
fn fill(target: &mut [u8], filled: &mut usize, input: &mut &[u8]) -> bool {
    let (taken, rest) = input.split_at(input.len().min(target.len() - *filled));
    target[*filled..][..taken.len()].copy_from_slice(taken);
    *input = rest;
    *filled += taken.len();
    let is_full = *filled == target.len();
    if is_full {
        *filled = 0;
    }
    is_full
}

impl Decoder {
    /// `None` once all of `input` has been taken.
    pub(super) fn next_frame(
        &mut self,
        input: &mut &[u8],
    ) -> Result<Option<(Header, Option<BufMut>)>, WireError> {
        if self.payload.is_none() {
            if !fill(self.header.as_mut_bytes(), &mut self.filled, input) {
                return Ok(None);
            }
            if self.header.crc != self.header.own_crc() {
                return Err(WireError::Checksum);
            }
            match self.header.payload_bytes.get() as usize {
                0 => return Ok(Some((self.header, None))),
                bytes @ ..=MAX_BUFFER_BYTES => self.payload = Some(BufMut::new(bytes)),
                _ => return Err(WireError::Malformed("a payload is too long")),
            }
        }
        match self.payload.take_if(|payload| fill(payload, &mut self.filled, input)) {
            Some(payload) if self.header.payload_crc != crc32c(&payload) => {
                Err(WireError::Checksum)
            }
            payload => Ok(payload.map(|payload| (self.header, Some(payload)))),
        }
    }
}
