//! Which images of each vDisk hosts can reach. Exports stay, while a volume comes and goes.

use std::collections::BTreeMap;
use std::sync::Arc;

use api::{HostView, ImageName, export_name};
use catalog::{Stage as Life, VDisk};
use store::SnapshotId;
use vdisk::{Access, LaneKey, Limits, Paths};

use super::commands::{ExportKey, Image, Obstacle, VdiskId};
use super::homes::UsedBytes;
use super::hosts::{Description, Export, Exports, Hosts, Listing};
use super::io::Io;
use super::volumes::{Pending, Retirement, Volumes};

/// Some of a vDisk's images.
#[derive(Clone, Copy)]
pub enum Images {
    All(VdiskId),
    Only(Image),
}

impl Images {
    /// The vDisk without its snapshots.
    pub fn head(vdisk: VdiskId) -> Self {
        Self::Only(Image { vdisk, snapshot: None })
    }

    fn vdisk(self) -> VdiskId {
        let (Self::All(vdisk) | Self::Only(Image { vdisk, .. })) = self;
        vdisk
    }

    fn include(self, snapshot: Option<SnapshotId>) -> bool {
        !matches!(self, Self::Only(image) if image.snapshot != snapshot)
    }
}

#[derive(Clone, Copy)]
struct OpenExport {
    snapshot: Option<SnapshotId>,
    key: ExportKey,
    /// `None` while it has no volume.
    lane: Option<LaneKey>,
}

/// A vDisk as hosts meet it.
struct Shown {
    record: VDisk,
    /// Without any, it can be served only while its volume is open here.
    paths: Option<Paths>,
    /// Each is made when a host first asks for it.
    exports: Vec<OpenExport>,
    /// What is about to be deleted. `None` is the whole vDisk.
    blocked: Vec<Option<SnapshotId>>,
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

/// Joins the exports that [`Hosts`] runs to the [`Volumes`] behind them.
#[derive(Default)]
pub struct ExportTable {
    name_prefix: String,
    vdisks: BTreeMap<VdiskId, Shown>,
    is_stopping: bool,
}

impl ExportTable {
    pub fn new(name_prefix: String) -> Self {
        Self { name_prefix, ..Self::default() }
    }

    /// Takes no more hosts.
    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    pub fn access(&self, image: Image) -> Option<&Access> {
        Some(&self.vdisks.get(&image.vdisk)?.record.access)
    }

    pub fn find(&self, image: Image) -> Option<ExportKey> {
        Some(self.exports(Images::Only(image)).next()?.key)
    }

    pub fn is_exported(&self, vdisk: VdiskId) -> bool {
        self.exports(Images::All(vdisk)).next().is_some()
    }

    fn exports(&self, images: Images) -> impl Iterator<Item = &OpenExport> {
        let all = self.vdisks.get(&images.vdisk()).into_iter().flat_map(|it| &it.exports);
        all.filter(move |export| images.include(export.snapshot))
    }

    fn is_ready(&self, volumes: &Volumes, Image { vdisk, snapshot }: Image) -> bool {
        let Some(Shown { paths, blocked, .. }) = self.vdisks.get(&vdisk) else { return false };
        let has_path = paths.is_some() || volumes.in_service(vdisk).is_some();
        let is_rolling_back = snapshot.is_none() && volumes.is_rolling_back(vdisk);
        let is_blocked = blocked.contains(&None) || blocked.contains(&snapshot);
        has_path && !self.is_stopping && !is_rolling_back && !is_blocked
    }

    /// All that hosts may attach of a vDisk. `None` leaves the directory as it is.
    pub fn listings(
        &self,
        volumes: &Volumes,
        vdisk: VdiskId,
        shard: usize,
    ) -> Option<Vec<Listing>> {
        // One on its way out may have been unlisted already.
        let stays = volumes.retirement(vdisk) < Some(Retirement::Close);
        let record = &self.vdisks.get(&vdisk).filter(|_| stays)?.record;
        let snapshots = record.snapshots.iter().map(|snapshot| Some(snapshot.id));
        let access = Arc::new(record.access.clone());
        let listing = |snapshot| {
            let Description { image, name, uuid, .. } =
                describe(&self.name_prefix, record, snapshot)?;
            let (access, is_ready) = (access.clone(), self.is_ready(volumes, image));
            Some(Listing { name, image, shard, device: uuid.into(), access, is_ready })
        };
        Some([None].into_iter().chain(snapshots).filter_map(listing).collect())
    }

