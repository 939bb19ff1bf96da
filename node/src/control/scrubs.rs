//! One scrub of the whole pool at a time.

use std::collections::BTreeSet;

use catalog::Catalog;
use store::ScrubReport;
use tracing::info;

use crate::shard::VdiskId;

#[derive(Debug, Clone, Default, getset::CopyGetters)]
pub struct Scrubs {
    running: Option<Run>,
    #[getset(get_copy = "pub")]
    completed: u64,
    #[getset(get_copy = "pub")]
    last: Option<ScrubReport>,
}

#[derive(Debug, Clone)]
struct Run {
    unfinished: BTreeSet<VdiskId>,
    so_far: ScrubReport,
    /// What the catalog had mended when this scrub began.
    earlier_mended_pieces: u64,
}

fn mended_pieces(catalog: &Catalog) -> u64 {
    catalog.contents().members.iter().map(|member| catalog.mended_pieces(member.id)).sum()
}

impl Scrubs {
    /// Of the scrub that is running, if one is.
    pub fn unfinished(&self) -> Option<&BTreeSet<VdiskId>> {
        self.running.as_ref().map(|run| &run.unfinished)
    }

    pub(super) fn begin(&mut self, catalog: &mut Catalog, unfinished: BTreeSet<VdiskId>) {
        info!("a scrub has begun");
        catalog.scrub();
        let (so_far, earlier_mended_pieces) = (Default::default(), mended_pieces(catalog));
        self.running = Some(Run { unfinished, so_far, earlier_mended_pieces });
    }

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

    pub(super) fn finish_if_done(&mut self, catalog: &mut Catalog, unix_seconds: u64) {
        let is_done = |run: &mut Run| run.unfinished.is_empty() && !catalog.is_scrubbing();
        let Some(run) = self.running.take_if(is_done) else { return };
        let mut so_far = run.so_far;
        so_far.mended_blocks += mended_pieces(catalog).saturating_sub(run.earlier_mended_pieces);
        let ScrubReport { checked_bytes, mended_blocks, unreadable_blocks, .. } = so_far;
        info!(checked_bytes, mended_blocks, unreadable_blocks, "the scrub has ended");
        catalog.set_last_scrub(unix_seconds);
        self.completed += 1;
        self.last = Some(so_far);
    }
}
