//! The vDisks that are open on a shard, from opening to retirement, and the store that holds them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, MutexGuard};

use api::Latencies;
use block::{BlockOp, BlockResult, Buf};
use catalog::{Stage as Life, VDisk};
use placement_core::DiskId;
use rustc_hash::FxHashMap;
use store::{Event as StoreEvent, SnapshotId, Store, Usage, VolumeKey, VolumeReport, VolumeSpec};
use vdisk::{LaneKey, Limits};

use super::commands::{
    Event, ExportKey, Image, Obstacle, Reply, Transfer, TransferReply, Vdisk, VdiskId,
};
use super::parent_reads::{ParentMessage, ParentRouter};
use super::reports::{Counters, Freshness, VdiskActivity};
use super::requests::{Asker, Request, Requests, Route, to_vec};

/// A report takes time for every group, so one that is not urgent waits in proportion.
const REST_PER_GROUP_NS: u64 = 100_000;

/// Where a vDisk is served, for as long as the node runs.
#[derive(Default)]
pub struct Home {
    shard: usize,
    /// It closes only after these have.
    open_clones: AtomicUsize,
    /// The data that each snapshot shows, for the clones to add to their own. No request takes this.
    snapshot_bytes: Mutex<BTreeMap<SnapshotId, u64>>,
}

impl Home {
    pub fn on(shard: usize) -> Self {
        Self { shard, ..Self::default() }
    }

    pub fn shard(&self) -> usize {
        self.shard
    }

    pub fn add_clone(&self) {
        self.open_clones.fetch_add(1, Relaxed);
    }

    fn snapshot_bytes(&self) -> MutexGuard<'_, BTreeMap<SnapshotId, u64>> {
        self.snapshot_bytes.lock().expect("nothing panics under this lock")
    }
}

pub struct Homes {
    pub own: Arc<Home>,
    pub source: Option<Arc<Home>>,
}

/// Each overrides those before it, until it has reached the store.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Retirement {
    /// For the next owner, so the hosts stay.
    Release,
    Close,
    Delete,
}

/// What a volume will do once its exports are out of the way.
#[derive(Clone, Copy)]
pub enum Pending {
    Retirement(Retirement),
    Rollback,
}

/// What the rest of the shard must follow.
pub enum News {
    Opened(VdiskId),
    RolledBack(VdiskId, Option<Reply>),
    /// A volume has gone in the middle of a rollback.
    RollbackLost(VdiskId),
    /// A source on this shard has one clone fewer to wait for.
    CloneClosed(usize),
    Event(Event),
}

/// The data that a vDisk and its snapshots show, with what they inherit.
pub struct UsedBytes {
    head: u64,
    snapshots: BTreeMap<SnapshotId, u64>,
    groups: u64,
}

impl UsedBytes {
    pub fn of(&self, snapshot: Option<SnapshotId>) -> u64 {
        snapshot.and_then(|id| self.snapshots.get(&id).copied()).unwrap_or(self.head)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Opening,
    Open,
    /// The store is closing or deleting it.
    Leaving,
}

struct Rollback {
    /// `None` empties the vDisk.
    to: Option<SnapshotId>,
    has_begun: bool,
    reply: Option<Reply>,
}

struct Entry {
    vdisk: Vdisk,
    homes: Homes,
    stage: Stage,
    /// For imports and exports of images, which no limit slows.
    transfer_lane: LaneKey,
    /// Those that are not yet durable.
    snapshots: Vec<(SnapshotId, Reply)>,
    rollback: Option<Rollback>,
    retirement: Option<Retirement>,
    counters: Counters,
    errors: u64,
    changes: u64,
    latencies: Latencies,
    /// The store's last report, and until when it counts as recent.
    last_report: Option<(VolumeReport, u64)>,
}

impl Entry {
    fn id(&self) -> VdiskId {
        self.vdisk.record.id
    }

