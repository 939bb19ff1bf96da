//! One queue pair: its commands from capsule to completion.
//!
//! Input stalls only before a capsule, and only for want of something that comes back without
//! further input. Commands that wait for a byte budget do so here, off the stream, so the data that
//! would free the budget is never stuck behind them.
//!
//! The halves of a fused Compare and Write are paired as their capsules arrive, so other commands'
//! data cannot come between them. Each is held until both have their data. The Write then makes one
//! request for the two.
//!
//! An abort leaves what the store already has to run on, and takes data that was asked for.

use std::collections::VecDeque;
use std::rc::Rc;

use block::{BlockOp, Buf, BufMut, SendQueue, buffer_bytes};
use getset::{Getters, MutGetters};
use slab::Slab;
use vdisk::frontend::{Channel, Dispatch, Held, Purpose};
use vdisk::{Host, Initiator, Op, Outcome, Pass, Request};

use crate::auth::AuthFailure;
use crate::close_reason::CloseReason;
use crate::command::{Cqe, FUSE_FIRST, FUSE_SECOND, Reply, Sqe, Status};
use crate::connect::Connect;
use crate::error_log::ErrorLog;
use crate::limits::*;
use crate::namespace::Namespace;
use crate::nvm::{Action, Plan, reservation};
use crate::transport::{Control, Reason, Transport};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Fusion {
    #[default]
    Alone,
    /// A first half, while it is the queue's latest command.
    Unpaired,
    Paired {
        compare: usize,
        write: usize,
    },
}

#[derive(Default)]
struct Command {
    sqe: Sqe,
    plan: Plan,
    /// The first failure, or success so far.
    status: Status,
    /// The host's data while it arrives.
    buffer: Option<BufMut>,
    received_bytes: usize,
    /// The host's data once it is whole.
    data: Option<Buf>,
    /// Whether the data was asked for.
    solicited: bool,
    memory: Held,
    requests: usize,
    requests_issued: usize,
    requests_in_flight: usize,
    is_ready: bool,
    fusion: Fusion,
    /// Whether it is a fused half, and has all its data.
    is_held: bool,
}

impl Command {
    fn fail(&mut self, status: Status) {
        if self.status == Status::SUCCESS {
            self.status = status;
        }
    }

    /// One range of a copy may read what the one before it wrote, so those go one at a time.
    fn can_issue(&self) -> bool {
        self.requests_issued < self.requests
            && (self.requests_in_flight == 0 || self.plan.action != Action::Copy)
            && self.status == Status::SUCCESS
    }
}

#[derive(Getters, MutGetters)]
pub(crate) struct Queue<T> {
    #[getset(get = "pub")]
    channel: Channel,
    queue_id: u16,
    sq_entries: u16,
    /// `None` if the host disabled SQ flow control.
    sq_head: Option<u16>,
    host: Rc<Host>,
    /// How many commands the host has sent, until it is admitted to a controller.
    applicant_commands: Option<usize>,
    errors: ErrorLog,
    #[getset(get_mut = "pub")]
    transport: T,
    commands: Slab<Command>,
    /// The latest command, if it is the first half of a fused pair.
    first_half: Option<usize>,
    /// Commands whose data has yet to be asked for or to arrive, or that wait for their other half.
    commands_awaiting_input: usize,
    waiting_writes: VecDeque<usize>,
    waiting_reads: VecDeque<usize>,
}

impl<T: Transport> Queue<T> {
    pub fn new(channel: Channel, connect: &Connect, transport: T, pass: Pass) -> Self {
        Self {
            channel,
            queue_id: connect.queue_id,
            sq_entries: connect.queue_entries,
            // Connect itself took the first entry.
            sq_head: connect.sq_flow_control.then_some(1),
            host: Rc::new(Host { initiator: connect.initiator(), pass }),
            applicant_commands: Some(0),
            errors: ErrorLog::default(),
            transport,
            commands: Slab::new(),
            first_half: None,
            commands_awaiting_input: 0,
            waiting_writes: VecDeque::new(),
            waiting_reads: VecDeque::new(),
        }
    }

