//! Decides, from etcd's records, which vDisks this node owns, and keeps their records up to date.
//!
//! It looks at how things stand and not at what has happened, so a lost or late transaction needs no
//! special care. It does no I/O.

mod copies;
mod edits;
mod held;
mod holdings;
mod interim;
mod neighbors;
mod progress;
mod takeovers;

use std::collections::VecDeque;
use std::sync::Arc;

use catalog::{ClusterMembership, Records};
use store::time::{MILLISECOND, SECOND};

use crate::kv::{Revision, Update};
use crate::records::{FamilyId, NodeNumber, Owner, Readiness};
use crate::{LocalNode, View, ViewError};
use copies::Copies;
use edits::Edits;
pub use held::{Action, Held, Recorded};
use holdings::{Holdings, Situation};
use interim::InterimRoots;
use neighbors::Neighbors;
use progress::Progress;
use takeovers::Takeovers;

/// A refused transaction is drafted again when the view moves, or else after this long.
const REST_AFTER_REFUSAL_NS: u64 = 200 * MILLISECOND;
const REST_AFTER_ERROR_NS: u64 = SECOND;

enum Flight<Edit> {
    /// With the last edit, if it carries all that etcd lacked.
    Sent(Option<Edit>),
    /// The view has yet to show it.
    Landed(Revision, Option<Edit>),
    /// After a refusal or an error.
    Resting { until_ns: u64, unless_past: Option<Revision> },
}

/// What a process knows when it has been admitted.
pub struct Start {
    /// As it applied with, and as it keeps under the node's lease.
    pub run: u64,
    /// As the disks have it. If they were found to be reverted, that must be stored by now.
    pub cluster_membership: ClusterMembership,
    /// Read since the admission.
    pub view: View,
    /// A node's replicas are rebuilt once it has been out of reach for so long.
    pub grace_ns: u64,
    pub unix_seconds: u64,
}

#[derive(getset::Getters, getset::CopyGetters)]
pub struct Reconciler<Edit> {
    #[getset(get = "pub")]
    node: Arc<LocalNode>,
    #[getset(get_copy = "pub")]
    own: Owner,
    #[getset(get = "pub")]
    view: View,
    /// Whether the view cannot be followed until etcd has been listed again.
    is_blind: bool,
    dismissal: Option<ViewError>,
    neighbors: Neighbors,
    holdings: Holdings,
    takeovers: Takeovers,
    edits: Edits,
    progress: Progress<Edit>,
    copies: Copies,
    interim: InterimRoots<Edit>,
    flight: Option<Flight<Edit>>,
    /// Whether the transaction in flight may name this node as an owner.
    may_be_taking: bool,
    edits_go_first: bool,
    actions: VecDeque<Action<Edit>>,
}

fn cause_to_stop(view: &View, own: Owner) -> Option<ViewError> {
    let is_superseded = view.progress_of(own.node).run != own.run;
    let replaced = view.is_replaced_for(own.node).then_some(ViewError::Replaced);
    replaced.or(is_superseded.then_some(ViewError::Superseded))
}

impl<Edit: Copy + PartialEq + Into<u64>> Reconciler<Edit> {
    /// `stored` is the copy of the records that the node's disks have.
    pub fn new(node: Arc<LocalNode>, start: Start, stored: &Records, now_ns: u64) -> Self {
        let Start { run, cluster_membership, view, grace_ns, unix_seconds } = start;
        let own = Owner { node: node.number(), run };
        node.follow(&view, true);
        let dismissal = cause_to_stop(&view, own);
        Self {
            progress: Progress::new(cluster_membership, &view),
            copies: Copies::new(own.node),
            interim: InterimRoots::new(node.clone(), stored),
            is_blind: dismissal.is_some(),
            neighbors: Neighbors::new(own, grace_ns, now_ns),
            holdings: Holdings::new(own),
            takeovers: Takeovers::new(own, node.clone()),
            edits: Edits::new(own, unix_seconds.saturating_sub(now_ns / SECOND)),
            node,
            own,
            view,
            dismissal,
            flight: None,
            may_be_taking: false,
            edits_go_first: true,
            actions: VecDeque::new(),
        }
    }

    /// Why this process can never again serve as the node.
    pub fn dismissal(&self) -> Option<&ViewError> {
        self.dismissal.as_ref()
    }

    fn family_of(&self, vdisk: u64) -> Option<FamilyId> {
        Some(self.view.vdisks.get(&vdisk)?.family)
    }

