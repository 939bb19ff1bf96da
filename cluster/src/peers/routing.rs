//! Sends the store's requests for slots and for I/O to the nodes that have the disks.

use block::DiskError;
use placement_core::DiskId;
use store::{DiskRequest, SlotRequest, Store, VolumeKey};

use super::Peers;
use crate::records::NodeNumber;
use crate::wire::{Io, Order};

impl Peers {
    fn settled_vdisk(&self, volume: VolumeKey, disk: DiskId) -> Option<(u64, NodeNumber)> {
        let (primary, node) = (self.primaries.get(&volume.index())?, self.node_of(disk)?);
        primary.settled.contains(&node).then_some((primary.fencing_token.vdisk, node))
    }

    /// A claim stands for every `Free` before it, and would undo any `Grant` before it.
    pub(super) fn route_slot_requests(
        &mut self,
        store: &mut Store,
        unsettled: Vec<(VolumeKey, Vec<NodeNumber>)>,
    ) {
        let mut grants = Vec::new();
        while let Some(request) = store.poll_slot_request() {
            match request {
                SlotRequest::Grant { volume, disk, token } => grants.push((volume, disk, token)),
                SlotRequest::Free { volume, disk, slot } => {
                    if let Some((vdisk, node)) = self.settled_vdisk(volume, disk) {
                        self.order(store, node, Order::Free { vdisk, disk, slot });
                        self.hurry_ping(node);
                    }
                }
                SlotRequest::DropUnsure { volume } => {
                    let Some(primary) = self.primaries.get(&volume.index()) else { continue };
                    let vdisk = primary.fencing_token.vdisk;
                    for node in primary.settled.clone() {
                        self.order(store, node, Order::DropUnsure { vdisk });
                    }
                }
            }
        }
        unsettled.into_iter().for_each(|(volume, nodes)| self.settle(store, volume, nodes));
        for (volume, disk, token) in grants {
            let Some((vdisk, node)) = self.settled_vdisk(volume, disk) else {
                store.handle_grant(token, None);
                continue;
            };
            match self.link_to(node) {
                Some(link) => link.send_grant(vdisk, disk, token),
                None => self.order(store, node, Order::Grant { vdisk, disk, token }),
            }
        }
    }

    pub(super) fn route_disk_requests(&mut self, store: &mut Store) {
        while let Some(DiskRequest { disk, token, op, traffic, volume, .. }) =
            store.poll_disk_request()
        {
            let vdisk =
                volume.and_then(|it| Some(self.primaries.get(&it.index())?.fencing_token.vdisk));
            let io = Io { token, vdisk, disk, traffic };
            let node = self.node_of(disk).filter(|_| vdisk.is_some() == volume.is_some());
            if node == Some(self.node.number()) {
                self.serve_own(store, io, op);
            } else if let Some(link) = node.and_then(|node| self.link_to(node)) {
                link.send_io(io, op);
            } else {
                store.handle_disk_completion(token, op, Err(DiskError::Unreachable), self.now_ns);
            }
        }
    }
}
