//! PDUs on a socket: framing, digests and sequence numbers.

use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::error::require;
use super::{Error, Options, Result};
use crate::wire::{be32, digest};

pub const NOP_OUT: u8 = 0x00;
pub const SCSI_COMMAND: u8 = 0x01;
pub const LOGIN_REQUEST: u8 = 0x03;
pub const TEXT_REQUEST: u8 = 0x04;
pub const DATA_OUT: u8 = 0x05;
pub const LOGOUT_REQUEST: u8 = 0x06;
pub const NOP_IN: u8 = 0x20;
pub const SCSI_RESPONSE: u8 = 0x21;
pub const LOGIN_RESPONSE: u8 = 0x23;
pub const TEXT_RESPONSE: u8 = 0x24;
pub const DATA_IN: u8 = 0x25;
pub const LOGOUT_RESPONSE: u8 = 0x26;
pub const R2T: u8 = 0x31;
const ASYNC_MESSAGE: u8 = 0x32;
const REJECT: u8 = 0x3f;

pub const IMMEDIATE: u8 = 0x40;
pub const FINAL: u8 = 0x80;
pub const CONTINUE: u8 = 0x40;
pub const HAS_STATUS: u8 = 0x01;
pub const NO_TAG: u32 = u32::MAX;

/// Where the fields that most PDUs share lie in the header.
const TASK_TAG: usize = 16;
pub const TRANSFER_TAG: usize = 20;
const CMD_SN: usize = 24;
const STAT_SN: usize = 24;
const EXP_STAT_SN: usize = 28;
const MAX_CMD_SN: usize = 32;

const HEADER_BYTES: usize = 48;
/// The limit on a data segment until a side has declared its own.
pub const DEFAULT_SEGMENT_BYTES: usize = 8192;

#[derive(Clone, Copy)]
pub struct Header(pub [u8; HEADER_BYTES]);

impl Header {
    pub fn new(opcode: u8, flags: u8) -> Self {
        Self([0; HEADER_BYTES]).with_bytes(0, &[opcode, flags])
    }

