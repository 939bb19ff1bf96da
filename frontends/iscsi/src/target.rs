//! A target: every session of one vDisk, on one thread.
//!
//! A host that hears that its command is gone may write the same blocks again. So each answer to task
//! management or logout (RFC 7143 11.5, 11.14) waits until the requests of the tasks that it ended
//! have left the gate.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::RangeInclusive;

use block::SendQueue;
use slab::Slab;
use vdisk::frontend::{
    AttachRequest, AttachedHost, Channel, ConnectionId, Dispatch, Event, ExportConfig, FrontEnd,
    Sockets, Tag,
};
use vdisk::reservation::{Change, Notice};
use vdisk::{ByteBudget, Initiator, Op, Outcome, Pass, PathState, Paths, Request};

use crate::connection::{Aborter, Connection, Shared};
use crate::limits::*;
use crate::pdu::{Header, LOGOUT_REQUEST, LOGOUT_RESPONSE, TASK_RESPONSE};
use crate::scsi::{Alua, Attention, Disk};
use crate::{CloseReason, Refusal, Session, target_iqn};

/// Marks the tag of one of the target's own changes. Any other is a [`Tag`].
const OWN_CHANGE: u64 = 1 << 31;

const ABORT_TASK: u8 = 1;
const ABORT_TASK_SET: u8 = 2;
const CLEAR_TASK_SET: u8 = 4;
const LOGICAL_UNIT_RESET: u8 = 5;
const TARGET_WARM_RESET: u8 = 6;
const TARGET_COLD_RESET: u8 = 7;
const TASK_REASSIGN: u8 = 8;

const COMPLETE: u8 = 0;
const NO_SUCH_LUN: u8 = 2;
const NO_REASSIGNMENT: u8 = 4;
const NOT_SUPPORTED: u8 = 5;
const REJECTED: u8 = 255;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Function {
    /// Of the task with this serial, or else of all.
    Abort(Option<u64>),
    Reset,
    ColdReset,
    Logout,
}

/// An answer that is owed.
struct Wait {
    /// The index of the connection.
    asker: usize,
    itt: u32,
    function: Function,
    /// The tasks that it ended: the asker's, or in a reset everyone's.
    serials: RangeInclusive<u64>,
    tasks_in_gate: usize,
    /// The tag of its change to the reservations, until that has ended.
    change: Option<u64>,
    response: u8,
}

impl Wait {
    fn is_reset(&self) -> bool {
        matches!(self.function, Function::Reset | Function::ColdReset)
    }
}

/// Serves one vDisk.
pub struct Target {
    connections: Slab<Connection>,
    shared: Shared,
    /// The target's own changes to the reservations that have not ended: resets, and releases for ended sessions.
    changes: Slab<()>,
    /// These go before any command, so that they cannot undo a later RESERVE.
    unsent_changes: VecDeque<(u64, Request)>,
    waits: Vec<Wait>,
    budget: ByteBudget,
    /// No timer is due before this.
    next_deadline_ns: Option<u64>,
    last_tsih: u16,
    is_stopping: bool,
}

impl Target {
    pub fn new(config: &ExportConfig) -> Self {
        let disk = Disk {
            iqn: target_iqn(&config.name),
            uuid: config.uuid,
            size_bytes: config.size_bytes,
            is_read_only: config.is_read_only,
            reservations: config.reservations.clone(),
            alua: config.node.map(Alua::new),
        };
        Self {
            connections: Slab::new(),
            shared: Shared { disk, dispatch: Dispatch::default(), last_serial: 0 },
            changes: Slab::new(),
            unsent_changes: VecDeque::new(),
            waits: Vec::new(),
            budget: config.budget.clone(),
            next_deadline_ns: None,
            last_tsih: 0,
            is_stopping: false,
        }
    }

    /// Connections that were accepted and have not been disconnected.
    pub fn connection_count(&self) -> usize {
        self.connections.iter().filter(|(_, it)| it.channel().is_connected()).count()
    }

    fn check_admission(&self, session: &Session) -> Result<(), Refusal> {
        if session.target_name() != self.shared.disk.iqn {
            Err(Refusal::UnknownTarget)
        } else if self.is_stopping
            || self.shared.disk.is_stranded()
            || self.connections.len() + self.changes.len() >= MAX_SESSIONS
        {
            Err(Refusal::Busy)
        } else {
            Ok(())
        }
    }

