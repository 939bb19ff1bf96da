//! A subsystem: every controller and queue of one vDisk, on one thread.
//!
//! Until it has authenticated, a connection is an applicant. It has no controller and replaces no
//! queue, and counts only against the limits on applicants.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use block::SendQueue;
use slab::Slab;
use smart_default::SmartDefault;
use vdisk::frontend::{
    AttachRequest, AttachedHost, Channel, ConnectionId, Dispatch, Event, ExportConfig, FrontEnd,
    Sockets, Tag,
};
use vdisk::reservation::Notice;
use vdisk::{ByteBudget, Credentials, Initiator, Outcome, Pass, PathState, Request};

use crate::ana::Ana;
use crate::auth::{AuthFailure, Exchange, Pacer};
use crate::close_reason::CloseReason;
use crate::command::{AUTH_RECEIVE_FCTYPE, AUTH_SEND_FCTYPE, CONNECT_FCTYPE, Reply, Sqe, Status};
use crate::connect::{Connect, Refusal};
use crate::controller::{Controller, events};
use crate::discovery::{DISCOVERY_NQN, DiscoveryEntry, DiscoveryLog};
use crate::limits::*;
use crate::namespace::{Namespace, subsystem_nqn};
use crate::queue::Queue;
use crate::transport::{Reason, Transport};

/// Higher ids are reserved.
const MAX_CONTROLLER_ID: u16 = 0xffef;
/// That of a connection whose Connect was refused. Real ids begin at 1.
const NO_CONTROLLER: u16 = 0;
/// ATR, in the result of Connect.
const AUTHENTICATION_REQUIRED: u64 = 1 << 17;

/// A queue, and its standing in the subsystem.
struct Connection<T> {
    queue: Queue<T>,
    connect: Connect,
    controller_id: u16,
    /// It applies until the queue is admitted.
    auth_deadline_ns: u64,
    /// `None` if the host has nothing to prove.
    exchange: Option<Box<Exchange>>,
}

impl<T: Transport> Connection<T> {
    fn is_serving(&self) -> bool {
        self.queue.is_open() && self.queue.is_admitted()
    }

    fn is_applicant(&self) -> bool {
        self.queue.is_open() && !self.queue.is_admitted()
    }

    fn is_io_queue_of(&self, controller_id: u16) -> bool {
        self.controller_id == controller_id && !self.queue.is_admin()
    }

    /// If it waits for an exponentiation, how long a turn that needs.
    fn turn(&self) -> Option<(IpAddr, ConnectionId, u64)> {
        let channel = Some(self.queue.channel()).filter(|it| it.is_open())?;
        Some((channel.peer().ip(), channel.id(), self.exchange.as_ref()?.turn_ns()?))
    }
}

/// Serves one vDisk, or discovery.
#[derive(SmartDefault)]
pub struct Subsystem<T> {
    /// `None` in a discovery subsystem.
    namespace: Option<Namespace>,
    controllers: BTreeMap<u16, Controller>,
    connections: Slab<Connection<T>>,
    dispatch: Dispatch,
    budget: ByteBudget,
    #[default(Pacer::of_this_thread())]
    pacer: Pacer,
    next_deadline_ns: Option<u64>,
    last_controller_id: u16,
    is_stopping: bool,
}

#[allow(private_bounds, reason = "only this crate has transports")]
impl<T: Transport> Subsystem<T> {
    pub fn new(config: &ExportConfig) -> Self {
        Self { namespace: Some(Namespace::new(config)), ..Self::discovery(&config.budget) }
    }

    /// Serves [`DISCOVERY_NQN`], and makes no block requests. Follow each new connection with
    /// [`set_discovery_log`](Self::set_discovery_log).
    pub fn discovery(budget: &ByteBudget) -> Self {
        Self { budget: budget.clone(), ..Self::default() }
    }

    /// Sets what a discovery connection lists: only what its host may attach, at addresses it can
    /// reach. `generation` must rise whenever the entries change; a host that stays connected is
    /// then sent a notice.
    pub fn set_discovery_log(
        &mut self,
        id: ConnectionId,
        generation: u64,
        entries: Vec<DiscoveryEntry>,
    ) {
        if let Some(it) = find(&mut self.connections, id).filter(|it| it.queue.is_open())
            && let Some(controller) = self.controllers.get_mut(&it.controller_id)
        {
            controller.set_discovery_log(DiscoveryLog { trtype: T::TRTYPE, generation, entries });
            report_events(controller, &mut it.queue, &mut self.dispatch);
        }
    }

