//! Which images of a vDisk hosts can reach.

use std::sync::Arc;

use store::SnapshotId;
use store::catalog::{Stage as Life, VDisk};
use vdisk::{Access, LaneKey, Limits, Paths};

use super::{Retirement, Vdisks};
use crate::api::{ImageName, export_name};
use crate::shard::hosts::{Description, ExportKey, Listing};
use crate::shard::messages::Command;
use crate::shard::requests::Route;
use crate::shard::turn::{Phase, Shard};
use crate::shard::{AttachedHost, Image, Obstacle, VdiskId};

#[derive(Clone, Copy)]
pub(super) struct OpenExport {
    pub snapshot: Option<SnapshotId>,
    pub key: ExportKey,
    /// `None` while it has no volume.
    pub lane: Option<LaneKey>,
}

/// A vDisk as hosts meet it. On a single node it lasts as long as the volume is open.
pub(super) struct Front {
    record: VDisk,
    /// `None` outside a cluster.
    pub paths: Option<Paths>,
    /// Each is made when a host first asks for it.
    pub exports: Vec<OpenExport>,
    /// What is about to be deleted. `None` is the whole vDisk.
    barred: Vec<Option<SnapshotId>>,
}

impl Front {
    pub fn new(record: VDisk) -> Self {
        Self { record, paths: None, exports: Vec::new(), barred: Vec::new() }
    }
}

/// What hosts are told of the vDisk or of a snapshot, unless it is hidden from them.
fn describe<'a>(
    prefix: &str,
    record: &'a VDisk,
    snapshot: Option<SnapshotId>,
) -> Option<Description<'a>> {
    let record = Some(record).filter(|it| it.stage == Life::Complete)?;
    let image = Image { vdisk: record.id, snapshot };
    let (snapshot, uuid, size_bytes, reservations) = match snapshot {
        None => (None, record.uuid, record.size_bytes, &record.reservations),
        Some(id) => {
            let it = record.snapshot(id)?;
            (Some(it.name.as_deref()?), it.uuid, it.size_bytes, &it.reservations)
        }
    };
    let name = export_name(prefix, &record.name, snapshot);
    Some(Description { image, name, uuid, size_bytes, reservations })
}

impl Vdisks {
    pub fn access(&self, image: Image) -> Option<&Access> {
        Some(&self.fronts.get(&image.vdisk)?.record.access)
    }

    pub fn export(&self, image: Image) -> Option<ExportKey> {
        Some(self.exports(image.vdisk).iter().find(|it| it.snapshot == image.snapshot)?.key)
    }

    pub(super) fn exports(&self, vdisk: VdiskId) -> &[OpenExport] {
        self.fronts.get(&vdisk).map_or(&[], |front| &front.exports)
    }
}

impl Shard {
    fn is_ready(&self, Image { vdisk, snapshot }: Image) -> bool {
        let Some(Front { paths, barred, .. }) = self.vdisks.fronts.get(&vdisk) else {
            return false;
        };
        let entry = self.vdisks.entry(vdisk);
        let is_up = match paths {
            None => entry.is_some_and(|entry| entry.is_in_service()),
            Some(_) => self.phase == Phase::Serving,
        };
        let is_rolling_back = snapshot.is_none() && entry.is_some_and(|it| it.rollback.is_some());
        is_up && !is_rolling_back && !barred.contains(&None) && !barred.contains(&snapshot)
    }

    /// The export that serves an image, if it can take hosts now.
    pub fn export_of(&mut self, image: Image) -> Option<ExportKey> {
        let image = Some(image).filter(|&image| self.is_ready(image))?;
        self.vdisks.export(image).or_else(|| self.open_export(image))
    }

    fn open_export(&mut self, Image { vdisk, snapshot }: Image) -> Option<ExportKey> {
        let Front { record, paths, exports, .. } = self.vdisks.fronts.get_mut(&vdisk)?;
        let description = describe(&self.commons.name_prefix, record, snapshot)?;
        let reservations = description.reservations;
        let key = self.hosts.open_export(description, self.now_ns);
        paths.iter().for_each(|it| self.hosts.configure_export(key, record, reservations, it));
        exports.push(OpenExport { snapshot, key, lane: None });
        self.serve_exports(vdisk);
        Some(key)
    }

    /// Gives the volume, if it is in service, to each export that lacks it.
    pub(super) fn serve_exports(&mut self, vdisk: VdiskId) {
        let Some(volume) = self.vdisks.volume_in_service(vdisk) else { return };
        let Vdisks { entries, fronts, .. } = &mut self.vdisks;
        let Some((entry, front)) = entries[volume.index()].as_ref().zip(fronts.get_mut(&vdisk))
        else {
            return;
        };
        let record = &entry.vdisk.record;
        for OpenExport { snapshot, key, lane } in &mut front.exports {
            if let (None, Some(description)) =
                (*lane, describe(&self.commons.name_prefix, record, *snapshot))
            {
                let lane = *lane.insert(self.requests.scheduler.open_lane());
                self.requests.scheduler.set_limits(lane, front.record.limits, self.now_ns);
                let route = Route { volume, snapshot: *snapshot, lane };
                self.hosts.serve_export(*key, route, description.reservations);
            }
        }
        if !front.exports.is_empty() {
            self.tell_usage(volume);
        }
    }

