//! Keeps this node's exports, and its list of the others' disks, in step with etcd.

use std::collections::BTreeMap;

use catalog::VDisk;
use cluster::View;
use cluster::kv::Revision;
use cluster::records::{Key, NodeNumber};
use store::Root;
use vdisk::Paths;

use super::Decision;
use crate::control::vdisks::Vdisks;
use crate::shard::VdiskId;

#[derive(Default, getset::CopyGetters)]
pub(super) struct Exports {
    /// All of it has been acted on.
    #[getset(get_copy = "pub")]
    revision: Revision,
    shape_version: Option<u64>,
    /// What the shards were last told, without the root, and the revision that that was of.
    shown: BTreeMap<VdiskId, (Revision, VDisk, Paths)>,
}

impl Exports {
    /// What the shards were last told of a vDisk.
    pub fn last_shown(&self, id: VdiskId) -> Option<(VDisk, Paths)> {
        self.shown.get(&id).map(|(_, vdisk, paths)| (vdisk.clone(), paths.clone()))
    }

    pub fn follow(&mut self, view: &View, own: NodeNumber, vdisks: &Vdisks) -> Vec<Decision> {
        let has_new_shape =
            self.shape_version.replace(view.shape_version) != Some(view.shape_version);
        let mut updates = Vec::new();
        if self.revision == view.revision && !has_new_shape {
            return updates;
        }
        let nodes: Vec<_> = view.nodes.keys().copied().collect();
        let mut records: Vec<_> = view.vdisks.values().collect();
        records.sort_by_cached_key(|record| view.depth_of(&record.vdisk));
        let mut is_complete = true;
        for record in records {
            let (id, owner) = (record.vdisk.id, view.owner_of(record.vdisk.id));
            let (revision, last) = (view.revision_of(Key::Vdisk(id)), self.shown.get(&id));
            if last.is_some_and(|(at, _, it)| {
                *at == revision && it.owner == owner && it.nodes == nodes
            }) {
                continue;
            }
            // The volume must grow before hosts are told that it has.
            if last.is_some() && vdisks.has_uncommitted_change(id) {
                is_complete = false;
                continue;
            }
            let (mut vdisk, paths) = (record.vdisk.clone(), Paths { nodes: nodes.clone(), owner });
            vdisk.root = Root::default();
            if last.is_none_or(|(_, old, old_paths)| (old, old_paths) != (&vdisk, &paths)) {
                updates.push(Decision::Export(vdisk.clone().into(), paths.clone()));
            }
            self.shown.insert(id, (revision, vdisk, paths));
        }
        if is_complete {
            self.revision = view.revision;
        }
        let deleted = self.shown.extract_if(.., |id, _| !view.vdisks.contains_key(id));
        // Its owner forgets it once its volume has gone.
        let foreign = deleted.map(|(id, _)| id).filter(|id| !vdisks.phases().contains_key(id));
        updates.extend(foreign.map(Decision::Forget));
        if has_new_shape {
            let others = view.nodes.iter().filter(|(node, _)| **node != own);
            let disks =
                others.flat_map(|(&node, it)| it.disks.iter().map(move |it| (node, it.clone())));
            updates.push(Decision::Peers(view.addresses(), disks.collect()));
        }
        updates
    }
}
