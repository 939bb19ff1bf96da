//! Carries out the reconciler's decisions: which vDisks the catalog holds, and when etcd has an edit.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use anyhow::{Result, bail};
use cluster::kv::{Revision, Transaction, Update};
use cluster::{Action, Held, Node, Reconciler, View, etcd};
use crossbeam_channel::Sender;
use store::catalog::{ClusterMembership, Stage, Ticket, VDisk};
use tracing::{error, info, warn};

use super::vdisks::News;
use super::{Ledger, Phase, showing};
use crate::shard::VdiskId;

/// The reconciler's timeouts are seconds.
pub(super) const TICK_NS: u64 = 100_000_000;
/// A vDisk that did not open may have lacked only a node that is back by now.
const REOPEN_NS: u64 = 1_000_000_000;

pub struct Ownership {
    pub reconciler: Reconciler<Ticket>,
    pub node: Arc<Node>,
    /// Adopted in the middle of an import, which nobody will finish.
    stale_imports: Vec<VdiskId>,
    /// Told whenever the nodes or their disks have changed.
    pub(super) note_members: Box<dyn Fn(&View)>,
    pub(super) shown: showing::Shown,
    commits: Sender<Transaction>,
    /// Why etcd could not be followed, renew the lease, take a transaction or find room, at the last try.
    troubles: [Option<String>; 4],
    /// Why etcd's history keeps growing, and what to do.
    pub history_warning: Option<String>,
    committed: Ticket,
    /// On their way to this node's disks.
    cluster_memberships: VecDeque<(Ticket, ClusterMembership)>,
    losses: HashMap<VdiskId, Loss>,
    reopen_at_ns: u64,
}

/// The edits of a vDisk after one ticket and up to another, which etcd may lack.
struct Loss {
    after: Ticket,
    up_to: Ticket,
    reason: &'static str,
}

#[derive(Clone, Copy)]
enum Errand {
    Follow,
    Renew,
    Commit,
    Room,
}

impl Ownership {
    pub fn new(
        reconciler: Reconciler<Ticket>,
        node: Arc<Node>,
        note_members: Box<dyn Fn(&View)>,
        commits: Sender<Transaction>,
    ) -> Self {
        let (stale_imports, shown, troubles, committed, losses, reopen_at_ns) = Default::default();
        Self {
            reconciler,
            node,
            stale_imports,
            note_members,
            shown,
            commits,
            troubles,
            history_warning: None,
            committed,
            cluster_memberships: VecDeque::new(),
            losses,
            reopen_at_ns,
        }
    }

    pub fn etcd_trouble(&self) -> Option<&String> {
        self.troubles.iter().flatten().next()
    }

    fn note(&mut self, errand: Errand, trouble: Option<String>) {
        let before = self.etcd_trouble().cloned();
        self.troubles[errand as usize] = trouble;
        match (before, self.etcd_trouble()) {
            (None, Some(trouble)) => warn!("I/O goes on, and changes are refused: {trouble}"),
            (Some(_), None) => info!("etcd is back"),
            _ => {}
        }
    }
}

impl Ledger {
    /// # Panics
    /// Outside a cluster, as do the other calls here that return no `Option`.
    pub fn ownership(&mut self) -> &mut Ownership {
        self.cluster.as_mut().expect("this is a node of a cluster")
    }

    pub fn view(&self) -> &View {
        self.cluster.as_ref().expect("this is a node of a cluster").reconciler.view()
    }

    /// Returns false if etcd has to be listed anew.
    pub fn follow_etcd(&mut self, update: Update) -> bool {
        let cluster = self.ownership();
        let trouble = cluster.reconciler.handle_update(update).err().map(|error| error.to_string());
        let is_followed = trouble.is_none();
        cluster.note(Errand::Follow, trouble);
        is_followed
    }

