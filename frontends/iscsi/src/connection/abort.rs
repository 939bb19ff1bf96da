//! Ends tasks early. A request that is in the gate cannot be taken back, and runs to its end.

use std::ops::RangeInclusive;

use super::{Connection, Shared};
use crate::limits::COMMAND_WINDOW;
use crate::pdu::Header;
use crate::scsi::Status;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aborter {
    /// The host expects no status, and may send no more of the task's data.
    OwnSession,
    /// The host does not know, so it gets a status: TASK ABORTED, unless it was too late for that.
    OtherSession,
}

impl Connection {
    pub fn serial_of(&self, itt: u32) -> Option<u64> {
        // A host may reuse the tag of a task that it has given up on.
        self.tasks.iter().filter(|(_, task)| task.itt == itt).map(|(_, task)| task.serial).max()
    }

    pub fn awaits(&self, key: usize) -> bool {
        self.tasks.get(key).is_some_and(|task| !task.is_abandoned)
    }

    /// An abort is immediate, and so can overtake its command in the host's queue (RFC 7143 11.6.1).
    pub fn abort_ahead(&mut self, cmd_sn: u32, itt: u32) {
        if self.outbox.writer.is_in_window(cmd_sn) {
            self.aborted_ahead.push_front((cmd_sn, itt));
            self.aborted_ahead.truncate(COMMAND_WINDOW);
        }
    }

    /// Call once the command has been admitted.
    pub(super) fn was_aborted_ahead(&mut self, command: &Header) -> bool {
        let was_aborted = self.aborted_ahead.contains(&(command.cmd_sn(), command.itt()));
        self.aborted_ahead.retain(|&(cmd_sn, _)| self.outbox.writer.is_in_window(cmd_sn));
        was_aborted
    }

    pub fn abort_long_checks(&mut self, shared: &mut Shared) {
        let long = self.tasks.iter().filter(|(_, task)| task.script.is_long_check());
        for serial in long.map(|(_, task)| task.serial).collect::<Vec<_>>() {
            self.abort(&(serial..=serial), Aborter::OtherSession, shared);
            self.settle(shared);
        }
    }

    /// Aborts the tasks with these serials, and returns how many of them are still in the gate.
    pub fn abort(
        &mut self,
        serials: &RangeInclusive<u64>,
        aborter: Aborter,
        shared: &mut Shared,
    ) -> usize {
        let is_victim = |key: &usize| serials.contains(&self.tasks[*key].serial);
        for queue in [&mut self.waiting_writes, &mut self.dormant, &mut self.waiting_reads] {
            queue.retain(|key| !is_victim(key));
        }
        let victims: Vec<_> = self.tasks.iter().map(|(key, _)| key).filter(is_victim).collect();
        let mut in_gate = 0;
        for key in victims {
            let task = &mut self.tasks[key];
            task.is_abandoned |= aborter == Aborter::OwnSession;
            task.inflow.give_up();
            let is_in_gate = task.requests_in_flight > 0;
            let awaits_data = task.inflow.is_open() && !task.is_abandoned;
            if !is_in_gate || !task.script.is_empty() {
                self.fail(key, Status::TaskAborted, shared);
            }
            if !is_in_gate && !awaits_data {
                self.finish(key, &[]);
            }
            in_gate += usize::from(is_in_gate);
        }
        in_gate
    }
}
