//! Disks joining the pool, and coming back to it.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use api::{DiskName, DiskSpec, DiskView, show_count};
use io_engine::{Device, DeviceKind};
use placement_core::DiskId;
use store::catalog::{Event, Findings, Joiner, MembershipError, Refusal, Role, Ticket};
use store::geometry::MAX_REPLICAS;
use tracing::{info, warn};
use uuid::Uuid;

use super::Daemon;
use super::draining::{check_not_missed, steady_drive};
use crate::control::{Attachment, Drive, Ledger};
use crate::disks::{
    Candidate, Unusable, WIPE_ADVICE, check_blank, inspect_in_time, names_device, tiers,
};
use crate::peering::commit_draft;
use crate::system::random_uuid;

/// The disk has been given its tier.
pub fn joiner(device: &Device, spec: &DiskSpec) -> Joiner {
    let mut joiner = Joiner::new(random_uuid(), device.size_bytes(), spec.name.clone());
    joiner.tier = spec.tier.clone().expect("a joiner has a tier");
    joiner.tier_class = tiers::class_of(spec);
    joiner
}

/// Checks that some tier has a disk for each replica. `tiers` has an item for each disk.
pub fn check_replicas<'a>(replicas: usize, tiers: impl Iterator<Item = &'a str>) -> Result<()> {
    ensure!((1..=MAX_REPLICAS).contains(&replicas), "there can be 1 to {MAX_REPLICAS} replicas");
    let mut counts = HashMap::new();
    tiers.for_each(|tier| *counts.entry(tier).or_insert(0) += 1);
    let most = counts.values().copied().max().unwrap_or(0);
    ensure!(
        most >= replicas,
        "too few disks for {}: {} has {} in service, so add one or lower --replicas",
        show_count(replicas, "replica"),
        if counts.len() > 1 { "the largest tier" } else { "the pool" },
        show_count(most, "disk")
    );
    Ok(())
}

impl Daemon {
    /// Puts a member of the catalog in the hands of the shards and the store, as missing if it has
    /// no device.
    pub fn enlist(&self, id: DiskId, found: Option<(Arc<Device>, &DiskSpec)>) {
        let spec = found.as_ref().map(|(_, spec)| (*spec).clone());
        let is_named = spec.as_ref().map(|spec| self.arrivals.is_given(spec));
        let attachment = found.map(|(device, spec)| self.attach(id, device, spec));
        self.control.call(move |ledger| {
            let was_named = ledger.catalog.contents().member(id).map(|member| member.is_named);
            if let Some(is_named) = is_named.filter(|_| is_named != was_named) {
                ledger.catalog.set_named(id, is_named);
            }
            ledger.enlist(id, attachment.zip(spec));
        });
    }

    fn attach(&self, id: DiskId, device: Arc<Device>, spec: &DiskSpec) -> Attachment {
        if device.is_buffered() {
            warn!(path = spec.name, "the file system has no direct I/O, so the page cache is used");
        }
        let watch = match &self.probes {
            _ if device.kind() == DeviceKind::Memory => Err("it is memory".into()),
            _ if device.kind() == DeviceKind::Spdk => Err("SPDK bypasses the kernel".into()),
            Ok(probes) => probes.watch(&spec.name).map_err(|error| error.to_string()),
            Err(reason) => Err(reason.clone()),
        };
        self.shards.add_device(id, device.clone(), watch.clone().ok());
        Attachment { device, watch }
    }

