//! Takes reservation changes one at a time: decide, save, apply, and wait for earlier requests.

use std::collections::VecDeque;
use std::rc::Rc;

use super::{Gate, Work};
use crate::reservation::{Change, Notice, Table};
use crate::{Error, Host, Initiator};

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

#[derive(Default)]
pub(super) struct Reserving {
    queue: VecDeque<(u64, Rc<Host>, Change)>,
    saving: Option<Decision>,
    barriers: Vec<Barrier>,
}

impl Reserving {
    pub fn is_idle(&self) -> bool {
        self.saving.is_none() && self.barriers.is_empty()
    }

    pub fn note_ended(&mut self, serial: u64, work: &mut VecDeque<Work>) {
        self.barriers.retain_mut(|barrier| {
            barrier.tasks_left -= usize::from(serial <= barrier.last_serial);
            if barrier.tasks_left == 0 {
                work.push_back(Work::Answer { tag: barrier.tag, result: Ok(()) });
            }
            barrier.tasks_left > 0
        });
    }
}

impl Gate {
    /// Answers [`Work::Save`]. After an error the change has no effect, and fails with it.
    pub fn handle_saved(&mut self, result: Result<(), Error>) {
        let decision = self.reserving.saving.take().expect("a save was asked for");
        match result {
            Ok(()) => self.apply(decision),
            Err(_) => self.work.push_back(Work::Answer { tag: decision.tag, result }),
        }
        self.decide_changes();
    }

    pub(super) fn queue_change(&mut self, tag: u64, host: Rc<Host>, change: Change) {
        // Nobody holds a RESERVE while a table is being saved. So a reset has nothing to change, and
        // need not wait for the catalog, whose disks may hang.
        let Reserving { queue, saving, .. } = &self.reserving;
        let is_reserve_queued = queue.iter().any(|queued| queued.2 == Change::ReserveLegacy);
        if change == Change::Reset && saving.is_some() && !is_reserve_queued {
            return self.answer_after_earlier_tasks(tag);
        }
        self.reserving.queue.push_back((tag, host, change));
        self.decide_changes();
    }

    fn decide_changes(&mut self) {
        while self.reserving.saving.is_none()
            && let Some((tag, host, change)) = self.reserving.queue.pop_front()
        {
            let decided = self.reservations.table().after(&host.initiator, change);
            match decided.map(|(table, notices)| Decision { tag, table, notices }) {
                Ok(decision)
                    if decision.table.persistent == self.reservations.table().persistent =>
                {
                    self.apply(decision);
                }
                Ok(decision) => {
                    self.work.push_back(Work::Save(decision.table.persistent.clone()));
                    self.reserving.saving = Some(decision);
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
                let last_serial = self.last_serial;
                self.reserving.barriers.push(Barrier { tag, last_serial, tasks_left });
            }
        }
    }
}
