//! A shard's vDisks, from opening to retirement.

mod exports;
mod ownership;
mod parent_reads;
mod snapshots;
mod usage;

use std::collections::HashMap;
use std::sync::atomic::Ordering::{Acquire, Release};

use store::catalog::{Source, Stage as Life};
use store::{Event as StoreEvent, ParentRead, VolumeKey, VolumeReport, VolumeSpec};
use vdisk::{Charge, LaneKey};

use self::exports::Front;
use self::snapshots::{PendingCut, Rollback};
use super::messages::Homes;
use super::turn::{Phase, Shard};
use super::{Counters, Event, Latencies, Vdisk, VdiskId};

/// Each overrides those before it, until it has reached the store.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Retirement {
    /// For the next owner, so the hosts stay.
    Release,
    Close,
    Delete,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Opening,
    Open,
    /// The store is closing or deleting it.
    Leaving,
}

pub struct Entry {
    vdisk: Vdisk,
    homes: Homes,
    stage: Stage,

    /// For imports and exports of images, which no limit slows.
    transfer_lane: LaneKey,

    cuts: Vec<PendingCut>,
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

    fn is_in_service(&self) -> bool {
        self.stage == Stage::Open && self.retirement.is_none()
    }
}

#[derive(Default)]
pub struct Vdisks {
    /// By `VolumeKey::index`.
    entries: Vec<Option<Entry>>,
    volumes: HashMap<VdiskId, VolumeKey>,
    fronts: HashMap<VdiskId, Front>,
    /// Whether a retirement or a rollback has yet to be handed to the store.
    has_chores: bool,
    /// Empty between turns, and kept for its memory.
    local_parent_reads: Vec<(Source, ParentRead)>,
    shards_to_wake: Vec<usize>,
    /// The entry whose usage hosts are told next.
    usage_cursor: usize,
    next_usage_ns: u64,
}

impl Vdisks {
    pub fn is_empty(&self) -> bool {
        self.volumes.is_empty()
    }

    pub fn volume(&self, vdisk: VdiskId) -> Option<VolumeKey> {
        self.volumes.get(&vdisk).copied()
    }

    fn entry(&self, vdisk: VdiskId) -> Option<&Entry> {
        Some(&self[self.volume(vdisk)?])
    }

    pub fn volume_in_service(&self, vdisk: VdiskId) -> Option<VolumeKey> {
        self.volume(vdisk).filter(|&volume| self[volume].is_in_service())
    }

    pub fn transfer_lane(&self, volume: VolumeKey) -> LaneKey {
        self[volume].transfer_lane
    }

    pub fn latencies(&self, vdisk: VdiskId) -> Option<Latencies> {
        Some(self[self.volume(vdisk)?].latencies.clone())
    }

    /// Retires one vDisk, or all.
    pub fn retire(&mut self, vdisk: Option<VdiskId>, retirement: Retirement) {
        for entry in self.entries.iter_mut().flatten() {
            if vdisk.is_none_or(|id| id == entry.id()) {
                entry.retirement = entry.retirement.max(Some(retirement));
                self.has_chores = true;
            }
        }
    }

    pub fn count(&mut self, volume: VolumeKey, charge: Charge, is_ok: bool, elapsed_ns: u64) {
        let entry = &mut self[volume];
        entry.errors += u64::from(!is_ok);
        entry.changes += u64::from(is_ok && charge.is_write());
        if is_ok && charge.bytes() > 0 {
            entry.counters.count(charge.is_write(), charge.bytes().into(), elapsed_ns);
            entry.latencies.record(charge.is_write(), elapsed_ns);
        }
    }
}

impl std::ops::Index<VolumeKey> for Vdisks {
    type Output = Entry;

    fn index(&self, volume: VolumeKey) -> &Entry {
        self.entries[volume.index()].as_ref().expect("the store names only volumes that it has")
    }
}

