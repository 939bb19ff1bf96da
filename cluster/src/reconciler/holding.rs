//! A family that this node owns, from taking it to letting it go.

use std::collections::BTreeSet;

use store::catalog::VDisk;
use store::time::SECOND;
use tracing::warn;

use super::{Action, Held, Reconciler};
use crate::records::{FamilyId, NodeNumber, NodeStage};

/// After this the old primary cannot be fenced from here, and another node may do better.
const FENCING_NS: u64 = 10 * SECOND;
/// After this the vDisks are abandoned, and the next owner recovers them from their logs.
const RELEASE_NS: u64 = 10 * SECOND;

pub(super) struct Holding {
    pub epoch: u64,
    pub stage: Stage,
    pub successor: Option<NodeNumber>,
    since_ns: u64,
    /// The vDisks that have been told to close, and have not.
    closing: BTreeSet<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// etcd names this node as owner, and nothing is open yet.
    Taken,
    Serving,
    Releasing,
    /// Some node has refused its epoch.
    Refused,
    /// It is no longer held, and etcd is to be told once all of it has closed.
    Ending,
}

impl Holding {
    pub fn is_over(&self) -> bool {
        self.stage == Stage::Ending && self.closing.is_empty()
    }
}

impl<Edit: Copy + PartialEq> Reconciler<Edit> {
    fn holding_of(&self, vdisk: u64) -> Option<&Holding> {
        self.holdings.get(&self.view.vdisks.get(&vdisk)?.family)
    }

    /// `None` unless the vDisk is to be open here, and may be changed.
    pub fn epoch_of(&self, vdisk: u64) -> Option<u64> {
        self.holding_of(vdisk).filter(|it| it.stage == Stage::Serving).map(|it| it.epoch)
    }

    /// Whether the family's edits are sent to etcd.
    pub(super) fn is_recording(&self, family: FamilyId) -> bool {
        self.holdings
            .get(&family)
            .is_some_and(|it| matches!(it.stage, Stage::Serving | Stage::Releasing))
    }

    /// Moves a vDisk, with its sources and clones, to another node. False if it is not served here.
    pub fn hand_over(&mut self, vdisk: u64, to: NodeNumber) -> bool {
        let family = self.view.vdisks.get(&vdisk).map(|record| record.family);
        let holding = family
            .and_then(|it| self.holdings.get_mut(&it))
            .filter(|it| it.stage == Stage::Serving);
        holding.map(|holding| holding.successor = Some(to)).is_some()
    }

    pub fn handle_closed(&mut self, vdisk: u64) {
        self.holdings.values_mut().for_each(|holding| _ = holding.closing.remove(&vdisk));
    }

    /// Passes on what [`Peers::poll_fenced`](crate::Peers::poll_fenced) gave. It may be the only
    /// news of a takeover that comes, if etcd is out of reach.
    pub fn handle_fenced(&mut self, vdisk: u64, epoch: u64) {
        if let Some(family) = self.view.vdisks.get(&vdisk).map(|record| record.family)
            && self.is_recording(family)
            && let Some(holding) = self.holdings.get_mut(&family).filter(|it| it.epoch == epoch)
            // A vDisk that is being deleted is refused too, and that alone is no takeover.
            && !self.deleting.contains(&vdisk)
        {
            holding.stage = Stage::Refused;
        }
    }

    pub(super) fn review_holdings(&mut self, held: &Held<Edit>, now_ns: u64) {
        let families = held.families();
        for (&id, record) in &self.view.families {
            let is_own = record.owner == Some(self.own);
            let stage = match (is_own, families.contains_key(&id)) {
                (true, false) => Stage::Taken,
                // It was made here, and may have been taken before this node saw it made.
                (true, true) => Stage::Serving,
                (false, true) => Stage::Refused,
                (false, false) => continue,
            };
            let closing = BTreeSet::new();
            self.holdings.entry(id).or_insert(Holding {
                epoch: record.epoch,
                stage,
                successor: None,
                since_ns: now_ns,
                closing,
            });
        }
        let is_deleting = |id: &u64| held.vdisks.iter().all(|it| it.id != *id);
        let recorded = self.view.vdisks.iter().filter(|(_, it)| self.is_recording(it.family));
        self.deleting = recorded.map(|(&id, _)| id).filter(is_deleting).collect();
        for id in self.holdings.keys().copied().collect::<Vec<_>>() {
            self.review_holding(id, families.get(&id).map_or(&[], Vec::as_slice), now_ns);
        }
    }

