//! A command's way in: its PDU, its R2Ts and its data.

use super::{Attribute, Connection, Held, Inflow, Shared, Sink, Task};
use crate::ProtocolError;
use crate::limits::{MAX_IMMEDIATE_COMMANDS, MAX_SOLICITED_BYTES};
use crate::pdu::*;
use crate::scsi::{Command, Expected, Script, Sense, Status};

impl Connection {
    /// Reads until `input` is used up, the host must take its output first, or a request for task
    /// management or logout is whole. After an error the connection is to be closed.
    pub fn receive(
        &mut self,
        input: &mut &[u8],
        shared: &mut Shared,
    ) -> Result<Option<Header>, ProtocolError> {
        loop {
            // Data only ever frees memory, so it never waits.
            if self.reader.peek_opcode(input).is_some_and(|it| it != DATA_OUT) && !self.has_room() {
                self.is_stalled = true;
                return Ok(None);
            }
            let step = self.reader.next(input).inspect_err(|&error| {
                if let Some(header) = self.reader.current() {
                    self.outbox.reject(header, error.into());
                }
            });
            let (header, result) = match (step?, self.sink) {
                (None, _) => return Ok(None),
                (Some(Step::Header(header)), _) => {
                    (header, self.begin_pdu(&header, shared).map(|sink| self.sink = sink))
                }
                (Some(Step::Data(piece)), sink) => {
                    self.keep(piece, sink);
                    continue;
                }
                (Some(Step::End(header)), Sink::Segment) => match header.opcode() {
                    TASK_REQUEST | LOGOUT_REQUEST => return Ok(Some(header)),
                    _ => (header, self.answer(&header, shared)),
                },
                (Some(Step::End(header)), Sink::Task(key)) => {
                    self.end_data_pdu(key, &header, shared);
                    continue;
                }
                (Some(Step::End(_)), Sink::Nowhere) => continue,
            };
            result.inspect_err(|&error| self.outbox.reject(&header, error.into()))?;
        }
    }

    fn begin_pdu(&mut self, header: &Header, shared: &mut Shared) -> Result<Sink, ProtocolError> {
        match header.opcode() {
            DATA_OUT => return self.begin_data_out(header, shared),
            SCSI_COMMAND | NOP_OUT | TASK_REQUEST | TEXT_REQUEST | LOGOUT_REQUEST => {}
            // SNACK needs ErrorRecoveryLevel 1, and these others are for vendors.
            SNACK_REQUEST | 0x1c..=0x1e => {
                self.outbox.reject(header, RejectReason::NotSupported);
                return Ok(Sink::Nowhere);
            }
            other => return Err(ProtocolError::UnexpectedOpcode(other)),
        }
        if header.itt() == NO_TAG && header.opcode() != NOP_OUT {
            Err(ProtocolError::InvalidField { field: "the Initiator Task Tag", value: NO_TAG })
        } else if !self.outbox.writer.admit(header) {
            Ok(Sink::Nowhere)
        } else if header.opcode() == SCSI_COMMAND {
            self.begin_command(header, shared)
        } else {
            self.segment.clear();
            Ok(Sink::Segment)
        }
    }

    fn keep(&mut self, piece: &[u8], sink: Sink) {
        match sink {
            Sink::Task(key) => self.tasks[key].inflow.receive(piece),
            Sink::Segment => self.segment.extend_from_slice(piece),
            Sink::Nowhere => {}
        }
    }

    /// Answers a NOP-Out or a Text Request.
    fn answer(&mut self, header: &Header, shared: &Shared) -> Result<(), ProtocolError> {
        let data = std::mem::take(&mut self.segment);
        if header.opcode() == NOP_OUT {
            self.outbox.echo(header, &data);
            return Ok(());
        }
        let iqn = &shared.disk.iqn;
        let list_targets = |wanted: &str| {
            let is_own = wanted.is_empty() || wanted.eq_ignore_ascii_case(iqn);
            (wanted != "All").then(|| Vec::from_iter(is_own.then(|| iqn.clone())))
        };
        let (response, text) =
            self.exchange.respond(header, &data, &mut self.outbox.parameters, list_targets)?;
        self.outbox.send(response, text);
        Ok(())
    }

    fn begin_command(
        &mut self,
        header: &Header,
        shared: &mut Shared,
    ) -> Result<Sink, ProtocolError> {
        let is_immediate = header.is_immediate();
        if !is_immediate && self.was_aborted_ahead(header) {
            return Ok(Sink::Nowhere);
        }
        if is_immediate && self.immediate_tasks == MAX_IMMEDIATE_COMMANDS {
            self.outbox.reject(header, RejectReason::TooManyImmediateCommands);
            return Ok(Sink::Nowhere);
        }
        let (reads, writes) = (header.has(READS), header.has(WRITES));
        let expected = Expected { bytes: header.word(20) as usize, reads, writes };
        let inflow = Inflow::new(header, expected.data_out_bytes(), &self.outbox.parameters)?;
        let attribute = match header.flags() & 7 {
            2 => Attribute::Ordered,
            3 => Attribute::HeadOfQueue,
            _ => Attribute::Simple,
        };
        match is_immediate {
            true => self.immediate_tasks += 1,
            false => self.outbox.writer.take_place(),
        }
        self.ordered_tasks += usize::from(attribute == Attribute::Ordered);
        shared.last_serial += 1;
        let cdb = *header.0.last_chunk().expect("a header ends with a CDB");
        let key = self.tasks.insert(Task {
            itt: header.itt(),
            serial: shared.last_serial,
            is_immediate,
            attribute,
            command: Command::new(
                cdb,
                header.is_for_lun_0(),
                expected,
                &shared.disk,
                &mut self.nexus,
            ),
            inflow,
            script: Script::default(),
            held: Held::default(),
            requests_in_flight: 0,
            is_ready: false,
            is_abandoned: false,
        });
        self.provide_buffer(key);
        Ok(Sink::Task(key))
    }

