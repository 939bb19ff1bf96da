//! A connection's PDUs as they arrive. Those that concern no task are answered here.

use super::outbox::Outbox;
use super::presence::Presence;
use crate::ProtocolError;
use crate::limits::MAX_SEGMENT_BYTES;
use crate::names::Portal;
use crate::pdu::*;
use crate::text::Exchange;

/// Where the data of the current PDU goes.
#[derive(Clone, Copy)]
enum Sink {
    Task,
    Segment,
    Nowhere,
}

#[derive(getset::Getters, getset::MutGetters)]
pub(super) struct Inbox {
    reader: Reader,
    sink: Sink,
    /// The data of a PDU that belongs to no task.
    segment: Vec<u8>,
    exchange: Exchange,
    #[getset(get = "pub", get_mut = "pub")]
    presence: Presence,
}

impl Inbox {
    pub fn new(digests: Digests, portal: Portal) -> Self {
        let (reader, exchange) = (Reader::new(digests, MAX_SEGMENT_BYTES), Exchange::new(portal));
        let (segment, presence) = Default::default();
        Self { reader, sink: Sink::Nowhere, segment, exchange, presence }
    }

    /// The next step of a SCSI Command or a Data-Out, or the end of a request for task management or
    /// logout. `None` once `input` is used up, or the host must take its output first.
    #[inline]
    pub fn next<'a>(
        &mut self,
        input: &mut &'a [u8],
        outbox: &mut Outbox,
        iqn: &str,
    ) -> Result<Option<Step<'a>>, ProtocolError> {
        loop {
            // Data only ever frees memory, so it never waits.
            if self.reader.peek_opcode(input).is_some_and(|it| it != DATA_OUT)
                && outbox.stall_if_full()
            {
                return Ok(None);
            }
            let step = self.reader.next(input).inspect_err(|&error| {
                if let Some(header) = self.reader.current() {
                    outbox.reject(header, error.into());
                }
            });
            let Some(step) = step? else { return Ok(None) };
            if let Step::Header(header) = &step {
                self.sink =
                    sink_for(header, outbox).inspect_err(|&it| outbox.reject(header, it.into()))?;
            }
            match (&step, self.sink) {
                (_, Sink::Task) => return Ok(Some(step)),
                (_, Sink::Nowhere) => {}
                (Step::Header(_), Sink::Segment) => self.segment.clear(),
                (Step::Data(piece), Sink::Segment) => self.segment.extend_from_slice(piece),
                (Step::End(header), _) if header.is_management() => return Ok(Some(step)),
                (Step::End(header), _) => {
                    let answered = self.answer(header, outbox, iqn);
                    answered.inspect_err(|&it| outbox.reject(header, it.into()))?;
                }
            }
        }
    }

    /// Answers a NOP-Out or a Text Request.
    fn answer(
        &mut self,
        header: &Header,
        outbox: &mut Outbox,
        iqn: &str,
    ) -> Result<(), ProtocolError> {
        let data = std::mem::take(&mut self.segment);
        if header.opcode() == NOP_OUT {
            self.presence.note_answer(header.ttt());
            outbox.echo(header, &data);
            return Ok(());
        }
        let list_targets = |wanted: &str| {
            let is_own = wanted.is_empty() || wanted.eq_ignore_ascii_case(iqn);
            (wanted != "All").then(|| Vec::from_iter(is_own.then(|| iqn.to_owned())))
        };
        let (response, text) =
            self.exchange.respond(header, &data, outbox.parameters_mut(), list_targets)?;
        outbox.send(response, text);
        Ok(())
    }
}

fn sink_for(header: &Header, outbox: &mut Outbox) -> Result<Sink, ProtocolError> {
    let sink = match header.opcode() {
        DATA_OUT => return Ok(Sink::Task),
        SCSI_COMMAND => Sink::Task,
        NOP_OUT | TASK_REQUEST | TEXT_REQUEST | LOGOUT_REQUEST => Sink::Segment,
        // SNACK needs ErrorRecoveryLevel 1, and these others are for vendors.
        SNACK_REQUEST | 0x1c..=0x1e => {
            outbox.reject(header, RejectReason::NotSupported);
            return Ok(Sink::Nowhere);
        }
        other => return Err(ProtocolError::UnexpectedOpcode(other)),
    };
    if header.itt() == NO_TAG && header.opcode() != NOP_OUT {
        return Err(ProtocolError::InvalidField { field: "the Initiator Task Tag", value: NO_TAG });
    }
    Ok(if outbox.writer_mut().admit(header) { sink } else { Sink::Nowhere })
}