    /// `None` unless the vDisk is to be open here, and may be changed.
    pub fn epoch_of(&self, vdisk: u64) -> Option<u64> {
        self.holdings.epoch_of(self.family_of(vdisk)?)
    }

    /// Moves a vDisk, with its family, to another node. False if it is not served here.
    pub fn hand_over(&mut self, vdisk: u64, to: NodeNumber) -> bool {
        self.family_of(vdisk).is_some_and(|family| self.holdings.hand_over(family, to))
    }

    pub fn handle_closed(&mut self, vdisk: u64) {
        self.holdings.handle_closed(vdisk);
    }

    /// Takes a peer's refusal of the vDisk's epoch. It may be the only news of a takeover that
    /// comes, if etcd is out of reach.
    pub fn handle_fenced(&mut self, vdisk: u64, epoch: u64) {
        if let Some(family) = self.family_of(vdisk) {
            self.holdings.handle_fenced(family, vdisk, epoch);
        }
    }

    /// Call each time that etcd has renewed this node's lease.
    pub fn handle_lease_renewed(&mut self, now_ns: u64) {
        self.neighbors.handle_lease_renewed(now_ns);
        if !self.is_blind {
            self.copies.handle_lease_renewed();
        }
    }

    pub fn handle_update(&mut self, update: Update) -> Result<(), ViewError> {
        if !update.is_whole && (update.revision <= self.view.revision || self.is_blind) {
            return Ok(());
        }
        let own_pool = |view: &View| view.nodes.get(&self.own.node).map(|own| own.pool);
        let (pool, shape_version) = (own_pool(&self.view), self.view.shape_version);
        self.progress.note_changes(&update);
        let applied = self.view.apply(update);
        let is_removed = pool.is_none() || own_pool(&self.view) != pool;
        let cause =
            is_removed.then_some(ViewError::Removed).or(cause_to_stop(&self.view, self.own));
        self.dismissal = self.dismissal.take().or(cause);
        let applied = self.dismissal.clone().map_or(applied, Err);
        self.is_blind = applied.is_err();
        self.node.follow(self.view(), self.view.shape_version != shape_version);
        applied
    }

    /// Answers [`Action::Commit`]: `Ok(None)` if a guard failed, and an error if nobody knows.
    pub fn handle_outcome<E>(&mut self, outcome: Result<Option<Revision>, E>, now_ns: u64) {
        let Some(Flight::Sent(edit)) = self.flight else { unreachable!("a transaction was sent") };
        if outcome.is_err() {
            self.edits.note_unanswered();
        }
        self.flight = Some(match outcome {
            Ok(Some(revision)) => Flight::Landed(revision, edit),
            Ok(None) => Flight::Resting {
                until_ns: now_ns + REST_AFTER_REFUSAL_NS,
                unless_past: Some(self.view.revision),
            },
            Err(_) => Flight::Resting { until_ns: now_ns + REST_AFTER_ERROR_NS, unless_past: None },
        });
    }

    /// Answers [`Action::Record`]. A later answer stands for the earlier ones.
    pub fn handle_recorded(&mut self, recorded: Recorded) {
        self.interim.handle_recorded(recorded.offers.clone());
        self.progress.handle_recorded(recorded);
    }

    /// Whether the next start could tell this node's disks from any earlier copy of them.
    pub fn is_stamped(&self) -> bool {
        !self.node.slot_allocator().was_written() && self.progress.is_published(self.view())
    }

    /// Hands every vDisk to the other nodes, and takes no more.
    pub fn leave(&mut self) {
        self.holdings.leave();
    }

    /// Whether a hand-over that began now could be expected to end in good order.
    pub fn can_hand_over(&self) -> bool {
        let is_in_etcd = !self.is_blind && self.view.is_running(self.own);
        is_in_etcd && !self.holdings.is_leaving() && self.neighbors.are_in_touch()
    }

    /// Whether etcd names this node as the owner of nothing, and is not about to.
    pub fn holds_nothing(&self) -> bool {
        self.holdings.is_empty() && !(self.may_be_taking && self.flight.is_some())
    }

