//! A subsystem: every controller and queue of one vDisk, on one thread.

mod admin;
mod admission;
mod authentication;
mod lifecycle;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use block::SendQueue;
use slab::Slab;
use uuid::Uuid;
use vdisk::reservation::Reservations;
use vdisk::{ByteBudget, ConnectionId, MAX_NODE, Outcome, Request};

use self::authentication::Turns;
use crate::Event;
use crate::ana::Ana;
use crate::controller::Controller;
use crate::limits::MAX_REQUESTS_IN_FLIGHT;
use crate::namespace::{Namespace, sectors_in};
use crate::queue::{Agenda, Queue, State, Tag};

/// Serves one vDisk, or discovery. The [crate's documentation](crate) gives the calling order.
pub struct Subsystem {
    /// `None` in a discovery subsystem.
    namespace: Option<Namespace>,
    controllers: BTreeMap<u16, Controller>,
    queues: Slab<Queue>,
    agenda: Agenda,
    budget: ByteBudget,
    turns: Turns,
    requests_in_flight: usize,
    next_deadline_ns: Option<u64>,
    last_controller_id: u16,
    last_generation: u64,
    stopping: bool,
}

/// One controller, which is one path from a host.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AttachedHost {
    pub host_nqn: String,
    /// The far end of the admin queue.
    pub address: SocketAddr,
    pub controller_id: u16,
    pub io_queues: usize,
}

impl Subsystem {
    /// Serves a vDisk. Every identifier that hosts see comes from `name` and `uuid`.
    pub fn new(name: &str, uuid: Uuid, size_bytes: u64) -> Self {
        Self { namespace: Some(Namespace::new(name, uuid, size_bytes)), ..Self::discovery() }
    }

    /// Serves [`DISCOVERY_NQN`](crate::DISCOVERY_NQN), and makes no block requests. Follow each
    /// [`accept`](Self::accept) with [`set_discovery_log`](Self::set_discovery_log).
    pub fn discovery() -> Self {
        Self {
            namespace: None,
            controllers: BTreeMap::new(),
            queues: Slab::new(),
            agenda: Agenda::default(),
            budget: ByteBudget::default(),
            turns: Turns::new(),
            requests_in_flight: 0,
            next_deadline_ns: None,
            last_controller_id: 0,
            last_generation: 0,
            stopping: false,
        }
    }

    /// Has connections accepted from now on draw on `budget`, in place of the subsystem's own.
    pub fn with_budget(self, budget: &ByteBudget) -> Self {
        Self { budget: budget.clone(), ..self }
    }

    /// Has hosts see the reservations that the vDisk's gate keeps.
    pub fn with_reservations(mut self, reservations: &Reservations) -> Self {
        if let Some(namespace) = &mut self.namespace {
            namespace.reservations = reservations.clone();
        }
        self
    }

    /// Tells hosts that the namespace is write protected. It is the gate that refuses their writes.
    pub fn with_read_only(mut self, is_read_only: bool) -> Self {
        if let Some(namespace) = &mut self.namespace {
            namespace.is_read_only = is_read_only;
        }
        self
    }

    /// Makes this one node's part of a subsystem that spans a cluster, and reports ANA.
    ///
    /// # Panics
    /// Unless `node` is from 1 to [`MAX_NODE`].
    pub fn with_node(mut self, node: u16) -> Self {
        assert!((1..=MAX_NODE).contains(&node));
        if let Some(namespace) = &mut self.namespace {
            namespace.ana = Some(Ana::new(node));
        }
        self
    }

    /// Takes bytes from a socket, split anywhere, and returns how many it consumed.
    ///
    /// Fewer than all is back-pressure: keep the rest, stop receiving, and offer it again on
    /// [`Event::Resume`]. A closing connection consumes and ignores everything.
    pub fn handle_input(&mut self, connection: ConnectionId, input: &[u8], now_ns: u64) -> usize {
        // A late write from a host that is taken for dead must not get in ahead of the timer.
        self.handle_timeout(now_ns);
        let mut rest = input;
        while let Some(queue) = find(&mut self.queues, connection).filter(|queue| queue.is_open()) {
            if self.stopping && !queue.is_admin() {
                return 0;
            }
            match queue.receive(&mut rest, self.namespace.as_ref(), &mut self.agenda) {
                Ok(Some((sqe, data))) => {
                    self.execute_control(
                        connection.index,
                        &sqe,
                        data.as_deref().unwrap_or_default(),
                        now_ns,
                    );
                }
                Ok(None) => {
                    queue.notify(&mut self.agenda);
                    return input.len() - rest.len();
                }
                Err(reason) => self.close(connection.index, reason, now_ns),
            }
        }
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
        let namespace = self.namespace.as_ref()?;
        let tag = self.agenda.ready.pop_front()?;
        self.requests_in_flight += 1;
        let request = self.queues[tag.connection].issue(tag.command, namespace, &mut self.agenda);
        Some((tag.into(), request))
    }

