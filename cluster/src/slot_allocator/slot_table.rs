//! Who holds each slot or piece of one disk, and how many writes to it are in flight.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use rustc_hash::FxHashMap;
use store::{Disk, GroupSize, Pool, SlotPiece};

use crate::sabotage::Bug;

/// Stands for a vDisk while the process runs. It is neither 0 nor all ones.
pub(super) type Holder = u32;

const WRITES: u64 = u32::MAX as u64;
/// Given up by its holder, and free once its last write has ended.
const LEAVING: u64 = !WRITES;

#[derive(getset::Getters)]
pub(crate) struct SlotTable {
    #[getset(get = "pub")]
    disk: Arc<Disk>,
    grants: AtomicU64,
    pool: Arc<Pool>,
    /// The holder above the count of writes, so that both change in one step.
    slots: boxcar::Vec<AtomicU64>,
    /// The same for the pieces that are held or written to. A busy vDisk has whole slots, and so does
    /// not wait for this lock.
    pieces: Mutex<FxHashMap<u32, AtomicU64>>,
}

impl SlotTable {
    pub(super) fn new(disk: Arc<Disk>, pool: Arc<Pool>) -> Self {
        let slots = (0..=disk.last_slot()).map(|_| AtomicU64::new(0)).collect();
        Self { disk, grants: 0.into(), pool, slots, pieces: Mutex::default() }
    }

    /// `None` for a slot that is not on the disk.
    fn with_state<T>(&self, slot: u32, step: impl FnOnce(&AtomicU64) -> T) -> Option<T> {
        if SlotPiece::from_number(slot).size.is_whole() {
            return self.slots.get(slot as usize).map(step);
        }
        let mut pieces = self.pieces.lock().expect("nothing panics under this lock");
        let result = step(pieces.entry(slot).or_default());
        if pieces[&slot].load(SeqCst) == 0 {
            pieces.remove(&slot);
        }
        Some(result)
    }

    /// How many slots have been granted since the start.
    pub fn grants(&self) -> u64 {
        self.grants.load(SeqCst)
    }

    pub fn grant(&self, holder: Holder, size: GroupSize) -> Option<u32> {
        let slot = self.disk.allocate(size)?;
        self.grants.fetch_add(1, SeqCst);
        self.hand_to(slot, holder);
        Some(slot)
    }

    pub(super) fn claim(&self, slot: u32, holder: Holder) -> bool {
        self.disk.claim(slot).then(|| self.hand_to(slot, holder)).is_some()
    }

    /// Call with a slot that has just been taken from the disk, under the allocator's lock.
    fn hand_to(&self, slot: u32, holder: Holder) {
        // The disk may have grown.
        for _ in self.slots.count()..=SlotPiece::from_number(slot).slot as usize {
            self.slots.push(AtomicU64::new(0));
        }
        self.with_state(slot, |it| it.fetch_or(u64::from(holder) << 32, SeqCst));
    }

    pub fn release(&self, slot: u32) {
        if Bug::FreeSlotWithWriteInFlight.is_planted() {
            self.with_state(slot, |it| it.fetch_and(WRITES, SeqCst));
            return self.give_back(slot);
        }
        self.with_state(slot, |it| it.fetch_or(LEAVING, SeqCst));
        self.free_if_idle(slot);
    }

    fn free_if_idle(&self, slot: u32) {
        if let Some(Ok(_)) =
            self.with_state(slot, |it| it.compare_exchange(LEAVING, 0, SeqCst, SeqCst))
        {
            self.give_back(slot);
        }
    }

    fn give_back(&self, slot: u32) {
        match self.pool.allocation_is_allowed() {
            true => self.disk.free(slot),
            // It must not look ready while none is granted, and another vDisk may yet claim it.
            false => self.disk.unclaim(slot),
        }
    }

    pub(super) fn begin_write(self: &Arc<Self>, slot: u32, holder: Holder) -> Option<Write> {
        let before = self.with_state(slot, |it| it.fetch_add(1, SeqCst))?;
        Some(Write { table: self.clone(), slot }).filter(|_| before >> 32 == u64::from(holder))
    }
}

/// Keeps a slot from being used again. Drop it when the disk has finished the write.
pub(crate) struct Write {
    table: Arc<SlotTable>,
    slot: u32,
}

impl Drop for Write {
    fn drop(&mut self) {
        if self.table.with_state(self.slot, |it| it.fetch_sub(1, SeqCst)) == Some(LEAVING | 1) {
            self.table.free_if_idle(self.slot);
        }
    }
}
