//! How sessions begin and end.

use std::net::SocketAddr;

use vdisk::reservation::Change;
use vdisk::{ConnectionId, Initiator};

use super::{Target, find};
use crate::connection::{Aborter, Connection, State, Timer};
use crate::limits::{CLOSE_TIMEOUT_NS, MAX_SESSIONS, PING_INTERVAL_NS, PING_TIMEOUT_NS};
use crate::{CloseReason, Event, Refusal, Session};

impl Target {
    /// Takes over a connection, and sends its last Login Response. A session with the same
    /// initiator name and ISID ends, and this one's commands wait for that one's requests.
    ///
    /// If the response is a refusal (a limit is reached, or the target is stopping), it goes out as
    /// any other output does, followed by [`Event::Close`].
    pub fn accept(&mut self, mut session: Session, peer: SocketAddr, now_ns: u64) -> ConnectionId {
        let (admission, initiator) = (self.check_admission(&session), session.host().initiator);
        if admission.is_ok()
            && let Some(old) = self.live_session_of(&initiator)
        {
            self.close(old, CloseReason::Replaced);
        }
        let (tsih, response) = match admission {
            Ok(()) => {
                let tsih = self.new_tsih();
                (tsih, session.agreement.confirm(tsih))
            }
            Err(refusal) => (0, session.agreement.refuse(refusal)),
        };
        self.last_generation += 1;
        let index = self.connections.vacant_key();
        let id = ConnectionId { index, generation: self.last_generation };
        let mut connection = Connection::new(id, session, peer, tsih, &self.budget);
        connection.awaits_predecessor = self.is_draining(&initiator);
        connection.outbox.push_login_response(&response);
        connection.note_heard(now_ns);
        connection.settle(&mut self.shared);
        self.connections.insert(connection);
        if let Err(refusal) = admission {
            self.close(index, refusal.into());
        }
        self.run_timers(now_ns);
        id
    }