    /// Takes the result of a request. A read's buffers are shared, not copied.
    pub fn handle_completion(&mut self, tag: u64, result: Outcome<'_>) {
        let tag = Tag::from(tag);
        let controller = || self.controllers.get(&self.queues.get(tag.connection)?.controller_id?);
        let delays_retries = result.is_err() && controller().is_some_and(|it| it.delays_retries);
        if let Some(queue) = self.queues.get_mut(tag.connection)
            && let Some(namespace) = &mut self.namespace
            && queue.complete(tag.command, result, delays_retries, namespace, &mut self.agenda)
        {
            self.requests_in_flight -= 1;
            self.forget_if_finished(tag.connection);
        }
    }

    /// Whether a host still waits for the request in flight that has this tag.
    pub fn is_awaited(&self, tag: u64) -> bool {
        self.queues.get(Tag::from(tag).connection).is_some_and(Queue::is_open)
    }

    /// The next thing to do on a socket. It never names a disconnected connection.
    pub fn poll_event(&mut self) -> Option<(ConnectionId, Event)> {
        self.agenda.events.pop_front()
    }

    /// Exchanges an empty queue for the connection's output, and says whether there was any.
    ///
    /// Call it on [`Event::Output`] if no send is in flight, and always when a send has finished:
    /// until the next call, the bytes it gave count as unsent and hold the connection back.
    ///
    /// # Panics
    /// If `empty` is not empty.
    pub fn swap_output(&mut self, connection: ConnectionId, empty: &mut SendQueue) -> bool {
        assert!(empty.is_empty(), "the last output has not all been sent");
        if let Some(queue) = find(&mut self.queues, connection) {
            queue.swap_output(empty, &mut self.agenda);
        }
        !empty.is_empty()
    }

    /// Gives a connection its [turn at the budget](ByteBudget::begin_turns).
    pub fn take_turn(&mut self, connection: ConnectionId) {
        if let Some(queue) = find(&mut self.queues, connection) {
            queue.take_turn(&mut self.agenda);
        }
    }

    /// Whether the connection holds memory for data that its host has yet to send.
    pub fn awaits_data(&self, connection: ConnectionId) -> bool {
        self.queues.get(connection.index).is_some_and(Queue::awaits_data)
    }

    /// Whether any block request is in flight or waiting to be polled.
    pub fn has_outstanding_io(&self) -> bool {
        self.requests_in_flight > 0 || !self.agenda.ready.is_empty()
    }

    /// Connections that were accepted and have not been disconnected.
    pub fn connection_count(&self) -> usize {
        self.queues.iter().filter(|(_, queue)| queue.state != State::Disconnected).count()
    }

    pub fn attached_hosts(&self) -> Vec<AttachedHost> {
        let describe = |controller: &Controller| AttachedHost {
            host_nqn: controller.host_nqn.clone(),
            address: self.queues[controller.admin_connection].host_address,
            controller_id: controller.id,
            io_queues: self
                .queues_of(controller.id)
                .filter(|q| q.is_open() && q.is_admitted() && !q.is_admin())
                .count(),
        };
        self.controllers.values().map(describe).collect()
    }

    /// Sets how much of the vDisk is allocated (NUSE). Until then hosts are told that all of it is.
    pub fn set_used_bytes(&mut self, used_bytes: u64) {
        if let Some(namespace) = &mut self.namespace {
            namespace.used_sectors = Some(sectors_in(used_bytes));
        }
    }

    fn queues_of(&self, controller_id: u16) -> impl Iterator<Item = &Queue> {
        let queues = self.queues.iter().map(|(_, queue)| queue);
        queues.filter(move |queue| queue.controller_id == Some(controller_id))
    }

    fn open_queues(&self) -> impl Iterator<Item = &Queue> {
        self.queues.iter().map(|(_, queue)| queue).filter(|queue| queue.is_open())
    }

    fn forget_if_finished(&mut self, index: usize) {
        if self.queues[index].is_finished() {
            self.queues.remove(index);
        }
    }
}

fn find(queues: &mut Slab<Queue>, id: ConnectionId) -> Option<&mut Queue> {
    queues.get_mut(id.index).filter(|queue| queue.id == id && queue.state != State::Disconnected)
}
