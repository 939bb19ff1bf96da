//! Chooses the nodes that confirm this one's reads.

use super::Reconciler;
use crate::kv::Transaction;
use crate::records::{Key, NodeNumber, NodeRecord};

impl<Edit: Copy + PartialEq> Reconciler<Edit> {
    pub(super) fn witnesses(&self) -> &[NodeNumber] {
        self.view
            .nodes
            .get(&self.own.node)
            .and_then(|own| own.witnesses.last())
            .map_or(&[], Vec::as_slice)
    }

    /// The next nodes in the ring that hold a lease, those that answer first. There are enough that
    /// reads, and a takeover, outlast as many lost nodes as the data does.
    fn wanted_witnesses(&self, now_ns: u64) -> Vec<NodeNumber> {
        let replicas = self.view.vdisks.values().map(|it| it.vdisk.replicas).max().unwrap_or(0);
        let mut others: Vec<_> =
            self.neighbors.each.iter().filter(|(node, _)| self.is_alive(**node)).collect();
        others.sort_by_key(|&(&node, it)| (it.is_deaf(now_ns), node.wrapping_sub(self.own.node)));
        let mut wanted: Vec<_> =
            others.iter().take(2 * replicas.max(2) - 2).map(|it| *it.0).collect();
        wanted.sort_unstable();
        wanted
    }

    /// A change takes two steps, so that a new owner allows for whichever set is in use.
    pub(super) fn draft_witnesses(&self, now_ns: u64) -> Option<Transaction> {
        let own = self.view.nodes.get(&self.own.node).filter(|_| self.view.is_running(self.own))?;
        let witnesses = match (&own.witnesses[..], self.wanted_witnesses(now_ns)) {
            ([_, .., last], _) => vec![last.clone()],
            ([only], wanted) if *only == wanted => return None,
            (sets, wanted) => [sets, &[wanted]].concat(),
        };
        let mut draft = self.view.draft();
        draft.put(Key::Node(self.own.node), &NodeRecord { witnesses, ..own.clone() });
        draft.finish()
    }
}
