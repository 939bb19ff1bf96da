//! Calls for bids on a new group's slots.

use std::collections::VecDeque;

use placement_core::bidding::NegotiatingGroups;
use placement_core::{DiskId, FaultDomain, Tier};
use slab::Slab;

use super::{Shard, Wish};
use crate::format::GroupId;
use crate::{Tender, VolumeKey};

#[derive(Default)]
pub(crate) struct Bids {
    pub tenders: VecDeque<Tender>,
    pub open: Slab<(VolumeKey, GroupId)>,
}

impl Shard {
    /// The group's salt picks the negotiating group, among those of the tier.
    pub fn call_for_bids(
        &mut self,
        asker: (VolumeKey, GroupId),
        salt: u64,
        tier: Tier,
        wish: &Wish,
    ) {
        let members = self
            .disks()
            .iter()
            .filter(|it| it.location().tier == tier && it.state().takes_groups());
        let groups = NegotiatingGroups::new(
            members.map(|it| (it.id(), it.location())),
            NegotiatingGroups::USUAL_SIZE,
        );
        let suits = |id: &DiskId| {
            !wish.avoid.contains(id) && self.disk(*id).is_some_and(|it| it.offers(wish.purpose))
        };
        let disks = groups.of(salt).iter().copied().filter(|(id, _)| suits(id)).collect();
        let fault_domain = match self.space.spread {
            spread if spread.racks >= wish.count => FaultDomain::Rack,
            spread if spread.nodes >= wish.count => FaultDomain::Node,
            _ => FaultDomain::Disk,
        };
        let bids = self.bids.as_mut().expect("the policy is to bid");
        let token = bids.open.insert(asker) as u64;
        bids.tenders.push_back(Tender { token, replicas: wish.count, fault_domain, disks });
    }
}
