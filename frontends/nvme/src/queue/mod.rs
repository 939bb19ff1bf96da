//! One connection, which is one queue pair: its commands from capsule to completion.
//!
//! Input stalls only before a capsule, and only for want of something that comes back without
//! further input. Commands that wait for a byte budget do so here, off the stream, so the H2CData
//! that would free the budget is never stuck behind them.

mod abort;
mod execute;
mod fused;
pub(crate) mod nvm;
mod outbox;
mod ranges;
mod receive;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;

use block::{Buf, BufMut, SendQueue};
use slab::Slab;
use vdisk::{ByteBudget, ConnectionId, Host, Pass, Share, Unsent};

use self::fused::Fusion;
use self::nvm::Plan;
use self::outbox::Outbox;
use crate::auth::Exchange;
use crate::command::{Sqe, Status};
use crate::error_log::ErrorLog;
use crate::limits::*;
use crate::pdu::{Reader, termination_request};
use crate::{CloseReason, Connect, Event};

/// Names a command within its subsystem, as the tag of its block requests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tag {
    pub connection: usize,
    pub command: usize,
}

impl From<Tag> for u64 {
    fn from(tag: Tag) -> Self {
        (tag.connection << 16 | tag.command) as u64
    }
}

impl From<u64> for Tag {
    fn from(tag: u64) -> Self {
        Self { connection: (tag >> 16) as usize, command: usize::from(tag as u16) }
    }
}

/// The work that all of a subsystem's queues have for its caller.
#[derive(Default)]
pub(crate) struct Agenda {
    /// The commands that have a request to hand out, oldest first. One line for all connections
    /// keeps a write from a path that died unnoticed ahead of its successor on another.
    pub ready: VecDeque<Tag>,
    pub events: VecDeque<(ConnectionId, Event)>,
}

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
    /// Whether an R2T was sent, and so the data counts against the budget.
    solicited: bool,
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
}

/// A connection whose Connect has been answered, and that has yet to authenticate.
pub(crate) struct Applicant {
    pub connect: Connect,
    pub deadline_ns: u64,
    commands: usize,
}

impl Applicant {
    pub fn new(connect: Connect, now_ns: u64) -> Self {
        Self { connect, deadline_ns: now_ns.saturating_add(AUTH_TIMEOUT_NS), commands: 0 }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Open,
    /// The socket has until the deadline to take its last bytes; `None` once that has passed.
    Closing {
        deadline_ns: Option<u64>,
    },
    /// The socket is gone. The queue stays so that the tags of its requests are not reused.
    Disconnected,
}

pub(crate) struct Queue {
    pub id: ConnectionId,
    pub queue_id: u16,
    /// `None` if Connect was refused.
    pub controller_id: Option<u16>,
    pub host: Rc<Host>,
    pub host_address: SocketAddr,
    pub applicant: Option<Box<Applicant>>,
    /// `None` if the host has nothing to prove.
    pub exchange: Option<Box<Exchange>>,
    /// The CID of an Authentication Send that waits for an exponentiation.
    pub waiting_send: Option<u16>,
    pub errors: ErrorLog,
    pub state: State,
    pub outbox: Outbox,
    reader: Reader,
    /// A command's key is also the tag of its R2T.
    commands: Slab<Command>,
    /// The command to which the current PDU belongs.
    receiving: usize,
    /// The latest command, if it is the first half of a fused pair.
    first_half: Option<usize>,
    /// Commands whose R2T is unsent or not yet fully answered, or that wait for their other half.
    commands_awaiting_input: usize,
    waiting_writes: VecDeque<usize>,
    waiting_reads: VecDeque<usize>,
    /// Write data that came in capsules and is not yet durable.
    capsule_bytes: usize,
    solicited_bytes: usize,
    reading_bytes: usize,
    share: Share,
    stalled: bool,
}

impl Queue {
    pub fn new(
        id: ConnectionId,
        connect: &Connect,
        pass: Pass,
        host_address: SocketAddr,
        budget: &ByteBudget,
    ) -> Self {
        let max_capsule_data_bytes = match connect.queue_id {
            0 => MAX_ADMIN_CAPSULE_DATA_BYTES,
            _ => MAX_IO_CAPSULE_DATA_BYTES,
        };
        Self {
            id,
            queue_id: connect.queue_id,
            controller_id: None,
            host: Rc::new(Host { initiator: connect.initiator(), pass }),
            host_address,
            applicant: None,
            exchange: None,
            waiting_send: None,
            errors: ErrorLog::default(),
            state: State::Open,
            outbox: Outbox::new(connect),
            reader: Reader::new(Some(connect.framing), max_capsule_data_bytes),
            commands: Slab::new(),
            receiving: 0,
            first_half: None,
            commands_awaiting_input: 0,
            waiting_writes: VecDeque::new(),
            waiting_reads: VecDeque::new(),
            capsule_bytes: 0,
            solicited_bytes: 0,
            reading_bytes: 0,
            share: Share::new(budget),
            stalled: false,
        }
    }

