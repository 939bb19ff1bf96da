//! A node's care of its own disks: which vDisk holds each slot, and which owner may use it.
//!
//! Nothing here is stored. After a start the epochs come from etcd, and each vDisk's owner says
//! which slots it holds; until all have, no slot is granted.

mod slot_table;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard};

use placement_core::DiskId;
use serde::{Deserialize, Serialize};
pub(crate) use slot_table::{SlotTable, Write};
use store::{Holdings, Pool};

use crate::View;
use crate::kv::Revision;
use crate::sabotage::Bug;

type Slot = (DiskId, u32);

/// What an owner shows in order to use a vDisk's slots.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FencingToken {
    pub vdisk: u64,
    pub epoch: u64,
    /// Orders one owner's connections, so that what is left in a dead one counts for nothing.
    pub serial: u64,
    /// The vDisk existed at this revision, so it has been deleted if a later one lacks it.
    pub known_at: Revision,
}

/// One owner's use of one vDisk over one connection. A later one ends it.
pub(crate) struct Session {
    pub fencing_token: FencingToken,
    holder: slot_table::Holder,
    is_live: AtomicBool,
}

impl Session {
    pub fn is_live(&self) -> bool {
        self.is_live.load(SeqCst)
    }
}

#[derive(Default)]
struct Primary {
    holder: slot_table::Holder,
    epoch: u64,
    known_at: Revision,
    session: Option<Arc<Session>>,
    slots: BTreeSet<Slot>,
    /// Those of its slots that it keeps only until its next checkpoint. Before every vDisk has
    /// claimed, they are only noted here.
    unsure: Vec<Slot>,
}

impl Primary {
    fn end_session(&mut self) {
        if let Some(session) = self.session.take().filter(|_| !Bug::IgnoreEpochs.is_planted()) {
            session.is_live.store(false, SeqCst);
        }
    }

    fn claim(&mut self, slot_tables: &SlotTables, (disk, slot): Slot) -> bool {
        let is_claimed =
            slot_tables.get(&disk).is_some_and(|slot_table| slot_table.disk.claim(slot));
        if is_claimed {
            slot_tables[&disk].hand_to(slot, self.holder);
            self.slots.insert((disk, slot));
        }
        is_claimed
    }

    fn release(&mut self, slot_tables: &SlotTables, (disk, slot): Slot) {
        if self.slots.remove(&(disk, slot)) {
            slot_tables.get(&disk).inspect(|slot_table| slot_table.release(slot));
        }
    }

    fn keep_only(&mut self, slot_tables: &SlotTables, kept: &BTreeSet<Slot>) {
        let unwanted: Vec<_> = self.slots.difference(kept).copied().collect();
        unwanted.into_iter().for_each(|slot| self.release(slot_tables, slot));
    }
}

pub(crate) type SlotTables = BTreeMap<DiskId, Arc<SlotTable>>;

#[derive(Default)]
struct Books {
    primaries: BTreeMap<u64, Primary>,
    last_holder: slot_table::Holder,
    slot_tables: SlotTables,
    pool_version: u64,
    shape_version: u64,
    revision: Revision,
    /// The vDisks from before the start that have not claimed. `None` until etcd has been read.
    unclaimed: Option<BTreeSet<u64>>,
}

impl Books {
    fn primary(&mut self, vdisk: u64) -> &mut Primary {
        self.primaries.entry(vdisk).or_insert_with(|| {
            self.last_holder += 1;
            Primary { holder: self.last_holder, ..Primary::default() }
        })
    }

    fn is_fenced(&self, fencing_token: FencingToken) -> bool {
        match self.primaries.get(&fencing_token.vdisk) {
            Some(primary) => primary.epoch > fencing_token.epoch && !Bug::IgnoreEpochs.is_planted(),
            None => fencing_token.known_at <= self.revision,
        }
    }

    /// The session's vDisk, unless the session has ended.
    fn of(&mut self, session: &Session) -> Option<(&mut Primary, &SlotTables)> {
        let primary =
            self.primaries.get_mut(&session.fencing_token.vdisk).filter(|_| session.is_live())?;
        Some((primary, &self.slot_tables))
    }
}

