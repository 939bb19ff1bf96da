//! Authentication Send and Receive, and what keeps hosts that have proved nothing from costing much.
//!
//! Until it has authenticated, a connection is an applicant. It has no controller and replaces no
//! queue, and counts only against the limits on applicants.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use vdisk::ConnectionId;

use super::{Subsystem, find};
use crate::AuthFailure;
use crate::auth::{Exchange, Pacer, Verdict};
use crate::command::{AUTH_SEND_FCTYPE, Sqe, Status};
use crate::limits::{BUSY_BACKLOG_NS, MAX_APPLICANTS, MAX_AUTH_MESSAGE_BYTES};
use crate::queue::Queue;

/// A subsystem's place in its thread's line for exponentiations. It has one at a time.
pub(super) struct Turns {
    pacer: Pacer,
    /// Whose turn is next, and when it begins.
    booked: Option<(ConnectionId, u64)>,
    last_address: Option<IpAddr>,
}

impl Turns {
    pub fn new() -> Self {
        Self { pacer: Pacer::of_this_thread(), booked: None, last_address: None }
    }

    pub fn deadline_ns(&self) -> Option<u64> {
        self.booked.map(|(_, start_ns)| start_ns)
    }
}

impl Subsystem {
    pub(super) fn execute_auth(&mut self, index: usize, sqe: &Sqe, data: &[u8], now_ns: u64) {
        let waiting_ns: u64 = self.open_queues().filter_map(turn_ns).sum();
        let is_busy = self.turns.pacer.backlog_ns(now_ns) + waiting_ns > BUSY_BACKLOG_NS;
        let queue = &mut self.queues[index];
        match step(queue, sqe, data, is_busy) {
            Ok(None) => self.take_turns(now_ns),
            Ok(Some(Ok(()))) => self.admit_applicant(index, now_ns),
            Ok(Some(Err(failure))) => self.close(index, failure.into(), now_ns),
            Err(status) => queue.respond(sqe, status),
        }
        self.update_deadline();
    }

    /// Does the exponentiation that is due, if any, and books the next. Addresses take turns.
    pub(super) fn take_turns(&mut self, now_ns: u64) {
        while self.turns.deadline_ns().is_none_or(|start_ns| start_ns <= now_ns) {
            if let Some((id, _)) = self.turns.booked.take()
                && let Some(queue) = find(&mut self.queues, id).filter(|queue| queue.is_open())
                && let (Some(exchange), Some(cid)) =
                    (&mut queue.exchange, queue.waiting_send.take())
            {
                exchange.compute();
                queue.outbox.respond(cid, Status::SUCCESS, 0);
                queue.notify(&mut self.agenda);
            }
            let waiting = self
                .open_queues()
                .filter_map(|queue| Some((queue.host_address.ip(), queue.id, turn_ns(queue)?)));
            let last_address = self.turns.last_address;
            let next =
                waiting.min_by_key(|&(ip, id, _)| (Some(ip) <= last_address, ip, id.generation));
            let Some((address, id, turn_ns)) = next else { return };
            self.turns.booked = Some((id, self.turns.pacer.book(turn_ns, now_ns)));
            self.turns.last_address = Some(address);
        }
    }

    /// Makes room for one more applicant, at the expense of the address that has the most.
    pub(super) fn make_room_for_applicant(&mut self, now_ns: u64) {
        let applicants = || self.open_queues().filter(|queue| queue.applicant.is_some());
        if applicants().count() < MAX_APPLICANTS {
            return;
        }
        let mut counts = BTreeMap::<_, usize>::new();
        applicants().for_each(|queue| *counts.entry(queue.host_address.ip()).or_default() += 1);
        let rank =
            |queue: &&Queue| (counts[&queue.host_address.ip()], Reverse(queue.id.generation));
        if let Some(index) = applicants().max_by_key(rank).map(|queue| queue.id.index) {
            self.close(index, AuthFailure::CrowdedOut.into(), now_ns);
        }
    }
}

fn turn_ns(queue: &Queue) -> Option<u64> {
    queue.exchange.as_deref().and_then(Exchange::turn_ns)
}

/// Runs a command, and completes it unless it fails or must wait for a turn.
fn step(
    queue: &mut Queue,
    sqe: &Sqe,
    data: &[u8],
    is_busy: bool,
) -> Result<Option<Verdict>, Status> {
    /// SECP, SPSP1 and SPSP0.
    const NVME_AUTHENTICATION: u32 = 0xe9_01_01;
    let exchange = queue.exchange.as_mut().ok_or(Status::INVALID_OPCODE)?;
    let len = sqe.dword(11) as usize;
    if sqe.dword(10) >> 8 != NVME_AUTHENTICATION
        || !(1..=MAX_AUTH_MESSAGE_BYTES).contains(&len)
        || sqe.is_fused()
    {
        return Err(Status::INVALID_FIELD);
    }
    if queue.waiting_send.is_some() {
        return Err(Status::COMMAND_SEQUENCE_ERROR);
    }
    if sqe.fctype() != Some(AUTH_SEND_FCTYPE) {
        sqe.expect_reply_data(len)?;
        let (message, verdict) = exchange.take_message(len);
        queue.outbox.respond_with_page(sqe.cid(), message, len);
        return Ok(verdict);
    }
    if len != data.len() {
        return Err(Status::SGL_LENGTH_INVALID);
    }
    let verdict = exchange.handle_message(data, is_busy);
    if exchange.turn_ns().is_some() {
        queue.waiting_send = Some(sqe.cid());
    } else {
        exchange.compute();
        queue.respond(sqe, Status::SUCCESS);
    }
    Ok(verdict)
}