    pub fn join(&self, mut candidate: Candidate) -> Result<DiskId> {
        let (device, spec) = (candidate.materialize()?, candidate.spec);
        let former_self = candidate.findings.map(|findings| findings.disk());
        let (mut joiner, connection) = (joiner(&device, &spec), device.clone());
        if let Some(cluster) = &self.cluster {
            joiner.given = commit_draft(&cluster.etcd, |view| {
                Ok(view.admit_disk(&joiner.tier, joiner.tier_class))
            })?;
            ensure!(joiner.given.is_some(), "etcd has lost the cluster's records");
        }
        let id = self.control.wait_for(move |ledger| {
            match ledger.catalog.join(joiner.clone(), ledger.now_ns) {
                Err(MembershipError::Busy) => None,
                begun => Some(begun.inspect(|&id| ledger.connect(id, connection.clone()))),
            }
        })?;
        if let Event::JoinFailed { error, .. } =
            self.control.wait_for(move |it| it.endings.remove(&id))
        {
            let cause = error.map_or("it does not answer".into(), |error| error.to_string());
            bail!("cannot format {}: {cause}", spec.name);
        }
        // Nothing may be put on it until etcd lists it, or the vDisk's next owner would not find it.
        self.control.wait_for_commit(self.control.call(|ledger| ledger.catalog.ticket()));
        info!(disk = %id, path = spec.name, tier = spec.tier, "a disk has joined the pool");
        self.enlist(id, Some((device, &spec)));
        let ticket = self.control.call(move |ledger| {
            ledger.fill_if_others_hold_data(id);
            retire_predecessors(ledger, &spec.name, former_self)
        });
        self.control.wait_for_commit(ticket);
        Ok(id)
    }

    pub fn add_disk(&self, spec: DiskSpec) -> Result<DiskView> {
        let mut taken_back = self.arrivals.take_turn();
        let drives = self.control.call(|ledger| ledger.drives.clone());
        let held = drives.values().find_map(|drive| {
            let device = &drive.attachment.as_ref()?.device;
            names_device(&spec, device).then_some((drive, device.clone()))
        });
        if let Some((drive, _)) = &held {
            let id = drive.member.id;
            // Whoever plugs a disk in and then adds it may have been a moment too slow.
            if drive.is_working() && taken_back.remove(&id) {
                return self.disk_view(id);
            }
            ensure!(!drive.is_working(), "{} is in the pool already, as disk {id}", spec.name);
            self.control.call(move |ledger| check_can_return(ledger, id))?;
        }
        let (holder, held) = held.unzip();
        let candidate = inspect_in_time(spec, held).map_err(Unusable::into_error)?;
        let identify =
            |findings: Arc<Findings>| Ok(self.identify(&findings)?.map(|id| (id, findings)));
        let member: Result<_> = candidate.findings.clone().map_or(Ok(None), identify);
        let id = match (member?, holder) {
            (Some((id, findings)), _) => {
                self.bring_back(id, findings, candidate)?;
                drop(taken_back);
                self.put_to_use();
                id
            }
            (None, Some(drive)) => bail!(
                "{} failed as disk {} and has lost its label: remove that disk, then add it anew",
                candidate.spec.name,
                drive.member.id
            ),
            (None, None) => {
                drop(taken_back);
                self.add_new_disk(candidate, &drives)?
            }
        };
        self.disk_view(id)
    }

    fn add_new_disk(
        &self,
        mut candidate: Candidate,
        drives: &BTreeMap<DiskId, Drive>,
    ) -> Result<DiskId> {
        let replicas = self.control.call(|ledger| {
            let own = ledger.catalog.contents().default_replicas;
            ledger.check_editable().map(|()| if ledger.cluster.is_some() { 1 } else { own })
        })?;
        let name = &candidate.spec.name;
        match (&candidate.findings, candidate.device()) {
            (None, Some(device)) => check_blank(name, device)?,
            (Some(label), _) => {
                let former_self = drives.values().find(|drive| drive.member.uuid == label.disk());
                former_self
                    .map_or(Ok(()), |drive| self.check_abandoned_is_spare(drive))
                    .with_context(|| {
                        format!("{name} would be formatted, since a forced start gave it up")
                    })?;
            }
            (None, None) => {}
        }
        tiers::assign(
            vec![&mut candidate.spec],
            drives.values().map(Into::into).collect(),
            replicas,
        );
        let id = self.join(candidate)?;
        self.remember_pool();
        Ok(id)
    }

    fn check_abandoned_is_spare(&self, drive: &Drive) -> Result<()> {
        let is_writable = self.control.call(|ledger| ledger.is_writable);
        ensure!(is_writable, "it may hold the only copy of a vDisk that is offline");
        check_not_missed(drive, &self.status().vdisks)
    }

