//! Which vDisk holds each slot of a node's own disks, and which owner may use it.
//!
//! Nothing here is stored. After a start the epochs come from etcd, and each vDisk's owner says
//! which slots it holds. Until all have, no slot is granted, or after a while only those that the
//! disks list as free.

mod slot_table;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard};

use placement_core::DiskId;
use serde::{Deserialize, Serialize};
pub(crate) use slot_table::{SlotTable, Write};
use store::time::SECOND;
use store::{GroupSize, Holdings, Pool};

use self::slot_table::Holder;
use crate::View;
use crate::kv::Revision;
use crate::sabotage::Bug;

/// With the number of a [`store::SlotPiece`], so it may be a piece of one.
type Slot = (DiskId, u32);

/// Longer than a takeover, so that an ordinary start does not rely on the disks' free maps.
const WAIT_FOR_CLAIMS_NS: u64 = 10 * SECOND;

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
    token: FencingToken,
    holder: Holder,
    is_live: AtomicBool,
}

impl Session {
    pub fn is_live(&self) -> bool {
        self.is_live.load(SeqCst)
    }
}

/// What one vDisk holds here, and its latest owner.
#[derive(Default)]
struct Allocation {
    holder: Holder,
    epoch: u64,
    known_at: Revision,
    session: Option<Arc<Session>>,
    slots: BTreeSet<Slot>,
    /// Those of its slots that it keeps only until its next checkpoint. Before every vDisk has
    /// claimed, they are only noted here.
    unsure: Vec<Slot>,
}

impl Allocation {
    fn end_session(&mut self) {
        if let Some(session) = self.session.take().filter(|_| !Bug::IgnoreEpochs.is_planted()) {
            session.is_live.store(false, SeqCst);
        }
    }

    fn claim(&mut self, tables: &SlotTables, (disk, slot): Slot) -> bool {
        let is_claimed = tables.get(&disk).is_some_and(|table| table.claim(slot, self.holder));
        if is_claimed {
            self.slots.insert((disk, slot));
        }
        is_claimed
    }

    fn release(&mut self, tables: &SlotTables, (disk, slot): Slot) {
        if self.slots.remove(&(disk, slot)) {
            tables.get(&disk).inspect(|table| table.release(slot));
        }
    }

    fn keep_only(&mut self, tables: &SlotTables, kept: &BTreeSet<Slot>) {
        let unwanted: Vec<_> = self.slots.difference(kept).copied().collect();
        unwanted.into_iter().for_each(|slot| self.release(tables, slot));
    }
}

pub(crate) type SlotTables = BTreeMap<DiskId, Arc<SlotTable>>;

#[derive(Default)]
struct State {
    vdisks: BTreeMap<u64, Allocation>,
    last_holder: Holder,
    tables: SlotTables,
    pool_version: u64,
    shape_version: u64,
    revision: Revision,
    /// The vDisks from before the start that have not claimed. `None` until etcd has been read.
    unclaimed: Option<BTreeSet<u64>>,
    /// When those are no longer waited for.
    grant_at_ns: Option<u64>,
    /// The last revision by whose lack of a vDisk that was excused from claiming.
    excused_at: Revision,
    /// Deleted vDisks, each with a revision that lacks it.
    deleted: Vec<(Revision, Allocation)>,
    /// A rebuilt etcd has all up to this, and may bring back a vDisk that was deleted later.
    recorded: Revision,
}

impl State {
    fn allocation(&mut self, vdisk: u64) -> &mut Allocation {
        self.vdisks.entry(vdisk).or_insert_with(|| {
            self.last_holder += 1;
            Allocation { holder: self.last_holder, ..Allocation::default() }
        })
    }

    fn is_fenced(&self, token: FencingToken) -> bool {
        match self.vdisks.get(&token.vdisk) {
            Some(held) => held.epoch > token.epoch && !Bug::IgnoreEpochs.is_planted(),
            None => token.known_at <= self.revision,
        }
    }

    /// The session's vDisk, unless the session has ended.
    fn of_live(&mut self, session: &Session) -> Option<(&mut Allocation, &SlotTables)> {
        let held = self.vdisks.get_mut(&session.token.vdisk).filter(|_| session.is_live())?;
        Some((held, &self.tables))
    }
}

