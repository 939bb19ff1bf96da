//! Takes families that have no owner, fences their last primary, and lets families go.

use std::collections::BTreeMap;

use store::time::SECOND;

use super::Reconciler;
use super::holding::Stage;
use crate::draft::Draft;
use crate::kv::{Revision, Transaction};
use crate::peers::confirmations_needed;
use crate::records::{FamilyId, FamilyRecord, Key, NodeNumber, NodeStage};
use crate::sabotage::Bug;

/// How long a family waits for the node that should take it. Then any may.
const SUCCESSOR_TIMEOUT_NS: u64 = 3 * SECOND;

type Loads = BTreeMap<NodeNumber, usize>;

fn least_loaded(loads: &mut Loads, but: Option<NodeNumber>) -> Option<NodeNumber> {
    let (&node, load) = loads.iter_mut().filter(|it| Some(*it.0) != but).min_by_key(|it| *it.1)?;
    *load += 1;
    Some(node)
}

impl<Edit: Copy + PartialEq> Reconciler<Edit> {
    fn takes_vdisks(&self, node: NodeNumber) -> bool {
        self.is_alive(node) && self.view.nodes[&node].stage == NodeStage::Active
    }

    pub(super) fn has_other_successors(&self) -> bool {
        self.view.alive.keys().any(|&node| node != self.own.node && self.takes_vdisks(node))
    }

    /// How many families each node that takes any has, or is about to get.
    fn loads(&self) -> Loads {
        let takers = self.view.alive.keys().filter(|&&node| self.takes_vdisks(node));
        let mut loads: Loads = takers.map(|&node| (node, 0)).collect();
        for family in self.view.families.values() {
            let node = family.owner.map(|owner| owner.node).or(family.successor);
            node.and_then(|node| loads.get_mut(&node)).into_iter().for_each(|load| *load += 1);
        }
        loads
    }

    /// Whether the primary can confirm no read once every node that `knows` has heard of a takeover.
    fn is_fenced_by(
        &self,
        primary: Option<NodeNumber>,
        knows: impl Fn(NodeNumber) -> bool,
    ) -> bool {
        let Some((primary, record)) = primary.and_then(|it| Some((it, self.view.nodes.get(&it)?)))
        else {
            return true;
        };
        let outvotes = |witnesses: &Vec<NodeNumber>| {
            let is_unaware =
                |node: &&NodeNumber| !knows(**node) && self.view.nodes.contains_key(node);
            witnesses.iter().filter(is_unaware).count() < confirmations_needed(witnesses.len())
        };
        knows(primary) || record.witnesses.iter().all(outvotes)
    }

    fn wants_owner(&self, id: FamilyId, family: &FamilyRecord, now_ns: u64) -> bool {
        let is_ownerless = family.owner.is_none_or(|owner| {
            let is_importing =
                self.view.nodes.get(&owner.node).is_some_and(|it| it.stage == NodeStage::Importing);
            !is_importing
                && owner != self.own
                && !(self.view.is_running(owner) && self.is_alive(owner.node))
                && self.has_given_up_on(owner.node, now_ns)
        });
        is_ownerless && !self.holdings.contains_key(&id)
    }

    pub(super) fn draft_ownership(&mut self, now_ns: u64) -> Option<Transaction> {
        let orphans =
            self.view.families.iter().filter(|(id, it)| self.wants_owner(**id, it, now_ns));
        let since = |(&id, _)| (id, self.orphaned_ns.get(&id).copied().unwrap_or(now_ns));
        self.orphaned_ns = orphans.map(since).collect();
        let (mut draft, mut loads) = (self.view.draft(), self.loads());
        self.draft_holdings(&mut draft, &mut loads);
        if self.view.is_running(self.own) && !self.is_leaving && !self.is_isolated() {
            self.draft_takeovers(&mut draft, &mut loads, now_ns);
        }
        draft.finish()
    }

    fn draft_holdings(&self, draft: &mut Draft, loads: &mut Loads) {
        let own = Some(self.own.node);
        for (&id, holding) in &self.holdings {
            let record = self.view.families.get(&id).filter(|it| it.owner == Some(self.own));
            let Some(&record) = record.filter(|it| it.epoch == holding.epoch && !draft.is_full())
            else {
                continue;
            };
            let taken_at: Revision = self.view.revision_of(Key::Family(id));
            let is_fenced = || {
                self.is_fenced_by(record.primary, |node| self.node.revision_of(node) >= taken_at)
                    || Bug::ServeBeforeThePrimaryIsFenced.is_planted()
            };
            if holding.is_over() {
                let successor = holding.successor.or_else(|| least_loaded(loads, own)).or(own);
                let primary = record.primary.filter(|_| record.primary != own);
                draft.put(
                    Key::Family(id),
                    &FamilyRecord { epoch: record.epoch + 1, owner: None, primary, successor },
                );
            } else if holding.stage == Stage::Taken && record.primary != own && is_fenced() {
                draft.put(Key::Family(id), &FamilyRecord { primary: own, ..record });
            }
        }
    }

    /// Every node works out the same successors, so they seldom race.
    fn draft_takeovers(&self, draft: &mut Draft, loads: &mut Loads, now_ns: u64) {
        let own = self.own.node;
        for (&id, &since_ns) in &self.orphaned_ns {
            let record = self.view.families[&id];
            let expected = record.owner.map(|owner| owner.node).or(record.successor);
            let successor = expected
                .filter(|&node| self.takes_vdisks(node))
                .or_else(|| least_loaded(loads, None));
            // A drained node is the last resort.
            let timeout_ns = SUCCESSOR_TIMEOUT_NS * if self.takes_vdisks(own) { 1 } else { 3 };
            let is_due = successor == Some(own) || now_ns > since_ns + timeout_ns;
            // Fencing an owner that cannot then be fenced would leave the vDisks with none.
            if !is_due
                || draft.is_full()
                || !self.is_fenced_by(record.primary, |node| self.node.reaches(node))
            {
                continue;
            }
            let primary = record.primary.or(Some(own));
            let taken = FamilyRecord {
                epoch: record.epoch + 1,
                owner: Some(self.own),
                primary,
                successor: None,
            };
            draft.guard(Key::Alive(own)).put(Key::Family(id), &taken);
            if let Some(primary) =
                record.primary.filter(|&it| it != own && self.view.nodes.contains_key(&it))
            {
                draft.put(Key::Fenced(primary), &());
            }
        }
    }
}