impl std::ops::IndexMut<VolumeKey> for Vdisks {
    fn index_mut(&mut self, volume: VolumeKey) -> &mut Entry {
        self.entries[volume.index()].as_mut().expect("the store names only volumes that it has")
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

impl Shard {
    pub fn open_vdisk(&mut self, vdisk: Vdisk, homes: Homes) {
        let id = vdisk.record.id;
        match self.commons.cluster {
            Some(_) => self.update_exports(vdisk.record.clone()),
            None => _ = self.vdisks.fronts.insert(id, Front::new(vdisk.record.clone())),
        }
        let volume = self.store.open_volume(volume_spec(&vdisk), vdisk.record.root.clone());
        let entry = Entry {
            vdisk,
            homes,
            stage: Stage::Opening,

            transfer_lane: self.requests.scheduler.open_lane(),

            cuts: Vec::new(),
            rollback: None,
            retirement: None,
            counters: Counters::default(),
            errors: 0,
            changes: 0,
            latencies: Latencies::default(),
            last_report: None,
        };
        let Vdisks { entries, volumes, .. } = &mut self.vdisks;
        entries.resize_with(entries.len().max(volume.index() + 1), || None);
        entries[volume.index()] = Some(entry);
        volumes.insert(id, volume);
        self.list_vdisk(id);
        if self.phase != Phase::Serving {
            self.vdisks.retire(Some(id), Retirement::Close);
        }
    }

    /// Follows a change that the catalog has durably.
    pub fn update_vdisk(&mut self, vdisk: Vdisk) {
        let volume = self.vdisks.volume(vdisk.record.id);
        let Some(volume) = volume.filter(|&it| self.vdisks[it].stage != Stage::Leaving) else {
            return;
        };
        let record = vdisk.record.clone();
        let old = std::mem::replace(&mut self.vdisks[volume].vdisk, vdisk);
        self.update_exports(record);
        let new = &self.vdisks[volume].vdisk;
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
        self.list_vdisk(old.record.id);
    }

    /// One that failed to open has no entry here, and is listed all the same.
    pub fn delete_vdisk(&mut self, vdisk: VdiskId) {
        self.vdisks.retire(Some(vdisk), Retirement::Delete);
        self.hide_vdisk(vdisk);
    }

    /// Takes the store's answers, and then its events, since a vDisk's last event must come last.
    pub fn take_store_news(&mut self) {
        self.answer_requests();
        while let Some(event) = self.store.poll_event() {
            self.handle_store_event(event);
        }
    }

    fn handle_store_event(&mut self, event: StoreEvent) {
        let event = match event {
            // It has been abandoned since.
            StoreEvent::Opened { volume } if self.vdisks[volume].stage == Stage::Leaving => return,
            StoreEvent::Opened { volume } => {
                let vdisk = self.vdisks[volume].id();
                self.vdisks[volume].stage = Stage::Open;
                self.empty_if_deleted(volume);
                self.serve_exports(vdisk);
                self.list_vdisk(vdisk);
                Event::Opened { vdisk }
            }
            StoreEvent::OpenFailed { volume, error } => {
                let is_released = self.vdisks[volume].retirement == Some(Retirement::Release);
                let vdisk = self.forget_vdisk(volume);
                self.commons.announce(Event::OpenFailed { vdisk, error });
                if !is_released {
                    return;
                }
                Event::Closed { vdisk }
            }
            StoreEvent::CommitRoot { volume, root } => {
                Event::CommitRoot { vdisk: self.vdisks[volume].id(), root }
            }
            StoreEvent::Scrubbed { volume, report } => {
                Event::Scrubbed { vdisk: self.vdisks[volume].id(), report }
            }
            StoreEvent::Snapshotted { volume, snapshot } => return self.end_cut(volume, snapshot),
            StoreEvent::RolledBack { volume } => return self.end_rollback(volume),
            StoreEvent::Closed { volume } => Event::Closed { vdisk: self.forget_vdisk(volume) },
            StoreEvent::Deleted { volume } => Event::Deleted { vdisk: self.forget_vdisk(volume) },
            _ => return,
        };
        self.commons.announce(event);
    }

    fn forget_vdisk(&mut self, volume: VolumeKey) -> VdiskId {
        let entry = self.vdisks.entries[volume.index()].take().expect("a volume ends once");
        self.vdisks.volumes.remove(&entry.id());
        if self.commons.cluster.is_none() {
            self.vdisks.fronts.remove(&entry.id());
        } else if entry.rollback.is_some() {
            // Its export has stopped taking commands for good, and its listing says to try later.
            self.close_exports(entry.id(), |snapshot| snapshot.is_none());
            self.list_vdisk(entry.id());
        }
        if entry.stage != Stage::Leaving {
            self.requests.close_lane(&mut self.store, entry.transfer_lane);
        }
        if let Some(source) = &entry.homes.source {
            source.open_clones.fetch_sub(1, Release);
            self.commons.mailboxes[source.shard].waker.wake();
        }
        entry.id()
    }

    /// Hands the store each retirement and rollback whose time has come.
    pub fn advance_retirements(&mut self) {
        if self.phase == Phase::Stopping {
            self.close_forwarding_exports();
        }
        if !std::mem::take(&mut self.vdisks.has_chores) {
            return;
        }
        for volume in self.vdisks.volumes.values().copied().collect::<Vec<_>>() {
            let is_done = match self.vdisks[volume].retirement {
                Some(how) => self.try_retiring(volume, how),
                None => self.try_rolling_back(volume),
            };
            self.vdisks.has_chores |= !is_done;
        }
    }

    /// A close waits until the hosts' commands have been answered, and its clones have closed. A
    /// deletion does not.
    fn try_retiring(&mut self, volume: VolumeKey, how: Retirement) -> bool {
        match self.vdisks[volume].stage {
            Stage::Opening => return false,
            Stage::Leaving => return true,
            Stage::Open => {}
        }
        let vdisk = self.vdisks[volume].id();
        let are_exports_idle = match how {
            Retirement::Release => self.release_exports(vdisk),
            Retirement::Close | Retirement::Delete => self.drain_exports(vdisk, |_| true),
        };
        let has_clones = self.vdisks[volume].homes.own.open_clones.load(Acquire) > 0;
        if (!are_exports_idle || has_clones) && how != Retirement::Delete {
            return false;
        }
        match how {
            Retirement::Release => self.leave_exports(vdisk),
            Retirement::Close | Retirement::Delete => self.close_exports(vdisk, |_| true),
        }
        self.begin_leaving(volume);
        match how {
            Retirement::Release | Retirement::Close => self.store.close_volume(volume),
            Retirement::Delete => self.store.delete_volume(volume),
        }
        true
    }
}