    /// Follow with `update`.
    pub fn show(&mut self, record: &VDisk, paths: Option<Paths>) {
        let (exports, blocked) = Default::default();
        let new = || Shown { record: record.clone(), paths: None, exports, blocked };
        self.vdisks.entry(record.id).or_insert_with(new).paths = paths;
    }

    pub fn hide(&mut self, all: &mut Exports, volumes: &mut Volumes, vdisk: VdiskId) {
        self.close(all, volumes, Images::All(vdisk));
        self.vdisks.remove(&vdisk);
    }

    /// The export that serves an image, if it can take hosts now.
    pub fn open(
        &mut self,
        all: &mut Exports,
        volumes: &mut Volumes,
        image: Image,
    ) -> Option<ExportKey> {
        let Image { vdisk, snapshot } = Some(image).filter(|&it| self.is_ready(volumes, it))?;
        if let Some(key) = self.find(image) {
            return Some(key);
        }
        let Shown { record, paths, exports, .. } = self.vdisks.get_mut(&vdisk)?;
        let description = describe(&self.name_prefix, record, snapshot)?;
        let reservations = description.reservations;
        let key = all.open(description);
        paths.iter().for_each(|it| all.touch(key).configure(it, &record.access, reservations));
        exports.push(OpenExport { snapshot, key, lane: None });
        self.serve(all, volumes, vdisk);
        Some(key)
    }

    /// Gives the volume, if it is in service, to each export that lacks it.
    pub fn serve(&mut self, all: &mut Exports, volumes: &mut Volumes, vdisk: VdiskId) {
        let Some(shown) = self.vdisks.get_mut(&vdisk) else { return };
        let lacks_it = |export: &OpenExport| export.lane.is_none();
        if !shown.exports.iter().any(lacks_it) {
            return;
        }
        let Some(record) = volumes.in_service(vdisk).cloned() else { return };
        for export in shown.exports.iter_mut().filter(|it| lacks_it(it)) {
            if let Some(description) = describe(&self.name_prefix, &record, export.snapshot) {
                let route = volumes.open_route(description.image, shown.record.limits);
                export.lane = Some(route.lane);
                all.touch(export.key).serve(route, description.reservations);
            }
        }
        self.set_used_bytes(all, vdisk, &volumes.used_bytes(vdisk).0);
    }

    pub fn set_used_bytes(&self, all: &mut Exports, vdisk: VdiskId, used: &UsedBytes) {
        for export in self.exports(Images::All(vdisk)) {
            let of_snapshot = export.snapshot.and_then(|id| used.snapshots.get(&id));
            all.touch(export.key).set_used_bytes(*of_snapshot.unwrap_or(&used.head));
        }
    }

    pub fn update<I: Io>(&mut self, hosts: &mut Hosts<I>, volumes: &mut Volumes, record: VDisk) {
        let vdisk = record.id;
        let Some(shown) = self.vdisks.get_mut(&vdisk) else { return };
        let old = std::mem::replace(&mut shown.record, record);
        let (record, mut hidden) = (&shown.record, Vec::new());
        for &OpenExport { snapshot, key, lane } in &shown.exports {
            match (describe(&self.name_prefix, record, snapshot), &shown.paths) {
                (None, _) => hidden.push(Image { vdisk, snapshot }),
                // An export keeps the name that it was opened with, and so do its hosts.
                _ if record.name != old.name => hidden.push(Image { vdisk, snapshot }),
                (Some(it), Some(paths)) => {
                    hosts.exports_mut().touch(key).configure(paths, &record.access, it.reservations)
                }
                (Some(_), None) => {}
            }
            if let Some(lane) = lane {
                volumes.set_limits(lane, record.limits);
            }
            if record.access != old.access {
                hosts.enforce(key, &record.access);
            }
            if snapshot.is_none() && record.size_bytes != old.size_bytes {
                hosts.exports_mut().touch(key).set_size_bytes(record.size_bytes);
            }
        }
        let all = hosts.exports_mut();
        hidden.into_iter().for_each(|image| self.close(all, volumes, Images::Only(image)));
        // A snapshot may have been shown, and attached, before the volume's record had it.
        self.serve(all, volumes, vdisk);
    }