    fn pending(&self) -> Option<Pending> {
        match (self.retirement, &self.rollback) {
            _ if self.stage == Stage::Leaving => None,
            (Some(how), _) => Some(Pending::Retirement(how)),
            (None, Some(Rollback { has_begun: false, .. })) => Some(Pending::Rollback),
            (None, _) => None,
        }
    }
}

#[derive(Default)]
struct Entries {
    /// By `VolumeKey::index`.
    slots: Vec<Option<Entry>>,
    keys: FxHashMap<VdiskId, VolumeKey>,
}

impl Entries {
    #[inline]
    fn key(&self, vdisk: VdiskId) -> Option<VolumeKey> {
        self.keys.get(&vdisk).copied()
    }

    fn get(&self, vdisk: VdiskId) -> Option<&Entry> {
        Some(&self[self.key(vdisk)?])
    }

    fn in_service(&self, vdisk: VdiskId) -> Option<VolumeKey> {
        self.key(vdisk).filter(|&it| self[it].stage == Stage::Open && self[it].retirement.is_none())
    }

    fn open(&self) -> impl Iterator<Item = VolumeKey> {
        self.keys.values().copied().filter(|&it| self[it].stage == Stage::Open)
    }
}

impl std::ops::Index<VolumeKey> for Entries {
    type Output = Entry;

    #[inline]
    fn index(&self, volume: VolumeKey) -> &Entry {
        self.slots[volume.index()].as_ref().expect("the store names only volumes that it has")
    }
}

impl std::ops::IndexMut<VolumeKey> for Entries {
    #[inline]
    fn index_mut(&mut self, volume: VolumeKey) -> &mut Entry {
        self.slots[volume.index()].as_mut().expect("the store names only volumes that it has")
    }
}

fn volume_spec(Vdisk { record, replicas, tier, epoch, .. }: &Vdisk) -> VolumeSpec {
    VolumeSpec {
        id: record.id,
        name: record.name.clone(),
        size_bytes: record.size_bytes,
        replicas: *replicas,
        epoch: *epoch,
        snapshots: record.snapshots.iter().map(|snapshot| snapshot.id).collect(),
        is_clone: record.source.is_some(),
        tier: *tier,
        disk_base: record.disk_base,
    }
}

pub struct Volumes {
    store: Store,
    entries: Entries,
    requests: Requests,
    parents: ParentRouter,
    news: VecDeque<News>,
    now_ns: u64,
    is_stopping: bool,
    /// Whether a retirement or a rollback may have yet to be handed to the store.
    has_pending: bool,
    /// The entry whose usage hosts are told next.
    usage_cursor: usize,
    next_usage_ns: u64,
}

impl Volumes {
    pub fn new(shard: usize, store: Store) -> Self {
        Self {
            store,
            entries: Entries::default(),
            requests: Requests::default(),
            parents: ParentRouter::new(shard),
            news: VecDeque::new(),
            now_ns: 0,
            is_stopping: false,
            has_pending: false,
            usage_cursor: 0,
            next_usage_ns: 0,
        }
    }

    /// For its disk requests and its placer. Only this type opens volumes, or submits to them.
    #[inline]
    pub fn store(&mut self) -> &mut Store {
        &mut self.store
    }

    #[inline]
    pub fn set_clock(&mut self, now_ns: u64) {
        self.now_ns = now_ns;
    }

    pub fn is_empty(&self) -> bool {
        self.entries.keys.is_empty()
    }

    pub fn contains(&self, vdisk: VdiskId) -> bool {
        self.entries.keys.contains_key(&vdisk)
    }

    /// Its record, unless it is opening or retiring.
    pub fn in_service(&self, vdisk: VdiskId) -> Option<&VDisk> {
        Some(&self.entries[self.entries.in_service(vdisk)?].vdisk.record)
    }

    pub fn is_rolling_back(&self, vdisk: VdiskId) -> bool {
        self.entries.get(vdisk).is_some_and(|entry| entry.rollback.is_some())
    }

    pub fn retirement(&self, vdisk: VdiskId) -> Option<Retirement> {
        self.entries.get(vdisk)?.retirement
    }

    #[cfg(feature = "simulation")]
    pub fn inspect(&self) -> (&Store, impl Iterator<Item = (VdiskId, VolumeKey)>) {
        (&self.store, self.entries.open().map(|volume| (self.entries[volume].id(), volume)))
    }

    // Opening, changing and retiring.

