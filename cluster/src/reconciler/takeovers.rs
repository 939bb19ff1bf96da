//! Takes families that have no owner, fences their last primary, and lets families go.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use store::time::SECOND;

use super::holdings::{Holdings, Situation, Transition};
use crate::draft::Draft;
use crate::kv::Transaction;
use crate::records::{
    FamilyId, FamilyRecord, Key, NodeNumber, NodeStage, Owner, VdiskRecord, confirmations_needed,
};
use crate::sabotage::Bug;
use crate::{LocalNode, View};

/// How long a family waits for the node that should take it. Then any may.
const SUCCESSOR_TIMEOUT_NS: u64 = 3 * SECOND;

/// How long witnesses get to hand in interim roots, when the primary has done so.
const WITNESS_TIMEOUT_NS: u64 = 2 * SECOND;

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
    knows(primary) || record.witnesses.iter().all(|it| outvotes(view, it, &knows))
}

fn outvotes(view: &View, witnesses: &[NodeNumber], knows: impl Fn(NodeNumber) -> bool) -> bool {
    let is_unaware = |node: &&NodeNumber| !knows(**node) && view.nodes.contains_key(node);
    witnesses.iter().filter(is_unaware).count() < confirmations_needed(witnesses.len())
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
    /// This node stays the primary of the `unsettled` families that it gives up.
    pub fn draft(
        &mut self,
        situation: Situation,
        holdings: &Holdings,
        unsettled: &BTreeSet<FamilyId>,
    ) -> Option<Transaction> {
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
        self.draft_transitions(situation, holdings, unsettled, &mut draft, &mut loads);
        if view.is_running(self.own) && !holdings.is_leaving() && !neighbors.is_isolated() {
            self.draft_takeovers(view, &mut draft, &mut loads, now_ns);
        }
        draft.finish()
    }

    /// Whether etcd has each root that the family's last primary has acted on, and it can act on no more.
    fn has_last_roots(&self, view: &View, id: FamilyId, waited_ns: u64) -> bool {
        let FamilyRecord { primary, primary_epoch, .. } = view.families[&id];
        let may_lack =
            |it: &VdiskRecord| it.family == id && it.takes_interim_roots_of(primary_epoch);
        let Some(primary) = primary.filter(|_| view.vdisks.values().any(may_lack)) else {
            return true;
        };
        let is_done = |it| self.node.bulletin_of(it).handed_in >= view.revision_of(Key::Family(id));
        let Some(record) = view.nodes.get(&primary) else {
            // Nobody knows any more who its witnesses were.
            return view.nodes.keys().all(|&it| is_done(it) || view.progress_of(it).is_given_up);
        };
        let was_reverted = |it| self.node.bulletin_of(it).was_reverted;
        // Disks can go back unnoticed during an outage, so the witnesses are better than the primary.
        let will_do = waited_ns > WITNESS_TIMEOUT_NS && !was_reverted(primary);
        let is_heard = |witnesses: &Vec<NodeNumber>| {
            // One that was removed or reverted may have been among the few that had a root.
            let has_told = |it| view.nodes.contains_key(&it) && is_done(it) && !was_reverted(it);
            let silent = witnesses.iter().filter(|&&it| !has_told(it)).count();
            let no_more_will = outvotes(view, witnesses, is_done) || witnesses.is_empty();
            silent < confirmations_needed(witnesses.len())
                || (is_done(primary) && (no_more_will || will_do))
        };
        record.witnesses.iter().all(is_heard) || Bug::OpenBeforeInterimRootsAreIn.is_planted()
    }

    fn draft_transitions(
        &self,
        Situation { view, now_ns, .. }: Situation,
        holdings: &Holdings,
        unsettled: &BTreeSet<FamilyId>,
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
                Transition::GiveUp(successor) => {
                    let successor = successor.or_else(|| least_loaded(loads, own)).or(own);
                    let next = FamilyRecord { successor, ..record.passed_to(None) };
                    match record.primary == own && !unsettled.contains(&id) {
                        true => FamilyRecord { primary: None, primary_epoch: 0, ..next },
                        false => next,
                    }
                }
                Transition::Promote { since_ns }
                    if record.primary_epoch != epoch
                        && is_fenced()
                        && self.has_last_roots(view, id, now_ns - since_ns) =>
                {
                    FamilyRecord::served_by(self.own, epoch)
                }
                Transition::Promote { .. } => continue,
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
            let taken = match record.primary {
                Some(_) => record.passed_to(Some(self.own)),
                None => FamilyRecord::served_by(self.own, record.epoch + 1),
            };
            draft.guard(Key::Alive(own)).put(Key::Family(id), &taken);
            if let Some(primary) =
                record.primary.filter(|&it| it != own && view.nodes.contains_key(&it))
            {
                draft.put(Key::Fenced(primary), &());
            }
        }
    }
}
