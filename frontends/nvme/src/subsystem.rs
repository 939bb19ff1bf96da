//! A subsystem: every controller and queue of one vDisk, on one thread.
//!
//! Until it has authenticated, a connection is an applicant. It has no controller and replaces no
//! queue, and counts only against the limits on applicants.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::SocketAddr;

use slab::Slab;
use vdisk::frontend::{
    AttachedHost, ConnectionId, Dispatch, Event, ExportConfig, FrontEnd, Sockets, Tag,
};
use vdisk::reservation::Notice;
use vdisk::{ByteBudget, Credentials, Initiator, Outcome, Pass, PathState, Request};

use crate::ana::Ana;
use crate::auth::{AuthFailure, AuthReply, Authenticator, Pacer};
use crate::close_reason::CloseReason;
use crate::command::{AUTH_RECEIVE_FCTYPE, AUTH_SEND_FCTYPE, CONNECT_FCTYPE, Sqe, Status};
use crate::connect::{Connect, Refusal};
use crate::controller::{Controller, Reply, events};
use crate::discovery::{DISCOVERY_NQN, DiscoveryEntry, DiscoveryLog};
use crate::limits::*;
use crate::namespace::{Namespace, sectors_in};
use crate::queue::{Control, Queue, Reason, State};
use crate::transport::Transport;

/// Higher ids are reserved.
const MAX_CONTROLLER_ID: u16 = 0xffef;
/// ATR, in the result of Connect.
const AUTHENTICATION_REQUIRED: u64 = 1 << 17;

/// A queue, and its standing in the subsystem.
struct Connection<T> {
    queue: Queue<T>,
    peer: SocketAddr,
    /// `None` if Connect was refused.
    controller_id: Option<u16>,
    applicant: Option<Box<Applicant>>,
    /// `None` if the host has nothing to prove.
    authenticator: Option<Box<Authenticator>>,
}

struct Applicant {
    connect: Connect,
    deadline_ns: u64,
}

impl<T: Transport> Connection<T> {
    /// Whether it has, or had, a place in a controller.
    fn is_admitted(&self) -> bool {
        self.controller_id.is_some() && self.applicant.is_none()
    }

    fn is_serving(&self) -> bool {
        self.queue.is_open() && self.is_admitted()
    }

    fn auth_deadline_ns(&self) -> Option<u64> {
        Some(self.applicant.as_ref()?.deadline_ns)
    }

    fn turn_ns(&self) -> Option<u64> {
        self.authenticator.as_ref()?.turn_ns()
    }
}

/// Serves one vDisk, or discovery.
pub struct Subsystem<T: Transport> {
    /// `None` in a discovery subsystem.
    namespace: Option<Namespace>,
    controllers: BTreeMap<u16, Controller>,
    connections: Slab<Connection<T>>,
    dispatch: Dispatch,
    budget: ByteBudget,
    pacer: Pacer,
    next_deadline_ns: Option<u64>,
    last_controller_id: u16,
    is_stopping: bool,
}

impl<T: Transport> Subsystem<T> {
    pub fn new(config: &ExportConfig) -> Self {
        Self { namespace: Some(Namespace::new(config)), ..Self::discovery(&config.budget) }
    }

    /// Serves [`DISCOVERY_NQN`], and makes no block requests. Follow each new connection with
    /// [`set_discovery_log`](Self::set_discovery_log).
    pub fn discovery(budget: &ByteBudget) -> Self {
        Self {
            namespace: None,
            controllers: BTreeMap::new(),
            connections: Slab::new(),
            dispatch: Dispatch::default(),
            budget: budget.clone(),
            pacer: Pacer::of_this_thread(),
            next_deadline_ns: None,
            last_controller_id: 0,
            is_stopping: false,
        }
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
            && let Some(controller) = it.controller_id.and_then(|id| self.controllers.get_mut(&id))
        {
            controller.set_discovery_log(DiscoveryLog { trtype: T::TRTYPE, generation, entries });
            report_events(controller, &mut it.queue, &mut self.dispatch);
        }
    }

    /// Connections that were accepted and have not been disconnected.
    pub fn connection_count(&self) -> usize {
        self.all().filter(|it| it.queue.state() != State::Disconnected).count()
    }

