//! One shard's vDisks, behind an interface of requests in and requests out.

use std::rc::Rc;
use std::sync::Arc;

use block::{BlockOp, BlockResult, DiskError, DiskOp};
use placement_core::{DiskId, Placer, Tier};

use crate::format::{Replica, SnapshotId};
use crate::geometry::{MAX_REPLICAS, MAX_VDISK_BYTES};
use crate::interface::{DiskRequest, Event, Holdings, SlotRequest, SnapshotError, StoreConfig};
use crate::interface::{Tender, VolumeEpoch, VolumeKey, VolumeSpec};
use crate::journal_volumes::JournalVolumes;
use crate::parent_read::{ParentRead, ParentReadAnswer};
use crate::pool::Pool;
use crate::report::VolumeReport;
use crate::root::{JournalId, Root};
use crate::runtime::{Shared, shared};
use crate::shard::{Disks, Pacing, PageCache, Shard};
use crate::shared_journal::SharedJournals;
use crate::time::MILLISECOND;
use crate::volume::{Cause, Role, Volume};
use crate::volume_table::VolumeTable;

/// How often vDisks get a turn unasked, to notice the time and what other shards have done.
const TICK_NS: u64 = 100 * MILLISECOND;
/// The same while some write waits for room, which any vDisk's cleaner might make.
const STARVED_TICK_NS: u64 = 5 * MILLISECOND;

/// The vDisks of one shard. It does no I/O and reads no clock.
///
/// Each turn of the caller's loop hands in what has happened ([`submit`](Self::submit) and the
/// `handle_` calls), calls [`run`](Self::run), and carries out what the `poll_` calls and
/// [`drain_completions`](Self::drain_completions) return. It may then sleep until
/// [`next_deadline_ns`](Self::next_deadline_ns). Times are monotonic nanoseconds.
pub struct Store {
    shard: Shard,
    volumes: VolumeTable,
    rings: Shared<SharedJournals>,
    journals: JournalVolumes,
    last_tick_ns: u64,
}

impl Store {
    /// Group salts come from `seed`, so it must differ at each start.
    pub fn new(pool: Arc<Pool>, config: StoreConfig, seed: u64, now_ns: u64) -> Self {
        let shard = Shard {
            disks: shared(Disks::new(pool.clone(), config.placer, seed, now_ns)),
            cache: shared(PageCache::new(config.map_cache_bytes)),
            outbox: Rc::default(),
            pacing: Rc::new(Pacing::new(pool, config.tuning, now_ns)),
            rounds: Rc::default(),
        };
        let (mut volumes, rings) =
            (VolumeTable::default(), shared(SharedJournals::new(config.tuning)));
        volumes.set_now_ns(now_ns);
        let journals = JournalVolumes::new(&shard, rings.clone());
        Self { shard, volumes, rings, journals, last_tick_ns: now_ns }
    }

    /// Recovers a vDisk, and then gives [`Event::Opened`] or [`Event::OpenFailed`].
    ///
    /// A vDisk that holds data opens once per [`Pool`], before [`Pool::allow_allocation`].
    ///
    /// # Panics
    /// If the size or the replica count is beyond the limits in [`geometry`](crate::geometry).
    pub fn open_volume(&mut self, spec: VolumeSpec, root: Root) -> VolumeKey {
        self.open_as(Role::Vdisk(self.rings.clone()), spec, root)
    }

    fn open_as(&mut self, role: Role, mut spec: VolumeSpec, root: Root) -> VolumeKey {
        assert!((1..=MAX_REPLICAS).contains(&spec.replicas) && spec.size_bytes <= MAX_VDISK_BYTES);
        if let Some(journal) = root.journal {
            let stored = spec.journal_root.take().unwrap_or_else(Root::latest);
            let is_for_salvage = matches!(role, Role::Salvage);
            self.journals.open_old(&mut self.volumes, (journal, stored), is_for_salvage);
        }
        self.volumes.insert(|key| Volume::new(&self.shard, key, &spec, root, role))
    }

    /// Opens for reading a vDisk that has failed to open, without the log records that cannot be read,
    /// and gives [`Event::Salvaging`] or [`Event::OpenFailed`]. It changes nothing on the disks, and
    /// serves no clone. It can only be read and closed, and claims no slot.
    pub fn salvage_volume(&mut self, spec: VolumeSpec, root: Root) -> VolumeKey {
        self.open_as(Role::Salvage, spec, root)
    }

    /// Finishes what was submitted and checkpoints, and then gives [`Event::Closed`].
    pub fn close_volume(&mut self, key: VolumeKey) {
        self.wake(key).close();
    }

