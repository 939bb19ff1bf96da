//! A node's care of its own disks: which vDisk holds each slot, and which owner may use it.
//!
//! Nothing here is stored. After a start the epochs come from etcd, and each vDisk's owner says
//! which slots it holds; until all have, no slot is granted.

mod shelf;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard};

use extent_store::{Holdings, Pool};
use placement_core::DiskId;
use serde::{Deserialize, Serialize};
pub(crate) use shelf::{Shelf, Write};

use crate::View;
use crate::kv::Revision;
use crate::sabotage::Bug;

type Slot = (DiskId, u32);

/// What an owner shows in order to use a vDisk's slots.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Title {
    pub vdisk: u64,
    pub epoch: u64,
    /// Orders one owner's connections, so that what is left in a dead one counts for nothing.
    pub serial: u64,
    /// The vDisk existed at this revision, so it has been deleted if a later one lacks it.
    pub known_at: Revision,
}

/// One owner's use of one vDisk over one connection. A later one ends it.
pub(crate) struct Session {
    pub title: Title,
    holder: shelf::Holder,
    is_live: AtomicBool,
}

impl Session {
    pub fn is_live(&self) -> bool {
        self.is_live.load(SeqCst)
    }
}

#[derive(Default)]
struct Tenant {
    holder: shelf::Holder,
    epoch: u64,
    known_at: Revision,
    session: Option<Arc<Session>>,
    slots: BTreeSet<Slot>,
    /// Those of its slots that it keeps only until its next checkpoint. Before every vDisk has
    /// claimed, they are only noted here.
    unsure: Vec<Slot>,
}

impl Tenant {
    fn end_session(&mut self) {
        if let Some(session) = self.session.take().filter(|_| !Bug::IgnoreEpochs.is_planted()) {
            session.is_live.store(false, SeqCst);
        }
    }

    fn claim(&mut self, shelves: &Shelves, (disk, slot): Slot) -> bool {
        let is_claimed = shelves.get(&disk).is_some_and(|shelf| shelf.disk.claim(slot));
        if is_claimed {
            shelves[&disk].hand_to(slot, self.holder);
            self.slots.insert((disk, slot));
        }
        is_claimed
    }

    fn release(&mut self, shelves: &Shelves, (disk, slot): Slot) {
        if self.slots.remove(&(disk, slot)) {
            shelves.get(&disk).inspect(|shelf| shelf.release(slot));
        }
    }

    fn keep_only(&mut self, shelves: &Shelves, kept: &BTreeSet<Slot>) {
        let unwanted: Vec<_> = self.slots.difference(kept).copied().collect();
        unwanted.into_iter().for_each(|slot| self.release(shelves, slot));
    }
}

pub(crate) type Shelves = BTreeMap<DiskId, Arc<Shelf>>;

#[derive(Default)]
struct Books {
    tenants: BTreeMap<u64, Tenant>,
    last_holder: shelf::Holder,
    shelves: Shelves,
    pool_version: u64,
    shape_version: u64,
    revision: Revision,
    /// The vDisks from before the start that have not claimed. `None` until etcd has been read.
    unclaimed: Option<BTreeSet<u64>>,
}

impl Books {
    fn tenant(&mut self, vdisk: u64) -> &mut Tenant {
        self.tenants.entry(vdisk).or_insert_with(|| {
            self.last_holder += 1;
            Tenant { holder: self.last_holder, ..Tenant::default() }
        })
    }

    fn is_deposed(&self, title: Title) -> bool {
        match self.tenants.get(&title.vdisk) {
            Some(tenant) => tenant.epoch > title.epoch && !Bug::IgnoreEpochs.is_planted(),
            None => title.known_at <= self.revision,
        }
    }

    /// The session's vDisk, unless the session has ended.
    fn of(&mut self, session: &Session) -> Option<(&mut Tenant, &Shelves)> {
        let tenant = self.tenants.get_mut(&session.title.vdisk).filter(|_| session.is_live())?;
        Some((tenant, &self.shelves))
    }
}

/// Shared by all shards. Reads and writes use only the atomics in [`Session`] and [`Shelf`].
pub(crate) struct Custody {
    pool: Arc<Pool>,
    books: Mutex<Books>,
    fence_version: AtomicU64,
    revision: AtomicU64,
    was_written: AtomicBool,
}

impl Custody {
    pub fn new(pool: Arc<Pool>) -> Self {
        let (books, fence_version, revision, was_written) = Default::default();
        Self { pool, books, fence_version, revision, was_written }
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        let mut books = self.books.lock().expect("nothing panics under this lock");
        let version = self.pool.version();
        if std::mem::replace(&mut books.pool_version, version) != version {
            let mut known = std::mem::take(&mut books.shelves);
            for disk in self.pool.disks().into_iter().filter(|disk| !disk.is_remote()) {
                let id = disk.id();
                books.shelves.insert(
                    id,
                    known.remove(&id).unwrap_or_else(|| Shelf::new(disk, self.pool.clone()).into()),
                );
            }
        }
        books
    }

    pub fn shelves(&self) -> Shelves {
        self.books().shelves.clone()
    }

    /// Every owner that was deposed by this revision is refused.
    pub fn revision(&self) -> Revision {
        self.revision.load(SeqCst)
    }