    /// Connections that were accepted and have not been disconnected.
    pub fn connection_count(&self) -> usize {
        self.all().filter(|it| it.queue.channel().is_connected()).count()
    }

    fn all(&self) -> impl Iterator<Item = &Connection<T>> {
        self.connections.iter().map(|(_, it)| it)
    }

    fn of_controller(&self, controller_id: u16) -> impl Iterator<Item = &Connection<T>> {
        self.all().filter(move |it| it.controller_id == controller_id)
    }

    fn check_admission(&self, connect: &Connect) -> Result<(), Refusal> {
        let nqn = self.namespace.as_ref().map_or(DISCOVERY_NQN, |it| it.subsystem_nqn());
        let is_full = self.all().filter(|it| it.queue.is_admitted()).count() >= MAX_CONNECTIONS
            || connect.queue_id == 0 && self.controllers.len() == MAX_CONTROLLERS;
        if connect.subsystem_nqn != nqn {
            Err(Refusal::UnknownSubsystem)
        } else if self.namespace.is_none() && connect.queue_id != 0 {
            Err(Refusal::InvalidQueueId)
        } else if self.is_stopping || is_full {
            Err(Refusal::Busy)
        } else if connect.queue_id == 0 {
            Ok(())
        } else {
            let controller = self.controllers.get(&connect.controller_id).filter(|it| {
                let first = &self.connections[it.admin_connection()].connect;
                first.host_nqn == connect.host_nqn && first.host_id == connect.host_id
            });
            let controller = controller.ok_or(Refusal::UnknownController)?;
            if controller.takes_io() { Ok(()) } else { Err(Refusal::ControllerNotReady) }
        }
    }

    fn controller_id_for(&mut self, connect: &Connect) -> Result<u16, Refusal> {
        if connect.queue_id != 0 {
            return Ok(connect.controller_id);
        }
        // Ids go round, so that a late Connect for a dead controller does not find its successor.
        let ana = self.namespace.as_ref().and_then(|namespace| namespace.ana().as_ref());
        let (first, last) = ana.map_or(1..=MAX_CONTROLLER_ID, Ana::controller_ids).into_inner();
        self.last_controller_id = (first.max(self.last_controller_id + 1)..=last)
            .chain(first..=self.last_controller_id)
            .find(|&id| self.of_controller(id).next().is_none())
            .ok_or(Refusal::Busy)?;
        Ok(self.last_controller_id)
    }

    /// Gives a connection that has nothing more to prove its place, if it has none yet.
    fn admit_applicant(&mut self, index: usize, now_ns: u64) {
        let Connection { queue, connect, controller_id, .. } = &self.connections[index];
        if queue.is_admitted() {
            return;
        }
        // Others may have taken the room while it authenticated.
        if let Err(refusal) = self.check_admission(connect) {
            return self.close(index, refusal.into());
        }
        let (id, queue_id) = (*controller_id, connect.queue_id);
        let create = || Controller::new(id, index, connect, self.namespace.is_none(), now_ns);
        let controller = self.controllers.entry(id).or_insert_with(create);
        // Linux before 6.7 sends no Keep Alive until all of its I/O queues are up.
        controller.restart_keep_alive(now_ns);
        self.connections[index].queue.admit(controller.errors());
        // The host has given up on any old connection, though word of that may not be here yet.
        self.close_each(CloseReason::Replaced, |it| {
            let is_other = it.queue.channel().id().index != index;
            it.is_io_queue_of(id) && it.connect.queue_id == queue_id && is_other
        });
    }

    /// Makes room for one more applicant, at the expense of the address that has the most.
    fn make_room_for_applicant(&mut self) {
        let applicants = || self.all().filter(|it| it.is_applicant()).map(|it| it.queue.channel());
        if applicants().count() < MAX_APPLICANTS {
            return;
        }
        let mut counts = BTreeMap::<_, usize>::new();
        applicants().for_each(|it| *counts.entry(it.peer().ip()).or_default() += 1);
        let rank = |it: &&Channel| (counts[&it.peer().ip()], Reverse(it.id().generation));
        if let Some(index) = applicants().max_by_key(rank).map(|it| it.id().index) {
            self.close(index, AuthFailure::CrowdedOut.into());
        }
    }

