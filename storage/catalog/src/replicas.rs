//! What each vDisk's groups need, so that none of its clones is less safe than it asks to be.

use rustc_hash::FxHashMap;

use super::vdisks::{Stage, VDisk};

/// For each source, the most that its clones ask for, however indirect they are.
pub struct Replicas(FxHashMap<u64, usize>);

impl Replicas {
    /// Sources come before their clones, so one pass from the end does it.
    pub fn kept<'a>(
        vdisks: impl IntoIterator<Item = &'a VDisk, IntoIter: DoubleEndedIterator>,
    ) -> Self {
        let mut kept = Self(FxHashMap::default());
        for (clone, source) in vdisks.into_iter().rev().filter_map(|it| Some((it, it.source?))) {
            let wanted = kept.of(clone);
            let most = kept.0.entry(source.vdisk).or_default();
            *most = wanted.max(*most);
        }
        kept
    }

    pub fn of(&self, vdisk: &VDisk) -> usize {
        let own = if vdisk.stage == Stage::Deleted { 1 } else { vdisk.replicas };
        self.0.get(&vdisk.id).map_or(own, |&wanted| own.max(wanted))
    }
}
