//! The families that this node owns, from taking each to letting it go.

use std::collections::{BTreeMap, BTreeSet};

use store::time::SECOND;
use tracing::warn;

use super::held::{Action, Family, Held};
use super::neighbors::Neighbors;
use crate::kv::Revision;
use crate::records::{FamilyId, Key, NodeNumber, NodeStage, Owner};
use crate::{View, ViewError};

/// After this the old primary cannot be fenced from here, and another node may do better.
const FENCING_NS: u64 = 10 * SECOND;
/// After this the vDisks are abandoned, and the next owner recovers them from their logs.
const RELEASE_NS: u64 = 10 * SECOND;

/// What reviews and takeovers go by.
#[derive(Clone, Copy)]
pub(super) struct Situation<'a> {
    pub view: &'a View,
    pub neighbors: &'a Neighbors,
    pub dismissal: Option<&'a ViewError>,
    /// Enough nodes' disks have the records as of this.
    pub recorded: Revision,
    pub now_ns: u64,
}

struct Holding {
    epoch: u64,
    stage: Stage,
    successor: Option<NodeNumber>,
    since_ns: u64,
    /// The vDisks that are to close, and have not.
    closing: BTreeSet<u64>,
    /// Those of them that have yet to be told, since a clone may need them for its last checkpoint.
    unreleased: BTreeSet<u64>,
    /// The members but the first, as etcd last showed them.
    clones: BTreeSet<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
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
    fn new(epoch: u64, stage: Stage, since_ns: u64) -> Self {
        let (closing, unreleased, clones) = Default::default();
        Self { epoch, stage, successor: None, since_ns, closing, unreleased, clones }
    }

    /// For a clone that has left. Whatever has been begun with the family goes on for both.
    fn split_off(&mut self, clone: u64) -> Self {
        let take = |ids: &mut BTreeSet<u64>| ids.take(&clone).into_iter().collect();
        let (closing, unreleased) = (take(&mut self.closing), take(&mut self.unreleased));
        Self { closing, unreleased, clones: BTreeSet::new(), ..*self }
    }

    fn is_over(&self) -> bool {
        self.stage == Stage::Ending && self.closing.is_empty()
    }

    fn enter(&mut self, stage: Stage, now_ns: u64) {
        (self.stage, self.since_ns) = (stage, now_ns);
    }

    fn abandon<Edit>(&mut self, family: Family, reason: &str, now_ns: u64) -> Vec<Action<Edit>> {
        let Family { view, id, members } = family;
        for vdisk in members {
            warn!(vdisk = vdisk.name, "letting go of a vDisk, because {reason}");
        }
        let recorded: Vec<_> = view.members_of(id).iter().map(|vdisk| vdisk.id).collect();
        let unrecorded = members.iter().map(|it| it.id).filter(|id| !recorded.contains(id));
        let vdisks: Vec<_> = recorded.iter().copied().chain(unrecorded).rev().collect();
        self.enter(Stage::Ending, now_ns);
        self.closing.extend(&vdisks);
        self.unreleased.clear();
        let has_lost_edits = family.has_edits();
        vec![Action::Disown { vdisks: vdisks.clone(), has_lost_edits }, Action::Abandon(vdisks)]
    }
}

/// What has to be written to a family's record next.
pub(super) enum Transition {
    /// This process as primary, once the last one is fenced and etcd has its roots.
    Promote { since_ns: u64 },
    /// No owner, and perhaps a successor.
    GiveUp(Option<NodeNumber>),
}

#[derive(getset::CopyGetters)]
pub(super) struct Holdings {
    own: Owner,
    each: BTreeMap<FamilyId, Holding>,
    /// The vDisks that this node has deleted, and that etcd still has.
    deleting: Vec<u64>,
    #[getset(get_copy = "pub")]
    is_leaving: bool,
}

impl Holdings {
    pub fn new(own: Owner) -> Self {
        Self { own, each: BTreeMap::new(), deleting: Vec::new(), is_leaving: false }
    }

    pub fn leave(&mut self) {
        self.is_leaving = true;
    }

    pub fn is_empty(&self) -> bool {
        self.each.is_empty()
    }