    pub fn note_renewal(&mut self, outcome: Result<(), etcd::Error>) {
        let now_ns = self.now_ns;
        let cluster = self.ownership();
        if outcome.is_ok() {
            cluster.reconciler.handle_lease_renewed(now_ns);
        }
        cluster.note(Errand::Renew, outcome.err().map(|error| error.to_string()));
    }

    pub fn note_commit(&mut self, outcome: Result<Option<Revision>, etcd::Error>) {
        let (now_ns, error) = (self.now_ns, outcome.as_ref().err());
        let is_full = error.is_some_and(|error| error.cause == etcd::Cause::OutOfSpace);
        self.note_room(error);
        if is_full {
            self.withdraw_new_vdisks();
        }
        let cluster = self.ownership();
        let lasting = error.filter(|error| !error.is_transient() && !is_full);
        cluster.note(Errand::Commit, lasting.map(ToString::to_string));
        cluster.reconciler.handle_outcome(outcome, now_ns);
    }

    /// Takes the outcome of a write to etcd. Other errors say nothing of its room.
    pub fn note_room(&mut self, error: Option<&etcd::Error>) {
        if error.is_none_or(|error| error.cause == etcd::Cause::OutOfSpace) {
            self.ownership().note(Errand::Room, error.map(ToString::to_string));
        }
    }

    pub fn note_history(&mut self, warning: Option<String>) {
        let known = &mut self.ownership().history_warning;
        warning.iter().filter(|_| known.is_none()).for_each(|warning| warn!("{warning}"));
        *known = warning;
    }

    /// Otherwise their commands would wait until etcd has room, and they would appear then.
    fn withdraw_new_vdisks(&mut self) {
        let is_new = |id: &VdiskId| {
            self.phases.get(id) == Some(&Phase::Opening) && !self.view().vdisks.contains_key(id)
        };
        let held = self.catalog.contents().vdisks.iter().map(|vdisk| vdisk.id);
        let new: Vec<_> = held.filter(is_new).collect();
        if !new.is_empty() {
            self.disown(&new, Some("etcd has just run out of space: see `sidestep status`"));
        }
    }

    /// Whether an edit of a vDisk that counts as committed really is.
    pub fn check_kept(&self, vdisk: VdiskId, ticket: Ticket) -> Result<()> {
        match self.cluster.as_ref().and_then(|cluster| cluster.losses.get(&vdisk)) {
            Some(loss) if loss.after < ticket && ticket <= loss.up_to => bail!(loss.reason),
            _ => Ok(()),
        }
    }

    /// The vDisks whose import ended with their last owner, and that can be deleted now.
    pub fn take_stale_imports(&mut self) -> Vec<VdiskId> {
        let Some(cluster) = self.cluster.as_mut().filter(|it| it.etcd_trouble().is_none()) else {
            return Vec::new();
        };
        cluster
            .stale_imports
            .extract_if(.., |id| self.phases.get(id) == Some(&Phase::Online))
            .collect()
    }

    pub(super) fn advance_reconciler(&mut self) {
        while let Some(cluster) = &mut self.cluster {
            let is_stored = |(ticket, _): &mut (Ticket, ClusterMembership)| {
                self.catalog.is_stored_here(*ticket)
            };
            while let Some((_, cluster_membership)) =
                cluster.cluster_memberships.pop_front_if(is_stored)
            {
                cluster.reconciler.handle_recorded(cluster_membership);
            }
            let contents = self.catalog.contents();
            let held = Held {
                vdisks: &contents.vdisks,
                disks: &contents.members,
                last_edit: self.catalog.ticket(),
                can_record: self.catalog.can_commit(),
            };
            match cluster.reconciler.poll(held, self.now_ns) {
                Some(action) => self.carry_out(action),
                None if self.now_ns < cluster.reopen_at_ns => return,
                None => {
                    cluster.reopen_at_ns = self.now_ns + REOPEN_NS;
                    return self.open_vdisks();
                }
            }
        }
    }