    /// Finds room for all of a new command's data, or failing that for its first burst.
    fn provide_buffer(&mut self, key: usize) {
        let task = &mut self.tasks[key];
        let needed_bytes = task.command.host_data_bytes();
        if needed_bytes == 0 {
            return;
        }
        let unsolicited_bytes = task.inflow.expect(needed_bytes);
        let needs_r2t = unsolicited_bytes < needed_bytes;
        if needs_r2t && self.waiting_writes.is_empty() && self.can_solicit(needed_bytes) {
            self.provide_whole_buffer(key);
        } else if self.can_take_unasked(unsolicited_bytes) {
            self.tasks[key].inflow.grow(unsolicited_bytes);
            self.charge(key, Held { unsolicited_bytes, ..Held::default() });
            self.waiting_writes.extend(needs_r2t.then_some(key));
        } else {
            // Leaving it in the socket would hold up the Data-Out that frees the memory.
            let task = &mut self.tasks[key];
            task.command.status = Status::TaskSetFull;
            task.inflow.give_up();
        }
    }

    /// Such data cannot wait, and a host retries only so often. So it may take all of the reserve,
    /// and a session may always have one first burst.
    fn can_take_unasked(&self, len: usize) -> bool {
        len == 0
            || self.held.unsolicited_bytes == 0
            || self.share.reserve_allows(self.held_bytes() + len)
    }

    fn can_solicit(&self, len: usize) -> bool {
        self.held.solicited_bytes + len <= MAX_SOLICITED_BYTES
            && self.can_afford(self.held.solicited_bytes, len)
    }

    fn provide_whole_buffer(&mut self, key: usize) {
        let inflow = &mut self.tasks[key].inflow;
        let solicited_bytes = inflow.needed_bytes();
        inflow.grow(solicited_bytes);
        self.charge(key, Held { solicited_bytes, ..Held::default() });
    }

    pub(super) fn solicit_waiting_writes(&mut self) {
        while let Some(&key) = self.waiting_writes.front()
            && self.can_solicit(self.tasks[key].inflow.needed_bytes())
        {
            self.waiting_writes.pop_front();
            self.provide_whole_buffer(key);
            self.solicit(key);
        }
    }

    fn solicit(&mut self, key: usize) {
        let task = &mut self.tasks[key];
        // The serial keeps late data for an aborted task from the next one with its key.
        let ttt = (task.serial as u32) << 16 | key as u32;
        if let Some(r2t) = task.inflow.solicit(ttt, self.outbox.parameters.max_burst_bytes) {
            self.outbox.solicit(task.itt, r2t);
        }
    }

    /// Data that nothing awaits was on its way when its command was aborted, and is dropped.
    fn begin_data_out(
        &mut self,
        header: &Header,
        shared: &mut Shared,
    ) -> Result<Sink, ProtocolError> {
        let is_owner = |task: &Task| task.itt == header.itt() && task.inflow.awaits(header.ttt());
        let likely = match self.sink {
            Sink::Task(last) if header.ttt() == NO_TAG => last,
            _ => usize::from(header.ttt() as u16),
        };
        let owner = self.tasks.get(likely).is_some_and(is_owner).then_some(likely);
        let search = || self.tasks.iter().find(|(_, task)| is_owner(task)).map(|(key, _)| key);
        let Some(key) = owner.or_else(search) else { return Ok(Sink::Nowhere) };
        if !self.tasks[key].inflow.begin_data_out(header)? {
            // RFC 7143 7.9: this stands for a lost PDU, and fails the command at its sequence's end.
            self.tasks[key].inflow.give_up();
            self.waiting_writes.retain(|&other| other != key);
            self.fail(key, Sense::PROTOCOL_SERVICE_CRC_ERROR.into(), shared);
        }
        Ok(Sink::Task(key))
    }

    fn end_data_pdu(&mut self, key: usize, header: &Header, shared: &mut Shared) {
        let task = &mut self.tasks[key];
        task.inflow.end_pdu(header.opcode() == DATA_OUT && header.has(FINAL));
        if task.inflow.is_open() {
            // RFC 7143 11.4.2: even a command that has failed waits for the end of its sequence.
        } else if !task.inflow.is_whole() {
            self.solicit(key);
        } else if task.command.status != Status::Good {
            self.finish(key, &[]);
        } else if self.dormant.is_empty() && self.ordered_tasks == 0 && !self.awaits_predecessor {
            self.start(key, shared);
        } else {
            self.dormant.push_back(key);
            self.wake_dormant_tasks(shared);
        }
    }
}
