//! One shard's vDisks, behind an interface of requests in and requests out.

mod sharing;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};

use block::{BlockOp, BlockResult, DiskError, DiskOp};
use placement_core::{DiskId, Placer, Tier};
use slab::Slab;

use crate::format::Root;
use crate::geometry::{MAX_REPLICAS, MAX_VDISK_BYTES};
use crate::interface::{
    DiskRequest, Event, SnapshotError, SnapshotId, StoreConfig, Tuning, VolumeKey, VolumeSpec,
};
use crate::pool::Pool;
use crate::report::{ScrubProgress, VolumeReport};
use crate::shard::{Completion, Outcome, Shard};
use crate::tasks::{Future, Task};
use crate::time::{MILLISECOND, NEVER};
use crate::volume::{ParentRead, ParentReadAnswer, Phase, Volume};

/// How often every vDisk gets a turn, to notice the time and what other shards have done.
const TICK_NS: u64 = 100 * MILLISECOND;
/// The same while some write waits for room, which any vDisk's cleaner might make.
const STARVED_TICK_NS: u64 = 5 * MILLISECOND;

struct Entry {
    handle: Task,
    tasks: Vec<Future>,
    due_ns: u64,
}

/// The vDisks of one shard. It does no I/O and reads no clock.
///
/// Each turn of the caller's loop hands in what has happened ([`submit`](Self::submit) and the
/// `handle_` calls), calls [`run`](Self::run), and carries out what the `poll_` calls and
/// [`drain_completions`](Self::drain_completions) return. It may then sleep until
/// [`next_deadline_ns`](Self::next_deadline_ns). Times are monotonic nanoseconds.
pub struct Store {
    shard: Rc<RefCell<Shard>>,
    volumes: Slab<Entry>,
    last_tick_ns: u64,
    due_ns: u64,
}

impl Store {
    /// Group salts come from `seed`, so it must differ at each start.
    pub fn new(pool: Arc<Pool>, config: StoreConfig, seed: u64, now_ns: u64) -> Self {
        Self::tuned(pool, config, Tuning::default(), seed, now_ns)
    }

    pub(crate) fn tuned(
        pool: Arc<Pool>,
        config: StoreConfig,
        tuning: Tuning,
        seed: u64,
        now_ns: u64,
    ) -> Self {
        let shard = Rc::new(RefCell::new(Shard::new(pool, config, tuning, seed, now_ns)));
        Self { shard, volumes: Slab::new(), last_tick_ns: now_ns, due_ns: 0 }
    }

    /// Recovers a vDisk, and then gives [`Event::Opened`] or [`Event::OpenFailed`].
    ///
    /// A vDisk that holds data is opened once per [`Pool`], before [`Pool::allow_allocation`].
    ///
    /// # Panics
    /// If the size or the replica count is beyond the limits in [`geometry`](crate::geometry).
    pub fn open_volume(&mut self, spec: VolumeSpec, root: Root) -> VolumeKey {
        assert!((1..=MAX_REPLICAS).contains(&spec.replicas) && spec.size_bytes <= MAX_VDISK_BYTES);
        let key = VolumeKey(self.volumes.vacant_key());
        let volume = Rc::new(RefCell::new(Volume::new(key, spec, root)));
        let handle = Task { volume, shard: self.shard.clone() };
        handle.with(|_, shard| {
            shard.volumes += 1;
            shard.sharing.epochs_version += 1;
            shard.pool.volumes.fetch_add(1, Relaxed);
        });
        self.volumes.insert(Entry { tasks: handle.all(), handle, due_ns: 0 });
        self.due_ns = 0;
        key
    }

    /// Finishes what was submitted and checkpoints, and then gives [`Event::Closed`].
    pub fn close_volume(&mut self, key: VolumeKey) {
        self.change(key, |volume, shard| match volume.phase {
            Phase::Opening => volume.end(shard, Event::Closed { volume: key }),
            Phase::Serving => volume.phase = Phase::Closing,
            Phase::Closing | Phase::Ended => {}
        });
    }

    /// Lets go at once of a vDisk that another node has taken over, and gives [`Event::Closed`]. Its
    /// outstanding requests fail, though its writes may still have taken effect.
    pub fn abandon_volume(&mut self, key: VolumeKey) {
        self.volumes[key.0].tasks.clear();
        self.change(key, |volume, shard| {
            if volume.phase != Phase::Ended {
                volume.end(shard, Event::Closed { volume: key });
            }
        });
    }

    /// Frees the slots of an open vDisk that the catalog has durably dropped, and gives
    /// [`Event::Deleted`]. Its outstanding requests fail.
    pub fn delete_volume(&mut self, key: VolumeKey) {
        self.volumes[key.0].tasks.clear();
        self.change(key, Volume::delete);
    }

    /// Call once the catalog has the new size durably. A vDisk never shrinks.
    ///
    /// # Panics
    /// If the size is beyond the limit in [`geometry`](crate::geometry).
    pub fn grow_volume(&mut self, key: VolumeKey, size_bytes: u64) {
        assert!(size_bytes <= MAX_VDISK_BYTES);
        self.change(key, |volume, _| {
            volume.spec.size_bytes = volume.spec.size_bytes.max(size_bytes)
        });
    }

