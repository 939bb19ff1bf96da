//! A set of slots that shards share without a lock.

use std::iter::successors;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicI64, AtomicU64};

#[derive(Default)]
pub(crate) struct SlotSet {
    words: boxcar::Vec<AtomicU64>,
    /// Follows the bits, so it can be briefly off, and even below zero.
    len: AtomicI64,
}

impl SlotSet {
    /// Makes room for the slots below `slots`. One caller at a time.
    pub fn widen(&self, slots: u32) {
        for _ in self.words.count()..slots.div_ceil(64) as usize {
            self.words.push(AtomicU64::new(0));
        }
    }

    pub fn len(&self) -> u32 {
        self.len.load(Relaxed).max(0) as u32
    }

    pub fn insert(&self, slot: u32) {
        let bit = 1 << (slot % 64);
        let before = self.words[slot as usize / 64].fetch_or(bit, AcqRel);
        assert!(before & bit == 0, "slot {slot} was freed twice");
        self.len.fetch_add(1, Relaxed);
    }

    /// Whether the slot was in the set. Of several callers, one is told so.
    pub fn remove(&self, slot: u32) -> bool {
        let bit = 1 << (slot % 64);
        let word = self.words.get(slot as usize / 64);
        let removed = word.is_some_and(|word| word.fetch_and(!bit, AcqRel) & bit != 0);
        self.len.fetch_sub(removed.into(), Relaxed);
        removed
    }

    /// The bits of the 64 slots from 64 times `index` on.
    pub fn word(&self, index: usize) -> u64 {
        self.words.get(index).map_or(0, |word| word.load(Acquire))
    }

    /// In order. Slots that come or go meanwhile may be among them or not.
    pub fn iter(&self) -> impl Iterator<Item = u32> {
        (0..self.words.count()).flat_map(|index| {
            let nonzero = |bits: u64| (bits != 0).then_some(bits);
            let each = successors(nonzero(self.word(index)), move |it| nonzero(it & (it - 1)));
            each.map(move |bits| index as u32 * 64 + bits.trailing_zeros())
        })
    }

    /// Takes the first slot at or after `start`, or failing that the first of all.
    pub fn take_from(&self, start: u32) -> Option<u32> {
        self.take_at_or_after(start).or_else(|| self.take_at_or_after(0))
    }

    fn take_at_or_after(&self, start: u32) -> Option<u32> {
        let mut mask = u64::MAX << (start % 64);
        for index in start as usize / 64..self.words.count() {
            let word = self.words.get(index)?;
            while let bits @ 1.. = word.load(Acquire) & mask {
                let slot = index as u32 * 64 + bits.trailing_zeros();
                if self.remove(slot) {
                    return Some(slot);
                }
            }
            mask = u64::MAX;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn racing_threads_never_get_the_same_slot() {
        let set = SlotSet::default();
        set.widen(10_000);
        (0..10_000).for_each(|slot| set.insert(slot));
        let drain = || std::iter::from_fn(|| set.take_from(4_321)).collect::<Vec<_>>();
        let mut taken = std::thread::scope(|scope| {
            [scope.spawn(drain), scope.spawn(drain)].map(|thread| thread.join().unwrap()).concat()
        });
        taken.sort_unstable();
        assert!(taken.into_iter().eq(0..10_000));
        assert_eq!(set.len(), 0);
    }
}
