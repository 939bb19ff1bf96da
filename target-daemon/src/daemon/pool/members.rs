//! Disks joining the pool, coming back to it, growing, and leaving it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use api::{DiskName, DiskSpec, Medium, bail, ensure, err, show_size};
use catalog::{Contents, Findings, Joiner, Refusal};
use crossbeam_channel::RecvTimeoutError;
use derive_new::new;
use io_engine::{Device, DeviceKind};
use node::control::commands::disks::{self, ERASURE_TIMEOUT_NS};
use node::control::commands::{lifecycle, vdisks};
use node::control::{Departure, Found, MemberDisk, Parts};
use parking_lot::Mutex;
use placement_core::DiskId;
use rangemap::RangeSet;
use store::DiskState;
use store::geometry::SLOT_BYTES;
use tracing::{info, warn};
use uuid::Uuid;

use super::devices::Devices;
use crate::control::ControlHandle;
use crate::disks::search::Search;
use crate::disks::{
    Candidate, WIPE_ADVICE, check_blank, erase, inspect_in_time, names_device, names_same_disk,
    tiers,
};
use crate::known_pools::{KnownPool, KnownPools};
use crate::peering::Cluster;
use crate::system::{random_uuid, spawn};

const HOTPLUG_PERIOD: Duration = Duration::from_secs(1);
/// Closing a block device that was open for writing has udev probe it again.
const REST_AFTER_REFUSAL: Duration = Duration::from_secs(30);
const ERASURE_TIMEOUT: Duration = Duration::from_nanos(ERASURE_TIMEOUT_NS);

/// The disk has been given its tier.
pub fn joiner(device: &Device, spec: &DiskSpec) -> Joiner {
    let mut joiner = Joiner::new(random_uuid(), device.size_bytes(), spec.name.clone());
    joiner.tier = spec.tier.clone().expect("a joiner has a tier");
    joiner.tier_class = tiers::class_of(spec);
    joiner
}

#[derive(new)]
pub struct Members {
    control: ControlHandle,
    cluster: Cluster,
    devices: Arc<Devices>,
    /// The disks that the options of `serve` name.
    given: Vec<DiskSpec>,
    /// `None` for the demo, whose disks go when the state folder does.
    known: Option<KnownPools>,
    /// The members that were taken back unasked. The lock lets one disk come back at a time.
    #[new(default)]
    taken_back: Mutex<HashSet<DiskId>>,
}

impl Members {
    /// Puts a member of the catalog in the hands of the shards and the store.
    pub fn enlist(&self, id: DiskId, device: Arc<Device>, spec: &DiskSpec) {
        self.devices.attach(id, device, &spec.name);
        let is_named = self.given.iter().any(|given| names_same_disk(spec, &given.name));
        let found = Found { path: spec.name.clone(), tier: spec.tier.clone(), is_named };
        self.control.run(move |task| lifecycle::enlist(task, id, Ok(found)));
    }

    pub fn join(&self, mut candidate: Candidate) -> Result<DiskId> {
        let (device, spec) = (candidate.materialize()?, candidate.spec);
        let former_self = candidate.findings.map(|findings| findings.disk());
        let mut joiner = joiner(&device, &spec);
        self.cluster.admit_disk(&mut joiner)?;
        let disk = self.control.run_with(Some(device.clone()), |it| disks::format(it, joiner))?;
        info!(%disk, path = spec.name, tier = spec.tier, "a disk has joined the pool");
        self.enlist(disk, device, &spec);
        self.control.run(move |task| disks::fill(task, disk, former_self));
        Ok(disk)
    }

    /// `at_risk` finds a vDisk that lacks some of its data.
    pub fn add(&self, spec: DiskSpec, at_risk: impl Fn() -> Option<String>) -> Result<DiskId> {
        let mut taken_back = self.taken_back.lock();
        let (drives, devices) = (self.control.disks(), self.devices.all());
        let held = devices.into_iter().find_map(|(id, device)| {
            names_device(&spec, &device).then_some((drives.get(&id)?, device))
        });
        if let Some((drive, _)) = &held {
            let id = drive.member.id;
            if drive.is_working() {
                // Whoever plugs a disk in and then adds it may have been a moment too slow.
                if taken_back.remove(&id) {
                    return Ok(id);
                }
                bail!(AlreadyExists, "{} is in the pool already, as disk {id}", spec.name);
            }
            self.control.read(move |it| it.disks().check_can_return(&it.catalog(), id))?;
        }
        let (holder, held) = held.unzip();
        let candidate = inspect_in_time(spec, held)?;
        let member = candidate.findings.as_ref().map(|it| self.identify(it)).transpose()?.flatten();
        if let Some((id, findings)) = member.zip(candidate.findings.clone()) {
            self.bring_back(id, findings, candidate)?;
            drop(taken_back);
            self.put_to_use();
            return Ok(id);
        }
        if let Some(drive) = holder {
            bail!(
                FailedPrecondition,
                "{} failed as disk {} and has lost its label: remove that disk, then add it anew",
                candidate.spec.name,
                drive.member.id
            );
        }
        drop(taken_back);
        self.add_new(candidate, at_risk)
    }