    /// Hands the store each retirement and rollback whose hosts' commands have been answered: the
    /// writes of a host that has left must not land after it. Only a deletion does not wait.
    pub fn advance_pending(&mut self, all: &mut Exports, volumes: &mut Volumes) {
        if self.is_stopping {
            self.close_forwarding(all, volumes);
        }
        for (vdisk, pending) in volumes.pending() {
            let images = match pending {
                Pending::Retirement(_) => Images::All(vdisk),
                Pending::Rollback => Images::head(vdisk),
            };
            let is_release = matches!(pending, Pending::Retirement(Retirement::Release));
            let is_deletion = matches!(pending, Pending::Retirement(Retirement::Delete));
            let step = if is_release { Export::release } else { Export::drain };
            let is_idle = self.wind_down(all, volumes, images, step);
            if (is_idle || is_deletion) && volumes.may_proceed(vdisk, pending) {
                match is_release {
                    true => self.leave(all, volumes, vdisk),
                    false => self.close(all, volumes, images),
                }
                volumes.proceed(vdisk, pending);
            }
        }
    }

    /// Takes the `step` with every export, and returns whether all then say that they are idle.
    fn wind_down(
        &self,
        all: &mut Exports,
        volumes: &mut Volumes,
        images: Images,
        step: fn(&mut Export) -> bool,
    ) -> bool {
        // A low limit could drag out the last requests for minutes.
        for lane in self.exports(images).filter_map(|export| export.lane) {
            volumes.set_limits(lane, Limits::NONE);
        }
        self.exports(images).filter(|export| !step(all.touch(export.key))).count() == 0
    }

    /// Parts the exports from the volume, and keeps their hosts.
    pub fn leave(&mut self, all: &mut Exports, volumes: &mut Volumes, vdisk: VdiskId) {
        for export in self.vdisks.get_mut(&vdisk).into_iter().flat_map(|it| &mut it.exports) {
            if let Some(lane) = export.lane.take() {
                all.touch(export.key).leave();
                volumes.close_lane(lane);
            }
        }
    }

    pub fn close(&mut self, all: &mut Exports, volumes: &mut Volumes, images: Images) {
        let Some(shown) = self.vdisks.get_mut(&images.vdisk()) else { return };
        for export in shown.exports.extract_if(.., |it| images.include(it.snapshot)) {
            all.close(export.key);
            export.lane.into_iter().for_each(|lane| volumes.close_lane(lane));
        }
    }

    /// For a stop: closes the exports of vDisks that are not open here, once their requests end.
    fn close_forwarding(&mut self, all: &mut Exports, volumes: &mut Volumes) {
        for vdisk in self.vdisks.keys().copied().collect::<Vec<_>>() {
            let images = Images::All(vdisk);
            if volumes.key(vdisk).is_none() && self.wind_down(all, volumes, images, Export::drain) {
                self.close(all, volumes, images);
            }
        }
    }

    pub fn attached_hosts(
        &self,
        all: &Exports,
        images: Images,
    ) -> impl Iterator<Item = (Option<SnapshotId>, HostView)> {
        self.exports(images).flat_map(|&OpenExport { snapshot, key, .. }| {
            all.get(key).attached_hosts().map(move |host| (snapshot, host))
        })
    }

    pub fn check_detached(&self, all: &Exports, images: Images) -> Result<(), Obstacle> {
        let Some((snapshot, host)) = self.attached_hosts(all, images).next() else { return Ok(()) };
        let record = &self.vdisks[&images.vdisk()].record;
        let snapshot = snapshot.and_then(|id| record.snapshot(id)?.name.clone());
        let what = ImageName { vdisk: record.name.clone(), snapshot }.in_words();
        Err(Obstacle::Attached { what, host })
    }

    /// Hosts are looked for here, so that none can attach, and write, after the look.
    pub fn block_attach(
        &mut self,
        all: &mut Exports,
        volumes: &mut Volumes,
        image: Image,
    ) -> Result<(), Obstacle> {
        let images = image.snapshot.map_or(Images::All(image.vdisk), |_| Images::Only(image));
        self.check_detached(all, images)?;
        self.close(all, volumes, images);
        self.vdisks.entry(image.vdisk).and_modify(|shown| shown.blocked.push(image.snapshot));
        Ok(())
    }

    pub fn unblock_attach(&mut self, image: Image) {
        if let Some(Shown { blocked, .. }) = self.vdisks.get_mut(&image.vdisk)
            && let Some(index) = blocked.iter().position(|&it| it == image.snapshot)
        {
            blocked.swap_remove(index);
        }
    }
}
