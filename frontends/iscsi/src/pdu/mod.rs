//! The PDUs of RFC 7143, section 11.

mod reader;
mod writer;

pub(crate) use reader::{Reader, Step};
pub(crate) use writer::{RejectReason, Writer};

use crate::fields::Fields;

pub(crate) const NOP_OUT: u8 = 0x00;
pub(crate) const SCSI_COMMAND: u8 = 0x01;
pub(crate) const TASK_REQUEST: u8 = 0x02;
pub(crate) const LOGIN_REQUEST: u8 = 0x03;
pub(crate) const TEXT_REQUEST: u8 = 0x04;
pub(crate) const DATA_OUT: u8 = 0x05;
pub(crate) const LOGOUT_REQUEST: u8 = 0x06;
pub(crate) const SNACK_REQUEST: u8 = 0x10;
pub(crate) const NOP_IN: u8 = 0x20;
pub(crate) const SCSI_RESPONSE: u8 = 0x21;
pub(crate) const TASK_RESPONSE: u8 = 0x22;
pub(crate) const LOGIN_RESPONSE: u8 = 0x23;
pub(crate) const TEXT_RESPONSE: u8 = 0x24;
pub(crate) const DATA_IN: u8 = 0x25;
pub(crate) const LOGOUT_RESPONSE: u8 = 0x26;
pub(crate) const R2T: u8 = 0x31;
pub(crate) const REJECT: u8 = 0x3f;

/// The F bit, which in a login is the T bit.
pub(crate) const FINAL: u8 = 0x80;
/// The C bit of login and text PDUs.
pub(crate) const CONTINUES: u8 = 0x40;
/// The S bit of Data-In.
pub(crate) const STATUS: u8 = 0x01;
/// The R and W bits of a SCSI Command.
pub(crate) const READS: u8 = 0x40;
pub(crate) const WRITES: u8 = 0x20;
/// The reserved value of both kinds of tag.
pub(crate) const NO_TAG: u32 = u32::MAX;

const HEADER_BYTES: usize = 48;
const DIGEST_BYTES: usize = 4;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Digests {
    pub header: bool,
    pub data: bool,
}

/// A Basic Header Segment.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Header(pub [u8; HEADER_BYTES]);

impl Header {
    pub fn new(opcode: u8, flags: u8, itt: u32) -> Self {
        let mut bytes = [0; HEADER_BYTES];
        (bytes[0], bytes[1]) = (opcode, flags);
        Self(bytes).with_word(16, itt)
    }

    /// A Logout Response or a Task Management Function Response.
    pub fn response(opcode: u8, itt: u32, code: u8) -> Self {
        let mut header = Self::new(opcode, FINAL, itt);
        header.0[2] = code;
        header
    }

    pub fn with_word(mut self, offset: usize, value: u32) -> Self {
        self.0.set_field(offset..offset + 4, value.into());
        self
    }

    pub fn with_ttt(self, ttt: u32) -> Self {
        self.with_word(20, ttt)
    }

    pub fn word(&self, offset: usize) -> u32 {
        self.0.field(offset..offset + 4) as u32
    }

    pub fn opcode(&self) -> u8 {
        opcode_of(self.0[0])
    }

    pub fn is_immediate(&self) -> bool {
        self.0[0] & 0x40 != 0
    }

    /// Whether it asks for task management or logout.
    pub fn is_management(&self) -> bool {
        matches!(self.opcode(), TASK_REQUEST | LOGOUT_REQUEST)
    }

    pub fn flags(&self) -> u8 {
        self.0[1]
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags() & flag != 0
    }

    pub fn data_bytes(&self) -> usize {
        self.0.field(5..8) as usize
    }

    /// Whether the LUN is 0, by peripheral or by flat addressing.
    pub fn is_for_lun_0(&self) -> bool {
        self.0.field(8..16) & !(1 << 62) == 0
    }

    pub fn itt(&self) -> u32 {
        self.word(16)
    }

    pub fn ttt(&self) -> u32 {
        self.word(20)
    }

    pub fn cmd_sn(&self) -> u32 {
        self.word(24)
    }

    /// The connection that a Login Request or a Logout Request names.
    pub fn cid(&self) -> u16 {
        self.0.field(20..22) as u16
    }
}

fn opcode_of(first_byte: u8) -> u8 {
    first_byte & 0x3f
}

fn padding_for(data_bytes: usize) -> &'static [u8] {
    &[0; 3][..data_bytes.wrapping_neg() % 4]
}
