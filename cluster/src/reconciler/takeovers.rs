//! Takes families that have no owner, fences their last primary, and lets families go.

use std::collections::BTreeMap;
use std::sync::Arc;

use store::time::SECOND;

use super::holdings::{Holdings, Situation, Transition};
use crate::draft::Draft;
use crate::kv::Transaction;
use crate::records::{
    FamilyId, FamilyRecord, Key, NodeNumber, NodeStage, Owner, confirmations_needed,
};
use crate::sabotage::Bug;
use crate::{LocalNode, View};

/// How long a family waits for the node that should take it. Then any may.
const SUCCESSOR_TIMEOUT_NS: u64 = 3 * SECOND;

type Loads = BTreeMap<NodeNumber, usize>;

fn least_loaded(loads: &mut Loads, but: Option<NodeNumber>) -> Option<NodeNumber> {
    let (&node, load) = loads.iter_mut().filter(|it| Some(*it.0) != but).min_by_key(|it| *it.1)?;
    *load += 1;
    Some(node)
}

/// How many families each node that takes any has, or is about to get.
fn loads(view: &View) -> Loads {
    let mut loads: Loads = view.takers().map(|node| (node, 0)).collect();
    for family in view.families.values() {
        let node = family.owner.map(|owner| owner.node).or(family.successor);
        node.and_then(|node| loads.get_mut(&node)).into_iter().for_each(|load| *load += 1);
    }
    loads
}

/// Whether the primary can confirm no read once every node that `knows` has heard of a takeover.
fn is_fenced_by(
    view: &View,
    primary: Option<NodeNumber>,
    knows: impl Fn(NodeNumber) -> bool,
) -> bool {
    let Some((primary, record)) = primary.and_then(|it| Some((it, view.nodes.get(&it)?))) else {
        return true;
    };
    let outvotes = |witnesses: &Vec<NodeNumber>| {
        let is_unaware = |node: &&NodeNumber| !knows(**node) && view.nodes.contains_key(node);
        witnesses.iter().filter(is_unaware).count() < confirmations_needed(witnesses.len())
    };
    knows(primary) || record.witnesses.iter().all(outvotes)
}

#[derive(derive_new::new)]
pub(super) struct Takeovers {
    own: Owner,
    node: Arc<LocalNode>,
    /// Since when each family has wanted an owner.
    #[new(default)]
    orphaned_ns: BTreeMap<FamilyId, u64>,
}

impl Takeovers {
    pub fn draft(&mut self, situation: Situation, holdings: &Holdings) -> Option<Transaction> {
        let Situation { view, neighbors, now_ns, .. } = situation;
        let is_gone = |owner: Owner| {
            view.nodes.get(&owner.node).is_none_or(|it| it.stage != NodeStage::Importing)
                && owner != self.own
                && !(view.is_running(owner) && view.is_alive(owner.node))
                && neighbors.has_given_up_on(owner.node, now_ns)
        };
        let orphans = (view.families.iter())
            .filter(|(id, it)| it.owner.is_none_or(is_gone) && !holdings.contains(**id));
        let since = |(&id, _)| (id, self.orphaned_ns.get(&id).copied().unwrap_or(now_ns));
        self.orphaned_ns = orphans.map(since).collect();
        let (mut draft, mut loads) = (Draft::new(view), loads(view));
        self.draft_transitions(view, holdings, &mut draft, &mut loads);
        if view.is_running(self.own) && !holdings.is_leaving() && !neighbors.is_isolated() {
            self.draft_takeovers(view, &mut draft, &mut loads, now_ns);
        }
        draft.finish()
    }

    fn draft_transitions(
        &self,
        view: &View,
        holdings: &Holdings,
        draft: &mut Draft,
        loads: &mut Loads,
    ) {
        let own = Some(self.own.node);
        for (id, epoch, transition) in holdings.transitions() {
            let record = view.families.get(&id).filter(|it| it.owner == Some(self.own));
            let Some(&record) = record.filter(|it| it.epoch == epoch && !draft.is_full()) else {
                continue;
            };
            let knows = |node| self.node.revision_of(node) >= view.revision_of(Key::Family(id));
            let is_fenced = || {
                is_fenced_by(view, record.primary, knows)
                    || Bug::ServeBeforeThePrimaryIsFenced.is_planted()
            };
            let next = match transition {
                Transition::GiveUp(successor) => FamilyRecord {
                    epoch: epoch + 1,
                    owner: None,
                    primary: record.primary.filter(|_| record.primary != own),
                    successor: successor.or_else(|| least_loaded(loads, own)).or(own),
                },
                Transition::Promote if record.primary != own && is_fenced() => {
                    FamilyRecord { primary: own, ..record }
                }
                Transition::Promote => continue,
            };
            draft.put(Key::Family(id), &next);
        }
    }

    /// Every node works out the same successors, so they seldom race.
    fn draft_takeovers(&self, view: &View, draft: &mut Draft, loads: &mut Loads, now_ns: u64) {
        let own = self.own.node;
        for (&id, &since_ns) in &self.orphaned_ns {
            let record = view.families[&id];
            let expected = record.owner.map(|owner| owner.node).or(record.successor);
            let successor = expected
                .filter(|&node| view.takes_vdisks(node))
                .or_else(|| least_loaded(loads, None));
            // A drained node is the last resort.
            let timeout_ns = SUCCESSOR_TIMEOUT_NS * if view.takes_vdisks(own) { 1 } else { 3 };
            let is_due = successor == Some(own) || now_ns > since_ns + timeout_ns;
            // Fencing an owner that cannot then be fenced would leave the vDisks with none.
            if !is_due
                || draft.is_full()
                || !is_fenced_by(view, record.primary, |node| self.node.reaches(node))
            {
                continue;
            }
            let primary = record.primary.or(Some(own));
            let taken = FamilyRecord::new(record.epoch + 1, Some(self.own), primary);
            draft.guard(Key::Alive(own)).put(Key::Family(id), &taken);
            if let Some(primary) =
                record.primary.filter(|&it| it != own && view.nodes.contains_key(&it))
            {
                draft.put(Key::Fenced(primary), &());
            }
        }
    }
}