    /// Carries out an admin or Fabrics command, or any command of an applicant.
    fn execute(&mut self, index: usize, sqe: &Sqe, data: &[u8], now_ns: u64) {
        let queue = &mut self.connections[index].queue;
        match sqe.fctype() {
            Some(AUTH_SEND_FCTYPE | AUTH_RECEIVE_FCTYPE) => {
                self.execute_auth(index, sqe, data, now_ns)
            }
            _ if !queue.is_admitted() => queue.respond(sqe, Status::AUTHENTICATION_REQUIRED),
            _ if queue.is_admin() => self.execute_admin(index, sqe, data, now_ns),
            Some(CONNECT_FCTYPE) => queue.respond(sqe, Status::COMMAND_SEQUENCE_ERROR),
            _ => queue.respond(sqe, Status::INVALID_OPCODE),
        }
    }

    fn execute_auth(&mut self, index: usize, sqe: &Sqe, data: &[u8], now_ns: u64) {
        let waiting_ns: u64 = self.all().filter_map(Connection::turn).map(|turn| turn.2).sum();
        let is_busy = self.pacer.backlog_ns(now_ns) + waiting_ns > BUSY_BACKLOG_NS;
        let Connection { queue, exchange, .. } = &mut self.connections[index];
        let exchange = exchange.as_mut().ok_or(Status::INVALID_OPCODE);
        let outcome = exchange.and_then(|it| it.execute(sqe, data, is_busy));
        queue.answer(sqe, outcome.as_ref().map(|it| &it.0).map_err(|&status| status));
        match outcome {
            Ok((_, None)) => self.take_turns(now_ns),
            Ok((_, Some(Ok(())))) => self.admit_applicant(index, now_ns),
            Ok((_, Some(Err(failure)))) => self.close(index, failure.into()),
            Err(_) => {}
        }
        self.update_deadline(now_ns);
    }

    /// Does the exponentiation that is due, if any, and books the next.
    fn take_turns(&mut self, now_ns: u64) {
        while self.pacer.deadline_ns().is_none_or(|start_ns| start_ns <= now_ns) {
            if let Some(id) = self.pacer.take_booking()
                && let Some(it) = find(&mut self.connections, id).filter(|it| it.queue.is_open())
                && let Some(cid) = it.exchange.as_mut().and_then(|it| it.take_turn())
            {
                it.queue.post(cid, Status::SUCCESS, 0);
                it.queue.notify(&mut self.dispatch);
            }
            let waiting = self.connections.iter().filter_map(|(_, it)| it.turn());
            if !self.pacer.book_next(waiting, now_ns) {
                return;
            }
        }
    }

    fn execute_admin(&mut self, index: usize, sqe: &Sqe, data: &[u8], now_ns: u64) {
        let id = self.connections[index].controller_id;
        let is_draining = self.of_controller(id).any(|it| it.queue.is_draining());
        let controller =
            self.controllers.get_mut(&id).expect("it lasts while its admin queue does");
        let reply = controller.execute(sqe, data, self.namespace.as_ref(), is_draining, now_ns);
        let queue = &mut self.connections[index].queue;
        queue.answer(sqe, reply.as_ref().map_err(|&status| status));
        report_events(controller, queue, &mut self.dispatch);
        let mut stop_io = |reason| self.close_each(reason, |it| it.is_io_queue_of(id));
        match reply {
            Ok(Reply::Reset) => stop_io(CloseReason::ControllerReset),
            Ok(Reply::Shutdown) => stop_io(CloseReason::ControllerShutdown),
            Ok(Reply::Abort { queue_id, cid }) => {
                let is_not_aborted = !self.abort(id, queue_id, cid);
                let queue = &mut self.connections[index].queue;
                queue.post(sqe.cid(), Status::SUCCESS, is_not_aborted.into());
            }
            _ => {}
        }
        self.update_deadline(now_ns);
    }

