//! When a checkpoint gives up on a read: never while a disk that may have the block is away.

use block::BlockError;

use crate::groups::{FetchError, GroupIo};
use crate::runtime::POLL_NS;

/// A block counts as lost only when it is bad on every replica this often.
const TRIES_BEFORE_LOSS: u32 = 3;

/// Counts the failures to read each of some blocks or pages.
pub(super) struct Retries {
    times_damaged: Vec<u32>,
    must_retry: bool,
    stalled: Option<BlockError>,
}

impl Retries {
    pub fn new(count: usize) -> Self {
        Self { times_damaged: vec![0; count], must_retry: false, stalled: None }
    }

    pub fn gives_up(&mut self, index: usize, error: FetchError) -> bool {
        match error {
            FetchError::Damaged => self.times_damaged[index] += 1,
            FetchError::Absent => self.stalled = Some(BlockError::Unavailable),
        }
        let gives_up = self.times_damaged[index] >= TRIES_BEFORE_LOSS;
        self.must_retry |= !gives_up;
        gives_up
    }

    pub fn ask_for_rest(&mut self) {
        self.must_retry = true;
    }

    /// Ends a round of reads.
    pub async fn rest(&mut self, groups: &GroupIo) {
        groups.checkpoints().set_stalled(self.stalled.take());
        if std::mem::take(&mut self.must_retry) {
            groups.runtime().sleep(10 * POLL_NS).await;
        }
    }
}
