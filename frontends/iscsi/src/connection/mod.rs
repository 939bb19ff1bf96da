//! One connection, which is one session: its commands from PDU to status.
//!
//! The command window bounds what a host may have in progress, so input never waits for the disks,
//! and a NOP-Out or an abort gets through under any load. It waits only for a host that is not
//! taking its output.
//!
//! An abort cannot take back a request that is in the gate, which runs to its end.

mod inbox;
mod inflow;
mod outbox;
mod presence;

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::rc::Rc;

use block::{Buf, SendQueue};
use getset::{CopyGetters, MutGetters};
use slab::Slab;
use vdisk::frontend::{AttachedHost, Channel, Dispatch, Held, Purpose};
use vdisk::{Host, Outcome, Reply, Request};

use self::inbox::Inbox;
use self::inflow::Inflow;
use self::outbox::Outbox;
use crate::limits::*;
use crate::pdu::*;
use crate::scsi::{Command, Disk, Expected, Nexus, Script, Sense, Start, Status};
use crate::{CloseReason, ProtocolError, Refusal, Session};

/// What all of a target's connections use.
pub(crate) struct Shared {
    pub disk: Disk,
    pub dispatch: Dispatch,
    /// Commands are numbered from 1 as they arrive.
    pub last_serial: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aborter {
    /// The host expects no status, and may send no more of the task's data.
    OwnSession,
    /// The host does not know, so it gets a status: TASK ABORTED, unless it was too late for that.
    OtherSession,
}

/// The task attribute (SAM-5 8.4).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attribute {
    Simple,
    Ordered,
    HeadOfQueue,
}

struct Task {
    itt: u32,
    serial: u64,
    is_immediate: bool,
    attribute: Attribute,
    command: Command,
    inflow: Inflow,
    script: Script,
    held: Held,
    requests_in_flight: usize,
    is_ready: bool,
    /// Whether the host has given it up, and expects no status.
    is_abandoned: bool,
}

#[derive(CopyGetters, MutGetters)]
pub(crate) struct Connection {
    #[getset(get_copy = "pub")]
    tsih: u16,
    #[getset(get_copy = "pub")]
    cid: u16,
    #[getset(get_mut = "pub")]
    nexus: Nexus,
    inbox: Inbox,
    outbox: Outbox,
    /// When a silent host is pinged or, if it has been, taken for dead.
    silence_deadline_ns: u64,
    is_pinged: bool,
    /// Whether the Logout Response waits for the session's requests to end.
    is_logging_out: bool,
    /// Whether the session that this one replaced still has requests in the gate.
    awaits_predecessor: bool,
    /// The task that takes the data of the current PDU.
    receiving: Option<usize>,
    tasks: Slab<Task>,
    immediate_tasks: usize,
    ordered_tasks: usize,
    /// Writes that wait for a buffer, and so for their first R2T.
    waiting_writes: VecDeque<usize>,
    /// Tasks that have their data, and wait for an ORDERED one, the predecessor or the host.
    dormant: VecDeque<usize>,
    waiting_reads: VecDeque<usize>,
    /// The CmdSN and tag of each command whose abort has overtaken it.
    aborted_ahead: VecDeque<(u32, u32)>,
}

impl Connection {
    /// Queues the last Login Response, which gives the session its TSIH or refuses it.
    pub fn new(
        mut channel: Channel,
        session: Session,
        admission: Result<u16, Refusal>,
        awaits_predecessor: bool,
    ) -> Self {
        let (host, mut agreement) = (session.host(), session.agreement);
        agreement.conclude(admission, channel.output());
        Self {
            tsih: admission.unwrap_or(0),
            cid: agreement.request.cid(),
            nexus: Nexus::new(host),
            inbox: Inbox::new(agreement.parameters.digests, agreement.portal),
            outbox: Outbox::new(agreement.writer, agreement.parameters, channel),
            silence_deadline_ns: u64::MAX,
            is_pinged: false,
            is_logging_out: false,
            awaits_predecessor,
            receiving: None,
            tasks: Slab::new(),
            immediate_tasks: 0,
            ordered_tasks: 0,
            waiting_writes: VecDeque::new(),
            dormant: VecDeque::new(),
            waiting_reads: VecDeque::new(),
            aborted_ahead: VecDeque::new(),
        }
    }

