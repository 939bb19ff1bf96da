//! Decides, from etcd's records, which vDisks this node owns, and keeps their records up to date.
//!
//! It looks at how things stand and not at what has happened, so a lost or late transaction needs no
//! special care. It does no I/O.

mod edits;
mod founding;
mod holding;
mod neighbors;
mod progress;
mod taking;
mod witnesses;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use store::catalog::{ClusterMembership, Member, VDisk};
use store::time::{MILLISECOND, SECOND};

use crate::kv::{Revision, Transaction, Update};
use crate::records::{FamilyId, NodeNumber, Owner};
use crate::{Node, View, ViewError};

/// A refused transaction is drafted again when the view moves, or else after this long.
const REST_AFTER_REFUSAL_NS: u64 = 200 * MILLISECOND;
const REST_AFTER_ERROR_NS: u64 = SECOND;

/// What the reconciler's caller is to do, in order. `Edit` counts the caller's edits.
#[derive(Debug, Clone, PartialEq)]
pub enum Action<Edit> {
    /// Answer with [`Reconciler::handle_outcome`]. One is outstanding at most.
    Commit(Transaction),
    /// Store this on the node's own disks, and then answer with [`Reconciler::handle_recorded`].
    Record(ClusterMembership),
    /// etcd has this edit and all before it, but for those that were said to be lost.
    Committed(Edit),
    /// Hold and open these. Sources come before their clones.
    Adopt { vdisks: Vec<VDisk>, epoch: u64 },
    /// Close these in good order, and answer each with [`Reconciler::handle_closed`].
    Release(Vec<u64>),
    /// Drop these without writing anything, and answer likewise.
    Abandon(Vec<u64>),
    /// Stop holding these. With `has_lost_edits`, some of their changes may never reach etcd.
    Disown { vdisks: Vec<u64>, has_lost_edits: bool },
    /// Stop holding a new vDisk, because another has just been given its name.
    Reject(u64),
}

/// What this node holds, with edits that etcd may not have yet.
#[derive(Clone, Copy)]
pub struct Held<'a, Edit> {
    pub vdisks: &'a [VDisk],
    pub disks: &'a [Member],
    pub last_edit: Edit,
    /// Whether enough of its disks work to store anything.
    pub can_record: bool,
}

impl<Edit> Held<'_, Edit> {
    fn family_of(&self, vdisk: &VDisk) -> FamilyId {
        let source = |clone: &&VDisk| {
            self.vdisks.iter().find(|it| Some(it.id) == clone.source.map(|it| it.vdisk))
        };
        std::iter::successors(Some(vdisk), source).last().map_or(vdisk.id, |first| first.id)
    }

    fn families(&self) -> BTreeMap<FamilyId, Vec<&VDisk>> {
        let mut families = BTreeMap::<_, Vec<_>>::new();
        self.vdisks
            .iter()
            .for_each(|vdisk| families.entry(self.family_of(vdisk)).or_default().push(vdisk));
        families
    }
}

enum Flight<Edit> {
    /// With the last edit, if it carries all that etcd lacked.
    Sent(Option<Edit>),
    /// The view has yet to show it.
    Landed(Revision, Option<Edit>),
    Resting {
        until_ns: u64,
        unless_past: Option<Revision>,
    },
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

pub struct Reconciler<Edit> {
    node: Arc<Node>,
    own: Owner,
    view: View,
    /// The view cannot be followed until etcd has been listed again.
    is_blind: bool,
    /// Why this process must do nothing more.
    dismissal: Option<ViewError>,
    progress: progress::Progress<Edit>,
    /// The time of day at which the caller's clock began. It only dates fallbacks.
    epoch_seconds: u64,
    holdings: BTreeMap<FamilyId, holding::Holding>,
    neighbors: neighbors::Neighbors,
    /// Since when each family has wanted an owner.
    orphaned_ns: BTreeMap<FamilyId, u64>,
    /// The vDisks that this node has deleted, and that etcd still has.
    deleting: Vec<u64>,
    founding: founding::Founding,
    is_leaving: bool,
    flight: Option<Flight<Edit>>,
    edits_go_first: bool,
    committed: Option<Edit>,
    actions: VecDeque<Action<Edit>>,
}

impl<Edit: Copy + PartialEq> Reconciler<Edit> {
    pub fn new(node: Arc<Node>, start: Start, now_ns: u64) -> Self {
        let Start { run, cluster_membership, view, grace_ns, unix_seconds } = start;
        node.follow(&view, true);
        let mut reconciler = Self {
            own: Owner { node: node.number(), run },
            node,
            progress: progress::Progress::new(cluster_membership, &view),
            epoch_seconds: unix_seconds.saturating_sub(now_ns / SECOND),
            view,
            is_blind: false,
            dismissal: None,
            holdings: BTreeMap::new(),
            neighbors: neighbors::Neighbors::new(grace_ns, now_ns),
            orphaned_ns: BTreeMap::new(),
            deleting: Vec::new(),
            founding: founding::Founding::default(),
            is_leaving: false,
            flight: None,
            edits_go_first: true,
            committed: None,
            actions: VecDeque::new(),
        };
        reconciler.dismissal = reconciler.cause_to_stop();
        reconciler.is_blind = reconciler.dismissal.is_some();
        reconciler
    }