    pub(super) fn update_exports(&mut self, record: VDisk) {
        let vdisk = record.id;
        let Some(front) = self.vdisks.fronts.get_mut(&vdisk) else { return };
        let old = std::mem::replace(&mut front.record, record);
        let (record, mut hidden) = (&front.record, Vec::new());
        for &OpenExport { snapshot, key, lane } in &front.exports {
            match (describe(&self.commons.name_prefix, record, snapshot), &front.paths) {
                (None, _) => hidden.push(snapshot),
                (Some(it), Some(paths)) => {
                    self.hosts.configure_export(key, record, it.reservations, paths)
                }
                (Some(_), None) => {}
            }
            if let Some(lane) = lane {
                self.requests.scheduler.set_limits(lane, record.limits, self.now_ns);
            }
            if record.access != old.access {
                self.hosts.enforce(key, &record.access, self.now_ns);
            }
            if snapshot.is_none() && record.size_bytes != old.size_bytes {
                self.hosts.set_size_bytes(key, record.size_bytes);
            }
        }
        self.close_exports(vdisk, |snapshot| hidden.contains(&snapshot));
        self.serve_exports_left_out(vdisk);
    }

    /// A snapshot may have been shown, and attached, before the volume's record had it.
    fn serve_exports_left_out(&mut self, vdisk: VdiskId) {
        if self.vdisks.exports(vdisk).iter().any(|export| export.lane.is_none()) {
            self.serve_exports(vdisk);
        }
    }

    /// Takes no more commands, and says whether those already taken have all been answered.
    pub(super) fn drain_exports(
        &mut self,
        vdisk: VdiskId,
        which: impl Fn(Option<SnapshotId>) -> bool,
    ) -> bool {
        self.lift_limits(vdisk, &which);
        let exports = self.vdisks.exports(vdisk).iter().filter(|it| which(it.snapshot));
        exports.filter(|export| !self.hosts.drain_export(export.key)).count() == 0
    }

    /// A low limit could drag out the last requests for minutes.
    pub(super) fn lift_limits(
        &mut self,
        vdisk: VdiskId,
        which: impl Fn(Option<SnapshotId>) -> bool,
    ) {
        let exports = self.vdisks.exports(vdisk).iter().filter(|it| which(it.snapshot));
        for lane in exports.filter_map(|export| export.lane) {
            self.requests.scheduler.set_limits(lane, Limits::NONE, self.now_ns);
        }
    }

    pub(super) fn close_exports(
        &mut self,
        vdisk: VdiskId,
        which: impl Fn(Option<SnapshotId>) -> bool,
    ) {
        let Some(front) = self.vdisks.fronts.get_mut(&vdisk) else { return };
        for export in front.exports.extract_if(.., |it| which(it.snapshot)) {
            self.hosts.close_export(export.key, self.now_ns);
            export.lane.into_iter().for_each(|it| self.requests.close_lane(&mut self.store, it));
        }
    }

    pub(super) fn check_detached(
        &self,
        vdisk: VdiskId,
        which: impl Fn(Option<SnapshotId>) -> bool,
    ) -> Result<(), Obstacle> {
        let found = self.attached_hosts(vdisk).into_iter().find(|it| which(it.0));
        let Some((snapshot, host)) = found else { return Ok(()) };
        let record = &self.vdisks.fronts[&vdisk].record;
        let snapshot = snapshot.and_then(|id| record.snapshot(id)?.name.clone());
        let what = ImageName { vdisk: record.name.clone(), snapshot }.in_words();
        Err(Obstacle::Attached { what, host })
    }

    /// Hosts are looked for here, so that none can attach, and write, after the look.
    pub fn bar(&mut self, image: Image) -> Result<(), Obstacle> {
        let is_covered = |snapshot| image.snapshot.is_none() || snapshot == image.snapshot;
        self.check_detached(image.vdisk, is_covered)?;
        self.close_exports(image.vdisk, is_covered);
        if let Some(front) = self.vdisks.fronts.get_mut(&image.vdisk) {
            front.barred.push(image.snapshot);
        }
        Ok(())
    }

    pub fn unbar(&mut self, image: Image) {
        if let Some(Front { barred, .. }) = self.vdisks.fronts.get_mut(&image.vdisk)
            && let Some(index) = barred.iter().position(|&it| it == image.snapshot)
        {
            barred.swap_remove(index);
        }
        self.list_vdisk(image.vdisk);
    }

    pub(super) fn list_vdisk(&self, vdisk: VdiskId) {
        let Some(Front { record, .. }) = self.vdisks.fronts.get(&vdisk) else { return };
        // One on its way out may have been unlisted already.
        if self.vdisks.entry(vdisk).is_some_and(|it| it.retirement >= Some(Retirement::Close)) {
            return;
        }
        let snapshots = record.snapshots.iter().map(|snapshot| Some(snapshot.id));
        let access = Arc::new(record.access.clone());
        let listing = |snapshot| {
            let Description { image, name, uuid, .. } =
                describe(&self.commons.name_prefix, record, snapshot)?;
            let (access, is_ready) = (access.clone(), self.is_ready(image));
            Some(Listing { name, image, shard: self.index, device: uuid.into(), access, is_ready })
        };
        let listings = [None].into_iter().chain(snapshots).filter_map(listing).collect();
        self.commons.listening_shard().send(Command::List(vdisk, listings));
    }

    pub(super) fn attached_hosts(&self, vdisk: VdiskId) -> Vec<(Option<SnapshotId>, AttachedHost)> {
        let hosts = |&OpenExport { snapshot, key, .. }| {
            self.hosts.attached_hosts(key).into_iter().map(move |host| (snapshot, host))
        };
        self.vdisks.exports(vdisk).iter().flat_map(hosts).collect()
    }
}
