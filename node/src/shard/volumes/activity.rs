//! What hosts have done with one vDisk since it was opened here.

use api::Latencies;
use store::VolumeReport;
use vdisk::Charge;

use crate::shard::commands::VdiskId;
use crate::shard::reports::{Counters, Freshness, VdiskActivity};

/// A report takes time for every group, so one that is not urgent waits in proportion.
pub const REST_PER_GROUP_NS: u64 = 100_000;

#[derive(Default, getset::Getters)]
pub struct Activity {
    counters: Counters,
    errors: u64,
    changes: u64,
    #[getset(get = "pub")]
    latencies: Latencies,
    /// The store's last report, and until when it counts as recent.
    last_report: Option<(VolumeReport, u64)>,
}

impl Activity {
    #[inline]
    pub fn count(&mut self, charge: Charge, is_ok: bool, elapsed_ns: u64) {
        self.errors += u64::from(!is_ok);
        self.changes += u64::from(is_ok && charge.is_write());
        if is_ok && charge.bytes() > 0 {
            self.counters.count(charge.is_write(), charge.bytes().into(), elapsed_ns);
            self.latencies.record(charge.is_write(), elapsed_ns);
        }
    }

    pub fn count_rollback(&mut self) {
        self.changes += 1;
    }

    /// It lists no hosts.
    pub fn report(
        &mut self,
        vdisk: VdiskId,
        freshness: Freshness,
        ask_store: impl FnOnce() -> VolumeReport,
        now_ns: u64,
    ) -> VdiskActivity {
        self.last_report.take_if(|it| freshness == Freshness::Exact || it.1 <= now_ns);
        let (store, _) = self.last_report.get_or_insert_with(|| {
            let report = ask_store();
            let until_ns = now_ns + report.groups * REST_PER_GROUP_NS;
            (report, until_ns)
        });
        let (store, &mut Self { counters, errors, changes, .. }) = (store.clone(), self);
        VdiskActivity { vdisk, store, counters, errors, changes, hosts: Vec::new() }
    }
}