    fn new_tsih(&mut self) -> u16 {
        loop {
            self.last_tsih = self.last_tsih.checked_add(1).unwrap_or(1);
            if self.connections.iter().all(|(_, it)| it.tsih() != self.last_tsih) {
                return self.last_tsih;
            }
        }
    }

    fn sessions_of(&self, initiator: &Initiator) -> impl Iterator<Item = &Connection> {
        let all = self.connections.iter().map(|(_, connection)| connection);
        all.filter(move |connection| connection.host().initiator == *initiator)
    }

    fn live_session_of(&self, initiator: &Initiator) -> Option<usize> {
        self.sessions_of(initiator).find(|it| it.is_live()).map(|it| it.channel().id().index)
    }

    /// Whether an ended session of this initiator has requests in the gate.
    fn is_draining(&self, initiator: &Initiator) -> bool {
        self.sessions_of(initiator).any(|it| !it.is_live() && it.has_tasks())
    }

    /// Whether its host may have gone on through another node, or in another session.
    fn has_other_path(&self, connection: &Connection) -> bool {
        self.shared.disk.alua.is_some() || connection.has_had_company()
    }

    fn introduce(&mut self, newcomer: &mut Connection) {
        for (_, other) in &mut self.connections {
            if other.is_live() && other.host().pass.host_name == newcomer.host().pass.host_name {
                other.note_company();
                newcomer.note_company();
            }
        }
    }

    fn indexes(&self) -> Vec<usize> {
        self.connections.iter().map(|(index, _)| index).collect()
    }

    fn close_every_connection(&mut self, reason: CloseReason) {
        self.indexes().into_iter().for_each(|index| self.close(index, reason));
    }

    fn close(&mut self, index: usize, reason: CloseReason) {
        if self.connections[index].is_live() {
            self.end_session(index);
            self.connections[index].close(reason, &mut self.shared);
            self.next_deadline_ns = Some(0);
        }
    }

    /// From here on, nothing more of the session reaches the gate.
    fn end_session(&mut self, index: usize) {
        self.waits.retain(|wait| wait.asker != index);
        self.connections[index].abort(&(0..=u64::MAX), Aborter::OwnSession, &mut self.shared);
        self.release_reserve(index);
    }

    /// Returns the tag of the request, if one is needed.
    fn release_reserve(&mut self, index: usize) -> Option<u64> {
        let may_hold = self.connections[index].nexus_mut().take_reserve();
        may_hold.then(|| self.queue_change(index, Change::ReleaseLegacy))
    }

    /// Once an ended session has left the gate, its successor may run and it can be forgotten.
    fn tidy_if_drained(&mut self, index: usize) {
        let ended = &self.connections[index];
        if ended.is_live() || ended.has_tasks() {
            return;
        }
        let host = ended.host().clone();
        if !ended.channel().is_connected() {
            self.connections.remove(index);
        }
        let successor = self.live_session_of(&host.initiator);
        if let Some(successor) = successor.filter(|_| !self.is_draining(&host.initiator)) {
            self.connections[successor].handle_predecessor_drained(&mut self.shared);
        }
    }

    fn run_timers(&mut self, now_ns: u64) {
        for index in self.indexes() {
            if self.connections[index].has_ignored_ping(now_ns) && !self.is_stopping {
                self.close(index, CloseReason::PingUnanswered);
            }
        }
        // Input moves a timer without telling the target, which is safe only if it moves it later.
        const { assert!(PING_TIMEOUT_NS <= PING_INTERVAL_NS) };
        let run = |(_, it): (_, &mut Connection)| {
            it.run_timer(self.is_stopping, now_ns, &mut self.shared)
        };
        self.next_deadline_ns = self.connections.iter_mut().filter_map(run).min();
    }

    fn raise_everywhere(&mut self, attention: Attention) {
        self.connections
            .iter_mut()
            .for_each(|(_, connection)| connection.nexus_mut().raise(attention));
    }

    fn manage(&mut self, index: usize, request: &Header) {
        let (opcode, begun) = match request.opcode() {
            LOGOUT_REQUEST => (LOGOUT_RESPONSE, self.check_logout(index, request)),
            _ => (TASK_RESPONSE, self.check_function(index, request)),
        };
        match begun {
            Ok(function) => self.begin(index, request.itt(), function),
            Err(code) => self.connections[index].respond(opcode, request.itt(), code),
        }
    }

