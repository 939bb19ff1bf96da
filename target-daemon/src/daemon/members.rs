//! Disks joining the pool, and coming back to it.

use std::collections::BTreeMap;
use std::fs;
use std::sync::{Arc, MutexGuard, PoisonError};

use anyhow::{Context, Result, anyhow, bail, ensure};
use api::{DiskName, DiskSpec, DiskView};
use ebpf_probes::Watch;
use io_engine::{Device, DeviceKind};
use node::control::{DiskCommand, Found, MemberDisk, NodeCommand, VdiskCommand};
use placement_core::DiskId;
use store::catalog::{Findings, Joiner, Refusal};
use tracing::{info, warn};

use super::Daemon;
use super::draining::first_at_risk;
use crate::disks::{
    Candidate, Unusable, WIPE_ADVICE, check_blank, inspect_in_time, names_device, tiers,
};
use crate::system::random_uuid;

/// The disk has been given its tier.
pub fn joiner(device: &Device, spec: &DiskSpec) -> Joiner {
    let mut joiner = Joiner::new(random_uuid(), device.size_bytes(), spec.name.clone());
    joiner.tier = spec.tier.clone().expect("a joiner has a tier");
    joiner.tier_class = tiers::class_of(spec);
    joiner
}

#[derive(Clone)]
pub struct Attachment {
    pub device: Arc<Device>,
    /// The kernel's view, or why there is none.
    pub watch: Result<Watch, String>,
}

impl Daemon {
    pub(super) fn attachments(&self) -> MutexGuard<'_, BTreeMap<DiskId, Attachment>> {
        self.attachments.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Puts a member of the catalog in the hands of the shards and the store.
    pub fn enlist(&self, id: DiskId, device: Arc<Device>, spec: &DiskSpec) {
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
        self.attachments().insert(id, Attachment { device, watch });
        let (path, tier, is_named) =
            (spec.name.clone(), spec.tier.clone(), self.arrivals.is_given(spec));
        self.control.tell(NodeCommand::Enlist(id, Ok(Found { path, tier, is_named })));
    }

    pub fn join(&self, mut candidate: Candidate) -> Result<DiskId> {
        let (device, spec) = (candidate.materialize()?, candidate.spec);
        let former_self = candidate.findings.map(|findings| findings.disk());
        let mut joiner = joiner(&device, &spec);
        self.cluster.admit_disk(&mut joiner)?;
        let disk = self.control.ask_with(Some(device.clone()), DiskCommand::Format(joiner))?;
        info!(%disk, path = spec.name, tier = spec.tier, "a disk has joined the pool");
        self.enlist(disk, device, &spec);
        self.control.tell(DiskCommand::Fill { disk, former_self });
        Ok(disk)
    }

    pub fn add_disk(&self, spec: DiskSpec) -> Result<DiskView> {
        let mut taken_back = self.arrivals.take_turn();
        let (drives, attachments) = (self.control.disks(), self.attachments().clone());
        let held = attachments.into_iter().find_map(|(id, Attachment { device, .. })| {
            names_device(&spec, &device).then_some((drives.get(&id)?, device))
        });
        if let Some((drive, _)) = &held {
            let id = drive.member.id;
            // Whoever plugs a disk in and then adds it may have been a moment too slow.
            if drive.is_working() && taken_back.remove(&id) {
                return self.disk_view(id);
            }
            ensure!(!drive.is_working(), "{} is in the pool already, as disk {id}", spec.name);
            self.control.run(DiskCommand::CheckReturn(id))?;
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
                self.add_new_disk(candidate)?
            }
        };
        self.disk_view(id)
    }

    fn add_new_disk(&self, mut candidate: Candidate) -> Result<DiskId> {
        let state = self.control.state();
        state.editable?;
        let name = &candidate.spec.name;
        match (&candidate.findings, candidate.device()) {
            (None, Some(device)) => check_blank(name, device)?,
            (Some(label), _) => {
                let former_self =
                    state.disks.values().find(|drive| drive.member.uuid == label.disk());
                former_self
                    .map_or(Ok(()), |drive| self.check_abandoned_is_spare(drive, state.is_writable))
                    .with_context(|| {
                        format!("{name} would be formatted, since a forced start gave it up")
                    })?;
            }
            (None, None) => {}
        }
        let placed =
            state.disks.values().map(|it| tiers::Placed::new(&it.member, !it.is_working()));
        let replicas = self.cluster.replicas_here(state.contents.default_replicas);
        tiers::assign(vec![&mut candidate.spec], placed.collect(), replicas);
        let id = self.join(candidate)?;
        self.remember_pool();
        Ok(id)
    }

    fn check_abandoned_is_spare(&self, drive: &MemberDisk, is_writable: bool) -> Result<()> {
        ensure!(is_writable, "it may hold the only copy of a vDisk that is offline");
        Ok(drive.check_not_missed(first_at_risk(&self.status().vdisks).as_deref())?)
    }

    pub(super) fn identify(&self, findings: &Arc<Findings>) -> Result<Option<DiskId>> {
        let identity: Result<_, Refusal> =
            self.control.get(DiskCommand::Identify(findings.clone()));
        identity.map_err(|refusal| match refusal {
            Refusal::OtherPool { .. } | Refusal::Diverged { .. } => {
                anyhow!("{refusal}: {WIPE_ADVICE}")
            }
            _ => refusal.into(),
        })
    }

    /// What follows a disk's return.
    pub(super) fn put_to_use(&self) {
        self.control.tell(DiskCommand::AwaitVotes);
        self.remember_pool();
        self.control.tell(VdiskCommand::OpenAll);
    }

    pub(super) fn bring_back(
        &self,
        id: DiskId,
        findings: Arc<Findings>,
        mut candidate: Candidate,
    ) -> Result<()> {
        let (device, path) = (candidate.materialize()?, candidate.spec.name.clone());
        let command = DiskCommand::Reattach { disk: id, path, findings };
        self.control.ask_with::<()>(Some(device.clone()), command)?;
        info!(disk = %id, path = candidate.spec.name, "a disk is back");
        self.enlist(id, device, &candidate.spec);
        Ok(())
    }

    pub fn find_disk(&self, name: &DiskName) -> Result<DiskId> {
        let DiskName { typed, absolute } = name;
        let drives = self.control.disks();
        let real_path = fs::canonicalize(absolute).ok();
        let by_id = |it: &MemberDisk| {
            [it.member.id.to_string(), it.member.uuid.to_string()].contains(typed)
        };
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
