//! One connection, which is one session: its commands from PDU to status.
//!
//! The command window bounds what a host may have in progress, so input never waits for the disks,
//! and a NOP-Out or an abort gets through under any load. It waits only for a host that is not
//! taking its output.
//!
//! An abort cannot take back a request that is in the gate, which runs to its end.

mod inflow;
mod outbox;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::rc::Rc;

use block::{Buf, SendQueue};
use slab::Slab;
use vdisk::frontend::{AttachedHost, ConnectionId, Dispatch, Event, Tag, Unsent};
use vdisk::{ByteBudget, Host, Outcome, Reply, Request, Share};

use self::inflow::Inflow;
use self::outbox::Outbox;
use crate::limits::*;
use crate::pdu::*;
use crate::scsi::{Command, Disk, Expected, Nexus, Script, Sense, Start, Status};
use crate::text::Exchange;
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

/// What the target needs to know of a request that has ended.
pub(crate) struct Completion {
    /// The serial of its task, if that has no other request in the gate.
    pub drained_serial: Option<u64>,
}

/// The task attribute (SAM-5 8.4).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attribute {
    Simple,
    Ordered,
    HeadOfQueue,
}

/// Buffers, by what they are for. Each kind has its own guarantee, so that none waits for another.
#[derive(Clone, Copy, Default)]
struct Held {
    unsolicited_bytes: usize,
    solicited_bytes: usize,
    reading_bytes: usize,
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Open,
    /// The Logout Response waits for the session's requests to end.
    LoggingOut,
    Closing,
    /// The socket is gone. The connection stays so that the tags of its requests are not reused.
    Disconnected,
}

/// What happens to a connection unless its host is heard from, or its socket closes, in time.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Timer {
    Ping {
        due_ns: u64,
    },
    GiveUp {
        due_ns: u64,
    },
    /// The connection closed in a call that was not told the time.
    StartClosing,
    Abandon {
        due_ns: u64,
    },
    Off,
}

/// Where the data of the current PDU goes.
#[derive(Clone, Copy)]
enum Sink {
    Task(usize),
    Segment,
    Nowhere,
}

pub(crate) struct Connection {
    id: ConnectionId,
    state: State,
    timer: Timer,
    peer: SocketAddr,
    tsih: u16,
    cid: u16,
    nexus: Nexus,
    outbox: Outbox,
    /// Whether the session that this one replaced still has requests in the gate.
    awaits_predecessor: bool,
    reader: Reader,
    sink: Sink,
    /// The data of a PDU that belongs to no task.
    segment: Vec<u8>,
    exchange: Exchange,
    tasks: Slab<Task>,
    immediate_tasks: usize,
    ordered_tasks: usize,
    /// Writes that wait for a buffer, and so for their first R2T.
    waiting_writes: VecDeque<usize>,
    /// Tasks that have their data, and wait for an ORDERED one or for the predecessor.
    dormant: VecDeque<usize>,
    waiting_reads: VecDeque<usize>,
    /// The CmdSN and tag of each command whose abort has overtaken it.
    aborted_ahead: VecDeque<(u32, u32)>,
    held: Held,
    share: Share,
    is_stalled: bool,
}

impl Connection {
    /// Queues the last Login Response, which gives the session its TSIH or refuses it.
    pub fn new(
        id: ConnectionId,
        session: Session,
        admission: Result<u16, Refusal>,
        peer: SocketAddr,
        awaits_predecessor: bool,
        budget: &ByteBudget,
    ) -> Self {
        let (host, mut agreement) = (session.host(), session.agreement);
        let response = match admission {
            Ok(tsih) => agreement.confirm(tsih),
            Err(refusal) => agreement.refuse(refusal),
        };
        let mut outbox = Outbox::new(agreement.writer, agreement.parameters);
        outbox.unsent.queued.push_bytes(&response);
        Self {
            id,
            state: State::Open,
            timer: Timer::Off,
            peer,
            tsih: admission.unwrap_or(0),
            cid: agreement.request.cid(),
            nexus: Nexus::new(host),
            awaits_predecessor,
            reader: Reader::new(outbox.parameters.digests, MAX_SEGMENT_BYTES),
            sink: Sink::Nowhere,
            segment: Vec::new(),
            exchange: Exchange::new(agreement.portal),
            outbox,
            tasks: Slab::new(),
            immediate_tasks: 0,
            ordered_tasks: 0,
            waiting_writes: VecDeque::new(),
            dormant: VecDeque::new(),
            waiting_reads: VecDeque::new(),
            aborted_ahead: VecDeque::new(),
            held: Held::default(),
            share: Share::new(budget),
            is_stalled: false,
        }
    }