    /// Takes over a connection whose host may attach, and answers its Connect command.
    pub(crate) fn connect(
        &mut self,
        connect: Connect,
        transport: T,
        pass: Pass,
        seed: [u8; 32],
        peer: SocketAddr,
        now_ns: u64,
    ) -> ConnectionId {
        self.expire(now_ns);
        let id = self.dispatch.new_id(self.connections.vacant_key());
        let keyed = pass.credentials.as_ref().map(|it| Authenticator::new(&connect, it, seed));
        let queue = Queue::new(id, &connect, transport, pass, &self.budget);
        let mut it =
            Connection { queue, peer, controller_id: None, applicant: None, authenticator: None };
        let admitted = self.check_admission(&connect).and_then(|()| {
            // Nobody could prove a secret that is not a key.
            let authenticator = keyed.transpose().map_err(|_| Refusal::HostNotAllowed)?;
            Ok((self.controller_id_for(&connect)?, authenticator))
        });
        match admitted {
            Ok((controller_id, authenticator)) => {
                let must_authenticate = authenticator.is_some();
                let flags = if must_authenticate { AUTHENTICATION_REQUIRED } else { 0 };
                it.queue.post(connect.cid, Status::SUCCESS, u64::from(controller_id) | flags);
                it.queue.notify(&mut self.dispatch);
                it.controller_id = Some(controller_id);
                it.authenticator = authenticator.map(Box::new);
                let deadline_ns = now_ns.saturating_add(AUTH_TIMEOUT_NS);
                it.applicant = Some(Box::new(Applicant { connect, deadline_ns }));
                if must_authenticate {
                    self.make_room_for_applicant(now_ns);
                }
                self.connections.insert(it);
                if !must_authenticate {
                    self.admit_applicant(id.index, now_ns);
                }
            }
            Err(refusal) => {
                it.queue.transport().send_completion(&refusal.completion(connect.cid));
                it.queue.close(refusal.into(), now_ns, &mut self.dispatch);
                self.connections.insert(it);
            }
        }
        self.update_deadline();
        id
    }

    /// Has `read` feed a queue until it has no more commands for the subsystem to carry out. Returns
    /// whether the connection is open.
    pub(crate) fn receive(
        &mut self,
        id: ConnectionId,
        now_ns: u64,
        mut read: impl FnMut(
            &mut Queue<T>,
            Option<&Namespace>,
            &mut Dispatch,
        ) -> Result<Option<Control>, Reason<T>>,
    ) -> bool {
        // A late write from a host that is taken for dead must not get in ahead of the timer.
        self.expire(now_ns);
        while let Some(Connection { queue, .. }) = find(&mut self.connections, id)
            && queue.is_open()
        {
            if self.is_stopping && !queue.is_admin() {
                return true;
            }
            match read(queue, self.namespace.as_ref(), &mut self.dispatch) {
                Ok(Some((sqe, data))) => {
                    self.execute(id.index, &sqe, data.as_deref().unwrap_or_default(), now_ns);
                }
                Ok(None) => {
                    queue.notify(&mut self.dispatch);
                    return true;
                }
                Err(reason) => self.close(id.index, reason, now_ns),
            }
        }
        false
    }

    /// Has `drain` take output from a connection, and starts the reads that this makes room for.
    pub(crate) fn drain_output(&mut self, id: ConnectionId, drain: impl FnOnce(&mut T)) {
        if let Some(Connection { queue, .. }) = find(&mut self.connections, id) {
            drain(queue.transport());
            queue.start_waiting_reads(&mut self.dispatch);
            queue.notify(&mut self.dispatch);
        }
    }

    /// Starts what has waited for the budget.
    pub(crate) fn resume(&mut self, id: ConnectionId) {
        if let Some(it) = find(&mut self.connections, id) {
            it.queue.take_turn(&mut self.dispatch);
        }
    }

    pub(crate) fn disconnect(&mut self, id: ConnectionId, now_ns: u64) {
        let Some(it) = find(&mut self.connections, id) else { return };
        let ended = it.controller_id.filter(|_| it.queue.is_open() && it.queue.is_admin());
        it.queue.disconnect(&mut self.dispatch);
        self.forget_if_finished(id.index);
        if let Some(controller_id) = ended {
            self.remove_controller(controller_id, CloseReason::AdminQueueLost, now_ns);
        }
        self.update_deadline();
    }