    fn carry_out(&mut self, action: Action<Ticket>) {
        match action {
            Action::Commit(transaction) => {
                self.ownership()
                    .commits
                    .send(transaction)
                    .expect("its thread lives as long as the process");
            }
            Action::Record(cluster_membership) => {
                let (ticket, is_stuck) = (
                    self.catalog.update_cluster_membership(cluster_membership.clone()),
                    !self.catalog.can_commit(),
                );
                let cluster_memberships = &mut self.ownership().cluster_memberships;
                cluster_memberships.retain(|_| !is_stuck);
                cluster_memberships.push_back((ticket, cluster_membership));
            }
            Action::Committed(ticket) => {
                self.ownership().committed = ticket;
                self.catalog.set_committed_elsewhere(ticket);
            }
            Action::Adopt { vdisks, epoch } => self.adopt(vdisks, epoch),
            Action::Release(vdisks) => {
                self.news.retain(
                    |(_, news)| !matches!(news, News::Open(it) if vdisks.contains(&it.record.id)),
                );
                vdisks.into_iter().for_each(|vdisk| self.shards.release_vdisk(vdisk));
            }
            Action::Abandon(vdisks) => {
                vdisks.into_iter().for_each(|it| self.shards.abandon_vdisk(it))
            }
            Action::Disown { vdisks, has_lost_edits } => {
                let reason =
                    "the vDisk lost its owner meanwhile, so the change may not have been made";
                self.disown(&vdisks, has_lost_edits.then_some(reason));
            }
            Action::Reject(vdisk) => {
                self.disown(&[vdisk], Some("another node has just made a vDisk of that name"));
            }
        }
    }

    fn adopt(&mut self, vdisks: Vec<VDisk>, epoch: u64) {
        vdisks.iter().for_each(|vdisk| info!(vdisk = vdisk.name, epoch, "taking over a vDisk"));
        let importing = vdisks.iter().filter(|vdisk| vdisk.stage == Stage::Importing);
        self.ownership().stale_imports.extend(importing.map(|vdisk| vdisk.id));
        self.catalog.adopt_vdisks(vdisks);
        self.open_vdisks();
    }

    fn disown(&mut self, vdisks: &[VdiskId], loss: Option<&'static str>) {
        let up_to = self.catalog.ticket();
        let cluster = self.ownership();
        let after = cluster.committed;
        cluster.stale_imports.retain(|id| !vdisks.contains(id));
        cluster.losses.extend(
            vdisks.iter().filter_map(|&id| Some((id, Loss { after, up_to, reason: loss? }))),
        );
        self.catalog.disown_vdisks(vdisks);
        self.forget_uncommitted(vdisks);
        for id in vdisks {
            self.phases.remove(id);
            self.scrubs.forget(*id);
        }
    }

    fn advice_on_solo(&self, vdisk: VdiskId) -> Option<String> {
        let view = self.cluster.as_ref()?.reconciler.view();
        let (node, _) = view.vdisks.get(&vdisk)?.solo()?;
        let name = &view.nodes.get(&node).filter(|_| !view.alive.contains_key(&node))?.name;
        Some(format!(
            ". Its newest data is only on node {name}: start that node or, if it is gone for good, \
             go back to the vDisk's last safe state with `sidestep node remove {name} --accept-data-loss`"
        ))
    }

    /// In a cluster a vDisk is tried again and again, so only a new reason is logged.
    pub(super) fn note_offline(&mut self, vdisk: VdiskId, reason: String) {
        let reason = reason + &self.advice_on_solo(vdisk).unwrap_or_default();
        if self.offline_reasons.insert(vdisk, reason.clone()).as_ref() != Some(&reason) {
            error!(vdisk = self.vdisk_name(vdisk), error = %reason, "the vDisk is offline");
        }
        self.phases.insert(vdisk, Phase::Offline { reason });
    }
}
