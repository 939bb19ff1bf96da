//! Has this node's disks and etcd each note how far the other has got, so that a start can tell if
//! either has been put back.
//!
//! | Count | Raised | Then copied to | If the copy is ahead at a start |
//! |---|---|---|---|
//! | The stamp | On the disks, when they have taken writes | etcd | The disks have been put back |
//! | Each node's edits | In etcd, with the edit | The disks | etcd has been put back |

use std::collections::VecDeque;

use catalog::ClusterMembership;
use store::time::MILLISECOND;

use crate::View;
use crate::draft::Draft;
use crate::kv::Transaction;
use crate::records::{Key, ProgressRecord, Readiness};

/// Disks that go back by less than this, in a crash, cannot be told from the present ones.
const STAMP_PERIOD_NS: u64 = 500 * MILLISECOND;

pub(super) struct Progress<Edit> {
    /// What the disks are to have, what they were last asked to store, and what they have.
    wanted: ClusterMembership,
    asked: ClusterMembership,
    recorded: ClusterMembership,
    stamp_at_ns: u64,
    /// Edits that etcd has, each with the count that the disks must have before it is acted on.
    unrecorded: VecDeque<(u64, Edit)>,
    last_in_etcd: Option<Edit>,
}

impl<Edit: Copy + PartialEq> Progress<Edit> {
    pub fn new(membership: ClusterMembership, view: &View) -> Self {
        let (start, _) = membership.stamp.max(view.progress_of(membership.node).stamp);
        Self {
            wanted: ClusterMembership { stamp: (start + 1, 0), ..membership.clone() },
            asked: membership.clone(),
            recorded: membership,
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

    /// What the disks are to store next.
    pub fn poll_record(&mut self, view: &View) -> Option<ClusterMembership> {
        let counts = view.progress.iter().filter(|(_, progress)| progress.edits > 0);
        self.wanted.edits.extend(counts.map(|(&node, progress)| (node, progress.edits)));
        (self.wanted != self.asked).then(|| {
            self.asked = self.wanted.clone();
            self.wanted.clone()
        })
    }

    pub fn handle_recorded(&mut self, membership: ClusterMembership) {
        self.recorded = membership;
    }

    pub fn note_in_etcd(&mut self, edit: Edit, view: &View) {
        if self.last_in_etcd.replace(edit) != Some(edit) {
            self.unrecorded.push_back((view.progress_of(self.wanted.node).edits, edit));
        }
    }

    /// An edit that may be acted on. Disks that take no write have nothing to remember it by.
    pub fn poll_committed(&mut self, disks_work: bool) -> Option<Edit> {
        let recorded = self.recorded.edits.get(&self.wanted.node).copied().unwrap_or(0);
        let due = self.unrecorded.pop_front_if(|(count, _)| *count <= recorded || !disks_work);
        due.map(|(_, edit)| edit)
    }

    pub fn is_published(&self, view: &View) -> bool {
        view.progress_of(self.wanted.node).stamp == self.wanted.stamp
    }

    /// Adds the counts to a transaction, or makes one for a stamp or a readiness that etcd lacks.
    pub fn publish(
        &self,
        view: &View,
        transaction: Option<Transaction>,
        is_edit: bool,
        readiness: Readiness,
    ) -> Option<Transaction> {
        let (old, mut draft) =
            (view.progress_of(self.wanted.node), Draft::amend(view, transaction));
        let stamp = old.stamp.max(self.recorded.stamp);
        let new = ProgressRecord { stamp, edits: old.edits + u64::from(is_edit), readiness, ..old };
        if new != old {
            draft.put(Key::Progress(self.wanted.node), &new);
        }
        draft.finish()
    }
}
