//! Draws the disks of a new group.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::disk::{DiskMap, Usage};
use crate::{
    DiskId, FaultDomain, Location, PlacerConfig, Policy, ReplicaRequest, Sampler, Tier,
    WeightedVector,
};

/// Why no group could be formed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SelectError {
    /// Freeing space would not help.
    #[error("{wanted} replicas need as many {domain}s on one tier, but only {found} can be used")]
    TooFewDisks {
        /// The replicas asked for.
        wanted: usize,
        /// The fault domains that pass every rule but fullness.
        found: usize,
        /// What had to differ.
        domain: FaultDomain,
    },
    /// There are enough disks, but too many are at the fullness limit.
    #[error("{wanted} replicas were asked for, but there is room for only {found}")]
    TooFull {
        /// The replicas asked for.
        wanted: usize,
        /// The fault domains that pass every rule.
        found: usize,
    },
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Member {
    pub location: Location,
    pub usage: Usage,
}

type Candidates = WeightedVector<(DiskId, f64)>;

/// Draws groups. Weights may be stale; the rules always see the present.
#[derive(Debug, Default)]
pub(crate) struct Selector {
    tiers: BTreeMap<Tier, Candidates>,
}

impl Selector {
    pub fn reweigh(
        &mut self,
        members: &DiskMap<Member>,
        config: &PlacerConfig,
        random: &mut Rng,
        mut weight: impl FnMut(DiskId, Usage) -> f64,
    ) {
        let sampler =
            if config.policy == Policy::Uniform { Sampler::Uniform } else { config.sampler };
        self.tiers.values_mut().for_each(Candidates::clear);
        for (disk, member) in members.iter() {
            let candidates = self.tiers.entry(member.location.tier).or_insert_with(|| {
                Candidates::new(|&(_, weight)| weight, sampler, random.u64(..))
                    .with_truncation_fraction(config.truncation_fraction)
            });
            candidates.push((disk, weight(disk, member.usage)));
        }
    }

    pub fn select(
        &mut self,
        members: &DiskMap<Member>,
        request: &ReplicaRequest,
        is_shunned: impl Fn(DiskId) -> bool,
    ) -> Result<Vec<DiskId>, SelectError> {
        let mut found = 0;
        for (&tier, candidates) in &mut self.tiers {
            if request.tier.is_none_or(|wanted| wanted == tier) {
                let group = draw_group(candidates, members, request, &is_shunned);
                if group.len() == request.count {
                    return Ok(group);
                }
                found = found.max(group.len());
            }
        }
        if request.count == 0 { Ok(Vec::new()) } else { Err(explain(members, request, found)) }
    }
}

fn explain(members: &DiskMap<Member>, request: &ReplicaRequest, with_room: usize) -> SelectError {
    let (wanted, domain) = (request.count, request.fault_domain);
    let mut domains: Vec<_> = (members.iter())
        .filter(|(disk, member)| request.allows(*disk, member.location))
        .map(|(disk, member)| (member.location.tier, domain.of(disk, member.location)))
        .collect();
    domains.sort_unstable();
    domains.dedup();
    let found = domains.chunk_by(|a, b| a.0 == b.0).map(<[_]>::len).max().unwrap_or(0);
    if found < wanted {
        SelectError::TooFewDisks { wanted, found, domain }
    } else {
        SelectError::TooFull { wanted, found: with_room }
    }
}

/// Draws as much of a group as one tier can give. Health comes before a preferred node.
fn draw_group(
    candidates: &mut Candidates,
    members: &DiskMap<Member>,
    request: &ReplicaRequest,
    is_shunned: impl Fn(DiskId) -> bool,
) -> Vec<DiskId> {
    let domain = |disk| members.get(disk).map(|it| request.fault_domain.of(disk, it.location));
    let mut group = Vec::with_capacity(request.count.min(candidates.len()));
    for (shunned, preferred_only) in [(false, true), (false, false), (true, true), (true, false)] {
        if preferred_only && request.preferred_nodes.is_empty() {
            continue;
        }
        while group.len() < request.count
            && let Some(&(disk, _)) = candidates.sample()
        {
            let suitable = members.get(disk).is_some_and(|&Member { location, usage }| {
                (!preferred_only || request.preferred_nodes.contains(&location.node))
                    && is_shunned(disk) == shunned
                    && request.fits(usage)
                    && request.allows(disk, location)
            });
            if suitable && group.iter().all(|&chosen| domain(chosen) != domain(disk)) {
                group.push(disk);
            }
        }
        candidates.reset();
    }
    group
}
