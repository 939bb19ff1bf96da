//! One queue pair's commands, data and completions, as PDUs.

use block::{Buf, SendQueue};
use vdisk::frontend::{AttachRequest, Dispatch};

use super::error::{CloseReason, ProtocolError};
use super::handshake::PendingConnect;
use super::pdu::{Framing, Reader, Step, termination_request};
use crate::command::Cqe;
use crate::connect::Connect;
use crate::limits::{MAX_ADMIN_CAPSULE_DATA_BYTES, MAX_IO_CAPSULE_DATA_BYTES};
use crate::namespace::Namespace;
use crate::queue::Queue;
use crate::transport::{Control, Transport};

pub struct Connection {
    framing: Framing,
    reader: Reader,
    /// The key of the command to which the current PDU belongs. It is also the tag of its R2T.
    receiving: usize,
}

impl Transport for Connection {
    type Error = ProtocolError;

    const TRTYPE: u8 = 3;

    fn open(request: Box<dyn AttachRequest>) -> (Connect, Self) {
        let PendingConnect { framing, connect } = request.downcast();
        let max_capsule_data_bytes = match connect.queue_id {
            0 => MAX_ADMIN_CAPSULE_DATA_BYTES,
            _ => MAX_IO_CAPSULE_DATA_BYTES,
        };
        let reader = Reader::new(Some(framing), max_capsule_data_bytes);
        (connect, Self { framing, reader, receiving: 0 })
    }

    fn read(
        input: &mut &[u8],
        queue: &mut Queue<Self>,
        namespace: Option<&Namespace>,
        dispatch: &mut Dispatch,
    ) -> Result<Option<Control>, CloseReason> {
        loop {
            if queue.transport_mut().reader.is_before_capsule(input) && queue.stall_if_full() {
                return Ok(None);
            }
            let key = queue.transport_mut().receiving;
            let Some(step) = queue.transport_mut().reader.next(input)? else { return Ok(None) };
            match step {
                Step::IcReq(_) => unreachable!("the reader knows that ICReq is past"),
                Step::Capsule { .. } if queue.is_overrun() => Err(ProtocolError::QueueOverrun)?,
                Step::Capsule { sqe, data_bytes } => {
                    queue.transport_mut().receiving =
                        queue.begin_command(sqe, data_bytes, namespace)?;
                }
                Step::H2cData(pdu) => {
                    let key = pdu.ttag.into();
                    let (cid, received, total) = queue.transfer(key).ok_or(pdu.unsolicited())?;
                    pdu.check(cid, received, total)?;
                    queue.transport_mut().receiving = key;
                }
                Step::Data(piece) => queue.receive_data(key, piece),
                Step::End { digest_ok } => {
                    if let Some(control) = queue.end_data(key, digest_ok, namespace, dispatch) {
                        return Ok(Some(control));
                    }
                }
            }
        }
    }

    fn request_data(&self, out: &mut SendQueue, cid: u16, key: usize, len: usize) {
        out.push_bytes(&self.framing.r2t(cid, key as u16, len));
    }

    fn send_data(&self, out: &mut SendQueue, cid: u16, data: &[Buf], len: usize, completes: bool) {
        out.push_bytes(&self.framing.c2h_data(cid, len, completes));
        data.iter().for_each(|piece| out.push_buf(piece.clone()));
        if let Some(digest) = self.framing.data_digest(data.iter().map(|piece| &**piece)) {
            out.push_bytes(&digest);
        }
    }

    fn send_completion(&self, out: &mut SendQueue, cqe: &Cqe) {
        out.push_bytes(&self.framing.response(cqe));
    }

    fn send_termination(&self, out: &mut SendQueue, error: ProtocolError) {
        out.push_bytes(&termination_request(error, self.reader.header()));
    }
}
