//! Keeps a disk's list of free slots true, so that some are known while a vDisk cannot be opened.
//!
//! Only a vDisk's own table and log say which slots it uses. The list says which none does: a slot is
//! struck from it, durably, before any group can have it, and is listed again at leisure.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::lock::locked;
use super::slot_set::SlotSet;

/// After these the disk is taken to list nothing.
const MAX_FAILED_READS: u32 = 3;

/// What the disk is to be asked next.
pub(crate) enum Update {
    /// Ends in [`FreeMap::end_read`].
    Read,
    /// Writes the list, which no longer has these slots. Ends in [`FreeMap::end_write`].
    Write { struck: Vec<u32> },
}

#[derive(Default)]
struct Progress {
    /// One update at a time, so that none overtakes another.
    is_busy: bool,
    has_been_read: bool,
    failed_reads: u32,
    /// The list on the disk may not be the one here.
    is_stale: bool,
    /// Every vDisk has claimed its slots.
    is_complete: bool,
}

#[derive(Default, getset::Getters)]
pub(crate) struct FreeMap {
    /// A vDisk that is not open may use these.
    unknown: SlotSet,
    /// Free, and not to be used while the disk may say so.
    #[getset(get = "pub")]
    listed: SlotSet,
    /// Allocation has begun and the list has had its say, so what is still unknown will stay so.
    is_withholding: AtomicBool,
    progress: Mutex<Progress>,
}

impl FreeMap {
    /// Makes room for the slots below `end`. One caller at a time.
    pub(super) fn widen(&self, end: u32) {
        self.unknown.widen(end);
        self.listed.widen(end);
    }

    /// Takes slots that a vDisk which is not open may yet claim, if there is one.
    pub(super) fn add_unclaimed(&self, slots: impl Iterator<Item = u32>) {
        let mut progress = locked(&self.progress);
        let set = if progress.is_complete { &self.listed } else { &self.unknown };
        slots.for_each(|slot| set.insert(slot));
        progress.is_stale |= progress.is_complete;
    }

    /// Takes slots that are certainly free.
    pub(super) fn list(&self, slots: impl Iterator<Item = u32>) {
        let count = slots.map(|slot| self.listed.insert(slot)).count();
        locked(&self.progress).is_stale |= count > 0;
    }

    /// Takes out a slot that recovery found in use.
    pub(super) fn claim(&self, slot: u32) -> bool {
        self.unknown.remove(slot) || self.take_listed(slot)
    }

    /// Takes out any free slot, with no wait for the disk. No group must get it.
    pub(super) fn take_for_catalog(&self) -> Option<u32> {
        self.listed.iter().find(|&slot| self.take_listed(slot))
    }

    fn take_listed(&self, slot: u32) -> bool {
        let was_listed = self.listed.remove(slot);
        locked(&self.progress).is_stale |= was_listed;
        was_listed
    }

    pub(super) fn withheld_slots(&self) -> u32 {
        if self.is_withholding.load(SeqCst) { self.unknown.len() } else { 0 }
    }

    /// Call once every vDisk has claimed its slots.
    pub(super) fn list_unknown(&self) {
        locked(&self.progress).is_complete = true;
        self.list(self.unknown.iter().filter(|&slot| self.unknown.remove(slot)));
    }

    /// Call when the disk comes into service, since it may have changed meanwhile.
    pub fn rewrite(&self) {
        locked(&self.progress).is_stale = true;
    }

    /// The next update, which strikes up to `wanted` slots. A list that is not `trusted` goes unread.
    pub(super) fn begin_update(&self, wanted: u32, is_trusted: bool) -> Option<Update> {
        let mut progress = locked(&self.progress);
        if progress.is_busy {
            return None;
        }
        // A write would replace the list with the little that is known without it.
        let is_readable = is_trusted && progress.failed_reads < MAX_FAILED_READS;
        if !progress.has_been_read && self.unknown.len() > 0 && is_readable {
            progress.is_busy = true;
            return Some(Update::Read);
        }
        self.is_withholding.store(true, SeqCst);
        let wanted = wanted.min(self.listed.len()) as usize;
        let struck = self.listed.iter().filter(|&slot| self.listed.remove(slot)).take(wanted);
        let struck: Vec<_> = struck.collect();
        progress.is_busy = std::mem::take(&mut progress.is_stale) || !struck.is_empty();
        progress.is_busy.then_some(Update::Write { struck })
    }

    /// Takes the slots that the disk lists, or `None` if it did not say.
    pub fn end_read(&self, free: Option<impl Iterator<Item = u32>>) {
        let has_been_read = free.is_some();
        self.list(free.into_iter().flatten().filter(|&slot| self.unknown.remove(slot)));
        let mut progress = locked(&self.progress);
        (progress.is_busy, progress.has_been_read) = (false, has_been_read);
        progress.failed_reads += u32::from(!has_been_read);
    }

    pub(super) fn end_write(&self, is_durable: bool) {
        let mut progress = locked(&self.progress);
        progress.is_busy = false;
        progress.is_stale |= !is_durable;
    }
}
