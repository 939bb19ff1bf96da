//! In a cluster a vDisk's exports stay, while its volume comes and goes.

use store::VolumeKey;
use store::catalog::VDisk;
use vdisk::Paths;

use super::exports::Front;
use super::{Retirement, Stage};
use crate::shard::messages::Command;
use crate::shard::turn::Shard;
use crate::shard::{Event, VdiskId};

impl Shard {
    pub fn show_vdisk(&mut self, record: VDisk, paths: Paths) {
        let vdisk = record.id;
        let front = self.vdisks.fronts.entry(vdisk).or_insert_with(|| Front::new(record.clone()));
        front.paths = Some(paths);
        self.update_exports(record);
        self.list_vdisk(vdisk);
    }

    pub fn hide_vdisk(&mut self, vdisk: VdiskId) {
        self.close_exports(vdisk, |_| true);
        self.vdisks.fronts.remove(&vdisk);
        self.commons.listening_shard().send(Command::List(vdisk, Vec::new()));
    }

    pub fn release_vdisk(&mut self, vdisk: VdiskId) {
        match self.vdisks.volume(vdisk) {
            Some(_) => self.vdisks.retire(Some(vdisk), Retirement::Release),
            None => self.commons.announce(Event::Closed { vdisk }),
        }
    }

    pub fn abandon_vdisk(&mut self, vdisk: VdiskId) {
        self.release_vdisk(vdisk);
        if let Some(volume) = self.vdisks.volume(vdisk) {
            self.leave_exports(vdisk);
            self.begin_leaving(volume);
            self.store.abandon_volume(volume);
        }
    }

    /// Holds new requests, and says whether those under way have all been answered.
    pub(super) fn release_exports(&mut self, vdisk: VdiskId) -> bool {
        self.lift_limits(vdisk, |_| true);
        let exports = self.vdisks.exports(vdisk).iter();
        exports.filter(|export| !self.hosts.release_export(export.key)).count() == 0
    }

    pub(super) fn leave_exports(&mut self, vdisk: VdiskId) {
        for export in self.vdisks.fronts.get_mut(&vdisk).into_iter().flat_map(|it| &mut it.exports)
        {
            if let Some(lane) = export.lane.take() {
                self.hosts.leave_export(export.key);
                self.requests.close_lane(&mut self.store, lane);
            }
        }
    }

    pub(super) fn begin_leaving(&mut self, volume: VolumeKey) {
        if std::mem::replace(&mut self.vdisks[volume].stage, Stage::Leaving) != Stage::Leaving {
            self.requests.close_lane(&mut self.store, self.vdisks[volume].transfer_lane);
        }
    }

    /// For a stop: closes the exports of vDisks that are not open here, once their requests end.
    pub(super) fn close_forwarding_exports(&mut self) {
        for vdisk in self.vdisks.fronts.keys().copied().collect::<Vec<_>>() {
            if self.vdisks.volume(vdisk).is_none() && self.drain_exports(vdisk, |_| true) {
                self.close_exports(vdisk, |_| true);
            }
        }
    }
}
