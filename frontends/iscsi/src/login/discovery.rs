//! A discovery session that has logged in.

use block::SendQueue;
use vdisk::frontend::Directory;

use super::session::Agreement;
use crate::names::target_iqn;
use crate::pdu::*;
use crate::text::Exchange;
use crate::{CloseReason, ProtocolError};

pub(super) struct Discovery {
    agreement: Agreement,
    exchange: Exchange,
}

impl Discovery {
    pub fn new(mut agreement: Agreement, output: &mut SendQueue) -> Self {
        // No login can name this session again, so any TSIH but zero will do.
        agreement.conclude(Ok(1), output);
        Self { exchange: Exchange::new(agreement.portal), agreement }
    }

    pub fn digests(&self) -> Digests {
        self.agreement.parameters.digests
    }

    pub fn handle(
        &mut self,
        request: &Header,
        data: &[u8],
        directory: &dyn Directory,
        output: &mut SendQueue,
    ) -> Result<(), CloseReason> {
        let Agreement { initiator, parameters, writer, .. } = &mut self.agreement;
        match request.opcode() {
            TEXT_REQUEST | NOP_OUT | LOGOUT_REQUEST if !writer.admit(request) => {}
            TEXT_REQUEST => {
                let list_targets = |wanted: &str| {
                    let vdisks = directory.attachable(initiator);
                    let mut targets = Vec::from_iter(vdisks.iter().map(|it| target_iqn(it.0)));
                    targets.retain(|iqn| wanted == "All" || wanted.eq_ignore_ascii_case(iqn));
                    (!wanted.is_empty()).then_some(targets)
                };
                match self.exchange.respond(request, data, parameters, list_targets) {
                    Ok((response, text)) => writer.write(output, response, text),
                    Err(error) => return Err(self.reject(request, error, output)),
                }
            }
            NOP_OUT => writer.echo(output, request, data, parameters.max_send_bytes),
            LOGOUT_REQUEST => {
                writer.write(output, Header::response(LOGOUT_RESPONSE, request.itt(), 0), &[]);
                return Err(CloseReason::LoggedOut);
            }
            it => return Err(self.reject(request, ProtocolError::UnexpectedOpcode(it), output)),
        }
        Ok(())
    }

    pub fn reject(
        &mut self,
        request: &Header,
        error: ProtocolError,
        output: &mut SendQueue,
    ) -> CloseReason {
        self.agreement.writer.reject(output, request, error.into());
        error.into()
    }
}