    fn abort(&mut self, controller_id: u16, queue_id: u16, cid: u16) -> bool {
        let found = self.connections.iter_mut().find(|(_, it)| {
            it.controller_id == controller_id && it.connect.queue_id == queue_id && it.is_serving()
        });
        let Some((_, Connection { queue, .. })) = found else { return false };
        let Some(controller) = self.controllers.get_mut(&controller_id) else { return false };
        if queue.is_admin() && controller.events_mut().unpark(cid) {
            queue.post(cid, Status::ABORTED, 0);
            return true;
        }
        queue.abort(cid, &mut self.dispatch)
    }

    fn raise_everywhere(&mut self, kind: events::Kind) {
        for controller in self.controllers.values_mut() {
            controller.events_mut().raise(kind);
            let queue = &mut self.connections[controller.admin_connection()].queue;
            report_events(controller, queue, &mut self.dispatch);
        }
    }

    /// It also starts the timers of connections that have just closed, and so follows any close.
    fn update_deadline(&mut self, now_ns: u64) {
        let queues = self.connections.iter_mut().map(|(_, it)| &mut it.queue);
        let close = queues.filter_map(|it| it.run_close_timer(now_ns, &mut self.dispatch)).min();
        let keep_alives = self.controllers.values().filter_map(Controller::deadline_ns);
        let applicants = self.all().filter(|it| it.is_applicant()).map(|it| it.auth_deadline_ns);
        self.next_deadline_ns =
            keep_alives.chain(close).chain(applicants).chain(self.pacer.deadline_ns()).min();
    }

    /// Closes an open connection. An admin queue takes its controller with it.
    fn close(&mut self, index: usize, reason: Reason<T>) {
        let Connection { queue, controller_id, .. } = &mut self.connections[index];
        queue.close(reason, &mut self.dispatch);
        if let Some(id) = queue.is_admin().then_some(*controller_id) {
            self.end_association(id, CloseReason::AdminQueueLost);
        }
    }

    /// Closes those of a controller's queues that are still open, its admin queue first.
    fn end_association(&mut self, controller_id: u16, reason: Reason<T>) {
        if let Some(controller) = self.controllers.remove(&controller_id) {
            self.connections[controller.admin_connection()].queue.close(reason, &mut self.dispatch);
        }
        self.close_each(reason, |it| it.is_io_queue_of(controller_id));
    }

    fn close_each(&mut self, reason: Reason<T>, matches: impl Fn(&Connection<T>) -> bool) {
        for (_, it) in self.connections.iter_mut().filter(|(_, it)| matches(it)) {
            it.queue.close(reason, &mut self.dispatch);
        }
    }

    fn forget_if_finished(&mut self, index: usize) {
        if self.connections[index].queue.is_finished() {
            self.connections.remove(index);
        }
    }
}

impl<T: Transport> FrontEnd for Subsystem<T> {
    fn poll_request(&mut self) -> Option<(u64, Request)> {
        let namespace = self.namespace.as_ref()?;
        let tag = self.dispatch.start_next()?;
        let queue = &mut self.connections[tag.connection].queue;
        Some((tag.into(), queue.issue(tag.command, namespace, &mut self.dispatch)))
    }

    fn handle_completion(&mut self, tag: u64, outcome: Outcome<'_>) {
        let tag = Tag::from(tag);
        let Some(it) = self.connections.get_mut(tag.connection) else { return };
        let controller = || self.controllers.get(&it.controller_id);
        let delays = outcome.is_err() && controller().is_some_and(Controller::delays_retries);
        if let Some(namespace) = &mut self.namespace
            && it.queue.complete(tag.command, outcome, delays, namespace, &mut self.dispatch)
        {
            self.dispatch.note_ended();
            self.forget_if_finished(tag.connection);
        }
    }

    fn is_awaited(&self, tag: u64) -> bool {
        self.connections.get(Tag::from(tag).connection).is_some_and(|it| it.queue.is_open())
    }

    fn has_outstanding_io(&self) -> bool {
        self.dispatch.has_outstanding_io()
    }

