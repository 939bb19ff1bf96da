//! The map pages, and patches, that a shard keeps in memory.

use std::cell::Cell;

use block::{BLOCK_BYTES, Buf};
use rustc_hash::FxHashMap;

/// Enough for many lookups to keep their paths while they wait for the next page.
const MIN_PAGES: usize = 32;

/// A group's salt and a position in it. No two pages ever share one, so entries cannot go stale.
pub(crate) type PageKey = (u64, u16);

struct Entry {
    page: Buf,
    frame: u32,
    used_lately: Cell<bool>,
}

/// Evicts by the clock algorithm.
pub(crate) struct PageCache {
    entries: FxHashMap<PageKey, Entry>,
    /// The face of the clock.
    frames: Vec<PageKey>,
    empty_frames: Vec<u32>,
    capacity: usize,
    hand: usize,
}

impl PageCache {
    pub fn new(bytes: usize) -> Self {
        let capacity = (bytes / BLOCK_BYTES).max(MIN_PAGES);
        let (entries, frames, empty_frames) = Default::default();
        Self { entries, frames, empty_frames, capacity, hand: 0 }
    }

    #[inline]
    pub fn get(&self, key: PageKey) -> Option<&Buf> {
        let entry = self.entries.get(&key)?;
        entry.used_lately.set(true);
        Some(&entry.page)
    }

    pub fn insert(&mut self, key: PageKey, page: Buf) {
        if self.entries.contains_key(&key) {
            return;
        }
        let frame = match self.empty_frames.pop() {
            Some(frame) => frame as usize,
            None if self.frames.len() < self.capacity => {
                self.frames.push(key);
                self.frames.len() - 1
            }
            None => self.evict(),
        };
        self.frames[frame] = key;
        self.entries.insert(key, Entry { page, frame: frame as u32, used_lately: true.into() });
    }

    pub fn remove(&mut self, key: PageKey) -> Option<Buf> {
        let Entry { page, frame, .. } = self.entries.remove(&key)?;
        self.empty_frames.push(frame);
        Some(page)
    }

    fn evict(&mut self) -> usize {
        loop {
            self.hand = (self.hand + 1) % self.frames.len();
            let key = self.frames[self.hand];
            let entry = self.entries.get(&key).expect("no frame is empty");
            if !entry.used_lately.take() {
                self.entries.remove(&key);
                return self.hand;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stays_in_its_bound_and_keeps_what_is_used() {
        let mut cache = PageCache::new(0);
        let hot = (0, 0);
        let mut misses = 0;
        for salt in 1..1000 {
            if cache.get(hot).is_none() {
                misses += 1;
                cache.insert(hot, Buf::copy_from(b"hot"));
            }
            cache.insert((salt, 0), Buf::copy_from(b"cold"));
        }
        assert_eq!(cache.entries.len(), MIN_PAGES);
        assert!(misses <= 2, "{misses} misses");
    }
}