    pub(crate) fn next_event(&mut self) -> Option<(ConnectionId, Event)> {
        self.dispatch.poll_event()
    }

    pub(crate) fn is_owed_data(&self, id: ConnectionId) -> bool {
        self.connections.get(id.index).is_some_and(|it| it.queue.awaits_data())
    }

    /// Linux authenticates its live queues again as soon as it is given a new key.
    pub(crate) fn set_keys(&mut self, id: ConnectionId, credentials: &Credentials) {
        if let Some(Connection { authenticator: Some(it), .. }) = find(&mut self.connections, id) {
            it.set_keys(credentials);
        }
    }

    fn all(&self) -> impl Iterator<Item = &Connection<T>> {
        self.connections.iter().map(|(_, it)| it)
    }

    fn open(&self) -> impl Iterator<Item = &Connection<T>> {
        self.all().filter(|it| it.queue.is_open())
    }

    fn of_controller(&self, controller_id: u16) -> impl Iterator<Item = &Connection<T>> {
        self.all().filter(move |it| it.controller_id == Some(controller_id))
    }

    fn check_admission(&self, connect: &Connect) -> Result<(), Refusal> {
        let nqn = self.namespace.as_ref().map_or(DISCOVERY_NQN, |it| &it.subsystem_nqn);
        let is_full = self.all().filter(|it| it.is_admitted()).count() >= MAX_CONNECTIONS
            || connect.queue_id == 0 && self.controllers.len() == MAX_CONTROLLERS;
        if connect.subsystem_nqn() != nqn {
            Err(Refusal::UnknownSubsystem)
        } else if self.namespace.is_none() && connect.queue_id != 0 {
            Err(Refusal::InvalidQueueId)
        } else if self.is_stopping || is_full {
            Err(Refusal::Busy)
        } else if connect.queue_id == 0 {
            Ok(())
        } else {
            let controller = (self.controllers.get(&connect.controller_id))
                .filter(|it| it.is_of_host(connect))
                .ok_or(Refusal::UnknownController)?;
            if controller.takes_io() { Ok(()) } else { Err(Refusal::ControllerNotReady) }
        }
    }

    fn controller_id_for(&mut self, connect: &Connect) -> Result<u16, Refusal> {
        if connect.queue_id != 0 {
            return Ok(connect.controller_id);
        }
        // Ids go round, so that a late Connect for a dead controller does not find its successor.
        let ana = self.namespace.as_ref().and_then(|namespace| namespace.ana.as_ref());
        let (first, last) = ana.map_or(1..=MAX_CONTROLLER_ID, Ana::controller_ids).into_inner();
        self.last_controller_id = (first.max(self.last_controller_id + 1)..=last)
            .chain(first..=self.last_controller_id)
            .find(|&id| self.of_controller(id).next().is_none())
            .ok_or(Refusal::Busy)?;
        Ok(self.last_controller_id)
    }

    /// Gives a connection that has nothing more to prove its place, if it has none yet.
    fn admit_applicant(&mut self, index: usize, now_ns: u64) {
        let it = &self.connections[index];
        let (Some(applicant), Some(id)) = (&it.applicant, it.controller_id) else { return };
        // Others may have taken the room while it authenticated.
        if let Err(refusal) = self.check_admission(&applicant.connect) {
            return self.close(index, refusal.into(), now_ns);
        }
        let (connect, is_discovery) = (&applicant.connect, self.namespace.is_none());
        let queue_id = connect.queue_id;
        let controller = (self.controllers.entry(id))
            .or_insert_with(|| Controller::new(id, index, connect, is_discovery, now_ns));
        // Linux before 6.7 sends no Keep Alive until all of its I/O queues are up.
        controller.restart_keep_alive(now_ns);
        self.connections[index].applicant = None;
        self.connections[index].queue.admit(controller.errors());
        // The host has given up on any old connection, though word of that may not be here yet.
        let is_old = |other: &Queue<T>| other.queue_id() == queue_id && other.id().index != index;
        self.close_io_queues(id, is_old, CloseReason::Replaced, now_ns);
    }

