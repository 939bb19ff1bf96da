//! One connection, which is one session: its commands from PDU to status.
//!
//! The command window bounds what a host may have in progress, so input never waits for the disks,
//! and a NOP-Out or an abort gets through under any load. It waits only for a host that is not
//! taking its output.

mod abort;
mod execute;
mod inflow;
mod outbox;
mod receive;

use std::collections::VecDeque;
use std::net::SocketAddr;

use block::SendQueue;
use slab::Slab;
use vdisk::{ByteBudget, ConnectionId, Share, Unsent};

pub(crate) use self::abort::Aborter;
use self::inflow::Inflow;
use self::outbox::Outbox;
use crate::limits::*;
use crate::pdu::Reader;
use crate::scsi::{Command, Disk, Nexus, Script};
use crate::text::Exchange;
use crate::{CloseReason, Event, Session};

/// What all of a target's connections use.
pub(crate) struct Shared {
    pub disk: Disk,
    /// The commands that have a request to hand out, oldest first. One line for all connections
    /// keeps a write from a path that died unnoticed ahead of its successor on another.
    /// Each is the index of a connection and the key of a task.
    pub ready: VecDeque<(usize, usize)>,
    pub events: VecDeque<(ConnectionId, Event)>,
    /// Commands are numbered from 1 as they arrive.
    pub last_serial: u64,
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
pub(crate) enum Timer {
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
    pub id: ConnectionId,
    pub state: State,
    pub timer: Timer,
    pub peer: SocketAddr,
    pub tsih: u16,
    pub cid: u16,
    pub nexus: Nexus,
    pub outbox: Outbox,
    /// Whether the session that this one replaced still has requests in the gate.
    pub awaits_predecessor: bool,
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
    pub fn new(
        id: ConnectionId,
        session: Session,
        peer: SocketAddr,
        tsih: u16,
        budget: &ByteBudget,
    ) -> Self {
        let (host, agreement) = (session.host(), session.agreement);
        Self {
            id,
            state: State::Open,
            timer: Timer::Off,
            peer,
            tsih,
            cid: agreement.request.cid(),
            nexus: Nexus::new(host),
            awaits_predecessor: false,
            reader: Reader::new(agreement.parameters.digests, MAX_SEGMENT_BYTES),
            sink: Sink::Nowhere,
            segment: Vec::new(),
            exchange: Exchange::new(agreement.portal),
            outbox: Outbox::new(agreement.writer, agreement.parameters),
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
            shared.events.push_back((self.id, Event::Output));
        }
        if self.is_stalled && self.has_room() {
            self.is_stalled = false;
            shared.events.push_back((self.id, Event::Resume));
        }
    }

    /// Asks for the socket to be closed. Its tasks have been aborted.
    pub fn close(&mut self, reason: CloseReason, shared: &mut Shared) {
        (self.state, self.timer, self.is_stalled) = (State::Closing, Timer::StartClosing, false);
        self.settle(shared);
        shared.events.push_back((self.id, Event::Close(reason)));
    }

    pub fn disconnect(&mut self, shared: &mut Shared) {
        (self.state, self.timer, self.is_stalled) = (State::Disconnected, Timer::Off, false);
        self.outbox.unsent = Unsent::default();
        self.settle(shared);
        shared.events.retain(|&(id, _)| id != self.id);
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
}
