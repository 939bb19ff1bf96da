//! Tells hosts and commands how much each vDisk holds.

use std::collections::BTreeMap;
use std::sync::MutexGuard;
use std::sync::atomic::Ordering::Relaxed;

use placement_core::DiskId;
use store::{SnapshotId, Usage, VolumeKey};

use super::{Entry, Stage, Vdisks};
use crate::shard::messages::Home;
use crate::shard::turn::Shard;
use crate::shard::{Freshness, VdiskActivity, VdiskId};

/// A report takes time for every group, so one that is not urgent waits in proportion.
const REST_PER_GROUP_NS: u64 = 100_000;

fn snapshot_bytes(home: &Home) -> MutexGuard<'_, BTreeMap<SnapshotId, u64>> {
    home.snapshot_bytes.lock().expect("nothing panics under this lock")
}

impl Shard {
    pub fn report_vdisks(&mut self, freshness: Freshness) -> Vec<VdiskActivity> {
        let mut volumes: Vec<_> = self.vdisks.volumes.values().copied().collect();
        volumes.retain(|&volume| self.vdisks[volume].stage == Stage::Open);
        volumes.into_iter().map(|volume| self.report_vdisk(volume, freshness)).collect()
    }

    pub fn dependants(&self, disk: DiskId, doubtful: &[DiskId]) -> Vec<VdiskId> {
        let depends = |&(_, &volume): &(&VdiskId, &VolumeKey)| {
            self.vdisks[volume].stage == Stage::Open
                && self.store.depends_on(volume, disk, doubtful)
        };
        self.vdisks.volumes.iter().filter(depends).map(|(&vdisk, _)| vdisk).collect()
    }

    fn report_vdisk(&mut self, volume: VolumeKey, freshness: Freshness) -> VdiskActivity {
        let entry = &mut self.vdisks[volume];
        entry
            .last_report
            .take_if(|(_, until_ns)| freshness == Freshness::Exact || *until_ns <= self.now_ns);
        let (store, _) = entry.last_report.get_or_insert_with(|| {
            let report = self.store.volume_report(volume);
            let until_ns = self.now_ns + report.groups * REST_PER_GROUP_NS;
            (report, until_ns)
        });
        let (store, vdisk) = (store.clone(), entry.id());
        let Entry { counters, errors, changes, .. } = *entry;
        VdiskActivity { vdisk, store, counters, errors, changes, hosts: self.attached_hosts(vdisk) }
    }

    /// Updates the usage of one vDisk.
    pub fn refresh_usage(&mut self) {
        let Vdisks { entries, volumes, fronts, usage_cursor, next_usage_ns, .. } = &mut self.vdisks;
        if self.now_ns < *next_usage_ns {
            return;
        }
        *usage_cursor = (*usage_cursor + 1) % entries.len().max(1);
        if let Some(Some(entry @ Entry { stage: Stage::Open, .. })) = entries.get(*usage_cursor)
            && (fronts.get(&entry.id()).is_some_and(|front| !front.exports.is_empty())
                || entry.homes.own.open_clones.load(Relaxed) > 0)
        {
            let volume = volumes[&entry.id()];
            self.vdisks.next_usage_ns = self.now_ns + self.tell_usage(volume) * REST_PER_GROUP_NS;
        }
    }

    /// Returns how many groups it had to look at.
    pub(super) fn tell_usage(&mut self, volume: VolumeKey) -> u64 {
        let (entry, report) = (&self.vdisks[volume], self.store.volume_report(volume));
        let source = entry.homes.source.as_ref().zip(entry.vdisk.record.source);
        let inherited =
            source.and_then(|(home, it)| snapshot_bytes(home).get(&it.snapshot).copied());
        let total = |usage: Usage| inherited.unwrap_or(0).saturating_add_signed(usage.mapped_bytes);
        let totals = BTreeMap::from_iter(report.snapshots.iter().map(|&(id, it)| (id, total(it))));
        for export in self.vdisks.exports(entry.id()) {
            let of_snapshot = export.snapshot.and_then(|id| totals.get(&id).copied());
            self.hosts.set_used_bytes(export.key, of_snapshot.unwrap_or(total(report.head)));
        }
        *snapshot_bytes(&entry.homes.own) = totals;
        report.groups
    }
}
