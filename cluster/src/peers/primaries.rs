//! Keeps each of the store's vDisks attached to every node, and tells each what it holds.

use std::collections::{BTreeMap, BTreeSet};

use placement_core::DiskId;
use store::{Holdings, Store, VolumeEpoch, VolumeKey};

use super::Peers;
use crate::records::NodeNumber;
use crate::slot_allocator::FencingToken;
use crate::wire::{Answer, Order};

/// Keeps a claim well within one frame.
pub(super) const SLOTS_PER_CLAIM: usize = 16 << 10;

pub(super) struct Primary {
    volume: VolumeKey,
    pub fencing_token: FencingToken,
    attached: BTreeSet<NodeNumber>,
    /// The nodes that have been told what it holds, over the present connection.
    pub settled: BTreeSet<NodeNumber>,
}

impl Primary {
    pub fn forget(&mut self, node: NodeNumber) {
        self.attached.remove(&node);
        self.settled.remove(&node);
    }
}

impl Peers {
    /// A vDisk that another node owns by now, with the epoch under which it is open here. It has
    /// been suspended, and is to be abandoned.
    pub fn poll_fenced(&mut self) -> Option<(u64, u64)> {
        self.fenced.pop_front()
    }

    pub(super) fn fence(&mut self, store: &mut Store, vdisk: u64, epoch: u64) {
        let is_it = |it: &VolumeEpoch| (it.id, it.epoch) == (vdisk, epoch);
        let volume_epoch = store.volume_epochs().find(is_it);
        if let Some(VolumeEpoch { volume, .. }) = volume_epoch {
            store.suspend_volume(volume);
            self.fenced.push_back((vdisk, epoch));
        }
    }

    pub(super) fn suspend_the_fenced(&mut self, store: &mut Store) {
        for VolumeEpoch { id: vdisk, epoch, .. } in store.volume_epochs().collect::<Vec<_>>() {
            if self.node.slot_allocator.is_fenced(FencingToken {
                vdisk,
                epoch,
                serial: 0,
                known_at: 0,
            }) {
                self.fence(store, vdisk, epoch);
            }
        }
    }

    pub(super) fn node_of(&self, disk: DiskId) -> Option<NodeNumber> {
        self.disks.get(&disk).map(|disk| disk.location().node.0 as NodeNumber)
    }

    pub(super) fn order(&mut self, store: &mut Store, node: NodeNumber, order: Order) {
        if node != self.node.number() {
            let now_ns = self.now_ns;
            return self.link_to(node).into_iter().for_each(|link| link.send_order(&order, now_ns));
        }
        match self.own_guest.obey(&self.node, &self.slot_tables, order) {
            Some(Answer::Granted { token, slot, .. }) => store.handle_grant(token, slot),
            Some(Answer::Fenced { vdisk, epoch }) => self.fence(store, vdisk, epoch),
            _ => {}
        }
    }

    /// Follows the store's vDisks, and attaches each wherever it is not. Returns the nodes that each
    /// open one has yet to tell what it holds.
    pub(super) fn attach_primaries(
        &mut self,
        store: &mut Store,
    ) -> Vec<(VolumeKey, Vec<NodeNumber>)> {
        let version = Some(store.epochs_version());
        if std::mem::replace(&mut self.epochs_version, version) == version {
            return Vec::new();
        }
        // Their fencing tokens vouch for a revision at which this node had seen no reason to suspend them.
        self.suspend_the_fenced(store);
        let volume_epochs: BTreeMap<_, _> =
            store.volume_epochs().map(|it| (it.volume.index(), it)).collect();
        let is_gone = |index: &usize, primary: &mut Primary| {
            volume_epochs.get(index).is_none_or(|it| {
                (it.id, it.epoch) != (primary.fencing_token.vdisk, primary.fencing_token.epoch)
            })
        };
        for (_, primary) in self.primaries.extract_if(.., is_gone).collect::<Vec<_>>() {
            let vdisk = primary.fencing_token.vdisk;
            primary
                .attached
                .iter()
                .for_each(|&node| self.order(store, node, Order::Detach { vdisk }));
        }
        let linked =
            self.outbound.iter().filter(|(_, it)| it.link.is_some()).map(|(&node, _)| node);
        let nodes: Vec<_> = linked.chain([self.node.number()]).collect();
        let mut unsettled = Vec::new();
        for (index, VolumeEpoch { volume, id: vdisk, epoch, is_open, .. }) in volume_epochs {
            let fencing_token = FencingToken { vdisk, epoch, serial: 0, known_at: self.revision };
            let (attached, settled) = Default::default();
            let primary = self.primaries.entry(index).or_insert(Primary {
                volume,
                fencing_token,
                attached,
                settled,
            });
            let new: Vec<_> = nodes.iter().filter(|&&node| primary.attached.insert(node)).collect();
            let untold =
                nodes.iter().copied().filter(|node| is_open && !primary.settled.contains(node));
            unsettled.push((primary.volume, untold.collect()));
            let fencing_token = primary.fencing_token;
            for &node in new {
                let serial = self.node.next_serial();
                self.order(store, node, Order::Attach(FencingToken { serial, ..fencing_token }));
            }
        }
        unsettled
    }

    pub(super) fn settle(&mut self, store: &mut Store, volume: VolumeKey, nodes: Vec<NodeNumber>) {
        let Some(primary) = self.primaries.get_mut(&volume.index()).filter(|_| !nodes.is_empty())
        else {
            return;
        };
        primary.settled.extend(&nodes);
        let (vdisk, Holdings { sure, unsure }) =
            (primary.fencing_token.vdisk, store.holdings(volume));
        for (is_sure, slots) in [(true, sure), (false, unsure)] {
            let mut by_node = BTreeMap::<_, Vec<_>>::new();
            slots
                .into_iter()
                .for_each(|it| by_node.entry(self.node_of(it.0)).or_default().push(it));
            for &node in &nodes {
                for slots in by_node.remove(&Some(node)).unwrap_or_default().chunks(SLOTS_PER_CLAIM)
                {
                    self.order(store, node, Order::Claim { vdisk, is_sure, slots: slots.to_vec() });
                }
            }
        }
        for node in nodes {
            self.order(store, node, Order::Settle { vdisk });
            self.hurry_ping(node);
        }
    }

    pub(super) fn hurry_ping(&mut self, node: NodeNumber) {
        self.link_to(node).into_iter().for_each(|link| link.ping_soon());
        self.tend_at_ns = 0;
    }
}