    pub fn id(&self) -> ConnectionId {
        self.id
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn tsih(&self) -> u16 {
        self.tsih
    }

    pub fn cid(&self) -> u16 {
        self.cid
    }

    pub fn host(&self) -> &Rc<Host> {
        &self.nexus.host
    }

    pub fn nexus(&mut self) -> &mut Nexus {
        &mut self.nexus
    }

    pub fn describe(&self) -> AttachedHost {
        let name = self.host().pass.host_name.clone();
        AttachedHost { name, address: self.peer, id: self.tsih, connections: 1 }
    }

    /// Whether the session has not ended, though it may be logging out.
    pub fn is_live(&self) -> bool {
        matches!(self.state, State::Open | State::LoggingOut)
    }

    pub fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    pub fn awaits_data(&self) -> bool {
        self.tasks.iter().any(|(_, task)| task.inflow.is_open())
    }

    pub fn note_heard(&mut self, now_ns: u64) {
        self.timer = Timer::Ping { due_ns: now_ns.saturating_add(PING_INTERVAL_NS) };
    }

    pub fn deadline_ns(&self) -> Option<u64> {
        match self.timer {
            Timer::Ping { due_ns } | Timer::GiveUp { due_ns } | Timer::Abandon { due_ns } => {
                Some(due_ns)
            }
            Timer::StartClosing | Timer::Off => None,
        }
    }

    pub fn has_ignored_ping(&self, now_ns: u64) -> bool {
        matches!(self.timer, Timer::GiveUp { due_ns } if due_ns <= now_ns)
    }

    pub fn run_timer(&mut self, is_stopping: bool, now_ns: u64, shared: &mut Shared) {
        let after = |delay_ns: u64| now_ns.saturating_add(delay_ns);
        self.timer = match self.timer {
            // Its answer would not be read.
            Timer::Ping { .. } | Timer::GiveUp { .. } if is_stopping => Timer::Off,
            Timer::Ping { due_ns } if due_ns <= now_ns => {
                self.outbox.ping();
                self.settle(shared);
                Timer::GiveUp { due_ns: after(PING_TIMEOUT_NS) }
            }
            Timer::StartClosing => Timer::Abandon { due_ns: after(CLOSE_TIMEOUT_NS) },
            Timer::Abandon { due_ns } if due_ns <= now_ns => {
                shared.dispatch.raise(self.id, Event::Abandon);
                Timer::Off
            }
            timer => timer,
        };
    }

    /// Answers a request for task management or logout.
    pub fn respond(&mut self, opcode: u8, itt: u32, code: u8) {
        self.outbox.send(Header::response(opcode, itt, code), &[]);
    }

    pub fn begin_logout(&mut self) {
        self.state = State::LoggingOut;
    }

    pub fn handle_predecessor_drained(&mut self, shared: &mut Shared) {
        self.awaits_predecessor = false;
        self.settle(shared);
    }

    pub fn swap_output(&mut self, empty: &mut SendQueue, shared: &mut Shared) {
        self.outbox.unsent.swap(empty);
        self.settle(shared);
    }

    /// Starts what recent changes allow, and makes them known: to the shared budget, and in the
    /// events that they call for.
    pub fn settle(&mut self, shared: &mut Shared) {
        self.wake_dormant_tasks(shared);
        self.solicit_waiting_writes();
        self.start_waiting_reads(shared);
        self.share.record_with_unasked(self.held_bytes(), self.held.unsolicited_bytes);
        if self.outbox.unsent.announce() {
            shared.dispatch.raise(self.id, Event::Output);
        }
        if self.is_stalled && self.has_room() {
            self.is_stalled = false;
            shared.dispatch.raise(self.id, Event::Resume);
        }
    }

    /// Asks for the socket to be closed. Its tasks have been aborted.
    pub fn close(&mut self, reason: CloseReason, shared: &mut Shared) {
        (self.state, self.timer, self.is_stalled) = (State::Closing, Timer::StartClosing, false);
        self.settle(shared);
        shared.dispatch.raise(self.id, Event::Close(reason.into()));
    }

    pub fn disconnect(&mut self, shared: &mut Shared) {
        (self.state, self.timer, self.is_stalled) = (State::Disconnected, Timer::Off, false);
        self.outbox.unsent = Unsent::default();
        self.settle(shared);
        shared.dispatch.drop_events(self.id);
    }

    fn has_room(&self) -> bool {
        !self.outbox.unsent.is_full() && self.can_afford(self.outbox.unsent.bytes(), 0)
    }

    fn can_afford(&self, like_bytes: usize, len: usize) -> bool {
        self.share.can_afford(self.held_bytes() + len, like_bytes, len)
    }

    fn held_bytes(&self) -> usize {
        let Held { unsolicited_bytes, solicited_bytes, reading_bytes } = self.held;
        unsolicited_bytes + solicited_bytes + reading_bytes + self.outbox.unsent.bytes()
    }

    /// Sets what a task holds, in place of what it held.
    fn charge(&mut self, key: usize, new: Held) {
        let (old, all) = (std::mem::replace(&mut self.tasks[key].held, new), &mut self.held);
        all.unsolicited_bytes =
            all.unsolicited_bytes + new.unsolicited_bytes - old.unsolicited_bytes;
        all.solicited_bytes = all.solicited_bytes + new.solicited_bytes - old.solicited_bytes;
        all.reading_bytes = all.reading_bytes + new.reading_bytes - old.reading_bytes;
    }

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

    fn solicit_waiting_writes(&mut self) {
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

    fn wake_dormant_tasks(&mut self, shared: &mut Shared) {
        while !self.dormant.is_empty() && !self.awaits_predecessor {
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
            Err(status) => task.command.status = status,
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
        while let Some(&key) = self.waiting_reads.front() {
            let reading_bytes = self.tasks[key].script.reading_bytes();
            let outgoing_bytes = self.held.reading_bytes + self.outbox.unsent.bytes();
            if outgoing_bytes + reading_bytes > MAX_UNSENT_BYTES
                || !self.can_afford(outgoing_bytes, reading_bytes)
            {
                return;
            }
            self.waiting_reads.pop_front();
            self.charge(key, Held { reading_bytes, ..Held::default() });
            self.schedule(key, shared);
        }
    }

    /// Puts a task in line for the gate, if it has a request that may go now.
    fn schedule(&mut self, key: usize, shared: &mut Shared) {
        let task = &mut self.tasks[key];
        if !task.is_ready && task.script.can_issue(task.requests_in_flight) {
            task.is_ready = true;
            shared.dispatch.push(Tag { connection: self.id.index, command: key });
        }
    }

    /// The next request of a task that was taken from the front of the shared line.
    pub fn issue(&mut self, key: usize, shared: &mut Shared) -> Request {
        let task = &mut self.tasks[key];
        let op = task.script.take_op().expect("only a task with a request is ready");
        task.requests_in_flight += 1;
        task.is_ready = task.script.can_issue(task.requests_in_flight);
        if task.is_ready {
            shared.dispatch.put_back(Tag { connection: self.id.index, command: key });
        }
        Request { host: self.nexus.host.clone(), op }
    }

    /// Takes the outcome of a request. Returns `None` if the task has none in flight.
    pub fn complete(
        &mut self,
        key: usize,
        outcome: Outcome<'_>,
        shared: &mut Shared,
    ) -> Option<Completion> {
        let task = self.tasks.get_mut(key).filter(|task| task.requests_in_flight > 0)?;
        task.requests_in_flight -= 1;
        let completion =
            Completion { drained_serial: (task.requests_in_flight == 0).then_some(task.serial) };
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
            (Ok(Reply::Data(_)), None) => task.command.note_progress(&mut self.nexus),
        }
        match &self.tasks[key] {
            Task { requests_in_flight: 0, script, .. } if script.is_empty() => {
                self.finish(key, report)
            }
            _ => self.schedule(key, shared),
        }
        Some(completion)
    }

    /// Keeps a task from making more requests. The first failure is the one reported.
    fn fail(&mut self, key: usize, status: Status, shared: &mut Shared) {
        let task = &mut self.tasks[key];
        if task.command.status == Status::Good {
            task.command.status = status;
        }
        task.script = Script::default();
        if std::mem::take(&mut task.is_ready) {
            shared.dispatch.withdraw(|tag| tag == Tag { connection: self.id.index, command: key });
        }
    }

    /// Ends a task that is in no queue, with the data that it has for the host.
    fn finish(&mut self, key: usize, report: &[Buf]) {
        self.charge(key, Held::default());
        let Task { itt, is_immediate, attribute, command, inflow, is_abandoned, .. } =
            self.tasks.remove(key);
        match is_immediate {
            true => self.immediate_tasks -= 1,
            false => self.outbox.writer.free_place(),
        }
        self.ordered_tasks -= usize::from(attribute == Attribute::Ordered);
        command.note_end(&mut self.nexus);
        let report_bytes = total_bytes(report);
        let residual = command.residual(report_bytes, inflow.received_bytes());
        match report_bytes.min(command.expected.data_in_bytes()) {
            _ if is_abandoned => {}
            0 => self.outbox.respond(itt, command.status, residual, inflow.r2t_count()),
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
        if self.outbox.writer.is_in_window(cmd_sn) {
            self.aborted_ahead.push_front((cmd_sn, itt));
            self.aborted_ahead.truncate(COMMAND_WINDOW);
        }
    }

    /// Call once the command has been admitted.
    fn was_aborted_ahead(&mut self, command: &Header) -> bool {
        let was_aborted = self.aborted_ahead.contains(&(command.cmd_sn(), command.itt()));
        self.aborted_ahead.retain(|&(cmd_sn, _)| self.outbox.writer.is_in_window(cmd_sn));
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