    pub fn with_bytes(mut self, at: usize, bytes: &[u8]) -> Self {
        self.0[at..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn with_word(self, at: usize, value: u32) -> Self {
        self.with_bytes(at, &value.to_be_bytes())
    }

    pub fn opcode(&self) -> u8 {
        self.0[0] & 0x3f
    }

    pub fn has(&self, flag: u8) -> bool {
        self.0[1] & flag != 0
    }

    pub fn word(&self, at: usize) -> u32 {
        be32(&self.0, at)
    }
}

/// A session's only connection, with one task at a time.
pub struct Connection {
    socket: BufReader<TcpStream>,
    digests: bool,
    receive_bytes_max: usize,
    task_tag: u32,
    cmd_sn: u32,
    max_cmd_sn: u32,
    /// Unknown until the first Login Response.
    exp_stat_sn: Option<u32>,
}

impl Connection {
    pub fn open(address: SocketAddr, options: &Options) -> Result<Self> {
        let socket = TcpStream::connect_timeout(&address, options.timeout)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(options.timeout))?;
        socket.set_write_timeout(Some(options.timeout))?;
        // Close to the end, so that every longer session sees the number wrap.
        let cmd_sn = u32::MAX - 8;
        Ok(Self {
            socket: BufReader::new(socket),
            digests: false,
            receive_bytes_max: DEFAULT_SEGMENT_BYTES,
            task_tag: 0,
            cmd_sn,
            max_cmd_sn: cmd_sn,
            exp_stat_sn: None,
        })
    }

    /// Takes up what the login has agreed.
    pub fn end_login(&mut self, options: &Options) {
        (self.digests, self.receive_bytes_max) = (options.digests, options.segment_bytes_max);
    }

    pub fn begin_task(&mut self) {
        self.task_tag = (self.task_tag + 1) % NO_TAG;
    }

    /// Sends a PDU of the present task.
    pub fn send(&mut self, header: Header, data: &[u8]) -> Result<()> {
        let mut header = header.with_word(TASK_TAG, self.task_tag);
        if header.opcode() != DATA_OUT {
            header = header.with_word(CMD_SN, self.cmd_sn);
            if header.0[0] & IMMEDIATE == 0 {
                let is_open = self.max_cmd_sn.wrapping_sub(self.cmd_sn).cast_signed() >= 0;
                require(is_open, "an idle session's command window must be open")?;
                self.cmd_sn = self.cmd_sn.wrapping_add(1);
            }
        }
        self.write_pdu(header, data)
    }

    /// The next PDU of the present task. Pings are answered on the way.
    pub fn receive(&mut self) -> Result<(Header, Vec<u8>)> {
        loop {
            let (header, data) = self.read_pdu()?;
            self.follow_sequence_numbers(&header)?;
            match header.opcode() {
                REJECT => return Err(Error::Rejected(header.0[2])),
                NOP_IN if header.word(TRANSFER_TAG) != NO_TAG => {
                    let answer = Header::new(IMMEDIATE | NOP_OUT, FINAL)
                        .with_bytes(8, &header.0[8..CMD_SN])
                        .with_word(CMD_SN, self.cmd_sn);
                    self.write_pdu(answer, &[])?;
                }
                NOP_IN | ASYNC_MESSAGE => {}
                _ => {
                    require(header.word(TASK_TAG) == self.task_tag, "a task tag must be echoed")?;
                    return Ok((header, data));
                }
            }
        }
    }

    fn follow_sequence_numbers(&mut self, header: &Header) -> Result<()> {
        self.max_cmd_sn = header.word(MAX_CMD_SN);
        let takes_a_number = match header.opcode() {
            DATA_IN => header.has(HAS_STATUS),
            LOGIN_RESPONSE => header.0[36] == 0,
            NOP_IN | R2T => false,
            _ => true,
        };
        if takes_a_number {
            let stat_sn = header.word(STAT_SN);
            require(self.exp_stat_sn.is_none_or(|next| next == stat_sn), "StatSN must count up")?;
            self.exp_stat_sn = Some(stat_sn.wrapping_add(1));
        }
        Ok(())
    }

    fn write_pdu(&mut self, header: Header, data: &[u8]) -> Result<()> {
        let header = header
            .with_word(4, data.len() as u32)
            .with_word(EXP_STAT_SN, self.exp_stat_sn.unwrap_or(0));
        let mut pdu = Vec::with_capacity(2 * HEADER_BYTES + data.len());
        for segment in [&header.0, data].into_iter().filter(|segment| !segment.is_empty()) {
            let start = pdu.len();
            pdu.extend_from_slice(segment);
            pdu.resize(pdu.len().next_multiple_of(4), 0);
            if self.digests {
                pdu.extend(digest(&pdu[start..]));
            }
        }
        self.write_raw(&pdu)
    }

    pub fn write_raw(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.socket.get_mut().write_all(bytes)?)
    }

    fn read_pdu(&mut self) -> Result<(Header, Vec<u8>)> {
        let mut header = Header([0; HEADER_BYTES]);
        self.read_segment(&mut header.0)?;
        // No target has a use for additional header segments, so their length counts as excess.
        let bytes = header.word(4) as usize;
        require(bytes <= self.receive_bytes_max, "data must fit MaxRecvDataSegmentLength")?;
        let mut data = vec![0; bytes.next_multiple_of(4)];
        self.read_segment(&mut data)?;
        data.truncate(bytes);
        Ok((header, data))
    }

    fn read_segment(&mut self, segment: &mut [u8]) -> Result<()> {
        self.socket.read_exact(segment)?;
        if self.digests && !segment.is_empty() {
            let mut found = [0; 4];
            self.socket.read_exact(&mut found)?;
            require(found == digest(segment), "a digest must match")?;
        }
        Ok(())
    }
}