    pub fn channel(&self) -> &Channel {
        self.outbox.channel()
    }

    pub fn takes_input(&self) -> bool {
        self.is_live() && !self.is_logging_out
    }

    pub fn host(&self) -> &Rc<Host> {
        self.nexus.host()
    }

    pub fn describe(&self) -> AttachedHost {
        let name = self.host().pass.host_name.clone();
        AttachedHost { name, address: self.channel().peer(), id: self.tsih, connections: 1 }
    }

    /// Whether the session has not ended, though it may be logging out.
    pub fn is_live(&self) -> bool {
        self.channel().is_open()
    }

    pub fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    pub fn awaits_data(&self) -> bool {
        self.tasks.iter().any(|(_, task)| task.inflow.is_open())
    }

    pub fn has_been_silent(&self, now_ns: u64) -> bool {
        self.inbox.presence().has_been_silent(now_ns)
    }

    /// Whether its host has had another session since this one began.
    pub fn has_had_company(&self) -> bool {
        self.inbox.presence().has_had_company()
    }

    pub fn note_company(&mut self) {
        self.inbox.presence_mut().note_company();
    }

    /// Call before input that the host may have given up on.
    pub fn doubt(&mut self) {
        self.inbox.presence_mut().doubt();
    }

    pub fn note_heard(&mut self, now_ns: u64) {
        if let Some(ttt) = self.inbox.presence_mut().note_heard(now_ns) {
            self.outbox.ping(ttt);
        }
        (self.silence_deadline_ns, self.is_pinged) =
            (now_ns.saturating_add(PING_INTERVAL_NS), false);
    }

    pub fn has_ignored_ping(&self, now_ns: u64) -> bool {
        self.is_pinged && self.silence_deadline_ns <= now_ns
    }

    /// Pings a silent host, or gives up on a closing socket. Returns when it is next due.
    pub fn run_timer(
        &mut self,
        is_stopping: bool,
        now_ns: u64,
        shared: &mut Shared,
    ) -> Option<u64> {
        // While the target stops, the answer to a ping would not be read.
        if !self.is_live() || is_stopping {
            return self.outbox.channel_mut().run_close_timer(now_ns, &mut shared.dispatch);
        }
        if !self.is_pinged && self.silence_deadline_ns <= now_ns {
            (self.silence_deadline_ns, self.is_pinged) =
                (now_ns.saturating_add(PING_TIMEOUT_NS), true);
            self.outbox.ping(0);
            self.settle(shared);
        }
        Some(self.silence_deadline_ns)
    }

    /// Answers a request for task management or logout.
    pub fn respond(&mut self, opcode: u8, itt: u32, code: u8) {
        self.outbox.send(Header::response(opcode, itt, code), &[]);
    }

    pub fn begin_logout(&mut self) {
        self.is_logging_out = true;
    }

    pub fn handle_predecessor_drained(&mut self, shared: &mut Shared) {
        self.awaits_predecessor = false;
        self.settle(shared);
    }

    pub fn swap_output(&mut self, empty: &mut SendQueue, shared: &mut Shared) {
        self.outbox.channel_mut().swap_output(empty);
        self.settle(shared);
    }

    /// Starts what recent changes allow, and makes them known.
    pub fn settle(&mut self, shared: &mut Shared) {
        self.wake_dormant_tasks(shared);
        self.solicit_waiting_writes();
        self.start_waiting_reads(shared);
        self.outbox.channel_mut().notify(&mut shared.dispatch, Channel::has_room);
    }

    /// Asks for the socket to be closed. Its tasks have been aborted.
    pub fn close(&mut self, reason: CloseReason, shared: &mut Shared) {
        self.outbox.channel_mut().close(reason, &mut shared.dispatch);
    }

