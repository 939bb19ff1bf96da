//! The daemon's part: it runs stores, carries out their requests, and keeps their roots.

use std::collections::BTreeMap;
use std::sync::Arc;

use block::{BLOCK_BYTES, BlockError, Buf};
use placement_core::{DiskId, Location, Tier};
use rand::{Rng, RngExt, SeedableRng};

use super::Random;
use super::currency::Generations;
use crate::checkpoint_state::CheckpointState;
use crate::interface::Tuning;
use crate::simulation::{SimulatedDisk, print_disks, print_vdisks, small_pool};
use crate::time::{MICROSECOND, MILLISECOND};
use crate::{
    DetachedAnswer, JournalId, ParentRead, ParentReadAnswer, SnapshotId, VolumeKey, VolumeReport,
    VolumeSpec,
};
use crate::{
    DiskRequest, DiskState, Event, FlattenError, Pool, Root, ScrubReport, Store, StoreConfig,
};

/// What one turn of the loop costs.
const TURN_NS: u64 = 2 * MICROSECOND;

#[derive(Clone)]
pub(super) struct Member {
    pub disk: SimulatedDisk,
    /// As the catalog has it.
    pub state: DiskState,
    /// It will not be found at the next start.
    pub is_absent: bool,
    /// Of the catalog on it.
    pub generation: u64,
    /// What it held at some time, and that generation.
    pub copy: Option<(SimulatedDisk, u64)>,
    /// The copy takes its place when it next comes into service.
    pub reverts: bool,
}

#[derive(Clone)]
pub(super) struct Vdisk {
    pub spec: VolumeSpec,
    pub root: Root,
    shard: usize,
    key: Option<VolumeKey>,
    pub is_open: bool,
    pub scrubbed: Option<ScrubReport>,
    pub source: Option<(u64, SnapshotId)>,
    pub is_rolling_back: bool,
    pub is_flattening: bool,
    /// Why its last flattening failed, if it did.
    pub flatten_error: Option<FlattenError>,
    /// How many disks it last said that it can lose, and the pool's version then.
    can_lose: (usize, u64),
}

impl Vdisk {
    fn spec_for_opening(&self, journals: &BTreeMap<JournalId, Root>) -> VolumeSpec {
        let journal_root = self.root.journal().and_then(|id| journals.get(&id)).cloned();
        VolumeSpec { journal_root, ..self.spec.clone() }
    }

    fn open(&self, stores: &mut [Store], journals: &BTreeMap<JournalId, Root>) -> VolumeKey {
        let stored = serde_json::to_vec(&self.root).expect("a root is plain data");
        let root = serde_json::from_slice(&stored).expect("a root reads back");
        stores[self.shard].open_volume(self.spec_for_opening(journals), root)
    }
}

enum Pending {
    Disk { shard: usize, request: DiskRequest },
    Commit { vdisk: u64, root: Root },
    CommitJournal { journal: JournalId, root: Root },
    CommitSnapshot { vdisk: u64, snapshot: SnapshotId },
    Detach { vdisk: u64 },
    ParentRead { source: (u64, SnapshotId), parent_read: ParentRead, shard: usize },
    ParentReadAnswer { answer: ParentReadAnswer, shard: usize },
}

pub(super) struct Answer {
    pub tag: u64,
    pub result: Result<Vec<Buf>, BlockError>,
}

#[derive(Clone)]
pub(super) struct Settings {
    pub shards: usize,
    pub group_blocks: usize,
    pub config: StoreConfig,
    pub tuning: Tuning,
    pub tiers: u32,
}

impl Settings {
    fn location(&self, disk: DiskId) -> Location {
        Location { tier: Tier((disk.0 % self.tiers) as _), ..Location::default() }
    }
}

