//! In a shared pool, what vDisks ask of the nodes that have the disks: slots, and bids for them.

use std::collections::VecDeque;

use placement_core::bidding::NegotiatingGroups;
use placement_core::{DiskId, FaultDomain, Tier};
use slab::Slab;

use super::members::Members;
use super::placement::Wish;
use crate::format::GroupId;
use crate::interface::{SlotRequest, Tender, VolumeKey};

/// What a slot is asked for.
#[derive(Clone, Copy)]
pub(crate) enum Grantee {
    NewGroup(GroupId),
    Copy,
}

#[derive(Default)]
pub(crate) struct SlotRequests {
    requests: VecDeque<SlotRequest>,
    grants: Slab<(VolumeKey, DiskId, Grantee)>,
    tenders: VecDeque<Tender>,
    open_tenders: Slab<(VolumeKey, GroupId)>,
}

impl SlotRequests {
    pub fn push(&mut self, request: SlotRequest) {
        self.requests.push_back(request);
    }

    pub fn poll(&mut self) -> Option<SlotRequest> {
        self.requests.pop_front()
    }

    pub(super) fn ask(&mut self, volume: VolumeKey, disk: DiskId, grantee: Grantee) {
        let token = self.grants.insert((volume, disk, grantee)) as u64;
        self.push(SlotRequest::Grant { volume, disk, token });
    }

    pub(super) fn end_grant(&mut self, token: u64) -> (VolumeKey, DiskId, Grantee) {
        self.grants.remove(token as usize)
    }

    /// The group's salt picks the negotiating group, among those of the tier.
    pub(super) fn call_for_bids(
        &mut self,
        members: &Members,
        asker: (VolumeKey, GroupId),
        (salt, tier): (u64, Tier),
        wish: &Wish,
    ) {
        let on_tier =
            members.open().map(|it| (it.id(), it.location())).filter(|it| it.1.tier == tier);
        let groups = NegotiatingGroups::new(on_tier, NegotiatingGroups::USUAL_SIZE);
        let suits = |id: &DiskId| {
            !wish.avoid.contains(id) && members.get(*id).is_some_and(|it| it.offers(wish.purpose))
        };
        let disks = groups.of(salt).iter().copied().filter(|(id, _)| suits(id)).collect();
        let fault_domain = match members.spread() {
            spread if spread.racks >= wish.count => FaultDomain::Rack,
            spread if spread.nodes >= wish.count => FaultDomain::Node,
            _ => FaultDomain::Disk,
        };
        let token = self.open_tenders.insert(asker) as u64;
        self.tenders.push_back(Tender { token, replicas: wish.count, fault_domain, disks });
    }

    pub fn poll_tender(&mut self) -> Option<Tender> {
        self.tenders.pop_front()
    }

    pub fn end_tender(&mut self, token: u64) -> (VolumeKey, GroupId) {
        self.open_tenders.remove(token as usize)
    }
}