    fn add_new(
        &self,
        mut candidate: Candidate,
        at_risk: impl Fn() -> Option<String>,
    ) -> Result<DiskId> {
        self.control.read(Parts::check_editable)?;
        let drives = self.control.disks();
        let name = &candidate.spec.name;
        match (&candidate.findings, candidate.device()) {
            (None, Some(device)) => check_blank(name, device)?,
            (Some(label), _) => {
                let former_self = drives.values().find(|drive| drive.member.uuid == label.disk());
                let check_spare = |drive: &MemberDisk| {
                    ensure!(
                        self.control.read(|it| !it.vdisks().awaits_claims()),
                        FailedPrecondition,
                        "it may hold the only copy of a vDisk that is offline"
                    );
                    drive.check_not_missed(at_risk().as_deref())
                };
                former_self.map_or(Ok(()), check_spare).with_context(|| {
                    format!("{name} would be formatted, since a forced start gave it up")
                })?;
            }
            (None, None) => {}
        }
        let placed = drives.values().map(|it| tiers::Placed::new(&it.member, !it.is_working()));
        let replicas = self.control.read(|it| it.catalog().contents().default_replicas);
        let replicas = self.cluster.replicas_here(replicas);
        tiers::assign(vec![&mut candidate.spec], placed.collect(), replicas);
        let id = self.join(candidate)?;
        self.remember_pool();
        Ok(id)
    }

    fn identify(&self, findings: &Arc<Findings>) -> Result<Option<DiskId>> {
        let findings = findings.clone();
        let identity = self.control.read(move |it| it.catalog().identify(&findings));
        identity.map_err(|refusal| match refusal {
            Refusal::OtherPool { .. } | Refusal::Diverged { .. } => {
                err!(FailedPrecondition, "{refusal}: {WIPE_ADVICE}").into()
            }
            _ => refusal.into(),
        })
    }

    /// What follows a disk's return.
    fn put_to_use(&self) {
        self.control.run(disks::await_votes);
        self.remember_pool();
        self.control.run(vdisks::open_all);
    }

    fn bring_back(&self, id: DiskId, findings: Arc<Findings>, mut disk: Candidate) -> Result<()> {
        let (device, path) = (disk.materialize()?, disk.spec.name.clone());
        let command = move |task| disks::reattach(task, id, path, findings);
        self.control.run_with(Some(device.clone()), command)?;
        info!(disk = %id, path = disk.spec.name, "a disk is back");
        self.enlist(id, device, &disk.spec);
        Ok(())
    }

    /// Takes back each missing disk that turns up, and notices those that grow. It never returns.
    pub fn watch_hotplug(&self) {
        let mut search = Search::new(&self.given);
        let mut refusals: HashMap<Uuid, (Instant, String)> = HashMap::new();
        loop {
            thread::sleep(HOTPLUG_PERIOD);
            for (uuid, spec) in self.find_missing(&mut search) {
                if refusals.get(&uuid).is_some_and(|(at, _)| at.elapsed() < REST_AFTER_REFUSAL) {
                    continue;
                }
                let Err(error) = self.take_back(uuid, spec) else { continue };
                let words = format!("{error:#}");
                let earlier = refusals.insert(uuid, (Instant::now(), words.clone()));
                if earlier.is_none_or(|(_, told)| told != words) {
                    warn!("a missing disk cannot be taken back: {words}");
                }
            }
            self.grow_disks();
        }
    }

    fn find_missing(&self, search: &mut Search) -> Vec<(Uuid, DiskSpec)> {
        let roll = self.control.read(|it| {
            let disks = it.disks();
            let own = disks.all().values().filter(|it| it.node.is_none());
            let (missing, present): (Vec<_>, Vec<_>) =
                own.partition(|it| it.disk.state() == DiskState::Missing);
            let present = present.iter().map(|it| (it.member.uuid, it.member.path.clone()));
            (!missing.is_empty() && !disks.is_stopping()).then(|| Vec::from_iter(present))
        });
        let Some(present) = roll else { return Vec::new() };
        let (pool, contents) = self.control.contents();
        search.locate(pool, &contents, &present)
    }

    fn take_back(&self, uuid: Uuid, spec: DiskSpec) -> Result<()> {
        let mut taken_back = self.taken_back.lock();
        let is_it =
            |it: &MemberDisk| it.member.uuid == uuid && it.disk.state() == DiskState::Missing;
        let Some(id) = self.control.disks().into_values().find(is_it).map(|it| it.member.id) else {
            return Ok(());
        };
        let candidate = inspect_in_time(spec, None)?;
        let changed = || format!("{} has changed", candidate.spec.name);
        let findings = candidate.findings.clone().with_context(changed)?;
        ensure!(self.identify(&findings)? == Some(id), Unavailable, "{}", changed());
        self.bring_back(id, findings, candidate)?;
        taken_back.insert(id);
        drop(taken_back);
        self.put_to_use();
        Ok(())
    }

