//! How many finished reads one turn takes on.
//!
//! Reads that finish together would be answered together, and their successors would reach the
//! disks together. Host, shard and disks would then take turns to idle. So a burst is answered in
//! parts, and the host and the disks work on one part while the shard checks the next.

use std::collections::VecDeque;

const PARTS: usize = 4;
/// Fewer would not pay for their send.
const MIN_READS_PER_TURN: usize = 8;

#[derive(derive_new::new)]
pub struct Pacing<T> {
    #[new(default)]
    held: VecDeque<T>,
    #[new(default)]
    left_in_turn: usize,
}

impl<T> Pacing<T> {
    /// `in_flight` counts the requests that are still with the disks.
    pub fn begin_turn(&mut self, in_flight: usize) {
        self.left_in_turn = ((in_flight + self.held.len()) / PARTS).max(MIN_READS_PER_TURN);
    }

    pub fn hold(&mut self, read: T) {
        self.held.push_back(read);
    }

    /// The oldest read, unless this turn has had its share.
    pub fn release(&mut self) -> Option<T> {
        let read = self.held.pop_front_if(|_| self.left_in_turn > 0)?;
        self.left_in_turn -= 1;
        Some(read)
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_leaves_in_order_and_in_parts() {
        let mut pacing = Pacing::new();
        (0..42).for_each(|read| pacing.hold(read));
        for part in [0..10, 10..26, 26..34, 34..42] {
            pacing.begin_turn(if part.start == 10 { 32 } else { 0 });
            assert!(std::iter::from_fn(|| pacing.release()).eq(part));
        }
        assert!(pacing.is_empty());
    }
}
