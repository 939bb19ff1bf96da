//! Shares a shard's time and memory among its vDisks' background work, and makes it yield to hosts.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use block::BufMut;

use crate::format::GroupSize;
use crate::geometry::{GROUP_BLOCKS, RECOVERED_GROUPS};
use crate::interface::{Tuning, VolumeKey};
use crate::pool::Pool;
use crate::runtime::{POLL_NS, Runtime};
use crate::time::{MILLISECOND, SECOND};

/// A shard holds at most this many full intervals of changes, however many vDisks it has.
const INTERVALS_PER_SHARD: usize = 16;
/// While hosts are busy and room is plenty, cleaning gets this small a share of the time.
const REST_PER_TIDYING: u64 = 50;
/// These two let the others go on if a vDisk is deleted or stuck in the middle of its turn.
const LONGEST_CLEANING_NS: u64 = 2 * SECOND;
const LONGEST_MAINTENANCE_NS: u64 = 500 * MILLISECOND;

#[derive(Default, getset::Getters)]
pub(crate) struct Pacing {
    pool: Arc<Pool>,
    #[getset(get = "pub")]
    tuning: Tuning,
    vdisks: Cell<usize>,
    host_was_here: Cell<bool>,
    host_activity_seen: Cell<u64>,
    host_seen_ns: Cell<u64>,
    /// Repair and scrub take turns, and rest until this time when hosts are busy.
    maintenance_at_ns: Cell<u64>,
    /// The same for cleaning that the pool does not yet need.
    tidying_at_ns: Cell<u64>,
    /// The vDisks that are cleaning a group, and when each began.
    cleaners: RefCell<Vec<(VolumeKey, u64)>>,
    /// Both count by their clones, so a task that is dropped midway gives up its share.
    openings: Rc<()>,
    /// A turn has a clone for each small group that would fit in its own.
    recovery_turns: Rc<()>,
    /// By key, so that each vDisk opens before later ones begin, and for as long as it waits.
    recovery_line: RefCell<BTreeMap<usize, Weak<GroupSize>>>,
}

/// Lasts while a vDisk opens. The shard's last one gives recovery's memory back.
pub(crate) struct Opening(Rc<()>);

impl Drop for Opening {
    fn drop(&mut self) {
        if Rc::strong_count(&self.0) == 2 {
            BufMut::release_large_spares();
        }
    }
}

impl Pacing {
    pub fn new(pool: Arc<Pool>, tuning: Tuning, now_ns: u64) -> Self {
        let host_activity_seen = pool.host_activity().into();
        Self { pool, tuning, host_activity_seen, host_seen_ns: now_ns.into(), ..Self::default() }
    }

    pub fn vdisks(&self) -> usize {
        self.vdisks.get()
    }

    /// `change` is 1 as one comes, and -1 as it goes.
    pub fn count_vdisk(&self, change: isize) {
        self.vdisks.update(|count| count.wrapping_add_signed(change));
        self.pool.count_volume(change);
    }

    /// The weight of log after which a vDisk is due a checkpoint.
    pub fn interval_limit(&self) -> usize {
        let full = self.tuning.checkpoint_blocks;
        (full * INTERVALS_PER_SHARD / self.vdisks().max(1)).clamp(full / 16, full)
    }

    pub fn note_host_request(&self) {
        self.host_was_here.set(true);
    }

    /// Returns when a host was last seen on any shard.
    pub(super) fn share_host_activity(&self, now_ns: u64) -> u64 {
        if self.host_was_here.take() {
            self.pool.note_host_activity();
        }
        let activity = self.pool.host_activity();
        if self.host_activity_seen.replace(activity) != activity {
            self.host_seen_ns.set(now_ns);
        }
        self.host_seen_ns.get()
    }

    /// Whether any host, on any shard, has done I/O in the last half second.
    pub fn hosts_are_busy(&self, now_ns: u64) -> bool {
        now_ns < self.host_seen_ns.get() + SECOND / 2
    }

    pub fn may_tidy(&self, now_ns: u64) -> bool {
        now_ns >= self.tidying_at_ns.get()
    }

    /// A vDisk that may not asks again at the store's next tick, which is soon if hosts are waiting.
    pub fn begin_cleaning(&self, key: VolumeKey, now_ns: u64) -> bool {
        let mut cleaners = self.cleaners.borrow_mut();
        cleaners.retain(|(_, since_ns)| now_ns < since_ns + LONGEST_CLEANING_NS);
        let is_free = cleaners.len() < self.tuning.cleaners;
        cleaners.extend(is_free.then_some((key, now_ns)));
        is_free
    }

    pub fn end_cleaning(&self, key: VolumeKey, start_ns: u64, now_ns: u64) {
        self.cleaners.borrow_mut().retain(|(other, _)| *other != key);
        self.tidying_at_ns.set(now_ns + REST_PER_TIDYING * (now_ns - start_ns));
    }

    /// Waits for the shard's turn at repair or scrub. While hosts are busy, the turn is followed by a
    /// rest of `rest_per_work` times its length.
    pub async fn in_maintenance_turn<T>(
        &self,
        runtime: &Runtime,
        rest_per_work: u64,
        work: impl Future<Output = T>,
    ) -> T {
        let start_ns = runtime.until_serving(|| {
            let (now_ns, turn_ns) = (runtime.now_ns(), self.maintenance_at_ns.get());
            runtime.wake_at(turn_ns.min(now_ns + POLL_NS));
            (now_ns >= turn_ns).then_some(now_ns)
        });
        let start_ns = start_ns.await;
        self.maintenance_at_ns.set(start_ns + LONGEST_MAINTENANCE_NS);
        let (result, now_ns) = (work.await, runtime.now_ns());
        let worked_ns = (now_ns - start_ns).min(LONGEST_MAINTENANCE_NS);
        let rest_ns = if self.hosts_are_busy(now_ns) { rest_per_work * worked_ns } else { 0 };
        self.maintenance_at_ns.set(now_ns + rest_ns);
        runtime.pause().await;
        result
    }

    pub fn begin_opening(&self) -> Opening {
        Opening(self.openings.clone())
    }

    /// Waits until recovery may read one more group, which is so until the result is dropped. That
    /// bounds its memory, however many vDisks open at once.
    pub async fn recovery_turn(
        &self,
        key: VolumeKey,
        size: GroupSize,
        runtime: &Runtime,
    ) -> Vec<Rc<()>> {
        let place = Rc::new(size);
        self.recovery_line.borrow_mut().insert(key.0, Rc::downgrade(&place));
        runtime.until(|| (self.next_to_recover() == Some(key)).then_some(())).await;
        vec![self.recovery_turns.clone(); shares_of(size)]
    }

    /// The vDisk that waits for a turn and can have it now, which the store must wake.
    pub fn next_to_recover(&self) -> Option<VolumeKey> {
        let mut line = self.recovery_line.borrow_mut();
        while line.first_entry()?.get().strong_count() == 0 {
            line.pop_first();
        }
        let groups = (RECOVERED_GROUPS / self.pool.stores()).max(1) as usize;
        let (&key, size) = line.first_key_value()?;
        let shares = Rc::strong_count(&self.recovery_turns) - 1 + shares_of(*size.upgrade()?);
        (shares <= groups * shares_of(GroupSize::Whole)).then_some(VolumeKey(key))
    }
}

fn shares_of(size: GroupSize) -> usize {
    size.blocks(GROUP_BLOCKS) / GroupSize::Small.blocks(GROUP_BLOCKS)
}
