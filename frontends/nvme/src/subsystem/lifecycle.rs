//! How connections and controllers end.

use vdisk::ConnectionId;

use super::{Subsystem, find};
use crate::controller::Controller;
use crate::queue::{Queue, State};
use crate::{AuthFailure, CloseReason, Event};

impl Subsystem {
    /// Reports that a socket has died or been closed. Every connection needs this call in the end.
    pub fn handle_disconnect(&mut self, connection: ConnectionId, now_ns: u64) {
        let Some(queue) = find(&mut self.queues, connection) else { return };
        let ended_controller = queue.controller_id.filter(|_| queue.is_open() && queue.is_admin());
        queue.disconnect(&mut self.agenda);
        self.agenda.events.retain(|&(id, _)| id != connection);
        self.forget_if_finished(connection.index);
        if let Some(controller_id) = ended_controller {
            self.remove_controller(controller_id, CloseReason::AdminQueueLost, now_ns);
        }
        self.update_deadline();
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due. It costs nothing to ask.
    pub fn next_deadline_ns(&self) -> Option<u64> {
        self.next_deadline_ns
    }

    /// Ends what has outlived its deadline. An early call does nothing, and costs nothing.
    pub fn handle_timeout(&mut self, now_ns: u64) {
        let is_due = |deadline_ns: Option<u64>| deadline_ns.is_some_and(|due_ns| due_ns <= now_ns);
        if !is_due(self.next_deadline_ns) {
            return;
        }
        for (_, queue) in &mut self.queues {
            if is_due(close_deadline_ns(queue)) {
                queue.state = State::Closing { deadline_ns: None };
                self.agenda.events.push_back((queue.id, Event::Abandon));
            }
        }
        while let Some(expired) = self.controllers.values().find(|it| is_due(it.deadline_ns())) {
            self.end_association(expired.id, CloseReason::KeepAliveExpired, now_ns);
        }
        self.close_applicants(
            |queue| is_due(auth_deadline_ns(queue)),
            AuthFailure::TimedOut.into(),
            now_ns,
        );
        self.take_turns(now_ns);
        self.update_deadline();
    }

    /// From now on I/O queues consume no input, and new connections are told to try later.
    /// Commands that have all their data run on, and so do admin queues.
    pub fn stop_taking_commands(&mut self) {
        self.stopping = true;
    }

    /// Closes every connection, for a stop or a deleted vDisk, and takes no new ones.
    pub fn close_all(&mut self, now_ns: u64) {
        self.stop_taking_commands();
        while let Some(&controller_id) = self.controllers.keys().next() {
            self.end_association(controller_id, CloseReason::SubsystemClosed, now_ns);
        }
        self.close_applicants(|_| true, CloseReason::SubsystemClosed, now_ns);
        self.update_deadline();
    }

    /// Closes an open connection. An admin queue takes its controller with it.
    pub(super) fn close(&mut self, index: usize, reason: CloseReason, now_ns: u64) {
        let queue = &mut self.queues[index];
        queue.close(reason, now_ns, &mut self.agenda);
        if let Some(controller_id) = queue.controller_id.filter(|_| queue.is_admin()) {
            self.remove_controller(controller_id, CloseReason::AdminQueueLost, now_ns);
        }
        self.update_deadline();
    }

    fn end_association(&mut self, controller_id: u16, reason: CloseReason, now_ns: u64) {
        let admin_connection = self.controllers[&controller_id].admin_connection;
        self.queues[admin_connection].close(reason, now_ns, &mut self.agenda);
        self.remove_controller(controller_id, reason, now_ns);
    }

    fn remove_controller(&mut self, controller_id: u16, reason: CloseReason, now_ns: u64) {
        self.controllers.remove(&controller_id);
        self.close_io_queues(controller_id, |_| true, reason, now_ns);
    }

    pub(super) fn close_io_queues(
        &mut self,
        controller_id: u16,
        matches: impl Fn(&Queue) -> bool,
        reason: CloseReason,
        now_ns: u64,
    ) {
        for (_, queue) in &mut self.queues {
            let is_of_controller = queue.controller_id == Some(controller_id);
            if is_of_controller && !queue.is_admin() && matches(queue) {
                queue.close(reason, now_ns, &mut self.agenda);
            }
        }
    }

    fn close_applicants(
        &mut self,
        matches: impl Fn(&Queue) -> bool,
        reason: CloseReason,
        now_ns: u64,
    ) {
        for (_, queue) in &mut self.queues {
            if queue.applicant.is_some() && matches(queue) {
                queue.close(reason, now_ns, &mut self.agenda);
            }
        }
    }

    pub(super) fn update_deadline(&mut self) {
        let keep_alives = self.controllers.values().filter_map(Controller::deadline_ns);
        let closes = self.queues.iter().filter_map(|(_, queue)| close_deadline_ns(queue));
        let applicants = self.open_queues().filter_map(auth_deadline_ns);
        self.next_deadline_ns =
            keep_alives.chain(closes).chain(applicants).chain(self.turns.deadline_ns()).min();
    }
}

fn auth_deadline_ns(queue: &Queue) -> Option<u64> {
    Some(queue.applicant.as_ref()?.deadline_ns)
}

fn close_deadline_ns(queue: &Queue) -> Option<u64> {
    match queue.state {
        State::Closing { deadline_ns } => deadline_ns,
        State::Open | State::Disconnected => None,
    }
}
