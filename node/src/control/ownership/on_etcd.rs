//! A node among others: the reconciler says which vDisks the catalog holds, and when etcd has an edit.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use api::{Result, bail};
use catalog::{Catalog, ClusterMembership, Stage, Ticket};
use cluster::records::{NodeNumber, Owner};
use cluster::{Action, Held, LocalNode, Reconciler, Start, View, etcd};
use placement_core::DiskId;
use store::time::{MILLISECOND, SECOND};
use tracing::{info, warn};

use super::exports::Exports;
use super::interface::{Decision, EtcdEvent, EtcdStatus, Input, Milestone, Ownership, Timeouts};
use crate::control::vdisks::{Phase, Vdisks};
use crate::shard::VdiskId;

/// The reconciler's timeouts are seconds.
const TICK_NS: u64 = 100 * MILLISECOND;
/// A vDisk that did not open may have lacked only a node that is back by now.
const REOPEN_NS: u64 = SECOND;

pub(crate) struct OnEtcd {
    reconciler: Reconciler<Ticket>,
    node: Arc<LocalNode>,
    own: Owner,
    exports: Exports,
    /// Adopted in the middle of an import.
    stale_imports: Vec<VdiskId>,
    /// Why each [`Call`] failed at the last try.
    troubles: [Option<String>; 4],
    /// Whether etcd has just refused a transaction for lack of space.
    is_full: bool,
    committed: Ticket,
    /// On their way to this node's disks.
    memberships: VecDeque<(Ticket, ClusterMembership)>,
    losses: BTreeMap<VdiskId, Loss>,
    reopen_at_ns: u64,
}

/// The edits of a vDisk after one ticket and up to another, which etcd may lack.
struct Loss {
    after: Ticket,
    up_to: Ticket,
    reason: &'static str,
}

#[derive(Clone, Copy)]
enum Call {
    Follow,
    Renew,
    Commit,
    Room,
}

/// Whether each family has an owner that runs, and has fenced the last.
fn is_all_owned(view: &View) -> bool {
    view.families.values().all(|it| {
        it.owner.is_some_and(|owner| view.is_running(owner) && it.primary == Some(owner.node))
    })
}

fn is_out_of_space(error: &etcd::Error) -> bool {
    error.cause == etcd::Cause::OutOfSpace
}

impl OnEtcd {
    pub fn new(node: Arc<LocalNode>, start: Start, now_ns: u64) -> Self {
        let (exports, stale_imports, troubles, committed, memberships, losses) = Default::default();
        Self {
            own: Owner { node: node.number(), run: start.run },
            reconciler: Reconciler::new(node.clone(), start, now_ns),
            node,
            exports,
            stale_imports,
            troubles,
            is_full: false,
            committed,
            memberships,
            losses,
            reopen_at_ns: 0,
        }
    }

    fn note(&mut self, call: Call, error: Option<impl ToString>) {
        let was_troubled = self.trouble().is_some();
        self.troubles[call as usize] = error.map(|error| error.to_string());
        match (was_troubled, self.trouble()) {
            (false, Some(trouble)) => warn!("I/O goes on, and changes are refused: {trouble}"),
            (true, None) => info!("etcd is back"),
            _ => {}
        }
    }

    /// Takes the outcome of a write to etcd. Other errors say nothing of its room.
    fn note_room(&mut self, error: Option<&etcd::Error>) {
        if error.is_none_or(is_out_of_space) {
            self.note(Call::Room, error);
        }
    }

    /// Otherwise their commands would wait until etcd has room, and they would appear then.
    fn withdraw_new_vdisks(&mut self, catalog: &mut Catalog, vdisks: &Vdisks) -> Decision {
        let is_new =
            |id: &VdiskId| vdisks.is(*id, &Phase::Opening) && !self.view().vdisks.contains_key(id);
        let new = catalog.contents().vdisks.iter().map(|vdisk| vdisk.id).filter(is_new).collect();
        self.disown(catalog, new, Some("etcd has just run out of space: see `sidestep status`"))
    }

    fn carry_out(&mut self, catalog: &mut Catalog, action: Action<Ticket>) -> Option<Decision> {
        Some(match action {
            Action::Commit(transaction) => Decision::Commit(transaction),
            Action::Record(membership) => {
                let ticket = catalog.update_cluster_membership(membership.clone());
                self.memberships.retain(|_| catalog.can_commit());
                self.memberships.push_back((ticket, membership));
                return None;
            }
            Action::Committed(ticket) => {
                self.committed = ticket;
                catalog.set_committed_elsewhere(ticket);
                return None;
            }
            Action::Adopt { vdisks, epoch } => {
                vdisks.iter().for_each(|it| info!(vdisk = it.name, epoch, "taking over a vDisk"));
                let importing = vdisks.iter().filter(|vdisk| vdisk.stage == Stage::Importing);
                self.stale_imports.extend(importing.map(|vdisk| vdisk.id));
                catalog.adopt_vdisks(vdisks);
                Decision::Open
            }
            Action::Release(vdisks) => Decision::Release(vdisks),
            Action::Abandon(vdisks) => Decision::Abandon(vdisks),
            Action::Disown { vdisks, has_lost_edits } => {
                let reason =
                    "the vDisk lost its owner meanwhile, so the change may not have been made";
                self.disown(catalog, vdisks, has_lost_edits.then_some(reason))
            }
            Action::Reject(vdisk) => {
                let reason = "another node has just made a vDisk of that name";
                self.disown(catalog, vec![vdisk], Some(reason))
            }
        })
    }