    /// Its tasks have been aborted.
    pub fn disconnect(&mut self, shared: &mut Shared) {
        self.outbox.channel_mut().disconnect(&mut shared.dispatch);
    }

    /// Sets what a task holds, in place of what it held.
    fn charge(&mut self, key: usize, purpose: Purpose, bytes: usize) {
        let new = self.outbox.channel_mut().hold(purpose, bytes);
        self.outbox.channel_mut().release(std::mem::replace(&mut self.tasks[key].held, new));
    }

    /// Reads until `input` is used up, the host must take its output first, or a request for task
    /// management or logout is whole. After an error the connection is to be closed.
    pub fn receive(
        &mut self,
        input: &mut &[u8],
        shared: &mut Shared,
    ) -> Result<Option<Header>, ProtocolError> {
        while let Some(step) = self.inbox.next(input, &mut self.outbox, &shared.disk.iqn)? {
            match (step, self.receiving) {
                (Step::Header(header), _) => {
                    let task = match header.opcode() {
                        DATA_OUT => self.begin_data_out(&header, shared),
                        _ => self.begin_command(&header, shared),
                    };
                    self.receiving =
                        task.inspect_err(|&it| self.outbox.reject(&header, it.into()))?;
                }
                (Step::End(header), _) if header.is_management() => return Ok(Some(header)),
                (Step::Data(piece), Some(key)) => self.tasks[key].inflow.receive(piece),
                (Step::End(header), Some(key)) => self.end_data_pdu(key, &header, shared),
                (_, None) => {}
            }
        }
        Ok(None)
    }

    /// Returns the key of its task, unless it is dropped.
    fn begin_command(
        &mut self,
        header: &Header,
        shared: &mut Shared,
    ) -> Result<Option<usize>, ProtocolError> {
        let is_immediate = header.is_immediate();
        if !is_immediate && self.was_aborted_ahead(header) {
            return Ok(None);
        }
        if is_immediate && self.immediate_tasks == MAX_IMMEDIATE_COMMANDS {
            self.outbox.reject(header, RejectReason::TooManyImmediateCommands);
            return Ok(None);
        }
        let (reads, writes) = (header.has(READS), header.has(WRITES));
        let expected = Expected { bytes: header.word(20) as usize, reads, writes };
        let inflow = Inflow::new(header, expected.data_out_bytes(), self.outbox.parameters())?;
        let attribute = match header.flags() & 7 {
            2 => Attribute::Ordered,
            3 => Attribute::HeadOfQueue,
            _ => Attribute::Simple,
        };
        match is_immediate {
            true => self.immediate_tasks += 1,
            false => self.outbox.writer_mut().take_place(),
        }
        self.ordered_tasks += usize::from(attribute == Attribute::Ordered);
        shared.last_serial += 1;
        let cdb = *header.0.last_chunk().expect("a header ends with a CDB");
        let command =
            Command::new(cdb, header.is_for_lun_0(), expected, &shared.disk, &mut self.nexus);
        let key = self.tasks.insert(Task {
            itt: header.itt(),
            serial: shared.last_serial,
            is_immediate,
            attribute,
            command,
            inflow,
            script: Script::default(),
            held: Held::default(),
            requests_in_flight: 0,
            is_ready: false,
            is_abandoned: false,
        });
        self.provide_buffer(key);
        Ok(Some(key))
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
        if needs_r2t && self.waiting_writes.is_empty() && self.channel().can_solicit(needed_bytes) {
            self.grow_buffer(key, Purpose::Solicited, needed_bytes);
        } else if self.channel().can_take_unasked(unsolicited_bytes) {
            self.grow_buffer(key, Purpose::Unasked, unsolicited_bytes);
            self.waiting_writes.extend(needs_r2t.then_some(key));
        } else {
            // Leaving it in the socket would hold up the Data-Out that frees the memory.
            let task = &mut self.tasks[key];
            task.command.fail(Status::TaskSetFull);
            task.inflow.give_up();
        }
    }

