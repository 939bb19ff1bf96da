//! The rules that the disks of a new group must satisfy.

use std::fmt;

use smart_default::SmartDefault;

use crate::disk::Usage;
use crate::{DiskId, FaultDomain, Location, NodeId, RackId, Tier};

/// What the disks of a new group must satisfy. Setting a rule again replaces it.
///
/// ```
/// use placement_core::{DiskId, FaultDomain, NodeId, ReplicaRequest};
///
/// let request = ReplicaRequest::new(3)
///     .fault_domain(FaultDomain::Node)
///     .preferring_nodes(&[NodeId(0)])
///     .excluding_disks(&[DiskId(5)]);
/// ```
#[derive(Clone, Copy, SmartDefault)]
#[must_use]
pub struct ReplicaRequest<'a> {
    pub(crate) count: usize,
    pub(crate) tier: Option<Tier>,
    pub(crate) fault_domain: FaultDomain,
    #[default(0.95)]
    fullness_limit: f64,
    pub(crate) preferred_nodes: &'a [NodeId],
    excluded_disks: &'a [DiskId],
    excluded_nodes: &'a [NodeId],
    excluded_racks: &'a [RackId],
    predicate: Option<&'a dyn Fn(DiskId) -> bool>,
}

impl<'a> ReplicaRequest<'a> {
    /// Asks for `count` different disks, each under 95% full, on the lowest tier that has them.
    pub fn new(count: usize) -> Self {
        Self { count, ..Self::default() }
    }

    /// Uses only this tier.
    pub fn tier(self, tier: Tier) -> Self {
        Self { tier: Some(tier), ..self }
    }

    /// Puts each replica in a different one of these.
    pub fn fault_domain(self, fault_domain: FaultDomain) -> Self {
        Self { fault_domain, ..self }
    }

    /// Uses only disks that are less full than this. At 1.0 one free slot is enough.
    pub fn fullness_limit(self, fraction: f64) -> Self {
        Self { fullness_limit: fraction, ..self }
    }

    /// Takes as many replicas from these nodes as the other rules allow.
    pub fn preferring_nodes(self, nodes: &'a [NodeId]) -> Self {
        Self { preferred_nodes: nodes, ..self }
    }

    /// Never uses these disks.
    pub fn excluding_disks(self, disks: &'a [DiskId]) -> Self {
        Self { excluded_disks: disks, ..self }
    }

    /// Never uses disks on these nodes.
    pub fn excluding_nodes(self, nodes: &'a [NodeId]) -> Self {
        Self { excluded_nodes: nodes, ..self }
    }

    /// Never uses disks in these racks.
    pub fn excluding_racks(self, racks: &'a [RackId]) -> Self {
        Self { excluded_racks: racks, ..self }
    }

    /// Uses only disks for which this is true. It may be asked about a disk more than once.
    pub fn predicate(self, predicate: &'a dyn Fn(DiskId) -> bool) -> Self {
        Self { predicate: Some(predicate), ..self }
    }

    pub(crate) fn allows(&self, disk: DiskId, location: Location) -> bool {
        self.tier.is_none_or(|tier| tier == location.tier)
            && !self.excluded_disks.contains(&disk)
            && !self.excluded_nodes.contains(&location.node)
            && !self.excluded_racks.contains(&location.rack)
            && self.predicate.is_none_or(|predicate| predicate(disk))
    }

    pub(crate) fn fits(&self, usage: Usage) -> bool {
        usage.free() > 0 && usage.fraction() < self.fullness_limit
    }
}

impl fmt::Debug for ReplicaRequest<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("ReplicaRequest").field("count", &self.count))
            .field("tier", &self.tier)
            .field("fault_domain", &self.fault_domain)
            .finish_non_exhaustive()
    }
}
