//! One command's data on its way from the host: immediate, then unsolicited, then by R2T.

use block::{Buf, BufMut};
use getset::CopyGetters;

use crate::ProtocolError;
use crate::parameters::Parameters;
use crate::pdu::{FINAL, Header, NO_TAG, R2T};

/// Data that the host may send now, and has not finished sending.
#[derive(Clone, Copy)]
struct Sequence {
    ttt: u32,
    end: usize,
    next_data_sn: u32,
}

#[derive(CopyGetters)]
pub(super) struct Inflow {
    /// What the command needs. Whatever the host sends beyond it is dropped.
    #[getset(get_copy = "pub")]
    needed_bytes: usize,
    #[getset(get_copy = "pub")]
    received_bytes: usize,
    buffer: Option<BufMut>,
    sequence: Option<Sequence>,
    #[getset(get_copy = "pub")]
    r2t_count: u32,
}

impl Inflow {
    /// `offered_bytes` is what the header says the host has for the command.
    pub fn new(
        command: &Header,
        offered_bytes: usize,
        parameters: &Parameters,
    ) -> Result<Self, ProtocolError> {
        let first_burst = offered_bytes.min(parameters.first_burst_bytes);
        let (len, limit) =
            (command.data_bytes(), if parameters.immediate_data { first_burst } else { 0 });
        if len > limit {
            return Err(ProtocolError::DataLimitExceeded { len, limit });
        }
        let end = if command.has(FINAL) || parameters.initial_r2t { len } else { first_burst };
        let sequence = Some(Sequence { ttt: NO_TAG, end, next_data_sn: 0 });
        Ok(Self { needed_bytes: 0, received_bytes: 0, buffer: None, sequence, r2t_count: 0 })
    }

    /// Sets what the command needs, and returns how much of that comes without an R2T.
    pub fn expect(&mut self, needed_bytes: usize) -> usize {
        self.needed_bytes = needed_bytes;
        self.sequence.map_or(0, |sequence| sequence.end.min(needed_bytes))
    }

    /// Whether the host is sending data, or has been asked to.
    pub fn is_open(&self) -> bool {
        self.sequence.is_some()
    }

    pub fn is_whole(&self) -> bool {
        self.received_bytes >= self.needed_bytes
    }

    pub fn awaits(&self, ttt: u32) -> bool {
        self.sequence.is_some_and(|sequence| sequence.ttt == ttt)
    }

    /// Provides a buffer of `len` bytes. Only a write that had to wait has a first burst to move.
    pub fn grow(&mut self, len: usize) {
        if len > 0
            && let Some(old) = self.buffer.replace(BufMut::new(len))
        {
            self.store(0, &old[..self.received_bytes]);
        }
    }

    /// Drops the data, and what is still to come.
    pub fn give_up(&mut self) {
        (self.needed_bytes, self.buffer) = (0, None);
    }

    /// Checks where a Data-Out's data goes, and says whether it has the next DataSN.
    pub fn begin_data_out(&mut self, header: &Header) -> Result<bool, ProtocolError> {
        let sequence = self.sequence.as_mut().expect("only an open sequence takes data");
        let (offset, len) = (header.word(40) as usize, header.data_bytes());
        if offset != self.received_bytes || len > sequence.end - offset {
            return Err(ProtocolError::DataOutOfRange { offset, len });
        }
        let data_sn = sequence.next_data_sn;
        sequence.next_data_sn = data_sn.wrapping_add(1);
        Ok(header.word(36) == data_sn)
    }

    pub fn receive(&mut self, piece: &[u8]) {
        self.store(self.received_bytes, piece);
        self.received_bytes += piece.len();
    }

    fn store(&mut self, offset: usize, piece: &[u8]) {
        if let Some(room) = self.buffer.as_mut().and_then(|buffer| buffer.get_mut(offset..)) {
            let len = room.len().min(piece.len());
            room[..len].copy_from_slice(&piece[..len]);
        }
    }

    pub fn end_pdu(&mut self, is_final: bool) {
        self.sequence.take_if(|sequence| is_final || sequence.end == self.received_bytes);
    }

    /// Opens the next burst, if one is needed, there is room for it and none is open. Returns
    /// its R2T.
    pub fn solicit(&mut self, itt: u32, ttt: u32, max_burst_bytes: usize) -> Option<Header> {
        let has_room = self.buffer.as_ref().is_some_and(|it| it.len() == self.needed_bytes);
        if self.is_open() || self.is_whole() || !has_room {
            return None;
        }
        let end = self.needed_bytes.min(self.received_bytes + max_burst_bytes);
        let r2t = Header::new(R2T, FINAL, itt).with_ttt(ttt).with_word(36, self.r2t_count);
        self.sequence = Some(Sequence { ttt, end, next_data_sn: 0 });
        self.r2t_count = self.r2t_count.wrapping_add(1);
        let offset = self.received_bytes;
        Some(r2t.with_word(40, offset as u32).with_word(44, (end - offset) as u32))
    }

    pub fn take_data(&mut self) -> Option<Buf> {
        // The rest of the buffer would be some other command's data.
        assert!(self.is_whole(), "a command starts only with all of its data");
        self.buffer.take().map(BufMut::freeze)
    }
}