    fn disown(
        &mut self,
        catalog: &mut Catalog,
        vdisks: Vec<VdiskId>,
        loss: Option<&'static str>,
    ) -> Decision {
        let (after, up_to) = (self.committed, catalog.ticket());
        self.stale_imports.retain(|id| !vdisks.contains(id));
        let losses =
            vdisks.iter().filter_map(|&id| Some((id, Loss { after, up_to, reason: loss? })));
        self.losses.extend(losses);
        catalog.disown_vdisks(&vdisks);
        Decision::Disown(vdisks)
    }
}

impl Ownership for OnEtcd {
    fn view(&self) -> &View {
        self.reconciler.view()
    }

    fn is_own(&self, node: NodeNumber) -> bool {
        node == self.own.node
    }

    fn reaches(&self, node: NodeNumber) -> bool {
        self.node.reaches(node)
    }

    fn epoch_of(&self, vdisk: VdiskId) -> Option<u64> {
        self.reconciler.epoch_of(vdisk)
    }

    fn all_vdisks(&self, _: &Catalog) -> Vec<VdiskId> {
        self.view().vdisks.keys().copied().collect()
    }

    fn trouble(&self) -> Option<&String> {
        self.troubles.iter().flatten().next()
    }

    /// A node goes on even without any.
    fn can_spare(&self, _: &Catalog, _: &[DiskId]) -> bool {
        true
    }

    fn check_kept(&self, vdisk: VdiskId, ticket: Ticket) -> Result<()> {
        match self.losses.get(&vdisk) {
            Some(it) if it.after < ticket && ticket <= it.up_to => {
                bail!(Unavailable, "{}", it.reason)
            }
            _ => Ok(()),
        }
    }

    fn timeouts(&self) -> Timeouts {
        Timeouts {
            tick_ns: Some(TICK_NS),
            settling_ns: Some(8 * SECOND),
            least_fill_ns: 3 * SECOND,
        }
    }

    fn has_reached(&self, milestone: Milestone) -> bool {
        let view = self.view();
        match milestone {
            Milestone::Settled => {
                view.alive.keys().all(|&it| self.reaches(it)) && is_all_owned(view)
            }
            Milestone::HandedOver => self.reconciler.holds_nothing() || self.trouble().is_some(),
            Milestone::SuccessorsServe => view.alive.len() <= 1 || is_all_owned(view),
            Milestone::Stamped => self.reconciler.is_stamped(),
            Milestone::ActedOn(revision) => self.exports.revision() >= revision,
            Milestone::OwnStage(stage) => {
                view.nodes.get(&self.own.node).is_none_or(|it| it.stage == stage)
            }
            Milestone::Removed(node) => !view.nodes.contains_key(&node),
        }
    }

    fn take_stale_imports(&mut self, vdisks: &Vdisks) -> Vec<VdiskId> {
        let has_etcd = self.trouble().is_none();
        self.stale_imports.extract_if(.., |id| has_etcd && vdisks.is(*id, &Phase::Online)).collect()
    }

    fn handle(&mut self, input: Input) {
        match input {
            Input::Closed(vdisk) => self.reconciler.handle_closed(vdisk),
            Input::Fenced { vdisk, epoch } => self.reconciler.handle_fenced(vdisk, epoch),
            Input::HandOver { vdisk, to } => _ = self.reconciler.hand_over(vdisk, to),
            Input::Leave => self.reconciler.leave(),
        }
    }

    fn handle_etcd(&mut self, event: EtcdEvent, now_ns: u64) -> EtcdStatus {
        match event {
            EtcdEvent::Update(update) => {
                let error = self.reconciler.handle_update(update).err();
                self.note(Call::Follow, error);
            }
            EtcdEvent::Renewal(outcome) => {
                if outcome.is_ok() {
                    self.reconciler.handle_lease_renewed(now_ns);
                }
                self.note(Call::Renew, outcome.err());
            }
            EtcdEvent::Outcome(outcome) => {
                let error = outcome.as_ref().err();
                self.note_room(error);
                self.is_full = error.is_some_and(is_out_of_space);
                self.note(
                    Call::Commit,
                    error.filter(|it| !it.is_transient() && !is_out_of_space(it)),
                );
                self.reconciler.handle_outcome(outcome, now_ns);
            }
            EtcdEvent::Room(outcome) => self.note_room(outcome.err().as_ref()),
        }
        EtcdStatus {
            is_followed: self.troubles[Call::Follow as usize].is_none(),
            is_announced: self.view().is_running(self.own),
            dismissal: self.reconciler.dismissal().cloned(),
        }
    }

    fn poll(&mut self, catalog: &mut Catalog, vdisks: &Vdisks, now_ns: u64) -> Option<Decision> {
        if std::mem::take(&mut self.is_full) {
            return Some(self.withdraw_new_vdisks(catalog, vdisks));
        }
        loop {
            while let Some((_, stored)) =
                self.memberships.pop_front_if(|it| catalog.is_on_disks(it.0))
            {
                self.reconciler.handle_recorded(stored);
            }
            let (contents, last_edit, can_record) =
                (catalog.contents(), catalog.ticket(), catalog.can_commit());
            let held =
                Held { vdisks: &contents.vdisks, disks: &contents.members, last_edit, can_record };
            let Some(action) = self.reconciler.poll(held, now_ns) else { break };
            if let Some(decision) = self.carry_out(catalog, action) {
                return Some(decision);
            }
        }
        (now_ns >= self.reopen_at_ns).then(|| {
            self.reopen_at_ns = now_ns + REOPEN_NS;
            Decision::Open
        })
    }

    fn take_updates(&mut self, vdisks: &Vdisks) -> Vec<Decision> {
        self.exports.follow(self.reconciler.view(), self.own.node, vdisks)
    }
}
