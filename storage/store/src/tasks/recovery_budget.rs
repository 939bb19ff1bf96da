//! Bounds the memory that recovery takes, however many vDisks open at once.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use block::BufMut;

use super::Task;
use crate::geometry::RECOVERED_GROUPS;
use crate::time::MILLISECOND;

/// Both count by their clones, so a task that is dropped midway gives up its share.
#[derive(Default)]
pub(crate) struct Recoveries {
    openings: Rc<()>,
    turns: Rc<()>,
}

/// Lasts while a vDisk opens. The shard's last one gives the memory back.
pub(super) struct Opening(Rc<()>);

impl Recoveries {
    pub(super) fn begin(&self) -> Opening {
        Opening(self.openings.clone())
    }
}

impl Drop for Opening {
    fn drop(&mut self) {
        if Rc::strong_count(&self.0) == 2 {
            BufMut::release_large_spares();
        }
    }
}

impl Task {
    /// Waits until one more group may be read, which is so until the result is dropped.
    pub(super) async fn recovery_turn(&self) -> Rc<()> {
        self.until(|volume, shard| {
            let allowed = (RECOVERED_GROUPS / shard.pool.stores.load(Relaxed)).max(1);
            volume.wake_at(shard.now_ns + MILLISECOND);
            let turns = &shard.recoveries.turns;
            (Rc::strong_count(turns) <= allowed as usize).then(|| turns.clone())
        })
        .await
    }
}