    fn grow_buffer(&mut self, key: usize, purpose: Purpose, bytes: usize) {
        self.tasks[key].inflow.grow(bytes);
        self.charge(key, purpose, bytes);
    }

    fn solicit_waiting_writes(&mut self) {
        while let Some(&key) = self.waiting_writes.front()
            && let needed_bytes = self.tasks[key].inflow.needed_bytes()
            && self.channel().can_solicit(needed_bytes)
        {
            self.waiting_writes.pop_front();
            self.grow_buffer(key, Purpose::Solicited, needed_bytes);
            self.solicit(key);
        }
    }

    fn solicit(&mut self, key: usize) {
        let task = &mut self.tasks[key];
        // The serial keeps late data for an aborted task from the next one with its key.
        let ttt = (task.serial as u32) << 16 | key as u32;
        let max_burst_bytes = self.outbox.parameters().max_burst_bytes;
        if let Some(r2t) = task.inflow.solicit(task.itt, ttt, max_burst_bytes) {
            self.outbox.send(r2t, &[]);
        }
    }

    /// Data that nothing awaits was on its way when its command was aborted, and is dropped.
    fn begin_data_out(
        &mut self,
        header: &Header,
        shared: &mut Shared,
    ) -> Result<Option<usize>, ProtocolError> {
        let is_owner = |task: &Task| task.itt == header.itt() && task.inflow.awaits(header.ttt());
        let likely = match self.receiving {
            Some(last) if header.ttt() == NO_TAG => last,
            _ => usize::from(header.ttt() as u16),
        };
        let owner = self.tasks.get(likely).is_some_and(is_owner).then_some(likely);
        let search = || self.tasks.iter().find(|(_, task)| is_owner(task)).map(|(key, _)| key);
        let Some(key) = owner.or_else(search) else { return Ok(None) };
        if !self.tasks[key].inflow.begin_data_out(header)? {
            // RFC 7143 7.9: this stands for a lost PDU, and fails the command at its sequence's end.
            self.tasks[key].inflow.give_up();
            self.waiting_writes.retain(|&other| other != key);
            self.fail(key, Sense::PROTOCOL_SERVICE_CRC_ERROR.into(), shared);
        }
        Ok(Some(key))
    }

    fn end_data_pdu(&mut self, key: usize, header: &Header, shared: &mut Shared) {
        let task = &mut self.tasks[key];
        task.inflow.end_pdu(header.opcode() == DATA_OUT && header.has(FINAL));
        if task.inflow.is_open() {
            // RFC 7143 11.4.2: even a command that has failed waits for the end of its sequence.
        } else if !task.inflow.is_whole() {
            self.solicit(key);
        } else if task.command.status() != Status::Good {
            self.finish(key, &[]);
        } else {
            self.enable(key, shared);
        }
    }

    /// Starts a task that has all its data, unless it must wait.
    fn enable(&mut self, key: usize, shared: &mut Shared) {
        if self.tasks[key].command.may_change_data() {
            self.inbox.presence_mut().note_write();
        }
        if self.dormant.is_empty() && self.ordered_tasks == 0 && !self.is_held() {
            self.start(key, shared);
        } else {
            self.dormant.push_back(key);
            self.wake_dormant_tasks(shared);
        }
    }

    fn is_held(&self) -> bool {
        self.awaits_predecessor || self.inbox.presence().holds_a_write()
    }

    fn wake_dormant_tasks(&mut self, shared: &mut Shared) {
        while !self.dormant.is_empty() && !self.is_held() {
            let last_enabled = self.last_enabled_serial();
            let is_enabled = |task: &Task| {
                task.serial <= last_enabled || task.attribute == Attribute::HeadOfQueue
            };
            let index = self.dormant.iter().position(|&key| is_enabled(&self.tasks[key]));
            let Some(key) = index.and_then(|index| self.dormant.remove(index)) else { return };
            self.start(key, shared);
        }
    }