    /// Makes room for one more applicant, at the expense of the address that has the most.
    fn make_room_for_applicant(&mut self, now_ns: u64) {
        let applicants = || self.open().filter(|it| it.applicant.is_some());
        if applicants().count() < MAX_APPLICANTS {
            return;
        }
        let mut counts = BTreeMap::<_, usize>::new();
        applicants().for_each(|it| *counts.entry(it.peer.ip()).or_default() += 1);
        let rank = |it: &&Connection<T>| (counts[&it.peer.ip()], Reverse(it.queue.id().generation));
        if let Some(index) = applicants().max_by_key(rank).map(|it| it.queue.id().index) {
            self.close(index, AuthFailure::CrowdedOut.into(), now_ns);
        }
    }

    /// Carries out an admin or Fabrics command, or any command of an applicant.
    fn execute(&mut self, index: usize, sqe: &Sqe, data: &[u8], now_ns: u64) {
        let Connection { queue, applicant, .. } = &mut self.connections[index];
        match sqe.fctype() {
            Some(AUTH_SEND_FCTYPE | AUTH_RECEIVE_FCTYPE) => {
                self.execute_auth(index, sqe, data, now_ns)
            }
            _ if applicant.is_some() => queue.respond(sqe, Status::AUTHENTICATION_REQUIRED),
            _ if queue.is_admin() => self.execute_admin(index, sqe, data, now_ns),
            Some(CONNECT_FCTYPE) => queue.respond(sqe, Status::COMMAND_SEQUENCE_ERROR),
            _ => queue.respond(sqe, Status::INVALID_OPCODE),
        }
    }

    fn execute_auth(&mut self, index: usize, sqe: &Sqe, data: &[u8], now_ns: u64) {
        let waiting_ns: u64 = self.open().filter_map(Connection::turn_ns).sum();
        let is_busy = self.pacer.backlog_ns(now_ns) + waiting_ns > BUSY_BACKLOG_NS;
        let Connection { queue, authenticator, .. } = &mut self.connections[index];
        let authenticator = authenticator.as_mut().ok_or(Status::INVALID_OPCODE);
        match authenticator.and_then(|it| it.execute(sqe, data, is_busy)) {
            Ok((reply, verdict)) => {
                match reply {
                    AuthReply::Done => queue.respond(sqe, Status::SUCCESS),
                    AuthReply::Message(message) => queue.respond_with_bytes(sqe.cid(), &message),
                    AuthReply::AfterTurn => {}
                }
                match verdict {
                    None => self.take_turns(now_ns),
                    Some(Ok(())) => self.admit_applicant(index, now_ns),
                    Some(Err(failure)) => self.close(index, failure.into(), now_ns),
                }
            }
            Err(status) => queue.respond(sqe, status),
        }
        self.update_deadline();
    }

    /// Does the exponentiation that is due, if any, and books the next.
    fn take_turns(&mut self, now_ns: u64) {
        while self.pacer.deadline_ns().is_none_or(|start_ns| start_ns <= now_ns) {
            if let Some(id) = self.pacer.take_booking()
                && let Some(it) = find(&mut self.connections, id).filter(|it| it.queue.is_open())
                && let Some(cid) = it.authenticator.as_mut().and_then(|it| it.take_turn())
            {
                it.queue.post(cid, Status::SUCCESS, 0);
                it.queue.notify(&mut self.dispatch);
            }
            let open = self.connections.iter().filter(|(_, it)| it.queue.is_open());
            let waiting =
                open.filter_map(|(_, it)| Some((it.peer.ip(), it.queue.id(), it.turn_ns()?)));
            if !self.pacer.book_next(waiting, now_ns) {
                return;
            }
        }
    }

