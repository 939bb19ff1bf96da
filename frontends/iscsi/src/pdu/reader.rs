//! Cuts a host's byte stream into checked headers and data.

use block::{Crc32c, crc32c};

use super::*;
use crate::ProtocolError;

/// A PDU is its `Header`, its `Data` in pieces if it has any, and `End`. The data is not to be
/// trusted before `End`, since its digest comes last.
pub(crate) enum Step<'a> {
    Header(Header),
    Data(&'a [u8]),
    End(Header),
}

#[derive(Default)]
pub(crate) struct Reader {
    digests: Digests,
    max_data_bytes: usize,
    /// What has arrived of the headers, or of the padding and digest after the data.
    partial: Vec<u8>,
    /// The header whose PDU has not ended yet.
    current: Option<Header>,
    data_bytes_left: usize,
    data_digest: Crc32c,
}

impl Reader {
    pub fn new(digests: Digests, max_data_bytes: usize) -> Self {
        Self { digests, max_data_bytes, ..Self::default() }
    }

    /// The opcode of the PDU that `input` begins, if it begins one.
    pub fn peek_opcode(&self, input: &[u8]) -> Option<u8> {
        let is_between_pdus = self.current.is_none() && self.partial.is_empty();
        input.first().filter(|_| is_between_pdus).map(|&byte| opcode_of(byte))
    }

    /// The header of the PDU last read from, if it can be trusted.
    pub fn current(&self) -> Option<&Header> {
        self.current.as_ref()
    }

    /// The next step, or `None` once `input` is used up.
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Step<'a>>, ProtocolError> {
        let Some(header) = self.current else { return self.read_header(input) };
        if self.data_bytes_left == 0 {
            return self.read_trailer(header, input);
        }
        let piece = input.split_off(..self.data_bytes_left.min(input.len())).unwrap_or_default();
        self.data_bytes_left -= piece.len();
        if self.digests.data {
            self.data_digest.update(piece);
        }
        Ok((!piece.is_empty()).then_some(Step::Data(piece)))
    }

    /// The next whole PDU's header. Its data is appended to `data` as it arrives.
    pub fn next_whole(
        &mut self,
        input: &mut &[u8],
        data: &mut Vec<u8>,
    ) -> Result<Option<Header>, ProtocolError> {
        while let Some(step) = self.next(input)? {
            match step {
                Step::Header(_) => data.clear(),
                Step::Data(piece) => data.extend_from_slice(piece),
                Step::End(header) => return Ok(Some(header)),
            }
        }
        Ok(None)
    }

    /// Additional header segments serve only commands that a disk lacks, and are passed over.
    fn read_header(&mut self, input: &mut &[u8]) -> Result<Option<Step<'static>>, ProtocolError> {
        if !self.gather(HEADER_BYTES, input) {
            return Ok(None);
        }
        let covered = HEADER_BYTES + 4 * usize::from(self.partial[4]);
        if !self.gather(covered + DIGEST_BYTES * usize::from(self.digests.header), input) {
            return Ok(None);
        }
        let (headers, digest) = self.partial.split_at(covered);
        if self.digests.header && digest != crc32c(headers).to_le_bytes() {
            return Err(ProtocolError::HeaderDigest);
        }
        let header = Header(*headers.first_chunk().expect("gathered above"));
        self.partial.clear();
        (self.current, self.data_bytes_left) = (Some(header), header.data_bytes());
        match (header.data_bytes(), self.max_data_bytes) {
            (len, limit) if len > limit => Err(ProtocolError::DataLimitExceeded { len, limit }),
            _ => Ok(Some(Step::Header(header))),
        }
    }

    fn read_trailer(
        &mut self,
        header: Header,
        input: &mut &[u8],
    ) -> Result<Option<Step<'static>>, ProtocolError> {
        let padding_bytes = padding_for(header.data_bytes()).len();
        let has_digest = self.digests.data && header.data_bytes() > 0;
        if !self.gather(padding_bytes + DIGEST_BYTES * usize::from(has_digest), input) {
            return Ok(None);
        }
        if has_digest {
            let (padding, digest) = self.partial.split_at(padding_bytes);
            self.data_digest.update(padding);
            if digest != std::mem::take(&mut self.data_digest).finish().to_le_bytes() {
                return Err(ProtocolError::DataDigest);
            }
        }
        self.partial.clear();
        self.current = None;
        Ok(Some(Step::End(header)))
    }

    /// Takes from `input` until `partial` has `len` bytes, and says whether it has.
    fn gather(&mut self, len: usize, input: &mut &[u8]) -> bool {
        let piece;
        (piece, *input) = input.split_at(len.saturating_sub(self.partial.len()).min(input.len()));
        self.partial.extend_from_slice(piece);
        self.partial.len() >= len
    }
}
