//! Frames: a header of fixed size and a payload, each with a CRC32C.

use std::ops::Range;

use block::{Buf, BufMut, Crc32c, MAX_BUFFER_BYTES, SendQueue, crc32c};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::WireError;
use crate::records::to_json;

/// Where a header has the fields that all frames have.
///
/// Disk requests and forwarded ones differ in this. A cluster is upgraded one node at a time, so
/// neither layout may change.
pub(super) trait Layout: Copy + FromBytes + IntoBytes + Immutable {
    /// All of the header but its own checksum, so that a length is never taken on trust.
    const CHECKED: Range<usize>;

    /// Its own checksum, and what it says of the payload.
    fn checks(&mut self) -> (&mut U32, &mut Payload);

    fn check_version(&self) -> Result<(), WireError> {
        Ok(())
    }
}

/// What a header says of its payload.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Payload {
    bytes: U32,
    crc: U32,
}

fn header_crc<H: Layout>(header: &H) -> u32 {
    crc32c(&header.as_bytes()[H::CHECKED])
}

/// The payload is shared, not copied.
pub(super) fn write(output: &mut SendQueue, mut header: impl Layout, payload: &[Buf]) {
    let (mut bytes, mut crc) = (0, Crc32c::default());
    for piece in payload {
        bytes += piece.len() as u32;
        crc.update(piece);
    }
    *header.checks().1 = Payload { bytes: bytes.into(), crc: crc.finish().into() };
    *header.checks().0 = header_crc(&header).into();
    output.push_bytes(header.as_bytes());
    payload.iter().for_each(|piece| output.push_buf(piece.clone()));
}

/// The payload of a message that is too rare to need a binary form.
pub(super) fn json(message: &impl Serialize) -> [Buf; 1] {
    [Buf::copy_from(&to_json(message))]
}

pub(crate) fn parse_json<T: DeserializeOwned>(payload: Option<&[u8]>) -> Result<T, WireError> {
    serde_json::from_slice(payload.unwrap_or_default())
        .map_err(|_| WireError::Malformed("a message is not one of this version"))
}

/// Gathers frames from bytes that come in any pieces. Each payload is aligned for direct I/O.
pub(super) struct Reader<H> {
    header: H,
    payload: Option<BufMut>,
    /// Of the payload if there is one, and otherwise of the header.
    filled: usize,
}

impl<H: Layout> Default for Reader<H> {
    fn default() -> Self {
        Self { header: H::new_zeroed(), payload: None, filled: 0 }
    }
}

impl<H: Layout> Reader<H> {
    /// `None` once all of `input` has been taken.
    pub fn next(&mut self, input: &mut &[u8]) -> Result<Option<(H, Option<BufMut>)>, WireError> {
        if self.payload.is_none() {
            if !fill(self.header.as_mut_bytes(), &mut self.filled, input) {
                return Ok(None);
            }
            self.header.check_version()?;
            if self.header.checks().0.get() != header_crc(&self.header) {
                return Err(WireError::Checksum);
            }
            match self.header.checks().1.bytes.get() as usize {
                0 => return Ok(Some((self.header, None))),
                bytes @ ..=MAX_BUFFER_BYTES => self.payload = Some(BufMut::new(bytes)),
                _ => return Err(WireError::Malformed("a payload is too long")),
            }
        }
        match self.payload.take_if(|payload| fill(payload, &mut self.filled, input)) {
            Some(payload) if self.header.checks().1.crc != crc32c(&payload) => {
                Err(WireError::Checksum)
            }
            payload => Ok(payload.map(|payload| (self.header, Some(payload)))),
        }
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