pub(super) struct Machine {
    pub now_ns: u64,
    pub random: Random,
    pub settings: Settings,
    pub members: BTreeMap<DiskId, Member>,
    pub vdisks: BTreeMap<u64, Vdisk>,
    /// The shared journals' roots, and which of them are an earlier run's.
    pub journals: BTreeMap<JournalId, Root>,
    old_journals: Vec<JournalId>,
    pub pool: Arc<Pool>,
    pub answers: Vec<Answer>,
    pub generations: Generations,
    /// Whether a vDisk may fail to open, and whether one has since the start.
    pub may_be_offline: bool,
    pub is_offline: bool,
    /// A vDisk that starts leave shut, as if it had failed to open.
    pub shut: Option<u64>,
    pub parent_reads: u64,
    stores: Vec<Store>,
    /// By time, and then by age.
    pending: BTreeMap<(u64, u64), Pending>,
    next_id: u64,
    disks_added: u32,
    is_recovering: bool,
}

impl Machine {
    pub fn new(settings: Settings, random: Random) -> Self {
        let pool = small_pool(None, settings.group_blocks);
        let (members, vdisks, answers, stores, pending) = Default::default();
        let mut machine = Self {
            now_ns: 0,
            random,
            settings,
            members,
            vdisks,
            pool,
            answers,
            journals: BTreeMap::new(),
            old_journals: Vec::new(),
            generations: Generations::default(),
            may_be_offline: false,
            is_offline: false,
            shut: None,
            parent_reads: 0,
            stores,
            pending,
            next_id: 0,
            disks_added: 0,
            is_recovering: false,
        };
        machine.start();
        machine
    }

    pub fn add_disk(&mut self, slots: u64, latency_ns: u64, state: DiskState) -> DiskId {
        let id = DiskId(self.disks_added);
        self.disks_added += 1;
        let bytes = (slots + 1) * (self.settings.group_blocks * BLOCK_BYTES) as u64;
        let disk = SimulatedDisk::new(bytes, latency_ns);
        let (generation, copy) = (self.generations.newest, None);
        let member = Member { disk, state, is_absent: false, generation, copy, reverts: false };
        self.members.insert(id, member);
        self.pool.add_disk(id, bytes, self.settings.location(id), state);
        id
    }

    pub fn remove_disk(&mut self, id: DiskId) {
        self.pool.remove_disk(id);
        self.members.remove(&id);
    }

    pub fn set_state(&mut self, id: DiskId, state: DiskState) {
        self.members.get_mut(&id).expect("a member").state = state;
        self.pool.set_state(id, state);
    }

    pub fn disk(&mut self, id: DiskId) -> &mut SimulatedDisk {
        &mut self.members.get_mut(&id).expect("a member").disk
    }

    pub fn create_vdisk(
        &mut self,
        size_bytes: u64,
        replicas: usize,
        source: Option<(u64, SnapshotId)>,
    ) -> u64 {
        let id = self.new_id();
        let spec = VolumeSpec {
            id,
            name: format!("vdisk-{id}"),
            size_bytes,
            replicas,
            epoch: 1,
            snapshots: Vec::new(),
            is_clone: source.is_some(),
            tier: None,
            disk_base: 0,
            journal_root: None,
        };
        let shard = self.random.random_range(0..self.stores.len());
        let key = Some(self.stores[shard].open_volume(spec.clone(), Root::default()));
        let vdisk = Vdisk {
            spec,
            root: Root::default(),
            shard,
            key,
            is_open: false,
            scrubbed: None,
            source,
            is_rolling_back: false,
            is_flattening: false,
            flatten_error: None,
            can_lose: (0, 0),
        };
        self.vdisks.insert(id, vdisk);
        id
    }

    /// Grows the vDisk, unless it holds so much already.
    pub fn grow_vdisk(&mut self, id: u64, size_bytes: u64) {
        let spec = &mut self.vdisks.get_mut(&id).expect("a vDisk").spec;
        if size_bytes > spec.size_bytes {
            spec.size_bytes = size_bytes;
            self.with_volume(id, |store, key| store.grow_volume(key, size_bytes));
        }
    }

    pub fn delete_vdisk(&mut self, id: u64) {
        self.with_volume(id, Store::delete_volume);
        self.vdisks.remove(&id);
    }