    pub fn open(&mut self, vdisk: Vdisk, homes: Homes) {
        let id = vdisk.record.id;
        let volume = self.store.open_volume(volume_spec(&vdisk), vdisk.record.root.clone());
        let entry = Entry {
            vdisk,
            homes,
            stage: Stage::Opening,
            transfer_lane: self.requests.open_lane(),
            snapshots: Vec::new(),
            rollback: None,
            retirement: None,
            counters: Counters::default(),
            errors: 0,
            changes: 0,
            latencies: Latencies::default(),
            last_report: None,
        };
        let Entries { slots, keys } = &mut self.entries;
        slots.resize_with(slots.len().max(volume.index() + 1), || None);
        slots[volume.index()] = Some(entry);
        let twin = keys.insert(id, volume);
        debug_assert!(twin.is_none(), "vDisk {id} is opened twice");
        if self.is_stopping {
            self.retire(id, Retirement::Close);
        }
    }

    /// Returns the old record, for `apply_update` once the exports have followed the new one.
    pub fn replace(&mut self, vdisk: Vdisk) -> Option<Vdisk> {
        let volume = self.entries.key(vdisk.record.id)?;
        let entry = Some(&mut self.entries[volume]).filter(|it| it.stage != Stage::Leaving)?;
        Some(std::mem::replace(&mut entry.vdisk, vdisk))
    }

    pub fn apply_update(&mut self, old: &Vdisk) {
        let volume = self.entries.keys[&old.record.id];
        let new = &self.entries[volume].vdisk;
        if new.record.size_bytes != old.record.size_bytes {
            self.store.grow_volume(volume, new.record.size_bytes);
        }
        if new.replicas != old.replicas {
            self.store.set_replicas(volume, new.replicas);
        }
        if new.tier != old.tier {
            self.store.pin(volume, new.tier);
        }
        for gone in old.record.snapshots.iter().filter(|it| new.record.snapshot(it.id).is_none()) {
            self.store.drop_snapshot(volume, gone.id);
        }
        if old.record.stage != Life::Deleted {
            self.empty_if_deleted(volume);
        }
    }

    pub fn scrub(&mut self, vdisk: VdiskId) {
        self.entries.in_service(vdisk).inspect(|&volume| self.store.scrub(volume));
    }

    pub fn checkpoint(&mut self, vdisk: VdiskId) -> bool {
        self.entries.in_service(vdisk).is_some_and(|volume| self.store.checkpoint(volume))
    }

    pub fn handle_root_committed(&mut self, vdisk: VdiskId) {
        self.entries.key(vdisk).inspect(|&volume| self.store.handle_root_committed(volume));
    }

    pub fn retire(&mut self, vdisk: VdiskId, how: Retirement) {
        if let Some(volume) = self.entries.key(vdisk) {
            let retirement = &mut self.entries[volume].retirement;
            (*retirement, self.has_pending) = ((*retirement).max(Some(how)), true);
        }
    }

    /// Closes every volume, and any that is opened later.
    pub fn stop(&mut self) {
        self.is_stopping = true;
        for vdisk in self.entries.keys.keys().copied().collect::<Vec<_>>() {
            self.retire(vdisk, Retirement::Close);
        }
    }

    /// Each is listed again until `proceed` has handed it to the store.
    pub fn pending(&mut self) -> Vec<(VdiskId, Pending)> {
        if !self.has_pending {
            return Vec::new();
        }
        let entries = || self.entries.slots.iter().flatten();
        self.has_pending = entries().any(|entry| entry.pending().is_some());
        let open = entries().filter(|entry| entry.stage == Stage::Open);
        open.filter_map(|entry| Some((entry.id(), entry.pending()?))).collect()
    }

    /// A close waits for the clones to close, and a rollback for the snapshots to be durable.
    pub fn may_proceed(&self, vdisk: VdiskId, pending: Pending) -> bool {
        let entry = &self.entries[self.entries.keys[&vdisk]];
        match pending {
            Pending::Retirement(Retirement::Delete) => true,
            Pending::Retirement(_) => entry.homes.own.open_clones.load(Acquire) == 0,
            Pending::Rollback => entry.snapshots.is_empty(),
        }
    }

