//! A pool whose disks and vDisks are spread over several nodes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use placement_core::NodeId;

use super::{Pool, SpaceForecast, locked};
use crate::geometry::{GROUP_BLOCKS, PROBE_AREA};

/// Each other node's space forecast, and whether it has groups to move.
pub(super) type Peers = BTreeMap<NodeId, (SpaceForecast, bool)>;

impl Pool {
    /// One node's view of a cluster's disks. Its stores get every slot by a
    /// [`SlotRequest`](crate::SlotRequest), spread replicas over nodes and racks, and answer a read
    /// only once it is [confirmed](crate::Store::handle_confirmed).
    ///
    /// Here [`allow_allocation`](Self::allow_allocation) concerns this node's disks alone.
    pub fn shared(home: NodeId) -> Arc<Self> {
        Self::at(Some(home), GROUP_BLOCKS)
    }

    /// Whether every vDisk's slots are known, as far as this node's stores need to care.
    pub fn admits_writes(&self) -> bool {
        self.home.is_some() || self.allocation_is_allowed()
    }

    /// Of the vDisks that are open on this node.
    pub fn own_space_forecast(&self) -> SpaceForecast {
        self.space_forecasts.without(locked(&self.peers).values().map(|(forecast, _)| forecast))
    }

    pub fn set_peer_space_forecast(&self, node: NodeId, forecast: SpaceForecast, is_moving: bool) {
        let mut peers = locked(&self.peers);
        let peer = peers.entry(node).or_default();
        self.space_forecasts.replace(&mut peer.0, forecast);
        peer.1 = is_moving;
    }

    pub(super) fn peers_are_moving(&self) -> bool {
        locked(&self.peers).values().any(|(_, is_moving)| *is_moving)
    }

    /// Makes background work yield to another node's hosts.
    pub fn note_host_activity(&self) {
        self.host_activity.fetch_add(1, Relaxed);
    }

    /// The bytes of a disk that belong to nobody, and that any node may probe.
    pub fn probe_area(&self) -> Range<u64> {
        self.slot_bytes().saturating_sub(PROBE_AREA.end - PROBE_AREA.start)..self.slot_bytes()
    }
}
