//! A node among others: the reconciler says which vDisks the catalog holds, and when etcd has an edit.

use std::collections::{BTreeMap, VecDeque};

use catalog::{Catalog, Contents, Member, Role, Stage, Ticket};
use cluster::kv::{Revision, Update};
use cluster::records::NodeNumber;
use cluster::spreader::{Move, Spreader};
use cluster::{Action, Held, Reconciler, Recorded, View, ViewError, etcd};
use store::Lag;
use store::time::SECOND;
use tracing::{info, warn};

use super::Decision;
use super::exports::Exports;
use super::spreading::{Spreading, Work};
use crate::control::vdisks::{Phase, Vdisks};
use crate::shard::VdiskId;

/// A vDisk that did not open may have lacked only a node that is back by now.
const REOPEN_NS: u64 = SECOND;

pub enum EtcdEvent {
    Update(Update),
    /// Of this node's lease.
    Renewal(Result<(), etcd::Error>),
    /// Of `Action::Commit`.
    Outcome(Result<Option<Revision>, etcd::Error>),
    /// Of a write that only looked for room.
    Room(Result<(), etcd::Error>),
}

/// What those who wait for etcd need to know.
#[derive(Debug, Clone, Default)]
pub struct EtcdStatus {
    /// If not, etcd has to be listed anew.
    pub is_followed: bool,
    /// Whether etcd shows this process under a lease.
    pub is_announced: bool,
    /// Why this process can never again serve as the node.
    pub dismissal: Option<ViewError>,
}

#[derive(getset::Getters, getset::MutGetters, derive_new::new)]
pub(in crate::control) struct OnEtcd {
    #[getset(get = "pub", get_mut = "pub(super)")]
    reconciler: Reconciler<Ticket>,
    spreading: Spreading,
    #[new(default)]
    exports: Exports,
    /// Adopted in the middle of an import.
    #[new(default)]
    stale_imports: Vec<VdiskId>,
    /// Why each [`Call`] failed at the last try.
    #[new(default)]
    troubles: [Option<String>; 4],
    /// Whether etcd has just refused a transaction for lack of space.
    #[new(default)]
    is_full: bool,
    #[new(default)]
    committed: Ticket,
    /// On their way to this node's disks.
    #[new(default)]
    recordings: VecDeque<(Ticket, Recorded)>,
    /// The commit that ends the last time in which the records did not fit. `None` during one.
    #[new(value = "Some(Ticket::default())")]
    fitted: Option<Ticket>,
    #[new(default)]
    losses: BTreeMap<VdiskId, Loss>,
    #[new(default)]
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
        // A node of 0.1.0 does not say in which epoch it became primary.
        it.owner.is_some_and(|owner| view.is_running(owner) && it.primary == Some(owner.node))
            && [0, it.epoch].contains(&it.primary_epoch)
    })
}

fn is_out_of_space(error: &etcd::Error) -> bool {
    error.cause == etcd::Cause::OutOfSpace
}

impl OnEtcd {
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
    fn withdraw_new_vdisks(&mut self, catalog: &mut Catalog, vdisks: &Vdisks) -> Option<Decision> {
        let is_new =
            |id: &VdiskId| vdisks.is(*id, &Phase::Opening) && !self.view().vdisks.contains_key(id);
        let new = Vec::from_iter(catalog.contents().vdisks.iter().map(|it| it.id).filter(is_new));
        let reason = "etcd has just run out of space: see `sidestep status`";
        (!new.is_empty()).then(|| self.disown(catalog, new, Some(reason)))
    }

