//! A new family can be taken over and deleted before the node that made it has seen it in etcd.

use std::collections::BTreeSet;

use super::{Action, Held, Reconciler};
use crate::kv::{Revision, Transaction};
use crate::records::{FamilyId, Key};

#[derive(Default)]
pub(super) struct Founding {
    /// The families that the last transaction makes.
    sent: Vec<FamilyId>,
    /// Those that a transaction with no answer may have made.
    in_doubt: BTreeSet<FamilyId>,
}

impl Founding {
    pub fn note_outcome<E>(&mut self, outcome: &Result<Option<Revision>, E>) {
        if outcome.is_err() {
            self.in_doubt.extend(&self.sent);
        }
    }
}

impl<Edit: Copy + PartialEq> Reconciler<Edit> {
    pub(super) fn note_foundings(&mut self, held: &Held<Edit>, transaction: &Transaction) {
        let mut new: Vec<_> = held.families().into_keys().collect();
        new.retain(|id| !self.view.families.contains_key(id));
        self.founding.in_doubt.retain(|id| new.contains(id));
        new.retain(|&id| {
            transaction.puts.iter().any(|it| Key::parse(&it.0) == Some(Key::Family(id)))
        });
        self.founding.sent = new;
    }

    /// A family that may have lived before must outrank its owners of then. No epoch outruns the
    /// revisions, since each takes a transaction.
    pub(super) fn first_epoch(&self, family: FamilyId) -> u64 {
        if self.founding.in_doubt.contains(&family) { self.view.revision } else { 1 }
    }

    /// Call once the view has caught up with a transaction that is known to have landed.
    pub(super) fn disown_the_short_lived(&mut self, held: &Held<Edit>) {
        for (family, members) in held.families() {
            if self.founding.sent.contains(&family) && !self.view.families.contains_key(&family) {
                let vdisks = members.iter().map(|vdisk| vdisk.id).collect();
                self.actions.push_back(Action::Disown { vdisks, has_lost_edits: true });
            }
        }
    }
}