    /// An ORDERED task runs alone: after all earlier ones, and before all later ones.
    fn last_enabled_serial(&self) -> u64 {
        let tasks = || self.tasks.iter().map(|(_, task)| task);
        let ordered = tasks().filter(|task| task.attribute == Attribute::Ordered);
        match ordered.map(|task| task.serial).min() {
            Some(first) => first - u64::from(tasks().any(|task| task.serial < first)),
            None => u64::MAX,
        }
    }

    /// Starts a task that has all its data, and whose turn it is.
    fn start(&mut self, key: usize, shared: &mut Shared) {
        let task = &mut self.tasks[key];
        match task.command.start(task.inflow.take_data(), &shared.disk, &mut self.nexus) {
            Ok(Start::Run(script)) => task.script = script,
            Ok(Start::Report(report)) => return self.finish(key, &[Buf::copy_from(&report)]),
            Err(status) => task.command.fail(status),
        }
        if task.script.is_empty() {
            self.finish(key, &[]);
        } else if task.script.reading_bytes() > 0 {
            self.waiting_reads.push_back(key);
            self.start_waiting_reads(shared);
        } else {
            self.schedule(key, shared);
        }
    }

    fn start_waiting_reads(&mut self, shared: &mut Shared) {
        while let Some(&key) = self.waiting_reads.front()
            && let reading_bytes = self.tasks[key].script.reading_bytes()
            && self.channel().can_read(reading_bytes)
        {
            self.waiting_reads.pop_front();
            self.charge(key, Purpose::Reading, reading_bytes);
            self.schedule(key, shared);
        }
    }

    /// Puts a task in line for the gate, if it has a request that may go now.
    fn schedule(&mut self, key: usize, shared: &mut Shared) {
        let task = &mut self.tasks[key];
        if !task.is_ready && task.script.can_issue(task.requests_in_flight) {
            task.is_ready = true;
            shared.dispatch.push(self.outbox.channel().tag(key));
        }
    }

    /// The next request of a task that was taken from the front of the shared line.
    pub fn issue(&mut self, key: usize, shared: &mut Shared) -> Request {
        let task = &mut self.tasks[key];
        let op = task.script.take_op().expect("only a task with a request is ready");
        task.requests_in_flight += 1;
        task.is_ready = task.script.can_issue(task.requests_in_flight);
        if task.is_ready {
            shared.dispatch.put_back(self.outbox.channel().tag(key));
        }
        Request { host: self.host().clone(), op }
    }

    /// Takes the outcome of a request. Returns its task's serial and how many requests that still
    /// has in the gate, or `None` if it had none.
    pub fn complete(
        &mut self,
        key: usize,
        outcome: Outcome<'_>,
        shared: &mut Shared,
    ) -> Option<(u64, usize)> {
        let task = self.tasks.get_mut(key).filter(|task| task.requests_in_flight > 0)?;
        task.requests_in_flight -= 1;
        let completion = (task.serial, task.requests_in_flight);
        let lba_status;
        let mut report: &[Buf] = &[];
        match (outcome, task.command.read_bytes()) {
            (Err(error), _) => {
                let status = task.command.status_for(error, &shared.disk);
                self.fail(key, status, shared);
            }
            (Ok(Reply::Data(pieces)), Some(len)) if total_bytes(pieces) == len => report = pieces,
            (Ok(_), Some(_)) => self.fail(key, Sense::INTERNAL_TARGET_FAILURE.into(), shared),
            (Ok(Reply::Extent { is_mapped, len }), None) => {
                lba_status = task.command.lba_status(is_mapped, len);
                report = lba_status.as_slice();
            }
            (Ok(Reply::Data(_)), None) => {
                self.nexus.copies_mut().note_progress(task.command.copy_id())
            }
        }
        match self.tasks[key].requests_in_flight {
            0 if self.tasks[key].script.is_empty() => self.finish(key, report),
            _ => self.schedule(key, shared),
        }
        Some(completion)
    }

    /// Keeps a task from making more requests.
    fn fail(&mut self, key: usize, status: Status, shared: &mut Shared) {
        let task = &mut self.tasks[key];
        task.command.fail(status);
        task.script = Script::default();
        if std::mem::take(&mut task.is_ready) {
            shared.dispatch.withdraw(|tag| tag == self.outbox.channel().tag(key));
        }
    }