    fn execute_admin(&mut self, index: usize, sqe: &Sqe, data: &[u8], now_ns: u64) {
        let id = self.connections[index].controller_id.expect("an open queue has a controller");
        let is_draining = self.of_controller(id).any(|it| it.queue.is_draining());
        let controller =
            self.controllers.get_mut(&id).expect("it lasts while its admin queue does");
        let reply = controller.execute(sqe, data, self.namespace.as_ref(), is_draining, now_ns);
        let (queue, cid) = (&mut self.connections[index].queue, sqe.cid());
        match &reply {
            Ok(Reply::Value(result)) => queue.post(cid, Status::SUCCESS, *result),
            Ok(Reply::Data(data)) => queue.respond_with_bytes(cid, data),
            Ok(Reply::Parked | Reply::Abort { .. }) => {}
            Ok(Reply::Reset | Reply::Shutdown) => queue.post(cid, Status::SUCCESS, 0),
            Err(status) => queue.respond(sqe, *status),
        }
        report_events(controller, queue, &mut self.dispatch);
        let mut stop_io = |reason| self.close_io_queues(id, |_| true, reason, now_ns);
        match reply {
            Ok(Reply::Reset) => stop_io(CloseReason::ControllerReset),
            Ok(Reply::Shutdown) => stop_io(CloseReason::ControllerShutdown),
            Ok(Reply::Abort { queue_id, cid: victim }) => {
                let is_not_aborted = !self.abort(id, queue_id, victim);
                self.connections[index].queue.post(cid, Status::SUCCESS, is_not_aborted.into());
            }
            _ => {}
        }
        self.update_deadline();
    }

    fn abort(&mut self, controller_id: u16, queue_id: u16, cid: u16) -> bool {
        let found = self.connections.iter_mut().find(|(_, it)| {
            let is_named =
                it.controller_id == Some(controller_id) && it.queue.queue_id() == queue_id;
            is_named && it.is_serving()
        });
        let (Some((_, Connection { queue, .. })), Some(controller)) =
            (found, self.controllers.get_mut(&controller_id))
        else {
            return false;
        };
        if queue.is_admin() && controller.events().unpark(cid) {
            queue.post(cid, Status::ABORTED, 0);
            return true;
        }
        queue.abort(cid, &mut self.dispatch)
    }

    fn raise_everywhere(&mut self, kind: events::Kind) {
        for controller in self.controllers.values_mut() {
            controller.events().raise(kind);
            let queue = &mut self.connections[controller.admin_connection()].queue;
            report_events(controller, queue, &mut self.dispatch);
        }
    }

    fn expire(&mut self, now_ns: u64) {
        let is_due = |deadline_ns: Option<u64>| deadline_ns.is_some_and(|due_ns| due_ns <= now_ns);
        if !is_due(self.next_deadline_ns) {
            return;
        }
        for (_, Connection { queue, .. }) in &mut self.connections {
            if is_due(queue.close_deadline_ns()) {
                queue.abandon(&mut self.dispatch);
            }
        }
        while let Some((&id, _)) = self.controllers.iter().find(|it| is_due(it.1.deadline_ns())) {
            self.end_association(id, CloseReason::KeepAliveExpired, now_ns);
        }
        self.close_each(|it| is_due(it.auth_deadline_ns()), AuthFailure::TimedOut.into(), now_ns);
        self.take_turns(now_ns);
        self.update_deadline();
    }

    fn update_deadline(&mut self) {
        let keep_alives = self.controllers.values().filter_map(Controller::deadline_ns);
        let closes = self.all().filter_map(|it| it.queue.close_deadline_ns());
        let applicants = self.open().filter_map(Connection::auth_deadline_ns);
        self.next_deadline_ns =
            keep_alives.chain(closes).chain(applicants).chain(self.pacer.deadline_ns()).min();
    }

    /// Closes an open connection. An admin queue takes its controller with it.
    fn close(&mut self, index: usize, reason: Reason<T>, now_ns: u64) {
        let it = &mut self.connections[index];
        it.queue.close(reason, now_ns, &mut self.dispatch);
        if let Some(controller_id) = it.controller_id.filter(|_| it.queue.is_admin()) {
            self.remove_controller(controller_id, CloseReason::AdminQueueLost, now_ns);
        }
        self.update_deadline();
    }

    fn end_association(&mut self, controller_id: u16, reason: Reason<T>, now_ns: u64) {
        let admin_connection = self.controllers[&controller_id].admin_connection();
        self.connections[admin_connection].queue.close(reason, now_ns, &mut self.dispatch);
        self.remove_controller(controller_id, reason, now_ns);
    }

    fn remove_controller(&mut self, controller_id: u16, reason: Reason<T>, now_ns: u64) {
        self.controllers.remove(&controller_id);
        self.close_io_queues(controller_id, |_| true, reason, now_ns);
    }