    fn handle_notice(&mut self, to: &Initiator, notice: Notice) {
        for (_, it) in &mut self.connections {
            if !it.is_serving() || it.queue.initiator() != to {
                continue;
            }
            if !it.queue.is_admin() && notice == (Notice::RegistrationPreempted { aborts: true }) {
                it.queue.abort_all(&mut self.dispatch);
            } else if it.queue.is_admin()
                && let Some(controller) = self.controllers.get_mut(&it.controller_id)
            {
                controller.events_mut().add_notification(notice);
                report_events(controller, &mut it.queue, &mut self.dispatch);
            }
        }
    }

    fn set_size_bytes(&mut self, size_bytes: u64) {
        if self.namespace.as_mut().is_some_and(|it| it.set_size_bytes(size_bytes)) {
            self.raise_everywhere(events::NAMESPACE);
        }
    }

    fn set_used_bytes(&mut self, used_bytes: u64) {
        if let Some(namespace) = &mut self.namespace {
            namespace.set_used_bytes(used_bytes);
        }
    }

    fn set_path_state(&mut self, state: PathState) {
        let ana = self.namespace.as_mut().and_then(|namespace| namespace.ana_mut().as_mut());
        if ana.is_some_and(|ana| ana.set_state(state)) {
            self.raise_everywhere(events::ANA);
        }
    }

    fn attached_hosts(&self) -> Vec<AttachedHost> {
        let describe = |(&id, controller): (&u16, &Controller)| {
            let admin = &self.connections[controller.admin_connection()];
            let connections = self.of_controller(id).filter(|it| it.is_serving()).count();
            let (name, address) = (admin.connect.host_nqn.clone(), admin.queue.channel().peer());
            AttachedHost { name, address, id, connections }
        };
        self.controllers.iter().map(describe).collect()
    }

    fn next_deadline_ns(&self) -> Option<u64> {
        self.next_deadline_ns
    }

    fn handle_timeout(&mut self, now_ns: u64) {
        let is_due = |deadline_ns: Option<u64>| deadline_ns.is_some_and(|due_ns| due_ns <= now_ns);
        if !is_due(self.next_deadline_ns) {
            return;
        }
        while let Some((&id, _)) = self.controllers.iter().find(|it| is_due(it.1.deadline_ns())) {
            self.end_association(id, CloseReason::KeepAliveExpired);
        }
        let is_late = |it: &Connection<T>| it.is_applicant() && it.auth_deadline_ns <= now_ns;
        self.close_each(AuthFailure::TimedOut.into(), is_late);
        self.take_turns(now_ns);
        self.update_deadline(now_ns);
    }

    /// Admin queues run on.
    fn stop_taking_commands(&mut self) {
        self.is_stopping = true;
    }

    fn close_all(&mut self, now_ns: u64) {
        self.stop_taking_commands();
        while let Some(&controller_id) = self.controllers.keys().next() {
            self.end_association(controller_id, CloseReason::SubsystemClosed);
        }
        self.close_each(CloseReason::SubsystemClosed, Connection::is_applicant);
        self.update_deadline(now_ns);
    }

    fn sockets(&mut self) -> Option<&mut dyn Sockets> {
        Some(self)
    }
}

impl<T: Transport> Sockets for Subsystem<T> {
    fn accept(
        &mut self,
        request: Box<dyn AttachRequest>,
        pass: Pass,
        seed: [u8; 32],
        peer: SocketAddr,
        now_ns: u64,
    ) -> ConnectionId {
        self.handle_timeout(now_ns);
        let (connect, transport) = T::open(request);
        let id = self.dispatch.new_id(self.connections.vacant_key());
        let exchange = pass.credentials.as_ref().map(|it| Exchange::new(connect.clone(), it, seed));
        let mut queue = Queue::new(Channel::new(id, peer, &self.budget), &connect, transport, pass);
        let admitted = self.check_admission(&connect).and_then(|()| {
            // Nobody could prove a secret that is not a key.
            let exchange = exchange.transpose().map_err(|_| Refusal::HostNotAllowed)?;
            Ok((self.controller_id_for(&connect)?, exchange.map(Box::new)))
        });
        match admitted {
            Ok((cntlid, None)) => queue.post(connect.cid, Status::SUCCESS, cntlid.into()),
            Ok((cntlid, Some(_))) => {
                let result = u64::from(cntlid) | AUTHENTICATION_REQUIRED;
                queue.post(connect.cid, Status::SUCCESS, result);
                self.make_room_for_applicant();
            }
            Err(refusal) => {
                queue.send(&refusal.completion(connect.cid));
                queue.close(refusal.into(), &mut self.dispatch);
            }
        }
        queue.notify(&mut self.dispatch);
        let has_nothing_to_prove = matches!(admitted, Ok((_, None)));
        let (controller_id, exchange) = admitted.unwrap_or((NO_CONTROLLER, None));
        let auth_deadline_ns = now_ns.saturating_add(AUTH_TIMEOUT_NS);
        let connection = Connection { queue, connect, controller_id, auth_deadline_ns, exchange };
        self.connections.insert(connection);
        if has_nothing_to_prove {
            self.admit_applicant(id.index, now_ns);
        }
        self.update_deadline(now_ns);
        id
    }

