//! A target: every session of one vDisk, on one thread.

mod lifecycle;
mod management;

use std::collections::VecDeque;
use std::net::SocketAddr;

use block::SendQueue;
use slab::Slab;
use uuid::Uuid;
use vdisk::reservation::{Notice, Reservations};
use vdisk::{ByteBudget, ConnectionId, Initiator, Outcome, PathState, Paths, Request};

use self::management::Wait;
use crate::connection::{Aborter, Connection, Shared, State};
use crate::limits::MAX_REQUESTS_IN_FLIGHT;
use crate::scsi::{Alua, Attention, Disk};
use crate::{CloseReason, Event, target_iqn};

/// Marks the tag of a chore. Any other tag is a connection's index and a task's key.
const CHORE: u64 = 1 << 31;
const KEY_BITS: u32 = 16;

/// Serves one vDisk. The [crate's documentation](crate) gives the calling order.
pub struct Target {
    connections: Slab<Connection>,
    shared: Shared,
    /// The target's own requests that have not ended: resets, and releases for ended sessions.
    chores: Slab<()>,
    /// These go before any command, so that they cannot undo a later RESERVE.
    unsent_chores: VecDeque<(u64, Request)>,
    waits: Vec<Wait>,
    budget: ByteBudget,
    requests_in_flight: usize,
    /// No timer is due before this.
    next_deadline_ns: Option<u64>,
    last_tsih: u16,
    last_generation: u64,
    is_stopping: bool,
}

/// One session, which is one path from a host.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AttachedHost {
    pub initiator_name: String,
    pub address: SocketAddr,
}

impl Target {
    /// Every identifier that hosts see comes from `name` and `uuid`.
    pub fn new(name: &str, uuid: Uuid, size_bytes: u64) -> Self {
        let reservations = Reservations::default();
        let disk = Disk {
            iqn: target_iqn(name),
            uuid,
            size_bytes,
            is_read_only: false,
            reservations,
            alua: None,
        };
        Self {
            connections: Slab::new(),
            shared: Shared {
                disk,
                ready: VecDeque::new(),
                events: VecDeque::new(),
                last_serial: 0,
            },
            chores: Slab::new(),
            unsent_chores: VecDeque::new(),
            waits: Vec::new(),
            budget: ByteBudget::default(),
            requests_in_flight: 0,
            next_deadline_ns: None,
            last_tsih: 0,
            last_generation: 0,
            is_stopping: false,
        }
    }

    /// Has sessions accepted from now on draw on `budget`, in place of the target's own.
    pub fn with_budget(self, budget: &ByteBudget) -> Self {
        Self { budget: budget.clone(), ..self }
    }

    /// Gives the target the view of the gate that its requests go to.
    pub fn with_reservations(mut self, reservations: &Reservations) -> Self {
        self.shared.disk.reservations = reservations.clone();
        self
    }

    /// Tells hosts that the disk is write protected. It is the gate that refuses their writes.
    pub fn with_read_only(mut self, is_read_only: bool) -> Self {
        self.shared.disk.is_read_only = is_read_only;
        self
    }

    /// Makes this one node's port of a target that spans a cluster, and reports ALUA. Its logins
    /// need [`Login::with_node`](crate::Login::with_node).
    pub fn with_node(mut self, node: u16) -> Self {
        self.shared.disk.alua = Some(Alua::new(node));
        self
    }

    /// Takes bytes from a socket, split anywhere, and returns how many it consumed.
    ///
    /// Fewer than all is back-pressure: keep the rest, stop receiving, and offer it again on
    /// [`Event::Resume`]. A closing connection consumes and ignores everything.
    pub fn handle_input(&mut self, id: ConnectionId, input: &[u8], now_ns: u64) -> usize {
        let mut rest = input;
        while let Some(connection) = find(&mut self.connections, id)
            && connection.state == State::Open
        {
            if self.is_stopping {
                return 0;
            }
            match connection.receive(&mut rest, &mut self.shared) {
                Ok(Some(request)) => self.manage(id.index, &request),
                Ok(None) => {
                    if rest.len() < input.len() {
                        connection.note_heard(now_ns);
                    }
                    connection.settle(&mut self.shared);
                    return input.len() - rest.len();
                }
                Err(error) => self.close(id.index, error.into()),
            }
        }
        self.handle_timeout(now_ns);
        input.len()
    }

    /// The next request and its tag, which is below 2³². Requests in flight may share a tag.
    ///
    /// Each needs one [`handle_completion`](Self::handle_completion), even if its connection dies.
    /// Submit it before polling for the next: that order is what keeps a dead connection's write
    /// from overtaking a newer one. While the store is full, leave requests here.
    ///
    /// They come in the order in which their commands became ready, whatever their connections. With
    /// `MAX_REQUESTS_IN_FLIGHT` out, there is none until one ends.
    pub fn poll_request(&mut self) -> Option<(u64, Request)> {
        if self.requests_in_flight == MAX_REQUESTS_IN_FLIGHT {
            return None;
        }
        let next = self.unsent_chores.pop_front().or_else(|| {
            let (index, key) = self.shared.ready.pop_front()?;
            let request = self.connections[index].issue(key, &mut self.shared);
            Some(((index << KEY_BITS | key) as u64, request))
        })?;
        self.requests_in_flight += 1;
        Some(next)
    }

