//! Keeps each shared journal in a volume of its own, which the store's caller does not see.
//!
//! So a journal's writes are placed, hedged and recovered just as a vDisk's are.

use std::rc::Rc;
use std::sync::Arc;

use block::{BLOCK_BYTES, BlockError, BlockOp, Buf, MAX_TRANSFER_BYTES};

use crate::format::{JournalRef, decode_frames};
use crate::interface::{Event, VolumeKey, VolumeSpec};
use crate::pool::Pool;
use crate::root::{JournalId, Root};
use crate::runtime::Shared;
use crate::shard::{Outbox, Shard};
use crate::shared_journal::{Ring, SharedJournals};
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
    /// It is an earlier run's. Each part is the answer to one read.
    Reading { parts: Vec<Option<Vec<Buf>>>, is_final: bool },
    /// It only keeps its slots, until no root names it.
    Kept,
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
    pub fn open_old(&mut self, volumes: &mut VolumeTable, reference: JournalRef, root: Root) {
        if self.pool.old_journals().begin(reference.id) {
            let spec = spec_of(reference);
            let key =
                volumes.insert(|key| Volume::new(&self.shard, key, &spec, root, Role::OldJournal));
            let work = Work::Reading { parts: Vec::new(), is_final: false };
            self.journals.push(Journal { key, reference, work });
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
            Work::Reading { .. } | Work::Kept => None,
        })
    }

    /// The journals' groups may now be short of a replica, or on a disk that is to be emptied.
    pub fn pool_changed(&self) {
        self.rings().for_each(|ring| ring.borrow_mut().retire());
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
        let Journal { reference, work, .. } = &mut self.journals[index];
        match (&mut *work, result) {
            (Work::Writing { ring, .. }, Ok(_)) => {
                for receipt in ring.borrow_mut().written(tag) {
                    if volumes.get(receipt.key).is_some_and(|it| it.copied(receipt)) {
                        volumes.wake(receipt.key);
                    }
                }
            }
            // Its members then write their own logs, which answer the hosts.
            (Work::Writing { ring, .. }, Err(_)) => ring.borrow_mut().retire(),
            (Work::Reading { parts, is_final }, Ok(pieces)) => {
                parts[tag as usize] = Some(pieces);
                if parts.iter().all(Option::is_some) {
                    let pieces = parts.iter().flatten().flatten();
                    let blocks = Vec::from_iter(pieces.flat_map(|it| it.chunks(BLOCK_BYTES)));
                    let entries = decode_frames(reference.id, &blocks);
                    self.pool.old_journals().publish(reference.id, entries, *is_final);
                    *work = Work::Kept;
                }
            }
            (Work::Reading { .. }, Err(error)) => {
                volumes.wake(key).give_up();
                self.fail(index, error.to_string());
            }
            (Work::Kept, _) => unreachable!("it has no request"),
        }
    }

    fn fail(&mut self, index: usize, cause: String) {
        self.pool.old_journals().fail(self.journals.swap_remove(index).reference.id, cause);
    }

    fn take_event(&mut self, volumes: &mut VolumeTable, event: Event) {
        let (Event::Opened { volume: key }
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
            (Event::OpenFailed { error, .. }, _) => self.fail(index, error.to_string()),
            (_, Work::Writing { is_open, .. }) => *is_open = true,
            (_, Work::Reading { parts, is_final }) => {
                let (volume, bytes) = (volumes.wake(key), reference.blocks as usize * BLOCK_BYTES);
                *is_final = volume.read_without_checkpoint();
                for start in (0..bytes).step_by(MAX_TRANSFER_BYTES) {
                    let (offset, len) = (start as u64, MAX_TRANSFER_BYTES.min(bytes - start));
                    volume.submit(None, parts.len() as u64, BlockOp::Read { offset, len });
                    parts.push(None);
                }
            }
            (_, Work::Kept) => unreachable!("it has opened before"),
        }
    }

    fn tend(&mut self, volumes: &mut VolumeTable, index: usize, now_ns: u64) {
        let Journal { reference, work, .. } = &mut self.journals[index];
        let Work::Writing { ring, has_woken_members, .. } = work else { return };
        let (mut ring, journal) = (ring.borrow_mut(), JournalId(reference.id));
        ring.release();
        while let Some(receipts) = ring.poll_hurried(now_ns) {
            for receipt in receipts {
                if volumes.get(receipt.key).is_some_and(|it| it.has_open(receipt)) {
                    volumes.wake(receipt.key).log_deferred();
                }
            }
        }
        if self.shard.disks.borrow().capacity().room(reference.replicas.into()).is_tight() {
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