    /// What to do, or else the response to give at once.
    fn check_function(&mut self, index: usize, request: &Header) -> Result<Function, u8> {
        let waiting = self.waits.iter().filter(|wait| wait.asker == index).count();
        let is_full = self.changes.len() >= MAX_WAITING_RESETS;
        match request.flags() & 0x7f {
            ABORT_TASK..=LOGICAL_UNIT_RESET if !request.is_for_lun_0() => Err(NO_SUCH_LUN),
            _ if waiting >= MAX_WAITING_FUNCTIONS => Err(REJECTED),
            // For a task that has ended, RFC 7143 has "Task does not exist". That can drive ESXi
            // to more aborts and then a reset.
            ABORT_TASK => match self.connections[index].serial_of(request.word(20)) {
                Some(serial) => Ok(Function::Abort(Some(serial))),
                None => {
                    self.connections[index].abort_ahead(request.word(32), request.word(20));
                    Err(COMPLETE)
                }
            },
            // Each session has a task set of its own, so these two are the same.
            ABORT_TASK_SET | CLEAR_TASK_SET => Ok(Function::Abort(None)),
            LOGICAL_UNIT_RESET | TARGET_WARM_RESET | TARGET_COLD_RESET if is_full => Err(REJECTED),
            LOGICAL_UNIT_RESET | TARGET_WARM_RESET => Ok(Function::Reset),
            TARGET_COLD_RESET => Ok(Function::ColdReset),
            TASK_REASSIGN => Err(NO_REASSIGNMENT),
            _ => Err(NOT_SUPPORTED),
        }
    }

    fn check_logout(&self, index: usize, request: &Header) -> Result<Function, u8> {
        const CLOSE_SESSION: u8 = 0;
        const CLOSE_CONNECTION: u8 = 1;
        const NO_SUCH_CID: u8 = 1;
        const NO_RECOVERY: u8 = 2;
        match request.flags() & 0x7f {
            CLOSE_CONNECTION if request.cid() != self.connections[index].cid() => Err(NO_SUCH_CID),
            CLOSE_SESSION | CLOSE_CONNECTION => Ok(Function::Logout),
            _ => Err(NO_RECOVERY),
        }
    }

    fn begin(&mut self, asker: usize, itt: u32, function: Function) {
        let serials = match function {
            Function::Abort(Some(serial)) => serial..=serial,
            _ => 0..=self.shared.last_serial,
        };
        let (tasks_in_gate, change, response) = (0, None, COMPLETE);
        let mut wait = Wait { asker, itt, function, serials, tasks_in_gate, change, response };
        for index in if wait.is_reset() { self.indexes() } else { vec![asker] } {
            let aborter = if index == asker { Aborter::OwnSession } else { Aborter::OtherSession };
            let connection = &mut self.connections[index];
            wait.tasks_in_gate += connection.abort(&wait.serials, aborter, &mut self.shared);
            connection.settle(&mut self.shared);
        }
        if wait.is_reset() {
            self.raise_everywhere(Attention::Reset);
            wait.change = Some(self.queue_change(asker, Change::Reset));
        } else if function == Function::Logout {
            self.connections[asker].begin_logout();
            wait.change = self.release_reserve(asker);
        }
        self.waits.push(wait);
        self.answer_finished_waits();
    }

    /// Queues a change in the name of a connection's host, and returns its tag.
    fn queue_change(&mut self, index: usize, change: Change) -> u64 {
        let tag = OWN_CHANGE | self.changes.insert(()) as u64;
        let host = self.connections[index].host().clone();
        self.unsent_changes.push_back((tag, Request { host, op: Op::Reservation(change) }));
        tag
    }

    /// A reset fails if it cannot reach the vDisk's owner. A release fails only if there is nothing
    /// to release.
    fn complete_change(&mut self, tag: u64, has_succeeded: bool) {
        if self.changes.try_remove((tag & !OWN_CHANGE) as usize).is_some() {
            self.shared.dispatch.note_ended();
            if let Some(wait) = self.waits.iter_mut().find(|wait| wait.change == Some(tag)) {
                wait.change = None;
                if wait.is_reset() && !has_succeeded {
                    wait.response = REJECTED;
                }
            }
            self.answer_finished_waits();
        }
    }

