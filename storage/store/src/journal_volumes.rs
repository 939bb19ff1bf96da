//! Keeps each shared journal in a volume of its own, which the store's caller does not see.
//!
//! So a journal's writes are placed, hedged and recovered just as a vDisk's are.

use std::rc::Rc;
use std::sync::Arc;

use block::{BLOCK_BYTES, BlockError, Buf};

use crate::format::JournalRef;
use crate::interface::{Event, VolumeKey, VolumeSpec};
use crate::pool::{Pool, Verdict};
use crate::root::{JournalId, Root};
use crate::runtime::Shared;
use crate::shard::{Outbox, Shard};
use crate::shared_journal::{Reading, Ring, SharedJournals, has_room};
use crate::time::NEVER;
use crate::volume::{Role, Volume};
use crate::volume_table::VolumeTable;

type Answer = (VolumeKey, u64, Result<Vec<Buf>, BlockError>);

struct Journal {
    key: VolumeKey,
    reference: JournalRef,
    work: Work,
}

enum Work {
    /// It is this run's. Its volume takes writes once it `is_open`.
    Writing { ring: Shared<Ring>, is_open: bool, has_woken_members: bool },
    /// It is an earlier run's.
    Reading(Reading),
    /// It is such a one, and is being recovered, or only keeps its slots until no root names it.
    Waiting,
}

pub(crate) struct JournalVolumes {
    /// With an outbox of its own.
    shard: Shard,
    to_caller: Shared<Outbox>,
    pool: Arc<Pool>,
    rings: Shared<SharedJournals>,
    journals: Vec<Journal>,
    /// Empty between turns, and kept for its memory.
    answers: Vec<Answer>,
}

fn spec_of(JournalRef { id, replicas, blocks }: JournalRef) -> VolumeSpec {
    VolumeSpec {
        id,
        name: "(shared journal)".into(),
        size_bytes: u64::from(blocks) * BLOCK_BYTES as u64,
        replicas: replicas.into(),
        epoch: 1,
        snapshots: Vec::new(),
        is_clone: false,
        tier: None,
        disk_base: 0,
        journal_root: None,
    }
}

impl JournalVolumes {
    pub fn new(shard: &Shard, rings: Shared<SharedJournals>) -> Self {
        let (to_caller, pool) = (shard.outbox.clone(), shard.disks.borrow().pool().clone());
        let shard = Shard { outbox: Rc::default(), ..shard.clone() };
        Self { shard, to_caller, pool, rings, journals: Vec::new(), answers: Vec::new() }
    }

    /// Reads an earlier run's journal, unless some shard has already.
    pub fn open_old(
        &mut self,
        volumes: &mut VolumeTable,
        (reference, root): (JournalRef, Root),
        is_for_salvage: bool,
    ) {
        if self.pool.old_journals().begin(reference.id) {
            let spec = spec_of(reference);
            let role = if is_for_salvage { Role::SalvagedJournal } else { Role::OldJournal };
            let key = volumes.insert(|key| Volume::new(&self.shard, key, &spec, root, role));
            self.journals.push(Journal { key, reference, work: Work::Waiting });
        }
    }

    fn find(&self, JournalId(id): JournalId) -> Option<usize> {
        self.journals.iter().position(|journal| journal.reference.id == id)
    }

    pub fn root_committed(&self, volumes: &mut VolumeTable, journal: JournalId) {
        if let Some(index) = self.find(journal) {
            volumes.wake(self.journals[index].key).groups().borrow_mut().root_committed();
        }
    }

    pub fn delete(&mut self, volumes: &mut VolumeTable, journal: JournalId) {
        self.pool.old_journals().forget(journal.0);
        if let Some(index) = self.find(journal) {
            let Journal { key, work, .. } = self.journals.swap_remove(index);
            if let Work::Writing { ring, .. } = work {
                ring.borrow_mut().retire();
            }
            volumes.wake(key).delete();
        }
    }

    fn rings(&self) -> impl Iterator<Item = &Shared<Ring>> {
        self.journals.iter().filter_map(|journal| match &journal.work {
            Work::Writing { ring, .. } => Some(ring),
            Work::Reading(_) | Work::Waiting => None,
        })
    }

    pub fn next_deadline_ns(&self) -> u64 {
        self.rings().map(|ring| ring.borrow().next_deadline_ns()).min().unwrap_or(NEVER)
    }

    /// Acts on what the journals' volumes have done, and on the time.
    pub fn take_news(&mut self, volumes: &mut VolumeTable, now_ns: u64) {
        let mut answers = std::mem::take(&mut self.answers);
        answers.extend(self.shard.outbox.borrow_mut().drain_completions());
        answers.drain(..).for_each(|answer| self.take_answer(volumes, answer));
        self.answers = answers;
        while let Some(event) = { self.shard.outbox.borrow_mut().poll_event() } {
            self.take_event(volumes, event);
        }
        for index in (0..self.journals.len()).rev() {
            self.tend(volumes, index, now_ns);
        }
    }

    fn index_of(&self, key: VolumeKey) -> Option<usize> {
        self.journals.iter().position(|journal| journal.key == key)
    }

