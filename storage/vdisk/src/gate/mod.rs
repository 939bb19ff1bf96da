//! The one way into a vDisk, for every host and protocol.

mod job;
mod range_locks;

use std::collections::VecDeque;
use std::rc::Rc;

use block::{BlockOp, Buf};
use getset::Getters;

use self::job::{Job, Step};
use self::range_locks::{Claim, Mode, RangeLocks};
use crate::reservation::{self, Change, Intent, Notice, Persistent, Reservations, Table};
use crate::{DeviceId, Error, Host, Initiator, Op, Outcome, Reply, Request};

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
    job: Job,
}

/// A change to the reservations that waits to be saved.
struct Decision {
    tag: u64,
    table: Table,
    notices: Vec<(Initiator, Notice)>,
}

/// A change that is in force. Its sender hears so only when nothing let in before it can still
/// write, which is what makes a preemption a fence.
struct Barrier {
    tag: u64,
    last_serial: u64,
    tasks_left: usize,
}

/// Checks requests against the reservations, orders them, and breaks them into steps.
///
/// Each request is answered once: by a [`Work::Answer`], or by [`Gate::handle_completion`]. While
/// only reads and plain writes are about, each passes straight through and nothing is allocated.
#[derive(Getters)]
pub struct Gate {
    id: DeviceId,
    is_read_only: bool,
    #[getset(get = "pub")]
    reservations: Reservations,
    tasks: RangeLocks<Task>,
    /// These go one at a time: decide, save, apply, and wait for earlier requests.
    changes: VecDeque<(u64, Rc<Host>, Change)>,
    saving: Option<Decision>,
    barriers: Vec<Barrier>,
    work: VecDeque<Work>,
}

impl Gate {
    pub fn new(id: DeviceId, persistent: Persistent) -> Self {
        let reservations = Reservations::default();
        reservations.set(Table { persistent, legacy_holder: None });
        let (is_read_only, tasks, changes, saving, barriers, work) = Default::default();
        Self { id, is_read_only, reservations, tasks, changes, saving, barriers, work }
    }

    /// Has every request that could change the data fail with [`Error::WriteProtected`].
    pub fn with_read_only(self, is_read_only: bool) -> Self {
        Self { is_read_only, ..self }
    }

    /// Hands a plain read or write straight to `store`, as a [`Work::Store`] would ask, if it need
    /// wait for nothing. Any other request goes to [`submit`](Self::submit).
    #[inline]
    pub fn submit_to(&mut self, tag: u64, request: Request, store: impl FnOnce(u64, BlockOp)) {
        let is_clear = self.work.is_empty() && !self.tasks.has_exclusive_task();
        let claim =
            Claim { bytes: request.op.written_bytes().unwrap_or_default(), mode: Mode::Plain };
        match (is_clear && self.check(&request).is_ok(), request) {
            (true, Request { op: Op::Block(op), .. }) => {
                let task = Task { tag, job: Job::Single(None) };
                store(self.tasks.add_started(claim, task) as u64, op);
            }
            (_, request) => self.submit(tag, request),
        }
    }

    /// The caller bounds what is outstanding. Requests in flight may share a tag.
    pub fn submit(&mut self, tag: u64, request: Request) {
        if let Op::Reservation(change) = request.op {
            return self.queue_change(tag, request.host, change);
        }
        if let result @ Err(_) = self.check(&request) {
            return self.work.push_back(Work::Answer { tag, result });
        }
        let (job, claim) = Job::new(request, self.id);
        self.tasks.add(claim, Task { tag, job });
        self.start_ready_tasks();
    }

    #[inline]
    fn check(&self, request: &Request) -> Result<(), Error> {
        let intent = match request.op {
            ref op if op.only_reads() => Intent::Read,
            Op::Copy { destination, .. } if destination.vdisk != self.id => Intent::Read,
            _ => Intent::Write,
        };
        if !self.reservations.table().allows(&request.host.initiator, intent) {
            Err(Error::Conflict)
        } else if self.is_read_only && intent == Intent::Write {
            Err(Error::WriteProtected)
        } else {
            Ok(())
        }
    }

    #[inline]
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
            Ok(pieces) => self.tasks.task_mut(key).job.advance(pieces),
            Err(error) => Step::End(Err(error)),
        };
        let ending = self.take_step(key, step);
        self.start_ready_tasks();
        ending
    }

    /// Whether every request has been answered.
    pub fn is_idle(&self) -> bool {
        self.tasks.len() == 0 && self.work.is_empty() && self.saving.is_none()
    }

    fn start_ready_tasks(&mut self) {
        while let Some(key) = self.tasks.next_to_start() {
            let step = self.tasks.task_mut(key).job.begin();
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
                let (task, serial) = self.tasks.remove(key);
                self.lift_barriers(serial);
                return Some((task.tag, outcome));
            }
        }
        None
    }

    /// Answers [`Work::Save`]. After an error the change has no effect, and fails with it.
    pub fn handle_saved(&mut self, result: Result<(), Error>) {
        let decision = self.saving.take().expect("a save was asked for");
        match result {
            Ok(()) => self.apply(decision),
            Err(_) => self.work.push_back(Work::Answer { tag: decision.tag, result }),
        }
        self.decide_changes();
    }

    fn queue_change(&mut self, tag: u64, host: Rc<Host>, change: Change) {
        // Nobody holds a RESERVE while a table is being saved. So a reset has nothing to change, and
        // need not wait for the catalog, whose disks may hang.
        let is_reserve_queued = self.changes.iter().any(|queued| queued.2 == Change::ReserveLegacy);
        if change == Change::Reset && self.saving.is_some() && !is_reserve_queued {
            return self.answer_after_earlier_tasks(tag);
        }
        self.changes.push_back((tag, host, change));
        self.decide_changes();
    }

    fn decide_changes(&mut self) {
        while self.saving.is_none()
            && let Some((tag, host, change)) = self.changes.pop_front()
        {
            let decided = reservation::apply(&self.reservations.table(), &host.initiator, change);
            match decided {
                Ok((table, notices))
                    if table.persistent == self.reservations.table().persistent =>
                {
                    self.apply(Decision { tag, table, notices });
                }
                Ok((table, notices)) => {
                    self.work.push_back(Work::Save(table.persistent.clone()));
                    self.saving = Some(Decision { tag, table, notices });
                }
                Err(error) => self.work.push_back(Work::Answer { tag, result: Err(error) }),
            }
        }
    }

    fn apply(&mut self, Decision { tag, table, notices }: Decision) {
        self.reservations.set(table);
        self.work.extend(notices.into_iter().map(|(to, notice)| Work::Notice { to, notice }));
        self.answer_after_earlier_tasks(tag);
    }

    fn answer_after_earlier_tasks(&mut self, tag: u64) {
        match self.tasks.len() {
            0 => self.work.push_back(Work::Answer { tag, result: Ok(()) }),
            tasks_left => {
                let last_serial = self.tasks.last_serial();
                self.barriers.push(Barrier { tag, last_serial, tasks_left });
            }
        }
    }

    fn lift_barriers(&mut self, ended_serial: u64) {
        self.barriers.retain_mut(|barrier| {
            barrier.tasks_left -= usize::from(ended_serial <= barrier.last_serial);
            if barrier.tasks_left == 0 {
                self.work.push_back(Work::Answer { tag: barrier.tag, result: Ok(()) });
            }
            barrier.tasks_left > 0
        });
    }
}
