//! Taking snapshots, and rolling back to them.

use crossbeam_channel::{Sender, bounded};
use store::catalog::Stage as Life;
use store::{SnapshotId, VolumeKey};

use super::Stage;
use crate::shard::turn::Shard;
use crate::shard::{Cut, Image, Obstacle, VdiskId};

/// A snapshot that is not yet durable.
pub(super) struct PendingCut {
    snapshot: SnapshotId,
    durable: Sender<()>,
}

pub(super) struct Rollback {
    /// `None` empties the vDisk.
    to: Option<SnapshotId>,
    has_begun: bool,
    reply: Option<Sender<Result<(), Obstacle>>>,
}

impl Shard {
    fn steady_volume(&self, vdisk: VdiskId) -> Result<VolumeKey, Obstacle> {
        let volume = self.vdisks.volume_in_service(vdisk).ok_or(Obstacle::OutOfService)?;
        match self.vdisks[volume].rollback {
            Some(_) => Err(Obstacle::RollingBack),
            None => Ok(volume),
        }
    }

    pub fn cut(&mut self, vdisk: VdiskId) -> Result<Cut, Obstacle> {
        let volume = self.steady_volume(vdisk)?;
        let (snapshot, entry) = (self.store.snapshot(volume)?, &mut self.vdisks[volume]);
        let (sender, durable) = bounded(1);
        entry.cuts.push(PendingCut { snapshot, durable: sender });
        Ok(Cut { snapshot, size_bytes: entry.vdisk.record.size_bytes, durable })
    }

    pub(super) fn end_cut(&mut self, volume: VolumeKey, snapshot: SnapshotId) {
        for cut in self.vdisks[volume].cuts.extract_if(.., |cut| cut.snapshot == snapshot) {
            _ = cut.durable.send(());
        }
    }

    /// For a snapshot that the catalog never had.
    pub fn abandon_cut(&mut self, vdisk: VdiskId, snapshot: SnapshotId) {
        // It may have reached etcd after all, and the vDisk have been opened again with it.
        let is_unlisted =
            |&it: &VolumeKey| self.vdisks[it].vdisk.record.snapshot(snapshot).is_none();
        if let Some(volume) = self.vdisks.volume_in_service(vdisk).filter(is_unlisted) {
            self.vdisks[volume].cuts.retain(|cut| cut.snapshot != snapshot);
            self.store.drop_snapshot(volume, snapshot);
        }
    }

    /// Hosts are looked for here, where none can attach between the look and the rollback.
    pub fn roll_back(&mut self, to: Image, reply: Sender<Result<(), Obstacle>>) {
        let detached = |volume| self.check_detached(to.vdisk, |it| it.is_none()).map(|()| volume);
        let volume = self.steady_volume(to.vdisk).and_then(detached);
        match volume {
            Ok(volume) => self.plan_rollback(volume, to.snapshot, Some(reply)),
            Err(obstacle) => _ = reply.send(Err(obstacle)),
        }
    }

    /// A deleted vDisk is kept for its snapshots alone. A crash may have kept it from being emptied.
    pub(super) fn empty_if_deleted(&mut self, volume: VolumeKey) {
        let entry = &self.vdisks[volume];
        if entry.vdisk.record.stage == Life::Deleted && entry.stage == Stage::Open {
            self.plan_rollback(volume, None, None);
        }
    }

    fn plan_rollback(
        &mut self,
        volume: VolumeKey,
        to: Option<SnapshotId>,
        reply: Option<Sender<Result<(), Obstacle>>>,
    ) {
        self.vdisks[volume].rollback = Some(Rollback { to, has_begun: false, reply });
        self.vdisks.has_chores = true;
        self.list_vdisk(self.vdisks[volume].id());
    }

    /// Returns false while a rollback still waits: the writes of a host that has left must not land
    /// after it.
    pub(super) fn try_rolling_back(&mut self, volume: VolumeKey) -> bool {
        let Some(Rollback { to, has_begun: false, .. }) = self.vdisks[volume].rollback else {
            return true;
        };
        let vdisk = self.vdisks[volume].id();
        let is_head = |snapshot: Option<SnapshotId>| snapshot.is_none();
        if !self.drain_exports(vdisk, is_head) || !self.vdisks[volume].cuts.is_empty() {
            return false;
        }
        self.close_exports(vdisk, is_head);
        self.store.roll_back(volume, to);
        self.vdisks[volume].changes += 1;
        self.vdisks[volume].rollback.iter_mut().for_each(|rollback| rollback.has_begun = true);
        true
    }

    pub(super) fn end_rollback(&mut self, volume: VolumeKey) {
        let reply = self.vdisks[volume].rollback.take().and_then(|rollback| rollback.reply);
        self.list_vdisk(self.vdisks[volume].id());
        reply.into_iter().for_each(|reply| _ = reply.send(Ok(())));
    }
}