    /// Takes the outcome of a request. A read's buffers are shared, not copied.
    pub fn handle_completion(&mut self, tag: u64, outcome: Outcome<'_>) {
        if tag & CHORE != 0 {
            return self.complete_chore(tag, outcome.is_ok());
        }
        let (index, key) = split_tag(tag);
        let Some(connection) = self.connections.get_mut(index) else { return };
        let Some(completion) = connection.complete(key, outcome, &mut self.shared) else { return };
        self.requests_in_flight -= 1;
        self.connections[index].settle(&mut self.shared);
        if let Some(serial) = completion.drained_serial {
            self.note_drained(index, serial);
        }
        self.tidy_if_drained(index);
    }

    /// Passes on what the gate has to tell an initiator, as a unit attention.
    pub fn handle_notice(&mut self, to: &Initiator, notice: Notice) {
        for (_, connection) in &mut self.connections {
            if connection.is_live() && connection.nexus.host.initiator == *to {
                connection.nexus.raise(notice.into());
                if notice == (Notice::RegistrationPreempted { aborts: true }) {
                    connection.abort(&(0..=u64::MAX), Aborter::OtherSession, &mut self.shared);
                    connection.settle(&mut self.shared);
                }
            }
        }
    }

    /// Takes word of a reset that came through another node.
    pub fn handle_reset(&mut self) {
        for (_, connection) in self.connections.iter_mut().filter(|(_, it)| it.is_live()) {
            connection.nexus.raise(Attention::Reset);
            connection.abort(&(0..=u64::MAX), Aborter::OtherSession, &mut self.shared);
            connection.settle(&mut self.shared);
        }
    }

    /// Whether anyone still waits for the request in flight that has this tag.
    pub fn is_awaited(&self, tag: u64) -> bool {
        let (index, key) = split_tag(tag);
        tag & CHORE != 0 || self.connections.get(index).is_some_and(|it| it.awaits(key))
    }

    /// The next thing to do on a socket. It never names a disconnected connection.
    pub fn poll_event(&mut self) -> Option<(ConnectionId, Event)> {
        self.shared.events.pop_front()
    }

    /// Exchanges an empty queue for the connection's output, and says whether there was any.
    ///
    /// Call it on [`Event::Output`] if no send is in flight, and always when a send has finished:
    /// until the next call, the bytes it gave count as unsent and hold the connection back.
    ///
    /// # Panics
    /// If `empty` is not empty.
    pub fn swap_output(&mut self, id: ConnectionId, empty: &mut SendQueue) -> bool {
        assert!(empty.is_empty(), "the last output has not all been sent");
        if let Some(connection) = find(&mut self.connections, id) {
            connection.swap_output(empty, &mut self.shared);
        }
        !empty.is_empty()
    }

    /// Gives a session its [turn at the budget](ByteBudget::begin_turns).
    pub fn take_turn(&mut self, id: ConnectionId) {
        if let Some(connection) = find(&mut self.connections, id) {
            connection.settle(&mut self.shared);
        }
    }

    /// Whether the session holds memory for data that its host has yet to send.
    pub fn awaits_data(&self, id: ConnectionId) -> bool {
        self.connections.get(id.index).is_some_and(Connection::awaits_data)
    }

    /// Whether any request is in flight or waiting to be polled.
    pub fn has_outstanding_io(&self) -> bool {
        self.requests_in_flight > 0 || !self.shared.ready.is_empty() || !self.chores.is_empty()
    }

    /// Connections that were accepted and have not been disconnected.
    pub fn connection_count(&self) -> usize {
        self.connections.iter().filter(|(_, it)| it.state != State::Disconnected).count()
    }

    pub fn attached_hosts(&self) -> Vec<AttachedHost> {
        let describe = |(_, connection): (usize, &Connection)| AttachedHost {
            initiator_name: connection.nexus.host.pass.host_name.clone(),
            address: connection.peer,
        };
        self.connections.iter().filter(|(_, it)| it.is_live()).map(describe).collect()
    }

    /// Takes a new size. Each host hears of it in answer to its next command.
    pub fn set_size_bytes(&mut self, size_bytes: u64) {
        if std::mem::replace(&mut self.shared.disk.size_bytes, size_bytes) != size_bytes {
            self.raise_everywhere(Attention::CapacityChanged);
        }
    }

    /// Takes the cluster's nodes and the owner. Each host hears of a change as of a new size.
    pub fn set_paths(&mut self, paths: Paths) {
        if self.shared.disk.alua.as_mut().is_some_and(|alua| alua.set_paths(paths)) {
            self.raise_everywhere(Attention::AccessStateChanged);
        }
    }

    /// While this node's path is inaccessible, hosts that know of others are sent to them. The rest
    /// lose their sessions: they hold their commands while they reconnect, perhaps to another node.
    pub fn set_path_state(&mut self, state: PathState) {
        let Some(alua) = &mut self.shared.disk.alua else { return };
        alua.is_stranded = state == PathState::Inaccessible;
        if alua.is_stranded {
            for index in self.indexes() {
                if !self.connections[index].nexus.uses_alua {
                    self.close(index, CloseReason::Stranded);
                }
            }
        }
    }

    /// Tells each host, once, that the pool has passed its soft threshold and is nearly full.
    pub fn warn_of_low_space(&mut self) {
        self.raise_everywhere(Attention::SpaceIsLow);
    }

    fn raise_everywhere(&mut self, attention: Attention) {
        self.connections.iter_mut().for_each(|(_, connection)| connection.nexus.raise(attention));
    }
}

fn split_tag(tag: u64) -> (usize, usize) {
    ((tag >> KEY_BITS) as usize, usize::from(tag as u16))
}

fn find(connections: &mut Slab<Connection>, id: ConnectionId) -> Option<&mut Connection> {
    connections.get_mut(id.index).filter(|it| it.id == id && it.state != State::Disconnected)
}