    fn close_io_queues(
        &mut self,
        controller_id: u16,
        matches: impl Fn(&Queue<T>) -> bool,
        reason: Reason<T>,
        now_ns: u64,
    ) {
        let is_victim = |it: &Connection<T>| {
            it.controller_id == Some(controller_id) && !it.queue.is_admin() && matches(&it.queue)
        };
        self.close_each(is_victim, reason, now_ns);
    }

    fn close_each(
        &mut self,
        matches: impl Fn(&Connection<T>) -> bool,
        reason: Reason<T>,
        now_ns: u64,
    ) {
        for (_, it) in self.connections.iter_mut().filter(|(_, it)| matches(it)) {
            it.queue.close(reason, now_ns, &mut self.dispatch);
        }
    }

    fn forget_if_finished(&mut self, index: usize) {
        if self.connections[index].queue.is_finished() {
            self.connections.remove(index);
        }
    }
}

impl<T: Transport> FrontEnd for Subsystem<T>
where
    Self: Sockets,
{
    fn poll_request(&mut self) -> Option<(u64, Request)> {
        let namespace = self.namespace.as_ref()?;
        let tag = self.dispatch.start_next()?;
        let queue = &mut self.connections[tag.connection].queue;
        Some((tag.into(), queue.issue(tag.command, namespace, &mut self.dispatch)))
    }

    fn handle_completion(&mut self, tag: u64, outcome: Outcome<'_>) {
        let tag = Tag::from(tag);
        let Some(it) = self.connections.get_mut(tag.connection) else { return };
        let controller = || self.controllers.get(&it.controller_id?);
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
                && let Some(controller) =
                    it.controller_id.and_then(|id| self.controllers.get_mut(&id))
            {
                controller.events().add_notification(notice);
                report_events(controller, &mut it.queue, &mut self.dispatch);
            }
        }
    }

    fn set_size_bytes(&mut self, size_bytes: u64) {
        let Some(namespace) = &mut self.namespace else { return };
        if std::mem::replace(&mut namespace.sectors, sectors_in(size_bytes)) != namespace.sectors {
            self.raise_everywhere(events::NAMESPACE);
        }
    }

    fn set_used_bytes(&mut self, used_bytes: u64) {
        if let Some(namespace) = &mut self.namespace {
            namespace.used_sectors = Some(sectors_in(used_bytes));
        }
    }

    fn set_path_state(&mut self, state: PathState) {
        let ana = self.namespace.as_mut().and_then(|namespace| namespace.ana.as_mut());
        if ana.is_some_and(|ana| ana.set_state(state)) {
            self.raise_everywhere(events::ANA);
        }
    }

    fn attached_hosts(&self) -> Vec<AttachedHost> {
        let describe = |(&id, controller): (&u16, &Controller)| AttachedHost {
            name: controller.host_nqn().to_owned(),
            address: self.connections[controller.admin_connection()].peer,
            id,
            connections: self.of_controller(id).filter(|it| it.is_serving()).count(),
        };
        self.controllers.iter().map(describe).collect()
    }

    fn next_deadline_ns(&self) -> Option<u64> {
        self.next_deadline_ns
    }

    fn handle_timeout(&mut self, now_ns: u64) {
        self.expire(now_ns);
    }

    /// Admin queues run on.
    fn stop_taking_commands(&mut self) {
        self.is_stopping = true;
    }

    fn close_all(&mut self, now_ns: u64) {
        self.stop_taking_commands();
        while let Some(&controller_id) = self.controllers.keys().next() {
            self.end_association(controller_id, CloseReason::SubsystemClosed, now_ns);
        }
        self.close_each(|it| it.applicant.is_some(), CloseReason::SubsystemClosed, now_ns);
        self.update_deadline();
    }

    fn sockets(&mut self) -> Option<&mut dyn Sockets> {
        Some(self)
    }
}

fn find<T: Transport>(
    all: &mut Slab<Connection<T>>,
    id: ConnectionId,
) -> Option<&mut Connection<T>> {
    all.get_mut(id.index)
        .filter(|it| it.queue.id() == id && it.queue.state() != State::Disconnected)
}

fn report_events<T: Transport>(
    controller: &mut Controller,
    admin_queue: &mut Queue<T>,
    dispatch: &mut Dispatch,
) {
    while let Some((cid, result)) = controller.events().take_completion() {
        admin_queue.post(cid, Status::SUCCESS, result);
        admin_queue.notify(dispatch);
    }
}
