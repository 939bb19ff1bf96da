//! A command's way out: its turn, its requests and its status.

use block::Buf;
use vdisk::{Outcome, Reply, Request};

use super::{Attribute, Connection, Held, Shared, Task};
use crate::limits::MAX_UNSENT_BYTES;
use crate::scsi::{Script, Sense, Start, Status};

/// What the target needs to know of a request that has ended.
pub(crate) struct Completion {
    /// The serial of its task, if that has no other request in the gate.
    pub drained_serial: Option<u64>,
}

impl Connection {
    pub(super) fn wake_dormant_tasks(&mut self, shared: &mut Shared) {
        while !self.dormant.is_empty() && !self.awaits_predecessor {
            let last_enabled = self.last_enabled_serial();
            let is_enabled = |task: &Task| {
                task.serial <= last_enabled || task.attribute == Attribute::HeadOfQueue
            };
            let index = self.dormant.iter().position(|&key| is_enabled(&self.tasks[key]));
            let Some(key) = index.and_then(|index| self.dormant.remove(index)) else { return };
            self.start(key, shared);
        }
    }

    /// An ORDERED task runs alone: after all earlier ones, and before all later ones.
    fn last_enabled_serial(&self) -> u64 {
        let tasks = || self.tasks.iter().map(|(_, task)| task);
        let ordered = tasks().filter(|task| task.attribute == Attribute::Ordered);
        match ordered.map(|task| task.serial).min() {
            Some(first) => first - u64::from(tasks().any(|task| task.serial < first)),
            None => u64::MAX,
        }
    }

    /// Starts a task that has all its data, and whose turn it is.
    pub(super) fn start(&mut self, key: usize, shared: &mut Shared) {
        let task = &mut self.tasks[key];
        match task.command.start(task.inflow.take_data(), &shared.disk, &mut self.nexus) {
            Ok(Start::Run(script)) => task.script = script,
            Ok(Start::Report(report)) => return self.finish(key, &[Buf::copy_from(&report)]),
            Err(status) => task.command.status = status,
        }
        if task.script.is_empty() {
            self.finish(key, &[]);
        } else if task.script.reading_bytes() > 0 {
            self.waiting_reads.push_back(key);
            self.start_waiting_reads(shared);
        } else {
            self.schedule(key, shared);
        }
    }

    pub(super) fn start_waiting_reads(&mut self, shared: &mut Shared) {
        while let Some(&key) = self.waiting_reads.front() {
            let reading_bytes = self.tasks[key].script.reading_bytes();
            let outgoing_bytes = self.held.reading_bytes + self.outbox.unsent.bytes();
            if outgoing_bytes + reading_bytes > MAX_UNSENT_BYTES
                || !self.can_afford(outgoing_bytes, reading_bytes)
            {
                return;
            }
            self.waiting_reads.pop_front();
            self.charge(key, Held { reading_bytes, ..Held::default() });
            self.schedule(key, shared);
        }
    }

    /// Puts a task in line for the gate, if it has a request that may go now.
    fn schedule(&mut self, key: usize, shared: &mut Shared) {
        let task = &mut self.tasks[key];
        if !task.is_ready && task.script.can_issue(task.requests_in_flight) {
            task.is_ready = true;
            shared.ready.push_back((self.id.index, key));
        }
    }

    /// The next request of a task that was taken from the front of the shared line.
    pub fn issue(&mut self, key: usize, shared: &mut Shared) -> Request {
        let task = &mut self.tasks[key];
        let op = task.script.take_op().expect("only a task with a request is ready");
        task.requests_in_flight += 1;
        task.is_ready = task.script.can_issue(task.requests_in_flight);
        if task.is_ready {
            shared.ready.push_front((self.id.index, key));
        }
        Request { host: self.nexus.host.clone(), op }
    }

    /// Takes the outcome of a request. Returns `None` if the task has none in flight.
    pub fn complete(
        &mut self,
        key: usize,
        outcome: Outcome<'_>,
        shared: &mut Shared,
    ) -> Option<Completion> {
        let task = self.tasks.get_mut(key).filter(|task| task.requests_in_flight > 0)?;
        task.requests_in_flight -= 1;
        let completion =
            Completion { drained_serial: (task.requests_in_flight == 0).then_some(task.serial) };
        let lba_status;
        let mut report: &[Buf] = &[];
        match (outcome, task.command.read_bytes()) {
            (Err(error), _) => {
                let status = task.command.status_for(error, &shared.disk);
                self.fail(key, status, shared);
            }
            (Ok(Reply::Data(pieces)), Some(len)) if total_bytes(pieces) == len => report = pieces,
            (Ok(_), Some(_)) => self.fail(key, Sense::INTERNAL_TARGET_FAILURE.into(), shared),
            (Ok(Reply::Extent { is_mapped, len }), None) => {
                lba_status = task.command.lba_status(is_mapped, len);
                report = lba_status.as_slice();
            }
            (Ok(Reply::Data(_)), None) => task.command.note_progress(&mut self.nexus),
        }
        match &self.tasks[key] {
            Task { requests_in_flight: 0, script, .. } if script.is_empty() => {
                self.finish(key, report)
            }
            _ => self.schedule(key, shared),
        }
        Some(completion)
    }

    /// Keeps a task from making more requests. The first failure is the one reported.
    pub(super) fn fail(&mut self, key: usize, status: Status, shared: &mut Shared) {
        let task = &mut self.tasks[key];
        if task.command.status == Status::Good {
            task.command.status = status;
        }
        task.script = Script::default();
        if std::mem::take(&mut task.is_ready) {
            shared.ready.retain(|&other| other != (self.id.index, key));
        }
    }

    /// Ends a task that is in no queue, with the data that it has for the host.
    pub(super) fn finish(&mut self, key: usize, report: &[Buf]) {
        self.charge(key, Held::default());
        let Task { itt, is_immediate, attribute, command, inflow, is_abandoned, .. } =
            self.tasks.remove(key);
        match is_immediate {
            true => self.immediate_tasks -= 1,
            false => self.outbox.writer.free_place(),
        }
        self.ordered_tasks -= usize::from(attribute == Attribute::Ordered);
        command.note_end(&mut self.nexus);
        let report_bytes = total_bytes(report);
        let residual = command.residual(report_bytes, inflow.received_bytes());
        match report_bytes.min(command.expected.data_in_bytes()) {
            _ if is_abandoned => {}
            0 => self.outbox.respond(itt, command.status, residual, inflow.r2t_count()),
            len => self.outbox.respond_with_data(itt, report, len, residual),
        }
    }
}

fn total_bytes(pieces: &[Buf]) -> usize {
    pieces.iter().map(|piece| piece.len()).sum()
}