    fn handle_input(&mut self, id: ConnectionId, input: &[u8], now_ns: u64) -> usize {
        // A late write from a host that is taken for dead must not get in ahead of the timer.
        self.handle_timeout(now_ns);
        let mut rest = input;
        while let Some(Connection { queue, .. }) = find(&mut self.connections, id)
            && queue.is_open()
        {
            if self.is_stopping && !queue.is_admin() {
                return 0;
            }
            match T::read(&mut rest, queue, self.namespace.as_ref(), &mut self.dispatch) {
                Ok(Some((sqe, data))) => {
                    self.execute(id.index, &sqe, data.as_deref().unwrap_or_default(), now_ns);
                }
                Ok(None) => {
                    queue.notify(&mut self.dispatch);
                    return input.len() - rest.len();
                }
                Err(reason) => {
                    self.close(id.index, reason);
                    self.update_deadline(now_ns);
                }
            }
        }
        input.len()
    }

    fn swap_output(&mut self, id: ConnectionId, empty: &mut SendQueue) -> bool {
        if let Some(it) = find(&mut self.connections, id) {
            it.queue.swap_output(empty, &mut self.dispatch);
        }
        !empty.is_empty()
    }

    fn handle_disconnect(&mut self, id: ConnectionId, now_ns: u64) {
        let Some(it) = find(&mut self.connections, id) else { return };
        let ended = (it.queue.is_open() && it.queue.is_admin()).then_some(it.controller_id);
        it.queue.disconnect(&mut self.dispatch);
        if let Some(controller_id) = ended {
            self.end_association(controller_id, CloseReason::AdminQueueLost);
        }
        self.forget_if_finished(id.index);
        self.update_deadline(now_ns);
    }

    fn poll_event(&mut self) -> Option<(ConnectionId, Event)> {
        self.dispatch.poll_event()
    }

    fn take_turn(&mut self, id: ConnectionId) {
        if let Some(it) = find(&mut self.connections, id) {
            it.queue.take_turn(&mut self.dispatch);
        }
    }

    fn awaits_data(&self, id: ConnectionId) -> bool {
        self.connections.get(id.index).is_some_and(|it| it.queue.awaits_data())
    }

    /// Linux authenticates its live queues again as soon as it is given a new key.
    fn set_credentials(&mut self, id: ConnectionId, credentials: &Credentials) {
        if let Some(Connection { exchange: Some(it), .. }) = find(&mut self.connections, id) {
            it.set_keys(credentials);
        }
    }

    fn list_vdisks(
        &mut self,
        id: ConnectionId,
        generation: u64,
        names: &[&str],
        (port_id, address): (u16, SocketAddr),
    ) {
        let entry = |name: &&str| DiscoveryEntry::new(subsystem_nqn(name), address, port_id);
        self.set_discovery_log(id, generation, names.iter().map(entry).collect());
    }
}

fn find<T>(all: &mut Slab<Connection<T>>, id: ConnectionId) -> Option<&mut Connection<T>> {
    all.get_mut(id.index).filter(|it| it.queue.channel().answers_to(id))
}

fn report_events<T: Transport>(
    controller: &mut Controller,
    admin_queue: &mut Queue<T>,
    dispatch: &mut Dispatch,
) {
    while let Some((cid, result)) = controller.events_mut().take_completion() {
        admin_queue.post(cid, Status::SUCCESS, result);
        admin_queue.notify(dispatch);
    }
}