    pub fn contains(&self, family: FamilyId) -> bool {
        self.each.contains_key(&family)
    }

    pub fn epoch_of(&self, family: FamilyId) -> Option<u64> {
        self.each.get(&family).filter(|it| it.stage == Stage::Serving).map(|it| it.epoch)
    }

    /// Whether the family's edits are sent to etcd.
    pub fn is_recording(&self, family: FamilyId) -> bool {
        self.recording_epoch(family).is_some()
    }

    pub fn recording_epoch(&self, family: FamilyId) -> Option<u64> {
        let holding = self.each.get(&family)?;
        matches!(holding.stage, Stage::Serving | Stage::Releasing).then_some(holding.epoch)
    }

    pub fn recorded(&self) -> impl Iterator<Item = FamilyId> {
        self.each.keys().copied().filter(|&family| self.is_recording(family))
    }

    /// Each with the epoch at which it is held.
    pub fn transitions(&self) -> impl Iterator<Item = (FamilyId, u64, Transition)> {
        self.each.iter().filter_map(|(&id, it)| match it.stage {
            Stage::Taken => Some((id, it.epoch, Transition::Promote { since_ns: it.since_ns })),
            _ if it.is_over() => Some((id, it.epoch, Transition::GiveUp(it.successor))),
            _ => None,
        })
    }

    pub fn hand_over(&mut self, family: FamilyId, to: NodeNumber) -> bool {
        let holding = self.each.get_mut(&family).filter(|it| it.stage == Stage::Serving);
        holding.map(|holding| holding.successor = Some(to)).is_some()
    }

    pub fn handle_closed(&mut self, vdisk: u64) {
        self.each.values_mut().for_each(|holding| _ = holding.closing.remove(&vdisk));
    }

    pub fn handle_fenced(&mut self, family: FamilyId, vdisk: u64, epoch: u64) {
        if self.is_recording(family)
            && let Some(holding) = self.each.get_mut(&family).filter(|it| it.epoch == epoch)
            // A vDisk that is being deleted is refused too, and that alone is no takeover.
            && !self.deleting.contains(&vdisk)
        {
            holding.stage = Stage::Refused;
        }
    }

    pub fn review<Edit>(&mut self, situation: Situation, held: &Held<Edit>) -> Vec<Action<Edit>> {
        let (view, now_ns) = (situation.view, situation.now_ns);
        let families = held.families(view, &self.follow_splits(view, held));
        for (&id, record) in &view.families {
            let is_own = record.owner == Some(self.own);
            let stage = match (is_own, families.contains_key(&id)) {
                (true, false) => Stage::Taken,
                // It was made here, and may have been taken before this node saw it made.
                (true, true) => Stage::Serving,
                (false, true) => Stage::Refused,
                (false, false) => continue,
            };
            self.each.entry(id).or_insert_with(|| Holding::new(record.epoch, stage, now_ns));
        }
        for (&id, record) in view.vdisks.iter().filter(|(id, it)| **id != it.family) {
            self.each.entry(record.family).and_modify(|it| _ = it.clones.insert(id));
        }
        let is_deleting = |id: &u64| held.vdisks.iter().all(|it| it.id != *id);
        let recorded = view.vdisks.iter().filter(|(_, it)| self.is_recording(it.family));
        self.deleting = recorded.map(|(&id, _)| id).filter(is_deleting).collect();
        let ids: Vec<_> = self.each.keys().copied().collect();
        let review = |id| {
            let members = families.get(&id).map_or(&[][..], Vec::as_slice);
            self.review_family(situation, Family { view, id, members })
        };
        let mut actions: Vec<_> = ids.into_iter().flat_map(review).collect();
        actions.extend(self.release_next(held));
        actions
    }

    /// Gives each clone that has left its family a holding of its own, and returns them. One that is
    /// held and has no record has left too, and has since been taken over and deleted.
    fn follow_splits<Edit>(&mut self, view: &View, held: &Held<Edit>) -> Vec<u64> {
        let is_held = |id: u64| held.vdisks.iter().any(|it| it.id == id);
        let mut new = Vec::new();
        for (&family, holding) in &mut self.each {
            let left = holding.clones.extract_if(.., |&id| view.family_of(id) != family);
            for id in Vec::from_iter(left) {
                if view.vdisks.contains_key(&id) || is_held(id) {
                    new.push((id, holding.split_off(id)));
                }
            }
        }
        let ids = new.iter().map(|(id, _)| *id).collect();
        self.each.extend(new);
        ids
    }