/// Shared by all shards. Reads and writes use only the atomics in [`Session`] and [`SlotTable`].
pub(crate) struct SlotAllocator {
    pool: Arc<Pool>,
    books: Mutex<Books>,
    fence_version: AtomicU64,
    revision: AtomicU64,
    was_written: AtomicBool,
}

impl SlotAllocator {
    pub fn new(pool: Arc<Pool>) -> Self {
        let (books, fence_version, revision, was_written) = Default::default();
        Self { pool, books, fence_version, revision, was_written }
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        let mut books = self.books.lock().expect("nothing panics under this lock");
        let version = self.pool.version();
        if std::mem::replace(&mut books.pool_version, version) != version {
            let mut known = std::mem::take(&mut books.slot_tables);
            for disk in self.pool.disks().into_iter().filter(|disk| !disk.is_remote()) {
                let id = disk.id();
                books.slot_tables.insert(
                    id,
                    known
                        .remove(&id)
                        .unwrap_or_else(|| SlotTable::new(disk, self.pool.clone()).into()),
                );
            }
        }
        books
    }

    pub fn slot_tables(&self) -> SlotTables {
        self.books().slot_tables.clone()
    }

    /// Every owner that was fenced by this revision is refused.
    pub fn revision(&self) -> Revision {
        self.revision.load(SeqCst)
    }

    /// Rises whenever some owner may have been fenced.
    pub fn fence_version(&self) -> u64 {
        self.fence_version.load(SeqCst)
    }

    /// Call when a write has ended. It looks first, so that shards do not pass the flag's line around.
    pub fn note_written(&self) {
        if !self.was_written.load(SeqCst) {
            self.was_written.store(true, SeqCst);
        }
    }

    pub fn was_written(&self) -> bool {
        self.was_written.load(SeqCst)
    }

    pub fn take_written(&self) -> bool {
        self.was_written.swap(false, SeqCst)
    }

    pub fn is_fenced(&self, fencing_token: FencingToken) -> bool {
        self.books().is_fenced(fencing_token)
    }

    pub fn unclaimed(&self) -> Vec<u64> {
        self.books().unclaimed.iter().flatten().copied().collect()
    }

    /// Ends the sessions of fenced owners, and frees the slots of deleted vDisks.
    pub fn follow(&self, view: &View) {
        let books = &mut *self.books();
        if std::mem::replace(&mut books.shape_version, view.shape_version) != view.shape_version {
            for (&id, record) in &view.vdisks {
                let epoch = view.families.get(&record.family).map_or(0, |family| family.epoch);
                let primary = books.primary(id);
                if epoch > primary.epoch {
                    primary.epoch = epoch;
                    primary.end_session();
                }
            }
            self.fence_version.fetch_add(1, SeqCst);
        }
        let is_deleted = |id: &u64, primary: &mut Primary| {
            primary.known_at <= view.revision && !view.vdisks.contains_key(id)
        };
        for (_, mut primary) in books.primaries.extract_if(.., is_deleted) {
            primary.end_session();
            primary.keep_only(&books.slot_tables, &BTreeSet::new());
            self.fence_version.fetch_add(1, SeqCst);
        }
        let unclaimed =
            books.unclaimed.get_or_insert_with(|| view.vdisks.keys().copied().collect());
        unclaimed.retain(|id| view.vdisks.contains_key(id));
        self.allow_grants_if_all_claimed(books);
        books.revision = view.revision;
        self.revision.store(view.revision, SeqCst);
    }

    fn allow_grants_if_all_claimed(&self, books: &mut Books) {
        let is_complete = books.unclaimed.as_ref().is_some_and(BTreeSet::is_empty)
            || Bug::GrantBeforeAllHaveClaimed.is_planted();
        if is_complete && !self.pool.allocation_is_allowed() {
            for primary in books.primaries.values_mut() {
                for slot in primary.unsure.clone() {
                    primary.claim(&books.slot_tables, slot);
                }
                primary.unsure.retain(|slot| primary.slots.contains(slot));
            }
            self.pool.allow_allocation();
        }
    }

