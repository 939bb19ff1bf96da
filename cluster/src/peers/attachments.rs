//! Keeps each of the store's vDisks attached to every node, and tells each what it holds.

use std::collections::{BTreeMap, BTreeSet};

use placement_core::DiskId;
use store::{Holdings, Store, VolumeEpoch, VolumeKey};

use crate::kv::Revision;
use crate::records::NodeNumber;
use crate::slot_allocator::FencingToken;
use crate::wire::notes::Order;

/// Keeps a claim well within one frame.
pub(super) const SLOTS_PER_CLAIM: usize = 16 << 10;

/// Each with the node that it is for, in the order of sending.
pub(super) type Orders = Vec<(NodeNumber, Order)>;
/// Open volumes, each with the nodes that it has yet to tell what it holds.
pub(super) type Unsettled = Vec<(VolumeKey, Vec<NodeNumber>)>;

struct Attachment {
    volume: VolumeKey,
    token: FencingToken,
    attached: BTreeSet<NodeNumber>,
    /// The nodes that have been told what it holds, over the present connection.
    settled: BTreeSet<NodeNumber>,
}

#[derive(Default)]
pub(super) struct Attachments {
    /// By `VolumeKey::index`.
    volumes: BTreeMap<usize, Attachment>,
    epochs_version: Option<u64>,
}

impl Attachments {
    pub fn handle_connected(&mut self) {
        self.epochs_version = None;
    }

    pub fn handle_closed(&mut self, node: NodeNumber) {
        for attachment in self.volumes.values_mut() {
            attachment.attached.remove(&node);
            attachment.settled.remove(&node);
        }
    }

    pub fn vdisk(&self, volume: VolumeKey) -> Option<u64> {
        Some(self.volumes.get(&volume.index())?.token.vdisk)
    }

    pub fn settled_vdisk(&self, volume: VolumeKey, node: NodeNumber) -> Option<u64> {
        let attachment = self.volumes.get(&volume.index())?;
        attachment.settled.contains(&node).then_some(attachment.token.vdisk)
    }

    /// Whether a vDisk or a connection has come or changed since the last call.
    pub fn take_change(&mut self, store: &Store) -> bool {
        let version = store.epochs_version();
        self.epochs_version.replace(version) != Some(version)
    }

    /// Detaches the vDisks that the store has lost, and attaches the rest to each of `nodes`.
    pub fn follow(
        &mut self,
        store: &Store,
        nodes: &[NodeNumber],
        known_at: Revision,
        next_serial: impl Fn() -> u64,
    ) -> (Orders, Unsettled) {
        let (mut orders, mut unsettled) = (Orders::new(), Unsettled::new());
        let epochs: BTreeMap<_, _> =
            store.volume_epochs().map(|it| (it.volume.index(), it)).collect();
        let is_gone = |index: &usize, Attachment { token, .. }: &mut Attachment| {
            epochs.get(index).is_none_or(|it| (it.id, it.epoch) != (token.vdisk, token.epoch))
        };
        for (_, Attachment { token, attached, .. }) in self.volumes.extract_if(.., is_gone) {
            let detach = |node| (node, Order::Detach { vdisk: token.vdisk });
            orders.extend(attached.into_iter().map(detach));
        }
        for (index, VolumeEpoch { volume, id: vdisk, epoch, is_open, .. }) in epochs {
            let Attachment { volume, token, attached, settled } =
                self.volumes.entry(index).or_insert(Attachment {
                    volume,
                    token: FencingToken { vdisk, epoch, serial: 0, known_at },
                    attached: BTreeSet::new(),
                    settled: BTreeSet::new(),
                });
            for &node in nodes.iter().filter(|&&node| attached.insert(node)) {
                let token = FencingToken { serial: next_serial(), ..*token };
                orders.push((node, Order::Attach(token)));
            }
            let untold = nodes.iter().copied().filter(|node| is_open && !settled.contains(node));
            unsettled.push((*volume, untold.collect()));
        }
        (orders, unsettled)
    }

    /// Tells each of `nodes` which of its slots the volume holds.
    pub fn settle(
        &mut self,
        store: &mut Store,
        volume: VolumeKey,
        nodes: &[NodeNumber],
        node_of: impl Fn(DiskId) -> Option<NodeNumber>,
    ) -> Orders {
        let mut orders = Orders::new();
        let Some(attachment) = self.volumes.get_mut(&volume.index()).filter(|_| !nodes.is_empty())
        else {
            return orders;
        };
        attachment.settled.extend(nodes);
        let (vdisk, Holdings { sure, unsure }) = (attachment.token.vdisk, store.holdings(volume));
        for (is_sure, slots) in [(true, sure), (false, unsure)] {
            let mut by_node = BTreeMap::<_, Vec<_>>::new();
            slots.into_iter().for_each(|it| by_node.entry(node_of(it.0)).or_default().push(it));
            for &node in nodes {
                let slots = by_node.remove(&Some(node)).unwrap_or_default();
                for slots in slots.chunks(SLOTS_PER_CLAIM) {
                    orders.push((node, Order::Claim { vdisk, is_sure, slots: slots.to_vec() }));
                }
            }
        }
        orders.extend(nodes.iter().map(|&node| (node, Order::Settle { vdisk })));
        orders
    }

    pub fn drop_unsure(&self, volume: VolumeKey) -> Orders {
        let Some(Attachment { token, settled, .. }) = self.volumes.get(&volume.index()) else {
            return Orders::new();
        };
        settled.iter().map(|&node| (node, Order::DropUnsure { vdisk: token.vdisk })).collect()
    }
}