    pub fn is_admin(&self) -> bool {
        self.queue_id == 0
    }

    pub fn is_open(&self) -> bool {
        self.state == State::Open
    }

    /// Whether it has, or had, a place in a controller.
    pub fn is_admitted(&self) -> bool {
        self.controller_id.is_some() && self.applicant.is_none()
    }

    /// Completes a command that has neither data nor a result for the host.
    pub fn respond(&mut self, sqe: &Sqe, status: Status) {
        if status != Status::SUCCESS {
            self.errors.record(self.queue_id, sqe, status);
        }
        self.outbox.respond(sqe.cid(), status, 0);
    }

    /// Whether the queue has been closed, and the store still has requests of its commands.
    pub fn is_draining(&self) -> bool {
        !self.is_open() && !self.commands.is_empty()
    }

    /// Whether nothing refers to the queue any more.
    pub fn is_finished(&self) -> bool {
        self.state == State::Disconnected && self.commands.is_empty()
    }

    pub fn swap_output(&mut self, empty: &mut SendQueue, agenda: &mut Agenda) {
        self.outbox.unsent.swap(empty);
        self.start_waiting_reads(agenda);
        self.notify(agenda);
    }

    /// Starts what has waited for the budget.
    pub fn take_turn(&mut self, agenda: &mut Agenda) {
        self.start_waiting_reads(agenda);
        self.solicit_waiting_writes();
        self.notify(agenda);
    }

    /// Whether a buffer waits for the host to fill it.
    pub fn awaits_data(&self) -> bool {
        let is_unfilled = |it: &Command| {
            it.buffer.as_ref().is_some_and(|buffer| it.received_bytes < buffer.len())
        };
        self.commands.iter().any(|(_, command)| is_unfilled(command))
    }

    /// Makes recent changes known: to the shared budget, and in the events that they call for.
    pub fn notify(&mut self, agenda: &mut Agenda) {
        self.share.record(self.held_bytes());
        if self.outbox.unsent.announce() {
            agenda.events.push_back((self.id, Event::Output));
        }
        if self.stalled && (self.has_room() || self.is_overrun()) {
            self.stalled = false;
            agenda.events.push_back((self.id, Event::Resume));
        }
    }

    /// Drops every request not yet handed out, and asks for the socket to be closed.
    pub fn close(&mut self, reason: CloseReason, now_ns: u64, agenda: &mut Agenda) {
        if !self.is_open() {
            return;
        }
        if let CloseReason::Protocol(error) = reason {
            self.outbox.push_pdu(&termination_request(error, self.reader.header()));
        }
        self.drop_commands(agenda);
        self.state = State::Closing { deadline_ns: Some(now_ns.saturating_add(CLOSE_TIMEOUT_NS)) };
        self.notify(agenda);
        agenda.events.push_back((self.id, Event::Close(reason)));
    }

    pub fn disconnect(&mut self, agenda: &mut Agenda) {
        self.drop_commands(agenda);
        self.state = State::Disconnected;
        self.outbox.unsent = Unsent::default();
        self.share.record(self.held_bytes());
    }

    fn drop_commands(&mut self, agenda: &mut Agenda) {
        agenda.ready.retain(|tag| tag.connection != self.id.index);
        self.commands.retain(|_, command| command.requests_in_flight > 0);
        // Only those that are with the store still hold memory.
        (self.capsule_bytes, self.solicited_bytes, self.reading_bytes) = (0, 0, 0);
        for (_, Command { plan, .. }) in &self.commands {
            match *plan {
                Plan::Read { len, .. } => self.reading_bytes += len,
                _ => self.solicited_bytes += plan.host_data_bytes(),
            }
        }
        self.waiting_writes.clear();
        self.waiting_reads.clear();
        self.stalled = false;
    }

    fn has_room(&self) -> bool {
        self.commands.len() < MAX_QUEUE_ENTRIES
            && !self.outbox.unsent.is_full()
            && self.can_afford(self.capsule_bytes + self.outbox.unsent.bytes(), 0)
    }

    fn can_afford(&self, like_bytes: usize, len: usize) -> bool {
        self.share.can_afford(self.held_bytes() + len, like_bytes, len)
    }

    /// Once the queue is closed this only errs high, until the store has finished its requests.
    fn held_bytes(&self) -> usize {
        self.capsule_bytes + self.solicited_bytes + self.reading_bytes + self.outbox.unsent.bytes()
    }

    /// Whether the queue is full of commands that only further input can finish.
    fn is_overrun(&self) -> bool {
        self.commands_awaiting_input == MAX_QUEUE_ENTRIES
    }
}
