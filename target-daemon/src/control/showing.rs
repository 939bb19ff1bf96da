//! Keeps this node's exports, and its list of the others' disks, in step with etcd.

use std::collections::HashMap;

use cluster::kv::Revision;
use cluster::records::Key;
use store::Root;
use store::catalog::VDisk;

use super::{Drive, Ledger};
use crate::shard::{Paths, VdiskId};

#[derive(Default)]
pub(super) struct Shown {
    /// All of it has been acted on.
    revision: Revision,
    shape_version: Option<u64>,
    /// What the shards were last told, without the root, and the revision that that was of.
    vdisks: HashMap<VdiskId, (Revision, VDisk, Paths)>,
}

impl Ledger {
    pub fn has_acted_on(&mut self, revision: Revision) -> bool {
        self.ownership().shown.revision >= revision
    }

    pub(super) fn show_view(&mut self) {
        let Some(cluster) = &mut self.cluster else { return };
        let (view, shown) = (cluster.reconciler.view(), &mut cluster.shown);
        let has_new_shape =
            shown.shape_version.replace(view.shape_version) != Some(view.shape_version);
        if shown.revision == view.revision && !has_new_shape {
            return;
        }
        let nodes: Vec<_> = view.nodes.keys().copied().collect();
        let mut records: Vec<_> = view.vdisks.values().collect();
        records.sort_by_cached_key(|record| view.depth_of(&record.vdisk));
        let mut is_complete = true;
        for record in records {
            let (id, family) = (record.vdisk.id, view.families.get(&record.family));
            let (revision, last) = (view.revision_of(Key::Vdisk(id)), shown.vdisks.get(&id));
            let owner = family.and_then(|family| family.owner).map(|owner| owner.node);
            if last.is_some_and(|(at, _, paths)| {
                *at == revision && paths.owner == owner && paths.nodes == nodes
            }) {
                continue;
            }
            // The volume must grow before hosts are told that it has.
            if last.is_some() && self.news.iter().any(|(_, news)| news.vdisk() == id) {
                is_complete = false;
                continue;
            }
            let (mut vdisk, paths) = (record.vdisk.clone(), Paths { nodes: nodes.clone(), owner });
            vdisk.root = Root::default();
            if last.is_none_or(|(_, old, old_paths)| (old, old_paths) != (&vdisk, &paths)) {
                self.shards.show_vdisk(vdisk.clone(), paths.clone());
            }
            shown.vdisks.insert(id, (revision, vdisk, paths));
        }
        if is_complete {
            shown.revision = view.revision;
        }
        let deleted = shown.vdisks.extract_if(|id, _| !view.vdisks.contains_key(id));
        // Its owner forgets it once its volume has gone.
        let foreign: Vec<_> =
            deleted.map(|(id, _)| id).filter(|id| !self.phases.contains_key(id)).collect();
        foreign.into_iter().for_each(|id| self.forget_vdisk(id));
        if has_new_shape {
            self.list_foreign_drives();
        }
    }

    fn list_foreign_drives(&mut self) {
        let Some(cluster) = &self.cluster else { return };
        let (view, disks) = (cluster.reconciler.view(), self.pool.disks());
        (cluster.note_members)(view);
        let mut known: HashMap<_, _> =
            self.drives.extract_if(.., |_, drive| drive.node.is_some()).collect();
        for (&node, record) in view.nodes.iter().filter(|(node, _)| **node != cluster.node.number())
        {
            for member in record.disks.iter().cloned() {
                let Some(disk) = disks.iter().find(|disk| disk.id() == member.id) else { continue };
                let verdicts =
                    known.remove(&member.id).map(|drive| drive.verdicts).unwrap_or_default();
                let drive =
                    Drive { node: Some(node), verdicts, ..Drive::new(member, disk.clone()) };
                self.drives.insert(drive.member.id, drive);
            }
        }
        let foreign = self.drives.values().filter(|drive| drive.node.is_some());
        self.catalog.set_foreign_tiers(
            foreign.map(|it| (it.member.tier_rank, it.member.tier.clone())).collect(),
        );
    }
}
