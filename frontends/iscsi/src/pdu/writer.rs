//! Numbers and frames what the target sends, and keeps the command window.

use block::{Buf, Crc32c, SendQueue, crc32c};
use getset::Setters;

use super::*;
use crate::ProtocolError;
use crate::limits::COMMAND_WINDOW;

/// RFC 7143 11.17.1.
#[derive(Clone, Copy)]
pub(crate) enum RejectReason {
    DataDigest = 0x02,
    Protocol = 0x04,
    NotSupported = 0x05,
    TooManyImmediateCommands = 0x06,
    InvalidField = 0x09,
}

impl From<ProtocolError> for RejectReason {
    fn from(error: ProtocolError) -> Self {
        match error {
            ProtocolError::DataDigest => Self::DataDigest,
            ProtocolError::InvalidField { .. } | ProtocolError::DataOutOfRange { .. } => {
                Self::InvalidField
            }
            _ => Self::Protocol,
        }
    }
}

#[derive(Debug, Clone, Default, Setters)]
pub(crate) struct Writer {
    #[getset(set = "pub")]
    digests: Digests,
    stat_sn: u32,
    exp_cmd_sn: u32,
    /// Commands that have taken a place in the window and not given it back.
    places_taken: u32,
}

impl Writer {
    /// Starts from the numbers that the first Login Request expects.
    pub fn new(login: &Header) -> Self {
        Self { stat_sn: login.word(28), exp_cmd_sn: login.cmd_sn(), ..Self::default() }
    }

    /// Counts a request, and says whether to serve it: one outside the window is ignored.
    ///
    /// A connection delivers in order, so numbers that the host skips will never come. They belong
    /// to commands that it gave up before sending.
    pub fn admit(&mut self, request: &Header) -> bool {
        let is_counted = !request.is_immediate() && self.is_in_window(request.cmd_sn());
        if is_counted {
            self.exp_cmd_sn = request.cmd_sn().wrapping_add(1);
        }
        is_counted || request.is_immediate()
    }

    pub fn is_in_window(&self, cmd_sn: u32) -> bool {
        cmd_sn.wrapping_sub(self.exp_cmd_sn) < self.free_places()
    }

    /// Keeps the window from moving on for the command just admitted, until `free_place`.
    pub fn take_place(&mut self) {
        self.places_taken += 1;
    }

    pub fn free_place(&mut self) {
        self.places_taken -= 1;
    }

    fn free_places(&self) -> u32 {
        COMMAND_WINDOW as u32 - self.places_taken
    }

    pub fn write(&mut self, output: &mut SendQueue, header: Header, data: &[u8]) {
        self.write_header(output, header, data.len());
        output.push_bytes(data);
        let mut digest = self.start_digest(data.len());
        digest.iter_mut().for_each(|digest| digest.update(data));
        write_trailer(output, data.len(), digest);
    }

    /// Writes a PDU whose data is `pieces`, which hold `len` bytes, without copying them.
    pub fn write_shared(
        &mut self,
        output: &mut SendQueue,
        header: Header,
        pieces: impl Iterator<Item = Buf>,
        len: usize,
    ) {
        self.write_header(output, header, len);
        let mut digest = self.start_digest(len);
        for piece in pieces {
            digest.iter_mut().for_each(|digest| digest.update(&piece));
            output.push_buf(piece);
        }
        write_trailer(output, len, digest);
    }

    pub fn reject(&mut self, output: &mut SendQueue, request: &Header, reason: RejectReason) {
        self.write(output, Header::response(REJECT, NO_TAG, reason as u8), &request.0);
    }

    /// Answers a NOP-Out that asks for it, with as much of its data as the host can take.
    pub fn echo(&mut self, output: &mut SendQueue, ping: &Header, data: &[u8], limit: usize) {
        if ping.itt() != NO_TAG {
            let header = Header::new(NOP_IN, FINAL, ping.itt()).with_ttt(NO_TAG);
            self.write(output, header, &data[..data.len().min(limit)]);
        }
    }

    fn write_header(&mut self, output: &mut SendQueue, mut header: Header, data_bytes: usize) {
        let max_cmd_sn = self.exp_cmd_sn.wrapping_add(self.free_places()).wrapping_sub(1);
        header.0.set_field(5..8, data_bytes as u64);
        header = header.with_word(28, self.exp_cmd_sn).with_word(32, max_cmd_sn);
        if header.opcode() != DATA_IN || header.has(STATUS) {
            header = header.with_word(24, self.stat_sn);
            let is_status = !matches!((header.opcode(), header.itt()), (R2T, _) | (NOP_IN, NO_TAG));
            self.stat_sn = self.stat_sn.wrapping_add(is_status.into());
        }
        output.push_bytes(&header.0);
        if self.digests.header {
            output.push_bytes(&crc32c(&header.0).to_le_bytes());
        }
    }

    fn start_digest(&self, data_bytes: usize) -> Option<Crc32c> {
        (self.digests.data && data_bytes > 0).then(Crc32c::default)
    }
}

fn write_trailer(output: &mut SendQueue, data_bytes: usize, digest: Option<Crc32c>) {
    let padding = padding_for(data_bytes);
    if !padding.is_empty() {
        output.push_bytes(padding);
    }
    if let Some(mut digest) = digest {
        digest.update(padding);
        output.push_bytes(&digest.finish().to_le_bytes());
    }
}