    fn take_answer(&mut self, volumes: &mut VolumeTable, (key, tag, result): Answer) {
        let Some(index) = self.index_of(key) else { return };
        match (&mut self.journals[index].work, result) {
            (Work::Writing { ring, .. }, Ok(_)) => {
                for receipt in ring.borrow_mut().written(tag) {
                    if volumes.get(receipt.key).is_some_and(|it| it.copied(receipt)) {
                        volumes.wake(receipt.key);
                    }
                }
            }
            // Its members then write their own logs, which answer the hosts.
            (Work::Writing { ring, .. }, Err(_)) => ring.borrow_mut().retire(),
            (Work::Reading(reading), result) => reading.take_answer(tag, result),
            (Work::Waiting, _) => unreachable!("it has no request"),
        }
    }

    fn take_event(&mut self, volumes: &mut VolumeTable, event: Event) {
        let (Event::Opened { volume: key }
        | Event::Salvaging { volume: key }
        | Event::OpenFailed { volume: key, .. }
        | Event::CommitRoot { volume: key, .. }) = event
        else {
            return;
        };
        let Some(index) = self.index_of(key) else { return };
        let Journal { reference, work, .. } = &mut self.journals[index];
        match (event, work) {
            (Event::CommitRoot { root, .. }, _) => {
                let (journal, root) = (JournalId(reference.id), Some(root));
                self.to_caller.borrow_mut().push_event(Event::CommitJournal { journal, root });
            }
            (Event::OpenFailed { error, .. }, _) => {
                let verdict = Verdict::Incomplete(error.to_string());
                self.pool.old_journals().publish(reference.id, std::iter::empty(), verdict);
                self.journals.swap_remove(index);
            }
            (Event::Salvaging { .. }, work) => {
                let verdict = Verdict::Incomplete("it is being salvaged".into());
                *work = Work::Reading(Reading::new(*reference, verdict));
            }
            (_, Work::Writing { is_open, .. }) => *is_open = true,
            (_, work) => {
                let is_final = volumes[key].read_without_checkpoint();
                let verdict = if is_final { Verdict::Final } else { Verdict::Whole };
                *work = Work::Reading(Reading::new(*reference, verdict));
            }
        }
    }

    fn tend(&mut self, volumes: &mut VolumeTable, index: usize, now_ns: u64) {
        let Journal { reference, work, .. } = &mut self.journals[index];
        let Work::Writing { ring, has_woken_members, .. } = work else {
            return self.go_on_reading(volumes, index);
        };
        let (mut ring, journal) = (ring.borrow_mut(), JournalId(reference.id));
        ring.release();
        while let Some(receipts) = ring.poll_hurried(now_ns) {
            for receipt in receipts {
                if volumes.get(receipt.key).is_some_and(|it| it.has_open(receipt)) {
                    volumes.wake(receipt.key).log_deferred();
                }
            }
        }
        if !has_room(&self.shard.disks.borrow(), reference.replicas.into(), reference.blocks) {
            ring.retire();
        }
        if ring.is_retired() && !std::mem::replace(has_woken_members, true) {
            ring.members().iter().for_each(|&member| _ = volumes.wake(member));
        }
        if !ring.is_needed() {
            drop(ring);
            self.delete(volumes, journal);
            self.to_caller.borrow_mut().push_event(Event::CommitJournal { journal, root: None });
        }
    }

    fn go_on_reading(&mut self, volumes: &mut VolumeTable, index: usize) {
        let Journal { key, reference, work } = &mut self.journals[index];
        let Work::Reading(reading) = work else { return };
        while let Some((tag, read)) = reading.poll_read() {
            volumes.wake(*key).submit(None, tag, read);
        }
        let Some(verdict) = reading.verdict() else { return };
        let has_failed = matches!(verdict, Verdict::Incomplete(_));
        // Before the verdict, since another shard may then try it at once.
        if has_failed {
            volumes.wake(*key).give_up();
        }
        self.pool.old_journals().publish(reference.id, reading.entries(), verdict);
        *work = Work::Waiting;
        if has_failed {
            self.journals.swap_remove(index);
        }
    }

    /// Call after the vDisks' turns. Returns whether a journal's volume now has work.
    pub fn write(&mut self, volumes: &mut VolumeTable, now_ns: u64) -> bool {
        let (mut rings, mut has_work) = (self.rings.borrow_mut(), false);
        rings.end_turn();
        while let Some(ring) = rings.poll_new() {
            let reference = ring.borrow().reference();
            let (spec, root) = (spec_of(reference), Root::latest());
            let key =
                volumes.insert(|key| Volume::new(&self.shard, key, &spec, root, Role::Journal));
            let work = Work::Writing { ring, is_open: false, has_woken_members: false };
            self.journals.push(Journal { key, reference, work });
        }
        for Journal { key, work, .. } in &self.journals {
            let Work::Writing { ring, is_open: true, .. } = work else { continue };
            let mut ring = ring.borrow_mut();
            ring.send(now_ns);
            while let Some((tag, write)) = ring.poll_write() {
                volumes.wake(*key).submit(None, tag, write);
                has_work = true;
            }
        }
        has_work
    }
}
