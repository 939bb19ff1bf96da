//! Judges how long the other nodes have been out of reach, and chooses those that confirm reads.

use std::collections::BTreeMap;

use store::DiskState;
use store::time::SECOND;
use tracing::{info, warn};

use crate::draft::Draft;
use crate::kv::Transaction;
use crate::records::{Key, NodeNumber, NodeRecord, Owner, confirmations_needed};
use crate::{LocalNode, View};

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
struct Neighbor {
    unreached_ns: Option<u64>,
    /// Its run, if it holds a lease, and since when that has been so.
    lease: (Option<u64>, u64),
    absence: Option<DiskState>,
}

impl Neighbor {
    /// Whether it has had its time to answer, and has not.
    fn is_deaf(&self, now_ns: u64) -> bool {
        self.unreached_ns.is_some_and(|since_ns| now_ns > since_ns.max(self.lease.1) + MEETING_NS)
    }
}

pub(super) struct Neighbors {
    own: Owner,
    grace_ns: u64,
    each: BTreeMap<NodeNumber, Neighbor>,
    isolated_ns: Option<u64>,
    renewed_ns: u64,
}

impl Neighbors {
    pub fn new(own: Owner, grace_ns: u64, now_ns: u64) -> Self {
        Self { own, grace_ns, each: BTreeMap::new(), isolated_ns: None, renewed_ns: now_ns }
    }

    pub fn handle_lease_renewed(&mut self, now_ns: u64) {
        self.renewed_ns = now_ns;
    }

    /// Whether too few witnesses answer for any read to be confirmed.
    pub fn is_isolated(&self) -> bool {
        self.isolated_ns.is_some()
    }

    pub fn must_withdraw(&self, now_ns: u64) -> bool {
        let has_etcd = now_ns < self.renewed_ns + UTTER_ISOLATION_NS;
        let timeout_ns = if has_etcd { ISOLATION_NS } else { UTTER_ISOLATION_NS };
        self.isolated_ns.is_some_and(|since_ns| now_ns > since_ns + timeout_ns)
    }

    /// Of an owner whose lease has ended. After an outage of etcd all have, for a moment.
    pub fn has_given_up_on(&self, node: NodeNumber, now_ns: u64) -> bool {
        self.each.get(&node).is_none_or(|neighbor| {
            let (run, since_ns) = neighbor.lease;
            run.is_some() || neighbor.unreached_ns.is_some() || now_ns > since_ns + LEASELESS_NS
        })
    }

    /// Whether every node that holds a lease answers.
    pub fn are_in_touch(&self) -> bool {
        self.each.values().all(|it| it.lease.0.is_none() || it.unreached_ns.is_none())
    }

    pub fn have_been_met(&self, now_ns: u64) -> bool {
        let is_awaited = |it: &Neighbor| {
            it.lease.0.is_some() && it.unreached_ns.is_some() && !it.is_deaf(now_ns)
        };
        !self.each.values().any(is_awaited)
    }

    pub fn watch(&mut self, view: &View, local: &LocalNode, now_ns: u64) {
        let witnesses = view.witnesses_of(self.own.node).map_or(&[][..], Vec::as_slice);
        let reached = witnesses.iter().filter(|&&node| local.reaches(node)).count();
        let is_isolated = reached < confirmations_needed(witnesses.len());
        self.isolated_ns = is_isolated.then(|| self.isolated_ns.unwrap_or(now_ns));
        self.each.retain(|node, _| view.nodes.contains_key(node));
        for (&node, record) in view.nodes.iter().filter(|(node, _)| **node != self.own.node) {
            let new = Neighbor { unreached_ns: Some(now_ns), ..Neighbor::default() };
            let neighbor = self.each.entry(node).or_insert(new);
            let run = view.alive.get(&node).map(|alive| alive.run);
            if neighbor.lease.0 != run {
                neighbor.lease = (run, now_ns);
            }
            if local.reaches(node) {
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
            let is_lost = waited_ns > self.grace_ns;
            let absence =
                is_away.then_some(if is_lost { DiskState::Missing } else { DiskState::Away });
            if std::mem::replace(&mut neighbor.absence, absence) != absence
                && absence == Some(DiskState::Missing)
            {
                warn!(node = record.name, "a node has not come back, so its replicas are rebuilt");
            }
            local.set_absence(node, absence.unwrap_or(DiskState::Unreachable));
        }
    }

    /// The next nodes in the ring that hold a lease, those that answer first. There are enough that
    /// reads, and a takeover, outlast as many lost nodes as the data does.
    fn wanted_witnesses(&self, view: &View, now_ns: u64) -> Vec<NodeNumber> {
        let mut others: Vec<_> =
            self.each.iter().filter(|(node, _)| view.is_alive(**node)).collect();
        others.sort_by_key(|&(&node, it)| (it.is_deaf(now_ns), node.wrapping_sub(self.own.node)));
        let mut wanted: Vec<_> =
            others.iter().take(2 * view.most_replicas() - 2).map(|it| *it.0).collect();
        wanted.sort_unstable();
        wanted
    }

    /// A change takes two steps, so that a new owner allows for whichever set is in use. The
    /// second waits while the earlier sets may have roots that etcd lacks.
    pub fn draft_witnesses(
        &self,
        view: &View,
        may_have_roots: bool,
        now_ns: u64,
    ) -> Option<Transaction> {
        let own = view.nodes.get(&self.own.node).filter(|_| view.is_running(self.own))?;
        let witnesses = match (&own.witnesses[..], self.wanted_witnesses(view, now_ns)) {
            ([_, .., last], _) if !may_have_roots => vec![last.clone()],
            ([.., last], wanted) if *last == wanted => return None,
            (sets, wanted) => {
                let earlier = sets.iter().filter(|it| **it != wanted).cloned();
                earlier.chain([wanted.clone()]).collect()
            }
        };
        let mut draft = Draft::new(view);
        draft.put(Key::Node(self.own.node), &NodeRecord { witnesses, ..own.clone() });
        draft.finish()
    }
}
