//! A command's way out: its requests and its completion.

use block::{BlockError, Buf, buffer_bytes};
use vdisk::{Error, Outcome, Reply, Request};

use super::{Agenda, Command, Fusion, Plan, Queue, Tag};
use crate::command::Status;
use crate::limits::MAX_UNSENT_BYTES;
use crate::namespace::Namespace;

impl Command {
    /// One range of a copy may read what the one before it wrote, so those go one at a time.
    fn can_issue(&self) -> bool {
        self.requests_issued < self.requests
            && (self.requests_in_flight == 0 || !matches!(self.plan, Plan::Copy { .. }))
            && self.status == Status::SUCCESS
    }
}

impl Queue {
    /// Starts a command that has all its data.
    pub(super) fn start(&mut self, key: usize, namespace: &Namespace, agenda: &mut Agenda) {
        let command = &mut self.commands[key];
        let mut buffer = command.buffer.take();
        match command.plan.prepare(
            &command.sqe,
            buffer.as_deref_mut().unwrap_or_default(),
            namespace,
        ) {
            Ok(requests) => command.requests = requests,
            Err(status) => command.status = status,
        }
        command.data = buffer.map(|buffer| buffer.freeze());
        if command.requests == 0 {
            self.finish(key);
        } else if let Plan::Read { .. } = command.plan {
            self.waiting_reads.push_back(key);
            self.start_waiting_reads(agenda);
        } else {
            self.schedule(key, agenda);
        }
    }

    pub(super) fn start_waiting_reads(&mut self, agenda: &mut Agenda) {
        while let Some(&key) = self.waiting_reads.front()
            && let Plan::Read { len, .. } = self.commands[key].plan
            && let len = buffer_bytes(len)
            && let outgoing_bytes = self.reading_bytes + self.outbox.unsent.bytes()
            && outgoing_bytes + len <= MAX_UNSENT_BYTES
            && self.can_afford(outgoing_bytes, len)
        {
            self.waiting_reads.pop_front();
            self.reading_bytes += len;
            self.schedule(key, agenda);
        }
    }

    /// Puts a command in line for the store, if it has a request that may go now.
    fn schedule(&mut self, key: usize, agenda: &mut Agenda) {
        let command = &mut self.commands[key];
        if !command.is_ready && command.can_issue() {
            command.is_ready = true;
            agenda.ready.push_back(Tag { connection: self.id.index, command: key });
        }
    }

    /// The next request of a command that was taken from the front of the agenda's line.
    pub fn issue(&mut self, key: usize, namespace: &Namespace, agenda: &mut Agenda) -> Request {
        let command = &mut self.commands[key];
        let op = command.plan.request(
            &command.sqe,
            command.requests_issued,
            &mut command.data,
            namespace,
        );
        let mut op = op.expect("only commands with requests are scheduled");
        command.requests_issued += 1;
        command.requests_in_flight += 1;
        command.is_ready = command.can_issue();
        if command.is_ready {
            agenda.ready.push_front(Tag { connection: self.id.index, command: key });
        }
        if let Fusion::Paired { compare, .. } = command.fusion {
            op = self.make_conditional(op, compare);
        }
        Request { host: self.host.clone(), op }
    }

    /// Takes the result of a request. Returns false if the command has none in flight.
    pub fn complete(
        &mut self,
        key: usize,
        result: Outcome<'_>,
        delays_retries: bool,
        namespace: &mut Namespace,
        agenda: &mut Agenda,
    ) -> bool {
        let is_open = self.is_open();
        let Some(command) = self.commands.get_mut(key).filter(|c| c.requests_in_flight > 0) else {
            return false;
        };
        command.requests_in_flight -= 1;
        if !is_open {
            if command.requests_in_flight == 0 {
                self.commands.remove(key);
            }
            return true;
        }
        match (result, command.plan) {
            (Err(error), _) => {
                namespace.media_errors += u64::from(error == Error::Block(BlockError::Unreadable));
                command.fail(match Status::from(error) {
                    // Without a pause, a host uses up its retries in a moment.
                    status @ Status::NAMESPACE_NOT_READY if delays_retries => status.delayed(),
                    status => status,
                });
            }
            (Ok(_), Plan::Write { len, .. }) => namespace.writes.record(len),
            (Ok(_), Plan::Read { len, .. } | Plan::Compare { len, .. }) => {
                namespace.reads.record(len)
            }
            _ => {}
        }
        if let Plan::Read { len, .. } = command.plan {
            self.finish_read(key, result.map(Reply::pieces).unwrap_or_default(), len);
            self.start_waiting_reads(agenda);
        } else {
            self.schedule(key, agenda);
            let command = &self.commands[key];
            if command.requests_in_flight == 0 && !command.is_ready {
                self.finish(key);
            }
        }
        self.notify(agenda);
        true
    }

    fn finish_read(&mut self, key: usize, pieces: &[Buf], len: usize) {
        self.reading_bytes -= buffer_bytes(len);
        let command = self.commands.remove(key);
        if command.status != Status::SUCCESS {
            self.respond(&command.sqe, command.status);
        } else if pieces.iter().map(|piece| piece.len()).sum::<usize>() == len {
            self.outbox.respond_with_data(command.sqe.cid(), pieces, len);
        } else {
            // Sent on, the wrong length would have the host take later PDUs for its data.
            self.respond(&command.sqe, Status::INTERNAL_ERROR);
        }
    }

    /// Completes a command that has no data for the host.
    pub(super) fn finish(&mut self, key: usize) {
        match self.commands[key].fusion {
            Fusion::Paired { compare, write } => self.finish_pair(compare, write),
            Fusion::Alone | Fusion::Unpaired => self.finish_alone(key),
        }
    }

    pub(super) fn finish_alone(&mut self, key: usize) {
        let command = self.commands.remove(key);
        self.respond(&command.sqe, command.status);
        self.release_data(&command);
    }

    pub(super) fn release_data(&mut self, command: &Command) {
        if command.solicited {
            self.solicited_bytes -= command.plan.host_data_bytes();
            self.solicit_waiting_writes();
        } else {
            self.capsule_bytes -= command.plan.host_data_bytes();
        }
    }
}
