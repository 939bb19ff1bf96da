//! How the vDisks in etcd's records are related.

use catalog::VDisk;

use crate::View;
use crate::records::FamilyId;

impl View {
    /// A vDisk's source, that one's source, and so on.
    pub fn ancestors_of<'a>(&'a self, vdisk: &VDisk) -> impl Iterator<Item = &'a VDisk> + use<'a> {
        let source = |clone: &VDisk| Some(&self.vdisks.get(&clone.source?.vdisk)?.vdisk);
        std::iter::successors(source(vdisk), move |clone| source(clone))
    }

    /// A clone begins in its source's family, and leaves it as soon as it can. A vDisk that has no
    /// record is a family of its own.
    pub fn family_of(&self, vdisk: u64) -> FamilyId {
        self.vdisks.get(&vdisk).map_or(vdisk, |record| record.family)
    }
}