    /// Refuses every earlier session of the vDisk from now on, unless this one is the earlier.
    pub fn attach(&self, fencing_token: FencingToken) -> Option<Arc<Session>> {
        let mut books = self.books();
        if books.is_fenced(fencing_token) {
            return None;
        }
        let primary = books.primary(fencing_token.vdisk);
        let is_later = |it: &Arc<Session>| {
            (it.fencing_token.epoch, it.fencing_token.serial)
                > (fencing_token.epoch, fencing_token.serial)
        };
        if primary.session.as_ref().is_some_and(is_later) && !Bug::IgnoreEpochs.is_planted() {
            return None;
        }
        primary.end_session();
        primary.known_at = primary.known_at.max(fencing_token.known_at);
        if std::mem::replace(&mut primary.epoch, fencing_token.epoch) < fencing_token.epoch {
            self.fence_version.fetch_add(1, SeqCst);
        }
        let session =
            Session { fencing_token, holder: primary.holder, is_live: AtomicBool::new(true) };
        Some(primary.session.insert(session.into()).clone())
    }

    /// Takes the vDisk's word for all that it holds here, and frees the rest of what it had.
    pub fn settle(&self, session: &Session, Holdings { sure, mut unsure }: Holdings) {
        let books = &mut *self.books();
        let Some((primary, slot_tables)) = books.of(session) else { return };
        let mut kept: BTreeSet<_> = sure.into_iter().collect();
        for &(disk, slot) in kept.iter().filter(|(disk, _)| slot_tables.contains_key(disk)) {
            if !primary.slots.contains(&(disk, slot)) && !primary.claim(slot_tables, (disk, slot)) {
                let vdisk = session.fencing_token.vdisk;
                tracing::error!(vdisk, %disk, slot, "a vDisk claims a slot that is another's");
                if cfg!(test) {
                    panic!("slot {slot} of disk {disk} has two holders");
                }
            }
        }
        let are_all_known = self.pool.allocation_is_allowed();
        unsure.retain(|slot| {
            !kept.contains(slot) && (primary.slots.contains(slot) || !are_all_known)
        });
        kept.extend(&unsure);
        primary.keep_only(slot_tables, &kept);
        primary.unsure = unsure;
        books
            .unclaimed
            .iter_mut()
            .for_each(|unclaimed| _ = unclaimed.remove(&session.fencing_token.vdisk));
        self.allow_grants_if_all_claimed(books);
    }

    pub fn drop_unsure(&self, session: &Session) {
        if let Some((primary, slot_tables)) = self.books().of(session) {
            std::mem::take(&mut primary.unsure)
                .into_iter()
                .for_each(|it| primary.release(slot_tables, it));
        }
    }

    pub fn grant(&self, session: &Session, disk: DiskId) -> Option<u32> {
        let mut books = self.books();
        let (primary, slot_tables) =
            books.of(session).filter(|_| self.pool.allocation_is_allowed())?;
        let slot = slot_tables.get(&disk)?.disk.allocate()?;
        slot_tables[&disk].grants.fetch_add(1, SeqCst);
        slot_tables[&disk].hand_to(slot, primary.holder);
        primary.slots.insert((disk, slot));
        Some(slot)
    }

    pub fn free(&self, session: &Session, slot: Slot) {
        if let Some((primary, slot_tables)) = self.books().of(session) {
            primary.release(slot_tables, slot);
        }
    }

    /// The caller must then check that the session is live: only then was the slot its own.
    pub fn begin_write(
        &self,
        session: &Session,
        slot_table: &Arc<SlotTable>,
        slot: u32,
    ) -> Option<Write> {
        slot_table.begin_write(slot, session.holder).or_else(|| {
            // Recovery mends a vDisk's log before it knows all its slots.
            let mut books = self.books();
            let (primary, slot_tables) =
                books.of(session).filter(|_| !self.pool.allocation_is_allowed())?;
            primary.claim(slot_tables, (slot_table.disk.id(), slot));
            slot_table.begin_write(slot, session.holder)
        })
    }
}