    /// Call once the catalog has the new count durably. Groups gain or lose replicas in the
    /// background.
    ///
    /// # Panics
    /// If the count is beyond the limit in [`geometry`](crate::geometry).
    pub fn set_replicas(&mut self, key: VolumeKey, replicas: usize) {
        assert!((1..=MAX_REPLICAS).contains(&replicas));
        self.change(key, |volume, shard| volume.set_replicas(shard, replicas));
    }

    /// Keeps the vDisk's groups on one tier, or lets them go where their use says.
    pub fn pin(&mut self, key: VolumeKey, tier: Option<Tier>) {
        self.change(key, |volume, _| (volume.spec.tier, volume.groups_by_tier) = (tier, None));
    }

    /// Begins a snapshot of every write acknowledged so far, with no pause for hosts. Once
    /// [`Event::Snapshotted`] has come, the catalog is to list it, or the caller to drop it.
    pub fn snapshot(&mut self, key: VolumeKey) -> Result<SnapshotId, SnapshotError> {
        self.change(key, |volume, shard| volume.snapshot(shard))
    }

    /// Frees, in the background, what only this snapshot holds. The catalog must not list it.
    ///
    /// One that a rollback has made a fork keeps all its blocks for as long as two branches remain.
    pub fn drop_snapshot(&mut self, key: VolumeKey, id: SnapshotId) {
        self.change(key, |volume, _| volume.drop_snapshot(id));
    }

    /// Makes the vDisk show a snapshot's data, or none, and then gives [`Event::RolledBack`]. Until
    /// then its hosts' new requests fail. It keeps its size and all its snapshots.
    ///
    /// # Panics
    /// If there is no such snapshot, or a rollback is under way.
    pub fn roll_back(&mut self, key: VolumeKey, to: Option<SnapshotId>) {
        self.change(key, |volume, _| volume.roll_back(to));
    }

    /// Brings the next checkpoint forward. Returns whether one is still to come, or under way.
    pub fn checkpoint(&mut self, key: VolumeKey) -> bool {
        self.change(key, |volume, _| {
            volume.checkpoint_wanted |= volume.is_dirty();
            volume.checkpoint_wanted || volume.generation > volume.durable
        })
    }

    /// Checks and mends every replica, and then gives [`Event::Scrubbed`].
    pub fn scrub(&mut self, key: VolumeKey) {
        self.change(key, |volume, _| _ = volume.scrub.get_or_insert_with(ScrubProgress::default));
    }

    /// Writes take effect in the order of their submission. The caller bounds what is outstanding.
    pub fn submit(&mut self, key: VolumeKey, tag: u64, op: BlockOp) {
        self.change(key, |volume, shard| volume.submit(shard, None, tag, op));
    }

    /// Like [`submit`](Self::submit), for requests that change nothing. The caller knows the size
    /// that the vDisk had.
    pub fn submit_to_snapshot(&mut self, key: VolumeKey, id: SnapshotId, tag: u64, op: BlockOp) {
        self.change(key, |volume, shard| volume.submit(shard, Some(id.0), tag, op));
    }

    /// A clone's question. Give it to [`handle_parent_read`](Self::handle_parent_read) on its source's
    /// store, or refuse it. Each must be answered once.
    pub fn poll_parent_read(&mut self) -> Option<(VolumeKey, ParentRead)> {
        self.shard.borrow_mut().parent_reads.pop_front()
    }

    /// Answers a clone from a snapshot of `source`. `asker` comes back with the answer.
    pub fn handle_parent_read(
        &mut self,
        source: VolumeKey,
        snapshot: SnapshotId,
        parent_read: ParentRead,
        asker: u64,
    ) {
        self.change(source, |volume, shard| {
            volume.take_parent_read(shard, snapshot, parent_read, asker)
        });
    }

    /// An answer for [`handle_parent_read_answer`](Self::handle_parent_read_answer) on the asker's store.
    pub fn poll_parent_read_answer(&mut self) -> Option<(u64, ParentReadAnswer)> {
        self.shard.borrow_mut().parent_read_answers.pop_front()
    }

    pub fn handle_parent_read_answer(&mut self, answer: ParentReadAnswer) {
        self.change(answer.ticket.clone, |volume, shard| {
            volume.parent_read_answered(shard, answer)
        });
    }

    /// Answers a [`DiskRequest`].
    pub fn handle_disk_completion(
        &mut self,
        token: u64,
        op: DiskOp,
        result: Result<(), DiskError>,
        now_ns: u64,
    ) {
        let outcome = {
            let shard = &mut self.shard.borrow_mut();
            shard.now_ns = shard.now_ns.max(now_ns);
            shard.complete(token as usize, op, result)
        };
        match outcome {
            Some(Outcome::Done { key, group, job, disk, result }) => {
                self.change(key, |volume, shard| {
                    volume.request_ended(shard, group, job, disk, result)
                });
            }
            Some(Outcome::Refused { key, attempt }) => {
                self.change(key, |volume, shard| volume.attempt_refused(shard, attempt));
            }
            None => {}
        }
    }