    fn review_holding(&mut self, id: FamilyId, members: &[&VDisk], now_ns: u64) {
        let holding = &self.holdings[&id];
        let record = self
            .view
            .families
            .get(&id)
            .filter(|it| (it.owner, it.epoch) == (Some(self.own), holding.epoch));
        let (waited_ns, is_isolated) = (now_ns - holding.since_ns, self.must_withdraw(now_ns));
        let is_drained =
            self.view.nodes.get(&self.own.node).is_some_and(|it| it.stage == NodeStage::Drained);
        let must_go = self.is_leaving || (is_drained && self.has_other_successors());
        match (holding.stage, record) {
            (Stage::Taken, None) => _ = self.holdings.remove(&id),
            (Stage::Ending, None) if holding.is_over() => _ = self.holdings.remove(&id),
            (Stage::Ending, _) => {}
            _ if let Some(cause) = &self.dismissal => {
                self.abandon(id, members, &cause.to_string(), now_ns)
            }
            (Stage::Taken, Some(_)) if self.is_leaving || is_isolated || waited_ns > FENCING_NS => {
                self.enter(id, Stage::Ending, now_ns);
            }
            (Stage::Taken, Some(record)) => {
                if record.primary == Some(self.own.node) && self.has_met_neighbors(now_ns) {
                    let vdisks = self.view.members_of(id).into_iter().cloned().collect();
                    self.actions.push_back(Action::Adopt { vdisks, epoch: record.epoch });
                    self.enter(id, Stage::Serving, now_ns);
                }
            }
            (Stage::Serving, None)
                if members.is_empty() && !self.view.families.contains_key(&id) =>
            {
                self.holdings.remove(&id);
            }
            (Stage::Refused, _) | (_, None) => {
                self.abandon(id, members, "another node has taken it over", now_ns)
            }
            _ if is_isolated => {
                self.abandon(id, members, "this node has lost touch with the others", now_ns)
            }
            (Stage::Releasing, _) if waited_ns > RELEASE_NS => {
                self.abandon(id, members, "it did not close in time", now_ns)
            }
            (Stage::Serving, _)
                if (must_go || holding.successor.is_some())
                    && self.has_all_members(id, members) =>
            {
                let vdisks: Vec<_> = members.iter().rev().map(|vdisk| vdisk.id).collect();
                self.enter(id, Stage::Releasing, now_ns).closing.extend(&vdisks);
                self.actions.push_back(Action::Release(vdisks));
            }
            (Stage::Releasing, _) if holding.closing.is_empty() && !self.has_edits(id, members) => {
                let vdisks = members.iter().map(|vdisk| vdisk.id).collect();
                self.actions.push_back(Action::Disown { vdisks, has_lost_edits: false });
                self.enter(id, Stage::Ending, now_ns);
            }
            (Stage::Serving | Stage::Releasing, _) => {}
        }
    }

    /// Whether no vDisk of the family is being made or deleted.
    fn has_all_members(&self, id: FamilyId, members: &[&VDisk]) -> bool {
        self.view.members_of(id).len() == members.len()
            && members.iter().all(|it| self.view.vdisks.contains_key(&it.id))
    }

    fn enter(&mut self, id: FamilyId, stage: Stage, now_ns: u64) -> &mut Holding {
        let holding = self.holdings.get_mut(&id).expect("it is under review");
        (holding.stage, holding.since_ns) = (stage, now_ns);
        holding
    }

    fn abandon(&mut self, id: FamilyId, members: &[&VDisk], reason: &str, now_ns: u64) {
        for vdisk in members {
            warn!(vdisk = vdisk.name, "letting go of a vDisk, because {reason}");
        }
        let has_lost_edits = self.has_edits(id, members);
        let mut vdisks: Vec<_> = self.view.members_of(id).iter().map(|vdisk| vdisk.id).collect();
        let unrecorded: Vec<_> =
            members.iter().map(|it| it.id).filter(|id| !vdisks.contains(id)).collect();
        vdisks.extend(unrecorded);
        vdisks.reverse();
        self.enter(id, Stage::Ending, now_ns).closing.extend(&vdisks);
        self.actions.push_back(Action::Disown { vdisks: vdisks.clone(), has_lost_edits });
        self.actions.push_back(Action::Abandon(vdisks));
    }
}
