//! What vDisks have for the store's caller, other than disk requests.

use std::collections::VecDeque;

use block::{BlockError, Buf};

use crate::interface::{Event, VolumeKey};
use crate::parent_read::{Asker, ParentRead, ParentReadAnswer, Question, Ticket};
use crate::runtime::Shared;

type Completion = (VolumeKey, u64, Result<Vec<Buf>, BlockError>);

#[derive(Default, getset::CopyGetters)]
pub(crate) struct Outbox {
    events: VecDeque<Event>,
    completions: Vec<Completion>,
    parent_reads: VecDeque<(VolumeKey, ParentRead)>,
    parent_read_answers: VecDeque<(u64, ParentReadAnswer)>,
    /// Rises when a vDisk comes, opens, is suspended or ends.
    #[getset(get_copy = "pub")]
    epochs_version: u64,
}

impl Outbox {
    pub fn push_event(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn drain_completions(&mut self) -> impl Iterator<Item = Completion> {
        self.completions.drain(..)
    }

    pub fn poll_parent_read(&mut self) -> Option<(VolumeKey, ParentRead)> {
        self.parent_reads.pop_front()
    }

    pub fn poll_parent_read_answer(&mut self) -> Option<(u64, ParentReadAnswer)> {
        self.parent_read_answers.pop_front()
    }
}

/// One vDisk's end of the outbox.
#[derive(Clone, derive_more::Constructor, getset::CopyGetters)]
pub(crate) struct Sender {
    #[getset(get_copy = "pub")]
    key: VolumeKey,
    outbox: Shared<Outbox>,
}

impl Sender {
    pub fn emit(&self, event: impl FnOnce(VolumeKey) -> Event) {
        self.outbox.borrow_mut().push_event(event(self.key));
    }

    pub fn epochs_changed(&self) {
        self.outbox.borrow_mut().epochs_version += 1;
    }

    /// It differs for each vDisk that comes, if that asks before it says that it has.
    pub fn epochs_version(&self) -> u64 {
        self.outbox.borrow().epochs_version
    }

    pub fn answer_host(&self, tag: u64, result: Result<Vec<Buf>, BlockError>) {
        self.outbox.borrow_mut().completions.push((self.key, tag, result));
    }

    pub fn answer_clone(&self, asker: Asker, result: Result<Vec<Buf>, BlockError>) {
        let answer = ParentReadAnswer { ticket: asker.ticket, result, is_overdue: false };
        self.outbox.borrow_mut().parent_read_answers.push_back((asker.route, answer));
    }

    pub fn ask_ancestor(&self, waiter: usize, depth: u16, question: Question) {
        let read = ParentRead { ticket: Ticket { clone: self.key, waiter }, depth, question };
        self.outbox.borrow_mut().parent_reads.push_back((self.key, read));
    }
}
