//! A vDisk's place in a shared journal.
//!
//! Its root names the journal before the first copy goes there, and until the last record with a copy
//! is in its own log. So only those vDisks depend on a journal after a crash.

use std::cell::RefMut;

use crate::groups::Groups;
use crate::runtime::Shared;
use crate::shard::Disks;
use crate::shared_journal::{Ring, SharedJournals};

struct Member {
    ring: Shared<Ring>,
    /// It leaves then, unless it has more small writes with company.
    idle_at_ns: u64,
}

#[derive(derive_new::new)]
pub(super) struct Membership {
    /// `None` for a volume that is a journal itself.
    journals: Option<Shared<SharedJournals>>,
    #[new(default)]
    member: Option<Member>,
}

/// A journal's groups go to the fastest tier, whatever its members are pinned to.
fn suits(ring: &Ring, groups: &Groups) -> bool {
    !ring.is_retired()
        && usize::from(ring.reference().replicas) == groups.replicas()
        && groups.policy().pin().is_none()
}

impl Membership {
    pub fn is_member(&self) -> bool {
        self.member.is_some()
    }

    /// Call for a turn's small writes. Returns the journal if it takes them now, and otherwise joins
    /// one if that would pay.
    pub fn ring(&mut self, groups: &mut Groups, disks: &mut Disks) -> Option<Shared<Ring>> {
        let mut journals = self.journals.as_ref()?.borrow_mut();
        journals.note_writer().then_some(())?;
        let Some(member) = &mut self.member else {
            self.member = join(journals, groups, disks);
            return None;
        };
        member.idle_at_ns = journals.idle_at_ns(disks);
        let (ring, roots) = (member.ring.borrow(), groups.roots());
        let is_named = roots.next().journal.is_some() && roots.is_journal_committed();
        (is_named && suits(&ring, groups) && ring.takes_entries(disks.now_ns()))
            .then(|| member.ring.clone())
    }

    /// Has all members leave its journal, if it has one.
    pub fn retire(&self) {
        self.member.iter().for_each(|member| member.ring.borrow_mut().retire());
    }

    pub fn wants_to_leave(&self, groups: &Groups, now_ns: u64) -> bool {
        self.member.as_ref().is_some_and(|member| {
            now_ns >= member.idle_at_ns || !suits(&member.ring.borrow(), groups)
        })
    }

    /// Call only when its own log has all that it has deferred.
    pub fn begin_leaving(&self, groups: &mut Groups) {
        if groups.roots().next().journal.is_some() {
            groups.policy_mut().roots_mut().set_journal(None);
        }
    }

    pub fn finish_leaving(&mut self, groups: &Groups) {
        if groups.roots().journal().is_none() {
            self.end(groups, false);
        }
    }

    /// The catalog `keeps_its_root`, unless the vDisk is deleted.
    pub fn end(&mut self, groups: &Groups, keeps_its_root: bool) {
        if let Some(Member { ring, .. }) = self.member.take() {
            let still_names = keeps_its_root && groups.roots().journal().is_some();
            ring.borrow_mut().leave(groups.table().key(), still_names);
        }
    }
}

fn join(
    mut journals: RefMut<SharedJournals>,
    groups: &mut Groups,
    disks: &mut Disks,
) -> Option<Member> {
    (groups.policy().pin().is_none() && groups.roots().journal().is_none()).then_some(())?;
    let ring = journals.ring_for(disks, groups.replicas())?;
    ring.borrow_mut().join(groups.table().key());
    let roots = groups.policy_mut().roots_mut();
    roots.upgrade();
    roots.set_journal(Some(ring.borrow().reference()));
    Some(Member { ring, idle_at_ns: journals.idle_at_ns(disks) })
}
