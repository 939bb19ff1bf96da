//! The one way into a vDisk, for every host and protocol.

mod order;
mod reserving;
mod steps;

use std::collections::VecDeque;

use block::{BlockOp, Buf};
use slab::Slab;

use self::order::{Claim, Order};
use self::reserving::Reserving;
use self::steps::{Job, Step};
use crate::reservation::{Intent, Notice, Persistent, Reservations, Table};
use crate::{DeviceId, Error, Initiator, Op, Outcome, Reply, Request};

/// What a gate wants done. Carry it out in the order given.
#[derive(Debug)]
pub enum Work {
    /// Submit this to the store, and give the result to [`Gate::handle_completion`].
    Store { token: u64, op: BlockOp },
    /// Submit this to another vDisk's gate, if that vDisk honours the host's pass, and give the
    /// result to [`Gate::handle_completion`].
    Relay { token: u64, vdisk: DeviceId, request: Request },
    /// Make this durable, and then call [`Gate::handle_saved`].
    Save(Persistent),
    /// Tell every protocol.
    Notice { to: Initiator, notice: Notice },
    /// A request has ended with no data.
    Answer { tag: u64, result: Result<(), Error> },
}

struct Task {
    tag: u64,
    serial: u64,
    claim: Claim,
    job: Job,
}

/// Checks requests against the reservations, orders them, and breaks them into steps.
///
/// Each request is answered once: by a [`Work::Answer`], or by [`Gate::handle_completion`]. While
/// only reads and plain writes are about, each passes straight through and nothing is allocated.
pub struct Gate {
    id: DeviceId,
    is_read_only: bool,
    reservations: Reservations,
    tasks: Slab<Task>,
    last_serial: u64,
    order: Order,
    reserving: Reserving,
    work: VecDeque<Work>,
}

impl Gate {
    pub fn new(id: DeviceId, persistent: Persistent) -> Self {
        let reservations = Reservations::default();
        reservations.set(Table { persistent, legacy_holder: None });
        let (tasks, order, reserving, work) = Default::default();
        Self {
            id,
            is_read_only: false,
            reservations,
            tasks,
            last_serial: 0,
            order,
            reserving,
            work,
        }
    }

    /// Has every request that could change the data fail with [`Error::WriteProtected`].
    pub fn with_read_only(self, is_read_only: bool) -> Self {
        Self { is_read_only, ..self }
    }

    pub fn reservations(&self) -> &Reservations {
        &self.reservations
    }

    /// The caller bounds what is outstanding. Requests in flight may share a tag.
    pub fn submit(&mut self, tag: u64, request: Request) {
        let intent = match request.op {
            Op::Reservation(change) => return self.queue_change(tag, request.host, change),
            ref op if op.only_reads() => Intent::Read,
            Op::Copy { destination, .. } if destination.vdisk != self.id => Intent::Read,
            _ => Intent::Write,
        };
        if !self.reservations.table().allows(&request.host.initiator, intent) {
            return self.work.push_back(Work::Answer { tag, result: Err(Error::Conflict) });
        }
        if self.is_read_only && matches!(intent, Intent::Write) {
            return self.work.push_back(Work::Answer { tag, result: Err(Error::WriteProtected) });
        }
        let (job, claim) = Job::new(request, self.id);
        self.last_serial += 1;
        let key = self.tasks.insert(Task { tag, serial: self.last_serial, claim, job });
        self.order.admit(&mut self.tasks, key);
        self.start_ready_tasks();
    }

    pub fn poll_work(&mut self) -> Option<Work> {
        self.work.pop_front()
    }

    /// Takes the result of a [`Work::Store`] or [`Work::Relay`]. If that ends a request, it returns
    /// the request's tag and answer.
    pub fn handle_completion<'a>(
        &mut self,
        token: u64,
        result: Result<&'a [Buf], Error>,
    ) -> Option<(u64, Outcome<'a>)> {
        let key = token as usize;
        let step = match result {
            Ok(pieces) => self.tasks[key].job.advance(pieces),
            Err(error) => Step::End(Err(error)),
        };
        let ending = self.take_step(key, step);
        self.start_ready_tasks();
        ending
    }

    /// Whether every request has been answered.
    pub fn is_idle(&self) -> bool {
        self.tasks.is_empty() && self.work.is_empty() && self.reserving.is_idle()
    }

    fn start_ready_tasks(&mut self) {
        while let Some(key) = self.order.next_to_start(&mut self.tasks) {
            let step = self.tasks[key].job.begin();
            if let Some((tag, outcome)) = self.take_step(key, step) {
                self.work.push_back(Work::Answer { tag, result: outcome.map(|_: Reply| ()) });
            }
        }
    }

    fn take_step<'a>(&mut self, key: usize, step: Step<'a>) -> Option<(u64, Outcome<'a>)> {
        let token = key as u64;
        match step {
            Step::Store(op) => self.work.push_back(Work::Store { token, op }),
            Step::Relay(vdisk, request) => {
                self.work.push_back(Work::Relay { token, vdisk, request });
            }
            Step::End(outcome) => {
                let task = self.tasks.remove(key);
                self.order.note_ended(&mut self.tasks, &task);
                self.reserving.note_ended(task.serial, &mut self.work);
                return Some((task.tag, outcome));
            }
        }
        None
    }
}