    /// Notes that a task of this connection has no request in the gate any more.
    fn note_drained(&mut self, index: usize, serial: u64) {
        for wait in &mut self.waits {
            let is_awaited =
                (wait.asker == index || wait.is_reset()) && wait.serials.contains(&serial);
            wait.tasks_in_gate -= usize::from(is_awaited);
        }
        self.answer_finished_waits();
    }

    fn answer_finished_waits(&mut self) {
        let is_finished = |wait: &Wait| wait.tasks_in_gate == 0 && wait.change.is_none();
        while let Some(position) = self.waits.iter().position(is_finished) {
            let Wait { asker, itt, function, response, .. } = self.waits.remove(position);
            let opcode = if function == Function::Logout { LOGOUT_RESPONSE } else { TASK_RESPONSE };
            let connection = &mut self.connections[asker];
            connection.respond(opcode, itt, response);
            connection.settle(&mut self.shared);
            match function {
                Function::Abort(_) | Function::Reset => {}
                Function::ColdReset => self.close_every_connection(CloseReason::ColdReset),
                Function::Logout => self.close(asker, CloseReason::LoggedOut),
            }
        }
    }
}

impl FrontEnd for Target {
    fn poll_request(&mut self) -> Option<(u64, Request)> {
        if !self.unsent_changes.is_empty() {
            return self.unsent_changes.pop_front_if(|_| self.shared.dispatch.try_start());
        }
        let tag = self.shared.dispatch.start_next()?;
        Some((tag.into(), self.connections[tag.connection].issue(tag.command, &mut self.shared)))
    }

    fn handle_completion(&mut self, tag: u64, outcome: Outcome<'_>) {
        if tag & OWN_CHANGE != 0 {
            return self.complete_change(tag, outcome.is_ok());
        }
        let Tag { connection: index, command: key } = tag.into();
        let Some(connection) = self.connections.get_mut(index) else { return };
        let completion = connection.complete(key, outcome, &mut self.shared);
        let Some((serial, left)) = completion else { return };
        self.shared.dispatch.note_ended();
        connection.settle(&mut self.shared);
        if left == 0 {
            self.note_drained(index, serial);
        }
        self.tidy_if_drained(index);
    }

    fn is_awaited(&self, tag: u64) -> bool {
        let Tag { connection: index, command: key } = tag.into();
        tag & OWN_CHANGE != 0 || self.connections.get(index).is_some_and(|it| it.awaits(key))
    }

    fn has_outstanding_io(&self) -> bool {
        self.shared.dispatch.has_outstanding_io() || !self.changes.is_empty()
    }

    fn handle_notice(&mut self, to: &Initiator, notice: Notice) {
        for (_, connection) in &mut self.connections {
            if connection.is_live() && connection.host().initiator == *to {
                connection.nexus_mut().raise(notice.into());
                if notice == (Notice::RegistrationPreempted { aborts: true }) {
                    connection.abort(&(0..=u64::MAX), Aborter::OtherSession, &mut self.shared);
                    connection.settle(&mut self.shared);
                }
            }
        }
    }

    fn handle_reset(&mut self) {
        for (_, connection) in self.connections.iter_mut().filter(|(_, it)| it.is_live()) {
            connection.nexus_mut().raise(Attention::Reset);
            connection.abort(&(0..=u64::MAX), Aborter::OtherSession, &mut self.shared);
            connection.settle(&mut self.shared);
        }
    }

    /// Takes a new size. Each host hears of it in answer to its next command.
    fn set_size_bytes(&mut self, size_bytes: u64) {
        if std::mem::replace(&mut self.shared.disk.size_bytes, size_bytes) != size_bytes {
            self.raise_everywhere(Attention::CapacityChanged);
        }
    }

    /// Takes the cluster's nodes and the owner. Each host hears of a change as of a new size.
    fn set_paths(&mut self, paths: Paths) {
        if self.shared.disk.alua.as_mut().is_some_and(|alua| alua.set_paths(paths)) {
            self.raise_everywhere(Attention::AccessStateChanged);
        }
    }