    pub fn set_replicas(&mut self, id: u64, replicas: usize) {
        self.vdisks.get_mut(&id).expect("a vDisk").spec.replicas = replicas;
        self.with_volume(id, |store, key| store.set_replicas(key, replicas));
    }

    pub fn pin(&mut self, id: u64, tier: Option<Tier>) {
        self.vdisks.get_mut(&id).expect("a vDisk").spec.tier = tier;
        self.with_volume(id, |store, key| store.pin(key, tier));
    }

    pub fn report(&self, id: u64) -> VolumeReport {
        let vdisk = &self.vdisks[&id];
        self.stores[vdisk.shard].volume_report(vdisk.key.expect("the vDisk is open"))
    }

    pub fn with_volume<T>(&mut self, id: u64, step: impl FnOnce(&mut Store, VolumeKey) -> T) -> T {
        let vdisk = &self.vdisks[&id];
        step(&mut self.stores[vdisk.shard], vdisk.key.expect("the vDisk is open"))
    }

    pub fn reports(&self) -> impl Iterator<Item = VolumeReport> {
        self.vdisks
            .values()
            .filter_map(|vdisk| Some(self.stores[vdisk.shard].volume_report(vdisk.key?)))
    }

    /// How many disks the store says that it can lose. Closing a vDisk must not change that.
    pub fn can_lose(&mut self) -> usize {
        let version = self.pool.version();
        for volume in self.stores.iter().flat_map(Store::volumes) {
            let id = volume.groups().table().volume();
            if let Some(vdisk) = self.vdisks.get_mut(&id).filter(|it| it.key.is_some()) {
                vdisk.can_lose = (volume.redundancy().can_lose.disks, version);
            }
        }
        let claims = self.vdisks.values().map(|vdisk| vdisk.can_lose);
        claims.map(|(disks, then)| if then == version { disks } else { 0 }).min().unwrap_or(0)
    }

    pub fn stores(&self) -> &[Store] {
        &self.stores
    }

    pub fn any_checkpoints(&self, are_so: impl Fn(&CheckpointState) -> bool) -> bool {
        self.stores.iter().flat_map(Store::volumes).any(|it| are_so(it.groups().checkpoints()))
    }

    pub fn has_patches(&self) -> bool {
        self.stores.iter().flat_map(Store::volumes).any(|it| it.map().borrow().has_patches())
    }

    pub fn is_ready(&self) -> bool {
        !self.is_recovering && self.are_all_open()
    }

    fn are_all_open(&self) -> bool {
        self.vdisks.iter().all(|(&id, vdisk)| vdisk.is_open || self.shut == Some(id))
    }

    /// Ends the process wherever it is, perhaps with the power, and starts another.
    pub fn crash(&mut self, power_is_cut: bool) {
        let pending = std::mem::take(&mut self.pending);
        self.cut_off(pending.values(), power_is_cut);
        self.start();
    }

    /// What a crash would leave now, not yet started. This machine goes on.
    pub fn after_a_crash(&mut self) -> Self {
        let mut other = Self::new(self.settings.clone(), Random::from_rng(&mut self.random));
        (other.members, other.vdisks) = (self.members.clone(), self.vdisks.clone());
        (other.now_ns, other.next_id) = (self.now_ns, self.next_id);
        (other.generations, other.journals) = (self.generations.clone(), self.journals.clone());
        other.cut_off(self.pending.values(), self.random.random());
        other
    }

