//! What each vDisk's groups need, so that none of its clones is less safe than it asks to be.

use catalog::{Stage, VDisk};
use rustc_hash::FxHashMap;

use crate::shard::VdiskId;

/// For each source, the most that its clones ask for, however indirect they are.
pub struct Replicas(FxHashMap<VdiskId, usize>);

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

#[cfg(test)]
mod tests {
    use catalog::Source;
    use serde::Deserialize;
    use serde::de::value::{Error, SeqDeserializer};
    use store::SnapshotId;
    use uuid::Uuid;

    use super::*;

    #[test]
    fn a_source_keeps_what_its_most_demanding_live_clone_asks_for() {
        let snapshot =
            SnapshotId::deserialize(SeqDeserializer::<_, Error>::new([1u32].into_iter())).unwrap();
        let vdisk = |(id, source, replicas): (u64, Option<u64>, usize)| {
            let mut vdisk = VDisk::new(String::new(), Uuid::from_u64_pair(0, id), 0, replicas);
            vdisk.source = source.map(|vdisk| Source { vdisk, snapshot });
            vdisk
        };
        let tree = [(1, None, 1), (2, Some(1), 3), (3, None, 1), (4, Some(2), 2), (5, Some(1), 1)];
        let mut vdisks = tree.map(vdisk);
        let each = |all: &[VDisk; 5]| all.each_ref().map(|it| Replicas::kept(all).of(it));
        assert_eq!(each(&vdisks), [3, 3, 1, 2, 1]);
        vdisks[1].stage = Stage::Deleted;
        assert_eq!(each(&vdisks), [2, 2, 1, 2, 1]);
    }
}
