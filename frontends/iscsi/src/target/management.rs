//! Task management and logout (RFC 7143 11.5, 11.14).
//!
//! A host that hears that its command is gone may write the same blocks again. So each answer
//! waits until the requests of the tasks that it ended have left the gate.

use std::ops::RangeInclusive;

use vdisk::reservation::Change;
use vdisk::{Op, Request};

use super::{CHORE, Target};
use crate::CloseReason;
use crate::connection::{Aborter, State};
use crate::limits::{MAX_WAITING_FUNCTIONS, MAX_WAITING_RESETS};
use crate::pdu::{Header, LOGOUT_REQUEST, LOGOUT_RESPONSE, TASK_RESPONSE};
use crate::scsi::Attention;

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
    Abort,
    Reset,
    ColdReset,
    Logout,
}

/// An answer that is owed.
pub(super) struct Wait {
    /// The index of the connection.
    pub asker: usize,
    itt: u32,
    function: Function,
    /// The tasks that it ended: the asker's, or in a reset everyone's.
    serials: RangeInclusive<u64>,
    tasks_in_gate: usize,
    chore: Option<u64>,
    response: u8,
}

impl Wait {
    fn is_reset(&self) -> bool {
        matches!(self.function, Function::Reset | Function::ColdReset)
    }
}

impl Target {
    pub(super) fn manage(&mut self, index: usize, request: &Header) {
        let (opcode, begun) = match request.opcode() {
            LOGOUT_REQUEST => (LOGOUT_RESPONSE, self.check_logout(index, request)),
            _ => (TASK_RESPONSE, self.check_function(index, request)),
        };
        match begun {
            Ok((function, serials)) => self.begin(index, request.itt(), function, serials),
            Err(code) => {
                let response = Header::response(opcode, request.itt(), code);
                self.connections[index].outbox.send(response, &[]);
            }
        }
    }

    /// What to do and to which tasks, or else the response to give at once.
    fn check_function(
        &mut self,
        index: usize,
        request: &Header,
    ) -> Result<(Function, RangeInclusive<u64>), u8> {
        let all = 0..=self.shared.last_serial;
        let waiting = self.waits.iter().filter(|wait| wait.asker == index).count();
        match request.flags() & 0x7f {
            ABORT_TASK..=LOGICAL_UNIT_RESET if !request.is_for_lun_0() => Err(NO_SUCH_LUN),
            _ if waiting >= MAX_WAITING_FUNCTIONS => Err(REJECTED),
            // For a task that has ended, RFC 7143 has "Task does not exist". That can drive ESXi
            // to more aborts and then a reset.
            ABORT_TASK => match self.connections[index].serial_of(request.word(20)) {
                Some(serial) => Ok((Function::Abort, serial..=serial)),
                None => {
                    self.connections[index].abort_ahead(request.word(32), request.word(20));
                    Err(COMPLETE)
                }
            },
            // Each session has a task set of its own, so these two are the same.
            ABORT_TASK_SET | CLEAR_TASK_SET => Ok((Function::Abort, all)),
            LOGICAL_UNIT_RESET | TARGET_WARM_RESET | TARGET_COLD_RESET
                if self.chores.len() >= MAX_WAITING_RESETS =>
            {
                Err(REJECTED)
            }
            LOGICAL_UNIT_RESET | TARGET_WARM_RESET => Ok((Function::Reset, all)),
            TARGET_COLD_RESET => Ok((Function::ColdReset, all)),
            TASK_REASSIGN => Err(NO_REASSIGNMENT),
            _ => Err(NOT_SUPPORTED),
        }
    }

    fn check_logout(
        &self,
        index: usize,
        request: &Header,
    ) -> Result<(Function, RangeInclusive<u64>), u8> {
        const CLOSE_SESSION: u8 = 0;
        const CLOSE_CONNECTION: u8 = 1;
        const NO_SUCH_CID: u8 = 1;
        const NO_RECOVERY: u8 = 2;
        match request.flags() & 0x7f {
            CLOSE_CONNECTION if request.cid() != self.connections[index].cid => Err(NO_SUCH_CID),
            CLOSE_SESSION | CLOSE_CONNECTION => Ok((Function::Logout, 0..=self.shared.last_serial)),
            _ => Err(NO_RECOVERY),
        }
    }

    fn begin(&mut self, asker: usize, itt: u32, function: Function, serials: RangeInclusive<u64>) {
        let mut wait = Wait {
            asker,
            itt,
            function,
            serials,
            tasks_in_gate: 0,
            chore: None,
            response: COMPLETE,
        };
        for index in if wait.is_reset() { self.indexes() } else { vec![asker] } {
            let aborter = if index == asker { Aborter::OwnSession } else { Aborter::OtherSession };
            let connection = &mut self.connections[index];
            wait.tasks_in_gate += connection.abort(&wait.serials, aborter, &mut self.shared);
            connection.settle(&mut self.shared);
        }
        if wait.is_reset() {
            self.raise_everywhere(Attention::Reset);
            wait.chore = Some(self.add_chore(asker, Change::Reset));
        } else if function == Function::Logout {
            self.connections[asker].state = State::LoggingOut;
            wait.chore = self.release_reserve(asker);
        }
        self.waits.push(wait);
        self.answer_finished_waits();
    }

    /// Queues a change in the name of a connection's host, and returns its tag.
    pub(super) fn add_chore(&mut self, index: usize, change: Change) -> u64 {
        let tag = CHORE | self.chores.insert(()) as u64;
        let host = self.connections[index].nexus.host.clone();
        self.unsent_chores.push_back((tag, Request { host, op: Op::Reservation(change) }));
        tag
    }

    /// A reset fails if it cannot reach the vDisk's owner. A release fails only if there is nothing
    /// to release.
    pub(super) fn complete_chore(&mut self, tag: u64, has_succeeded: bool) {
        if self.chores.try_remove((tag & !CHORE) as usize).is_some() {
            self.requests_in_flight -= 1;
            if let Some(wait) = self.waits.iter_mut().find(|wait| wait.chore == Some(tag)) {
                wait.chore = None;
                if wait.is_reset() && !has_succeeded {
                    wait.response = REJECTED;
                }
            }
            self.answer_finished_waits();
        }
    }

    /// Notes that a task of this connection has no request in the gate any more.
    pub(super) fn note_drained(&mut self, index: usize, serial: u64) {
        for wait in &mut self.waits {
            let is_awaited =
                (wait.asker == index || wait.is_reset()) && wait.serials.contains(&serial);
            wait.tasks_in_gate -= usize::from(is_awaited);
        }
        self.answer_finished_waits();
    }

    fn answer_finished_waits(&mut self) {
        let is_finished = |wait: &Wait| wait.tasks_in_gate == 0 && wait.chore.is_none();
        while let Some(position) = self.waits.iter().position(is_finished) {
            let Wait { asker, itt, function, response, .. } = self.waits.remove(position);
            let opcode = if function == Function::Logout { LOGOUT_RESPONSE } else { TASK_RESPONSE };
            let connection = &mut self.connections[asker];
            connection.outbox.send(Header::response(opcode, itt, response), &[]);
            connection.settle(&mut self.shared);
            match function {
                Function::Abort | Function::Reset => {}
                Function::ColdReset => self.close_every_connection(CloseReason::ColdReset),
                Function::Logout => self.close(asker, CloseReason::LoggedOut),
            }
        }
    }
}
