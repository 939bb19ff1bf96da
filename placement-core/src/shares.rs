//! Each disk's part of recent host traffic.

use crate::{Direction, DiskId, MILLISECOND_NS, disk::DiskMap};

const WINDOW_NS: u64 = 500 * MILLISECOND_NS;

/// Counts requests in this window and the one before it.
#[derive(Debug, Default)]
pub(crate) struct Shares {
    window: u64,
    /// By the window's parity, then by direction.
    counts: DiskMap<[[u64; 2]; 2]>,
}

impl Shares {
    pub fn add_disk(&mut self, disk: DiskId) {
        self.counts.insert(disk, Default::default());
    }

    pub fn remove_disk(&mut self, disk: DiskId) {
        self.counts.remove(disk);
    }

    pub fn count(&mut self, disk: DiskId, direction: Direction, now_ns: u64) {
        let window = now_ns / WINDOW_NS;
        for fresh in (self.window + 1..window + 1).take(2) {
            self.counts.values_mut().for_each(|counts| counts[fresh as usize % 2] = [0; 2]);
        }
        self.window = self.window.max(window);
        if let Some(counts) = self.counts.get_mut(disk) {
            counts[self.window as usize % 2][direction.index()] += 1;
        }
    }

    /// From 0 to 1, and 0 if there has been no traffic for a second.
    pub fn share(&self, disk: DiskId, direction: Direction, now_ns: u64) -> f64 {
        let recent = |counts: &[[u64; 2]; 2]| -> u64 {
            let windows = (now_ns / WINDOW_NS).max(self.window).saturating_sub(1)..=self.window;
            windows.map(|window| counts[window as usize % 2][direction.index()]).sum()
        };
        let total: u64 = self.counts.iter().map(|(_, counts)| recent(counts)).sum();
        self.counts.get(disk).map_or(0, recent) as f64 / total.max(1) as f64
    }
}
