//! A connection's replies, as PDUs.

use block::Buf;
use derive_new::new;
use getset::{Getters, MutGetters};
use vdisk::frontend::Channel;

use crate::parameters::Parameters;
use crate::pdu::*;
use crate::scsi::{Sense, Status};

#[derive(Getters, MutGetters, new)]
pub(super) struct Outbox {
    #[getset(get = "pub", get_mut = "pub")]
    writer: Writer,
    #[getset(get = "pub", get_mut = "pub")]
    parameters: Parameters,
    #[getset(get = "pub", get_mut = "pub")]
    channel: Channel,
}

impl Outbox {
    /// Says whether input must wait for the host to take its output.
    pub fn stall_if_full(&mut self) -> bool {
        self.channel.stall_unless(self.channel.has_room())
    }

    pub fn send(&mut self, header: Header, data: &[u8]) {
        self.writer.write(self.channel.output(), header, data);
        self.channel.count_reply();
    }

    pub fn reject(&mut self, request: &Header, reason: RejectReason) {
        self.writer.reject(self.channel.output(), request, reason);
        self.channel.count_reply();
    }

    pub fn echo(&mut self, ping: &Header, data: &[u8]) {
        self.writer.echo(self.channel.output(), ping, data, self.parameters.max_send_bytes);
        if ping.itt() != NO_TAG {
            self.channel.count_reply();
        }
    }

    /// Asks the host for a NOP-Out.
    pub fn ping(&mut self, ttt: u32) {
        self.send(Header::new(NOP_IN, FINAL, NO_TAG).with_ttt(ttt), &[]);
    }

    /// Ends a command that sent no data, after `r2t_count` R2Ts.
    pub fn respond(&mut self, itt: u32, status: Status, residual: isize, r2t_count: u32) {
        let header = Header::new(SCSI_RESPONSE, FINAL, itt).with_word(36, r2t_count);
        let header = with_status(header, status, residual);
        let Status::CheckCondition(sense) = status else { return self.send(header, &[]) };
        let mut data = [0; 2 + Sense::FIXED_BYTES];
        data[1] = Sense::FIXED_BYTES as u8;
        data[2..].copy_from_slice(&sense.fixed_format());
        self.send(header, &data);
    }

    /// Ends a command with the first `len` bytes of `pieces`. The last Data-In carries the status.
    pub fn respond_with_data(&mut self, itt: u32, pieces: &[Buf], len: usize, residual: isize) {
        let Parameters { max_send_bytes, max_burst_bytes, .. } = self.parameters;
        let mut cursor = Cursor { pieces, used_bytes: 0 };
        let (mut offset, mut data_sn) = (0, 0);
        while offset < len {
            let burst_end = len.min((offset + 1).next_multiple_of(max_burst_bytes));
            let end = burst_end.min(offset + max_send_bytes);
            let flags = if end == burst_end { FINAL } else { 0 };
            let mut header = Header::new(DATA_IN, flags, itt).with_ttt(NO_TAG);
            header = header.with_word(36, data_sn).with_word(40, offset as u32);
            if end == len {
                header.0[1] |= STATUS;
                header = with_status(header, Status::Good, residual);
            }
            let bytes = end - offset;
            self.writer.write_shared(self.channel.output(), header, cursor.take(bytes), bytes);
            (offset, data_sn) = (end, data_sn + 1);
        }
        self.channel.count_reply();
    }
}

fn with_status(mut header: Header, status: Status, residual: isize) -> Header {
    const UNDERFLOW: u8 = 0x02;
    const OVERFLOW: u8 = 0x04;
    header.0[1] |= match residual {
        ..0 => UNDERFLOW,
        0 => 0,
        _ => OVERFLOW,
    };
    header.0[3] = status.code();
    header.with_word(44, residual.unsigned_abs() as u32)
}

/// A position in a read's pieces, whose ends need not be those of the PDUs.
struct Cursor<'a> {
    pieces: &'a [Buf],
    /// Of the first piece.
    used_bytes: usize,
}

impl Cursor<'_> {
    fn take(&mut self, mut len: usize) -> impl Iterator<Item = Buf> {
        std::iter::from_fn(move || {
            let (first, rest) = self.pieces.split_first().filter(|_| len > 0)?;
            let part = first.slice(self.used_bytes..first.len().min(self.used_bytes + len));
            (len, self.used_bytes) = (len - part.len(), self.used_bytes + part.len());
            if self.used_bytes == first.len() {
                (self.pieces, self.used_bytes) = (rest, 0);
            }
            Some(part)
        })
    }
}