    /// Lets the host past authentication, into the controller that has this log.
    pub fn admit(&mut self, errors: &ErrorLog) {
        (self.applicant_commands, self.errors) = (None, errors.clone());
    }

    /// Whether it has, or had, a place in a controller.
    pub fn is_admitted(&self) -> bool {
        self.applicant_commands.is_none()
    }

    pub fn initiator(&self) -> &Initiator {
        &self.host.initiator
    }

    pub fn is_admin(&self) -> bool {
        self.queue_id == 0
    }

    pub fn is_open(&self) -> bool {
        self.channel.is_open()
    }

    /// Completes a command of the subsystem's, unless that is to happen later.
    pub fn answer(&mut self, sqe: &Sqe, reply: Result<&Reply, Status>) {
        match reply {
            Ok(Reply::Value(result)) => self.post(sqe.cid(), Status::SUCCESS, *result),
            Ok(Reply::Data(data)) => {
                self.respond_with_data(sqe.cid(), &[Buf::copy_from(data)], data.len())
            }
            Ok(Reply::Parked | Reply::Abort { .. }) => {}
            Ok(Reply::Reset | Reply::Shutdown) => self.respond(sqe, Status::SUCCESS),
            Err(status) => self.respond(sqe, status),
        }
    }

    /// Completes a command that has neither data nor a result for the host.
    pub fn respond(&mut self, sqe: &Sqe, status: Status) {
        if status != Status::SUCCESS {
            self.errors.record(self.queue_id, sqe, status);
        }
        self.post(sqe.cid(), status, 0);
    }

    /// Sends a completion, and logs no failure.
    pub fn post(&mut self, cid: u16, status: Status, result: u64) {
        let (sq_head, sq_id) = (self.sq_head.unwrap_or(u16::MAX), self.queue_id);
        self.send(&Cqe { result, sq_head, sq_id, cid, status });
    }

    pub fn send(&mut self, cqe: &Cqe) {
        self.transport.send_completion(self.channel.output(), cqe);
        self.channel.count_reply();
    }

    /// Completes a command with `pieces`, which hold `len` bytes between them.
    fn respond_with_data(&mut self, cid: u16, pieces: &[Buf], len: usize) {
        // Only a completion carries the SQ head, so only a host that does not track it can go without.
        self.transport.send_data(self.channel.output(), cid, pieces, len, self.sq_head.is_none());
        match self.sq_head {
            Some(_) => self.post(cid, Status::SUCCESS, 0),
            None => self.channel.count_reply(),
        }
    }

    /// Whether the queue has been closed, and the store still has requests of its commands.
    pub fn is_draining(&self) -> bool {
        !self.is_open() && !self.commands.is_empty()
    }

    /// Whether nothing refers to the queue any more.
    pub fn is_finished(&self) -> bool {
        !self.channel.is_connected() && self.commands.is_empty()
    }

    pub fn swap_output(&mut self, empty: &mut SendQueue, dispatch: &mut Dispatch) {
        self.channel.swap_output(empty);
        self.start_waiting_reads(dispatch);
        self.notify(dispatch);
    }

    /// Starts what has waited for the budget.
    pub fn take_turn(&mut self, dispatch: &mut Dispatch) {
        self.start_waiting_reads(dispatch);
        self.solicit_waiting_writes();
        self.notify(dispatch);
    }

    /// Whether a buffer waits for the host to fill it.
    pub fn awaits_data(&self) -> bool {
        let mut transfers = self.commands.iter().filter_map(|(key, _)| self.transfer(key));
        transfers.any(|(_, received_bytes, needed_bytes)| received_bytes < needed_bytes)
    }

    #[inline]
    pub fn notify(&mut self, dispatch: &mut Dispatch) {
        let (has_entry, is_overrun) = (self.commands.len() < MAX_QUEUE_ENTRIES, self.is_overrun());
        self.channel.notify(dispatch, |channel| has_entry && channel.has_room() || is_overrun);
    }