    /// Why this process can never again serve as the node.
    pub fn dismissal(&self) -> Option<&ViewError> {
        self.dismissal.as_ref()
    }

    fn cause_to_stop(&self) -> Option<ViewError> {
        let is_superseded = self.view.progress_of(self.own.node).run != self.own.run;
        let outdated = self.view.is_outdated().then_some(ViewError::Replaced);
        outdated.or(is_superseded.then_some(ViewError::Superseded))
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    pub fn handle_update(&mut self, update: Update) -> Result<(), ViewError> {
        let is_old = update.revision <= self.view.revision && !update.is_whole;
        if is_old || (self.is_blind && !update.is_whole) {
            return Ok(());
        }
        let own_pool = |view: &View| view.nodes.get(&self.own.node).map(|own| own.pool);
        let (shape_version, pool) = (self.view.shape_version, own_pool(&self.view));
        let applied = self.view.apply(update);
        let is_removed = pool.is_none() || own_pool(&self.view) != pool;
        let cause = is_removed.then_some(ViewError::Removed).or_else(|| self.cause_to_stop());
        self.dismissal = self.dismissal.take().or(cause);
        let applied = self.dismissal.clone().map_or(applied, Err);
        self.is_blind = applied.is_err();
        self.node.follow(&self.view, self.view.shape_version != shape_version);
        applied
    }

    /// Answers [`Action::Commit`]: `Ok(None)` if a guard failed, and an error if nobody knows.
    pub fn handle_outcome<E>(&mut self, outcome: Result<Option<Revision>, E>, now_ns: u64) {
        let Some(Flight::Sent(edit)) = self.flight else { unreachable!("a transaction was sent") };
        self.founding.note_outcome(&outcome);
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
    pub fn handle_recorded(&mut self, cluster_membership: ClusterMembership) {
        self.progress.handle_recorded(cluster_membership);
    }

    /// Whether the next start could tell this node's disks from any earlier copy of them.
    pub fn is_stamped(&self) -> bool {
        !self.node.slot_allocator.was_written() && self.progress.is_published(&self.view)
    }

    /// Hands every vDisk to the other nodes, and takes no more.
    pub fn leave(&mut self) {
        self.is_leaving = true;
    }

    /// Whether etcd names this node as the owner of nothing.
    pub fn holds_nothing(&self) -> bool {
        self.holdings.is_empty()
    }

    /// Call it after anything has happened, and ten times a second. Carry out each action before the
    /// next call, so that `held` shows it.
    pub fn poll(&mut self, held: Held<Edit>, now_ns: u64) -> Option<Action<Edit>> {
        if self.actions.is_empty() {
            self.watch_neighbors(now_ns);
            self.review_holdings(&held, now_ns);
        }
        if self.actions.is_empty() && !self.is_blind && self.has_landed(&held, now_ns) {
            self.draft_transaction(&held, now_ns);
        }
        self.progress.stamp_if(now_ns, self.is_leaving, || self.node.slot_allocator.take_written());
        (self.actions.pop_front())
            .or_else(|| self.progress.poll_record(&self.view).map(Action::Record))
            .or_else(|| self.progress.poll_committed(held.can_record).map(Action::Committed))
    }

    fn has_landed(&mut self, held: &Held<Edit>, now_ns: u64) -> bool {
        let revision = self.view.revision;
        let ended = self.flight.take_if(|flight| match *flight {
            Flight::Sent(_) => false,
            Flight::Landed(landed, _) => revision >= landed,
            Flight::Resting { until_ns, unless_past } => {
                now_ns >= until_ns || unless_past.is_some_and(|it| revision > it)
            }
        });
        if matches!(ended, Some(Flight::Landed(..))) {
            self.disown_the_short_lived(held);
        }
        if let Some(Flight::Landed(_, Some(edit))) = ended {
            self.note_committed(edit);
        }
        self.flight.is_none() && self.actions.is_empty()
    }

    fn note_committed(&mut self, edit: Edit) {
        if self.committed.replace(edit) != Some(edit) {
            self.progress.note_in_etcd(edit, &self.view);
        }
    }

    /// Edits and changes of owner take turns, so that neither can hold the other up.
    fn draft_transaction(&mut self, held: &Held<Edit>, now_ns: u64) {
        if let Some(rejected) = self.vdisk_with_taken_name(held) {
            return self.actions.push_back(Action::Reject(rejected));
        }
        let (edits, is_complete) = self.draft_edits(held, now_ns);
        if edits.is_none() && is_complete {
            self.note_committed(held.last_edit);
        }
        let other = self.draft_witnesses(now_ns).or_else(|| self.draft_ownership(now_ns));
        self.edits_go_first = !self.edits_go_first;
        let is_edit = edits.is_some() && (self.edits_go_first || other.is_none());
        let edit = (is_edit && is_complete).then_some(held.last_edit);
        let chosen = if is_edit { edits } else { other };
        if let Some(transaction) = self.progress.publish(&self.view, chosen, is_edit) {
            self.note_foundings(held, &transaction);
            self.flight = Some(Flight::Sent(edit));
            self.actions.push_back(Action::Commit(transaction));
        }
    }

    /// A removed node can still hold a lease.
    fn is_alive(&self, node: NodeNumber) -> bool {
        self.view.alive.contains_key(&node) && self.view.nodes.contains_key(&node)
    }
}