    pub fn proceed(&mut self, vdisk: VdiskId, pending: Pending) {
        let volume = self.entries.keys[&vdisk];
        match pending {
            Pending::Retirement(how) => {
                self.begin_leaving(volume);
                match how {
                    Retirement::Release | Retirement::Close => self.store.close_volume(volume),
                    Retirement::Delete => self.store.delete_volume(volume),
                }
            }
            Pending::Rollback => {
                let Entry { rollback, changes, .. } = &mut self.entries[volume];
                let rollback = rollback.as_mut().expect("it is pending");
                self.store.roll_back(volume, rollback.to);
                (rollback.has_begun, *changes) = (true, *changes + 1);
            }
        }
    }

    /// Follows a release, without waiting for anything.
    pub fn abandon(&mut self, vdisk: VdiskId) {
        if let Some(volume) = self.entries.key(vdisk) {
            self.begin_leaving(volume);
            self.store.abandon_volume(volume);
        }
    }

    fn begin_leaving(&mut self, volume: VolumeKey) {
        if std::mem::replace(&mut self.entries[volume].stage, Stage::Leaving) != Stage::Leaving {
            self.close_lane(self.entries[volume].transfer_lane);
        }
    }

    // Snapshots and rollbacks.

    pub fn check_steady(&self, vdisk: VdiskId) -> Result<VolumeKey, Obstacle> {
        let volume = self.entries.in_service(vdisk).ok_or(Obstacle::OutOfService)?;
        match self.entries[volume].rollback {
            Some(_) => Err(Obstacle::RollingBack),
            None => Ok(volume),
        }
    }

    pub fn snapshot(&mut self, vdisk: VdiskId, reply: Reply) {
        match self.check_steady(vdisk).and_then(|it| Ok((it, self.store.snapshot(it)?))) {
            Ok((volume, snapshot)) => {
                let entry = &mut self.entries[volume];
                reply.snapshot_begun(snapshot, entry.vdisk.record.size_bytes);
                entry.snapshots.push((snapshot, reply));
            }
            Err(obstacle) => reply.send(Err(obstacle)),
        }
    }

    /// For a snapshot that the catalog never had.
    pub fn abandon_snapshot(&mut self, vdisk: VdiskId, snapshot: SnapshotId) {
        // It may have reached etcd after all, and the vDisk have been opened again with it.
        if self.in_service(vdisk).is_some_and(|record| record.snapshot(snapshot).is_none()) {
            let volume = self.entries.keys[&vdisk];
            self.entries[volume].snapshots.retain(|(id, _)| *id != snapshot);
            self.store.drop_snapshot(volume, snapshot);
        }
    }

    pub fn roll_back(&mut self, volume: VolumeKey, to: Option<SnapshotId>, reply: Option<Reply>) {
        self.entries[volume].rollback = Some(Rollback { to, has_begun: false, reply });
        self.has_pending = true;
    }

    /// A deleted vDisk is kept for its snapshots alone. A crash may have kept it from being emptied.
    fn empty_if_deleted(&mut self, volume: VolumeKey) {
        let entry = &self.entries[volume];
        if entry.vdisk.record.stage == Life::Deleted && entry.stage == Stage::Open {
            self.roll_back(volume, None, None);
        }
    }

    // Requests.

    /// For an image that is in service.
    pub fn open_route(&mut self, Image { vdisk, snapshot }: Image, limits: Limits) -> Route {
        let lane = self.requests.open_lane();
        self.set_limits(lane, limits);
        Route { volume: self.entries.keys[&vdisk], snapshot, lane }
    }

    pub fn set_limits(&mut self, lane: LaneKey, limits: Limits) {
        self.requests.set_limits(lane, limits, self.now_ns);
    }

    pub fn close_lane(&mut self, lane: LaneKey) {
        self.requests.close_lane(&mut self.store, lane);
    }

    #[inline]
    pub fn submit(&mut self, route: Route, asker: Asker, op: BlockOp) {
        self.requests.submit(&mut self.store, route, asker, op, self.now_ns);
    }