    /// Drops every request not yet handed out, and asks for the socket to be closed.
    pub fn close(&mut self, reason: Reason<T>, dispatch: &mut Dispatch) {
        if !self.is_open() {
            return;
        }
        if let CloseReason::Protocol(error) = reason {
            self.transport.send_termination(self.channel.output(), error);
        }
        self.drop_commands(dispatch);
        self.channel.close(reason, dispatch);
    }

    pub fn run_close_timer(&mut self, now_ns: u64, dispatch: &mut Dispatch) -> Option<u64> {
        self.channel.run_close_timer(now_ns, dispatch)
    }

    pub fn disconnect(&mut self, dispatch: &mut Dispatch) {
        self.drop_commands(dispatch);
        self.channel.disconnect(dispatch);
    }

    fn drop_commands(&mut self, dispatch: &mut Dispatch) {
        dispatch.withdraw(|tag| tag.connection == self.channel.id().index);
        // Only those that are with the store still hold memory.
        for (_, command) in self.commands.iter().filter(|(_, it)| it.requests_in_flight == 0) {
            self.channel.release(command.memory);
        }
        self.commands.retain(|_, command| command.requests_in_flight > 0);
        self.waiting_writes.clear();
        self.waiting_reads.clear();
    }

    /// Whether the queue is full of commands that only further input can finish.
    pub fn is_overrun(&self) -> bool {
        self.commands_awaiting_input == MAX_QUEUE_ENTRIES
    }

    /// Says whether the next command must wait to be resumed.
    pub fn stall_if_full(&mut self) -> bool {
        let has_room = self.commands.len() < MAX_QUEUE_ENTRIES && self.channel.has_room();
        self.channel.stall_unless(has_room || self.is_overrun())
    }

    /// Takes a command whose capsule brings `data_bytes`, and returns its key.
    pub fn begin_command(
        &mut self,
        sqe: Sqe,
        data_bytes: usize,
        namespace: Option<&Namespace>,
    ) -> Result<usize, AuthFailure> {
        if let Some(commands) = &mut self.applicant_commands {
            *commands += 1;
            if *commands > MAX_APPLICANT_COMMANDS {
                return Err(AuthFailure::TooManyCommands);
            }
        }
        if let Some(head) = &mut self.sq_head {
            *head = if *head + 1 == self.sq_entries { 0 } else { *head + 1 };
        }
        let namespace = namespace.filter(|_| !self.is_admin() && self.is_admitted());
        let plan = match namespace {
            None => Ok(Plan::control(&sqe, data_bytes)),
            _ if sqe.fuse() == FUSE_SECOND && self.first_half.is_none() => {
                Err(Status::MISSING_FUSED)
            }
            Some(namespace) => Plan::new(&sqe, data_bytes, namespace, &self.host),
        };
        let (plan, status) = (plan.unwrap_or_default(), plan.err().unwrap_or(Status::SUCCESS));
        let kept_bytes = if plan.host_data_bytes() > 0 { data_bytes } else { 0 };
        let buffer = (kept_bytes > 0).then(|| BufMut::new(kept_bytes));
        let memory = self.channel.hold(Purpose::Inline, kept_bytes);
        let command = Command { sqe, plan, status, buffer, memory, ..Command::default() };
        let key = self.commands.insert(command);
        if (sqe.is_fused() || self.first_half.is_some()) && namespace.is_some() {
            self.pair(key);
        }
        Ok(key)
    }

    /// The CID of a command that takes data, how many bytes it has, and how many it needs.
    pub fn transfer(&self, key: usize) -> Option<(u16, usize, usize)> {
        let command = self.commands.get(key)?;
        Some((command.sqe.cid(), command.received_bytes, command.buffer.as_ref()?.len()))
    }

    /// A command with no buffer has no use for its data.
    pub fn receive_data(&mut self, key: usize, piece: &[u8]) {
        if let Command { buffer: Some(buffer), received_bytes, .. } = &mut self.commands[key] {
            buffer[*received_bytes..][..piece.len()].copy_from_slice(piece);
            *received_bytes += piece.len();
        }
    }