    /// Lets go at once of a vDisk that another node has taken over, and gives [`Event::Closed`]. Its
    /// outstanding requests fail, though its writes may still have taken effect.
    pub fn abandon_volume(&mut self, key: VolumeKey) {
        self.wake(key).abandon();
    }

    /// Frees the slots of an open vDisk that the catalog has durably dropped, and gives
    /// [`Event::Deleted`]. Its outstanding requests fail.
    pub fn delete_volume(&mut self, key: VolumeKey) {
        self.wake(key).delete();
    }

    /// Call once the catalog has the new size durably. A vDisk never shrinks.
    ///
    /// # Panics
    /// If the size is beyond the limit in [`geometry`](crate::geometry).
    pub fn grow_volume(&mut self, key: VolumeKey, size_bytes: u64) {
        assert!(size_bytes <= MAX_VDISK_BYTES);
        self.wake(key).map().borrow_mut().grow(size_bytes);
    }

    /// Call once the catalog has the new count durably. Groups gain or lose replicas in the
    /// background.
    ///
    /// # Panics
    /// If the count is beyond the limit in [`geometry`](crate::geometry).
    pub fn set_replicas(&mut self, key: VolumeKey, replicas: usize) {
        assert!((1..=MAX_REPLICAS).contains(&replicas));
        let volume = self.wake(key);
        volume.groups().borrow_mut().policy_mut().set_replicas(replicas);
        volume.pool_changed();
    }

    /// Keeps the vDisk's groups on one tier, or lets them go where their use says.
    pub fn pin(&mut self, key: VolumeKey, tier: Option<Tier>) {
        self.wake(key).pin(tier);
    }

    /// Begins a snapshot of every write acknowledged so far, with no pause for hosts. Once
    /// [`Event::Snapshotted`] has come, the catalog is to list it, or the caller to drop it.
    pub fn snapshot(&mut self, key: VolumeKey) -> Result<SnapshotId, SnapshotError> {
        self.wake(key).snapshot()
    }

    /// Frees, in the background, what only this snapshot holds. The catalog must not list it.
    ///
    /// One that a rollback has made a fork keeps all its blocks for as long as two branches remain.
    pub fn drop_snapshot(&mut self, key: VolumeKey, id: SnapshotId) {
        self.wake(key).map().borrow_mut().snapshots_mut().forget(id);
    }

    /// Makes the vDisk show a snapshot's data, or none, and then gives [`Event::RolledBack`]. Until
    /// then its hosts' new requests fail. It keeps its size and all its snapshots.
    ///
    /// # Panics
    /// If there is no such snapshot, or a rollback is under way.
    pub fn roll_back(&mut self, key: VolumeKey, to: Option<SnapshotId>) {
        self.wake(key).map().borrow_mut().snapshots_mut().roll_back(to);
    }

    /// Copies all that a clone and its snapshots read from its source, with no pause for hosts, and
    /// then gives [`Event::Flattened`]. One may run at a time.
    pub fn flatten(&mut self, key: VolumeKey) {
        self.wake(key).flatten();
    }

    /// Call once a vDisk has been flattened, and the catalog has durably dropped its source.
    pub fn detach(&mut self, key: VolumeKey) {
        let volume = self.wake(key);
        volume.map().borrow_mut().detach();
        volume.groups().checkpoints().request();
    }

    /// Brings the next checkpoint forward. Returns whether one is still to come, or under way.
    pub fn checkpoint(&mut self, key: VolumeKey) -> bool {
        let checkpoints = self.wake(key).groups().checkpoints();
        checkpoints.request_if_dirty() > checkpoints.durable()
    }

    /// Checks and mends every replica, and then gives [`Event::Scrubbed`].
    pub fn scrub(&mut self, key: VolumeKey) {
        self.wake(key).scrub();
    }

    /// Writes take effect in the order of their submission. The caller bounds what is outstanding.
    pub fn submit(&mut self, key: VolumeKey, tag: u64, op: BlockOp) {
        self.volumes.wake_for(key, Cause::Host).submit(None, tag, op);
    }

    /// Like [`submit`](Self::submit), for requests that change nothing. The caller knows the size
    /// that the vDisk had.
    pub fn submit_to_snapshot(&mut self, key: VolumeKey, id: SnapshotId, tag: u64, op: BlockOp) {
        self.volumes.wake_for(key, Cause::Host).submit(Some(id.0), tag, op);
    }

