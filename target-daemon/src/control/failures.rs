//! Taking this node's disks out of service, and having the catalog remember why.

use anyhow::{Result, ensure};
use block::DiskError;
use placement_core::DiskId;
use store::DiskState;
use store::catalog::Failure;
use tracing::error;

use super::{Drive, Ledger};
use crate::shard::Pulse;

fn write_failure(error: Option<DiskError>) -> String {
    error.map_or("a write failed".into(), |error| format!("a write failed: {error}"))
}

impl Drive {
    /// Why a failed disk is out of service.
    pub fn failure(&self) -> String {
        let recorded = || Some(self.member.condition.failure()?.reason.clone());
        self.reason.clone().or_else(recorded).unwrap_or_else(|| write_failure(self.disk.failure()))
    }
}

impl Ledger {
    pub(super) fn handle_write_failure(&mut self, id: DiskId, error: DiskError) {
        self.shards.note_error(id);
        self.fail(id, write_failure(Some(error)));
    }

    pub fn fail(&mut self, id: DiskId, reason: String) {
        let path = self.catalog.contents().member(id).map(|member| &member.path);
        let drive = self.drives.get_mut(&id);
        if drive.as_ref().is_some_and(|drive| !drive.is_working()) {
            return;
        }
        error!(disk = %id, path, "the disk is out of service, because {reason}");
        self.catalog.detach(id);
        if let Some(drive) = drive {
            drive.reason = Some(reason);
            self.pool.set_state(id, DiskState::Failed);
        }
    }

    /// Checks that the catalog would go on without `disks`. A node does even without any.
    pub fn check_dispensable(&self, disks: &[DiskId]) -> Result<()> {
        ensure!(
            self.cluster.is_some() || self.catalog.could_commit_without(disks),
            "too few disks would be left to record a change"
        );
        Ok(())
    }

    /// Shards fail disks too, so this follows their states.
    pub(super) fn record_failures(&mut self) {
        let has_failed = |drive: &&Drive| {
            drive.node.is_none() && !drive.is_in_transit && drive.disk.state() == DiskState::Failed
        };
        for drive in self.drives.values().filter(has_failed) {
            let (id, disk) = (drive.member.id, &drive.disk);
            let failure = Failure {
                reason: drive.failure(),
                errors: self.shards.close_device(id),
                bad_blocks: disk.bad_blocks(),
                mended_blocks: disk.mended_blocks(),
            };
            self.catalog.fail(id, failure);
        }
    }

    /// Of the shards' requests and the catalog's.
    fn pulse(&self, id: DiskId) -> Pulse {
        let (mut pulse, (is_waiting, ended)) = (self.shards.pulse(id), self.catalog.activity(id));
        pulse.writes.is_waiting |= is_waiting;
        pulse.writes.ended += ended;
        pulse
    }

    /// Whether a disk that is out of service has yet to end a request, which might still land.
    pub fn still_hangs(&self, id: DiskId) -> bool {
        self.shards.close_device(id);
        let Pulse { reads, writes } = self.pulse(id);
        reads.is_waiting || writes.is_waiting
    }

    /// Call a few times a second. While a disk is silent, all are made to write.
    pub fn watch_disks(&mut self) {
        let watched = self.drives.iter().filter(|(_, it)| it.node.is_none() && it.is_working());
        let pulses = watched.map(|(&id, _)| (id, self.pulse(id))).collect();
        self.watchdog.observe(&pulses, self.now_ns);
        if !self.watchdog.suspects().is_empty() {
            self.catalog.ping();
        }
    }
}