    /// While this node's path is inaccessible, hosts that know of others are sent to them. The rest
    /// lose their sessions: they hold their commands while they reconnect, perhaps to another node.
    fn set_path_state(&mut self, state: PathState) {
        let Some(alua) = &mut self.shared.disk.alua else { return };
        alua.set_is_stranded(state == PathState::Inaccessible);
        if alua.is_stranded() {
            for index in self.indexes() {
                if !self.connections[index].nexus_mut().uses_alua() {
                    self.close(index, CloseReason::Stranded);
                }
            }
        }
    }

    fn warn_of_low_space(&mut self) {
        self.raise_everywhere(Attention::SpaceIsLow);
    }

    fn attached_hosts(&self) -> Vec<AttachedHost> {
        let live = self.connections.iter().filter(|(_, it)| it.is_live());
        live.map(|(_, it)| it.describe()).collect()
    }

    fn next_deadline_ns(&self) -> Option<u64> {
        self.next_deadline_ns
    }

    fn handle_timeout(&mut self, now_ns: u64) {
        if self.next_deadline_ns.is_some_and(|due_ns| due_ns <= now_ns) {
            self.run_timers(now_ns);
        }
    }

    /// A long VERIFY does not run on.
    fn stop_taking_commands(&mut self) {
        self.is_stopping = true;
        self.connections.iter_mut().for_each(|(_, it)| it.abort_long_checks(&mut self.shared));
    }

    fn close_all(&mut self, now_ns: u64) {
        self.stop_taking_commands();
        self.close_every_connection(CloseReason::TargetClosed);
        self.run_timers(now_ns);
    }

    fn sockets(&mut self) -> Option<&mut dyn Sockets> {
        Some(self)
    }
}

impl Sockets for Target {
    /// A session with the same initiator name and ISID ends, and this one's commands wait for that
    /// one's requests.
    fn accept(
        &mut self,
        request: Box<dyn AttachRequest>,
        _pass: Pass,
        _seed: [u8; 32],
        peer: SocketAddr,
        now_ns: u64,
    ) -> ConnectionId {
        let session: Session = request.downcast();
        let (admission, initiator) = (self.check_admission(&session), session.host().initiator);
        if admission.is_ok()
            && let Some(old) = self.live_session_of(&initiator)
        {
            self.close(old, CloseReason::Replaced);
        }
        let admission = admission.map(|()| self.new_tsih());
        let id = self.shared.dispatch.new_id(self.connections.vacant_key());
        let (channel, waits) = (Channel::new(id, peer, &self.budget), self.is_draining(&initiator));
        let mut connection = Connection::new(channel, session, admission, waits);
        connection.note_heard(now_ns);
        self.introduce(&mut connection);
        connection.settle(&mut self.shared);
        self.connections.insert(connection);
        if let Err(refusal) = admission {
            self.close(id.index, refusal.into());
        }
        self.run_timers(now_ns);
        id
    }

    fn handle_input(&mut self, id: ConnectionId, input: &[u8], now_ns: u64) -> usize {
        let (mut rest, connection) = (input, self.connections.get(id.index));
        if connection.is_some_and(|it| it.has_been_silent(now_ns) && self.has_other_path(it))
            && let Some(connection) = find(&mut self.connections, id)
        {
            connection.doubt();
        }
        while let Some(connection) = find(&mut self.connections, id)
            && connection.takes_input()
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

    fn swap_output(&mut self, id: ConnectionId, empty: &mut SendQueue) -> bool {
        if let Some(connection) = find(&mut self.connections, id) {
            connection.swap_output(empty, &mut self.shared);
        }
        !empty.is_empty()
    }

    fn handle_disconnect(&mut self, id: ConnectionId, now_ns: u64) {
        if find(&mut self.connections, id).is_some() {
            self.end_session(id.index);
            self.connections[id.index].disconnect(&mut self.shared);
            self.tidy_if_drained(id.index);
            self.run_timers(now_ns);
        }
    }

    fn poll_event(&mut self) -> Option<(ConnectionId, Event)> {
        self.shared.dispatch.poll_event()
    }

    fn take_turn(&mut self, id: ConnectionId) {
        if let Some(connection) = find(&mut self.connections, id) {
            connection.settle(&mut self.shared);
        }
    }

    fn awaits_data(&self, id: ConnectionId) -> bool {
        self.connections.get(id.index).is_some_and(Connection::awaits_data)
    }
}

fn find(connections: &mut Slab<Connection>, id: ConnectionId) -> Option<&mut Connection> {
    connections.get_mut(id.index).filter(|it| it.channel().answers_to(id))
}