    pub(super) fn identify(&self, findings: &Arc<Findings>) -> Result<Option<DiskId>> {
        let findings = findings.clone();
        self.control.call(move |it| it.catalog.identify(&findings)).map_err(|refusal| match refusal
        {
            Refusal::OtherPool { .. } | Refusal::Diverged { .. } => {
                anyhow!("{refusal}: {WIPE_ADVICE}")
            }
            _ => refusal.into(),
        })
    }

    /// Returns false if too few disks work, where `wait_for_commit` would wait for their return.
    pub(super) fn await_commit(&self, ticket: Ticket) -> bool {
        self.control.wait_for(move |ledger| match ledger.catalog.is_committed(ticket) {
            true => Some(true),
            false => (!ledger.catalog.can_commit()).then_some(false),
        })
    }

    /// What follows a disk's return.
    pub(super) fn put_to_use(&self) {
        self.await_votes();
        self.remember_pool();
        self.open_vdisks();
    }

    pub(super) fn bring_back(
        &self,
        id: DiskId,
        findings: Arc<Findings>,
        mut candidate: Candidate,
    ) -> Result<()> {
        let (device, name) = (candidate.materialize()?, candidate.spec.name.clone());
        let connection = device.clone();
        self.control.call(move |ledger| {
            ensure!(!ledger.is_stopping, "the daemon is shutting down");
            let drive = steady_drive(ledger, id)?;
            ensure!(!drive.is_working(), "{name} is a copy of {drive}, which is in service");
            check_can_return(ledger, id)?;
            ledger.catalog.attach(id, &findings)?;
            ledger.drives.entry(id).and_modify(|drive| drive.is_in_transit = true);
            ledger.connect(id, connection);
            Ok(())
        })?;
        info!(disk = %id, path = candidate.spec.name, "a disk is back");
        self.enlist(id, Some((device, &candidate.spec)));
        Ok(())
    }

    pub fn find_disk(&self, name: &DiskName) -> Result<DiskId> {
        let DiskName { typed, absolute } = name;
        let drives = self.control.call(|ledger| ledger.drives.clone());
        let real_path = fs::canonicalize(absolute).ok();
        let by_id =
            |it: &Drive| [it.member.id.to_string(), it.member.uuid.to_string()].contains(typed);
        let by_path = |it: &Drive| [typed, absolute].contains(&&it.member.path);
        let by_link =
            |it: &Drive| real_path.is_some() && fs::canonicalize(&it.member.path).ok() == real_path;
        // Nodes often have their disks at the same paths.
        let by_own_path = |it: &Drive| it.node.is_none() && by_path(it);
        for matches in [&by_id as &dyn Fn(&Drive) -> bool, &by_own_path, &by_path, &by_link] {
            match drives.values().filter(|drive| matches(drive)).collect::<Vec<_>>()[..] {
                [] => {}
                [drive] => return Ok(drive.member.id),
                _ => {
                    bail!("several disks are called {typed}: give an id from `sidestep disk list`")
                }
            }
        }
        bail!("the pool has no disk {typed}: see `sidestep disk list`")
    }

    pub fn disk_view(&self, id: DiskId) -> Result<DiskView> {
        let view = self.overview().disks().into_iter().find(|disk| disk.id == id.0);
        view.with_context(|| format!("disk {id} has left the pool"))
    }
}

/// Its requests were answered with an error long ago, and must not land among newer ones.
fn check_can_return(ledger: &Ledger, id: DiskId) -> Result<()> {
    let drive = steady_drive(ledger, id)?;
    ensure!(!ledger.still_hangs(id), "{drive} still hangs: it has not answered earlier requests");
    Ok(())
}

/// A new disk replaces the member that is out of service and had its path, or its label.
fn retire_predecessors(ledger: &mut Ledger, path: &str, label: Option<Uuid>) -> Ticket {
    let is_predecessor = |it: &Drive| it.member.path == path || Some(it.member.uuid) == label;
    let replaced = ledger
        .drives
        .iter()
        .filter(|(_, it)| it.node.is_none() && is_predecessor(it) && !it.is_working());
    for id in replaced.map(|(&id, _)| id).collect::<Vec<_>>() {
        info!(disk = %id, path, "the disk has been replaced, and leaves once it is rebuilt");
        ledger.set_role(id, Role::Removing);
    }
    ledger.catalog.ticket()
}
