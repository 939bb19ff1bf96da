//! The vDisks that are open on a shard, from opening to retirement, and the store that holds them.

mod activity;
mod entries;
mod holds;
mod requests;

use std::collections::VecDeque;

use api::Latencies;
use block::{BlockOp, BlockResult, Buf};
use catalog::{Stage as Life, VDisk};
use placement_core::DiskId;
use slab::Slab;
use store::{Event as StoreEvent, SnapshotId, Store, VolumeKey, VolumeSpec};
use vdisk::{Charge, LaneKey, Limits, Scheduler};

use self::activity::REST_PER_GROUP_NS;
use self::entries::{Entries, Entry, Rollback, Salvage, Stage};
pub use self::entries::{Pending, Retirement};
pub use self::holds::MAX_HOLD_NS;
use self::holds::{Answer, Holds};
use self::requests::Request;
pub use self::requests::{Asker, Route, to_vec};
use super::clock::Clock;
use super::commands::{
    Event, ExportKey, Image, Obstacle, Reply, Transfer, TransferReply, Vdisk, VdiskId,
};
use super::homes::{Homes, UsedBytes};
use super::reports::{Freshness, VdiskActivity};
use crate::sabotage::Bug;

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

fn volume_spec(Vdisk { record, replicas, tier, epoch, journal_root }: &Vdisk) -> VolumeSpec {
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
        journal_root: journal_root.clone(),
    }
}

#[derive(derive_new::new, getset::MutGetters)]
pub struct Volumes {
    /// For its disk requests, parent reads and placer. Only this type opens volumes, or submits to them.
    #[getset(get_mut = "pub")]
    store: Store,
    #[new(default)]
    entries: Entries,
    #[new(default)]
    scheduler: Scheduler<(Route, u64, BlockOp)>,
    /// By the store's tag.
    #[new(default)]
    unanswered: Slab<Request>,
    #[new(default)]
    holds: Holds,
    #[new(default)]
    requests_made: u64,
    #[new(default)]
    news: VecDeque<News>,
    clock: Clock,
    #[new(default)]
    is_stopping: bool,
    /// Whether a retirement or a rollback may have yet to be handed to the store.
    #[new(default)]
    has_pending: bool,
    #[new(default)]
    next_usage_ns: u64,
}

impl Volumes {
    pub fn is_empty(&self) -> bool {
        self.entries.all().next().is_none()
    }

    pub fn key(&self, vdisk: VdiskId) -> Option<VolumeKey> {
        self.entries.key(vdisk)
    }

    /// `None` once it has had its last event.
    #[inline]
    pub fn vdisk_of(&self, volume: VolumeKey) -> Option<VdiskId> {
        self.entries.at(volume).map(Entry::id)
    }

    /// Whether it is open or opening, and has not been told to go.
    pub fn is_staying(&self, vdisk: VdiskId) -> bool {
        self.entries.get(vdisk).is_some_and(|entry| entry.retirement.is_none())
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
        let volume = self.store.open_volume(volume_spec(&vdisk), vdisk.record.root.clone());
        self.enter(volume, vdisk, homes, None);
    }

    pub fn salvage(&mut self, vdisk: Vdisk, homes: Homes, reply: Reply) {
        let volume = self.store.salvage_volume(volume_spec(&vdisk), vdisk.record.root.clone());
        self.enter(volume, vdisk, homes, Some(Salvage { beginning: Some(reply), ending: None }));
    }

    pub fn end_salvage(&mut self, vdisk: VdiskId, reply: Reply) {
        match self.entries.key(vdisk).and_then(|it| self.entries[it].salvage.as_mut()) {
            Some(salvage) => salvage.ending = Some(reply),
            None => return reply.send(Ok(())),
        }
        self.abandon(vdisk);
    }

    fn enter(&mut self, volume: VolumeKey, vdisk: Vdisk, homes: Homes, salvage: Option<Salvage>) {
        let id = vdisk.record.id;
        let entry = Entry::new(vdisk, homes, self.scheduler.open_lane());
        self.entries.insert(volume, Entry { salvage, ..entry });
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
        let volume = self.entries.known(old.record.id);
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
        if new.record.source != old.record.source {
            self.store.detach(volume);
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
            self.holds.end_all_of(volume);
            let retirement = &mut self.entries[volume].retirement;
            (*retirement, self.has_pending) = ((*retirement).max(Some(how)), true);
            // It has nothing to store or to free.
            if self.entries[volume].salvage.is_some() {
                self.abandon(vdisk);
            }
        }
    }