    pub fn transfer(&mut self, image: Image, transfer: Transfer, reply: TransferReply) {
        let Some(volume) = self.entries.in_service(image.vdisk) else { return };
        let op = match transfer {
            Transfer::Read { offset, len } => BlockOp::Read { offset, len },
            Transfer::Write { offset, data } => {
                BlockOp::Write { offset, data: Buf::copy_from(&data) }
            }
            Transfer::Allocation { offset, len } => BlockOp::Allocation { offset, len },
            #[cfg(feature = "simulation")]
            Transfer::Zero { offset, len } => BlockOp::Zero { offset, len },
        };
        let lane = self.entries[volume].transfer_lane;
        let route = Route { volume, snapshot: image.snapshot, lane };
        self.submit(route, Asker::Transfer(reply.into()), op);
    }

    pub fn request_counts(&self) -> (u64, u32) {
        self.requests.counts()
    }

    pub fn next_deadline_ns(&self) -> u64 {
        self.store.next_deadline_ns().min(self.requests.next_deadline_ns())
    }

    /// Runs the store. Returns whether the news must be taken before `deliver_parent_reads`.
    pub fn run(&mut self) -> bool {
        self.requests.release(&mut self.store, self.now_ns);
        self.store.run(self.now_ns);
        self.parents.collect(&mut self.store, |clone| {
            let Entry { vdisk, homes, .. } = &self.entries[clone];
            let shard = homes.source.as_ref().map(|home| home.shard);
            vdisk.record.source.zip(shard).expect("only clones read from a source")
        })
    }

    /// Returns whether the store must run again.
    pub fn deliver_parent_reads(&mut self) -> bool {
        self.parents.deliver(&mut self.store, |vdisk| self.entries.key(vdisk))
    }

    #[inline]
    pub fn poll_parent_message(&mut self) -> Option<(usize, ParentMessage)> {
        self.parents.poll_message()
    }

    pub fn handle_parent_message(&mut self, message: ParentMessage) {
        self.parents.handle(&mut self.store, message, |vdisk| self.entries.key(vdisk));
    }

    /// Gives `answer` the result of each host's request that has ended.
    pub fn drain_answers(&mut self, mut answer: impl FnMut(ExportKey, u64, BlockResult)) {
        self.store.drain_completions(|volume, tag, result| {
            let Request { asker, charge, started_ns } = self.requests.complete(tag, self.now_ns);
            match asker {
                Asker::Host { export, token } => {
                    let (entry, elapsed_ns) = (&mut self.entries[volume], self.now_ns - started_ns);
                    entry.errors += u64::from(result.is_err());
                    entry.changes += u64::from(result.is_ok() && charge.is_write());
                    if result.is_ok() && charge.bytes() > 0 {
                        entry.counters.count(charge.is_write(), charge.bytes().into(), elapsed_ns);
                        entry.latencies.record(charge.is_write(), elapsed_ns);
                    }
                    answer(export, token, result);
                }
                Asker::Transfer(reply) => _ = reply.send(result.map(to_vec)),
            }
        });
    }

    /// Call `drain_answers` first, since a vDisk's last event must come last.
    pub fn poll_news(&mut self) -> Option<News> {
        while self.news.is_empty() {
            let event = self.store.poll_event()?;
            self.handle_store_event(event);
        }
        self.news.pop_front()
    }

    fn handle_store_event(&mut self, event: StoreEvent) {
        let news = match event {
            // It has been abandoned since.
            StoreEvent::Opened { volume } if self.entries[volume].stage == Stage::Leaving => return,
            StoreEvent::Opened { volume } => {
                self.entries[volume].stage = Stage::Open;
                self.empty_if_deleted(volume);
                News::Opened(self.entries[volume].id())
            }
            StoreEvent::OpenFailed { volume, error } => {
                let is_released = self.entries[volume].retirement == Some(Retirement::Release);
                let vdisk = self.forget(volume);
                self.news.push_back(News::Event(Event::OpenFailed { vdisk, error }));
                if !is_released {
                    return;
                }
                News::Event(Event::Closed { vdisk })
            }
            StoreEvent::CommitRoot { volume, root } => {
                News::Event(Event::CommitRoot { vdisk: self.entries[volume].id(), root })
            }
            StoreEvent::Scrubbed { volume, report } => {
                News::Event(Event::Scrubbed { vdisk: self.entries[volume].id(), report })
            }
            StoreEvent::Snapshotted { volume, snapshot } => {
                let ended = self.entries[volume].snapshots.extract_if(.., |it| it.0 == snapshot);
                return ended.for_each(|(_, reply)| reply.send(Ok(())));
            }
            StoreEvent::RolledBack { volume } => {
                let entry = &mut self.entries[volume];
                News::RolledBack(entry.id(), entry.rollback.take().and_then(|it| it.reply))
            }
            StoreEvent::Closed { volume } => {
                News::Event(Event::Closed { vdisk: self.forget(volume) })
            }
            StoreEvent::Deleted { volume } => {
                News::Event(Event::Deleted { vdisk: self.forget(volume) })
            }
            _ => return,
        };
        self.news.push_back(news);
    }