    /// Rises whenever some owner may have been deposed.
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

    pub fn is_deposed(&self, title: Title) -> bool {
        self.books().is_deposed(title)
    }

    pub fn unclaimed(&self) -> Vec<u64> {
        self.books().unclaimed.iter().flatten().copied().collect()
    }

    /// Ends the sessions of deposed owners, and frees the slots of deleted vDisks.
    pub fn follow(&self, view: &View) {
        let books = &mut *self.books();
        if std::mem::replace(&mut books.shape_version, view.shape_version) != view.shape_version {
            for (&id, record) in &view.vdisks {
                let epoch = view.families.get(&record.family).map_or(0, |family| family.epoch);
                let tenant = books.tenant(id);
                if epoch > tenant.epoch {
                    tenant.epoch = epoch;
                    tenant.end_session();
                }
            }
            self.fence_version.fetch_add(1, SeqCst);
        }
        let is_deleted = |id: &u64, tenant: &mut Tenant| {
            tenant.known_at <= view.revision && !view.vdisks.contains_key(id)
        };
        for (_, mut tenant) in books.tenants.extract_if(.., is_deleted) {
            tenant.end_session();
            tenant.keep_only(&books.shelves, &BTreeSet::new());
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
            for tenant in books.tenants.values_mut() {
                for slot in tenant.unsure.clone() {
                    tenant.claim(&books.shelves, slot);
                }
                tenant.unsure.retain(|slot| tenant.slots.contains(slot));
            }
            self.pool.allow_allocation();
        }
    }

    /// Refuses every earlier session of the vDisk from now on, unless this one is the earlier.
    pub fn attach(&self, title: Title) -> Option<Arc<Session>> {
        let mut books = self.books();
        if books.is_deposed(title) {
            return None;
        }
        let tenant = books.tenant(title.vdisk);
        let is_later =
            |it: &Arc<Session>| (it.title.epoch, it.title.serial) > (title.epoch, title.serial);
        if tenant.session.as_ref().is_some_and(is_later) && !Bug::IgnoreEpochs.is_planted() {
            return None;
        }
        tenant.end_session();
        tenant.known_at = tenant.known_at.max(title.known_at);
        if std::mem::replace(&mut tenant.epoch, title.epoch) < title.epoch {
            self.fence_version.fetch_add(1, SeqCst);
        }
        let session = Session { title, holder: tenant.holder, is_live: AtomicBool::new(true) };
        Some(tenant.session.insert(session.into()).clone())
    }

    /// Takes the vDisk's word for all that it holds here, and frees the rest of what it had.
    pub fn settle(&self, session: &Session, Holdings { sure, mut unsure }: Holdings) {
        let books = &mut *self.books();
        let Some((tenant, shelves)) = books.of(session) else { return };
        let mut kept: BTreeSet<_> = sure.into_iter().collect();
        for &(disk, slot) in kept.iter().filter(|(disk, _)| shelves.contains_key(disk)) {
            if !tenant.slots.contains(&(disk, slot)) && !tenant.claim(shelves, (disk, slot)) {
                let vdisk = session.title.vdisk;
                tracing::error!(vdisk, %disk, slot, "a vDisk claims a slot that is another's");
                if cfg!(test) {
                    panic!("slot {slot} of disk {disk} has two holders");
                }
            }
        }
        let are_all_known = self.pool.allocation_is_allowed();
        unsure
            .retain(|slot| !kept.contains(slot) && (tenant.slots.contains(slot) || !are_all_known));
        kept.extend(&unsure);
        tenant.keep_only(shelves, &kept);
        tenant.unsure = unsure;
        books.unclaimed.iter_mut().for_each(|unclaimed| _ = unclaimed.remove(&session.title.vdisk));
        self.allow_grants_if_all_claimed(books);
    }

    pub fn drop_unsure(&self, session: &Session) {
        if let Some((tenant, shelves)) = self.books().of(session) {
            std::mem::take(&mut tenant.unsure)
                .into_iter()
                .for_each(|it| tenant.release(shelves, it));
        }
    }

    pub fn grant(&self, session: &Session, disk: DiskId) -> Option<u32> {
        let mut books = self.books();
        let (tenant, shelves) = books.of(session).filter(|_| self.pool.allocation_is_allowed())?;
        let slot = shelves.get(&disk)?.disk.allocate()?;
        shelves[&disk].grants.fetch_add(1, SeqCst);
        shelves[&disk].hand_to(slot, tenant.holder);
        tenant.slots.insert((disk, slot));
        Some(slot)
    }

    pub fn free(&self, session: &Session, slot: Slot) {
        if let Some((tenant, shelves)) = self.books().of(session) {
            tenant.release(shelves, slot);
        }
    }

    /// The caller must then check that the session is live: only then was the slot its own.
    pub fn begin_write(&self, session: &Session, shelf: &Arc<Shelf>, slot: u32) -> Option<Write> {
        shelf.begin_write(slot, session.holder).or_else(|| {
            // Recovery mends a vDisk's log before it knows all its slots.
            let mut books = self.books();
            let (tenant, shelves) =
                books.of(session).filter(|_| !self.pool.allocation_is_allowed())?;
            tenant.claim(shelves, (shelf.disk.id(), slot));
            shelf.begin_write(slot, session.holder)
        })
    }
}
