//! Judges how long the other nodes have been out of reach.

use std::collections::BTreeMap;

use store::DiskState;
use store::time::SECOND;
use tracing::{info, warn};

use super::Reconciler;
use crate::peers::confirmations_needed;
use crate::records::NodeNumber;

/// How long a node that holds a lease has to answer, before vDisks are opened without it.
const MEETING_NS: u64 = 3 * SECOND;
/// How long writes wait for a node whose lease has not run out, sooner than have fewer replicas.
const UNREACHABLE_NS: u64 = 10 * SECOND;
/// How long an owner that peers can reach keeps its vDisks without a lease.
const LEASELESS_NS: u64 = 10 * SECOND;
/// How long a node that cannot confirm reads keeps its vDisks. It outlasts a dead witness's lease,
/// after which the node chooses another.
const ISOLATION_NS: u64 = 7 * SECOND;
/// The same when etcd is out of reach too, and so no other can be chosen.
const UTTER_ISOLATION_NS: u64 = 3 * SECOND;

#[derive(Default)]
pub(super) struct Neighbor {
    unreached_ns: Option<u64>,
    /// Its run, if it holds a lease, and since when that has been so.
    lease: (Option<u64>, u64),
    absence: Option<DiskState>,
}

impl Neighbor {
    /// Whether it has had its time to answer, and has not.
    pub fn is_deaf(&self, now_ns: u64) -> bool {
        self.unreached_ns.is_some_and(|since_ns| now_ns > since_ns.max(self.lease.1) + MEETING_NS)
    }
}

pub(super) struct Neighbors {
    grace_ns: u64,
    pub each: BTreeMap<NodeNumber, Neighbor>,
    isolated_ns: Option<u64>,
    renewed_ns: u64,
}

impl Neighbors {
    pub fn new(grace_ns: u64, now_ns: u64) -> Self {
        Self { grace_ns, each: BTreeMap::new(), isolated_ns: None, renewed_ns: now_ns }
    }
}

impl<Edit: Copy + PartialEq> Reconciler<Edit> {
    /// Call each time that etcd has renewed this node's lease.
    pub fn handle_lease_renewed(&mut self, now_ns: u64) {
        self.neighbors.renewed_ns = now_ns;
    }

    /// Whether too few witnesses answer for any read to be confirmed.
    pub(super) fn is_isolated(&self) -> bool {
        self.neighbors.isolated_ns.is_some()
    }

    pub(super) fn must_withdraw(&self, now_ns: u64) -> bool {
        let has_etcd = now_ns < self.neighbors.renewed_ns + UTTER_ISOLATION_NS;
        let timeout_ns = if has_etcd { ISOLATION_NS } else { UTTER_ISOLATION_NS };
        self.neighbors.isolated_ns.is_some_and(|since_ns| now_ns > since_ns + timeout_ns)
    }

    /// Of an owner whose lease has ended. After an outage of etcd all have, for a moment.
    pub(super) fn has_given_up_on(&self, node: NodeNumber, now_ns: u64) -> bool {
        self.neighbors.each.get(&node).is_none_or(|neighbor| {
            let (run, since_ns) = neighbor.lease;
            run.is_some() || neighbor.unreached_ns.is_some() || now_ns > since_ns + LEASELESS_NS
        })
    }

    pub(super) fn has_met_neighbors(&self, now_ns: u64) -> bool {
        let is_awaited = |it: &Neighbor| {
            it.lease.0.is_some() && it.unreached_ns.is_some() && !it.is_deaf(now_ns)
        };
        !self.neighbors.each.values().any(is_awaited)
    }

    pub(super) fn watch_neighbors(&mut self, now_ns: u64) {
        let reached = self.witnesses().iter().filter(|&&node| self.node.reaches(node)).count();
        let is_isolated = reached < confirmations_needed(self.witnesses().len());
        let Neighbors { grace_ns, each, isolated_ns, .. } = &mut self.neighbors;
        *isolated_ns = is_isolated.then(|| isolated_ns.unwrap_or(now_ns));
        each.retain(|node, _| self.view.nodes.contains_key(node));
        for (&node, record) in self.view.nodes.iter().filter(|(node, _)| **node != self.own.node) {
            let neighbor = each
                .entry(node)
                .or_insert(Neighbor { unreached_ns: Some(now_ns), ..Neighbor::default() });
            let run = self.view.alive.get(&node).map(|alive| alive.run);
            if neighbor.lease.0 != run {
                neighbor.lease = (run, now_ns);
            }
            if self.node.reaches(node) {
                if neighbor.unreached_ns.take().is_some() {
                    info!(node = record.name, "in touch with a node");
                }
                neighbor.absence = None;
                continue;
            }
            if neighbor.unreached_ns.is_none() {
                warn!(node = record.name, "lost touch with a node");
            }
            let waited_ns = now_ns - *neighbor.unreached_ns.get_or_insert(now_ns);
            // A node that is cut off must not take the others for dead, and write alone.
            let is_away = run.is_none()
                || (waited_ns > UNREACHABLE_NS && !is_isolated)
                || neighbor.absence.is_some();
            let absence = is_away.then_some(if waited_ns > *grace_ns {
                DiskState::Missing
            } else {
                DiskState::Away
            });
            if std::mem::replace(&mut neighbor.absence, absence) != absence
                && absence == Some(DiskState::Missing)
            {
                warn!(node = record.name, "a node has not come back, so its replicas are rebuilt");
            }
            self.node.set_absence(node, absence.unwrap_or(DiskState::Unreachable));
        }
    }
}
