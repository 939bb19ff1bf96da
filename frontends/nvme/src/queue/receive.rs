//! A command's way in: its capsule, its R2T and its data.

use block::BufMut;

use super::{Agenda, Command, Fusion, Plan, Queue};
use crate::command::{FUSE_SECOND, Sqe, Status};
use crate::limits::{MAX_APPLICANT_COMMANDS, MAX_SOLICITED_BYTES};
use crate::namespace::Namespace;
use crate::pdu::{H2cData, Step};
use crate::{AuthFailure, CloseReason, ProtocolError, reservation};

/// A command for the subsystem to carry out, and its data.
pub(crate) type Control = (Sqe, Option<BufMut>);

impl Queue {
    /// Reads until `input` is used up, there is no room, or a command for the subsystem is whole.
    pub fn receive(
        &mut self,
        input: &mut &[u8],
        namespace: Option<&Namespace>,
        agenda: &mut Agenda,
    ) -> Result<Option<Control>, CloseReason> {
        loop {
            if self.reader.is_before_capsule(input) && !self.has_room() && !self.is_overrun() {
                self.stalled = true;
                return Ok(None);
            }
            match self.reader.next(input)? {
                None => return Ok(None),
                Some(Step::IcReq(_)) => unreachable!("the reader knows that ICReq is past"),
                Some(Step::Capsule { sqe, data_bytes }) => {
                    self.begin_command(sqe, data_bytes, namespace)?;
                }
                Some(Step::H2cData(pdu)) => self.begin_data(&pdu)?,
                Some(Step::Data(piece)) => self.commands[self.receiving].receive(piece),
                Some(Step::End { digest_ok }) => {
                    if let Some(control) = self.end_pdu(digest_ok, namespace, agenda) {
                        return Ok(Some(control));
                    }
                }
            }
        }
    }

    fn begin_command(
        &mut self,
        sqe: Sqe,
        data_bytes: usize,
        namespace: Option<&Namespace>,
    ) -> Result<(), CloseReason> {
        if self.is_overrun() {
            return Err(ProtocolError::QueueOverrun.into());
        }
        if let Some(applicant) = &mut self.applicant {
            applicant.commands += 1;
            if applicant.commands > MAX_APPLICANT_COMMANDS {
                return Err(AuthFailure::TooManyCommands.into());
            }
        }
        self.outbox.advance_sq_head();
        let namespace = namespace.filter(|_| !self.is_admin() && self.applicant.is_none());
        let plan = match namespace {
            None => Ok(Plan::control(&sqe, data_bytes)),
            _ if sqe.fuse() == FUSE_SECOND && self.first_half.is_none() => {
                Err(Status::MISSING_FUSED)
            }
            Some(namespace) => Plan::new(&sqe, data_bytes, namespace, &self.host),
        };
        let (plan, status) = (plan.unwrap_or(Plan::Respond), plan.err().unwrap_or(Status::SUCCESS));
        let keeps_data = data_bytes > 0 && plan.host_data_bytes() > 0;
        if keeps_data {
            self.capsule_bytes += data_bytes;
        }
        self.receiving = self.commands.insert(Command {
            sqe,
            plan,
            status,
            buffer: keeps_data.then(|| BufMut::new(data_bytes)),
            received_bytes: 0,
            data: None,
            solicited: false,
            requests: 0,
            requests_issued: 0,
            requests_in_flight: 0,
            is_ready: false,
            fusion: Fusion::Alone,
            is_held: false,
        });
        if (sqe.is_fused() || self.first_half.is_some()) && namespace.is_some() {
            self.pair(self.receiving);
        }
        Ok(())
    }

    fn begin_data(&mut self, pdu: &H2cData) -> Result<(), ProtocolError> {
        self.receiving = pdu.ttag.into();
        match self.commands.get(self.receiving) {
            Some(Command { sqe, buffer: Some(buffer), received_bytes, .. }) => {
                pdu.check(sqe.cid(), *received_bytes, buffer.len())
            }
            _ => Err(pdu.unsolicited()),
        }
    }

    /// Returns the command if it is now whole and is for the subsystem.
    fn end_pdu(
        &mut self,
        digest_ok: bool,
        namespace: Option<&Namespace>,
        agenda: &mut Agenda,
    ) -> Option<Control> {
        let key = self.receiving;
        let command = &mut self.commands[key];
        if !digest_ok {
            // The connection survives, and the command fails once the rest of its data is in.
            command.status = Status::TRANSIENT_TRANSPORT_ERROR;
        }
        if command.received_bytes < command.plan.host_data_bytes() {
            if !command.solicited {
                self.commands_awaiting_input += 1;
                self.waiting_writes.push_back(key);
                self.solicit_waiting_writes();
            }
            return None;
        }
        self.commands_awaiting_input -= usize::from(command.solicited);
        match (command.plan, command.status, namespace) {
            (.., Some(namespace)) if command.fusion != Fusion::Alone => {
                self.hold(key, namespace, agenda)
            }
            (Plan::Control { .. }, Status::SUCCESS, _) => {
                let command = self.commands.remove(key);
                self.release_data(&command);
                return Some((command.sqe, command.buffer));
            }
            (Plan::Report { len }, Status::SUCCESS, Some(namespace)) => {
                let report = reservation::report(&namespace.reservations.table().persistent);
                self.outbox.respond_with_page(self.commands.remove(key).sqe.cid(), report, len);
            }
            (Plan::Respond, ..) => self.finish(key),
            (_, Status::SUCCESS, Some(namespace)) => self.start(key, namespace, agenda),
            _ => self.finish(key),
        }
        None
    }

    pub(super) fn solicit_waiting_writes(&mut self) {
        while let Some(&key) = self.waiting_writes.front() {
            let len = self.commands[key].plan.host_data_bytes();
            if self.solicited_bytes + len > MAX_SOLICITED_BYTES
                || !self.can_afford(self.solicited_bytes, len)
            {
                return;
            }
            let command = &mut self.commands[key];
            self.waiting_writes.pop_front();
            self.solicited_bytes += len;
            command.solicited = true;
            command.buffer = Some(BufMut::new(len));
            self.outbox.solicit(command.sqe.cid(), key as u16, len);
        }
    }
}

impl Command {
    /// A command with no buffer has no use for its data.
    fn receive(&mut self, piece: &[u8]) {
        if let Some(buffer) = &mut self.buffer {
            buffer[self.received_bytes..][..piece.len()].copy_from_slice(piece);
            self.received_bytes += piece.len();
        }
    }
}