    fn forget(&mut self, volume: VolumeKey) -> VdiskId {
        self.begin_leaving(volume);
        let entry = self.entries.slots[volume.index()].take().expect("a volume ends once");
        self.entries.keys.remove(&entry.id());
        if entry.rollback.is_some() {
            self.news.push_back(News::RollbackLost(entry.id()));
        }
        if let Some(source) = &entry.homes.source {
            source.open_clones.fetch_sub(1, Release);
            self.news.push_back(News::CloneClosed(source.shard));
        }
        entry.id()
    }

    // Reports.

    pub fn latencies(&self, vdisk: VdiskId) -> Option<Latencies> {
        Some(self.entries.get(vdisk)?.latencies.clone())
    }

    pub fn dependants(&self, disk: DiskId, doubtful: &[DiskId]) -> Vec<VdiskId> {
        let volumes = self.entries.open().filter(|&it| self.store.depends_on(it, disk, doubtful));
        volumes.map(|volume| self.entries[volume].id()).collect()
    }

    /// It lists no hosts.
    pub fn report(&mut self, freshness: Freshness) -> Vec<VdiskActivity> {
        let volumes: Vec<_> = self.entries.open().collect();
        let report = |volume| {
            let entry = &mut self.entries[volume];
            entry.last_report.take_if(|it| freshness == Freshness::Exact || it.1 <= self.now_ns);
            let (store, _) = entry.last_report.get_or_insert_with(|| {
                let report = self.store.volume_report(volume);
                let until_ns = self.now_ns + report.groups * REST_PER_GROUP_NS;
                (report, until_ns)
            });
            let (store, vdisk) = (store.clone(), entry.id());
            let Entry { counters, errors, changes, .. } = *entry;
            VdiskActivity { vdisk, store, counters, errors, changes, hosts: Vec::new() }
        };
        volumes.into_iter().map(report).collect()
    }

    /// Counts the usage of the next vDisk in turn, if hosts or clones may want to know it.
    pub fn refresh_usage(
        &mut self,
        is_exported: impl Fn(VdiskId) -> bool,
    ) -> Option<(VdiskId, UsedBytes)> {
        if self.now_ns < self.next_usage_ns {
            return None;
        }
        self.usage_cursor = (self.usage_cursor + 1) % self.entries.slots.len().max(1);
        let entry = self.entries.slots.get(self.usage_cursor)?.as_ref()?;
        let is_wanted = is_exported(entry.id()) || entry.homes.own.open_clones.load(Relaxed) > 0;
        let used =
            (entry.stage == Stage::Open && is_wanted).then(|| self.used_bytes(entry.id()))?;
        self.next_usage_ns = self.now_ns + used.groups * REST_PER_GROUP_NS;
        Some((entry.id(), used))
    }

    /// Of an open vDisk. Its clones are told too.
    pub fn used_bytes(&self, vdisk: VdiskId) -> UsedBytes {
        let volume = self.entries.keys[&vdisk];
        let (entry, report) = (&self.entries[volume], self.store.volume_report(volume));
        let source = entry.homes.source.as_ref().zip(entry.vdisk.record.source);
        let inherited =
            source.and_then(|(home, it)| home.snapshot_bytes().get(&it.snapshot).copied());
        let total = |usage: Usage| inherited.unwrap_or(0).saturating_add_signed(usage.mapped_bytes);
        let snapshots: BTreeMap<_, _> =
            report.snapshots.iter().map(|&(id, it)| (id, total(it))).collect();
        entry.homes.own.snapshot_bytes().clone_from(&snapshots);
        UsedBytes { head: total(report.head), snapshots, groups: report.groups }
    }
}