    fn carry_out(&mut self, catalog: &mut Catalog, action: Action<Ticket>) -> Option<Decision> {
        Some(match action {
            Action::Commit(transaction) => Decision::Commit(transaction),
            Action::Record(recorded, records) => {
                catalog.copy_records(records);
                let ticket = catalog.update_cluster_membership(recorded.membership.clone());
                self.recordings.retain(|_| catalog.can_commit());
                self.recordings.push_back((ticket, recorded));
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
                let shown = vdisks.iter().filter_map(|it| self.exports.last_shown(it.id)).collect();
                catalog.adopt_vdisks(vdisks);
                Decision::Adopt(shown)
            }
            Action::RootKept(ticket, vdisk) => Decision::RootKept(ticket, vdisk),
            Action::Release(vdisks) => Decision::Release(vdisks),
            Action::Abandon(vdisks) => Decision::Abandon(vdisks),
            Action::Disown { vdisks, has_lost_edits } => {
                let reason =
                    "the vDisk lost its owner meanwhile, so the change may not have been made";
                self.disown(catalog, vdisks, has_lost_edits.then_some(reason))
            }
            Action::RestoreName(vdisk, name) => Decision::RestoreName(vdisk, name),
            Action::Reject(vdisk) => {
                let reason = "another node has just given that name to a vDisk";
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

    pub(super) fn view(&self) -> &View {
        self.reconciler.view()
    }

    pub fn trouble(&self) -> Option<&String> {
        self.troubles.iter().flatten().next()
    }

    /// Why etcd may lack an edit of a vDisk, even if that counts as committed.
    pub fn loss_of(&self, vdisk: VdiskId, ticket: Ticket) -> Option<&'static str> {
        let loss = self.losses.get(&vdisk)?;
        (loss.after < ticket && ticket <= loss.up_to).then_some(loss.reason)
    }

    /// Whether every node that runs is within reach, and each vDisk has an owner.
    pub fn is_settled(&self) -> bool {
        let (view, node) = (self.view(), self.reconciler.node());
        view.alive.keys().all(|&it| node.reaches(it)) && is_all_owned(view)
    }

    pub fn successors_serve(&self) -> bool {
        self.view().alive.len() <= 1 || is_all_owned(self.view())
    }

    /// Whether the shards have been told all of it.
    pub fn has_acted_on(&self, revision: Revision) -> bool {
        self.exports.revision() >= revision
    }

    /// The vDisks whose import nobody will finish, and that can be deleted now.
    pub fn take_stale_imports(&mut self, vdisks: &Vdisks) -> Vec<VdiskId> {
        let has_etcd = self.trouble().is_none();
        self.stale_imports.extract_if(.., |id| has_etcd && vdisks.is(*id, &Phase::Online)).collect()
    }

    pub fn handle_etcd(&mut self, event: EtcdEvent, now_ns: u64) -> EtcdStatus {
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
                self.note(Call::Commit, error.filter(|it| !it.is_transient() && !self.is_full));
                self.reconciler.handle_outcome(outcome, now_ns);
            }
            EtcdEvent::Room(outcome) => self.note_room(outcome.err().as_ref()),
        }
        EtcdStatus {
            is_followed: self.troubles[Call::Follow as usize].is_none(),
            is_announced: self.view().is_running(self.reconciler.own()),
            dismissal: self.reconciler.dismissal().cloned(),
        }
    }

    /// Carry out each decision before the next call.
    pub fn poll(
        &mut self,
        catalog: &mut Catalog,
        vdisks: &Vdisks,
        now_ns: u64,
    ) -> Option<Decision> {
        if std::mem::take(&mut self.is_full)
            && let Some(withdrawal) = self.withdraw_new_vdisks(catalog, vdisks)
        {
            return Some(withdrawal);
        }
        let awaited_roots = &vdisks.awaited_roots();
        loop {
            while let Some((_, stored)) =
                self.recordings.pop_front_if(|it| catalog.is_on_disks(it.0))
            {
                self.reconciler.handle_recorded(stored);
            }
            let (contents, last_edit, can_record) =
                (catalog.contents(), catalog.ticket(), catalog.can_commit());
            let fits = !catalog.lacks_room_for_records();
            self.fitted = self.fitted.or(Some(last_edit)).filter(|_| fits);
            let keeps_a_copy = can_record && self.fitted.is_some_and(|it| catalog.is_on_disks(it));
            let Contents { vdisks, members: disks, .. } = contents;
            // The catalog is current if any disk is, but for one that has only just been added.
            let is_reverted = |it: &Member| catalog.lag_of(it.id) == Some(Lag::Reverted);
            let was_reverted = disks.iter().any(is_reverted)
                && disks.iter().all(|it| is_reverted(it) || it.role == Role::Filling);
            let held = Held {
                vdisks,
                disks,
                last_edit,
                can_record,
                keeps_a_copy,
                was_reverted,
                awaited_roots,
            };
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

    pub fn spreader(&self) -> &Spreader {
        self.spreading.spreader()
    }

    /// Begins the hand-overs that are due unasked. Follow with `poll`.
    pub fn spread(&mut self, work: Work, now_ns: u64) {
        let work = self.trouble().is_none().then_some(work);
        self.spreading.poll(&mut self.reconciler, work, now_ns);
    }

    /// False if the vDisk is not served here.
    pub fn hand_over(&mut self, vdisk: VdiskId, to: NodeNumber, now_ns: u64) -> bool {
        self.spreading.hand_over(&mut self.reconciler, vdisk, to, now_ns)
    }

    pub fn moves_now(&self, work: Work, now_ns: u64) -> Vec<Move> {
        self.spreading.moves_now(&self.reconciler, work, now_ns)
    }

    pub fn due_at(&self, work: Work, vdisk: VdiskId, now_ns: u64) -> Option<NodeNumber> {
        self.spreading.due_at(&self.reconciler, work, vdisk, now_ns)
    }

    /// What the shards and the list of disks have yet to learn of the other nodes.
    pub fn take_updates(&mut self, vdisks: &Vdisks) -> Vec<Decision> {
        self.exports.follow(self.reconciler.view(), self.reconciler.own().node, vdisks)
    }
}