    /// Answers [`Event::CommitRoot`], once the catalog has the root durably.
    pub fn handle_root_committed(&mut self, key: VolumeKey) {
        if self.volumes.contains(key.0) {
            self.change(key, |volume, _| volume.root_committed());
        }
    }

    fn change<T>(&mut self, key: VolumeKey, step: impl FnOnce(&mut Volume, &mut Shard) -> T) -> T {
        let entry = &mut self.volumes[key.0];
        (entry.due_ns, self.due_ns) = (0, 0);
        entry.handle.with(step)
    }

    /// Does what is due. The writes submitted since the last call become one record.
    pub fn run(&mut self, now_ns: u64) {
        let pool_changed = self.shard.borrow_mut().begin_turn(now_ns);
        let is_tick = pool_changed || now_ns >= self.next_tick_ns();
        if is_tick {
            self.last_tick_ns = now_ns;
        }
        self.due_ns = NEVER;
        self.volumes.retain(|_, entry| {
            if pool_changed {
                entry.handle.with(|volume, shard| volume.pool_changed(shard));
            }
            let stays = (entry.due_ns > now_ns && !is_tick) || entry.take_turn();
            self.due_ns = self.due_ns.min(entry.due_ns);
            stays
        });
    }

    fn next_tick_ns(&self) -> u64 {
        let is_starved = self.shard.borrow().pool.space_forecasts.any_starved();
        self.last_tick_ns + if is_starved { STARVED_TICK_NS } else { TICK_NS }
    }

    /// When [`run`](Self::run) is next due. A time in the past means at once.
    pub fn next_deadline_ns(&self) -> u64 {
        let probe_ns = self.shard.borrow().placer.next_deadline_ns();
        self.due_ns.min(self.next_tick_ns()).min(probe_ns.unwrap_or(NEVER))
    }

    pub fn poll_disk_request(&mut self) -> Option<DiskRequest> {
        self.shard.borrow_mut().next_request()
    }

    /// Call [`drain_completions`](Self::drain_completions) first, so that no answer follows a
    /// vDisk's last event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.shard.borrow_mut().events.pop_front()
    }

    /// Gives the answer to each request that has ended, with its vDisk and its tag.
    pub fn drain_completions(&mut self, mut answer: impl FnMut(VolumeKey, u64, BlockResult)) {
        let shard = &mut *self.shard.borrow_mut();
        let mut completions = std::mem::take(&mut shard.completions);
        for Completion { volume, tag, result } in completions.drain(..) {
            answer(volume, tag, result.as_deref().map_err(|error| *error));
            shard.recycle(result.unwrap_or_default());
        }
        shard.completions = completions;
    }

    /// For telling the placer of outside load, and for asking how the disks are.
    pub fn with_placer<T>(&mut self, step: impl FnOnce(&mut Placer) -> T) -> T {
        step(&mut self.shard.borrow_mut().placer)
    }

    #[cfg(any(test, feature = "simulation"))]
    pub(crate) fn inspect(&self, mut look: impl FnMut(&mut Volume, &mut Shard)) {
        self.volumes.iter().for_each(|(_, entry)| entry.handle.with(&mut look));
    }

    /// Whether some group is on `disk`, and on no working disk but those that are `doubtful` or
    /// behind. It looks at every group.
    pub fn depends_on(&self, key: VolumeKey, disk: DiskId, doubtful: &[DiskId]) -> bool {
        self.volumes[key.0].handle.with(|volume, shard| {
            let is_sound = |other: &DiskId| {
                let counts = shard.working_disk(*other).is_some_and(|it| !it.is_behind());
                *other != disk && !doubtful.contains(other) && counts
            };
            let mut replicas = volume.table.groups().map(|group| group.disks());
            replicas.any(|disks| disks.contains(&disk) && !disks.iter().any(is_sound))
        })
    }

    /// While the vDisk is degraded this looks at every group, so it is not for the I/O path.
    pub fn volume_report(&self, key: VolumeKey) -> VolumeReport {
        self.volumes[key.0].handle.with(|volume, shard| volume.report(shard))
    }
}

impl Entry {
    /// Returns false once the vDisk is gone.
    fn take_turn(&mut self) -> bool {
        if self.handle.with(|it, _| it.sharing.is_suspended && it.phase != Phase::Ended) {
            self.due_ns = NEVER;
            return true;
        }
        self.handle.with(Volume::serve);
        let (volume, mut context) = (&self.handle.volume, Context::from_waker(Waker::noop()));
        self.tasks.retain_mut(|task| {
            volume.borrow().phase != Phase::Ended && task.as_mut().poll(&mut context).is_pending()
        });
        self.handle.with(|volume, shard| {
            self.due_ns = volume.end_turn(shard);
            if volume.is_gone() {
                shard.volumes -= 1;
                shard.pool.volumes.fetch_sub(1, Relaxed);
            }
            !volume.is_gone()
        })
    }
}
