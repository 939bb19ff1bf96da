//! One scrub of the whole pool at a time.

use std::collections::HashSet;

use store::ScrubReport;
use store::catalog::Catalog;
use tracing::info;

use super::{Ledger, Phase};
use crate::shard::VdiskId;
use crate::system::unix_seconds;

#[derive(Debug, Clone, Default)]
pub struct Scrubs {
    pub running: Option<Run>,
    pub completed: u64,
    pub last: Option<ScrubReport>,
}

#[derive(Debug, Clone)]
pub struct Run {
    pub unfinished: HashSet<VdiskId>,
    so_far: ScrubReport,
    /// What the catalog had mended when this scrub began.
    earlier_mended_pieces: u64,
}

fn mended_pieces(catalog: &Catalog) -> u64 {
    catalog.contents().members.iter().map(|member| catalog.mended_pieces(member.id)).sum()
}

impl Ledger {
    /// Starts a scrub unless one is running.
    pub fn scrub(&mut self) {
        if self.scrubs.running.is_some() {
            return;
        }
        info!("a scrub has begun");
        let online = self.phases.iter().filter(|(_, phase)| **phase == Phase::Online);
        let unfinished: HashSet<_> = online.map(|(&vdisk, _)| vdisk).collect();
        unfinished.iter().for_each(|&vdisk| self.shards.scrub_vdisk(vdisk));
        self.catalog.scrub();
        let (so_far, earlier_mended_pieces) = (Default::default(), mended_pieces(&self.catalog));
        self.scrubs.running = Some(Run { unfinished, so_far, earlier_mended_pieces });
    }
}

impl Scrubs {
    pub(super) fn note(&mut self, vdisk: VdiskId, report: &ScrubReport) {
        self.forget(vdisk);
        if let Some(Run { so_far, .. }) = &mut self.running {
            so_far.checked_bytes += report.checked_bytes;
            so_far.mended_blocks += report.mended_blocks;
            so_far.unreadable_blocks += report.unreadable_blocks;
        }
    }

    pub(super) fn forget(&mut self, vdisk: VdiskId) {
        if let Some(run) = &mut self.running {
            run.unfinished.remove(&vdisk);
        }
    }

    pub(super) fn finish_if_done(&mut self, catalog: &mut Catalog) {
        let is_done = |run: &mut Run| run.unfinished.is_empty() && !catalog.is_scrubbing();
        let Some(Run { mut so_far, earlier_mended_pieces, .. }) = self.running.take_if(is_done)
        else {
            return;
        };
        so_far.mended_blocks += mended_pieces(catalog).saturating_sub(earlier_mended_pieces);
        let ScrubReport { checked_bytes, mended_blocks, unreadable_blocks, .. } = so_far;
        info!(checked_bytes, mended_blocks, unreadable_blocks, "the scrub has ended");
        catalog.set_last_scrub(unix_seconds());
        self.completed += 1;
        self.last = Some(so_far);
    }
}