    /// Call it after anything has happened, and ten times a second. Carry out each action before the
    /// next call, so that `held` shows it.
    pub fn poll(&mut self, held: Held<Edit>, now_ns: u64) -> Option<Action<Edit>> {
        let elsewhere =
            self.copies.advance(&self.view, held.keeps_a_copy, |it| self.node.reaches(it));
        if let Some(recorded) = self.progress.advance(&self.view, held.can_record, elsewhere) {
            self.node.slot_allocator().note_recorded(recorded);
        }
        if self.actions.is_empty() {
            self.neighbors.watch(&self.view, &self.node, now_ns);
            let Self { view, neighbors, dismissal, progress, .. } = self;
            let (dismissal, recorded) = (dismissal.as_ref(), progress.safe_revision());
            let situation = Situation { view, neighbors, dismissal, recorded, now_ns };
            self.actions.extend(self.holdings.review(situation, &held));
        }
        if self.actions.is_empty() && self.dismissal.is_none() {
            self.interim.review(&self.view, &held, &self.holdings, now_ns);
            let kept = self.interim.poll_kept(&self.view);
            self.actions.extend(kept.map(|(edit, vdisk)| Action::RootKept(edit, vdisk)));
        }
        if self.actions.is_empty() && !self.is_blind && self.has_landed(&held, now_ns) {
            let action = self.draft_transaction(&held, now_ns);
            self.actions.extend(action);
        }
        let was_written = || self.node.slot_allocator().take_written();
        self.progress.stamp_if(now_ns, self.holdings.is_leaving(), was_written);
        (self.actions.pop_front())
            // A node that has been removed must not learn the secrets that are changed because of that.
            .or_else(|| {
                self.dismissal
                    .is_none()
                    .then(|| self.progress.poll_record(&self.view, &mut self.interim))?
            })
            .or_else(|| {
                let edit = self.progress.poll_committed()?;
                self.interim.note_committed();
                Some(Action::Committed(edit))
            })
    }

    fn has_landed(&mut self, held: &Held<Edit>, now_ns: u64) -> bool {
        let view = &self.view;
        let ended = self.flight.take_if(|flight| match *flight {
            Flight::Sent(_) => false,
            Flight::Landed(landed, _) => view.revision >= landed,
            Flight::Resting { until_ns, unless_past } => {
                now_ns >= until_ns || unless_past.is_some_and(|it| view.revision > it)
            }
        });
        if let Some(Flight::Landed(_, edit)) = ended {
            self.actions.extend(self.edits.disown_short_lived(view, held));
            edit.into_iter().for_each(|edit| self.progress.note_in_etcd(edit, view));
        }
        self.flight.is_none() && self.actions.is_empty()
    }

    fn readiness(&self, held: &Held<Edit>) -> Readiness {
        if self.node.is_behind() {
            Readiness::Behind
        } else if held.can_record && !self.holdings.is_leaving() && self.neighbors.are_in_touch() {
            Readiness::Ready
        } else {
            Readiness::Unready
        }
    }

    /// Edits and changes of owner take turns, so that neither can hold the other up.
    fn draft_transaction(&mut self, held: &Held<Edit>, now_ns: u64) -> Option<Action<Edit>> {
        let view = &self.view;
        if let Some(undoing) = Edits::give_up_taken_name(view, held, &self.holdings) {
            return Some(undoing);
        }
        let readiness = self.readiness(held);
        // A new owner is waiting for it.
        let (edits, is_complete) = match self.interim.draft_hand_in(view) {
            Some(hand_in) => (Some(hand_in), false),
            None => self.edits.draft(view, held, &self.holdings, &self.interim, now_ns),
        };
        if edits.is_none() && is_complete {
            self.progress.note_in_etcd(held.last_edit, view);
        }
        let Self { neighbors, dismissal, progress, .. } = self;
        let (dismissal, recorded) = (dismissal.as_ref(), progress.safe_revision());
        let situation = Situation { view, neighbors, dismissal, recorded, now_ns };
        let unsettled = self.interim.unsettled(view, self.own);
        let other = (neighbors.draft_witnesses(view, !unsettled.is_empty(), now_ns))
            .or_else(|| self.takeovers.draft(situation, &self.holdings, &unsettled));
        self.edits_go_first = !self.edits_go_first;
        let is_edit = edits.is_some() && (self.edits_go_first || other.is_none());
        self.may_be_taking = !is_edit && other.is_some() && !self.holdings.is_leaving();
        let chosen = if is_edit { edits } else { other };
        let transaction =
            self.progress.publish(view, chosen, is_edit, readiness, held.keeps_a_copy)?;
        self.edits.note_sent(view, held, &transaction);
        self.flight = Some(Flight::Sent((is_edit && is_complete).then_some(held.last_edit)));
        Some(Action::Commit(transaction))
    }
}