    /// A clone's question. Give it to [`handle_parent_read`](Self::handle_parent_read) on the store
    /// of the ancestor that it is for, or refuse it. Each must be answered once.
    pub fn poll_parent_read(&mut self) -> Option<(VolumeKey, ParentRead)> {
        self.shard.outbox.borrow_mut().poll_parent_read()
    }

    /// Answers a clone from a snapshot of `source`. `asker` comes back with the answer.
    pub fn handle_parent_read(
        &mut self,
        source: VolumeKey,
        snapshot: SnapshotId,
        parent_read: ParentRead,
        asker: u64,
    ) {
        self.wake(source).take_parent_read(snapshot, parent_read, asker);
    }

    /// An answer for [`handle_parent_read_answer`](Self::handle_parent_read_answer) on the asker's store.
    pub fn poll_parent_read_answer(&mut self) -> Option<(u64, ParentReadAnswer)> {
        self.shard.outbox.borrow_mut().poll_parent_read_answer()
    }

    pub fn handle_parent_read_answer(&mut self, answer: ParentReadAnswer) {
        self.wake(answer.ticket.clone).parent_read_answered(answer);
    }

    /// Answers a [`DiskRequest`].
    pub fn handle_disk_completion(
        &mut self,
        token: u64,
        op: DiskOp,
        result: Result<(), DiskError>,
        now_ns: u64,
    ) {
        let outcome = self.shard.disks.borrow_mut().complete(token as usize, op, result, now_ns);
        if let Some((key, outcome)) = outcome {
            self.volumes.wake_for(key, Cause::Host).request_ended(outcome);
        }
    }

    /// Answers [`Event::CommitRoot`], once the catalog has the root durably.
    pub fn handle_root_committed(&mut self, key: VolumeKey) {
        if self.volumes.get(key).is_some() {
            self.wake(key).groups().borrow_mut().root_committed();
        }
    }

    /// Answers [`Event::CommitJournal`] in the same way. Any store may be told.
    pub fn handle_journal_committed(&mut self, journal: JournalId) {
        self.journals.root_committed(&mut self.volumes, journal);
    }

    /// Frees the slots of an earlier run's journal, once the catalog durably has no root that names
    /// it; or of a new one whose first root the catalog has no room for. Any store may be told.
    pub fn delete_journal(&mut self, journal: JournalId) {
        self.journals.delete(&mut self.volumes, journal);
    }

    fn wake(&mut self, key: VolumeKey) -> &mut Volume {
        self.volumes.wake(key)
    }

    /// Does what is due. The writes submitted since the last call become one record for each vDisk,
    /// or one for all if they are small.
    pub fn run(&mut self, now_ns: u64) {
        let pool_changed = self.shard.disks.borrow_mut().begin_turn(&self.shard.pacing, now_ns);
        self.volumes.set_now_ns(now_ns);
        if pool_changed {
            self.volumes.pool_changed();
            self.rings.borrow().pool_changed();
        }
        if now_ns >= self.next_tick_ns() {
            self.last_tick_ns = now_ns;
            self.volumes.tick(self.needs_room(now_ns));
        }
        self.journals.take_news(&mut self.volumes, now_ns);
        self.volumes.run(now_ns);
        self.journals.take_news(&mut self.volumes, now_ns);
        if self.journals.write(&mut self.volumes, now_ns) {
            self.volumes.run(now_ns);
            self.journals.take_news(&mut self.volumes, now_ns);
        }
        if let Some(key) = self.shard.pacing.next_to_recover() {
            self.wake(key);
        }
    }

    /// Whether even idle vDisks should look for room to give up.
    fn needs_room(&self, now_ns: u64) -> bool {
        let disks = self.shard.disks.borrow();
        let is_tight = |replicas| disks.capacity().room(replicas).is_tight();
        disks.forecasts().any_starved()
            || (self.shard.pacing.hosts_are_busy(now_ns) && (1..=MAX_REPLICAS).any(is_tight))
    }

    fn next_tick_ns(&self) -> u64 {
        let is_starved = self.shard.disks.borrow().forecasts().any_starved();
        self.last_tick_ns + if is_starved { STARVED_TICK_NS } else { TICK_NS }
    }

    /// When [`run`](Self::run) is next due. A time in the past means at once.
    pub fn next_deadline_ns(&self) -> u64 {
        let due_ns = self.volumes.due_ns().min(self.journals.next_deadline_ns());
        due_ns.min(self.next_tick_ns()).min(self.shard.disks.borrow().io().next_probe_ns())
    }

    pub fn poll_disk_request(&mut self) -> Option<DiskRequest> {
        self.shard.disks.borrow_mut().io_mut().poll_request()
    }

