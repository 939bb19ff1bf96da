//! One queue pair's commands, data and completions, as PDUs.

use block::{Buf, SendQueue};
use vdisk::frontend::{Dispatch, Unsent};

use super::error::{CloseReason, ProtocolError};
use super::pdu::{Framing, Reader, Step, termination_request};
use crate::command::Cqe;
use crate::namespace::Namespace;
use crate::queue::{Control, Queue};
use crate::transport::Transport;

pub struct Connection {
    framing: Framing,
    reader: Reader,
    /// The key of the command to which the current PDU belongs. It is also the tag of its R2T.
    receiving: usize,
    unsent: Unsent,
}

impl Connection {
    pub(super) fn new(framing: Framing, max_capsule_data_bytes: usize) -> Self {
        let reader = Reader::new(Some(framing), max_capsule_data_bytes);
        Self { framing, reader, receiving: 0, unsent: Unsent::default() }
    }

    pub(super) fn swap_output(&mut self, empty: &mut SendQueue) {
        self.unsent.swap(empty);
    }
}

/// Reads until `input` is used up, there is no room, or a command for the subsystem is whole.
pub(super) fn read(
    input: &mut &[u8],
    queue: &mut Queue<Connection>,
    namespace: Option<&Namespace>,
    dispatch: &mut Dispatch,
) -> Result<Option<Control>, CloseReason> {
    loop {
        if queue.transport().reader.is_before_capsule(input) && queue.stall_if_full() {
            return Ok(None);
        }
        let key = queue.transport().receiving;
        match queue.transport().reader.next(input)? {
            None => return Ok(None),
            Some(Step::IcReq(_)) => unreachable!("the reader knows that ICReq is past"),
            Some(Step::Capsule { .. }) if queue.is_overrun() => Err(ProtocolError::QueueOverrun)?,
            Some(Step::Capsule { sqe, data_bytes }) => {
                queue.transport().receiving = queue.begin_command(sqe, data_bytes, namespace)?;
            }
            Some(Step::H2cData(pdu)) => {
                let key = pdu.ttag.into();
                let (cid, received, total) = queue.transfer(key).ok_or(pdu.unsolicited())?;
                pdu.check(cid, received, total)?;
                queue.transport().receiving = key;
            }
            Some(Step::Data(piece)) => queue.receive_data(key, piece),
            Some(Step::End { digest_ok }) => {
                if let Some(control) = queue.end_data(key, digest_ok, namespace, dispatch) {
                    return Ok(Some(control));
                }
            }
        }
    }
}

impl Transport for Connection {
    type Error = ProtocolError;

    const TRTYPE: u8 = 3;

    fn request_data(&mut self, cid: u16, key: usize, len: usize) {
        self.unsent.queued.push_bytes(&self.framing.r2t(cid, key as u16, len));
    }

    fn send_data(&mut self, cid: u16, pieces: &[Buf], len: usize, completes: bool) {
        self.unsent.queued.push_bytes(&self.framing.c2h_data(cid, len, completes));
        for piece in pieces {
            self.unsent.queued.push_buf(piece.clone());
        }
        if let Some(digest) = self.framing.data_digest(pieces.iter().map(|piece| &**piece)) {
            self.unsent.queued.push_bytes(&digest);
        }
        if completes {
            self.unsent.count_reply();
        }
    }

    fn send_completion(&mut self, cqe: &Cqe) {
        self.unsent.queued.push_bytes(&self.framing.response(cqe));
        self.unsent.count_reply();
    }

    fn send_termination(&mut self, error: ProtocolError) {
        self.unsent.queued.push_bytes(&termination_request(error, self.reader.header()));
    }

    fn unsent_bytes(&self) -> usize {
        self.unsent.bytes()
    }

    fn is_full(&self) -> bool {
        self.unsent.is_full()
    }

    fn announce_output(&mut self) -> bool {
        self.unsent.announce()
    }

    fn drop_output(&mut self) {
        self.unsent = Unsent::default();
    }
}
