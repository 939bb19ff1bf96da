//! Keeps each of the store's vDisks attached to every node, and tells each what it holds.

use std::collections::{BTreeMap, BTreeSet};

use extent_store::{Holdings, Store, Tenancy, VolumeKey};

use placement_core::DiskId;

use super::Peers;
use crate::custody::Title;
use crate::records::NodeNumber;
use crate::wire::{Answer, Order};

/// Keeps a claim well within one frame.
pub(super) const SLOTS_PER_CLAIM: usize = 16 << 10;

pub(super) struct Tenant {
    volume: VolumeKey,
    pub title: Title,
    attached: BTreeSet<NodeNumber>,
    /// The nodes that have been told what it holds, over the present connection.
    pub settled: BTreeSet<NodeNumber>,
}

impl Tenant {
    pub fn forget(&mut self, node: NodeNumber) {
        self.attached.remove(&node);
        self.settled.remove(&node);
    }
}

impl Peers {
    /// A vDisk that another node owns by now, with the epoch under which it is open here. It has
    /// been suspended, and is to be abandoned.
    pub fn poll_deposed(&mut self) -> Option<(u64, u64)> {
        self.deposed.pop_front()
    }

    pub(super) fn depose(&mut self, store: &mut Store, vdisk: u64, epoch: u64) {
        let is_it = |it: &Tenancy| (it.id, it.epoch) == (vdisk, epoch);
        let tenancy = store.tenancies().find(is_it);
        if let Some(Tenancy { volume, .. }) = tenancy {
            store.suspend_volume(volume);
            self.deposed.push_back((vdisk, epoch));
        }
    }

    pub(super) fn suspend_the_deposed(&mut self, store: &mut Store) {
        for Tenancy { id: vdisk, epoch, .. } in store.tenancies().collect::<Vec<_>>() {
            if self.node.custody.is_deposed(Title { vdisk, epoch, serial: 0, known_at: 0 }) {
                self.depose(store, vdisk, epoch);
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
        match self.own_guest.obey(&self.node, &self.shelves, order) {
            Some(Answer::Granted { token, slot, .. }) => store.handle_grant(token, slot),
            Some(Answer::Deposed { vdisk, epoch }) => self.depose(store, vdisk, epoch),
            _ => {}
        }
    }

    /// Follows the store's vDisks, and attaches each wherever it is not. Returns the nodes that each
    /// open one has yet to tell what it holds.
    pub(super) fn attach_tenants(
        &mut self,
        store: &mut Store,
    ) -> Vec<(VolumeKey, Vec<NodeNumber>)> {
        let version = Some(store.tenancy_version());
        if std::mem::replace(&mut self.tenancy_version, version) == version {
            return Vec::new();
        }
        // Their titles vouch for a revision at which this node had seen no reason to suspend them.
        self.suspend_the_deposed(store);
        let tenancies: BTreeMap<_, _> =
            store.tenancies().map(|it| (it.volume.index(), it)).collect();
        let is_gone = |index: &usize, tenant: &mut Tenant| {
            tenancies
                .get(index)
                .is_none_or(|it| (it.id, it.epoch) != (tenant.title.vdisk, tenant.title.epoch))
        };
        for (_, tenant) in self.tenants.extract_if(.., is_gone).collect::<Vec<_>>() {
            let vdisk = tenant.title.vdisk;
            tenant
                .attached
                .iter()
                .for_each(|&node| self.order(store, node, Order::Detach { vdisk }));
        }
        let linked =
            self.outbound.iter().filter(|(_, it)| it.link.is_some()).map(|(&node, _)| node);
        let nodes: Vec<_> = linked.chain([self.node.number()]).collect();
        let mut unsettled = Vec::new();
        for (index, Tenancy { volume, id: vdisk, epoch, is_open, .. }) in tenancies {
            let title = Title { vdisk, epoch, serial: 0, known_at: self.revision };
            let (attached, settled) = Default::default();
            let tenant =
                self.tenants.entry(index).or_insert(Tenant { volume, title, attached, settled });
            let new: Vec<_> = nodes.iter().filter(|&&node| tenant.attached.insert(node)).collect();
            let untold =
                nodes.iter().copied().filter(|node| is_open && !tenant.settled.contains(node));
            unsettled.push((tenant.volume, untold.collect()));
            let title = tenant.title;
            for &node in new {
                let serial = self.node.next_serial();
                self.order(store, node, Order::Attach(Title { serial, ..title }));
            }
        }
        unsettled
    }

    pub(super) fn settle(&mut self, store: &mut Store, volume: VolumeKey, nodes: Vec<NodeNumber>) {
        let Some(tenant) = self.tenants.get_mut(&volume.index()).filter(|_| !nodes.is_empty())
        else {
            return;
        };
        tenant.settled.extend(&nodes);
        let (vdisk, Holdings { sure, unsure }) = (tenant.title.vdisk, store.holdings(volume));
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
