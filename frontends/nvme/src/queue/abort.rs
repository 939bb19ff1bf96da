//! Ends commands early. What the store already has runs on, and data that was asked for is taken.

use std::collections::VecDeque;

use super::{Agenda, Fusion, Plan, Queue, Tag};
use crate::command::Status;

impl Queue {
    /// Completes a command as aborted if it has done nothing yet and is owed no data, and says
    /// whether it did.
    pub fn abort(&mut self, cid: u16, agenda: &mut Agenda) -> bool {
        let found = self.commands.iter().find(|(_, command)| command.sqe.cid() == cid);
        let idle = found.filter(|(_, command)| command.requests_issued == 0).map(|(key, _)| key);
        let is_aborted = idle.is_some_and(|key| self.withdraw(key, Status::ABORTED, agenda));
        self.resume_waiting(agenda);
        is_aborted
    }

    /// For Preempt and Abort: no command that has arrived makes a further request.
    pub fn abort_all(&mut self, agenda: &mut Agenda) {
        let keys: Vec<_> = self.commands.iter().map(|(key, _)| key).collect();
        for key in keys {
            // A Compare may have gone with its Write.
            let Some(command) = self.commands.get_mut(key) else { continue };
            let has_issued_all =
                command.requests > 0 && command.requests_issued == command.requests;
            if !has_issued_all && !matches!(command.plan, Plan::Control { .. }) {
                command.fail(Status::PREEMPTED);
                self.withdraw(key, Status::PREEMPTED, agenda);
            }
        }
        self.resume_waiting(agenda);
    }

    /// Takes a command out of the line in which it waits, if any, and fails it.
    fn withdraw(&mut self, key: usize, status: Status, agenda: &mut Agenda) -> bool {
        let command = &mut self.commands[key];
        if command.fusion == Fusion::Unpaired && command.is_held {
            self.first_half = None;
            self.end_first_half(key, status);
            return true;
        }
        if std::mem::take(&mut command.is_ready) {
            agenda.ready.retain(|&tag| tag != Tag { connection: self.id.index, command: key });
            if let Plan::Read { len, .. } = command.plan {
                self.reading_bytes -= block::buffer_bytes(len);
            }
        } else if command.fusion == Fusion::Alone && leave(&mut self.waiting_writes, key) {
            // It holds no data, and now never will.
            command.plan = Plan::Respond;
            self.commands_awaiting_input -= 1;
        } else if !leave(&mut self.waiting_reads, key) {
            return false;
        }
        command.fail(status);
        if command.requests_in_flight == 0 {
            self.finish(key);
        }
        true
    }

    fn resume_waiting(&mut self, agenda: &mut Agenda) {
        self.solicit_waiting_writes();
        self.start_waiting_reads(agenda);
        self.notify(agenda);
    }
}

fn leave(line: &mut VecDeque<usize>, key: usize) -> bool {
    line.iter().position(|&waiting| waiting == key).and_then(|place| line.remove(place)).is_some()
}