    /// Call [`drain_completions`](Self::drain_completions) first, so that no answer follows a
    /// vDisk's last event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.shard.outbox.borrow_mut().poll_event()
    }

    /// Gives the answer to each request that has ended, with its vDisk and its tag.
    pub fn drain_completions(&mut self, mut answer: impl FnMut(VolumeKey, u64, BlockResult)) {
        let mut disks = self.shard.disks.borrow_mut();
        for (volume, tag, result) in self.shard.outbox.borrow_mut().drain_completions() {
            answer(volume, tag, result.as_deref().map_err(|error| *error));
            disks.spares().recycle_bufs(result.unwrap_or_default());
        }
    }

    /// For telling the placer of outside load, and for asking how the disks are.
    pub fn with_placer<T>(&mut self, step: impl FnOnce(&mut Placer) -> T) -> T {
        step(self.shard.disks.borrow_mut().io_mut().placer())
    }

    #[cfg(any(test, feature = "simulation"))]
    pub(crate) fn volumes(&self) -> impl Iterator<Item = &Volume> {
        self.volumes.iter().filter(|volume| volume.role().is_counted())
    }

    /// Whether some group is on `disk`, and on no working disk but those that are `doubtful` or
    /// behind. It looks at every group.
    pub fn depends_on(&self, key: VolumeKey, disk: DiskId, doubtful: &[DiskId]) -> bool {
        let disks = self.shard.disks.borrow();
        let is_sound = |&other: &DiskId| {
            other != disk && !doubtful.contains(&other) && disks.current(other).is_some()
        };
        let table = self.volumes[key].groups().table();
        let mut each = table.groups().map(|it| it.disks());
        // Any disks may be those of a shared journal's group.
        let unsound = disks.all().iter().filter(|it| !is_sound(&it.id())).count();
        let journal = self.volumes[key].groups().borrow().roots().journal();
        journal.is_some_and(|journal| unsound >= journal.replicas.into())
            || each.any(|own| own.contains(&disk) && !own.iter().any(is_sound))
    }

    /// While the vDisk is degraded this looks at every group, so it is not for the I/O path.
    pub fn volume_report(&self, key: VolumeKey) -> VolumeReport {
        self.volumes[key].report()
    }
}

/// The calls that only a store in a [shared](crate::Pool::shared) pool needs.
impl Store {
    /// Rises whenever [`volume_epochs`](Self::volume_epochs) changes.
    pub fn epochs_version(&self) -> u64 {
        self.shard.outbox.borrow().epochs_version()
    }

    pub fn volume_epochs(&self) -> impl Iterator<Item = VolumeEpoch> {
        self.volumes.iter().filter_map(Volume::epoch)
    }

    /// Of an open vDisk. They lack the slots of any `Free` that has not yet been polled.
    pub fn holdings(&self, key: VolumeKey) -> Holdings {
        self.volumes[key].groups().borrow().holdings()
    }

    pub fn poll_slot_request(&mut self) -> Option<SlotRequest> {
        self.shard.disks.borrow_mut().poll_slot_request()
    }

    /// Answers [`SlotRequest::Grant`], with no slot if it was refused or got lost.
    pub fn handle_grant(&mut self, token: u64, slot: Option<u32>) {
        let (key, disk, grantee) = self.shard.disks.borrow_mut().end_grant(token);
        let replica = slot.map(|slot| Replica { disk, slot });
        self.wake(key).groups().with(|groups, disks| groups.granted(disks, grantee, replica));
    }

    pub fn poll_tender(&mut self) -> Option<Tender> {
        self.shard.disks.borrow_mut().poll_tender()
    }

    /// Answers a [`Tender`], with no disks if the negotiation failed.
    pub fn handle_award(&mut self, token: u64, winners: &[DiskId]) {
        let (key, group) = self.shard.disks.borrow_mut().end_tender(token);
        self.wake(key).groups().with(|groups, disks| groups.awarded(disks, group, winners));
    }

    /// The number of a new round, if reads have come since the last. They are answered only once the
    /// caller has found out, after this call, that no other node has taken over their vDisk.
    pub fn poll_round(&mut self) -> Option<u64> {
        self.shard.rounds.begin()
    }

    /// Confirms a round and all before it, for each vDisk that is not suspended.
    pub fn handle_confirmed(&mut self, round: u64) {
        self.shard.rounds.confirm(round);
        self.volumes.wake_unconfirmed();
    }

    /// Stops a vDisk that another node may own by now. It starts nothing more, and confirms no
    /// read, until it is abandoned or deleted.
    pub fn suspend_volume(&mut self, key: VolumeKey) {
        self.wake(key).suspend();
    }
}