/// Shared by all shards. Reads and writes use only the atomics in [`Session`] and [`SlotTable`].
pub(crate) struct SlotAllocator {
    pool: Arc<Pool>,
    state: Mutex<State>,
    fence_version: AtomicU64,
    revision: AtomicU64,
    was_written: AtomicBool,
}

impl SlotAllocator {
    pub fn new(pool: Arc<Pool>) -> Self {
        let (state, fence_version, revision, was_written) = Default::default();
        Self { pool, state, fence_version, revision, was_written }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().expect("nothing panics under this lock");
        let version = self.pool.version();
        if std::mem::replace(&mut state.pool_version, version) != version {
            let mut known = std::mem::take(&mut state.tables);
            for disk in self.pool.disks().into_iter().filter(|disk| !disk.is_remote()) {
                let id = disk.id();
                let table = known.remove(&id);
                let table = table.unwrap_or_else(|| SlotTable::new(disk, self.pool.clone()).into());
                state.tables.insert(id, table);
            }
        }
        state
    }

    pub fn slot_tables(&self) -> SlotTables {
        self.lock().tables.clone()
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

    pub fn is_fenced(&self, token: FencingToken) -> bool {
        self.lock().is_fenced(token)
    }

    pub fn unclaimed(&self) -> Vec<u64> {
        self.lock().unclaimed.iter().flatten().copied().collect()
    }

    /// Keeps a vDisk that is offline from holding up the others.
    pub fn tick(&self, now_ns: u64) {
        if self.pool.allocation_is_allowed() {
            return;
        }
        let state = &mut *self.lock();
        if state.unclaimed.is_some()
            && *state.grant_at_ns.get_or_insert(now_ns + WAIT_FOR_CLAIMS_NS) <= now_ns
        {
            self.pool.allow_allocation_of_listed_slots();
        }
    }

    /// Ends the sessions of fenced owners and of deleted vDisks.
    pub fn follow(&self, view: &View) {
        let state = &mut *self.lock();
        if std::mem::replace(&mut state.shape_version, view.shape_version) != view.shape_version {
            for (&id, record) in &view.vdisks {
                let epoch = view.families.get(&record.family).map_or(0, |family| family.epoch);
                let held = state.allocation(id);
                if epoch > held.epoch {
                    held.epoch = epoch;
                    held.end_session();
                }
            }
            self.fence_version.fetch_add(1, SeqCst);
        }
        let is_deleted = |id: &u64, held: &mut Allocation| {
            held.known_at <= view.revision && !view.vdisks.contains_key(id)
        };
        for (_, mut held) in state.vdisks.extract_if(.., is_deleted) {
            held.end_session();
            state.deleted.push((view.revision, held));
            self.fence_version.fetch_add(1, SeqCst);
        }
        let awaited = state.unclaimed.as_ref().map(BTreeSet::len);
        let unclaimed =
            state.unclaimed.get_or_insert_with(|| view.vdisks.keys().copied().collect());
        unclaimed.retain(|id| view.vdisks.contains_key(id));
        if awaited != Some(unclaimed.len()) {
            state.excused_at = view.revision;
        }
        state.revision = view.revision;
        self.revision.store(view.revision, SeqCst);
    }

    /// Frees the slots of the vDisks whose deletion is in this node's copy of the records.
    pub fn note_recorded(&self, revision: Revision) {
        let state = &mut *self.lock();
        state.recorded = revision;
        for (_, mut held) in state.deleted.extract_if(.., |it| it.0 <= revision) {
            held.keep_only(&state.tables, &BTreeSet::new());
        }
        self.allow_grants_if_all_claimed(state);
    }

    fn allow_grants_if_all_claimed(&self, state: &mut State) {
        let is_complete = state.unclaimed.as_ref().is_some_and(BTreeSet::is_empty)
            && state.excused_at <= state.recorded
            || Bug::GrantBeforeAllHaveClaimed.is_planted();
        if is_complete && !self.pool.knows_every_slot() {
            for held in state.vdisks.values_mut() {
                for slot in held.unsure.clone() {
                    held.claim(&state.tables, slot);
                }
                held.unsure.retain(|slot| held.slots.contains(slot));
            }
            self.pool.allow_allocation();
        }
    }

    /// Refuses every earlier session of the vDisk from now on, unless this one is the earlier.
    pub fn attach(&self, token: FencingToken) -> Option<Arc<Session>> {
        let mut state = self.lock();
        if state.is_fenced(token) {
            return None;
        }
        let held = state.allocation(token.vdisk);
        let rank = |token: FencingToken| (token.epoch, token.serial);
        let is_later = |session: &Arc<Session>| rank(session.token) > rank(token);
        if held.session.as_ref().is_some_and(is_later) && !Bug::IgnoreEpochs.is_planted() {
            return None;
        }
        held.end_session();
        held.known_at = held.known_at.max(token.known_at);
        if std::mem::replace(&mut held.epoch, token.epoch) < token.epoch {
            self.fence_version.fetch_add(1, SeqCst);
        }
        let session = Session { token, holder: held.holder, is_live: AtomicBool::new(true) };
        Some(held.session.insert(session.into()).clone())
    }

    /// Takes the vDisk's word for all that it holds here, and frees the rest of what it had.
    pub fn settle(&self, session: &Session, Holdings { sure, mut unsure }: Holdings) {
        let state = &mut *self.lock();
        let Some((held, tables)) = state.of_live(session) else { return };
        let mut kept: BTreeSet<_> = sure.into_iter().collect();
        for &(disk, slot) in kept.iter().filter(|(disk, _)| tables.contains_key(disk)) {
            if !held.slots.contains(&(disk, slot)) && !held.claim(tables, (disk, slot)) {
                let vdisk = session.token.vdisk;
                tracing::error!(vdisk, %disk, slot, "a vDisk claims a slot that is another's");
                if cfg!(any(test, feature = "simulation")) {
                    panic!("slot {slot} of disk {disk} has two holders");
                }
            }
        }
        let are_all_known = self.pool.knows_every_slot();
        unsure.retain(|slot| !kept.contains(slot) && (held.slots.contains(slot) || !are_all_known));
        kept.extend(&unsure);
        held.keep_only(tables, &kept);
        held.unsure = unsure;
        if let Some(unclaimed) = &mut state.unclaimed {
            unclaimed.remove(&session.token.vdisk);
        }
        self.allow_grants_if_all_claimed(state);
    }

    pub fn drop_unsure(&self, session: &Session) {
        if let Some((held, tables)) = self.lock().of_live(session) {
            for slot in std::mem::take(&mut held.unsure) {
                held.release(tables, slot);
            }
        }
    }

    pub fn grant(&self, session: &Session, disk: DiskId, size: GroupSize) -> Option<u32> {
        let mut state = self.lock();
        let (held, tables) =
            state.of_live(session).filter(|_| self.pool.allocation_is_allowed())?;
        let slot = tables.get(&disk)?.grant(held.holder, size)?;
        held.slots.insert((disk, slot));
        // It was free after all, and must not go with the other unsure ones.
        held.unsure.retain(|it| *it != (disk, slot));
        Some(slot)
    }

    pub fn free(&self, session: &Session, slot: Slot) {
        if let Some((held, tables)) = self.lock().of_live(session) {
            held.release(tables, slot);
        }
    }

    /// The caller must then check that the session is live: only then was the slot its own.
    pub fn begin_write(
        &self,
        session: &Session,
        table: &Arc<SlotTable>,
        slot: u32,
    ) -> Option<Write> {
        table.begin_write(slot, session.holder).or_else(|| {
            // Recovery mends a vDisk's log before it knows all its slots.
            let mut state = self.lock();
            let may_claim = !self.pool.allocation_is_allowed()
                || state.unclaimed.as_ref().is_some_and(|it| it.contains(&session.token.vdisk));
            let (held, tables) = state.of_live(session).filter(|_| may_claim)?;
            held.claim(tables, (table.disk().id(), slot));
            table.begin_write(slot, session.holder)
        })
    }
}