    /// Closes every volume, and any that is opened later.
    pub fn stop(&mut self) {
        self.is_stopping = true;
        for vdisk in self.entries.all().map(Entry::id).collect::<Vec<_>>() {
            self.retire(vdisk, Retirement::Close);
        }
    }

    /// Each is listed again until `proceed` has handed it to the store.
    pub fn pending(&mut self) -> Vec<(VdiskId, Pending)> {
        if !self.has_pending {
            return Vec::new();
        }
        self.has_pending = self.entries.all().any(|entry| entry.pending().is_some());
        let open = self.entries.all().filter(|entry| entry.stage == Stage::Open);
        open.filter_map(|entry| Some((entry.id(), entry.pending()?))).collect()
    }

    /// A close waits for the clones to close, and a rollback for the snapshots to be durable.
    pub fn may_proceed(&self, vdisk: VdiskId, pending: Pending) -> bool {
        let entry = &self.entries[self.entries.known(vdisk)];
        match pending {
            Pending::Retirement(Retirement::Delete) => true,
            Pending::Retirement(_) => !entry.homes.has_open_clones(),
            Pending::Rollback => entry.snapshots.is_empty(),
        }
    }

    pub fn proceed(&mut self, vdisk: VdiskId, pending: Pending) {
        let volume = self.entries.known(vdisk);
        match pending {
            Pending::Retirement(how) => {
                self.begin_leaving(volume);
                match how {
                    Retirement::Release | Retirement::Close => self.store.close_volume(volume),
                    Retirement::Delete => self.store.delete_volume(volume),
                }
            }
            Pending::Rollback => {
                let Entry { rollback, activity, .. } = &mut self.entries[volume];
                let rollback = rollback.as_mut().expect("it is pending");
                self.store.roll_back(volume, rollback.to);
                rollback.has_begun = true;
                activity.count_rollback();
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

    pub fn flatten(&mut self, vdisk: VdiskId, reply: Reply) {
        if let Some(volume) = self.entries.in_service(vdisk) {
            self.store.flatten(volume);
            self.entries[volume].flattening = Some(reply);
        }
    }

    /// For a snapshot that the catalog never had.
    pub fn abandon_snapshot(&mut self, vdisk: VdiskId, snapshot: SnapshotId) {
        // It may have reached etcd after all, and the vDisk have been opened again with it.
        if self.in_service(vdisk).is_some_and(|record| record.snapshot(snapshot).is_none()) {
            let volume = self.entries.known(vdisk);
            self.entries[volume].snapshots.retain(|(id, _)| *id != snapshot);
            self.store.drop_snapshot(volume, snapshot);
        }
    }

    pub fn hold_answers(&mut self, vdisk: VdiskId, hold: u64) {
        self.entries
            .in_service(vdisk)
            .inspect(|&it| self.holds.begin(hold, it, self.clock.now_ns()));
    }

    pub fn release_answers(&mut self, hold: u64) -> Result<(), Obstacle> {
        self.holds.end(hold).then_some(()).ok_or(Obstacle::HoldLapsed)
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
        let lane = self.scheduler.open_lane();
        self.set_limits(lane, limits);
        Route { volume: self.entries.known(vdisk), snapshot, lane }
    }

    pub fn set_limits(&mut self, lane: LaneKey, limits: Limits) {
        self.scheduler.set_limits(lane, limits, self.clock.now_ns());
    }

    /// What was waiting goes to the store now, while its volume is still there to answer.
    pub fn close_lane(&mut self, lane: LaneKey) {
        for (route, tag, op) in self.scheduler.close_lane(lane) {
            route.submit(&mut self.store, tag, op);
        }
    }

    pub fn submit(&mut self, route: Route, asker: Asker, op: BlockOp) {
        self.requests_made += 1;
        let (charge, started_ns) = (Charge::new(route.lane, &op), self.clock.now_ns());
        let tag = self.unanswered.insert(Request { asker, charge, started_ns }) as u64;
        match self.scheduler.try_start(charge, started_ns) {
            true => route.submit(&mut self.store, tag, op),
            false => self.scheduler.hold(charge, (route, tag, op)),
        }
    }

    pub fn transfer(&mut self, image: Image, transfer: Transfer, reply: TransferReply) {
        let is_salvaging = |&it: &VolumeKey| self.entries[it].stage == Stage::Salvaging;
        let salvaged = || self.entries.key(image.vdisk).filter(is_salvaging);
        let Some(volume) = self.entries.in_service(image.vdisk).or_else(salvaged) else { return };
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

    /// How many have ever been made, and how many the store has.
    pub fn request_counts(&self) -> (u64, u32) {
        (self.requests_made, self.scheduler.weight_in_flight())
    }

    pub fn next_deadline_ns(&self) -> u64 {
        let held_ns = self.scheduler.next_deadline_ns().min(self.holds.next_deadline_ns());
        self.store.next_deadline_ns().min(held_ns)
    }

    /// Starts the requests whose time has come, and runs the store.
    pub fn run(&mut self) {
        let now_ns = self.clock.now_ns();
        self.scheduler.release(now_ns, |(route, tag, op)| route.submit(&mut self.store, tag, op));
        self.store.run(now_ns);
    }

    /// Gives `answer` the result of each host's request that has ended.
    pub fn drain_answers(&mut self, mut answer: impl FnMut(ExportKey, u64, BlockResult)) {
        let now_ns = self.clock.now_ns();
        let mut deliver = |volume, request: Request, result: BlockResult| match request.asker {
            Asker::Host { export, token } => {
                let activity = &mut self.entries[volume].activity;
                activity.count(request.charge, result.is_ok(), now_ns - request.started_ns);
                answer(export, token, result);
            }
            Asker::Transfer(reply) => _ = reply.send(result.map(to_vec)),
        };
        for Answer { volume, request, result } in self.holds.take_free(now_ns) {
            deliver(volume, request, result.as_deref().map_err(|error| *error));
        }
        self.store.drain_completions(|volume, tag, result| {
            let request = self.unanswered.remove(tag as usize);
            self.scheduler.handle_completion(request.charge, now_ns);
            if Bug::CutWithoutHold.is_planted() {
                deliver(volume, request, result);
            } else if let Some(request) = self.holds.keep(volume, request, result) {
                deliver(volume, request, result);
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
        let event = match event {
            // It has been abandoned since.
            StoreEvent::Opened { volume } | StoreEvent::Salvaging { volume }
                if self.entries[volume].stage == Stage::Leaving =>
            {
                return;
            }
            StoreEvent::Salvaging { volume } => {
                let Entry { stage, salvage, .. } = &mut self.entries[volume];
                *stage = Stage::Salvaging;
                let reply = salvage.as_mut().and_then(|it| it.beginning.take());
                return reply.into_iter().for_each(|reply| reply.send(Ok(())));
            }
            StoreEvent::OpenFailed { volume, error } if self.entries[volume].salvage.is_some() => {
                return self.forget_salvage(volume, Obstacle::Unsalvageable(error));
            }
            StoreEvent::Closed { volume } if self.entries[volume].salvage.is_some() => {
                return self.forget_salvage(volume, Obstacle::OutOfService);
            }
            StoreEvent::Opened { volume } => {
                self.entries[volume].stage = Stage::Open;
                self.empty_if_deleted(volume);
                return self.news.push_back(News::Opened(self.entries[volume].id()));
            }
            StoreEvent::OpenFailed { volume, error } => {
                let is_released = self.entries[volume].retirement == Some(Retirement::Release);
                let vdisk = self.forget(volume);
                self.news.push_back(News::Event(Event::OpenFailed { vdisk, error }));
                if !is_released {
                    return;
                }
                Event::Closed { vdisk }
            }
            StoreEvent::CommitRoot { volume, root } => {
                Event::CommitRoot { vdisk: self.entries[volume].id(), root }
            }
            StoreEvent::CommitJournal { journal, root } => Event::CommitJournal { journal, root },
            StoreEvent::Scrubbed { volume, report } => {
                Event::Scrubbed { vdisk: self.entries[volume].id(), report }
            }
            StoreEvent::Snapshotted { volume, snapshot } => {
                let ended = self.entries[volume].snapshots.extract_if(.., |it| it.0 == snapshot);
                return ended.for_each(|(_, reply)| reply.send(Ok(())));
            }
            StoreEvent::Flattened { volume, result } => {
                let reply = self.entries[volume].flattening.take();
                return reply.into_iter().for_each(|it| it.send(result.map_err(Obstacle::from)));
            }
            StoreEvent::RolledBack { volume } => {
                let entry = &mut self.entries[volume];
                let reply = entry.rollback.take().and_then(|it| it.reply);
                return self.news.push_back(News::RolledBack(entry.id(), reply));
            }
            StoreEvent::Closed { volume } => Event::Closed { vdisk: self.forget(volume) },
            StoreEvent::Deleted { volume } => Event::Deleted { vdisk: self.forget(volume) },
            _ => return,
        };
        self.news.push_back(News::Event(event));
    }

    fn forget_salvage(&mut self, volume: VolumeKey, why: Obstacle) {
        let Entry { salvage, retirement, .. } = &mut self.entries[volume];
        let Salvage { beginning, ending } = salvage.take().unwrap_or_default();
        let (is_released, vdisk) = (*retirement == Some(Retirement::Release), self.forget(volume));
        self.news.extend(is_released.then_some(News::Event(Event::Closed { vdisk })));
        beginning.into_iter().zip([why]).for_each(|(reply, why)| reply.send(Err(why)));
        ending.into_iter().for_each(|reply| reply.send(Ok(())));
    }

    fn forget(&mut self, volume: VolumeKey) -> VdiskId {
        self.begin_leaving(volume);
        let entry = self.entries.remove(volume);
        if entry.rollback.is_some() {
            self.news.push_back(News::RollbackLost(entry.id()));
        }
        entry.homes.release_source();
        self.news.extend(entry.homes.source_shard().map(News::CloneClosed));
        entry.id()
    }

    // Reports.

    pub fn latencies(&self, vdisk: VdiskId) -> Option<Latencies> {
        Some(self.entries.get(vdisk)?.activity.latencies().clone())
    }

    pub fn dependants(&self, disk: DiskId, doubtful: &[DiskId]) -> Vec<VdiskId> {
        let volumes = self.entries.open().filter(|&it| self.store.depends_on(it, disk, doubtful));
        volumes.map(|volume| self.entries[volume].id()).collect()
    }

    pub fn open_vdisks(&self) -> impl Iterator<Item = VdiskId> {
        self.entries.open().map(|volume| self.entries[volume].id())
    }

    /// Of an open vDisk. It lists no hosts.
    pub fn report(&mut self, vdisk: VdiskId, freshness: Freshness) -> Option<VdiskActivity> {
        let volume = self.entries.key(vdisk).filter(|&it| self.entries[it].stage == Stage::Open)?;
        let count = || self.store.volume_report(volume);
        Some(self.entries[volume].activity.report(vdisk, freshness, count, self.clock.now_ns()))
    }

    /// Counts the usage of the next vDisk in turn, if hosts may want to know it.
    pub fn refresh_usage(
        &mut self,
        is_exported: impl Fn(VdiskId) -> bool,
    ) -> Option<(VdiskId, UsedBytes)> {
        if self.clock.now_ns() < self.next_usage_ns {
            return None;
        }
        let entry = self.entries.next_in_turn().filter(|it| it.stage == Stage::Open)?;
        let vdisk = Some(entry.id()).filter(|&it| is_exported(it))?;
        let (used, groups) = self.used_bytes(vdisk);
        self.next_usage_ns = self.clock.now_ns() + groups * REST_PER_GROUP_NS;
        Some((vdisk, used))
    }

    /// Of an open vDisk, with how many groups that took a look at.
    pub fn used_bytes(&self, vdisk: VdiskId) -> (UsedBytes, u64) {
        let report = self.store.volume_report(self.entries.known(vdisk));
        ((&report).into(), report.groups)
    }
}