    /// Ends a capsule, or a later part of the data. Returns the command if it is now whole and is for
    /// the subsystem.
    pub fn end_data(
        &mut self,
        key: usize,
        is_intact: bool,
        namespace: Option<&Namespace>,
        dispatch: &mut Dispatch,
    ) -> Option<Control> {
        let command = &mut self.commands[key];
        if !is_intact {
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
        match (command.plan.action, command.status, namespace) {
            (.., Some(namespace)) if command.fusion != Fusion::Alone => {
                self.hold(key, namespace, dispatch)
            }
            (Action::Control, Status::SUCCESS, _) => {
                let command = self.commands.remove(key);
                self.release_data(&command);
                return Some((command.sqe, command.buffer));
            }
            (Action::Report, Status::SUCCESS, Some(namespace)) => {
                let mut report = reservation::report(&namespace.reservations().table().persistent);
                report.resize(command.plan.len, 0);
                let sqe = self.commands.remove(key).sqe;
                self.answer(&sqe, Ok(&Reply::Data(report)));
            }
            (Action::Respond, ..) => self.finish(key),
            (_, Status::SUCCESS, Some(namespace)) => self.start(key, namespace, dispatch),
            _ => self.finish(key),
        }
        None
    }

    fn solicit_waiting_writes(&mut self) {
        while let Some(&key) = self.waiting_writes.front()
            && let command = &mut self.commands[key]
            && let len = command.plan.host_data_bytes()
            && self.channel.can_solicit(len)
        {
            self.waiting_writes.pop_front();
            (command.solicited, command.buffer) = (true, Some(BufMut::new(len)));
            command.memory = self.channel.hold(Purpose::Solicited, len);
            self.transport.request_data(self.channel.output(), command.sqe.cid(), key, len);
        }
    }

    /// Starts a command that has all its data.
    fn start(&mut self, key: usize, namespace: &Namespace, dispatch: &mut Dispatch) {
        let command = &mut self.commands[key];
        let mut buffer = command.buffer.take();
        let data = buffer.as_deref_mut().unwrap_or_default();
        match command.plan.prepare(&command.sqe, data, namespace) {
            Ok(requests) => command.requests = requests,
            Err(status) => command.status = status,
        }
        command.data = buffer.map(BufMut::freeze);
        if command.requests == 0 {
            self.finish(key);
        } else if command.plan.action == Action::Read {
            self.waiting_reads.push_back(key);
            self.start_waiting_reads(dispatch);
        } else {
            self.schedule(key, dispatch);
        }
    }

    fn start_waiting_reads(&mut self, dispatch: &mut Dispatch) {
        while let Some(&key) = self.waiting_reads.front()
            && let bytes = buffer_bytes(self.commands[key].plan.len)
            && self.channel.can_read(bytes)
        {
            self.waiting_reads.pop_front();
            self.commands[key].memory = self.channel.hold(Purpose::Reading, bytes);
            self.schedule(key, dispatch);
        }
    }

    /// Puts a command in line for the store, if it has a request that may go now.
    fn schedule(&mut self, key: usize, dispatch: &mut Dispatch) {
        let command = &mut self.commands[key];
        if !command.is_ready && command.can_issue() {
            command.is_ready = true;
            dispatch.push(self.channel.tag(key));
        }
    }

    /// The next request of a command that was taken from the front of the line.
    pub fn issue(&mut self, key: usize, namespace: &Namespace, dispatch: &mut Dispatch) -> Request {
        let command = &mut self.commands[key];
        let Command { plan, sqe, requests_issued, data, .. } = command;
        let op = plan.request(sqe, *requests_issued, data, namespace);
        let mut op = op.expect("only commands with requests are scheduled");
        command.requests_issued += 1;
        command.requests_in_flight += 1;
        command.is_ready = command.can_issue();
        if command.is_ready {
            dispatch.put_back(self.channel.tag(key));
        }
        if let Fusion::Paired { compare, .. } = command.fusion {
            op = self.make_conditional(op, compare);
        }
        Request { host: self.host.clone(), op }
    }

    /// Takes the result of a request. Returns false if the command has none in flight.
    pub fn complete(
        &mut self,
        key: usize,
        result: Outcome<'_>,
        delays_retries: bool,
        namespace: &mut Namespace,
        dispatch: &mut Dispatch,
    ) -> bool {
        let is_open = self.is_open();
        let Some(command) = self.commands.get_mut(key).filter(|c| c.requests_in_flight > 0) else {
            return false;
        };
        command.requests_in_flight -= 1;
        if !is_open {
            if command.requests_in_flight == 0 {
                self.channel.release(self.commands.remove(key).memory);
            }
            return true;
        }
        let Plan { action, len, .. } = command.plan;
        namespace.record(command.plan, result.err());
        if let Err(status) = result.map_err(Status::from) {
            // Without a pause, a host uses up its retries in a moment.
            let is_delayed = delays_retries && status == Status::NAMESPACE_NOT_READY;
            command.fail(if is_delayed { status.delayed() } else { status });
        }
        if action == Action::Read {
            self.finish_read(key, result.map(vdisk::Reply::pieces).unwrap_or_default(), len);
            self.start_waiting_reads(dispatch);
        } else {
            self.schedule(key, dispatch);
            let command = &self.commands[key];
            if command.requests_in_flight == 0 && !command.is_ready {
                self.finish(key);
            }
        }
        self.notify(dispatch);
        true
    }

    fn finish_read(&mut self, key: usize, pieces: &[Buf], len: usize) {
        let command = self.commands.remove(key);
        self.channel.release(command.memory);
        if command.status != Status::SUCCESS {
            self.respond(&command.sqe, command.status);
        } else if pieces.iter().map(|piece| piece.len()).sum::<usize>() == len {
            self.respond_with_data(command.sqe.cid(), pieces, len);
        } else {
            // Sent on, the wrong length would have the host take later PDUs for its data.
            self.respond(&command.sqe, Status::INTERNAL_ERROR);
        }
    }

    /// Completes a command that has no data for the host.
    fn finish(&mut self, key: usize) {
        match self.commands[key].fusion {
            Fusion::Paired { compare, write } => self.finish_pair(compare, write),
            Fusion::Alone | Fusion::Unpaired => self.finish_alone(key),
        }
    }

    fn finish_alone(&mut self, key: usize) {
        let command = self.commands.remove(key);
        self.respond(&command.sqe, command.status);
        self.release_data(&command);
    }

    fn release_data(&mut self, command: &Command) {
        self.channel.release(command.memory);
        if command.solicited {
            self.solicit_waiting_writes();
        }
    }

    /// Places a new command that is a half, or that follows a first half.
    #[cold]
    fn pair(&mut self, key: usize) {
        let fuse = self.commands[key].sqe.fuse();
        match self.first_half.take() {
            Some(compare) if fuse == FUSE_SECOND => {
                let (first, second) = self.commands.get2_mut(compare, key).expect("two commands");
                first.fusion = Fusion::Paired { compare, write: key };
                second.fusion = first.fusion;
                if second.status == Status::SUCCESS && first.sqe.qword(10) != second.sqe.qword(10) {
                    first.fail(Status::INVALID_FIELD);
                }
            }
            Some(orphan) => self.end_first_half(orphan, Status::MISSING_FUSED),
            None => {}
        }
        if fuse == FUSE_FIRST {
            self.commands[key].fusion = Fusion::Unpaired;
            self.first_half = Some(key);
        }
    }

    /// Fails a first half that will have no second: now, or once its data has come.
    fn end_first_half(&mut self, key: usize, status: Status) {
        let command = &mut self.commands[key];
        (command.fusion, command.status) = (Fusion::Alone, status);
        if command.is_held {
            self.commands_awaiting_input -= 1;
            self.finish(key);
        }
    }

    /// Takes a half that has all its data.
    #[cold]
    fn hold(&mut self, key: usize, namespace: &Namespace, dispatch: &mut Dispatch) {
        self.commands[key].is_held = true;
        self.commands_awaiting_input += 1;
        let Fusion::Paired { compare, write } = self.commands[key].fusion else { return };
        let halves = [&self.commands[compare], &self.commands[write]];
        if !halves.iter().all(|half| half.is_held) {
            return;
        }
        self.commands_awaiting_input -= 2;
        if halves.iter().all(|half| half.status == Status::SUCCESS) {
            self.start(write, namespace, dispatch);
        } else {
            self.finish(write);
        }
    }

    /// Makes the Write's request depend on the data of its Compare.
    #[cold]
    fn make_conditional(&mut self, write: Op, compare: usize) -> Op {
        let Op::Block(BlockOp::Write { offset, data }) = write else { unreachable!("not a write") };
        let expected = self.commands[compare].buffer.take().expect("only a valid pair is started");
        Op::CompareAndWrite { offset, expected: expected.freeze(), data }
    }

    /// Completes both halves, the Compare first.
    #[cold]
    fn finish_pair(&mut self, compare: usize, write: usize) {
        let (first, second) = self.commands.get2_mut(compare, write).expect("two commands");
        match (second.status, second.requests_issued > 0) {
            // Only the write takes space, so the comparison held.
            (Status::SUCCESS | Status::CAPACITY_EXCEEDED, true) => first.status = Status::SUCCESS,
            // The write may have taken effect, which a failed fused command would deny.
            (Status::INTERNAL_PATH_ERROR, true) => first.status = second.status,
            (failure, true) => (first.status, second.status) = (failure, Status::FAILED_FUSED),
            _ => [first, second].into_iter().for_each(|half| half.fail(Status::FAILED_FUSED)),
        }
        self.finish_alone(compare);
        self.finish_alone(write);
    }

    /// Completes a command as aborted if it has done nothing yet and is owed no data, and says
    /// whether it did.
    pub fn abort(&mut self, cid: u16, dispatch: &mut Dispatch) -> bool {
        let found = self.commands.iter().find(|(_, command)| command.sqe.cid() == cid);
        let idle = found.filter(|(_, command)| command.requests_issued == 0).map(|(key, _)| key);
        let is_aborted = idle.is_some_and(|key| self.withdraw(key, Status::ABORTED, dispatch));
        self.resume_waiting(dispatch);
        is_aborted
    }

    /// For Preempt and Abort: no command that has arrived makes a further request.
    pub fn abort_all(&mut self, dispatch: &mut Dispatch) {
        let keys: Vec<_> = self.commands.iter().map(|(key, _)| key).collect();
        for key in keys {
            // A Compare may have gone with its Write.
            let Some(command) = self.commands.get_mut(key) else { continue };
            let has_issued_all =
                command.requests > 0 && command.requests_issued == command.requests;
            if !has_issued_all && command.plan.action != Action::Control {
                command.fail(Status::PREEMPTED);
                self.withdraw(key, Status::PREEMPTED, dispatch);
            }
        }
        self.resume_waiting(dispatch);
    }

    /// Takes a command out of the line in which it waits, if any, and fails it.
    fn withdraw(&mut self, key: usize, status: Status, dispatch: &mut Dispatch) -> bool {
        let command = &mut self.commands[key];
        if command.fusion == Fusion::Unpaired && command.is_held {
            self.first_half = None;
            self.end_first_half(key, status);
            return true;
        }
        if std::mem::take(&mut command.is_ready) {
            dispatch.withdraw(|tag| tag == self.channel.tag(key));
        } else if command.fusion == Fusion::Alone && leave(&mut self.waiting_writes, key) {
            self.commands_awaiting_input -= 1;
        } else if !leave(&mut self.waiting_reads, key) {
            return false;
        }
        command.fail(status);
        if command.requests_in_flight == 0 {
            self.finish(key);
        }
        true
    }

    fn resume_waiting(&mut self, dispatch: &mut Dispatch) {
        self.solicit_waiting_writes();
        self.start_waiting_reads(dispatch);
        self.notify(dispatch);
    }
}

fn leave(line: &mut VecDeque<usize>, key: usize) -> bool {
    line.iter().position(|&waiting| waiting == key).and_then(|place| line.remove(place)).is_some()
}