    /// Ends a task that is in no queue, with the data that it has for the host.
    fn finish(&mut self, key: usize, report: &[Buf]) {
        let Task { itt, is_immediate, attribute, command, inflow, held, is_abandoned, .. } =
            self.tasks.remove(key);
        self.outbox.channel_mut().release(held);
        match is_immediate {
            true => self.immediate_tasks -= 1,
            false => self.outbox.writer_mut().free_place(),
        }
        self.ordered_tasks -= usize::from(attribute == Attribute::Ordered);
        self.nexus.copies_mut().note_end(command.copy_id());
        let report_bytes = total_bytes(report);
        let residual = command.residual(report_bytes, inflow.received_bytes());
        match report_bytes.min(command.expected().data_in_bytes()) {
            _ if is_abandoned => {}
            0 => self.outbox.respond(itt, command.status(), residual, inflow.r2t_count()),
            len => self.outbox.respond_with_data(itt, report, len, residual),
        }
    }

    pub fn serial_of(&self, itt: u32) -> Option<u64> {
        // A host may reuse the tag of a task that it has given up on.
        self.tasks.iter().filter(|(_, task)| task.itt == itt).map(|(_, task)| task.serial).max()
    }

    pub fn awaits(&self, key: usize) -> bool {
        self.tasks.get(key).is_some_and(|task| !task.is_abandoned)
    }

    /// An abort is immediate, and so can overtake its command in the host's queue (RFC 7143 11.6.1).
    pub fn abort_ahead(&mut self, cmd_sn: u32, itt: u32) {
        if self.outbox.writer().is_in_window(cmd_sn) {
            self.aborted_ahead.push_front((cmd_sn, itt));
            self.aborted_ahead.truncate(COMMAND_WINDOW);
        }
    }

    /// Call once the command has been admitted.
    fn was_aborted_ahead(&mut self, command: &Header) -> bool {
        let was_aborted = self.aborted_ahead.contains(&(command.cmd_sn(), command.itt()));
        self.aborted_ahead.retain(|&(cmd_sn, _)| self.outbox.writer().is_in_window(cmd_sn));
        was_aborted
    }

    pub fn abort_long_checks(&mut self, shared: &mut Shared) {
        let long = self.tasks.iter().filter(|(_, task)| task.script.is_long_check());
        for serial in long.map(|(_, task)| task.serial).collect::<Vec<_>>() {
            self.abort(&(serial..=serial), Aborter::OtherSession, shared);
            self.settle(shared);
        }
    }

    /// Aborts the tasks with these serials, and returns how many of them are still in the gate.
    pub fn abort(
        &mut self,
        serials: &RangeInclusive<u64>,
        aborter: Aborter,
        shared: &mut Shared,
    ) -> usize {
        let is_victim = |key: &usize| serials.contains(&self.tasks[*key].serial);
        for queue in [&mut self.waiting_writes, &mut self.dormant, &mut self.waiting_reads] {
            queue.retain(|key| !is_victim(key));
        }
        let victims: Vec<_> = self.tasks.iter().map(|(key, _)| key).filter(is_victim).collect();
        let mut in_gate = 0;
        for key in victims {
            let task = &mut self.tasks[key];
            task.is_abandoned |= aborter == Aborter::OwnSession;
            task.inflow.give_up();
            let is_in_gate = task.requests_in_flight > 0;
            let awaits_data = task.inflow.is_open() && !task.is_abandoned;
            if !is_in_gate || !task.script.is_empty() {
                self.fail(key, Status::TaskAborted, shared);
            }
            if !is_in_gate && !awaits_data {
                self.finish(key, &[]);
            }
            in_gate += usize::from(is_in_gate);
        }
        in_gate
    }
}

fn total_bytes(pieces: &[Buf]) -> usize {
    pieces.iter().map(|piece| piece.len()).sum()
}