    fn release_next<Edit>(&mut self, held: &Held<Edit>) -> Option<Action<Edit>> {
        self.each.values().find(|it| !it.unreleased.is_empty())?;
        let closing = BTreeSet::from_iter(self.each.values().flat_map(|it| &it.closing).copied());
        let clones = held.vdisks.iter().filter(|it| closing.contains(&it.id));
        let needed = BTreeSet::from_iter(clones.filter_map(|it| Some(it.source?.vdisk)));
        let each = self.each.values_mut();
        let due = each.flat_map(|it| it.unreleased.extract_if(.., |id| !needed.contains(id)));
        Some(Vec::from_iter(due)).filter(|due| !due.is_empty()).map(Action::Release)
    }

    fn review_family<Edit>(&mut self, situation: Situation, family: Family) -> Vec<Action<Edit>> {
        let Situation { view, neighbors, dismissal, recorded, now_ns } = situation;
        let (Family { id, members, .. }, own) = (family, self.own);
        let holding = self.each.get_mut(&id).expect("it is under review");
        let record = view.families.get(&id);
        let record = record.filter(|it| (it.owner, it.epoch) == (Some(own), holding.epoch));
        let (waited_ns, is_isolated) = (now_ns - holding.since_ns, neighbors.must_withdraw(now_ns));
        let is_drained = view.nodes.get(&own.node).is_some_and(|it| it.stage == NodeStage::Drained);
        let has_successors = || view.takers().any(|node| node != own.node);
        let must_go = self.is_leaving || (is_drained && has_successors());
        let abandon = |it: &mut Holding, reason: &str| it.abandon(family, reason, now_ns);
        match (holding.stage, record) {
            (Stage::Taken, None) => _ = self.each.remove(&id),
            (Stage::Ending, None) if holding.is_over() => _ = self.each.remove(&id),
            (Stage::Ending, _) => {}
            _ if let Some(cause) = dismissal => {
                return abandon(holding, &cause.to_string());
            }
            (Stage::Taken, Some(_)) if self.is_leaving || is_isolated || waited_ns > FENCING_NS => {
                holding.enter(Stage::Ending, now_ns);
            }
            (Stage::Taken, Some(record)) => {
                // Opening frees what only older roots need, and the last owner may have copied none.
                let is_copied = recorded >= view.revision_of(Key::Family(id));
                if record.primary_epoch == record.epoch
                    && is_copied
                    && neighbors.have_been_met(now_ns)
                {
                    holding.enter(Stage::Serving, now_ns);
                    let vdisks = view.members_of(id).into_iter().cloned().collect();
                    return vec![Action::Adopt { vdisks, epoch: record.epoch }];
                }
            }
            (Stage::Serving, None) if members.is_empty() && !view.families.contains_key(&id) => {
                self.each.remove(&id);
            }
            (Stage::Refused, _) | (_, None) => {
                return abandon(holding, "another node has taken it over");
            }
            _ if is_isolated => {
                return abandon(holding, "this node has lost touch with the others");
            }
            (Stage::Releasing, _) if waited_ns > RELEASE_NS => {
                return abandon(holding, "it did not close in time");
            }
            (Stage::Serving, _)
                if (must_go || holding.successor.is_some()) && family.has_all_members() =>
            {
                holding.enter(Stage::Releasing, now_ns);
                holding.unreleased.extend(members.iter().map(|vdisk| vdisk.id));
                holding.closing.extend(&holding.unreleased);
            }
            (Stage::Releasing, _) if holding.closing.is_empty() && !family.has_edits() => {
                holding.enter(Stage::Ending, now_ns);
                let vdisks = members.iter().map(|vdisk| vdisk.id).collect();
                return vec![Action::Disown { vdisks, has_lost_edits: false }];
            }
            (Stage::Serving | Stage::Releasing, _) => {}
        }
        Vec::new()
    }
}
