//! A connection's first exchanges, before it has named its subsystem.

use smart_default::SmartDefault;
use vdisk::frontend::{self, AttachRequest, Directory, Progress};

use super::error::{CloseReason, ProtocolError};
use super::pdu::{Framing, Reader, Step, termination_request};
use crate::command::{CONNECT_FCTYPE, Sqe, Transfer};
use crate::connect::{CONNECT_DATA_BYTES, Connect, Refusal};
use crate::discovery::DISCOVERY_NQN;
use crate::limits::*;
use crate::namespace::vdisk_name;

const CONNECT_TTAG: u16 = 0;

/// Takes ICReq and the Connect command with its data. It is `Send`.
#[derive(SmartDefault)]
pub struct Handshake {
    deadline_ns: u64,
    #[default(Reader::new(None, MAX_ADMIN_CAPSULE_DATA_BYTES))]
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
        Self { deadline_ns: now_ns.saturating_add(HANDSHAKE_TIMEOUT_NS), ..Self::default() }
    }

    /// Returns how many bytes it consumed, and the Connect command once that is whole. Only then
    /// can bytes be left over; they are for the subsystem.
    ///
    /// Send the output after every call; after an error, then close the
    /// socket. A `Connect` or an error ends the handshake, and later calls consume nothing.
    pub fn handle_input(
        &mut self,
        input: &[u8],
    ) -> Result<(usize, Option<PendingConnect>), CloseReason> {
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

    fn read(&mut self, input: &mut &[u8]) -> Result<Option<PendingConnect>, CloseReason> {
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
                    if self.data.len() != CONNECT_DATA_BYTES {
                        continue;
                    } else if self.damaged {
                        return Err(Refusal::DataDigest.into());
                    }
                    let connect = Connect::parse(&sqe, &self.data)?;
                    return Ok(Some(PendingConnect { framing, connect }));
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

impl frontend::Handshake for Handshake {
    fn advance(&mut self, input: &[u8], _: &dyn Directory, _now_ns: u64) -> Progress {
        let (consumed, connect) = self.handle_input(input)?;
        Ok((consumed, connect.map(|it| Box::new(it) as _)))
    }

    fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    fn has_spoken(&self) -> bool {
        self.framing.is_some()
    }

    fn deadline_ns(&self) -> u64 {
        self.deadline_ns
    }
}

/// A finished handshake, whose host waits for the answer to Connect.
#[derive(Debug)]
pub struct PendingConnect {
    pub(super) framing: Framing,
    pub(super) connect: Connect,
}

impl AttachRequest for PendingConnect {
    fn host_name(&self) -> &str {
        &self.connect.host_nqn
    }

    fn target_name(&self) -> &str {
        &self.connect.subsystem_nqn
    }

    fn vdisk_name(&self) -> Option<&str> {
        vdisk_name(self.target_name())
    }

    fn is_for_discovery(&self) -> bool {
        self.target_name() == DISCOVERY_NQN
    }

    fn refuse(self: Box<Self>, refusal: frontend::Refusal) -> Vec<u8> {
        self.framing.response(&Refusal::from(refusal).completion(self.connect.cid)).to_vec()
    }
}
