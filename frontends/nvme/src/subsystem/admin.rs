//! Admin commands and change notices, where a controller meets its queues.

use block::Buf;
use vdisk::reservation::Notice;
use vdisk::{ConnectionId, Initiator, PathState};

use super::{Subsystem, find};
use crate::DiscoveryEntry;
use crate::command::{AUTH_RECEIVE_FCTYPE, AUTH_SEND_FCTYPE, CONNECT_FCTYPE, Sqe, Status};
use crate::controller::{Context, Controller, Reply, events};
use crate::discovery::DiscoveryLog;
use crate::namespace::sectors_in;
use crate::queue::{Agenda, Queue};

impl Subsystem {
    /// Sets what a discovery connection lists: only what its host may attach, at addresses it can
    /// reach. `generation` must rise whenever the entries change; a host that stays connected is
    /// then sent a notice.
    pub fn set_discovery_log(
        &mut self,
        connection: ConnectionId,
        generation: u64,
        entries: Vec<DiscoveryEntry>,
    ) {
        if let Some(queue) = find(&mut self.queues, connection).filter(|queue| queue.is_open())
            && let Some(controller) =
                queue.controller_id.and_then(|id| self.controllers.get_mut(&id))
        {
            controller.set_discovery_log(DiscoveryLog { generation, entries });
            report_events(controller, queue, &mut self.agenda);
        }
    }

    /// Changes the size of the namespace, and tells the attached hosts.
    pub fn set_size_bytes(&mut self, size_bytes: u64) {
        let Some(namespace) = &mut self.namespace else { return };
        if std::mem::replace(&mut namespace.sectors, sectors_in(size_bytes)) != namespace.sectors {
            self.raise_everywhere(events::NAMESPACE);
        }
    }

    /// Changes this node's ANA state, and tells the attached hosts.
    pub fn set_path_state(&mut self, state: PathState) {
        let ana = self.namespace.as_mut().and_then(|namespace| namespace.ana.as_mut());
        if ana.is_some_and(|ana| ana.set_state(state)) {
            self.raise_everywhere(events::ANA);
        }
    }

    fn raise_everywhere(&mut self, kind: events::Kind) {
        for controller in self.controllers.values_mut() {
            controller.events.raise(kind);
            let queue = &mut self.queues[controller.admin_connection];
            report_events(controller, queue, &mut self.agenda);
        }
    }

    /// Takes word of a change that another host made to the reservations.
    pub fn handle_notice(&mut self, to: &Initiator, notice: Notice) {
        for (_, queue) in &mut self.queues {
            if !queue.is_open() || !queue.is_admitted() || queue.host.initiator != *to {
                continue;
            }
            if !queue.is_admin() && notice == (Notice::RegistrationPreempted { aborts: true }) {
                queue.abort_all(&mut self.agenda);
            } else if queue.is_admin()
                && let Some(controller) =
                    queue.controller_id.and_then(|id| self.controllers.get_mut(&id))
            {
                controller.events.add_notification(notice);
                report_events(controller, queue, &mut self.agenda);
            }
        }
    }

    /// Carries out an admin or Fabrics command, or any command of an applicant.
    pub(super) fn execute_control(&mut self, index: usize, sqe: &Sqe, data: &[u8], now_ns: u64) {
        let queue = &mut self.queues[index];
        match sqe.fctype() {
            Some(AUTH_SEND_FCTYPE | AUTH_RECEIVE_FCTYPE) => {
                self.execute_auth(index, sqe, data, now_ns)
            }
            _ if queue.applicant.is_some() => queue.respond(sqe, Status::AUTHENTICATION_REQUIRED),
            _ if queue.is_admin() => self.execute_admin(index, sqe, data, now_ns),
            Some(CONNECT_FCTYPE) => queue.respond(sqe, Status::COMMAND_SEQUENCE_ERROR),
            _ => queue.respond(sqe, Status::INVALID_OPCODE),
        }
    }

    fn execute_admin(&mut self, index: usize, sqe: &Sqe, data: &[u8], now_ns: u64) {
        let id = self.queues[index].controller_id.expect("an open queue has a controller");
        let draining = self.queues_of(id).any(Queue::is_draining);
        let context = Context { namespace: self.namespace.as_ref(), draining, now_ns };
        let controller =
            self.controllers.get_mut(&id).expect("it lasts while its admin queue does");
        let reply = controller.execute(sqe, data, &context);
        let (queue, cid) = (&mut self.queues[index], sqe.cid());
        match &reply {
            Ok(Reply::Value(result)) => queue.outbox.respond(cid, Status::SUCCESS, *result),
            Ok(Reply::Data(data)) => {
                queue.outbox.respond_with_data(cid, &[Buf::copy_from(data)], data.len());
            }
            Ok(Reply::Parked | Reply::Abort { .. }) => {}
            Ok(Reply::StopIo(_)) => queue.outbox.respond(cid, Status::SUCCESS, 0),
            Err(status) => queue.respond(sqe, *status),
        }
        report_events(controller, queue, &mut self.agenda);
        match reply {
            Ok(Reply::StopIo(reason)) => self.close_io_queues(id, |_| true, reason, now_ns),
            Ok(Reply::Abort { queue_id, cid: victim }) => {
                let is_not_aborted = !self.abort(id, queue_id, victim);
                self.queues[index].outbox.respond(cid, Status::SUCCESS, is_not_aborted.into());
            }
            _ => {}
        }
        self.update_deadline();
    }

    fn abort(&mut self, controller_id: u16, queue_id: u16, cid: u16) -> bool {
        let found = self.queues.iter_mut().find(|(_, queue)| {
            let is_named = queue.controller_id == Some(controller_id) && queue.queue_id == queue_id;
            is_named && queue.is_open() && queue.is_admitted()
        });
        let (Some((_, queue)), Some(controller)) =
            (found, self.controllers.get_mut(&controller_id))
        else {
            return false;
        };
        if queue.is_admin() && controller.events.unpark(cid) {
            queue.outbox.respond(cid, Status::ABORTED, 0);
            return true;
        }
        queue.abort(cid, &mut self.agenda)
    }
}

fn report_events(controller: &mut Controller, admin_queue: &mut Queue, agenda: &mut Agenda) {
    while let Some((cid, result)) = controller.events.take_completion() {
        admin_queue.outbox.respond(cid, Status::SUCCESS, result);
        admin_queue.notify(agenda);
    }
}
