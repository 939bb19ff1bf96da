//! The full feature phase: SCSI commands and their data.

use super::connection::{
    Connection, DATA_IN, DATA_OUT, FINAL, HAS_STATUS, Header, IMMEDIATE, LOGOUT_REQUEST,
    LOGOUT_RESPONSE, R2T, SCSI_COMMAND, SCSI_RESPONSE, TRANSFER_TAG,
};
use super::error::require;
use super::login::{Limits, log_in};
use super::{Endpoint, Error, Options, Result, Sense};

const READS: u8 = 0x40;
const WRITES: u8 = 0x20;
const SIMPLE_TASK: u8 = 0x01;
const UNDERFLOW: u8 = 0x02;

const EXPECTED_LENGTH: usize = 20;
const CDB: usize = 32;
const DATA_SN: usize = 36;
const BUFFER_OFFSET: usize = 40;
const DESIRED_LENGTH: usize = 44;
const RESIDUAL: usize = 44;

const GOOD: u8 = 0x00;
const CHECK_CONDITION: u8 = 0x02;
const RESERVATION_CONFLICT: u8 = 0x18;

/// What moves with a command.
#[derive(Clone, Copy, Debug)]
pub enum Data<'a> {
    None,
    /// At most this many bytes from the target.
    In(usize),
    Out(&'a [u8]),
}

/// A normal session. Dropping it closes the connection without a logout.
pub struct Session {
    connection: Connection,
    limits: Limits,
}

impl Session {
    pub fn log_in(endpoint: &Endpoint, options: &Options) -> Result<Self> {
        let (connection, limits) = log_in(endpoint.address, Some(&endpoint.iqn), options)?;
        Ok(Self { connection, limits })
    }

    /// Runs a command of up to 16 bytes on LUN 0, and returns the data that the target sent. A
    /// status other than GOOD is an error.
    pub fn execute(&mut self, cdb: &[u8], data: Data) -> Result<Vec<u8>> {
        let (direction, in_bytes, out) = match data {
            Data::None => (0, 0, &[][..]),
            Data::In(bytes) => (READS, bytes, &[][..]),
            Data::Out(data) => (WRITES, 0, data),
        };
        let command = Header::new(SCSI_COMMAND, FINAL | direction | SIMPLE_TASK)
            .with_word(EXPECTED_LENGTH, (in_bytes + out.len()) as u32)
            .with_bytes(CDB, cdb);
        let mut sent = out.len().min(self.limits.immediate_bytes);
        self.connection.begin_task();
        self.connection.send(command, &out[..sent])?;

        let mut received = Vec::new();
        let (ending, sense) = loop {
            let (header, data) = self.connection.receive()?;
            let offset = header.word(BUFFER_OFFSET) as usize;
            match header.opcode() {
                R2T => {
                    require(offset == sent, "R2Ts must ask for data in order")?;
                    sent += self.answer_r2t(&header, &out[sent..])?;
                }
                DATA_IN => {
                    require(offset == received.len(), "Data-In must come in order")?;
                    received.extend(data);
                    if header.has(HAS_STATUS) {
                        break (header, Vec::new());
                    }
                }
                SCSI_RESPONSE => {
                    require(header.0[2] == 0, "a command must complete at the target")?;
                    break (header, data);
                }
                other => return Err(Error::Protocol(format!("a command got opcode {other:#x}"))),
            }
        };
        match ending.0[3] {
            GOOD => {
                let residual = if ending.has(UNDERFLOW) { ending.word(RESIDUAL) } else { 0 };
                let accounted = received.len() + sent + residual as usize;
                require(accounted == in_bytes + out.len(), "the residual must be exact")?;
                Ok(received)
            }
            CHECK_CONDITION => Err(Error::CheckCondition(Sense::parse(&sense)?)),
            RESERVATION_CONFLICT => Err(Error::ReservationConflict),
            status => Err(Error::Status(status)),
        }
    }

    /// Sends the start of `unsent`, and returns how much.
    fn answer_r2t(&mut self, r2t: &Header, unsent: &[u8]) -> Result<usize> {
        let bytes = r2t.word(DESIRED_LENGTH) as usize;
        let bytes_max = unsent.len().min(self.limits.burst_bytes);
        require((1..=bytes_max).contains(&bytes), "an R2T must fit the command and a burst")?;
        for (data_sn, piece) in unsent[..bytes].chunks(self.limits.segment_bytes).enumerate() {
            let start = data_sn * self.limits.segment_bytes;
            let flags = if start + piece.len() == bytes { FINAL } else { 0 };
            let header = Header::new(DATA_OUT, flags)
                .with_word(TRANSFER_TAG, r2t.word(TRANSFER_TAG))
                .with_word(DATA_SN, data_sn as u32)
                .with_word(BUFFER_OFFSET, r2t.word(BUFFER_OFFSET) + start as u32);
            self.connection.send(header, piece)?;
        }
        Ok(bytes)
    }

    /// Sends bytes as they are, and returns how the target takes offence.
    pub fn send_malformed(mut self, bytes: &[u8]) -> Error {
        match self.connection.write_raw(bytes).and_then(|()| self.connection.receive()) {
            Ok((header, _)) => Error::Protocol(format!("it answered {:02x?}", header.0)),
            Err(error) => error,
        }
    }

    pub fn log_out(mut self) -> Result<()> {
        self.connection.begin_task();
        self.connection.send(Header::new(IMMEDIATE | LOGOUT_REQUEST, FINAL), &[])?;
        let (header, _) = self.connection.receive()?;
        require((header.opcode(), header.0[2]) == (LOGOUT_RESPONSE, 0), "a logout must succeed")
    }
}
