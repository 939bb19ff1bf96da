//! How a connection comes to be a queue of a controller.

use std::net::SocketAddr;

use vdisk::{ConnectionId, Credentials, Pass};

use super::{Subsystem, find};
use crate::ana::Ana;
use crate::auth::Exchange;
use crate::command::Status;
use crate::controller::Controller;
use crate::limits::{MAX_CONNECTIONS, MAX_CONTROLLERS};
use crate::queue::{Applicant, Queue};
use crate::{CloseReason, Connect, DISCOVERY_NQN, Refusal};

/// Higher ids are reserved.
const MAX_CONTROLLER_ID: u16 = 0xffef;
/// ATR, in the result of Connect.
const AUTHENTICATION_REQUIRED: u64 = 1 << 17;

impl Subsystem {
    /// Takes over a connection whose host may attach, and answers its Connect command.
    ///
    /// If the pass has credentials, the host must prove them before it can do anything else.
    /// `seed` feeds the challenges, so it must be unpredictable, and new each time.
    ///
    /// If the answer is a refusal (the host's controller is gone, or a limit is reached), it goes
    /// out as any other output does, followed by [`Event::Close`](crate::Event::Close).
    pub fn accept(
        &mut self,
        connect: Connect,
        pass: Pass,
        seed: [u8; 32],
        host_address: SocketAddr,
        now_ns: u64,
    ) -> ConnectionId {
        self.handle_timeout(now_ns);
        self.last_generation += 1;
        let id = ConnectionId { index: self.queues.vacant_key(), generation: self.last_generation };
        let exchange = pass.credentials.as_ref().map(|it| Exchange::new(&connect, it, seed));
        let mut queue = Queue::new(id, &connect, pass, host_address, &self.budget);
        let admitted = self.check_admission(&connect).and_then(|()| {
            // Nobody could prove a secret that is not a key.
            let exchange = exchange.transpose().map_err(|_| Refusal::HostNotAllowed)?;
            Ok((self.controller_id_for(&connect)?, exchange))
        });
        match admitted {
            Ok((controller_id, exchange)) => {
                let must_authenticate = exchange.is_some();
                let flags = if must_authenticate { AUTHENTICATION_REQUIRED } else { 0 };
                queue.outbox.respond(
                    connect.cid,
                    Status::SUCCESS,
                    u64::from(controller_id) | flags,
                );
                queue.notify(&mut self.agenda);
                queue.controller_id = Some(controller_id);
                queue.exchange = exchange.map(Box::new);
                queue.applicant = Some(Box::new(Applicant::new(connect, now_ns)));
                if must_authenticate {
                    self.make_room_for_applicant(now_ns);
                }
                self.queues.insert(queue);
                if !must_authenticate {
                    self.admit_applicant(id.index, now_ns);
                }
            }
            Err(refusal) => {
                queue.outbox.push_pdu(&connect.refuse(refusal));
                queue.close(refusal.into(), now_ns, &mut self.agenda);
                self.queues.insert(queue);
            }
        }
        self.update_deadline();
        id
    }

    /// Has a connection that authenticates use these from now on. Linux authenticates its live
    /// queues again as soon as it is given a new key.
    pub fn set_credentials(&mut self, connection: ConnectionId, credentials: &Credentials) {
        if let Some(queue) = find(&mut self.queues, connection)
            && let Some(exchange) = &mut queue.exchange
        {
            // Secrets are checked before they are stored. One that is no key changes nothing.
            let _ = exchange.set_keys(credentials);
        }
    }

    /// Gives a connection that has nothing more to prove its place, if it has none yet.
    pub(super) fn admit_applicant(&mut self, index: usize, now_ns: u64) {
        let queue = &self.queues[index];
        let (Some(applicant), Some(id)) = (&queue.applicant, queue.controller_id) else { return };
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
        let queue = &mut self.queues[index];
        (queue.applicant, queue.errors) = (None, controller.errors.clone());
        // The host has given up on any old connection, though word of that may not be here yet.
        let is_old = |other: &Queue| other.queue_id == queue_id && other.id.index != index;
        self.close_io_queues(id, is_old, CloseReason::Replaced, now_ns);
    }

    fn check_admission(&self, connect: &Connect) -> Result<(), Refusal> {
        let nqn = self.namespace.as_ref().map_or(DISCOVERY_NQN, |it| &it.subsystem_nqn);
        let is_full = self.queues.iter().filter(|(_, it)| it.is_admitted()).count()
            >= MAX_CONNECTIONS
            || connect.queue_id == 0 && self.controllers.len() == MAX_CONTROLLERS;
        if connect.subsystem_nqn() != nqn {
            Err(Refusal::UnknownSubsystem)
        } else if self.namespace.is_none() && connect.queue_id != 0 {
            Err(Refusal::InvalidQueueId)
        } else if self.stopping || is_full {
            Err(Refusal::Busy)
        } else if connect.queue_id == 0 {
            Ok(())
        } else {
            let controller = (self.controllers.get(&connect.controller_id))
                .filter(|it| it.host_nqn == connect.host_nqn() && it.host_id == connect.host_id)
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
            .find(|&id| self.queues_of(id).next().is_none())
            .ok_or(Refusal::Busy)?;
        Ok(self.last_controller_id)
    }
}