    fn cut_off<'a>(&mut self, unfinished: impl Iterator<Item = &'a Pending>, power_is_cut: bool) {
        for pending in unfinished {
            match pending {
                Pending::Disk { request, .. } => {
                    if let Some(member) = self.members.get_mut(&request.disk) {
                        member.disk.leave_unfinished(&request.op, &mut self.random);
                    }
                }
                Pending::Commit { vdisk, root } if self.random.random() => {
                    self.vdisks.entry(*vdisk).and_modify(|vdisk| vdisk.root = root.clone());
                    self.commit_catalog();
                }
                Pending::CommitJournal { journal, root } if self.random.random() => {
                    self.journals.insert(*journal, root.clone());
                    self.commit_catalog();
                }
                &Pending::CommitSnapshot { vdisk, snapshot } if self.random.random() => {
                    self.complete(Pending::CommitSnapshot { vdisk, snapshot })
                }
                &Pending::Detach { vdisk } if self.random.random() => self.drop_source(vdisk),
                _ => {}
            }
        }
        for member in self.members.values_mut().filter(|_| power_is_cut) {
            member.disk.lose_power(&mut self.random);
        }
        self.answers.clear();
    }

    pub fn start(&mut self) {
        self.pool = small_pool(None, self.settings.group_blocks);
        for (&id, member) in &self.members {
            let state = if member.is_absent { DiskState::Missing } else { member.state };
            self.pool.add_disk(id, member.disk.bytes(), self.settings.location(id), state);
        }
        self.judge_members();
        let Settings { shards, ref config, tuning, .. } = self.settings;
        let store = |_| {
            Store::new(
                self.pool.clone(),
                StoreConfig { tuning, ..config.clone() },
                self.random.next_u64(),
                self.now_ns,
            )
        };
        self.stores = (0..shards).map(store).collect();
        for (&id, vdisk) in &mut self.vdisks {
            vdisk.spec.epoch += 1;
            vdisk.is_flattening = false;
            vdisk.key =
                (self.shut != Some(id)).then(|| vdisk.open(&mut self.stores, &self.journals));
            (vdisk.is_open, vdisk.is_rolling_back, vdisk.can_lose) = (false, false, (0, 0));
        }
        let named = self.vdisks.values().filter_map(|vdisk| vdisk.root.journal());
        self.old_journals = named.chain(self.journals.keys().copied()).collect();
        (self.is_recovering, self.is_offline) = (true, false);
    }

    /// Of a vDisk that has failed to open.
    pub fn salvage(&mut self, id: u64) {
        let vdisk = self.vdisks.get_mut(&id).expect("a vDisk");
        let key = self.stores[vdisk.shard]
            .salvage_volume(vdisk.spec_for_opening(&self.journals), vdisk.root.clone());
        (vdisk.key, self.is_offline, self.is_recovering) = (Some(key), false, false);
    }

    pub fn open_shut_vdisk(&mut self) {
        let vdisk = self.shut.take().and_then(|id| self.vdisks.get_mut(&id)).expect("one is shut");
        (vdisk.key, self.is_recovering) =
            (Some(vdisk.open(&mut self.stores, &self.journals)), true);
    }

    /// As the daemon does when a disk comes back.
    pub fn open_offline_vdisks(&mut self) {
        for vdisk in self.vdisks.values_mut().filter(|it| it.key.is_none()) {
            vdisk.key = Some(vdisk.open(&mut self.stores, &self.journals));
        }
        (self.is_recovering, self.is_offline) = (true, false);
    }

    /// One turn of every shard, and then whatever happens next.
    pub fn step(&mut self) {
        for shard in 0..self.stores.len() {
            self.turn(shard);
        }
        if self.is_recovering && self.are_all_open() {
            self.is_recovering = false;
            match self.shut {
                Some(_) => self.pool.allow_allocation_of_listed_slots(),
                None => self.pool.allow_allocation(),
            }
        } else if self.is_offline && self.vdisks.values().all(|it| it.is_open || it.key.is_none()) {
            self.pool.allow_allocation_of_listed_slots();
        }
        self.follow_resyncs();
        self.delete_old_journals();
        let deadlines = self.stores.iter().map(Store::next_deadline_ns);
        let next_ns = deadlines.chain(self.pending.keys().next().map(|(at_ns, _)| *at_ns)).min();
        let wait_ns = if self.answers.is_empty() { next_ns.expect("there is a shard") } else { 0 };
        self.now_ns = wait_ns.max(self.now_ns + TURN_NS);
        while let Some(entry) =
            self.pending.first_entry().filter(|entry| entry.key().0 <= self.now_ns)
        {
            let pending = entry.remove();
            self.complete(pending);
        }
    }

    fn delete_old_journals(&mut self) {
        let is_unnamed = |id: &mut _| self.vdisks.values().all(|it| it.root.journal() != Some(*id));
        for journal in self.old_journals.extract_if(.., is_unnamed) {
            self.journals.remove(&journal);
            self.stores.iter_mut().for_each(|store| store.delete_journal(journal));
        }
    }

    fn commit_journal(&mut self, journal: JournalId, root: Option<Root>) {
        let Some(root) = root else {
            // The catalog takes its edits in order.
            self.pending.retain(|_, it| !matches!(it, Pending::CommitJournal { journal: other, .. } if *other == journal));
            assert!(self.vdisks.values().all(|it| it.root.journal() != Some(journal)));
            self.journals.remove(&journal);
            return;
        };
        self.schedule_soon(MILLISECOND, Pending::CommitJournal { journal, root });
    }

    fn turn(&mut self, shard: usize) {
        self.stores[shard].run(self.now_ns);
        self.stores[shard].drain_completions(|_, tag, result| {
            self.answers.push(Answer { tag, result: result.map(<[Buf]>::to_vec) });
        });
        while let Some(request) = self.stores[shard].poll_disk_request() {
            let disk = self.members.get(&request.disk).map(|member| &member.disk);
            let at_ns = disk.map_or(0, |disk| disk.completion_time(self.now_ns, &mut self.random));
            self.schedule(at_ns, Pending::Disk { shard, request });
        }
        while let Some((clone, parent_read)) = self.stores[shard].poll_parent_read() {
            let clone = self.vdisks.values().find(|it| (it.shard, it.key) == (shard, Some(clone)));
            let source_of = |(id, _): &(u64, SnapshotId)| self.vdisks.get(id)?.source;
            let mut ancestors = std::iter::successors(clone.and_then(|it| it.source), source_of);
            self.parent_reads += 1;
            let pending = match ancestors.nth(parent_read.depth() - 1) {
                Some(source) => Pending::ParentRead { source, parent_read, shard },
                None => Pending::ParentReadAnswer { answer: parent_read.refuse(), shard },
            };
            self.schedule_soon(20 * MICROSECOND, pending);
        }
        while let Some((asker, answer)) = self.stores[shard].poll_parent_read_answer() {
            let is_local = asker as usize == shard;
            let answer = if is_local { answer } else { DetachedAnswer::from(answer).into() };
            let pending = Pending::ParentReadAnswer { answer, shard: asker as usize };
            self.schedule_soon(20 * MICROSECOND, pending);
        }
        while let Some(event) = self.stores[shard].poll_event() {
            self.handle(shard, event);
        }
    }

    fn handle(&mut self, shard: usize, event: Event) {
        if let Event::CommitJournal { journal, root } = event {
            return self.commit_journal(journal, root);
        }
        let (Event::Opened { volume }
        | Event::Salvaging { volume }
        | Event::OpenFailed { volume, .. }
        | Event::CommitRoot { volume, .. }
        | Event::Snapshotted { volume, .. }
        | Event::RolledBack { volume }
        | Event::Flattened { volume, .. }
        | Event::Scrubbed { volume, .. }
        | Event::Closed { volume }
        | Event::Deleted { volume }) = event
        else {
            unreachable!("taken above")
        };
        let is_its = |vdisk: &&mut Vdisk| (vdisk.shard, vdisk.key) == (shard, Some(volume));
        let Some(vdisk) = self.vdisks.values_mut().find(is_its) else { return };
        match event {
            Event::Opened { .. } | Event::Salvaging { .. } => vdisk.is_open = true,
            Event::OpenFailed { .. } if self.may_be_offline => {
                (vdisk.key, self.is_offline) = (None, true)
            }
            Event::OpenFailed { error, .. } => panic!("{} does not open: {error}", vdisk.spec.name),
            Event::CommitRoot { root, .. } => {
                let vdisk = vdisk.spec.id;
                self.schedule_soon(MILLISECOND, Pending::Commit { vdisk, root });
            }
            Event::Snapshotted { snapshot, .. } => {
                let vdisk = vdisk.spec.id;
                self.schedule_soon(MILLISECOND / 10, Pending::CommitSnapshot { vdisk, snapshot });
            }
            Event::CommitJournal { .. } => unreachable!("taken above"),
            Event::RolledBack { .. } => vdisk.is_rolling_back = false,
            Event::Flattened { result: Ok(()), .. } => {
                let vdisk = vdisk.spec.id;
                self.schedule_soon(MILLISECOND / 10, Pending::Detach { vdisk });
            }
            Event::Flattened { result: Err(error), .. } => {
                (vdisk.is_flattening, vdisk.flatten_error) = (false, Some(error))
            }
            Event::Scrubbed { report, .. } => vdisk.scrubbed = Some(report),
            Event::Closed { .. } | Event::Deleted { .. } => {
                (vdisk.key, vdisk.is_open) = (None, false)
            }
        }
    }

    fn complete(&mut self, pending: Pending) {
        match pending {
            Pending::Disk { shard, mut request } => {
                let result =
                    match self.members.get_mut(&request.disk).map(|member| &mut member.disk) {
                        Some(disk) if disk.faults.hung_until_ns > self.now_ns => {
                            let at_ns =
                                disk.completion_time(disk.faults.hung_until_ns, &mut self.random);
                            return self.schedule(at_ns, Pending::Disk { shard, request });
                        }
                        Some(disk) => disk.execute(&mut request.op, &mut self.random),
                        None => Err(block::DiskError::Io { errno: 19 }),
                    };
                self.stores[shard].handle_disk_completion(
                    request.token,
                    request.op,
                    result,
                    self.now_ns,
                );
            }
            Pending::Commit { vdisk, root } => {
                let Some(vdisk) = self.vdisks.get_mut(&vdisk) else { return };
                vdisk.root = root;
                if let Some(key) = vdisk.key {
                    self.stores[vdisk.shard].handle_root_committed(key);
                }
                self.commit_catalog();
            }
            Pending::CommitJournal { journal, root } => {
                self.journals.insert(journal, root);
                self.stores.iter_mut().for_each(|store| store.handle_journal_committed(journal));
                self.commit_catalog();
            }
            Pending::CommitSnapshot { vdisk, snapshot } => {
                self.vdisks.entry(vdisk).and_modify(|vdisk| vdisk.spec.snapshots.push(snapshot));
            }
            Pending::Detach { vdisk } => {
                self.drop_source(vdisk);
                if self.vdisks.get(&vdisk).is_some_and(|it| it.key.is_some()) {
                    self.with_volume(vdisk, Store::detach);
                }
            }
            Pending::ParentRead { source: (source, snapshot), parent_read, shard } => {
                match self.vdisks.get(&source).and_then(|it| Some((it.shard, it.key?))) {
                    Some((at, key)) => {
                        self.stores[at].handle_parent_read(
                            key,
                            snapshot,
                            parent_read,
                            shard as u64,
                        );
                    }
                    None => self.stores[shard].handle_parent_read_answer(parent_read.refuse()),
                }
            }
            Pending::ParentReadAnswer { answer, shard } => {
                self.stores[shard].handle_parent_read_answer(answer);
            }
        }
    }

    fn drop_source(&mut self, id: u64) {
        if let Some(vdisk) = self.vdisks.get_mut(&id) {
            (vdisk.source, vdisk.spec.is_clone, vdisk.is_flattening) = (None, false, false);
        }
    }

    fn schedule_soon(&mut self, usual_ns: u64, pending: Pending) {
        let slowness = if self.random.random_ratio(1, 10) { 30 } else { 1 };
        let at_ns = self.now_ns + self.random.random_range(0..usual_ns) * slowness;
        self.schedule(at_ns, pending);
    }

    fn schedule(&mut self, at_ns: u64, pending: Pending) {
        let id = self.new_id();
        self.pending.insert((at_ns, id), pending);
    }

    fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }
}

/// Shows the pool when a check fails.
impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            print_disks(&self.pool);
            self.stores().iter().for_each(print_vdisks);
        }
    }
}