    /// Reports that a socket has died or been closed. Every connection needs this call in the end.
    pub fn handle_disconnect(&mut self, id: ConnectionId, now_ns: u64) {
        if find(&mut self.connections, id).is_some() {
            self.end_session(id.index);
            self.connections[id.index].disconnect(&mut self.shared);
            self.tidy_if_drained(id.index);
            self.run_timers(now_ns);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, which may be in the past. It
    /// costs nothing to ask.
    pub fn next_deadline_ns(&self) -> Option<u64> {
        self.next_deadline_ns
    }

    /// Pings silent hosts, and ends what has outlived its deadline. An early call costs nothing.
    pub fn handle_timeout(&mut self, now_ns: u64) {
        if self.next_deadline_ns.is_some_and(|due_ns| due_ns <= now_ns) {
            self.run_timers(now_ns);
        }
    }

    /// From now on no input is consumed, and new sessions are told to try later. Commands that
    /// have all their data run on, except for a long VERIFY.
    pub fn stop_taking_commands(&mut self) {
        self.is_stopping = true;
        self.connections.iter_mut().for_each(|(_, it)| it.abort_long_checks(&mut self.shared));
    }

    /// Closes every connection, for a stop or a deleted vDisk, and takes no new ones.
    pub fn close_all(&mut self, now_ns: u64) {
        self.stop_taking_commands();
        self.close_every_connection(CloseReason::TargetClosed);
        self.run_timers(now_ns);
    }

    fn check_admission(&self, session: &Session) -> Result<(), Refusal> {
        if session.target_iqn() != self.shared.disk.iqn {
            Err(Refusal::UnknownTarget)
        } else if self.is_stopping
            || self.shared.disk.alua.as_ref().is_some_and(|alua| alua.is_stranded)
            || self.connections.len() + self.chores.len() >= MAX_SESSIONS
        {
            Err(Refusal::Busy)
        } else {
            Ok(())
        }
    }

    fn new_tsih(&mut self) -> u16 {
        loop {
            self.last_tsih = self.last_tsih.checked_add(1).unwrap_or(1);
            if self.connections.iter().all(|(_, it)| it.tsih != self.last_tsih) {
                return self.last_tsih;
            }
        }
    }

    fn sessions_of(&self, initiator: &Initiator) -> impl Iterator<Item = &Connection> {
        let all = self.connections.iter().map(|(_, connection)| connection);
        all.filter(move |connection| connection.nexus.host.initiator == *initiator)
    }

    fn live_session_of(&self, initiator: &Initiator) -> Option<usize> {
        self.sessions_of(initiator).find(|it| it.is_live()).map(|it| it.id.index)
    }

    /// Whether an ended session of this initiator has requests in the gate.
    fn is_draining(&self, initiator: &Initiator) -> bool {
        self.sessions_of(initiator).any(|it| !it.is_live() && it.has_tasks())
    }

    pub(super) fn indexes(&self) -> Vec<usize> {
        self.connections.iter().map(|(index, _)| index).collect()
    }

    pub(super) fn close_every_connection(&mut self, reason: CloseReason) {
        self.indexes().into_iter().for_each(|index| self.close(index, reason));
    }

    pub(super) fn close(&mut self, index: usize, reason: CloseReason) {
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
    pub(super) fn release_reserve(&mut self, index: usize) -> Option<u64> {
        let may_hold = std::mem::take(&mut self.connections[index].nexus.may_hold_reserve);
        may_hold.then(|| self.add_chore(index, Change::ReleaseLegacy))
    }

    /// Once an ended session has left the gate, its successor may run and it can be forgotten.
    pub(super) fn tidy_if_drained(&mut self, index: usize) {
        let ended = &self.connections[index];
        if ended.is_live() || ended.has_tasks() {
            return;
        }
        let host = ended.nexus.host.clone();
        if ended.state == State::Disconnected {
            self.connections.remove(index);
        }
        let successor = self.live_session_of(&host.initiator);
        if let Some(successor) = successor.filter(|_| !self.is_draining(&host.initiator)) {
            let successor = &mut self.connections[successor];
            successor.awaits_predecessor = false;
            successor.settle(&mut self.shared);
        }
    }

    fn run_timers(&mut self, now_ns: u64) {
        let after = |delay_ns: u64| now_ns.saturating_add(delay_ns);
        for index in self.indexes() {
            if let Timer::GiveUp { due_ns } = self.connections[index].timer
                && due_ns <= now_ns
                && !self.is_stopping
            {
                self.close(index, CloseReason::PingUnanswered);
            }
            let connection = &mut self.connections[index];
            connection.timer = match connection.timer {
                // Its answer would not be read.
                Timer::Ping { .. } | Timer::GiveUp { .. } if self.is_stopping => Timer::Off,
                Timer::Ping { due_ns } if due_ns <= now_ns => {
                    connection.outbox.ping();
                    connection.settle(&mut self.shared);
                    Timer::GiveUp { due_ns: after(PING_TIMEOUT_NS) }
                }
                Timer::StartClosing => Timer::Abandon { due_ns: after(CLOSE_TIMEOUT_NS) },
                Timer::Abandon { due_ns } if due_ns <= now_ns => {
                    self.shared.events.push_back((connection.id, Event::Abandon));
                    Timer::Off
                }
                timer => timer,
            };
        }
        // Input moves a timer without telling the target, which is safe only if it moves it later.
        const { assert!(PING_TIMEOUT_NS <= PING_INTERVAL_NS) };
        let deadlines = self.connections.iter().filter_map(|(_, it)| match it.timer {
            Timer::Ping { due_ns } | Timer::GiveUp { due_ns } | Timer::Abandon { due_ns } => {
                Some(due_ns)
            }
            Timer::StartClosing | Timer::Off => None,
        });
        self.next_deadline_ns = deadlines.min();
    }
}
