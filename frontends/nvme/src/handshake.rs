//! A connection's first exchanges, before it has named its subsystem.

use crate::command::{CONNECT_FCTYPE, Sqe, Transfer};
use crate::connect::CONNECT_DATA_BYTES;
use crate::limits::{HANDSHAKE_TIMEOUT_NS, MAX_ADMIN_CAPSULE_DATA_BYTES};
use crate::pdu::{Framing, Reader, Step, termination_request};
use crate::{CloseReason, Connect, ProtocolError, Refusal};

const CONNECT_TTAG: u16 = 0;

/// Takes ICReq and the Connect command with its data. It is `Send`.
pub struct Handshake {
    deadline_ns: u64,
    reader: Reader,
    framing: Option<Framing>,
    command: Option<Sqe>,
    data: Vec<u8>,
    damaged: bool,
    output: Vec<u8>,
    ended: bool,
}

impl Handshake {
    pub fn new(now_ns: u64) -> Self {
        Self {
            deadline_ns: now_ns.saturating_add(HANDSHAKE_TIMEOUT_NS),
            reader: Reader::new(None, MAX_ADMIN_CAPSULE_DATA_BYTES),
            framing: None,
            command: None,
            data: Vec::new(),
            damaged: false,
            output: Vec::new(),
            ended: false,
        }
    }

    /// When to close the socket, if the handshake has not ended by then.
    pub fn deadline_ns(&self) -> u64 {
        self.deadline_ns
    }

    /// Whether the host has sent a valid ICReq.
    pub fn is_initialized(&self) -> bool {
        self.framing.is_some()
    }

    /// Returns how many bytes it consumed, and the Connect command once that is whole. Only then
    /// can bytes be left over; they are for the subsystem.
    ///
    /// Send [`take_output`](Self::take_output) after every call; after an error, then close the
    /// socket. A `Connect` or an error ends the handshake, and later calls consume nothing.
    pub fn handle_input(&mut self, input: &[u8]) -> Result<(usize, Option<Connect>), CloseReason> {
        if self.ended {
            return Ok((0, None));
        }
        let mut rest = input;
        let outcome = self.read(&mut rest);
        self.ended = !matches!(outcome, Ok(None));
        match (&outcome, self.framing, self.command) {
            (Err(CloseReason::Protocol(error)), ..) => {
                self.output.extend(termination_request(*error, self.reader.header()));
            }
            (Err(CloseReason::Refused(refusal)), Some(framing), Some(sqe)) => {
                self.output.extend(&*framing.response(&refusal.completion(sqe.cid())));
            }
            _ => {}
        }
        Ok((input.len() - rest.len(), outcome?))
    }

    /// The bytes to send next, often none.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    fn read(&mut self, input: &mut &[u8]) -> Result<Option<Connect>, CloseReason> {
        while let Some(step) = self.reader.next(input)? {
            match (step, self.framing, self.command) {
                (Step::IcReq(framing), ..) => {
                    self.framing = Some(framing);
                    self.output.extend(&*framing.ic_resp());
                }
                (Step::Capsule { sqe, data_bytes }, Some(framing), None) => {
                    self.begin_connect(framing, sqe, data_bytes)?;
                }
                (Step::H2cData(pdu), _, Some(sqe)) if pdu.ttag == CONNECT_TTAG => {
                    pdu.check(sqe.cid(), self.data.len(), CONNECT_DATA_BYTES)?;
                }
                (Step::H2cData(pdu), ..) => return Err(pdu.unsolicited().into()),
                (Step::Data(piece), ..) => self.data.extend(piece),
                (Step::End { digest_ok }, Some(framing), Some(sqe)) => {
                    self.damaged |= !digest_ok;
                    match (self.data.len() == CONNECT_DATA_BYTES, self.damaged) {
                        (true, true) => return Err(Refusal::DataDigest.into()),
                        (true, false) => {
                            return Ok(Some(Connect::parse(framing, &sqe, &self.data)?));
                        }
                        (false, _) => {}
                    }
                }
                _ => {
                    let pdu_type = self.reader.header()[0];
                    return Err(ProtocolError::OutOfSequence { pdu_type }.into());
                }
            }
        }
        Ok(None)
    }

    fn begin_connect(
        &mut self,
        framing: Framing,
        sqe: Sqe,
        data_bytes: usize,
    ) -> Result<(), Refusal> {
        self.command = Some(sqe);
        if sqe.fctype() != Some(CONNECT_FCTYPE) {
            return Err(Refusal::NotConnect);
        }
        match sqe.transfer(data_bytes) {
            Ok(Transfer::InCapsule(CONNECT_DATA_BYTES)) => {}
            Ok(Transfer::Separate(CONNECT_DATA_BYTES)) => {
                self.output.extend(&*framing.r2t(sqe.cid(), CONNECT_TTAG, CONNECT_DATA_BYTES));
            }
            _ => return Err(Refusal::InvalidDataLength),
        }
        Ok(())
    }
}