    /// Gives the pool the room that its devices have gained.
    pub fn grow_disks(&self) {
        let (drives, devices) = (self.control.disks(), self.devices.all());
        for (&disk, known) in drives.iter().filter(|(_, it)| it.is_working() && !it.is_in_transit) {
            if let Some(size_bytes) = devices.get(&disk).map(|it| it.remeasure())
                && size_bytes > known.member.size_bytes
                && self.control.run(move |task| disks::grow(task, disk, size_bytes)).is_ok()
            {
                info!(%disk, size = show_size(size_bytes), "a disk has grown");
            }
        }
    }

    /// Notes in the state folder where the pool's disks are.
    pub fn remember_pool(&self) {
        let Some(known) = &self.known else { return };
        let (uuid, Contents { members, forks, .. }) = self.control.contents();
        let lasting = self.given.iter().filter(|spec| spec.medium != Medium::Memory);
        let added = members.into_iter().filter(|it| !it.is_named && it.path.starts_with('/'));
        let pool = KnownPool {
            uuid,
            given: lasting.map(|spec| spec.name.clone()).collect(),
            added: added.map(|member| member.path).collect(),
            forks,
        };
        if let Err(error) = known.remember(pool) {
            warn!("cannot write {}: {error}", known.file().display());
        }
    }

    /// Drops a member that is being removed, if it holds nothing and the catalog can spare it.
    ///
    /// It is erased while it is a member, so that a start after a crash takes that up again.
    pub fn remove_if_empty(&self, disk: DiskId) {
        let departure = self.control.run(move |task| disks::begin_departure(task, disk));
        let Some(Departure { erase_from, spared_slots }) = departure else { return };
        let device = self.devices.all().remove(&disk);
        let erase = |(device, from): (Arc<Device>, _)| {
            let mut ranges = RangeSet::new();
            ranges.insert(from..device.size_bytes());
            for start in spared_slots.iter().map(|&slot| u64::from(slot) * SLOT_BYTES) {
                ranges.remove(start..start + SLOT_BYTES);
            }
            self.erase_member(disk, device, ranges).map(|()| from)
        };
        let erasure = device.zip(erase_from).map(erase).transpose();
        let failure =
            erasure.as_ref().err().map(|error| format!("it could not be erased: {error:#}"));
        self.control.run(move |task| disks::drop_member(task, disk, failure));
        self.devices.detach(disk);
        let erased_from = erasure.ok().flatten();
        self.control.run(move |task| disks::finish_departure(task, disk, erased_from));
        self.remember_pool();
    }

    fn erase_member(&self, id: DiskId, device: Arc<Device>, ranges: RangeSet<u64>) -> Result<()> {
        if device.kind() == DeviceKind::Memory {
            return Ok(());
        }
        let (sender, steps) = crossbeam_channel::unbounded();
        spawn("erase", move || {
            let goes_on = |done_bytes| sender.send(Ok(done_bytes)).is_ok();
            let outcome = ranges.into_iter().try_for_each(|bytes| erase(&device, bytes, goes_on));
            // The channel closes last, so that the disk's lock does not outlast its removal.
            drop(device);
            _ = outcome.map_err(|error| sender.send(Err(error)));
        })?;
        loop {
            let done_bytes = match steps.recv_timeout(ERASURE_TIMEOUT) {
                Ok(step) => step?,
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                Err(RecvTimeoutError::Timeout) => bail!(Unavailable, "it does not answer"),
            };
            self.control.run(move |task| disks::note_erased(task, id, done_bytes));
        }
    }
}

pub fn find_disk(control: &ControlHandle, name: &DiskName) -> Result<DiskId> {
    let DiskName { typed, absolute } = name;
    let drives = control.disks();
    let real_path = fs::canonicalize(absolute).ok();
    let by_id =
        |it: &MemberDisk| [it.member.id.to_string(), it.member.uuid.to_string()].contains(typed);
    let by_path = |it: &MemberDisk| [typed, absolute].contains(&&it.member.path);
    let by_link = |it: &MemberDisk| {
        real_path.is_some() && fs::canonicalize(&it.member.path).ok() == real_path
    };
    // Nodes often have their disks at the same paths.
    let by_own_path = |it: &MemberDisk| it.node.is_none() && by_path(it);
    for matches in [&by_id as &dyn Fn(&MemberDisk) -> bool, &by_own_path, &by_path, &by_link] {
        match drives.values().filter(|drive| matches(drive)).collect::<Vec<_>>()[..] {
            [] => {}
            [drive] => return Ok(drive.member.id),
            _ => bail!(
                InvalidArgument,
                "several disks are called {typed}: give an id from `sidestep disk list`"
            ),
        }
    }
    bail!(NotFound, "the pool has no disk {typed}: see `sidestep disk list`")
}
