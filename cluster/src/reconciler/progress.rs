//! Has this node's disks and etcd each note how far the other has got, so that a start can tell if
//! either has been put back.
//!
//! | Count | Raised | Then copied to | If the copy is ahead at a start |
//! |---|---|---|---|
//! | The stamp | On the disks, when they have taken writes | etcd | The disks have been put back |
//! | Each node's edits | In etcd, with the edit | The disks | etcd has been put back |
//!
//! With the edits the disks get all of etcd's records. Nothing that an older state would not survive
//! is done on the strength of a revision until they have it, and enough other nodes' disks do. So
//! the newest of the copies that are left can always stand in for etcd.

use std::collections::{BTreeSet, VecDeque};

use catalog::ClusterMembership;
use store::time::MILLISECOND;

use super::held::{Action, Recorded};
use super::interim::InterimRoots;
use crate::View;
use crate::draft::Draft;
use crate::kv::{Revision, Transaction, Update};
use crate::records::{Key, Position, ProgressRecord, Readiness};
use crate::sabotage::Bug;

/// Disks that go back by less than this, in a crash, cannot be told from the present ones.
const STAMP_PERIOD_NS: u64 = 500 * MILLISECOND;

#[derive(getset::CopyGetters)]
pub(super) struct Progress<Edit> {
    /// What the disks are to have, what they were last asked to store, and what they have.
    wanted: ClusterMembership,
    asked: Recorded,
    recorded: Recorded,
    /// The keys that have changed since they were last asked. `None` stands for all.
    uncopied: Option<BTreeSet<Key>>,
    /// The last revision that may be acted on.
    #[getset(get_copy = "pub")]
    safe_revision: Revision,
    stamp_at_ns: u64,
    /// Edits that etcd has, each with a revision that shows it.
    unrecorded: VecDeque<(Revision, Edit)>,
    last_in_etcd: Option<Edit>,
}

impl<Edit: Copy + PartialEq + Into<u64>> Progress<Edit> {
    pub fn new(membership: ClusterMembership, view: &View) -> Self {
        let (start, _) = membership.stamp.max(view.progress_of(membership.node).stamp);
        let wanted = ClusterMembership { stamp: (start + 1, 0), ..membership.clone() };
        let recorded = Recorded { membership, position: Position::default(), offers: Vec::new() };
        Self {
            wanted,
            asked: recorded.clone(),
            recorded,
            uncopied: None,
            safe_revision: 0,
            stamp_at_ns: 0,
            unrecorded: VecDeque::new(),
            last_in_etcd: None,
        }
    }

    /// `was_written` says whether the disks have taken a write since it was last asked.
    pub fn stamp_if(&mut self, now_ns: u64, is_urgent: bool, was_written: impl FnOnce() -> bool) {
        if (is_urgent || now_ns >= self.stamp_at_ns) && was_written() {
            self.wanted.stamp.1 += 1;
            self.stamp_at_ns = now_ns + STAMP_PERIOD_NS;
        }
    }

    pub fn note_changes(&mut self, update: &Update) {
        self.uncopied.take_if(|_| update.is_whole);
        let keys = update.changes.iter().filter_map(|change| Key::parse(&change.key));
        if let Some(uncopied) = &mut self.uncopied {
            uncopied.extend(keys.filter(|key| key.is_copied()));
        }
    }

    fn has_news(&self) -> bool {
        self.uncopied.as_ref().is_none_or(|keys| keys.iter().any(|key| key.is_news()))
    }

    /// What the disks are to store next.
    pub fn poll_record(
        &mut self,
        view: &View,
        interim: &mut InterimRoots<Edit>,
    ) -> Option<Action<Edit>> {
        if view.is_replaced_for(self.wanted.node) {
            return None;
        }
        let counts = view.progress.iter().filter(|(_, progress)| progress.edits > 0);
        self.wanted.edits.extend(counts.map(|(&node, progress)| (node, progress.edits)));
        let has_news = self.has_news() || interim.has_news(&self.asked.offers);
        if self.wanted == self.asked.membership && !has_news {
            return None;
        }
        let mut records = match self.uncopied.replace(BTreeSet::new()) {
            Some(keys) => view.copy_of(keys.into_iter()),
            None => view.copy().expect("it is sound"),
        };
        let offers = interim.add_to(&mut records);
        self.asked =
            Recorded { membership: self.wanted.clone(), position: view.position(), offers };
        Some(Action::Record(self.asked.clone(), records))
    }

    pub fn handle_recorded(&mut self, recorded: Recorded) {
        self.recorded = recorded;
    }

    /// Returns the safe revision if it has risen. Disks that take no write hold nothing up, and leave
    /// it to the other nodes' copies, enough of which have `elsewhere`.
    pub fn advance(
        &mut self,
        view: &View,
        disks_work: bool,
        elsewhere: Revision,
    ) -> Option<Revision> {
        let is_current = self.recorded.position == self.asked.position && !self.has_news();
        let has_all = !view.is_replaced_for(self.wanted.node) && (is_current || !disks_work);
        let here = if has_all { view.revision } else { self.recorded.position.revision };
        let is_hasty = Bug::ActBeforeTheRecordsAreCopied.is_planted();
        let safe = if is_hasty { view.revision } else { here.min(elsewhere) };
        (safe > self.safe_revision).then(|| {
            self.safe_revision = safe;
            safe
        })
    }

    pub fn note_in_etcd(&mut self, edit: Edit, view: &View) {
        if self.last_in_etcd.replace(edit) != Some(edit) {
            self.unrecorded.push_back((view.revision, edit));
        }
    }

    /// An edit that may be acted on.
    pub fn poll_committed(&mut self) -> Option<Edit> {
        let due = self.unrecorded.pop_front_if(|(revision, _)| *revision <= self.safe_revision);
        due.map(|(_, edit)| edit)
    }

    pub fn is_published(&self, view: &View) -> bool {
        view.progress_of(self.wanted.node).stamp == self.wanted.stamp
    }

    /// Adds the counts to a transaction, or makes one for a stamp, a copy or a readiness that etcd lacks.
    pub fn publish(
        &self,
        view: &View,
        transaction: Option<Transaction>,
        is_edit: bool,
        readiness: Readiness,
        keeps_a_copy: bool,
    ) -> Option<Transaction> {
        let (old, mut draft) =
            (view.progress_of(self.wanted.node), Draft::amend(view, transaction));
        let stamp = old.stamp.max(self.recorded.membership.stamp);
        // A copy that has gained nothing that counts is not worth a transaction.
        let told = old.copied.filter(|&it| it >= view.last_change());
        let copied = told.or(Some(self.recorded.position)).filter(|_| keeps_a_copy);
        let edits = old.edits + u64::from(is_edit);
        let new = ProgressRecord { stamp, edits, readiness, copied, ..old };
        if new != old {
            draft.put(Key::Progress(self.wanted.node), &new);
        }
        draft.finish()
    }
}
